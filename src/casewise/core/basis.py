"""Least squares, as the change of coordinates that makes [X y] orthonormal.

A Cholesky factor of the Gram matrix is fast, but squares the condition number. It is used
alone where that is harmless, twice where a second pass repairs it, and gives way to Householder
reflections beyond that.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy import linalg

from casewise._errors import listing
from casewise._kernels.deletion import solve
from casewise._kernels.least_squares import basis as kernel
from casewise._runtime import Job, fixed_parts
from casewise._stored import Stored
from casewise._types import Array, Floats, Ints
from casewise.core.aliases import Aliases
from casewise.core.triangles import (
    EPS,
    PERFECT,
    condition_number,
    condition_of,
    invert_lower,
    triangle,
    without_aliased,
)

ONE_PASS_CONDITION = 30.0
CHOLESKY_CONDITION = 1e5


@dataclass(frozen=True, eq=False)
class Coordinates(Stored, tag="coordinates"):
    """The map from orthonormal [Q e] to the centred, weighted [X y] = [Q e] @ lower.T."""

    lower: Floats
    kept: Ints  # the columns of X that are not aliased
    uncentre: Floats  # p x (rank + 1): coef = uncentre @ [centred coefficients, 1]
    condition: float
    aliases: Aliases | None = None
    _shapes: ClassVar = {"lower": "r+1 r+1", "uncentre": "p r+1"}

    @property
    def rank(self) -> int:
        return len(self.lower) - 1

    @property
    def resid_norm(self) -> float:
        return float(self.lower[-1, -1])

    @property
    def log_det(self) -> float:
        """The log determinant of X'X."""
        return 2 * float(np.log(np.diag(self.lower)[:-1]).sum())

    def coef(self) -> Floats:
        # The last unknown is 1, which leaves the centred coefficients with their signs reversed.
        upper, last = self.lower.T.copy("F"), np.zeros(len(self.lower))
        upper[-1, -1] = last[-1] = 1.0
        centred = linalg.blas.dtrsv(upper, last)
        centred[:-1] *= -1
        return np.asarray(self.uncentre @ centred)

    def to_coef(self) -> Floats:
        """Return the p x rank matrix T with Q = X @ T. The rows of aliased columns are NaN."""
        return self.uncentre[:, :-1] @ invert_lower(self.lower[:-1, :-1]).T

    def fitted(self, rows: Floats, root_weights: Floats | None) -> Floats:
        """Return X @ coef on these rows [Q e], less its value at the centre of the design."""
        values = rows[:, :-1] @ self.lower[-1, :-1]
        return values if root_weights is None else values / root_weights

    def centred(self, X: Floats, y: Floats) -> Floats:
        """Return further rows [X y] in the centred columns that `lower` factors."""
        rows = X[:, self.kept] @ self.uncentre[self.kept]
        rows[:, -1] = y - rows[:, -1]
        return rows

    def divided_by(self, lower: Floats) -> "Coordinates":
        return replace(self, lower=self.lower @ lower)

    def refitted(self, directions: Floats, lower: Floats) -> "Coordinates":
        """Return the coordinates of a refit to [Q @ directions, e], whose factor is `lower`."""
        scaled = np.vstack([lower[:-1], lower[-1] * self.resid_norm])
        uncentre = np.column_stack([self.to_coef() @ directions, self.coef()])
        condition = self.condition * condition_number(lower[:-1, :-1])
        return Coordinates(scaled, self.kept, uncentre, condition, self.aliases)

    def moved(self, directions: Floats, lower: Floats, change: Floats) -> "Coordinates":
        """Return the coordinates of a fit that has moved by Q @ directions @ change.

        `lower` is the factor of its newly weighted rows.
        """
        total = lower.copy()
        total[-1, :-1] = change @ lower[:-1, :-1]
        return replace(self.refitted(directions, lower), lower=total)

    def doubts(self, names: tuple[str, ...]) -> tuple[str, ...]:
        notes = []
        if len(self.kept) < len(names):
            aliased = np.delete(np.array(names, object), self.kept)
            notes.append(
                f"Aliased with other columns, and left out with a NaN coefficient:"
                f" {listing(aliased)}."
            )
        if self.resid_norm == 0:
            notes.append("The fit is perfect, so no distance can be scaled by its residuals.")
        return tuple(notes)


