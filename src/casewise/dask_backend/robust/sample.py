"""Draw a sample of a Dask table's units for the robust screen, as one model in the client's memory.

A unit is drawn at random, or for its leverage, or because it holds a remote value: one that lies
far beyond the rest of its column. A row's random number depends on its place in the table, and not
on how the table is cut. A unit is live if the fit uses any of its rows.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from casewise import _status
from casewise._grouping import Members, members_of
from casewise._runtime import Job
from casewise._types import Array, Bools, Floats, Ints
from casewise.core.design import Survey
from casewise.core.extremes import Extent
from casewise.core.interface import Model
from casewise.core.operators import single_rows
from casewise.dask_backend.diagnostics import PartitionedUnits, PartitionRunner, first_rows
from casewise.dask_backend.graph import Parts
from casewise.dask_backend.model import DaskModel
from casewise.dask_backend.shards import Shard, join
from casewise.influence.robust.statistics import whitened_rows
from casewise.influence.robust.unit_values import UnitValues
from casewise.influence.units import Units

# The sample aims at ROWS rows, or at fewer if their design would hold more than MOST_NUMBERS.
ROWS, MOST_NUMBERS = 100_000, 5_000_000
# It aims at this many clusters or more, even if each must then be condensed (replaced by fewer rows
# with the same cross-products) or thinned (cut to a sample of its rows).
LEAST_CLUSTERS = 2000
# Units are also drawn by their leverage, about so many for each coefficient. So the sample misses
# no rare level, and no small group that is far from the others.
PER_COEFFICIENT = 30
REMOTE_ROWS, LEAST_REMOTE_ROWS = 5000, 20  # to draw from the whole table, and from a partition


def _uniform(positions: Ints) -> Floats:
    """Hash each place in the table to a number that is uniform between 0 and 1."""
    return np.asarray(pd.util.hash_array(positions.astype(np.int64), categorize=False) / 2.0**64)


def _leverages(model: Model, sets: Members, job: Job) -> Floats:
    rows, index = whitened_rows(model, sets, job)
    squares = np.einsum("ij,ij->i", rows[:, :-1], rows[:, :-1])
    return np.asarray(np.add.reduceat(squares[index], sets.offsets[:-1]))


class _Piece(NamedTuple):
    """A piece is one partition's part of the sample."""

    shard: Shard
    places: Ints  # the drawn units' places among the partition's live ones
    positions: Ints  # their places in the table
    at_random: Bools
    sizes: Ints


@dataclass(frozen=True, eq=False)
class _Sampler:
    """The sampler is called on each partition, and draws that partition's piece."""

    runner: PartitionRunner
    share: float  # the share of the clusters to draw
    loose_share: float  # the share to draw of the rows that are in no cluster
    largest: int  # about the most rows to take from a cluster
    extent: Extent | None
    most_remote: int

    def __call__(self, shard: Shard) -> _Piece:
        with Job(self.runner.threads) as job:
            local = self.runner.local(shard, None, job)
            used, units = np.flatnonzero(shard.status == _status.OK), local.units
            kept, at_random = np.zeros(len(shard.status), bool), np.zeros(0, bool)
            if local.model is not None:
                kept[used], at_random = self._rows(shard, used, local.model, job)
        firsts = units.whole().rows[units.whole().offsets[:-1]]
        places = np.flatnonzero(kept[used[firsts]])
        positions = local.positions[units.live[places]]
        # A unit is known by its first row, which the fit may not use.
        kept[shard.positions.searchsorted(positions)] = True
        drawn = shard.take(kept)
        drawn = drawn.condensed() if self._condenses and kept.any() else drawn
        return _Piece(drawn, places, positions, at_random[firsts[places]], units.sizes[places])

    @property
    def _condenses(self) -> bool:
        return self.runner.estimates.condensable and self.runner.noun != "row"

    def _rows(self, shard: Shard, used: Ints, model: Model, job: Job) -> tuple[Bools, Bools]:
        """Mark the used rows to take, and those of them that were drawn at random."""
        draws = _uniform(shard.positions[used])
        leverage = _leverages(model, single_rows(len(used)), job)
        at_random, remote = draws < self.loose_share, self._remote_rows(shard, draws)
        kept = at_random | (draws < PER_COEFFICIENT * leverage) | remote
        if shard.groups is None:
            return kept, at_random
        clusters, present = members_of(shard.groups.codes[used], len(shard.groups.labels))
        if not len(clusters):
            return kept, at_random
        rows, owners = clusters.rows, clusters.owners
        cluster_draws = _uniform(first_rows(shard)[present])
        by_leverage = PER_COEFFICIENT * _leverages(model, clusters, job)
        chosen = cluster_draws < np.maximum(self.share, by_leverage)
        chosen |= np.logical_or.reduceat(remote[rows], clusters.offsets[:-1])
        at_random[rows], kept[rows] = (cluster_draws < self.share)[owners], chosen[owners]
        if not self._condenses:
            shares = np.maximum(
                self.largest / clusters.sizes[owners], PER_COEFFICIENT * leverage[rows]
            )
            kept[rows] &= (draws[rows] < shares) | remote[rows]
            kept[rows[clusters.offsets[:-1]]] = chosen
        return kept, at_random

    def _remote_rows(self, shard: Shard, draws: Floats) -> Bools:
        """Choose a row for each of the furthest remote values, and others at random."""
        chosen = np.zeros(len(draws), bool)
        if self.extent is not None and len((remote := shard.remote_values(self.extent)).rows):
            firsts = np.unique(remote.ties()[0], return_index=True)[1]
            for order in (
                firsts[np.argsort(-remote.ratios[firsts])],
                np.argsort(draws[remote.rows]),
            ):
                chosen[remote.rows[order[: self.most_remote]]] = True
        return chosen


