"""A proof that no set of up to so many units reaches the goal. See docs/methods.md.

A goal is not reached while a linear function of the Gram matrix of z and r is positive. That is the
residual sum of squares of one column, less that of another. The second can only be less than with
the other coefficients held, and `Trimming` bounds the fall of the first.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from casewise._types import Floats
from casewise.core.capabilities import Capability
from casewise.influence.overturning import robust_error
from casewise.influence.overturning.coefficient_test import CoefficientTest
from casewise.influence.overturning.effort import Effort
from casewise.influence.overturning.exchange import count_to_reach
from casewise.influence.overturning.likelihood_bound import why_no_likelihood_bound
from casewise.influence.overturning.regression import ALONE, Regression, why_no_regression
from casewise.influence.overturning.residual_bound import Geometry, Trimming, iteration_cost
from casewise.influence.overturning.robust_error import Falls, Linear, RobustError
from casewise.influence.ranks import largest

ITERATIONS, MOST_WORK = 250, 3e8  # the default effort
ENOUGH = 0.95  # of a large set's size, at which the default effort stops
TURN = 0.3  # the step of the search for the best split into two columns
FIRST_TURNS = np.linspace(-2, 2, 17)  # from the best of which that search starts


def why_trivial(test: CoefficientTest) -> str | None:
    exact = test.model.can(Capability.EXACT_STEP)
    if not exact and not (test.model.canonical_rows() or test.model.risk_rows()):
        return (
            "the model is not least squares with fixed weights, or a plain logistic, Poisson or"
            " Cox one"
        )
    if not test.is_linear:
        return "the target is not a fixed combination of the coefficients"
    if not exact:
        return why_no_likelihood_bound(test)
    if reason := why_no_regression(test.model, test.members):
        return reason
    return None if test.goal in ("sign", "reverse") else _why_no_error_bound(test)


def _why_no_error_bound(test: CoefficientTest) -> str | None:
    if test.vcov is not None:
        return robust_error.why_unbounded(test)
    return None if test.model.covariance_root is None else "this model's error has no bound"


@dataclass(frozen=True, eq=False)
class Condition:
    """The claim that sum(`form` * the Gram matrix of z and r) + `rest` stays positive."""

    form: Floats
    rest: Linear | None = None

    @cached_property
    def _unturned(self) -> Floats:
        values, axes = np.linalg.eigh(self.form)
        return np.asarray((axes * np.sqrt(np.maximum(values * [-1, 1], 0))).T[::-1])

    def columns(self, turn: float | Floats) -> Floats:
        """Return two combinations of z and r, with form = outer(first) - outer(second)."""
        return np.asarray(np.cosh(turn) * self._unturned + np.sinh(turn) * self._unturned[::-1])


class Proof:
    def __init__(self, test: CoefficientTest, regression: Regression, effort: Effort) -> None:
        self.test, self.whole, self.regression = test, regression, regression.reduced
        self.effort, self.enough = effort, 0
        self.shift = np.array([[regression.estimate, 0.5], [0.5, 0.0]])  # the estimate times z'z
        self.bounds_error = test.goal != "sign" and _why_no_error_bound(test) is None

    @cached_property
    def _robust(self) -> RobustError:
        return RobustError(self.test, self.whole)

    @cached_property
    def _first_order(self) -> Floats:
        z, r = self.regression.pair
        return self.regression.by_unit(z * (r + self.regression.estimate * z))

    def safe(self, known: int, most: int) -> int:
        """Return the largest size, from `known` to `most`, up to which no set reaches the goal."""
        regression, effort = self.regression, self.effort
        effort.work = min(MOST_WORK, ITERATIONS * iteration_cost(*regression.others.shape))
        if most > 50:  # beyond this, some set takes nearly all that is known of some direction
            reaches = regression.by_unit(regression.hats, np.maximum)
            most = min(
                most, int(1.5 / max(np.median(reaches[:: len(reaches) // 999 + 1]), 1e-9)) + 50
            )
        if not self.test.gaining and self.test.goal != "reverse":
            most = min(most, count_to_reach(self._first_order, regression.estimate) or most)
        self.enough = most if effort.thorough or most < 200 else int(ENOUGH * most)
        low, high, size = known, most + 1, most
        for _ in range(12 if effort.thorough else 6):
            if low >= self.enough or not low < size < high or not effort.in_time:
                break
            effort.job.report("proving, share of the size", low / most)
            for geometry in self._geometries(size):
                low = max(low, self._attempt(geometry, low))
                if low >= min(size, self.enough) or not effort.in_time:
                    break
            high = high if low >= size else size
            if not effort.thorough and low > 0.5 * high and not self.bounds_error:
                break
            size = (low + high) // 2
        return low

    def _geometries(self, size: int) -> Iterator[Geometry]:
        """Yield geometries in which more and more high-leverage rows have their own effects.

        More effects can only lower a residual sum of squares, so the bound holds, and may improve.
        """
        regression = self.regression
        if regression.hats.max() * size > 0.5:
            regression = regression.absorbing_rare(2 * size)
        tried = -1
        for limit in (ALONE, min(0.45, 2 / size), 0.9 / (size + 1)):
            exact = regression.hats > limit
            exact[regression.offsets[-1] :] = False
            count = int(exact.sum())
            if count > tried and (limit == ALONE or count <= max(len(exact) // 20, 4)):
                tried = count
                widened = regression.fitting_highest(exact) if count else regression
                yield Geometry(widened, size)

    def _attempt(self, geometry: Geometry, known: int) -> int:
        size, goal = geometry.most, self.test.goal
        if goal == "sign" or not self.bounds_error:
            return self._holds(geometry, Condition(self.shift), known)
        rows_removed = int(np.sort(self.test.members.sizes)[-size:].sum())
        if goal == "significance" and not self.test.gaining:
            return self._holds(geometry, self._significant(geometry, rows_removed), known)
        below = self._error_from_below(geometry, rows_removed)
        forms = [below.form + self.shift, *[below.form - self.shift] * self.test.gaining]
        proved = size
        for form in forms[::-1]:
            proved = min(proved, self._holds(geometry, Condition(form, below.rest), known))
            if proved <= known:
                break
        if goal == "reverse":
            proved = max(proved, self._holds(geometry, Condition(self.shift), max(proved, known)))
        return proved

    def _falls(self, geometry: Geometry, with_moves: bool) -> Falls:
        falls = []
        for moves in (False, True)[: 1 + with_moves]:
            for given, short in zip(self.regression.pair, geometry.regression.pair, strict=True):
                debits = self.regression.by_unit(given**2) * moves
                trimming = Trimming(geometry, short, debits)
                fall = max(trimming.falls()[-1] + given @ given - short @ short, 0)
                falls.append(min(fall + trimming.rounding, 1.0))
        share = 1.0
        if with_moves and self.regression.levels is None:
            plain = geometry.regression is self.regression
            unwidened = geometry if plain else Geometry(self.regression, geometry.most)
            share = min(unwidened.information.gains[-1] + 1e-6, 1.0)
        return Falls(falls[0], falls[1], falls[-2], falls[-1], share)

    def _significant(self, geometry: Geometry, rows_removed: int) -> Condition:
        likely = largest(self._first_order, geometry.most)
        if self.test.vcov is not None:
            falls = self._falls(geometry, True)
            error = self._robust.upper(geometry.most, rows_removed, falls, likely)
            return Condition(self.shift, Linear(-error.constant, -error.terms))
        # The error times z'z is the root of the determinant, which lies below its tangents.
        taken = self.regression.pair[:, self.regression.rows_of(likely).rows]
        values, axes = np.linalg.eigh(np.eye(2) - taken @ taken.T)
        values = np.maximum(values, 0.05)
        tangent = axes * (np.sqrt(values.prod()) / (2 * values)) @ axes.T
        return Condition(self.shift - self.test.thresholds(rows_removed).max() * tangent)

    def _error_from_below(self, geometry: Geometry, rows_removed: int) -> Condition:
        falls = self._falls(geometry, self.test.vcov is not None)
        if self.test.vcov is not None:
            error = self._robust.lower(geometry.most, rows_removed, falls)
            return Condition(np.zeros((2, 2)), error)
        # Both eigenvalues lie between this and 1, so their product is near their mean's square.
        least = max(1 - falls.z - falls.r, 0)
        return Condition(self.test.thresholds(0)[0] * np.sqrt(least) / (1 + least) * np.eye(2))

    def _holds(self, geometry: Geometry, condition: Condition, known: int) -> int:
        """Return the size up to which the condition holds. It is reliable only above `known`."""
        if condition.rest and not np.isfinite(condition.rest.constant):
            return 0
        middle = self._balanced(condition, geometry.most)
        best = self._holds_at(geometry, condition.columns(middle), condition.rest, known)
        cost = 4 * iteration_cost(len(self.regression.columns), 0)
        for step in (TURN, TURN / 2, TURN / 4)[: 3 if self.effort.thorough else 1]:
            for side in (step, -step):
                while best < min(geometry.most, self.enough) and self.effort.spend(cost):
                    columns = condition.columns(middle + side)
                    proved = self._holds_at(geometry, columns, condition.rest, max(best, known))
                    if proved <= best:
                        break
                    best, middle = proved, middle + side
        return best

    def _balanced(self, condition: Condition, size: int) -> float:
        """Choose the split of the form that minimises the first column's largest squares."""
        pair, turns = self.regression.pair, FIRST_TURNS
        stride = pair.shape[1] // 20_000 + 1
        count = min(max(2 * size // stride, 10), pair[0, ::stride].size)
        firsts = condition.columns(turns[:, None, None])[:, 0] @ pair[:, ::stride]
        return float(turns[np.partition(firsts**2, -count)[:, -count:].sum(axis=1).argmin()])

    def _holds_at(
        self, geometry: Geometry, columns: Floats, rest: Linear | None, known: int
    ) -> int:
        first, second = columns[0] @ geometry.regression.pair, columns[1] @ self.regression.pair
        debits = self.regression.by_unit(second**2)
        constant, terms = rest or (0.0, 0.0)
        trimming = Trimming(geometry, first, debits + terms if rest else debits)
        limit = first @ first - second @ second + constant
        limit -= trimming.rounding * (float((columns**2).sum()) + abs(constant))

        def proved() -> int:
            return max(int(np.count_nonzero(trimming.falls() < limit)) - 1, 0)

        low, high = proved(), geometry.most + 1
        size = known + 1 if known > low else (2 * low + high + 2) // 3
        while low < size < high and low < self.enough:
            if not trimming.stays_below(limit, size, self.effort):
                high = size
            if (low := proved()) <= known and high <= known + 1:
                break
            size = (low + high) // 2
        return low
