"""Decide what type of values a column holds, whichever kind of table it came from."""

import datetime
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any, Literal, cast

import numpy as np
import pandas as pd

from casewise._dates import as_times
from casewise._errors import InputError, require
from casewise._types import Floats
from casewise.core.design import row_name
from casewise.frontends.arrow import from_arrow

Kind = Literal["number", "logical", "date", "text", "factor"]
DAY = np.timedelta64(1, "D")
INFERRED = {"string": "U", "boolean": "b", "integer": "i", "floating": "f", "decimal": "f"}
CLASSES = {
    "m": ("durations", (datetime.timedelta, datetime.time, np.timedelta64)),
    "f": ("numbers", (Real, Decimal, np.bool_)),
    "M": ("dates", (datetime.date, np.datetime64)),
}


@dataclass(frozen=True, eq=False)
class Column:
    """A column of any kind, held as floats with NaN for missing values.

    A logical is 0 or 1, a date counts days from 1970 as in R, and a duration or a time of day is a
    number of days. Text and factors hold places in `levels`. The levels of text are sorted, and a
    factor keeps its declared levels, used or not.
    """

    kind: Kind
    values: Floats
    levels: tuple[Any, ...] = ()
    ordered: bool = False


def settle(values: "pd.Series[Any]", index: Any) -> Column:
    """Convert a series to a `Column`, which may share its memory. `index` names rows in errors."""
    if isinstance(values.dtype, pd.ArrowDtype) and values.dtype.kind not in "biufU":
        values = unpacked(values)
    elif isinstance(values.dtype, pd.SparseDtype):
        values = pd.Series(np.asarray(values), values.index, name=values.name)
    if isinstance(values.dtype, pd.CategoricalDtype):
        return _coded("factor", values)
    kind = object_kind(values, index) if values.dtype == object else values.dtype.kind
    if kind in "mM":
        return Column("date" if kind == "M" else "number", _days(values))
    if kind in "biuf":  # integers would wrap around in I(x^3)
        return Column("logical" if kind == "b" else "number", _floats(values))
    if kind == "c":
        raise InputError(f"Column {values.name!r} is complex. Use real numbers.")
    if kind == "U" or isinstance(values.dtype, pd.StringDtype):
        return _text(values)
    try:
        return _coded("text", values.astype("category"))
    except (TypeError, NotImplementedError) as error:
        raise InputError(
            f"Column {values.name!r} holds neither numbers nor labels ({error})."
        ) from None


def unpacked(values: "pd.Series[Any]") -> "pd.Series[Any]":
    """Convert an Arrow-backed pandas column as if it had come from an Arrow table."""
    table = require("pyarrow", "tables").table({"values": values})
    return pd.Series(from_arrow(table)["values"].array, values.index, name=values.name)


def _floats(values: "pd.Series[Any]") -> Floats:
    if isinstance(values.dtype, np.dtype) and values.dtype.kind != "O":
        return np.asarray(values.values, np.float64)
    if values.dtype == object:
        values = values.where(values.notna(), np.nan)
    return np.asarray(values.to_numpy(np.float64, na_value=np.nan))


def _days(values: "pd.Series[Any]") -> Floats:
    if values.dtype == object:
        codes, distinct = values.factorize()
        times = as_times(np.asarray(distinct), "")
        assert times is not None
        return np.append(_days(pd.Series(times)), np.nan).take(codes)
    if isinstance(values.dtype, pd.DatetimeTZDtype):
        values = values.dt.tz_convert(None)
    held = values.to_numpy()
    return np.asarray((held - np.datetime64(0, "D") if held.dtype.kind == "M" else held) / DAY)


def _coded(kind: Kind, values: "pd.Series[Any]") -> Column:
    held = cast("pd.Categorical[Any]", values.array)
    levels = tuple(held.categories.tolist())
    return Column(kind, np.where(held.codes < 0, np.nan, held.codes), levels, bool(held.ordered))


def _text(values: "pd.Series[Any]") -> Column:
    """Code a column of strings. Making it categorical would cost as much as a small fit."""
    codes, distinct = values.array.factorize()
    labels = np.asarray(distinct).tolist()
    order = sorted(range(len(labels)), key=labels.__getitem__)
    places = np.full(len(labels) + 1, np.nan)  # the last is for the code -1
    places[order] = np.arange(len(labels))
    return Column("text", places.take(codes), tuple(labels[k] for k in order))


def object_kind(values: "pd.Series[Any]", index: Any) -> str:
    """Return NumPy's kind letter for a column of Python objects, or "O" for general labels."""
    values = values.dropna()
    if kind := INFERRED.get(pd.api.types.infer_dtype(values)):
        return kind
    types = set(map(type, values))
    for kind, (noun, classes) in CLASSES.items():
        members = {cls for cls in types if issubclass(cls, classes)}
        if members == types and types:
            return kind
        if members:
            row = next(k for k, item in enumerate(values) if type(item) not in members)
            raise InputError(
                f"Column {values.name!r} mixes {noun} with {values.iloc[row]!r}, at"
                f" {row_name(int(values.index[row]), index)}. Correct it, or make it missing."
            )
    return "O" if types else "f"
