"""The cells of an xlsx workbook."""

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

from casewise._errors import InputError, listing, reading, require, suggestion
from casewise.frontends import cells

MAX_UNPACKED = 200_000_000
UNSAVED_FORMULA = re.compile(rb"</f>(?!\s*<v>[^<])")


def read(
    content: bytes, sheet: str | None, wanted: Collection[str], everything: bool
) -> cells.Cells:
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
        chosen, formulas = _choose(book.worksheets, sheet, wanted), None
        sheets = (name for name in archive.namelist() if "worksheets/" in name)
        if any(UNSAVED_FORMULA.search(archive.read(name)) for name in sheets):
            formulas = books.enter_context(closing(load(io.BytesIO(content))))[chosen.title]
        return cells.collect(_records(chosen, formulas), wanted, everything, ragged=True)


def _choose(sheets: list[Any], name: str | None, wanted: Collection[str]) -> Any:
    titles = [sheet.title for sheet in sheets]
    if name is not None:
        named = [sheet for sheet in sheets if cells.fold(sheet.title) == cells.fold(name)]
        if not named:
            raise InputError(f"--sheet {name!r} is not in the workbook. {suggestion(name, titles)}")
        return named[0]
    shown = [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets
    matches = [
        cells.find_header(list(islice(_records(sheet), cells.HEADER_SEARCH)), wanted)[1]
        for sheet in shown
    ]
    best = [sheet for sheet, count in zip(shown, matches, strict=True) if count == max(matches)]
    if len(best) > 1 and max(matches):
        raise InputError(
            f"The sheets {listing(sheet.title for sheet in best)} all have these columns."
            " Choose one with --sheet."
        )
    return best[0]


def _records(sheet: Any, formulas: Any = None) -> Iterator[cells.Record]:
    """`formulas` is the same sheet, opened for its formulas in place of their values."""
    for own in filter(None, (sheet, formulas)):
        own.reset_dimensions()  # some programs declare too few rows, or a million empty ones
    twins = repeat(()) if formulas is None else formulas.iter_rows()
    for line, (row, twin) in enumerate(zip(sheet.iter_rows(), twins, strict=False), 1):
        texts = list(map(_text, row))
        for place, cell in enumerate(twin):
            if cell.data_type == "f" and not texts[place] and row[place].data_type == "n":
                texts[place] = cells.UNSAVED
        if any(texts):
            yield line, texts


def _text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, datetime.datetime):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, bool):
        return str(value).upper()
    if not isinstance(value, int | float):
        return str(value)
    if value % 1 or abs(value) >= 1e16:
        return repr(value).replace(".", cells.POINT)
    padded = re.fullmatch("0+", cell.number_format or "")  # as in a label shown as 007
    return str(int(value)).zfill(len(padded[0]) if padded else 0)
