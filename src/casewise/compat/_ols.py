"""statsmodels' measures for least squares, from `deletion`."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from casewise._errors import InputError
from casewise._runtime import Job
from casewise._types import Floats
from casewise.compat._base import Influence
from casewise.frontends.statsmodels_input import checked_results, design_of, family_of
from casewise.influence.deletion import delete_units
from casewise.models.linear import estimate_linear

if TYPE_CHECKING:
    import pandas as pd


class OLSInfluence(Influence):
    """The attributes of statsmodels' class of this name. Each is computed when first read.

    Parameters
    ----------
    results : statsmodels results
        A fit by ordinary or weighted least squares.

    Attributes
    ----------
    results : statsmodels results
        The fit given.
    nobs, k_vars : int
        The rows and columns of its design: n and p.
    scale : float
        The residual variance, or the dispersion.
    cooks_distance : tuple of 2 ndarray of shape (n,)
        Cook's distance, and its upper tail in an F law.
    hat_matrix_diag : ndarray of shape (n,)
        The leverage h.
    dfbeta, d_params, dfbetas : ndarray of shape (n, p)
        The coefficients less those without the row, under two names; and in standard errors.
    params_not_obsi : ndarray of shape (n, p)
        The coefficients without the row.
    sigma2_not_obsi, det_cov_params_not_obsi, cov_ratio : ndarray of shape (n,)
        Without the row: the residual variance, the determinant of the coefficients' covariance,
        and that over the full fit's.
    resid, resid_var, resid_std : ndarray of shape (n,)
        The residuals, their variances and their standard deviations.
    resid_studentized, resid_studentized_internal : ndarray of shape (n,)
        The residuals over their standard deviations.
    resid_studentized_external : ndarray of shape (n,)
        The same, with the residual variance estimated without the row.
    resid_press : ndarray of shape (n,)
        Each row's residual from the fit without it.
    ess_press : float
        The weighted sum of their squares.
    hat_diag_factor, influence : ndarray of shape (n,)
        h / (1 - h), and that times the residual: the change in the row's own fitted value.
    dffits, dffits_internal : tuple of ndarray of shape (n,) and float
        That change in standard errors, by the variance without the row and with it; and the usual
        cut-off.
    """

    def __init__(self, results: Any) -> None:
        results, kind = checked_results(results, ("OLS", "WLS", "GLS", "GLM"), subclasses=True)
        model = results.model
        correlated = kind == "GLS" and np.ndim(model.sigma) == 2
        if correlated or not _is_least_squares(results, kind):
            other = "casewise.from_statsmodels" if correlated else "GLMInfluence"
            raise InputError(
                f"This {kind} model is not one of weighted least squares. Use {other}."
            )
        with Job() as job:
            design = design_of(model, kind, job.threads, with_dropped=False)
            self._fit = fit = estimate_linear(design, job)
            options = {"contrasts": None, "parameters": "coefficients", "method": "refit"}
            self._deleted = delete_units(fit, None, None, options, job)
        super().__init__(results, fit.rank, fit.n_obs - fit.rank, fit.residual_variance)
        self._weights = 1.0 if design.weights is None else design.weights.copy()
        self._cut_off = 2 * float(np.sqrt(fit.rank / fit.n_obs))

    def _column(self, name: str) -> Floats:
        return np.array(self._deleted[name])

    def _cooks_d(self) -> Floats:
        return self._column("cooks_d")

    @cached_property
    def resid(self) -> Floats:
        return np.array(self.results.model.endog - self.results.fittedvalues)

    @cached_property
    def hat_matrix_diag(self) -> Floats:
        return self._column("leverage")

    @cached_property
    def hat_diag_factor(self) -> Floats:
        return self.hat_matrix_diag / self._rest

    @cached_property
    def _rest(self) -> Floats:
        return np.where(self._deleted["status"] == "ok", 1 - self._deleted["leverage"], np.nan)

    @cached_property
    def resid_press(self) -> Floats:
        return self.resid / self._rest

    @cached_property
    def ess_press(self) -> float:
        return float(np.sum(self._weights * self.resid_press**2, where=self._weights != 0))

    @cached_property
    def influence(self) -> Floats:
        return self.resid * self.hat_diag_factor

    @cached_property
    def resid_var(self) -> Floats:
        return self.scale * self._rest / self._weights

    @cached_property
    def resid_std(self) -> Floats:
        return np.sqrt(self.resid_var)

    @cached_property
    def resid_studentized_internal(self) -> Floats:
        return self._column("standard_resid")

    @property
    def resid_studentized(self) -> Floats:
        return self.resid_studentized_internal

    @cached_property
    def resid_studentized_external(self) -> Floats:
        return self._column("student_resid")

    @cached_property
    def dffits(self) -> tuple[Floats, float]:
        return self._column("dffits"), self._cut_off

    @cached_property
    def dffits_internal(self) -> tuple[Floats, float]:
        return self.resid_studentized_internal * np.sqrt(self.hat_diag_factor), self._cut_off

    @cached_property
    def dfbeta(self) -> Floats:
        return np.array(self._deleted.dfbeta)

    @property
    def d_params(self) -> Floats:
        return self.dfbeta

    @cached_property
    def dfbetas(self) -> Floats:
        return np.array(self._deleted.dfbetas)

    @cached_property
    def params_not_obsi(self) -> Floats:
        return self._fit.coef - self._deleted.dfbeta

    @cached_property
    def sigma2_not_obsi(self) -> Floats:
        return self.scale * self._deleted.variance_ratios[:, 0]

    @cached_property
    def cov_ratio(self) -> Floats:
        return self._column("covratio")

    @cached_property
    def det_cov_params_not_obsi(self) -> Floats:
        kept = np.flatnonzero(~np.isnan(self._fit.coef))
        return self.cov_ratio * float(np.linalg.det(self._fit.cov[np.ix_(kept, kept)]))

    def summary_frame(self) -> "pd.DataFrame":
        """Gather the main measures in a table.

        Returns
        -------
        pandas.DataFrame of shape (n, p + 6)
            Under the model's row labels: `dfbetas` as a `dfb_` column for each coefficient, then
            `cooks_d`, `standard_resid`, `hat_diag`, `dffits_internal`, `student_resid`, `dffits`.
        """
        return self._frame(
            self.dfbetas,
            standard_resid=self.resid_studentized_internal,
            hat_diag=self.hat_matrix_diag,
            dffits_internal=self.dffits_internal[0],
            student_resid=self.resid_studentized_external,
            dffits=self.dffits[0],
        )


def _is_least_squares(results: Any, kind: str) -> bool:
    try:
        return family_of(results, kind).linear
    except InputError:  # casewise lacks the family or link, but GLMInfluence takes any
        return False
