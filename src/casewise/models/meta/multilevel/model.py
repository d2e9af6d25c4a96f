"""What the diagnostics ask of a multilevel meta-analysis.

It is a linear mixed model whose errors' covariance is known. So it takes its terms, its optimiser
and its shared nodes from `crossed`, and only the covariance's algebra is its own.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self, cast

import numpy as np

from casewise import _status
from casewise._grouping import Members
from casewise._runtime import BATCH_COST, BATCH_ITEMS, Job
from casewise._text import counted, noun_for, plural, printable
from casewise._types import Bools, Floats, Ints
from casewise.core.basis import orthonormal_rest, orthonormalise_in_place
from casewise.core.batches import estimable, held_rows
from casewise.core.design import Design
from casewise.core.estimates import KNOWN_SCALE_DF, Estimates, Refits, Scale
from casewise.core.interface import DeletedUnits, Lazy, WhitenedModel
from casewise.core.intersections import variance_ratios
from casewise.core.operators import inflations
from casewise.core.predictors import IDENTITY
from casewise.core.triangles import invert_lowers
from casewise.models.common import SIZES, Comparisons, only_comparison
from casewise.models.crossed.covariance import times
from casewise.models.crossed.model import (
    CROSSED,
    FEW_LEVELS,
    VERY_FEW_LEVELS,
    CrossedModel,
    further_starts,
)
from casewise.models.crossed.nodes import near_optima, units_at_once
from casewise.models.crossed.optimiser import Correction, correction_at
from casewise.models.crossed.pattern import CrossedRows, Pattern
from casewise.models.meta.multilevel.deviance import EXPECTED, Deviance, quickest
from casewise.models.meta.multilevel.estimation import LITTLE_NOISE, fitted_fields
from casewise.models.meta.multilevel.inputs import sampling_of, with_terms
from casewise.models.meta.multilevel.linked import Conditional, Linked, Sampling
from casewise.models.meta.null_law import HeterogeneousLaw

UNIDENTIFIED = 1e-8  # of the information that a variance would have by itself
# With more levels than this in every factor, or dearer blocks, a refit is taken to estimate the
# variances as precisely as the fit does.
MOST_LEVELS, MOST_COST = 100, 3e6
MOST_KEPT = 16  # batches of refits


class Optima(NamedTuple):
    """The estimates without each of some units, and the profile of all the rows at each."""

    settled: Bools
    roots: Floats
    lowers: Floats
    full_log_dets: Floats
    full_lowers: Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class MultilevelModel(CrossedModel, WhitenedModel, tag="multilevel meta-analysis model"):
    """A model whose columns are [Q e], which are orthonormal once whitened."""

    sampling: Sampling
    scale: Scale
    reml: bool
    log_det: float  # of the effects' covariance
    held_cov: Floats | None = None  # of `theta`, if other rows estimated that
    capabilities = CROSSED
    null_law = HeterogeneousLaw()
    predictor = IDENTITY
    row_noun = "effect"
    _shapes: ClassVar = (
        CrossedModel._shapes | SIZES | {"data.columns": "n p+1", "sampling.variances": "n"}
    )

    @property
    def variance_names(self) -> tuple[str, ...]:
        return self.terms.titles

    @cached_property
    def theta(self) -> Floats:
        return self.terms.blocks.vector(self.root @ self.root.T)

    @cached_property
    def given_others(self) -> Conditional:
        """The rows given each other, followed by any rows of the fit that share effects."""
        pattern, z, columns = self.data.pattern, self.data.z, self.data.columns
        sampling, known = self.sampling, self.known
        if (fitted := cast("Self | None", self.fitted)) is not None:
            pattern = replace(pattern, codes=np.hstack([pattern.codes, fitted.data.pattern.codes]))
            z, columns = np.vstack([z, fitted.data.z]), np.vstack([columns, fitted.data.columns])
            sampling = sampling.joined(fitted.sampling)
            known = None if known is None else np.append(known, np.ones(fitted.n_obs, bool))
        linked = Linked(self.terms.blocks, pattern, z, sampling)
        return Conditional(linked, self.theta, columns, known)

    @property
    def linked(self) -> Linked:
        return self.given_others.linked

    @cached_property
    def deviance(self) -> Deviance:
        data, divisor = self.data, self.coordinates.resid_norm**2
        dense = Deviance(self.terms.blocks, self.linked, data.columns, divisor, self.reml, Job(1))
        return quickest(dense, data, self.sampling)

    def describe(self) -> str:
        def levels(factor: int) -> str:
            count, name = int(np.count_nonzero(self.sizes[factor])), names[factor]
            noun = noun_for(name, "level")
            return counted(count, noun) + f" of {printable(name)}" * (noun == "level")

        terms = self.terms
        names = {f: terms.groupings[terms.first_of(f)].name for f in terms.factor_of.tolist()}
        others = [
            f"{'crossed with' if terms.crossed[f] else 'holding'} {levels(f)}"
            for f in names
            if f != self.unit_factor and self.sizes[f].max(initial=0) > 1
        ]
        effects = self.sample.describe().replace("rows", plural(self.row_noun), 1)
        return ", ".join([f"{effects} in {levels(self.unit_factor)}", *others])

    def null_scale(self, largest: int) -> tuple[int, float]:
        return KNOWN_SCALE_DF, KNOWN_SCALE_DF

    def separates(self, units: Members) -> bool:
        return self.fitted is None and bool(self.linked.pieces(units).whole.all())

    def unit_rows(self, units: Members, job: Job) -> tuple[Floats, Ints]:
        return self.given_others.whiten(units)[0], np.arange(len(units.rows))

    def other_rows(self, members: Ints, directions: Floats, job: Job) -> Floats:
        kept = np.delete(np.arange(self.n_obs), members)
        rest = replace(self, data=self.data.take(kept), sampling=self.sampling.take(kept))
        return rest.linked.whitened(self.theta, rest.given_others.columns @ directions)[0]

    def marginal_residuals(self) -> Floats:
        variances = self.given_others.total[self.linked.diagonal]
        return np.asarray(self.data.columns[:, -1:] / np.sqrt(variances[: self.n_obs, None]))

    def linear_predictor(self) -> Floats:
        return self.coordinates.fitted(self.data.columns, None)

    def heterogeneity(self, roots: Floats) -> Floats:
        """Return the variance that the random terms add to an effect, averaged over the effects."""
        products = self.data.z.T @ self.data.z / self.n_obs
        return np.asarray((products @ roots * roots).sum(axis=(1, 2)))

    # Refits

    def fit_without(self, members: Ints, directions: Floats, job: Job) -> Self | None:
        if self.n_obs - len(members) <= directions.shape[1] or not (rest := self.rest(members)):
            return None
        (kept, pattern, _), sample = rest, self.sample.without(members)
        columns, lower = orthonormal_rest(self.data.columns, members, directions, job)
        data = CrossedRows(pattern, self.data.z[kept], columns)
        plain, sampling = self.coordinates.refitted(directions, lower), self.sampling.take(kept)
        fields = fitted_fields(self.terms, data, sampling, plain, self.reml, job)
        return replace(self, sample=sample, **fields)

    def fit_simulated(self, rng: np.random.Generator, job: Job) -> Self:
        noise, columns = rng.standard_normal(self.n_obs), self.data.columns.copy()
        for rows, covs in self.linked.stacks(self.given_others.total):
            columns[rows, -1] = times(np.linalg.cholesky(covs), noise[rows])
        columns[:, -1] /= self.coordinates.resid_norm or 1.0
        lower = orthonormalise_in_place(columns, 0, job)
        plain = self.coordinates.refitted(np.eye(self.scale.rank), lower)
        data = replace(self.data, columns=columns)
        return replace(
            self, **fitted_fields(self.terms, data, self.sampling, plain, self.reml, job)
        )

    def effects_cost(self) -> float:
        return 1e7 + self.linked.cost + 20 * self.deviance.cost

    def refitter(self, count: int, job: Job) -> Self | None:
        return self if self.coordinates.resid_norm else None

    @cached_property
    def _starts(self) -> Floats:
        """The covariances to start a refit from: the fit's, and more if there may be rivals."""
        others = further_starts(self.terms, self.deviance.cost, FEW_LEVELS)
        if others and len(self.cluster_members) > VERY_FEW_LEVELS:
            roots = np.vstack([self.deviance.optima(start[None])[0] for start in others])
            others = others if self._variance_distances(roots).max() > 1e-4 else []
        return np.array([self.root @ self.root.T, *others])

    @cached_property
    def _correction(self) -> Correction:
        return correction_at(self.deviance, self.root @ self.root.T, np.zeros(0))

    def _plain_cost(self) -> float:
        return 6 * len(self._starts) * (self.deviance.cost + 2e4)

    def _units_at_once(self, sizes: Ints) -> int:
        if len(self._starts) > 1:
            return 0
        most = units_at_once(self.deviance, sizes, len(sizes) * self._plain_cost())
        return min(most, BATCH_ITEMS)

    def refit_cost(self, sizes: Ints) -> Floats:
        """Understate the cost, as a batch shares its nodes and the optimiser's own time."""
        most = self._units_at_once(sizes) or max(int(20 * BATCH_COST / self._plain_cost()), 2)
        batches = max(math.ceil(len(sizes) / most), 1)
        return np.full(len(sizes), BATCH_COST / (math.ceil(len(sizes) / batches) + 0.5))

    @cached_property
    def _recent(self) -> dict[bytes, Optima]:
        return {}

    def _optima(self, units: Members, job: Job) -> Optima:
        """Keep the last searches, as refits, their variances and a screen all ask for the same."""
        key = np.append(units.offsets, units.rows).tobytes()
        if (found := self._recent.get(key)) is None:
            if len(self._recent) >= MOST_KEPT:
                self._recent.clear()
            found = self._recent[key] = self._search(units, job)
        return found

    def _search(self, units: Members, job: Job) -> Optima:
        count, square = len(units), (self.scale.rank + 1,) * 2
        deviance = replace(self.deviance, job=job)
        shapes = (self.root.shape, square, (), square)
        found = Optima(np.zeros(count, bool), *(np.empty((count, *shape)) for shape in shapes))
        if self._units_at_once(units.sizes) and (
            near := near_optima(deviance, self.root, units, count * self._plain_cost())
        ):
            found.settled[near.served] = True
            for values, served in zip(found[1:], near[1:], strict=True):
                values[near.served] = served
        if len(far := np.flatnonzero(~found.settled)):
            # A fit afresh would have no less noise than the full fit has.
            most_noise = LITTLE_NOISE + 3 * deviance.noise(*deviance.profile(self.root[None]))[0]
            search = (self._starts, units.take(far), self._correction)
            roots, lowers, converged, noise = deviance.optima(*search)
            found.settled[far] = converged & (noise < most_noise)
            found.roots[far], found.lowers[far] = roots, lowers
            found.full_log_dets[far], found.full_lowers[far], _ = deviance.profile(roots)
        # `fit_without` judges a unit that may leave too few effects, or one level of a factor.
        second = min(sizes.sum() - sizes.max() for sizes in self.sizes)
        found.settled[units.sizes >= min(second, self.scale.df)] = False
        return found

    def refit(self, units: Members, job: Job) -> Refits:
        settled, roots, lowers, *full = self._optima(units, job)
        inverses = invert_lowers(lowers[:, :-1, :-1])
        steps = -times(inverses.mT, lowers[:, -1, :-1])
        status = np.where(settled, _status.OK, _status.UNSETTLED).astype(np.uint8)
        return Refits(status, steps, inverses.mT @ inverses, *self._compared(steps, roots, *full))

    def compare(self, refit: Self, step: Floats, job: Job) -> tuple[float, float, Floats]:
        roots = refit.root[None]
        full = self.deviance.profile(roots)
        return only_comparison(self._compared(step[None], roots, *full[:2]))

    def _compared(
        self, steps: Floats, roots: Floats, log_dets: Floats, lowers: Floats
    ) -> Comparisons:
        """Measure refits, given the profile of all the rows at each one's variances."""
        gaps = times(lowers[:, :-1, :-1].mT, steps) + lowers[:, -1, :-1]
        divisor, logliks = self.scale.divisor, self.deviance.logliks(log_dets, lowers)
        loss = divisor * ((gaps**2).sum(axis=1) - 1) - self.log_det - 2 * logliks
        ratios = variance_ratios(self.to_random, self.root, roots)
        return (
            np.maximum(np.nan_to_num(loss, nan=np.inf), 0),
            self._variance_distances(roots),
            ratios,
        )

    @cached_property
    def information(self) -> Floats:
        """The expected information for `theta`, in the restricted likelihood."""
        restricted = replace(self.deviance, reml=True)
        return np.asarray(restricted.at(self.root[None], EXPECTED).curvatures[0] / 2)

    def _variance_distances(self, roots: Floats) -> Floats:
        changes = self.terms.blocks.vector(roots @ roots.mT) - self.theta
        return np.asarray(np.maximum((changes @ self.information * changes).sum(axis=1), 0))

    def _roots_without(self, units: Members, job: Job) -> tuple[Floats, dict[int, Self | None]]:
        """Return the root without each unit, and the fits of the units that needed their own."""
        roots, settled = np.tile(self.root, (len(units), 1, 1)), np.zeros(len(units), bool)
        for batch in job.batches("refitting", len(units), self.refit_cost(units.sizes)):
            settled[batch], roots[batch], *_ = self._optima(units.part(batch), job.again())
        fits: dict[int, Self | None] = {}
        for unit in np.flatnonzero(~settled).tolist():
            rows = units.part(slice(unit, unit + 1)).rows
            directions = self.operator.reduced_fit(rows, job).kept_directions()
            refit = self.fit_without(rows, directions, job.again()) if directions.size else None
            fits[unit] = refit = refit if refit and refit.converged else None
            roots[unit] = (refit or self).root
        return roots, fits

    def extra_columns(self, deleted: DeletedUnits, job: Job) -> dict[str, Lazy]:
        if deleted.refits is None:
            return {}
        status, estimates, errors, _ = deleted.refits()

        def tau2() -> Floats:
            with job.again() as quiet:
                roots = self._roots_without(deleted.members(), quiet)[0]
            return np.where(status == _status.OK, self.heterogeneity(roots), np.nan)

        se = np.where(np.isnan(estimates), np.nan, errors)
        return {"estimate_without": estimates.view, "se_without": se.view, "tau2_without": tau2}

    # The null law

    @cached_property
    def theta_cov(self) -> Floats:
        return _covariances(self.information[None])[0] if self.held_cov is None else self.held_cov

    def variance_changes(
        self, units: Members, added: bool, contrasts: Floats | None, job: Job
    ) -> tuple[Floats, Floats]:
        count, blocks = len(units), self.terms.blocks
        roots, covs = np.tile(self.root, (count, 1, 1)), np.tile(self.theta_cov, (count, 1, 1))
        lost = np.zeros(count, bool)
        if not added:
            roots, fits = self._roots_without(units, job)
            if blocks.levels.min() <= MOST_LEVELS and self.linked.cost <= MOST_COST:
                each = replace(self.deviance, job=job, reml=True, units=units, starts=1)
                covs = _covariances(each.at(roots, EXPECTED).curvatures / 2)
            for unit, refit in fits.items():
                covs[unit], lost[unit] = (refit or self).theta_cov, refit is None
        shares = np.empty((count, len(blocks) + 1))
        for batch in job.batches("p-values", count, 50.0 * (self.scale.rank + units.sizes) ** 2):
            metrics = inflations(self.unit_scores(units.part(batch), job)[1], added)
            metrics = metrics if contrasts is None else metrics @ contrasts
            shares[batch] = self.given_others.shares(units.part(batch), metrics)
        known, slopes = shares[:, 0] + 1e-300, shares[:, 1:]
        totals = known + (slopes * blocks.vector(roots @ roots.mT)).sum(axis=1)
        slopes = slopes / totals[:, None]
        df = 2 / np.maximum((times(covs, slopes) * slopes).sum(axis=1), 2 / KNOWN_SCALE_DF)
        ratios = totals / (known + shares[:, 1:] @ self.theta)
        return ratios, np.where(lost, 1e-3, np.maximum(df, 1e-3))

    # Other rows at these estimates

    def as_estimates(self) -> Estimates:
        """Give a robust screen the degrees of freedom of a typical effect's variance.

        A study's variance has no more than the number of studies allows.
        """
        estimates, blocks, cov = super().as_estimates(), self.terms.blocks, self.theta_cov
        slopes = blocks.vector(self.data.z.T @ self.data.z / self.n_obs)
        typical = float(np.median(self.sampling.variances)) + slopes @ self.theta
        spread = max(float(slopes @ cov @ slopes / typical**2), 2 / KNOWN_SCALE_DF)
        df = max(int(2 / spread), 1)
        if self.turn is not None:
            (turn,) = blocks.congruence(self.turn[None])
            cov = turn @ cov @ turn.T
        variances = (*cast(tuple[Floats, Ints], estimates.variances), cov)
        studies = len(self.cluster_members)
        return replace(estimates, df=df, divisor=df, clusters=studies, variances=variances)

    def rotate_columns(self, columns: Floats, estimates: Estimates, job: Job) -> Floats:
        return estimates.rotate_rows(columns, self.coordinates.resid_norm, job)

    def evaluate_at(self, estimates: Estimates, rows: Ints, job: Job) -> Self:
        held, cov = super().evaluate_at(estimates, rows, job), cast(Any, estimates.variances)[2]
        return replace(held, sampling=self.sampling.take(rows), scale=estimates.scale, held_cov=cov)

    def new_cluster_information(self, sets: Members, job: Job) -> Floats:
        factors = np.repeat(np.arange(len(self.sizes)), self.data.pattern.widths)
        shared = self.terms.crossed[factors[self.terms.blocks.i]]
        return self.given_others.of_copies(sets, shared)

    def batch_rows(self, design: Design, pattern: Pattern, z: Floats, job: Job) -> CrossedRows:
        return CrossedRows(pattern, z, held_rows(design, self.coordinates, job))

    def evaluate_batch(self, batch: Design, job: Job) -> Self:
        design = estimable(with_terms(batch), self.coordinates)
        held = super().evaluate_batch(design, job)
        return replace(held, sampling=sampling_of(design), held_cov=self.theta_cov)


def _covariances(informations: Floats) -> Floats:
    """Invert each information matrix, in the directions that the data identify."""
    sizes = np.sqrt(np.abs(np.einsum("uii->ui", informations))) + 1e-150
    scales = sizes[:, :, None] * sizes[:, None]
    return np.asarray(np.linalg.pinv(informations / scales, UNIDENTIFIED, True) / scales)
