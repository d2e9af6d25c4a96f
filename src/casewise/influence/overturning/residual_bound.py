"""A proof of how little trimming k units can lower a column's residual sum of squares.

If the other columns' coefficients move by a, the fall is the sum over the trimmed units of
|p - X a|^2, less |a|^2. Let G(R) be the most that the sum can be, less the units' debits, where
|a| = R. It is convex, so bounds at a few radii give one everywhere. See docs/methods.md.
"""

from functools import cached_property, partial

import numpy as np

from casewise._grouping import offsets_of
from casewise._kernels.overturning import residual_bound as kernel
from casewise._kernels.overturning.residual_bound import Gains, Pieces, Shell
from casewise._types import Floats, Ints
from casewise.influence.overturning.effort import Effort
from casewise.influence.overturning.regression import Levels, Regression
from casewise.influence.units import stacks_by_size

RADII = (0.7, 0.5, 0.35, 0.25, 0.17, 0.11, 0.06, 0.025, 0)  # as shares of the widest
ITERATIONS = 9
MOST_MOVES = 60


def largest_sums(values: Floats, most: int) -> Floats:
    """Return the largest sum of at most k values, for k = 0, 1, ... `most`."""
    if len(values) > most:
        values = np.partition(values, -most)[-most:]
    sums = np.zeros(most + 1)
    sums[1 : len(values) + 1] = np.maximum(-np.sort(-values), 0)
    return np.cumsum(sums)


class LevelTerms:
    """Bounds for taking m = 1, 2, ... rows of each level, whose effect then moves too.

    With loadings d, that adds (sum of d e)^2 / (1 - sum of d^2) to the fall of residuals e.
    """

    def __init__(self, regression: Regression, levels: Levels, most: int) -> None:
        self.rows, self.offsets = levels.members.rows, levels.members.offsets
        sizes, self.noise = levels.members.sizes, regression.noise
        counts = np.minimum(sizes, most)
        self.places, self.termsers = offsets_of(counts), np.repeat(np.arange(len(sizes)), counts)
        self.loadings = levels.loadings[self.rows]
        taken = self.sums(self.loadings**2)
        self.root_left = np.sqrt(np.maximum(1 - taken - 1e-12, 1e-200))
        self.partial = np.arange(len(taken)) - self.places[self.termsers] + 1 < sizes[self.termsers]
        squares = _squared_norms(regression.others[self.rows], self.offsets)[self.termsers]
        hats = regression.hats[self.rows]
        pulls = self.loadings * np.sqrt(hats)
        pulled = np.minimum(self.sums(pulls), self.totals(pulls) + self.sums(-pulls))
        # For a change of length 1: what the effect takes up, and that with the rows' own squares.
        self.moved = np.minimum((pulled + self.noise) / self.root_left, np.sqrt(taken * squares))
        self.moved *= self.partial
        self.share = np.minimum(self.sums(hats) + self.moved**2, squares)

    def sums(self, values: Floats) -> Floats:
        out = np.empty(self.places[-1])
        kernel.largest_sums(values, self.offsets, self.places, out)
        return out

    def totals(self, values: Floats) -> Floats:
        return np.asarray(np.add.reduceat(values, self.offsets[:-1])[self.termsers])

    def of_column(self, column: Floats, debits: Floats) -> tuple[Floats, Floats, Floats]:
        """Bound what the effect takes up, the root of the whole fall, and the fall less debits."""
        pulls, squares = self.loadings * column, column**2
        total, pulled = self.totals(squares), np.maximum(self.sums(pulls), self.sums(-pulls))
        kept = np.sqrt(np.maximum(total + self.sums(-squares), 0) + 1e-15 * total)
        moved = np.minimum((np.maximum(pulled, 0) + self.noise) / self.root_left, kept)
        moved *= self.partial
        fall = np.minimum(self.sums(squares) + moved**2, total)
        net = np.minimum(self.sums(squares - debits) + moved**2, fall + self.sums(-debits))
        return moved, np.sqrt(fall), net

    def slopes(self, terms: tuple[Floats, Floats, Floats], gains: Floats, radius: float) -> Floats:
        """Return slopes whose k largest bound the gain from k rows of any levels."""
        moved, root, net = terms
        by_rows = self.sums(gains) + (moved + radius * self.moved) ** 2
        whole = net + radius * (2 * root * np.sqrt(self.share) + radius * self.share)
        out = np.empty(len(whole))
        kernel.concave_slopes(np.minimum(by_rows, whole), self.places, out)
        return out


def _squared_norms(rows: Floats, offsets: Ints) -> Floats:
    """Return each block's largest squared singular value."""
    squares = np.zeros(len(offsets) - 1)
    for chosen, places in stacks_by_size(offsets) if rows.shape[1] else ():
        blocks = rows[places]
        grams = blocks @ blocks.mT if places.shape[1] < rows.shape[1] else blocks.mT @ blocks
        squares[chosen] = np.linalg.eigvalsh(grams)[:, -1]
    return np.maximum(squares, 0)


