"""Fit a GLM to a Dask table, with one pass over the partitions for each scoring step."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from casewise._grouping import Members
from casewise._runtime import Job
from casewise._types import Floats
from casewise.core.design import Design
from casewise.core.family import Family, RowKind, checked_response
from casewise.core.fit import Fit, checked_scale
from casewise.core.newton import score
from casewise.core.quasi import WHOLE
from casewise.core.triangles import triangle
from casewise.dask_backend.estimates import GlmEstimates, GlmStart
from casewise.dask_backend.graph import Parts
from casewise.dask_backend.least_squares import Triangles, least_squares, triangles
from casewise.dask_backend.model import DaskModel
from casewise.dask_backend.source import PartitionedDesign
from casewise.models.glm.fit import glm_fit, is_possible, no_start, start_target
from casewise.models.glm.model import glm_scale
from casewise.models.glm.separation import separation_note


def _linked(family: Family, constant: bool, design: Design) -> tuple[Floats, Floats, None]:
    y, prior, _ = checked_response(family, design)
    return design.X, start_target(design, family, y, prior, constant), None


def start_triangles(family: Family, constant: bool, design: Design, job: Job) -> Triangles:
    return triangles([partial(_linked, family, constant)], design, job)


@dataclass(frozen=True, eq=False)
class PartitionedLikelihood:
    family: Family
    count: int
    # From the changes, `measure` and `newton`: each partition's `GlmData.evaluate`, or None.
    on_partitions: Callable[[Floats, bool, bool], Parts]

    def evaluate(
        self,
        changes: Floats,
        skipped: Members | None,
        job: Job,
        measure: bool = True,
        newton: bool = False,
    ) -> tuple[Floats, Floats]:
        job.report("scoring", 0)
        by_partition = self.on_partitions(changes, measure, newton).compute()
        with np.errstate(all="ignore"):  # an impossible mean shows in the deviance
            deviances, grams = (
                np.sum(terms, axis=0) for terms in zip(*filter(None, by_partition), strict=True)
            )
        return deviances, grams


def _evaluate(
    start: GlmStart, changes: Floats, measure: bool, newton: bool, design: Design, job: Job
) -> tuple[Floats, Floats] | None:
    if not design.rows:
        return None
    return start.data(design, job).evaluate(changes, None, job, measure, newton)


def _evaluated(source: PartitionedDesign, start: GlmStart, *at: Any) -> Parts:
    return source.map(partial(_evaluate, start, *at))


def glm_factor(upper: Floats, rounding: float, separated: bool) -> Floats:
    """Return the lower factor of the weighted rows, with a residual within `rounding` zeroed."""
    lower = upper.T.copy()
    lower[np.diag_indices(len(lower))] = np.maximum(lower.diagonal(), 1e-150)
    if not separated and lower[-1, -1] <= rounding:
        lower[-1, -1] = 0.0
    return lower


class _PartitionFit(NamedTuple):
    upper: Floats
    rounding: float
    saturated: float
    kind: RowKind
    doubts: tuple[str, ...]
    kurtosis: float  # the sum, at a dispersion of 1
    whole: str


def _at_estimates(
    start: GlmStart, change: Floats, dispersion: float, design: Design, job: Job
) -> _PartitionFit | None:
    if not design.rows:
        return None
    data, doubts = start.data_and_doubts(design, job)
    data.move(change, job)
    family = start.family
    skewed = not family.counts and family.name != "gaussian"
    return _PartitionFit(
        triangle(data.rows),
        data.rounding(),
        family.loglik_at(data.y, data.prior, 0.0, dispersion),
        RowKind.of(data.y, data.prior),
        doubts,
        float(family.excess_kurtosis(data.eta, data.prior).sum()) if skewed else np.nan,
        family.of_response(data.y, data.prior).whole,
    )


def _kurtosis_sum(
    start: GlmStart, change: Floats, dispersion: float, design: Design, job: Job
) -> float:
    if not design.rows:
        return 0.0
    data = start.data(design, job)
    data.move(change, job)
    return start.family.kurtosis_sum(data.eta, data.prior, dispersion)


def estimate_glm(source: PartitionedDesign, first: Parts, family: Family, job: Job) -> Fit:
    """Fit the GLM. `first` holds each partition's `start_triangles` of the linked response."""
    for constant in (False, True):
        uppers = source.map(partial(start_triangles, family, True)) if constant else first
        totals, ((centring, begun),) = least_squares(source, uppers, job, weighted=False)
        checked_scale(totals, begun, unbiased=True)
        start = GlmStart(family, constant, centring, begun)
        likelihood = PartitionedLikelihood(family, totals.rows, partial(_evaluated, source, start))
        if is_possible(likelihood, family, begun.rank, job):
            break
    else:
        raise no_start(family)
    solution = score(likelihood, np.zeros((1, begun.rank)), None, job)
    change, deviance = solution.changes[0], float(solution.deviances[0])
    separated = bool(solution.separated[0])
    dispersion = family.likelihood_dispersion(totals.rows, totals.weight, deviance)
    each = source.map(partial(_at_estimates, start, change, dispersion)).compute()
    parts: list[_PartitionFit] = list(filter(None, each))
    upper = triangle(np.concatenate([part.upper for part in parts]))
    lower = glm_factor(upper, np.hypot.reduce([part.rounding for part in parts]), separated)
    coordinates = begun.moved(np.eye(begun.rank), lower, change)
    scale = glm_scale(family, totals.rows, coordinates)
    pearson = coordinates.resid_norm**2 / scale.divisor
    kurtosis = pearson * sum(part.kurtosis for part in parts) / totals.rows
    if family.quasi and pearson:  # whose kurtosis is no multiple of the dispersion
        family = replace(family, whole=min((part.whole for part in parts), key=WHOLE.index))
        start = replace(start, family=family)
        sums = source.map(partial(_kurtosis_sum, start, change, pearson)).compute()
        kurtosis = sum(sums) / totals.rows
    estimates = GlmEstimates(
        coordinates, scale, solution.usable(), start, change, lower, deviance, separated, kurtosis
    )
    doubts = [
        f"In partition {k}: {part.doubts[0]}" for k, part in enumerate(each) if part and part.doubts
    ]
    notes = (*coordinates.doubts(totals.names), *doubts[:1])
    if separated:
        notes += (separation_note(totals.names, begun, coordinates.to_coef() @ lower[-1, :-1]),)
    loglik = sum(part.saturated for part in parts) - deviance / (dispersion or np.inf) / 2
    kind = RowKind(all(p.kind.yes_no for p in parts), any(p.kind.weighted for p in parts))
    return glm_fit(
        totals, DaskModel(source, estimates, totals.describe()), family,
        notes, separated, deviance, loglik, kind,
    )  # fmt: skip
