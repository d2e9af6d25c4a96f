"""statsmodels' one-step measures for a GLM. They use its weights, so any family and link work."""

from functools import cached_property
from typing import Any

import numpy as np

from casewise._options import check_flag
from casewise._types import Floats
from casewise.compat._one_step import OneStepInfluence
from casewise.frontends.statsmodels_input import checked_results, in_place


class GLMInfluence(OneStepInfluence):
    """The attributes of statsmodels' class of this name. Each is computed when first read.

    Parameters
    ----------
    results : statsmodels results
        A fitted GLM, of any family and link.
    observed : bool, default True
        Whether to use the observed information or the expected.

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
        results, _ = checked_results(results, ("GLM",), subclasses=True)
        model, observed = results.model, check_flag(observed, "observed")
        with np.errstate(all="ignore"):
            weights = model.hessian_factor(results.params, scale=1.0, observed=observed)
        super().__init__(results, np.where(model.var_weights * model.n_trials == 0, 0.0, weights))
        self.resid = np.asarray(results.resid_pearson / np.sqrt(self.scale))

    @cached_property
    def hat_matrix_diag(self) -> Floats:
        leverages = np.einsum("ij,ij->i", self._basis, self._basis)
        return np.asarray(in_place(self._used, self.nobs, leverages))

    @cached_property
    def _slopes(self) -> Floats:
        return np.asarray(1 / self.results.model.family.link.deriv(self.results.mu))

    def _cooks_d(self) -> Floats:
        return self.resid_studentized**2 / self._rank * self.hat_matrix_diag / self._rest

    @cached_property
    def d_params(self) -> Floats:
        pulls = np.sign(self._slopes) * self.resid * np.sqrt(self.scale) / self._rest
        directions = in_place(self._used, self.nobs, self._basis @ self._to_coef.T)
        return np.asarray(directions * pulls[:, None])
