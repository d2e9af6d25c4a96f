"""A design's dummies, which the search and the bound can treat as the levels of a factor."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from casewise._runtime import BATCH_COST, check_deadline, chunks
from casewise._types import Floats, Ints

MOST_SPLITS = 3  # a dummy may cut so many of the levels so far, each at the price of an effect


@dataclass(frozen=True, eq=False)
class Dummies:
    """Guesses which rows share an effect. A poor guess can weaken a bound, but not falsify it."""

    design: Floats  # orthonormal, with z last
    to_coef: Floats  # from the coefficients of that design to the model's
    roots: Floats  # of the rows' weights

    @cached_property
    def _supports(self) -> list[Ints]:
        """The nonzero rows of each column that z leaves out, and of each factor's base level."""
        columns = np.linalg.pinv(self.to_coef, rtol=0).T
        columns = columns[np.abs(columns[:, -1]) <= 1e-9 * np.linalg.norm(columns, axis=1)]
        supports, run = [], np.zeros(len(self.design), bool)
        for some in chunks(len(columns), int(min(BATCH_COST / self.design.size, 32)) + 1):
            check_deadline()
            sizes = np.abs(columns[some] @ self.design.T)
            for support in sizes > 1e-9 * sizes.max(axis=1)[:, None]:
                supports.append(support)
                if (run & support).any():
                    supports.append(~run)
                    run = support
                else:
                    run = run | support
        partial = (mask for mask in [*supports, ~run] if mask.any() and not mask.all())
        return sorted(map(np.flatnonzero, partial), key=len)

    def count(self, most_rows: int) -> int:
        """Count the dummies that have at most so many rows."""
        return sum(len(rows) <= most_rows for rows in self._supports)

    def rarest(self, count: int) -> Ints:
        """Return the levels that so many of the rarest dummies make, or -1 for a row in none."""
        codes, levels = np.full(len(self.design), -1, np.intp), 0
        for rows in self._supports[:count]:
            met, places = np.unique(codes[rows], return_inverse=True)
            is_small = len(rows) < len(codes) / 3
            if len(met) <= MOST_SPLITS + 1 and (is_small or (len(met) == 1 and levels)):
                codes[rows], levels = levels + places, levels + len(met)
        return codes

    def disjoint(self) -> Ints:
        """Return the levels of the rarest dummies that share no row, or -1 for a row in none."""
        codes = np.full(len(self.design), -1, np.intp)
        for level, rows in enumerate(self._supports):
            if codes[rows].max() < 0:
                codes[rows] = level
        return codes
