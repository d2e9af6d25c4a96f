"""Immutable objects, and the form in which a pickle holds them.

A pickle names one class of ours, `Stored`. Its state is the format's version, a tag that stands for
the real class, and that class's fields. So any class can be moved or renamed, if it keeps its tag.
"""

import dataclasses
import importlib
from contextlib import suppress
from typing import Any, ClassVar

import numpy as np

from casewise._stored import arrays, checks

PICKLE_FORMAT = 2
_BY_TAG: dict[str, type["Stored"]] = {}


def freeze(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        value.flags.writeable = False
    return value


class Stored:
    """Base of the frozen dataclasses that make up a fit or a result.

    Write ``class Sample(Stored, tag="sample")``. A class with no tag is stored by its name. Only
    fields are stored, and of those only the ones that the constructor takes.
    """

    _tag: ClassVar[str | None] = None
    # A stored name, and the field that it now is: None for one that is no longer kept.
    _renamed: ClassVar[dict[str, str | None]] = {}
    # The array shapes that the kernels rely on. `checks` verifies them when a pickle is loaded.
    _shapes: ClassVar[dict[str, str]] = {}

    def __init_subclass__(cls, tag: str | None = None, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls._tag = tag
        if tag is not None:
            known = _BY_TAG.get(tag, cls)
            if (known.__module__, known.__qualname__) != (cls.__module__, cls.__qualname__):
                raise TypeError(f"The tag {tag!r} belongs to {known.__qualname__} already.")
            _BY_TAG[tag] = cls

    def __post_init__(self) -> None:
        for value in vars(self).values():
            freeze(value)

    def _stored_fields(self) -> dict[str, Any]:
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        return {field.name: getattr(self, field.name) for field in fields if field.init}

    def _restored(self) -> None:
        """Rebuild what `_stored_fields` left out, and check what `_shapes` cannot."""

    def __reduce__(self) -> tuple[Any, ...]:
        # The module is only a hint, which spares importing everything to find the tag.
        kind = type(self) if self._tag is None else (self._tag, type(self).__module__)
        return Stored, (), (PICKLE_FORMAT, (kind, *arrays.pack(self._stored_fields())))

    def __setstate__(self, state: tuple[int, Any]) -> None:
        version, content = state
        if version > PICKLE_FORMAT:
            raise ValueError(
                f"This pickle has format {version}, and this casewise reads up to"
                f" {PICKLE_FORMAT}. Upgrade casewise."
            )
        if version > 1:  # format 1 names the class itself, and holds the fields as they are
            kind, plain, packed = content
            object.__setattr__(self, "__class__", kind if isinstance(kind, type) else _find(*kind))
            content = plain | arrays.unpack(packed)
        fields = {self._renamed.get(name, name): value for name, value in content.items()}
        fields.pop(None, None)
        vars(self).update(checks.completed(type(self), fields))
        self.__post_init__()
        checks.check_shapes(self, self._shapes)
        self._restored()


def _find(tag: str, hint: str) -> type[Stored]:
    if tag not in _BY_TAG:
        with suppress(ImportError):
            importlib.import_module(hint)
    if tag not in _BY_TAG:
        package = importlib.import_module("casewise")
        for name in package.__all__:
            getattr(package, name)
    if tag not in _BY_TAG:
        raise ValueError(
            f"This pickle holds a {tag!r}, from {hint}, which is unknown here. Upgrade casewise, or"
            " install and import what defines it."
        )
    return _BY_TAG[tag]
