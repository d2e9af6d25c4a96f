"""The factor of absorbed effects' cross-products: whole, or in parts that no row connects.

M = D'WD is singular. It gets a positive diagonal, a penalty, at one reference effect for each of
its null directions, and its inverse is then a generalised inverse of D'WD.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy import linalg

from casewise._errors import InputError
from casewise._grouping import Members, members_of, offsets_of
from casewise._kernels.crossed import blocked
from casewise._runtime import Job
from casewise._types import Floats, Ints
from casewise.models.crossed.factor import EffectsFactor
from casewise.models.crossed.pattern import Pattern

LOST = 1e-9  # as in the kernel
PART = 256  # dense effects: small groups are put together until they have about so many
LARGEST_SHARE = 0.9  # of the dense effects, that one part may have if splitting is to pay
TOO_UNEVEN = (
    "The weights are too uneven for the absorbed effects to be told apart. Leave out the rows whose"
    " weight is next to nothing."
)


class SingularEffectsError(InputError, np.linalg.LinAlgError):
    """The effects cannot be told apart: bad input to a fit, and a numerical failure in a refit."""


class WholeFactor(EffectsFactor):
    def __init__(self, pattern: Pattern, z: Floats, references: Ints | None) -> None:
        self.pattern, self.layout, self.z = pattern, pattern.layout, z
        self.references = self._find_references() if references is None else references
        self.factored, diagonal = self._eliminated(z)
        dense = self.references[self.references >= pattern.levels[0]] - pattern.levels[0]
        self.penalties = np.ones(len(self.references))
        self.penalties[len(self.references) - len(dense) :] = diagonal[dense]
        if pattern.dense:
            block = self._dense(self.factored)
            block[dense, dense] += diagonal[dense]
            if linalg.lapack.dpotrf(block.T, clean=False, overwrite_a=True)[1]:
                raise self.breakdown()

    def _dense(self, values: Floats) -> Floats:
        order = self.pattern.dense
        return values[len(values) - order**2 :].reshape(order, order)

    def _eliminated(self, z: Floats) -> tuple[Floats, Floats]:
        """Return D'WD with the first factor eliminated, and the dense block's original diagonal.

        An effect with no weight gets 1 on the diagonal.
        """
        values = np.zeros(self.layout.size(0))
        self.layout.add_rows(self.pattern.effects, z, None, values)
        pivots = offsets_of(1 + self.pattern.touched[0])[:-1]
        values[pivots[values[pivots] == 0]] = 1.0
        diagonal = self._dense(values).diagonal().copy()
        self.layout.eliminate(values)
        return values, np.where(diagonal > 0, diagonal, 1.0)

    def _find_references(self) -> Ints:
        pattern, first = self.pattern, self.pattern.levels[0]
        if len(pattern.levels) == 2:
            return blocked.references(pattern.effects, self.z, pattern.firsts[-1])
        empty = np.flatnonzero(np.bincount(pattern.codes[0], self.z[:, 0], first) == 0)
        if not pattern.dense:
            return empty
        values, diagonal = self._eliminated((self.z > 0).astype(float))  # weights change no rank
        block = self._dense(values)
        block /= np.sqrt(diagonal)
        block /= np.sqrt(diagonal)[:, None]
        largest = block.diagonal().max()
        _, order, rank, _ = linalg.lapack.dpstrf(block.T, tol=LOST / 10, overwrite_a=True)
        return np.append(empty, first + np.sort(order[rank * (largest > LOST) :] - 1))

    def breakdown(self) -> InputError:
        return SingularEffectsError(TOO_UNEVEN)


class Part(NamedTuple):
    """Some rows, with the effects that they alone touch. Both are ascending."""

    rows: Ints
    effects: Ints
    pattern: Pattern


# Each of Newton's steps factors the same pattern.
_parts: WeakKeyDictionary[Pattern, list[Part]] = WeakKeyDictionary()


def parts_of(pattern: Pattern) -> list[Part]:
    """Split a pattern into parts that share no effect, or return none if that would gain little.

    An effect with no row is in no part.
    """
    if pattern not in _parts:
        _parts[pattern] = _split(pattern) if pattern.dense > PART and pattern.codes.size else []
    return _parts[pattern]


def pieces_of(pattern: Pattern) -> list[Pattern]:
    """Return the patterns that are factored: the parts', or else the whole."""
    return [part.pattern for part in parts_of(pattern)] or [pattern]


def _groups(pattern: Pattern, linking: int) -> Ints:
    """Number each effect's connected group, by the rows of so many levels of the first factor."""
    from scipy.sparse import csgraph, csr_array

    (counts, columns), first, count = pattern.touched, pattern.levels[0], int(pattern.firsts[-1])
    starts = offsets_of(np.pad(counts[:linking], (0, count - linking)))
    ends = first + columns[: starts[-1]]
    links: Any = csr_array((np.ones(len(ends)), ends, starts), (count, count))
    return csgraph.connected_components(links, directed=False)[1].astype(np.intp)


