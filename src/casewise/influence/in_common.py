"""Say in words what a set of units has in common, from the columns of the fit's data."""

import math
import re
from collections.abc import Iterator
from contextlib import suppress
from decimal import ROUND_FLOOR, Context, Decimal
from functools import partial
from typing import NamedTuple

import numpy as np

from casewise._errors import InputError
from casewise._grouping import Grouping, group
from casewise._text import printable
from casewise._types import Floats, Ints
from casewise.core.fit import Fit
from casewise.core.interface import Model
from casewise.influence import conditions
from casewise.influence.conditions import Overlap, Range, Split
from casewise.influence.unit_columns import (
    DataColumn,
    as_numbers,
    data_columns,
    unit_levels,
    unit_numbers,
)
from casewise.influence.units import Units
from casewise.results.in_common import Condition, Description

LEVEL = 0.04  # a bound on the chance that a random set gets any description
NEAR_TIE = 1.2  # the factor by which a label's or a date's log score is favoured
_TIME = re.compile(r"(?i)(^|[\W_])(year|yr|date|quarter|month)$")


class _Entry(NamedTuple):
    condition: Condition
    log_score: float
    rank: float


def description(fit: Fit, model: Model, units: Units) -> Description:
    """Prepare to describe a set of these units. Nothing is read until a result asks."""
    return Description(partial(describe, model, units, fit.formula, fit.names), len(units.live))


def describe(
    model: Model, units: Units, formula: str | None, names: tuple[str, ...], lines: Ints
) -> list[Condition]:
    """List the best condition of each column that describes these lines, best first."""
    chosen = np.flatnonzero(np.isin(units.live, lines, kind="table"))
    others = len(units.live) - len(chosen)
    if len(chosen) < 2 or not others or units.noun == "restriction":
        return []
    split = Split(len(chosen), others, conditions.MOST_OF_OTHERS * others)
    by_column = [
        list(_candidates(column, model, units, chosen, split))
        for column in data_columns(model, formula, names)
    ]
    limit = math.log(LEVEL / max(len(by_column), 1))
    passing = [[entry for entry in entries if entry.log_score < limit] for entries in by_column]
    best = [min(entries, key=lambda entry: entry.rank) for entries in passing if entries]
    return [entry.condition for entry in sorted(best, key=lambda entry: entry.rank)]


def _candidates(
    column: DataColumn, model: Model, units: Units, chosen: Ints, split: Split
) -> Iterator[_Entry]:
    """Yield a column's best range and its best levels."""
    name, sample = printable(column.name), model.sample

    def entry(text: str, overlap: Overlap, favoured: bool, remedy: str) -> _Entry:
        condition = Condition(text, column.name, overlap.in_set, overlap.in_others, remedy)
        return _Entry(condition, overlap.log_score, overlap.log_score * NEAR_TIE**favoured)

    if (numbers := as_numbers(column.values)) is None:
        try:
            if units.members is None and not isinstance(column.values, Grouping):
                of_set = group(column.values.iloc[sample.positions[chosen]], "").codes
                if not conditions.few_levels_cover(of_set + 1, split):
                    return
            codes, labels, varies = unit_levels(column.values, sample.positions, units.members)
        except InputError:  # such values as lists cannot be compared
            return
    else:
        values, is_date = numbers
        values = values if isinstance(column.values, np.ndarray) else sample.used(values)
        values, varies = unit_numbers(values, units.members)
        is_time = is_date or bool(_TIME.search(column.name))
        # An influential set has extreme covariates anyway, so it must fill more of such a range.
        most = min(split.most_others, 2 * split.size if column.in_model and not is_time else np.inf)
        if in_range := conditions.best_range(values, chosen, split._replace(most_others=most)):
            text = _range_text(in_range[0], is_date, is_time)
            remedy = _remedy_for_range(column, in_range[0], is_date or varies)
            yield entry(f"{'mean ' * varies}{name} is {text}", in_range[1], is_time, remedy)
        if is_date or varies or not _may_be_codes(values[chosen], split):
            return
        codes, labels, _ = unit_levels(values, None, None)
    if in_levels := conditions.best_levels(codes, chosen, split):
        taken = labels[np.sort(in_levels[0])].tolist()
        with suppress(TypeError):
            taken = sorted(taken)
        *first, last = (_number(v) if isinstance(v, float) else printable(v) for v in taken)
        text = f"{name} is {'mostly ' * varies}{', '.join(first)}{' or ' * bool(first)}{last}"
        remedy = _remedy_for_levels(column, numbers is not None, len(labels) - 1)
        yield entry(text, in_levels[1], numbers is None, remedy)


def _may_be_codes(of_set: Floats, split: Split) -> bool:
    """Tell whether the set has a few whole numbers, as it would if they stood for labels."""
    known = of_set[~np.isnan(of_set)]
    whole = np.array_equal(known, known.round()) and bool((np.abs(known) < 2**53).all())
    return whole and conditions.few_levels_cover(group(of_set, "").codes + 1, split)


def _number(value: float) -> str:
    return repr(float(value)).removesuffix(".0")


def _ends(span: Range) -> tuple[str, str]:
    """Round a range's ends outwards, to as few digits as take in no further value."""

    def floored(value: float, outside: float) -> float:
        exact = Decimal(repr(float(value)))
        shorter = (float(Context(digits, ROUND_FLOOR).plus(exact)) for digits in range(4, 18))
        return next((short for short in shorter if short > outside), value)

    return _number(floored(span.low, span.below)), _number(0.0 - floored(-span.high, -span.above))


def _date(microseconds: float) -> str:
    text = str(np.datetime64(int(microseconds), "us")).replace("T", " ")
    return text.removesuffix(".000000").removesuffix(" 00:00:00")


def _range_text(span: Range, is_date: bool, is_time: bool) -> str:
    low, high = (_date(span.low), _date(span.high)) if is_date else _ends(span)
    if low == high:
        return low
    if span.above == np.inf:
        return f"{low} or {'later' if is_time else 'more'}"
    if span.below == -np.inf:
        return f"{high} or {'earlier' if is_time else 'less'}"
    return f"from {low} to {high}"


def _in_formula(name: str) -> str:
    return name if name.isidentifier() else f"`{printable(name, 200)}`"


def _remedy_for_range(column: DataColumn, span: Range, in_words: bool) -> str:
    if in_words or not column.in_table:
        return "Try a term that marks them, and its interactions."
    name, (low, high) = _in_formula(column.name), _ends(span)
    tests = [f"{name} >= {low}"] * int(span.below > -np.inf)
    tests += [f"{name} <= {high}"] * int(span.above < np.inf)
    test = f"{name} == {low}" if low == high or not tests else " & ".join(tests)
    curve = f", a curve in {name}, or another scale for the response" * column.in_model
    return f"Try the term I({test}) and its interactions{curve}."


def _remedy_for_levels(column: DataColumn, is_number: bool, levels: int) -> str:
    if not column.in_table:
        return (
            f"Try a model in which the slopes or the variance differ by {printable(column.name)}."
        )
    name = _in_formula(column.name)
    term = f"factor({name})" if is_number else name
    change = f"interactions with {term}" if column.in_model else f"the term {term}"
    # Of two groups, neither can be compared with the others.
    by = f'by="{printable(column.name, 200)}" to screen whole groups, or ' * (levels > 2)
    return f"Try {by}{change} in the model."
