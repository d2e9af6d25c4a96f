"""The columns of a fit's data, other than its response, with one value for each unit."""

import datetime
import re
from collections.abc import Iterator
from contextlib import suppress
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from casewise._arrays import is_pandas
from casewise._grouping import Grouping, Members, group
from casewise._types import Array, Floats, Ints
from casewise.core.interface import Model

AT_ONCE = 16  # columns of a design that are rebuilt together
DIGITS = 10  # of a rebuilt column's largest value, which survive the change of coordinates
_TOKEN = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'|[\w.]+\(?|~""")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")


class DataColumn(NamedTuple):
    name: str
    values: Any  # of each input row, as a series or a `Grouping`; or an array, of the model's rows
    in_model: bool
    in_table: bool  # so that a formula or `by` can name it


def data_columns(model: Model, formula: str | None, names: tuple[str, ...]) -> Iterator[DataColumn]:
    """Yield a table's columns, or else the model's groups and design; then any named index."""
    table, index = model.sample.table, model.sample.index
    if table is None:
        for grouping in model.groupings:
            yield DataColumn(grouping.name, grouping, True, False)
        yield from _design_columns(model, names)
    else:
        response, terms = _names_in(formula or "", set(table))
        for name, values in table.items():
            if name in response:
                continue
            column = values
            if not is_pandas(values):  # the demo has a dict of arrays, as it runs without pandas
                is_number = values.dtype.kind in "iuf"
                column = model.sample.used(1.0 * values) if is_number else group(values, name)
            yield DataColumn(str(name), column, name in terms or "." in terms, True)
    for level, name in enumerate(getattr(index, "names", ())):
        values = index.get_level_values(level)
        is_new = table is None or name not in table
        if is_new and (name is not None or values.inferred_type in ("datetime64", "period")):
            yield DataColumn(str(name or "the date"), values.to_series(), False, False)


def _names_in(formula: str, columns: set[Any]) -> tuple[set[str], set[str]]:
    """Return the names that a formula has before its first ~, and those after it."""
    sides, side = (set[str](), set[str]()), 0
    for token in _TOKEN.findall(formula):
        if token == "~":
            side = 1
        elif token[0] in "`'\"":
            sides[side].add(token[1:-1])
        else:  # a function's name keeps its bracket, and Python may write y.shift()
            sides[side].update([token] if token in columns or token == "." else token.split("."))
    return sides


def _design_columns(model: Model, names: tuple[str, ...]) -> Iterator[DataColumn]:
    """Rebuild the design from the model's coordinates, as a fit of arrays keeps no other copy."""
    if (design := model.design_rows()) is None:
        return
    (rows, factors), coordinates = design, model.coordinates
    kept = coordinates.kept
    from_rows = np.linalg.solve(coordinates.uncentre[kept, :-1].T, coordinates.lower[:-1, :-1])
    for start in range(0, len(kept), AT_ONCE):
        block = from_rows[start : start + AT_ONCE] @ rows.T
        for place, values in zip(kept[start:], block, strict=False):
            values = values if factors is None else values * factors
            if 0 < (largest := np.abs(values).max()) < np.inf:
                rounded = values.round(DIGITS - int(np.ceil(np.log10(largest)))) + 0.0
                yield DataColumn(names[place], rounded, True, False)


def as_numbers(values: Any) -> tuple[Floats, bool] | None:
    """Return a column as numbers, and whether they are dates in microseconds; None for labels."""
    if not is_pandas(values):
        return (values, False) if isinstance(values, np.ndarray) else None
    import pandas as pd

    if isinstance(values.dtype, pd.PeriodDtype):
        values = values.dt.start_time
    elif values.dtype.kind in "OU" and not isinstance(values.dtype, pd.CategoricalDtype):
        example = values.iloc[int(values.iloc[:1000].notna().argmax())]
        spelled = isinstance(example, str) and _ISO_DATE.match(example)
        with suppress(ValueError, TypeError):  # a column of mixed values is one of labels
            if spelled or isinstance(example, datetime.date):
                values = pd.to_datetime(values, format="ISO8601" if spelled else None)
            elif isinstance(example, int | float | Decimal) and not isinstance(example, bool):
                values = values.astype(float)
    if values.dtype.kind == "M":
        moments = pd.DatetimeIndex(values).tz_localize(None).to_numpy("datetime64[us]")
        return np.where(np.isnat(moments), np.nan, moments.astype(np.int64)), True
    if values.dtype.kind in "iuf":
        return np.ascontiguousarray(values.to_numpy(float, na_value=np.nan)), False
    return None


def unit_numbers(values: Floats, members: Members | None) -> tuple[Floats, bool]:
    """Return each unit's value, or its mean if any unit's rows differ; and whether they do."""
    if members is None:
        return values, False
    values, starts = values[members.rows], members.offsets[:-1]
    least = np.fmin.reduceat(values, starts)
    if np.array_equal(least, np.fmax.reduceat(values, starts), equal_nan=True):
        return least, False
    known = ~np.isnan(values)
    with np.errstate(invalid="ignore", over="ignore"):
        sums = np.add.reduceat(np.where(known, values, 0), starts)
        return sums / np.add.reduceat(known, starts, dtype=np.intp), True


def unit_levels(
    values: Any, rows: Ints | None, members: Members | None
) -> tuple[Ints, Array, bool]:
    """Return each unit's level, the labels, and whether any unit's rows differ.

    A unit has the level of over half its rows, or else -1. The last label stands for a gap.
    """
    grouping: Grouping = group(values, "")
    codes = grouping.codes if rows is None else grouping.codes[rows]
    labels = np.append(grouping.labels.astype(object), "missing")
    codes = np.where(codes < 0, len(labels) - 1, codes)
    if members is None:
        return codes, labels, False
    codes, starts, owners = codes[members.rows], members.offsets[:-1], members.owners
    if (codes == codes[starts][owners]).all():
        return codes[starts], labels, False
    # A level that most of a unit's rows have is their median.
    medians = np.sort(owners * len(labels) + codes)[starts + members.sizes // 2] % len(labels)
    agreeing = np.add.reduceat(codes == medians[owners], starts, dtype=np.intp)
    return np.where(2 * agreeing > members.sizes, medians, -1), labels, True
