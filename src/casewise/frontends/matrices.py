"""A formula's parts as numbers, on the complete rows of a table."""

import math
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError

from casewise._errors import InputError, listing
from casewise._memory import check_fits
from casewise._types import Bools, Floats
from casewise.frontends import tables
from casewise.frontends.functions import FUNCTIONS, MAX_LEVELS, factor_with, with_levels
from casewise.frontends.terms import (
    AS_FACTOR,
)
from casewise.models.design import row_name

MAX_COLUMNS = 10_000


def _hint(error: Exception) -> str:
    if "NameError" in str(error):
        return f" The functions are NumPy's, as np.name, and {listing(sorted(FUNCTIONS), 20)}."
    return (
        " Put each comparison in brackets."
        if "truth value" in str(error) or "rand_" in str(error)
        else ""
    )


class CompleteRows:
    """Evaluates a formula's parts on the complete rows, so no other row sets a level or mean."""

    def __init__(
        self,
        frame: pd.DataFrame,
        variables: list[str],
        computed: set[str],
        complete: Bools,
        index: Any,
        levels: dict[str, list[Any]],
    ) -> None:
        coded = partial(factor_with, levels)
        self.functions = FUNCTIONS | ({"C": coded, "factor": coded} if levels else {})
        self.positions, self.count, self.index = np.flatnonzero(complete), len(frame), index
        columns = {}
        for name in variables:
            values = frame[name] if complete.all() else frame[name].iloc[self.positions]
            columns[name] = tables.for_formula(values, index, name in computed).reset_index(
                drop=True
            )
            if name in levels and isinstance(columns[name].dtype, pd.CategoricalDtype):
                columns[name] = with_levels(columns[name], levels[name])
            self._check(name, columns[name])
        self.frame = pd.DataFrame(columns, index=pd.RangeIndex(len(self.positions)), copy=False)

    def _row(self, place: int) -> str:
        return row_name(int(self.positions[place]), self.index)

    def _check(self, name: str, values: "pd.Series[Any]") -> None:
        if values.dtype.kind == "f" and np.isinf(values).any():
            raise InputError(
                f"Column {name!r} is infinite at {self._row(int(np.argmax(np.isinf(values))))}."
                " Correct the value, or make it missing to leave the row out."
            )
        if (
            isinstance(values.dtype, pd.CategoricalDtype)
            and len(values.cat.categories) > MAX_LEVELS
        ):
            raise InputError(
                f"Column {name!r} has {len(values.cat.categories):,} levels, and a factor may have"
                f" {MAX_LEVELS:,}. Make it numeric, or a grouping factor: (1 | {name})."
            )

    def _check_width(self, part: Any, role: str) -> None:
        """Interactions multiply their factors' levels."""

        def width(expression: str) -> int:
            named = AS_FACTOR.match(expression)
            values = self.frame.get(named[1].strip("`") if named else expression)
            if values is None or not (named or isinstance(values.dtype, pd.CategoricalDtype)):
                return 1
            return max(values.nunique() if named else len(values.cat.categories), 2) - 1

        total = sum(math.prod(width(factor.expr) for factor in term.factors) for term in part)
        if total > MAX_COLUMNS:
            raise InputError(
                f"The formula's {role} part has {total:,} columns or more, and may have"
                f" {MAX_COLUMNS:,}. Use fewer levels, or a grouping factor such as (1 | g)."
            )
        check_fits(
            24 * total * self.count,
            f"A design of {self.count:,} rows and {total:,} columns",
            "Use fewer terms, or a Dask table.",
        )

    def matrix(self, part: Any, role: str) -> tuple[Floats, list[str]]:
        self._check_width(part, role)
        try:
            with np.errstate(all="ignore"):  # reported below, with the row
                built = part.get_model_matrix(
                    self.frame, context=self.functions, na_action="ignore", output="numpy"
                )
            values = np.asarray(built, np.float64)
        except (FormulaicError, ValueError, TypeError) as error:
            raise InputError(f"The formula's {role} part failed: {error}{_hint(error)}") from error
        names = list(built.model_spec.column_names)
        for name, (_, state) in built.model_spec.encoder_state.items():
            if len(levels := state.get("categories", (0, 1))) == 1:
                raise InputError(
                    f"{name} has only one level, {levels[0]!r}, on the complete rows. Leave it out."
                )
        if not names:
            raise InputError(f"The formula's {role} part has no terms. Add one, or an intercept.")
        if not np.isfinite(values).all():
            row, at = np.argwhere(~np.isfinite(values))[0]
            raise InputError(
                f"{names[at]} is {'NaN' if np.isnan(values[row, at]) else 'infinite'} at"
                f" {self._row(row)}. Change the term, or make the value missing there."
            )
        return self.in_place(values), names

    def in_place(self, values: Floats) -> Floats:
        if len(values) == self.count:
            return values
        in_place = np.full((self.count, *values.shape[1:]), np.nan)
        in_place[self.positions] = values
        return in_place

    def numbers(self, part: Any, text: str) -> Floats:
        if isinstance(part, str):
            column = self.frame[part]
            if isinstance(column.dtype, pd.CategoricalDtype):
                raise InputError(
                    f"Column {part!r} must be numeric, but has {column.iloc[0]!r} at"
                    f" {self._row(0)}. Convert it to numbers."
                )
            return self.in_place(column.to_numpy(np.float64))
        values, names = self.matrix(part, repr(text))
        if len(names) == 2 and names[1].endswith("[True]"):  # as in I(y > 0)
            return values[:, 1]
        if len(names) > 1:
            raise InputError(f"{text} gives {len(names)} columns. It must give one, of numbers.")
        return values[:, 0]
