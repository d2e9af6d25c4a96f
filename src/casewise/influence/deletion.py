"""The measures of deletion, for a model in memory."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from casewise import _status
from casewise._grouping import Members
from casewise._kernels.deletion import solve as kernel
from casewise._runtime import Job
from casewise._types import Bytes, Floats
from casewise.core.fit import Fit, base_model_of, model_of, standard_errors
from casewise.core.interface import DeletedUnits, Model, RefittedUnits, RowResiduals
from casewise.core.sandwich import KNAPP_HARTUNG
from casewise.core.targets import coefficients_of
from casewise.influence.contrasts import contrast_basis, has_targets
from casewise.influence.one_step import OneStep, changes_in_coef, one_step
from casewise.influence.refit import needs_refits, refit_all
from casewise.influence.report import Lazy, about, basic_columns, on_all_lines, with_remarks
from casewise.influence.target_changes import TargetChanges
from casewise.influence.units import RESTRICTIONS, Units, model_and_units
from casewise.results.deletion import DeletionResult

Columns = dict[str, Lazy]
MATRICES = ("dfbeta", "dfbetas", "variance_ratios")
# The columns that need a unit's information or a likelihood, which refits alone do not give.
OF_INFORMATION = (
    "leverage", "perturbation", "mdffits", "covratio", "likelihood_displacement", "cd_variance",
    "variance_ratios",
)  # fmt: skip


def delete_units(
    fit: Fit, by: Any, subsets: Any, options: dict[str, Any], job: Job
) -> DeletionResult:
    """Run `deletion` in memory. `options` holds its contrasts, parameters and method."""
    model, units = model_and_units(fit, by, subsets)
    refit, basis = needs_refits(model, options["method"]), contrast_basis(fit, options["contrasts"])
    se, targets = standard_errors(base_model_of(fit)), None
    if has_targets(options["contrasts"]):
        # A restriction is no row, so nothing leaves an average with it.
        no_rows = Members(np.zeros(0, np.intp), np.zeros(len(units.live) + 1, np.intp))
        leaving, positions = units.whole(), model_of(fit).sample.positions
        targets = TargetChanges(
            model, options["contrasts"], coefficients_of(fit), positions,
            no_rows if by is RESTRICTIONS else leaving,
        )  # fmt: skip
    # Beyond the fast path, a second pass for dfbeta would cost more than keeping the steps.
    keeps_steps = targets is not None or model.whitened is None
    solved = one_step(model, units, basis, job, steps=keeps_steps)
    if targets is not None:
        targets.reconsider(solved)
    held, steps = OneStepMeasures(se, model, units, basis, solved, job), solved.steps
    status, values = solved.status, held.columns(options["method"] == "refit" and not refit)
    refits = None
    if refit:
        status, refitted = refit_all(model, units, basis, solved, job, targets is not None)
        errors, changes, steps = refitted.pop("se"), refitted["dfbeta"], refitted.pop("steps", None)
        values |= {name: refitted[name].view for name in refitted}
        refits = partial(_refitted_units, fit, status, changes, errors)
    values |= held.extra_columns(refits)
    if targets is not None:
        assert steps is not None
        assert basis is not None
        status, of_targets = targets.columns(status, steps, basis, job)
        values |= of_targets
    count = held.count
    if options["parameters"] == "all":
        status, values, extra = _with_variances(model, units, status, values, job)
        count += extra
    values = in_order(values, count)
    facts = _tests(fit)
    if (rerunner := model.rerunner) is not None:
        facts |= {"by_reruns": True, "jackknifed": rerunner.jackknifes == len(units.live)}
        values = {name: column for name, column in values.items() if name not in OF_INFORMATION}
        options = options | {"method": "refit"}
    heading = about(fit, units, options, variance_names=model.variance_names, **facts)
    lines = on_all_lines(units, status, values)
    return DeletionResult._of(lines, with_remarks(heading, model, units), hidden=MATRICES)


def _tests(fit: Fit) -> dict[str, Any]:
    """Return the full fit's standard errors and df, of the same kind as `se_without`."""
    if fit._sandwich and fit.vcov == KNAPP_HARTUNG:
        return {"model_se": fit.se, "test_df": fit._sandwich.df}
    return {"model_se": standard_errors(fit._model), "test_df": np.inf}


def _refitted_units(fit: Fit, status: Bytes, changes: Floats, errors: Floats) -> RefittedUnits:
    return RefittedUnits(status, fit.coef - changes, errors, fit.vcov)


def in_order(values: Columns, count: int) -> Columns:
    return basic_columns(values["cd"], values["leverage"], count) | values


