"""Functions of a whole column. They ignore its missing values, where R would need na.rm."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from casewise._types import Floats
from casewise.frontends.formula import vectors
from casewise.frontends.formula.functions.calls import FALSE, TRUE, ZERO, function
from casewise.frontends.formula.functions.numbers import bind_columns
from casewise.frontends.formula.learning import AFRESH, Learner
from casewise.frontends.formula.vectors import TermError, Vector, constant

ONE = constant(1.0)
QUARTILES = Vector("number", np.linspace(0, 1, 5))


def known(x: Vector) -> Floats:
    values = vectors.numeric(x).values[~x.gaps]
    if not len(values):
        raise TermError("there is no value to compute it from")
    return values


def quantiles(values: Floats, shares: Floats) -> Floats:
    """Compute R's default quantiles in R's arithmetic, as `cut` compares data with them exactly."""
    ordered, places = np.sort(values), 1 + (len(values) - 1) * shares
    low, high = ordered[np.floor(places).astype(int) - 1], ordered[np.ceil(places).astype(int) - 1]
    weights = places - np.floor(places)
    return np.asarray(np.where(high == low, low, (1 - weights) * low + weights * high))


def _summary(of: Callable[[Floats], Any], x: Vector, na_rm: Vector, dated: bool) -> Vector:
    if x.undefined is not None and x.undefined.any() and not vectors.as_flag(na_rm, "na.rm"):
        raise TermError("a value is NaN. Change the term, or give na.rm = TRUE")
    values = np.atleast_1d(np.asarray(of(known(x)), float))
    return vectors.derived(values, [ZERO], "date" if dated and x.kind == "date" else "number")


def _of_one(name: str, of: Callable[[Floats], Any], dated: bool = False) -> None:
    @function(name)
    def summary(x: Vector, *, na_rm: Vector = FALSE) -> Vector:
        return _summary(of, vectors.one_column(x), na_rm, dated)


def _of_all(name: str, of: Callable[[Floats], Any]) -> None:
    @function(name, needs_values=True)
    def summary(*values: Vector, na_rm: Vector = FALSE) -> Vector:
        parts = [_summary(of, part, na_rm, name != "sum") for part in values]
        return replace(
            parts[0], values=np.atleast_1d(of(np.concatenate([p.values for p in parts])))
        )


def _mean(values: Floats) -> float:
    """Compute the mean with R's correction, so that the mean of equal values is that value."""
    rough = values.mean()
    return float(rough + (values - rough).mean() if np.isfinite(rough) else rough)


def _variance(values: Floats) -> float:
    return float(np.divide(((values - _mean(values)) ** 2).sum(), len(values) - 1))


_of_one("median", np.median, dated=True)
_of_one("var", _variance)
_of_one("sd", lambda values: np.sqrt(_variance(values)))
_of_one("mad", lambda values: 1.4826 * np.median(np.abs(values - np.median(values))))
_of_one("IQR", lambda values: np.diff(quantiles(values, np.array([0.25, 0.75]))))
_of_all("min", np.min)
_of_all("max", np.max)
_of_all("sum", np.sum)
_of_all("range", lambda values: [values.min(), values.max()])


@function("mean")
def mean(x: Vector, trim: Vector = ZERO, na_rm: Vector = FALSE) -> Vector:
    share = min(max(vectors.as_number(trim, "trim"), 0), 0.5)

    def trimmed(values: Floats) -> float:
        cut = min(int(len(values) * share), (len(values) - 1) // 2)
        return _mean(np.sort(values)[cut : len(values) - cut] if cut else values)

    return _summary(trimmed, x, na_rm, dated=True)


@function("quantile")
def quantile(
    x: Vector, probs: Vector = QUARTILES, na_rm: Vector = FALSE, names: Vector = TRUE
) -> Vector:
    vectors.as_flag(names, "names")  # it is only checked, as no vector here has names
    shares = vectors.as_numbers(probs, "probs")
    if not ((shares >= 0) & (shares <= 1)).all():
        raise TermError("probs must be from 0 to 1")
    return _summary(lambda values: quantiles(values, shares), x, na_rm, dated=True)


@function("rank")
def rank(x: Vector, na_last: Vector = TRUE) -> Vector:
    """Rank the values. Ties share their mean rank."""
    x = vectors.numeric(vectors.one_column(x))
    keeps = na_last.labelled and vectors.as_word(na_last, "na.last") == "keep"
    if x.gaps.any() and not keeps:
        raise TermError('R would rank the missing values too. Give na.last = "keep"')
    return x.with_values("number", pd.Series(x.values).rank().to_numpy())


@function("ave")
def group_means(x: Vector, *groups: Vector) -> Vector:
    coded = [group if group.labelled else vectors.distinct(group) for group in groups]
    x, *factors = vectors.aligned([vectors.one_column(v) for v in (vectors.numeric(x), *coded)])
    if any(factor.gaps.any() for factor in factors):
        raise TermError("a group is missing, where R would give the value itself. Use addNA()")
    if x.undefined is not None and x.undefined.any():
        raise TermError("a value is NaN. Change the term")
    keys = [factor.values for factor in factors] or [np.zeros(len(x.values))]
    return Vector("number", pd.Series(x.values).groupby(keys).transform("mean").to_numpy())


@function("length")
def length(x: Vector) -> Vector:
    return constant(float(x.values.size))


@function("scale", row_wise=True)
def scaled(
    x: Vector,
    center: Vector = TRUE,
    scale: Vector = TRUE,
    ddof: Vector = ONE,
    *,
    learn: Learner = AFRESH,
) -> Vector:
    """Centre and scale. Each of `center` and `scale` is TRUE, FALSE, or the number to use."""
    spare = vectors.as_number(ddof, "ddof")

    def amount(option: Vector, name: str, measure: Callable[[Floats], float], of: Vector) -> float:
        if option.kind != "logical":
            return vectors.as_number(option, name)
        if not vectors.as_flag(option, name):
            return name == "scale"
        return learn(lambda: measure(known(vectors.whole(of))))

    def spread(values: Floats) -> float:
        return float(np.sqrt(np.divide(values @ values, len(values) - spare)))

    if x.columns and len(x.columns) > 1:
        parts = [
            scaled(vectors.column_of(x, k), center, scale, ddof, learn=learn)
            for k in range(len(x.columns))
        ]
        return replace(bind_columns(*parts), columns=x.columns)
    x = vectors.one_column(x)
    centred = vectors.elementwise(
        np.subtract, x, constant(float(amount(center, "center", _mean, x)))
    )
    return vectors.elementwise(
        np.divide, centred, constant(float(amount(scale, "scale", spread, centred)))
    )


@function("center", on_used_rows=True, carries_over=True)
def center(data: Vector, *, learn: Learner = AFRESH) -> Vector:
    return scaled(data, scale=FALSE, learn=learn)


@function("standardize", on_used_rows=True, carries_over=True)
def standardize(
    x: Vector,
    center: Vector = TRUE,
    rescale: Vector = TRUE,
    ddof: Vector = ZERO,
    *,
    learn: Learner = AFRESH,
) -> Vector:
    return scaled(x, center, rescale, ddof, learn=learn)
