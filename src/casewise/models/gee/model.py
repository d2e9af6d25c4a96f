"""What the diagnostics ask of a GEE.

Its coordinates are those of the working information, which is the metric of cd. The robust
covariance belongs to the fit, as its `vcov`.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, cast

import numpy as np

from casewise import _status
from casewise._grouping import Grouping, Members
from casewise._labels import places_among
from casewise._runtime import Job
from casewise._stored.checks import damaged
from casewise._types import Array, Bools, Floats, Ints
from casewise.core.basis import Coordinates
from casewise.core.batches import estimable
from casewise.core.capabilities import Capability
from casewise.core.design import Design, Sample
from casewise.core.estimates import Estimates, Scale
from casewise.core.interface import Model, Refitter
from casewise.core.linked import LinkedRows
from casewise.core.meat import Meat
from casewise.core.predictors import Predictor
from casewise.models.common import SIZES, at_estimates, batch_columns
from casewise.models.gee.deletion import StackedOperator
from casewise.models.gee.equations import (
    STRUCTURES,
    GeeRows,
    Solution,
    Terms,
    solve,
    with_idle_held,
)
from casewise.models.gee.null_law import LearntLaw, Spread
from casewise.models.gee.refits import refitter_of
from casewise.models.glm.model import GlmModel, fit_from_eta
from casewise.models.glm.scoring import GlmData
from casewise.models.gls.layout import in_order, times_of


@dataclass(frozen=True, eq=False)
class GeeModel(Model, tag="gee model"):
    rows: GeeRows
    moments: Floats  # the dispersion, and then the correlations
    variance: float  # of a weighted Pearson residual: the dispersion times the mean weight
    sample: Sample
    clusters: Grouping
    coordinates: Coordinates
    scale: Scale
    levels: Array | None  # the times that the waves stand for, if any were given and matter
    converged: bool
    separated: bool
    known: Bools | None = None  # after `given`
    held_spread: Spread | None = None  # of the fit, if these rows are only evaluated at it
    capabilities = (
        Capability.IN_MEMORY | Capability.REFIT | Capability.TRIMMING | Capability.BATCHES
    )
    null_law = LearntLaw()
    _shapes: ClassVar = SIZES | {"rows.x": "n p"}

    def _restored(self) -> None:
        rows = self.rows
        count = len(self.moments) - 1 or (0 if rows.fixed is None else len(rows.fixed))
        if rows.structure not in STRUCTURES or count < rows.correlations or (rows.waves < 0).any():
            raise damaged(GeeModel, "the correlations do not fit the rest")

    @property
    def predictor(self) -> Predictor:
        return Predictor(self.rows.family.link)

    @property
    def operator(self) -> StackedOperator:
        return StackedOperator(self)

    @property
    def variance_names(self) -> tuple[str, ...]:
        return ("dispersion", "correlation")[: 1 + (self.rows.structure in ("exchangeable", "ar1"))]

    @cached_property
    def point(self) -> Floats:
        return np.append(np.zeros(self.scale.rank), self.moments)

    def terms(self, lines: Floats) -> Terms:
        return Terms.of(lines, self.scale.rank, len(self.point))

    @cached_property
    def total(self) -> Terms:
        total = self.terms(self.rows.totals(self.point[None], Job(1))[0])
        with_idle_held(total.jacobian, total.pairs == 0)
        return total

    @cached_property
    def influences(self) -> Floats:
        """Each cluster's effect on the point, to first order."""
        job, clusters, jacobian = Job(1), self.rows.clusters, self.total.jacobian
        scales, count = self.total.scales(self.moments[0], self.variance), len(clusters)
        equations = np.empty((count, len(scales)))
        for batch in job.batches("", count, 100.0 * jacobian.size):
            equations[batch] = self.unit_terms(clusters.part(batch), True, job).equations
        return np.asarray(np.linalg.solve(jacobian / scales[:, None], (equations / scales).T).T)

    @cached_property
    def errors(self) -> Floats:
        """The model's error of each entry of a point, or a moment's robust one if that is more."""
        sizes, p = self.rows.clusters.sizes, self.scale.rank
        pairs = max(float(sizes @ (sizes - 1)) / 2 / max(len(self.moments) - 1, 1), 1)
        errors = np.linalg.norm(self.influences, axis=0)
        errors[:p], errors[p] = 1.0, max(errors[p], self.moments[0] * np.sqrt(2 / self.n_obs))
        errors[p + 1 :] = errors[p + 1 :].clip(1 / np.sqrt(pairs))
        return np.asarray(errors)

    @cached_property
    def spread(self) -> Spread:
        return self.held_spread or Spread.of(self)

    def unit_terms(self, units: Members, full: bool, job: Job) -> Terms:
        points = np.broadcast_to(self.point, (len(units), len(self.point)))
        return self.terms(self.rows.added_by(units, points, full, job, self.known))

    def unit_scores(self, units: Members, job: Job) -> tuple[Floats, Floats]:
        terms = self.unit_terms(units, False, job)
        information = (terms.information + terms.information.mT) / (2 * self.variance)
        return terms.equations[:, : self.scale.rank] / self.variance, information

    def independent(self, units: Members) -> bool:
        return bool(self.rows.pieces(units).whole.all())

    def separates(self, units: Members) -> bool:
        return self.rows.structure == "independent" or self.independent(units)

    def linear_predictor(self) -> Floats:
        return self.rows.eta

    def linked_rows(self, rows: Ints, job: Job) -> LinkedRows:
        own = self.rows
        parts = own.family, own.y[rows], own.prior[rows], own.eta[rows], own.x[rows]
        return LinkedRows(*parts, self.variance, np.zeros(len(rows)), 1.0)

    def refitter(self, count: int, job: Job) -> Refitter | None:
        return refitter_of(self, count, robust=False)

    def robust_refitter(self, meat: Meat | None, count: int) -> Refitter | None:
        # The cells hold whole clusters, so if they are as many they are the clusters.
        is_own = meat and len(meat.layers) == 1 and len(meat.cells) == len(self.rows.clusters)
        return refitter_of(self, count, robust=True) if is_own else None

    def fit_without(self, members: Ints, directions: Floats, job: Job) -> "GeeModel | None":
        """Fit the other rows as a first fit would, from their GLM and with no correlation."""
        rows = self.rows.take(np.delete(np.arange(self.n_obs), members))
        if len(rows.y) <= directions.shape[1] or len(rows.clusters) < 2:
            return None
        if rows.structure == "ar1":  # a time that leaves is no longer a step between two others
            rows = replace(rows, waves=np.unique(rows.waves, return_inverse=True)[1])
        design, ones = np.column_stack([rows.x @ directions, rows.y]), np.ones(len(rows.y))
        data = GlmData(rows.family, design, ones, rows.y, rows.prior, rows.eta.copy())
        start = fit_from_eta(data, self.coordinates, directions, self.sample.without(members), job)
        if start.coordinates.resid_norm == 0:
            return None
        return replace(self, **fitted_fields(start, rows, len(self.moments) - 1, job)[0])

    def compare(self, refit: "GeeModel", step: Floats, job: Job) -> tuple[float, float, Floats]:
        (distance,), (ratios,) = self.moment_changes(refit.moments[None])
        return np.nan, distance, ratios

    def moment_changes(self, moments: Floats) -> tuple[Floats, Floats]:
        """Return cd_variance and the variance ratios, for each line of refitted moments."""
        changes = (moments - self.moments) / self.errors[self.scale.rank :]
        named = self.moments[: len(self.variance_names)]
        ratios = moments[:, : len(named)] / np.where(named, named, np.nan)
        return np.vecdot(changes, changes), ratios

    def residual_steps(self) -> Floats:
        return self.rows.family.residual_steps(self.rows.eta, self.rows.prior, self.variance)

    def as_estimates(self) -> Estimates:
        held = {"variance": self.variance, "moments": self.moments, "held_spread": self.spread}
        return replace(super().as_estimates(), clusters=len(self.rows.clusters), variances=held)

    def evaluate_at(self, estimates: Estimates, rows: Ints, job: Job) -> "GeeModel":
        moved = self.rows.take(rows).moved(estimates.change, estimates.coordinates.lower[:-1, :-1])
        held = cast(dict[str, Any], estimates.variances)
        return at_estimates(self, estimates, rows, rows=moved, **held)

    def evaluate_batch(self, batch: Design, job: Job) -> "GeeModel":
        design, own = estimable(batch, self.coordinates), self.rows
        waves, levels = waves_of(design, own.structure if own.fixed is None else "ar1")
        if levels is not None and self.levels is not None:
            waves = places_among(levels, self.levels, "times")[waves]
        unseen = (waves < 0) | (waves > own.waves.max()) & (own.structure == "unstructured")
        design, waves = design.without(unseen, _status.NEW_LEVEL), waves[~unseen]
        columns = batch_columns(own.family, design, self.coordinates)
        x, eta, y, prior = map(np.array, columns)
        codes = clusters_of(design)
        rows = replace(own, x=x, eta=eta, y=y, prior=prior, waves=waves, cluster_of=codes)
        groups = cast(Grouping, design.groups)
        held = replace(
            self, rows=rows, sample=design.sample, clusters=groups, held_spread=self.spread
        )
        if not design.rows:
            return held
        # A cluster's size or times may be such that the fit's correlations give it no covariance.
        plain = replace(held, rows=replace(rows, eta=np.full(len(waves), own.eta[0])))
        undefined = np.isnan(plain.unit_scores(rows.clusters, job)[0][:, 0])[rows.cluster_of]
        if undefined.any():
            return self.evaluate_batch(design.without(undefined, _status.NOT_ESTIMABLE), job)
        return held

    def given(self, known: Bools, job: Job) -> "GeeModel":
        return replace(self, known=known)


