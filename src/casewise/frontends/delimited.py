"""The cells of a delimited text file, whatever program saved it."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import suppress
from itertools import islice

from casewise._errors import InputError
from casewise.frontends.cells import HEADER_SEARCH, Record, find_header

DELIMITERS = ",;\t|"
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
NOT_UTF8 = "The file is not UTF-8, and was read as Windows-1252 (see --encoding)."


def decode(content: bytes, encoding: str | None, notes: list[str]) -> str:
    guessed = encoding is None and not content.startswith(tuple(mark for mark, _ in MARKS))
    encoding = encoding or next((name for mark, name in MARKS if content.startswith(mark)), None)
    if encoding is None:
        even, odd = content[0:2000:2].count(0), content[1:2000:2].count(0)
        wide = max(even, odd) > len(content[:2000]) / 4
        encoding = ("utf-16-be" if even > odd else "utf-16-le") if wide else "utf-8"
    for attempt in (encoding, "cp1252") if guessed and encoding == "utf-8" else (encoding,):
        try:
            text = content.decode(attempt)
        except LookupError:
            raise InputError(f"--encoding {attempt!r} is not an encoding of text.") from None
        except UnicodeError as error:
            failure = error
            if attempt == "utf-8":
                _refuse_damaged_utf8(content)
            continue
        if "\0" in text:
            raise InputError(
                "The file is not text, xlsx, Parquet, XPT or Stata. Save it as CSV, or give"
                " --encoding."
            )
        if attempt != encoding:
            notes.append(NOT_UTF8)
        return text.lstrip("\ufeff").rstrip("\x1a")
    raise InputError(f"The file's text cannot be decoded ({failure}). Give --encoding.")


def _refuse_damaged_utf8(content: bytes) -> None:
    """Text with more good accents than bad bytes is UTF-8, and Windows-1252 would garble it."""
    text = content.decode("utf-8", "replace")
    bad = text.count("\ufffd")
    if len(text) - len(text.encode("ascii", "ignore")) > 2 * bad:
        line = text.count("\n", 0, text.index("\ufffd")) + 1
        raise InputError(f"Line {line} has a byte that is not UTF-8. Mend it, or give --encoding.")


def records(text: str, delimiter: str) -> Iterator[Record]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            # A stray quote swallows the lines after it, delimiters and all.
            if reader.line_num > line and any(
                _holds_rows(cell, cells, delimiter) for cell in cells
            ):
                raise csv.Error("a quote is not closed")
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"Line {line} cannot be read ({error}). Check its quotes.") from None


def _holds_rows(cell: str, cells: list[str], delimiter: str) -> bool:
    later = cell.split("\n")[1:]
    least = max(len(cells) - 1, 1)
    return bool(later) and sum(t.count(delimiter) >= least for t in later) >= max(len(later) - 1, 1)


def choose_delimiter(text: str, wanted: Collection[str]) -> str:
    """The one whose header has the most of the wanted names, then the most regular."""
    declared = re.match(r'"?sep=(.)"?\s*[\r\n]', text)
    if declared:
        return declared[1]

    def merit(delimiter: str) -> tuple[int, float]:
        sample: list[Record] = []
        with suppress(InputError):  # raised again if this delimiter is chosen
            sample.extend(islice(records(text[:1_000_000], delimiter), HEADER_SEARCH))
        place, matches = find_header(sample, wanted)
        widths = Counter(len(cells) for _, cells in sample[place:] if cells)
        width = len(sample[place][1]) if sample else 0
        return matches, (width > 1) * widths[width] / max(widths.total(), 1)

    return max(DELIMITERS, key=merit)
