"""The units to delete: rows, clusters, labelled sets or listed subsets."""

import enum
from collections.abc import Iterator, Set
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from casewise import _status
from casewise._arrays import check_length, shared_index
from casewise._errors import InputError, suggestion, warn_of
from casewise._grouping import (
    Grouping,
    Members,
    group,
    group_columns,
    joined_columns,
    members_of,
    name_parts,
    offsets_of,
)
from casewise._similar_labels import grouping_doubts
from casewise._types import Array, Bytes, Ints
from casewise.core import capabilities
from casewise.core.design import Sample
from casewise.core.fit import Fit, model_of
from casewise.core.interface import Model


class By(enum.Enum):
    """The special values of `by=`: single rows, or the restrictions of a prior."""

    ROWS = "rows"
    RESTRICTIONS = "restrictions"

    def __repr__(self) -> str:
        return f"casewise.{self.name}"


ROWS, RESTRICTIONS = By.ROWS, By.RESTRICTIONS


@dataclass(frozen=True, eq=False)
class Units:
    """The units of a result, each with a line. The live ones are those with a row in the model."""

    noun: str
    name: str  # the title of the labels
    labels: Any  # an array, a pandas index, or None to count from 0
    status: Bytes
    live: Ints
    members: Members | None  # of the live units; None if they are the model's rows
    counts: Ints | None = None  # their sizes, where fewer rows stand in for those of a large unit
    codes: Ints | None = None  # the line of each input row, if the units were given by labels

    @property
    def sizes(self) -> Ints:
        if self.counts is not None:
            return self.counts
        if self.members is None:
            return np.broadcast_to(np.intp(1), len(self.live))
        return self.members.sizes

    def input_codes(self) -> Ints:
        """Return the line of each input row, in the model or not. The units must be disjoint."""
        return np.arange(len(self.status)) if self.codes is None else self.codes

    def part(self, batch: slice) -> Members:
        if self.members is None:
            count = batch.stop - batch.start
            if len(self.live) == len(self.status) > count:  # then `live` counts from 0
                return Members(self.live[batch], self.live[: count + 1])
            return Members(np.arange(batch.start, batch.stop), np.arange(count + 1))
        return self.members.part(batch)

    def among(self, chosen: slice | Ints) -> "Units":
        """Return some of the live units, with no line for any other."""
        members = self.part(chosen) if isinstance(chosen, slice) else self.take(chosen)
        counts = None if self.counts is None else self.counts[chosen]
        status, live = np.zeros(len(members), np.uint8), np.arange(len(members))
        return Units(self.noun, self.name, None, status, live, members, counts)

    def without_members(self) -> "Units":
        """Drop the units' rows, and keep only what lays out a result's lines."""
        if self.members is None:
            return self
        return replace(self, members=None, counts=self.sizes, codes=None)

    def labels_of(self, chosen: Ints) -> Array:
        """Return the labels of some of the live units."""
        lines = self.live[chosen]
        return np.asarray(lines if self.labels is None else self.labels[lines])

    def whole(self) -> Members:
        return self.part(slice(0, len(self.live)))

    def take(self, chosen: Ints) -> Members:
        if self.members is None:
            return Members(chosen, np.arange(len(chosen) + 1))
        return self.members.take(chosen)

    def joined(self, subsets: Ints) -> Members:
        """Join the live units in each row of `subsets` into one set of rows."""
        members = self.take(subsets.ravel())
        joint = Members(members.rows, np.ascontiguousarray(members.offsets[:: subsets.shape[1]]))
        return Members(joint.rows[np.lexsort([joint.rows, joint.owners])], joint.offsets)

    def spread(self, values: Array, fill: float = np.nan) -> Array:
        """Put the live units' values on their own lines of the result."""
        if len(self.live) == len(self.status):
            return values
        everything = np.full((len(self.status), *values.shape[1:]), fill, values.dtype)
        everything[self.live] = values
        return everything

    def all_status(self, live_status: Bytes) -> Bytes:
        if len(self.live) == len(self.status):
            return live_status
        status = self.status.copy()
        status[self.live] = live_status
        return status


def stacks_by_size(offsets: Ints) -> Iterator[tuple[Ints, Ints]]:
    """Yield the units of each size, and the places of their rows as a units x size matrix."""
    sizes = np.diff(offsets)
    for size in np.unique(sizes).tolist():
        chosen = np.flatnonzero(sizes == size)
        yield chosen, offsets[chosen, None] + np.arange(size)


def rows_of(sample: Sample, noun: str) -> Units:
    name = getattr(sample.index, "name", None)
    return Units(noun, str(name or noun), sample.index, sample.status, sample.positions, None)


def model_and_units(fit: Fit, by: Any, subsets: Any = None) -> tuple[Model, Units]:
    model = model_of(fit)
    if by is not RESTRICTIONS or subsets is not None:
        return model, choose_units(model, by, subsets)
    model.require(capabilities.BY_RESTRICTIONS)
    of_prior = model.of_restrictions()
    return of_prior, rows_of(of_prior.sample, "restriction")


