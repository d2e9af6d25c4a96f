"""The effects' covariance, as a dense block for each set of effects that anything links.

In a nested model a block is a study. Crossed terms can make one block of all the effects.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import ClassVar

import numpy as np

from casewise._errors import InputError
from casewise._grouping import Members, members_of, offsets_of
from casewise._kernels.meta import linked_blocks as kernel
from casewise._memory import check_fits
from casewise._stored import Stored
from casewise._types import Array, Bools, Floats, Ints
from casewise.core.intersections import Intersections, intersect
from casewise.influence.units import stacks_by_size
from casewise.models.crossed.covariance import Blocks
from casewise.models.crossed.pattern import Pattern

TOO_PRECISE = (
    "The sampling variances are too small beside the random effects' for the arithmetic to tell"
    " them from zero. Check the effects for a miscoded value, or give each effect a term of its"
    " own, as in (1 | study/effect)."
)


@dataclass(frozen=True, eq=False)
class Sampling(Stored, tag="sampling covariance"):
    """The known covariance of the effects' errors. Each pair of rows is listed once."""

    variances: Floats
    first: Ints
    second: Ints
    covariances: Floats
    _shapes: ClassVar = {"variances": "n", "first": "l <n", "second": "l <n", "covariances": "l"}

    def take(self, rows: Ints) -> "Sampling":
        places = np.full(len(self.variances), -1)
        places[rows] = np.arange(len(rows))
        first, second = places[self.first], places[self.second]
        kept = (first >= 0) & (second >= 0)
        return Sampling(self.variances[rows], first[kept], second[kept], self.covariances[kept])

    def joined(self, other: "Sampling") -> "Sampling":
        count = len(self.variances)
        return Sampling(
            np.append(self.variances, other.variances),
            np.append(self.first, other.first + count),
            np.append(self.second, other.second + count),
            np.append(self.covariances, other.covariances),
        )


def linked_sets(count: int, first: Ints, second: Ints) -> Members:
    """Return the sets of rows that these pairs join, with the smallest sets first."""
    from scipy import sparse

    graph = sparse.coo_array((np.ones(len(first)), (first, second)), shape=(count, count))
    sets, labels = sparse.csgraph.connected_components(graph, directed=False)
    ranks = np.argsort(np.argsort(np.bincount(labels), kind="stable"))
    return members_of(ranks[labels], sets)[0]


class Linked:
    """The covariance is parts[0] + theta @ parts[1:], where theta is `Blocks.vector` of z's.

    A packed matrix holds the blocks one after another, and has the entry for rows i and j of one
    block at lines[i] + places[j].
    """

    def __init__(self, blocks: Blocks, pattern: Pattern, z: Floats, sampling: Sampling) -> None:
        every, first, second = np.arange(len(z)), [sampling.first], [sampling.second]
        for codes, levels in zip(pattern.codes, pattern.levels, strict=True):
            leaders = np.zeros(levels, np.intp)
            leaders[codes] = every
            first, second = [*first, every], [*second, leaders[codes]]
        self.members = linked_sets(len(z), np.concatenate(first), np.concatenate(second))
        order, sizes = self.members.rows, self.members.sizes
        self.starts, self.largest = offsets_of(sizes**2), int(sizes.max(initial=0))
        check_fits(
            8 * (3 * len(blocks) + 10) * int(self.starts[-1]),
            f"The covariance of {self.largest:,} effects that are linked to each other",
            "Leave out a crossed term, which links effects of different studies.",
        )
        self.position = np.argsort(order)  # of each row, among those sorted by block
        self.block_of = self.members.owners[self.position]
        self.places = self.position - self.members.offsets[self.block_of]
        self.lines = self.starts[self.block_of] + self.places * sizes[self.block_of]
        self.diagonal = self.lines + self.places
        self.parts = np.zeros((len(blocks) + 1, self.starts[-1]))
        self.parts[0, self.diagonal] = sampling.variances
        for one, other in ((sampling.first, sampling.second), (sampling.second, sampling.first)):
            self.parts[0, self.lines[one] + self.places[other]] = sampling.covariances
        factors = np.repeat(np.arange(len(pattern.widths)), pattern.widths)
        for rows, parts in self.stacks(self.parts[1:]):
            for part, i, j in zip(parts, blocks.i, blocks.j, strict=True):
                codes, products = (
                    pattern.codes[factors[i], rows],
                    z[rows, i, None] * z[rows, j][:, None],
                )
                part[:] = products if i == j else (products + products.mT) / np.sqrt(2)
                part *= codes[:, :, None] == codes[:, None]

    def stacks(self, *packed: Floats) -> Iterator[tuple[Array, ...]]:
        """Yield the rows of the blocks of each size, and views of those blocks in each matrix."""
        sizes, offsets = self.members.sizes, self.members.offsets
        ends = np.flatnonzero(np.diff(sizes, prepend=0, append=0)).tolist()
        for first, stop in pairwise(ends):
            size, span = sizes[first], slice(self.starts[first], self.starts[stop])
            rows = self.members.rows[offsets[first] : offsets[stop]].reshape(-1, size)
            yield rows, *(own[..., span].reshape(*own.shape[:-1], -1, size, size) for own in packed)

    @cached_property
    def cost(self) -> float:
        """The rough nanoseconds that the deviance and its derivatives take."""
        sizes = self.members.sizes.astype(float)
        return float((400 + sizes**2 * (8 + 3 * len(self.parts) + sizes / 20)).sum())

    def total(self, theta: Floats) -> Floats:
        return np.asarray(self.parts[0] + theta @ self.parts[1:])

    def times(self, packed: Floats, columns: Floats) -> Floats:
        product = np.empty(columns.shape)
        for rows, matrices in self.stacks(packed):
            product[rows] = matrices @ columns[rows]
        return product

    def entries(self, rows: Ints) -> Ints:
        """Return the packed places of the matrix of each line of rows, which lie in one block."""
        return self.lines[rows][:, :, None] + self.places[rows][:, None]

    def pieces(self, units: Members) -> Intersections:
        return intersect(units, self.block_of, self.members)

    def divided(self, packed: Floats, sets: Members, columns: Floats) -> tuple[Floats, Floats]:
        """Whiten each set's rows by its own part of one block. Return its log determinant too."""
        rows, log_dets = columns[sets.rows], np.empty(len(sets))
        lines, places = self.lines[sets.rows], self.places[sets.rows]
        work = np.zeros(self.largest**2)
        kernel.divide(packed, lines, places, sets.offsets, rows, log_dets, work)
        if np.isnan(log_dets).any():
            raise InputError(TOO_PRECISE)
        return rows, log_dets

    def whitened(self, theta: Floats, columns: Floats) -> tuple[Floats, float]:
        """Return the whitened rows in the blocks' order, and the covariance's log determinant."""
        rows, log_dets = self.divided(self.total(theta), self.members, columns)
        return rows, float(log_dets.sum())


