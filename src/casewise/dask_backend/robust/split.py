"""A partition's units on the two sides of a clean fit."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from casewise._runtime import Job
from casewise._types import Bools, Floats, Ints
from casewise.dask_backend.diagnostics import PartitionedUnits, PartitionRunner, PartitionUnits
from casewise.dask_backend.graph import Parts
from casewise.dask_backend.shards import Shard
from casewise.influence.robust.split import Side, Split, added_side, rows_of
from casewise.influence.units import Units
from casewise.models.interface import Estimates, Model


def known_rows(model: Model, units: Units, inside: Bools) -> Bools:
    """A row that is in no unit stays in every fit."""
    known = np.ones(model.n_obs, bool)
    known[rows_of(units, ~inside)] = False
    return known


def held_inside(
    model: Model, units: Units, inside: Bools, estimates: Estimates, job: Job
) -> Model | None:
    rows = np.flatnonzero(known_rows(model, units, inside))
    return model.held_at(estimates, rows, job) if len(rows) else None


@dataclass(frozen=True, eq=False)
class TrimmedFit:
    """A fit to the units `inside`, in coordinates that start from the full fit's."""

    estimates: Estimates
    inside: Parts | None  # Bools of each partition's live units; None for the full fit itself

    def units(self, whole: PartitionedUnits, side: str = "both") -> PartitionedUnits:
        """Work on "both" sides is given a `PartitionSplit`; else that "inside" or "outside"."""
        old, inside = whole.runner, self.inside or Parts.of_values([None])
        runner = _SplitRunner(old.estimates, old.noun, old.threads, self.estimates, side)
        shards = whole.shards.map(_marked, inside)
        return replace(whole, shards=shards, runner=runner, others=Parts.of_values([None]))


def split_at(
    model: Model, units: Units, inside: Bools | None, estimates: Estimates, job: Job
) -> tuple[Split, Model | None]:
    """With the model of the rows in the fit, if any are here. `inside` is None for the full fit."""
    if inside is None:
        every = np.ones(len(units.live), bool)
        return Split(every, estimates, (Side(every, model, units, None),)), model
    clean = held_inside(model, units, inside, estimates, job)
    if not len(inside):
        return Split(inside, estimates, ()), clean
    return Split.of(model, units, inside, cast(Model, clean), estimates, job), clean


@dataclass(frozen=True, eq=False, kw_only=True)
class PartitionSplit(PartitionUnits):
    """Its `model` has the rows in the clean fit, which other partitions' dominant units need."""

    full: Model | None
    split: Split | None  # None if no unit is live


@dataclass(frozen=True, eq=False)
class _MarkedShard(Shard):
    inside: Bools | None


def _marked(shard: Shard, inside: Bools | None) -> _MarkedShard:
    return _MarkedShard(
        shard.values, shard.status, shard.positions, shard.index, shard.groups, inside
    )


@dataclass(frozen=True, eq=False)
class _SplitRunner(PartitionRunner):
    clean: Estimates
    side: str

    def local(self, shard: Shard, others: Floats | None, job: Job) -> PartitionUnits:
        """`others` are in the clean fit's coordinates, and pass to the model that is held there."""
        whole, inside = super().local(shard, others, job), cast(_MarkedShard, shard).inside
        model, units, positions = whole.model, whole.units, whole.positions[whole.units.live]
        if model is None:
            idle = PartitionSplit(units, positions, None, full=None, split=None)
            return idle if self.side == "both" else whole
        if self.side == "outside":
            assert inside is not None
            if inside.all():
                return _no_units(units, positions, None)
            known = known_rows(model, units, inside)
            side = added_side(model, units, ~inside, self.clean, known, job)
            return PartitionUnits(side.units, positions[~inside], side.model, side.added)
        split, clean = split_at(model, units, inside, self.clean, job)
        if self.side == "both":
            live = split if len(units.live) else None
            return PartitionSplit(units, positions, clean, full=model, split=live)
        if not split.inside.any():
            return _no_units(units, positions, clean)
        return PartitionUnits(split.sides[0].units, positions[split.inside], clean)


def _no_units(units: Units, positions: Ints, model: Model | None) -> PartitionUnits:
    return PartitionUnits(units.among(np.zeros(0, np.intp)), positions[:0], model)
