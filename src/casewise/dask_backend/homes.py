"""Choose for each cluster the one partition in which its rows are brought together.

Most tables keep a cluster's rows side by side. Only a partition's head, the cluster that it starts
with, can then have begun in another, and it goes there.
"""

from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from casewise._grouping import Grouping, group, members_of
from casewise._types import Ints
from casewise.dask_backend import ranking
from casewise.dask_backend.graph import Parts
from casewise.dask_backend.shards import joined_labels, label_index

HEAD_BYTES = 20_000_000  # the most that the client holds of all the partitions' heads
LONGEST_HEAD = 2000  # rows


class Head(NamedTuple):
    frame: Any
    rows: Ints  # in its partition


class PartitionLabels(NamedTuple):
    """A partition's clusters in order of appearance. These stay on the workers."""

    labels: Any
    sizes: Ints
    head: Head | None  # None if it is too long for the client to hold


class Homes(NamedTuple):
    """The destinations of one partition's clusters."""

    # Where each goes, in order of appearance, as far as the last that leaves. It is None where the
    # client would have to hold more than the head's.
    targets: Ints | None
    moves: dict[int, int]  # the rows that go to each partition, this one included
    staying: int  # the number of clusters that stay


class _Outline(NamedTuple):
    """What the client is told of a partition's labels."""

    clusters: int
    rows: int
    head_rows: int
    head: Head | None
    ends: Any  # the head's label, and the extremes
    ranges: list[tuple[Any, Any]]  # the least and the greatest key, in each order


def partition_labels(frame: Any, index: Any, groups: Grouping) -> PartitionLabels:
    sizes = np.bincount(groups.codes + 1, minlength=len(groups.labels) + 1)[1:]
    head = None
    if len(sizes) and sizes[0] <= LONGEST_HEAD:
        rows = np.flatnonzero(groups.codes == 0)
        head = Head(frame.take(rows).set_axis(index.take(rows)), rows)
    return PartitionLabels(label_index(groups.labels), sizes, head)


def _outline(room: int, plain: Sequence[str], part: PartitionLabels) -> _Outline:
    labels, sizes, head = part
    if not len(labels):
        return _Outline(0, 0, 0, None, labels, [])
    if head is not None:
        # Each row of a categorical column would bring all the partition's labels with it.
        coded = [name for name in plain if isinstance(head.frame[name].dtype, pd.CategoricalDtype)]
        trimmed = {name: head.frame[name].cat.remove_unused_categories() for name in coded}
        head = head._replace(frame=head.frame.assign(**trimmed).copy())
        head = head if head.frame.memory_usage(deep=True).sum() <= room else None
    ends, ranges = _extremes(labels)
    ends = labels[sorted({0, *ends})]
    return _Outline(len(labels), int(sizes.sum()), int(sizes[0]), head, ends, ranges)


def _extremes(labels: Any) -> tuple[list[int], list[tuple[Any, Any]]]:
    """Return the places of the least and greatest labels, and their keys in each order.

    Text is also ordered by length first, as s9 comes before s10.
    """
    text = labels.inferred_type == "string"
    if not text and labels.dtype.kind not in "biufmM":
        return [], []
    ends = [int(labels.argmin()), int(labels.argmax())]
    ranges = [tuple(labels[ends].tolist())]
    if text:
        lengths = labels.str.len().to_numpy()
        short, long = (np.flatnonzero(lengths == size) for size in (lengths.min(), lengths.max()))
        ends += [int(short[labels[short].argmin()]), int(long[labels[long].argmax()])]
        ranges.append(tuple((len(label), label) for label in labels[ends[2:]].tolist()))
    return ends, ranges


def _are_apart(ranges: list[tuple[Any, Any]]) -> bool:
    try:
        return all(one[1] <= other[0] for one, other in pairwise(sorted(ranges)))
    except TypeError:  # the labels are of another type in some partition
        return False


def _from_outlines(outlines: list[_Outline]) -> list[Homes] | None:
    """Find the homes from the labels' ranges alone, or return None if that cannot be done.

    Where the partitions' ranges at most touch, only the labels at their ends can be shared.
    """
    orders = zip(*(outline.ranges for outline in outlines if outline.clusters), strict=False)
    if not any(_are_apart(list(ranges)) for ranges in orders):
        return None
    homes, choices = [], _choose([(outline.ends, outline.clusters > 0) for outline in outlines])
    for number, chosen in enumerate(choices):
        if (chosen[1:] != number).any():
            return None
        outline, targets = outlines[number], _as_far_as_leaving(chosen, number)
        moves = {int(to): outline.head_rows for to in targets}
        moves[number] = outline.rows - sum(moves.values())
        homes.append(Homes(targets, moves, outline.clusters - len(targets)))
    return homes


