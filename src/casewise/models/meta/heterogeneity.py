"""Estimating the variance between studies, for many sets of them at once."""

from dataclasses import replace

import numpy as np

from casewise._grouping import Members
from casewise._types import Bools, Floats, Ints
from casewise.models.common import unit_sums
from casewise.models.meta.elimination import Solved
from casewise.models.meta.sums import LEAST_SHARE, REACH, Sums

# DerSimonian and Laird, Hedges, Hunter and Schmidt, and Sidik and Jonkman.
BY_MOMENTS = ("DL", "HE", "HS", "SJ")
METHODS = ("REML", "ML", "PM", *BY_MOMENTS)
MAX_STEPS = 200
SETTLED = 1e-11  # of a step, relative to the least total variance
PER_DECADE = 4  # points, in the search for a likelihood's highest peak
FEW = 30  # studies, of which any one can raise a new peak


def _equation(solved: Solved, method: str) -> tuple[Floats, Floats]:
    """Return the estimating function, which falls through zero at the estimate, and its slope."""
    if method == "PM":
        return solved.squares - solved.df, -solved.squares_2
    trace, trace_2 = (
        (solved.trace, solved.trace_2) if method == "REML" else (solved.total, solved.total_2)
    )
    return solved.squares_2 - trace, trace_2 - 2 * solved.squares_3


def _root(
    sums: Sums, method: str, starts: Floats, lows: Floats | float, gone: Members | None
) -> tuple[Floats, Bools]:
    """Solve by Newton's method within a bracket. `lows` are below the roots, or else negative."""
    values, least, active = starts.copy(), sums.variances.min(), np.arange(len(starts))
    low, high = np.full(len(starts), lows), np.full(len(starts), np.inf)
    for _ in range(MAX_STEPS):
        at = values[active]
        solved = sums.solve(at, None if gone is None else gone.take(active))
        height, slope = _equation(solved, method)
        below = low[active] = np.where(height > 0, at, low[active])
        above = high[active] = np.where(height > 0, high[active], at)
        with np.errstate(divide="ignore", invalid="ignore"):
            tried = np.maximum(at - height / slope, 0)
            # The equation goes as a power of the total variance, so halving is of its logarithm.
            middle = np.sqrt((np.maximum(below, 0) + least) * (above + least)) - least
        fallback = np.where(np.isinf(above), 3 * (at + least), np.maximum(middle, 0) * (below >= 0))
        inside = (slope < 0) & (below <= tried) & (tried <= above)
        slow = (tried - at > 0.2 * (at + least)) & (above > 3 * (at + least))
        values[active] = np.where(inside, np.maximum(tried, slow * fallback), fallback) * (
            solved.df > 0
        )
        active = active[np.abs(values[active] - at) > SETTLED * (at + least)]
        if not len(active):
            break
    return values, ~np.isin(np.arange(len(starts)), active)


def _grid(sums: Sums) -> Floats:
    """Return variances from zero to beyond any peak of the likelihood."""
    least = sums.variances.min()
    top = max(4 * float(sums.resid @ sums.resid), sums.variances.max())
    count = int(PER_DECADE * np.log10(10 * top / least)) + 2
    return np.append(0, np.geomspace(least / 10, top, count))


def _peaks(sums: Sums, method: str, gone: Members | None) -> tuple[Floats, Floats, Ints]:
    """Return the grid's points after and before each peak, and the problem that each belongs to."""
    grid, count = _grid(sums), 1 if gone is None else len(gone)
    each = np.repeat(np.arange(count), len(grid))
    solved = sums.solve(np.tile(grid, count), None if gone is None else gone.take(each))
    rising = (_equation(solved, method)[0] > 0).reshape(count, -1)
    falls = np.column_stack([np.ones(count, bool), rising[:, :-1]]) & ~rising
    falls[:, -1] |= ~falls.any(axis=1)
    problems, places = np.nonzero(falls)
    return grid[places], np.append(-1, grid)[places], problems


