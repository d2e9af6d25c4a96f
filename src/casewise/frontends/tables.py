"""Copy any kind of table to a private pandas frame, and look up its columns."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from casewise._arrays import check_length, shared_index
from casewise._errors import InputError, suggestion
from casewise.frontends.arrow import from_arrow


def snapshot(data: Any, name: str = "data") -> tuple[pd.DataFrame, Any]:
    """Return a frame that later changes to `data` do not affect, and the labels of its rows."""
    if isinstance(data, pd.DataFrame):
        # From pandas 3 a shallow copy is copied on write.
        frame, index = data.copy(deep=int(pd.__version__.split(".")[0]) < 3), data.index.copy()
    elif isinstance(data, Mapping):
        frame, index = _from_mapping(data)
    elif isinstance(data, np.ndarray) and data.dtype.names:
        frame, index = pd.DataFrame(data, copy=True), None
    elif hasattr(data, "__arrow_c_stream__") and hasattr(data, "schema"):
        frame, index = from_arrow(data), None
    else:
        raise InputError(
            f"{name} is a {type(data).__name__}. Pass a pandas, polars or Arrow table, or a dict of"
            " columns."
        )
    frame.index = pd.RangeIndex(len(frame))
    return frame, index


def _from_mapping(data: Mapping[Any, Any]) -> tuple[pd.DataFrame, Any]:
    columns: dict[Any, pd.Series[Any]] = {}
    for name, values in data.items():
        if isinstance(values, str) or not np.iterable(values) or getattr(values, "ndim", 1) != 1:
            raise InputError(f"Column {name!r} must hold one value for each row.")
        if hasattr(values, "to_arrow"):  # a polars series
            columns[name] = from_arrow(data[name].to_frame()).iloc[:, 0]
        else:
            columns[name] = pd.Series(values).reset_index(drop=True)
        first = next(iter(columns))
        check_length(len(columns[name]), f"Column {name!r}", len(columns[first]), repr(first))
    index = shared_index(None, **{f"data[{name!r}]": values for name, values in data.items()})
    return pd.DataFrame(columns, copy=True), index


def column(frame: pd.DataFrame, name: str, asked_by: str) -> "pd.Series[Any]":
    if name not in frame.columns:
        raise InputError(
            f"{asked_by} names {name!r}, which is not a column of the data."
            f" {suggestion(name, frame.columns)}"
        )
    values = frame[name]
    if values.ndim > 1:
        raise InputError(f"The data have more than one column named {name!r}. Rename one.")
    return values
