"""What the diagnostics ask of a meta-analysis."""

from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import ClassVar, Self, cast

import numpy as np

from casewise import _status
from casewise._errors import InputError
from casewise._grouping import Members
from casewise._runtime import Job
from casewise._types import Bools, Floats, Ints
from casewise.core.basis import Coordinates
from casewise.core.batches import estimable, held_predictors
from casewise.core.capabilities import Capability
from casewise.core.design import Design, Sample, row_name
from casewise.core.estimates import KNOWN_SCALE_DF, Estimates, Refits, Scale
from casewise.core.interface import DeletedUnits, IndependentRows, Lazy
from casewise.core.predictors import IDENTITY
from casewise.core.sandwich import KNAPP_HARTUNG
from casewise.core.triangles import invert_lower, triangle
from casewise.models.common import (
    REFITTABLE,
    SIZES,
    Comparisons,
    at_estimates,
    only_comparison,
    refit_status,
    unit_sums,
)
from casewise.models.meta import heterogeneity
from casewise.models.meta.elimination import Solved
from casewise.models.meta.null_law import HeterogeneousLaw
from casewise.models.meta.sums import Sums


@dataclass(frozen=True, eq=False)
class MetaModel(IndependentRows, tag="meta-analysis model"):
    """Least squares with a known scale, once the variance between studies is held."""

    x: Floats  # unweighted, with the identity for its information
    effects: Floats  # less any offset
    resid: Floats
    variances: Floats  # of sampling
    tau2: float
    method: str | None  # None if tau2 was given
    precision: float  # of the estimate of tau2: infinite if it was given
    sample: Sample
    coordinates: Coordinates
    scale: Scale
    converged: bool
    unimodal: bool
    least_df: int = 0  # that a refit must keep: Knapp and Hartung's errors need one
    variance_names = ("tau2",)
    null_law = HeterogeneousLaw()
    predictor = IDENTITY
    row_noun = "study"
    capabilities = REFITTABLE | Capability.BATCHES
    _shapes: ClassVar = SIZES | {"x": "n p", "effects": "n", "resid": "n", "variances": "n"}

    @cached_property
    def rows(self) -> Floats:
        columns = np.column_stack([self.x, self.resid / self.coordinates.resid_norm])
        return np.asarray(columns / np.sqrt(self.variances + self.tau2)[:, None])

    @cached_property
    def sums(self) -> Sums:
        return Sums(self.x, self.resid, self.variances, self.tau2, self.effects)

    def null_scale(self, largest: int) -> tuple[int, float]:
        return KNOWN_SCALE_DF, KNOWN_SCALE_DF

    def linear_predictor(self) -> Floats:
        return self.effects - self.resid

    def _estimated_without(self, units: Members, job: Job) -> tuple[Floats, Bools, Solved]:
        between, converged, parts = np.full(len(units), self.tau2), np.ones(len(units), bool), []
        for batch in job.batches("refitting", len(units), self.refit_cost(units.sizes)):
            some = units.part(batch)
            if self.method is not None:
                between[batch], converged[batch] = heterogeneity.estimate_without(
                    self.sums, self.method, some, self.unimodal
                )
            parts.append(self.sums.solve(between[batch], some))
        return between, converged, Solved(*map(np.concatenate, zip(*parts, strict=True)))

    def refitter(self, count: int, job: Job) -> Self:
        return self

    def refit_cost(self, sizes: Ints) -> Floats:
        width, count = self.scale.rank + 2, len(self.x)
        searched = self.method in ("REML", "ML") and (
            count <= heterogeneity.FEW or not self.unimodal
        )
        return np.asarray((1000.0 + 100 * width**2) * (sizes + 2 + 10 * searched))

    def refit(self, units: Members, job: Job) -> Refits:
        between, converged, solved = self._estimated_without(units, job)
        full_rank = solved.df + self.scale.rank == self.scale.rows - units.sizes
        status = refit_status(converged, full_rank & (solved.df >= self.least_df))
        steps = -solved.changes / self.coordinates.resid_norm
        return Refits(status, steps, solved.cov, *self._compared(solved.changes, between))

    def compare(self, refit: "MetaModel", step: Floats, job: Job) -> tuple[float, float, Floats]:
        changes = -step[None] * self.coordinates.resid_norm
        return only_comparison(self._compared(changes, np.array([refit.tau2])))

    def _compared(self, changes: Floats, between: Floats) -> Comparisons:
        solved = self.sums.solve(np.append(self.tau2, between), None)
        logliks, gaps = solved.loglik(self.method != "ML"), changes - solved.changes[1:]
        distances = np.einsum("ui,uij,uj->u", gaps, solved.information[1:], gaps)
        return (
            np.maximum(2 * (logliks[0] - logliks[1:]) + distances, 0),
            (between - self.tau2) ** 2 * solved.trace_2[0] / 2,
            between[:, None] / (self.tau2 or np.nan),
        )

    def variance_changes(
        self, units: Members, added: bool, contrasts: Floats | None, job: Job
    ) -> tuple[Floats, Floats]:
        between, precision = np.full(len(units), self.tau2), np.full(len(units), self.precision)
        if self.method is not None and not added:
            between, _, solved = self._estimated_without(units, job)
            precision = np.where(solved.df > 0, solved.trace_2 / 2, 0)
        # Each study counts by its leverage.
        design, starts = self.rows[units.rows, :-1], units.offsets[:-1]
        shares = np.einsum("ij,ij->i", design, design) + 1e-300
        weights = np.add.reduceat(shares / (self.variances[units.rows] + self.tau2), starts)
        weights /= np.add.reduceat(shares, starts)
        ratios = 1 + (between - self.tau2) * weights
        return ratios, np.clip(2 * precision * (ratios / weights) ** 2, 1e-3, KNOWN_SCALE_DF)

    def extra_columns(self, deleted: DeletedUnits, job: Job) -> dict[str, Lazy]:
        def weight() -> Floats:
            weights = 1 / (self.variances + self.tau2)
            return np.asarray(unit_sums(weights, deleted.members()) / weights.sum())

        if deleted.refits is None:
            return {"weight": weight}
        status, estimates, errors, vcov = deleted.refits()
        columns, mean_square = self._refit_columns(deleted.members(), job)

        def se() -> Floats:
            scaled = errors * np.sqrt(mean_square())[:, None] if vcov == KNAPP_HARTUNG else errors
            return np.where(np.isnan(estimates), np.nan, scaled)

        def if_refitted(compute: Lazy) -> Floats:
            return np.where(status == _status.OK, compute(), np.nan)

        refitted = {name: partial(if_refitted, compute) for name, compute in columns.items()}
        return {"estimate_without": estimates.view, "se_without": se, **refitted, "weight": weight}

    def _refit_columns(self, units: Members, job: Job) -> tuple[dict[str, Lazy], Lazy]:
        """Return the columns of a leave-one-out table, and each refit's residual mean square."""

        @cache
        def refits() -> tuple[Floats, Solved, Solved]:
            with job.again() as quiet:
                between, _, solved = self._estimated_without(units, quiet)
                return between, solved, self.sums.solve(np.zeros(len(units)), units)

        columns: dict[str, Lazy] = {
            "tau2_without": lambda: refits()[0],
            "i2_without": lambda: self.i2(refits()[0], refits()[2]),
            "q_without": lambda: refits()[2].squares,
        }

        def mean_square() -> Floats:
            solved = refits()[1]
            return solved.squares / np.where(solved.df, solved.df, np.nan)

        if len(units.rows) > len(units):
            return columns, mean_square

        def moved() -> Floats:
            return np.asarray((self.x[units.rows] * refits()[1].changes).sum(axis=1))

        def student() -> Floats:
            (between, solved, _), x = refits(), self.x[units.rows]
            total = (
                self.variances[units.rows] + between + np.einsum("ui,uij,uj->u", x, solved.cov, x)
            )
            return np.asarray((self.resid[units.rows] - moved()) / np.sqrt(total))

        def dffits() -> Floats:
            leverage = (self.rows[units.rows, :-1] ** 2).sum(axis=1)
            totals = self.variances[units.rows] + refits()[0]
            return np.asarray(-moved() / np.sqrt(leverage * totals))

        return columns | {"student_resid": student, "dffits": dffits}, mean_square

    def i2(self, between: Floats, common: Solved) -> Floats:
        """Return the share of variation that is between studies.

        `common` is the solution at tau2 = 0.
        """
        df = np.maximum(common.df, 1)
        if self.method is None and self.tau2 == 0:
            return np.asarray(1 - df / np.maximum(common.squares, df))
        return between / (between + df / np.maximum(common.trace, 1e-300))

    def fit_without(self, members: Ints, directions: Floats, job: Job) -> "MetaModel | None":
        kept = np.delete(np.arange(len(self.x)), members)
        if len(kept) < directions.shape[1] + self.least_df:
            return None
        parts = (self.x[kept] @ directions, self.resid[kept], self.variances[kept])
        return self._refitted(
            Sums(*parts, self.tau2, self.effects[kept]), directions, self.sample.without(members)
        )

    def fit_simulated(self, rng: np.random.Generator, job: Job) -> "MetaModel":
        resid = rng.standard_normal(len(self.x)) * np.sqrt(self.variances + self.tau2)
        sums = replace(self.sums, resid=resid, effects=self.linear_predictor() + resid)
        return self._refitted(sums, np.eye(self.scale.rank), self.sample)

    def _refitted(self, sums: Sums, directions: Floats, sample: Sample) -> "MetaModel":
        return fit_studies(sums, self.method, self.coordinates, directions, sample)

    def as_estimates(self) -> Estimates:
        """Give a robust screen the degrees of freedom of a typical study's variance."""
        typical = float(np.median(self.variances)) + self.tau2
        df = int(np.clip(2 * self.precision * typical**2, 1, KNOWN_SCALE_DF))
        return replace(
            super().as_estimates(), df=df, divisor=df, variances=(self.tau2, self.precision)
        )

    def evaluate_at(self, estimates: Estimates, rows: Ints, job: Job) -> "MetaModel":
        x, (tau2, precision) = self.x[rows], cast(tuple[float, float], estimates.variances)
        return at_estimates(
            self, estimates, rows, x=x @ invert_lower(estimates.coordinates.lower[:-1, :-1]).T,
            effects=self.effects[rows], resid=self.resid[rows] - x @ estimates.change,
            variances=self.variances[rows], tau2=tau2, precision=precision,
        )  # fmt: skip

    def evaluate_batch(self, batch: Design, job: Job) -> "MetaModel":
        design = estimable(batch, self.coordinates)
        x, fitted = held_predictors(design, self.coordinates)
        resid, variances = design.used(design.y) - fitted, independent_variances(design)
        effects = np.array(design.used(design.response_less_offset()))
        return replace(
            self, x=x, effects=effects, resid=resid, variances=variances, sample=design.sample
        )


