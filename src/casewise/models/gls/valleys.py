"""The lowest minimum of a smooth function of one variable, which may have several."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from casewise._types import Floats

NUDGE = 3e-4


class Floor(NamedTuple):
    value: float
    place: float


def lowest(
    function: Callable[[float], float], grid: Floats, values: Floats, to_beat: float = np.inf
) -> Floor:
    """Descend each valley in the function's `values` on a grid that is fine enough to show all.

    A valley that cannot reach below `to_beat` is passed over.
    """
    best = Floor(float(values.min()), float(grid[values.argmin()]))
    places = np.arange(len(grid))
    before, after = np.maximum(places - 1, 0), np.minimum(places + 1, len(grid) - 1)
    valleys = np.flatnonzero((values <= values[before]) & (values <= values[after]))
    for k in valleys[np.argsort(values[valleys])]:
        # A parabola's floor is below its lowest point on the grid by at most a quarter of this.
        rise = max(values[before[k]], values[after[k]]) - values[k]
        if values[k] - rise < min(best.value, to_beat):
            best = min(best, _descend(function, grid[before[k]], grid[after[k]]))
    return best


def _descend(function: Callable[[float], float], low: float, high: float) -> Floor:
    from scipy import optimize

    minimum = optimize.minimize_scalar(
        function, bounds=(low, high), method="bounded", options={"xatol": 1e-5}
    )
    place, middle = float(minimum.x), float(minimum.fun)
    # Values alone place a minimum to half the digits. A wider parabola does better.
    left, right = function(place - NUDGE), function(place + NUDGE)
    if abs(left - right) < left - 2 * middle + right:
        place += NUDGE / 2 * (left - right) / (left - 2 * middle + right)
    return Floor(middle, place)
