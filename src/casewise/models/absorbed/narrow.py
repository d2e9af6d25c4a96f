"""Coordinates of its own for each small unit of a wide design, in the span of the unit's rows."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from casewise._grouping import Members
from casewise._types import Floats, Ints

COLUMNS_EACH = 2  # for each row of a unit, above which its own coordinates are quicker


def is_narrow(units: Members, width: int) -> bool:
    return bool(COLUMNS_EACH * units.sizes.max() < width)


def of_like_size(units: Members, width: int) -> Iterator[tuple[Ints, Members]]:
    """Yield the places and rows of narrow units within a factor of 2 in size, and of the others."""
    classes = np.where(COLUMNS_EACH * units.sizes < width, np.frexp(units.sizes)[1], -1)
    for size_class in np.flatnonzero(np.bincount(classes + 1)) - 1:
        chosen = np.flatnonzero(classes == size_class)
        yield chosen, units if len(chosen) == len(units) else units.take(chosen)


class NarrowSpace(NamedTuple):
    """Each unit's axes. With contrasts, the first axes lie among those, and the rest across them.

    So the contrasts are the same for every unit, in its own coordinates.
    """

    axes: Floats  # units x p x m
    contrasts: Floats | None  # m x c

    @classmethod
    def of(
        cls, units: Members, matrices: Sequence[Floats], contrasts: Floats | None
    ) -> tuple["NarrowSpace", list[Floats]]:
        """Span the units' rows of these matrices, and also return those in the new coordinates.

        The `contrasts` must be orthonormal.
        """
        owners, depth = units.owners, int(units.sizes.max())
        places = np.arange(len(owners)) - units.offsets[owners]
        stack = np.zeros((len(units), len(matrices) * depth, matrices[0].shape[1]))
        for number, matrix in enumerate(matrices):
            stack[owners, number * depth + places] = matrix
        if contrasts is None:
            (axes, upper), kept = np.linalg.qr(stack.mT), None
        else:
            along = (stack.reshape(-1, len(contrasts)) @ contrasts).reshape(*stack.shape[:2], -1)
            among, above = np.linalg.qr(along.mT)
            across, below = np.linalg.qr((stack - along @ contrasts.T).mT)
            axes = np.concatenate([contrasts @ among, across], axis=2)
            upper = np.concatenate([above, below], axis=1)
            kept = np.eye(axes.shape[2], among.shape[2])
        rows = [upper[owners, :, number * depth + places] for number in range(len(matrices))]
        return cls(axes, kept), rows

    def widened(self, steps: Floats) -> Floats:
        """Return each unit's step in the model's coordinates."""
        return np.asarray(np.einsum("upm,um->up", self.axes, steps))
