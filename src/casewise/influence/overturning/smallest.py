"""The smallest set that the searches find, and how small a set the proofs leave possible."""

from dataclasses import dataclass, replace

import numpy as np

from casewise._runtime import OutOfTimeError
from casewise.influence.overturning import by_downdates, by_refits, by_reruns, exhaustive, swaps
from casewise.influence.overturning.bound import Proof, why_trivial
from casewise.influence.overturning.by_refits import Greedy, Pace
from casewise.influence.overturning.coefficient_test import CoefficientTest
from casewise.influence.overturning.effort import REFIT_BUDGET, Effort
from casewise.influence.overturning.exchange import ONE_AT_A_TIME
from casewise.influence.overturning.likelihood_bound import LikelihoodProof
from casewise.influence.overturning.paths import RemovalPath, Shortest
from casewise.influence.overturning.regression import Regression, regression_of
from casewise.influence.rounding import SWAMPED

POOR_GUIDE = 0.5  # with this relative error in a predicted gain, only refits show a needless unit
MUCH_INFORMATION = 0.45


@dataclass(frozen=True, eq=False)
class Smallest:
    removal: RemovalPath  # which may not reach the goal
    lower_bound: int
    why_trivial: str | None  # why the bound is only what trying sets one by one has shown
    finished: bool = True  # false if time ran out, so that the set may be far from the smallest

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


def search(test: CoefficientTest, regression: Regression | None, careful: bool = True) -> Smallest:
    """Find a small set. If `careful`, the slowest search runs too wherever refits are cheap.

    If time runs out, the result is any set that has reached the goal by then.
    """
    if (rerunner := test.model.rerunner) is not None:
        path, finished = by_reruns.search(test, rerunner, careful)
        return Smallest(path, 1, by_reruns.WHY_TRIVIAL, finished)
    shortest, finished = Shortest(test), True
    try:
        _search(test, regression, careful, shortest)
        most = len(shortest.path.removed) - 1 if shortest.path.last.reached else test.most
        if test.gaining and most:
            _search(test.reversing(most), regression, careful, shortest)
    except OutOfTimeError:
        if not shortest.path.last.reached:
            raise
        finished = False
    last = replace(shortest.path.last, model=None, units=None)  # its rows are a copy of the data
    return Smallest(replace(shortest.path, last=last), 1, why_trivial(test), finished)


def _search(
    test: CoefficientTest, regression: Regression | None, careful: bool, shortest: Shortest
) -> None:
    steps = REFIT_BUDGET / test.refit_cost / by_refits.SHORTLIST  # that a careful search can afford
    cheap = steps > ONE_AT_A_TIME
    if regression is None:
        path = _by_refits(test, Pace.QUICK, shortest)
        cheap |= steps > len(path.removed)
        if cheap and careful:
            _by_refits(test, Pace.CAREFUL, shortest)
        elif cheap and _takes_much_information(test, path):
            _by_refits(test, Pace.STEPWISE, shortest)
        return
    path, trusted = by_downdates.search(test, regression, shortest)
    if trusted and (test.exact_gains or not cheap):
        shortest.offer(path)
        return
    if path.last.reached:  # a refit has confirmed that, even if the steps before it are in doubt
        path = shortest.offer(path if trusted else RemovalPath.along(test, path.removed, path.last))
        _prune(test, path, shortest)
    _by_refits(test, Pace.CAREFUL, shortest)


def _by_refits(test: CoefficientTest, pace: Pace, shortest: Shortest) -> RemovalPath:
    greedy = Greedy(test, pace, shortest)
    path = first = greedy.run()
    if pace is Pace.CAREFUL:
        _prune(test, path, shortest)
    if not test.is_exact and swaps.MOST_REFITS * test.refit_cost < REFIT_BUDGET:
        path = swaps.swapped(test, path, greedy.surprise, shortest)
    if greedy.surprise > POOR_GUIDE and (pace is not Pace.CAREFUL or path is not first):
        _prune(test, path, shortest)
    return path


def _prune(test: CoefficientTest, path: RemovalPath, shortest: Shortest) -> None:
    most = min(REFIT_BUDGET / test.refit_cost / 2, ONE_AT_A_TIME)
    if path.last.reached and 2 < len(path.removed) <= most:
        by_refits.pruned(test, path, shortest)


def _takes_much_information(test: CoefficientTest, path: RemovalPath) -> bool:
    """Tell whether a small set holds so much of some direction that long steps may have misled."""
    if not (path.last.reached and 2 < len(path.removed) <= ONE_AT_A_TIME):
        return False
    information = test.model.unit_scores(test.units.joined(np.array([path.removed])), test.job)[1]
    return bool(np.linalg.eigvalsh(information[0])[-1] > MUCH_INFORMATION)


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
    if reason is None and size > lower and (regression is not None or not test.is_exact):
        if test.is_swamped(size - 1):
            reason = SWAMPED
        else:
            proof = Proof(test, regression, effort) if regression else LikelihoodProof(test, effort)
            lower = proof.safe(lower - 1, size - 1) + 1
    effort.work = budget * REFIT_BUDGET * (1 if reached else 0.1)
    sizes = range(lower, size if reached else max(test.most + 1, lower))
    if (rerunner := test.model.rerunner) is None:
        tried, smaller = exhaustive.smallest(test, sizes, effort)
        lower = max(lower, min(tried, _least_saturating(test)))
    else:
        lower, smaller = by_reruns.bounded(test, rerunner, sizes, effort, budget)
    return Smallest(smaller or removal, lower, reason, known.finished)


def _least_saturating(test: CoefficientTest) -> int:
    """Count the fewest units that leave no more rows than coefficients, if that fit has a test.

    With a known dispersion such a fit exists. No refit accepts it, so trying sets proves nothing.
    """
    scale, sizes = test.model.scale, np.sort(test.members.sizes)[::-1]
    if test.is_exact or scale.known is None:
        return len(sizes) + 1
    return int(np.searchsorted(sizes.cumsum(), scale.rows - scale.rank)) + 1
