"""Projecting off the dummies of several factors, and units whitened with those fitted again."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import linalg

from casewise._errors import InputError
from casewise._grouping import Grouping, Members, offsets_of, renumbered
from casewise._kernels.crossed import blocked
from casewise._memory import check_fits
from casewise._runtime import Job, chunks
from casewise._types import Bools, Floats, Ints
from casewise.core.basis import unit_grams
from casewise.core.design import Sample
from casewise.models.crossed.factor import EffectsFactor
from casewise.models.crossed.pattern import Pattern, parents_of

LOST = 1e-9  # as in the kernel
UNEVEN = 1e3  # the ratio of two rows' root weights
COPIES = 3  # of the dense block: its factor, its inverse, and one to work on
TOO_UNEVEN = (
    "The weights are too uneven for the absorbed effects to be told apart. Leave out the rows whose"
    " weight is next to nothing."
)


class SingularEffectsError(InputError, np.linalg.LinAlgError):
    """The effects cannot be told apart: bad input to a fit, and a numerical failure in a refit."""


def pattern_of(factors: Sequence[Grouping], sample: Sample) -> Pattern:
    """Return the factors' pattern, with the largest first.

    A factor that another is nested in adds nothing, and is left out.
    """
    coded = [renumbered(sample.used(factor.codes), len(factor.labels))[1:] for factor in factors]
    kept: list[tuple[int, Ints]] = []
    for present, codes in sorted(coded, key=lambda pair: -len(pair[0])):
        if all(parents_of(finer, codes, count) is None for count, finer in kept):
            kept.append((len(present), codes))
    levels, dense = tuple(count for count, _ in kept), sum(count for count, _ in kept[1:])
    check_fits(
        8 * COPIES * dense**2,
        f"Absorbing {dense:,} levels beyond those of the largest factor",
        "Exact leverages need a dense matrix of that order. Absorb fewer, or coarser, factors.",
    )
    return Pattern(np.array([codes for _, codes in kept]), levels, (1,) * len(kept), 1)


class Projection(EffectsFactor):
    """The projection off the dummies D, where row i has the weight roots[i]^2, or zero.

    M = D'WD is singular. It gets a positive diagonal at one reference effect for each of its null
    directions, and its inverse is then a generalised inverse of D'WD.
    """

    def __init__(self, pattern: Pattern, roots: Floats, references: Ints | None = None) -> None:
        self.pattern, self.layout = pattern, pattern.layout
        self.unit = float(np.sqrt(np.mean(roots**2))) or 1.0
        self.z = self.loadings(roots)
        self.references = self._find_references() if references is None else references
        self.rank = int(pattern.firsts[-1]) - len(self.references)
        self.factored, diagonal = self._eliminated(self.z)
        dense = self.references[self.references >= pattern.levels[0]] - pattern.levels[0]
        self.penalties = np.ones(len(self.references))
        self.penalties[len(self.references) - len(dense) :] = diagonal[dense]
        if pattern.dense:
            block = self._dense(self.factored)
            block[dense, dense] += diagonal[dense]
            if linalg.lapack.dpotrf(block.T, clean=False, overwrite_a=True)[1]:
                raise self.breakdown()

    def loadings(self, roots: Floats) -> Floats:
        return np.repeat(roots[:, None] / self.unit, len(self.pattern.levels), axis=1)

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

    def take_off(self, columns: Floats, z: Floats | None = None) -> Floats:
        """Subtract the fitted effects from `columns` in place.

        Rows with no weight here are predicted by their `z`. The second pass removes what rounding
        left of the first, in a badly connected graph.
        """
        for _ in range(2):
            effects = self.effects_of(columns)
            blocked.predict(self.pattern.effects, self.z if z is None else z, -effects, columns)
        return columns

    @cached_property
    def leverages(self) -> Floats:
        values = self.leverages_at(slice(None), self.z)
        return np.where(values < 1 - LOST, values, 1.0)

    def deleted(self, units: Members, rows: Floats, job: Job) -> tuple[Floats, Ints]:
        """Whiten the units' residual `rows` in place, and also return the rank lost with each."""
        if len(rows) == len(units):
            left = 1 - self.leverages[units.rows]
            rows *= (1 / np.sqrt(np.where(left > 0, left, np.inf)))[:, None]
            return rows, (left == 0).astype(np.intp)
        lost = np.empty(len(units), np.intp)
        self.whiten_in_place(self.z, units, rows, False, lost, job)
        return rows, lost

    @cached_property
    def _null_directions(self) -> tuple[Members, Floats]:
        """The null directions of D'WD that each effect is in, and its entries in them."""
        count, roots = int(self.pattern.firsts[-1]), self.z[:, 0]
        if roots.max() > UNEVEN * roots.min(initial=np.inf, where=roots > 0):
            # Weights change no direction, but such uneven ones would blur its zeros.
            return Projection(self.pattern, np.sign(roots), self.references)._null_directions
        weights = self.pattern.project(self.z, self.z[:, :1])[self.references, 0]
        empty, others = np.flatnonzero(weights == 0), np.flatnonzero(weights > 0)
        parts = [(self.references[empty], empty, np.ones(len(empty)))]
        for some in chunks(len(others), max(2**22 // count, 1)):
            chosen, columns = others[some], np.zeros((count, some.stop - some.start))
            columns[self.references[chosen], np.arange(len(chosen))] = self.penalties[chosen]
            self.solve(columns)
            effects, places = np.nonzero(np.abs(columns) > 1e-6)
            parts.append((effects, chosen[places], columns[effects, places]))
        effects, directions, entries = map(np.concatenate, zip(*parts, strict=True))
        order, sizes = np.argsort(effects, kind="stable"), np.bincount(effects, minlength=count)
        return Members(directions[order], offsets_of(sizes)), entries[order]

    def _undetermined(self, rows: Ints) -> tuple[Ints, Ints, Floats]:
        """Return the places, columns and values of D @ null directions on these rows."""
        (directions, entries), effects = self._null_directions, self.pattern.effects[rows]
        touched = replace(directions, rows=np.arange(len(entries))).take(effects.ravel())
        keys = (
            touched.owners // effects.shape[1] * len(self.references)
            + directions.rows[touched.rows]
        )
        keys, places = np.unique(keys, return_inverse=True)
        values = np.bincount(places, entries[touched.rows], len(keys))
        seen = np.abs(values) > 1e-6
        places, columns = np.divmod(keys[seen], len(self.references))
        return places, columns, np.asarray(values[seen], float)

    def added(self, z: Floats, units: Members, rows: Floats, job: Job) -> Floats:
        """Whiten, in place, the prediction errors of units that have no weight here.

        What these rows leave undetermined, such as a new level's effect, is fitted to each unit.
        """
        places, directions, values = self._undetermined(units.rows)
        if len(rows) == len(units):
            rows /= np.sqrt(1 + self.leverages_at(units.rows, z[units.rows]))[:, None]
            rows[places] = 0.0
            return rows
        owners, count = units.owners[places], len(self.references)
        keys, columns = np.unique(owners * count + directions, return_inverse=True)
        widths = np.bincount(keys // count, minlength=len(units))
        columns -= offsets_of(widths)[owners]
        for width in np.unique(widths).tolist():
            chosen, mine = np.repeat(widths == width, units.sizes), widths[owners] == width
            some = units.take(np.flatnonzero(widths == width))
            both = np.hstack([np.zeros((len(some.rows), width)), rows[chosen]])
            at = (np.cumsum(chosen) - 1)[places[mine]]
            both[at, columns[mine]] = values[mine] * z[units.rows[places[mine]], 0]
            self.whiten_in_place(z, some, both, True, None, job)
            rows[chosen] = _without_first(both, width, some, job)
        return rows


def _without_first(rows: Floats, width: int, units: Members, job: Job) -> Floats:
    """Regress the other columns on the first `width` within each unit, and return the residuals."""
    if not width:
        return rows
    grams = unit_grams(rows, np.arange(len(rows)), units.offsets, job)
    slopes = (
        np.linalg.pinv(grams[:, :width, :width], 1e-10, hermitian=True) @ grams[:, :width, width:]
    )
    resid, owners = rows[:, width:].copy(), units.owners
    for column in range(width):
        resid -= rows[:, column, None] * slopes[owners, column]
    # A unit that its own effects fit exactly leaves only rounding.
    squares = np.add.reduceat(resid**2, units.offsets[:-1])
    return np.asarray(resid * (squares > 1e-20 * np.einsum("uii->ui", grams)[:, width:])[owners])


def not_singletons(pattern: Pattern) -> Bools:
    """Mark the rows that are left after repeatedly dropping those alone in a level."""
    rows, codes = np.arange(pattern.codes.shape[1]), pattern.codes
    kept = np.ones(len(rows), bool)
    while (alone := np.any([np.bincount(factor)[factor] == 1 for factor in codes], axis=0)).any():
        kept[rows[alone]] = False
        rows, codes = rows[~alone], codes[:, ~alone]
    return kept
