"""Convert a file's columns to numbers, dates, text or factors, and never guess silently."""

from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import Any, Final

import numpy as np
import pandas as pd

from casewise import _dates
from casewise._errors import InputError
from casewise.frontends import spellings
from casewise.frontends.cells import UNSAVED, Cells
from casewise.frontends.column_types import settle
from casewise.frontends.header_rows import extra_rows_advice
from casewise.frontends.request import POINT, Dialect, as_flag
from casewise.frontends.spellings import Spelling, Text, Witness

MISSING = ["", ".", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>"]
SHEET_ERRORS = ["#DIV/0!", "#NAME?", "#NULL!", "#NUM!", "#REF!", "#SPILL!", "#VALUE!", UNSAVED]
WORKBOOK = ""  # in place of a delimiter
STRING: Final = "string[pyarrow]"
# In a frame's attrs: the labels that were text, whose order therefore is not the file's own.
FROM_TEXT = "labels from text"


def convert(
    cells: Cells, labels: Collection[str], dialect: Dialect, delimiter: str, notes: list[str]
) -> pd.DataFrame:
    """Convert cells to a frame, in which the `labels` columns become factors of the text as typed.

    The other columns become numbers or dates if they look like them.
    """
    missing = [*MISSING, *dialect.na, *(text.replace(".", POINT) for text in dialect.na)]
    advice = extra_rows_advice(cells.first_rows, missing, dialect.header_rows)
    notes += filter(None, [advice, *cells.notes])
    try:
        return _from_text(cells, missing, labels, dialect, delimiter, notes)
    except InputError as error:
        if not advice:
            raise
        raise InputError(f"{advice} Otherwise: {error}") from None


def _from_text(
    cells: Cells,
    missing: list[str],
    labels: Collection[str],
    dialect: Dialect,
    delimiter: str,
    notes: list[str],
) -> pd.DataFrame:
    texts = {}
    for name, column in cells.columns.items():
        text = pd.Series(column, index=cells.lines, dtype=STRING, name=name)
        texts[name] = text = text[~text.isin(missing)]
        _refuse_errors(text[text.isin(SHEET_ERRORS)])

    def survey() -> dict[str, list[Witness]]:
        rest = (name for name in texts if name not in labels)
        return {name: spellings.witnesses(texts[name], dialect.date_order) for name in rest}

    seen = survey()
    decimal = dialect.decimal or spellings.decimal_mark(seen, delimiter == ";")
    if dialect.decimal is None and decimal == ",":
        notes += spellings.check_thousands(seen, refuse=delimiter == ",")
    if delimiter == WORKBOOK:
        texts = {name: text.str.replace(POINT, decimal) for name, text in texts.items()}
        seen = survey()
    typed = {}
    for name, text in texts.items():
        if name in labels:
            typed[name] = _factor(text, decimal, dialect)
        else:
            spelling = spellings.decide(name, seen[name], decimal, dialect.date_order, notes)
            typed[name] = _typed(text, spelling, dialect)
    return _table(typed, pd.Index(cells.lines), labels)


def _table(columns: Mapping[str, Any], lines: Any, from_text: Collection[str]) -> pd.DataFrame:
    whole = {name: values.reindex(lines) for name, values in columns.items()}
    frame = pd.DataFrame(whole, copy=False).reset_index(drop=True)
    frame.attrs[FROM_TEXT] = tuple(from_text)
    return frame


def _refuse_errors(errors: Text) -> None:
    if len(errors):
        what, remedy = (
            ("a formula with no saved value", "Recalculate it in a spreadsheet, and save that")
            if errors.iloc[0] == UNSAVED
            else (repr(errors.iloc[0]), f"Correct it, or give {as_flag('--na', errors.iloc[0])}")
        )
        raise InputError(f"Column {errors.name!r} has {what} on line {errors.index[0]}. {remedy}.")


def convert_stored(
    frame: pd.DataFrame,
    labels: Collection[str],
    dialect: Dialect,
    notes: list[str],
    agreed: Mapping[str, Spelling] | None = None,
) -> pd.DataFrame:
    """Convert the columns of a file that stores types. Messages count its rows as lines, from 1.

    `agreed` gives the spelling of text columns, if that was decided over several files.
    """
    typed, from_text = {}, []
    lines = pd.RangeIndex(1, len(frame) + 1)
    for name in frame.columns:
        values = frame[name].set_axis(lines)
        if not is_text(values):
            values = without_missing(values, dialect.na, dialect.decimal or ".")
            typed[name] = _stored_labels(values) if name in labels else _plain(values, notes)
        elif name in labels:
            text = _stored_text(values, ["", *dialect.na])
            typed[name] = _factor(text, dialect.decimal or ".", dialect)
            from_text.append(name)
        else:
            spelling = (agreed or {}).get(name) or stored_spelling(
                name, stored_witnesses(values, dialect), dialect, notes
            )
            # Such a file has its own missing values, so among labels NA is a label.
            missing = [""] if spelling.kind == "text" else MISSING
            typed[name] = _typed(_stored_text(values, [*missing, *dialect.na]), spelling, dialect)
    return _table(typed, lines, from_text)


def is_text(values: "pd.Series[Any]") -> bool:
    return pd.api.types.infer_dtype(values) == "string"


def _stored_text(values: "pd.Series[Any]", missing: list[str]) -> Text:
    text = values.dropna().astype(STRING).str.strip()
    return text[~text.isin(missing)]


def stored_witnesses(values: "pd.Series[Any]", dialect: Dialect, file: str = "") -> list[Witness]:
    text = _stored_text(values, [*MISSING, *dialect.na])
    return spellings.witnesses(text, dialect.date_order, file)


def stored_spelling(
    name: str, seen: list[Witness], dialect: Dialect, notes: list[str], typed: bool = True
) -> Spelling:
    """Decide what a stored text column spells.

    `typed` is true if the source could have stored numbers instead, which a folder's name cannot.
    Reading such text as numbers adds a note.
    """
    decimal = dialect.decimal or spellings.decimal_mark({name: seen})
    spelling = spellings.decide(name, seen, decimal, dialect.date_order, notes)
    if typed and seen and spelling.kind == "number":
        notes.append(f"Column {name!r} is text, and was read as numbers (see --factor).")
    return spelling


def without_missing(
    values: "pd.Series[Any]", na: Collection[str], decimal: str = "."
) -> "pd.Series[Any]":
    """Make missing each stored value that one of `na` spells, as "-999" spells -999.0."""
    if not na:
        return values
    if isinstance(values.dtype, pd.CategoricalDtype):
        levels = pd.Series(values.cat.categories)
        gone = without_missing(levels, na, decimal).isna()
        return values.cat.remove_categories(pd.Index(levels[gone]))
    if is_text(values):
        return values.mask(values.isin(na))
    if values.dtype.kind == "M":
        spelled = [set(_dates.readings(text).values()) for text in na]
        moments = [candidates.pop() for candidates in spelled if len(candidates) == 1]
        return values.mask(values.dt.tz_localize(None).isin(moments))
    if values.dtype.kind not in "iuf" and pd.api.types.infer_dtype(values) != "decimal":
        return values
    precision = np.float32 if values.dtype == np.float32 else np.float64
    is_listed = np.isin(settle(values, None).values, np.array(_numbers_in(na, decimal), precision))
    return values.mask(is_listed) if is_listed.any() else values


def _numbers_in(texts: Collection[str], decimal: str) -> list[float]:
    """Read the texts that are numbers, with the file's decimal mark or else with the other one."""
    numbers, rest = list[float](), pd.Series(list(texts), dtype=STRING)
    for mark in (decimal, "." if decimal == "," else ","):
        spelled = rest.str.fullmatch(spellings.number_pattern(mark))
        numbers += spellings.numbers(rest[spelled], mark).tolist()
        rest = rest[~spelled]
    return numbers


def _plain(values: "pd.Series[Any]", notes: list[str]) -> "pd.Series[Any]":
    """Convert decimals and durations to floats, as they would be read from a text file."""
    kind = pd.api.types.infer_dtype(values)
    if kind not in ("decimal", "time", "timedelta", "timedelta64"):
        return values
    if kind != "decimal":
        notes.append(spellings.IN_DAYS.format(values.name))
    numbers = pd.Series(settle(values, None).values, values.index)
    # Long identifiers, which floats would merge, stay as they are.
    return values if (numbers.abs() >= 2**53).any() else numbers


def _stored_labels(values: "pd.Series[Any]") -> "pd.Series[Any]":
    """Convert values to a factor of text. SAS and Stata store 7 as 7.0, which becomes "7"."""
    try:
        factor = values.astype("category")
    except TypeError as error:
        raise InputError(f"Column {values.name!r} cannot serve as labels ({error}).") from None
    if factor.cat.categories.dtype.kind in "iu":  # there may be millions
        return factor.cat.rename_categories(factor.cat.categories.astype(str).tolist())
    names = [
        str(int(level) if isinstance(level, float) and level.is_integer() else level).removesuffix(
            " 00:00:00"
        )
        for level in factor.cat.categories
    ]
    return factor.cat.rename_categories(names)


def _tidy(text: Text) -> Text:
    """Normalise accents and spaces, so that labels that look the same are the same."""
    if text.str.fullmatch("[ -~]*").all():
        return text
    codes, distinct = text.factorize()
    tidy = (
        pd.Index(distinct).str.normalize("NFC").str.replace("[\u00a0\u202f\u2009]", " ", regex=True)
    )
    return pd.Series(tidy.take(codes), text.index, dtype=text.dtype)


def _factor(text: Text, decimal: str, dialect: Dialect) -> "pd.Series[Any]":
    codes, distinct = _tidy(text).factorize()
    labels = pd.Series(distinct, dtype=STRING)
    if unanswered := _numbers_in(dialect.na, decimal) if dialect.na else []:
        spelled = labels[labels.str.fullmatch(spellings.number_pattern(decimal))]
        labels = labels.drop(spelled.index[spellings.numbers(spelled, decimal).isin(unanswered)])
    levels = sorted_levels(labels, decimal, dialect.date_order)
    places = levels.get_indexer(pd.Index(distinct))
    return pd.Series(pd.Categorical.from_codes(places[codes], levels), text.index)


def sorted_levels(distinct: Any, decimal: str, date_order: str | None) -> "pd.Index[Any]":
    """Sort levels as R would: by value if all are numbers or all are dates, or else as text."""
    levels = pd.Series(distinct, dtype=STRING).sort_values()
    keys = None
    if levels.str.fullmatch(spellings.number_pattern(decimal)).all():
        keys = spellings.numbers(levels, decimal).to_numpy()
    elif levels.str.fullmatch(_dates.SPELLED).all():
        with suppress(InputError):  # labels need not be dates, whatever they look like
            keys = _dates.as_times(levels.to_numpy(object), "", date_order)
    if keys is not None:
        levels = levels.iloc[np.argsort(keys, kind="stable")]
    names: pd.Index[Any] = pd.Index(levels.tolist())
    return names


def _typed(text: Text, spelling: Spelling, dialect: Dialect) -> "pd.Series[Any]":
    match spelling.kind:
        case "number":
            numbers = spellings.numbers(text, spelling.decimal)
            numbers = without_missing(numbers, dialect.na, spelling.decimal).dropna()
            whole = ((numbers.abs() < 2**53) & (numbers == numbers.round())).all()
            return numbers.astype("Int64") if whole else numbers
        case "logical":
            return (text.str.lower() == "true").astype("boolean")
        case "date":
            dates = spellings.dates(text, spelling.order, dialect.date_order)
            return without_missing(dates, dialect.na)
        case "packed date":
            return spellings.packed_dates(text)
        case "duration":
            return spellings.durations(text)
    return _tidy(text)
