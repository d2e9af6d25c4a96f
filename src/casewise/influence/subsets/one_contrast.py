"""The proof for one contrast, whose cost hardly grows with the size of the sets.

Let x be the contrast's column of Q, and u the other columns. The bar is the change to beat. A set
beats it if and only if r = e + bar x has a negative coefficient on x in the other rows. With no u,
that says that the set's sum of x r passes a threshold, so sorting lists all such sets. Otherwise x
and r are replaced by their residuals on u, fitted without a good set. The condition for another set
then has a remainder, at most the square of a sum over the units swapped. See docs/methods.md.
"""

import heapq
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from casewise._grouping import offsets_of
from casewise._kernels.subsets.branching import Brancher
from casewise._runtime import chunks
from casewise._types import Floats, Ints
from casewise.core.triangles import EPS
from casewise.influence.ranks import largest
from casewise.influence.subsets.blocks import Blocks
from casewise.influence.subsets.starts import ascend

LEAST_REST = 1e-4  # of the information, with which the walker takes every set to be estimable
SMALL_SHARE = 0.1  # of the information, below which a rough bound on a set's share will do
STAND_IN = -1  # for a unit that is bounded, and not measured
ROUNDINGS = 4  # for each member, in a set's sum
TOLERANCE = 1e-7  # of the bar, by which rounding may let a set beat it unseen
SPARE_SETS, SETS_EACH = 200, 20  # that may be listed at one bar: in all, and for each one wanted
AT_ONCE = 1 << 16  # values, which stay in the cache


class Swaps(NamedTuple):
    """A set beats the bar only if its gains pass the start's by `needed`, less the remainder.

    The remainder is the squared sum of `spreads`, over the units that are in one set but not both.
    """

    units: Ints
    start: Ints  # places among the units
    gains: Floats
    spreads: Floats | None  # None if there is no remainder
    needed: float
    rounding: float  # a set that passes by less than this ties with the bar

    def leading(self, price: float, spare: int) -> tuple[Ints, Floats, float]:
        """Rank the units, if a swapped spread is worth `price`.

        Returns the best set's units and some more, their values, and that set's excess over need.
        """
        values, size = self.gains, len(self.start)
        if self.spreads is not None:
            values = values + price * self.spreads
            values[self.start] -= 2 * price * self.spreads[self.start]
        order = np.flatnonzero(values >= values[self.start].min())
        excess = np.sort(values[order])[-size:].sum() - values[self.start].sum()
        excess -= self.needed + self.rounding
        if spare and excess > 0:  # a unit that is further behind than that is in no winning set
            order = np.flatnonzero(values >= values[self.start].min() - excess)
        order = order[largest(values[order], size + spare)]
        return self.units[order], values[order], float(excess)

    def most_spread(self) -> float:
        """Bound the sum of the swapped spreads, in any set that beats the bar.

        If that sum is t <= T, the excess at the price 2T is at least 2Tt - t^2, which lowers T.
        """
        if self.spreads is None:
            return 0.0
        size = len(self.start)
        most = float(
            self.spreads[self.start].sum() + np.partition(self.spreads, -size)[-size:].sum()
        )
        while 0 < (excess := self.leading(2 * most, 0)[2]) < 0.99 * most**2:
            most -= math.sqrt(most**2 - excess)
        return most if excess > 0 else 0.0


class Weakest(NamedTuple):
    """Bounds on every row [x u e] that is outside the pool."""

    pull: float  # |x e|
    root_leverage: float
    resid: float


