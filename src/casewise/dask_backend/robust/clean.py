"""The clean fit of a Dask table: that of a sample, refined until few units change sides."""

from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter
from typing import NamedTuple, cast

import numpy as np

from casewise._runtime import Job
from casewise._types import Bools, Floats
from casewise.dask_backend.diagnostics import PartitionedUnits
from casewise.dask_backend.graph import Parts
from casewise.dask_backend.ranking import ranked
from casewise.dask_backend.robust.refit import refit
from casewise.dask_backend.robust.sample import UnitSample
from casewise.dask_backend.robust.split import TrimmedFit
from casewise.dask_backend.robust.statistics import (
    Statistics,
    least_border,
    statistics_as_added,
    statistics_at,
)
from casewise.influence.dominant import noise_of
from casewise.influence.nulls.law import ScreenOptions
from casewise.influence.nulls.student import two_sided_tail
from casewise.influence.robust.clean import (
    DISCOVERY_RATE,
    UNSETTLED_SHARE,
    _has_settled,
    clean_fit,
    inflation,
)
from casewise.influence.robust.split import rows_of
from casewise.influence.robust.start import TAKE_BACK, consistency
from casewise.models.capabilities import Capability
from casewise.models.glm.model import GlmModel
from casewise.models.interface import Estimates

MOST_ROUNDS = 12  # after half of them no more units leave, which ends any cycle


@dataclass(frozen=True, eq=False)
class PartitionedCleanFit:
    fit: TrimmedFit
    statistics: Parts  # each partition's `Statistics` against it
    failure: str  # empty if there is none
    anchors: int | None = None  # if they have been counted


def partitioned_clean_fit(
    units: PartitionedUnits, sample: UnitSample, settings: ScreenOptions
) -> PartitionedCleanFit:
    full, job = TrimmedFit(units.runner.estimates.without_rows(), None), units.job

    def final(fit: TrimmedFit, failure: str, anchors: int | None = None) -> PartitionedCleanFit:
        found = statistics_at(units, fit, settings, trims=False)
        return PartitionedCleanFit(fit, found, failure, anchors)

    if sample.complete:
        clean = clean_fit(sample.model, sample.units, settings, job)
        inside = clean.split.inside
        fit = full if inside.all() else TrimmedFit(clean.split.estimates, sample.scattered(inside))
        return final(fit, clean.failure, int(np.count_nonzero(clean.anchors)))
    if not full.estimates.converged or full.estimates.coordinates.resid_norm == 0:
        return final(full, "")  # no unit has a statistic, and the fit has said why
    start = _start(sample, settings, job)
    if start is None:
        return final(full, "cannot be started from a sample of the table")
    refined = _refined(units, sample, start, settings)
    return final(full, refined) if isinstance(refined, str) else refined


class _Start(NamedTuple):
    estimates: Estimates
    inside: Bools
    failure: str


def _start(sample: UnitSample, settings: ScreenOptions, job: Job) -> _Start | None:
    """The sample's own clean fit, in coordinates that start from the full fit's."""
    model = sample.model
    if model.can(Capability.EXPONENTIAL_FAMILY):
        # A rare level may have no event in a sample, which is no fault of the table's.
        model = replace(cast(GlmModel, model), separated=True)
    own = model.trimmed(np.zeros(0, np.intp), job)
    if own is None or not own.converged or own.coordinates.resid_norm == 0:
        return None
    clean = clean_fit(own, sample.units, settings, job)
    inside = clean.split.inside
    fit = own if inside.all() else model.trimmed(rows_of(sample.units, ~inside), job)
    if fit is None or not fit.converged:
        return None
    return _Start(fit.estimates(), inside, clean.failure and f"{clean.failure} on a sample")


def _suspects(variance: float, df: int, found: Statistics) -> Floats:
    """Their p-values, and NaN for the units that agree with the fit."""
    p_values, far = np.full(len(found.raised), np.nan), found.raised > variance * least_border()
    p_values[far] = np.maximum(two_sided_tail(found.raised[far] / variance, df), found.own[far])
    return np.where(p_values <= TAKE_BACK, p_values, np.nan)


def _agreeing(adjusted: Floats) -> Bools:
    return ~(adjusted <= DISCOVERY_RATE)


def _counts(found: Statistics) -> list[int]:
    marks = (~np.isnan(found.raised), ~found.inside)
    return [len(found.inside), *(int(np.count_nonzero(own)) for own in marks)]


class _Moves(NamedTuple):
    outside: int
    moved: int
    extremes: Floats  # of the statistics of those that move
    nearest: Floats  # the least of those outside


def _moves(found: Statistics, inside: Bools) -> _Moves:
    moved, out = found.raised[inside != found.inside], found.raised[~inside]
    return _Moves(len(out), len(moved), _extremes(moved), np.sort(out)[:3].copy())


def _extremes(values: Floats) -> Floats:
    return np.array([values.min(), values.max()]) if len(values) > 2 else values


def _refined(
    units: PartitionedUnits, sample: UnitSample, start: _Start, settings: ScreenOptions
) -> PartitionedCleanFit | str:
    """Or why not even the units that agree with the start can be fitted."""
    found, estimates = statistics_as_added(units, start.estimates, settings), start.estimates
    clean: PartitionedCleanFit | None = None
    kept: list[Parts] = []  # whatever their statistics
    for done in range(MOST_ROUNDS + 1):
        total, count, outside = np.sum(found.map(_counts).compute(), axis=0).tolist()
        were_inside, overall = sample.gathered(found.map(attrgetter("inside", "overall")))
        if clean is None:
            were_inside, outside = start.inside, total * float(np.mean(~start.inside))
        level = min(TAKE_BACK, DISCOVERY_RATE * outside / total)
        variance = inflation(overall[were_inside & sample.at_random])
        variance /= consistency(level) if level else 1.0
        df = estimates.null_scale(units.runner.noun == "row")[0]
        inside = ranked(found.map(partial(_suspects, variance, df)), count, "fdr").map(_agreeing)
        for marks in kept:
            inside = inside.map(np.logical_or, marks)
        inside = inside.persist()
        outs, moves, extremes, nearest = zip(*found.map(_moves, inside).compute(), strict=True)
        least = np.sort(np.concatenate(nearest))[:3]
        border = float(np.median(least)) if len(least) else variance * least_border()
        few = sum(moves) <= UNSETTLED_SHARE * total
        if clean and few and _has_settled(_extremes(np.concatenate(extremes)), border, total):
            return replace(clean, failure=start.failure)
        if done == MOST_ROUNDS:
            break
        fit: TrimmedFit | str = "would leave out most of the units"
        if not sum(outs):
            fit, kept = TrimmedFit(units.runner.estimates.without_rows(), None), []
        elif 2 * sum(outs) < count:
            ranking = found.map(attrgetter("overall"))
            fit, needed = refit(units, inside, ranking, start.estimates, noise_of(sample.model))
            kept = [needed]
        if isinstance(fit, str):
            return replace(clean, failure=fit) if clean else fit
        found, estimates = statistics_at(units, fit, settings, trims=True), fit.estimates
        clean = PartitionedCleanFit(fit, found, "does not settle")
        if done >= MOST_ROUNDS // 2:
            kept.append(found.map(attrgetter("inside")))
    assert clean is not None
    return clean
