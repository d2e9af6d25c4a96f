"""Functions that work on each row's numbers, and those that convert or choose values."""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce

import numpy as np
from scipy import special

from casewise._labels import DECIMAL, TRUTHS
from casewise._types import Array, Floats
from casewise.frontends.formula import operators, vectors
from casewise.frontends.formula.functions.calls import FALSE, ZERO, function
from casewise.frontends.formula.learning import AFRESH, Learner
from casewise.frontends.formula.vectors import TermError, Vector, elementwise

AS_IN_NUMPY = ("abs", "sign", "floor", "trunc", "sqrt", "exp", "exp2", "expm1", "log2", "log10")
ANGULAR = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
OF_ONE_NUMBER: dict[str, Callable[..., Array]] = {
    **{name: getattr(np, name) for name in (*AS_IN_NUMPY, "log1p", *ANGULAR)},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ANGULAR},
    "ceiling": np.ceil,
    "exp10": special.exp10,
    "gamma": special.gamma,
    "factorial": lambda values: special.gamma(values + 1),
    "lgamma": special.gammaln,
    "plogis": special.expit,
    "qlogis": special.logit,
    "pnorm": special.ndtr,
    "qnorm": special.ndtri,
}


def _enter(name: str, of_number: Callable[..., Array]) -> None:
    function(name, row_wise=True)(lambda x: elementwise(of_number, x))


def _enter_ufunc(name: str, ufunc: np.ufunc) -> None:
    """Register a NumPy ufunc. A missing value stays missing, whatever NumPy makes of NaN."""

    def apply(*arguments: Vector) -> Vector:
        if len(arguments) != ufunc.nin:
            raise TermError(f"it takes {ufunc.nin} argument(s)")
        sources = vectors.aligned([vectors.numeric(argument) for argument in arguments])
        values = ufunc(*(source.values for source in sources))
        return vectors.keeping_gaps(
            values, sources, "logical" if values.dtype == bool else "number"
        )

    function(f"np.{name}", row_wise=True)(apply)


def _takes_floats(ufunc: np.ufunc) -> bool:
    of_floats = any(types.startswith("d" * ufunc.nin + "->") for types in ufunc.types)
    return of_floats and ufunc.signature is None and ufunc.nout == 1


for _name, _of_number in OF_ONE_NUMBER.items():
    _enter(_name, _of_number)
for _name, _member in vars(np).items():
    if isinstance(_member, np.ufunc) and _takes_floats(_member):
        _enter_ufunc(_name, _member)


@function("I", "identity", row_wise=True)
def as_is(x: Vector) -> Vector:
    return x


@function("log", row_wise=True)
def log(x: Vector, base: Vector | None = None) -> Vector:
    if base is None:
        return elementwise(np.log, x)

    def to_base(values: Floats, bases: Floats) -> Floats:  # so that log(1000, 10) is 3 exactly
        exact = np.where(bases == 10, np.log10(values), np.log2(values))
        return np.where((bases == 10) | (bases == 2), exact, np.log(values) / np.log(bases))

    return elementwise(to_base, x, base)


@function("pow", row_wise=True)
def power(x: Vector, y: Vector) -> Vector:
    return elementwise(np.power, x, y)


@function("atan2", row_wise=True)
def atan2(y: Vector, x: Vector) -> Vector:
    return elementwise(np.arctan2, y, x)


@function("round", row_wise=True)
def rounded(x: Vector, digits: Vector = ZERO) -> Vector:
    """Round as R does: to the nearer neighbour as stored, and to the even one in a tie."""
    places = vectors.as_count(digits, "digits", -300, 300)

    def nearer(values: Floats) -> Floats:
        size, scale = np.abs(values), 10.0**places
        low, high = np.floor(size * scale), np.ceil(size * scale)
        below, above = size - low / scale, high / scale - size
        chosen = np.where((below < above) | ((below == above) & (low % 2 == 0)), low, high)
        return np.where(size * scale < 1e15, np.copysign(chosen / scale, values), values)

    return elementwise(nearer, x)


def _extreme(name: str, propagating: np.ufunc, ignoring: np.ufunc) -> None:
    @function(name, row_wise=True, needs_values=True)
    def extreme(*values: Vector, na_rm: Vector = FALSE) -> Vector:
        pick = ignoring if vectors.as_flag(na_rm, "na.rm") else propagating
        result = elementwise(lambda *arrays: reduce(pick, arrays), *values)
        return replace(result, kind="date") if values[0].kind == "date" else result


_extreme("pmin", np.minimum, np.fmin)
_extreme("pmax", np.maximum, np.fmax)


@function("xor", row_wise=True)
def exclusive_or(x: Vector, y: Vector) -> Vector:
    first, second = sides = vectors.aligned([vectors.numeric(x), vectors.numeric(y)])
    return vectors.keeping_gaps((first.values != 0) != (second.values != 0), sides)


@function("ifelse", row_wise=True)
def ifelse(test: Vector, yes: Vector, no: Vector) -> Vector:
    """Choose between two values. A missing value in the branch that is not taken has no effect."""
    named_as_number = yes.named_as_number or no.named_as_number
    test, yes, no = vectors.aligned([vectors.numeric(test), *vectors.common_kind([yes, no])])
    holds = test.values != 0
    values = np.where(test.gaps, np.nan, np.where(holds, yes.values, no.values))
    missing = np.where(test.gaps, test.missing, np.where(holds, yes.missing, no.missing))
    undefined = np.isnan(values) & ~missing
    return replace(
        yes,
        values=values,
        undefined=undefined if undefined.any() else None,
        named_as_number=named_as_number,
    )


