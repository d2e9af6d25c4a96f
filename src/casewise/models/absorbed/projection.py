"""Projecting off the dummies of several factors, and units whitened with those fitted again."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from casewise._grouping import Grouping, Members, offsets_of, renumbered
from casewise._kernels.crossed import blocked
from casewise._memory import check_fits
from casewise._runtime import Job, chunks
from casewise._types import Bools, Floats, Ints
from casewise.core.basis import unit_grams
from casewise.core.design import Sample
from casewise.models.absorbed.factors import LOST, SplitFactor, WholeFactor, parts_of, pieces_of
from casewise.models.crossed.pattern import Pattern, parents_of

UNEVEN = 1e3  # the ratio of two rows' root weights
COPIES = 3  # of the dense block: its factor, its inverse, and one to work on


def pattern_of(factors: Sequence[Grouping], sample: Sample) -> Pattern:
    """Return the factors' pattern, with the largest first.

    A factor that another is nested in adds nothing, and is left out.
    """
    coded = [renumbered(sample.used(factor.codes), len(factor.labels))[1:] for factor in factors]
    kept: list[tuple[int, Ints]] = []
    for present, codes in sorted(coded, key=lambda pair: -len(pair[0])):
        if all(parents_of(finer, codes, count) is None for count, finer in kept):
            kept.append((len(present), codes))
    levels = tuple(count for count, _ in kept)
    pattern = Pattern(np.array([codes for _, codes in kept]), levels, (1,) * len(kept), 1)
    orders = [piece.dense for piece in pieces_of(pattern)]
    check_fits(
        8 * COPIES * sum(order**2 for order in orders),
        f"Absorbing {sum(orders):,} levels beyond those of the largest factor",
        "Exact leverages need a dense matrix for each connected group of them. Absorb fewer, or"
        " coarser, factors.",
    )
    return pattern


class Projection:
    """The projection off the dummies D, where row i has the weight roots[i]^2, or zero."""

    def __init__(self, pattern: Pattern, roots: Floats, references: Ints | None = None) -> None:
        self.pattern, self.unit = pattern, float(np.sqrt(np.mean(roots**2))) or 1.0
        self.z = self.loadings(roots)
        kind = SplitFactor if parts_of(pattern) else WholeFactor
        self.factor = kind(pattern, self.z, references)
        self.references = self.factor.references
        self.rank = int(pattern.firsts[-1]) - len(self.references)

    def loadings(self, roots: Floats) -> Floats:
        return np.repeat(roots[:, None] / self.unit, len(self.pattern.levels), axis=1)

    def solve(self, right: Floats) -> Floats:
        """Overwrite `right` with inv(M) @ right, and return it."""
        return self.factor.solve(right)

    def effects_of(self, columns: Floats) -> Floats:
        """Return the effects that are fitted to each of these weighted columns."""
        return self.solve(self.pattern.project(self.z, columns))

    def leverages_at(self, rows: Ints | slice, z: Floats) -> Floats:
        return self.factor.leverages_at(rows, z)

    def take_off(self, columns: Floats, z: Floats | None = None) -> Floats:
        """Subtract the fitted effects from `columns` in place.

        Rows with no weight here are predicted by their `z`. The second pass removes what rounding
        left of the first, in a badly connected graph.
        """
        for _ in range(2):
            effects = self.effects_of(columns)
            blocked.predict(self.pattern.effects, self.z if z is None else z, -effects, columns)
        return columns

    def add_fitted(self, columns: Floats, out: Floats) -> None:
        """Add to `out` the values that the effects fit to these weighted columns, in one pass."""
        blocked.predict(self.pattern.effects, self.z, self.effects_of(columns), out)

    @property
    def has_even_weights(self) -> bool:
        return self._unweighted is None

    @cached_property
    def leverages(self) -> Floats:
        values = self.leverages_at(slice(None), self.z)
        return np.where(values < 1 - LOST, values, 1.0)

    @cached_property
    def _unweighted(self) -> "Projection | None":
        """The projection with equal weights, if these are so uneven as to blur its zeros.

        Weights change no rank, and no null direction.
        """
        roots = self.z[:, 0]
        if roots.max() <= UNEVEN * roots.min(initial=np.inf, where=roots > 0):
            return None
        return Projection(self.pattern, np.sign(roots), self.references)

    def deleted(self, units: Members, rows: Floats, job: Job) -> tuple[Floats, Ints]:
        """Whiten the units' residual `rows` in place, and also return the rank lost with each."""
        if len(rows) == len(units):
            left = 1 - self.leverages[units.rows]
            rows *= (1 / np.sqrt(np.where(left > 0, left, np.inf)))[:, None]
            lost = (left == 0).astype(np.intp)
        else:
            lost = np.empty(len(units), np.intp)
            self.factor.whiten_in_place(self.z, units, rows, False, lost, job)
        if self._unweighted is not None:
            lost = self._unweighted.deleted(units, np.zeros((len(rows), 1)), job)[1]
        return rows, lost

    @cached_property
    def _null_directions(self) -> tuple[Members, Floats]:
        """The null directions of D'WD that each effect is in, and its entries in them."""
        if self._unweighted is not None:
            return self._unweighted._null_directions
        count = int(self.pattern.firsts[-1])
        weights = self.pattern.project(self.z, self.z[:, :1])[self.references, 0]
        empty, others = np.flatnonzero(weights == 0), np.flatnonzero(weights > 0)
        parts = [(self.references[empty], empty, np.ones(len(empty)))]
        for some in chunks(len(others), max(2**22 // count, 1)):
            chosen, columns = others[some], np.zeros((count, some.stop - some.start))
            columns[self.references[chosen], np.arange(len(chosen))] = self.factor.penalties[chosen]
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
            self.factor.whiten_in_place(z, some, both, True, None, job)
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
