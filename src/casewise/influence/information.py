"""What deleting or adding a unit does to the information."""

import numpy as np

from casewise._types import Floats


def inflations(information: Floats, added: bool = False) -> Floats:
    """inv(I - s) for each unit, with nothing in the directions that it leaves unestimated.

    For units that are added, inv(I + s).
    """
    shares, axes = np.linalg.eigh(-information if added else information)
    return np.asarray(axes * inverse_rest(shares)[:, None, :] @ axes.mT)


def inverse_rest(shares: Floats) -> Floats:
    return 1 / np.where(shares < 1 - 1e-9, 1 - shares, np.inf)
