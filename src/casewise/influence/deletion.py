"""How far deleting each unit moves the fit."""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, cast

import numpy as np

from casewise import _status
from casewise._errors import InputError
from casewise._kernels import solve as kernel
from casewise._options import check_choice
from casewise._runtime import Job
from casewise._types import Bytes, Floats
from casewise.influence.contrasts import contrast_basis
from casewise.influence.refit import needs_refits, refit_all
from casewise.influence.report import Lazy, about, basic_columns, on_all_lines
from casewise.influence.solve import Solved, changes_in_coef, solve
from casewise.influence.units import Units, model_and_units
from casewise.models.base import Fit, partitions_of
from casewise.models.protocol import IndependentRows, Model, RowModel, VarianceScores
from casewise.results.deletion import DeletionResult

Columns = dict[str, Lazy]
MATRICES = ("dfbeta", "dfbetas", "variance_ratios")


def deletion(
    fit: Fit,
    *,
    by: Any = None,
    subsets: Any = None,
    contrasts: Any = None,
    parameters: str = "coefficients",
    method: str = "one-step",
    threads: int | None = None,
    progress: bool | None = None,
) -> DeletionResult:
    """Measure how far the fit moves without each row, cluster or subset.

    Parameters
    ----------
    fit
        A fitted model. One on a Dask table gives a `DaskResult`.
    by
        What to delete. The default is the model's clusters if it has any, else its rows.
        Otherwise `ROWS`, `RESTRICTIONS`, a column of the data, or a label for each input row.
    subsets
        In place of `by`, a list of arrays of 0-based input row positions. They may overlap.
    contrasts
        Coefficient names, or a p x k matrix. The distances then measure only these.
    parameters
        "all" adds the variance parameters to the distances and the leverage.
    method
        "one-step" holds the correlation structure, and is exact given it. "refit" estimates the
        variances again without each unit.
    threads, progress
        As in `fit_linear`.

    Examples
    --------
    >>> import casewise as cw
    >>> fit = cw.fit_linear([1, 3, 2, 9], [[1, 0], [1, 1], [1, 2], [1, 3]])
    >>> cw.deletion(fit)["cooks_d"].round(3)
    array([0.31 , 0.008, 0.419, 2.049])
    """
    partitions = partitions_of(fit)
    check_choice(parameters, "parameters", ("coefficients", "all"))
    options = {"contrasts": contrasts, "parameters": parameters, "method": method}
    if partitions is not None:
        with Job(threads, progress) as job:
            return cast(DeletionResult, partitions.deletion(fit, by, subsets, options, job))
    model, units = model_and_units(fit, by, subsets)
    refit = needs_refits(model, method)
    if contrasts is not None and parameters == "all":
        raise InputError("contrasts picks coefficients, so parameters must be 'coefficients'.")
    more = model.variance_names and (
        model.scale.known is None or not isinstance(model, IndependentRows)
    )  # than the coefficients
    if parameters == "all" and more and not isinstance(model, VarianceScores):
        raise InputError(
            "parameters='all' is not available for this model's variance parameters."
            " method='refit' gives their distance, as cd_variance."
        )
    with Job(threads, progress) as job:
        basis = contrast_basis(fit, contrasts)
        held = Held.of(fit.se, model, units, basis, job)
        status, values = held.solved.status, held.columns(method == "refit" and not refit)
        if refit:
            status, refitted = refit_all(model, units, basis, held.solved, job)
            values |= {name: refitted[name].view for name in refitted}
        count = held.count
        if parameters == "all" and isinstance(model, VarianceScores):
            status, values, extra = _with_variances(model, units, status, values, job)
            count += extra
    return DeletionResult._of(
        on_all_lines(units, status, in_order(values, count)),
        hidden=MATRICES,
        about=about(fit, units, options, variance_names=model.variance_names),
    )


def in_order(values: Columns, count: int) -> Columns:
    return basic_columns(values["cd"], values["leverage"], count) | values


@dataclass(frozen=True, eq=False)
class Held:
    """The measures of deletion with only the scale estimated again, each computed on demand."""

    se: Floats
    model: Model
    units: Units
    contrasts: Floats | None
    solved: Solved
    job: Job

    @classmethod
    def of(
        cls, se: Floats, model: Model, units: Units, contrasts: Floats | None, job: Job
    ) -> "Held":
        return cls(se, model, units, contrasts, solve(model, units, contrasts, job), job)

    @property
    def count(self) -> int:
        return self.model.scale.rank if self.contrasts is None else self.contrasts.shape[1]

    @cached_property
    def uncontrasted(self) -> Solved:
        if self.contrasts is None:
            return self.solved
        with self.job.again() as job:
            return solve(self.model, self.units, None, job)

    @cached_property
    def variance_ratio(self) -> Floats:
        """The residual variance without the unit, over that with it."""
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
        with self.job.again() as job:
            solved = solve(self.model, self.units, self.contrasts, job, steps=True)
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
        if self.units.members is None and model.clusters is None and isinstance(model, RowModel):
            columns |= self._row_columns(model)
        return columns | (self._scale_refit_columns() if scale_refit else {})

    def _row_columns(self, model: RowModel) -> Columns:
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

        if isinstance(model, IndependentRows):
            return _deviance_columns(model, cache(model.deviance_residuals), standard, odds)
        student = cache(lambda: standard() / np.sqrt(self.variance_ratio))
        return {
            "standard_resid": standard,
            "student_resid": student,
            "dffits": lambda: student() * np.sqrt(odds()),
        }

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


def _deviance_columns(model: RowModel, deviance: Lazy, pearson: Lazy, odds: Lazy) -> Columns:
    """R's definitions for a GLM, which start from the deviance residuals."""
    scale = model.scale
    dispersion = model.coordinates.resid_norm**2 / scale.divisor

    @cache
    def deleted_sd() -> Floats:
        left = cast(IndependentRows, model).deviance - deviance() ** 2 * (1 + odds())
        return np.asarray(np.sqrt(left / (scale.df - 1)))

    def student() -> Floats:
        squares = deviance() ** 2 + dispersion * pearson() ** 2 * odds() / (1 + odds())
        return np.asarray(
            np.copysign(np.sqrt(squares), deviance()) / (1 if scale.known else deleted_sd())
        )

    return {
        "standard_resid": lambda: deviance() * np.sqrt((1 + odds()) / dispersion),
        "student_resid": student,
        "dffits": lambda: deviance() * np.sqrt(odds() * (1 + odds())) / deleted_sd(),
    }


def _with_variances(
    model: VarianceScores, units: Units, status: Bytes, values: Columns, job: Job
) -> tuple[Bytes, Columns, int]:
    """Expected information keeps the variances apart from the coefficients, so distances add."""
    measures = np.empty((kernel.MEASURES, len(units.live)))
    count = 0
    for batch in job.batches("variances", len(units.live), 2000.0 + 200.0 * units.sizes):
        scores, information = model.variance_scores(units.part(batch), job)
        kernel.from_scores(
            scores, information, None, measures[:, batch], None, None, None, job.threads
        )
        count = scores.shape[1]
    own = values["cd_variance"]() if "cd_variance" in values else measures[kernel.DISTANCE]
    status = np.where((status == _status.OK) & np.isnan(own), _status.NOT_ESTIMABLE, status)
    cd, leverage = values["cd"], values["leverage"]
    combined: Columns = {
        "cd": lambda: cd() + own,
        "leverage": lambda: leverage() + measures[kernel.LEVERAGE],
        "cd_variance": lambda: np.where(status == _status.OK, own, np.nan),
    }
    return status.astype(np.uint8), values | combined, count
