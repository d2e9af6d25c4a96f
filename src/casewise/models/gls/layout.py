"""The clusters, times and known matrix of a model with correlated errors."""

from typing import Any

import numpy as np

from casewise._arrays import as_matrix, check_length, checked_covariance, is_pandas, shared_index
from casewise._dates import as_times, in_days
from casewise._errors import InputError
from casewise._types import Array, Floats, Ints
from casewise.core.design import Design, row_name

MAX_DENSE = 10_000  # rows; the factor and the inverse take 0.8 GB each


def cluster_codes(design: Design) -> Ints:
    return np.zeros(len(design.y), np.intp) if design.groups is None else design.groups.codes


def in_order(design: Design, times: Floats) -> tuple[Ints, Ints, Floats]:
    """Return the order that sorts the rows by cluster and time, and those two once sorted."""
    positions, codes = design.sample.positions, cluster_codes(design)
    order = np.lexsort([times, codes[positions]])
    cluster_of, times = np.unique(codes[positions][order], return_inverse=True)[1], times[order]
    if (repeated := (np.diff(cluster_of) == 0) & (np.diff(times) == 0)).any():
        at = np.argmax(repeated)
        first, second = (int(row) for row in positions[order[at : at + 2]])
        where = "" if design.groups is None else f" of group {design.groups.labels[codes[first]]}"
        raise InputError(
            f"times is repeated: {row_name(first, design.sample.index)} and"
            f" {row_name(second, design.sample.index)}{where} have the same time. Correct one."
        )
    return order, cluster_of, times


def times_of(design: Design, kind: str) -> tuple[Floats, Array | None, bool]:
    """Return the rows' times, any unstructured levels that they index, and if they are days."""
    if (times := design.inputs.get("times")) is None:
        codes = cluster_codes(design)
        order = np.argsort(codes, kind="stable")
        values = np.empty(len(codes), np.intp)
        values[order] = np.arange(len(codes)) - codes[order].searchsorted(codes[order])
    else:
        labels = times.labels
        if kind == "ar1" and (dates := as_times(labels, "times")) is not None:
            labels = dates
        values = labels[times.codes]
    values = values[design.sample.positions]
    try:
        if kind != "ar1":
            levels, places = np.unique(values, return_inverse=True)
            return places.astype(float), levels if kind == "unstructured" else None, False
        dated = values.dtype.kind in "mM"
        numbers = in_days(values) if dated else values.astype(float)
    except (TypeError, ValueError):
        raise InputError(
            "times must be numbers or dates; labels of one kind do only for 'unstructured'."
        ) from None
    if np.isinf(numbers).any():
        raise InputError("times has an infinite value. Correct it.")
    return numbers, None, dated


def known_matrix(design: Design, correlation: Any) -> Floats:
    n, positions = len(design.y), design.sample.positions
    if n > MAX_DENSE:
        raise InputError(
            f"A dense correlation matrix may have {MAX_DENSE:,} rows, and this one has {n:,}."
            " Use 'ar1', or a structure within groups."
        )
    matrix = as_matrix(correlation, "correlation")
    for length in matrix.shape:
        check_length(length, "correlation", n, design.response)
    if is_pandas(correlation) and design.sample.index is not None:
        shared_index(design.sample.index, correlation=correlation)
    return checked_covariance(matrix[np.ix_(positions, positions)], "correlation", len(positions))
