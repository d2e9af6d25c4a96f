"""The null law of a survival model, from its histories.

In a large sample a single row's law is a sum over its outcomes. Any other unit is simulated. Such a
history meets the risk sets as they are, so the real one is put on the same footing before the two
are compared. Otherwise the last survivor, who is most of the last sets, would often lie beyond
every draw.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from casewise._grouping import Members
from casewise._runtime import Job
from casewise._types import Floats, Ints
from casewise.core.interface import Model
from casewise.influence.additions import one_step_in
from casewise.influence.nulls.bootstrap import bootstrap
from casewise.influence.nulls.law import NullSummary, ScreeningTask
from casewise.influence.nulls.recentred import RecentredSampler, SimulatedLaw, SimulatedModel
from casewise.influence.one_step import one_step
from casewise.models.cox.histories import Histories
from casewise.models.cox.row_terms import RowSums, dots

# A row is simulated unless little of its information is outside one direction, and the noise from
# that remainder is a small share of its mean distance.
MOST_REMAINDER, MOST_NOISE = 0.01, 0.0025
LEAST_SUMMED = 300  # with fewer rows, simulation is quick, and it approximates less
MOST_SERIES_ERROR = 0.1  # the series gives only that direction, as the leverage is known


class SurvivalModel(SimulatedModel):
    """What `EventTimeLaw` needs to know of a model's units."""

    @property
    def null_law(self) -> "EventTimeLaw":
        return EventTimeLaw()

    @property
    @abstractmethod
    def histories(self) -> Histories:
        """The follow-up of the rows, each as a history of its own."""

    @abstractmethod
    def event_counts(self, units: Members) -> tuple[Floats, Floats]:
        """Return each unit's events, and those expected of it in its time at risk."""

    @abstractmethod
    def to_first_order(self, units: Members, job: Job) -> SimulatedModel:
        """Return a model whose scores for these units are on the footing of its simulated ones."""


class EventTimeLaw(SimulatedLaw):
    has_one_direction = True  # the risk sets take up any shift of a unit's level
    # A group of survivors at high risk flattens a fit, and then shows only in its leverage.
    high_leverage = 3.0
    surprises = "too many early events or long survivors"

    def normalising_ratios(self, model: Model, units: Callable[[], Members]) -> Floats:
        """Divide the deviance of each unit's count of events by its Pearson statistic.

        An early event had little time at risk, and so is far out by its own information, though it
        is common. This puts it on a par with an equally rare survivor.
        """
        from scipy import special

        observed, expected = cast(SurvivalModel, model).event_counts(units())
        gaps = (observed - expected) / np.maximum(expected, 1e-300)
        near = np.abs(gaps) < 1e-4
        gaps = np.where(near, 1.0, np.minimum(gaps, 1e100))
        return np.where(near, 1.0, 2 * (special.xlogy(1 + gaps, 1 + gaps) - gaps) / gaps**2)

    def least_p_value(self, task: ScreeningTask, most_draws: int) -> float:
        """Put a summed p-value where a simulated one would, as often as not, have no exceedance."""
        return 1 / most_draws if _can_sum(task) else super().least_p_value(task, most_draws)

    def evaluate(self, task: ScreeningTask) -> NullSummary:
        if not _can_sum(task):
            return super().evaluate(_to_first_order(task, slice(None)))
        laws = _summed(task)
        if len(rest := np.flatnonzero(np.isnan(laws[0]) & ~np.isnan(task.cd))):
            simulated = super().evaluate(_to_first_order(task, rest))
            laws[:, rest] = simulated.mean[rest], simulated.sd[rest], simulated.p_value[rest]
        drawn = partial(self._replicate_columns, task) if task.replicates else None
        return NullSummary(laws[0], laws[1], laws[2], drawn)

    def _replicate_columns(self, task: ScreeningTask, job: Job) -> dict[str, Floats]:
        task = _to_first_order(replace(task, job=job), slice(None))
        sampler = RecentredSampler(task, np.ones(len(task.cd)), task.cd)
        return bootstrap(task, sampler, None).columns


def _to_first_order(task: ScreeningTask, chosen: Ints | slice) -> ScreeningTask:
    """Put the chosen units' distances on the footing of simulated ones, and give the others NaN."""
    model = cast(SurvivalModel, task.model).to_first_order(task.units.whole(), task.job.again())
    units = task.units if isinstance(chosen, slice) else task.units.among(chosen)
    if task.added is None:
        solved = one_step(model, units, task.contrasts, task.job)
    else:
        solved = one_step_in(model, units, task.added, task.contrasts, task.job)
    cd = np.full(len(task.cd), np.nan)
    cd[chosen] = np.where(np.isnan(task.cd[chosen]), np.nan, solved.distance)
    return replace(task, model=model, cd=cd)


def _can_sum(task: ScreeningTask) -> bool:
    many = task.model.n_obs >= LEAST_SUMMED
    return many and task.added is None and bool((task.units.sizes == 1).all())


def _summed(task: ScreeningTask) -> Floats:
    """Return each row's null mean, standard deviation and p-value, or NaN if it must be simulated.

    The sums take a row's information to be in one direction, and leave out the remainder's noise.
    """
    model, rows, seen = cast(SurvivalModel, task.model), task.units.whole().rows, task.contrasts
    histories, sums, p = model.histories, RowSums(model.histories.sets), model.scale.rank
    places = histories.cohort.places[rows]
    scores = histories.compiled.observed_scores(places, np.arange(len(rows) + 1))
    steps, noise, remainders = np.empty_like(scores), np.empty_like(scores), np.empty(len(rows))
    for batch in task.job.batches("p-values", len(rows), 1000.0 + 500 * p):
        terms, leverages = sums.terms(rows[batch]), task.solved.leverage[batch]
        with np.errstate(all="ignore"):
            aside = np.clip(1 - terms.along / terms.leverages, 0, 1) * (1 - 1 / p) * leverages
            along = leverages - aside
            axes = terms.axes / np.sqrt(terms.along)[:, None]
            pulls = dots(axes, scores[batch]) * along / (1 - along)
            steps[batch] = scores[batch] + axes * pulls[:, None]
            noise[batch] = axes * (along / np.sqrt(1 - along))[:, None]
            is_sure = (terms.series_errors < MOST_SERIES_ERROR) & (leverages < 1)
            remainders[batch] = np.where(is_sure, aside / (1 - leverages), np.inf)
    if seen is not None:
        scores, steps, noise = scores @ seen, steps @ seen, noise @ seen
    cd, laws = dots(steps, steps), np.full((len(rows), 3), np.nan)
    near = np.flatnonzero((remainders < MOST_REMAINDER) & (task.cd > 0) & np.isfinite(cd))
    near = near[np.argsort(places[near])]  # so that one row after another reads the same sets
    laws[near] = histories.row_laws(rows[near], scores[near], noise[near], cd[near], seen, task.job)
    laws[~((remainders**2 <= MOST_NOISE * laws[:, 1]) & np.isfinite(laws[:, 2]))] = np.nan
    p_value, mean, square = laws.T
    variance = square - mean**2
    return np.array([mean, np.sqrt(np.where(variance < 1e-12 * square, 0, variance)), p_value])
