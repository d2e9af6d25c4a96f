"""What the diagnostics ask of a generalised linear model."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy import linalg

from casewise import _status
from casewise._errors import warn_of
from casewise._grouping import Members
from casewise._kernels import glm
from casewise._kernels import glm as kernel
from casewise._runtime import Job, chunks
from casewise._types import Bytes, Floats, Ints
from casewise.models.basis import (
    Coordinates,
    in_coordinates,
    orthonormalise_in_place,
    weighted_gram,
)
from casewise.models.batches import estimable, held_predictors
from casewise.models.capabilities import Capability
from casewise.models.design import Design, Sample
from casewise.models.family import Family, checked_response
from casewise.models.glm.scoring import GlmData, score
from casewise.models.interface import Estimates, IndependentRows, Model, Refits, Scale
from casewise.models.perturbations import Perturbation, of_covariates


@dataclass(frozen=True, eq=False)
class GlmModel(IndependentRows, tag="glm model"):
    """The linear model on the working weights and Pearson residuals."""

    data: GlmData
    sample: Sample
    coordinates: Coordinates
    scale: Scale
    deviance: float
    converged: bool
    separated: bool
    schemes = ("weights", "covariates")
    variance_names = ("dispersion",)
    _shapes: ClassVar = {
        "scale.rank": "=p",
        "coordinates.rank": "=p",
        "sample.positions": "n",
        "data.rows": "n p+1",
    }

    @property
    def rows(self) -> Floats:
        return self.data.rows

    @property
    def capabilities(self) -> Capability:
        own = Capability.IN_MEMORY | Capability.REFIT | Capability.WARM_REFITS
        own |= of_family(self.data.family) | Capability.PERTURBATIONS | Capability.TRIMMING
        own |= Capability.BATCHES
        return own if self.scale.known is None else own | Capability.VARIANCE_SCORES

    @property
    def dispersion(self) -> float:
        return 1.0 if self.scale.known else self.coordinates.resid_norm**2 / self.scale.divisor

    def without(self, members: Ints, directions: Floats, job: Job) -> "GlmModel | None":
        refit = self._without(members, directions, job)
        return None if refit is None or refit.separated else refit

    def _without(self, members: Ints, directions: Floats, job: Job) -> "GlmModel | None":
        if self.scale.rows - len(members) <= directions.shape[1]:
            return None
        kept = np.delete(np.arange(self.scale.rows), members)
        return self._refitted(
            kept, self.data.y[kept], directions, self.sample.without(members), job
        )

    def trimmed(self, members: Ints, job: Job) -> "GlmModel | None":
        """Separation counts as a failure unless the whole sample has it too."""
        refit = self._without(members, np.eye(self.scale.rank), job)
        if refit is not None and refit.separated and not self.separated:
            return replace(refit, converged=False)
        return refit

    def held_at(self, estimates: Estimates, rows: Ints, job: Job) -> "GlmModel":
        data = self.data
        parts = (data.rows, data.scales, data.y, data.prior, data.eta)
        held, lower = (
            GlmData(data.family, *(own[rows] for own in parts)),
            estimates.coordinates.lower,
        )
        held.move(estimates.change, job)
        lower = linalg.block_diag(lower[:-1, :-1], lower[-1:, -1:])
        in_coordinates(held.rows, lower, job)
        return replace(
            self,
            data=held,
            sample=self.sample.only(rows),
            coordinates=estimates.coordinates,
            scale=estimates.scale,
        )

    def holding(self, batch: Design, job: Job) -> "GlmModel":
        data, sample = glm_batch(self.data.family, self.coordinates, batch, job)
        return replace(self, data=data, sample=sample)

    def linear_predictor(self) -> Floats:
        return self.data.eta

    def simulated(self, rng: np.random.Generator, job: Job) -> "GlmModel | None":
        data, n = self.data, self.scale.rows
        precision = data.prior / self.dispersion
        if self.can(Capability.GAUSSIAN):
            y = self._moments()[0] + rng.standard_normal(n) / np.sqrt(precision)
        else:
            y = kernel.draw_sample(data.family.codes, data.eta, precision, int(rng.integers(2**63)))
        refit = self._refitted(np.arange(n), y, np.eye(self.scale.rank), self.sample, job)
        return None if refit.separated else refit

    def _refitted(
        self, kept: Ints, y: Floats, directions: Floats, sample: Sample, job: Job
    ) -> "GlmModel":
        data = self.data
        rows = np.column_stack([data.rows[kept, :-1] @ directions, y])
        rest = GlmData(data.family, rows, data.scales[kept], y, data.prior[kept], data.eta[kept])
        return fit_from_eta(rest, self.coordinates, directions, sample, job)

    def compare(self, refit: "GlmModel", step: Floats, job: Job) -> tuple[float, float, Floats]:
        ratios = np.array([refit.dispersion / self.dispersion])
        found = self._compared(np.zeros(1, np.uint8), step[None], np.zeros(0), ratios, job)
        return found.likelihood_displacement[0], found.cd_variance[0], ratios

    def refit_cost(self, sizes: Ints) -> Floats:
        p = self.scale.rank
        return np.full(len(sizes), 5.0 * (self.scale.rows * (40 + p * (2 + p / 10)) + 100 * p * p))

    def refit(self, units: Members, job: Job) -> Refits:
        scale = self.scale
        found = score(self.data, np.zeros((len(units), scale.rank)), units, job)
        status = np.where(found.converged, _status.OK, _status.NOT_CONVERGED)
        status = np.where(units.sizes < scale.df, status, _status.NOT_ESTIMABLE).astype(np.uint8)
        good = status == _status.OK
        _, grams = self.data.evaluate(found.changes * good[:, None], units, job)
        grams = np.where(good[:, None, None], grams, np.eye(scale.rank + 1))
        ratios = np.ones(len(units))
        if scale.known is None:
            ratios = grams[:, -1, -1] / np.maximum(scale.df - units.sizes, 1) / self.dispersion
        cov = ratios[:, None, None] * np.linalg.pinv(grams[:, :-1, :-1], hermitian=True)
        steps = -found.changes * good[:, None] / self.coordinates.resid_norm
        return self._compared(status, steps, cov, ratios, job)

    def _compared(
        self, status: Bytes, steps: Floats, cov: Floats, ratios: Floats, job: Job
    ) -> Refits:
        """The likelihood displacement holds the dispersion."""
        changes = -steps * self.coordinates.resid_norm
        deviances, _ = self.data.evaluate(changes, None, job, measure=False)
        return Refits(
            status,
            steps,
            cov,
            np.maximum(deviances - self.deviance, 0) / self.dispersion,
            self.scale.rows / 2 * (ratios - 1) ** 2,
            ratios[:, None],
        )

    def _moments(self) -> Floats:
        return kernel.moments(self.data.family.codes, self.data.y, self.data.eta)

    def deviance_residuals(self) -> Floats:
        mean, _, _, deviance = self._moments()
        return np.asarray(np.copysign(np.sqrt(self.data.prior * deviance), self.data.y - mean))

    def total_deviance(self) -> float:
        return self.deviance

    def excess_kurtosis(self, rows: Ints | slice) -> Floats:
        data = self.data
        return data.family.excess_kurtosis(data.eta[rows], data.prior[rows] / self.dispersion)

    def residual_steps(self) -> Floats:
        data = self.data
        variance = glm.moments(data.family.codes, data.y, data.eta)[2]
        return np.asarray(data.family.known_dispersion / np.sqrt(data.prior * variance))

    @cached_property
    def mean_kurtosis(self) -> float:
        sums = (float(self.excess_kurtosis(rows).sum()) for rows in chunks(self.n_obs))
        return sum(sums) / self.n_obs

    def row_tails(self, rows: Ints, odds: Floats, ratios: Floats) -> Floats:
        """The fit shrinks a residual by sqrt(1 - h), so the mean is moved back by that much.

        A row that is not in the fit has negative odds. Its residual is stretched, and its mean is
        moved towards it.
        """
        data, family = self.data, self.data.family
        y, eta = data.y[rows], data.eta[rows]
        working = data.rows[rows, -1] * data.scales[rows] * self.coordinates.resid_norm
        fitted = kernel.moments(family.codes, y, eta)[0]
        mean, _, variance, _ = kernel.moments(
            family.codes, y, eta - (np.sqrt(1 + odds) - 1) * working
        )
        possible = (mean > 0) & (variance > 0) & np.isfinite(variance)
        mean = np.where(possible, mean, fitted)
        mean = np.where(odds < 0, y - (y - fitted) * np.sqrt(1 + odds), mean)
        return family.two_sided_tail(y, mean, data.prior[rows] / (self.dispersion * ratios))

    def draw_scores(
        self,
        units: Members,
        new: bool,
        ratios: Floats,
        axes: Floats,
        streams: Ints,
        seed: int,
        out: Floats,
        job: Job,
    ) -> None:
        data = self.data
        kernel.draw_scores(
            data.family.codes, data.rows, data.eta, data.prior, self.dispersion * ratios,
            units.rows, units.offsets, axes, streams, seed, out, job.threads,
        )  # fmt: skip

    def perturbation(self, scheme: str, by_sd: bool, job: Job) -> tuple[Model, Perturbation]:
        """The dispersion is held."""
        data, p, sd = self.data, self.scale.rank, np.sqrt(self.dispersion)
        observed = kernel.observed_shares(data.family.codes, data.y, data.eta)
        information = np.eye(p + 1)
        information[:p, :p] = (
            weighted_gram(data.rows, np.sqrt(np.maximum(observed, 0)), job)
            - (
                weighted_gram(data.rows, np.sqrt(np.maximum(-observed, 0)), job)
                if observed.min() < 0
                else 0
            )
        )[:p, :p]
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
    """Far from the data, some links give a mean that the family cannot have."""
    design = estimable(batch, coordinates)
    y, prior, doubts = checked_response(family, design)
    warn_of(doubts)
    x, eta = held_predictors(design, coordinates)
    possible = np.isfinite(kernel.moments(family.codes, y, eta).sum(axis=0))
    rows, norm = np.column_stack([x, y])[possible], coordinates.resid_norm
    data = GlmData(family, rows, np.ones(len(rows)), y[possible], prior[possible], eta[possible])
    data.move(np.zeros(coordinates.rank), job)
    rows[:, -1] /= norm or np.inf
    return data, design.without(~possible, _status.NOT_ESTIMABLE).sample


def of_family(family: Family) -> Capability:
    """What a GLM's rows can do, wherever they are."""
    own = Capability.WHITENED_ROWS | Capability.EXPONENTIAL_FAMILY | Capability.SIMULATE_UNITS
    return own | Capability.GAUSSIAN if family.name == "gaussian" else own


def fit_from_eta(
    data: GlmData, parent: Coordinates, directions: Floats, sample: Sample, job: Job
) -> GlmModel:
    """Fit from `data.eta`, where the coefficients are the parent's. Takes `data` over."""
    found = score(data, np.zeros((1, directions.shape[1])), None, job)
    change, separated = found.changes[0], bool(found.separated[0])
    data.move(change, job)
    lower = orthonormalise_in_place(data.rows, 0.0 if separated else data.rounding(), job)
    coordinates = parent.moved(directions, lower, change)
    scale = glm_scale(data.family, data.count, coordinates)
    return GlmModel(
        data, sample, coordinates, scale, float(found.deviances[0]), found.usable(), separated
    )


def glm_scale(family: Family, rows: int, coordinates: Coordinates) -> Scale:
    pearson = coordinates.resid_norm**2
    return Scale(rows, coordinates.rank, True, pearson or 1.0 if family.known_dispersion else None)
