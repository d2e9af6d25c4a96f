"""Run each refit once, within a time limit, and remember its outcome."""

import hashlib
import pickle
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from casewise._errors import InputError, require
from casewise._grouping import Members
from casewise._memory import check_fits
from casewise._runtime import Job, OutOfTimeError, seconds_left
from casewise._stored import Stored
from casewise._types import Floats, Ints
from casewise.core.reruns import NO_ROWS, TooManyRefitsError
from casewise.models.black_box import workers
from casewise.models.black_box.answers import Outcome, Task

CHUNK_SECONDS = 0.3  # of the refits that go to a worker together
RETIMED, RETIMING_SECONDS = 3, 1.0  # refits that are timed before a refusal, if they are so quick
MANY = 100_000
REMEDY = (
    "Give by= for fewer, larger units, such as clusters or 50 random buckets of rows. from_refit"
    " also takes processes= and a longer time_limit=."
)


@dataclass(eq=False)
class Runner(Stored, tag="refit runner"):
    function: Callable[[Any], Any] | bytes | None  # after a pickle, its bytes or else nothing
    data: Any
    rows: int
    names: tuple[str, ...] | None  # as the function gives them
    coef: Floats
    has_cov: bool
    seconds: float  # of one refit
    time_limit: float
    processes: int
    client: Any = None
    outcomes: dict[bytes, Outcome] = field(default_factory=dict)
    tolerances: Floats | float = 0.0  # how far a stored function's estimates may be from `coef`

    def _stored_fields(self) -> dict[str, Any]:
        """Keep the function apart, so that a fit can be stored and opened whatever that holds."""
        function = self.function
        if callable(function):
            function = _pickled(function)
        return super()._stored_fields() | {"function": function, "client": None}

    def known(self, sets: Members) -> list[Outcome]:
        found = (self.outcomes.get(_key(gone)) for gone in _joined(sets, NO_ROWS, range(len(sets))))
        return [outcome for outcome in found if outcome is not None]

    def run(self, sets: Members, job: Job, base: Ints = NO_ROWS) -> list[Outcome]:
        """Return the outcome without `base` and each set, and run those that are not yet known."""
        if len(sets) - len(self.outcomes) > MANY:  # which would be slow even to look up
            self._check_time(len(sets) - len(self.outcomes), sets, base, job)
        keys = [_key(gone) for gone in _joined(sets, base, range(len(sets)))]
        places = {key: place for place, key in enumerate(keys) if key not in self.outcomes}
        self._check_time(len(places), sets, base, job)
        if places:
            self._run_new(list(places), _joined(sets, base, places.values()), job)
        return [self.outcomes[key] for key in keys]

    @property
    def _workers(self) -> int:
        if self.client is None or self.client.status != "running":
            return self.processes
        return max(int(sum(self.client.nthreads().values())), 1)

    def seconds_for(self, refits: float) -> float:
        return refits * self.seconds / self._workers

    def _seconds_left(self, job: Job) -> float:
        return min(job.started + self.time_limit - time.monotonic(), seconds_left())

    def _check_time(self, count: int, sets: Members, base: Ints, job: Job) -> None:
        """Refuse so many new refits if they would not end in time, or not fit in memory."""
        if count <= 0:
            return
        each = 400 + 8 * len(self.coef) ** (1 + self.has_cov)
        check_fits(count * each, f"Keeping {count:,} refits", "Give by= for fewer, larger units.")
        room = self._seconds_left(job) * self._workers
        if count * self.seconds > room > 0 and self.seconds < RETIMING_SECONDS and count > RETIMED:
            # One slow call, as on a busy machine, must not decide.
            for gone in _joined(sets, base, range(RETIMED)):
                start, outcome = time.perf_counter(), self._task().refit(gone)
                self.outcomes.setdefault(_key(gone), outcome)
                self.seconds = min(self.seconds, time.perf_counter() - start)
        if count * self.seconds > room:
            raise TooManyRefitsError(
                f"{count:,} refits would take about {_span(self.seconds_for(count))},"
                f" which would pass the time limit of {_span(self.time_limit)}. {REMEDY}"
            )

    def _run_new(self, keys: list[bytes], sets: Iterable[Ints], job: Job) -> None:
        task, count, done = self._task(), self._workers, 0
        seconds = self._seconds_left(job)
        deadline = time.monotonic() + seconds
        size = int(np.clip(CHUNK_SECONDS / self.seconds, 1, -(-len(keys) // (2 * count))))
        if self.client is not None and self.client.status == "running":
            outcomes = workers.on_client(task, sets, size, self.client, count)
        elif count > 1 and len(keys) > 1:
            outcomes = workers.on_processes(task, sets, size, count, seconds)
        else:
            outcomes = workers.on_this_thread(task, sets)
        with closing(outcomes), suppress(OutOfTimeError):
            job.report("refitting", 0)
            for outcome in outcomes:
                if outcome is not None:
                    self.outcomes[keys[done]] = outcome
                    done += 1
                if done < len(keys):
                    job.report("refitting", done / len(keys))
                    if time.monotonic() > deadline:
                        break
        if done < len(keys):
            raise TooManyRefitsError(
                f"The time limit of {_span(self.time_limit)} ran out after {done:,} of"
                f" {len(keys):,} refits. {REMEDY}"
            )

    def _task(self) -> Task:
        if not callable(self.function):
            self.function = self._reopened()
        return self._task_of(self.function)

    def _task_of(self, function: Callable[[Any], Any]) -> Task:
        return Task(function, self.data, self.rows, self.names, len(self.coef), self.has_cov)

    def _reopened(self) -> Callable[[Any], Any]:
        """Load a stored function, and check that it has not changed, as the known refits stay."""
        function: Callable[[Any], Any] | None = None
        with suppress(Exception):  # it may name anything that this process lacks
            function = pickle.loads(self.function) if isinstance(self.function, bytes) else None
        why = "could not be stored in the fit's pickle, or cannot be loaded here"
        if function is not None:
            estimates, why = self._task_of(function).refit(NO_ROWS)[1], "no longer gives the fit"
            if estimates is not None and (abs(estimates - self.coef) <= self.tolerances).all():
                return function
        raise InputError(
            f"This needs new refits, but the function {why}. Call casewise.from_refit again."
        )


def _pickled(function: Callable[[Any], Any]) -> bytes | None:
    """Pickle a function, by value if cloudpickle is installed, as a lambda needs."""
    with suppress(Exception):
        return bytes(require("cloudpickle", "parallel").dumps(function))
    with suppress(Exception):
        return pickle.dumps(function)
    return None


def _joined(sets: Members, base: Ints, places: Iterable[int]) -> Iterator[Ints]:
    for place in places:
        rows = sets.rows[sets.offsets[place] : sets.offsets[place + 1]]
        if len(base):
            rows = np.sort(np.concatenate([base, rows]), kind="stable")
            rows = rows[np.append(True, rows[1:] != rows[:-1])]
        yield rows


def _key(gone: Ints) -> bytes:
    text = gone.astype("<i8").tobytes()
    return text if len(text) < 16 else hashlib.blake2b(text, digest_size=16).digest()


def _span(seconds: float) -> str:
    for unit, length in (("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if 2 * length <= seconds < np.inf:
            return f"{seconds / length:,.0f} {unit}"
    return f"{seconds:.3g} s"
