"""The relations by which a design's aliased columns follow from its others."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import linalg

from casewise._stored import Stored
from casewise._types import Bools, Floats, Ints
from casewise.core.triangles import ALIASED, triangle

SLACK = 1e-7  # of the spread of a relation's terms


@dataclass(frozen=True, eq=False)
class Aliases(Stored, tag="aliases"):
    """The relations X @ relations = 0 of a fit's rows.

    A row that breaks one has no fitted value.
    """

    relations: Floats
    spreads: Floats  # of each relation's terms
    sizes: Floats  # of the columns
    _shapes: ClassVar = {"relations": "p k", "spreads": "k", "sizes": "p"}

    @classmethod
    def of(
        cls, upper: Floats, kept: Ints, intercept: int | None, shift: Floats, total_weight: float
    ) -> "Aliases | None":
        """Find the relations, from the triangle of [X y] less `shift` times the intercept."""
        p, rank = len(upper) - 1, len(kept)
        aliased = np.delete(np.arange(p), kept)
        if not len(aliased):
            return None
        ordered, relations = triangle(upper[:, [*kept, *aliased]]), np.eye(p)[:, aliased]
        relations[kept] = -linalg.solve_triangular(ordered[:rank, :rank], ordered[:rank, rank:])
        sizes = np.hypot.reduce(upper[:, :p], axis=0) / np.sqrt(total_weight)
        spreads = sizes @ np.abs(relations)
        if intercept is not None:
            relations[intercept] -= shift[:p] @ relations
            sizes = sizes + np.abs(shift[:p]) * sizes[intercept]
        return cls(relations, spreads, sizes)

    def broken_by(self, X: Floats) -> Bools:
        """Mark the rows that break a relation. The tolerance grows with distance from the data."""
        reach = (np.abs(X) / np.where(self.sizes > 0, self.sizes, np.inf)).max(axis=1)
        allowed = ALIASED * np.abs(X) @ np.abs(self.relations)
        allowed += np.outer(SLACK + ALIASED * reach, self.spreads)
        return np.asarray((np.abs(X @ self.relations) > allowed).any(axis=1))
