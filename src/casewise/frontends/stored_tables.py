"""The files that store each column's type: Parquet, SAS XPT and Stata."""

import io
import re
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
import pandas as pd

from casewise._errors import InputError, reading, require
from casewise._memory import check_fits
from casewise.frontends.cells import match_names
from casewise.frontends.delimited import NOT_UTF8
from casewise.frontends.tables import from_arrow

XPT_RECORD = 80
ValueLabels = dict[str, dict[Any, str]]


def read(
    kind: str,
    content: bytes,
    wanted: Collection[str],
    everything: bool,
    encoding: str | None,
    notes: list[str],
) -> tuple[pd.DataFrame, ValueLabels]:
    with reading(kind):
        frame, labels = (
            (_parquet(content, wanted, everything), {})
            if kind == "Parquet"
            else _by_readstat(kind, content, wanted, everything, encoding, notes)
        )
    if not len(frame):
        raise InputError("The file has no rows.")
    return frame, labels


def stored_names(header: list[str], wanted: Collection[str], everything: bool) -> dict[str, str]:
    """The file's own name for each wanted column. pandas' unnamed index is none of "everything"."""
    titles = ["" if re.fullmatch(r"__index_level_\d+__", name) else name.strip() for name in header]
    return {name: header[j] for name, j in match_names(titles, wanted, everything).items()}


def _parquet(content: bytes, wanted: Collection[str], everything: bool) -> pd.DataFrame:
    source = require("pyarrow.parquet", "tables").ParquetFile(io.BytesIO(content))
    names, rows = (
        stored_names(source.schema_arrow.names, wanted, everything),
        source.metadata.num_rows,
    )
    check_fits(
        16 * rows * len(names), f"Reading {rows:,} rows", "Give screen or deletion --output FOLDER."
    )
    return parquet_columns(source, names, range(source.num_row_groups))


def parquet_columns(source: Any, names: dict[str, str], row_groups: Iterable[int]) -> pd.DataFrame:
    table = source.read_row_groups(row_groups, list(dict.fromkeys(names.values())))
    return from_arrow(table.select(list(names.values())).rename_columns(list(names)))


def _by_readstat(
    kind: str,
    content: bytes,
    wanted: Collection[str],
    everything: bool,
    encoding: str | None,
    notes: list[str],
) -> tuple[pd.DataFrame, ValueLabels]:
    readstat = require("pyreadstat", "tables")
    if kind == "XPT":
        _check_transport(content)
    reader = readstat.read_xport if kind == "XPT" else readstat.read_dta
    try:
        frame, about = reader(io.BytesIO(content), encoding=encoding, dates_as_pandas_datetime=True)
    except UnicodeError:
        if encoding is not None:
            raise
        notes.append(NOT_UTF8)
        return _by_readstat(kind, content, wanted, everything, "WINDOWS-1252", notes)
    if kind == "XPT":
        _check_last_row(content, len(frame) * sum(about.variable_storage_width.values()))
    names, labels = stored_names(list(frame), wanted, everything), about.variable_value_labels
    columns = {name: frame[own].where(frame[own].notna(), np.nan) for name, own in names.items()}
    found = {name: labels[own] for name, own in names.items() if own in labels}
    return pd.DataFrame(columns).infer_objects(), found


def _check_last_row(content: bytes, length: int) -> None:
    start = content.index(b"HEADER RECORD*******OBS") + XPT_RECORD
    if content[start + length :].strip(b" \0"):
        raise InputError("The XPT file ends within a row, so it is cut short. Copy it again.")


def _check_transport(content: bytes) -> None:
    """The format records no number of rows, so a reader cannot tell where they end."""
    if len(content) % XPT_RECORD:
        raise InputError("The XPT file is cut short, or was copied as text. Copy it again.")
    if content.count(b"HEADER RECORD*******MEMB") > 1:
        raise InputError("The XPT file holds several data sets. Write one to a file of its own.")


def with_value_labels(
    values: "pd.Series[Any]", labels: dict[Any, str], grouping: bool, notes: list[str]
) -> "pd.Series[Any]":
    """A factor if each value has a label. A label on some, such as 99 for "refused", makes none."""
    codes = sorted(values.dropna().unique())
    named = [code for code in codes if code in labels]
    if not named:
        return values
    whole = len({labels[code] for code in named}) == len(codes)
    example = f"{named[0]:g} has the label {labels[named[0]]!r}"
    if not grouping:
        notes.append(
            f"Column {values.name!r} was read as categories, as {example} (see --codes)."
            if whole
            else f"Column {values.name!r} was read as numbers, though {example} (see --factor)."
        )
    if not whole:
        return values
    return values.map(labels).astype(pd.CategoricalDtype([labels[code] for code in codes]))