def _highest(sums: Sums, method: str, gone: Members | None) -> tuple[Floats, Bools, int]:
    """Return each problem's highest peak, whether it converged, and the total number of peaks."""
    starts, lows, problems = _peaks(sums, method, gone)
    each = None if gone is None else gone.take(problems)
    values, converged = _root(sums, method, starts, lows, each)
    order = np.lexsort([-sums.solve(values, each).loglik(method == "REML"), problems])
    best = order[np.diff(problems[order], prepend=-1) > 0]
    return values[best], converged[best], len(starts)


def _others(values: Floats, gone: Members | None) -> Floats:
    """Return the sum over the studies that each unit leaves."""
    total: Floats = values.sum(axis=0)[None]
    if gone is None:
        return total
    left = total - unit_sums(values, gone)
    cancelled = (np.abs(left) < LEAST_SHARE * np.abs(total)).reshape(len(gone), -1).any(axis=1)
    for unit in np.flatnonzero(cancelled):
        left[unit] = np.delete(values, gone.take(np.array([unit])).rows, axis=0).sum(axis=0)
    return np.asarray(left)


def _unweighted(sums: Sums, gone: Members | None) -> tuple[Solved, float]:
    """Solve with the same variance for every study, and return that variance too."""
    common = float(sums.variances.min() + sums.centre)
    equal = replace(sums, variances=np.full(len(sums.x), common), centre=0.0)
    return equal.solve(np.zeros(1 if gone is None else len(gone)), gone), common


def _by_moments(sums: Sums, method: str, gone: Members | None) -> Floats:
    if method == "HE":
        solved, common = _unweighted(sums, gone)
        seen = _others(sums.x[:, :, None] * (sums.x * sums.variances[:, None])[:, None], gone)
        expected = _others(sums.variances, gone) - (solved.cov * seen).sum(axis=(1, 2)) / common
        excess, divisor = common * solved.squares - expected, solved.df * 1.0
    elif method == "SJ":
        n = len(sums.x)
        level = np.full((n, 1), np.sqrt(sums.variances.min() / n))
        centred = sums.effects - np.median(sums.effects)
        crude, common = _unweighted(Sums(level, centred, sums.variances, 0.0, centred), gone)
        first = common * crude.squares / (crude.df + 1)
        solved = sums.solve(first, gone)
        excess, divisor = first * solved.squares, solved.df * 1.0
    else:
        solved = sums.solve(np.zeros(1 if gone is None else len(gone)), gone)
        count = _others(np.ones(len(sums.x)), gone)
        excess = solved.squares - (solved.df if method == "DL" else count)
        divisor = solved.trace if method == "DL" else solved.total
    return np.asarray(np.maximum(excess, 0) / np.where(solved.df > 0, divisor, np.inf))


def estimate(sums: Sums, method: str) -> tuple[float, bool, bool]:
    """Return the estimate, whether it converged, and whether it is the only peak."""
    if method in BY_MOMENTS:
        return float(_by_moments(sums, method, None)[0]), True, True
    values, converged, peaks = _highest(sums, method, None)
    return float(values[0]), bool(converged[0]), peaks == 1


def estimate_without(
    sums: Sums, method: str, gone: Members, unimodal: bool
) -> tuple[Floats, Bools]:
    """Estimate the variance without each unit, starting from the estimate of all the studies."""
    if method in BY_MOMENTS:
        return _by_moments(sums, method, gone), np.ones(len(gone), bool)
    values, converged = _root(sums, method, np.full(len(gone), sums.centre), -1.0, gone)
    # A likelihood that has changed much, or had several peaks, may now be higher at another.
    moved = np.abs(values - sums.centre) > REACH * (sums.variances.min() + sums.centre)
    doubtful = np.flatnonzero((moved | (not unimodal) | (len(sums.x) <= FEW)) & (method != "PM"))
    if len(doubtful):
        values[doubtful], converged[doubtful], _ = _highest(sums, method, gone.take(doubtful))
    return values, converged