def _split(pattern: Pattern) -> list[Part]:
    first, count = pattern.levels[0], int(pattern.firsts[-1])
    for linking in (first // 16, first):  # a few levels mostly show that all are connected
        groups = _groups(pattern, linking)
        if np.bincount(groups[first:]).max() > LARGEST_SHARE * pattern.dense:
            return []
    sizes = np.bincount(groups[pattern.codes[0]], minlength=groups.max() + 1)
    orders = np.bincount(groups[first:], minlength=len(sizes)) * (sizes > 0)
    # A large group is a part of its own, and the small ones are taken in runs.
    runs = np.cumsum(orders * (orders < PART)) // PART
    bins = np.where(orders < PART, runs, len(sizes) + np.arange(len(sizes)))[groups]
    used = np.flatnonzero(sizes[groups] > 0)
    effects = members_of(bins[used], 2 * len(sizes))[0]
    rows, places = members_of(bins[pattern.codes[0]], 2 * len(sizes))[0], np.empty(count, np.intp)
    parts = []
    for some_rows, some in zip(_each(rows), _each(effects), strict=True):
        places[used[some]] = np.arange(len(some))
        firsts = used[some].searchsorted(pattern.firsts)
        codes = places[pattern.codes[:, some_rows] + pattern.firsts[:-1, None]] - firsts[:-1, None]
        levels = tuple(np.diff(firsts).tolist())
        parts.append(Part(some_rows, used[some], Pattern(codes, levels, pattern.widths, 1)))
    return parts


def _each(sets: Members) -> list[Ints]:
    return np.split(sets.rows, sets.offsets[1:-1])


class SplitFactor:
    """A `WholeFactor` for each part, as M and its inverse are block diagonal. It has those methods.

    An effect with no row is a reference, whose penalty is 1.
    """

    def __init__(self, pattern: Pattern, z: Floats, references: Ints | None) -> None:
        self.parts, self.factors = parts_of(pattern), list[WholeFactor]()
        penalties, given = np.ones(pattern.firsts[-1]), np.zeros(pattern.firsts[-1], bool)
        if references is not None:
            given[references] = True
        for rows, effects, piece in self.parts:
            known = None if references is None else np.flatnonzero(given[effects])
            self.factors.append(factor := WholeFactor(piece, z[rows], known))
            penalties[effects] = 0.0
            penalties[effects[factor.references]] = factor.penalties
        self.references = np.flatnonzero(penalties)
        self.penalties = penalties[self.references]

    def solve(self, right: Floats) -> Floats:
        for part, factor in zip(self.parts, self.factors, strict=True):
            right[part.effects] = factor.solve(right[part.effects])
        return right

    @cached_property
    def _homes(self) -> Ints:
        """Each row's part, and its place in that."""
        homes = np.empty((2, sum(len(part.rows) for part in self.parts)), np.intp)
        for number, part in enumerate(self.parts):
            homes[0, part.rows], homes[1, part.rows] = number, np.arange(len(part.rows))
        return homes

    def _by_part(self, rows: Ints | slice) -> Iterator[tuple[int, Ints, Ints]]:
        """Yield each part that has some of the rows, with their places among those, and in it."""
        numbers, places = self._homes[0, rows], self._homes[1, rows]
        chosen, present = members_of(numbers, len(self.parts))
        for number, some in zip(present.tolist(), _each(chosen), strict=False):
            yield number, some, places[some]

    def leverages_at(self, rows: Ints | slice, z: Floats) -> Floats:
        out = np.empty(len(z))
        for number, some, places in self._by_part(rows):
            out[some] = self.factors[number].leverages_at(places, z[some])
        return out

    def whiten_in_place(
        self, z: Floats, units: Members, rows: Floats, added: bool, lost: Ints | None, job: Job
    ) -> None:
        """Whiten a unit's rows in each part by themselves, as they are independent of the rest."""
        owners, total = units.owners, np.zeros(len(units), np.intp)
        for number, some, places in self._by_part(units.rows):
            starts = np.flatnonzero(np.diff(owners[some], prepend=-1))
            pieces, whitened = Members(places, np.append(starts, len(some))), rows[some]
            ranks = None if lost is None else np.empty(len(starts), np.intp)
            loadings = z[self.parts[number].rows]
            self.factors[number].whiten_in_place(loadings, pieces, whitened, added, ranks, job)
            rows[some] = whitened
            total[owners[some[starts]]] += 0 if ranks is None else ranks
        if lost is not None:
            lost[:] = total
