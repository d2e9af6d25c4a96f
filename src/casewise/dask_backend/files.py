"""Read Parquet files as a Dask table, in the way that the command line reads one file."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from typing import Any

import dask
import dask.dataframe
import pandas as pd
import pyarrow

from casewise._errors import InputError, reading
from casewise.dask_backend.folders import Keys, find_files
from casewise.dask_backend.graph import Parts
from casewise.frontends import columns
from casewise.frontends.request import Dialect, Wanted
from casewise.frontends.spellings import Spelling, Witness
from casewise.frontends.stored_tables import open_parquet, parquet_columns, stored_names

PARTITION_CELLS = 6_000_000
MOST_SHARED_LEVELS = 5000  # more can only be clusters, whose order does not matter
SURVEYED_AT_ONCE = 256  # pieces, as each sends back its levels
KINDS = {
    "text": (pyarrow.types.is_string, pyarrow.types.is_large_string, pyarrow.types.is_string_view),
    "categories": (pyarrow.types.is_dictionary,),
    "numbers": (pyarrow.types.is_integer, pyarrow.types.is_floating, pyarrow.types.is_decimal),
    "dates": (pyarrow.types.is_date, pyarrow.types.is_timestamp),
    "durations": (pyarrow.types.is_duration, pyarrow.types.is_time),
    "logicals": (pyarrow.types.is_boolean,),
}


@dataclass(frozen=True)
class Piece:
    """Some row groups of one file."""

    path: str
    names: dict[str, str]  # the file's own name for each column that it holds
    keys: Keys  # the other columns, which its folders' names give
    row_groups: list[int]
    start: int  # in the whole table
    line: int  # in the file

    def read(self, wanted: Collection[str]) -> pd.DataFrame:
        names = {name: self.names[name] for name in wanted if name in self.names}
        with reading("Parquet"), open_parquet(self.path) as file:
            rows = sum(file.metadata.row_group(k).num_rows for k in self.row_groups)
            frame = parquet_columns(file, names, self.row_groups) if names else pd.DataFrame()
        frame = frame.reindex(pd.RangeIndex(rows))
        for name in self.keys.keys() & set(wanted):
            frame[name] = pd.Series(self.keys[name], frame.index, columns.STRING)
        return frame[list(wanted)]


@dataclass(frozen=True)
class Reader:
    """Gives each piece the types and levels that one file of all the rows would have."""

    order: list[str]
    labels: Collection[str]
    dialect: Dialect
    spellings: dict[str, Spelling] = field(default_factory=dict)
    levels: dict[str, Any] = field(default_factory=dict)

    def read(self, piece: Piece, notes: list[str] | None = None) -> pd.DataFrame:
        with _in_file(piece.path):
            frame = columns.convert_stored(
                piece.read(self.order), self.labels, self.dialect,
                [] if notes is None else notes, self.spellings,
            )  # fmt: skip
        for name, levels in self.levels.items():
            frame[name] = frame[name].cat.set_categories(levels)
        return frame.set_axis(pd.RangeIndex(piece.start, piece.start + len(frame)))

    def survey(self, names: list[str], piece: Piece) -> dict[str, list[Any]]:
        """Return the levels of each label column, and the witnesses of each text's spelling."""
        seen: dict[str, list[Any]] = {}
        with _in_file(piece.path):
            frame = piece.read(names)
            frame.index += piece.line
            for name in names:
                if name in self.labels:
                    factor = columns.convert_stored(frame[[name]], [name], self.dialect, [])[name]
                    seen[name] = factor.cat.categories[: MOST_SHARED_LEVELS + 1].tolist()
                elif columns.is_text(frame[name]):
                    seen[name] = columns.stored_witnesses(frame[name], self.dialect, piece.path)
        return seen


