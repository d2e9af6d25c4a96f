"""Build the design matrix of a list of terms, with NaN on the incomplete rows."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from casewise._errors import InputError
from casewise._memory import check_fits
from casewise._types import Floats, Ints
from casewise.frontends.formula import DesignSchema, coding
from casewise.frontends.formula.algebra import TermList, Variable
from casewise.frontends.formula.coding import Block
from casewise.frontends.formula.evaluation import computing
from casewise.frontends.formula.frame import ModelFrame
from casewise.frontends.formula.functions import contrasts
from casewise.frontends.formula.functions.indicators import Indicators
from casewise.frontends.formula.vectors import MAX_COLUMNS, Vector


@dataclass(eq=False)
class _Predictor:
    """One variable of a design. It returns its columns transposed, so that each is contiguous."""

    variable: Variable
    values: Vector
    codes: Ints | None = None
    levels: list[Any] = field(default_factory=list)
    all_levels: list[Any] = field(default_factory=list)
    contrast: contrasts.Contrast = contrasts.TREATMENT

    @property
    def spans_intercept(self) -> bool:
        declared = self.values.spans_intercept
        return self.codes is not None if declared is None else declared

    def width(self, full: bool) -> int:
        count = len(self.levels or self.values.columns or " ")
        if full or not self.spans_intercept:
            return count
        return min(count - 1, self.contrast.how_many or count)

    def columns(self, full: bool) -> tuple[list[str], Floats]:
        label, reduced = self.variable.label, self.spans_intercept and not full
        if self.codes is None:
            if self.values.columns is None:
                return [label + "[T.True]" * self.values.named_as_logical], self.values.values[None]
            names = [f"{label}[{column}]" for column in self.values.columns]
            return names[reduced:], self.values.values.T[int(reduced) :]
        with computing(self.variable):
            coded = contrasts.coding(self.contrast, self.levels, self.all_levels, reduced)
        names = [label + suffix for suffix in coded.suffixes]
        if reduced and self.values.kind == "logical" and self.values.named_as_number:
            names = [label]
        if coded.matrix is None:
            return names, (self.codes == np.array(coded.marked)[:, None]).astype(float)
        return names, coded.matrix.T[:, self.codes]


class _IndicatorPredictor(_Predictor):
    """A term of fixest's i(), whose columns have fixest's names."""

    def names(self, full: bool) -> dict[int, str]:
        with computing(self.variable):
            names = self.values.contrast.names(self.levels, self.all_levels)
        return dict(list(names.items())[self.spans_intercept and not full :])

    def width(self, full: bool) -> int:
        return len(self.names(full))

    def columns(self, full: bool) -> tuple[list[str], Floats]:
        names, multiplier = self.names(full), self.values.contrast.multiplier
        marks = self.codes == np.array(list(names), int)[:, None]
        return list(names.values()), np.where(marks, 1.0 if multiplier is None else multiplier, 0.0)


def design_matrix(
    frame: ModelFrame, terms: TermList, role: str, schema: DesignSchema | None = None
) -> tuple[Floats, list[str]]:
    predictors = {k: _predictor(frame, terms.variables[k], schema) for k in terms.used_places}
    blocks = _blocks(terms, predictors, role)
    intercept = terms.intercept and terms.spanned is None
    if terms.spanned:
        blocks = [block for block in blocks if not {*block[0]} <= terms.spanned]
    rows, width = len(frame.complete), intercept + _width(blocks, predictors)
    _check_width(width, role)
    check_fits(
        24 * width * rows,
        f"A design of {rows:,} rows and {width:,} columns",
        "Use fewer terms, or a Dask table.",
    )
    names, parts = (["Intercept"], [np.ones((1, rows))]) if intercept else ([], [])
    for term, full in blocks:
        term_names, values = _product(
            [predictors[k].columns(bool(full >> k & 1)) for k in term], rows
        )
        if len(term) > 1 and (bad := ~np.isfinite(values) & frame.complete).any():
            column, row = np.argwhere(bad)[0]
            raise InputError(
                f"{term_names[column]} is infinite at {frame.row(row)}. Rescale its variables."
            )
        names += term_names
        parts.append(values)
    if not names:
        raise InputError(f"The formula's {role} part has no terms. Add one, or an intercept.")
    matrix = np.concatenate(parts).T
    matrix[~frame.complete] = np.nan
    return matrix, names


def _predictor(frame: ModelFrame, variable: Variable, schema: DesignSchema | None) -> _Predictor:
    values = frame.values[variable.key]
    if values.columns or not (values.labelled or values.kind == "logical"):
        if values.labelled:
            raise InputError(f"{variable.label} is a matrix of text. Make it one column.")
        return _Predictor(variable, values)
    codes, levels, all_levels = frame.factor(variable.key, schema)
    has_indicators = isinstance(values.contrast, Indicators)
    if has_indicators and (len(levels) > 1 or not values.spans_intercept):
        return _IndicatorPredictor(variable, values, codes, levels, all_levels)
    if len(levels) == 1:
        raise InputError(
            f"{variable.label} has only one level, {levels[0]!r}, on the complete rows."
            " Leave it out."
        )
    if set(map(type, levels)) == {int, float}:  # beside 1.5, the level 2 is named 2.0
        levels = [float(level) for level in levels]
    if values.named_as_number and values.labelled and set(map(type, levels)) == {bool}:
        levels = [int(level) for level in levels]
    contrast = values.contrast or contrasts.TREATMENT
    return _Predictor(variable, values, codes, levels, all_levels, contrast)


def _blocks(terms: TermList, predictors: dict[int, _Predictor], role: str) -> list[Block]:
    """Choose a coding of full rank if it spans the same space as R's, and otherwise R's coding."""
    factors = sum(
        1 << place for place, predictor in predictors.items() if predictor.spans_intercept
    )
    for term in terms.terms:  # which also bounds the work of listing a term's effects
        _check_width(
            math.prod(max(predictors[k].width(True), 1 + (factors >> k & 1)) for k in term), role
        )
    in_r = coding.blocks_in_r(terms, factors)
    if not any(predictor.contrast.how_many for predictor in predictors.values()):
        full_rank = coding.blocks_of_full_rank(terms, factors)
        if coding.span(full_rank, terms.intercept) == coding.span(in_r, terms.intercept):
            return full_rank
    # Here the span depends on the contrasts, so those of an ordered column must be R's too.
    for predictor in predictors.values():
        if predictor.values.ordered and predictor.values.contrast is None:
            predictor.contrast = contrasts.POLYNOMIAL
    return in_r


def _width(blocks: list[Block], predictors: dict[int, _Predictor]) -> int:
    return sum(
        math.prod(predictors[k].width(bool(full >> k & 1)) for k in term) for term, full in blocks
    )


def _check_width(width: int, role: str) -> None:
    if width > MAX_COLUMNS:
        raise InputError(
            f"The formula's {role} part has {min(width, 10**15):,} columns or more, and may have"
            f" {MAX_COLUMNS:,}. Use fewer levels, or a grouping factor such as (1 | g)."
        )


def _product(parts: list[tuple[list[str], Floats]], rows: int) -> tuple[list[str], Floats]:
    """Multiply the parts' columns in every combination. As in R, the first part varies fastest."""
    (names, values), *rest = parts
    for more_names, more in rest:
        names = [f"{name}:{other}" for other in more_names for name in names]
        with np.errstate(all="ignore"):
            values = (more[:, None] * values).reshape(len(names), rows)
    return names, values
