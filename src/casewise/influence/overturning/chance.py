"""A test of whether a few units move an estimate further than they would with normal errors.

Each replicate has the same design, estimate and standard error: its residuals are normal draws,
projected off the design and scaled to the same length. The same search runs on the data and on
each replicate, so the data's rank is an exact p-value, however good the search is.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from casewise._kernels.overturning.removal import Remover
from casewise._runtime import Job, check_deadline
from casewise._types import Bools, Floats, Ints
from casewise.influence.overturning.exchange import Exchange, Goal, count_to_reach
from casewise.influence.overturning.regression import Regression
from casewise.influence.ranks import largest

MOST_ERRORS = 4.0  # a larger estimate is moved only so far, which keeps the search short
AT_ONCE, CACHED_ENTRIES = 8, 200_000
MOST_SINGLY = 100  # if more units seem needed, the search takes them in batches
WHOLE_WORK = 5e5  # the multiplications with which a search looks at every unit, and not at a pool
NO_UNITS = np.zeros(0, np.intp)


def _residuals(regression: Regression, df: int, rng: np.random.Generator) -> Iterator[Floats]:
    """Yield normal residuals of length 1, orthogonal to the design.

    Rows that no column touches only add to the length, so one chi-square stands for them.
    """
    design, levels = regression.columns[:, :-1], regression.levels
    touched = regression.hats + regression.pair[0] ** 2 > regression.noise**2
    if levels is not None:
        touched |= levels.loadings > 0
    unseen = df - (int(touched.sum()) - design.shape[1] - (levels.count if levels else 0))
    all_touched = touched.all()
    while True:
        check_deadline()
        draws = rng.standard_normal((AT_ONCE, len(design)))
        if not all_touched:
            draws *= touched
        draws -= (draws @ design) @ design.T
        if levels is not None:
            draws = levels.taken_off(draws.T).T
        squares = np.vecdot(draws, draws) + (rng.chisquare(unseen, AT_ONCE) if unseen > 0 else 0)
        draws /= np.sqrt(squares)[:, None]
        yield from draws


class Crossing:
    """Counts the units that a greedy search removes to move the estimate by `shift`."""

    def __init__(self, regression: Regression, shift: float, pilot: Floats) -> None:
        self.regression = replace(regression.narrowed, estimate=shift)
        self.most = regression.units // 2
        self.pulls = regression.pair[0] / np.maximum(1 - regression.hats, 0.01)
        needed = count_to_reach(regression.by_unit(self.pulls * pilot), shift) or self.most
        few = needed * regression.columns.size < WHOLE_WORK
        self.pool = regression.units if few else min(regression.units, max(300, 3 * needed))
        self.in_batches = needed > MOST_SINGLY
        self.goal = Goal(1.0, 0.0, lambda most: np.zeros(most + 1), np.ones(self.pool, np.intp))

    def __call__(self, residuals: Floats) -> Floats:
        """Search with each row of `residuals`. One that falls short counts more than all units."""
        if self.pool == self.regression.units and not self.in_batches:
            return self._counts(*self._of_all, 0, residuals)
        return np.concatenate([self._of_pool(resid) for resid in residuals])

    @cached_property
    def _of_all(self) -> tuple[Remover, int]:
        exchange = self._exchange(self.regression)
        return _remover(exchange, NO_UNITS), exchange.most

    def _exchange(self, regression: Regression) -> Exchange:
        return Exchange(regression, self.goal, min(self.most, self.pool))

    def _of_pool(self, resid: Floats) -> Floats:
        """Search among the units that have the largest gains to first order."""
        whole = self.regression
        members = whole.rows_of(np.sort(largest(whole.by_unit(self.pulls * resid), self.pool)))
        columns = whole.columns[members.rows]
        columns[:, -1] = resid[members.rows]
        levels = whole.levels and whole.levels.take(members.rows)
        some = replace(whole, columns=columns, offsets=members.offsets, levels=levels, dummies=None)
        exchange = self._exchange(some)
        batches = exchange.batches(MOST_SINGLY)[0] if self.in_batches else NO_UNITS
        return self._counts(_remover(exchange, batches), exchange.most, len(batches), None)

    def _counts(
        self, remover: Remover, most: int, removed: int, residuals: Floats | None
    ) -> Floats:
        """Go on singly from so many units up to `most`, with these residuals or else its own."""
        counts = np.empty(1 if residuals is None else len(residuals))
        remover.crossings(residuals, most - removed, counts)
        short = self.regression.units - counts / max(self.regression.estimate, 1e-300)
        return np.where(counts > 0, counts + removed, short)


def _remover(exchange: Exchange, removed: Ints) -> Remover:
    rest = np.delete(exchange.pool, removed) if len(removed) else exchange.pool
    remover = exchange.remover(removed, rest)
    assert remover is not None
    return remover


def most_replicates(entries: int) -> int:
    return 999 if entries < 20_000 else 199 if entries < 2_000_000 else 99


@dataclass(eq=False)
class SequentialTest:
    """Besag and Clifford's test, which stops once so many replicates are as extreme as the data."""

    most: int
    drawn: int = 0
    extreme: int = 0

    @property
    def enough(self) -> int:
        return max((self.most + 1) // 20, 10)

    def add(self, are_extreme: Bools) -> None:
        counts = self.extreme + are_extreme[: self.most - self.drawn].cumsum()
        used = min(int(counts.searchsorted(self.enough)) + 1, len(counts))
        self.drawn, self.extreme = self.drawn + used, int(counts[used - 1])

    @property
    def is_over(self) -> bool:
        return self.extreme == self.enough or self.drawn == self.most

    @property
    def p_value(self) -> float:
        stopped = self.extreme == self.enough
        return self.extreme / self.drawn if stopped else (self.extreme + 1) / (self.drawn + 1)


def chance_p_value(regression: Regression, df: int, rng: np.random.Generator, job: Job) -> float:
    """Return the chance that normal errors need as few units as the data do. Ties count."""
    regression = regression.reduced
    draws, entries = _residuals(regression.narrowed, df, rng), regression.columns.size
    crossing = Crossing(
        regression, min(regression.estimate, MOST_ERRORS / np.sqrt(df)), next(draws)
    )
    observed = crossing(regression.pair[1:])[0] * (1 + 1e-9)
    test = SequentialTest(most_replicates(entries))
    while not test.is_over:
        job.report("simulating", test.drawn / test.most)
        count = min(test.enough - test.extreme + test.drawn // 4, CACHED_ENTRIES // entries + 1)
        test.add(crossing(np.array([next(draws) for _ in range(count)])) <= observed)
    return test.p_value
