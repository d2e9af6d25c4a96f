"""Give the null law of a unit's distance cd in a generalised linear model.

The law's mean and standard deviation have a closed form, and so has the p-value of a single row.
The p-value of a unit of several rows is simulated.
"""

from abc import abstractmethod
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from casewise._grouping import Members
from casewise._runtime import Job
from casewise._types import Floats, Ints
from casewise.core.family import Family
from casewise.core.interface import BaseModel, IndependentRows, Model
from casewise.core.operators import inflations, inverse_rest
from casewise.influence.nulls import sequential
from casewise.influence.nulls.bootstrap import bootstrap
from casewise.influence.nulls.exact import ExactLaw
from casewise.influence.nulls.law import NullLaw, NullSummary, ReplicateColumns, ScreeningTask
from casewise.influence.nulls.recentred import (
    RecentredSampler,
    SimulatedModel,
    as_student,
    dispersion_df,
    with_others_dispersion,
)
from casewise.influence.one_step import one_step

# The kurtosis of the rows outside a unit adds to the variance of its cd. That matters only in small
# samples, so it is left out when units x rows x coefficients x contrasts exceeds this budget.
OTHERS_BUDGET = 3e8


def null_law_of(family: Family) -> NullLaw:
    return ExactLaw() if family.name == "gaussian" else ExponentialFamilyLaw()


class ExponentialFamilyModel(IndependentRows, SimulatedModel):
    """What `ExponentialFamilyLaw` needs to know of a model's rows."""

    @abstractmethod
    def excess_kurtosis(self, rows: Ints | slice) -> Floats: ...

    @abstractmethod
    def residual_variances(self) -> Floats | None:
        """Return the variances of the rows' Pearson residuals, or None if all are 1."""

    @abstractmethod
    def row_tails(self, rows: Ints, odds: Floats, ratios: Floats) -> Floats:
        """Return the chance of a residual as large as each row's.

        `odds` is h / (1 - h), for the row's leverage h, and is negative for a row that is added to
        the fit. `ratios` is the dispersion to judge the row by, over the fit's.
        """


class ExponentialFamilyLaw(NullLaw):
    """Independent rows give the moments, and a single row's tail, in closed form."""

    draws_units = needs_kurtosis = True

    def is_closed_form(self, replicates: int, single_rows: bool) -> bool:
        return single_rows and not replicates

    def allows_chunks(self, model: Model, replicates: int, single_rows: bool) -> bool:
        """Keep the units together if they share a budget of refits for a shape, and draws too."""
        return single_rows and not (replicates and cast(SimulatedModel, model).estimates_shape)

    def evaluate(self, task: ScreeningTask) -> NullSummary:
        model, several = cast(ExponentialFamilyModel, task.model), task.units.sizes > 1
        moments = _moments(task)
        drawn: ReplicateColumns | None
        drawn = partial(_replicate_columns, task, moments) if task.replicates else None
        if task.known_p_value is not None:
            return NullSummary(*moments, task.known_p_value, drawn)
        sampler = with_others_dispersion(task) or _plain_sampler(task)
        task = sampler.task
        p_value = _row_tails(
            task, model, sampler.ratios, np.flatnonzero(~several & ~np.isnan(task.cd))
        )
        if several.any():
            first = bootstrap(task, sampler, moments)
            p_value[several] = sequential.p_values(task, sampler, first, several)[several]
            drawn = first.drawn or drawn
        if model.scale.known is None or model.estimates_shape:
            p_value = as_student(p_value, dispersion_df(task, sampler.ratios))
        return NullSummary(*moments, p_value, drawn)


def _plain_sampler(task: ScreeningTask) -> RecentredSampler:
    return RecentredSampler(task, np.ones(len(task.cd)), task.cd)


def _replicate_columns(
    task: ScreeningTask, moments: tuple[Floats, Floats], job: Job
) -> dict[str, Floats]:
    task = replace(task, job=job)
    return bootstrap(task, _plain_sampler(task), moments).columns