@dataclass(frozen=True)
class CentredColumns:
    """The centred, weighted [X[:, kept] y] on the rows used, read from the input when needed."""

    X: Floats
    y: Floats
    positions: Ints
    root_weights: Floats | None
    kept: Ints
    intercept: int | None
    shift: Floats
    removed: Floats | None = None  # the length that each column lost before it came here

    def read(
        self,
        job: Job,
        out: Floats | None,
        inverse: Floats | None = None,
        measure: bool = True,
        checksums: Array | None = None,
    ) -> tuple[Floats, bool]:
        """Fill `out`, if given. Returns its Gram matrix, and whether the intercept is constant.

        `kernel.load` explains the checksums, and an `out` of two columns.
        """
        n, width = len(self.positions), len(self.shift)
        size = 1 if checksums is None else kernel.BLOCK  # the rows that must stay together
        grams, watched, constant = _partial_grams(n, width), self.intercept or 0, True
        for blocks in job.batches("fitting", -(-n // size), size * _row_cost(width)):
            batch = slice(size * blocks.start, size * blocks.stop)
            constant &= kernel.load(
                self.X, self.y, self.positions[batch], self.kept, self.shift,
                None if self.root_weights is None else self.root_weights[batch],
                watched, self.X[self.positions[0], watched], inverse,
                None if out is None else out[batch], grams if measure else None, len(grams),
                job.threads, None if checksums is None else checksums[blocks],
            )  # fmt: skip
        with np.errstate(over="ignore", invalid="ignore"):  # `_safe_cholesky` notices
            return grams.sum(axis=0), constant or self.intercept is None

    def part(self, rows: slice) -> "CentredColumns":
        roots = None if self.root_weights is None else self.root_weights[rows]
        return replace(self, positions=self.positions[rows], root_weights=roots)

    def total_weight(self) -> float:
        roots = self.root_weights
        return len(self.positions) if roots is None else float(roots @ roots)

    def offsets(self) -> Floats:
        removed = 0 if self.removed is None else self.removed[[*self.kept, -1]]
        return _offsets(self.shift, self.total_weight()) + removed

    def multiples(self) -> Floats:
        """Return the shifts as multiples of the intercept's column."""
        constant = 1.0 if self.intercept is None else self.X[self.positions[0], self.intercept]
        return self.shift / constant

    def uncentre(self) -> Floats:
        return _uncentre(self.X.shape[1], self.kept, self.intercept, self.multiples())


def _offsets(shift: Floats, total_weight: float) -> Floats:
    """Return the length that centring took from each column, whose rounding error remains."""
    return np.asarray(np.abs(shift) * np.sqrt(total_weight))


def _uncentre(p: int, kept: Ints, intercept: int | None, shift: Floats) -> Floats:
    matrix = np.full((p, len(kept) + 1), np.nan)
    matrix[kept] = np.eye(len(kept), len(kept) + 1)
    if intercept is not None:
        matrix[intercept] += np.append(-shift[:-1], shift[-1])
    return matrix


def first_factor(
    X: Floats,
    y: Floats | None,
    positions: Ints,
    root_weights: Floats | None,
    job: Job,
    removed: Floats | None = None,
    checksums: Array | None = None,
) -> tuple[CentredColumns, Floats | None, float]:
    """Centre the columns, and return them with what `_safe_cholesky` makes of their Gram matrix."""
    perfect, y = y is None, np.zeros(len(X)) if y is None else y
    for intercept, shift in list(_centrings(X, y, positions))[0 if removed is None else -1 :]:
        kept = np.arange(X.shape[1])
        columns = CentredColumns(X, y, positions, root_weights, kept, intercept, shift, removed)
        gram, centred = columns.read(job, None, checksums=checksums)
        if centred:
            break
    gram[-1, -1] += perfect
    return columns, *_safe_cholesky(gram, columns.offsets())


def orthonormalise(
    X: Floats,
    y: Floats | None,
    positions: Ints,
    root_weights: Floats | None,
    job: Job,
    removed: Floats | None = None,
) -> tuple[Floats, Coordinates]:
    """Return [Q e] on the given rows, and its coordinates.

    With no response, or in a perfect fit, e and the last pivot are zero. Columns that have had
    lengths `removed` hold that much rounding, and no intercept.
    """
    perfect, aliases = y is None, None
    columns, lower, condition = first_factor(X, y, positions, root_weights, job, removed)
    if lower is None:
        columns, lower, perfect, aliases = _by_householder(columns, job)
    single = condition <= ONE_PASS_CONDITION
    if not single:
        condition = condition_of(lower[:-1, :-1])

    rows = np.empty((len(positions), len(lower)))
    if condition <= ONE_PASS_CONDITION:
        gram, _ = columns.read(job, rows, np.ascontiguousarray(invert_lower(lower).T), not single)
    else:
        columns.read(job, rows, measure=False)
        gram = divide(rows, lower, job, stable=True, measure=True)
    if perfect:
        gram[-1, -1] = 1.0
    if not single:
        correction: Floats = np.asarray(np.linalg.cholesky(gram))
        divide(rows, correction, job)
        lower = lower @ correction
    if perfect:
        rows[:, -1] = lower[-1, -1] = 0.0
    return rows, Coordinates(lower, columns.kept, columns.uncentre(), condition, aliases)


def divide(
    rows: Floats, lower: Floats, job: Job, *, stable: bool = False, measure: bool = False
) -> Floats:
    """Set rows = rows @ inv(lower.T) in place. Return the new Gram matrix if asked to measure."""
    n, width = rows.shape
    lower = np.ascontiguousarray(lower)
    inverse = None if stable else np.ascontiguousarray(invert_lower(lower).T)
    grams = _partial_grams(n, width)
    for batch in job.batches("fitting", n, _row_cost(width) * (4 if stable else 1)):
        measured = grams if measure else None
        kernel.divide(rows[batch], lower, inverse, measured, len(grams), job.threads)
    return np.asarray(grams.sum(axis=0))


def orthonormal_rest(
    rows: Floats, members: Ints, directions: Floats, job: Job
) -> tuple[Floats, Floats]:
    """Orthonormalise [Q @ directions, e] without these rows. Return it with its factor."""
    rest = rows.take(np.delete(np.arange(len(rows)), members), axis=0)  # twice as fast as a mask
    if directions.shape[1] < len(directions):
        rest = np.column_stack([rest[:, :-1] @ directions, rest[:, -1]])
    return rest, orthonormalise_in_place(rest, 10 * PERFECT, job)


def orthonormalise_in_place(rows: Floats, rounding: float, job: Job) -> Floats:
    """Orthonormalise rows of full rank and modest size, and return their factor.

    A residual within `rounding` of zero becomes zero.
    """
    lower, condition = _safe_cholesky(weighted_gram(rows, None, job), np.zeros(1))
    if lower is None or condition > ONE_PASS_CONDITION:
        lower = triangle(rows).T.copy()
    perfect = lower[-1, -1] <= rounding
    if perfect:
        lower[-1, -1] = 1.0
    lower[np.diag_indices(len(lower))] = np.maximum(lower.diagonal(), 1e-150)
    divide(rows, lower, job, stable=condition > ONE_PASS_CONDITION)
    if perfect:
        rows[:, -1] = lower[-1, -1] = 0.0
    return lower


def weighted_gram(rows: Floats, factors: Floats | None, job: Job) -> Floats:
    """Return the Gram matrix of rows * factors[:, None]."""
    n, p = len(rows), rows.shape[1] - 1
    if p == 0:
        scaled = rows if factors is None else rows * factors[:, None]
        return scaled.T @ scaled
    factors = None if factors is None else np.ascontiguousarray(factors)
    plain = CentredColumns(
        rows[:, :p], rows[:, p], np.arange(n), factors, np.arange(p), None, np.zeros(p + 1)
    )
    return plain.read(job, None)[0]


def unit_grams(rows: Floats, index: Ints, offsets: Ints, job: Job) -> Floats:
    """Return the Gram matrix of rows[index[offsets[u]:offsets[u + 1]]], for each unit u."""
    grams = np.empty((len(offsets) - 1, rows.shape[1], rows.shape[1]))
    solve.grams(rows, index, offsets, grams, job.threads)
    return grams


def _row_cost(width: int) -> float:
    return width * (3 + width / 10)


def _partial_grams(n: int, width: int) -> Floats:
    return np.zeros((min(fixed_parts(n, 2000, width**2), 16), width, width))


def _centrings(X: Floats, y: Floats, positions: Ints) -> Iterator[tuple[int | None, Floats]]:
    """Yield each column that looks constant, with shifts that it could absorb; and then no shift.

    Any central value will do. One from the data keeps whole numbers exact.
    """
    some = positions[:: len(positions) // 128 + 1]
    sample = np.column_stack([X[some], y[some]])
    medians = np.sort(sample, axis=0)[len(sample) // 2]
    for column in np.flatnonzero((sample == sample[0]).all(axis=0)[:-1] & (sample[0, :-1] != 0)):
        yield int(column), np.where(np.arange(len(medians)) == column, 0.0, medians)
    yield None, np.zeros(len(medians))


def _safe_cholesky(gram: Floats, offsets: Floats) -> tuple[Floats | None, float]:
    """Return the factor and its condition, or None if a column may be aliased or out of range."""
    squares = gram.diagonal()
    if np.isfinite(gram).all() and squares.min() > 1e-280:
        lower, failed = linalg.lapack.dpotrf(gram, lower=True)
        condition = np.inf if failed else condition_of(lower)
        rounding = 2 * EPS * np.sqrt(len(gram)) * (offsets / np.sqrt(squares)).max()
        if condition <= CHOLESKY_CONDITION and condition * rounding < 1:
            return lower, condition
    return None, np.inf


def _by_householder(
    columns: CentredColumns, job: Job
) -> tuple[CentredColumns, Floats, bool, Aliases | None]:
    upper, intercept = _upper(columns, job), columns.intercept
    kept, lower, perfect = without_aliased(upper, columns.offsets(), intercept)
    aliases = Aliases.of(upper, kept, intercept, columns.multiples(), columns.total_weight())
    return replace(columns, kept=kept, shift=columns.shift[[*kept, -1]]), lower, perfect, aliases


def _upper(columns: CentredColumns, job: Job) -> Floats:
    n, width = len(columns.positions), len(columns.shift)
    upper = np.zeros((width, width))
    size = max(2048, 4 * width)  # stays in cache, and needs no copy of all the rows
    for first in range(0, n, size):
        job.report("fitting", first / n)
        block = np.empty((min(size, n - first), width))
        columns.part(slice(first, first + size)).read(job.again(), block, measure=False)
        upper = triangle(np.concatenate([upper, block]) if first else block)
    return upper


@dataclass(frozen=True, eq=False)
class Centring(Stored, tag="centring"):
    """The steps of `orthonormalise`, for rows that come in partitions. An intercept must be 1."""

    intercept: int | None
    shift: Floats

    @classmethod
    def of(cls, X: Floats, y: Floats, positions: Ints, intercept: int | None) -> "Centring":
        shifts = dict(_centrings(X, y, positions))
        return cls(intercept, shifts[intercept])

    def _columns(
        self, X: Floats, y: Floats, at: Ints, roots: Floats | None, kept: Ints
    ) -> CentredColumns:
        return CentredColumns(X, y, at, roots, kept, None, self.shift[[*kept, -1]])

    def upper(self, X: Floats, y: Floats, at: Ints, roots: Floats | None, job: Job) -> Floats:
        """Return one partition's triangle. The `triangle` of their stack is that of all rows."""
        return _upper(self._columns(X, y, at, roots, np.arange(X.shape[1])), job)

    def coordinates(self, upper: Floats, total_weight: float) -> Coordinates:
        kept, lower, perfect = without_aliased(
            upper, _offsets(self.shift, total_weight), self.intercept
        )
        lower[-1, -1] *= not perfect
        uncentre = _uncentre(len(upper) - 1, kept, self.intercept, self.shift[[*kept, -1]])
        aliases = Aliases.of(upper, kept, self.intercept, self.shift, total_weight)
        return Coordinates(lower, kept, uncentre, condition_of(lower[:-1, :-1]), aliases)

    def rows(
        self, X: Floats, y: Floats, at: Ints, roots: Floats | None, to: Coordinates, job: Job
    ) -> Floats:
        rows = np.empty((len(at), to.rank + 1))
        if len(at):
            self._columns(X, y, at, roots, to.kept).read(job, rows, measure=False)
        return in_coordinates(rows, to.lower, job)


def in_coordinates(rows: Floats, lower: Floats, job: Job) -> Floats:
    """Divide rows by the factor in place. In a perfect fit the last pivot is zero, and so is e."""
    perfect, usable = lower[-1, -1] == 0, lower.copy()
    usable[-1, -1] += perfect
    divide(rows, usable, job, stable=condition_of(usable) > ONE_PASS_CONDITION)
    if perfect:
        rows[:, -1] = 0.0
    return rows
