"""The `leave_one_out` call estimates one target again without each unit."""

from typing import Any

import numpy as np

from casewise import _status
from casewise._errors import InputError
from casewise._runtime import Job
from casewise._types import Bytes, Floats
from casewise.core import capabilities
from casewise.core.capabilities import Capability
from casewise.core.fit import Fit, base_model_of, model_of
from casewise.core.interface import Model
from casewise.core.reruns import Rerunner, TooManyRefitsError
from casewise.core.sandwich import Vcov
from casewise.core.targets import bind_one
from casewise.core.wald import WaldTest
from casewise.influence.one_step import unit_cost
from casewise.influence.overturning.coefficient_test import CoefficientTest
from casewise.influence.ranks import largest
from casewise.influence.refit import refit_all
from casewise.influence.report import about, on_all_lines, with_remarks
from casewise.influence.reruns import EMPTY_SET, refit_and_test
from casewise.influence.subsets.blocks import check_measurable
from casewise.influence.units import Units, choose_units
from casewise.results.estimates import LeaveOneOutResult

MOST_COST = 1e13  # rough nanoseconds of refits, which is some hours
# A unit that moves the target by so many errors holds about half of its jackknife variance.
DOMINANT_MOVE, MOST_JACKKNIFED = 0.7, 3
LEAST_VARIANCE = 0.05  # of the fit's. A refitter finds a smaller one with too few digits


def leave_one_out(
    fit: Fit,
    target: Any,
    *,
    by: Any = None,
    df: str | None = None,
    alpha: float = 0.05,
    null_value: float = 0,
    threads: int | None = None,
    progress: bool | None = None,
) -> LeaveOneOutResult:
    """Estimate a target again without each unit, as in the usual table of sensitivity.

    Parameters
    ----------
    fit : Fit
        A fitted model, of n input rows in memory. Its `vcov` is computed again for each refit.
    target : str, dict or Target
        A coefficient's name, weights by name, or what `contrast`, `effect` or `prediction`
        returned.
    by : str, array_like of shape (n,) or ROWS, optional
        The units, as in `deletion`.
    df : {"satterthwaite", "normal"}, optional
        Use each refit's Satterthwaite degrees of freedom, or a z test. The default is the fit's
        own test.
    alpha : float, default 0.05
        The intervals cover ``1 - alpha``, and the summary judges significance at this level.
    null_value : float, default 0
        The value that the two-sided p-values test, such as a margin of non-inferiority.
    threads : int, optional
        The most threads to use. The default is all that OpenMP offers. No result depends on it.
    progress : bool, optional
        Whether to show progress on standard error. The default does on a terminal, after 1 s.

    Returns
    -------
    LeaveOneOutResult
        A line for each unit, with the `estimate`, `se`, `df`, `lower`, `upper` and `p_value` that
        the analysis gives without it. Its `plot` is a forest plot.

    Notes
    -----
    Each line is a real refit [1]_, in which every variance is estimated again, and the unit's rows
    leave any average that the target takes. Knots, centres and levels stay those of the full fit.
    For a fit from `from_refit` that has jackknife errors, each line's error is approximate if there
    are over 60 units or the function is slow. The summary then says so.

    References
    ----------
    .. [1] Viechtbauer, W. and Cheung, M. W.-L. (2010). Outlier and influence diagnostics for
       meta-analysis. Research Synthesis Methods 1, 112-125.

    Examples
    --------
    >>> import casewise as cw
    >>> fit = cw.fit("distance ~ age + Sex + (1 | Subject)", cw.datasets.dental())
    >>> result = cw.leave_one_out(fit, "age")
    >>> result["estimate"].min().round(3), result["estimate"].max().round(3)
    (np.float64(0.611), np.float64(0.679))
    """
    base_model_of(fit).require(capabilities.OVERTURN)
    wald, bound = WaldTest.of(fit, df, null_value, alpha), bind_one(fit, target, "target")
    units = choose_units(model_of(fit), by)
    check_measurable(model_of(fit))
    with Job(threads, progress) as job:
        return without_each(fit, CoefficientTest(model_of(fit), units, bound, "sign", wald, job))


