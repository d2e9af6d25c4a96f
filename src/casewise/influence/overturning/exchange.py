"""A small set that reaches a goal in least squares: exact greedy steps, and then swaps."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from casewise._kernels.overturning.removal import Remover
from casewise._runtime import check_deadline
from casewise._types import Floats, Ints
from casewise.core.triangles import invert_lower
from casewise.influence.overturning.regression import Levels, Regression
from casewise.influence.ranks import largest

ONE_AT_A_TIME = 40  # with more than this still to remove, a search in batches takes a quarter
MOST_SINGLE_STEPS = 2000
POOL = 20_000  # units. Of more, only those with the largest first-order gains are looked at
# The multiplications allowed for all the single steps, and for swaps that find no smaller set.
STEPS_WORK, SWAPS_WORK = 1e8, 1e7
TENURES = (3, 8)
IDENTITY = np.eye(2)


@dataclass(frozen=True, eq=False)
class Goal:
    """A goal, which is reached when its margin is negative. See `Remover` for the terms."""

    signed_weight: float
    size_weight: float
    thresholds: Callable[[int], Floats]  # for each loss of degrees of freedom, up to that given
    costs: Ints
    factors: Floats | None = None


@dataclass(frozen=True, eq=False)
class Plan:
    removed: Ints  # in order
    path: Floats  # after each: zz, zr, rr and the margin
    doubtful: bool

    @property
    def reached(self) -> bool:
        return bool(len(self.path) and self.path[-1, -1] < 0)


def count_to_reach(gains: Floats, total: float) -> int | None:
    """Count the fewest gains that sum to more than the total. Return None if all fall short."""
    for count in (2 * MOST_SINGLE_STEPS, len(gains)):
        some = gains if count >= len(gains) else np.partition(gains, -count)[-count:]
        enough = np.cumsum(-np.sort(-some)) > total
        if enough.any():
            return int(np.argmax(enough)) + 1
    return None


class Exchange:
    def __init__(self, regression: Regression, goal: Goal, most: int) -> None:
        self.regression, self.goal, self.most = regression, goal, most
        self.doubtful = False
        self.best: Ints | None = None  # the smallest set so far that reaches the goal
        self.pool = self._pool()
        if len(self.pool) < regression.units:  # its ranking goes stale
            self.most = min(most, len(self.pool) // 2)
        self.thresholds = goal.thresholds(int(goal.costs[self.pool].sum()))

    def _pool(self) -> Ints:
        regression, goal = self.regression, self.goal
        if regression.units <= POOL:
            return np.arange(regression.units)
        (z, r), threshold = regression.pair, goal.thresholds(0)[0]
        weight, gains = goal.signed_weight + goal.size_weight, z * r
        gains *= weight
        if threshold and goal.factors is None:
            gains += threshold / 2 * (r * r - z * z)
        gains /= np.maximum(1 - regression.hats, 0.01)
        gains = regression.by_unit(gains)
        if goal.factors is not None:
            gains += threshold * (1 - goal.factors)
        needed = count_to_reach(gains, weight * regression.estimate + threshold) or len(gains)
        return np.sort(largest(gains, max(POOL, 5 * needed)))

    def remover(self, removed: Ints, candidates: Ints, gone: int = 0) -> Remover | None:
        """Return a kernel for the candidates, at the fit without the `removed` units.

        The first `gone` candidates are among the removed. The result is None if the removal leaves
        too little information on some direction.
        """
        check_deadline()
        regression, goal, levels = self.regression, self.goal, self.regression.levels
        members = regression.rows_of(candidates)
        columns, levels = regression.columns[members.rows], levels and levels.take(members.rows)
        if (fit := self._without(removed, columns, levels)) is None:
            return None
        whitened, weights, gram = fit
        codes, loadings = (levels.codes, levels.loadings) if levels else (None, None)
        sides = np.ones(len(candidates))
        sides[:gone] = -1
        factors = None if goal.factors is None else goal.factors[candidates]
        return Remover(
            whitened, members.offsets, sides, codes, loadings, weights, gram, regression.estimate,
            goal.signed_weight, goal.size_weight, self.thresholds, goal.costs[candidates],
            int(goal.costs[removed].sum()), factors,
            1.0 if goal.factors is None else float(goal.factors[removed].prod()), check_deadline,
        )  # fmt: skip

    def _without(
        self, removed: Ints, columns: Floats, levels: Levels | None
    ) -> tuple[Floats, Floats | None, Floats] | None:
        """Whiten some rows, which have these `levels`, at the fit without the `removed` units.

        Returns their transpose, what is left of each level, and the Gram matrix of z and r.
        """
        regression, weights = self.regression, None
        if not len(removed):
            return columns.T.copy(), np.ones(max(levels.count, 1)) if levels else None, IDENTITY
        rows = regression.rows_of(removed).rows
        taken = regression.columns[rows]
        gram = np.eye(taken.shape[1]) - taken.T @ taken
        if levels is not None and regression.levels is not None:
            gone = regression.levels.take(rows)
            weights = 1 - gone.sums(gone.loadings)
            if weights.min() < 1e-6:
                return None
            sums = gone.sums(taken)
            gram -= sums.T @ (sums / weights[:, None])
            columns += (levels.loadings / weights[levels.codes])[:, None] * sums[levels.codes]
        lower, failed = linalg.lapack.dpotrf(gram, lower=True)
        if failed or lower.diagonal().min() < 1e-3:
            return None
        pair = lower[-2:, -2:].copy()
        lower[-2:, -2:] = IDENTITY
        return invert_lower(lower) @ columns.T, weights, pair @ pair.T

    def _steps(self, removed: Ints, candidates: Ints) -> Plan:
        """Take greedy steps from the fit without the `removed`, and return the further units."""
        remover = self.remover(removed, candidates)
        order = np.empty(min(len(candidates), self.most - len(removed)), np.intp)
        path = np.empty((len(order), 4))
        count = remover.remove(order, path) if remover else 0
        self.doubtful |= remover is None or remover.doubtful
        return Plan(candidates[order[:count]], path[:count], self.doubtful)

    def _width(self) -> float:
        """Return the multiplications that each candidate costs in one step."""
        rows = self.regression.offsets[-1] / self.regression.units
        return float(rows**2 * (self.regression.columns.shape[1] + rows**2 / 3))

    def batches(self, at_once: int) -> tuple[Ints, Floats, int]:
        """Remove batches while more than `at_once` units seem to be needed.

        Returns the units removed, the gains of the pool's units, and how many still seem needed.
        """
        removed = np.zeros(0, np.intp)
        remover = self.remover(removed, self.pool)
        assert remover is not None
        while True:
            gains = remover.margin - remover.margins_without()
            gains[self.pool.searchsorted(removed)] = -np.inf
            self.doubtful |= remover.doubtful
            usable = int(np.isfinite(gains).sum())
            needed = count_to_reach(gains, remover.margin) or usable // 4
            count = min(needed // 4, self.most - len(removed))
            if needed <= at_once or not count:
                break
            more = np.append(removed, self.pool[largest(gains, count)])
            if (after := self.remover(more, self.pool)) is None or not 0 <= after.margin < np.inf:
                break
            removed, remover = more, after
        return removed, gains, needed

    def greedy(self, removed: Ints, gains: Floats, needed: int) -> tuple[Ints, Plan]:
        """Go on from `batches`. Return all the units removed, and the plan of the single steps."""
        room = max(int(STEPS_WORK / (max(needed, 1) * self._width())), 3 * needed, 50)
        shortlist = np.sort(self.pool[largest(gains, min(room, int(np.isfinite(gains).sum())))])
        steps = self._steps(removed, shortlist)
        removed = np.append(removed, steps.removed)
        return self._noted(removed) if steps.reached else removed, steps

    def _noted(self, removed: Ints) -> Ints:
        if self.best is None or len(removed) < len(self.best):
            self.best = removed
        return removed

    def _swapped(self, removed: Ints) -> Iterator[Ints]:
        """Try swaps to shrink a set that reaches the goal. No set that it yields is larger."""
        others = np.delete(self.pool, self.pool.searchsorted(removed))
        if not len(others) or (remover := self.remover(removed, others)) is None:
            yield removed
            return
        loose, fixed = removed[-MOST_SINGLE_STEPS // 4 :], removed[: -MOST_SINGLE_STEPS // 4]
        room = max(int(SWAPS_WORK / (100 * self._width())), len(loose))
        candidates = np.append(loose, others[largest(-remover.margins_without(), room)])
        affordable = SWAPS_WORK / (2 * len(candidates) * self._width())
        patience = int(min(max(affordable, 10), 5 * len(loose)))
        for tenure in dict.fromkeys(min(tenure, len(loose)) for tenure in TENURES):
            remover = self.remover(removed, candidates, len(loose))
            assert remover is not None
            sides = np.where(np.arange(len(candidates)) < len(loose), -1.0, 1.0)
            remover.exchange(patience, tenure, sides)
            yield self._noted(np.append(fixed, candidates[sides < 0]))

    def in_order(self, removed: Ints) -> Plan:
        """Order a set so that each unit is the one that helps most, among the next so many."""
        parts: list[Plan] = []
        for first in range(0, len(removed), MOST_SINGLE_STEPS):
            some = removed[first : first + MOST_SINGLE_STEPS]
            parts.append(self._steps(removed[:first], some))
            if len(parts[-1].removed) < len(some):
                break
        order, paths = ([getattr(part, field) for part in parts] for field in ("removed", "path"))
        return Plan(np.concatenate(order), np.vstack(paths), self.doubtful)

    def shortest(self) -> Plan:
        """Return the shortest plan found.

        It may miss the goal, if `most` or the shortlist is spent.
        """
        # Batches soon give some set, and sometimes get past a dead end of the single steps.
        batches, starts = self.batches(ONE_AT_A_TIME), []
        if len(batches[0]):
            removed, steps = self.greedy(*batches)
            starts += [removed] * steps.reached
            batches = self.batches(MOST_SINGLE_STEPS)
        removed, steps = self.greedy(*batches)
        first = self.in_order(removed) if len(batches[0]) else steps
        if len(first.removed) < 2 + first.reached:  # no single unit does better than the first
            return first
        starts = [first.removed] * first.reached + starts
        sets = [removed for start in starts for removed in self._swapped(start)]
        for removed in sorted(sets, key=len):
            if first.reached and len(removed) >= len(first.removed):
                break
            if (plan := self.in_order(removed)).reached:
                return plan
        return replace(first, doubtful=self.doubtful)
