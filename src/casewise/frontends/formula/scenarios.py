"""A fit's predictions when some columns are set to chosen values, as averages over rows."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from casewise._errors import InputError
from casewise._grouping import Members
from casewise._runtime import Job, chunks
from casewise._stored import Stored
from casewise._types import Bools, Floats, Ints
from casewise.core.averages import LinearRows, RowAverage, Term, leaving_mean
from casewise.core.basis import Coordinates
from casewise.core.expansions import Smooth
from casewise.core.predictors import Outcome, Predictor
from casewise.core.shares import ShareAverage
from casewise.core.targets import BoundTarget
from casewise.frontends.formula.predictions import Columns, RightSide, filled

Settings = dict[str, float]  # a label is set by its code
FIRST_STEP, SHRINKINGS = 1e-5, 4  # of a slope: in standard deviations, and how often it may shrink
TWO_VALUES = "Name two values to compare, as in at={{{0!r}: [first, second]}}."


class Question(NamedTuple):
    """A prediction at some settings; its difference from that at others; or its slope."""

    name: str
    settings: Settings
    baseline: Settings | None = None
    slope: tuple[str, float] | None = None  # a column, and the spread of its values
    outcome: Outcome = Outcome()


@dataclass(frozen=True, eq=False)
class FittedFormula(Stored, tag="fitted formula"):
    side: RightSide
    predictor: Predictor
    coordinates: Coordinates
    link: str  # of the scale that was asked for, and so the identity on the link scale

    def design(self, columns: Columns, count: int) -> Floats:
        return self.predictor.by_coefficient(self.side.design(columns, count))


class Scenarios:
    """Answers questions about one table of rows. It builds each design once."""

    def __init__(self, fitted: FittedFormula, columns: Columns, positions: Ints) -> None:
        self.fitted, self.columns, self.positions = fitted, columns, positions
        self.count = len(positions)
        self.built: dict[tuple[tuple[str, float], ...], LinearRows] = {}
        self.slopes: dict[tuple[tuple[str, float], ...], LinearRows] = {}

    def _with(self, settings: Settings) -> Columns:
        changed = {n: filled(self.columns[n], value, self.count) for n, value in settings.items()}
        return self.columns | changed

    def _rows(self, settings: Settings) -> LinearRows:
        if (key := tuple(settings.items())) not in self.built:
            design = self.fitted.design(self._with(settings), self.count)
            self.built[key] = LinearRows.of(design, next(iter(self.built.values()), None))
        return self.built[key]

    def _slopes(self, settings: Settings, name: str, spread: float) -> LinearRows:
        if (key := tuple(settings.items())) not in self.slopes:
            columns = self._with(settings)
            parts = [
                _design_slopes(self.fitted, _taken(columns, some), name, spread).T
                for some in chunks(self.count, 50_000)
            ]
            self.slopes[key] = LinearRows.of(np.hstack(parts).T).without_rounding()
        return self.slopes[key]

    def _checked(self, rows: LinearRows, name: str, change: float = 0.0) -> LinearRows:
        """Refuse rows that the fit cannot predict, and clear the aliased columns of the rest.

        If the rows are differences or slopes, `change` scales them to the size of a design's rows.
        """
        predictor, coordinates = self.fitted.predictor, self.fitted.coordinates
        if not all(np.isfinite(column).all() for column in rows.columns):
            raise InputError(
                f"{name} cannot be estimated, as a term of the formula is undefined there, or has a"
                " level that the fit lacked. Choose other values with at=."
            )
        aliased = np.delete(np.arange(len(rows.columns) - 1), coordinates.kept).tolist()
        for part in rows.parts(self.count) if aliased else ():
            if predictor.unestimable(part * (change or 1), coordinates, bool(change)).any():
                raise InputError(
                    f"{name} cannot be estimated, as it needs an aliased coefficient: some"
                    " combination of levels has no rows, or two terms say the same. Choose values"
                    " that occur with at=, or simplify the formula."
                )
        return rows.with_columns(aliased, 0.0)

    def average(self, question: Question) -> RowAverage:
        name, settings, baseline, slope, outcome = question
        slopes = slope and self._checked(self._slopes(settings, *slope), name, slope[1])
        if self.fitted.link != "identity":
            sides = [(1, settings)] if baseline is None else [(1, settings), (-1, baseline)]
            designs = [(sign, self._checked(self._rows(each), name)) for sign, each in sides]
            terms = [
                Term(sign * part, rows if cut is None else rows.with_columns([cut], -1.0), slopes)
                for sign, rows in designs
                for part, cut in outcome.parts
            ]
        elif baseline is not None:
            change = self._rows(settings).less(self._rows(baseline)).without_rounding()
            terms = [Term(1, self._checked(change, name, 1.0))]
        else:
            terms = [Term(1, slopes or self._checked(self._rows(settings), name))]
        constant = outcome.constant if baseline is None and slope is None else 0.0
        parts = name, self.fitted.link, tuple(terms), constant, self.positions
        return (
            RowAverage(*parts)
            if outcome.masks is None
            else ShareAverage(*parts, masks=outcome.masks)
        )


def _taken(columns: Columns, rows: Ints | slice) -> Columns:
    return {name: column.take(rows) for name, column in columns.items()}


def _design_slopes(fitted: FittedFormula, columns: Columns, name: str, spread: float) -> Floats:
    """Differentiate the design in one column. A row's step shrinks until the design is straight."""

    def differences(rows: Ints, step: float) -> tuple[Floats, Floats, Bools]:
        some, values = _taken(columns, rows), columns[name].values[rows]
        steps = np.maximum(step, 1e-12 * np.abs(values))
        points = (values - steps, values, values + steps)
        below, centre, above = (
            fitted.design(some | {name: replace(some[name], values=point)}, len(rows))
            for point in points
        )
        rises = above - below
        allowed = 1e-4 * np.abs(rises) + 1e-14 * (1 + np.abs(centre))
        is_straight = np.abs(above + below - 2 * centre) <= allowed
        return rises / (points[2] - points[0])[:, None], np.abs(rises), is_straight

    rows, step = np.arange(len(columns[name].values)), FIRST_STEP * spread
    slopes, first_rises, is_straight = differences(rows, step)
    for _ in range(SHRINKINGS):
        if not len(rows := rows[~is_straight.all(axis=1)]):
            return slopes
        slopes[rows], rises, is_straight = differences(rows, step := step / 30)
    # At a corner the slope is the mean of those on either side. At a jump there is none.
    jumps = ~is_straight & (rises > first_rises[rows] / 2) & (rises > 1e-9)
    if (bad := (jumps | ~np.isfinite(rises)).any(axis=1)).any():
        value = columns[name].values[rows[np.argmax(bad)]]
        raise InputError(
            f"The formula has no slope in {name!r} at {value:g}. {TWO_VALUES.format(name)}"
        )
    return slopes