@function("is.na", row_wise=True)
def is_na(x: Vector) -> Vector:
    return x.with_values("logical", x.gaps)


@function("is.finite", row_wise=True)
def is_finite(x: Vector) -> Vector:
    return x.with_values("logical", np.isfinite(x.values) & (x.kind != "text"))


@function("as.numeric", "as.double", row_wise=True)
def as_numeric(x: Vector, *, learn: Learner = AFRESH) -> Vector:
    """Convert to numbers. Text with no number in it counts as a factor, and gives its codes."""
    if not x.labelled or x.gaps.all():
        return vectors.one_column(x).with_values("number", x.values.ravel())
    spelled = learn(lambda: _spelled(vectors.whole(x)))
    if spelled == "codes":
        coded = learn.levels(vectors.without_unused(x) if x.kind == "text" else x)
        return coded.with_values("number", coded.values + 1)
    if spelled == "logicals":
        numbers = as_numeric(as_logical(x))
    else:
        parsed = [float(text) if DECIMAL.fullmatch(str(text)) else np.nan for text in x.levels]
        numbers = x.with_values("number", x.lookup(parsed))
    learn.outside(x, numbers)
    return numbers


def _spelled(x: Vector) -> str:
    if x.kind != "text":
        return "codes"
    used = [str(x.levels[code]) for code in np.unique(x.codes[~x.gaps])]
    if TRUTHS.keys() >= set(used):  # R reads a file's T and F as logicals
        return "logicals"
    strays = [text for text in used if not DECIMAL.fullmatch(text)]
    if 0 < len(strays) < len(used):
        raise TermError(
            f"{strays[0]!r:.60} is not a number. Correct it, or for codes use factor() first"
        )
    return "codes" if strays else "numbers"


@function("as.integer", row_wise=True)
def as_integer(x: Vector, *, learn: Learner = AFRESH) -> Vector:
    return elementwise(
        lambda values: np.where(np.abs(values) < 2**31, np.trunc(values), np.nan),
        as_numeric(x, learn=learn),
    )


@function("unclass", row_wise=True)
def unclass(x: Vector, *, learn: Learner = AFRESH) -> Vector:
    return as_numeric(x, learn=learn) if x.kind in ("factor", "date") else x


@function("as.logical", row_wise=True)
def as_logical(x: Vector) -> Vector:
    if not x.labelled:
        return vectors.keeping_gaps(x.values != 0, [x])
    truths = [TRUTHS.get(vectors.level_text(level), np.nan) for level in x.levels]
    return x.with_values("logical", x.lookup(truths))


function("as.character", row_wise=True)(lambda x: vectors.as_text(x))


@function("as.Date", row_wise=True)
def as_date(x: Vector) -> Vector:
    moments = operators.as_date(x)
    return moments.with_values("date", np.floor(moments.values))


@function("as.vector", row_wise=True)
def as_vector(x: Vector) -> Vector:
    if x.kind == "factor":
        return vectors.as_text(x)
    return as_numeric(x) if x.kind == "date" else vectors.one_column(x)


@function("rev")
def reverse(x: Vector) -> Vector:
    return vectors.one_column(x).take(np.s_[::-1])


@function("unique")
def unique(x: Vector) -> Vector:
    x = vectors.one_column(x)
    return x.take(np.sort(np.unique(x.values, return_index=True)[1]))


@function("seq_along")
def places(along_with: Vector) -> Vector:
    return Vector("number", np.arange(1.0, len(vectors.one_column(along_with).values) + 1))


@function("c")
def combine(*values: Vector, longest: int) -> Vector:
    return vectors.concatenated(values, longest)


@function("seq")
def sequence(
    from_: Vector,
    to: Vector,
    by: Vector | None = None,
    length_out: Vector | None = None,
    *,
    longest: int,
) -> Vector:
    start, stop = vectors.as_number(from_, "from"), vectors.as_number(to, "to")
    if length_out is None:
        step = (1.0 if stop >= start else -1.0) if by is None else vectors.as_number(by, "by")
        return Vector("number", operators.steps(start, stop, step, longest))
    if by is not None:
        raise TermError("by and length.out are both given")
    count = vectors.as_count(length_out, "length.out", 1, longest)
    return Vector("number", np.linspace(start, stop, count))


@function("cbind", row_wise=True, needs_values=True)
def bind_columns(*values: Vector, **named: Vector) -> Vector:
    parts = [vectors.numeric(part) for part in (*values, *named.values())]
    if values and named:
        raise TermError("name all the columns, or none")
    width = sum(len(part.columns or " ") for part in parts)
    vectors.check_width(width, max(len(part.values) for part in parts))
    columns = vectors.aligned(
        [
            vectors.column_of(part, k) if part.columns else part
            for part in parts
            for k in range(len(part.columns or " "))
        ]
    )
    return vectors.stacked(columns, named if len(named) == width else map(str, range(1, width + 1)))


def _across(name: str, averages: bool) -> None:
    @function(name, row_wise=True)
    def across(x: Vector, na_rm: Vector = FALSE) -> Vector:
        if not vectors.numeric(x).columns:
            raise TermError("it needs a matrix, such as cbind(x, z)")
        skipped = x.gaps & vectors.as_flag(na_rm, "na.rm")
        sums = np.where(skipped, 0, x.values).sum(axis=1)
        gap = np.where(x.missing.any(axis=1), np.nan, 0)
        values = sums / (~skipped).sum(axis=1) if averages else sums
        return vectors.derived(values, [Vector("number", gap, partial=x.partial)])


_across("rowSums", averages=False)
_across("rowMeans", averages=True)
