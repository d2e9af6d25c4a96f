"""Count and copy the rows of any kind of data, and keep its type."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np

from casewise._arrays import check_length, is_pandas
from casewise._errors import InputError
from casewise._types import Ints


def count_rows(data: Any) -> int:
    """Count the rows, and refuse data that `take_rows` cannot copy."""
    if not isinstance(data, Mapping):
        if not _has_rows(data) or isinstance(data, tuple):  # (y, X) is no list of two rows
            raise InputError(
                f"data is a {type(data).__name__}. Pass a pandas, polars or Arrow table in memory,"
                " an array with its rows first, or a dict of such columns, as in {'y': y, 'X': X}."
            )
        return len(data)
    if not data:
        raise InputError("data is an empty dict. Give it at least one column.")
    first = next(iter(data))
    for name, values in data.items():
        if not _has_rows(values):
            raise InputError(
                f"Column {name!r} must hold one value for each row. Give the function anything"
                " else in a closure, or with functools.partial."
            )
        check_length(len(values), f"Column {name!r}", len(data[first]), repr(first))
    return len(data[first])


def _has_rows(values: Any) -> bool:
    if isinstance(values, np.ndarray):
        return values.ndim > 0
    library = type(values).__module__.partition(".")[0]
    is_table = library in ("pandas", "polars", "pyarrow") and hasattr(values, "__len__")
    in_memory = is_pandas(values) and not hasattr(values, "compute")
    return is_table or in_memory or isinstance(values, list | tuple)


def take_rows(data: Any, rows: Ints) -> Any:
    """Copy these ascending rows, so that a function which changes the copy harms nothing."""
    if isinstance(data, Mapping):
        return {name: take_rows(values, rows) for name, values in data.items()}
    if isinstance(data, list | tuple):
        taken = type(data)(data[row] for row in rows.tolist())
        return taken if np.isscalar(data[0]) else copy.deepcopy(taken)
    if is_pandas(data):
        return data.copy() if len(rows) == len(data) else data.take(rows)
    return data.take(rows) if type(data).__module__.startswith("pyarrow") else data[rows]