def _row_tails(
    task: ScreeningTask, model: ExponentialFamilyModel, ratios: Floats, single: Ints
) -> Floats:
    """Return p-values for the units `single`, which have one row each.

    Any other unit gets NaN, unless its cd is 0.
    """
    p_value = np.full(len(task.cd), np.nan)
    plain = task.solved
    if task.contrasts is not None and task.added is None:
        plain = one_step(task.model, task.units, None, task.job)
    odds = np.expm1(np.nan_to_num(plain.log_det))
    for batch in task.job.batches("p-values", len(single), 1000.0):
        chosen = single[batch]
        p_value[chosen] = model.row_tails(
            task.units.take(chosen).rows, odds[chosen], ratios[chosen]
        )
    p_value[task.cd == 0] = 1.0
    return p_value


def counts_others(model: BaseModel, units: int, contrasts: int) -> bool:
    """Tell whether the kurtosis of the rows outside each unit is cheap enough to include."""
    return units * model.scale.rows * model.scale.rank * contrasts <= OTHERS_BUDGET


def _shrunk(design: Floats, members: Members, task: ScreeningTask) -> Floats:
    """Replace each row q of an added unit, whose information is s, with inv(I + s) q."""
    if len(members) == len(design):
        return np.asarray(design / (1 + np.einsum("ij,ij->i", design, design))[:, None])
    shrinks = inflations(task.model.unit_scores(members, task.job)[1], added=True)
    parts = np.split(design, members.offsets[1:-1])
    return np.concatenate([part @ shrink for part, shrink in zip(parts, shrinks, strict=True)])


def _moments(task: ScreeningTask) -> tuple[Floats, Floats]:
    """Return the null mean and standard deviation of each unit's cd.

    A cd is a quadratic form e'We in independent residuals e, so their excess kurtosis k adds
    sum(W[i, i]^2 k[i]) to the variance that normal residuals would give it.
    """
    model, units, job = cast(ExponentialFamilyModel, task.model), task.units, task.job
    kurtosis, p = model.excess_kurtosis, model.scale.rank
    seen = np.eye(p) if task.contrasts is None else task.contrasts
    variance, spreads = 2 * task.weight_sums(2), model.residual_variances()
    factors = np.ones(len(variance))
    for batch in job.batches("moments", len(variance), units.sizes * 20.0 * p):
        members = units.part(batch)
        rows, index = model.unit_rows(members, job)
        design = rows[index, :-1] if task.contrasts is None else rows[index, :-1] @ seen
        if task.added is not None:
            design = _shrunk(rows[index, :-1], members, task) @ seen
        shares, starts = np.einsum("ij,ij->i", design, design), members.offsets[:-1]
        variance[batch] += np.add.reduceat(kurtosis(members.rows) * shares**2, starts)
        if spreads is not None:  # the unit's rows then count by their mean variance
            total = np.maximum(np.add.reduceat(shares, starts), 1e-300)
            factors[batch] = np.add.reduceat(shares * spreads[members.rows], starts) / total
    if task.added is None and counts_others(model, task.peers.count, seen.shape[1]):
        cost = model.scale.rows * seen.shape[1] / 2 + (units.sizes > 1).any() * (100 + p) * p * p
        for batch in job.batches("moments", len(variance), float(cost)):
            members = units.part(batch)
            if len(members) == len(members.rows):
                rows, index = model.unit_rows(members, job)
                design = rows[index, :-1]
                inflation = inverse_rest((design**2).sum(axis=1))
                along = inflation * np.linalg.norm(design @ seen, axis=1)
                spans = (design * along[:, None])[:, :, None]
            else:
                information = model.unit_scores(members, job)[1]
                spans = information @ inflations(information) @ seen
            variance[batch] += task.peers.others_kurtosis(model, kurtosis, members, spans, job)
    return factors * task.weight_sums(1), factors * np.sqrt(np.maximum(variance, 0))
