"""A proof of how little trimming k units can lower a column's residual sum of squares.

If the other columns' coefficients move by a, the fall is the sum over the trimmed units of
|p - X a|^2, less |a|^2. Let G(R) be the most that the sum can be, less the units' debits, where
|a| = R. It is convex, so bounds at a few radii give one everywhere. See docs/methods.md.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from casewise._grouping import offsets_of
from casewise._kernels.overturning import residual_bound as kernel
from casewise._types import Floats, Ints
from casewise.influence.overturning.effort import Effort
from casewise.influence.overturning.regression import Levels, Regression
from casewise.influence.units import stacks_by_size

RADII = np.array([1, 0.7, 0.5, 0.35, 0.25, 0.17, 0.11, 0.06, 0.025, 0])
MOST_SHARE = 0.999  # of a direction's information, beyond which rounding is not allowed for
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
    def information(self) -> "Shell":
        """A shell whose gains bound the share of any direction's information that k units hold."""
        nothing = np.zeros(len(self.reaches))
        return Shell(Gains(self, nothing, nothing, nothing), 1.0)


@dataclass(frozen=True, eq=False)
class Gains:
    """One column's terms: a unit whose fit moves by s gains at most (size + s)^2 - debit."""

    geometry: Geometry
    column: Floats  # of the rows that have a level
    sizes: Floats
    debits: Floats

    @classmethod
    def of(cls, geometry: Geometry, column: Floats, debits: Floats) -> "Gains":
        regression, order = geometry.regression, geometry.order
        if order is not None:
            column, debits = column[order], debits[order]
        if regression.single_rows:
            return cls(geometry, column, np.abs(column[: regression.units]), debits)
        moving, squares = regression.hats > 0, column**2
        sizes = np.sqrt(regression.by_unit(squares * moving))
        return cls(geometry, column, sizes, debits - regression.by_unit(squares * ~moving))

    @cached_property
    def level_terms(self) -> tuple[Floats, Floats, Floats]:
        levels, count = self.geometry.levels, self.geometry.in_levels
        assert levels is not None
        return levels.of_column(self.column[:count], self.debits[:count])

    @cached_property
    def floor(self) -> float:
        """A gain that `most` units without a level reach at any radius. No lesser gain matters."""
        free, most = slice(self.geometry.in_levels, None), self.geometry.most
        gains = self.sizes[free] ** 2 - self.debits[free]
        return max(float(np.partition(gains, -most)[-most]), 0.0) if len(gains) > most else 0.0

    def summed(self, gains: Floats, radius: float) -> Floats:
        """Bound the total gain of 0, 1, ... units. `gains` lists the rows with a level first."""
        levels, count = self.geometry.levels, self.geometry.in_levels
        if levels is not None:
            gains = np.append(levels.slopes(self.level_terms, gains[:count], radius), gains[count:])
        return largest_sums(gains, self.geometry.most)


class Shell:
    """The bounds at one radius: `gains[k]` is at least G(radius) for k units."""

    def __init__(self, terms: Gains, radius: float, wider: "Shell | None" = None) -> None:
        self.terms, self.radius, geometry = terms, radius, terms.geometry
        among = slice(None) if wider is None else wider.active
        gains = (terms.sizes[among] + radius * geometry.reaches[among]) ** 2 - terms.debits[among]
        matters = gains >= terms.floor * (1 - 1e-9)
        matters[: geometry.in_levels] = True
        kept = np.flatnonzero(matters)
        self.active: Ints = kept if wider is None else wider.active[kept]
        self.gains = terms.summed(gains[kept], radius)
        self.tried: set[int] = set()

    def tighten(self, size: int, wanted: float, effort: Effort) -> None:
        """Lower the bounds, by using the fact that the units' squared moves sum to at most R^2.

        Each unit is charged a multiple of its squared move, and the charges sum to at most R^2
        times an eigenvalue. Any multiples give a bound; these approach the best for `size` units.
        """
        self.tried.add(size)
        terms, geometry, radius = self.terms, self.terms.geometry, self.radius
        regression, direction = geometry.regression, geometry.direction
        if not radius or not len(direction) or not len(self.active):
            return
        units = self.active if geometry.order is None else geometry.order[self.active]
        members = regression.rows_of(units)
        cost = iteration_cost(len(members.rows), len(direction))
        if not effort.spend(cost):
            return
        rows, counts = regression.others[members.rows], members.sizes
        sizes, debits = terms.sizes[self.active], terms.debits[self.active]
        reaches, mean = radius * geometry.reaches[self.active], np.zeros(direction.shape)
        latest, multiples = np.zeros((2, len(units)))
        for step in range(ITERATIONS * (3 if effort.thorough else 1)):
            spreads = np.einsum("ij,ij->i", rows @ direction, rows)
            if not regression.single_rows:
                spreads = np.add.reduceat(spreads, members.offsets[:-1])
            spreads = np.minimum(radius * np.sqrt(np.abs(spreads)), reaches)
            kernel.multipliers(sizes, debits, reaches, spreads, size, latest)
            charged = (rows.T * np.repeat(latest, counts)) @ rows
            weight = max(1 / (step + 1), 0.5 if step < ITERATIONS else 0.15)
            multiples += weight * (latest - multiples)
            mean += weight * (charged - mean)
            power = charged @ direction @ charged
            if not 0 < np.trace(power) < np.inf:
                break
            direction = 0.97 * power / np.trace(power) + 0.03 * np.eye(len(power)) / len(power)
            if step % 3 == 2:
                moves = np.minimum(reaches, sizes / np.maximum(multiples - 1, 1e-150))
                moves = np.where(multiples > 1, moves, reaches)
                gains = terms.summed((sizes + moves) ** 2 - multiples * moves**2 - debits, radius)
                most = np.linalg.eigvalsh(mean)[-1] * (1 + 1e-9)
                self.gains = np.fmin(self.gains, gains + most * radius**2)
                if self.gains[size] < wanted:
                    break
            if not effort.spend(cost):
                break
        geometry.direction = direction


