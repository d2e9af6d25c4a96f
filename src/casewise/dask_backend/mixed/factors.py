"""Compute each cluster's factor in one pass over the table.

A partition factors its own piece of each cluster, in coordinates of its own. A factor's q rows then
stand for the piece: they turn into the table's coordinates, and move to the cluster's partition,
where the pieces are factored into one.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from casewise import _status
from casewise._grouping import Grouping, members_of
from casewise._runtime import Job
from casewise._types import Floats, Ints
from casewise.core.basis import Centring, Coordinates, in_coordinates
from casewise.core.design import Design
from casewise.core.triangles import PERFECT, triangle
from casewise.dask_backend.diagnostics import first_rows
from casewise.dask_backend.estimates import clusters_in
from casewise.dask_backend.homes import PartitionLabels, partition_labels
from casewise.dask_backend.least_squares import (
    Centred,
    Triangles,
    centred_rows,
    fixed_part,
    triangles_of,
)
from casewise.dask_backend.places import Place
from casewise.dask_backend.shards import Shard, label_index
from casewise.models.mixed.factors import factorise


class Pieces(NamedTuple):
    """A partition's pieces of clusters. Their rows [z, x, y] are those here times the `bases`."""

    shard: Shard  # with positions that count from the partition's start
    within: Floats
    bases: list[Centred]  # of the fixed part, and of the random


class ReducedPartition(NamedTuple):
    triangles: Triangles
    labels: PartitionLabels
    pieces: Pieces


def _random_part(design: Design) -> tuple[Floats, Floats, Floats | None]:
    """Pose the random design as a least-squares problem, whose response is never used."""
    assert design.Z is not None
    return design.Z, design.y, design.root_weights()


def _to_local_basis(rows: Floats, upper: Floats, job: Job) -> Floats:
    """Make the rows all but orthonormal, in place, and return the triangle that undoes that.

    A column may be aliased in this partition alone, so each is given a pivot of rounding's size.
    """
    norms = np.hypot.reduce(upper, axis=0)
    basis = triangle(np.vstack([upper, np.diag(np.where(norms > 0, PERFECT * norms, 1.0))]))
    in_coordinates(rows, basis.T, job)
    return np.where(norms[:, None] > 0, basis, 0.0)


def _as_shard(groups: Grouping, present: Ints, factors: Floats, sizes: Ints) -> Shard:
    """Lay the factors out as the rows of a shard.

    A cluster with no row in the fit keeps an unused one, as it may first appear in this partition.
    """
    count, (_, q, _) = len(groups.labels), factors.shape
    kept, counts = np.ones((len(factors), q), bool), np.zeros((len(factors), q), np.intp)
    kept[:, 1:], counts[:, 0] = factors[:, 1:].any(axis=2), sizes
    repeats, status = np.ones(count, np.intp), np.full(count, _status.MISSING, np.uint8)
    repeats[present], status[present] = kept.sum(axis=1), _status.OK
    codes, rows = np.repeat(np.arange(count), repeats), factors[kept]
    firsts = np.maximum.accumulate(groups.codes).searchsorted(np.arange(count))
    values = {"z": rows[:, :q], "rows": rows[:, q:], "counts": counts[kept]} if len(rows) else {}
    index = pd.RangeIndex(len(codes))
    return Shard(values, status[codes], firsts[codes], index, replace(groups, codes=codes))


def _pieces(design: Design, centred: list[Centred], uppers: list[Centred], job: Job) -> Pieces:
    groups, none = design.groups, np.zeros(0, np.intp)
    assert groups is not None
    # Data that overflow are refused once the triangles are joined.
    if not centred or not all(np.isfinite(factor.rows).all() for factor in uppers):
        return Pieces(_as_shard(groups, none, np.zeros((0, 1, 1)), none), np.zeros((0, 0)), [])
    bases = [
        upper._replace(rows=_to_local_basis(problem.rows, upper.rows, job))
        for problem, upper in zip(centred, uppers, strict=True)
    ]
    members, present = members_of(design.used(groups.codes), len(groups.labels))
    z = np.ascontiguousarray(centred[1].rows[:, :-1])
    factors, within = factorise(z, centred[0].rows, members, job)
    return Pieces(_as_shard(groups, present, factors, members.sizes), within, bases)


def reduce_partition(design: Design, job: Job) -> ReducedPartition:
    """Reduce a partition to all that the fit needs of it."""
    assert design.groups is not None
    centred = centred_rows([fixed_part, _random_part], design)
    triangles, sample = triangles_of(centred, design, job), design.sample
    labels = partition_labels(sample.table, sample.index, design.groups)
    return ReducedPartition(triangles, labels, _pieces(design, centred, triangles.uppers, job))


class Clusters(NamedTuple):
    """The clusters that have a row in the fit, from one partition or from several."""

    factors: Floats
    labels: Any
    positions: Ints


class ClusterTotals(NamedTuple):
    clusters: int
    largest: int
    within: Floats

    def joined(self, other: "ClusterTotals") -> "ClusterTotals":
        largest = max(self.largest, other.largest)
        return ClusterTotals(self.clusters + other.clusters, largest, self.within + other.within)


def whole_clusters(width: int, threads: int, shard: Shard) -> tuple[Clusters | None, ClusterTotals]:
    assert shard.groups is not None
    members, present, _ = clusters_in(shard)
    if not len(members):
        return None, ClusterTotals(0, 0, np.zeros((width, width)))
    with Job(threads) as job:
        factors, within = factorise(shard.values["z"], shard.values["rows"], members, job)
    sizes = np.add.reduceat(shard.values["counts"][members.rows], members.offsets[:-1])
    labels, positions = label_index(shard.groups.labels[present]), first_rows(shard)[present]
    return Clusters(factors, labels, positions), ClusterTotals(len(sizes), int(sizes.max()), within)


@dataclass(frozen=True, eq=False)
class TableBasis:
    """The coordinates of the whole table, for its fixed part and its random."""

    parts: list[tuple[Centring, Coordinates]]
    threads: int

    def _changes(self, pieces: Pieces) -> list[Floats]:
        with Job(self.threads) as job:
            return [
                in_coordinates(basis.about(centring).take([*to.kept, -1], axis=1), to.lower, job)
                for basis, (centring, to) in zip(pieces.bases, self.parts, strict=True)
            ]

    def shard(self, pieces: Pieces, place: Place) -> Shard:
        shard = replace(pieces.shard, positions=pieces.shard.positions + place.start)
        if not shard.values:
            return shard
        (fixed, random), values = self._changes(pieces), shard.values
        with Job(self.threads):
            rotated = {"z": values["z"] @ random[:-1, :-1], "rows": values["rows"] @ fixed}
        return replace(shard, values=values | rotated)

    def clusters(self, shard: Shard, pieces: Pieces) -> tuple[Clusters | None, ClusterTotals]:
        """Factor a shard's whole clusters, and add the within-cluster products of its `pieces`."""
        clusters, totals = whole_clusters(self.parts[0][1].rank + 1, self.threads, shard)
        if pieces.bases:
            change = self._changes(pieces)[0]
            totals = totals._replace(within=totals.within + change.T @ pieces.within @ change)
        return clusters, totals
