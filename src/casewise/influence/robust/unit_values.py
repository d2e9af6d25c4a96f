"""Values of the units, which a rule can work on without knowing where they are held."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np


class UnitValues(ABC):
    """Values that come in parts: one part in memory, or one for each partition of a table.

    If the parts are boolean arrays, then `&`, `|` and `~` act on each unit's mark.
    """

    @abstractmethod
    def map(self, function: Callable[..., Any], *others: Any) -> Self:
        """Apply a function to each part, together with the matching part of each of `others`."""

    @abstractmethod
    def compute(self) -> list[Any]:
        """Return the parts themselves."""

    def persist(self) -> Self:
        """Keep the parts, so that they are computed only once."""
        return self

    def total(self, function: Callable[..., Any], *others: "UnitValues") -> Any:
        """Sum the number, or the list of numbers, that the function gives for each part."""
        return np.sum(self.map(function, *others).compute(), axis=0).tolist()

    def count(self) -> int:
        """Count the marked units."""
        return int(self.total(np.count_nonzero))

    def __and__(self, other: "UnitValues") -> Self:
        return self.map(np.logical_and, other)

    def __or__(self, other: "UnitValues") -> Self:
        return self.map(np.logical_or, other)

    def __invert__(self) -> Self:
        return self.map(np.logical_not)


@dataclass(frozen=True, eq=False)
class InMemory(UnitValues):
    """The values of all the units, as a single part."""

    values: Any

    def map(self, function: Callable[..., Any], *others: "InMemory") -> "InMemory":
        return InMemory(function(self.values, *(other.values for other in others)))

    def compute(self) -> list[Any]:
        return [self.values]


def only_part(values: UnitValues) -> Any:
    (part,) = values.compute()
    return part
