"""What the diagnostics ask of a generalised linear model."""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import ClassVar, cast

import numpy as np
from scipy import linalg

from casewise import _status
from casewise._grouping import Members
from casewise._kernels.families import glm as kernel
from casewise._runtime import Job
from casewise._types import Floats, Ints
from casewise.core.basis import (
    Coordinates,
    in_coordinates,
    orthonormalise_in_place,
    weighted_gram,
)
from casewise.core.batches import estimable
from casewise.core.canonical import CanonicalRows
from casewise.core.capabilities import Capability
from casewise.core.design import Design, Sample
from casewise.core.estimates import Estimates, Refits, Scale
from casewise.core.family import Family, mean_kurtosis
from casewise.core.interface import DeletedUnits, Lazy, Model, Refitter
from casewise.core.linked import LinkedRows
from casewise.core.meat import Meat
from casewise.core.newton import Scored, score
from casewise.core.perturbations import Perturbation, of_covariates
from casewise.core.predictors import Predictor
from casewise.influence.nulls.law import NullLaw
from casewise.influence.nulls.recentred import ScoreDraws
from casewise.models.common import (
    REFITTABLE,
    SIZES,
    Comparisons,
    at_estimates,
    batch_columns,
    only_comparison,
    refit_status,
)
from casewise.models.expansion import expanding
from casewise.models.glm.joint import JointLikelihood
from casewise.models.glm.null_law import ExponentialFamilyModel, null_law_of
from casewise.models.glm.scoring import GlmData
from casewise.models.glm.sums import GlmSums
from casewise.models.sandwiched import Sandwiched
from casewise.models.shape import MOST_REFITS, ShapeScores, shape_ratios

EDGE = 1e-9
DRAGGING, REFIT_BUDGET = 0.5, 3e8  # a row's share in its own mean; nanoseconds


