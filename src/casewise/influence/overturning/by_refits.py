"""The search for any model that can be fitted again: it ranks the units afresh after each refit.

The units that help most are in the set whatever the later rankings are. So most of those that seem
needed go at once, and only the last few are chosen near the goal.
"""

import enum
import time

import numpy as np

from casewise._runtime import OutOfTimeError, seconds_left
from casewise._types import Floats, Ints
from casewise.influence.overturning.coefficient_test import CoefficientTest, Gains, Retest
from casewise.influence.overturning.exchange import ONE_AT_A_TIME, count_to_reach
from casewise.influence.overturning.paths import RemovalPath, Shortest
from casewise.influence.ranks import largest

SHORTLIST, LAST_FEW = 5, 2  # so many are compared by refits, when only so many more seem needed
AT_ONCE = 0.8  # the share of the units that seem needed which a quick step takes
LAST_STEP = 0.35  # the most standard errors that the step to the goal may cover with several units
MOST_SHARE = 0.15  # of the information on the target, which one step may take
SURPRISE = 0.15  # a larger relative error in a step's predicted gain makes later steps shorter
DOUBT = 2.0  # one unit's gain may be wrong by so many times that error
NEAR_MISS = 0.3  # a set that seems to miss by less than this share of a unit's gain is refitted
OVERSHOOT = 1.3  # of the units that seem needed, when there is time for only one more step


class Pace(enum.Enum):
    QUICK = enum.auto()  # a few refits in all
    STEPWISE = enum.auto()  # a refit for each of the last units
    CAREFUL = enum.auto()  # refits of a shortlist for each of those


