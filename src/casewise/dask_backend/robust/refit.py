"""Fit the units inside the clean fit, from one triangular factor for each partition."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from operator import attrgetter
from typing import Any, NamedTuple, cast

import numpy as np

from casewise._grouping import offsets_of
from casewise._runtime import Job
from casewise._types import Bools, Floats
from casewise.core.estimates import Estimates
from casewise.core.newton import score
from casewise.core.operators import one_unit
from casewise.core.triangles import PERFECT, triangle
from casewise.dask_backend.diagnostics import PartitionedUnits, PartitionUnits
from casewise.dask_backend.estimates import GLM_VALUES, GlmEstimates
from casewise.dask_backend.glm import PartitionedLikelihood, glm_factor
from casewise.dask_backend.graph import Parts
from casewise.dask_backend.robust.split import TrimmedFit, held_inside
from casewise.influence.robust.refit import (
    DIVERGED,
    NO_VARIANCE,
    TOO_FEW,
    Refitter,
    first_informing,
    marked,
    outside_in_order,
    weak_axes,
)
from casewise.influence.robust.restart import moved_twice
from casewise.influence.robust.split import known_rows
from casewise.influence.robust.statistics import as_rows, whitened_rows
from casewise.influence.robust.unit_values import UnitValues
from casewise.models.glm.model import GlmModel, glm_scale
from casewise.models.glm.scoring import GlmData


class Start(NamedTuple):
    """The clean fit of a sample, from which the table's starts."""

    estimates: Estimates
    inside: Bools
    failure: str
    least_kept: float  # a direction is lost if the rows inside keep less of its length than this
    is_origin: bool  # whether to work in its coordinates, as a remote value spoils the full fit's


class _Rows(NamedTuple):
    upper: Floats
    size: int
    clusters: int = 0
    rounding: float = 0.0


def _merged(parts: Parts) -> _Rows | None:
    filled = list(filter(None, parts.compute()))
    if not filled:
        return None
    uppers, counts, clusters, roundings = zip(*filled, strict=True)
    upper = triangle(np.concatenate(uppers))
    return _Rows(upper, sum(counts), sum(clusters), float(np.hypot.reduce(roundings)))


def _whitened(variances: Any, local: PartitionUnits, job: Job, inside: Bools) -> _Rows | None:
    """Return the triangle of a partition's rows inside, in the full fit's coordinates."""
    if (model := local.model) is None:
        return None
    identity = np.eye(model.scale.rank + 1)
    unmoved = model.coordinates.refitted(identity[:-1, :-1], identity)
    at = replace(model.as_estimates(), coordinates=unmoved, variances=variances)
    if (held := held_inside(model, local.units, inside, at, job)) is None:
        return None
    sets = held.cluster_members if held.has_clusters else one_unit(np.arange(held.n_obs))
    rows = whitened_rows(held, sets, job)[0]
    known = held.n_obs if local.units.counts is None else _true_rows(local, inside)
    return _Rows(triangle(rows), known, len(sets) * held.has_clusters)


def _true_rows(local: PartitionUnits, inside: Bools) -> int:
    """Count the table's rows in the fit, as clusters may be condensed and rows in no unit."""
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
    return GlmData(model.data.family, *(column[known] for column in parts))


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
    units: PartitionedUnits, full: GlmEstimates, inside: UnitValues, count: int, start: Start
) -> Estimates:
    """Fit a GLM to the rows inside. Separation is a failure, unless the whole table has it too."""
    family, rank = full.start.family, full.scale.rank
    origin = start.estimates if start.is_origin else None
    likelihood = PartitionedLikelihood(
        family, count, lambda *at: units.map(partial(_evaluate, origin, *at), inside)
    )
    solution = score(likelihood, start.estimates.change[None] * (origin is None), None, units.job)
    change, separated = solution.changes[0], bool(solution.separated[0])
    rows = _merged(units.map(partial(_weighted, origin, change), inside))
    assert rows is not None
    lower = glm_factor(rows.upper, rows.rounding, separated)
    if origin is None:
        coordinates = full.coordinates.moved(np.eye(rank), lower, change)
    else:
        coordinates = moved_twice(full.coordinates, origin, lower, change)
    scale = glm_scale(family, count, coordinates)
    converged = solution.usable() and (full.separated or not separated)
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
    """A unit outside the fit that informs a lost direction."""

    ranking: float
    position: int  # in the table
    rows: Floats
    partition: int
    place: int  # among its partition's live units


def _candidates(
    lost: Floats, local: PartitionUnits, job: Job, inside: Bools, ranking: Floats, partition: int
) -> list[_Candidate]:
    if local.model is None or inside.all():
        return []
    out, positions = outside_in_order(inside, ranking), local.positions[local.units.live]
    rows, offsets = as_rows(local.model, local.units.among(out), job)
    return [
        _Candidate(
            ranking[out[k]], positions[out[k]], rows[offsets[k] : offsets[k + 1]], partition, out[k]
        )
        for k in first_informing(rows, offsets, lost)
    ]


@dataclass(eq=False)
class PartitionedRefitter(Refitter[TrimmedFit]):
    """Fits some of a table's units. A mixed model's variance ratios stay those of the start."""

    units: PartitionedUnits
    start: Start

    def __post_init__(self) -> None:
        self.full = full_fit(self.units)
        self._last_read: dict[UnitValues, _Rows | None] = {}

    def _rows(self, inside: UnitValues) -> _Rows | None:
        """Return the triangle of the rows inside, or None if they are too few to fit."""
        if inside not in self._last_read:  # so the check of the rank and the fit share one pass
            whitened = partial(_whitened, self.start.estimates.variances)
            self._last_read = {inside: _merged(self.units.map(whitened, inside))}
        rows, rank = self._last_read[inside], self.full.estimates.scale.rank
        return rows if rows and rows.size > rank and rows.clusters != 1 else None

    def lost_directions(self, inside: UnitValues) -> Floats:
        rows = self._rows(inside)
        return np.zeros((0, 0)) if rows is None else weak_axes(rows.upper.T, self.start.least_kept)

    def informing(self, lost: Floats, inside: UnitValues, ranking: UnitValues) -> UnitValues:
        """Choose again among the units that each partition would choose by itself."""
        numbers = range(len(self.units.shards))
        each = self.units.map(partial(_candidates, lost), inside, ranking, Parts.of_values(numbers))
        chosen = sorted(chain(*each.compute()), key=attrgetter("ranking", "position"))
        if chosen:
            rows = [unit.rows for unit in chosen]
            offsets = offsets_of(np.array(list(map(len, rows))))
            chosen = [chosen[k] for k in first_informing(np.concatenate(rows), offsets, lost)]
        places = [[unit.place for unit in chosen if unit.partition == k] for k in numbers]
        return inside.map(marked, Parts.of_values(places))

    def attempt(self, inside: UnitValues) -> TrimmedFit | str | Floats:
        if (rows := self._rows(inside)) is None:
            return TOO_FEW
        if (lost := self.lost_directions(inside)).size:
            return lost
        if isinstance(full := self.units.runner.estimates, GlmEstimates):
            clean = _glm_fit(self.units, full, inside, rows.size, self.start)
        else:
            clean = _gaussian_fit(self.units, rows, self.start.estimates)
        if clean.coordinates.resid_norm == 0:
            return NO_VARIANCE
        if clean.converged:
            return TrimmedFit(clean, inside)
        return weak_axes(clean.coordinates.lower, DIVERGED)


def full_fit(units: PartitionedUnits) -> TrimmedFit:
    return TrimmedFit(units.runner.estimates.as_estimates(), None)
