"""Bring together each cluster that spans partitions. The other rows stay where they are."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from casewise._errors import InputError
from casewise._grouping import group, members_of
from casewise._types import Ints
from casewise.frontends.partitioned import ranking
from casewise.frontends.partitioned.graph import Parts
from casewise.frontends.partitioned.places import Fingerprint, Place, fingerprint, places_of
from casewise.frontends.partitioned.shards import (
    Shard,
    ShardMaker,
    join,
    joined_labels,
    label_index,
)
from casewise.frontends.partitioned.source import SplitDesign
from casewise.frontends.partitioned.survey import in_partition

# A partition may take in this many times the largest one's rows, or at least LEAST_ROOM.
GROWTH, LEAST_ROOM = 4, 2_000_000


@dataclass(frozen=True, eq=False)
class Homes:
    frames: Parts
    parts: Parts  # for each partition's labels, in order of appearance, the partition to go to
    moves: Ints  # the rows that go from k to j
    places: tuple[Place, ...]
    name: str
    clusters: int

    def shards(self, make: ShardMaker, condense: bool) -> Parts:
        """The rows that move go first, in a pass of their own. No whole partition then waits in
        memory for another to be read."""
        room = max(GROWTH * max(place.rows for place in self.places), LEAST_ROOM)
        if not condense and (most := self.moves.sum(axis=0).max()) > room:
            raise InputError(
                f"The clusters of {self.name} are so large that {most:,} rows would gather in one"
                " partition. Only a Gaussian model's whole clusters can be that large."
            )
        linked = (self.moves > 0) & ~np.eye(len(self.places), dtype=bool)
        mover, own = _Mover(make, self.name, condense), (Parts.of_values(self.places), self.parts)
        leaving = self.frames.map(mover.send, *own)
        arrived = leaving.exchange([np.flatnonzero(into).tolist() for into in linked.T]).finish()
        return self.frames.map(mover.receive, *own, arrived)


@dataclass(frozen=True, eq=False)
class _Mover:
    make: ShardMaker
    name: str
    condense: bool

    def _destinations(self, frame: Any, place: Place, homes: Ints) -> Ints:
        with in_partition(place.number):
            place.check(frame)
        return np.append(homes, place.number)[group(frame[self.name], self.name).codes]

    def send(self, frame: Any, place: Place, homes: Ints) -> dict[int, Shard]:
        goes_to = self._destinations(frame, place, homes)
        rows = np.flatnonzero(goes_to != place.number)
        shard, goes_to = self.make(frame, place, rows), goes_to[rows]
        pieces = {int(j): shard.take(goes_to == j) for j in np.unique(goes_to)}
        return {j: piece.condensed() if self.condense else piece for j, piece in pieces.items()}

    def receive(self, frame: Any, place: Place, homes: Ints, arrived: list[Shard]) -> Shard:
        stays = self._destinations(frame, place, homes) == place.number
        staying = self.make(frame, place, np.flatnonzero(stays))
        return join(sorted([staying, *arrived], key=lambda shard: shard.positions[:1].tolist()))


def find_homes(source: SplitDesign, name: str) -> Homes:
    frames, rows = source.frames([name]), sum(place.rows for place in source.places)
    count, buckets = len(frames), min(ranking.bucket_count(rows), len(frames))
    labels = frames.map(partial(_labels, name=name, buckets=buckets))
    answers = labels.map(_first).to_all(buckets).map(_choose)
    own = labels.map(_rest), Parts.of_values(range(count))
    found = answers.to_all(count).map(partial(_homes, count=count), *own).persist()
    fingerprints, moves, clusters = zip(*found.map(_rest).compute(), strict=True)
    places = places_of(fingerprints, source.places)
    return Homes(frames, found.map(_first).finish(), np.array(moves), places, name, sum(clusters))


def _first(values: tuple[Any, ...]) -> Any:
    return values[0]


def _rest(values: tuple[Any, ...]) -> tuple[Any, ...]:
    return values[1:]


def _hashes(labels: Any) -> Ints:
    """A number may be an integer in one partition, and a float in another that has a NaN."""
    plain = labels.to_numpy(float) + 0.0 if labels.dtype.kind in "biuf" else labels.to_numpy(object)
    return np.asarray(pd.util.hash_array(plain, categorize=False) >> np.uint64(1), np.intp)


def _labels(frame: Any, name: str, buckets: int) -> tuple[list[Any], Ints, Ints, Fingerprint]:
    """The labels for each bucket; their codes in that order; their rows; and what was read."""
    found = group(frame[name], name)
    labels = label_index(found.labels)
    bucket = _hashes(labels) % buckets
    order = members_of(bucket, buckets)[0].rows
    pieces = np.split(order, np.bincount(bucket, minlength=buckets).cumsum()[:-1])
    sizes = np.bincount(found.codes + 1, minlength=len(labels) + 1)[1:]
    return [labels[own] for own in pieces], order, sizes, fingerprint(frame)


def _choose(pieces: list[Any]) -> list[Ints]:
    """A label goes to one of its own partitions, picked by its hash, which spreads the load."""
    labels, lengths = joined_labels(pieces), [len(piece) for piece in pieces]
    found, partition = group(pd.Series(labels), ""), np.repeat(np.arange(len(pieces)), lengths)
    members, _ = members_of(found.codes, len(found.labels))
    firsts = members.offsets[:-1]
    picks = (_hashes(labels[members.rows[firsts]]) >> 24) % members.sizes
    homes = partition[members.rows[firsts + picks]][found.codes]
    return [own.copy() for own in np.split(homes, np.cumsum(lengths)[:-1])]


def _homes(
    answers: list[Ints], own: tuple[Ints, Ints, Fingerprint], number: int, count: int
) -> tuple[Ints, Fingerprint, Ints, int]:
    order, sizes, seen = own
    homes = np.empty(len(order), np.intp)
    homes[order] = np.concatenate(answers)
    moves = np.bincount(homes, sizes, count).astype(np.intp)
    return homes, seen, moves, int(np.count_nonzero(homes == number))
