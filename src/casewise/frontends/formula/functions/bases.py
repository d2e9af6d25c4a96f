"""Polynomials and splines.

They are built on the values present, and missing values stay missing.
"""

import itertools
import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS

from casewise._types import Floats
from casewise.frontends.formula import vectors
from casewise.frontends.formula.functions.calls import FALSE, function
from casewise.frontends.formula.functions.summaries import known, quantiles
from casewise.frontends.formula.learning import AFRESH, Learner
from casewise.frontends.formula.vectors import TermError, Vector, constant

MAX_VARIABLES, MAX_DEGREE, MAX_SPLINE_DEGREE, MAX_KNOTS = 20, 100, 20, 500
CUBIC = constant(3.0)
TWENTIETH = constant(0.05)


def _values(x: Vector, learn: Learner) -> Floats:
    """Return the values present.

    If a batch has none, one of the fit's stands in to give columns.
    """
    is_empty = learn.in_batch and x.gaps.all()
    values = np.zeros(0) if is_empty else known(x if learn.in_batch else vectors.whole(x))
    spare = learn(lambda: values[:1].copy())
    if not np.isfinite(values).all():
        raise TermError("a value is infinite. Correct it, or make it missing")
    return spare if is_empty else values


def _basis(x: Vector, rows: Floats, names: Iterable[object], **fields: Any) -> Vector:
    """Wrap a basis as a matrix. `rows` has a row for each value of x that is present."""
    values = np.full((len(x.values), rows.shape[1]), np.nan)
    values[~x.gaps] = rows
    return vectors.derived(values, [x], columns=tuple(map(str, names)), **fields)


@function("poly", "polym", row_wise=True)
def poly(
    x: Vector,
    *more: Vector,
    degree: Vector | None = None,
    raw: Vector = FALSE,
    learn: Learner = AFRESH,
) -> Vector:
    if 0 < len(more) <= 2 and all(map(vectors.is_scalar, more)) and degree is None:
        (degree, raw), more = (*more, raw)[:2], ()
    order = 1 if degree is None else vectors.as_count(degree, "degree", 1, MAX_DEGREE)
    if len(more) >= MAX_VARIABLES or any(map(vectors.is_scalar, more)):
        raise TermError(f"it takes up to {MAX_VARIABLES} columns, and then degree = by name")
    variables = vectors.aligned([vectors.numeric(vectors.one_column(v)) for v in (x, *more)])
    vectors.check_width(math.comb(len(variables) + order, order) - 1, len(variables[0].values))
    is_raw = vectors.as_flag(raw, "raw")
    powers = [_powers(v, order) if is_raw else _orthogonal(v, order, learn) for v in variables]
    return _products(powers, order) if more else powers[0]


def _powers(x: Vector, order: int) -> Vector:
    return _basis(x, x.values[~x.gaps, None] ** np.arange(1, order + 1), range(order))


def _orthogonal(x: Vector, order: int, learn: Learner) -> Vector:
    values = _values(x, learn)
    if not learn.in_batch and order >= len(np.unique(values)):
        raise TermError("the degree must be less than the number of distinct values")
    centred = values - learn(values.mean)  # the polynomials are the same, and none overflows
    scaled = centred / learn(lambda: np.abs(centred).max())
    rows = np.asarray(TRANSFORMS["poly"](scaled, order, _state=learn(dict)))
    # The recurrence drifts at high degrees, sooner if x is skewed, and the last column shows it.
    if order > 2 and not learn.in_batch and not (np.abs(rows[:, -1] @ rows[:, :-1]) < 1e-6).all():
        raise TermError("at this degree the columns are lost to rounding. Lower it, or use ns()")
    return _basis(x, rows, range(1, order + 1))


def _products(powers: list[Vector], order: int) -> Vector:
    """Return all products of total degree up to `order`.

    As in R, the first degree varies fastest.
    """
    count = len(powers)
    # Each choice of `count` places among count + order splits at most `order` into that many.
    splits = itertools.combinations(range(count + order), count)
    degrees = [tuple(np.diff((-1, *places)) - 1) for places in splits][1:]
    degrees.sort(key=lambda exponents: exponents[::-1])
    values = np.ones((len(powers[0].values), len(degrees)))
    for column, exponents in zip(values.T, degrees, strict=True):
        for power, degree in zip(powers, exponents, strict=True):
            if degree:
                column *= power.values[:, degree - 1]
    sources = [vectors.column_of(power, 0) for power in powers]
    return vectors.derived(values, sources, columns=tuple(".".join(map(str, d)) for d in degrees))


