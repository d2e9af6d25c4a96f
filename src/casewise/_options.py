"""Checks of the scalar options of public calls."""

from collections.abc import Collection, Container
from numbers import Integral, Real
from typing import Any

import numpy as np

from casewise._errors import InputError


def check_choice(value: object, name: str, choices: Collection[str], advice: str = "") -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(
            f"{name} is {value!r}. Use {' or '.join(map(repr, choices))}. {advice}".rstrip()
        )
    return value


def check_flag(value: object, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} is {value!r}. Use True or False.")
    return bool(value)


def check_integer(value: object, name: str, least: int, most: int | None = None) -> int:
    whole = int(value) if isinstance(value, Integral) and not isinstance(value, bool) else None
    if whole is None or whole < least or (most is not None and whole > most):
        span = f"of at least {least}" if most is None else f"from {least} to {most:,}"
        raise InputError(f"{name} is {value!r}. Use a whole number {span}.")
    return whole


def check_probability(value: object, name: str) -> float:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise InputError(f"{name} is {value!r}. Use a number between 0 and 1.")
    return float(value)


def check_positive(value: object, name: str) -> float:
    if not isinstance(value, Real) or isinstance(value, bool) or not float(value) > 0:
        raise InputError(f"{name} is {value!r}. Use a number above 0.")
    return float(value)


def option_column(value: str, name: str, columns: Container[object]) -> str:
    """Return the column that an option names. For variances, "se^2" names the column se."""
    return value.removesuffix("^2") if name == "variances" and value not in columns else value


def check_rng(rng: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"rng is {rng!r}. Use a whole number of at least 0, or a numpy.random.Generator."
        ) from error