def find_homes(labels: Parts, plain: Sequence[str]) -> tuple[Parts, list[Homes], list[Head | None]]:
    """Return each partition's targets, and the `Homes` and heads that the client keeps.

    `labels` holds each partition's `PartitionLabels`. The `plain` columns serve only as labels.
    """
    count = len(labels)
    outlines: list[_Outline] = labels.map(partial(_outline, HEAD_BYTES // count, plain)).compute()
    heads, targets = [outline.head for outline in outlines], None
    if (homes := _from_outlines(outlines)) is None:
        buckets = ranking.bucket_count(sum(outline.clusters for outline in outlines), count)
        answers = labels.map(partial(_by_bucket, buckets)).to_all(buckets).map(_choose)
        numbers = Parts.of_values(range(count))
        destinations = answers.to_all(count).map(_destinations, labels, numbers).persist()
        homes = destinations.map(_light).compute()
        if any(home.targets is None for home in homes):
            targets = destinations.map(attrgetter("targets")).finish()
    return targets or Parts.of_values([home.targets for home in homes]), homes, heads


def _hashes(labels: Any) -> Ints:
    """Hash the labels, with numbers as floats, since a NaN makes a partition's integers floats."""
    plain = labels.to_numpy(float) + 0.0 if labels.dtype.kind in "biuf" else labels.to_numpy(object)
    return np.asarray(pd.util.hash_array(plain, categorize=False) >> np.uint64(1), np.intp)


def _bucket_places(buckets: int, labels: Any) -> list[Ints]:
    bucket = _hashes(labels) % buckets
    order = members_of(bucket, buckets)[0].rows
    return np.split(order, np.bincount(bucket, minlength=buckets).cumsum()[:-1])


def _by_bucket(buckets: int, part: PartitionLabels) -> list[tuple[Any, bool]]:
    """Return each bucket's labels, and whether the first of them is the partition's head."""
    return [(part.labels[at], 0 in at[:1]) for at in _bucket_places(buckets, part.labels)]


def _choose(pieces: list[tuple[Any, bool]]) -> list[Ints]:
    """Choose the partition for each label of each partition's piece.

    A label that is the head of all its partitions but one goes to that one, and one that is the
    head of all goes to the first. Any other goes to one picked by its hash, which spreads the load.
    """
    each, headed = zip(*pieces, strict=True)
    labels, lengths = joined_labels(each), np.array([len(piece) for piece in each])
    merged, partition = group(pd.Series(labels), ""), np.repeat(np.arange(len(each)), lengths)
    members, _ = members_of(merged.codes, len(merged.labels))
    firsts, inner = members.offsets[:-1], np.ones(len(labels), bool)
    inner[(lengths.cumsum() - lengths)[np.array(headed)]] = False
    chosen = members.rows[firsts]
    chosen[merged.codes[inner]] = np.flatnonzero(inner)
    spread = np.flatnonzero(np.bincount(merged.codes[inner], minlength=len(firsts)) > 1)
    picks = (_hashes(labels[chosen[spread]]) >> 24) % members.sizes[spread]
    chosen[spread] = members.rows[firsts[spread] + picks]
    return np.split(partition[chosen][merged.codes], lengths.cumsum()[:-1])


def _as_far_as_leaving(targets: Ints, number: int) -> Ints:
    return targets[: np.flatnonzero(targets != number).max(initial=-1) + 1]


def _destinations(answers: list[Ints], part: PartitionLabels, number: int) -> Homes:
    targets = np.empty(len(part.labels), np.intp)
    targets[np.concatenate(_bucket_places(len(answers), part.labels))] = np.concatenate(answers)
    rows = np.bincount(targets, part.sizes)
    moves = {int(to): int(rows[to]) for to in np.flatnonzero(rows)}
    staying = int(np.count_nonzero(targets == number))
    return Homes(_as_far_as_leaving(targets, number), moves, staying)


def _light(homes: Homes) -> Homes:
    assert homes.targets is not None
    return homes if len(homes.targets) <= 1 else homes._replace(targets=None)
