"""Which random effects each row touches, and where their cross-products are not zero."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from casewise._grouping import Members, offsets_of
from casewise._kernels.crossed import blocked
from casewise._memory import check_fits
from casewise._stored import Stored
from casewise._stored.checks import damaged
from casewise._types import Floats, Ints

FIRST_LOOK = 2000  # rows, which mostly show that two factors are crossed
# A fit holds the cross-products and a working copy, and a deletion a factor and its inverse.
COPIES = 4


def parents_of(inner: Ints, outer: Ints, levels: int) -> Ints | None:
    """Return the `outer` code of each of the `inner` levels, or None if one of them has two."""
    parents = np.zeros(levels, np.intp)
    for rows in (slice(FIRST_LOOK), slice(None)):
        parents[inner[rows]] = outer[rows]
        if not np.array_equal(parents[inner[rows]], outer[rows]):
            return None
    return parents


def elimination_order(codes: Sequence[Ints], levels: Sequence[int], widths: Sequence[int]) -> Ints:
    """Order the factors with the largest nested chain first, which leaves the least dense block."""
    chains: list[list[int]] = []  # the best that ends at each factor

    def effects(chain: list[int]) -> int:
        return sum(levels[f] * widths[f] for f in chain)

    for outer in sorted(range(len(levels)), key=lambda f: -levels[f]):
        below = (
            chain
            for chain in sorted(chains, key=effects, reverse=True)
            if len(chain) < blocked.MOST_NESTED
            and parents_of(codes[chain[-1]], codes[outer], levels[chain[-1]]) is not None
        )
        chains.append([*next(below, []), outer])
    best = max(chains, key=effects)
    return np.array([*best, *(f for f in range(len(levels)) if f not in best)], np.intp)


@dataclass(frozen=True, eq=False)
class Pattern(Stored, tag="crossed pattern"):
    """Row i has level codes[f, i] of factor f, whose levels have widths[f] effects each.

    A level may have no row. The effects are numbered by factor, and then by level.
    """

    codes: Ints
    levels: tuple[int, ...]
    widths: tuple[int, ...]
    most_nested: int = blocked.MOST_NESTED  # factors in the chain
    _shapes: ClassVar = {"codes": "f n", "levels": "f", "widths": "f"}

    def _restored(self) -> None:
        inside = (self.codes >= 0) & (self.codes < np.array(self.levels)[:, None])
        if not inside.all() or min(self.widths, default=0) < 1:
            raise damaged(Pattern, "a row has no level")

    @cached_property
    def firsts(self) -> Ints:
        """Each factor's first effect, and then the count of them all."""
        return offsets_of(np.multiply(self.levels, self.widths))

    @cached_property
    def effects(self) -> Ints:
        """The number of the effect behind each entry of z."""
        effects, column = np.empty((self.codes.shape[1], sum(self.widths)), np.intp), 0
        for codes, width, first in zip(self.codes, self.widths, self.firsts, strict=False):
            block = effects[:, column : column + width]
            np.add((codes * width)[:, None], first + np.arange(width), out=block)
            column += width
        return effects

    @cached_property
    def _parents(self) -> list[Ints]:
        """The parent of each level, for each factor of the nested chain but the last."""
        chain: list[Ints] = []
        for f in range(min(len(self.levels), self.most_nested, blocked.MOST_NESTED) - 1):
            parents = parents_of(self.codes[f], self.codes[f + 1], self.levels[f])
            if parents is None:
                break
            chain.append(parents)
        return chain

    @property
    def depth(self) -> int:
        return len(self._parents) + 1

    @property
    def dense(self) -> int:
        """The number of effects that are not in the chain."""
        return int(self.firsts[-1] - self.firsts[self.depth])

    @cached_property
    def touched(self) -> tuple[Ints, Ints]:
        """How many dense effects share a row with each level of the chain, and which they are."""
        depth, dense = self.depth, self.dense
        if not dense:
            return np.zeros(sum(self.levels), np.intp), np.zeros(0, np.intp)
        others = self.effects[:, sum(self.widths[:depth]) :] - self.firsts[depth]
        nodes, counts, columns = self.codes[0][:, None], [], []
        for f in range(depth):
            keys = np.sort(nodes * dense + others, axis=None)
            nodes, others = np.divmod(keys[np.diff(keys, prepend=-1) > 0], dense)
            counts.append(np.bincount(nodes, minlength=self.levels[f]))
            columns.append(others)
            nodes = self._parents[f][nodes] if f + 1 < depth else nodes
        return np.concatenate(counts), np.concatenate(columns)

    @cached_property
    def layout(self) -> blocked.Layout:
        (counts, columns), ends = self.touched, np.cumsum(self.levels)
        parents = [codes + ends[f] for f, codes in enumerate(self._parents)]
        return blocked.Layout(
            self.depth, self.levels, self.widths, np.concatenate([*parents, [0]]),
            offsets_of(counts), columns,
        )  # fmt: skip

    def check_room(self) -> None:
        check_fits(
            8 * COPIES * self.dense**2,
            f"The dense block of {self.dense:,} crossed random effects",
            "Only the largest factor, and those nested with it, are free of that cost. Give the"
            " others fewer levels or slopes.",
        )

    def cost(self, columns: int) -> float:
        """Return the rough nanoseconds for one factorisation, with so many further columns."""
        depth, size = self.depth, self.dense + columns
        widths = np.repeat(self.widths[:depth], self.levels[:depth])
        lengths = np.minimum(self.touched[0] + columns + sum(self.widths[:depth]), size / 3 + 9)
        return float(widths @ (40 + lengths**2 / 2) + size**2 * (2 + size / 100))

    def links(self, units: Members) -> Floats:
        """Count the pairs of a dense effect and a top level of the chain that each unit touches."""
        top = self.depth - 1
        keys = np.unique(units.owners * self.levels[top] + self.codes[top, units.rows])
        owners, nodes = np.divmod(keys, self.levels[top])
        counts = self.touched[0][sum(self.levels[:top]) + nodes]
        return np.asarray(np.bincount(owners, counts, len(units)), float)

    def take(self, rows: Ints) -> "Pattern":
        """Take some rows. Their cross-products fit in this layout, which most of them reuse."""
        pattern = replace(self, codes=self.codes.take(rows, axis=1))
        if len(rows) > 0.8 * self.codes.shape[1]:
            vars(pattern).update(_parents=self._parents, touched=self.touched, layout=self.layout)
        return pattern

    def sizes(self, factor: int) -> Ints:
        return np.bincount(self.codes[factor], minlength=self.levels[factor])

    def separates(self, units: Members) -> bool:
        return all(self.nested_in(units))

    def nested_in(self, units: Members) -> Iterator[bool]:
        """Tell for each factor whether it is nested in these units."""
        owners = np.full(self.codes.shape[1], -1, np.intp)
        owners[units.rows] = units.owners
        return (
            parents_of(codes, owners, levels) is not None
            for codes, levels in zip(self.codes, self.levels, strict=True)
        )

    def project(self, z: Floats, columns: Floats) -> Floats:
        """Return Z' @ columns, where Z[i, effects[i]] = z[i]."""
        out = np.zeros((self.firsts[-1], columns.shape[1]))
        blocked.project(self.effects, z, np.ascontiguousarray(columns), out)
        return out

    def predict(self, z: Floats, modes: Floats) -> Floats:
        """Return Z @ modes."""
        out = np.zeros((len(z), modes.shape[1]))
        blocked.predict(self.effects, z, modes, out)
        return out

    def by_level(self, values: Floats) -> list[Floats]:
        """Split a value for each effect into a matrix of levels x width for each factor."""
        parts = np.split(values, self.firsts[1:-1])
        return [part.reshape(-1, width) for part, width in zip(parts, self.widths, strict=True)]


