"""Trying every set of each size in turn, by branch and bound or by refits."""

import math

import numpy as np

from casewise._runtime import BATCH_COST
from casewise.influence.overturning.coefficient_test import CoefficientTest
from casewise.influence.overturning.effort import Effort
from casewise.influence.overturning.exchange import ONE_AT_A_TIME
from casewise.influence.overturning.paths import RemovalPath
from casewise.influence.subsets.blocks import build_blocks
from casewise.influence.subsets.branch_and_bound import BranchAndBound
from casewise.influence.subsets.shared_sets import every_subset

POLL_COST = 6.7e6  # of branch and bound's work between two looks at the clock
FEW = 10
LEAST_GROWTH = 0.7  # of the last growth in its work from size to size, which is taken to go on

Outcome = tuple[int, RemovalPath | None]  # a lower bound on the size, and any set of that size


def smallest(test: CoefficientTest, sizes: range, effort: Effort) -> Outcome:
    """Try every set of each size in turn. All smaller sizes must have been ruled out."""
    if sizes and sizes.start == 1 and test.exact_gains and effort.in_time:
        ruled_out = True
        for unit in test.may_reach_alone().tolist():
            if (path := RemovalPath.along(test, [unit])).last.reached:
                return 1, path
            ruled_out &= path.last.conclusive
        if not ruled_out:
            return 1, None
        sizes = sizes[1:]
    if not sizes or not effort.in_time:
        return sizes.start, None
    if test.goal == "sign" and test.exact_gains and not test.is_swamped(sizes.stop - 1):
        # Shared effects weaken branch and bound, which then cannot rule out many sizes.
        near = test.separate or sizes.start <= FEW or len(sizes) <= sizes.stop / 4
        hopeful = near and sizes.stop <= ONE_AT_A_TIME
        if (hopeful or (effort.thorough and sizes.start < ONE_AT_A_TIME)) and test.has_bounds:
            return _by_branching(test, sizes, effort)
    for size in sizes:
        count = math.comb(len(test.units.live), min(size, 2 * FEW))
        cost = test.screening_cost(size)
        if size > 2 * FEW or not effort.can_afford(count * (cost or test.refit_cost)):
            return size, None
        at_once = int(np.clip(BATCH_COST / (cost or BATCH_COST), 1, 10_000))
        ruled_out = True
        for some in every_subset(len(test.units.live), size, at_once):
            if not effort.spend(cost * len(some)):
                return size, None
            for subset in (some[test.may_reach(some)] if cost else some).tolist():
                if not effort.spend(test.refit_cost):
                    return size, None
                if (refit := test.without(subset)).reached:
                    return size, RemovalPath.along(test, subset)
                ruled_out &= refit.conclusive
        if not ruled_out:  # a refit that failed proves nothing
            return size, None
    return sizes.stop, None


def _by_branching(test: CoefficientTest, sizes: range, effort: Effort) -> Outcome:
    """Rule out each size by branch and bound on the change in the coefficient."""
    axis, length = test.axis(test.model)
    blocks = build_blocks(test.model, test.units, test.sign * axis, test.job)
    needed = abs(test.start.estimate) / length
    # From a distant origin, a longer change is a change in the direction wanted.
    origin = 10 * needed + 1e-3
    floor = (origin + needed) * (1 - 1e-10) - 100 * blocks.noise  # a refit judges a near miss
    cost = POLL_COST * max(blocks.offsets[-1] / len(blocks.usable) / 3, 1)  # it counts no rows
    visits, expected = np.inf, 0.0
    for size in sizes:
        if size > ONE_AT_A_TIME or not effort.can_afford(expected):
            return size, None
        before = effort.work
        proof = BranchAndBound(
            blocks, size, 1, lambda: effort.spend(cost), origin=origin, floor=floor
        )
        proof.run()
        for _, subset in proof.ranking():
            smaller = RemovalPath.along(test, test.units.live.searchsorted(subset).tolist())
            return size, smaller if smaller.last.reached else None
        if proof.brancher.open_bound > 0:
            return size, None
        growth, visits = proof.brancher.visited / visits, max(proof.brancher.visited, 1)
        expected = max(before - effort.work - cost, 0) * LEAST_GROWTH * growth
    return sizes.stop, None
