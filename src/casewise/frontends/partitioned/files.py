"""Parquet files as a Dask table, read as the command line reads one file."""

import glob
import re
from collections.abc import Collection
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import dask.dataframe
import pandas as pd
import pyarrow.parquet

from casewise._errors import InputError, reading
from casewise.frontends.cells import asked_for
from casewise.frontends.columns import convert_stored
from casewise.frontends.stored_tables import parquet_columns, stored_names

PARTITION_CELLS = 6_000_000


@dataclass(frozen=True)
class Piece:
    path: str
    names: dict[str, str]
    row_groups: list[int]
    start: int


def read_parquet_files(
    pattern: str, wanted: Collection[str], labels: Collection[str], decimal: str | None
) -> tuple[Any, list[str]]:
    """Rows are labelled from 0 through all the files, in the order of their names."""
    named, everything = asked_for(wanted, labels)
    pieces: list[Piece] = []
    start = 0
    for path in _paths(pattern):
        try:
            with reading("Parquet"), pyarrow.parquet.ParquetFile(path) as file:
                names = stored_names(file.schema_arrow.names, named, everything)
                about = file.metadata
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        if pieces and names.keys() != pieces[0].names.keys():
            raise InputError(f"{path} and {pieces[0].path} have different columns.")
        room = 0
        for number in range(about.num_row_groups):
            rows = about.row_group(number).num_rows
            if rows and rows * len(names) > room:
                pieces.append(Piece(path, names, [], start))
                room = PARTITION_CELLS
            if rows:
                pieces[-1].row_groups.append(number)
            start, room = start + rows, room - rows * len(names)
    if not pieces:
        raise InputError(f"{pattern} has no rows.")
    notes: list[str] = []
    order = list(pieces[0].names)
    like = _read(order, labels, decimal, notes, pieces[0])[:0]
    read = partial(_read, order, labels, decimal, [])
    return dask.dataframe.from_map(read, pieces, meta=like, enforce_metadata=False), notes


def _paths(pattern: str) -> list[str]:
    if Path(pattern).is_dir():
        found = [str(path) for path in Path(pattern).rglob("[!._]*.parquet")]
    else:
        found = [pattern] if Path(pattern).exists() else glob.glob(pattern, recursive=True)
    if not found:
        raise InputError(f"{pattern} matches no Parquet file.")

    def natural(path: str) -> list[Any]:  # part.2 before part.10
        return [int(t) if k % 2 else t for k, t in enumerate(re.split(r"([0-9]+)", path))]

    return [str(Path(path).absolute()) for path in sorted(found, key=natural)]


def _read(
    order: list[str], labels: Collection[str], decimal: str | None, notes: list[str], piece: Piece
) -> pd.DataFrame:
    try:
        with reading("Parquet"), pyarrow.parquet.ParquetFile(piece.path) as file:
            frame = parquet_columns(
                file, {name: piece.names[name] for name in order}, piece.row_groups
            )
        frame = convert_stored(frame, labels, decimal, notes)
    except InputError as error:
        raise InputError(f"{piece.path}, from row group {piece.row_groups[0]}: {error}") from None
    return frame.set_axis(pd.RangeIndex(piece.start, piece.start + len(frame)))
