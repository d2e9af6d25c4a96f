"""A target that is a mean over rows, of predictions, of their differences or of their slopes."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from casewise._grouping import Members
from casewise._runtime import Job, chunks
from casewise._stored import Stored
from casewise._types import Floats, Ints
from casewise.core.expansions import Smooth
from casewise.core.predictors import inverse_link
from casewise.core.targets import BoundTarget, LinearTarget

ENTRIES = 1 << 19  # of a matrix that is built at one time
ROUNDING = 1e-8  # of a column of differences, whose entries are then the same


@dataclass(frozen=True, eq=False)
class LinearRows(Stored, tag="linear rows"):
    """A matrix with a column for each coefficient, and a last one that is added as it is.

    A constant column has one entry. The designs for two values of a variable differ in few
    columns, so they share the others.
    """

    columns: tuple[Floats, ...]

    @classmethod
    def of(cls, matrix: Floats, like: "LinearRows | None" = None) -> "LinearRows":
        def kept(place: int, column: Floats) -> Floats:
            column = column[:1] if (column == column[0]).all() else column
            is_shared = like is not None and np.array_equal(column, like.columns[place])
            return like.columns[place] if like is not None and is_shared else column.copy()

        return cls(tuple(kept(place, column) for place, column in enumerate(matrix.T)))

    def less(self, other: "LinearRows") -> "LinearRows":
        pairs = zip(self.columns, other.columns, strict=True)
        return LinearRows(tuple(np.zeros(1) if a is b else a - b for a, b in pairs))

    def without_rounding(self) -> "LinearRows":
        """Make constant each column of differences that varies only by rounding."""
        return LinearRows(
            tuple(
                column.mean(keepdims=True)
                if np.ptp(column) <= ROUNDING * np.abs(column).max()
                else column
                for column in self.columns
            )
        )

    def with_columns(self, places: list[int], value: float) -> "LinearRows":
        constant = np.array([value])
        return LinearRows(tuple(constant if k in places else c for k, c in enumerate(self.columns)))

    def matrix(self, rows: Ints) -> Floats:
        matrix = np.empty((len(self.columns), len(rows)))
        for line, column in zip(matrix, self.columns, strict=True):
            line[:] = column if len(column) == 1 else column[rows]
        return matrix.T

    def parts(self, count: int) -> Iterator[Floats]:
        """Yield the matrix of so many rows, some of them at a time."""
        for some in chunks(count, ENTRIES // len(self.columns) + 1):
            yield self.matrix(np.arange(some.start, some.stop))


class Term(NamedTuple):
    """The inverse link of some rows; or its slope, given the `slopes` of those rows."""

    sign: float  # 1 or -1, over any step that the difference is divided by
    rows: LinearRows
    slopes: LinearRows | None = None


@dataclass(frozen=True, eq=False)
class RowAverage(BoundTarget, tag="row average"):
    """The mean over rows of a constant plus some terms."""

    name: str
    link: str
    terms: tuple[Term, ...]
    constant: float
    positions: Ints  # the input row behind each of its rows
    rows_leave: bool = True  # false if its rows are a grid of levels, which no deletion changes
    weights: Floats | None = None  # each row's sampling weight, in a survey

    def held(self) -> BoundTarget:
        """Return the same average, with rows that never leave it."""
        return self.as_linear() if self.link == "identity" else replace(self, rows_leave=False)

    def as_linear(self) -> LinearTarget:
        """Return the same average of one term with no link, as if its rows never changed."""
        *weights, constant = (
            np.average(column, weights=self.weights if len(column) > 1 else None)
            for column in self.terms[0].rows.columns
        )
        return LinearTarget(self.name, np.array(weights), float(constant))

    @property
    def is_fixed(self) -> bool:
        """Whether it is one combination of the coefficients, whichever rows it averages."""
        return self.link == "identity" and all(len(c) == 1 for c in self.terms[0].rows.columns)

    def _rows(self, positions: Ints | None) -> Ints:
        if positions is None or not self.rows_leave or len(positions) == len(self.positions):
            return np.arange(len(self.positions))
        return self.positions.searchsorted(positions)

    def _portions(self, rows: Ints) -> Floats:
        """Return the part that each of these rows has in their mean."""
        weights = np.ones(len(rows)) if self.weights is None else self.weights[rows]
        return np.asarray(weights / (weights.sum() or np.nan))  # a whole subgroup may have left

    def _chunks(self, count: int, points: int = 1) -> Iterator[slice]:
        return chunks(count, ENTRIES // max(len(self.terms[0].rows.columns), points) + 1)

    def _values(self, rows: Ints, times: Callable[[Floats], Floats]) -> Floats:
        """Return the rows' values. `times` multiplies a matrix of rows by the coefficients."""
        total = np.array(self.constant)
        with np.errstate(all="ignore"):
            for sign, design, slopes in self.terms:
                values = inverse_link(self.link, times(design.matrix(rows)), slopes is not None)
                total = total + sign * values * (times(slopes.matrix(rows)) if slopes else 1)
        return total

    def paired(self, rows: Ints, coefs: Floats, owners: Ints) -> Floats:
        """Return each of these rows' values, at the row of `coefs` that `owners` gives it."""
        values = np.empty(len(rows))
        for some in self._chunks(len(rows)):
            values[some] = self._values(rows[some], partial(_row_by_row, coefs[owners[some]]))
        return values

    def _means(self, rows: Ints, coefs: Floats) -> Floats:
        widened = np.vstack([coefs.T, np.ones(len(coefs))])
        portions, means = self._portions(rows), np.zeros(len(coefs))
        for some in self._chunks(len(rows), len(coefs)):
            means += portions[some] @ self._values(rows[some], lambda matrix: matrix @ widened)
        return means

    def _expansion(self, rows: Ints, coef: Floats, order: int) -> tuple[float, Floats, Floats]:
        """Return the mean, its gradient, and if `order` is 2 its Hessian."""
        coef, portions = np.append(coef, 1.0), self._portions(rows)
        value, gradient, hessian = 0.0, 0 * coef, np.zeros((len(coef) if order == 2 else 1,) * 2)
        for some in self._chunks(len(rows)):
            for sign, design, slopes in self.terms:
                X, D = design.matrix(rows[some]), slopes.matrix(rows[some]) if slopes else None
                eta, first = X @ coef, int(D is not None)
                rises = 1.0 if D is None else D @ coef
                parts = sign * portions[some]
                with np.errstate(all="ignore"):
                    h = [parts * inverse_link(self.link, eta, first + k) for k in range(order + 1)]
                    value += float((h[0] * rises).sum())
                    gradient += (h[1] * rises) @ X + (0 if D is None else h[0] @ D)
                    if order == 2:
                        half = X.T * (h[2] * rises / 2) + (0 if D is None else D.T * h[1])
                        hessian += half @ X
        return self.constant + value, gradient[:-1], (hessian + hessian.T)[:-1, :-1]

    def at(self, coef: Floats, positions: Ints | None) -> tuple[float, Floats]:
        return self._expansion(self._rows(positions), coef, 1)[:2]

    def changes_by_leaving(self, coef: Floats, positions: Ints, units: Members) -> Floats | None:
        if not self.rows_leave:
            return None
        rows = self._rows(positions)
        values, portions = self.paired(rows, coef[None], np.zeros_like(rows)), self._portions(rows)
        return _falls(values[units.rows] - portions @ values, portions, units)

    def values_without(
        self, coef: Floats, changes: Floats, positions: Ints, units: Members, job: Job
    ) -> Floats:
        rows = self._rows(positions)
        mean = Smooth(
            partial(self._means, rows),
            len(rows) * len(self.terms) * (20 + len(coef) / 2),
            lambda point: self._expansion(rows, point, 2)[1:],
        )
        owners, means = units.owners, mean.near(coef, changes, job)
        if not self.rows_leave:
            return means
        leaving = self.paired(rows[units.rows], coef - changes, owners) - means[owners]
        falls = _falls(leaving, self._portions(rows), units)
        return np.where(units.sizes < len(rows), means - falls, np.nan)


def _falls(gaps: Floats, portions: Floats, units: Members) -> Floats:
    """Return how far a weighted mean falls without each unit, given its rows' gaps from it."""
    gone = portions[units.rows]
    sums, lost = (np.bincount(units.owners, each, len(units)) for each in (gone * gaps, gone))
    return np.asarray(sums / np.where(units.sizes < len(portions), 1 - lost, 1))


def _row_by_row(coefs: Floats, matrix: Floats) -> Floats:
    return np.asarray(np.einsum("ij,ij->i", matrix[:, :-1], coefs) + matrix[:, -1])


def leaving_mean(values: Floats, units: Members) -> Floats:
    """Return how far the mean of these values falls without each unit's rows."""
    return _falls(values[units.rows] - values.mean(), np.full(len(values), 1 / len(values)), units)
