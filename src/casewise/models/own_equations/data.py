"""The rows and columns of a user's data, in whichever type the user's function expects."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from casewise._arrays import as_floats, check_length, is_missing, is_pandas, shared_index
from casewise._errors import InputError
from casewise._stored import freeze
from casewise._types import Array, Bools, Floats, Ints

KINDS = "Pass a pandas, polars or Arrow table, a dict of columns, or an array."
AS_DICT = (
    "Pass a dict such as {'X': X, 'y': y}, and read data['X'] and data['y'] in"
    " function(theta, data), which is called on subsets of the rows."
)


def private_copy(data: Any, name: str) -> tuple[Any, int, Any]:
    """Return a copy that later changes to `data` do not affect, its length and its rows' labels."""
    if data is None:
        raise InputError(f"{name} is None. {AS_DICT}")
    if isinstance(data, tuple) or (isinstance(data, list) and any(map(_is_array, data[:2]))):
        raise InputError(f"{name} is a {type(data).__name__}, with no names. {AS_DICT}")
    if not isinstance(data, Mapping):
        return (copy := _copied(data, name)), len(copy), copy.index if is_pandas(copy) else None
    copy = {key: _copied(value, f"{name}[{key!r}]") for key, value in data.items()}
    if not copy:
        raise InputError(f"{name} has no columns. {KINDS}")
    titled = {f"{name}[{key!r}]": value for key, value in copy.items()}
    first = next(iter(titled))
    for title, value in titled.items():
        check_length(len(value), title, len(titled[first]), first)
    return copy, len(titled[first]), shared_index(None, **titled)


def _is_array(value: Any) -> bool:
    return bool(getattr(value, "shape", ()))


def _copied(data: Any, name: str) -> Any:
    if hasattr(data, "__dask_graph__"):
        raise InputError(f"{name} is on Dask, and this needs it in memory. Pass {name}.compute().")
    if is_pandas(data):
        return data.copy()
    if hasattr(data, "__arrow_c_stream__") and hasattr(data, "slice"):
        return data.clone() if hasattr(data, "clone") else data
    if not np.ndim(data):
        raise InputError(
            f"{name} is a {type(data).__name__}, which has no rows. {KINDS} Put any constant in"
            " the function itself."
        )
    return freeze(np.array(data, subok=True))


def take(data: Any, rows: Ints | slice) -> Any:
    if isinstance(data, Mapping):
        return {key: take(value, rows) for key, value in data.items()}
    if is_pandas(data):
        return data.iloc[rows]
    if isinstance(rows, slice) or not hasattr(data, "slice") or not hasattr(data, "take"):
        return freeze(data[rows])
    return data.take(rows)  # Arrow


def lent(data: Any) -> Any:
    """Return the data in a new container, so that a column which the function adds is forgotten."""
    if isinstance(data, Mapping):
        return {key: lent(value) for key, value in data.items()}
    return data.copy(deep=False) if is_pandas(data) else data


def keys_of(data: Any) -> list[Any]:
    """List the columns that can be dropped by name. An array has none."""
    if isinstance(data, Mapping):
        return list(data)
    return list(getattr(data, "column_names", getattr(data, "columns", ())))


def without_column(data: Any, key: Any) -> Any:
    if isinstance(data, Mapping):
        return {other: value for other, value in data.items() if other != key}
    return data.drop(columns=key) if is_pandas(data) else data.drop([key])


def vectors(data: Any, keys: list[Any] | None = None, title: str = "") -> Iterator[tuple[str, Any]]:
    """Yield each column with its name. Of a table or a dict, `keys` may choose some."""
    if keys := keys_of(data) if keys is None else keys:
        for key in dict.fromkeys(keys):
            inner = data[key]
            if is_pandas(inner) and inner.ndim == 2:  # which may repeat a name
                yield from ((str(name), column) for name, column in inner.items())
            else:
                yield from vectors(inner, None, str(key))
    elif fields := getattr(getattr(data, "dtype", None), "names", None):
        for field in fields:
            yield from vectors(data[field], None, field)
    elif isinstance(data, np.ndarray) and data.ndim > 1:
        for place, column in enumerate(data.reshape(len(data), np.prod(data.shape[1:])).T):
            yield f"{title or 'data'}[:, {place}]", column
    elif not keys_of(data):
        yield title or "data", data


def numbers_of(column: Any) -> Floats | None:
    """Return a numeric column as floats, and None for any other."""
    kind = (
        getattr(column.dtype, "kind", "O") if is_pandas(column) else np.asarray(column).dtype.kind
    )
    return as_floats(column, "data") if kind in "iuf" else None


def gaps_of(column: Any, rows: Ints) -> Bools:
    """Mark those of these rows on which the column has no value."""
    values: Array = np.asarray(take(column, rows))
    if values.dtype.kind == "O":
        return np.array([is_missing(value) for value in values], bool)
    return np.asarray(values != values)
