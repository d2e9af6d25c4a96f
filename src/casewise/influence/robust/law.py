"""The law that a robust screen learns once from a fit's units, and then judges any unit by."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from casewise._runtime import Job
from casewise._stored import Stored
from casewise._types import Bools, Floats, Ints
from casewise.core.estimates import Estimates
from casewise.core.interface import BaseModel, Model
from casewise.core.masses import ResponseMass
from casewise.influence.mass import hiding_mass
from casewise.influence.robust.split import Side, Split, standard_scores
from casewise.influence.robust.statistics import has_one_direction, near_normal_scores, some_of
from casewise.influence.robust.tail import EDGES, LearntTail, histogram, learn_tail, observed_tail
from casewise.influence.robust.trend import Trend, covariate, learn_trend
from casewise.influence.units import ROWS, Units

LEAST_UNITS = 40  # to learn a tail from
DIRECTION_CAUTION = 3.0  # a cluster's score adds normal noise to its effect, which hides the tail
# A score is often a product, whose tail is heavier than its body suggests. So a statistic with a
# guessed variance is raised to a power below 1, and its tail has a wide margin.
GUESSED_POWER, GUESSED_CAUTION, LEAST_RARE = 0.75, 3.0, 10
MOST_SAMPLED, MOST_SCORED = 30_000, 5000


@dataclass(frozen=True, eq=False)
class RobustLaw(Stored, tag="robust law"):
    estimates: Estimates  # of the clean fit
    trend: Trend | None
    tail: LearntTail | None
    # For the summary.
    causes: dict[str, str] = field(default_factory=dict)
    doubts: tuple[str, ...] = ()
    inside: int = 0
    count: int = 0
    mass: ResponseMass | None = None  # in the response, if the clean fit had to allow for one


def law_key(model: BaseModel, by: Any, subsets: Any, contrasts: Floats | None) -> tuple[str, bytes]:
    """Return the key under which a fit keeps a law.

    Units that are given by labels or by positions share one key, so only the last such law is kept.
    """
    if subsets is not None:
        units = "subsets"
    elif by is ROWS or (by is None and not model.has_clusters):
        units = "rows"
    else:
        units = "clusters" if by is None else f"column {by}" if isinstance(by, str) else "labels"
    return units, b"" if contrasts is None else contrasts.tobytes()


def detrended(trend: Trend | None, statistics: Floats, model: Model, units: Units) -> Floats:
    """Divide the statistics by their trend. `model` holds the units' rows at the full fit."""
    if trend is None:
        return statistics
    values = covariate(model, units, trend.by_size)
    assert values is not None
    return statistics / trend.at(values)


def sampled(statistics: Floats, most: int) -> Bools:
    chosen = np.zeros(len(statistics), bool)
    chosen[some_of(np.flatnonzero(~np.isnan(statistics)), most, statistics)] = True
    return chosen


def trend_of(model: Model, units: Units, inside: Bools, statistics: Floats) -> Trend | None:
    chosen = sampled(statistics, MOST_SAMPLED)
    for by_size in (True, False) if units.members is not None else (False,):
        values = covariate(model, units, by_size)
        if values is not None and (
            trend := learn_trend(values[chosen], statistics[chosen], inside[chosen], by_size)
        ):
            return trend
    return None


def heaviest_direction(
    model: Model,
    units: Units,
    split: Split,
    statistics: Floats,
    contrasts: Floats | None,
    trend: Trend | None,
    job: Job,
) -> LearntTail | None:
    """Learn the tail of the units' scores in their heaviest direction, if they have several.

    Where only one has a heavy tail, as a cluster's effect may, the others hide it in the body of
    the statistics. It would then come as a surprise at the very top.
    """
    if has_one_direction(model, units) or (contrasts is not None and contrasts.shape[1] == 1):
        return None
    chosen = sampled(statistics, MOST_SCORED)
    squares = standard_scores(split, chosen, contrasts, job) ** 2
    squares *= detrended(trend, np.ones(len(chosen)), model, units)[chosen, None]
    usable = np.count_nonzero(~np.isnan(squares), axis=0) >= max(LEAST_UNITS, len(squares) / 2)
    largest = np.fmax.reduce(squares, axis=1)
    if not (usable.any() and (np.fmin.reduce(squares, axis=1) < 0.99 * largest).any()):
        return None
    inside = split.inside[chosen]
    heaviest = squares[:, np.argmax(np.nansum(squares[inside] ** 2, axis=0) * usable)]
    # An outlier in another direction spills over into this one, by any amount.
    return learn_tail(histogram(heaviest[inside | (heaviest >= 0.99 * largest)]), DIRECTION_CAUTION)


