"""The `deletion` call measures how far deleting each unit moves the fit."""

from typing import Any, cast

from casewise._errors import InputError
from casewise._options import check_choice
from casewise._runtime import Job
from casewise.core import capabilities
from casewise.core.capabilities import Capability
from casewise.core.fit import Fit, base_model_of
from casewise.influence.contrasts import with_bound_targets
from casewise.influence.deletion import delete_units
from casewise.influence.refit import needs_refits
from casewise.results.deletion import DeletionResult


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
    fit : Fit
        A fitted model, of n input rows and p coefficients.
    by : str, array_like of shape (n,), ROWS or RESTRICTIONS, optional
        The units: the rows that share a value of this column, or of these labels; single rows; or
        the restrictions of a prior. The default is the model's clusters if it has any, else rows.
    subsets : sequence of array_like of int, optional
        In place of `by`, each unit's 0-based input positions. The sets may overlap.
    contrasts : str, sequence of str, dict, array_like of shape (p, k) or Target, optional
        Coefficient names, weights by name as in ``{"a": 1, "b": -1}``, or a matrix with a column
        for each contrast. The distances then measure only these. For a target, `cd` measures its
        whole change, as the unit's rows leave any average; on Dask, its gradient.
    parameters : {"coefficients", "all"}, default "coefficients"
        "all" adds the variance parameters to `cd`, `cooks_d`, `leverage` and `perturbation`. It
        takes no `contrasts`, and a model that lacks its variances' scores refuses it.
    method : {"one-step", "refit"}, default "one-step"
        "one-step" holds the correlation structure. "refit" fits the whole model again without
        each unit.
    threads : int, optional
        The most threads to use. The default is all that OpenMP offers. No result depends on it.
    progress : bool, optional
        Whether to show progress on standard error. The default does on a terminal, after 1 s.

    Returns
    -------
    DeletionResult
        A line for each unit, with the columns `size`, `cd`, `cooks_d`, `leverage`, `perturbation`,
        `mdffits`, `covratio` and `status`, and the matrices `dfbeta` and `dfbetas`. The rows of a
        linear model or GLM add `standard_resid`, `student_resid` and `dffits`. A refit adds
        `likelihood_displacement` and `cd_variance`. A target adds `target_change` and
        `target_without`. A fit on a Dask table gives a `DaskResult`, which lacks those two.
        A fit from `from_refit` is always refitted, and has no leverage, nor what needs one.

    Notes
    -----
    Let F be the information on the coefficients, and f and s the unit's score and information given
    the other rows. One Newton step gives ``dfbeta = inv(F - s) @ f``, the estimates less those
    without the unit, and ``cd = dfbeta @ F @ dfbeta`` [1]_. That is exact in a Gaussian linear
    model, given its correlation structure [2]_. Cook's distance [3]_, `cooks_d`, is `cd` over the
    number of parameters measured.

    A larger unit has a larger `cd` by chance alone; `screen` allows for that. A unit without which
    the model cannot be estimated has NaN, and the status "not estimable".

    References
    ----------
    .. [1] Zhu, H., Ibrahim, J. G. and Cho, H. (2012). Perturbation and scaled Cook's distance.
       Annals of Statistics 40, 785-811.
    .. [2] Haslett, J. (1999). A simple derivation of deletion diagnostic results for the general
       linear model with correlated errors. Journal of the Royal Statistical Society B 61, 603-609.
    .. [3] Cook, R. D. (1977). Detection of influential observation in linear regression.
       Technometrics 19, 15-18.

    Examples
    --------
    >>> import casewise as cw
    >>> fit = cw.fit_linear([1, 3, 2, 9], [[1, 0], [1, 1], [1, 2], [1, 3]])
    >>> cw.deletion(fit)["cooks_d"].round(3)
    array([0.31 , 0.008, 0.419, 2.049])

    The two schools that move one slope most, and by how many standard errors:

    >>> fit = cw.fit("normexam ~ standLRT + sex + (standLRT | school)", cw.datasets.exam())
    >>> top = cw.deletion(fit, contrasts="standLRT", method="refit").top(2)
    >>> top.labels, top.dfbetas[:, 1].round(2)
    (array([53,  7]), array([ 0.42, -0.36]))
    """
    model = base_model_of(fit)
    needs_refits(model, method)
    if check_choice(parameters, "parameters", ("coefficients", "all")) == "all":
        if contrasts is not None:
            raise InputError("contrasts picks coefficients, so parameters must be 'coefficients'.")
        model.require(capabilities.ALL_PARAMETERS)
    contrasts = with_bound_targets(fit, contrasts)
    options = {"contrasts": contrasts, "parameters": parameters, "method": method}
    with Job(threads, progress) as job:
        if model.can(Capability.IN_MEMORY):
            return delete_units(fit, by, subsets, options, job)
        from casewise.dask_backend import diagnostics

        return cast(DeletionResult, diagnostics.deletion(fit, by, subsets, options, job))