class Geometry:
    """The terms that the bounds for all columns share. The regression must be `reduced`."""

    def __init__(self, regression: Regression, most: int) -> None:
        self.regression, self.most, levels = regression, most, regression.levels
        self.levels = LevelTerms(regression, levels, most) if levels and levels.count else None
        # How far a change of length 1 can move each unit. Those with a level come first.
        self.reaches = np.sqrt(regression.by_unit(regression.hats, np.maximum))
        self.order: Ints | None = None
        if levels is not None and self.levels is not None:
            self.order = np.append(self.levels.rows, np.flatnonzero(levels.codes < 0))
            self.order = self.order[self.order < regression.units]
            self.reaches = self.reaches[self.order]
        self.in_levels = len(self.levels.rows) if self.levels else 0
        width = regression.others.shape[1]
        self.direction = np.eye(width) / max(width, 1)  # the covariance of the worst changes

    @cached_property
    def information(self) -> Shell:
        """A shell whose gains bound the share of any direction's information that k units hold."""
        nothing = np.zeros(len(self.reaches))
        return Shell(self._gains(nothing, nothing, nothing), 1.0)

    def gains_of(self, column: Floats, debits: Floats) -> Gains:
        regression = self.regression
        if self.order is not None:
            column, debits = column[self.order], debits[self.order]
        if regression.single_rows:
            return self._gains(column, np.abs(column[: regression.units]), debits)
        moving, squares = regression.hats > 0, column**2
        sizes = np.sqrt(regression.by_unit(squares * moving))
        return self._gains(column, sizes, debits - regression.by_unit(squares * ~moving))

    def _gains(self, column: Floats, sizes: Floats, debits: Floats) -> Gains:
        levels, count, most = self.levels, self.in_levels, self.most
        # `most` units without a level reach the floor at any radius, so no lesser gain matters.
        floor, least_gains = 0.0, sizes[count:] ** 2 - debits[count:]
        if len(least_gains) > most:
            least_gains.partition(-most)
            floor = max(least_gains[-most], 0.0)
        slopes = None
        if levels is not None:
            slopes = partial(levels.slopes, levels.of_column(column[:count], debits[:count]))
        return Gains(sizes, debits, self.reaches, most, floor, count, slopes)

    def tighten(self, shell: Shell, size: int, wanted: float, effort: Effort) -> None:
        """Lower a shell's bounds, until that for `size` units is below `wanted`."""
        shell.tried.add(size)
        if not shell.radius or not len(self.direction) or not len(shell.active):
            return
        units = shell.active if self.order is None else self.order[shell.active]
        members = self.regression.rows_of(units)
        cost = iteration_cost(len(members.rows), len(self.direction))
        if effort.thorough or effort.can_afford(cost):
            rows = np.ascontiguousarray(self.regression.others[members.rows])
            steps, spend = ITERATIONS * (3 if effort.thorough else 1), partial(effort.spend, cost)
            shell.tighten(rows, members.offsets, self.direction, size, wanted, steps, spend)


def iteration_cost(rows: int, width: int) -> float:
    return 6e4 + rows * (40 + width**2 / 5)


class Trimming:
    """Upper bounds on the fall in a column's residual sum of squares, less the units' debits."""

    def __init__(self, geometry: Geometry, column: Floats, debits: Floats) -> None:
        self.geometry, self.terms = geometry, geometry.gains_of(column, debits)
        lengths = np.sqrt(Shell(geometry.gains_of(column, np.minimum(debits, 0)), 0.0).gains)
        shares = geometry.information.gains
        widest = float(lengths[-1] / (1 - np.sqrt(min(shares[-1], 0.8)))) + 1e-100
        self.shells = [Shell(self.terms, widest)]  # the widest first
        for radius in RADII:
            self.shells.append(Shell(self.terms, radius * widest, self.shells[-1]))
        self.rounding = max(1e-9, 1e4 * geometry.regression.noise)
        self._pieces = Pieces(self.shells, lengths, shares, self.rounding)

    def falls(self) -> Floats:
        """Return the bound on the fall from removing at most 0, 1, ... units."""
        return self._pieces.falls()

    def stays_below(self, limit: float, size: int, effort: Effort) -> bool:
        """Try to prove that `size` units' fall is below `limit`, by tightening the worst piece."""
        geometry, information = self.geometry, self.geometry.information
        for _ in range(MOST_MOVES):
            worst, height = self._pieces.worst(size)
            if height < limit:
                return True
            if not effort.spend(3e4):
                break
            if not worst and information.gains[size] > 0.7 and size not in information.tried:
                geometry.tighten(information, size, 0.7, effort)
            elif not worst and height == np.inf:
                break
            elif not worst:
                self.shells.insert(0, Shell(self.terms, 1.4 * self.shells[0].radius))
            else:
                wide, narrow = ends = self.shells[worst - 1 : worst + 1]
                shell = max(ends, key=lambda end: end.gains[size] - end.radius**2)
                wanted = limit + shell.radius**2 - (wide.radius - narrow.radius) ** 2 / 8
                if shell.gains[size] >= wanted and size not in shell.tried:
                    geometry.tighten(shell, size, wanted, effort)
                elif shell.gains[size] >= limit + shell.radius**2:
                    break
                else:
                    middle = (wide.radius + narrow.radius) / 2
                    if not narrow.radius < middle < wide.radius:
                        break
                    self.shells.insert(worst, Shell(self.terms, middle, wide))
        return False