def _boundary(values: Floats, given: Vector | None) -> Floats:
    ends = np.array([values.min(), values.max()])
    ends = ends if given is None else np.sort(vectors.as_numbers(given, "Boundary.knots"))
    if len(ends) != 2 or not -np.inf < ends[0] < ends[1] < np.inf:
        raise TermError("a spline needs two different boundary knots")
    return ends


def _inner_knots(
    values: Floats, ends: Floats, knots: Vector | None, df: Vector | None, without_knots: int
) -> Floats:
    """Return the given knots, or enough knots at quantiles to give the basis `df` columns."""
    if knots is not None:
        inner = np.sort(vectors.as_numbers(knots, "knots"))
        if len(inner) > MAX_KNOTS or ((inner < ends[0]) | (inner > ends[1])).any():
            raise TermError(f"there may be {MAX_KNOTS} knots, all within the boundary knots")
    else:
        count = 0 if df is None else vectors.as_count(df, "df", without_knots, MAX_KNOTS)
        shares = np.linspace(0, 1, max(count - without_knots, 0) + 2)[1:-1]
        inside = values[(values >= ends[0]) & (values <= ends[1])]
        inner = quantiles(known(Vector("number", inside)), shares)
    vectors.check_width(len(inner) + without_knots, len(values))
    return inner


@function("ns", carries_over=True)
def natural_spline(
    x: Vector,
    df: Vector | None = None,
    knots: Vector | None = None,
    intercept: Vector = FALSE,
    Boundary_knots: Vector | None = None,
    *,
    learn: Learner = AFRESH,
) -> Vector:
    """Build cubic B-splines with no curvature at the boundary knots, and linear beyond them."""
    values = _values(x := vectors.one_column(x), learn)
    has_intercept = vectors.as_flag(intercept, "intercept")
    ends = learn(lambda: _boundary(values, Boundary_knots))
    inner = learn(lambda: _inner_knots(values, ends, knots, df, 1 + has_intercept))
    if np.isin(inner, ends).any():
        raise TermError("a knot falls on the boundary, as many values are tied. Use a lower df")
    rows = _natural(values, ends, inner, has_intercept)
    return _basis(x, rows, range(1, rows.shape[1] + 1))


@function("nsk", carries_over=True)
def natural_spline_by_knots(
    x: Vector,
    df: Vector | None = None,
    knots: Vector | None = None,
    intercept: Vector = FALSE,
    b: Vector = TWENTIETH,
    Boundary_knots: Vector | None = None,
    *,
    learn: Learner = AFRESH,
) -> Vector:
    """Build survival's nsk basis, whose coefficients are the spline's values at the knots.

    Without an intercept, they are differences from the value at the first knot.
    """
    values = _values(x := vectors.one_column(x), learn)
    has_intercept = vectors.as_flag(intercept, "intercept")

    def all_knots() -> Floats:
        if Boundary_knots is None:
            share = vectors.as_number(b, "b")
            if not 0 <= share < 0.5:
                raise TermError("b must be at least 0, and below 0.5")
            ends = quantiles(values, np.array([share, 1 - share]))
        elif Boundary_knots.kind == "logical":
            ends = _boundary(values, None)[: 2 * vectors.as_flag(Boundary_knots, "Boundary.knots")]
        else:
            ends = _boundary(values, Boundary_knots)
        if knots is None:
            return np.unique(
                [
                    *ends,
                    *(_inner_knots(values, ends, None, df, 1 + has_intercept) if len(ends) else ()),
                ]
            )
        inner = _inner_knots(values, np.array([-np.inf, np.inf]), knots, None, 1)
        return np.unique([*ends[:1][ends[:1] < inner[0]], *inner, *ends[1:][ends[1:] > inner[-1]]])

    if len(places := learn(all_knots)) < 2:
        raise TermError("a spline needs two different boundary knots")
    rows, at_knots = (
        _natural(points, places[[0, -1]], places[1:-1], True) for points in (values, places)
    )
    rows = np.asarray(np.linalg.solve(at_knots.T, rows.T).T[:, 1 - has_intercept :], float)
    return _basis(x, rows, range(1, rows.shape[1] + 1))


