"""A proof that no set of up to so many units reaches the goal, in a logistic, Poisson or Cox model.

The log-likelihood is concave. So the sign holds if, with the target held at its null value and the
other coefficients fitted again, the target's score is still positive. Significance holds if the
estimate and its error stay within bounds that follow from how far a refit can move.
"""

from functools import cached_property

import numpy as np

from casewise._types import Bools
from casewise.core.canonical import CanonicalRows
from casewise.influence.overturning.coefficient_test import CoefficientTest
from casewise.influence.overturning.cox_expansion import CoxExpansion
from casewise.influence.overturning.effort import Effort
from casewise.influence.overturning.exchange import count_to_reach
from casewise.influence.overturning.expansion import Expansion

NEAR = 0.95  # of the least size that has failed, at which the default effort stops
MOST_ATTEMPTS = 8


def why_no_likelihood_bound(test: CoefficientTest) -> str | None:
    if test.model.separated:
        return "a coefficient is infinite"
    if test.goal == "significance" and test.model.canonical_rows() is None:
        return "this model's error has no bound"
    if test.goal == "significance" and not _bounds_error(test):
        if not test.wald.convention.keeps_bounds and not test.robust:
            return "this fit's test has no bound"
        return "a robust error has no bound in this model" if test.robust else (
            "the estimated dispersion has no bound"
        )  # fmt: skip
    return None


def _bounds_error(test: CoefficientTest) -> bool:
    return test.has_own_error and test.model.scale.known is not None


class LikelihoodProof:
    """All lengths here are in the full fit's standard errors, for a dispersion of 1."""

    def __init__(self, test: CoefficientTest, effort: Effort) -> None:
        model, (axis, length) = test.model, test.axis(test.model)
        rows = model.canonical_rows() or model.risk_rows()
        assert rows is not None
        self.test, self.effort, self.rows, self.axis = test, effort, rows, test.sign * axis[:, 0]
        self.estimate = abs(test.start.estimate) * model.coordinates.resid_norm / length
        self.bounds_error = isinstance(rows, CanonicalRows) and _bounds_error(test)
        self.units = None if test.units.members is None else test.members
        self.rounding = max(1e-8, 1e4 * model.operator.noise) * (1 + self.estimate)

    @cached_property
    def _at_fit(self) -> Expansion:
        assert isinstance(self.rows, CanonicalRows)
        return Expansion.at_fit(self.rows, self.axis, self.units, self.test.job)

    @cached_property
    def _at_null(self) -> Expansion | CoxExpansion | None:
        where = self.axis, self.estimate, self.units, self.test.job
        if isinstance(self.rows, CanonicalRows):
            return Expansion.at_null(self.rows, *where)
        return CoxExpansion.at_null(self.rows, *where)

    def safe(self, known: int, most: int) -> int:
        """Return the largest size, from `known` to `most`, up to which no set reaches the goal."""
        test, effort = self.test, self.effort
        with np.errstate(all="ignore"):  # a bound that overflows proves nothing
            low, high = known, self._first_order_limit(most) + 1
            size = high - 1
            for _ in range(MOST_ATTEMPTS * (4 if effort.thorough else 1)):
                near = not effort.thorough and high > 40 and low >= NEAR * (high - 1)
                if near or not low < size < high or not effort.in_time:
                    break
                test.job.report("proving, share of the size", low / most)
                proved = int(np.append(self._holds(size), False).argmin()) - 1
                low, high = max(low, proved), high if proved >= size else size
                # A smaller set moves the fit less, so the bounds for it are tighter.
                size = max((low + high) // 2 if low > known else (2 * low + high) // 3, low + 1)
        return low

    def _first_order_limit(self, most: int) -> int:
        """Return a size beyond which the bounds must fail, as their first terms alone would."""
        test = self.test
        if test.goal == "sign" or not self.bounds_error:
            if (null := self._at_null) is None:
                return 0
            return min(most, count_to_reach(null.pulls, null.score) or most)
        critical, pulls = test.start.critical, self._at_fit.pulls
        room = self.estimate + critical if test.goal == "reverse" else self.estimate - critical
        return min(most, count_to_reach(-pulls if test.gaining else pulls, abs(room)) or most)

    def _holds(self, size: int) -> Bools:
        """Mark which of the sizes from 0 to `size` cannot reach the goal."""
        if self.test.goal == "significance":
            return self._keeps_verdict(size)
        holds = self._keeps_sign(size)
        if self.test.goal == "reverse" and self.bounds_error:
            holds |= self._keeps_verdict(size)
        return holds

    def _keeps_sign(self, size: int) -> Bools:
        if (null := self._at_null) is None or (radius := null.radius(size)) == np.inf:
            return np.zeros(size + 1, bool)
        return null.falls(size, radius) < null.score - self.rounding * (1 + radius**2)

    def _keeps_verdict(self, size: int) -> Bools:
        """Mark the sizes that leave the test's verdict, or for "reverse" that cannot reverse it."""
        test, fit = self.test, self._at_fit
        if (radius := fit.radius(size)) == np.inf:
            return np.zeros(size + 1, bool)
        estimate, rounding = self.estimate + fit.score, self.rounding * (1 + radius**2)
        lowest = estimate - fit.falls(size, radius) - rounding
        if test.goal == "significance" and not test.gaining:
            return lowest > test.start.critical * fit.largest_error(size, radius)
        limit = test.start.critical * fit.least_error(radius)
        holds = lowest > -limit
        if test.gaining:
            holds &= estimate + fit.falls(size, radius, -1.0) + rounding < limit
        return holds
