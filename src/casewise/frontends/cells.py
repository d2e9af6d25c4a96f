"""Find the table in a grid of cells: below any title, and without blank rows or columns."""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice

from casewise._errors import InputError
from casewise.frontends.request import Wanted, fold

Record = tuple[int, list[str]]  # a line's number, from 1, and its cells
HEADER_SEARCH = 200
UNSAVED = "#UNSAVED!"  # a formula that the program which wrote it never worked out
TOTAL = re.compile(r"(?i)(?:(?:grand )?total[es]?|summ?[ae]?|gesamt|mean|average):?")


@dataclass(frozen=True)
class Cells:
    columns: dict[str, list[str]]
    lines: list[int]
    notes: list[str]


def find_header(sample: Sequence[Record], wanted: Collection[str]) -> tuple[int, int]:
    """The header's place, and how many of the wanted names it has."""
    folded = {fold(name) for name in wanted}
    filled = [sum(bool(cell.strip()) for cell in cells) for _, cells in sample]
    usual = Counter(filter(None, filled)).most_common(1)[0][0] if any(filled) else 0
    merits = [
        (len(folded & {fold(cell) for cell in cells}), count >= max(usual - 1, min(usual, 2)), -k)
        for k, ((_, cells), count) in enumerate(zip(sample, filled, strict=True))
    ]
    matches, _, place = max(merits, default=(0, False, 0))
    return -place, matches


def collect(records: Iterator[Record], wanted: Wanted, ragged: bool = False) -> Cells:
    """A workbook's rows are `ragged`: they stop at the last filled cell, and none can shift."""
    sample = list(islice(records, HEADER_SEARCH))
    if not any(cell.strip() for _, cells in sample for cell in cells):
        raise InputError("The file is empty.")
    place, _ = find_header(sample, wanted.sought)
    header_line, header = sample[place][0], [cell.strip() for cell in sample[place][1]]
    below = [cells for _, cells in sample[place + 1 :] if any(map(str.strip, cells))]
    if not ragged and _has_row_names(header, below):
        header.insert(0, "")
    while not header[-1]:
        header.pop()
    places = wanted.places(header)
    cells = Cells({name: [] for name in places}, [], [])
    targets = [(cells.columns[name].append, j) for name, j in places.items()]
    # Under a wider header a cell may stand in a column that has no name.
    widest = max(len(header), len(sample[place][1]))
    for line, row in chain(sample[place + 1 :], records):
        if not any(map(str.strip, row)):
            continue
        if ragged:
            row += [""] * (len(header) - len(row))
        elif len(row) < len(header) or any(map(str.strip, row[widest:])):
            raise InputError(
                f"Line {line} has {len(row)} cell(s), starting {row[0][:30]!r}, but the header on"
                f" line {header_line} has {len(header)}. Mend or remove the line, or give"
                " --delimiter."
            )
        cells.lines.append(line)
        last = row
        for append, j in targets:
            append(row[j].strip())
    if not cells.lines:
        if wanted.may_be_empty:
            return cells
        raise InputError(f"The file has no rows below its header, on line {header_line}.")
    title = next(filter(None, map(str.strip, last)))
    if TOTAL.fullmatch(title) and sum(title in row for row in below) < 2:
        cells.notes.append(
            f"Line {cells.lines[-1]} starts with {title!r}, and was read as data. If it sums up the"
            " other lines, remove it."
        )
    return cells


def _has_row_names(header: list[str], rows: list[list[str]]) -> bool:
    """R's write.table gives its column of row numbers no cell in the header."""
    wider = all(len(row) == len(header) + 1 for row in rows) and any(row[-1] for row in rows)
    return wider and [row[0] for row in rows] == [str(k + 1) for k in range(len(rows))]