def _at(values: tuple[Array, ...], places: Ints) -> list[Array]:
    return [array[places] for array in values]


@dataclass(frozen=True, eq=False)
class UnitSample:
    """The sampled units. Each array has an entry for each live one, in the table's order."""

    model: Model  # at the full fit, so its rows are orthonormal only if it is complete
    units: Units
    complete: bool  # whether the sample stands for every row of the fit
    at_random: Bools  # the others were drawn for their leverage or for a remote value
    sizes: Ints  # in the table, where a cluster may have more rows than here
    places: list[Ints]  # for each partition, the drawn units' places among its live ones
    order: Ints  # sorts the units from the partitions' order into the table's

    def gathered(self, values: UnitValues) -> list[Array]:
        """Fetch the sampled units' entries, given a tuple of arrays for each partition's units."""
        by_partition = values.map(_at, Parts.of_values(self.places)).compute()
        return [np.concatenate(pieces)[self.order] for pieces in zip(*by_partition, strict=True)]

    def scattered(self, values: Array) -> Parts:
        """Send each partition the values of its sampled units."""
        cuts = np.cumsum([len(places) for places in self.places])[:-1]
        return Parts.of_values(np.split(values[np.argsort(self.order)], cuts))


def draw_sample(fitted: DaskModel, units: PartitionedUnits) -> UnitSample:
    """Draw units from every partition, and join them in one model at the full fit's estimates."""
    runner, job = units.runner, units.job
    scale, clusters = runner.estimates.scale, max(units.clusters, 1)
    wanted = max(min(ROWS, MOST_NUMBERS // scale.rank), 20 * scale.rank)
    share = wanted / scale.rows
    largest = max(2 * wanted // min(clusters, LEAST_CLUSTERS), 2 * scale.rank)
    sampler = _Sampler(
        runner, max(share, LEAST_CLUSTERS / clusters), share, wanted if share >= 1 else largest,
        fitted.extent, max(REMOTE_ROWS // len(units.shards), LEAST_REMOTE_ROWS),
    )  # fmt: skip
    job.report("sampling", 0)
    pieces: list[_Piece] = units.shards.map(sampler).compute()
    shards, places, *of_units = zip(*pieces, strict=True)
    positions, at_random, sizes = map(np.concatenate, of_units)
    shard, order = join(list(shards)).in_table_order(), np.argsort(positions)
    local = runner.local(shard, np.zeros((0, scale.rank + 1)), job)
    assert local.model is not None
    rows = int(shard.values["counts"].sum()) if "counts" in shard.values else local.model.n_obs
    remote = None if fitted.extent is None else shard.remote_values(fitted.extent)
    drawn = replace(local.model.sample, survey=Survey(remote, fitted.mass))
    model = replace(local.model, scale=replace(scale, rows=rows), sample=drawn)  # type: ignore[type-var]
    complete = rows == scale.rows
    return UnitSample(
        model, local.units, complete, at_random[order] | complete, sizes[order], list(places), order
    )
