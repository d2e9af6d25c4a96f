"""The `estimate` call gives each target's estimate, interval and test."""

from typing import Any

import numpy as np

from casewise._runtime import Job
from casewise._types import Floats
from casewise.core.fit import Fit, base_model_of, model_of
from casewise.core.targets import (
    BoundTarget,
    LinearTarget,
    as_coefficient,
    bind_targets,
    coefficients_of,
)
from casewise.core.wald import LAWS, WaldTest, along
from casewise.influence.report import about
from casewise.influence.units import Units
from casewise.results.estimates import EstimateResult


def estimate(
    fit: Fit,
    targets: Any = None,
    *,
    df: str | None = None,
    alpha: float = 0.05,
    null_value: float = 0,
) -> EstimateResult:
    """Estimate each target, with its standard error, confidence interval and p-value.

    Parameters
    ----------
    fit : Fit
        Any fitted model. Its `vcov` sets the errors.
    targets : str, dict, Target or a sequence of them, optional
        Coefficients' names, weights by name, or what `contrast`, `effect` and `prediction` return.
        The default is every coefficient that is not aliased.
    df : {"satterthwaite", "normal"}, optional
        Use Satterthwaite's degrees of freedom, or a z test. The default is the fit's own test.
    alpha : float, default 0.05
        The intervals cover ``1 - alpha``.
    null_value : float, default 0
        The value that the two-sided p-values test, such as 1 for a ratio.

    Returns
    -------
    EstimateResult
        A line for each target, with `estimate`, `se`, `df`, `lower`, `upper` and `p_value`.

    Notes
    -----
    The error is the delta method's [1]_, with the covariates held at their values.

    References
    ----------
    .. [1] Oehlert, G. W. (1992). A note on the delta method. The American Statistician 46, 27-29.

    Examples
    --------
    >>> import casewise as cw
    >>> fit = cw.fit_linear([1, 3, 2, 5], [[1, 0], [1, 1], [1, 2], [1, 3]])
    >>> cw.estimate(fit, {"x0": 1, "x1": 2})["estimate"].round(2)
    array([3.3])
    """
    if targets is None:
        targets = [fit.names[place] for place in base_model_of(fit).coordinates.kept]
    test, bound = WaldTest.of(fit, df, null_value, alpha), bind_targets(fit, targets, "targets")
    with Job() as job:
        columns = estimate_columns(fit, bound, test, job)
    options = {"df": test.df, "alpha": test.alpha, "null_value": test.null_value}
    units = Units("target", "target", None, np.zeros(0, np.uint8), np.zeros(0, np.intp), None)
    heading = about(fit, units, options, test=test.describe(columns["df"][0]))
    heading = heading.of_lines(np.array([target.name for target in bound], object))
    return EstimateResult._of({name: column.view for name, column in columns.items()}, heading)


def estimate_columns(
    fit: Fit, targets: list[BoundTarget], test: WaldTest, job: Job
) -> dict[str, Floats]:
    """Test the targets in the full fit, wherever its rows are."""
    model, sandwich = fit._model, fit._sandwich
    values, gradients = map(
        np.array, zip(*(t.at(coefficients_of(fit), None) for t in targets), strict=True)
    )
    roots = gradients @ np.nan_to_num(model.coordinates.to_coef())
    if sandwich is not None:
        roots = roots * model.coordinates.resid_norm @ sandwich.root
    else:
        root = model.covariance_root if fit._convention_root is None else fit._convention_root
        roots = roots * model.step_length
        roots = (roots if root is None else along(roots, root)) / np.sqrt(model.scale.divisor)
    errors = np.hypot.reduce(roots, axis=1, initial=0)
    # A combination can have a robust error although one of its coefficients has none.
    doubtful = np.flatnonzero(gradients[:, sandwich.lost].any(axis=1)) if sandwich else ()
    stated, of_coefficients = fit.se, test.coefficient_dfs(fit, job)
    dfs = np.full(len(targets), of_coefficients[0])
    for line, target in enumerate(targets):
        position = target.position if isinstance(target, LinearTarget) else None
        if position is not None:  # a coefficient keeps its error to the last digit
            errors[line], dfs[line] = stated[position], of_coefficients[position]
        if line in doubtful or (position is None and test.df in LAWS):
            widened, place = as_coefficient(model_of(fit), target, len(fit.names), 0.0)
            errors[line], dfs[line] = test.error_and_df(widened, place, job) or (np.nan, dfs[line])
    return test.columns(values, errors, dfs)
