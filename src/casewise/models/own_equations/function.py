"""A user's estimating functions on some rows, and their derivatives by central differences."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from casewise._arrays import as_floats
from casewise._errors import InputError, suggestion
from casewise._runtime import check_deadline, chunks
from casewise._stored import Stored
from casewise._types import Floats, Ints
from casewise.core.triangles import triangle
from casewise.models.own_equations import data as tables

CHUNK = 32_768  # rows in one call, which spreads a table's overhead and still stays in cache
MOST_NUMBERS = 1_000_000  # in the Jacobians of the rows of one call


class NamedVector(np.ndarray):
    """The parameters as an array that also takes their names, as in theta["slope"]."""

    places: dict[str, int] = {}  # noqa: RUF012

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            if key not in self.places:
                raise InputError(f"theta has no {key!r}. {suggestion(key, self.places)}")
            key = self.places[key]
        elif isinstance(key, list) and key and isinstance(key[0], str):
            return np.array([self[name] for name in key])
        return self.view(np.ndarray)[key]

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else array.view(np.ndarray)


class Stencil(NamedTuple):
    """A point, and a short step from it along each of some axes."""

    theta: Floats
    axes: Floats  # p x q
    steps: Floats  # q x p
    per_axis: Floats  # takes differences over the steps to derivatives along the axes

    @classmethod
    def of(cls, theta: Floats, axes: Floats, spacing: float) -> "Stencil":
        # Rounding changes a step that is short beside theta, so the true steps are measured.
        steps = (theta + spacing * axes.T) - theta
        sizes = np.hypot.reduce(axes, axis=1, keepdims=True).clip(1e-300)
        slips = np.linalg.lstsq(axes / sizes, (steps.T - spacing * axes) / sizes)[0]
        return cls(theta, axes, steps, np.linalg.inv(spacing * np.eye(len(steps)) + slips) / 2)


@dataclass(frozen=True, eq=False)
class RowFunction(Stored, tag="row function"):
    """Every Jacobian here is minus the derivative of the equations, along some axes."""

    function: Callable[..., Any]
    jacobian: Callable[..., Any] | None
    names: tuple[str, ...]
    data: Any
    count: int
    by_name: bool = False  # whether theta can be indexed by its names
    by_row: bool = False  # whether `jacobian` gives a matrix for each row, and not their sum

    def __len__(self) -> int:
        return self.count

    def take(self, rows: Ints | slice) -> "RowFunction":
        count = len(range(self.count)[rows] if isinstance(rows, slice) else rows)
        if count == 1:  # a lone row is given twice, as many functions would squeeze it to a scalar
            rows = np.repeat(range(self.count)[rows] if isinstance(rows, slice) else rows, 2)
        return replace(self, data=tables.take(self.data, rows), count=count)

    def thinned(self, most: int) -> "RowFunction":
        return self.take(np.arange(0, self.count, self.count // most + 1))

    def parts(self, size: int = CHUNK) -> Iterator["RowFunction"]:
        for part in chunks(self.count, size):
            check_deadline()
            yield self if self.count <= size else self.take(part)

    def call(self, function: Callable[..., Any], theta: Floats) -> Any:
        given = np.array(theta)
        if self.by_name:
            given = given.view(NamedVector)
            given.places = {name: place for place, name in enumerate(self.names)}
        with np.errstate(all="ignore"):  # a search tries impossible points
            return function(given, tables.lent(self.data))

    def values(self, theta: Floats) -> Floats:
        """Return the n x p estimating functions, which are NaN at a point that they reject."""
        try:
            returned = self.call(self.function, theta)
        except (ArithmeticError, ValueError):
            return np.full((self.count, len(theta)), np.nan)
        return self.shaped(returned)

    def shaped(self, returned: Any) -> Floats:
        """Check what the function returned, and copy it, as the function may reuse its memory."""
        values, p = np.array(as_floats(returned, "What function returned")), len(self.names)
        rows = self.count + (self.count == 1)
        if values.shape != (rows, p) and (p > 1 or values.shape != (rows,)):
            advice = "Give one equation for each parameter in start, and do not sum over the rows."
            if values.shape == (p, rows):
                advice = "Return its transpose, or join the equations with numpy.column_stack."
            elif values.shape[1:] == (p,) or (values.ndim == p == 1 and len(values) > rows):
                advice = f"It seems to use arrays from outside. {tables.AS_DICT}"
            raise InputError(
                f"function returned shape {values.shape} for {rows:,} rows and {p} parameter(s),"
                f" and must return {(rows, p)}. {advice}"
            )
        return values.reshape(rows, p)[: self.count]

    def total(self, theta: Floats) -> Floats:
        return np.asarray(sum(summed(part.values(theta)) for part in self.parts()))

    def meat_root(self, theta: Floats) -> Floats:
        """Return an upper triangular root of the sum of the rows' squared equations."""
        upper = np.zeros((len(theta),) * 2)
        for part in self.parts():
            upper = triangle(np.vstack([upper, part.values(theta)]))
        return upper

    def given_jacobian(self, theta: Floats) -> Floats:
        """Return the user's Jacobians of the rows, or their sum as if it were one row's."""
        assert self.jacobian is not None
        try:
            returned = self.call(self.jacobian, theta)
        except (ArithmeticError, ValueError):
            return np.full((self.count if self.by_row else 1, len(theta), len(theta)), np.nan)
        matrices = -as_floats(returned, "What jacobian returned")
        return matrices[: self.count] if self.by_row else matrices[None] / (1 + (self.count == 1))

    def total_jacobian(self, at: Stencil) -> Floats:
        if self.jacobian is not None:
            size = min(MOST_NUMBERS // len(at.theta) ** 2 + 1, CHUNK) if self.by_row else CHUNK
            totals = (part.given_jacobian(at.theta).sum(axis=0) for part in self.parts(size))
            return np.asarray(sum(totals) @ at.axes)
        falls = np.zeros(at.steps.shape)
        for part in self.parts():
            for fall, step in zip(falls, at.steps, strict=True):
                fall += summed(part.values(at.theta - step) - part.values(at.theta + step))
        return falls.T @ at.per_axis

    def run_jacobians(self, at: Stencil, starts: Ints) -> Floats:
        """Return the Jacobian of each run of rows, given where the runs start."""
        if self.by_row:
            return run_sums(self.given_jacobian(at.theta), starts) @ at.axes
        falls = np.empty((len(at.steps), len(starts), len(at.theta)))
        for fall, step in zip(falls, at.steps, strict=True):
            fall[:] = run_sums(self.values(at.theta - step) - self.values(at.theta + step), starts)
        return np.tensordot(falls, at.per_axis, (0, 0))


def summed(values: Floats) -> Floats:
    """Sum the rows, several times as fast as NumPy does for a narrow matrix."""
    return np.ones(len(values)) @ values


def run_sums(values: Floats, starts: Ints) -> Floats:
    return values if len(starts) == len(values) else np.add.reduceat(values, starts)
