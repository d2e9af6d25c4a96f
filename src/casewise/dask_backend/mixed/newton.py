"""Minimise a `Deviance` by Newton's method, with the steps of `_kernels/mixed/mixed_optimum.pyx`.

That kernel needs all the clusters at hand. `core.newton` needs a positive definite information,
which the variances lack at a saddle.
"""

import numpy as np

from casewise._types import Floats
from casewise.dask_backend.mixed.deviance import Deviance, Point

MAX_STEPS, EASY_STEPS, MAX_HALVINGS, MAX_RADIUS = 300, 5, 30, 1000
TOLERANCE, NEAR = 1e-15, 1e-6  # of Newton's decrement
ROUNDING = 1e-13  # of the deviance, for each row
UNBOUNDED_SD = 1e10


def _direction(gradient: Floats, hessian: Floats, radius: float) -> tuple[Floats, float, bool]:
    """Return the step, Newton's decrement, and whether the step leaves a saddle point."""
    values, vectors = np.linalg.eigh(hessian)
    # Data that do not identify a variance leave a flat direction, which is left alone.
    floor, slopes = 1e-10 * max(1.0, np.abs(values).max()), vectors.T @ gradient
    lengths = np.minimum(np.abs(slopes) / np.maximum(np.abs(values), floor), radius)
    decrement, falling = float(lengths @ np.abs(slopes)), values < -1e4 * floor
    lengths[falling] = np.maximum(lengths[falling], 0.25)
    return -vectors @ np.copysign(lengths, slopes), decrement, bool(falling.any())


def minimise(deviance: Deviance, root: Floats, lower: Floats) -> tuple[Point, bool]:
    """Return the minimum and whether it was reached. `lower` is about A's factor at `root`."""
    point, previous, radius = deviance.at(root, lower), np.inf, 1.0
    hidden = max(NEAR, ROUNDING * deviance.divisor)  # a gain that rounding can hide
    for steps in range(MAX_STEPS):
        if point.deviance == np.inf or np.linalg.norm(point.axes) > UNBOUNDED_SD:
            break
        step, decrement, saddle = _direction(*deviance.derivatives(point), radius)
        near = decrement < hidden and not saddle
        if near and (decrement < TOLERANCE or previous <= decrement < 1e-3 * NEAR):
            return point, True
        previous, change = decrement, np.zeros(root.shape)
        change[np.tril_indices(len(root))] = step
        for share in 0.5 ** np.arange(MAX_HALVINGS):
            root = point.axes @ (np.diag(point.lengths) + share * change)
            moved = deviance.at(root, point.lower)
            if moved.deviance < point.deviance + (hidden if near else -1e-4 * share * decrement):
                break
        else:
            return point, decrement < hidden
        # Where the going is hard, the Hessian is made exact.
        point = deviance.at(root, moved.lower) if share < 1 or steps >= EASY_STEPS else moved
        radius = min(max(2 * share * radius, 1.0), MAX_RADIUS)
    return point, False
