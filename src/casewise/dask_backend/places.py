"""Record each partition's place in the table, and check that every pass reads the same rows."""

import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from casewise._errors import InputError

SAME_ROWS = (
    "Each pass must read the same rows in the same order, which merge, shuffle and set_index do"
    " not promise. Persist the table, or write it to files."
)
# `_checksum` folds a column's 64-bit words into a matrix that is FOLD wide. The width is odd, so
# that flipping every sign changes the sum of each row of that matrix.
FOLD = 1021
FOLDED = 1 << 32  # is added to a folded checksum, to tell it from an older pickle's plain CRC


@contextmanager
def in_partition(number: int) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"In partition {number}: {error}") from None


class Fingerprint(NamedTuple):
    rows: int
    checksums: dict[str, int]


def fingerprint(frame: Any) -> Fingerprint:
    return Fingerprint(len(frame), {name: _checksum(values) for name, values in frame.items()})


def _checksum(values: Any, folded: bool = True) -> int:
    """Return a CRC of the row and column sums of the values' words, laid out as a matrix.

    That is far faster than a CRC of the words themselves, and any change to fewer than four words
    alters the sums.
    """
    if not (isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf"):
        values = pd.util.hash_pandas_object(values, index=False, categorize=values.dtype != object)
    content = np.ascontiguousarray(values).view(np.uint8)
    if not folded:
        return zlib.crc32(content.data)
    cut = len(content) - len(content) % (8 * FOLD)
    words = content[:cut].view(np.uint64).reshape(-1, FOLD)
    sums = np.concatenate([words.sum(axis=0), words.sum(axis=1)])
    return FOLDED + zlib.crc32(content[cut:].data, zlib.crc32(sums.data))


def _check_count(before: int, now: int) -> None:
    if now != before:
        raise InputError(f"There were {before:,} rows, and now are {now:,}. {SAME_ROWS}")


@dataclass(frozen=True)
class Place:
    """A partition's place in the table, with the checksums of its columns."""

    number: int
    start: int
    rows: int
    checksums: dict[str, int]

    def check(self, now: Fingerprint) -> None:
        with in_partition(self.number):
            _check_count(self.rows, now.rows)
            for name, before in self.checksums.items():
                if now.checksums[name] != before:
                    raise InputError(f"Column {name!r} has changed, or its order has. {SAME_ROWS}")

    @contextmanager
    def reading(self, frame: Any) -> Iterator[None]:
        """Check that the partition's rows are unchanged, and name it in any error in their use."""
        now = {name: _checksum(frame[name], old >= FOLDED) for name, old in self.checksums.items()}
        self.check(Fingerprint(len(frame), now))
        with in_partition(self.number):
            yield


def places_of(prints: Sequence[Fingerprint], earlier: Sequence[Place] = ()) -> tuple[Place, ...]:
    """Return each partition's place.

    The `earlier` checksums still hold, unless Dask has cut the table anew for other columns.
    """
    sizes, before = [part.rows for part in prints], [place.rows for place in earlier]
    if earlier:
        _check_count(sum(before), sum(sizes))
    starts = np.cumsum([0, *sizes]).tolist()
    return tuple(
        Place(k, starts[k], rows, checksums | (earlier[k].checksums if sizes == before else {}))
        for k, (rows, checksums) in enumerate(prints)
    )
