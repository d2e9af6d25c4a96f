"""One partition's rows in the coordinates of the whole fit, ready to be moved or diagnosed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd

from casewise import _status
from casewise._grouping import Grouping, group, members_of
from casewise._runtime import Job
from casewise._types import Array, Bools, Bytes, Ints
from casewise.core.design import Design
from casewise.core.extremes import Extent, RemoteValues
from casewise.core.triangles import triangle
from casewise.dask_backend.places import Place
from casewise.dask_backend.source import DesignSpec

Values = dict[str, Array]
LEAST_CONDENSED = 200  # rows beyond the width, so that the loop over clusters is short
REMOTE = "remote"  # the key for each row's remote value, stored as [its column or -1, the value]


@dataclass(frozen=True, eq=False)
class Shard:
    """Some rows of the table. `values` covers the rows in the fit, and the other fields all."""

    values: Values
    status: Bytes
    positions: Ints  # in the whole table
    index: Any
    groups: Grouping | None

    def __sizeof__(self) -> int:  # by which Dask decides what to spill
        return sum(values.nbytes for values in self.values.values()) + 25 * len(self.status)

    def remote_values(self, extent: Extent) -> RemoteValues:
        """Return the remote values that a `ShardMaker` with this extent has marked."""
        columns, values = self.values.get(REMOTE, np.zeros((0, 2))).T
        rows = np.flatnonzero(columns >= 0)
        return RemoteValues(extent, rows, columns[rows].astype(np.intp), values[rows])

    def take(self, chosen: Bools) -> "Shard":
        if chosen.all():
            return self
        return self._picked(chosen, chosen[self.status == _status.OK])

    def _picked(self, chosen: Array, used: Array) -> "Shard":
        return Shard(
            {name: values[used] for name, values in self.values.items()},
            self.status[chosen],
            self.positions[chosen],
            self.index[chosen],
            self.groups and _in_order(self.groups, self.groups.codes[chosen]),
        )

    def condensed(self) -> "Shard":
        """Replace each large cluster's Gaussian rows by a triangle with the same cross-products."""
        assert self.groups is not None
        if not self.values:
            return self
        values = {name: array.copy() for name, array in self.values.items()}
        z, rows, counts = (values[name] for name in ("z", "rows", "counts"))
        used, q = np.flatnonzero(self.status == _status.OK), z.shape[1]
        members, _ = members_of(self.groups.codes[used], len(self.groups.labels))
        kept, width = np.ones(len(self.status), bool), q + rows.shape[1]
        for cluster in np.flatnonzero(members.sizes > width + LEAST_CONDENSED):
            at = members.rows[members.offsets[cluster] : members.offsets[cluster + 1]]
            at = at[values[REMOTE][at, 0] < 0] if REMOTE in values else at
            if len(at) <= width:
                continue
            upper = triangle(np.column_stack([z[at], rows[at]]))
            z[at[:width]], rows[at[:width]] = upper[:, :q], upper[:, q:]
            if "fitted" in values:
                values["fitted"][at] = np.average(values["fitted"][at], weights=counts[at])
            counts[at[0]] += counts[at[width:]].sum()
            kept[used[at[width:]]] = False
        return replace(self, values=values).take(kept)

    def in_table_order(self) -> "Shard":
        order = np.argsort(self.positions)
        used = np.argsort(self.positions[self.status == _status.OK])
        return self._picked(order, used)


def _in_order(groups: Grouping, codes: Ints) -> Grouping:
    """Keep only the labels that occur among these codes, in order of appearance."""
    occurring = group(np.where(codes < 0, np.nan, codes), "")
    return Grouping(groups.name, occurring.codes, groups.labels[occurring.labels.astype(np.intp)])


def _of_whole(groups: Grouping, codes: Ints) -> Grouping:
    """Do as `_in_order` does, but faster, for whole clusters, whose order cannot change."""
    present = np.zeros(len(groups.labels) + 1, bool)
    present[codes] = True
    renumbered = np.append(present[:-1].cumsum(), 0) - 1
    return Grouping(groups.name, renumbered[codes], groups.labels[present[:-1]])


@dataclass(frozen=True, eq=False)
class ShardMaker:
    recipe: DesignSpec
    values_of: Callable[[Design, Job], Values]
    extent: Extent | None = None  # if the table has remote values, which each shard then marks

    def __call__(self, frame: Any, place: Place) -> Shard:
        with place.reading(frame):
            return self.of_rows(frame, place, np.arange(place.rows), None)

    def of_rows(self, frame: Any, place: Place, rows: Ints, labels: Grouping | None) -> Shard:
        """Make a shard of some rows, which form whole clusters. `labels` covers the whole frame."""
        if len(rows) < len(frame):
            last = len(rows) and rows[0] == len(frame) - len(rows)  # which need no copy
            chosen = slice(rows[0], None) if last else rows
            frame, labels = frame.iloc[chosen], labels and _of_whole(labels, labels.codes[chosen])
        return cast(
            Shard, self.recipe.on_rows(partial(self._of, place.start + rows, labels), frame, labels)
        )

    def _of(self, positions: Ints, groups: Grouping | None, design: Design, job: Job) -> Shard:
        sample = design.sample
        values = self.values_of(design, job) if design.rows else {}
        if self.extent is not None and design.rows:
            remote = self.extent.remote_values(design.columns(), sample.positions)
            values[REMOTE] = np.full((design.rows, 2), -1.0)
            values[REMOTE][remote.rows] = np.column_stack([remote.columns, remote.values])
        return Shard(values, sample.status, positions, sample.index, groups)


def joined_labels(parts: Sequence[Any]) -> Any:
    """Join labels into one index. An empty part has no say in its type."""
    first, *rest = [part for part in parts if len(part)] or parts[:1]
    return first.append(rest) if rest else first


def label_index(labels: Array) -> Any:
    return pd.Index(labels, tupleize_cols=False).infer_objects()


def join(shards: list[Shard]) -> Shard:
    """Join shards, which must be in the order of their partitions."""
    first, *rest = shards = [shard for shard in shards if len(shard.status)] or shards[:1]
    if not rest:
        return first
    groups = [shard.groups for shard in shards if shard.groups is not None]
    filled = [shard.values for shard in shards if shard.values]
    return Shard(
        {name: np.concatenate([values[name] for values in filled]) for name in (filled or [{}])[0]},
        np.concatenate([shard.status for shard in shards]),
        np.concatenate([shard.positions for shard in shards]),
        joined_labels([shard.index for shard in shards]),
        _joined_groups(groups) if groups else None,
    )


def _joined_groups(groups: list[Grouping]) -> Grouping:
    merged = group(pd.Series(joined_labels([label_index(part.labels) for part in groups])), "")
    codes = np.split(merged.codes, np.cumsum([len(part.labels) for part in groups])[:-1])
    each = [np.append(new, -1)[part.codes] for new, part in zip(codes, groups, strict=True)]
    return Grouping(groups[0].name, np.concatenate(each), merged.labels)