class Greedy:
    """Removes the units that help most, judged afresh on each refit, up to half of them."""

    def __init__(self, test: CoefficientTest, pace: Pace, shortest: Shortest) -> None:
        self.test, self.pace, self.shortest = test, pace, shortest
        self.removal = RemovalPath.empty(test)
        self.overshot: RemovalPath | None = None  # it reached the goal, perhaps by more than enough
        self.barred: list[int] = []  # without these there is no refit
        self.surprise = 0.0  # the largest relative error so far in a step's predicted gain

    def run(self) -> RemovalPath:
        test, step_seconds = self.test, 0.0
        while not (self.removal.last.reached or self.removal.last.is_perfect):
            most = len(self.overshot.removed) - 1 if self.overshot else test.most
            if (count := len(self.removal.removed)) >= most:
                break
            test.job.report("removing, share of the limit", count / test.most)
            began, gains = time.monotonic(), test.gains(self.removal.last)
            gains.values[self.barred] = -np.inf
            if seconds_left() < 3 * step_seconds and not self.shortest.path.last.reached:
                self._hurry(gains, most - count)
            if not self._step(gains, most - count):
                break
            step_seconds = time.monotonic() - began
        if self.overshot and not self.removal.last.reached:
            return self.overshot
        return self.shortest.offer(self.removal)

    def _hurry(self, gains: Gains, room: int) -> None:
        """Try to pass the goal in one step, so that a search which is cut short has some set."""
        if needed := count_to_reach(gains.values, self.removal.last.margin):
            chosen = largest(gains.values, min(int(OVERSHOOT * needed) + 1, room))
            if (longer := self._with_all(chosen, gains)) and longer.last.reached:
                raise OutOfTimeError

    def _wanted(self, needed: int) -> int:
        """Choose how many units the next step takes."""
        now = self.removal.last
        if self.pace is not Pace.QUICK:
            return needed // 4 if needed > ONE_AT_A_TIME else 1
        if self.surprise > SURPRISE:
            return needed // 3
        return needed if now.margin < LAST_STEP * now.se else int(AT_ONCE * needed)

    def _step(self, gains: Gains, room: int) -> bool:
        """Remove some units, and tell whether to go on."""
        if not (usable := int(np.count_nonzero(gains.values > -np.inf))):
            return False
        needed = count_to_reach(gains.values, self.removal.last.margin) or usable // 4
        count = min(self._wanted(needed), room)
        order = largest(gains.values, min(max(count, SHORTLIST), usable))
        if self.pace is Pace.QUICK:
            count = min(count, int(gains.shares[order].cumsum().searchsorted(MOST_SHARE)))
        while count > 1:
            if (longer := self._with_all(chosen := order[:count], gains)) is None:
                count //= 2
            elif not longer.last.reached:
                self.removal = longer
                return True
            else:
                self.overshot, margins = longer, self._margins_along(chosen, gains, longer.last)
                if margins[-2] > NEAR_MISS * (margins[-2] - margins[-1]) and count <= SHORTLIST:
                    return False
                short = min(int(np.count_nonzero(margins >= 0)), count - 1)
                count = short if self.pace is Pace.QUICK else 1
        compared = SHORTLIST if self.pace is Pace.CAREFUL or needed <= LAST_FEW else 1
        self._remove_one(order[:compared], gains)
        return True

    def _margins_along(self, chosen: Ints, gains: Gains, end: Retest) -> Floats:
        """Predict the margin as each unit goes, with the gains scaled to meet the refit `end`."""
        start, sums = self.removal.last.margin, np.cumsum(gains.values[chosen])
        # Gains that foresaw no progress say nothing of the path, so the units then count equally.
        shares = sums / sums[-1] if sums[-1] > 0 else np.arange(1, len(sums) + 1) / len(sums)
        return np.asarray(start - shares * (start - end.margin))

    def _refit(self, chosen: Ints, gains: Gains) -> Retest:
        now, predicted = self.removal.last, gains.values[chosen].sum()
        outcome = self.test.without([*self.removal.removed, *chosen.tolist()])
        if outcome.model is not None and predicted > 0:
            self.surprise = max(self.surprise, abs((now.margin - outcome.margin) / predicted - 1))
        return outcome

    def _with_all(self, chosen: Ints, gains: Gains) -> RemovalPath | None:
        """Extend the path by these units at once, unless that leaves no fit or passes the goal."""
        test, outcome = self.test, self._refit(chosen, gains)
        losing = test.goal == "significance" and not test.gaining
        # A long step can leap over the estimates that are not significant.
        leapt = losing and not outcome.reached and test.sign * outcome.estimate < 0
        if outcome.model is None or leapt:
            return None
        between = np.full((2, len(chosen) - 1), np.nan)
        if test.is_exact and test.separate:
            between[0] = test.estimates_along(self.removal.last, chosen[:-1])
        return self.shortest.offer(self.removal.extended(chosen.tolist(), outcome, between))

    def _remove_one(self, shortlist: Ints, gains: Gains) -> None:
        """Remove the best of these units. Those whose gains are too near to call are refitted."""
        outcomes: dict[int, Retest] = {}
        margin, careful = self.removal.last.margin, self.pace is Pace.CAREFUL
        for unit in shortlist.tolist():
            best = min((outcome.margin for outcome in outcomes.values()), default=np.inf)
            if best < np.inf and (self.test.exact_gains or (best < 0 and not careful)):
                break
            doubt = DOUBT * (self.surprise + gains.shares[unit]) * abs(gains.values[shortlist[0]])
            if careful or not margin - gains.values[unit] - doubt >= best:
                outcomes[unit] = self._refit(np.array([unit]), gains)
        self.barred += [unit for unit, outcome in outcomes.items() if outcome.model is None]
        unit = min(outcomes, key=lambda unit: outcomes[unit].margin)
        if outcomes[unit].model is not None:
            self.removal = self.removal.extended([unit], outcomes[unit])


def pruned(test: CoefficientTest, removal: RemovalPath, shortest: Shortest) -> None:
    """Put back each unit that the set does not need in order to reach the goal."""
    for unit in removal.removed[:-1]:
        fewer = [other for other in removal.removed if other != unit]
        if (refit := test.without(fewer)).reached:
            removal = shortest.offer(RemovalPath.along(test, fewer, refit))
