"""Shrink a set by judging every unit again at the refit without it, for a model that needs refits.

A greedy search chose its first units at estimates far from the goal. At the last refit, one step
tells both what deleting a kept unit would gain, and what putting back a removed one would lose.
"""

import numpy as np

from casewise._types import Floats, Ints
from casewise.core.capabilities import Capability
from casewise.influence.overturning.coefficient_test import CoefficientTest, Retest
from casewise.influence.overturning.paths import RemovalPath, Shortest
from casewise.influence.ranks import largest
from casewise.influence.robust.split import added_side, known_rows

PATIENCE = 3  # refits in a row that give no smaller set
MOST_REFITS = 12
# A smaller set is refitted if it seems to miss by less than this share of what its swaps gain, plus
# so many times the likely error in one unit's gain.
HOPE, DOUBT = 0.5, 6.0


def _losses(test: CoefficientTest, now: Retest, removed: Ints) -> Floats:
    """Return how far from the goal putting back each of the ascending `removed` units would go."""
    refit, job = now.fitted[0], test.job
    inside = np.ones(len(test.members), bool)
    inside[removed] = False
    known = known_rows(test.model, test.units, inside)
    side = added_side(test.model, test.units, ~inside, refit.as_estimates(), known, job)
    (axis, length), p = test.axis(refit), refit.scale.rank
    steps, (shares, squares) = np.empty((len(removed), p)), np.zeros((2, len(removed)))
    for batch in job.batches("swapping", len(removed), 1e3 + side.units.sizes * 10.0 * p + p**3):
        members = side.units.part(batch)
        scores, information = side.model.operator.step_terms(members, job, added=True)
        sides = np.stack([scores, information @ axis[:, 0]], axis=2)
        solved = np.linalg.solve(np.eye(p) + information, sides)
        steps[batch], shares[batch] = -solved[:, :, 0], solved[:, :, 1] @ axis[:, 0]
        if refit.scale.known is None and side.model.whitened is not None:
            rows, index = side.model.whitened.unit_rows(members, job)
            squares[batch] = np.add.reduceat(rows[index, -1] ** 2, members.offsets[:-1])
            squares[batch] += np.vecdot(scores, steps[batch])
    changes, ratios = length * (steps @ axis[:, 0]), 1 - shares
    if test.robust:
        ratios = ratios**2 + (changes / now.se) ** 2
    elif refit.scale.known is None:
        ratios *= (1 + squares) / (1 + side.units.sizes / refit.scale.divisor)
    return np.asarray(test.margins(now, steps, ratios) - now.margin)


def _best_by_one_step(
    test: CoefficientTest, now: Retest, removed: Ints, count: int
) -> tuple[Ints, Floats]:
    """Rank so many units by their worth at a refit, and predict each leading set's margin."""
    worths = test.gains(now).values
    with np.errstate(all="ignore"):  # a removed unit may have an absurd mean at this refit
        losses = _losses(test, now, np.sort(removed))
    worths[np.sort(removed)] = np.where(np.isfinite(losses), losses, 1e3 * now.se)
    with_none = now.margin + worths[removed].sum()
    order = largest(worths, count)
    return order, with_none - worths[order].cumsum()


def swapped(
    test: CoefficientTest, removal: RemovalPath, surprise: float, shortest: Shortest
) -> RemovalPath:
    """Return a path with no more units. `surprise` is the relative error of predicted gains."""
    # Absorbed effects of the removed units have no estimates at the refit.
    can_add = test.model.can(Capability.TRIMMING) and test.model.absorbed_effects is None
    if not (can_add and removal.last.reached):
        return removal
    now, removed, idle = removal.last, np.array(removal.removed), 0
    tried = {frozenset(removal.removed)}
    while idle < PATIENCE and len(tried) <= MOST_REFITS and len(removal.removed) > 1:
        if now.model is None or now.is_perfect or now.model.scale.rank < test.model.scale.rank:
            break
        order, margins = _best_by_one_step(test, now, removed, len(removal.removed))
        fewer = len(removal.removed) - 1
        size = min(int(np.append(margins < 0, True).argmax()) + 1, fewer)
        swaps = now.margin - margins[len(removed) - 1]
        last_gain = margins[size - 1] - margins[size]
        if margins[size - 1] > HOPE * swaps + DOUBT * surprise * last_gain:
            break
        if (chosen := frozenset(order[:size].tolist())) in tried:
            break
        tried.add(chosen)
        # The units that stay keep their order, which is that in which they helped most.
        stay = [unit for unit in removal.removed if unit in chosen]
        removed = np.array(stay + order[:size][~np.isin(order[:size], stay)].tolist())
        now, idle = test.without(removed.tolist()), idle + 1
        if now.reached:
            removal, idle = shortest.offer(RemovalPath.along(test, removed.tolist(), now)), 0
    return removal
