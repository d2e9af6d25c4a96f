"""Rescaling the design of random effects for some of a model's rows.

A fit scales that design to all its rows. Without a row that holds a remote value, a column may
then be so short that no optimiser finds its variance.
"""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from casewise._types import Floats, Ints
from casewise.core.triangles import invert_lower, triangle

LEAST_KEPT, ROUNDING = 0.03, 1e-13  # shares of a direction's length


def balancing_turn(z: Floats, members: Ints, terms: Sequence[slice]) -> Floats | None:
    """Return a matrix by which the other rows of each term's z regain the lengths of all the rows.

    Returns None if they keep enough of them, or have lost a direction altogether.
    """
    rest = np.delete(z, members, axis=0)
    uppers = [triangle(rest[:, term]) / np.linalg.norm(z[:, term], axis=0) for term in terms]
    least = min(np.linalg.svd(upper, compute_uv=False)[-1] for upper in uppers)
    if not ROUNDING < least < LEAST_KEPT:
        return None
    return np.asarray(linalg.block_diag(*(invert_lower(upper.T).T for upper in uppers)))


def root_before(turn: Floats | None, root: Floats) -> Floats:
    """Take the lower-triangular root of the effects' covariance back to the z before the turn."""
    return root if turn is None else np.ascontiguousarray(triangle((turn @ root).T).T)
