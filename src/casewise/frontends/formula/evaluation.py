"""Compute a formula's variables on a table's columns, from the table of functions."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from copy import copy
from dataclasses import replace
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from casewise._errors import InputError
from casewise._memory import check_fits
from casewise.frontends import tables
from casewise.frontends.column_types import settle
from casewise.frontends.formula import names, operators, python, syntax, vectors
from casewise.frontends.formula.algebra import Variable
from casewise.frontends.formula.functions import FUNCTIONS, Function
from casewise.frontends.formula.functions.contrasts import Contrast
from casewise.frontends.formula.labels import label
from casewise.frontends.formula.learning import AFRESH, Learner
from casewise.frontends.formula.python import Bridge, PythonValue
from casewise.frontends.formula.syntax import (
    Attribute,
    Brackets,
    Call,
    Chain,
    Constant,
    Items,
    Name,
    Node,
    PythonCode,
    Subscript,
    Unary,
)
from casewise.frontends.formula.vectors import MAX_COLUMNS, NeedsAllRowsError, TermError, Vector

LEAST_LONGEST = 10_000  # values in a constant, if the table has fewer rows
NO_MODEL = {
    "offset": "an offset is a term of its own. Add it with +",
    "Error": "error strata are not supported. Use a random term, such as (1 | g)",
    "format": "format is not among the functions. Compute the term as a column first",
    "Q": "Q takes a column's name, in quotes",
}


@contextmanager
def computing(variable: Variable, in_batch: bool = False) -> Iterator[None]:
    """Name the variable in any error. NaN and overflow are reported later, with their row."""
    shown = variable.label if len(variable.label) < 200 else f"{variable.label[:200]}..."
    try:
        with np.errstate(all="ignore"):
            yield
    except NeedsAllRowsError:
        if in_batch:
            raise InputError(
                f"The term {shown} may depend on other rows than its own, so a batch cannot take"
                " it over from the fit. Compute it as a column first, and fit again."
            ) from None
        raise InputError(
            f"On a Dask table each term must depend on its own row alone, and {shown} may not."
            " Compute it as a column first; for center(x), subtract x.mean()."
        ) from None
    except TermError as error:
        raise InputError(f"In {shown}: {error}.") from error.__cause__


def _unknown_function(name: str, asked_by: str) -> InputError:
    near = get_close_matches(name, [known for known in FUNCTIONS if "np." not in known], 1, 0.75)
    advice = f"Did you mean {near[0]!r}? If not, compute" if near else "Compute"
    advice += " the term as a column first."
    what = "one of its functions" + " nor a column's method" * ("." in name)
    return InputError(f"{asked_by} calls {name[:60]}, which is not {what}. {advice}")


def _spelling(argument: Node) -> str:
    """Return an argument's text. A column that was only marked as a factor keeps its own name."""
    is_marked = syntax.function_name(argument) == "as.factor"
    inner = syntax.plain_arguments(argument) if is_marked else []
    return label(inner[0] if inner else argument)


