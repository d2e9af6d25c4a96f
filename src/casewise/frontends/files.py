"""The one reader behind every command."""

import sys
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from casewise._errors import require
from casewise.frontends import cells, delimited

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Dialect:
    """What a user may have to say about a file. None is worked out from the file."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None


def read_table(
    path: str, wanted: Collection[str], labels: Collection[str], dialect: Dialect
) -> tuple["pd.DataFrame", list[str]]:
    """The wanted columns, under the names asked for, and notes on how they were read.

    A path of "-" is standard input, and a wanted name of "." is every column.
    """
    for module in ("pandas", "pyarrow"):
        require(module, "tables")
    from casewise.frontends import columns

    content = sys.stdin.buffer.read() if path == "-" else Path(path).read_bytes()
    named = [name for name in dict.fromkeys([*wanted, *labels]) if name != "."]
    notes: list[str] = []
    text = delimited.decode(content, dialect.encoding, notes)
    delimiter = dialect.delimiter or delimited.choose_delimiter(text, named)
    found = cells.collect(delimited.records(text, delimiter), named, "." in wanted)
    return columns.convert(found, labels, dialect.decimal, delimiter), notes