@dataclass(frozen=True, eq=False)
class CrossedRows(Stored, tag="crossed rows"):
    pattern: Pattern
    z: Floats
    columns: Floats  # whatever else the model has for each row
    _shapes: ClassVar = {"pattern.codes": "f n", "z": "n k", "columns": "n w"}

    def _restored(self) -> None:
        if self.z.shape[1] != sum(self.pattern.widths):
            raise damaged(CrossedRows, "z does not fit the factors")

    def take(self, rows: Ints) -> "CrossedRows":
        return CrossedRows(self.pattern.take(rows), self.z[rows], self.columns[rows])

    def loaded(self, root: Floats) -> "CrossedRows":
        """Multiply z by the root, so that its effects are independent and have variance 1."""
        return replace(self, z=self.z @ root)

    def joined(self, other: "CrossedRows") -> "CrossedRows":
        """Join two sets of `loaded` rows, of which this has all the levels.

        The factors may be reordered.
        """
        first = self.pattern
        codes = np.hstack([first.codes, other.pattern.codes])
        order = elimination_order(list(codes), first.levels, first.widths)
        moved = np.argsort(np.repeat(np.argsort(order), first.widths), kind="stable")
        levels, widths = (
            tuple(values[f] for f in order) for values in (first.levels, first.widths)
        )
        pattern = Pattern(codes[order], levels, widths)
        pattern.check_room()
        return CrossedRows(
            pattern,
            np.vstack([self.z, other.z]).take(moved, axis=1),
            np.vstack([self.columns, other.columns]),
        )