class Scope:
    """The table on which a formula's variables are computed.

    With `partial`, the table is one partition of a larger one. With `safe`, no Python is run.
    """

    in_batch = False
    option: str | None = None  # the option being computed, or None for the formula itself

    def __init__(self, frame: pd.DataFrame, index: Any, safe: bool, partial: bool) -> None:
        self.frame, self.index, self.safe, self.partial = frame, index, safe, partial
        self.titles = tuple(np.asarray(frame.columns, object))  # quicker than iterating over them
        self.names = frozenset(self.titles)
        self.columns: dict[str, Vector] = {}
        self.bridge = Bridge(np.ones(len(frame), bool), partial)
        self.longest = max(len(frame), LEAST_LONGEST)
        self.matrix_columns = 0
        self.for_python = False  # what is being computed will be passed to Python

    def column(self, name: str) -> Vector:
        if name not in self.columns:
            column = settle(
                tables.column(self.frame, name, self.option or "The formula"), self.index
            )
            self.columns[name] = Vector(**vars(column), partial=self.partial)
        return self.columns[name]

    def variable(self, variable: Variable) -> Vector:
        """Compute a variable, and check that it has a value for each row."""
        node = variable.node
        if isinstance(node, Name):
            return self.column(node.text)
        with computing(variable, self.in_batch):
            if any(syntax.function_name(part) == "i" for part in list(syntax.walk(node))[1:]):
                raise TermError("i() gives a term's columns, so it cannot go within another call")
            vector = self.vector(value := self.evaluate(node))
            if len(vector.values) != len(self.frame) or vector.partial != self.partial:
                if self.partial and len(vector.values) > 1:
                    raise NeedsAllRowsError
                advice = "" if self.option else ". If it is part of a sum, put that within I()"
                raise TermError(
                    f"it has {len(vector.values):,} value(s), and not one for each row{advice}"
                )
        function = syntax.function_name(node) or ""
        is_python = isinstance(value, PythonValue) or isinstance(node, Brackets)
        if vector.kind == "logical" and (is_python or function.startswith("np.")):
            return replace(vector, kind="number")
        if vector.named_as_logical and function != "I":
            vector = replace(vector, named_as_logical=False)
        return replace(vector, named_as_number=True) if function == "ifelse" else vector

    def for_option(self, option: str) -> "Scope":
        """Return a scope that runs no Python, and shares this one's columns and learnt facts."""
        scope = copy(self)
        scope.safe, scope.option = True, option
        return scope

    def waits(self, node: Node) -> bool:
        """Tell whether a node contains Python, and so must wait until the rows used are known."""
        return any(map(self._is_python, syntax.walk(node)))

    def _is_python(self, node: Node) -> bool:
        if isinstance(node, Call):
            function = names.table_function(node)
            return function is None or function.on_used_rows
        if isinstance(node, Name):
            return names.direct_columns(node, self.names) not in ([], [node.text])
        return isinstance(node, Attribute | PythonCode)

    def inputs(self, node: Node) -> Iterator[Vector]:
        """Yield the row-by-row inputs of an expression that `waits`."""
        if not (isinstance(node, Items) or self.waits(node)):
            if not isinstance(value := self.evaluate(node), Vector) or vectors.is_scalar(value):
                return
            if self.bridge.is_on_rows(value):
                yield value
                return
        yield from map(self.column, names.direct_columns(node, self.names))
        for child in syntax.children(node):
            yield from self.inputs(child)

    @contextmanager
    def feeding_python(self) -> Iterator[None]:
        before, self.for_python = self.for_python, True
        try:
            yield
        finally:
            self.for_python = before

    def evaluate(self, node: Node) -> Any:
        """Return a Vector, a Contrast, None, a list or tuple of those, or a PythonValue."""
        match node:
            case Constant(value):
                return vectors.constant(value)
            case Name():
                return self.named(node)
            case Brackets(inner):
                return self.evaluate(inner)
            case Unary(sign, operand):
                return operators.unary(sign, self.vector(self.evaluate(operand)))
            case Chain(operands, signs):
                value = self.evaluate(operands[0])
                for sign, operand in zip(signs, operands[1:], strict=True):
                    value = self.binary(sign, value, self.evaluate(operand))
                return value
            case Items(items, square):
                self.check_room(len(items))
                return (list if square else tuple)(map(self.evaluate, items))
            case Call():
                return self.call(node)
            case Subscript(target, arguments):
                return self.subscript(self.evaluate(target), self.arguments(arguments))
            case Attribute(target, path):
                with self.feeding_python():
                    return self.python(f".{path}").attribute(self.evaluate(target), path)
            case PythonCode(spelling=spelling):
                bridge, columns = self.python(spelling), names.direct_columns(node, self.names)
                return bridge.run(node, {name: self.named(Name(name)) for name in columns})

    def python(self, what: str) -> Bridge:
        """Return the bridge to Python, or refuse if `safe`. All Python must go through here."""
        if self.safe:
            raise TermError(
                f"{what[:60]} is Python, which {self.option or 'safe=True (--safe)'} does not run."
                " Use R's operators and the functions in the manual"
            )
        return self.bridge

    def named(self, name: Name) -> Any:
        text = name.text
        if text in self.names or name.quoting:
            column = self.column(text)
            return replace(column, named_as_number=True) if column.kind == "logical" else column
        if text in names.CONSTANTS:
            return names.CONSTANTS[text]
        return self.python_name(text) or self.column(text)

    def python_name(self, text: str) -> PythonValue | None:
        """Look up a column's attribute, or a name from NumPy or Python. Return None if unknown."""
        for column in names.prefixes(text):
            if column in self.names and python.is_method(path := text[len(column) + 1 :]):
                return self.python(text).attribute(self.named(Name(column)), path)
        if self.safe and (text.startswith("np.") or text in FUNCTIONS):
            self.python(text)
        return None if self.safe else python.look_up(text)

    def vector(self, value: Any) -> Vector:
        if isinstance(value, Vector):
            return value
        if isinstance(value, list | tuple):
            return vectors.concatenated([self.vector(item) for item in value], self.longest)
        if isinstance(value, PythonValue):
            if value.name is not None and (callable(value.value) or "." not in value.name):
                return self.column(value.name)  # this raises the error for an unknown column
            return self.bridge.to_vector(value)
        raise TermError(f"{'NULL' if value is None else 'a contrast'} was given for values")

    def binary(self, sign: str, left: Any, right: Any) -> Any:
        sides = (left, right)
        of_lists = any(isinstance(side, list | tuple) for side in sides)
        if sign in python.OPERATORS and of_lists and not self.bridge.is_on_rows(sides):
            return self.python(f"{sign} of a list").binary(sign, left, right)
        try:
            return operators.binary(sign, self.vector(left), self.vector(right), self.longest)
        except TermError:  # Python's + also joins text
            if sign != "+" or not any(isinstance(side, PythonValue) for side in sides):
                raise
            return self.python(sign).binary(sign, left, right)

    def subscript(self, target: Any, arguments: list[tuple[str | None, Any]]) -> Any:
        if any(name is not None for name, _ in arguments):
            raise TermError("a subscript takes no named argument")
        indexes = [value for _, value in arguments]
        if not isinstance(target, Vector):
            return self.python("its subscript").subscript(target, indexes)
        keys = [None if index is None else self.vector(index) for index in indexes]
        if self.for_python and len(keys) == 1 and keys[0] and keys[0].kind == "logical":
            keys = [self.among_used(keys[0])]
        return operators.subscript(target, keys)

    def among_used(self, chosen: Vector) -> Vector:
        """Restrict the condition in x[b] to the rows used, before Python loses track of them."""
        if chosen.values.shape != self.bridge.used.shape:
            return chosen
        return chosen.with_values("logical", np.where(self.bridge.used, chosen.values, 0))

    def arguments(self, arguments: tuple[syntax.Argument, ...]) -> list[tuple[str | None, Any]]:
        self.check_room(len(arguments))
        return [(arg.name, self.evaluate(arg.value) if arg.value else None) for arg in arguments]

    def check_room(self, count: int) -> None:
        rows = len(self.frame)
        check_fits(
            32 * count * rows, f"A formula with {count:,} columns of {rows:,} rows", "Use fewer."
        )

    def call(self, node: Call) -> Any:
        name = syntax.function_name(node)
        if (listed := names.table_function(node)) is not None:
            return self.apply(listed, self.arguments(node.arguments), node)
        if name in NO_MODEL:
            raise TermError(NO_MODEL[name])
        function = self.evaluate(node.function) if name is None else self.python_name(name)
        if function is None:
            raise _unknown_function(str(name), self.option or "The formula")
        with self.feeding_python():
            return self.python("the call").call(function, self.arguments(node.arguments))

    def apply(self, function: Function, arguments: list[tuple[str | None, Any]], node: Call) -> Any:
        more, named = [], dict[str, Any]()
        for name, value in function.match(arguments):
            if name is None:
                more += [] if value is None else [self.argument(function, value)]
            elif name in function.raw:
                named[name] = self.raw_argument(value)
            elif value is not None or not function.is_optional(name):
                named[name] = self.argument(function, value)
        if "longest" in function.parameters:
            named["longest"] = self.longest
        if "learn" in function.parameters:
            named["learn"] = self.learner(node)
        if "spelled" in function.parameters:
            nodes = function.match([(given.name, given.value) for given in node.arguments])
            named["spelled"] = {name: _spelling(value) for name, value in nodes if value}
        result = function.call(more, named)
        if isinstance(result, Vector) and result.columns:
            self.matrix_columns += len(result.columns)
            if self.matrix_columns > 4 * MAX_COLUMNS:
                raise TermError(f"the formula's matrices have over {4 * MAX_COLUMNS:,} columns")
        return result

    def learner(self, call: Call) -> Learner:
        return AFRESH

    def argument(self, function: Function, value: Any) -> Vector:
        in_parts = function.row_wise or (function.carries_over and self.in_batch)
        vector = self.vector(value) if in_parts else vectors.whole(self.vector(value))
        if function.on_used_rows and self.bridge.is_on_rows(vector):
            blank = np.where(self.bridge.used, 0, np.nan).reshape(
                -1, *[1] * (vector.values.ndim - 1)
            )
            return replace(vector, values=vector.values + blank)
        return vector

    def raw_argument(self, value: Any) -> Any:
        """Pass a nested list, dict or matrix on as a contrast, and values as a Vector."""
        if value is None or isinstance(value, Contrast):
            return value
        nested = isinstance(value, list | tuple) and any(isinstance(v, list | tuple) for v in value)
        if isinstance(value, PythonValue):
            with suppress(ValueError):  # a ragged list
                nested = np.ndim(value.value) != 1 and not np.isscalar(value.value)
        return self.bridge.to_python(value) if nested else self.vector(value)
