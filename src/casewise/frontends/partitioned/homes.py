"""Bring together each cluster that spans partitions. The other rows stay where they are."""

from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd

from casewise._errors import InputError
from casewise._grouping import group, members_of
from casewise._types import Ints
from casewise.frontends.partitioned import ranking
from casewise.frontends.partitioned.graph import Parts
from casewise.frontends.partitioned.shards import Shard, join, joined_labels, label_index

# A partition may take in this many times the largest one's rows, or at least LEAST_ROOM.
GROWTH, LEAST_ROOM = 4, 2_000_000


@dataclass(frozen=True, eq=False)
class Homes:
    parts: Parts  # for each partition's labels, in order of appearance, the partition to go to
    moves: Ints  # the rows that go from k to j
    sizes: tuple[int, ...]
    name: str
    clusters: int

    def regroup(self, shards: Parts, condense: bool) -> Parts:
        room = max(GROWTH * max(self.sizes), LEAST_ROOM)
        if not condense and (most := self.moves.sum(axis=0).max()) > room:
            raise InputError(
                f"The clusters of {self.name} are so large that {most:,} rows would gather in one"
                " partition. Only a Gaussian model's whole clusters can be that large."
            )
        linked = (self.moves > 0) & ~np.eye(len(shards), dtype=bool)
        numbers = Parts.of_values(range(len(shards)))
        sent = shards.map(partial(_send, condense=condense), self.parts, numbers)
        leaving = sent.map(itemgetter(1))
        arriving = leaving.exchange([np.flatnonzero(own).tolist() for own in linked.T])
        return sent.map(_first).map(_receive, arriving, leaving.map(len))


def _receive(staying: Shard, arriving: list[Shard], _: int) -> Shard:
    """It waits for its own leavers too, or Dask would put them off and hold the partition."""
    return join(sorted([staying, *arriving], key=lambda shard: shard.positions[:1].tolist()))


def find_homes(frames: Parts, name: str, rows: int) -> Homes:
    count, buckets = len(frames), min(ranking.bucket_count(rows), len(frames))
    labels = frames.map(partial(_labels, name=name, buckets=buckets))
    answers = labels.map(_first).to_all(buckets).map(_choose)
    own = labels.map(_rest), Parts.of_values(range(count))
    found = answers.to_all(count).map(partial(_homes, count=count), *own).persist()
    sizes, moves, clusters = zip(*found.map(_rest).compute(), strict=True)
    return Homes(found.map(_first), np.array(moves), sizes, name, sum(clusters))


def _first(values: tuple[Any, ...]) -> Any:
    return values[0]


def _rest(values: tuple[Any, ...]) -> tuple[Any, ...]:
    return values[1:]


def _hashes(labels: Any) -> Ints:
    """A number may be an integer in one partition, and a float in another that has a NaN."""
    plain = labels.to_numpy(float) + 0.0 if labels.dtype.kind in "biuf" else labels.to_numpy(object)
    return np.asarray(pd.util.hash_array(plain, categorize=False) >> np.uint64(1), np.intp)


def _labels(frame: Any, name: str, buckets: int) -> tuple[list[Any], Ints, Ints, int]:
    """The labels for each bucket; their codes in that order; their rows; and all the rows."""
    found = group(frame[name], name)
    labels = label_index(found.labels)
    bucket = _hashes(labels) % buckets
    order = members_of(bucket, buckets)[0].rows
    pieces = np.split(order, np.bincount(bucket, minlength=buckets).cumsum()[:-1])
    sizes = np.bincount(found.codes + 1, minlength=len(labels) + 1)[1:]
    return [labels[own] for own in pieces], order, sizes, len(frame)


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
    answers: list[Ints], own: tuple[Ints, Ints, int], number: int, count: int
) -> tuple[Ints, int, Ints, int]:
    order, sizes, rows = own
    homes = np.empty(len(order), np.intp)
    homes[order] = np.concatenate(answers)
    moves = np.bincount(homes, sizes, count).astype(np.intp)
    return homes, rows, moves, int(np.count_nonzero(homes == number))


def _send(shard: Shard, homes: Ints, number: int, condense: bool) -> tuple[Shard, dict[int, Shard]]:
    assert shard.groups is not None
    if len(homes) != len(shard.groups.labels):
        raise InputError(
            f"Partition {number} has changed. Persist the table, or write it to files."
        )
    goes_to = np.append(homes, number)[shard.groups.codes]
    leaving = {int(j): shard.take(goes_to == j) for j in np.setdiff1d(homes, [number])}
    condensed = {j: piece.condensed() if condense else piece for j, piece in leaving.items()}
    return shard.take(goes_to == number), condensed
