"""Bring together each cluster that spans partitions. The other rows stay where they are."""

from dataclasses import dataclass
from functools import partial
from itertools import chain
from operator import itemgetter
from typing import Any

import numpy as np

from casewise._errors import InputError
from casewise._grouping import Grouping, group
from casewise._types import Ints
from casewise.dask_backend.graph import Parts
from casewise.dask_backend.homes import Head, PartitionLabels, find_homes, partition_labels
from casewise.dask_backend.places import Fingerprint, Place, fingerprint, places_of
from casewise.dask_backend.shards import Shard, ShardMaker, join
from casewise.dask_backend.source import PartitionedDesign
from casewise.frontends.formula.names import columns_asked
from casewise.frontends.formula.terms import supported_formula

# A partition may take in this many times the largest one's rows, or at least LEAST_ROOM.
GROWTH, LEAST_ROOM = 4, 2_000_000


@dataclass(frozen=True, eq=False)
class ShufflePlan:
    frames: Parts
    targets: Parts  # each partition's `Homes.targets`
    sources: list[list[int]]  # for each partition, the others that send it rows
    heads: dict[int, Head] | None  # the senders' heads, if they send no other rows
    most_rows: int  # the most that gather in one partition
    places: tuple[Place, ...]
    name: str
    clusters: int

    def shards(self, make: ShardMaker, condense: bool) -> Parts:
        """Make each partition's shard of whole clusters.

        Rows that move go first, in a pass of their own, unless the client holds them. No whole
        partition then waits in memory for another to be read.
        """
        room = max(GROWTH * max(place.rows for place in self.places), LEAST_ROOM)
        if not condense and self.most_rows > room:
            raise InputError(
                f"The clusters of {self.name} are so large that {self.most_rows:,} rows would"
                " gather in one partition. Only a Gaussian model's whole clusters can be that"
                " large."
            )
        mover = _Shuffler(make, self.name, condense)
        routes = Parts.of_values(self.places), self.targets
        if self.heads is None:
            arrived = self.frames.map(mover.send, *routes).exchange(self.sources).finish()
        else:
            sent = [[(self.heads[k], self.places[k]) for k in into] for into in self.sources]
            arrived = Parts.of_values(sent).map(mover.of_heads)
        return self.frames.map(mover.receive, *routes, arrived)

    def gathered(self, shards: Parts) -> Parts:
        """Bring whole clusters together from shards that are cheap to make.

        Each shard must have its partition's labels, in their order.
        """
        routes = Parts.of_values(range(len(shards))), self.targets
        arrivals = shards.map(_leaving, *routes).exchange(self.sources)
        return shards.map(_with_arrivals, *routes, arrivals)


def _goes_to(labels: Grouping | None, targets: Ints, number: int) -> Ints:
    """Return the partition that each row goes to. A row with no label stays."""
    assert labels is not None
    staying = np.full(len(labels.labels) + 1 - len(targets), number)
    return np.append(targets, staying)[labels.codes]


def _pieces(shard: Shard, goes_to: Ints, number: int) -> dict[int, Shard]:
    return {int(j): shard.take(goes_to == j) for j in np.unique(goes_to[goes_to != number])}


def _joined(staying: Shard, arrived: list[Shard]) -> Shard:
    return join(sorted([staying, *arrived], key=lambda shard: shard.positions[:1].tolist()))


def _leaving(shard: Shard, number: int, targets: Ints) -> dict[int, Shard]:
    return _pieces(shard, _goes_to(shard.groups, targets, number), number)


def _with_arrivals(shard: Shard, number: int, targets: Ints, arrived: list[Shard]) -> Shard:
    return _joined(shard.take(_goes_to(shard.groups, targets, number) == number), arrived)


@dataclass(frozen=True, eq=False)
class _Shuffler:
    make: ShardMaker
    name: str
    condense: bool

    def _shard(self, frame: Any, place: Place, targets: Ints, staying: bool) -> tuple[Shard, Ints]:
        """Make a shard of the rows that stay, or of those that leave, and say where each goes."""
        with place.reading(frame):
            labels = group(frame[self.name], self.name)
            goes_to = _goes_to(labels, targets, place.number)
            rows = np.flatnonzero((goes_to == place.number) == staying)
            return self.make.of_rows(frame, place, rows, labels), goes_to[rows]

    def send(self, frame: Any, place: Place, targets: Ints) -> dict[int, Shard]:
        pieces = _pieces(*self._shard(frame, place, targets, staying=False), place.number)
        return {j: piece.condensed() if self.condense else piece for j, piece in pieces.items()}

    def of_heads(self, sent: list[tuple[Head, Place]]) -> list[Shard]:
        pieces = [
            self.make.of_rows(frame, place, rows, group(frame[self.name], self.name))
            for (frame, rows), place in sent
        ]
        return [piece.condensed() if self.condense else piece for piece in pieces]

    def receive(self, frame: Any, place: Place, targets: Ints, arrived: list[Shard]) -> Shard:
        return _joined(self._shard(frame, place, targets, staying=True)[0], arrived)


def plan_shuffle(source: PartitionedDesign, name: str, labels: Parts | None = None) -> ShufflePlan:
    """Plan how to bring together the clusters of the column `name`.

    `labels` holds each partition's `PartitionLabels`, if the fit's first pass found them. The plan
    is then kept for the diagnostics, unless part of it lives on the workers.
    """
    if name in source.plans:
        kept: ShufflePlan = source.plans[name]
        return kept
    frames, places, of_fit = source.frames([name]), source.places, labels is not None
    if labels is None:
        read = frames.map(partial(_read_labels, name)).persist()
        places = places_of(read.map(itemgetter(1)).compute(), source.places)
        labels = read.map(itemgetter(0))
    asked = columns_asked(supported_formula(source.recipe.formula))
    plain = [name] * (name in asked.labels or name not in source.columns)
    targets, homes, heads = find_homes(labels, plain)
    sources: list[list[int]] = [[] for _ in homes]
    gathering = np.zeros(len(homes), np.intp)
    for k, home in enumerate(homes):
        for to, rows in home.moves.items():
            sources[to] += [k] * (to != k)
            gathering[to] += rows
    light, senders = all(home.targets is not None for home in homes), {*chain(*sources)}
    held = {k: head for k in senders if (head := heads[k]) is not None}
    plan = ShufflePlan(
        frames, targets, sources, held if light and len(held) == len(senders) else None,
        int(gathering.max()), places, name, sum(home.staying for home in homes),
    )  # fmt: skip
    if of_fit and light:
        source.plans[name] = plan
    return plan


def _read_labels(name: str, frame: Any) -> tuple[PartitionLabels, Fingerprint]:
    return partition_labels(frame, frame.index, group(frame[name], name)), fingerprint(frame)
