"""Good sets with which a search starts, and which it returns if its time runs out."""

from collections.abc import Callable

import numpy as np

from casewise._kernels.subsets.branching import Brancher
from casewise._types import Ints
from casewise.influence.ranks import largest

SHORTLIST = 1000  # candidates, beyond a few for each place to fill
GREEDY_COST = 5e8  # rough nanoseconds, within which every candidate is tried at every step
MOST_ASCENTS = 30


def greedy(
    brancher: Brancher, units: Ints, size: int, scan_cost: float, report: Callable[[], object]
) -> Ints | None:
    """Add the unit that gives the longest change, `size` times. None means that none was estimable.

    If that many scans cost too much, the choice is among the leading units, which are listed afresh
    whenever the set has doubled.
    """
    chosen, listed, renewal = np.empty(size, np.intp), units, 0
    for depth in range(size):
        report()
        if renewed := depth == renewal:
            listed = np.delete(units, units.searchsorted(chosen[:depth]))
        bounds = brancher.scan(depth, listed)[1]
        if renewed and size * scan_cost > GREEDY_COST:
            leading = largest(bounds, SHORTLIST + 4 * depth)
            listed, bounds, renewal = listed[leading], bounds[leading], max(2 * depth, 1)
        if (best := brancher.best_next(depth, listed, bounds)) < 0:
            return None
        chosen[depth], listed = listed[best], np.delete(listed, best)
        brancher.follow(chosen[depth : depth + 1], depth)
    return chosen


def ascend(brancher: Brancher, subset: Ints, units: Ints) -> tuple[Ints, Ints]:
    """Swap many members at once for the units of steepest slope, while the exact change grows.

    With one coefficient this is Dinkelbach's iteration. The `units` are ascending, and hold the
    subset. Returns the last set, and the leading units.
    """
    size, length = len(subset), _length(brancher, subset)
    if length < 0:
        return subset, units
    if len(units) > (count := SHORTLIST + 4 * size):
        units = np.union1d(subset, units[largest(brancher.scan(size, units)[0], count)])
    for _ in range(MOST_ASCENTS):
        slopes, places = brancher.scan(size, units)[0], units.searchsorted(subset)
        weakest = places[np.argsort(slopes[places], kind="stable")]
        of_members, slopes[places] = slopes[weakest], -np.inf
        strongest = largest(slopes, size)
        swaps = int(np.count_nonzero(slopes[strongest] > of_members))
        while swaps:
            trial = units[np.append(strongest[:swaps], weakest[swaps:])]
            if (longer := _length(brancher, trial)) > length:
                subset, length = trial, longer
                break
            swaps //= 2
        if not swaps:
            break
    return subset, units


def _length(brancher: Brancher, subset: Ints) -> float:
    """Offer the set and return the length of its change, or -1 if it is not estimable."""
    if not brancher.follow(subset):
        return -1.0
    return float(np.linalg.norm(brancher.change_at(len(subset))))