class OneContrast:
    """Offers the `brancher` every set that beats `bar()`, the length of the last set wanted."""

    def __init__(
        self,
        brancher: Brancher,
        blocks: Blocks,
        size: int,
        top: int,
        bar: Callable[[], float],
        keep_going: Callable[[], bool],
    ) -> None:
        self.brancher, self.blocks, self.size, self.top = brancher, blocks, size, top
        self.bar, self.keep_going = bar, keep_going
        p = blocks.rows.shape[1] - 1
        axis = np.ones((1, 1)) if blocks.contrasts is None else blocks.contrasts
        self.turn, self.length = np.eye(p + 1), float(np.linalg.norm(axis))
        self.turn[:p, :p] = np.linalg.qr(axis, mode="complete")[0]
        self.turn[:p, 0] = axis[:, 0] / self.length  # so that rows @ turn is [x u e]
        # Whether the units are rows, and their lone deletions have already measured them.
        self.measured = blocks.single_rows and not blocks.alone.remainders
        self.least_rest, self.not_estimable = self._least_rest()
        self.starts: dict[int, Ints] = {}  # for each sign of the change
        self.offered: set[bytes] = set()

    def prove(self, pool: Ints, candidates: Ints) -> bool:
        """Return whether the best sets are proved. If not, good ones have been offered.

        The `pool` has the candidates that are strongest alone. They settle the bar, which the
        others mostly just confirm.
        """
        pool = np.sort(pool)
        pulls = self.brancher.pulls(0, pool)[1][:, 0]
        guesses = {sign: largest(sign * pulls, self.size) for sign in (1, -1)}
        for sign in sorted(guesses, key=lambda sign: -sign * pulls[guesses[sign]].sum()):
            self.starts[sign] = ascend(self.brancher, pool[guesses[sign]], pool)[0]
        if self.least_rest < LEAST_REST or not all(self._settle(s, pool) for s in self.starts):
            return False
        if len(pool) == len(candidates):
            return True
        weakest = self._outside(pool)
        return all(
            (weakest and self._offer_all(sign, pool, weakest)) or self._settle(sign, candidates)
            for sign in self.starts
        )

    def _settle(self, sign: int, units: Ints) -> bool:
        """Raise the bar until no set of these units beats it with this sign. False is a failure."""
        while True:
            bar = self.bar()
            if self._offer_all(sign, units):
                return True
            self.starts[sign] = ascend(self.brancher, self.starts[sign], units)[0]
            if self.bar() == bar or not self.keep_going():
                return False

    def _offer_all(self, sign: int, units: Ints, weakest: Weakest | None = None) -> bool:
        """Offer the sets that may beat the bar. False means that some are left."""
        bar, most = self.bar(), SPARE_SETS + SETS_EACH * self.top
        swaps = self._swaps(sign, units, bar / self.length, weakest)
        leading, values, excess = swaps.leading(swaps.most_spread(), most)
        for count, (loss, places) in enumerate(by_descending_sum(values, self.size)):
            if loss >= excess:
                break
            if count == most or (count >= self.top and self.bar() > bar) or not self.keep_going():
                return False
            if (key := (subset := np.sort(leading[places])).tobytes()) not in self.offered:
                if subset[0] == STAND_IN or not self.brancher.follow(subset):
                    return False
                self.offered.add(key)
                self.brancher.visited += 1
        return swaps.rounding < TOLERANCE * bar / self.length * self.least_rest

    def _least_rest(self) -> tuple[float, int]:
        """Bound the share of the information that any estimable set leaves, and count the others.

        Those can be counted if there is one coefficient, which so few units inform that a set can
        hold them all.
        """
        blocks, size, usable = self.blocks, self.size, self.blocks.usable.view(bool)
        if self.measured and (taken := size * blocks.alone.leverage.max()) < SMALL_SHARE:
            return float(1 - taken), 0
        squares = np.einsum("ij,ij->i", blocks.rows[:, :-1], blocks.rows[:, :-1])
        shares = _by_unit(squares[: blocks.offsets[-1]], blocks.offsets)
        elsewhere = squares[blocks.offsets[-1] :].any() or shares[~usable].any()
        shares = shares[usable]
        informing = shares[shares > 0]
        if len(self.turn) == 2 and len(informing) <= size and not elsewhere:
            sets = math.comb(len(shares) - len(informing), size - len(informing))
            return float(informing.min()), sets
        return float(1 - np.partition(shares, -size)[-size:].sum()), 0

    def _outside(self, pool: Ints) -> Weakest | None:
        if not self.measured:
            return None
        rows, leverages = self._rows_of(pool)[0], self.blocks.alone.leverage
        turned = rows @ self.turn
        alone = turned[:, 0] * turned[:, -1] / (1 - np.square(turned[:, :-1]).sum(axis=1))
        # With no u, the residuals enter only through the pulls.
        resid = np.abs(self.blocks.rows[:, -1]).max() if len(self.turn) > 2 else 0.0
        return Weakest(np.abs(alone).min() * (1 + TOLERANCE), math.sqrt(leverages.max()), resid)

    def _rows_of(self, units: Ints) -> tuple[Floats, Ints]:
        """Return the rows of these ascending units, and the offsets of each among them."""
        rows, offsets = self.blocks.rows, self.blocks.offsets
        if units[-1] - units[0] == len(units) - 1:
            offsets = offsets[units[0] : units[-1] + 2]
            return rows[offsets[0] : offsets[-1]], offsets - offsets[0]
        if self.blocks.single_rows:
            return rows.take(units, axis=0), np.arange(len(units) + 1)
        sizes = offsets[units + 1] - offsets[units]
        gathered = offsets_of(sizes)
        jumps = np.repeat(offsets[units] - gathered[:-1], sizes)
        return rows.take(np.arange(gathered[-1]) + jumps, axis=0), gathered

    def _swaps(self, sign: int, units: Ints, bar: float, weakest: Weakest | None) -> Swaps:
        """Weigh the units against the start, with stand-ins for any rows that `weakest` bounds."""
        start, p = np.sort(self.starts[sign]), len(self.turn) - 1
        members = self._rows_of(start)[0] @ self.turn
        gram = np.diag([1.0] * p + [0.0]) - members.T @ members  # of the other rows
        x, e = np.eye(p + 1)[[0, -1]]
        x[1:-1], e[1:-1] = -np.linalg.solve(gram[1:-1, 1:-1], gram[1:-1, [0, -1]]).T
        x *= sign
        r = e + bar * x
        lengths = np.linalg.norm(members @ np.column_stack([x, r]), axis=0)
        balance = math.sqrt(lengths[1] / lengths[0]) if lengths.all() else 1.0
        mixed = (balance * x + r / balance) / (2 * math.sqrt(self.least_rest))
        x_of, r_of, mixed_of = self.turn @ x, self.turn @ r, self.turn @ mixed

        def gains_of(rows: Floats, offsets: Ints) -> Floats:
            return _by_unit((rows @ x_of) * (rows @ r_of), offsets)

        def vectors_of(rows: Floats, offsets: Ints) -> Floats:
            return _by_unit((self.turn[:, 1:-1].T @ rows.T * (rows @ mixed_of)).T, offsets)

        gains, spreads, places = np.empty(len(units)), None, units.searchsorted(start)
        parts = list(chunks(len(units), AT_ONCE // (p + 1) + 1))
        for part in parts:
            gains[part] = gains_of(*self._rows_of(units[part]))
        rounding = ROUNDINGS * (self.size + 16) * EPS * (bar + np.abs(gains[places]).sum())
        if p > 1:
            # As many units leave as join, so any vector can be taken from them all. If the weakest
            # member has copies, taking its own lets them be swapped with no remainder.
            last, spreads = places[gains[places].argmin()], np.empty(len(units))
            tied = np.count_nonzero(np.abs(gains - gains[last]) <= 8 * EPS * abs(gains[last]))
            centre = vectors_of(*self._rows_of(units[[last]])) * (tied > 1)
            for part in parts:
                vectors = vectors_of(*self._rows_of(units[part])) - centre
                spreads[part] = np.sqrt(np.einsum("ij,ij->i", vectors, vectors))
        self.brancher.visited += len(units)
        if weakest is not None:
            pull, root, resid = weakest
            x_u, x_q, r_q, mixed_q = map(np.linalg.norm, (x[1:-1], x, r[:-1], mixed[:-1]))
            gain = pull + root * (x_u * resid + x_q * r_q * root)
            units = np.append(units, np.full(self.size, STAND_IN))
            gains = np.append(gains, np.full(self.size, gain))
            if spreads is not None:
                spread = root * (mixed_q * root + abs(mixed[-1]) * resid) + np.linalg.norm(centre)
                spreads = np.append(spreads, np.full(self.size, spread))
        return Swaps(units, places, gains, spreads, float(x @ gram @ r), float(rounding))


def by_descending_sum(values: Floats, size: int) -> Iterator[tuple[float, Ints]]:
    """Yield each set of places among descending values, after how far its sum is below the best.

    A set is reached from the best by moving its last member down, then the one before, and so on.
    """
    gaps: list[float] = (-np.diff(values)).tolist()
    waiting: list[tuple[float, tuple[int, ...]]] = [(0.0, ())]
    while waiting:
        loss, moved = heapq.heappop(waiting)
        still = size - len(moved)
        yield loss, np.append(np.arange(still), np.array(moved, np.intp))
        if moved and moved[-1] + 1 < (moved[-2] if len(moved) > 1 else len(values)):
            heapq.heappush(waiting, (loss + gaps[moved[-1]], (*moved[:-1], moved[-1] + 1)))
        if 0 < still < len(values):
            heapq.heappush(waiting, (loss + gaps[still - 1], (*moved, still)))


def _by_unit(values: Floats, offsets: Ints) -> Floats:
    return values if len(values) == len(offsets) - 1 else np.add.reduceat(values, offsets[:-1])
