"""Convert users' arrays, series and frames to float64, with NaN for missing values."""

from numbers import Number
from typing import Any

import numpy as np

from casewise._errors import InputError, listing
from casewise._types import Array, Floats


def is_pandas(value: object) -> bool:
    return hasattr(value, "iloc")


def is_missing(value: object) -> bool:
    """Tell whether a value is None, NaN, NaT or pandas.NA."""
    try:
        return value is None or bool(value != value)
    except TypeError:  # pandas.NA refuses to be true or false
        return True


def as_floats(value: Any, name: str) -> Floats:
    """Convert to floats. The result may share memory with `value`, so do not change or keep it."""
    if hasattr(value, "toarray"):
        raise InputError(f"{name} is sparse. Pass {name}.toarray().")
    if is_pandas(value) and all(dtype.kind in "biuf" for dtype in _dtypes(value)):
        value = value.to_numpy(dtype=np.float64, na_value=np.nan)
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise InputError(f"{name} has rows of unequal length. Make it rectangular.") from error
    if array.ndim == 0:
        raise InputError(f"{name} is {value!r:.60}. Pass an array with a value for each row.")
    floats = array.astype(np.float64, copy=False) if array.dtype.kind in "biuf" else None
    if floats is None:
        floats = _convert_each(array, name)
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, floats)
    return np.require(floats, requirements="A")


def _dtypes(value: Any) -> list[Any]:
    return list(value.dtypes) if value.ndim == 2 else [value.dtype]


def _convert_each(array: Array, name: str) -> Floats:
    floats = np.empty(array.shape)
    for place, item in np.ndenumerate(array):
        real = isinstance(item, Number | np.bool_) and not isinstance(
            item, complex | np.timedelta64
        )
        if not real and not is_missing(item):
            column = f", column {place[1]}" if len(place) == 2 else ""
            shown = item.item() if isinstance(item, np.str_) else item
            raise InputError(
                f"{name} has {shown!r} at row {place[0]}{column}, which is not a real number."
                " Convert it, or use a formula, which codes categories and dates."
            )
        floats[place] = float(item) if real else np.nan
    return floats


def as_vector(value: Any, name: str) -> Floats:
    array = as_floats(value, name)
    if array.ndim == 2 and array.shape[1] == 1:
        return array[:, 0]
    if array.ndim != 1:
        raise InputError(f"{name} has shape {array.shape}. Pass one value for each row.")
    return array


def as_matrix(value: Any, name: str) -> Floats:
    array = as_floats(value, name)
    if array.ndim == 1:
        return array[:, None]
    if array.ndim != 2 or array.shape[1] == 0:
        raise InputError(f"{name} has shape {array.shape}. Pass a matrix with at least one column.")
    return array


def check_length(length: int, name: str, expected: int, against: str) -> None:
    if length != expected:
        raise InputError(
            f"{name} has {length:,} rows and {against} has {expected:,}. They must be equally long."
        )


def shared_index(index: Any, **values: object) -> Any:
    """Return the index that the pandas objects among `values` share, or None if there are none.

    Rows are matched by position, so differing indexes would put numbers on the wrong rows.
    """
    owner = "the data"
    for name, value in values.items():
        if not is_pandas(value):
            continue
        value_index = value.index  # type: ignore[attr-defined]
        if index is None:
            index, owner = value_index, name
        elif not value_index.equals(index):
            raise InputError(
                f"{name} and {owner} have different indexes. Align them, or pass"
                f" {name}.to_numpy() to match rows by position."
            )
    return index


def check_order(value: Any, name: str, *expected: Any) -> None:
    """Refuse a pandas axis that has the `expected` labels in another order. None skips an axis."""
    if not is_pandas(value):
        return
    for axis, labels in zip(value.axes, expected, strict=False):
        if labels is None or len(axis) != len(labels):
            continue
        actual, wanted = list(axis), list(labels)
        if actual != wanted and set(actual) == set(wanted):
            raise InputError(
                f"{name} has its labels in the order {listing(actual)}, and needs"
                f" {listing(wanted)}. Reorder it, or pass {name}.to_numpy() to match by position."
            )


def column_names(matrix: object, count: int, names: Any, prefix: str) -> tuple[str, ...]:
    if names is None:
        names = getattr(matrix, "column_names", None) or getattr(matrix, "columns", None)
    if names is None:
        title = getattr(matrix, "name", None)
        names = [title] if title and count == 1 else [f"{prefix}{j}" for j in range(count)]
    if isinstance(names, str) or not hasattr(names, "__len__") or len(names) != count:
        raise InputError(f"names must be a list of {count} names, one for each column.")
    texts = tuple(str(name) for name in names)
    if len(set(texts)) < count:
        repeated = next(text for text in texts if texts.count(text) > 1)
        raise InputError(f"The column name {repeated!r} is used twice. Give each its own name.")
    return texts


def checked_covariance(matrix: Floats, name: str, size: int) -> Floats:
    """Check that a matrix is a valid covariance, and return an exactly symmetric copy."""
    if matrix.shape != (size, size):
        raise InputError(f"{name} has shape {matrix.shape}. It must be {(size, size)}.")
    if not np.isfinite(matrix).all():
        raise InputError(f"{name} has a missing or infinite entry. Correct it.")
    if np.abs(matrix - matrix.T).max() > 1e-8 * np.abs(matrix).max():
        raise InputError(f"{name} is not symmetric. Pass the whole matrix.")
    try:
        pivots = np.linalg.cholesky(matrix).diagonal() ** 2 / matrix.diagonal()
    except np.linalg.LinAlgError:
        pivots = np.zeros(1)
    if pivots.min() < 1e-13:
        raise InputError(f"{name} is not positive definite. Check it for repeated rows.")
    return (matrix + matrix.T) / 2
