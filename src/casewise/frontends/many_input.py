"""Read the matrices of `fit_many`, without a copy wherever their type allows that."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from casewise._arrays import as_floats, as_vector, check_order, is_pandas
from casewise._errors import InputError, listing
from casewise._types import Array, Floats
from casewise.models.many.moderation import MOST_DF


def is_lazy(matrix: object) -> bool:
    return hasattr(matrix, "__dask_graph__")


def as_cells(value: Any, name: str) -> Any:
    """Return a matrix that can be sliced by columns."""
    if is_lazy(value):
        if not hasattr(value, "chunks") or np.isnan(value.shape).any():
            raise InputError(
                f"{name} must be a Dask array of known shape. For a table, pass"
                f" {name}.to_dask_array(lengths=True). For an array, call compute_chunk_sizes()."
            )
        return value
    if hasattr(value, "tocsc"):
        return value.tocsc()
    if is_pandas(value) and value.ndim == 2:
        kinds = set(value.dtypes)
        if kinds and all(str(kind).startswith("Sparse") and kind.fill_value == 0 for kind in kinds):
            return value.sparse.to_coo().tocsc()
        if text := [title for title, kind in value.dtypes.items() if kind.kind not in "biuf"]:
            raise InputError(
                f"{name} has the column {text[0]!r}, which is not numbers. If it has the rows'"
                f" labels, pass {name}.set_index({text[0]!r}). Otherwise convert or remove it."
            )
        value = value.to_numpy() if all(isinstance(k, np.dtype) for k in kinds) else value
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        return value.view() if isinstance(value, np.ma.MaskedArray) else np.asarray(value).view()
    return as_floats(value, name).view()


def response_matrix(Y: Any, rows: int, against: str) -> Any:
    y = as_cells(Y, "Y")
    if y.ndim != 2 or not y.shape[1]:
        raise InputError(f"Y has shape {y.shape}. Pass a matrix with a column for each response.")
    if y.shape[0] != rows:
        remedy = "Give both the same rows."
        if y.shape[1] == rows:
            remedy = "It seems to be transposed. Pass Y.T, which has a column for each response."
        raise InputError(f"Y has {y.shape[0]:,} rows and {against} has {rows:,}. {remedy}")
    return y


def _titles(table: Any) -> Any:
    return getattr(table, "column_names", None) or getattr(table, "columns", None)


def _check_responses(own: Any, name: str, Y: Any, labels: Array) -> None:
    """Refuse what has the responses in another order, by their labels or by the titles of Y."""
    for wanted in (_titles(Y), labels):
        if own is not None and wanted is not None and len(own) == len(labels):
            actual, expected = list(own), list(wanted)
            if actual != expected and set(actual) == set(expected):
                raise InputError(
                    f"{name} has its labels in the order {listing(actual)}, and needs"
                    f" {listing(expected)}. Reorder it, or pass an array to match by position."
                )


def response_labels(Y: Any, given: Any, count: int) -> Array:
    if given is None:
        given = _titles(Y)
    if given is None:
        return np.arange(count)
    if isinstance(given, str) or not hasattr(given, "__len__") or len(given) != count:
        raise InputError(f"responses must be a list of {count:,} labels, one for each column of Y.")
    return np.array(given) if hasattr(given, "dtype") else np.fromiter(given, object, count)


def of_cells(
    value: Any, name: str, Y: Any, rows: int, index: Any, labels: Array, default: float
) -> Any:
    """Read weights or an offset, for each row or for each cell, as a matrix."""
    shape = rows, len(labels)
    if value is None:
        return np.broadcast_to(default, (shape[0], 1))
    check_order(value, name, index)
    _check_responses(_titles(value), name, Y, labels)
    matrix = as_cells(value, name)
    matrix = matrix[:, None] if matrix.ndim == 1 else matrix
    if tuple(matrix.shape) not in (shape, (shape[0], 1)):
        remedy = f"Pass {name}.T." if matrix.shape == shape[::-1] else (
            "Give a value for each row, or for each cell."
        )  # fmt: skip
        raise InputError(f"{name} has shape {np.shape(value)}, and Y has {shape}. {remedy}")
    return matrix


def of_responses(value: Any, name: str, Y: Any, labels: Array) -> Floats:
    """Read one positive number, or one for each response. Only a variance must be finite."""
    if is_pandas(value):
        _check_responses(value.index, name, Y, labels)
    values = as_vector(np.atleast_1d(value) if np.ndim(value) == 0 else value, name)
    if len(values) not in (1, len(labels)):
        raise InputError(
            f"{name} has {len(values):,} values, and Y has {len(labels):,} responses. Give one"
            " value for all, or one for each."
        )
    if len(wrong := np.flatnonzero(~(values > 0) | (np.isinf(values) & ("variance" in name)))):
        raise InputError(
            f"{name} is {values[wrong[0]]:g} for response {labels[wrong[0]]}. Give it a number"
            " above 0, or leave that response out."
        )
    return np.broadcast_to(values.copy(), len(labels))


def given_variances(
    moderated: Mapping[str, Any], Y: Any, labels: Array
) -> tuple[str, dict[str, Floats]]:
    """Return the kind of a `moderated` dict, and what each response must know for it."""
    if set(moderated) == {"prior_df", "prior_variance"}:
        known = {key: of_responses(moderated[key], key, Y, labels) for key in moderated}
        known["prior_df"] = np.minimum(known["prior_df"], MOST_DF)
        return "prior", known | {"most_df": np.broadcast_to(np.inf, len(labels))}
    if set(moderated) == {"df", "variance"}:
        return "held", {
            f"held_{key}": of_responses(moderated[key], key, Y, labels) for key in moderated
        }
    raise InputError(
        f"moderated has the keys {listing(moderated)}. Give 'prior_df' and 'prior_variance' for a"
        " normal response, or 'df' and 'variance' for counts."
    )
