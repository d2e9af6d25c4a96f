"""What the diagnostics ask of a linear mixed model with several terms."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import numpy as np

from casewise._grouping import Members
from casewise._runtime import BATCH_COST, BATCH_ITEMS, Job
from casewise._types import Bools, Floats, Ints
from casewise.core.basis import divide, orthonormal_rest, orthonormalise_in_place
from casewise.core.batches import held_rows
from casewise.core.capabilities import Capability
from casewise.core.design import Design
from casewise.core.estimates import Estimates, Refits, Scale
from casewise.models.common import SIZES
from casewise.models.crossed.conditional import Conditional
from casewise.models.crossed.deviance import Deviance
from casewise.models.crossed.model import (
    CROSSED,
    FEW_LEVELS,
    VERY_FEW_LEVELS,
    CrossedModel,
    further_starts,
)
from casewise.models.crossed.nodes import NearOptima, near_optima, units_at_once
from casewise.models.crossed.optimiser import Correction, correction_at, minimise
from casewise.models.crossed.pattern import CrossedRows, Pattern
from casewise.models.crossed.terms import Terms
from casewise.models.mixed.linear import LinearMixed

# With a smaller share of the sum of squares left, the cross-products hold too little of it.
LEAST_RESIDUAL = 1e-12
# Whitening takes each column's sum of squares to 1. From more than this, coefficients that come
# from the cross-products keep fewer than six digits of their change.
MOST_CANCELLATION = 1e8
REFIT_LEVELS = 10  # with more, a refit starts from the full fit alone


class Solution(NamedTuple):
    data: CrossedRows  # whose whitened columns are orthonormal
    lower: Floats  # the columns given were data.columns @ lower.T
    root: Floats
    log_det: float
    converged: bool


def maximise(
    terms: Terms,
    data: CrossedRows,
    scale: Scale,
    start: Floats,
    job: Job,
    held: bool = False,
    known: Correction | None = None,
) -> Solution:
    """Maximise the likelihood from the covariance start @ start.T, or keep that if it is `held`.

    If the start is the optimum of nearly the same rows, the curvature there is `known`.
    """
    root, converged = start, True
    if not held:
        deviance = Deviance.of(terms.blocks, data, scale.count, scale.unbiased, job)
        others = further_starts(terms, deviance.cost, VERY_FEW_LEVELS if known else FEW_LEVELS)
        starts = np.array([start @ start.T, *others])
        minima = minimise(deviance, starts, np.zeros((len(starts), 0)), job, known)
        root, converged = minima.roots[0], bool(minima.converged[0])
        del deviance
    effects = Conditional(data.loaded(root))
    if np.isnan(effects.log_det):  # least squares always can be had
        root, converged = np.zeros_like(root), False
        effects = Conditional(data.loaded(root))
    lower, log_det = orthonormalise_in_place(effects.stacked(data.columns), 0, job), effects.log_det
    del effects
    columns = data.columns.copy()
    divide(columns, lower, job, stable=True)
    converged &= bool(lower[-1, -1] ** 2 > LEAST_RESIDUAL)
    return Solution(replace(data, columns=columns), lower, root, log_det, converged)


@dataclass(frozen=True, eq=False, kw_only=True)
class CrossedLinearModel(CrossedModel, LinearMixed, tag="crossed linear model"):
    """A model whose columns are the weighted [Q e], and whose z is weighted too."""

    scale: Scale
    log_det: float  # of the relative covariance of y
    _shapes: ClassVar = CrossedModel._shapes | SIZES | {"data.columns": "n p+1"}
    capabilities = CROSSED | Capability.SATTERTHWAITE

    def refitter(self, count: int, job: Job) -> Self | None:
        squares = np.einsum("ij,ij->j", self.data.columns, self.data.columns)
        return None if squares.max() > MOST_CANCELLATION else self

    @property
    def variance_names(self) -> tuple[str, ...]:
        return (*self.terms.titles, "residual")

    @property
    def term_columns(self) -> list[slice]:
        return self.terms.blocks.slices

    @cached_property
    def _effects(self) -> Conditional:
        data, known = self.loaded_with_fit(self.data), self.known
        if known is not None:
            known = np.append(known, np.ones(len(data.z) - len(known), bool))
        return Conditional(data, known)

    def unit_rows(self, units: Members, job: Job) -> tuple[Floats, Ints]:
        return self._effects.whiten(units, job), np.arange(len(units.rows))

    def other_rows(self, members: Ints, directions: Floats, job: Job) -> Floats:
        rest = self.loaded_with_fit(self.data.take(np.delete(np.arange(self.n_obs), members)))
        return Conditional(rest).stacked(rest.columns @ directions)

    def predicted_effects(self) -> list[Floats]:
        modes = self._effects.effects_of(self.data.columns[:, -1:])[:, 0]
        return self.effects_from(self.coordinates.resid_norm * modes)

    def fit_without(self, members: Ints, directions: Floats, job: Job) -> Self | None:
        scale, rest = self.scale.without(len(members), directions.shape[1]), self.rest(members)
        if scale.df < 1 or rest is None or not self.terms.leave_a_residual(rest[2]):
            return None
        columns, lower = orthonormal_rest(self.data.columns, members, directions, job)
        data = CrossedRows(rest[1], self.data.z[rest[0]], columns)
        known = self._correction if self._changes_little(members, directions) else None
        refit = self._refitted(data, lower, directions, scale, job, known)
        return refit and replace(refit, sample=self.sample.without(members))

    def _changes_little(self, members: Ints, directions: Floats) -> bool:
        """Tell whether a refit can take its curvature from this fit, and need not search afar."""
        if self.turn is not None or directions.shape[1] < len(directions):
            return False
        resid, gone = self.data.columns[:, -1], self.data.columns[members, -1]
        return self.are_few(members) and bool(5 * gone @ gone < resid @ resid)

    def fit_simulated(self, rng: np.random.Generator, job: Job) -> Self | None:
        y = (self.random_part(rng) + rng.standard_normal(self.n_obs)) / np.sqrt(self.scale.divisor)
        columns = np.column_stack([self.data.columns[:, :-1], y])
        lower, directions = orthonormalise_in_place(columns, 0, job), np.eye(self.scale.rank)
        data = replace(self.data, columns=columns)
        return self._refitted(data, lower, directions, self.scale, job)

    def _refitted(
        self,
        data: CrossedRows,
        lower: Floats,
        directions: Floats,
        scale: Scale,
        job: Job,
        known: Correction | None = None,
    ) -> Self | None:
        if lower[-1, -1] == 0:
            return None
        solution = maximise(self.terms, data, scale, self.root, job, known=known)
        return replace(
            self,
            data=solution.data,
            root=solution.root,
            log_det=solution.log_det,
            coordinates=self.coordinates.refitted(directions, lower @ solution.lower),
            scale=scale,
            converged=solution.converged,
        )

    def rotate_columns(self, columns: Floats, estimates: Estimates, job: Job) -> Floats:
        return estimates.rotate_rows(columns, self.coordinates.resid_norm, job)

    def evaluate_at(self, estimates: Estimates, rows: Ints, job: Job) -> Self:
        return replace(super().evaluate_at(estimates, rows, job), scale=estimates.scale)

    def batch_rows(self, design: Design, pattern: Pattern, z: Floats, job: Job) -> CrossedRows:
        if (roots := design.root_weights()) is not None:
            z *= roots[:, None]
        return CrossedRows(pattern, z, held_rows(design, self.coordinates, job))

    def marginal_residuals(self) -> Floats:
        return self.data.columns[:, -1:]

    def linear_predictor(self) -> Floats:
        return self.coordinates.fitted(self.data.columns, self.sample.root_weights)

    @cached_property
    def _deviance(self) -> Deviance:
        return Deviance.of(
            self.terms.blocks, self.data, self.scale.count, self.scale.unbiased, Job(1)
        )

    def profile(self, roots: Floats, job: Job) -> tuple[Floats, Floats]:
        return replace(self._deviance, job=job).profile(roots)

    @cached_property
    def _information(self) -> tuple[Floats, Floats, Floats]:
        return self._deviance.information(self.root @ self.root.T)

    def variance_distance(self, changes: Floats, scale_changes: Floats, job: Job) -> Floats:
        between, with_scale, inverse = self._information
        entries = self.terms.blocks.vector(inverse @ changes @ inverse.T)
        by_scale = scale_changes * (2 * entries @ with_scale + self.n_obs * scale_changes)
        return np.asarray(np.maximum((entries @ between * entries).sum(axis=1) + by_scale, 0) / 2)

    @cached_property
    def _correction(self) -> Correction:
        return correction_at(self._deviance, self.root @ self.root.T, np.zeros(0))

    @cached_property
    def _refit_starts(self) -> Floats:
        """The covariances to start a refit from: the full fit's, and more if the levels are few."""
        cost = self.data.pattern.cost(self.scale.rank + 1)
        others = further_starts(self.terms, cost, REFIT_LEVELS)
        return np.array([self.root @ self.root.T, *others])

    @cached_property
    def _has_one_maximum(self) -> bool:
        """Whether the full data lead from each of a refit's starts to the same optimum."""
        starts = self._refit_starts
        if len(starts) == 1:
            return True
        minima = minimise(
            self._deviance, starts, np.zeros((len(starts), 0)), Job(1), runs=len(starts)
        )
        changes = minima.roots @ minima.roots.mT - starts[0]
        distances = self.variance_distance(changes, np.zeros(len(starts)), Job(1))
        return bool(minima.converged.all() and distances.max() < 1e-4)

    def _plain_cost(self, sizes: Ints) -> Floats:
        each = self.data.pattern.cost(self.scale.rank + 1) + 100.0 * sizes
        return np.asarray(15 * len(self._refit_starts) * each)

    def _units_at_once(self, sizes: Ints) -> int:
        most = units_at_once(self._deviance, sizes, float(self._plain_cost(sizes).sum()))
        return min(most, BATCH_ITEMS) if most and self._has_one_maximum else 0

    def refit_cost(self, sizes: Ints) -> Floats:
        """Understate the cost of units that share nodes, so that they come in large batches."""
        if not (most := self._units_at_once(sizes)):
            return self._plain_cost(sizes)
        batches = math.ceil(len(sizes) / most)
        return np.full(len(sizes), BATCH_COST / (math.ceil(len(sizes) / batches) + 0.5))

    def refit(self, units: Members, job: Job) -> Refits:
        count, width = len(units), self.scale.rank + 1
        converged, roots = np.zeros(count, bool), np.empty((count, *self.root.shape))
        log_dets, (lowers, full) = np.empty(count), np.empty((2, count, width, width))
        if (near := self._near_optima(units, job)) is not None:
            served, converged[near.served] = near.served, True
            _, roots[served], lowers[served], log_dets[served], full[served] = near
        far = np.flatnonzero(~converged)
        for batch in job.batches("refitting", len(far), self._plain_cost(units.sizes[far])):
            some = far[batch]
            converged[some], roots[some], lowers[some] = self._optima(units.take(some), job.again())

        def profile(roots: Floats, job: Job) -> tuple[Floats, Floats]:
            if len(far):
                log_dets[far], full[far] = self.profile(roots[far], job)
            return log_dets, full

        possible = self._leaves_enough(units)
        return self.refits_at(units, possible, converged, roots, lowers, job, profile)

    def _near_optima(self, units: Members, job: Job) -> NearOptima | None:
        if not self._units_at_once(units.sizes):
            return None
        plain = np.flatnonzero(~self._effects.is_stiff(units))
        deviance, cost = replace(self._deviance, job=job), self._plain_cost(units.sizes[plain])
        near = near_optima(deviance, self.root, units.take(plain), float(cost.sum()))
        return near and near._replace(served=plain[near.served])

    def _optima(self, units: Members, job: Job) -> tuple[Bools, Floats, Floats]:
        """Search without each unit in turn. Return its success, its root and the factor there."""
        starts, count = self._refit_starts, len(units)
        deviance = replace(self._deviance, job=job, units=units, starts=len(starts))
        covs = np.tile(starts, (count, 1, 1))
        minima = minimise(deviance, covs, np.zeros((len(covs), 0)), job, self._correction, count)
        log_dets, lowers = deviance.profile(minima.roots, len(starts) * np.arange(count))
        converged = minima.converged & np.isfinite(log_dets)
        converged &= lowers[:, -1, -1] ** 2 > LEAST_RESIDUAL * deviance.products[-1]
        return converged, minima.roots, lowers

    def _leaves_enough(self, units: Members) -> Bools:
        """Tell whether each term keeps two levels, and one with more rows than effects."""
        enough, pattern = np.ones(len(units), bool), self.data.pattern
        for factor, names in zip(self.terms.factor_of, self.terms.names, strict=True):
            sizes = self.sizes[factor]
            keys = units.owners * len(sizes) + pattern.codes[factor, units.rows]
            keys, taken = np.unique(keys, return_counts=True)
            owners, before = keys // len(sizes), sizes[keys % len(sizes)]
            for rows, needed in ((0, 2), (len(names), 1)):
                lost = np.bincount(owners, (before > rows) & (before - taken <= rows), len(units))
                enough &= np.count_nonzero(sizes > rows) - lost >= needed
        return enough