@contextmanager
def _in_file(path: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def read_parquet_files(
    pattern: str,
    wanted: Collection[str],
    labels: Collection[str],
    dialect: Dialect,
    optional: Collection[str] = (),
) -> tuple[Any, list[str]]:
    """Return the table and notes on it. Rows are numbered from 0, in the files' order."""
    notes: list[str] = []
    pieces, kinds = _pieces(find_files(pattern, notes), Wanted.of(wanted, labels, optional))
    if not pieces:
        raise InputError(f"{pattern} has no rows.")
    factors = [name for name, stored_as in kinds.items() if "factor key" in stored_as]
    reader = _agreed(Reader(list(kinds), {*labels, *factors}, dialect), pieces, kinds, notes)
    like = reader.read(pieces[0], notes)[:0]
    with dask.config.set({"dataframe.convert-string": False}):  # it would make text of any object
        table = dask.dataframe.from_map(
            partial(Reader.read, reader), pieces, meta=like, enforce_metadata=False
        )
    return table, notes


def _pieces(
    files: dict[str, Keys], wanted: Wanted
) -> tuple[list[Piece], dict[str, dict[str, str]]]:
    """Cut the files into pieces, and record the kinds that each column is stored as.

    Each kind comes with the first file that has it.
    """
    pieces: list[Piece] = []
    kinds: dict[str, dict[str, str]] = {}
    start = 0
    for path, keys in files.items():
        with _in_file(path), reading("Parquet"), open_parquet(path) as file:
            about, stored = file.metadata, _stored_kinds(file.schema_arrow, keys)
            in_file = stored_names([name for name, _ in stored], wanted)
        if pieces and in_file.keys() != kinds.keys():
            raise InputError(f"{path} and {pieces[0].path} have different columns.")
        kind_of = dict(stored)
        names = {name: raw for name, raw in in_file.items() if not kind_of[raw].endswith("key")}
        given = {name: keys[raw] for name, raw in in_file.items() if name not in names}
        for name, raw in in_file.items() if about.num_rows else ():
            kinds.setdefault(name, {}).setdefault(kind_of[raw], path)
        room, line = 0, 1
        for number in range(about.num_row_groups):
            rows = about.row_group(number).num_rows
            if rows and rows * len(in_file) > room:
                pieces.append(Piece(path, names, given, [], start, line))
                room = PARTITION_CELLS
            if rows:
                pieces[-1].row_groups.append(number)
            start, line, room = start + rows, line + rows, room - rows * len(in_file)
    return pieces, kinds


def _kind_of(arrow_type: Any) -> str:
    return next((kind for kind, tests in KINDS.items() if any(t(arrow_type) for t in tests)), "")


def _stored_kinds(schema: Any, keys: Keys) -> list[tuple[str, str]]:
    """Return each column's name and kind. pandas records a folder key's place and type."""
    stored = [(entry.name, _kind_of(entry.type)) for entry in schema]
    about = (schema.pandas_metadata or {}).get("columns", [])
    places = {entry["name"]: place for place, entry in enumerate(about)}
    factors = {entry["name"] for entry in about if entry["pandas_type"] == "categorical"}
    given = [(k, "factor key" if k in factors else "key") for k in keys if k not in schema.names]
    if not given:
        return stored
    return sorted([*stored, *given], key=lambda entry: places.get(entry[0], len(about)))


def _agreed(
    reader: Reader, pieces: list[Piece], kinds: dict[str, dict[str, str]], notes: list[str]
) -> Reader:
    dialect, labels = reader.dialect, reader.labels
    for name, stored in kinds.items():
        clash = [kind for kind in stored if kind in ("numbers", "dates", "durations", "logicals")]
        if len(clash) > 1:
            one, other = (f"{kind} in {stored[kind]}" for kind in clash[:2])
            raise InputError(f"Column {name!r} holds {one}, and {other}. Give it one type.")
    texts = [name for name in kinds if name not in labels and kinds[name].keys() & {"text", "key"}]
    factors = [name for name in kinds if name in labels and "categories" not in kinds[name]]
    seen: dict[str, list[Witness]] = {name: [] for name in texts}
    distinct: dict[str, set[str]] = {name: set() for name in factors}
    # One piece goes first, as it mostly shows that a label has too many levels to go on with.
    for start, stop in pairwise([0, *range(1, len(pieces), SURVEYED_AT_ONCE), len(pieces)]):
        work = partial(reader.survey, [*seen, *distinct])
        for survey in (
            Parts.of_values(pieces[start:stop]).map(work).compute() if seen or distinct else ()
        ):
            for name in seen:
                seen[name] += survey.get(name, [])
            for name in distinct:
                distinct[name].update(survey[name])
        distinct = {
            name: values for name, values in distinct.items() if len(values) <= MOST_SHARED_LEVELS
        }
    spellings = {
        name: columns.stored_spelling(name, witnesses, dialect, notes, "text" in kinds[name])
        for name, witnesses in seen.items()
    }
    levels = {
        name: columns.sorted_levels(list(values), dialect.decimal or ".", dialect.date_order)
        for name, values in distinct.items()
    }
    return replace(reader, spellings=spellings, levels=levels)
