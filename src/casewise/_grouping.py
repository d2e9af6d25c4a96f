"""Code labels as integers, and list the rows that share each label."""

import itertools
import re
from collections import defaultdict
from collections.abc import Container, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, ClassVar

import numpy as np

from casewise._arrays import is_missing, is_pandas
from casewise._errors import InputError
from casewise._kernels.common import grouping as kernel
from casewise._stored import Stored
from casewise._stored.checks import damaged
from casewise._types import Array, Ints


@dataclass(frozen=True, eq=False)
class Grouping(Stored, tag="grouping"):
    """Row i has the label labels[codes[i]], or none if its code is -1.

    The labels are in order of first appearance.
    """

    name: str
    codes: Ints
    labels: Array

    def _restored(self) -> None:
        if ((self.codes < -1) | (self.codes >= len(self.labels))).any():
            raise damaged(Grouping, "a code has no label")


@dataclass(frozen=True, eq=False)
class Members(Stored, tag="members"):
    """A list of sets of rows. Set k is rows[offsets[k]:offsets[k + 1]], in ascending order."""

    rows: Ints
    offsets: Ints
    _shapes: ClassVar = {"rows": "n", "offsets": "g"}

    def _restored(self) -> None:
        if self.offsets[[0, -1]].tolist() != [0, len(self.rows)] or (self.sizes < 0).any():
            raise damaged(Members, "the offsets do not fit the rows")

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @property
    def sizes(self) -> Ints:
        return self.offsets[1:] - self.offsets[:-1]

    @property
    def owners(self) -> Ints:
        """The number of the set that each entry of `rows` belongs to."""
        return np.repeat(np.arange(len(self)), self.sizes)

    def part(self, sets: slice) -> "Members":
        offsets = self.offsets[sets.start : sets.stop + 1]
        return Members(self.rows[offsets[0] : offsets[-1]], offsets - offsets[0])

    def take(self, sets: Ints) -> "Members":
        sizes = self.offsets[sets + 1] - self.offsets[sets]
        offsets = offsets_of(sizes)
        jumps = np.repeat(self.offsets[sets] - offsets[:-1], sizes)
        return Members(self.rows[np.arange(offsets[-1]) + jumps], offsets)


def offsets_of(sizes: Ints) -> Ints:
    offsets = np.zeros(len(sizes) + 1, np.intp)
    np.cumsum(sizes, out=offsets[1:])
    return offsets


def members_of(codes: Ints, count: int, positions: Ints | None = None) -> tuple[Members, Ints]:
    """Return the set of places that have each code, and the codes that occur.

    If the codes are sorted and the ascending `positions` are 0, 1, 2 and so on, the result reuses
    that array to save memory.
    """
    if (offsets := kernel.runs_of(codes, count)) is not None:
        if positions is None or not len(codes) or positions[-1] != len(codes) - 1:
            positions = np.arange(len(codes))
        return Members(positions, offsets), np.arange(count)
    rows, sizes = kernel.sort_by_code(codes, count)
    present = np.flatnonzero(sizes)
    return Members(rows, offsets_of(sizes[present])), present


def renumbered(
    codes: Ints, count: int, positions: Ints | None = None
) -> tuple[Members, Ints, Ints]:
    """Return what `members_of` does, and the codes renumbered to skip those that do not occur."""
    members, present = members_of(codes, count, positions)
    if len(present) == count:
        return members, present, codes
    places = np.empty(count, np.intp)
    places[present] = np.arange(len(present))
    return members, present, places[codes]


def group(values: Any, name: str) -> Grouping:
    if isinstance(values, Grouping):
        return values
    try:
        if is_pandas(values) and values.ndim == 1 and values.dtype == np.int64:
            codes, labels = _code_bytes(values.values)
        elif is_pandas(values) and values.ndim == 1:
            codes, labels = map(np.array, values.factorize())
        else:
            array = _label_array(values, name)
            codes, labels = (_code_objects if array.dtype == object else _code_bytes)(array)
    except (TypeError, NotImplementedError) as error:
        raise InputError(f"{name} cannot serve as labels ({error}). Use text or numbers.") from None
    if labels.dtype == object and not set(map(type, labels)) <= {str, int}:
        absent = np.fromiter(map(is_missing, labels), bool, len(labels))
    else:
        absent = labels != labels
    if absent.any():
        codes = np.append(np.where(absent, -1, np.cumsum(~absent) - 1), -1)[codes]
    return Grouping(_title(values, name), codes.astype(np.intp, copy=False), labels[~absent])


