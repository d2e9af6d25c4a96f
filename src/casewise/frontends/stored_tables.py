"""Read the formats that store each column's type: Parquet, R, SAS, SPSS and Stata."""

import io
import re
from collections.abc import Collection, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from casewise._errors import InputError, reading, require
from casewise._memory import check_fits
from casewise.frontends import code_pages, r_data
from casewise.frontends.arrow import from_arrow
from casewise.frontends.columns import is_text
from casewise.frontends.display_formats import as_displayed
from casewise.frontends.request import FIRST_COLUMN, Dialect, Wanted

XPT_RECORD = 80
READERS = {"XPT": "read_xport", "SAS": "read_sas7bdat", "SPSS": "read_sav", "Stata": "read_dta"}
NEW_STATA = rb"<stata_dta><header><release>(?!117)"
ValueLabels = dict[str, dict[Any, str]]


def read(
    kind: str,
    content: bytes,
    wanted: Wanted,
    groupings: Collection[str],
    dialect: Dialect,
    notes: list[str],
) -> tuple[pd.DataFrame, ValueLabels]:
    """Return the wanted columns and their value labels. The `groupings` serve only as labels."""
    labels: ValueLabels = {}
    with reading(kind):
        if kind == "Parquet":
            frame = _parquet(content, wanted)
        elif kind == "R data":
            frame, labels = r_data.read(content, wanted, dialect)
        else:
            frame, labels = _by_readstat(kind, content, wanted, groupings, dialect.encoding, notes)
    if not len(frame) and not wanted.may_be_empty:
        raise InputError("The file has no rows.")
    return frame, labels


def stored_names(header: list[str], wanted: Wanted) -> dict[str, str]:
    """Map each wanted column to its name in the file. pandas' unnamed index is left out."""
    titles = ["" if re.fullmatch(r"__index_level_\d+__", name) else name.strip() for name in header]
    return {name: header[j] for name, j in wanted.places(titles).items()}


def open_parquet(source: str | io.BytesIO) -> Any:
    try:
        return require("pyarrow.parquet", "tables").ParquetFile(source)
    except NotImplementedError as error:  # Arrow needs the type of every column, used or not
        raise InputError(
            f"The file has a column of a type that Arrow cannot read ({error}). Drop that column or"
            " convert it to text, and save the file again."
        ) from None


def _parquet(content: bytes, wanted: Wanted) -> pd.DataFrame:
    source = open_parquet(io.BytesIO(content))
    header, rows = source.schema_arrow.names, source.metadata.num_rows
    index = (source.schema_arrow.pandas_metadata or {}).get("index_columns", ())
    if any(name is FIRST_COLUMN for name in wanted.named):  # pandas stores its index last
        header.sort(key=lambda name: name not in index)
    names = stored_names(header, wanted)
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
    wanted: Wanted,
    groupings: Collection[str],
    encoding: str | None,
    notes: list[str],
) -> tuple[pd.DataFrame, ValueLabels]:
    # pyreadstat knows only some of the formats of dates, so it is left to convert none.
    reader = partial(
        getattr(require("pyreadstat", "tables"), READERS[kind]), disable_datetime_conversion=True
    )
    if kind == "XPT":
        _check_transport(content)
    # ReadStat takes Stata's files before version 14, which name no encoding, for Windows-1252.
    guessed = encoding is None and kind == "Stata" and not re.match(NEW_STATA, content)
    try:
        frame, about = reader(io.BytesIO(content), encoding=encoding)
    except Exception as error:
        undecoded = isinstance(error, UnicodeError) or "byte sequence" in str(error)
        if not undecoded:
            raise
        if encoding is not None:
            raise InputError(
                f"The file's text is not {encoding}. Give another --encoding."
            ) from None
        # Latin-1 passes every byte through.
        frame, about = reader(io.BytesIO(content), encoding="ISO-8859-1")
        guessed = True
        _as_western(frame, about.variable_value_labels)
    if kind == "XPT":
        _check_last_row(content, len(frame) * sum(about.variable_storage_width.values()))
    labels = about.variable_value_labels
    try:
        names = stored_names(list(frame), wanted)
    except InputError:
        if guessed:  # a column may seem absent because its name is garbled
            code_pages.check_western(list(frame), _texts(frame, labels, frame))
        raise
    if guessed:
        used = _texts(frame, labels, names.values())
        notes += code_pages.check_western(used, _texts(frame, labels, frame))
    columns = {
        name: as_displayed(
            frame[stored].where(frame[stored].notna(), np.nan),
            kind,
            about.original_variable_types[stored] or "",
            [] if name in groupings else notes,
        )
        for name, stored in names.items()
    }
    value_labels = {name: labels[stored] for name, stored in names.items() if stored in labels}
    return pd.DataFrame(columns).infer_objects(), value_labels


def _as_western(frame: pd.DataFrame, labels: ValueLabels) -> None:
    """Reinterpret text that was read as Latin-1 as Windows-1252, in place."""
    table = dict(enumerate(code_pages.WESTERN))
    for name, values in frame.items():
        if is_text(values):
            frame[name] = values.str.translate(table)
    for name, label_of in labels.items():
        labels[name] = {code: label.translate(table) for code, label in label_of.items()}


def _texts(frame: pd.DataFrame, labels: ValueLabels, names: Iterable[Any]) -> Iterator[str]:
    for name in names:
        yield name
        yield from labels.get(name, {}).values()
        if is_text(frame[name]):
            yield from frame[name].dropna().unique()


def _check_last_row(content: bytes, length: int) -> None:
    start = content.index(b"HEADER RECORD*******OBS") + XPT_RECORD
    if content[start + length :].strip(b" \0"):
        raise InputError("The XPT file ends within a row, so it is cut short. Copy it again.")


def _check_transport(content: bytes) -> None:
    """Refuse an XPT file that is cut short or holds several data sets.

    The format does not record the number of rows, so the reader itself cannot tell.
    """
    if len(content) % XPT_RECORD:
        raise InputError("The XPT file is cut short, or was copied as text. Copy it again.")
    if content.count(b"HEADER RECORD*******MEMB") > 1:
        raise InputError("The XPT file holds several data sets. Write one to a file of its own.")


def with_value_labels(
    values: "pd.Series[Any]", labels: dict[Any, str], grouping: bool, notes: list[str]
) -> "pd.Series[Any]":
    """Convert codes to a factor if each has a distinct label.

    A column with labels on only some values, such as 99 for "refused", is left as it is.
    """
    codes = [code for code in sorted(values.dropna().unique()) if code != ""]
    named = [code for code in codes if code in labels]
    if not named:
        return values
    whole = len({labels[code] for code in named}) == len(codes)
    text = isinstance(named[0], str)
    example = f"{named[0]:{'' if text else 'g'}} has the label {labels[named[0]]!r}"
    if not grouping and (whole or not text):
        notes.append(
            f"Column {values.name!r} was read as categories, as {example} (see --codes)."
            if whole
            else f"Column {values.name!r} was read as numbers, though {example} (see --factor)."
        )
    if not whole:
        return values
    return values.map(labels).astype(pd.CategoricalDtype([labels[code] for code in codes]))
