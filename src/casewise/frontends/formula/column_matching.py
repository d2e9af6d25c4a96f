"""Convert a batch's columns to the types that they had in the fit."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from casewise._dates import as_times
from casewise._errors import InputError
from casewise._labels import DECIMAL, TRUTHS, places_among
from casewise._stored import Stored
from casewise._types import Bools
from casewise.core.design import row_name
from casewise.frontends.column_types import Kind, settle
from casewise.frontends.formula import vectors
from casewise.frontends.formula.learning import among
from casewise.frontends.formula.vectors import MAX_LEVELS, Vector


@dataclass(frozen=True, eq=False)
class ColumnType(Stored, tag="column type"):
    kind: Kind
    levels: tuple[Any, ...] = ()
    ordered: bool = False

    @classmethod
    def of(cls, column: "Vector | ColumnType") -> "ColumnType":
        """Record a column's type.

        Text with too many levels to be a factor is stored without them.
        """
        many = column.kind == "text" and len(column.levels) > MAX_LEVELS
        return cls(column.kind, () if many else column.levels, column.ordered)

    def matched(self, column: Vector, name: str, index: Any, unseen: Bools) -> Vector:
        """Convert a batch's column to this type.

        If the type is ordered, the rows with a level that the fit lacked are marked in `unseen`.
        """
        title = f"Column {name!r}"
        if self.kind in ("text", "factor"):
            return self._labels(column, title, unseen)
        if column.labelled:
            column = vectors.without_unused(column)
            values = column.lookup([self._value(level) for level in column.levels])
            if self.kind == "date" and (days := _days(column.levels, title)) is not None:
                values = column.lookup(days)
        elif (column.kind == "date") == (self.kind == "date"):
            values = column.values
        else:
            values = np.full(len(column.values), np.nan)
        wrong = ~column.gaps & (
            ~np.isin(values, (0, 1)) if self.kind == "logical" else np.isnan(values)
        )
        if wrong.any():
            row = int(np.argmax(wrong))
            held = (text := vectors.as_text(column.take([row]))).levels[text.codes[0]]
            raise InputError(
                f"{title} held {self.kind}s in the fit, but the batch has {held!r} at"
                f" {row_name(row, index)}. Correct it, or make it missing."
            )
        return Vector(self.kind, values, partial=column.partial)

    def _value(self, level: Any) -> float:
        if self.kind == "logical" and level in TRUTHS:
            return TRUTHS[level]
        is_number = DECIMAL.fullmatch(level) if isinstance(level, str) else isinstance(level, Real)
        return float(level) if is_number and self.kind != "date" else np.nan

    def _labels(self, column: Vector, title: str, unseen: Bools) -> Vector:
        coded = vectors.without_unused(column) if column.labelled else _as_labels(column)
        places = places_among(coded.levels, self.levels, title)
        as_text = all(isinstance(level, str) for level in self.levels)
        batch_levels = [
            self.levels[place] if place >= 0 else vectors.level_text(level) if as_text else level
            for level, place in zip(coded.levels, places, strict=True)
        ]
        coded = replace(coded, kind=self.kind, levels=tuple(batch_levels), ordered=self.ordered)
        # A further level may yet be merged or compared away, as in g == "a".
        levels = list(self.levels if self.ordered else dict.fromkeys([*self.levels, *batch_levels]))
        return among(coded, sorted(levels) if self.kind == "text" and as_text else levels, unseen)


def _as_labels(column: Vector) -> Vector:
    coded = vectors.distinct(column)
    if coded.of_dates:
        levels = pd.to_datetime(list(coded.levels), unit="D").round("ms").tolist()
        return replace(coded, levels=tuple(levels), of_dates=False)
    return coded


def _days(levels: tuple[Any, ...], title: str) -> Any:
    """Return the levels as days from 1970, or None unless all of them are dates."""
    moments = as_times(np.array(levels, object), title)
    dated = moments is not None and moments.dtype.kind == "M"
    return settle(pd.Series(moments), None).values if dated else None