def _natural(values: Floats, ends: Floats, inner: Floats, has_intercept: bool) -> Floats:
    from scipy.interpolate import BSpline

    splines = BSpline(
        np.sort([*ends.repeat(4), *inner]), np.eye(len(inner) + 4)[:, 1 - has_intercept :], 3
    )
    nearest = values.clip(*ends)
    rows = splines(nearest) + (values - nearest)[:, None] * splines(nearest, nu=1)
    straight = np.linalg.qr(splines(ends, nu=2).T, mode="complete")[0][:, 2:]
    return np.asarray(rows @ straight)


@function("bs", carries_over=True)
def b_spline(
    x: Vector,
    df: Vector | None = None,
    knots: Vector | None = None,
    degree: Vector = CUBIC,
    intercept: Vector = FALSE,
    Boundary_knots: Vector | None = None,
    *,
    include_intercept: Vector = FALSE,
    lower_bound: Vector | None = None,
    upper_bound: Vector | None = None,
    extrapolation: Vector | None = None,
    learn: Learner = AFRESH,
) -> Vector:
    """Build a B-spline basis. The keyword-only arguments are formulaic's spellings.

    Given `df` and `extrapolation`, formulaic places the knots itself.
    """
    values = _values(x := vectors.one_column(x), learn)
    order = vectors.as_count(degree, "degree", 0, MAX_SPLINE_DEGREE)
    whole = vectors.as_flag(intercept, "intercept") or vectors.as_flag(
        include_intercept, "intercept"
    )
    ends = learn(lambda: _boundary(values, Boundary_knots)).copy()
    for side, bound in enumerate((lower_bound, upper_bound)):
        ends[side] = ends[side] if bound is None else vectors.as_number(bound, "a bound")
    beyond = "raise" if Boundary_knots is None and not learn.in_batch else "extend"
    beyond = beyond if extrapolation is None else vectors.as_word(extrapolation, "extrapolation")
    inner = learn(lambda: _inner_knots(values, ends, knots, df, order + whole))
    by_count = knots is None and df is not None and extrapolation is not None
    placing = {"df": len(inner) + order + whole} if by_count else {"knots": inner.tolist()}
    return _by_formulaic(
        "bs", x, values, whole, degree=order, include_intercept=whole, lower_bound=ends[0],
        upper_bound=ends[1], extrapolation=beyond, _state=learn(dict), **placing,
    )  # fmt: skip


def _by_formulaic(
    name: str, x: Vector, values: Floats, spans_intercept: bool | None, **options: Any
) -> Vector:
    """Build the basis with formulaic's transform of this name."""
    try:
        columns = TRANSFORMS[name](values, **options)
    except (ValueError, np.linalg.LinAlgError) as error:
        raise TermError(str(error).rstrip(".")) from None
    if not columns:
        raise TermError("the spline has no column")
    rows = np.column_stack(list(columns.values()))
    return _basis(x, rows, columns, spans_intercept=spans_intercept)


def _cubic_spline(name: str) -> None:
    """Register one of formulaic's natural or cyclic cubic splines, which follow mgcv."""

    @function(name, on_used_rows=True, carries_over=True, raw=("constraints",))
    def spline(
        x: Vector,
        df: Vector | None = None,
        knots: Vector | None = None,
        lower_bound: Vector | None = None,
        upper_bound: Vector | None = None,
        constraints: Any = None,
        extrapolation: Vector | None = None,
        *,
        learn: Learner = AFRESH,
    ) -> Vector:
        values, options = _values(x := vectors.one_column(x), learn), dict[str, Any]()
        if df is not None:
            options["df"] = vectors.as_count(df, "df", 1, MAX_KNOTS)
        if knots is not None:
            options["knots"] = _inner_knots(values, np.array([-np.inf, np.inf]), knots, None, 2)
        for key, bound in (("lower_bound", lower_bound), ("upper_bound", upper_bound)):
            options[key] = None if bound is None else vectors.as_number(bound, key)
        for key, word in (("constraints", constraints), ("extrapolation", extrapolation)):
            if word is not None:
                options[key] = vectors.as_word(word, key) if isinstance(word, Vector) else word
        vectors.check_width(options.get("df", 1), 4 * len(values))
        return _by_formulaic(name, x, values, None, _state=learn(dict), **options)


for _name in ("cr", "cs", "cc"):
    if _name in TRANSFORMS:
        _cubic_spline(_name)
