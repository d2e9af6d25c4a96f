"""The search for any model that can be fitted again: it ranks the units afresh after each refit."""

from dataclasses import dataclass

import numpy as np

from casewise._types import Floats, Ints
from casewise.influence.overturning.coefficient_test import CoefficientTest, Retest
from casewise.influence.overturning.exchange import ONE_AT_A_TIME, count_to_reach

SHORTLIST = 5


@dataclass
class RemovalPath:
    removed: list[int]  # live units, in order
    path: list[tuple[float, float]]  # the estimate and its standard error, from the full fit on
    last: Retest

    @classmethod
    def empty(cls, test: CoefficientTest) -> "RemovalPath":
        return cls([], [(test.start.estimate, test.start.se)], test.start)

    @classmethod
    def along(cls, test: CoefficientTest, removed: list[int]) -> "RemovalPath":
        path, last = cls.empty(test).path, test.start
        for count in range(1, len(removed) + 1):
            last = test.without(removed[:count])
            path.append((last.estimate, last.se))
        return cls(removed, path, last)

    def extend(self, units: list[int], estimates: Floats, errors: Floats, last: Retest) -> None:
        """Append the units. `estimates` and `errors` cover all but the last, which has a refit."""
        self.path += [*zip(estimates.tolist(), errors.tolist(), strict=True)]
        self.path.append((last.estimate, last.se))
        self.removed, self.last = self.removed + units, last


def greedy(test: CoefficientTest) -> RemovalPath:
    """Remove whichever unit helps most, judged afresh on each refit, up to half of them."""
    removal, most = RemovalPath.empty(test), test.most
    barred: list[int] = []
    while not (removal.last.reached or removal.last.is_perfect) and len(removal.removed) < most:
        test.job.report("removing, share of the limit", len(removal.removed) / most)
        gains = test.gains(removal.last)
        gains[barred] = np.nan
        order = np.argsort(-gains, kind="stable")[: np.count_nonzero(~np.isnan(gains))]
        if not len(order):
            break
        needed = count_to_reach(gains[order], removal.last.margin) or len(order) // 4
        if needed > ONE_AT_A_TIME:
            room = most - len(removal.removed)
            if _remove_together(test, removal, order[: min(needed // 4, room)]):
                continue
        # A gain is exact only with the model's own standard error and nothing else to estimate.
        shortlist = order[: 1 if test.exact_gains else SHORTLIST].tolist()
        outcomes = {unit: test.without([*removal.removed, unit]) for unit in shortlist}
        barred += [unit for unit, outcome in outcomes.items() if outcome.model is None]
        unit = min(outcomes, key=lambda unit: outcomes[unit].margin)
        if outcomes[unit].model is not None:
            removal.extend([unit], np.zeros(0), np.zeros(0), outcomes[unit])
    return removal


def _remove_together(test: CoefficientTest, removal: RemovalPath, chosen: Ints) -> bool:
    """Remove the chosen units at once, unless that reaches the goal or leaves no fit."""
    outcome = test.without([*removal.removed, *chosen.tolist()])
    if outcome.model is None or outcome.reached:
        return False
    if test.goal == "significance" and not test.gaining and test.sign * outcome.estimate < 0:
        # The step leapt over the estimates that are not significant.
        return len(chosen) > 1 and _remove_together(test, removal, chosen[: len(chosen) // 2])
    between = test.estimates_along(removal.last, chosen[:-1])
    removal.extend(chosen.tolist(), between, np.full(len(between), np.nan), outcome)
    return True


def pruned(test: CoefficientTest, removal: RemovalPath) -> RemovalPath:
    """Put back each unit that the set does not need in order to reach the goal."""
    kept = removal.removed
    for unit in removal.removed[:-1]:
        fewer = [other for other in kept if other != unit]
        kept = fewer if test.without(fewer).reached else kept
    return removal if kept is removal.removed else RemovalPath.along(test, kept)
