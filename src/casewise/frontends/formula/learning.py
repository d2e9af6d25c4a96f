"""Record what a function takes from whole columns, such as knots, for reuse on a batch."""

from collections.abc import Callable, Iterable
from copy import deepcopy
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from casewise._labels import places_among
from casewise._types import Bools
from casewise.frontends.formula import vectors
from casewise.frontends.formula.vectors import Vector

Fact = TypeVar("Fact")


class Learner:
    """The source of a function's facts about whole columns: `learn(compute)` returns one fact.

    Facts are stored in the order asked for, and must be plain data. `compute` must read its columns
    through `vectors.whole`, which refuses a part of the table.
    """

    in_batch = False

    def __call__(self, compute: Callable[[], Fact]) -> Fact:
        return compute()

    def levels(self, coded: Vector, needed: bool = True) -> Vector:
        """Give a factor the fit's levels, for a function that counts or orders them.

        Unless they are `needed`, a partition uses its own levels.
        """
        self._levels(coded, needed)
        return coded

    def _levels(self, coded: Vector, needed: bool) -> tuple[Any, ...] | None:
        return self(lambda: None if coded.partial and not needed else vectors.whole(coded).levels)

    def outside(self, before: Vector, after: Vector) -> None:
        """Note the rows that became missing because their value fell in none of the levels."""


AFRESH = Learner()


class Recorder(Learner):
    def __init__(self) -> None:
        self.facts: list[Any] = []

    def __call__(self, compute: Callable[[], Fact]) -> Fact:
        self.facts.append(fact := compute())
        return fact


class Replayer(Learner):
    """A learner that gives a batch the fit's facts.

    It marks the rows that have a new level in `unseen`, and those that fall in no level in `lost`.
    """

    in_batch = True

    def __init__(self, facts: Iterable[Any], unseen: Bools, lost: Bools) -> None:
        self.facts, self.unseen, self.lost = list(facts), unseen, lost

    def __call__(self, compute: Callable[[], Fact]) -> Fact:
        if not self.facts:  # as after a fit on Dask, which learns nothing
            return compute()
        fact: Fact = self.facts.pop(0)
        return deepcopy(fact) if isinstance(fact, dict) else fact

    def levels(self, coded: Vector, needed: bool = True) -> Vector:
        levels = self._levels(coded, needed)
        return coded if levels is None or not coded.partial else among(coded, levels, self.unseen)

    def outside(self, before: Vector, after: Vector) -> None:
        if after.partial and after.values.ndim == 1:
            self.lost |= after.gaps & ~before.gaps


def among(coded: Vector, levels: Iterable[Any], unseen: Bools, name: str = "A term") -> Vector:
    """Recode to these levels. A row with any other becomes missing, and is marked in `unseen`."""
    levels = tuple(levels)
    places = places_among(coded.levels, levels, name)
    matched = coded.recoded(levels, np.where(places < 0, np.nan, places))
    unseen |= matched.gaps & ~coded.gaps
    return replace(matched, pending=())
