"""The branches of a long search, shared among threads.

Branches go out in batches that all face the same bar. Each is searched for a fixed amount of work,
and what it finds is taken up in order. So the threads change nothing.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from casewise._kernels.subsets.branching import Brancher
from casewise._types import Floats, Ints

AT_ONCE = 64
MOST_WAITING = 10_000_000  # candidates. Beyond that, going depth first stops their growth
BUDGET = 3e6  # rough nanoseconds for one branch at a time

Branch = tuple[Ints, Ints]  # a path, and the candidates to complete it
Call = tuple[str, tuple[Any, ...]]  # a method of the search's host, and its arguments


class Recorder:
    """One thread's brancher, with a host that records its calls for the main search to replay."""

    def __init__(self, brancher: Brancher, spare: int) -> None:
        self.brancher, self.spare, self.calls = brancher, spare, list[Call]()

    def search(self, branch: Branch, bar: float) -> list[Call]:
        (path, units), brancher, self.calls = branch, self.brancher, []
        brancher.prepare(self, self.spare)
        brancher.bar, brancher.visited, brancher.budget = bar, 0, BUDGET
        brancher.follow(path)
        brancher.search(units, len(path))
        brancher.prepare(None, 0)
        return [*self.calls, ("count", (brancher.visited,))]

    def offer(self, subset: Ints, change: Floats) -> None:
        self.calls.append(("offer", (subset.copy(), change.copy())))

    def not_estimable(self, left: int, to_choose: int) -> None:
        self.calls.append(("not_estimable", (left, to_choose)))

    def defer(self, path: Ints, units: Ints) -> None:
        self.calls.append(("defer", (path, units)))

    def linear_search(self, path: Ints, *candidates: Any) -> None:
        self.calls.append(("linear_search", (path, *candidates)))

    def keep_going(self) -> bool:
        return True

    def catch_up(self) -> None:
        """Do nothing, as every branch that a recorder meets is small enough to defer."""


def shared(
    waiting: list[Branch], recorders: list[Recorder], bar: Callable[[], float]
) -> Iterator[list[Call]]:
    """Search the last `waiting` branches in batches, and yield each batch's calls.

    The caller may add more branches between batches.
    """

    def work(recorder: Recorder) -> None:
        while True:
            try:
                k, branch = batch.pop()
            except IndexError:
                return
            recorded[k] = recorder.search(branch, fixed_bar)

    with ThreadPoolExecutor(len(recorders)) as pool:
        while waiting:
            count = AT_ONCE if sum(len(units) for _, units in waiting) < MOST_WAITING else 1
            batch, fixed_bar = list(enumerate(waiting[-count:])), bar()
            recorded: list[list[Call]] = [[] for _ in batch]
            del waiting[-count:]
            others = [pool.submit(work, recorder) for recorder in recorders[1 : len(batch)]]
            work(recorders[0])
            for other in others:
                other.result()
            yield [call for calls in recorded for call in calls]