def without_each(fit: Fit, test: CoefficientTest) -> LeaveOneOutResult:
    target, units, wald = test.target, test.units, test.wald
    together = test.is_linear and test.has_own_error and wald.df is None
    facts: dict[str, Any] = {"test": wald.describe(test.start.df)}
    if (rerunner := test.model.rerunner) is not None:
        status, (estimates, errors, dfs), is_exact = _by_reruns(test, rerunner)
        facts |= {} if is_exact else {"approximate_errors": True}
    elif (retests := _retests(test)) is None and together:
        status, (estimates, errors, dfs) = _all_together(test)
    else:
        status, (estimates, errors, dfs) = _one_by_one(test, retests)
    columns = wald.columns(estimates + wald.null_value, errors, dfs)
    start = np.array([[test.start.estimate + wald.null_value], [test.start.se], [test.start.df]])
    full = {name: float(column[0]) for name, column in wald.columns(*start).items()}
    options = {"target": target.name, "df": wald.df, "alpha": wald.alpha}
    options["null_value"] = wald.null_value
    heading = with_remarks(about(fit, units, options, full=full, **facts), test.model, units)
    values = on_all_lines(units, status, {name: column.view for name, column in columns.items()})
    return LeaveOneOutResult._of(values, heading)


def _by_reruns(test: CoefficientTest, rerunner: Rerunner) -> tuple[Bytes, Floats, bool]:
    """Rerun without each unit, and tell whether every error is exact.

    Each unit gets a jackknife of its own if that is quick. Otherwise only the few do that sway the
    other units' changes.
    """
    status, *columns = refit_and_test(rerunner, test.target, test.members, test.job)
    lines = np.array(columns)
    lines[0] -= test.wald.null_value
    if not rerunner.jackknifes:
        return status, lines, True
    moves = np.nan_to_num(np.abs(lines[0] - test.start.estimate), nan=-1)
    order = largest(moves, int(np.count_nonzero(moves >= 0)))
    dominant = order[(moves[order] > DOMINANT_MOVE * test.start.se) & (test.start.se > 0)]
    dominant = dominant[:MOST_JACKKNIFED]
    lines[1:, dominant] = np.nan  # if there is no time, as the rescaled error may be far out
    chosen = order if rerunner.can_jackknife_each(len(moves)) else dominant
    try:
        for unit in chosen:
            rows = test.members.take(np.array([unit])).rows
            own = refit_and_test(rerunner, test.target, EMPTY_SET, test.job, rows)
            lines[1:, unit] = own.errors[0], own.dfs[0]
    except TooManyRefitsError:
        return status, lines, False
    return status, lines, len(chosen) == len(order)


def _all_together(test: CoefficientTest) -> tuple[Bytes, Floats]:
    """Use the deletion operator where one step is exact, and otherwise the model's refitter."""
    model, units, start = test.model, test.units, test.start
    (axis, length), solved = test.axis(model), test.deletions(start)
    dfs = model.test_df - units.sizes + solved.lost_rank() / model.scale.responses
    if model.can(Capability.EXACT_STEP):
        assert solved.steps is not None
        spare = model.scale.df - units.sizes + solved.lost_rank()
        status = np.where(spare > 0, solved.status, _status.NOT_ESTIMABLE).astype(np.uint8)
        changes = length * (solved.steps @ axis[:, 0])
        errors = start.se * np.sqrt(test.variance_ratios(start, solved))
    else:
        shared = test.quick_refits if test.quick_refits.exists else None
        status, refits = refit_all(model, units, axis, solved, test.job, refitter=shared)
        changes, errors = refits["dfbeta"][:, test.position], refits["se"][:, test.position]
    return status, np.where(status == _status.OK, [start.estimate - changes, errors, dfs], np.nan)


