"""The smallest set that the searches find, and how small a set the proofs leave possible."""

from dataclasses import dataclass, replace

import numpy as np

from casewise.influence.overturning import by_downdates, by_refits, exhaustive
from casewise.influence.overturning.bound import Proof, why_trivial
from casewise.influence.overturning.by_refits import RemovalPath
from casewise.influence.overturning.coefficient_test import CoefficientTest
from casewise.influence.overturning.effort import Effort
from casewise.influence.overturning.exchange import ONE_AT_A_TIME
from casewise.influence.overturning.regression import Regression, regression_of
from casewise.influence.rounding import SWAMPED

REFIT_BUDGET = 2e9  # for each way of finding a smaller set or ruling it out: about a second


@dataclass(frozen=True, eq=False)
class Smallest:
    removal: RemovalPath  # which may not reach the goal
    lower_bound: int
    why_trivial: str | None  # why the bound is only what trying sets one by one has shown

    @property
    def found(self) -> bool:
        return self.removal.last.reached

    @property
    def minimal(self) -> bool:
        return self.found and self.lower_bound == len(self.removal.removed)


def exact_regression(test: CoefficientTest) -> Regression | None:
    if not test.is_exact:
        return None
    return regression_of(test.model, test.members, test.position, test.job)


def search(test: CoefficientTest, regression: Regression | None) -> Smallest:
    removal = _searched(test, regression)
    most = len(removal.removed) - 1 if removal.last.reached else test.most
    if test.gaining and most:
        other = _searched(test.reversing(most), regression)
        removal = other if other.last.reached else removal
    removal.last = replace(removal.last, model=None, units=None)  # its rows are a copy of the data
    return Smallest(removal, 1, why_trivial(test))


def _searched(test: CoefficientTest, regression: Regression | None) -> RemovalPath:
    refits, paths = int(REFIT_BUDGET / test.refit_cost), []
    if regression is not None:
        removal, trusted = by_downdates.search(test, regression)
        cheap = refits > by_refits.SHORTLIST * ONE_AT_A_TIME
        if trusted and (test.exact_gains or not cheap):
            return removal
        if removal.last.reached and (trusted or len(removal.removed) <= ONE_AT_A_TIME):
            paths.append(removal if trusted else RemovalPath.along(test, removal.removed))
    paths.insert(0, by_refits.greedy(test))
    for place, path in enumerate(paths):
        if path.last.reached and 2 < len(path.removed) <= min(refits // 2, ONE_AT_A_TIME):
            paths[place] = by_refits.pruned(test, path)
    return min(paths, key=lambda path: (not path.last.reached, len(path.removed)))


def proved(
    test: CoefficientTest,
    regression: Regression | None,
    known: Smallest,
    effort: Effort,
    budget: float = 1.0,
) -> Smallest:
    """Raise the lower bound.

    `budget` is the share of the usual work to spend on trying every set.
    """
    removal, reached, lower, reason = (
        known.removal,
        known.found,
        known.lower_bound,
        known.why_trivial,
    )
    count = len(test.units.live)
    size = len(removal.removed) if reached else count
    if regression is not None and reason is None and size > lower:
        if test.is_swamped(size - 1):
            reason = SWAMPED
        else:
            lower = Proof(test, regression, effort).safe(lower - 1, size - 1) + 1
    effort.work = budget * REFIT_BUDGET * (1 if reached else 0.1)
    sizes = range(lower, size if reached else max(test.most + 1, lower))
    lower, smaller = exhaustive.smallest(test, sizes, effort)
    return Smallest(smaller or removal, lower, reason)


def with_errors(test: CoefficientTest, removal: RemovalPath) -> RemovalPath:
    """Fill in, by refits, the errors that downdates could not give for a path's last steps."""
    size, path = len(removal.removed), list(removal.path)
    most = ONE_AT_A_TIME if size <= ONE_AT_A_TIME else int(0.1 * REFIT_BUDGET / test.refit_cost)
    for count in range(max(size - min(most, ONE_AT_A_TIME), 1), size):
        if np.isnan(path[count][1]):
            refit = test.without(removal.removed[:count])
            path[count] = (refit.estimate, refit.se)
    return RemovalPath(removal.removed, path, removal.last)
