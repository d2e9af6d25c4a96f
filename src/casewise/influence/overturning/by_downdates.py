"""The search for least squares, which refits only to confirm what exact downdates have found."""

import time

import numpy as np

from casewise._runtime import OutOfTimeError, seconds_left, stopping_at
from casewise._types import Floats
from casewise.core.interface import Model
from casewise.influence.overturning.coefficient_test import CoefficientTest, Retest
from casewise.influence.overturning.exchange import Exchange, Goal, Plan
from casewise.influence.overturning.paths import RemovalPath, Shortest
from casewise.influence.overturning.regression import Regression, regression_of

TRUSTED = 0.85  # of a long plan, where the error's change is known only to first order
PLANNING = 0.8  # of the time that is left. The rest is for a refit of the best set so far


def _goal(test: CoefficientTest, now: Retest, regression: Regression) -> Goal:
    """State the test's goal for z, whose sign is the present estimate's and may have changed."""
    model, units = now.fitted
    side, costs = test.sign * np.sign(regression.scale), units.sizes
    if test.goal == "sign":
        return Goal(side, 0.0, lambda most: np.zeros(most + 1), np.ascontiguousarray(costs))
    sign = 1.0 if test.gaining or test.goal == "reverse" else -1.0
    signed, size = (side, 0.0) if test.goal == "reverse" else (0.0, -sign)
    if test.exact_gains:
        if not test.of_rows:
            costs = costs - test.deletions(now).lost_rank()
        return Goal(signed, size, lambda most: sign * test.thresholds(most, model), costs.copy())
    ratios = np.nan_to_num(test.variance_ratios(now, test.deletions(now)), nan=1.0)
    threshold = sign * now.critical * now.se / abs(regression.scale)
    factors = np.sqrt(np.clip(ratios, 0.05, 20))
    return Goal(signed, size, lambda most: np.full(most + 1, threshold), costs.copy(), factors)


def _along(test: CoefficientTest, model: Model, regression: Regression, plan: Plan) -> Floats:
    """Return the estimate and its standard error after each step of the plan."""
    zz, zr, rr, _ = plan.path.T
    estimates, errors = regression.scale * (regression.estimate + zr / zz), np.full(len(zz), np.nan)
    if test.has_own_error and test.of_rows:
        divisors = model.scale.divisor - np.arange(1, len(zz) + 1)
        variances = np.maximum(rr - zr**2 / zz, 0) / (zz * np.maximum(divisors, 1))
        errors = abs(regression.scale) * np.sqrt(variances)
    return np.array([estimates, errors])


def _plan(
    test: CoefficientTest, removal: RemovalPath, regression: Regression, shortest: Shortest
) -> Plan:
    """Plan the rest of a path. If time runs out, offer the best set so far."""
    now, room = removal.last, test.most - len(removal.removed)
    exchange = Exchange(regression, _goal(test, now, regression), room)
    try:
        with stopping_at(time.monotonic() + PLANNING * seconds_left()):
            return exchange.shortest()
    except OutOfTimeError:
        if exchange.best is not None:
            units = now.fitted[1].live[exchange.best].tolist()
            shortest.offer(RemovalPath.along(test, removal.removed + units))
        raise


def search(
    test: CoefficientTest, first: Regression, shortest: Shortest
) -> tuple[RemovalPath, bool]:
    """Return a removal path, and whether to trust it.

    It is trusted if no precision was lost, and each refit agreed with the downdates. If time runs
    out, `shortest` is offered the smallest set that a refit has confirmed.
    """
    confirmed = Shortest(test)
    try:
        return _search(test, first, confirmed)
    except OutOfTimeError:
        shortest.offer(confirmed.path)
        raise


def _search(
    test: CoefficientTest, first: Regression, shortest: Shortest
) -> tuple[RemovalPath, bool]:
    removal, most = RemovalPath.empty(test), test.most
    regression: Regression | None = first
    (model, left), trusted, share = test.start.fitted, True, TRUSTED
    while regression is not None:
        test.job.report("removing, share of the limit", len(removal.removed) / max(most, 1))
        reduced = regression.reduced.narrowed
        plan = _plan(test, removal, reduced, shortest)
        trusted &= not plan.doubtful
        if not len(plan.removed):
            break
        count = len(plan.removed) if test.exact_gains else max(int(share * len(plan.removed)), 1)
        units = left.live[plan.removed[:count]].tolist()
        outcome = test.without(removal.removed + units)
        if outcome.model is None:
            return removal, False
        if outcome.reached and not test.exact_gains and count > 1:
            shortest.offer(RemovalPath.along(test, removal.removed + units, outcome))
            share /= 2
            continue
        between = _along(test, model, reduced, plan)[:, : count - 1]
        removal = removal.extended(units, outcome, between)
        if outcome.reached or len(removal.removed) >= most or outcome.is_perfect:
            break
        trusted &= not (test.exact_gains and plan.reached)
        model, left = outcome.fitted
        regression = regression_of(model, left.whole(), test.position, test.job)
    return removal, trusted
