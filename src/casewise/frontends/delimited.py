"""Read the cells of a delimited text file, whatever program saved it."""

import csv
import io
import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from itertools import islice

from casewise._errors import InputError
from casewise.frontends import row_names
from casewise.frontends.cells import HEADER_SEARCH, Cells, collect, find_header
from casewise.frontends.header_rows import Record
from casewise.frontends.request import FIRST_COLUMN, Dialect, Wanted

DELIMITERS = ",;\t|"


def read(text: str, wanted: Wanted, dialect: Dialect) -> tuple[Cells, str]:
    """Return the wanted cells, and the delimiter between them."""
    titles = [name for name in wanted.named if name is not FIRST_COLUMN]
    delimiter = dialect.delimiter or choose_delimiter(text, titles, dialect.decimal)

    def has_row_names(header: list[str], below: list[Record], notes: list[str]) -> bool:
        rows = [cells for _, cells in below]
        named = row_names.could_be_named(header, rows)
        if named:
            quoted = row_names.QUOTED.match(text) is not None
            guessed_comma = delimiter == "," and dialect.delimiter is None
            notes += row_names.check(rows, below[0][0], quoted, guessed_comma)
        return named

    return collect(records(text, delimiter), wanted, dialect.header_rows, has_row_names), delimiter


def records(text: str, delimiter: str) -> Iterator[Record]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            # A stray quote swallows the lines after it, delimiters and all.
            if reader.line_num > line and (
                any(_holds_rows(cell, cells, delimiter) for cell in cells)
                or _fuses_rows(cells, delimiter)
            ):
                raise csv.Error(f"a quote joins it to the lines up to {reader.line_num}")
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"Line {line} cannot be read ({error}). Check its quotes: a cell that is one, such as"
            ' a ditto mark, is written """".'
        ) from None


def _holds_rows(cell: str, cells: list[str], delimiter: str) -> bool:
    later = cell.split("\n")[1:]
    least = max(len(cells) - 1, 1)
    return bool(later) and sum(t.count(delimiter) >= least for t in later) >= max(len(later) - 1, 1)


def _fuses_rows(cells: list[str], delimiter: str) -> bool:
    """Tell whether each line would be a whole row if its quotes, such as ditto marks, were text."""
    lines = [line for line in delimiter.join(cells).split("\n") if line.strip()]
    if len(lines) < 2 or any(line.count(delimiter) < len(cells) - 1 for line in lines):
        return False
    # In prose, a comma follows a word and has a space after it.
    mark = re.escape(delimiter)
    unlike_prose = mark if delimiter in "\t|" else rf"^\s*{mark}|{mark}\s*$|{mark}\S"
    return any("\n" in cell and re.search(unlike_prose, cell) for cell in cells)


def choose_delimiter(text: str, wanted: Collection[str], decimal: str | None) -> str:
    """Choose the delimiter that finds the most wanted names, and then the most regular rows."""
    declared = re.match(r'"?sep=(.)"?\s*[\r\n]', text)
    if declared:
        return declared[1]

    def table(delimiter: str) -> tuple[list[list[str]], int]:
        """Return the first rows from the header on, and how many wanted names the header has."""
        sample: list[Record] = []
        with suppress(InputError):  # raised again if this delimiter is chosen
            sample.extend(islice(records(text[:1_000_000], delimiter), HEADER_SEARCH))
        place, matches = find_header(sample, wanted)
        return [cells for _, cells in sample[place:] if cells] or [[]], matches

    def merit(delimiter: str) -> tuple[int, float]:
        (header, *rows), matches = table(delimiter)
        named = row_names.could_be_named(header, rows)
        regular = 1 + sum(len(row) == len(header) + named for row in rows)
        return matches, (len(header) > 1) * regular / (1 + len(rows))

    # Prose has spaces too, so they must show more of the names than any other does.
    best = max(DELIMITERS, key=merit)
    (header, *rows), matches = table(best)
    if matches < len(wanted) and merit(" ")[0] == len(wanted):
        return " "
    if len(header) > 1:
        return best
    if quoted := row_names.QUOTED.match(text):
        return quoted[1]
    # A file of one column needs no delimiter, so its commas belong to its cells.
    has_commas = any(cell.strip() for row in rows for cell in row[1:])
    return "\t" if has_commas and (decimal or not row_names.could_be_named(header, rows)) else best
