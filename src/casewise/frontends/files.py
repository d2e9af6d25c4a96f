"""The one reader behind every command."""

import re
import sys
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from casewise._errors import InputError, require
from casewise.frontends import cells, delimited

if TYPE_CHECKING:
    import pandas as pd

SIGNATURES = {
    b"PK\x03\x04": "xlsx",
    b"PAR1": "Parquet",
    b"HEADER RECORD*******LIB": "XPT",
    b"<stata_dta>": "Stata",
}
UNREAD = {
    b"\xd0\xcf\x11\xe0": "is an old or encrypted workbook. Save it as .xlsx or CSV",
    b"\x1f\x8b": "is compressed. Pipe it through gunzip, and give - as its name",
    b"$FL2": "is from SPSS. Save it as CSV, xlsx or Stata",
    b"**COMPRESSED**": "is from SAS's PROC CPORT. Write it with the XPORT engine",
}


@dataclass(frozen=True)
class Dialect:
    """What a user may have to say about a file. None is worked out from the file."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    codes: bool = False  # of a Stata file, in place of their labels


def read_table(
    path: str, wanted: Collection[str], labels: Collection[str], dialect: Dialect
) -> tuple["pd.DataFrame", list[str]]:
    """The wanted columns, under the names asked for, and notes on how they were read.

    A path of "-" is standard input, and a wanted name of "." is every column.
    """
    for module in ("pandas", "pyarrow"):
        require(module, "tables")
    from casewise.frontends import columns, stored_tables, workbook

    if Path(path).is_dir():
        raise InputError(f"{path} is a folder. Only screen and deletion read many files.")
    content = sys.stdin.buffer.read() if path == "-" else Path(path).read_bytes()
    named, everything = cells.asked_for(wanted, labels)
    kind, notes = _kind(content), list[str]()
    if dialect.sheet is not None and kind != "xlsx":
        raise InputError("--sheet is for an .xlsx workbook, and this file is none.")
    if dialect.delimiter is not None and kind != "text":
        raise InputError(f"--delimiter is for text, and this file is {kind}.")
    if kind == "xlsx":
        found = workbook.read(content, dialect.sheet, named, everything)
        return columns.convert(found, labels, dialect.decimal, columns.WORKBOOK), notes
    if kind != "text":
        frame, value_labels = stored_tables.read(
            kind, content, named, everything, dialect.encoding, notes
        )
        for name, own in () if dialect.codes else value_labels.items():
            frame[name] = stored_tables.with_value_labels(frame[name], own, name in labels, notes)
        return columns.convert_stored(frame, labels, dialect.decimal, notes), notes
    text = delimited.decode(content, dialect.encoding, notes)
    delimiter = dialect.delimiter or delimited.choose_delimiter(text, named)
    found = cells.collect(delimited.records(text, delimiter), named, everything)
    return columns.convert(found, labels, dialect.decimal, delimiter), notes


def _kind(content: bytes) -> str:
    """By the content, as standard input has no name, and a name can mislead."""
    for signature, remedy in UNREAD.items():
        if content.startswith(signature):
            raise InputError(f"The file {remedy}.")
    if re.match(rb"[\x68-\x73][\x01\x02]\x01\x00", content):  # before Stata 13
        return "Stata"
    if re.match(rb"PAR1[ -~]{4}", content):  # a header, such as PAR1,PAR2
        return "text"
    return next((kind for start, kind in SIGNATURES.items() if content.startswith(start)), "text")