@dataclass(frozen=True, eq=False)
class GlmModel(ExponentialFamilyModel, tag="glm model"):
    """The linear model on the working weights and Pearson residuals."""

    data: GlmData
    sample: Sample
    coordinates: Coordinates
    scale: Scale
    deviance: float
    converged: bool
    separated: bool
    schemes = ("weights", "covariates")
    _shapes: ClassVar = SIZES | {"data.rows": "n p+1"}

    @property
    def predictor(self) -> Predictor:
        return Predictor(self.data.family.link)

    @property
    def rows(self) -> Floats:
        return self.data.rows

    @property
    def capabilities(self) -> Capability:
        always = REFITTABLE | Capability.PERTURBATIONS | Capability.BATCHES
        estimated = self.scale.known is None or self.data.family.free_shape
        return always if estimated else always | Capability.VARIANCE_SCORES

    @property
    def null_law(self) -> NullLaw:
        return null_law_of(self.data.family)

    @property
    def _is_regular(self) -> bool:
        return self.converged and not self.separated and self.coordinates.resid_norm > 0

    def refitter(self, count: int, job: Job) -> Refitter | None:
        return expanding(GlmSums(self), count, self) if self._is_regular else self

    def robust_refitter(self, meat: Meat | None, count: int) -> Refitter | None:
        if not self._is_regular:
            return None
        return expanding(Sandwiched(GlmSums(self), meat), count, None)

    @property
    def variance_names(self) -> tuple[str, ...]:
        return ("shape",) if self.data.family.free_shape else ("dispersion",)

    @property
    def dispersion(self) -> float:
        return 1.0 if self.scale.known else self.coordinates.resid_norm**2 / self.scale.divisor

    def fit_without(self, members: Ints, directions: Floats, job: Job) -> "GlmModel | None":
        if self.scale.rows - len(members) <= directions.shape[1]:
            return None
        kept = np.delete(np.arange(self.scale.rows), members)
        return self._refitted(
            kept, self.data.y[kept], directions, self.sample.without(members), job
        )

    def as_estimates(self) -> Estimates:
        family = self.data.family
        return replace(
            super().as_estimates(), variances=family.shape if family.free_shape else None
        )

    def evaluate_at(self, estimates: Estimates, rows: Ints, job: Job) -> "GlmModel":
        data = self.data
        parts = (data.rows, data.scales, data.y, data.prior, data.eta)
        family = replace(
            data.family, shape=cast(float | None, estimates.variances) or data.family.shape
        )
        held, lower = GlmData(family, *(part[rows] for part in parts)), estimates.coordinates.lower
        held.hold(estimates.change, job)
        lower = linalg.block_diag(lower[:-1, :-1], lower[-1:, -1:])
        in_coordinates(held.rows, lower, job)
        return at_estimates(self, estimates, rows, data=held)

    def evaluate_batch(self, batch: Design, job: Job) -> "GlmModel":
        data, sample = glm_batch(self.data.family, self.coordinates, batch, job)
        return replace(self, data=data, sample=sample)

    def design_rows(self) -> tuple[Floats, Floats | None]:
        return self.data.rows[:, :-1], self.data.scales

    def linear_predictor(self) -> Floats:
        return self.data.eta

    def linked_rows(self, rows: Ints, job: Job) -> LinkedRows:
        data = self.data
        design = data.rows[rows, :-1] * data.scales[rows, None]
        y, prior, eta = (values[rows] for values in (data.y, data.prior, data.eta))
        return LinkedRows.independent(data.family, y, prior, eta, design, self.dispersion)

    def canonical_rows(self) -> CanonicalRows | None:
        data, family = self.data, self.data.family
        if (family.name, family.link) not in (("binomial", "logit"), ("poisson", "log")):
            return None
        is_logistic = family.name == "binomial"
        return CanonicalRows(
            data.rows[:, :-1], data.scales, data.eta, data.y, data.prior, is_logistic
        )

    def fit_simulated(self, rng: np.random.Generator, job: Job) -> "GlmModel | None":
        data, n = self.data, self.scale.rows
        if self.null_law.is_normal:
            y = self._moments()[0] + rng.standard_normal(n) / np.sqrt(data.prior / self.dispersion)
        else:
            seed = int(rng.integers(2**63))
            y = kernel.draw_sample(data.family.codes, data.eta, data.prior, seed, self.dispersion)
        refit = self._refitted(np.arange(n), y, np.eye(self.scale.rank), self.sample, job)
        return None if refit.separated else refit

    def _refitted(
        self, kept: Ints, y: Floats, directions: Floats, sample: Sample, job: Job
    ) -> "GlmModel":
        data = self.data
        rows = data.rows.take(kept, axis=0)  # the fit overwrites its last column
        if not np.array_equal(directions, np.eye(len(directions))):
            rows = np.column_stack([rows[:, :-1] @ directions, y])
        rest = GlmData(data.family, rows, data.scales[kept], y, data.prior[kept], data.eta[kept])
        return fit_from_eta(rest, self.coordinates, directions, sample, job)

    def compare(self, refit: "GlmModel", step: Floats, job: Job) -> tuple[float, float, Floats]:
        ratios, family = np.array([refit.dispersion / self.dispersion]), refit.data.family
        shapes = np.array([family.shape]) if family.free_shape else None
        return only_comparison(self._compared(step[None], ratios, shapes, job))

    def refit_cost(self, sizes: Ints) -> Floats:
        p = self.scale.rank
        return np.full(len(sizes), 5.0 * (self.scale.rows * (40 + p * (2 + p / 10)) + 100 * p * p))

    def refit(self, units: Members, job: Job) -> Refits:
        scale, (solution, shapes) = self.scale, _maximise(self.data, units, job)
        status = refit_status(solution.converged, units.sizes < scale.df)
        good = status == _status.OK
        if shapes is not None:
            shapes[~good] = self.data.family.shape
        grams = self.data.sums(solution.changes * good[:, None], shapes, units, job)[1]
        grams = np.where(good[:, None, None], grams, np.eye(scale.rank + 1))
        ratios = np.ones(len(units))
        if scale.known is None:
            ratios = grams[:, -1, -1] / np.maximum(scale.df - units.sizes, 1) / self.dispersion
        cov = ratios[:, None, None] * np.linalg.pinv(grams[:, :-1, :-1], hermitian=True)
        steps = -solution.changes * good[:, None] / self.coordinates.resid_norm
        return Refits(status, steps, cov, *self._compared(steps, ratios, shapes, job))

    def _compared(
        self, steps: Floats, ratios: Floats, shapes: Floats | None, job: Job
    ) -> Comparisons:
        """Compare refits with the full fit. A dispersion is held, but a shape is not."""
        changes = -steps * self.coordinates.resid_norm
        rises = self.data.sums(changes, shapes, None, job, measure=False)[0] - self.deviance
        if shapes is not None:
            full = self.data.family.shape
            saturated = JointLikelihood.of(self.data).shape.saturated(1 / np.append(shapes, full))
            rises -= 2 * (saturated[0, :-1] - saturated[0, -1])
        return np.maximum(rises, 0) / self.dispersion, *self.variance_changes(ratios, shapes)

    def variance_changes(self, ratios: Floats, shapes: Floats | None) -> tuple[Floats, Floats]:
        """Return cd_variance and the variance ratios, from the dispersions or the shapes."""
        if shapes is None:
            return self.scale.rows / 2 * (ratios - 1) ** 2, ratios[:, None]
        full = self.data.family.shape
        cd_variance = self.shape_scores.total * (1 / shapes - 1 / full) ** 2
        return cd_variance, shape_ratios(shapes, full)[:, None]

    @cached_property
    def shape_scores(self) -> ShapeScores:
        return ShapeScores.of(self.data.family, self.data.y, self.data.prior, self._moments()[0])

    @property
    def estimates_shape(self) -> bool:
        return self.data.family.free_shape

    def shapes_without(self, units: Members, job: Job) -> Floats:
        def refit(chosen: Ints) -> Floats:
            some, shapes = units.take(chosen), np.empty(len(chosen))
            joint = JointLikelihood.of(self.data)
            for batch in job.batches("refitting", len(chosen), self.refit_cost(some.sizes)):
                solution, estimated = joint.maximise(some.part(batch), job.again())
                shapes[batch] = np.where(solution.converged | solution.separated, estimated, np.nan)
            return shapes

        return self.shape_scores.without(units, refit, MOST_REFITS)

    def _moments(self) -> Floats:
        return kernel.moments(self.data.family.codes, self.data.y, self.data.eta)

    def deviance_residuals(self) -> Floats:
        mean, _, _, deviance = self._moments()
        return np.asarray(np.copysign(np.sqrt(self.data.prior * deviance), self.data.y - mean))

    def extra_columns(self, deleted: DeletedUnits, job: Job) -> dict[str, Lazy]:
        """Define the rows' residuals as R does for a GLM, from the deviance residuals."""
        if deleted.residuals is None:
            return {}
        (pearson, odds), deviance = deleted.residuals, cache(self.deviance_residuals)
        scale = self.scale
        dispersion = self.coordinates.resid_norm**2 / scale.divisor

        @cache
        def deleted_sd() -> Floats:
            left = self.deviance - deviance() ** 2 * (1 + odds())
            return np.asarray(np.sqrt(left / (scale.df - 1)))

        def student() -> Floats:
            squares = deviance() ** 2 + dispersion * pearson() ** 2 * odds() / (1 + odds())
            signed = np.copysign(np.sqrt(squares), deviance())
            return np.asarray(signed / (1 if scale.known else deleted_sd()))

        return {
            "standard_resid": lambda: deviance() * np.sqrt((1 + odds()) / dispersion),
            "student_resid": student,
            "dffits": lambda: deviance() * np.sqrt(odds() * (1 + odds())) / deleted_sd(),
        }

    def excess_kurtosis(self, rows: Ints | slice) -> Floats:
        data = self.data
        return data.family.excess_kurtosis(data.eta[rows], data.prior[rows], self.dispersion)

    def residual_variances(self) -> Floats | None:
        return self.data.prior if self.estimates_shape and (self.data.prior != 1).any() else None

    def residual_steps(self) -> Floats:
        return self.data.family.residual_steps(self.data.eta, self.data.prior, self.dispersion)

    @cached_property
    def mean_kurtosis(self) -> float:
        return mean_kurtosis(self.data.family, self.data.eta, self.data.prior, self.dispersion)

    def row_tails(self, rows: Ints, odds: Floats, ratios: Floats) -> Floats:
        """Return each row's tail probability, with the fit's pull on its mean undone.

        The fit shrinks a residual by sqrt(1 - h), so the mean is moved back by that much. A row
        that is not in the fit has negative odds. Its residual is stretched, and its mean is moved
        towards it.
        """
        data, family = self.data, self.data.family
        y, eta = data.y[rows], data.eta[rows]
        working = data.rows[rows, -1] * data.scales[rows] * self.coordinates.resid_norm
        fitted = kernel.moments(family.codes, y, eta)[0]
        if family.free_shape and (odds > 0).any():
            dragging, pulls = self._dragging
            dragged = np.flatnonzero(np.isin(rows, dragging) & (odds > 0))
            working[dragged] = pulls[dragging.searchsorted(rows[dragged])] / odds[dragged]
        mean, _, variance, _ = kernel.moments(
            family.codes, y, eta - (np.sqrt(1 + odds) - 1) * working
        )
        possible = (mean > 0) & (variance > 0) & np.isfinite(variance)
        mean = np.where(possible, mean, fitted)
        mean = np.where(odds < 0, y - (y - fitted) * np.sqrt(1 + odds), mean)
        return family.two_sided_tail(y, mean, data.prior[rows], self.dispersion * ratios)

    @cached_property
    def _dragging(self) -> tuple[Ints, Floats]:
        """The rows that largely set their own mean, and their pull on it as refits measure it.

        One step sees a wild count only as a multiple of that mean, which has a bound.
        """
        data, mean = self.data, self._moments()[0]
        leverages = np.einsum("ij,ij->i", data.rows[:, :-1], data.rows[:, :-1])
        large = leverages * (data.y - mean) > DRAGGING * (1 - leverages) * mean
        rows = np.flatnonzero(large & (leverages < 1 - 1e-6))
        most = int(np.clip(REFIT_BUDGET / self.refit_cost(np.ones(1, np.intp))[0], 1, MOST_REFITS))
        rows = np.sort(rows[np.lexsort([mean[rows], -data.y[rows]])[:most]])
        if not len(rows):
            return rows, np.zeros(0)
        solution, _ = _maximise(data, Members(rows, np.arange(len(rows) + 1)), Job(1))
        pulls = -data.scales[rows] * np.einsum("ij,ij->i", data.rows[rows, :-1], solution.changes)
        return rows[solution.converged], pulls[solution.converged]

    def draw_scores(self, units: Members, draws: ScoreDraws, job: Job) -> None:
        data = self.data
        kernel.draw_scores(
            data.family.codes, data.rows, data.eta, data.prior, self.dispersion * draws.ratios,
            units.rows, units.offsets, draws.axes, draws.streams, draws.seed, draws.out,
            job.threads,
        )  # fmt: skip

    def perturbation(self, scheme: str, by_sd: bool, job: Job) -> tuple[Model, Perturbation]:
        """Perturb the weights or the covariates, with the dispersion held."""
        data, p, sd = self.data, self.scale.rank, np.sqrt(self.dispersion)
        observed = kernel.observed_shares(data.family.codes, data.y, data.eta)
        information = np.eye(p + 1)
        gram = weighted_gram(data.rows, np.sqrt(np.maximum(observed, 0)), job)
        if observed.min() < 0:
            gram = gram - weighted_gram(data.rows, np.sqrt(np.maximum(-observed, 0)), job)
        information[:p, :p] = gram[:p, :p]
        resid, sizes = data.rows[:, -1] * np.sqrt(self.scale.divisor), np.append(np.ones(p), 0)
        if scheme == "weights":
            deviances = self.deviance_residuals() ** 2 / self.dispersion
            slope = data.family.saturated(data.y, data.prior, self.dispersion) - deviances / 2
            return self, Perturbation(data.rows, resid, sizes, information, slope, "rows")
        roots = 1 / data.scales / sd
        covariates = of_covariates(
            self.coordinates, data.rows, data.scales, roots * resid, sd, by_sd, job
        )
        return self, Perturbation(
            data.rows, roots * observed, sizes, information, roots * resid, "rows", covariates
        )


