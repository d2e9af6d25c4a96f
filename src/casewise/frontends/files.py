"""Read a table from a file of any supported format, for every command."""

import re
import sys
from collections.abc import Collection
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING

from casewise._errors import InputError, require
from casewise.frontends import archives, cells, code_pages
from casewise.frontends.request import Dialect, Wanted

if TYPE_CHECKING:
    import pandas as pd

SIGNATURES = {
    b"PK\x03\x04": "xlsx",
    b"PAR1": "Parquet",
    b"HEADER RECORD*******LIB": "XPT",
    b"<stata_dta>": "Stata",
    b"$FL2": "SPSS",
    b"$FL3": "SPSS",
    bytes(12) + bytes.fromhex("c2ea8160b31411cf"): "SAS",
}
UNREAD = {
    b"\xd0\xcf\x11\xe0": "is an old or encrypted workbook. Save it as .xlsx or CSV",
    b"**COMPRESSED**": "is from SAS's PROC CPORT. Write it with the XPORT engine",
}
# A workspace from save, or one object from saveRDS in its portable, native or text form
R_DATA = (
    rb"RD[XBA][23]\r?\n|X\n\0{3}[\x02\x03]|B\n[\x02\x03]\0{3}"
    rb"|A\s+(?:2\s+\d+\s+131840|3\s+\d+\s+197888)\s"
)


def read_table(
    path: str,
    wanted: Collection[str],
    labels: Collection[str],
    dialect: Dialect,
    optional: Collection[str] = (),
    may_be_empty: bool = False,
) -> tuple["pd.DataFrame", list[str]]:
    """Return the wanted columns, under the names asked for, and notes on how they were read.

    A path of "-" is standard input, and a wanted name of "." is every column. An `optional`
    name is read only if the file has a column of exactly that name.
    """
    for module in ("pandas", "pyarrow"):
        require(module, "tables")
    from casewise.frontends import columns, stored_tables, workbook

    if Path(path).is_dir():
        raise InputError(f"{path} is a folder. Only screen and deletion read many files.")
    content = archives.unpack(sys.stdin.buffer.read() if path == "-" else Path(path).read_bytes())
    asked = replace(Wanted.of(wanted, labels, optional), may_be_empty=may_be_empty)
    kind, notes = _kind(content), list[str]()
    if dialect.sheet is not None and kind not in ("xlsx", "R data"):
        raise InputError(f"--sheet is for a workbook or R data, and this file is {kind}.")
    if dialect.delimiter is not None and kind != "text":
        raise InputError(f"--delimiter is for text, and this file is {kind}.")
    if dialect.header_rows > 1 and kind not in ("text", "xlsx"):
        raise InputError(f"--header-rows is for text or a workbook, and this file is {kind}.")
    if kind == "xlsx":
        grid = workbook.read(content, asked, dialect)
        return columns.convert(grid, labels, dialect, columns.WORKBOOK, notes), notes
    if kind == "text":
        grid, delimiter = _text_cells(content, asked, dialect, notes)
        return columns.convert(grid, labels, dialect, delimiter, notes), notes
    frame, value_labels = stored_tables.read(kind, content, asked, labels, dialect, notes)
    for name, label_of in () if dialect.codes else value_labels.items():
        # A code for "no answer" is no level, whether --na gives the code or its label.
        unanswered = [code for code, label in label_of.items() if label in dialect.na]
        values = frame[name].mask(frame[name].isin(unanswered))
        values = columns.without_missing(values, dialect.na, dialect.decimal or ".")
        frame[name] = stored_tables.with_value_labels(values, label_of, name in labels, notes)
    return columns.convert_stored(frame, labels, dialect, notes), notes


def _text_cells(
    content: bytes, wanted: Wanted, dialect: Dialect, notes: list[str]
) -> tuple[cells.Cells, str]:
    from casewise.frontends import delimited

    text, guessed = code_pages.decode(content, dialect.encoding)
    try:
        grid, delimiter = delimited.read(text, wanted, dialect)
    except InputError:
        if guessed:  # a column may seem absent because its name is garbled
            code_pages.check_western([text], [])
        raise
    if guessed:
        notes += code_pages.check_western(chain(grid.columns, *grid.columns.values()), [text])
    return grid, delimiter


def _kind(content: bytes) -> str:
    """Identify the format by the content, as standard input has no name and a name can mislead."""
    for signature, remedy in UNREAD.items():
        if content.startswith(signature):
            raise InputError(f"The file {remedy}.")
    if re.match(rb"[\x68-\x73][\x01\x02]\x01\x00", content):  # before Stata 13
        return "Stata"
    if re.match(R_DATA, content):
        return "R data"
    if re.match(rb"PAR1[ -~]{4}", content):  # a header, such as PAR1,PAR2
        return "text"
    return next((kind for start, kind in SIGNATURES.items() if content.startswith(start)), "text")
