"""Detect the row names of R's write.table, which start each line but have no header cell."""

import re
from collections.abc import Sequence
from itertools import pairwise

from casewise._errors import InputError
from casewise.frontends.spellings import number_pattern

# The header and the first row's name, which R quotes unless it is told not to
QUOTED = re.compile(r'"[^\r\n]*"[\r\n]+"[^"\r\n]*"([,;\t| ])')


def could_be_named(header: Sequence[str], rows: Sequence[Sequence[str]]) -> bool:
    """Tell whether every row has one cell more than the header, and a unique first cell."""
    wider = all(len(row) == len(header) + 1 for row in rows) and any(row[-1] for row in rows)
    return wider and len({row[0] for row in rows} - {""}) == len(rows)


def check(rows: Sequence[Sequence[str]], line: int, quoted: bool, guessed_comma: bool) -> list[str]:
    """Refuse row names that may be something else, or return a note if there is some doubt.

    The first of `rows` is on `line`. `guessed_comma` means that the delimiter is a comma that the
    user did not give, so the extra cell may be the decimals of a number.
    """
    names = [row[0] for row in rows]
    if quoted and all(name.replace(".", "").isdigit() for name in names):
        return []
    numbered = names == [str(k + 1) for k in range(len(rows))]
    start = f"From line {line} on, each line has one cell more than the header"
    if not (guessed_comma and _may_split_decimals(rows)):
        note = f"{start}. The first was skipped, as a row's name from R."
        return [] if numbered or quoted else [note]
    if len(rows[0]) == 2:
        raise InputError(
            f"{start}. If {','.join(rows[0])} is one number, give --decimal , to read it so. If it"
            " is R's row number and a value, give --delimiter , instead."
        )
    remedy = "If a comma is a decimal mark, save the file with semicolons between its cells."
    if numbered:
        return [f"{start}. The first was skipped, as a row's number from R. {remedy}"]
    raise InputError(
        f"{start}. If the first is a row's name from R, give --delimiter , to skip it. {remedy}"
    )


def _may_split_decimals(rows: Sequence[Sequence[str]]) -> bool:
    """Tell whether two neighbouring cells make a number with a decimal comma in every row."""
    number = re.compile(number_pattern(","))
    return any(
        all(number.fullmatch(f"{whole},{decimals}") for whole, decimals in zip(*pair, strict=True))
        for pair in pairwise(zip(*rows, strict=True))
    )