def name_parts(name: str) -> list[str]:
    """Split the name of a combination of columns, which fixest writes a^b and lme4 writes a:b."""
    return [part.strip() for part in re.split("[:^]", name)]


def joined_columns(name: str, columns: Container[object]) -> list[str] | None:
    """Return the columns that a name such as a^b combines.

    The result is None if the name is itself a column, or if one of its parts is not.
    """
    parts = name_parts(name)
    is_joined = len(parts) > 1 and name not in columns and all(part in columns for part in parts)
    return parts if is_joined else None


def pair_codes(first: Ints, second: Ints) -> Ints:
    """Number the pairs of two codes in order of first appearance, with -1 where either is -1."""
    both = (first >= 0) & (second >= 0)
    codes = np.full(len(both), -1, np.intp)
    codes[both] = group((first * (second.max(initial=0) + 1) + second)[both], "").codes
    return codes


def group_columns(table: Any, names: Sequence[str]) -> Grouping:
    """Group a pandas table's rows by these columns. With several, the labels are tuples."""
    first, *others = (group(table[name], name) for name in names)
    if not others:
        return first
    codes = reduce(pair_codes, [other.codes for other in others], first.codes)
    rows = np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))  # where each is first
    labels = zip(*(table[name].iloc[rows] for name in names), strict=True)
    return Grouping(":".join(names), codes, np.fromiter(labels, object, len(rows)))


def _title(values: object, name: str) -> str:
    title = getattr(values, "name", None)
    return title if isinstance(title, str) and title else name


def _label_array(values: Any, name: str) -> Array:
    # NumPy would turn [1, "1", nan] into strings, and long integers with a null into floats.
    if isinstance(values, np.ma.MaskedArray):
        values = values.tolist()
    elif hasattr(values, "null_count"):
        nulls = values.null_count() if callable(values.null_count) else values.null_count
        if hasattr(values, "to_pylist") and nulls:
            values = values.to_pylist()
        elif hasattr(values, "to_list") and nulls:
            values = values.to_list()
    if isinstance(values, list | tuple):
        kinds = set(map(type, values))
        if len(kinds) > 1 or tuple in kinds or list in kinds:
            return np.fromiter(values, object, len(values))
    array = np.asarray(values)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise InputError(
            f"{name} has shape {array.shape}. Pass one label for each row. Crossed and nested"
            " factors go in a dict, with a name for each."
        )
    return array.astype(object) if array.dtype.kind == "T" else array


def _code_objects(array: Array) -> tuple[Ints, Array]:
    """Code Python objects by their hashes, or with a dict if two hashes collide.

    The kernel is faster than a dict, because it can prefetch entries of its hash table.
    """
    array, hashes = np.ascontiguousarray(array), np.empty(len(array), np.intp)
    kernel.hash_objects(np.frombuffer(array, np.intp), hashes)
    codes, firsts = _encode(hashes)
    labels = array[firsts]
    if kernel.match_labels(np.frombuffer(array, np.intp), np.frombuffer(labels, np.intp), codes):
        return codes, labels
    code_of: defaultdict[Any, int] = defaultdict(itertools.count().__next__)
    codes = np.fromiter(map(code_of.__getitem__, array), np.intp, len(array))
    return codes, np.fromiter(code_of, object, len(code_of))


def _code_bytes(array: Array) -> tuple[Ints, Array]:
    if array.dtype.kind == "f":  # adding 0.0 turns -0.0 into 0.0, so equal numbers have equal bytes
        array = np.add(array, 0.0, dtype=array.dtype.type if array.itemsize <= 8 else float)
    codes, firsts = _encode(array)
    return codes, array[firsts]


def _encode(array: Array) -> tuple[Ints, Ints]:
    keys = np.ascontiguousarray(array).view(np.uint8).reshape(len(array), array.itemsize)
    codes = np.empty(len(array), np.intp)
    return codes, kernel.encode(keys, codes)
