"""A test of whether a few units move an estimate further than they would with normal errors.

Each replicate has the same design, estimate and standard error: its residuals are normal draws,
projected off the design and scaled to the same length. The same search runs on the data and on
each replicate, so the data's rank is an exact p-value, however good the search is.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from casewise._runtime import Job
from casewise._types import Floats
from casewise.influence.overturning.exchange import Exchange, Goal, count_to_reach
from casewise.influence.overturning.regression import Regression
from casewise.influence.ranks import largest

MOST_ERRORS = 4.0  # a larger estimate is moved only so far, which keeps the search short
AT_ONCE = 8


def _residuals(regression: Regression, df: int, rng: np.random.Generator) -> Iterator[Floats]:
    """Yield normal residuals of length 1, orthogonal to the design.

    Rows that no column touches only add to the length, so one chi-square stands for them.
    """
    design, levels = regression.columns[:, :-1], regression.levels
    touched = regression.hats + regression.pair[0] ** 2 > regression.noise**2
    if levels is not None:
        touched |= levels.loadings > 0
    unseen = df - (int(touched.sum()) - design.shape[1] - (levels.count if levels else 0))
    while True:
        draws = rng.standard_normal((AT_ONCE, len(design)))
        if not touched.all():
            draws *= touched
        draws -= (draws @ design) @ design.T
        if levels is not None:
            draws = levels.taken_off(draws.T).T
        for resid in draws:
            yield resid / np.sqrt(resid @ resid + (rng.chisquare(unseen) if unseen > 0 else 0))


class Crossing:
    """Counts the units that a greedy search removes to move the estimate by `shift`."""

    def __init__(self, regression: Regression, shift: float, pilot: Floats) -> None:
        self.regression, self.most = replace(regression, estimate=shift), regression.units // 2
        self.pulls = regression.pair[0] / np.maximum(1 - regression.hats, 0.01)
        needed = count_to_reach(regression.by_unit(self.pulls * pilot), shift) or self.most
        self.pool = min(regression.units, max(300, 3 * needed))
        self.goal = Goal(1.0, 0.0, lambda most: np.zeros(most + 1), np.ones(self.pool, np.intp))

    def __call__(self, resid: Floats) -> float:
        whole, units = self.regression, np.arange(self.pool)
        if self.pool < whole.units:
            units = np.sort(largest(whole.by_unit(self.pulls * resid), self.pool))
        members = whole.rows_of(units)
        columns = whole.columns[members.rows]
        columns[:, -1] = resid[members.rows]
        levels = whole.levels and whole.levels.take(members.rows)
        some = replace(whole, columns=columns, offsets=members.offsets, levels=levels)
        exchange = Exchange(some, self.goal, min(self.most, self.pool))
        batches, steps = exchange.greedy(100, 1e5)
        start = exchange.remover(batches, exchange.pool[:1]) if len(batches) else None
        margins = np.append(start.margin if start else whole.estimate, steps.path[:, -1])
        if not steps.reached:
            return float(whole.units + margins[-1] / max(whole.estimate, 1e-300))
        share = margins[-2] / (margins[-2] - margins[-1])
        return float(len(batches) + len(margins) - 2 + share)


def most_replicates(regression: Regression) -> int:
    entries = regression.columns.size
    return 999 if entries < 20_000 else 199 if entries < 2_000_000 else 99


def chance_p_value(regression: Regression, df: int, rng: np.random.Generator, job: Job) -> float:
    """Return the chance that normal errors need as few units as the data do. Ties count."""
    regression = regression.reduced
    draws, most, as_few = _residuals(regression, df, rng), most_replicates(regression), 0
    shift = min(regression.estimate, MOST_ERRORS / np.sqrt(df))
    crossing = Crossing(regression, shift, next(draws))
    observed = crossing(regression.pair[1]) * (1 + 1e-9)
    # As in Besag and Clifford's test, it stops once so many replicates are as fragile as the data.
    enough = max((most + 1) // 20, 10)
    for count in range(1, most + 1):
        job.report("simulating", count / most)
        as_few += crossing(next(draws)) <= observed
        if as_few == enough:
            return enough / count
    return (as_few + 1) / (most + 1)
