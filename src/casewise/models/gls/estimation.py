"""REML or ML estimates of a correlation structure."""

from dataclasses import dataclass

import numpy as np

from casewise._runtime import Job
from casewise._types import Floats
from casewise.models.gls.structures import Autoregressive, Exchangeable, Structure, Unstructured
from casewise.models.protocol import Scale
from casewise.models.triangles import invert_lower, triangle

EDGE = 1e-9  # how near its bounds a correlation may come, as a share of their distance
MAX_STEPS = 500


@dataclass(frozen=True, eq=False)
class Held:
    """The fit at one value of the structure."""

    structure: Structure
    lower: Floats  # of the whitened rows
    log_det: float
    deviance: float  # up to a constant


def hold(structure: Structure, rows: Floats, scale: Scale) -> Held:
    white, log_det = structure.whiten(rows)
    lower = triangle(white).T.copy()
    with np.errstate(divide="ignore"):
        logs = 2 * np.log(lower.diagonal())
    deviance = log_det + scale.unbiased * logs[:-1].sum() + scale.count * logs[-1]
    return Held(structure, lower, log_det, float(deviance))


def estimate(structure: Structure, rows: Floats, scale: Scale, job: Job) -> tuple[Held, bool]:
    if isinstance(structure, Exchangeable | Autoregressive):
        return _one_correlation(structure, rows, scale, job)
    if isinstance(structure, Unstructured):
        return _by_scoring(structure, rows, scale, job)
    return hold(structure, rows, scale), True


def _one_correlation(
    structure: Exchangeable | Autoregressive, rows: Floats, scale: Scale, job: Job
) -> tuple[Held, bool]:
    """A grid on the logit of the range finds the valley, and Brent's method its floor."""
    from scipy import optimize

    low, high = structure.bounds

    def at(logit: float) -> Held:
        job.report("fitting", 0)
        return hold(
            structure.at(np.array([low + (high - low) / (1 + np.exp(-logit))])), rows, scale
        )

    end = -np.log(EDGE)
    grid = np.array([-end, -8, -4, -2, -0.7, 0.7, 2, 4, 8, end])
    deviances = [at(logit).deviance for logit in grid]
    best = int(np.argmin(deviances))
    bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    logit = optimize.minimize_scalar(
        lambda logit: at(logit).deviance, bounds=bounds, method="bounded", options={"xatol": 1e-5}
    ).x
    # Values alone place a minimum to half the digits. A wider parabola does better.
    left, middle, right = (at(logit + nudge).deviance for nudge in (-3e-4, 0, 3e-4))
    if abs(left - right) < left - 2 * middle + right:
        logit += 1.5e-4 * (left - right) / (left - 2 * middle + right)
    # At a correlation of 0 all is well. At any other bound the matrix is singular.
    return at(logit), bool(abs(logit) < end - 2 or (low == 0 and logit < 0))


def _by_scoring(structure: Unstructured, rows: Floats, scale: Scale, job: Job) -> tuple[Held, bool]:
    now = hold(structure, rows, scale)
    lower_part = np.tril_indices(len(structure.parameters))
    for steps in range(MAX_STEPS):
        job.report("fitting", steps / MAX_STEPS)
        assert isinstance(now.structure, Unstructured)
        gradient = _table_gradient(now.structure, rows, now.lower, scale)[lower_part]
        step = np.linalg.lstsq(now.structure.information(), gradient, rcond=1e-13)[0]
        decrement = step @ gradient
        if decrement < 1e-16:
            return now, True
        change = np.zeros_like(structure.parameters)
        change[lower_part] = change.T[lower_part] = step
        for share in 0.5 ** np.arange(30):
            try:
                tried = hold(
                    now.structure.at(now.structure.parameters + share * change), rows, scale
                )
            except np.linalg.LinAlgError:
                continue
            if tried.deviance < now.deviance + (1e-8 if decrement < 1e-8 else 0):
                now = tried
                break
        else:
            break
        roots = (root.diagonal() for _, _, root in now.structure.patterns)  # type: ignore[attr-defined]
        if min(root.min() / root.max() for root in roots) < 1e-7:
            break  # the likelihood grows without limit as the table turns singular
    return now, False


def _table_gradient(structure: Unstructured, rows: Floats, lower: Floats, scale: Scale) -> Floats:
    """Of the profiled log-likelihood, in each entry of the table's lower triangle."""
    counts = np.append(np.full(len(lower) - 1, float(scale.unbiased)), scale.count)
    pulled = structure.times_precision(rows @ (invert_lower(lower).T * np.sqrt(counts)))
    gradient = np.zeros_like(structure.parameters)
    for (kind, places, _), precision in zip(structure.patterns, structure.precisions, strict=True):
        stacked = pulled[places.T].reshape(len(kind), -1)
        gradient[np.ix_(kind, kind)] += stacked @ stacked.T - len(places) * precision
    return np.asarray(gradient - np.diag(gradient.diagonal()) / 2)
