"""Compress arrays for a pickle, without loss. Most integers are positions, codes or offsets."""

from typing import Any

import numpy as np

from casewise._types import Array

LEAST = 64  # entries, below which nothing is gained


def pack(fields: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Split the fields into those that stay as they are and those that are compressed."""
    packed = {name: form for name, value in fields.items() if (form := _packed(value)) is not None}
    return {name: value for name, value in fields.items() if name not in packed}, packed


def _packed(value: Any) -> tuple[Any, ...] | None:
    if type(value) is not np.ndarray or value.ndim != 1 or len(value) < LEAST:
        return None
    if value.dtype == np.float64 and value.strides == (0,):  # as are the weights, if none is given
        return "constant", float(value[0]), len(value)
    if value.dtype != np.intp:
        return None
    first, step = int(value[0]), int(value[1]) - int(value[0])
    low, high = int(value.min()), int(value.max())
    if max(-low, high) >= 2**31:
        return None
    if step and (np.diff(value) == step).all():
        return "steps", first, step, len(value)
    return "integers", value.astype(np.min_scalar_type(min(low, -high - 1)))


def unpack(packed: dict[str, Any]) -> dict[str, Array]:
    return {name: _unpacked(form) for name, form in packed.items()}


def _unpacked(packed: tuple[Any, ...]) -> Array:
    match packed:
        case "constant", value, count:
            return np.broadcast_to(value, count)
        case "steps", first, step, count:
            return np.arange(first, first + step * count, step, dtype=np.intp)
        case "integers", values:
            return np.asarray(values, np.intp)
    raise ValueError(f"This pickle is damaged: an array is packed as {packed[0]!r}.")