def clusters_of(design: Design) -> Ints:
    assert design.groups is not None
    return np.unique(design.used(design.groups.codes), return_inverse=True)[1]


def waves_of(design: Design, structure: str) -> tuple[Ints, Array | None]:
    """Return the rank of each row's time, and the distinct times if they were given and matter."""
    if "times" not in design.inputs or structure in ("independent", "exchangeable"):
        codes = clusters_of(design)
        order = np.argsort(codes, kind="stable")
        return np.argsort(order) - codes[order].searchsorted(codes), None
    times, labels, _ = times_of(design, structure)
    in_order(design, times)  # which refuses a repeated time
    levels, waves = np.unique(times, return_inverse=True)
    return waves, levels if labels is None else labels


def fitted_fields(
    start: GlmModel, rows: GeeRows, correlations: int, job: Job
) -> tuple[dict[str, Any], Solution]:
    """Solve from the GLM `start`, and return the fields of a `GeeModel` that depend on that.

    If there is no solution, the fields hold the start, and `converged` is false.
    """
    data, p, norm = start.data, start.scale.rank, start.coordinates.resid_norm
    x = data.rows[:, :-1] * data.scales[:, None]
    rows = replace(rows, family=data.family, x=x, eta=data.eta)
    point = np.concatenate([np.zeros(p), [norm**2 / rows.prior.sum()], np.zeros(correlations)])
    solution = Solution(point, np.eye(p), False, np.zeros(correlations))
    if start.converged and not start.separated:
        solution = solve(rows, point[p], correlations, job)
    point, information = solution[:2] if solution.converged else (point, np.eye(p))
    variance = float(point[p] * rows.prior.mean())
    root, lower = np.linalg.cholesky(information / variance), start.coordinates.lower.copy()
    lower[-1] = np.append(lower[-1, :-1] + point[:p], 1.0)
    lower[:, :-1] = lower[:, :-1] @ root
    return {
        "rows": rows.moved(point[:p], np.asarray(root, float)),
        "moments": point[p:],
        "variance": variance,
        "held_spread": None,
        "sample": start.sample,
        "coordinates": replace(start.coordinates, lower=lower),
        "scale": Scale(len(rows.y), p, True, 1.0),
        "converged": solution.converged,
        "separated": start.separated,
    }, solution
