"""The search and the bound for a model that can only be run again.

A round ranks the units by a refit without each, and then refits without ever more of the best.
Later rounds keep the first part of that set, and rank the rest afresh. The work is counted in
refits, so that no result depends on the machine unless the time limit cuts the search short.
"""

import math
import time
from contextlib import suppress
from itertools import combinations, islice

import numpy as np

from casewise._grouping import Members, offsets_of
from casewise._runtime import OutOfTimeError, seconds_left, stopping_at
from casewise._types import Floats, Ints
from casewise.core.reruns import Rerunner
from casewise.influence.overturning.coefficient_test import CoefficientTest, Retest
from casewise.influence.overturning.effort import Effort
from casewise.influence.overturning.paths import RemovalPath, Shortest
from casewise.influence.reruns import EMPTY_SET, Tested, refit_and_test, values_without

WHY_TRIVIAL = "the estimator is known only by its refits"
ROUNDS, QUICK_ROUNDS = 6, 3
MOST_CONFIRMED = 8  # sets of one round that get a jackknife of their own
MOST_FAILURES, MOST_PRUNED = 20, 30
LEAST_BLOCK, MOST_BLOCK = 4, 64  # of the refits that are run together along a ranking
TRIED, TRIED_PER_UNIT = 300, 3  # the refits that trying every set may take by default


