"""The optimum without each of many units, where each lies near the full fit's.

The variances are given by the entries of a root, in which the likelihood is smooth and has no
boundary. A variance of zero is then a stationary point, and the Hessian tells if it is a maximum.
"""

from collections.abc import Callable

import numpy as np

from casewise._types import Bools, Floats
from casewise.models.crossed.covariance import Blocks, times

MOST_STEPS = 12
NUDGE, SETTLED = 1e-4, 1e-8  # in standard errors
LEAST_CURVATURE = 0.2  # as a share of the full fit's


class Chart:
    """Roots of the form axes @ U, for the full fit's axes. A point has the triangular U's entries.

    The axes ascend in variance, so a singular fit's first columns are zero, and the others can turn
    towards them.
    """

    def __init__(self, blocks: Blocks, root: Floats) -> None:
        (variances,), (self.axes,) = blocks.eigh((root @ root.T)[None])
        variances = np.where(variances > 1e-13 * variances[blocks.last], variances, 0.0)
        self.blocks, self.resting = blocks, variances[blocks.i] == 0
        self.centre = np.where(blocks.i == blocks.j, np.sqrt(variances[blocks.i]), 0.0)
        self.sizes = np.sqrt(1 + variances[blocks.j])  # of a change that alters the fit greatly

    def roots(self, points: Floats) -> Floats:
        upper = np.zeros((len(points), *self.axes.shape))
        upper[:, self.blocks.j, self.blocks.i] = points
        return np.asarray(self.axes @ upper)

    def settled_roots(self, points: Floats) -> Floats:
        """Return the roots at optima, where a variance that has rested on zero is exactly that."""
        return self.roots(np.where(self.resting, 0.0, points))


def spread_of(information: Floats) -> Floats | None:
    """Return a root of the inverse, or None unless the information is positive definite."""
    if not np.isfinite(information).all() or information.diagonal().min() <= 0:
        return None
    sizes = np.sqrt(information.diagonal())
    scaled = (information + information.T) / 2 / np.outer(sizes, sizes)
    if np.linalg.eigvalsh(scaled)[0] < 1e-5:
        return None
    return np.asarray(np.linalg.inv(np.linalg.cholesky(scaled)).T / sizes[:, None])


def climb(
    gradients_at: Callable[[Floats], Floats], count: int, size: int
) -> tuple[Floats, Floats, Bools]:
    """Maximise `count` log-likelihoods at once, by Newton's method from zero.

    Their information must be near the identity. A gradient is NaN where it is not known. Returns
    the points, the inverse information at each, and whether each is a maximum.
    """
    points = np.nan_to_num(gradients_at(np.zeros((count, size))))
    gradients = gradients_at(points)
    changes = [gradients - gradients_at(points + NUDGE * axis) for axis in np.eye(size)]
    information = np.stack(changes, axis=1) / NUDGE
    good = np.isfinite(information).all(axis=(1, 2))
    information[~good] = np.eye(size)
    values, axes = np.linalg.eigh((information + information.mT) / 2)
    good &= values[:, 0] > LEAST_CURVATURE
    inverses = axes / np.maximum(values, LEAST_CURVATURE)[:, None] @ axes.mT
    for _ in range(MOST_STEPS):
        steps = times(inverses, gradients)
        lengths = np.linalg.norm(steps, axis=1)
        good &= lengths < 1
        points = np.where(good[:, None], points + steps, 0.0)
        if (lengths[good] < SETTLED).all():
            break
        gradients = gradients_at(points)
    return points, inverses, good & (lengths < SETTLED)
