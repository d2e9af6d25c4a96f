"""The fit to the units inside, from each partition's triangle."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from casewise._grouping import Members, offsets_of
from casewise._runtime import Job
from casewise._types import Bools, Floats, Ints
from casewise.core.design import Sample
from casewise.core.estimates import Estimates
from casewise.core.newton import score
from casewise.core.triangles import PERFECT, triangle
from casewise.dask_backend.diagnostics import PartitionedUnits, PartitionUnits
from casewise.dask_backend.estimates import GLM_VALUES, GlmEstimates
from casewise.dask_backend.glm import PartitionedLikelihood, glm_factor
from casewise.dask_backend.graph import Parts
from casewise.dask_backend.robust.split import TrimmedFit, held_inside, known_rows
from casewise.influence.robust.refit import DIVERGED, NO_VARIANCE, needed_for, weak_axes
from casewise.influence.robust.restart import moved_twice
from casewise.influence.robust.statistics import as_rows, whitened_rows
from casewise.influence.units import Units
from casewise.models.glm.model import GlmModel, glm_scale
from casewise.models.glm.scoring import GlmData
from casewise.models.linear import LinearModel


class Start(NamedTuple):
    """The clean fit of a sample, from which the table's starts."""

    estimates: Estimates
    inside: Bools
    failure: str
    least_kept: float  # of a direction's length, for the rows inside to have full rank
    is_origin: bool  # whether to work in its coordinates, as a remote value spoils the full fit's


class _Rows(NamedTuple):
    upper: Floats
    size: int
    clusters: int = 0
    rounding: float = 0.0


def _merged(parts: Parts) -> _Rows | None:
    found = list(filter(None, parts.compute()))
    if not found:
        return None
    uppers, counts, clusters, roundings = zip(*found, strict=True)
    upper = triangle(np.concatenate(uppers))
    return _Rows(upper, sum(counts), sum(clusters), float(np.hypot.reduce(roundings)))


def _whitened(variances: Any, local: PartitionUnits, job: Job, inside: Bools) -> _Rows | None:
    """The rows inside, in the full fit's coordinates."""
    if (model := local.model) is None:
        return None
    identity = np.eye(model.scale.rank + 1)
    unmoved = model.coordinates.refitted(identity[:-1, :-1], identity)
    at = replace(model.as_estimates(), coordinates=unmoved, variances=variances)
    if (held := held_inside(model, local.units, inside, at, job)) is None:
        return None
    sets = held.cluster_members if held.has_clusters else _as_one(held.n_obs)
    rows = whitened_rows(held, sets, job)[0]
    known = held.n_obs if local.units.counts is None else _true_rows(local, inside)
    return _Rows(triangle(rows), known, len(sets) * held.has_clusters)


def _as_one(count: int) -> Members:
    return Members(np.arange(count), np.array([0, count]))


def _true_rows(local: PartitionUnits, inside: Bools) -> int:
    """Large clusters may be condensed, and some rows may be in no unit."""
    assert local.model is not None
    return int(local.units.sizes[inside].sum()) + local.model.n_obs - len(local.units.whole().rows)


def _glm_data(
    origin: Estimates | None, local: PartitionUnits, job: Job, inside: Bools
) -> GlmData | None:
    """Take the rows inside, at the full fit or else at another origin."""
    if local.model is None or not (known := known_rows(local.model, local.units, inside)).any():
        return None
    model = cast(GlmModel, local.model)
    if origin is not None:
        return model.evaluate_at(origin, np.flatnonzero(known), job).data
    parts = (getattr(model.data, name) for name in GLM_VALUES)
    return GlmData(model.data.family, *(own[known] for own in parts))


def _evaluate(
    origin: Estimates | None,
    changes: Floats,
    measure: bool,
    newton: bool,
    local: PartitionUnits,
    job: Job,
    inside: Bools,
) -> tuple[Floats, Floats] | None:
    data = _glm_data(origin, local, job, inside)
    return None if data is None else data.evaluate(changes, None, job, measure, newton)


def _weighted(
    origin: Estimates | None, change: Floats, local: PartitionUnits, job: Job, inside: Bools
) -> _Rows | None:
    if (data := _glm_data(origin, local, job, inside)) is None:
        return None
    data.move(change, job)
    return _Rows(triangle(data.rows), data.count, rounding=data.rounding())