class RerunSearch:
    def __init__(self, test: CoefficientTest, rerunner: Rerunner) -> None:
        self.test, self.rerunner = test, rerunner
        # A set's own jackknife takes a refit for each unit, so a cheaper error guides the search.
        self.is_guided = bool(rerunner.jackknifes) and test.goal != "sign"

    def _rows(self, units: list[int]) -> Ints:
        return np.sort(self.test.members.take(np.array(units, np.intp)).rows)

    def _sets(self, sets: list[list[int]]) -> Members:
        rows = [self._rows(units) for units in sets]
        return Members(np.concatenate(rows), offsets_of(np.array([len(own) for own in rows])))

    def _tested(self, base: list[int], sets: Members, with_errors: bool) -> Tested:
        test = self.test
        arguments = self.rerunner, test.target, sets, test.job, self._rows(base)
        if with_errors:
            tested = refit_and_test(*arguments)
        else:
            status, values, _ = values_without(*arguments)
            tested = Tested(status, values, *np.full((2, len(sets)), np.nan))
        return tested._replace(values=tested.values - test.wald.null_value)

    def _margins(self, tested: Tested) -> Floats:
        """Return how far each refit is from the goal: infinitely, if it failed or has no test."""
        errors = np.where(tested.errors > 0, tested.errors, np.nan)
        margins = self.test.margin(tested.values, errors, self.test.critical(tested.dfs))
        return np.where(np.isnan(margins), np.inf, margins)

    def _guiding_margins(self, base: list[int], sets: Members) -> Floats:
        return self._margins(self._tested(base, sets, self.test.goal != "sign"))

    def retest(self, removed: list[int], with_error: bool = False) -> Retest:
        """Refit without these units. Any error is that of the remaining data alone."""
        with_error |= self.test.goal != "sign" or not self.rerunner.jackknifes
        tested = self._tested(removed, EMPTY_SET, with_error)
        wald, margin = self.test.wald, float(self._margins(tested)[0])
        p_values = wald.columns(tested.values + wald.null_value, *tested[2:])["p_value"]
        return Retest(
            estimate=float(tested.values[0]),
            se=float(tested.errors[0]),
            p_value=float(p_values[0]),
            margin=margin,
            conclusive=margin < np.inf,
            df=float(tested.dfs[0]),
            status=int(tested.status[0]),
        )

    def path(self, removed: list[int], last: Retest) -> RemovalPath:
        """Refit after each removal. Only the last step gets a jackknife error."""
        steps = [(self.test.start.estimate, self.test.start.se)]
        for first in range(0, len(removed) - 1, MOST_BLOCK):
            ends = range(first + 1, min(first + MOST_BLOCK + 1, len(removed)))
            sets = self._sets([removed[first:end] for end in ends])
            tested = self._tested(removed[:first], sets, not self.rerunner.jackknifes)
            steps += zip(tested.values.tolist(), tested.errors.tolist(), strict=True)
        return RemovalPath(removed, [*steps, (last.estimate, last.se)], last)

    def _extended(self, base: list[int], most: int) -> tuple[list[int], bool]:
        """Rank the other units, and add the best until the goal seems reached. Tell if it does."""
        others = np.delete(np.arange(len(self.test.members)), base)
        margins = self._guiding_margins(base, self.test.members.take(others))
        ranks = np.argsort(margins, kind="stable")[: np.count_nonzero(margins < np.inf)]
        order, count, failures = others[ranks].tolist(), 0, 0
        while count < (limit := min(most - len(base), len(order))) and failures < MOST_FAILURES:
            stop = min(count + int(np.clip(count // 2, LEAST_BLOCK, MOST_BLOCK)), limit)
            sets = self._sets([order[:end] for end in range(count + 1, stop + 1)])
            for margin in self._guiding_margins(base, sets):
                if margin == np.inf:  # the others of the set cannot do without this unit
                    del order[count]
                    failures += 1
                    break
                count += 1
                if margin < 0:
                    return base + order[:count], True
        return base + order[:count], False

    def _round(self, base: list[int], most: int, shortest: Shortest) -> list[int]:
        removed = base
        for _ in range(MOST_CONFIRMED):
            removed, seems_reached = self._extended(removed, most)
            if not seems_reached:
                break
            if (last := self.retest(removed)).reached:
                shortest.offer(self.path(removed, last))
                return removed
            if len(removed) == most:
                break
        shortest.offer(RemovalPath(removed, [], Retest()))
        return removed

    def run(self, rounds: int, shortest: Shortest) -> None:
        base: list[int] = []
        for rounds_left in range(rounds, 0, -1):
            best = shortest.path
            most = len(best.removed) - 1 if best.last.reached else self.test.most
            if len(base) >= most:
                break
            removed = self._round(base, most, shortest)
            if len(removed) == len(base):
                break
            base = removed[: len(base) + max((len(removed) - len(base)) // rounds_left, 1)]
        best = shortest.path
        if best.last.reached and 2 < len(best.removed) <= MOST_PRUNED and not self.is_guided:
            for unit in best.removed[:-1]:
                fewer = [other for other in shortest.path.removed if other != unit]
                if (last := self.retest(fewer)).reached:
                    shortest.offer(self.path(fewer, last))

    def with_error(self, path: RemovalPath) -> RemovalPath:
        """Give a set that changes the sign its jackknife error, if there is time."""
        if path.last.reached and np.isnan(path.last.se):
            with suppress(OutOfTimeError):
                return self.path(path.removed, self.retest(path.removed, with_error=True))
        return path

    def every_set(self, size: int) -> tuple[bool, RemovalPath | None]:
        """Tell whether every set of this size is ruled out, or return one that reaches the goal."""
        sets, ruled_out = combinations(range(len(self.test.members)), size), True
        while some := [list(units) for units in islice(sets, 1 if self.is_guided else 1000)]:
            self.test.job.report("trying every set", 0)
            if self.is_guided:
                margins = np.array([self.retest(some[0]).margin])
            else:
                margins = self._guiding_margins([], self._sets(some))
            if margins.min() < 0:
                removed = some[int(np.argmin(margins))]
                return False, self.with_error(self.path(removed, self.retest(removed)))
            ruled_out &= bool((margins < np.inf).all())  # a refit that failed proves nothing
        return ruled_out, None


def search(test: CoefficientTest, rerunner: Rerunner, careful: bool) -> tuple[RemovalPath, bool]:
    """Return the shortest path, and whether the search ran to its end."""
    shortest, finished, rounds = Shortest(test), True, ROUNDS if careful else QUICK_ROUNDS
    own = RerunSearch(test, rerunner)
    try:
        own.run(rounds, shortest)
        if test.gaining:  # significance may be nearer on the other side
            RerunSearch(test.reversing(test.most), rerunner).run(rounds, shortest)
    except OutOfTimeError:
        if not shortest.path.last.reached:
            raise
        finished = False
    return own.with_error(shortest.path), finished


def bounded(
    test: CoefficientTest, rerunner: Rerunner, sizes: range, effort: Effort, budget: float
) -> tuple[int, RemovalPath | None]:
    """Try every set of each size in turn. Return a lower bound, and any set of that size."""
    own, count = RerunSearch(test, rerunner), len(test.members)
    allowed = np.inf if effort.thorough else budget * max(TRIED, TRIED_PER_UNIT * count)
    with stopping_at(min(effort.deadline, time.monotonic() + seconds_left())):
        for size in sizes:
            # A set's jackknife shares each of its refits with as many other sets as it has units.
            each = max(rerunner.jackknifes // (size + 1), 1) if own.is_guided else 1
            refits = math.comb(count, size) * each
            # The single units' refits are those of `leave_one_out`, which must agree with this.
            is_shared = size == 1 and rerunner.can_jackknife_each(count)
            if refits > max(allowed, count) and not is_shared:
                return size, None
            try:
                ruled_out, smaller = own.every_set(size)
            except OutOfTimeError:
                return size, None
            if not ruled_out:
                return size, smaller
    return max(sizes.start, sizes.stop), None
