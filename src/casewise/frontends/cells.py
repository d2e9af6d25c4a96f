"""Find the table in a grid of cells: below any title, and without blank rows or columns."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, islice

from casewise._errors import InputError, listing, suggestion
from casewise.frontends.header_rows import Record, skipped_data
from casewise.frontends.request import Wanted, fold

RowNames = Callable[[list[str], list[Record], list[str]], bool]  # takes a header, rows and notes
HEADER_SEARCH = 200
UNSAVED = "#UNSAVED!"  # a formula that the program which wrote it never worked out
TOTAL = re.compile(r"(?i)(?:(?:grand )?total[es]?|summ?[ae]?|gesamt|mean|average):?")


@dataclass(frozen=True)
class Cells:
    columns: dict[str, list[str]]
    lines: list[int]
    notes: list[str]
    first_rows: list[Record]  # with all their cells, wanted or not


def find_header(sample: Sequence[Record], wanted: Collection[str]) -> tuple[int, int]:
    """Return the header's place in the sample, and how many of the wanted names it has."""
    folded = {fold(name) for name in wanted}
    filled = [sum(bool(cell.strip()) for cell in cells) for _, cells in sample]
    usual = Counter(filter(None, filled)).most_common(1)[0][0] if any(filled) else 0
    merits = [
        (len(folded & {fold(cell) for cell in cells}), count >= max(usual - 1, min(usual, 2)), -k)
        for k, ((_, cells), count) in enumerate(zip(sample, filled, strict=True))
    ]
    matches, _, place = max(merits, default=(0, False, 0))
    return -place, matches


def choose_table(
    matches: Mapping[str, int], titles: Sequence[str], chosen: str | None, noun: str
) -> str:
    """Return the title `chosen` with --sheet, or else the one with the most wanted names."""
    if chosen is not None:
        named = [title for title in titles if fold(title) == fold(chosen)]
        if not named:
            known = suggestion(chosen, titles) if any(titles) else "Leave it out."
            raise InputError(f"--sheet {chosen!r} is not among the file's {noun}. {known}")
        return chosen if chosen in named else named[0]
    most = max(matches.values())
    best = [title for title, count in matches.items() if count == most]
    if len(best) > 1 and most:
        raise InputError(
            f"The {noun} {listing(best)} all have these columns. Choose one with --sheet."
        )
    return best[0]


def collect(
    records: Iterator[Record], wanted: Wanted, header_rows: int, row_names: RowNames | None = None
) -> Cells:
    """Find the header, and gather the cells of the wanted columns below it.

    For a text file, `row_names` tells whether each line starts with a row name, and may add notes.
    A workbook passes None: its cells cannot shift, and its short rows are padded.
    """
    sample = list(islice(records, HEADER_SEARCH))
    if not any(cell.strip() for _, cells in sample for cell in cells):
        raise InputError("The file is empty.")
    place, _ = find_header(sample, wanted.sought)
    header_line, header = sample[place][0], [cell.strip() for cell in sample[place][1]]
    filled = (row for row in chain(sample[place + 1 :], records) if any(map(str.strip, row[1])))
    notes = skipped_data(list(islice(filled, header_rows - 1)))
    below = list(islice(filled, HEADER_SEARCH))
    if row_names is not None and row_names(header, below, notes):
        header.insert(0, "")
    while not header[-1]:
        header.pop()
    try:
        places = wanted.places(header)
    except InputError as error:
        if row_names is None or len(header) > 1:
            raise
        raise InputError(
            f"{error} If the header holds several names, give the mark between them as --delimiter."
        ) from None
    cells = Cells({name: [] for name in places}, [], notes, below)
    targets = [(cells.columns[name].append, j) for name, j in places.items()]
    # Under a wider header a cell may stand in a column that has no name.
    widest = max(len(header), len(sample[place][1]))
    for line, row in chain(below, filled):
        if row_names is None:
            row += [""] * (len(header) - len(row))
        elif len(row) < len(header) or any(map(str.strip, row[widest:])):
            raise InputError(
                f"Line {line} has {len(row)} cell(s), starting {row[0][:30]!r}, but the header on"
                f" line {header_line} has {len(header)}. Correct or remove the line. A cell that"
                " holds the delimiter needs double quotes round it."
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
    if TOTAL.fullmatch(title) and sum(title in row for _, row in below) < 2:
        cells.notes.append(
            f"Line {cells.lines[-1]} starts with {title!r}, and was read as data. If it sums up the"
            " other lines, remove it."
        )
    return cells
