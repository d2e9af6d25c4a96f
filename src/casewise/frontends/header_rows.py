"""Detect headers of several rows, such as a survey's export or a row of units gives."""

import re
from collections.abc import Collection, Sequence
from itertools import takewhile, zip_longest

Record = tuple[int, list[str]]  # a line's number, from 1, and its cells
MOST_EXTRA_ROWS = 4
# A number or a date in any spelling without letters
FIGURES = re.compile(r"[^\w]*\d[\W\d]*(?:[eET][\W\d]+Z?)?")


def _has_figures(row: Record) -> bool:
    return any(map(FIGURES.fullmatch, row[1]))


def extra_rows_advice(rows: Sequence[Record], missing: Collection[str], header_rows: int) -> str:
    """Return advice if the first `rows` below the header look like part of it, or else ""."""
    extra = list(takewhile(lambda row: not _has_figures(row), rows))
    if not 0 < len(extra) <= MOST_EXTRA_ROWS:
        return ""
    for column in zip_longest(*(cells for _, cells in rows), fillvalue=""):
        words, later = (
            [cell for cell in part if cell.strip() not in missing]
            for part in (column[: len(extra)], column[len(extra) :])
        )
        if words and 2 * sum(bool(FIGURES.fullmatch(cell)) for cell in later) > len(later):
            first, last = extra[0][0], extra[-1][0]
            lines = f"Line {first} has" if first == last else f"Lines {first} to {last} have"
            return (
                f"{lines} only text, above columns of numbers. If the header goes on there, as in a"
                f" survey's export, give --header-rows {header_rows + len(extra)} to skip it."
            )
    return ""


def skipped_data(skipped: Sequence[Record]) -> list[str]:
    """Return a note if a row that --header-rows skips looks like data."""
    return [
        f"Line {line} holds numbers, but was skipped as a part of the header (see --header-rows)."
        for line, _ in filter(_has_figures, skipped)
    ][:1]
