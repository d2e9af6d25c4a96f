"""Divide a partition's units between the inside and the outside of a clean fit."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from casewise._runtime import Job
from casewise._types import Bools, Floats
from casewise.core.estimates import Estimates
from casewise.core.interface import Model
from casewise.dask_backend.diagnostics import PartitionedUnits, PartitionRunner, PartitionUnits
from casewise.dask_backend.graph import Parts
from casewise.dask_backend.shards import Shard
from casewise.influence.robust.split import Side, Split, added_side, known_rows
from casewise.influence.robust.unit_values import UnitValues
from casewise.influence.units import Units


def held_inside(
    model: Model, units: Units, inside: Bools, estimates: Estimates, job: Job
) -> Model | None:
    rows = np.flatnonzero(known_rows(model, units, inside))
    return model.evaluate_at(estimates, rows, job) if len(rows) else None


@dataclass(frozen=True, eq=False)
class TrimmedFit:
    """A fit to the units `inside`, in coordinates that start from the full fit's."""

    estimates: Estimates
    inside: UnitValues | None  # marks the live units; None for the full fit itself

    def both_sides(self, whole: PartitionedUnits) -> PartitionedUnits:
        """Return the units such that work on a partition is given its `PartitionSplit`."""
        none = Parts.of_values([None])
        runner = _SplitRunner(**vars(whole.runner), clean=self.estimates)
        shards = whole.shards.map(_marked, self.inside or none, none)
        return replace(whole, shards=shards, runner=runner, others=none)

    def one_side(
        self, whole: PartitionedUnits, added: bool, chosen: UnitValues
    ) -> PartitionedUnits:
        """Return the chosen units, which are all outside the fit if `added`, and else all in it."""
        assert self.inside is not None
        runner = _SideRunner(**vars(whole.runner), clean=self.estimates, added=added)
        shards = whole.shards.map(_marked, self.inside, chosen)
        return replace(whole, shards=shards, runner=runner, others=Parts.of_values([None]))


def split_at(
    model: Model, units: Units, inside: Bools | None, estimates: Estimates, job: Job
) -> tuple[Split, Model | None]:
    """Split the units, and return also the model of the fit's rows, if any are here.

    `inside` is None for the full fit.
    """
    if inside is None:
        every = np.ones(len(units.live), bool)
        return Split(every, estimates, (Side(every, model, units, None),)), model
    clean = held_inside(model, units, inside, estimates, job)
    if not len(inside):
        return Split(inside, estimates, ()), clean
    return Split.of(model, units, inside, cast(Model, clean), estimates, job), clean


@dataclass(frozen=True, eq=False, kw_only=True)
class PartitionSplit(PartitionUnits):
    """A partition's split. Its `model` has the clean rows, which dominant units elsewhere need."""

    full: Model | None
    split: Split | None  # None if no unit is live


@dataclass(frozen=True, eq=False)
class _MarkedShard(Shard):
    inside: Bools | None
    chosen: Bools | None


def _marked(shard: Shard, inside: Bools | None, chosen: Bools | None) -> _MarkedShard:
    return _MarkedShard(**vars(shard), inside=inside, chosen=chosen)


@dataclass(frozen=True, eq=False)
class _SplitRunner(PartitionRunner):
    """Gives work a `PartitionSplit`. The `others` must be in the clean fit's coordinates."""

    clean: Estimates

    def local(self, shard: Shard, others: Floats | None, job: Job) -> PartitionUnits:
        whole, inside = super().local(shard, others, job), cast(_MarkedShard, shard).inside
        model, units = whole.model, whole.units
        if model is None:
            return PartitionSplit(units, whole.positions, None, full=None, split=None)
        split, clean = split_at(model, units, inside, self.clean, job)
        live = split if len(units.live) else None
        return PartitionSplit(units, whole.positions, clean, full=model, split=live)


@dataclass(frozen=True, eq=False)
class _SideRunner(PartitionRunner):
    clean: Estimates
    added: bool

    def local(self, shard: Shard, others: Floats | None, job: Job) -> PartitionUnits:
        whole, marked = super().local(shard, others, job), cast(_MarkedShard, shard)
        model, units, inside, chosen = whole.model, whole.units, marked.inside, marked.chosen
        assert inside is not None
        assert chosen is not None
        positions, none = whole.positions[units.live[chosen]], units.among(np.zeros(0, np.intp))
        if model is None or (self.added and inside.all()):
            return PartitionUnits(none, positions, None)
        if self.added:
            known = known_rows(model, units, inside)
            side = added_side(model, units, ~inside, self.clean, known, job)
        else:
            split, clean = split_at(model, units, inside, self.clean, job)
            if not inside.any():
                return PartitionUnits(none, positions, clean)
            side = split.sides[0]
        side = side if np.array_equal(side.chosen, chosen) else side.among(chosen)
        return PartitionUnits(side.units, positions, side.model, side.added)