@dataclass(frozen=True, eq=False)
class AtMeans(BoundTarget, tag="average at means"):
    """An average over a grid of levels, with each number at its mean over the fit's rows."""

    name: str
    fitted: FittedFormula
    question: Question
    grid: Columns
    cells: int
    numbers: dict[str, Floats]  # on the fit's rows
    positions: Ints

    def _numbers(self, positions: Ints | None) -> Floats:
        rows = slice(None) if positions is None else self.positions.searchsorted(positions)
        return np.array([values[rows] for values in self.numbers.values()])

    def _on_grids(self, means: Floats) -> RowAverage:
        """Lay out one grid for each row of means."""
        count = len(means) * self.cells
        columns = _taken(self.grid, np.arange(count) % self.cells)
        for name, values in zip(self.numbers, means.T, strict=True):
            columns[name] = filled(columns[name], values.repeat(self.cells), count)
        return Scenarios(self.fitted, columns, np.arange(count)).average(self.question)

    def simplified(self) -> BoundTarget:
        """Return a `LinearTarget`, if there is no link and the means make no difference."""
        if self.fitted.link != "identity":
            return self
        numbers = self._numbers(None)
        means, ends = numbers.mean(axis=1), np.array([numbers.min(axis=1), numbers.max(axis=1)])
        target = self._on_grids(means[None]).as_linear()
        shares = np.random.default_rng(0).uniform(0.3, 1, (2, len(means)))
        for point in (*ends, *(means + shares * (ends - means))):
            try:
                other = self._on_grids(point[None]).as_linear()
            except InputError:  # the rows differ so much that they cannot be estimated
                return self
            pair = [np.append(each.weights, each.constant) for each in (target, other)]
            if not np.allclose(pair[0], pair[1], 1e-8, 0):
                return self
        return target

    def at(self, coef: Floats, positions: Ints | None) -> tuple[float, Floats]:
        return self._on_grids(self._numbers(positions).mean(axis=1)[None]).at(coef, None)

    def _values(self, points: Floats) -> Floats:
        """Evaluate at each row of `points`, which has the coefficients and then the means."""
        coefs, means = np.hsplit(points, [-len(self.numbers)])
        rows = np.arange(len(points) * self.cells)
        values = self._on_grids(means).paired(rows, coefs, rows // self.cells)
        return np.asarray(values.reshape(len(points), -1).mean(axis=1))

    def _moves(self, positions: Ints, units: Members) -> tuple[Floats, Floats, float]:
        """Return the means, how far each unit moves them, and the cost of one evaluation."""
        numbers = self._numbers(positions)
        moves = np.column_stack([leaving_mean(values, units) for values in numbers])
        cost = self.cells * (300.0 + 60 * len(self.fitted.coordinates.uncentre))
        return numbers.mean(axis=1), moves, cost

    def changes_by_leaving(self, coef: Floats, positions: Ints, units: Members) -> Floats:
        def values(means: Floats) -> Floats:
            return self._values(np.hstack([np.tile(coef, (len(means), 1)), means]))

        means, moves, cost = self._moves(positions, units)
        return values(means[None]) - Smooth(values, cost).near(means, moves, Job(1, False))

    def values_without(
        self, coef: Floats, changes: Floats, positions: Ints, units: Members, job: Job
    ) -> Floats:
        means, moves, cost = self._moves(positions, units)
        point = np.append(coef, means)
        return Smooth(self._values, cost).near(point, np.hstack([changes, moves]), job)
