"""Run the Python in a formula that is not `safe`: NumPy, pandas' methods, or any expression.

This module alone runs code from a formula. It sees the rows that the model uses, and no others.
"""

import ast
import builtins
import operator
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from casewise._errors import InputError
from casewise._types import Bools
from casewise.frontends.column_types import settle
from casewise.frontends.formula import vectors
from casewise.frontends.formula.functions.numbers import OF_ONE_NUMBER
from casewise.frontends.formula.syntax import PythonCode
from casewise.frontends.formula.vectors import NeedsAllRowsError, TermError, Vector

LONGEST_REPEAT = 10_000_000
ROW_WISE = (np.clip, np.round, np.where)
OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "%": operator.mod}
# Nothing of the caller's own is in scope. C() is left out, as its contrast could not be read.
NAMESPACE: dict[str, Any] = {
    **vars(builtins),
    **{name: value for name, value in TRANSFORMS.items() if name not in ("C", "hashed", "Q")},
    **OF_ONE_NUMBER,
    "FALSE": False,
    "TRUE": True,
    "ifelse": np.where,
    "mean": np.mean,
}


@dataclass(frozen=True)
class PythonValue:
    value: Any
    on_rows: bool = False  # it was computed from the table's columns
    name: str | None = None  # set if the value is a name that was only looked up


@contextmanager
def _running() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        reason = str(error).partition("\n")[0].rstrip(".")[:200]
        hint = ". Write & for and, | for or, and ! for not" * ("truth value" in reason)
        raise TermError(f"{type(error).__name__}: {reason}{hint}") from error


def _bounded(apply: Callable[[Any, Any], Any], left: Any, right: Any) -> Any:
    """Apply an operator, but keep integers and sequences from growing until memory runs out."""
    if isinstance(left, int) and isinstance(right, int):
        rough = np.power(float(left), float(right)) if apply is operator.pow else 0.0
        if not abs(rough) < 2**63:
            return float(rough)
        if apply is operator.lshift and right + left.bit_length() > 1024:
            raise TermError("the number is too large")
    for sequence, times in ((left, right), (right, left)) if apply is operator.mul else ():
        if (
            isinstance(sequence, Sequence)
            and len(sequence) * operator.index(times) > LONGEST_REPEAT
        ):
            raise TermError(f"it has more than {LONGEST_REPEAT:,} values")
    return apply(left, right)


class _Rewrite(ast.NodeTransformer):
    """A rewriter that aliases dotted column names, and sends **, * and << through `_bounded`."""

    BOUNDED = (("pow", ast.Pow), ("mul", ast.Mult), ("lshift", ast.LShift))

    def __init__(self, dotted: dict[str, str]) -> None:
        self.dotted = dotted

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        alias = self.dotted.get(ast.unparse(node)) if self.dotted else None
        return self.generic_visit(node) if alias is None else ast.Name(alias, ast.Load())

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        for name, kind in self.BOUNDED:
            if isinstance(node.op, kind):
                return ast.Call(ast.Name(f"_{name}_", ast.Load()), [node.left, node.right], [])
        return node