def _retests(test: CoefficientTest) -> Floats | None:
    """Return the estimates, errors and degrees of freedom, if the model can retest all at once."""
    model, (axis, length) = test.model, test.axis(test.model)
    if not test.is_linear or test.wald.convention.errors or test.df in ("containment", "residual"):
        return None
    if (retests := model.retests(test.members, axis, test.vcov, test.job)) is None:
        return None
    has_own_dfs = test.df == "satterthwaite" or (test.df is None and test.vcov is not None)
    dfs = retests.dfs if has_own_dfs else np.full(len(test.members), test.start.df)
    return np.array([test.start.estimate - length * retests.changes, length * retests.errors, dfs])


def _one_by_one(test: CoefficientTest, retests: Floats | None) -> tuple[Bytes, Floats]:
    """Fit afresh without each unit that neither the retests nor a robust refitter settles."""
    count, noun = len(test.units.live), test.units.noun
    status, lines = np.full(count, _status.UNSETTLED, np.uint8), np.full((3, count), np.nan)
    if retests is not None:
        lines = retests
        status[lines[1] > np.sqrt(LEAST_VARIANCE) * test.start.se] = _status.OK
    elif test.is_linear and test.vcov is not None and test.vcov.needs_only_scores:
        _with_sandwiches(test, test.vcov, status, lines)
    waiting = np.flatnonzero(status == _status.UNSETTLED).tolist()
    if len(waiting) * test.refit_cost > MOST_COST:
        raise InputError(
            f"Refitting without each of {count:,} {noun}s would take hours. Give by= for fewer,"
            " larger units, or use casewise.deletion, which takes one step for each."
        )
    for done, unit in enumerate(waiting):
        test.job.report("refitting", done / len(waiting))
        refit = test.without([unit])
        status[unit], lines[:, unit] = refit.status, (refit.estimate, refit.se, refit.df)
    return status, lines


def _with_sandwiches(test: CoefficientTest, vcov: Vcov, status: Bytes, lines: Floats) -> None:
    """Fill in the units that the model's robust refitter settles, if it has one."""
    model, members, job = test.model, test.members, test.job
    meat = vcov.meat(model.sample, test.units.input_codes())
    if (refitter := model.robust_refitter(meat, len(members))) is None:
        return
    (factors, lines[2]), (axis, length) = vcov.corrections(model, meat, members), test.axis(model)
    for batch in job.batches("refitting", len(members), refitter.refit_cost(members.sizes)):
        refits = refitter.refit(members.part(batch), job.again())
        status[batch] = refits.status
        lines[0, batch] = test.start.estimate - length * (refits.steps @ axis[:, 0])
        lines[1, batch] = vcov.repaired(refits.cov, model.coordinates) @ axis[:, 0] @ axis[:, 0]
    if test.df == "normal":
        lines[2] = np.inf
    lines[1] = length * np.sqrt(np.maximum(lines[1], 0) * factors / model.scale.divisor)
    precise = lines[1] > np.sqrt(LEAST_VARIANCE) * test.start.se
    status[~(precise & meat.foresees(members))] = _status.UNSETTLED


def partial_leverages(model: Model, units: Units, axis: Floats, job: Job) -> Floats:
    """Return each independent unit's share of the information along one axis of the model."""
    shares = np.empty(len(units.live))
    operator = model.operator.for_units(units.sizes)
    cost = unit_cost(units, len(axis)) + operator.information_cost
    for batch in job.batches("leverages", len(shares), cost):
        members = units.part(batch)
        if model.whitened is None:
            shares[batch] = operator.information_along(members, axis, job)
        else:
            rows, index = model.operator.score_rows(members, job)
            shares[batch] = np.add.reduceat((rows[index, :-1] @ axis) ** 2, members.offsets[:-1])
    return np.asarray(np.abs(shares) / np.abs(shares).sum())