def glm_batch(
    family: Family, coordinates: Coordinates, batch: Design, job: Job
) -> tuple[GlmData, Sample]:
    """Evaluate a batch's rows. Far from the data, some links give an impossible mean.

    Such a row keeps its linear predictor, by which it is judged, and has no weight.
    """
    design = estimable(batch, coordinates)
    x, eta, y, prior = batch_columns(family, design, coordinates)
    data = GlmData(family, np.column_stack([x, y]), np.ones(len(y)), y, prior, eta)
    data.hold(np.zeros(coordinates.rank), job)
    data.rows[:, -1] /= coordinates.resid_norm or np.inf
    return data, design.sample


def _maximise(data: GlmData, skipped: Members | None, job: Job) -> tuple[Scored, Floats | None]:
    """Fit without each of any `skipped` units. Also returns the shapes, if they are estimated."""
    family, shapes = data.family, None
    if family.free_shape:
        solution, shapes = JointLikelihood.of(data).maximise(skipped, job)
    else:
        starts = np.zeros((1 if skipped is None else len(skipped), data.rows.shape[1] - 1))
        solution = score(data, starts, skipped, job)
    if family.counts and family.link == "identity":
        # A mean of 0 has infinite weight, and the last step may have taken it past that.
        beyond = data.sums(solution.changes * (1 + EDGE), shapes, skipped, job, measure=False)[0]
        edge = ~np.isfinite(beyond)
        solution.changes[edge] *= 1 - EDGE
        solution.converged[edge] = False
    return solution, shapes


def fit_from_eta(
    data: GlmData, parent: Coordinates, directions: Floats, sample: Sample, job: Job
) -> GlmModel:
    """Fit from `data.eta`, where the coefficients are the parent's. Overwrites `data`."""
    solution, shapes = _maximise(data, None, job)
    if shapes is not None:
        data = replace(data, family=replace(data.family, shape=float(shapes[0])))
    change, separated = solution.changes[0], bool(solution.separated[0])
    data.move(change, job)
    lower = orthonormalise_in_place(data.rows, 0.0 if separated else data.rounding(), job)
    coordinates = parent.moved(directions, lower, change)
    scale = glm_scale(data.family, data.count, coordinates)
    return GlmModel(
        data, sample, coordinates, scale, float(solution.deviances[0]), solution.usable(), separated
    )


def glm_scale(family: Family, rows: int, coordinates: Coordinates) -> Scale:
    pearson = coordinates.resid_norm**2
    return Scale(rows, coordinates.rank, True, pearson or 1.0 if family.known_dispersion else None)