def choose_units(model: Model, by: Any, subsets: Any = None, of: str = "the fit's input") -> Units:
    sample = model.sample
    if subsets is not None:
        if by is not None:
            raise InputError("by and subsets were both given. Use one of them.")
        return _listed(sample, subsets)
    if by is RESTRICTIONS:
        raise InputError("Only deletion and screen take by=RESTRICTIONS.")
    if by is None and model.clusters is not None:
        return labelled(sample, model.clusters, "cluster", model.cluster_members)
    if by is None or by is ROWS:
        return rows_of(sample, sample.noun)
    grouping = grouping_of(sample, by, of, model.groupings)
    if len(sample.status) and not len(grouping.labels):
        raise InputError(f"{grouping.name} is missing on every row. Supply labels.")
    if all(grouping.name != known.name for known in model.groupings):  # the fit checked those
        warn_of(grouping_doubts(grouping, sample.positions))
    return labelled(sample, grouping, "cluster" if grouping is sample.psus else "group")


def grouping_of(sample: Sample, by: Any, of: str, known: tuple[Grouping, ...] = ()) -> Grouping:
    """Read `by` as labels, as a column's name, or as the name of one of the `known` factors."""
    if not isinstance(by, str):
        grouping = group(by, "by")
        check_length(len(grouping.codes), "by", len(sample.status), of)
        shared_index(sample.index, by=by)
        return grouping
    if sample.psus is not None and by == sample.psus.name:  # whose labels may repeat across strata
        return sample.psus
    if sample.table is None or by not in sample.table:
        for grouping in known:
            if sorted(name_parts(by)) == sorted(name_parts(grouping.name)):
                return grouping
    if sample.table is None:
        raise InputError(
            f"by is the name {by!r}, but this fit was made from arrays, or by statsmodels from a"
            " frame that may have changed since. Pass a label for each row, or casewise.ROWS."
        )
    if joined := joined_columns(by, sample.table):
        return group_columns(sample.table, joined)
    if by not in sample.table:
        raise InputError(
            f"by names {by!r}, which is not a column of the data. {suggestion(by, sample.table)}"
        )
    return group(sample.table[by], by)


def labelled(sample: Sample, grouping: Grouping, noun: str, known: Members | None = None) -> Units:
    """Make a unit of each label. `known` gives the live units' rows, if the model has them."""
    count = len(grouping.labels)
    if known is None:
        members, live = members_of(sample.used(grouping.codes), count, sample.positions)
    else:
        members, live = known, grouping.codes[sample.positions[known.rows[known.offsets[:-1]]]]
    status = _idle_status(count, live, grouping.codes, sample.status)
    name = noun if grouping.name in ("by", "groups") else grouping.name
    return Units(noun, name, grouping.labels, status, live, members, codes=grouping.codes)


def _idle_status(count: int, live: Ints, owners: Ints, row_status: Bytes) -> Bytes:
    """Give a unit with no row in the model its rows' status. Later reasons below take priority."""
    status = np.full(count + 1, _status.MISSING, np.uint8)  # the extra one takes owner -1
    idle = np.flatnonzero(row_status > _status.MISSING)
    for reason in (
        _status.ZERO_WEIGHT,
        _status.SEPARATED,
        _status.NOT_ESTIMABLE,
        _status.NEW_LEVEL,
    ):
        status[owners[idle[row_status[idle] == reason]]] = reason
    status[live] = _status.OK
    return status[:-1]


def _listed(sample: Sample, subsets: Any) -> Units:
    listed = _positions(subsets)
    n, owners = len(sample.status), listed.owners
    outside = (listed.rows < 0) | (listed.rows >= n)
    if outside.any():
        at = np.argmax(outside)
        raise InputError(
            f"subsets[{owners[at]}] has position {listed.rows[at]}, but the data have rows 0 to"
            f" {n - 1}. Use 0-based positions, not index labels."
        )
    keys = np.sort(owners * n + listed.rows)
    rows = keys - owners * n
    if (repeats := keys[1:] == keys[:-1]).any():
        at = np.argmax(repeats)
        raise InputError(f"subsets[{owners[at]}] has row {rows[at]} twice. List each row once.")
    used = sample.status[rows] == _status.OK
    sizes = np.bincount(owners[used], minlength=len(listed))
    live = np.flatnonzero(sizes)
    members = Members(sample.positions.searchsorted(rows[used]), offsets_of(sizes[live]))
    status = _idle_status(len(listed), live, owners, sample.status[rows])
    return Units("subset", "subset", None, status, live, members)


def _positions(subsets: Any) -> Members:
    advice = "Pass a list of arrays of 0-based row positions, such as [[0, 1], [5]]."
    if isinstance(subsets, str | dict) or not np.iterable(subsets):
        raise InputError(f"subsets is a {type(subsets).__name__}. {advice}")
    if isinstance(subsets, np.ndarray) and subsets.ndim == 2 and subsets.size:
        arrays, sizes = [subsets.ravel()], np.full(len(subsets), subsets.shape[1])
    else:
        try:
            arrays = [np.asarray(list(s) if isinstance(s, Set) else s) for s in subsets]
        except ValueError:
            raise InputError(f"A subset is not a list of whole numbers. {advice}") from None
        sizes = np.array([array.size for array in arrays], np.intp)
    if not arrays:
        raise InputError(f"subsets is empty. {advice}")
    for place, array in enumerate(arrays):
        if array.dtype == bool:
            raise InputError(f"subsets[{place}] is a mask. Pass numpy.flatnonzero of it.")
        if array.size == 0:
            raise InputError(f"subsets[{place}] is empty. Give each subset at least one row.")
        if array.ndim != 1 or array.dtype.kind not in "iu":
            raise InputError(f"subsets[{place}] is not a list of whole numbers. {advice}")
    return Members(np.concatenate(arrays, dtype=np.intp, casting="unsafe"), offsets_of(sizes))
