"""Read the cells of an xlsx workbook."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Collection, Iterator
from contextlib import ExitStack, closing
from functools import partial
from itertools import islice, repeat
from typing import Any

from casewise._errors import InputError, reading, require
from casewise.frontends import cells
from casewise.frontends.header_rows import Record
from casewise.frontends.request import POINT, Dialect, Wanted

MAX_UNPACKED = 200_000_000
ZEROS = (0, datetime.time(), datetime.timedelta(), datetime.datetime(1904, 1, 1))  # by format
FORMULA = re.compile(rb"</(?:\w+:)?f>")
UNSAVED_FORMULA = re.compile(rb"</(?:\w+:)?f>(?!\s*<(?:\w+:)?v>[^<])")
# A program that cannot work formulas out saves 0 for each, and asks the next one to calculate.
UNCALCULATED = re.compile(rb"""\bfullCalcOnLoad=["'](?:1|true)|calcId="124519"[^>]*calcOnSave="0""")
SHOWS_DATE = re.compile(r"(?i)(?:\[[^]]*]|[^[])*[yd]")  # a format, outside brackets as in [Red]


def read(content: bytes, wanted: Wanted, dialect: Dialect) -> cells.Cells:
    openpyxl = require("openpyxl", "tables")
    with reading("an xlsx workbook"), warnings.catch_warnings(), ExitStack() as books:
        warnings.simplefilter("ignore")  # of styles and extensions that it does not keep
        archive = zipfile.ZipFile(io.BytesIO(content))
        # zipfile reads no further than these sizes, so a false one does no harm.
        unpacked = sum(part.file_size for part in archive.infolist())
        if unpacked > MAX_UNPACKED:
            raise InputError(
                f"The workbook unpacks to {unpacked / 1e6:,.0f} MB, and the limit is"
                f" {MAX_UNPACKED / 1e6:,.0f} MB. Save the sheet as CSV."
            )
        load = partial(openpyxl.load_workbook, read_only=True, keep_links=False)
        book = books.enter_context(closing(load(io.BytesIO(content), data_only=True)))
        chosen, formulas = _choose(book.worksheets, dialect.sheet, wanted.sought), None
        parts = archive.namelist()
        # openpyxl reports fullCalcOnLoad whether or not the workbook has it.
        zeros = any(UNCALCULATED.search(archive.read(n)) for n in parts if n.endswith("book.xml"))
        doubtful = FORMULA if zeros else UNSAVED_FORMULA
        if any(doubtful.search(archive.read(name)) for name in parts if "worksheets/" in name):
            formulas = books.enter_context(closing(load(io.BytesIO(content))))[chosen.title]
        return cells.collect(_records(chosen, formulas, zeros), wanted, dialect.header_rows)


def _choose(sheets: list[Any], name: str | None, wanted: Collection[str]) -> Any:
    by_title = {sheet.title: sheet for sheet in sheets}
    shown = [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets
    matches = {}
    for sheet in shown if name is None else ():
        sample = list(islice(_records(sheet), cells.HEADER_SEARCH))
        _, matches[sheet.title] = cells.find_header(sample, wanted)
    return by_title[cells.choose_table(matches, list(by_title), name, "sheets")]


def _records(sheet: Any, formulas: Any = None, zeros: bool = False) -> Iterator[Record]:
    """Yield each row that is not blank as text, and mark formulas that have no saved value.

    `formulas` is the same sheet, opened for its formulas in place of their values. With `zeros`, a
    formula's saved value of 0 is only a placeholder.
    """
    from openpyxl.utils import range_boundaries

    # The ranges that array formulas fill, whose other cells look like constants
    arrays: list[Any] = []
    for opened in filter(None, (sheet, formulas)):
        opened.reset_dimensions()  # some programs declare too few rows, or a million empty ones
    twins = repeat(()) if formulas is None else formulas.iter_rows()
    for line, (row, twin) in enumerate(zip(sheet.iter_rows(), twins, strict=False), 1):
        texts = list(map(_text, row))
        for place, cell in enumerate(twin):
            if span := getattr(cell.value, "ref", None):
                arrays.append(range_boundaries(span))
            computed = cell.data_type == "f" or any(
                left <= place + 1 <= right and top <= line <= bottom
                for left, top, right, bottom in arrays
            )
            unsaved = not texts[place] and row[place].data_type == "n"
            if computed and (unsaved or (zeros and row[place].value in ZEROS)):
                texts[place] = cells.UNSAVED
        arrays = [span for span in arrays if span[3] > line]
        if any(texts):
            yield line, texts


def _text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, datetime.datetime):
        if value.year == 1900 and not SHOWS_DATE.match(cell.number_format):
            from openpyxl.utils.datetime import to_excel

            # A clock time of 24:00 or more
            return str(datetime.timedelta(milliseconds=round(86_400_000 * to_excel(value))))
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, bool):
        return str(value).upper()
    if not isinstance(value, int | float):
        return str(value)
    if value % 1 or abs(value) >= 1e16:
        return repr(value).replace(".", POINT)
    padded = re.fullmatch("0+", cell.number_format or "")  # as in a label shown as 007
    return str(int(value)).zfill(len(padded[0]) if padded else 0)