def iteration_cost(rows: int, width: int) -> float:
    return 6e4 + rows * (40 + width**2 / 5)


class Trimming:
    """Upper bounds on the fall in a column's residual sum of squares, less the units' debits."""

    def __init__(self, geometry: Geometry, column: Floats, debits: Floats) -> None:
        self.geometry, self.terms = geometry, Gains.of(geometry, column, debits)
        gross = Gains.of(geometry, column, np.minimum(debits, 0))
        self.lengths = np.sqrt(gross.summed(gross.sizes**2 - gross.debits, 0.0))
        share = min(geometry.information.gains[-1], 0.8)
        self.shells: list[Shell] = []  # the widest first
        for radius in RADII * (self.lengths[-1] / (1 - np.sqrt(share)) + 1e-100):
            self.shells.append(Shell(self.terms, radius, self.shells[-1] if self.shells else None))
        self.rounding = max(1e-9, 1e4 * geometry.regression.noise)

    def _pieces(self, sizes: slice) -> Floats:
        """Return the maximum of G(R) - R^2 beyond the widest radius, and between each two radii."""
        radii = np.array([[shell.radius] for shell in self.shells])
        gains = np.array([shell.gains[sizes] for shell in self.shells]) + self.rounding * radii**2
        slopes = (gains[:-1] - gains[1:]) / (radii[:-1] - radii[1:])
        worst = np.clip(slopes / 2, radii[1:], radii[:-1])
        between = gains[1:] + slopes * (worst - radii[1:]) - worst**2
        lengths, shares = self.lengths[sizes], self.geometry.information.gains[sizes]
        share = np.minimum(shares, MOST_SHARE) + self.rounding
        worst = np.maximum(radii[0], lengths * np.sqrt(share) / np.maximum(1 - share, 1e-9))
        beyond = (lengths + np.sqrt(share) * worst) ** 2 - worst**2
        beyond[~((shares < MOST_SHARE) & (share < 1))] = np.inf
        return np.asarray(np.nan_to_num(np.vstack([beyond, between]), nan=np.inf, posinf=np.inf))

    def falls(self) -> Floats:
        """Return the bound on the fall from removing at most 0, 1, ... units."""
        bounds = self._pieces(slice(None)).max(axis=0)
        return np.minimum.accumulate(bounds[::-1])[::-1]

    def stays_below(self, limit: float, size: int, effort: Effort) -> bool:
        """Try to prove that `size` units' fall is below `limit`, by tightening the worst piece."""
        information = self.geometry.information
        for _ in range(MOST_MOVES):
            pieces = self._pieces(slice(size, size + 1))[:, 0]
            if pieces[worst := int(np.argmax(pieces))] < limit:
                return True
            if not effort.spend(3e4):
                break
            if not worst and information.gains[size] > 0.7 and size not in information.tried:
                information.tighten(size, 0.7, effort)
            elif pieces[0] == np.inf:
                break
            elif not worst:
                self.shells.insert(0, Shell(self.terms, 1.4 * self.shells[0].radius))
            else:
                wide, narrow = ends = self.shells[worst - 1 : worst + 1]
                shell = max(ends, key=lambda end: end.gains[size] - end.radius**2)
                wanted = limit + shell.radius**2 - (wide.radius - narrow.radius) ** 2 / 8
                if shell.gains[size] >= wanted and size not in shell.tried:
                    shell.tighten(size, wanted, effort)
                elif shell.gains[size] >= limit + shell.radius**2:
                    break
                else:
                    middle = (wide.radius + narrow.radius) / 2
                    if not narrow.radius < middle < wide.radius:
                        break
                    self.shells.insert(worst, Shell(self.terms, middle, wide))
        return False
