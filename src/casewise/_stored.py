"""Immutable objects whose pickles carry a format version."""

from typing import Any

import numpy as np

# Raise this, and migrate in `__setstate__`, whenever a stored class or attribute changes.
PICKLE_FORMAT = 1


def freeze(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        value.flags.writeable = False
    return value


class Stored:
    """Base of the frozen dataclasses that make up a fit or a result."""

    def __post_init__(self) -> None:
        for value in vars(self).values():
            freeze(value)

    def __getstate__(self) -> tuple[int, dict[str, Any]]:
        return PICKLE_FORMAT, vars(self)

    def __setstate__(self, state: tuple[int, dict[str, Any]]) -> None:
        version, attributes = state
        if version > PICKLE_FORMAT:
            raise ValueError(
                f"This pickle has format {version}, and this casewise reads up to"
                f" {PICKLE_FORMAT}. Upgrade casewise."
            )
        vars(self).update({name: freeze(value) for name, value in attributes.items()})
