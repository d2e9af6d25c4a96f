"""Columns of text cells as numbers, dates or factors, with no silent guess."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from casewise._errors import InputError
from casewise.frontends.cells import POINT, UNSAVED, Cells

MISSING = ["", ".", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>"]
SHEET_ERRORS = ["#DIV/0!", "#NAME?", "#NULL!", "#NUM!", "#REF!", "#SPILL!", "#VALUE!", UNSAVED]
SPACERS = " '\u00a0\u202f\u2009\u2019"
ISO_DATE = r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?(?:Z|[+-]\d\d:?\d\d)?)?"
MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
# Amounts, limits of detection and local dates, which would otherwise pass for categories.
NEARLY_NUMBER = (
    r"[(<>=~+\-\s]*[$€£¥]?\s*-?[\d.,]*\d\s*[%$€£¥)\-]?"
    r"|\d{1,4}[./-](?:\d{1,2}|[A-Za-z]{3})[./-]\d{1,4}(?: .*)?"
    rf"|(?:\d\d? )?(?i:{MONTHS})[a-z]*\.? (?:\d\d?,? )?\d{{4}}"
)
MINUS = "\u2212"
WORKBOOK = ""  # in place of a delimiter


def _grouping_marks(decimal: str) -> str:
    return f"[{SPACERS}{',' if decimal == '.' else '.'}]"


def _number_pattern(decimal: str) -> str:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{_grouping_marks(decimal)}\d{{3}})+)"
    digits = rf"(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)"
    return rf"[+\-{MINUS}]?(?:{digits}(?:[eE][+-]?\d+)?|Inf|inf|Infinity)"


def convert(
    cells: Cells, labels: Collection[str], decimal: str | None, delimiter: str
) -> pd.DataFrame:
    """The `labels` columns stay as typed. The others are numbers if they look it."""
    texts = {}
    for name, column in cells.columns.items():
        text = pd.Series(column, index=cells.lines, dtype="string[pyarrow]", name=name)
        texts[name] = text[~text.isin(MISSING)]
        _refuse_errors(text[text.isin(SHEET_ERRORS)])
    decimal = decimal or _decimal_mark([t for n, t in texts.items() if n not in labels], delimiter)
    if delimiter == WORKBOOK:
        texts = {name: text.str.replace(POINT, decimal) for name, text in texts.items()}
    typed = {
        name: _factor(text, decimal) if name in labels else _typed(text, decimal)
        for name, text in texts.items()
    }
    frame = pd.DataFrame({name: values.reindex(cells.lines) for name, values in typed.items()})
    return frame.reset_index(drop=True)


def _refuse_errors(errors: "pd.Series[Any]") -> None:
    if len(errors):
        what, remedy = (
            ("a formula with no saved value", "Open the workbook in a spreadsheet, and save it")
            if errors.iloc[0] == UNSAVED
            else (repr(errors.iloc[0]), "Correct it, or leave the cell empty")
        )
        raise InputError(f"Column {errors.name!r} has {what} on line {errors.index[0]}. {remedy}.")


def convert_stored(
    frame: pd.DataFrame, labels: Collection[str], decimal: str | None, notes: list[str]
) -> pd.DataFrame:
    """For a file that stores types. Its rows are counted as lines, from 1."""
    typed = {}
    for name, values in frame.set_axis(pd.RangeIndex(1, len(frame) + 1)).items():
        if pd.api.types.infer_dtype(values) == "string":
            values = _stored_text(values, name in labels, decimal, notes).reindex(values.index)
        elif name in labels:
            values = _stored_labels(values)
        typed[name] = values
    return pd.DataFrame(typed, copy=False).reset_index(drop=True)


def _stored_text(
    values: "pd.Series[Any]", label: bool, decimal: str | None, notes: list[str]
) -> "pd.Series[Any]":
    """Such a file has its own missing values, so among labels NA is a label."""
    text = values.dropna().astype("string[pyarrow]").str.strip()
    present = text[~text.isin(MISSING)]
    if not label:
        typed = _typed(present, decimal or _decimal_mark([present], WORKBOOK))
        if len(typed) and typed.dtype.kind in "if":
            notes.append(f"Column {values.name!r} is text, and was read as numbers (see --factor).")
        if not isinstance(typed.dtype, pd.CategoricalDtype):
            return typed
    return _factor(text[text != ""], decimal or ".")


def _stored_labels(values: "pd.Series[Any]") -> "pd.Series[Any]":
    """As a text file would have them: SAS and Stata store 7 as 7.0."""
    factor = values.astype("category")
    if factor.cat.categories.dtype.kind in "iu":  # there may be millions
        return factor.cat.rename_categories(factor.cat.categories.astype(str).tolist())
    names = [
        str(int(level) if isinstance(level, float) and level.is_integer() else level).removesuffix(
            " 00:00:00"
        )
        for level in factor.cat.categories
    ]
    return factor.cat.rename_categories(names)


def _decimal_mark(columns: list["pd.Series[Any]"], delimiter: str) -> str:
    only_point = only_comma = 0
    unclear = None
    for text in columns:
        point, comma = (text.str.fullmatch(_number_pattern(mark)) for mark in ".,")
        only_point += int((point & ~comma).sum())
        only_comma += int((comma & ~point).sum())
        either = text[point & comma & text.str.contains("[.,]" if delimiter == ";" else ",")]
        unclear = either if unclear is None and len(either) else unclear
    if only_point or only_comma or unclear is None:
        return "," if only_comma > only_point else "."
    raise InputError(
        f"Column {unclear.name!r} has {unclear.iloc[0]!r} on line {unclear.index[0]}, which reads"
        " as two different numbers. Give --decimal . or --decimal , to settle it."
    )


def _numbers(text: "pd.Series[Any]", decimal: str) -> "pd.Series[float]":
    plain = text.str.replace(_grouping_marks(decimal), "", regex=True).str.replace(MINUS, "-")
    return plain.str.replace(",", ".").astype("float64[pyarrow]").astype(np.float64)


def _factor(text: "pd.Series[Any]", decimal: str) -> "pd.Series[Any]":
    """Levels that are all numbers go in the numbers' order, as they would in R."""
    codes, distinct = text.factorize()
    tidy = pd.Series(distinct, dtype=text.dtype)
    if not tidy.str.fullmatch("[ -~]*").all():
        tidy = tidy.str.normalize("NFC").str.replace("[\u00a0\u202f\u2009]", " ", regex=True)
    levels = tidy.drop_duplicates().sort_values()
    if levels.str.fullmatch(_number_pattern(decimal)).all():
        levels = levels.iloc[np.argsort(_numbers(levels, decimal).to_numpy(), kind="stable")]
    names = pd.Index(levels.tolist())
    return pd.Series(
        pd.Categorical.from_codes(names.get_indexer(pd.Index(tidy))[codes], names), text.index
    )


