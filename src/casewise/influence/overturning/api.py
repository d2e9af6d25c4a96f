"""The `overturn` call finds a smallest set whose removal overturns a finding."""

import time
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from casewise._errors import warn_of
from casewise._options import check_choice, check_positive
from casewise._runtime import Job
from casewise._types import Floats
from casewise.core.conventions import USUAL
from casewise.core.fit import Fit, model_of, robust_satterthwaite
from casewise.core.interface import Lazy
from casewise.core.targets import bind_one
from casewise.core.wald import WaldTest
from casewise.influence.in_common import description
from casewise.influence.overturning import smallest
from casewise.influence.overturning.coefficient_test import CoefficientTest, by_units
from casewise.influence.overturning.effort import Effort
from casewise.influence.report import about, with_remarks
from casewise.influence.subsets.blocks import check_measurable
from casewise.influence.units import choose_units
from casewise.results.subsets import OverturnResult


def overturn(
    fit: Fit,
    coefficient: Any,
    *,
    goal: str = "sign",
    se: str = "model",
    df: str | None = None,
    by: Any = None,
    alpha: float = 0.05,
    null_value: float = 0,
    time_limit: float | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> OverturnResult:
    """Find a small set of units whose removal overturns a coefficient, and prove how few can.

    Parameters
    ----------
    fit : Fit
        A fitted model, of n input rows. It cannot be on a Dask table, or from `from_scores`.
    coefficient : str, dict or Target
        A coefficient's name, weights by name, or what `contrast`, `effect` or `prediction`
        returned. Only a fixed combination of coefficients has the proved bound.
    goal : {"sign", "significance", "reverse"}, default "sign"
        "sign" changes its sign. "significance" makes it lose significance, or gain it if it has
        none. "reverse" makes it significant with the other sign.
    se : {"model", "robust"}, default "model"
        The standard error of the test. "robust" is HC1 for rows, and cluster-robust for any other
        units, which must be independent. A fit with a `vcov` is tested by that, whichever is given.
    df : {"satterthwaite", "normal"}, optional
        For a linear mixed model or correlated errors, a t test with Satterthwaite's degrees of
        freedom, found again in each refit. By default such a model has a z test, which "normal"
        gives any model.
    by : str, array_like of shape (n,) or ROWS, optional
        The units, as in `deletion`.
    alpha : float, default 0.05
        The level of the two-sided test.
    null_value : float, default 0
        The value that the target is tested against, such as a margin of non-inferiority. The goal
        "sign" then means crossing it.
    time_limit : float, optional
        Seconds from the call's start, until which to go on tightening `lower_bound`. The search
        for a set always runs to its end. The default is a fixed amount of work, of a second or so.
    threads : int, optional
        The most threads to use. The default is all that OpenMP offers. No result depends on it.
    progress : bool, optional
        Whether to show progress on standard error. The default does on a terminal, after 1 s.

    Returns
    -------
    OverturnResult
        A line for each unit removed, in order, with the `estimate` and `se` once it has gone. If
        `found` is false it has no lines.

    Notes
    -----
    The question is that of [1]_, which ranks the units once, by a linear approximation. Here the
    units that help most are removed, and the rest are ranked afresh. For least squares those steps
    are exact downdates, and other models are fitted again between them. Swaps follow.

    No set of fewer than `lower_bound` units reaches the goal. For least squares that is a proof in
    the manner of [2]_, and logistic and Poisson models have a proof of their own. Otherwise it is
    only what trying every set has shown, and often 1. The search gives up at half of the units.

    References
    ----------
    .. [1] Broderick, T., Giordano, R. and Meager, R. (2020). An automatic finite-sample robustness
       metric: when can dropping a little data make a big difference? arXiv:2011.14999.
    .. [2] Rubinstein, I. and Hopkins, S. B. (2025). Robustness auditing for linear regression: to
       singularity and beyond. International Conference on Learning Representations.

    Examples
    --------
    >>> import casewise as cw
    >>> found = cw.overturn(cw.fit_linear([-1, -2, 1, -1, 5, 6], [1] * 6, names=["mean"]), "mean")
    >>> found.removed, round(found.estimate, 2), found.lower_bound
    (array([5, 4]), -0.75, 2)
    """
    start = time.monotonic()
    wald = WaldTest.of(fit, df, null_value, alpha)
    if df == "satterthwaite" and se == "robust":
        raise robust_satterthwaite()
    model, target = model_of(fit), bind_one(fit, coefficient, "coefficient")
    check_choice(goal, "goal", ("sign", "significance", "reverse"))
    check_choice(se, "se", ("model", "robust"))
    units = choose_units(model, by)
    check_measurable(model)
    deadline = None if time_limit is None else start + check_positive(time_limit, "time_limit")
    with Job(threads, progress) as job:
        if wald.vcov is None and se == "robust":
            convention = wald.convention if df == "normal" else USUAL
            wald = replace(wald, vcov=by_units(model, units), convention=convention)
        test = CoefficientTest(model, units, target, goal, wald, job)
        if test.is_infinite:
            doubt = (
                f"The estimate of {target.name} is infinite, so no set can be confirmed. Choose a"
                " target that is finite, or see fit.notes for a remedy."
            )
            warn_of((doubt,))
        regression = smallest.exact_regression(test)
        best = smallest.search(test, regression)
        best = smallest.proved(test, regression, best, Effort(job, deadline or np.inf))
        if deadline is not None and not best.minimal:
            best = smallest.proved(test, regression, best, Effort(job, deadline, thorough=True))
        result = result_of(fit, test, best, se, **{"time_limit": time_limit} if time_limit else {})
        for column in result.columns:  # the path's refits belong to this call
            result[column]
    return result


def result_of(
    fit: Fit, test: CoefficientTest, best: smallest.Smallest, se: str = "model", **more: Any
) -> OverturnResult:
    units, wald, rerunner = test.units, test.wald, test.model.rerunner
    options: dict[str, Any] = {
        "coefficient": test.target.name,
        "goal": test.goal,
        "se": fit.vcov or se,
    }
    asked = {"alpha": wald.alpha, "df": wald.df, "null_value": wald.null_value}
    options |= {name: value for name, value in asked.items() if value} | more
    removal, reached, later = best.removal, best.found, test.detached()
    removed = units.live[np.array(removal.removed if reached else [], np.intp)]

    @cache
    def path() -> Floats:
        """Refit the path's steps when they are first read, which an audit's summary never does."""
        with later.job:
            return removal.completed(later)[1:] if reached else np.zeros((0, 2))

    facts = {
        "found": reached,
        "minimal": best.minimal,
        "lower_bound": best.lower_bound,
        "why_trivial": best.why_trivial,
        "tried": len(removal.removed),
        "start": test.start.summary(wald.null_value),
        "test": wald.describe(test.start.df),
        "end": (removal.last if reached else test.start).summary(wald.null_value),
        "of": len(units.live),
        "description": description(fit, model_of(fit), units),
        "in_no_unit": test.model.n_obs - len(test.members.rows),
    }
    facts |= {"se_name": "jackknife"} if rerunner and rerunner.jackknifes else {}
    values: dict[str, Lazy] = {
        "estimate": lambda: path()[:, 0] + wald.null_value,
        "se": lambda: path()[:, 1],
        "removed": removed.view,
    }
    return OverturnResult._of(
        values,
        with_remarks(about(fit, units, options, **facts), test.model, units).of_lines(
            removed if units.labels is None else units.labels[removed]
        ),
        hidden=["removed"],
    )
