"""`get_influence(results)` stands in for statsmodels' `results.get_influence()`."""

from typing import Any

from casewise._options import check_flag
from casewise.compat._discrete import MLEInfluence
from casewise.compat._glm import GLMInfluence
from casewise.compat._ols import OLSInfluence
from casewise.frontends.statsmodels_input import DISCRETE, checked_results

__all__ = ["GLMInfluence", "MLEInfluence", "OLSInfluence", "get_influence"]


def get_influence(
    results: Any, observed: bool = True
) -> OLSInfluence | GLMInfluence | MLEInfluence:
    """Give a statsmodels fit's influence measures, under the names that statsmodels has for them.

    Parameters
    ----------
    results : statsmodels results
        A fitted OLS, WLS, GLM, Logit, Probit or Poisson.
    observed : bool, default True
        For a GLM or Probit, whether to use the observed information or the expected.

    Returns
    -------
    OLSInfluence, GLMInfluence or MLEInfluence
        The first for OLS and WLS, and the last for Logit, Probit and Poisson. Each array has a
        value for each row that the model used.

    Notes
    -----
    This stands in for ``results.get_influence()`` [1]_. No row needs a refit: the measures of least
    squares [2]_ have closed forms, and the others take one Newton step [3]_.

    A few values differ from statsmodels' on purpose. WLS gets the weighted measures, a change in
    the coefficients has a refit's sign under any link, and an aliased column is not counted.
    docs/statsmodels.md lists them all.

    References
    ----------
    .. [1] Seabold, S. and Perktold, J. (2010). statsmodels: econometric and statistical modeling
       with Python. Proceedings of the 9th Python in Science Conference.
    .. [2] Belsley, D. A., Kuh, E. and Welsch, R. E. (1980). Regression Diagnostics: Identifying
       Influential Data and Sources of Collinearity. Wiley.
    .. [3] Pregibon, D. (1981). Logistic regression diagnostics. Annals of Statistics 9, 705-724.

    Examples
    --------
    >>> import pandas as pd, statsmodels.formula.api as smf, casewise as cw
    >>> results = smf.ols("Y ~ X1 + X2 + X3", pd.DataFrame(cw.datasets.hbk())).fit()
    >>> cw.compat.get_influence(results).cooks_distance[0][13].round(3)
    np.float64(2.114)
    """
    results, kind = checked_results(results, ("OLS", "WLS", "GLM", *DISCRETE))
    observed = check_flag(observed, "observed")
    if kind in DISCRETE:
        return MLEInfluence(results, observed)
    return GLMInfluence(results, observed) if kind == "GLM" else OLSInfluence(results)
