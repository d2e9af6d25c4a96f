"""The meat of a sandwich covariance, which is a weighted sum of groups' squared total scores.

Ordinary clusters are one layer of groups, each with the weight 1. Two-way clusters add a layer for
each way, and subtract one for their intersections. A survey design subtracts its strata.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from casewise._grouping import Members
from casewise._types import Bools, Floats, Ints
from casewise.core.intersections import Intersections, intersect


@dataclass(frozen=True, eq=False)
class Layer:
    """Groups that share out all of a model's rows, and the weight of each one's squared score."""

    groups: Members
    weights: Floats
    strata: Members | None = None  # the sets of groups whose weights a deletion changes together

    @classmethod
    def even(cls, groups: Members, weight: float = 1.0) -> "Layer":
        return cls(groups, np.broadcast_to(weight, len(groups)))

    @cached_property
    def group_of(self) -> Ints:
        return owner_of_each(self.groups)

    def pieces(self, units: Members) -> Intersections:
        return intersect(units, self.group_of, self.groups)


def owner_of_each(sets: Members) -> Ints:
    """Return the set that holds each of 0, 1, 2 and so on, which the sets must share out."""
    owners = np.empty(len(sets.rows), np.intp)
    owners[sets.rows] = sets.owners
    return owners


class Reweighting(NamedTuple):
    """Without `units[k]`, the weight of every group in `strata[k]` is lower by `falls[k]`."""

    units: Ints
    strata: Ints
    falls: Floats


class Cut(NamedTuple):
    """What the deletion of each of some units does to one layer."""

    layer: Layer
    pieces: Intersections
    weights: Floats  # of each piece's group, after the deletion
    reweighting: Reweighting | None = None


@dataclass(frozen=True, eq=False)
class Meat:
    """The layers of one model's rows. Every group is made of whole groups of the first layer."""

    layers: tuple[Layer, ...]
    ways: tuple[Layer, ...] = ()  # those whose groups count as clusters in a small-sample factor

    has_fixed_weights: ClassVar[bool] = True  # one for each layer, which no deletion changes

    @property
    def cells(self) -> Members:
        return self.layers[0].groups

    @cached_property
    def _of_cells(self) -> list[Ints]:
        """The group that holds each cell, in each layer after the first."""
        firsts = self.cells.rows[self.cells.offsets[:-1]]
        return [layer.group_of[firsts] for layer in self.layers[1:]]

    def totals(self, scores: Floats) -> list[Floats]:
        """Return the groups' scores in each layer, given a row of scores for each cell."""
        return [scores] + [
            np.column_stack([np.bincount(codes, column) for column in scores.T])
            for codes in self._of_cells
        ]

    def matrix(self, scores: Floats) -> Floats:
        """Return the meat, given a row of scores for each cell."""
        return np.asarray(sum(self._parts(scores)))

    def matrices(self, scores: Floats) -> tuple[Floats, Floats]:
        """Return the meat, and what it would be if no layer were subtracted."""
        parts = self._parts(scores)
        return np.sum(parts, axis=0), np.sum([part * (part.trace() > 0) for part in parts], axis=0)

    def _parts(self, scores: Floats) -> list[Floats]:
        pairs = zip(self.layers, self.totals(scores), strict=True)
        return [(totals.T * layer.weights) @ totals for layer, totals in pairs]

    def cuts(self, units: Members) -> list[Cut]:
        return [
            Cut(layer, pieces := layer.pieces(units), layer.weights[pieces.cluster])
            for layer in self.layers
        ]

    def foresees(self, units: Members) -> Bools:
        """Mark the units whose `cuts` tell all that their deletion does."""
        return np.ones(len(units), bool)

    def slopes(self, scores: Floats) -> Floats:
        """Return half the meat's derivative in each row's score, given one score for each cell."""
        pairs = zip(self.layers, self.totals(scores[:, None]), strict=True)
        return np.asarray(sum((own.weights * total[:, 0])[own.group_of] for own, total in pairs))

    def falls(self, units: Members, scores: Floats, row_scores: Floats) -> Floats:
        """Return what each unit's deletion takes from the meat, if no other row's score moves."""
        falls = np.zeros(len(units))
        for cut, totals in zip(self.cuts(units), self.totals(scores[:, None]), strict=True):
            pieces, strata = cut.pieces, cut.layer.strata
            taken = pieces.sum_rows(row_scores[pieces.members.rows])
            partners = 2 * totals[pieces.cluster, 0] - taken
            falls += pieces.sum_by_unit(cut.weights * taken * partners)
            if cut.reweighting is not None and strata is not None:
                squares = np.add.reduceat(totals[strata.rows, 0] ** 2, strata.offsets[:-1])
                owners, changed, lower = cut.reweighting
                falls += np.bincount(owners, lower * squares[changed], len(units))
        return falls


def groups_left(layer: Layer, units: Members | None) -> Ints:
    """Count the layer's groups that keep a row without each unit, or else count them all."""
    if units is None:
        return np.array([len(layer.groups)])
    pieces = layer.pieces(units)
    return len(layer.groups) - np.bincount(pieces.owners[pieces.whole], minlength=len(units))