def step_of(split: Split) -> float:
    """Return what one more count typically adds to the root of a unit's statistic."""
    side = split.sides[0]
    return float(np.median(side.model.residual_steps()) / np.sqrt(np.median(side.units.sizes)))


def _guessed_tail(statistics: Floats, caution: float = GUESSED_CAUTION) -> LearntTail:
    tail = learn_tail(histogram(statistics**GUESSED_POWER), caution, has_model=False)
    curve = tail.curve ** np.array([[1 / GUESSED_POWER], [1]])
    log_tails = np.interp(GUESSED_POWER * EDGES, EDGES, tail.log_tails)
    return LearntTail(log_tails, curve, GUESSED_POWER * tail.df)


def learn_guessed_tail(model: Model, units: Units, statistics: Floats) -> LearntTail:
    """Learn a tail with no model behind it, and no lighter than that of any rare outcomes."""
    tail, rare = _guessed_tail(statistics), model.null_law.rare_units(model, units.whole)
    if rare is None or np.count_nonzero(statistics[rare] > 0) < LEAST_RARE:
        return tail
    return tail.or_heavier(_guessed_tail(statistics[rare]))


def furthest_direction(split: Split, statistics: Floats, job: Job) -> LearntTail | None:
    """Learn the tail of all the units' scores along that of the furthest, on that unit's scale.

    A guessed variance lies along the unit's own score, so `heaviest_direction` would see nothing.
    """
    if (p := split.estimates.scale.rank) == 1:
        return None

    def scores(side: Side) -> Iterator[Floats]:
        for batch in job.batches("scoring", side.count, 1e3 + 60.0 * p * p):
            yield near_normal_scores(side.model, side.units.part(batch), job)[0]

    is_furthest = np.arange(len(statistics)) == (furthest := np.nanargmax(statistics))
    (own,) = split.joined_among(is_furthest, lambda side: next(scores(side)))
    along = split.joined(lambda side: np.concatenate([some @ own for some in scores(side)]))
    with np.errstate(all="ignore"):
        squares = statistics[furthest] * (along / along[furthest]) ** 2
    squares[np.isnan(statistics)] = np.nan
    return _guessed_tail(squares, 0.0) if np.count_nonzero(squares > 0) >= LEAST_UNITS else None


def learn_law(
    model: Model,
    units: Units,
    split: Split,
    statistics: Floats,
    contrasts: Floats | None,
    job: Job,
    table_histogram: Callable[[Trend | None, bool], Ints] | None = None,
) -> RobustLaw:
    """Learn the trend in the statistics' scale, and their upper tail.

    If the units are a sample, the main tail is still learnt from the whole table. For that,
    `table_histogram(trend, inside_only)` bins the table's detrended statistics.
    """

    def binned(trend: Trend | None, inside_only: bool) -> Ints:
        if table_histogram is not None:
            return table_histogram(trend, inside_only)
        values = detrended(trend, statistics, model, units)
        return histogram(values[split.inside] if inside_only else values)

    if (mass := hiding_mass(model, units)) and (counts := binned(None, True)).any():
        return RobustLaw(split.estimates, None, observed_tail(counts), mass=mass)
    enough = np.count_nonzero(~np.isnan(statistics)) >= LEAST_UNITS
    trend = trend_of(model, units, split.inside, statistics) if enough else None
    if (counts := binned(trend, False)).sum() < LEAST_UNITS:
        return RobustLaw(split.estimates, None, None)
    if model.null_law.is_guessed:
        values = detrended(trend, statistics, model, units)
        tail = learn_guessed_tail(model, units, values)
        other = furthest_direction(split, values, job)
    else:
        tail, other = learn_tail(counts, step=step_of(split)), None
        if enough:
            other = heaviest_direction(model, units, split, statistics, contrasts, trend, job)
    return RobustLaw(split.estimates, trend, tail.or_heavier(other) if other else tail)
