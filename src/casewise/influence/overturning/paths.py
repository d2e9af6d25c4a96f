"""The units that a search has removed, in order, with the estimate after each."""

from dataclasses import dataclass

import numpy as np

from casewise._types import Floats
from casewise.influence.one_step import one_step
from casewise.influence.overturning.coefficient_test import CoefficientTest, Retest
from casewise.influence.overturning.effort import REFIT_BUDGET
from casewise.influence.overturning.exchange import ONE_AT_A_TIME

MOST_SPACED = 8


@dataclass(frozen=True, eq=False)
class RemovalPath:
    removed: list[int]  # live units, in order
    # The estimate and its standard error from the full fit on. Either is NaN until it is computed.
    path: list[tuple[float, float]]
    last: Retest

    @classmethod
    def empty(cls, test: CoefficientTest) -> "RemovalPath":
        return cls([], [(test.start.estimate, test.start.se)], test.start)

    @classmethod
    def along(
        cls, test: CoefficientTest, removed: list[int], last: Retest | None = None
    ) -> "RemovalPath":
        """Refit without these units, unless `last` is that refit."""
        return cls.empty(test).extended(removed, last or test.without(removed))

    def extended(
        self, units: list[int], last: Retest, between: Floats | None = None
    ) -> "RemovalPath":
        """Append the units. `between` has the estimates and the errors after all but the last."""
        between = np.full((2, len(units) - 1), np.nan) if between is None else between
        path = [*self.path, *zip(*between.tolist(), strict=True), (last.estimate, last.se)]
        return RemovalPath(self.removed + units, path, last)

    def completed(self, test: CoefficientTest) -> Floats:
        """Return the path, with refits for its last steps and for a few of the earlier ones.

        Between those, the estimates are interpolated if the units' steps add.
        """
        size, path = len(self.removed), np.array(self.path)
        affordable = REFIT_BUDGET / test.refit_cost * (5 if size <= ONE_AT_A_TIME else 0.1)
        always = test.is_exact and size <= ONE_AT_A_TIME
        first = max(size - (size if always else min(int(affordable), ONE_AT_A_TIME)), 1)
        spaced = np.linspace(0, first, 2 + min(int(REFIT_BUDGET / test.refit_cost), MOST_SPACED))
        earlier = [count for count in set(spaced.astype(int).tolist()) if np.isnan(path[count, 0])]
        for count in [*earlier, *range(first, size)]:
            if np.isnan(path[count, 1]):
                refit = test.without(self.removed[:count])
                path[count] = (refit.estimate, refit.se)
        unknown = np.flatnonzero(np.isnan(path[:first, 0]))
        if len(unknown) and test.separate and not test.is_exact:
            path[unknown, 0] = self._interpolated(test, path[:, 0])[unknown]
        return path

    def _interpolated(self, test: CoefficientTest, estimates: Floats) -> Floats:
        """Sum the units' steps from the full fit, and bend that curve to meet the refits."""
        axis, length = test.axis(test.model)
        chosen = test.units.among(np.array(self.removed))
        steps = one_step(test.model, chosen, axis, test.job, steps=True).steps
        assert steps is not None
        changes = np.append(0, np.nan_to_num(steps @ axis[:, 0])) * -length
        curve, known = estimates[0] + changes.cumsum(), ~np.isnan(estimates)
        # The gap grows about as the square of the distance travelled.
        travelled = np.abs(changes).cumsum()
        gaps = (estimates - curve)[known] / np.maximum(travelled[known], 1e-300)
        return np.asarray(curve + travelled * np.interp(travelled, travelled[known], gaps))


class Shortest:
    """The best path that any search has offered, which survives if time runs out."""

    def __init__(self, test: CoefficientTest) -> None:
        self.path = RemovalPath.empty(test)

    def offer(self, path: RemovalPath) -> RemovalPath:
        """Keep the latest of the shortest paths that reach the goal, or else the longest path."""
        size, best = len(path.removed), len(self.path.removed)
        if self.path.last.reached:
            self.path = path if path.last.reached and size <= best else self.path
        elif path.last.reached or size > best:
            self.path = path
        return path
