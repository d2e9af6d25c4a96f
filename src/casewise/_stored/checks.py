"""Validate unpickled objects, as the kernels trust their input and would read out of bounds."""

import dataclasses
from operator import attrgetter
from types import UnionType
from typing import Any, Union, get_args, get_origin

import numpy as np

from casewise._types import Bools, Bytes, Floats, Ints

DTYPES: dict[Any, Any] = {Floats: np.float64, Ints: np.intp, Bytes: np.uint8, Bools: np.bool_}


def damaged(kind: type, fault: str) -> ValueError:
    return ValueError(
        f"This pickle is damaged, or is not casewise's: in a {kind.__name__}, {fault}."
    )


def completed(kind: type, given: dict[Any, Any]) -> dict[str, Any]:
    """Return every field, after checking its type.

    A field that the pickle lacks gets its default.
    """
    declared = {field.name: field for field in dataclasses.fields(kind)}
    if unknown := given.keys() - declared.keys():
        raise damaged(kind, f"there is no field {min(unknown)!r}")
    fields = {}
    for name, field in declared.items():
        if name in given and field.init:
            fields[name] = given[name]
        elif field.default_factory is not dataclasses.MISSING:
            fields[name] = field.default_factory()
        elif field.default is not dataclasses.MISSING:
            fields[name] = field.default
        else:
            raise damaged(kind, f"{name} is absent")
        if not _is_a(fields[name], field.type):
            raise damaged(kind, f"{name} is of the wrong type")
    return fields


def _is_a(value: Any, declared: Any) -> bool:
    """Check the type of an array or a casewise object. Python itself catches misuse of the rest."""
    if get_origin(declared) in (Union, UnionType):
        return any(_is_a(value, option) for option in get_args(declared))
    if declared in DTYPES:
        return isinstance(value, np.ndarray) and value.dtype == DTYPES[declared]
    ours = isinstance(declared, type) and declared.__module__.startswith("casewise.")
    return isinstance(value, declared) if ours or declared is type(None) else True


def check_shapes(owner: object, shapes: dict[str, str]) -> None:
    """Check an object's arrays against patterns in which each letter stands for one number.

    In {"rows": "n p+1", "cluster_of": "n <g", "scale.rank": "=p"}, `rows` is n by p + 1,
    `cluster_of` holds n positions below g, and `scale.rank` equals p. An attribute that is None is
    skipped.
    """
    sizes: dict[str, int] = {}
    for path, pattern in shapes.items():
        if (value := attrgetter(path)(owner)) is None:
            continue
        lengths, _, bound = pattern.removeprefix("=").partition("<")
        actual = (value,) if pattern.startswith("=") else np.shape(value)
        fits = len(actual) == len(lengths.split())
        for length, term in zip(actual, lengths.split(), strict=False):
            letter, *more = term.split("+")
            rest = sum(int(addend) if addend.isdecimal() else sizes[addend] for addend in more)
            fits &= sizes.setdefault(letter, length - rest) == length - rest
        if fits and bound and value.size:
            fits = value.min() >= 0 and value.max() < sizes[bound]
        if not fits:
            raise damaged(type(owner), f"{path} does not fit the rest")
