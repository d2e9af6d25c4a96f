"""R's model frame, which computes each variable on every row and then finds the complete rows."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from casewise._arrays import as_vector
from casewise._errors import InputError
from casewise._types import Bools, Floats, Ints
from casewise.core.design import row_name
from casewise.core.extremes import Column
from casewise.frontends import tables
from casewise.frontends.formula import DesignSchema, names, vectors
from casewise.frontends.formula.algebra import Variable
from casewise.frontends.formula.evaluation import Scope, computing
from casewise.frontends.formula.syntax import Brackets, Name
from casewise.frontends.formula.vectors import MAX_LEVELS, Vector


def on_row(marks: Bools) -> Bools:
    return marks if marks.ndim == 1 else np.asarray(marks.any(axis=1))


def _present(values: "pd.Series[Any]") -> Bools:
    if values.dtype.kind == "f":  # an Arrow or nullable column may hold NaN beside null
        return ~np.isnan(as_vector(values, str(values.name)))
    return ~np.asarray(values.array.isna())


class ModelFrame:
    """The values of a formula's variables, and the rows on which all of them are present.

    `present` marks the rows that have the model's other inputs, such as a weight. The columns in
    `also`, such as the labels of clusters, are not computed but must not be missing.
    """

    def __init__(
        self, scope: Scope, variables: Sequence[Variable], also: Collection[str], present: Bools
    ) -> None:
        self.scope, self.also = scope, also
        self.variables = {variable.key: variable for variable in variables}
        self.values: dict[str, Vector] = {}
        self.levels: dict[str, list[Any]] = {}  # the levels used, for each factor coded so far
        self.all_levels: dict[str, list[Any]] = {}
        self.complete = present.copy()
        scope.check_room(len(self.variables))
        for name in also:
            self.complete &= _present(tables.column(scope.frame, name, "The formula"))
        waiting = []
        for variable in self.variables.values():
            if scope.waits(variable.node):
                waiting.append(variable)
                with computing(variable, scope.in_batch):
                    for source in scope.inputs(variable.node):
                        self.complete &= ~on_row(source.missing)
            else:
                self._compute(variable)
        scope.bridge = replace(scope.bridge, used=self.complete.copy())
        for variable in waiting if self.complete.any() else ():
            self._compute(variable)

    def _compute(self, variable: Variable) -> None:
        self.values[variable.key] = vector = self.scope.variable(variable)
        self.complete &= ~on_row(vector.missing)

    def add_option(self, option: str, variable: Variable, values: Vector) -> Variable:
        """Add an option's values, to be checked with the formula's, and return their variable."""
        named = Variable(Brackets(variable.node), f"{option}={variable.label!r}")
        self.variables[named.key], self.values[named.key] = named, values
        return named

    def row(self, position: int) -> str:
        return row_name(int(position), self.scope.index)

    def check(self) -> None:
        """Refuse NaN or infinite values on the complete rows, as no other row enters the model."""
        for key, vector in self.values.items():
            finite = np.isfinite(vector.values)
            if finite.all() or not (bad := on_row(~finite) & self.complete).any():
                continue
            row, variable = int(np.argmax(bad)), self.variables[key]
            for name in names.columns_in(variable.node, self.scope.columns):
                if np.isinf(self.scope.columns[name].values[row]):
                    raise InputError(
                        f"Column {name!r} is infinite at {self.row(row)}. Correct the value, or"
                        " make it missing to leave the row out."
                    )
            raise InputError(
                f"{variable.label[:200]} is {'NaN' if vector.gaps[row].any() else 'infinite'} at"
                f" {self.row(row)}. Change the term, or make the value missing there."
            )

    def transformed_columns(self, response: Variable) -> tuple[Column, ...]:
        """List the numeric columns that the model sees only through a function of them.

        A logarithm or a spline can make a code for a missing value look almost ordinary.
        """
        plain = {v.node.text for v in self.variables.values() if isinstance(v.node, Name)}
        is_response = {
            name: key == response.key
            for key, variable in reversed(self.variables.items())
            if key in self.values and self.values[key].kind == "number"
            for name in names.columns_in(variable.node, self.scope.columns)
            if name not in plain and self.scope.columns[name].kind == "number"
        }
        columns = []
        for name in sorted(is_response):
            values = self.scope.columns[name].values
            if not (known := np.isfinite(values))[self.complete].all():
                values = np.where(known, values, np.median(values[known]) if known.any() else 0.0)
            columns.append(Column(name, values, is_response[name], is_transformed=True))
        return tuple(columns)

    def no_rows(self) -> InputError:
        frame = self.scope.frame
        empty = [
            *(f"column {name!r}" for name in self.also if frame[name].isna().all()),
            *(f"column {name!r}" for name, v in self.scope.columns.items() if v.gaps.all()),
            *(self.variables[key].label for key, v in self.values.items() if v.gaps.all()),
        ]
        cause = (
            f"{empty[0]} is missing on every row" if empty and len(frame) else "no row is complete"
        )
        return InputError(
            f"Too few rows: {cause}. Supply rows with a value for everything in the formula."
        )

    def used_levels(self, key: str) -> list[Any]:
        levels = self.levels_on_rows(key)
        check_levels(self.variables[key], len(levels))
        return levels

    def levels_on_rows(self, key: str) -> list[Any]:
        """Return a factor's levels on the complete rows, with no limit on their number."""
        vector = self.values[key]
        used = vectors.occurring(vector, self.complete) | vector.keeps_levels
        return [vector.levels[code] for code in np.flatnonzero(used)]

    def factor(self, key: str, schema: DesignSchema | None) -> tuple[Ints, list[Any], list[Any]]:
        """Return each row's place among the levels used, those levels, and all the levels."""
        vector, variable = self.values[key], self.variables[key]
        if vector.kind == "logical":
            return vector.codes, [False, True], [False, True]
        if schema is None:
            levels, all_levels = self.used_levels(key), list(vector.levels)
        elif schema.all_levels is None:
            levels = all_levels = self._from_column_levels(key, schema)
        else:
            levels, all_levels = schema.levels.get(key, []), schema.all_levels.get(key, [])
        self.levels[key], self.all_levels[key] = levels, all_levels
        place = {level: k for k, level in enumerate(levels)}
        codes = np.array([*(place.get(level, -1) for level in vector.levels), -1])[vector.codes]
        if (codes[self.complete] < 0).any():
            raise InputError(f"{_title(variable)} has a new level. The table must not change.")
        return codes, levels, all_levels

    def _from_column_levels(self, key: str, schema: DesignSchema) -> list[Any]:
        """Recover a factor's levels from the oldest pickles, which hold only its column's."""
        column, *_ = names.columns_in(self.variables[key].node, self.scope.names)
        vector, levels = self.values[key], schema.levels.get(column, [])
        if (used := set(levels)) <= set(vector.levels):
            return [level for level in vector.levels if vector.keeps_levels or level in used]
        if self.scope.columns[column].labelled:
            return levels
        return [int(level) if level % 1 == 0 else level for level in levels]

    def numbers(self, variable: Variable, columns: int = 1) -> Floats:
        """Return the values of a response or an offset, with NaN on the incomplete rows."""
        vector = self.values[variable.key]
        if vector.labelled:
            row = int(np.argmax(self.complete))
            raise InputError(
                f"{_title(variable)} must be numeric, but has {vector.levels[vector.codes[row]]!r}"
                f" at {self.row(row)}. Convert it to numbers."
            )
        values = vector.values.reshape(len(self.complete), -1)
        if values.shape[1] != columns:
            raise InputError(
                f"{variable.label} gives {values.shape[1]} columns. It must give one, of numbers."
            )
        if not self.complete.all():
            values = np.where(self.complete[:, None], values, np.nan)
        return values[:, 0] if columns == 1 else values


def _title(variable: Variable) -> str:
    return f"Column {variable.label!r}" if isinstance(variable.node, Name) else variable.label


def check_levels(variable: Variable, count: int) -> None:
    if count > MAX_LEVELS:
        raise InputError(
            f"{_title(variable)} has {count:,} levels, and a factor may have {MAX_LEVELS:,}. Make"
            " it numeric, absorb it, as in y ~ x | g, or make it a grouping factor, as in (1 | g)."
        )