@dataclass(frozen=True)
class Bridge:
    """A converter between a formula's vectors, on all rows, and Python's, on the `used` rows."""

    used: Bools
    partial: bool

    def is_on_rows(self, value: Any) -> bool:
        if isinstance(value, list | tuple):
            return any(map(self.is_on_rows, value))
        if isinstance(value, Vector):
            return value.partial or (not self.partial and len(value.values) == len(self.used) > 1)
        return isinstance(value, PythonValue) and value.on_rows

    def to_python(self, value: Any) -> Any:
        if isinstance(value, list | tuple):
            return type(value)(map(self.to_python, value))
        if not isinstance(value, Vector):
            return value.value if isinstance(value, PythonValue) else value
        on_rows = self.is_on_rows(value)
        vector = value.take(self.used) if on_rows else value
        if vector.columns:
            return vector.values.copy()
        series: pd.Series[Any] = pd.Series(vector.values, copy=True)
        if vector.labelled:
            coded = pd.Categorical.from_codes(vector.codes, pd.Index(vector.levels), vector.ordered)
            series = pd.Series(coded.remove_unused_categories())
        elif vector.kind == "logical" and not vector.gaps.any():
            series = series.astype(np.int64 if vector.named_as_number else bool)
        if on_rows or len(series) != 1:
            return series if on_rows else series.to_numpy()
        item = series.tolist()[0]
        return (
            int(item) if isinstance(item, float) and item % 1 == 0 and abs(item) < 2**53 else item
        )

    def to_vector(self, result: PythonValue) -> Vector:
        about = getattr(result.value, "__formulaic_metadata__", None)
        with _running():
            value = getattr(result.value, "__wrapped__", result.value)
            vector = _as_vector(_in_row_order(value) if result.on_rows else value, about)
        if vector.gaps.any():
            vector = replace(vector, undefined=vector.gaps)
        if not result.on_rows or len(vector.values) != np.count_nonzero(self.used):
            return vector
        spread = vector.take(np.maximum(np.cumsum(self.used) - 1, 0))
        spread.values[~self.used] = np.nan
        if spread.undefined is not None:
            spread.undefined[~self.used] = False
        return replace(spread, partial=self.partial)

    def _result(self, value: Any, sources: Any, row_wise: bool = False) -> PythonValue:
        """Call `value` and wrap its result, after refusing what one partition cannot compute."""
        on_rows = self.is_on_rows(sources)
        if on_rows and self.partial and not row_wise:
            raise NeedsAllRowsError
        with _running():
            return PythonValue(value(), on_rows)

    def attribute(self, target: Any, path: str) -> PythonValue:
        return self._result(
            lambda: reduce(getattr, path.split("."), self.to_python(target)), target
        )

    def call(self, function: PythonValue, arguments: list[tuple[str | None, Any]]) -> PythonValue:
        callee, values = function.value, [value for _, value in arguments]
        given = [self.to_python(value) for name, value in arguments if name is None]
        named = {name: self.to_python(value) for name, value in arguments if name is not None}
        row_wise = self.partial and self.is_row_wise(function, arguments)
        return self._result(lambda: callee(*given, **named), [function, *values], row_wise)

    def is_row_wise(self, function: PythonValue, arguments: list[tuple[str | None, Any]]) -> bool:
        callee = function.value
        is_ufunc = isinstance(callee, np.ufunc) and callee.signature is None
        return (is_ufunc or any(callee is known for known in ROW_WISE)) and self.are_plain(
            arguments
        )

    def are_plain(self, arguments: list[tuple[str | None, Any]]) -> bool:
        """Tell whether each argument has a value for each row, or one value for all rows."""
        return all(
            self.is_on_rows(value) or np.ndim(self.to_python(value)) == 0 for _, value in arguments
        )

    def subscript(self, target: Any, indexes: list[Any]) -> PythonValue:
        keys = tuple(slice(None) if index is None else self.to_python(index) for index in indexes)
        key = keys[0] if len(keys) == 1 else keys
        return self._result(lambda: self.to_python(target)[key], [target, *indexes])

    def binary(self, sign: str, left: Any, right: Any) -> PythonValue:
        sides = self.to_python([left, right])
        return self._result(lambda: _bounded(OPERATORS[sign], *sides), [left, right])

    def run(self, node: PythonCode, columns: dict[str, Vector]) -> PythonValue:
        """Evaluate Python code, given the `columns` that it names."""

        def value() -> Any:
            series = {name: self.to_python(column) for name, column in columns.items()}
            dotted = {name: f"_dotted_{k}_" for k, name in enumerate(series) if "." in name}
            aliases = [*node.names, *((alias, name) for name, alias in dotted.items())]
            namespace = {
                **NAMESPACE,
                **series,
                **{alias: series[name] for alias, name in aliases if name in series},
                **{
                    f"_{name}_": lambda a, b, name=name: _bounded(getattr(operator, name), a, b)
                    for name, _ in _Rewrite.BOUNDED
                },
                "Q": series.__getitem__,
            }
            tree = _Rewrite(dotted).visit(ast.parse(node.code, mode="eval"))
            return eval(compile(ast.fix_missing_locations(tree), "<formula>", "eval"), namespace)

        return self._result(value, list(columns.values()))


def look_up(text: str) -> PythonValue | None:
    first, *path = text.split(".")
    try:
        return PythonValue(reduce(getattr, path, NAMESPACE[first]), name=text)
    except (KeyError, AttributeError):
        return None


def is_method(path: str) -> bool:
    return hasattr(pd.Series, path.partition(".")[0])


def _in_row_order(value: Any) -> Any:
    """Restore the order of rows that pandas has sorted or grouped, by their index."""
    if not isinstance(value, pd.Series | pd.DataFrame):
        return value
    rows = value.index.get_level_values(-1)  # after any keys of a groupby
    if rows.dtype.kind not in "iu" or not np.array_equal(np.sort(rows), np.arange(len(rows))):
        return value
    return value.iloc[rows.argsort()]


def _as_vector(value: Any, about: Any) -> Vector:
    """Convert a Python value to a Vector. `about` is formulaic's metadata on its columns."""
    if isinstance(value, dict):
        value = pd.DataFrame(value)
    if isinstance(value, range) and len(value) > LONGEST_REPEAT:
        raise TermError(f"it has more than {LONGEST_REPEAT:,} values")
    if np.ndim(value) == 2:
        names = getattr(about, "column_names", None) or getattr(value, "columns", None)
        matrix = np.array(value, float)
        vectors.check_width(matrix.shape[1], len(matrix))
        if not matrix.shape[1]:
            raise TermError("it gives no column")
        columns = tuple(map(str, range(matrix.shape[1]) if names is None else names))
        spans = getattr(about, "spans_intercept", None)
        return Vector("number", matrix, columns=columns, spans_intercept=spans)
    if np.ndim(value) == 0 and not np.isscalar(value):
        raise TermError(f"it gives a {type(value).__name__}, and not a value for each row")
    series = pd.Series([value] if np.isscalar(value) else value).reset_index(drop=True)
    return Vector(**vars(settle(series, None)))
