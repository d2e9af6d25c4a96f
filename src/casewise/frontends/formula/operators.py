"""R's operators on vectors. All arithmetic is in floating point, and a logical counts as 0 or 1."""

import operator
from dataclasses import replace

import numpy as np
import pandas as pd

from casewise._types import Floats, Ints
from casewise.frontends.column_types import settle
from casewise.frontends.formula import vectors
from casewise.frontends.formula.vectors import TermError, Vector

ARITHMETIC = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    **dict.fromkeys(("%%", "%"), np.mod),
    **dict.fromkeys(("%/%", "//"), np.floor_divide),
}
COMPARE = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


def unary(sign: str, operand: Vector) -> Vector:
    if sign in "!~":
        return vectors.keeping_gaps(vectors.numeric(operand).values == 0, [operand])
    return vectors.elementwise(np.negative if sign == "-" else np.positive, operand)


def binary(sign: str, left: Vector, right: Vector, longest: int) -> Vector:
    """Apply a binary operator. `longest` is the most values that a:b may have."""
    if sign in ARITHMETIC:
        result = vectors.elementwise(ARITHMETIC[sign], left, right)
        if sign == "*" and _is_truth(left) and _is_truth(right):
            return replace(result, named_as_logical=True)
        shifts_a_date = sign in ("+", "-") and (left.kind == "date") != (right.kind == "date")
        return replace(result, kind="date") if shifts_a_date else result
    if sign in COMPARE:
        sides = vectors.aligned(_comparable(sign, left, right))
        return vectors.keeping_gaps(COMPARE[sign](sides[0].values, sides[1].values), sides)
    if sign in ("&", "|"):
        return _logical(sign, left, right)
    if sign == "%in%":
        return _among(left, vectors.whole(right))
    if sign == ":":
        return _colon(left, right, longest)
    remedy = "" if sign == "~" else f". Write {sign[0]}, which works row by row"
    raise TermError(f"{sign} has no meaning for columns{remedy}")


def _is_truth(vector: Vector) -> bool:
    return vector.named_as_logical or (vector.kind == "logical" and not vector.named_as_number)


def _logical(sign: str, left: Vector, right: Vector) -> Vector:
    """Apply & or |. One side can decide though the other is missing: NA & FALSE is FALSE."""
    first, second = sides = vectors.aligned([vectors.numeric(left), vectors.numeric(right)])
    decisive = sign == "|"
    settled = np.zeros(first.values.shape, bool)
    for side in sides:
        settled |= ((side.values != 0) == decisive) & ~side.gaps
    values = np.where(settled, decisive, np.where(first.gaps | second.gaps, np.nan, not decisive))
    named_as_number = left.named_as_number and right.named_as_number
    return vectors.derived(values, sides, "logical", named_as_number=named_as_number)


def _comparable(sign: str, left: Vector, right: Vector) -> list[Vector]:
    """Convert two vectors so that comparing their numeric values gives R's result."""
    sides = [left, right]
    if not (left.labelled or right.labelled) or left.gaps.all() or right.gaps.all():
        return sides
    if {left.kind, right.kind} == {"date", "text"}:
        return [as_date(side) for side in sides]
    if sign in ("==", "!="):
        _check_spelling(*sorted(sides, key=lambda side: (not side.partial, -len(side.values))))
    if sign in ("==", "!=") or left.kind == right.kind == "text":
        return vectors.common_text(sides)
    factors = [side for side in sides if side.kind == "factor"]
    if not factors:
        raise TermError(f"{sign} compares text with a number. Convert the text with as.numeric()")
    if not all(factor.ordered for factor in factors) or factors[0].levels != factors[-1].levels:
        raise TermError(f"{sign} needs levels in one order. Give it with ordered(), or use %in%")
    place = {text: k for k, text in enumerate(vectors.level_texts(factors[0]))}
    texts = [side if side.kind == "factor" else vectors.as_text(side) for side in sides]
    for level in (level for text in texts for level in vectors.level_texts(text)):
        if level not in place:
            vectors.whole(factors[0])
            raise TermError(f"{level!r} is not one of the levels")
    return [
        text.with_values(
            "number", text.lookup([place[label] for label in vectors.level_texts(text)])
        )
        for text in texts
    ]


