"""REML or ML estimates of a correlation structure."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import lapack

from casewise._kernels.correlated import patterns as kernel
from casewise._runtime import Job
from casewise._types import Floats
from casewise.core.estimates import Scale
from casewise.core.triangles import condition_of, invert_lower, triangle
from casewise.models.gls.condensed import Whitened, by_gap, by_size
from casewise.models.gls.curvature import derivatives
from casewise.models.gls.structures import Autoregressive, Exchangeable, Structure, Unstructured
from casewise.models.gls.valleys import lowest

EDGE = 1e-9  # how near its bounds a correlation may come, as a share of their distance
SPACING = 0.5  # of the scans, in logarithms. Each term of a deviance bends over about 1
TIE = 1e-7  # deviances this close differ by the rounding of a nearly singular matrix
MAX_STEPS = 500
SCORING_STEPS = 100  # with few clusters scoring can crawl, so Newton's method then takes over
MILD = 50  # a condition number, whose square the cross-products lose


@dataclass(frozen=True, eq=False)
class ProfileFit:
    """The fit at one value of the structure."""

    structure: Structure
    lower: Floats  # of the whitened rows
    log_det: float
    deviance: float  # up to a constant


def profile_at(structure: Structure, rows: Floats, scale: Scale) -> ProfileFit:
    white, log_det = structure.whiten(rows)
    lower = triangle(white).T.copy()
    return ProfileFit(structure, lower, log_det, _deviance(lower, log_det, scale))


def _deviance(factor: Floats, log_det: float, scale: Scale) -> float:
    with np.errstate(divide="ignore"):
        logs = 2 * np.log(factor.diagonal())
    return float(log_det + scale.unbiased * logs[:-1].sum() + scale.count * logs[-1])


def estimate(structure: Structure, rows: Floats, scale: Scale, job: Job) -> tuple[ProfileFit, bool]:
    """Return the fit at the estimates, and whether they are clear of a singular matrix."""

    def deviance(whiten: Callable[[Any], Whitened], tried: Structure) -> float:
        job.report("fitting", 0)
        white, log_det = whiten(tried)
        return _deviance(triangle(white), log_det, scale)

    converged = True
    if isinstance(structure, Unstructured):
        return _by_scoring(structure, rows, scale, job)
    if isinstance(structure, Exchangeable):
        profile = partial(deviance, by_size(structure, rows))
        structure, converged = _exchangeable(structure, profile, scale)
    elif isinstance(structure, Autoregressive):
        profile = partial(deviance, by_gap(structure, rows))
        structure, converged = _autoregressive(structure, profile)
    return profile_at(structure, rows, scale), converged


def _exchangeable(
    structure: Exchangeable, deviance: Callable[[Structure], float], scale: Scale
) -> tuple[Structure, bool]:
    """Scan the logit of the range. Slopes between and within clusters can each have a valley."""
    low, high = structure.bounds

    def at(logit: float) -> Structure:
        return structure.at(np.array([low + (high - low) / (1 + np.exp(-logit))]))

    sizes, end = structure.members.sizes, -np.log(EDGE)
    grid = _grid(-end, max(-end, -np.log(sizes.max()) - 4), 6, end)
    values = np.array([deviance(at(logit)) for logit in grid])
    if np.ptp(values[np.abs(grid) < 6]) < TIE:  # as by REML with a coefficient for each cluster
        return structure.at(np.zeros(1)), True
    first = 0
    if not scale.unbiased and np.count_nonzero(sizes == sizes.max()) <= scale.rank:
        # The coefficients can fit the means of so few clusters. Whatever the data, the likelihood
        # then has a pole at the lower bound, and the estimate is the maximum beyond it.
        falls = np.diff(values) < 0
        first = int(falls.argmax())
    best = lowest(lambda logit: deviance(at(logit)), grid[first:], values[first:])
    for edge in (-1,) if first else (0, -1):
        if values[edge] < best.value + TIE:
            return at(grid[edge]), False
    return at(best.place), True


def _autoregressive(
    structure: Autoregressive, deviance: Callable[[Structure], float]
) -> tuple[Structure, bool]:
    """Scan the logarithm of the rate of decay. Each order of gaps can have a valley of its own."""

    def along(negative: bool, log_rate: float) -> float:
        return deviance(structure.decaying(np.exp(log_rate), negative))

    gaps = structure.gaps[structure.gaps > 0]
    shortest, longest = np.log(gaps.min()), np.log(gaps.max())
    # The scan runs from no correlation at the shortest gap to a full one at the longest.
    fastest = np.log(-np.log(EDGE)) - shortest
    fitted, converged = structure.decaying(np.inf), True
    least = deviance(fitted) - 1e-14 * len(structure.times)  # rounding is no correlation
    for negative in (False, True) if structure.may_alternate() else (False,):
        slowest = np.log(EDGE) - (shortest if negative else longest)
        grid = _grid(slowest, max(slowest, -longest - 4), fastest, fastest)
        values = np.array([along(negative, log_rate) for log_rate in grid])
        if np.ptp(values[grid > -longest - 4]) < TIE:  # the coefficients absorb any correlation
            break
        best = lowest(partial(along, negative), grid, values, least)
        if best.value < least:
            least, converged = best.value, bool(values[0] >= best.value + TIE)
            fitted = structure.decaying(np.exp(best.place if converged else slowest), negative)
    return fitted, converged


def _grid(start: float, low: float, high: float, stop: float) -> Floats:
    """Return a grid that is fine from `low` to `high`.

    Beyond them the matrix only tends to its limit.
    """
    parts = ((start, low, 3 * SPACING), (low, high, SPACING), (high, stop, 3 * SPACING))
    points = [np.linspace(a, b, int(np.ceil((b - a) / gap)), endpoint=False) for a, b, gap in parts]
    return np.concatenate([*points, [stop]])


def _by_scoring(
    structure: Unstructured, rows: Floats, scale: Scale, job: Job
) -> tuple[ProfileFit, bool]:
    patterns, lower_part = structure.patterns, np.tril_indices(len(structure.parameters))
    ordered, white, spare = patterns.in_order(rows), np.empty(rows.shape), np.empty(rows.shape)

    def profile(tried: Unstructured) -> tuple[ProfileFit, Floats]:
        """Return the fit and the inverse roots, and leave the whitened rows in `white`."""
        inverses, log_det = tried.inverse_roots(), patterns.log_det(tried.roots)
        kernel.apply(patterns.layout, inverses, ordered, white)
        lower = _root_of_gram(white)
        return ProfileFit(tried, lower, log_det, _deviance(lower, log_det, scale)), inverses

    now, inverses = profile(structure)
    for steps in range(MAX_STEPS):
        job.report("fitting", steps / MAX_STEPS)
        turn = invert_lower(now.lower).T
        turn[:, -1] *= np.sqrt(scale.count)
        # The gradient of the profiled log-likelihood. REML's counts the design's columns too.
        turned = np.matmul(white, turn, out=spare) if scale.unbiased else white @ turn[:, -1:]
        scores = np.zeros(structure.parameters.shape)
        kernel.add_scores(patterns.layout, patterns.times, inverses, turned, scores)
        gradient = (scores - np.diag(scores.diagonal()) / 2)[lower_part]
        information = structure.information()
        if steps >= SCORING_STEPS:
            observed = derivatives(structure, rows @ invert_lower(now.lower).T, scale, job)[0] / 2
            shared = np.flatnonzero(information.diagonal())
            if not lapack.dpotrf(observed[np.ix_(shared, shared)])[1]:
                information = observed
        step = _shortest_solution(information, gradient)
        decrement = step @ gradient
        if decrement < 1e-16:
            return now, True
        change = np.zeros_like(structure.parameters)
        change[lower_part] = change.T[lower_part] = step
        for share in 0.5 ** np.arange(30):
            moved = structure.at(structure.parameters + share * change)
            try:
                tried, inverses = profile(moved)
            except np.linalg.LinAlgError:
                continue
            if tried.deviance < now.deviance + (1e-8 if decrement < 1e-8 else 0):
                now, structure = tried, moved
                break
        else:
            break
        if patterns.least_pivot_ratio(structure.roots) < 1e-7:
            break  # the likelihood grows without limit as the table turns singular
    return now, False


def _root_of_gram(white: Floats) -> Floats:
    """Return the rows' lower factor, from their cross-products if those lose few digits."""
    gram = white.T @ white
    lower, failed = lapack.dpotrf(gram, lower=True)
    # The deviance multiplies the last pivot's error by the number of rows.
    if failed or condition_of(lower) > MILD or 4 * lower[-1, -1] ** 2 < gram[-1, -1]:
        lower = triangle(white).T
    return np.ascontiguousarray(lower)


def _shortest_solution(information: Floats, gradient: Floats) -> Floats:
    """Solve for the scoring step. The entry of two times that no cluster shares stays as it is."""
    known, step = np.flatnonzero(information.diagonal()), np.zeros(len(gradient))
    matrix = information if len(known) == len(step) else information[np.ix_(known, known)]
    root, failed = lapack.dpotrf(matrix)
    if failed or not lapack.dpocon(root, np.abs(matrix).sum(axis=0).max())[0] > 1e-11:
        return np.asarray(np.linalg.lstsq(information, gradient, rcond=1e-13)[0])
    step[known] = lapack.dpotrs(root, gradient[known])[0]
    return step
