"""Decide whether a column of text spells numbers, logicals, dates, durations or plain text.

The decision needs only one cell of each shape, so the files of a folder can pool theirs.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import IntFlag, auto
from itertools import combinations
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from casewise import _dates
from casewise._errors import InputError
from casewise._types import Array, Bools, Ints
from casewise.frontends.request import SETTLE_ORDER, as_flag

Text: TypeAlias = "pd.Series[Any]"  # with no missing value, indexed by line
SPACERS = " '\u00a0\u202f\u2009\u2019"
MINUS = "\u2212"
ISO_DATE = r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?(?:Z|[+-]\d\d:?\d\d)?)?"
PACKED_DATE = r"(?:19|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])"
CLOCK = (
    r"(?:(-?\d+) days?,? \+?)?(-?)(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?(?: ?([AaPp])\.?[Mm]\.?)?"
)
RATIO = r"[1-9]\d*:\d\d"  # 1:20 may as well be a dilution, or minutes and seconds
FOREIGN_MONTHS = (
    "j[aä]n|ene|gen|f[eé][bv]|m[aäe][agijry]|a[bpv]r|ju|giu|lug|a[gou]|se[pt]|o[cktu]t|nov|d[eéi]"
)
# Amounts, limits of detection and partial dates, which would otherwise pass for categories.
NEARLY_NUMBER = (
    r"[(<>=~+\-\s]*[$€£¥]?\s*-?[\d.,]*\d\s*[%$€£¥)\-]?"
    r"|\d{1,4}[./-](?:\d{1,2}|[A-Za-z]{3})[./-]\d{1,4}(?:[ T].*)?"
    r"|\d{8}T\d{4}.*|(?:[A-Za-z]{3} ){2}.*\d\d:\d\d:\d\d .*\d{4}"
    rf"|\d\d?\.?[ -](?:de )?(?i:{FOREIGN_MONTHS})[^\s\d]{{0,7}}[ -](?:de )?(?:19|20)\d\d"
    rf"|(?:\d\d? )?(?i:{'|'.join(_dates.MONTHS)})[a-z]*\.? (?:\d\d?,? )?\d{{4}}"
)
LONGEST_ADVICE = 500  # characters
IN_DAYS = (
    "Column {!r} holds durations or times of day, and was read as numbers of days (see --factor)."
)


class Shape(IntFlag):
    POINT_NUMBER = auto()
    COMMA_NUMBER = auto()
    HAS_POINT = auto()
    HAS_COMMA = auto()
    PACKED_DATE = auto()
    LOGICAL = auto()
    NEARLY_NUMBER = auto()
    CLOCK = auto()
    RATIO = auto()
    DAYS = auto()
    SHORT_YEAR = auto()
    DATE = auto()  # the higher bits say which orders read it, and which of them differ


NUMBER = Shape.POINT_NUMBER | Shape.COMMA_NUMBER


class Witness(NamedTuple):
    """The first cell of one shape in a column, and the number of cells with that shape."""

    shape: int
    text: str
    where: str
    cells: int


@dataclass(frozen=True)
class Spelling:
    kind: Literal["number", "logical", "date", "packed date", "duration", "text"]
    decimal: str = "."
    order: str = "ymd"


def _grouping_marks(decimal: str) -> str:
    return f"[{SPACERS}{',' if decimal == '.' else '.'}]"


def number_pattern(decimal: str) -> str:
    """Return the pattern of a number. It has only ASCII digits, as Arrow reads no others."""
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:{_grouping_marks(decimal)}[0-9]{{3}})+)"
    digits = rf"(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)"
    return rf"[+\-{MINUS}]?(?:{digits}(?:[eE][+-]?[0-9]+)?|Inf|inf|Infinity)"


def _match(text: Text, pattern: str) -> Bools:
    return text.str.fullmatch(f"(?:{pattern})").to_numpy(bool)


def witnesses(text: Text, date_order: str | None, file: str = "") -> list[Witness]:
    shapes = _shapes(text, date_order)
    counts, firsts = np.bincount(shapes), np.flatnonzero(~pd.Index(shapes).duplicated())
    of_file = f" of {file}" if file else ""
    return [
        Witness(
            int(shapes[k]), text.iloc[k], f" on line {text.index[k]}{of_file}", counts[shapes[k]]
        )
        for k in firsts.tolist()
    ]


def _shapes(text: Text, date_order: str | None) -> Ints:
    shapes = np.zeros(len(text), np.intp)
    shapes[_match(text, number_pattern("."))] |= Shape.POINT_NUMBER
    shapes[_match(text, number_pattern(","))] |= Shape.COMMA_NUMBER
    others = shapes == 0
    shapes[text.str.contains(".", regex=False).to_numpy(bool)] |= Shape.HAS_POINT
    shapes[text.str.contains(",", regex=False).to_numpy(bool)] |= Shape.HAS_COMMA
    shapes[_match(text, PACKED_DATE)] |= Shape.PACKED_DATE
    iso = ~np.isnat(_iso_dates(text))
    shapes[iso], others = Shape.DATE, others & ~iso
    codes, distinct = text[others].factorize()
    shapes[others] = _other_shapes(pd.Series(distinct, dtype=text.dtype), date_order)[codes]
    return shapes


def _other_shapes(text: Text, date_order: str | None) -> Ints:
    shapes = np.zeros(len(text), np.intp)
    shapes[text.str.lower().isin(["true", "false"]).to_numpy(bool)] |= Shape.LOGICAL
    shapes[_match(text, NEARLY_NUMBER)] |= Shape.NEARLY_NUMBER
    shapes[_match(text, CLOCK)] |= Shape.CLOCK
    shapes[_match(text, RATIO)] |= Shape.RATIO
    shapes[_match(text, r"-?\d+ days")] |= Shape.DAYS
    spelled = _match(text, _dates.SPELLED)
    shapes[spelled] |= np.array([_date_shape(cell, date_order) for cell in text[spelled]], np.intp)
    return shapes


def _date_shape(cell: str, date_order: str | None) -> int:
    readings = _dates.readings(cell, date_order)
    moments = [readings.get(order) for order in _dates.ORDERS]
    facts = [moment is None for moment in moments] + [a != b for a, b in combinations(moments, 2)]
    bits = 1 + sum(fact << k for k, fact in enumerate(facts, 1))
    return bits * Shape.DATE + Shape.SHORT_YEAR * _dates.has_short_year(cell)


def _iso_dates(text: Text) -> Array:
    """Parse the cells in ISO format, with NaT for the rest. This is the fast path for dates."""
    iso, dates = _match(text, ISO_DATE), np.full(len(text), "NaT", _dates.MOMENT)
    cells = text[iso].to_numpy(object)  # which pandas parses faster than Arrow's text
    parsed = pd.to_datetime(cells, format="ISO8601", utc=True, errors="coerce", cache=False)
    dates[iso] = parsed.tz_localize(None).to_numpy(_dates.MOMENT)
    return dates


def _cells(seen: Iterable[Witness], shape: int, unless: int = 0) -> int:
    return sum(
        witness.cells for witness in seen if witness.shape & shape and not witness.shape & unless
    )


def decimal_mark(columns: dict[str, list[Witness]], semicolons: bool = False) -> str:
    """Infer the decimal mark. In a file with `semicolons`, 1.234 may well mean 1234."""
    seen = [cell for column in columns.values() for cell in column]
    only_point = _cells(seen, Shape.POINT_NUMBER, Shape.COMMA_NUMBER)
    only_comma = _cells(seen, Shape.COMMA_NUMBER, Shape.POINT_NUMBER)
    if only_point or only_comma:
        return "," if only_comma > only_point else "."
    marks = Shape.HAS_COMMA | (Shape.HAS_POINT if semicolons else 0)
    for name, column in columns.items():
        for cell in column:
            if cell.shape & Shape.POINT_NUMBER and cell.shape & marks:
                raise InputError(
                    f"Column {name!r} has {cell.text!r}{cell.where}, which reads as two different"
                    " numbers. Give --decimal . or --decimal , to settle it."
                )
    return "."


def check_thousands(columns: dict[str, list[Witness]], refuse: bool) -> list[str]:
    """Refuse, or return a note, if 1.250 is read as 1250 only because another column has 1,2.

    That other column might hold lists of codes, unless some cell has both marks, as in 1.250,5.
    """
    with_commas = {
        name: cells
        for name, column in columns.items()
        if (cells := [cell for cell in column if cell.shape & NUMBER == Shape.COMMA_NUMBER])
    }
    if any(cell.shape & Shape.HAS_POINT for cells in with_commas.values() for cell in cells):
        return []
    for name, column in columns.items():
        points = [c for c in column if c.shape & Shape.POINT_NUMBER and c.shape & Shape.HAS_POINT]
        if not points or name in with_commas:
            continue
        other, (example, *_) = next(iter(with_commas.items()))
        clash = (
            f"Column {name!r} has {points[0].text!r}{points[0].where}, and column {other!r} has"
            f" {example.text!r}."
        )
        remedy = f"If {other!r} holds categories, give {as_flag('--factor', other, True)} instead."
        if refuse:
            raise InputError(
                f"{clash} If the point marks thousands, give --decimal , to read it so. {remedy}"
            )
        return [f"{clash} So the point was read as a mark of thousands. {remedy}"]
    return []


def decide(
    name: str, seen: Sequence[Witness], decimal: str, date_order: str | None, notes: list[str]
) -> Spelling:
    number = Shape.POINT_NUMBER if decimal == "." else Shape.COMMA_NUMBER
    total, numbers = sum(cell.cells for cell in seen), _cells(seen, number)
    if total and _cells(seen, Shape.PACKED_DATE) == total:
        if date_order == "ymd":
            return Spelling("packed date")
        notes.append(
            f"Column {name!r} was read as numbers. If {seen[0].text} is a date, give"
            " --date-order ymd."
        )
    if numbers == total:
        return Spelling("number", decimal)
    if _cells(seen, Shape.LOGICAL) == total:
        return Spelling("logical")
    dates, clocks = _cells(seen, Shape.DATE), _cells(seen, Shape.CLOCK)
    if dates > numbers and (_cells(seen, Shape.DATE, Shape.SHORT_YEAR) or 2 * dates > total):
        _refuse_strays(name, seen, Shape.DATE, "a date")
        impossible = [cell for cell in seen if not _dates.readings(cell.text, date_order)]
        if impossible:
            raise _stray(name, impossible[0], "a date")
        cells = {cell.text: cell.where for cell in seen}
        order = _dates.choose_order(cells, f"Column {name!r}", date_order, SETTLE_ORDER)
        if _cells(seen, Shape.SHORT_YEAR):
            first = _dates.FIRST_SHORT_YEAR
            notes.append(f"Column {name!r} has two-digit years, read as {first} to {first + 99}.")
        return Spelling("date", order=order)
    if 2 * clocks > total and _cells(seen, Shape.CLOCK, Shape.RATIO):
        _refuse_strays(name, seen, Shape.CLOCK, "a duration or a time of day")
        notes.append(IN_DAYS.format(name))
        return Spelling("duration")
    if numbers:
        _refuse_strays(name, seen, number, "a number")
    nearly = Shape.NEARLY_NUMBER | NUMBER
    if 2 * _cells(seen, nearly) > total:
        _refuse_strays(name, seen, 0, "a plain number or a date such as 2024-01-31")
    if clocks == total:
        notes.append(
            f"Column {name!r} was read as categories. If {seen[0].text} is a time, write it with"
            " hours, minutes and seconds."
        )
    elif _cells(seen, Shape.DAYS) == total:  # as pandas writes durations of whole days
        notes.append(
            f"Column {name!r} was read as categories. If {seen[0].text} is an amount, write the"
            " number alone."
        )
    return Spelling("text")


def _refuse_strays(name: str, seen: Sequence[Witness], shape: int, kind: str) -> None:
    for cell in seen:
        if not cell.shape & shape:
            raise _stray(name, cell, kind, may_be_missing=bool(shape))


def _stray(name: str, cell: Witness, kind: str, may_be_missing: bool = True) -> InputError:
    # A flag works only with the whole cell, so none is advised for a cell that cannot be typed.
    can_be_typed = cell.text.isprintable() and len(cell.text) <= LONGEST_ADVICE
    flag = as_flag("--na", cell.text)
    missing = f" if it stands for a missing value, give {flag};" * (may_be_missing and can_be_typed)
    return InputError(
        f"Column {name!r} has {cell.text[:40]!r}{cell.where}, which is not {kind}. Correct"
        f" it;{missing} if the column holds categories, give {as_flag('--factor', name, True)}."
    )


def numbers(text: Text, decimal: str) -> "pd.Series[float]":
    plain = text.str.replace(_grouping_marks(decimal), "", regex=True).str.replace(MINUS, "-")
    return plain.str.replace(",", ".").astype("float64[pyarrow]").astype(np.float64)


def dates(text: Text, order: str, date_order: str | None) -> "pd.Series[Any]":
    moments = _iso_dates(text)
    others = np.isnat(moments)
    codes, distinct = text[others].factorize()
    spelled = [_dates.readings(cell, date_order)[order] for cell in distinct]
    moments[others] = np.array(spelled, _dates.MOMENT)[codes]
    return pd.Series(moments, text.index)


def packed_dates(text: Text) -> "pd.Series[Any]":
    parsed = pd.to_datetime(text, format="%Y%m%d", errors="coerce")
    if len(wrong := text[parsed.isna()]):
        raise InputError(
            f"Column {text.name!r} has {wrong.iloc[0]!r} on line {wrong.index[0]}, which is not a"
            " date. Correct it."
        )
    return parsed


def durations(text: Text) -> "pd.Series[float]":
    """Convert durations and times of day to numbers of days."""
    fields = text.str.extract(CLOCK).fillna("")
    days, hours, minutes, seconds = (fields[k].replace("", "0").astype(float) for k in (0, 2, 3, 4))
    half = fields[5].str.lower()
    hours = hours.where(half == "", hours % 12 + 12 * (half == "p").astype(float))
    clock: pd.Series[float] = (3600 * hours + 60 * minutes + seconds) * np.where(
        fields[1] == "-", -1, 1
    )
    return (86400 * days + clock) / 86400
