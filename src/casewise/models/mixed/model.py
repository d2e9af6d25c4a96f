"""What the diagnostics ask of a linear mixed model."""

from dataclasses import dataclass, field, replace
from typing import ClassVar, cast

import numpy as np

from casewise._errors import InputError
from casewise._grouping import Grouping, Members, members_of, renumbered
from casewise._runtime import Job
from casewise._types import Bools, Floats, Ints
from casewise.core.basis import Coordinates, orthonormal_rest, unit_grams
from casewise.core.batches import estimable, held_clusters, held_rows
from casewise.core.capabilities import Capability
from casewise.core.design import Design, Sample
from casewise.core.estimates import Estimates, Scale
from casewise.core.interface import BaseModel, Model
from casewise.core.intersections import are_clusters, intersect, known_members
from casewise.core.perturbations import (
    Perturbation,
    dense_perturbation,
    response_spread,
    root_weights,
)
from casewise.models.common import REFITTABLE, SIZES, at_estimates
from casewise.models.mixed import variances
from casewise.models.mixed.factors import ClusterFactors, factorise, modes_of
from casewise.models.mixed.local import MixedDerivatives
from casewise.models.mixed.optimum import maximise, profile_of
from casewise.models.mixed.refit import OneTermModel


@dataclass(frozen=True, eq=False)
class MixedModel(OneTermModel, tag="mixed model"):
    data: ClusterFactors
    cluster_of: Ints  # for each row, its set in data.members
    to_random: Floats  # Z @ to_random = data.z
    log_det: float  # of the relative covariance of y
    sample: Sample
    clusters: Grouping
    coordinates: Coordinates
    scale: Scale
    variance_names: tuple[str, ...]
    converged: bool
    known_of: Ints | None = None  # after `given`: each cluster's place in data.factors, or -1
    # The totals are kept here once they have been computed.
    _totals: list[variances.VarianceTotals] = field(default_factory=list, init=False)
    capabilities = REFITTABLE | Capability.BATCHES | Capability.SATTERTHWAITE
    capabilities |= Capability.VARIANCE_SCORES | Capability.PERTURBATIONS
    schemes = ("weights", "response")
    _shapes: ClassVar = SIZES | {
        "data.rows": "n p+1",
        "data.members.offsets": "g+1",
        "cluster_of": "n <g",
    }

    @property
    def cluster_members(self) -> Members:
        return self.data.members

    def unit_rows(self, units: Members, job: Job) -> tuple[Floats, Ints]:
        if self.known_of is None and are_clusters(units, self.cluster_of, self.data.members):
            whole = np.full(len(units), -1, np.intp)
            return self.data.whiten(units, whole, job), np.arange(len(units.rows))
        pieces = intersect(units, self.cluster_of, self.data.members)
        if self.known_of is None:
            rows = self.data.whiten(pieces.members, pieces.part_of, job)
        else:
            rows = self.data.whiten(pieces.members, self.known_of[pieces.cluster], job, added=True)
        return rows, np.arange(len(units.rows))

    def other_rows(self, members: Ints, directions: Floats, job: Job) -> Floats:
        codes = self.cluster_of.copy()
        codes[members] = -1
        rest, _ = members_of(codes, len(self.data.members))
        whole = np.full(len(rest), -1, np.intp)
        return self.data.whiten(rest, whole, job, self.data.rows @ directions)

    def separates(self, units: Members) -> bool:
        return bool(intersect(units, self.cluster_of, self.data.members).whole.all())

    def fit_without(self, members: Ints, directions: Floats, job: Job) -> "MixedModel | None":
        scale = self.scale.without(len(members), directions.shape[1])
        rest, _, cluster_of = renumbered(
            np.delete(self.cluster_of, members), len(self.data.members)
        )
        if scale.df < 1 or len(rest) < 2 or rest.sizes.max() <= len(self.data.root):
            return None
        z = np.delete(self.data.z, members, axis=0)
        refit = self._refitted(self.data.rows, members, z, rest, directions, scale, job)
        sample = self.sample.without(members)
        return refit and replace(refit, cluster_of=cluster_of, sample=sample)

    def fit_simulated(self, rng: np.random.Generator, job: Job) -> "MixedModel | None":
        data = self.data
        effects = rng.standard_normal((len(data.members), len(data.root))) @ data.root.T
        y = (data.z * effects[self.cluster_of]).sum(axis=1) + rng.standard_normal(len(data.z))
        rows = np.column_stack([data.rows[:, :-1], y / np.sqrt(self.scale.divisor)])
        none, directions = np.zeros(0, np.intp), np.eye(self.scale.rank)
        return self._refitted(rows, none, data.z, data.members, directions, self.scale, job)

    def _refitted(
        self,
        rows: Floats,
        gone: Ints,
        z: Floats,
        members: Members,
        directions: Floats,
        scale: Scale,
        job: Job,
    ) -> "MixedModel | None":
        rows, lower = orthonormal_rest(rows, gone, directions, job)
        if lower[-1, -1] == 0:
            return None
        solution = maximise(z, rows, members, scale.count, scale.unbiased, job)
        return replace(
            self,
            data=solution.data,
            log_det=solution.log_det,
            coordinates=self.coordinates.refitted(directions, lower @ solution.lower),
            scale=scale,
            converged=solution.converged,
        )

    def as_estimates(self) -> Estimates:
        count = len(self.data.members)
        return replace(super().as_estimates(), clusters=count, variances=self.data.root)

    def evaluate_at(self, estimates: Estimates, rows: Ints, job: Job) -> "MixedModel":
        z = self.data.z[rows]
        turned = estimates.rotate_rows(self.data.rows[rows], self.coordinates.resid_norm, job)
        members, _, cluster_of = renumbered(self.cluster_of[rows], len(self.data.members))
        data = ClusterFactors(z, turned, members, None, None, cast(Floats, estimates.variances))
        return at_estimates(self, estimates, rows, data=data, cluster_of=cluster_of)

    def evaluate_batch(self, batch: Design, job: Job) -> "MixedModel":
        held = mixed_batch(self, self.to_random, self.data.root, batch, job)
        return replace(held, variance_names=self.variance_names)

    def given(self, known: Bools, job: Job) -> "MixedModel":
        data = self.data
        members = known_members(data.members, known)
        some = members.sizes > 0
        factors, within = factorise(data.z, data.rows, members.take(np.flatnonzero(some)), job)
        known_of = np.where(some, some.cumsum() - 1, -1)
        data = replace(data, _factors=factors, _within=within)
        return replace(self, data=data, known_of=known_of)

    def marginal_residuals(self) -> Floats:
        return self.data.rows[:, -1:]

    def design_rows(self) -> tuple[Floats, Floats | None]:
        roots = self.sample.root_weights
        return self.data.rows[:, :-1], None if roots is None else 1 / roots

    def linear_predictor(self) -> Floats:
        return self.coordinates.fitted(self.data.rows, self.sample.root_weights)

    def new_cluster_information(self, sets: Members, job: Job) -> Floats:
        rows = self.data.whiten(sets, np.full(len(sets), -1, np.intp), job)
        return unit_grams(rows, np.arange(len(rows)), sets.offsets, job)[:, :-1, :-1]

    def variance_totals(self, job: Job) -> variances.VarianceTotals:
        if not self._totals:
            self._totals.append(variances.totals(self.data, self.scale.count, job))
        return self._totals[0]

    def variance_scores(self, units: Members, job: Job) -> tuple[Floats, Floats]:
        pieces = intersect(units, self.cluster_of, self.data.members)
        totals = self.variance_totals(job)
        return variances.unit_scores(self.data, pieces, totals, self.scale.count, job)

    @property
    def root(self) -> Floats:
        return self.data.root

    def profile(self, roots: Floats, job: Job) -> tuple[Floats, Floats]:
        return profile_of(self.data.factors, self.data.within, roots, job.threads)

    def variance_distance(self, changes: Floats, scale_changes: Floats, job: Job) -> Floats:
        change = np.column_stack([changes[:, np.tri(len(self.root), dtype=bool)], scale_changes])
        information = self.variance_totals(job).information
        return np.asarray(np.einsum("ua,ab,ub->u", change, information, change))

    def predicted_effects(self) -> list[Floats]:
        modes = modes_of(self.data.factors, self.root)
        return [modes @ (self.coordinates.resid_norm * self.to_random @ self.root).T]

    def perturbation(self, scheme: str, by_sd: bool, job: Job) -> tuple[Model, Perturbation]:
        model = self
        response_sd = response_spread(model.coordinates, model.sample, model.data.rows)
        if model.scale.unbiased:
            as_ml = replace(model, scale=replace(model.scale, unbiased=False))
            refit = as_ml.fit_without(np.zeros(0, np.intp), np.eye(model.scale.rank), job)
            if refit is None or not refit.converged:
                raise InputError("Local influence needs the ML fit, and that does not converge.")
            model = refit
        derivatives, roots = MixedDerivatives(model.data), root_weights(model.sample)
        sd = model.coordinates.resid_norm / np.sqrt(model.scale.rows)
        if scheme == "weights":
            delta, logliks = derivatives.of_clusters()
            logliks += np.bincount(model.cluster_of, np.log(roots / sd))
            return model, dense_perturbation(delta, derivatives.information(), logliks, "clusters")
        delta = (
            derivatives.of_responses(model.cluster_of)
            * (roots * (response_sd if by_sd else 1.0) / sd)[:, None]
        )
        return model, dense_perturbation(delta, derivatives.information(), -delta[:, -1], "rows")


def mixed_batch(
    fitted: BaseModel, to_random: Floats, root: Floats, batch: Design, job: Job
) -> MixedModel:
    design = estimable(batch, fitted.coordinates)
    assert design.groups is not None
    z, members, cluster_of = held_clusters(design, to_random)
    if (roots := design.root_weights()) is not None:
        z *= roots[:, None]
    rows = held_rows(design, fitted.coordinates, job)
    data = ClusterFactors(z, rows, members, None, None, root)
    return MixedModel(
        data, cluster_of, to_random, np.nan, design.sample, design.groups, fitted.coordinates,
        fitted.scale, (), fitted.converged,
    )  # fmt: skip
