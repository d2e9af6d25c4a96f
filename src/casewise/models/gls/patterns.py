"""The sets of times at which clusters are seen. Those with one set share a covariance matrix."""

from dataclasses import dataclass

import numpy as np

from casewise._grouping import Members, members_of, offsets_of
from casewise._types import Floats, Ints

MOST_BITS = 62


@dataclass(frozen=True, eq=False)
class Patterns:
    """The layout that the kernel needs, which does not depend on the table's entries."""

    # For each pattern: its size, its clusters, and where its times, matrix and rows begin.
    layout: Ints
    times: Ints
    order: Ints  # of the rows: by pattern, time and cluster
    # The matrices' entry for rows i and j of one cluster is at starts[i] + places[j].
    starts: Ints
    places: Ints
    diagonal: Ints  # the entries of each of `times`

    @property
    def entries(self) -> int:
        return int(self.layout[:, 0] @ self.layout[:, 0])

    def log_det(self, roots: Floats) -> float:
        sizes, counts = self.layout.T[:2]
        return float(2 * np.log(roots[self.diagonal]) @ np.repeat(counts, sizes))

    def least_pivot_ratio(self, roots: Floats) -> float:
        pivots, firsts = roots[self.diagonal], self.layout[:, 2]
        ratios = np.minimum.reduceat(pivots, firsts) / np.maximum.reduceat(pivots, firsts)
        return float(ratios.min())

    def in_order(self, rows: Floats) -> Floats:
        return np.ascontiguousarray(rows.take(self.order, axis=0))

    def restored(self, ordered: Floats) -> Floats:
        rows = np.empty_like(ordered)
        rows[self.order] = ordered
        return rows


def patterns_of(members: Members, times: Floats, count: int) -> Patterns:
    """Group the clusters by their times, which run from 0 to below `count` and ascend in each."""
    time_of = np.arange(count)[times[members.rows].astype(np.intp)]
    keys = np.arange(len(members))
    if count <= MOST_BITS:  # a larger table is a known matrix, which has one cluster
        keys = np.bitwise_or.reduceat(np.int64(1) << time_of, members.offsets[:-1])
    _, examples, kind_of = np.unique(keys, return_index=True, return_inverse=True)
    alike = members_of(kind_of, len(examples))[0]
    sizes, counts = members.sizes[examples], alike.sizes
    assert (sizes[kind_of] == members.sizes).all()
    firsts = [offsets_of(lengths)[:-1] for lengths in (sizes, sizes * sizes, sizes * counts)]
    ranks = np.empty_like(kind_of)  # of each cluster in its pattern
    ranks[alike.rows] = np.arange(len(ranks)) - alike.offsets[alike.owners]
    cluster = members.owners
    kind, place = kind_of[cluster], np.arange(len(time_of)) - members.offsets[cluster]
    order, starts, places = np.empty((3, len(time_of)), np.intp)
    order[firsts[2][kind] + place * counts[kind] + ranks[cluster]] = members.rows
    starts[members.rows], places[members.rows] = firsts[1][kind] + place * sizes[kind], place
    shown = Members(np.arange(len(time_of)), members.offsets).take(examples).rows
    diagonal = (starts + places)[members.rows[shown]]
    return Patterns(
        np.column_stack([sizes, counts, *firsts]), time_of[shown], order, starts, places, diagonal
    )