def checked_variances(design: Design) -> Floats:
    variances = np.array(design.used(design.inputs["variances"]))
    if (bad := variances <= 0).any():
        row = row_name(int(design.sample.positions[np.argmax(bad)]), design.sample.index)
        raise InputError(
            f"variances is {variances[np.argmax(bad)]:g} at {row}. A sampling variance must be"
            " above 0: correct it, or make it missing to leave the study out."
        )
    return variances


def independent_variances(design: Design) -> Floats:
    """Check the variances of a model with no random term, whose studies share no error."""
    if (matrix := design.inputs.get("covariances")) is not None:
        used = matrix[design.sample.positions][:, design.sample.positions]
        if used.count_nonzero() > np.count_nonzero(used.diagonal()):
            raise InputError(
                "variances has covariances between effects, which only a multilevel meta-analysis"
                " takes. Add a random term, such as (1 | study), to the fit's formula."
            )
    return checked_variances(design)


def fit_studies(
    sums: Sums,
    method: str | None,
    parent: Coordinates,
    directions: Floats,
    sample: Sample,
) -> MetaModel:
    """Fit to residuals from the parent's coefficients. With no method, tau2 is the sums' centre."""
    tau2, converged, unimodal = sums.centre, True, True
    if method is not None:
        tau2, converged, unimodal = heterogeneity.estimate(sums, method)
    solved, p = sums.solve(np.array([tau2]), None), directions.shape[1]
    x, resid, roots = sums.x, sums.resid, (sums.variances + tau2) ** -0.5
    change, lower = solved.changes[0], np.eye(p + 1)
    resid = resid - x @ change
    # A tiny variance magnifies what rounding leaves of the first pass, so a second removes that.
    for _ in range(2):
        factor = triangle(x * roots[:, None]).T
        x, lower[:p, :p] = x @ invert_lower(factor).T, lower[:p, :p] @ factor
    resid -= x @ (x.T @ (resid * roots**2))
    # The scale is known, so effects that agree exactly are no perfect fit.
    lower[p, p] = norm = max(float(np.linalg.norm(resid * roots)), 1e-100)
    # Each study's row is rounded on its own scale, so uneven weights add nothing to the condition.
    coordinates = replace(parent.moved(directions, lower, change), condition=parent.condition)
    return MetaModel(
        x, sums.effects, resid, sums.variances, tau2, method,
        np.inf if method is None else max(float(solved.trace_2[0]) / 2, 0), sample, coordinates,
        Scale(len(resid), p, True, norm**2), converged, unimodal,
    )  # fmt: skip