def _glm_fit(
    units: PartitionedUnits, full: GlmEstimates, inside: Parts, count: int, start: Start
) -> Estimates:
    """Separation counts as a failure unless the whole table has it too."""
    family, rank = full.start.family, full.scale.rank
    origin = start.estimates if start.is_origin else None
    likelihood = PartitionedLikelihood(
        family, count, lambda *at: units.map(partial(_evaluate, origin, *at), inside)
    )
    found = score(likelihood, start.estimates.change[None] * (origin is None), None, units.job)
    change, separated = found.changes[0], bool(found.separated[0])
    rows = _merged(units.map(partial(_weighted, origin, change), inside))
    assert rows is not None
    lower = glm_factor(rows.upper, rows.rounding, separated)
    if origin is None:
        coordinates = full.coordinates.moved(np.eye(rank), lower, change)
    else:
        coordinates = moved_twice(full.coordinates, origin, lower, change)
    scale = glm_scale(family, count, coordinates)
    converged = found.usable() and (full.separated or not separated)
    return Estimates(coordinates, scale, converged, None, scale.df, scale.divisor)


def _gaussian_fit(units: PartitionedUnits, rows: _Rows, start: Estimates) -> Estimates:
    full, lower = units.runner.estimates, rows.upper.T.copy()
    lower[-1, -1] *= lower[-1, -1] > 10 * PERFECT
    coordinates = full.coordinates.refitted(np.eye(full.scale.rank), lower)
    scale = replace(full.scale, rows=rows.size)
    return Estimates(
        coordinates, scale, True, None, scale.df, scale.divisor, rows.clusters, start.variances
    )


class _Candidate(NamedTuple):
    statistic: float
    position: int
    place: int  # among its partition's live units
    rows: Floats


def _candidates(
    lost: Floats, local: PartitionUnits, job: Job, inside: Bools, statistics: Floats
) -> list[_Candidate]:
    if local.model is None or inside.all():
        return []
    out, units = np.flatnonzero(~inside), local.units
    out = out[np.argsort(statistics[out], kind="stable")]
    return [
        _Candidate(
            statistics[place],
            local.positions[units.live[place]],
            place,
            as_rows(local.model, units.among(np.array([place])), job)[0],
        )
        for place in needed_for(local.model, units, out, lost, job).tolist()
    ]


def _needed_units(
    units: PartitionedUnits, lost: Floats, inside: Parts, statistics: Parts
) -> list[Ints]:
    """For each partition, those of the least outlying units that inform the lost directions."""
    each: list[list[_Candidate]] = units.map(
        partial(_candidates, lost), inside, statistics
    ).compute()
    found = sorted(
        ((own, k) for k, some in enumerate(each) for own in some), key=lambda c: c[0][:2]
    )
    if found:
        rows, full = np.concatenate([own.rows for own, _ in found]), units.runner.estimates
        sample = Sample(np.zeros(len(rows), np.uint8), np.arange(len(rows)), None, None)
        members = Members(sample.positions, offsets_of(np.array([len(c.rows) for c, _ in found])))
        live = np.arange(len(found))
        among = Units("unit", "unit", None, np.zeros(len(live), np.uint8), live, members)
        model = LinearModel(rows, sample, full.coordinates, full.scale)
        found = [found[at] for at in needed_for(model, among, live, lost, units.job)]
    return [np.array([own.place for own, k in found if k == j], np.intp) for j in range(len(each))]


def _with(marks: Bools, places: Ints) -> Bools:
    marks = marks.copy()
    marks[places] = True
    return marks


def refit(
    units: PartitionedUnits, inside: Parts, statistics: Parts, start: Start
) -> tuple[TrimmedFit | str, Parts]:
    """The fit to the units inside, or why there is none; and the units that it needed besides.

    A mixed model's variance ratios stay those of `start`.
    """
    full, needed = units.runner.estimates, inside.map(np.zeros_like)
    for _ in range(4):
        rows = _merged(units.map(partial(_whitened, start.estimates.variances), inside))
        if rows is not None and rows.size == full.scale.rows:
            return TrimmedFit(full.as_estimates(), None), needed
        if rows is None or rows.size <= full.scale.rank or rows.clusters == 1:
            return "has too few units", needed
        if not (lost := weak_axes(rows.upper.T, start.least_kept)).size:
            if isinstance(full, GlmEstimates):
                clean = _glm_fit(units, full, inside, rows.size, start)
            else:
                clean = _gaussian_fit(units, rows, start.estimates)
            if clean.coordinates.resid_norm == 0:
                return NO_VARIANCE, needed
            if clean.converged:
                return TrimmedFit(clean, inside), needed
            if not (lost := weak_axes(clean.coordinates.lower, DIVERGED)).size:
                break
        places = Parts.of_values(_needed_units(units, lost, inside, statistics))
        inside, needed = (own.map(_with, places).persist() for own in (inside, needed))
    return "does not converge", needed
