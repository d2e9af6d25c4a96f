"""R's functions, where formulaic lacks them or means something else by them."""

from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from casewise._errors import InputError

MAX_LEVELS = 5000


def factor(values: Any, *args: Any, **options: Any) -> Any:
    """Whole numbers reach a formula as floats, but their levels are named 2, not 2.0."""
    series = pd.Series(values)
    if (levels := series.nunique()) > MAX_LEVELS:
        raise ValueError(f"there are {levels:,} levels, and a factor may have {MAX_LEVELS:,}")
    if series.dtype.kind == "f" and (series % 1 == 0).all():
        if (series.abs() >= 2**53).any():
            raise ValueError("these numbers are too long to be told apart; make them text")
        series = series.astype(np.int64)
    return TRANSFORMS["C"](series, *args, **options)


def with_levels(values: "pd.Series[Any]", levels: list[Any]) -> "pd.Series[Any]":
    codes = pd.Index(levels).get_indexer(pd.Index(values))
    if (codes < 0).any():
        raise InputError(f"Column {values.name!r} has a new level. The table must not change.")
    return pd.Series(pd.Categorical.from_codes(codes, pd.Index(levels)), name=values.name)


def factor_with(levels: dict[str, list[Any]], values: Any, *args: Any, **options: Any) -> Any:
    """For one partition of a table whose columns have these levels."""
    own = levels[values.name]
    coded = with_levels(values, own)
    if values.dtype.kind == "f" and all(level % 1 == 0 for level in own):
        coded = coded.cat.rename_categories([int(level) for level in own])
    return factor(coded, *args, **options)


def as_is(values: Any) -> Any:
    if np.asarray(values).dtype == bool:
        return TRANSFORMS["C"](pd.Series(values), levels=[False, True])
    return values


def log(values: Any, base: float | None = None) -> Any:
    return np.log(values) if base is None else np.log(values) / np.log(base)


# Nothing of the caller's own is in scope.
FUNCTIONS: dict[str, Any] = {
    "C": factor,
    "FALSE": False,
    "I": as_is,
    "TRUE": True,
    "abs": np.abs,
    "cos": np.cos,
    "factor": factor,
    "ifelse": np.where,
    "log": log,
    "log1p": np.log1p,
    "mean": np.mean,
    "sin": np.sin,
    "sqrt": np.sqrt,
}