@dataclass(frozen=True, eq=False)
class OneStepMeasures:
    """The measures of deletion with only the scale estimated again, each computed on demand."""

    se: Floats
    model: Model
    units: Units
    contrasts: Floats | None
    solved: OneStep
    job: Job

    @classmethod
    def of(
        cls, se: Floats, model: Model, units: Units, contrasts: Floats | None, job: Job
    ) -> "OneStepMeasures":
        return cls(se, model, units, contrasts, one_step(model, units, contrasts, job), job)

    @property
    def count(self) -> int:
        return self.model.scale.rank if self.contrasts is None else self.contrasts.shape[1]

    @cached_property
    def uncontrasted(self) -> OneStep:
        if self.contrasts is None:
            return self.solved
        with self.job.again() as job:
            return one_step(self.model, self.units, None, job)

    @cached_property
    def variance_ratio(self) -> Floats:
        """The residual variance without each unit, divided by that of the full fit."""
        scale = self.model.scale
        if scale.known is not None:
            return self.solved.rest_share
        df = scale.df - self.units.sizes + self.solved.lost_rank()
        divisor = df if scale.unbiased else scale.rows - self.units.sizes
        return np.asarray(
            self.solved.rest_share * scale.divisor / np.where(df > 0, divisor, np.nan)
        )

    @cached_property
    def dfbeta(self) -> Floats:
        if self.solved.steps is not None:
            return changes_in_coef(self.model, self.solved.steps, self.solved)
        with self.job.again() as job:
            solved = one_step(self.model, self.units, self.contrasts, job, steps=True)
            assert solved.steps is not None
            return changes_in_coef(self.model, solved.steps, solved)

    def _dfbetas(self) -> Floats:
        scaled = self.dfbeta * (1 / self.se)
        scaled *= self.variance_ratio[:, None] ** -0.5
        return scaled

    def columns(self, scale_refit: bool) -> Columns:
        model, solved, count = self.model, self.solved, self.count
        divisor = model.scale.divisor
        columns: Columns = {
            "cd": lambda: divisor * solved.distance,
            "leverage": lambda: solved.leverage,
            "mdffits": lambda: divisor / count * solved.deleted_distance / self.variance_ratio,
            "covratio": lambda: np.exp(solved.log_det + count * np.log(self.variance_ratio)),
            "dfbeta": lambda: self.dfbeta,
            "dfbetas": self._dfbetas,
        }
        if (residuals := self.residuals) is not None:
            student = cache(lambda: residuals.standardised() / np.sqrt(self.variance_ratio))
            columns["standard_resid"], columns["student_resid"] = residuals.standardised, student
            columns["dffits"] = lambda: student() * np.sqrt(residuals.odds())
        return columns | (self._scale_refit_columns() if scale_refit else {})

    def extra_columns(self, refits: Callable[[], RefittedUnits] | None = None) -> Columns:
        deleted = DeletedUnits(self.units.whole, self.residuals, refits)
        return self.model.extra_columns(deleted, self.job)

    # Not cached, as its closures would then keep the rows alive in a reference cycle.
    @property
    def residuals(self) -> RowResiduals | None:
        """The units' residuals, if each unit is one independent, whitened row."""
        model = self.model.whitened
        if model is None or not model.operator.in_rows:
            return None
        if self.units.members is not None or model.clusters is not None:
            return None
        odds = cache(lambda: np.expm1(self.uncontrasted.log_det))  # h / (1 - h), exact near h = 1

        @cache
        def standard() -> Floats:
            rows, index = model.unit_rows(self.units.whole(), self.job)
            resid = rows[index, -1]
            # With leverage near 1 the residual itself has few digits, but the distance has all.
            squares = np.where(
                odds() > 1, self.uncontrasted.distance / odds(), resid**2 * (1 + odds())
            )
            return np.asarray(np.copysign(np.sqrt(model.scale.divisor * squares), resid))

        return RowResiduals(standard, odds)

    def _scale_refit_columns(self) -> Columns:
        n = self.model.scale.rows

        def displacement() -> Floats:
            solved = self.uncontrasted
            ratio = solved.rest_share * n / (n - self.units.sizes)  # of the ML variances
            finite = n * (np.log(ratio) + (1 - ratio + solved.distance) / ratio)
            return np.where(ratio == 0, np.inf, finite)

        return {
            "likelihood_displacement": displacement,
            "cd_variance": lambda: n / 2 * (self.variance_ratio - 1) ** 2,
            "variance_ratios": lambda: self.variance_ratio[:, None],
        }


def _with_variances(
    model: Model, units: Units, status: Bytes, values: Columns, job: Job
) -> tuple[Bytes, Columns, int]:
    """Add the variance parameters' part to cd and leverage, and count those parameters.

    The expected information has no cross terms with the coefficients, so the distances add.
    """
    measures = np.empty((kernel.MEASURES, len(units.live)))
    count = 0
    for batch in job.batches("variances", len(units.live), 2000.0 + 200.0 * units.sizes):
        if (terms := model.variance_scores(units.part(batch), job)) is None:
            return status, values, 0
        scores, information = terms
        kernel.from_scores(
            scores, information, None, measures[:, batch], None, None, None, job.threads
        )
        count = scores.shape[1]
    cd_variance = values["cd_variance"]() if "cd_variance" in values else measures[kernel.DISTANCE]
    status = np.where((status == _status.OK) & np.isnan(cd_variance), _status.NOT_ESTIMABLE, status)
    cd, leverage = values["cd"], values["leverage"]
    combined: Columns = {
        "cd": lambda: cd() + cd_variance,
        "leverage": lambda: leverage() + measures[kernel.LEVERAGE],
        "cd_variance": lambda: np.where(status == _status.OK, cd_variance, np.nan),
    }
    return status.astype(np.uint8), values | combined, count