def _check_spelling(column: Vector, other: Vector) -> None:
    """Check the spelling of constants only, as two columns need not have the same labels."""
    if column.partial or len(other.values) < len(column.values):
        vectors.check_spelling(column, other)


def as_date(vector: Vector) -> Vector:
    if not vector.labelled:
        return vectors.one_column(vector).with_values("date", vector.values.ravel())
    texts = pd.Series(vectors.level_texts(vector), dtype=object)
    dates = pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce")
    dates = dates.where(texts.str.match(r"\d{4}\D").astype(bool))  # "now" is no date
    if dates.isna().any():
        raise TermError(f"{texts[dates.isna()].iloc[0]!r:.60} is not a date such as '2024-01-31'")
    return vector.with_values("date", vector.lookup(settle(dates, None).values))


def _among(values: Vector, table: Vector) -> Vector:
    """Apply %in%. As in R, a missing value gives TRUE if the table has one, and otherwise FALSE."""
    sought, listed = (vectors.one_column(side) for side in _comparable("==", values, table))
    is_listed = np.isin(sought.values, listed.values) | (sought.gaps & listed.gaps.any())
    return sought.with_values("logical", np.where(sought.gaps & ~sought.missing, np.nan, is_listed))


def _colon(left: Vector, right: Vector, longest: int) -> Vector:
    if left.labelled and right.labelled:
        raise TermError("within a call, two factors are crossed by interaction(a, b)")
    start, stop = (vectors.as_number(side, "each end of a range") for side in (left, right))
    return Vector("number", steps(start, stop, 1.0 if stop >= start else -1.0, longest))


def steps(start: float, stop: float, by: float, longest: int) -> Floats:
    count = np.divide(stop - start, by) + 1e-10 if stop != start else 0.0
    if not count >= 0:
        raise TermError(f"steps of {by:g} do not lead from {start:g} to {stop:g}")
    if not count < longest:
        raise TermError(f"it has more than {longest:,} values")
    values = start + np.arange(int(count) + 1) * by
    return np.minimum(values, stop) if by > 0 else np.maximum(values, stop)


def subscript(target: Vector, indexes: list[Vector | None]) -> Vector:
    """Apply x[rows] or m[, columns]. Positions count from 1."""
    if target.columns and indexes and indexes[-1] is not None and indexes[:-1] in ([], [None]):
        if len(indexes) == 1:  # Python's way, by the column's name
            name = vectors.as_word(vectors.as_text(indexes[-1]), "a column")
            chosen = np.flatnonzero([column == name for column in target.columns])
        else:
            chosen = _positions(indexes[-1], len(target.columns))
        if not 0 < len(chosen) <= len(target.columns):
            raise TermError(f"the matrix has the columns {', '.join(target.columns[:20])}")
        if len(chosen) == 1:
            return vectors.column_of(target, chosen[0])
        names = tuple(target.columns[k] for k in chosen)
        return replace(target.take(np.s_[:, chosen]), columns=names, spans_intercept=None)
    if len(indexes) == 2 and indexes[0] is None and indexes[1] and not target.labelled:
        _positions(indexes[1], 1)  # scale(x) is a matrix of one column in R
        return target
    if target.columns or len(indexes) != 1 or indexes[0] is None:
        raise TermError("a subscript is x[rows], or m[, columns] of a matrix")
    index = vectors.whole(indexes[0])
    taken = vectors.whole(target).take(_positions(index, len(target.values)))
    if index.kind != "logical" or not index.gaps.any():
        return taken
    # As in R, a missing condition gives a missing value.
    unknown = index.gaps[index.values != 0]
    return replace(taken, values=np.where(unknown, np.nan, taken.values))


def _positions(index: Vector, length: int) -> Ints:
    if index.kind == "logical" and index.values.shape == (length,):
        return np.flatnonzero(vectors.whole(index).values != 0)
    places = np.trunc(vectors.as_numbers(index, "a subscript"))
    if index.kind == "logical" or not (np.abs(places) <= length).all() or not length:
        raise TermError(f"the subscript does not fit {length:,} values")
    if places.tolist() == [0]:  # R would select nothing, so this means Python's first item
        return np.zeros(1, np.intp)
    if (places > 0).all():
        return places.astype(np.intp) - 1
    if not (places < 0).all():
        raise TermError("a subscript must have positions from 1, or only negative ones")
    return np.delete(np.arange(length), -places.astype(np.intp) - 1)
