"""Record a call's arguments as Python source, so that a report can print the call."""

import ast
import math
from collections.abc import Collection, Mapping
from enum import Enum

import numpy as np

# These arguments have a value for each row, unless they are text. No report may hold the data.
OF_ROWS = ("weights", "offset", "variances", "groups", "times", "correlation", "by", "vcov")


def sources(arguments: Mapping[str, object]) -> dict[str, str]:
    """Give each argument's source. One that cannot be written out becomes a variable."""
    return {name: _argument(name, value) for name, value in arguments.items()}


def _argument(name: str, value: object) -> str:
    if name == "vcov" and isinstance(value, Mapping):
        entries = (f"{str(key)!r}: {_of_vcov(key, labels)}" for key, labels in value.items())
        return f"{{{', '.join(entries)}}}"
    if name in OF_ROWS and not isinstance(value, str | Enum | float | int | None):
        return "labels" if name == "by" else name
    try:
        return _literal(value)
    except (ValueError, SyntaxError):
        return name


def _of_vcov(key: object, value: object) -> str:
    if isinstance(value, str | float | int | None):
        return _literal(value)
    return str(key) if key in ("strata", "fpc") else "clusters"


def _literal(value: object) -> str:
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, float) and not math.isfinite(value):
        return f"float('{value}')"
    if isinstance(value, str | int | float | Enum | None):
        return repr(value)
    if isinstance(value, Mapping):
        return f"{{{', '.join(f'{_literal(k)}: {_literal(v)}' for k, v in value.items())}}}"
    if isinstance(value, Collection):
        items = ", ".join(map(_literal, value))
        return f"({items})" if isinstance(value, tuple) and len(value) > 1 else f"[{items}]"
    # A target prints as the call that made it, which can be run if its arguments are literals.
    text = repr(value).removeprefix("casewise.")
    call = ast.parse(text, mode="eval").body
    if not isinstance(call, ast.Call) or not text.startswith(
        ("contrast(", "effect(", "prediction(")
    ):
        raise ValueError(text)
    for part in (*call.args, *(keyword.value for keyword in call.keywords)):
        if "Ellipsis" in repr(ast.literal_eval(part)):
            raise ValueError(text)
    return f"casewise.{text}"
