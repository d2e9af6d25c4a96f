"""Find the few units that alone inform a combination of the estimates, as a rare level's rows do.

Each of them moves that combination far, and no other unit moves it. So they would stand apart from
the other units whatever their values were, and can only be compared with each other.
"""

from collections.abc import Callable

import numpy as np

from casewise._types import Floats, Ints
from casewise.influence.ranks import largest

ITERATIONS, FLOOR = 25, 1e-9
CANDIDATE_COST = 0.01  # so low that no direction is bent to spare one of a level's units
MOST_REST = 0.25  # of the level's absolute changes, that all the other units' may sum to
MOST_NET = 0.7  # the length of a level's summed changes, which is 1 for a gross value
LEAST_MISFIT = 0.01  # of the largest change, by which a level's changes fail to add up
MOST_MISSES = 10


def rare_levels(
    changes: Floats, candidates: Ints, change_without: Callable[[Ints], Floats]
) -> list[Ints]:
    """Return the units of each level that holds a candidate.

    A level's changes cancel, as its residuals do. So do those of opposite gross values. But theirs
    add up to the change without them all, whereas a refit without a level has lost its estimate.
    """
    levels: list[Ints] = []
    left, spreads, axes = np.linalg.svd(changes, full_matrices=False)
    if (rank := np.count_nonzero(spreads > 1e-12 * spreads[0])) < 2:
        return levels
    standard, to_standard = left[:, :rank], axes[:rank].T / spreads[:rank]
    placed, misses = np.zeros(len(changes), bool), 0
    costs = np.ones(len(changes))
    costs[candidates] = CANDIDATE_COST
    for unit in candidates:
        if placed[unit] or misses == MOST_MISSES:
            continue
        direction = _sparsest_direction(standard, costs, unit)
        along = standard @ direction
        level = _movers(np.abs(along))
        is_new = len(level) > 1 and unit in level and not placed[level].any()
        if is_new and np.linalg.norm(standard[level].sum(axis=0)) < MOST_NET:
            misfit = change_without(level) @ to_standard @ direction - along[level].sum()
            if np.isnan(misfit) or abs(misfit) > LEAST_MISFIT * np.abs(along).max():
                levels.append(np.sort(level))
                placed[level] = True
                continue
        misses += 1
    return levels


def _sparsest_direction(changes: Floats, costs: Floats, unit: int) -> Floats:
    """Minimise the weighted sum of absolute changes along a direction, with this unit's at 1."""
    weights = costs
    for _ in range(ITERATIONS):
        direction = np.linalg.solve(changes.T * weights @ changes, changes[unit])
        direction /= changes[unit] @ direction
        weights = costs / np.maximum(np.abs(changes @ direction), FLOOR)
    return np.asarray(direction)


def _movers(sizes: Floats) -> Ints:
    """Return the units above the widest gap in the upper half, if the rest add up to little."""
    order = largest(sizes, len(sizes) // 2)
    movers = order[: np.argmin(np.diff(np.log(np.maximum(sizes[order], FLOOR)))) + 1]
    return movers if sizes.sum() < (1 + MOST_REST) * sizes[movers].sum() else movers[:0]