@dataclass(frozen=True, eq=False)
class Conditional:
    """Each row's part that other rows do not predict: all the others, or else the `known` ones."""

    linked: Linked
    theta: Floats
    columns: Floats
    known: Bools | None = None

    @cached_property
    def total(self) -> Floats:
        return self.linked.total(self.theta)

    @cached_property
    def reducer(self) -> Floats:
        """The packed matrix that turns the columns into those parts, up to each unit's scale."""
        packed = self.total.copy()
        for rows, covs in self.linked.stacks(packed):
            if self.known is None:
                covs[:] = np.linalg.inv(covs)
                continue
            known, identity = self.known[rows][:, :, None], np.eye(rows.shape[1])
            slopes = np.linalg.solve(np.where(known & known.mT, covs, identity), covs * known)
            covs[:] = (identity - slopes.mT) * ~known
        return packed

    def _reduced(self, packed: Floats) -> Floats:
        packed = packed.copy()
        for _, reducers, matrices in self.linked.stacks(self.reducer, packed):
            matrices[:] = reducers @ matrices @ reducers.mT
        return packed

    @cached_property
    def resid(self) -> Floats:
        return self.linked.times(self.reducer, self.columns)

    @cached_property
    def cov(self) -> Floats:
        """The packed covariance of `resid`. A known row adds nothing, and gets a variance of 1."""
        if self.known is None:
            return self.reducer
        packed = self._reduced(self.total)
        packed[self.linked.diagonal[self.known]] = 1.0
        return packed

    @cached_property
    def _parts(self) -> Floats:
        return self._reduced(self.linked.parts)

    def whiten(self, units: Members) -> tuple[Floats, Floats]:
        """Return rows with each unit's Gram matrix given the others, and its log determinant."""
        linked, pieces = self.linked, self.linked.pieces(units)
        if self.known is None and pieces.whole.all():  # which needs no inverse
            rows, log_dets = linked.divided(self.total, pieces.members, self.columns)
            return rows, pieces.sum_by_unit(log_dets)
        rows, log_dets = linked.divided(self.cov, pieces.members, self.resid)
        return rows, pieces.sum_by_unit(-log_dets if self.known is None else log_dets)

    def shares(self, units: Members, metrics: Floats) -> Floats:
        """Return what each part of the covariance adds to the mean of |metric' score|^2."""
        linked, pieces = self.linked, self.linked.pieces(units)
        owners = np.repeat(np.arange(len(units)), np.diff(pieces.unit_offsets))
        shares = np.empty((len(owners), len(linked.parts)))
        for chosen, at in stacks_by_size(pieces.members.offsets):
            rows = pieces.members.rows[at]
            entries = linked.entries(rows)
            design = self.resid[rows, :-1] @ metrics[owners[chosen]]
            weights = np.linalg.solve(self.cov[entries], design)
            shares[chosen] = np.einsum(
                "auij,uij->ua", self._parts[:, entries], weights @ weights.mT
            )
        return pieces.sum_by_unit(shares)

    def of_copies(self, sets: Members, shared: Bools) -> Floats:
        """Return the information of new rows like each set's, which lie in one block.

        Only the `shared` parts of the covariance link them to these rows. A row that a set repeats
        gets a new sampling error each time.
        """
        linked, (sampling, *parts) = self.linked, self.linked.parts
        across, random = (self.theta * shared) @ parts, self.theta @ parts
        design = (self.columns - linked.times(across, self.resid))[:, :-1]
        for _, covs, links, inverses in linked.stacks(random, across, self.reducer):
            covs -= links @ inverses @ links
        information = np.empty((len(sets), design.shape[1], design.shape[1]))
        for chosen, at in stacks_by_size(sets.offsets):
            rows = sets.rows[at]
            entries, copy = linked.entries(rows), np.tril(rows[:, :, None] == rows[:, None]).sum(2)
            covs = random[entries] + sampling[entries] * (copy[:, :, None] == copy[:, None])
            information[chosen] = design[rows].mT @ np.linalg.solve(covs, design[rows])
        return information