def _typed(text: "pd.Series[Any]", decimal: str) -> "pd.Series[Any]":
    numeric = text.str.fullmatch(_number_pattern(decimal))
    if numeric.all():
        numbers = _numbers(text, decimal)
        whole = ((numbers.abs() < 2**53) & (numbers == numbers.round())).all()
        return numbers.astype("Int64") if whole else numbers
    if text.str.lower().isin(["true", "false"]).all():
        return (text.str.lower() == "true").astype("boolean")
    dated = text.str.fullmatch(ISO_DATE)
    if dated.sum() > numeric.sum():
        dates = pd.to_datetime(text.where(dated), format="ISO8601", utc=True, errors="coerce")
        if dates.notna().all():
            return dates
        raise _stray(text[dates.isna()], "a date")
    if numeric.any():
        raise _stray(text[~numeric], "a number")
    if text.str.fullmatch(f"(?:{NEARLY_NUMBER})").mean() > 0.5:
        raise _stray(text, "a plain number or a date such as 2024-01-31")
    return _factor(text, decimal)


def _stray(strays: "pd.Series[Any]", kind: str) -> InputError:
    return InputError(
        f"Column {strays.name!r} has {strays.iloc[0][:40]!r} on line {strays.index[0]}, which is"
        f" not {kind}. Correct it, or leave the cell empty; if the column holds categories, give"
        f" --factor {strays.name!r}."
    )
