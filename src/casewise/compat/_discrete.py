"""statsmodels' one-step measures for Logit, Probit and Poisson."""

from functools import cached_property
from typing import Any

import numpy as np

from casewise._options import check_flag
from casewise._types import Floats
from casewise.compat._one_step import OneStepInfluence
from casewise.frontends.statsmodels_input import DISCRETE, checked_results, offset_of


class MLEInfluence(OneStepInfluence):
    """The attributes of statsmodels' class of this name. Each is computed when first read.

    Parameters
    ----------
    results : statsmodels results
        A fitted Logit, Probit or Poisson.
    observed : bool, default True
        For a Probit, whether to use the observed information or the expected.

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
    params_one : ndarray of shape (n, p)
        The coefficients after one step without the row.
    resid : ndarray of shape (n,)
        Pearson's residuals, over the root of `scale`.
    resid_studentized, resid_studentized_internal : ndarray of shape (n,)
        Those residuals divided by sqrt(1 - h).
    d_linpred, d_fittedvalues : ndarray of shape (n,)
        What `d_params` does to the row's own linear predictor, and to first order its mean.
    d_linpred_scaled, d_fittedvalues_scaled : ndarray of shape (n,)
        The same changes, in standard errors.
    """

    def __init__(self, results: Any, observed: bool = True) -> None:
        results, kind = checked_results(results, tuple(DISCRETE), subclasses=True)
        model, offset = results.model, offset_of(results.model, kind)
        self._kind = kind
        self._predictor = model.exog @ results.params + (0 if offset is None else offset)
        with np.errstate(all="ignore"):
            if kind == "Poisson":
                variance = self._slopes
                resid = model.endog - variance
            else:  # both tails, as a probability near 1 has lost its distance from 1
                yes, no = model.cdf(self._predictor), model.cdf(-self._predictor)
                variance, resid = yes * no, model.endog * no - (1 - model.endog) * yes
            self.resid = np.where(resid == 0, 0.0, resid / np.sqrt(variance))
            self._expected = np.where(variance > 0, self._slopes**2 / variance, 0.0)
            weights = self._expected
            if check_flag(observed, "observed") and kind == "Probit":
                weights = -model.hessian_factor(results.params)
        super().__init__(results, weights)
        # Not from the weighted basis: a row far on the wrong side has a score, but no weight.
        self._rows = model.exog[:, self._kept] @ self._to_coef[self._kept]

    @cached_property
    def _slopes(self) -> Floats:
        if self._kind == "Poisson":
            return np.asarray(np.exp(self._predictor))
        if self._kind == "Probit":
            return np.asarray(np.exp(-(self._predictor**2) / 2) / np.sqrt(2 * np.pi))
        odds = np.exp(-np.abs(self._predictor))
        return np.asarray(odds / (1 + odds) ** 2)

    @cached_property
    def hat_matrix_diag(self) -> Floats:
        """The generalised leverage: the slope of a row's fitted mean in its own response."""
        return np.asarray(self._expected * np.einsum("ij,ij->i", self._rows, self._rows))

    @cached_property
    def _steps(self) -> Floats:
        scores = self._rows * self.results.model.score_factor(self.results.params)[:, None]
        return np.asarray((scores - scores.sum(axis=0)) / self._rest[:, None])

    @cached_property
    def d_params(self) -> Floats:
        return self._steps @ self._to_coef.T

    def _cooks_d(self) -> Floats:
        if getattr(self.results, "cov_type", "nonrobust") == "nonrobust":
            return np.asarray((self._steps**2).sum(axis=1) / self._rank)
        changes = self.d_params[:, self._kept]
        cov = self.results.cov_params()[np.ix_(self._kept, self._kept)]
        return np.asarray((changes * np.linalg.solve(cov, changes.T).T).sum(axis=1) / self._rank)
