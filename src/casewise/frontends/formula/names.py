"""Resolve the names in an expression to columns, constants or Python's own names."""

import builtins
import math
from collections.abc import Container, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from casewise._labels import TRUTHS
from casewise.frontends.formula import syntax
from casewise.frontends.formula.algebra import expand
from casewise.frontends.formula.functions import FUNCTIONS, Function, contrasts
from casewise.frontends.formula.syntax import Call, Chain, Constant, Items, Name, Node, PythonCode
from casewise.frontends.formula.terms import Formula
from casewise.frontends.formula.vectors import Vector, constant

# A column of the same name comes first, as in R.
CONSTANTS: dict[str, object] = {
    **dict.fromkeys(("TRUE", "T", "True"), constant(True)),
    **dict.fromkeys(("FALSE", "F", "False"), constant(False)),
    **dict.fromkeys(("NULL", "None"), None),
    **dict.fromkeys(("pi", "np.pi"), constant(np.pi)),
    **dict.fromkeys(("Inf", "np.inf"), constant(np.inf)),
    "np.e": constant(math.e),
    **{
        name: Vector("logical", np.array([np.nan]))
        for name in ("NA", "NA_real_", "NA_integer_", "NA_character_")
    },
    **{name: contrasts.Contrast(kind) for name, kind in contrasts.NAMES.items()},
}
PYTHON_TYPES = ("bool", "float", "int", "str")  # as in x.astype(int)


def table_function(call: Node) -> Function | None:
    """Return the formula function called, or None for Python such as np.log(x, out=z)."""
    name = syntax.function_name(call)
    if name not in FUNCTIONS or not isinstance(call, Call):
        return None
    named = any(argument.name is not None for argument in call.arguments)
    of_list = any(isinstance(argument.value, Items) for argument in call.arguments[:1])
    if (named and name.startswith("np.")) or (of_list and name in ("sum", "min", "max", "mean")):
        return None
    return FUNCTIONS[name]


def prefixes(text: str) -> Iterator[str]:
    """Yield the prefixes that end before a dot, longest first, as x.abs may be a method of x."""
    while text := text.rpartition(".")[0]:
        yield text


def owner(text: str, columns: Container[object]) -> str | None:
    """Return the column that a name refers to, directly or through an attribute."""
    return next((name for name in (text, *prefixes(text)) if name in columns), None)


def direct_columns(node: Node, columns: Container[object]) -> list[str]:
    """Return the columns that a node names itself, and not through its children."""
    match node:
        case Name(text, "") if text not in columns and text in CONSTANTS:
            words = []
        case Name(text, quoting):
            words = [text] if not quoting or text in columns else []
        case Call(Name(text)) if syntax.function_name(node) not in FUNCTIONS:
            words = list(prefixes(text))[:1]
        case PythonCode(names=names):
            words = [text for _, text in names]
        case _:
            words = []
    return [column for word in words if (column := owner(word, columns)) is not None]


def columns_in(node: Node, columns: Container[object]) -> list[str]:
    return [name for part in syntax.walk(node) for name in direct_columns(part, columns)]


class ColumnsAsked(NamedTuple):
    """The columns to read from a file, worked out before its header is known."""

    needed: list[str]  # "." is all the columns
    optional: list[str]  # such as T, which is a constant unless it is a column
    labels: list[str]  # used as labels, and nowhere as numbers
    removed: list[str]  # as in . - id: they only have to be there


def columns_asked(formula: Formula | Node) -> ColumnsAsked:
    sides, variables, labels = [formula], list[Node](), list[str]()
    if isinstance(formula, Formula):
        sides = [formula.fixed, *(term.effects for term in formula.random), *formula.stages]
        variables, labels = [formula.response], formula.factor_columns
    outside_dot, removed = {*labels, *(name for v in variables for name in _names(v))}, []
    for side in sides:
        assert not isinstance(side, Formula)
        computed, only_removed = expand(side, (), ["."], bars=True).computed_and_removed()
        variables += [variable.node for variable in computed]
        removed += only_removed
    needed, optional = list(labels), list[str]()
    for variable in variables:
        labels += _as_labels(variable)
        for node in syntax.walk(variable):
            sure, unsure = _asked(node, node is variable)
            needed += sure
            optional += unsure
    if "." in needed:  # which makes each of the others a covariate too
        labels = [name for name in labels if name in outside_dot or name in removed]
    labels = [name for name in set(labels) if labels.count(name) >= needed.count(name) > 0]
    return ColumnsAsked(
        list(dict.fromkeys(needed + removed)),
        sorted(set(optional)),
        sorted(labels),
        sorted({*removed} - {*needed, *optional, "."}),
    )


def _names(node: Node) -> Iterator[str]:
    return (part.text for part in syntax.walk(node) if isinstance(part, Name))


def _as_labels(node: Node) -> Iterator[str]:
    """Yield the columns that serve only as labels, as in factor(g) or strata(g).

    A column whose levels are matched to numbers is left out, because 1.0 must then equal 1.
    """
    if isinstance(node, Chain) and _has_values(node):
        return
    if isinstance(node, Call) and syntax.function_name(node) in ("strata", "cluster"):
        yield from (part.text for part in syntax.children(node) if isinstance(part, Name))
    if isinstance(node, Call) and syntax.function_name(node) in ("factor", "as.factor", "C"):
        first, *rest = node.arguments or [syntax.Argument(None, None)]
        by_place = (None,) if syntax.function_name(node) == "factor" else ()
        listed = [arg.value for arg in rest if arg.name in ("levels", "exclude", *by_place)]
        if isinstance(first.value, Name) and not any(v and _has_values(v) for v in listed[:1]):
            yield first.value.text
    for child in syntax.children(node):
        yield from _as_labels(child)


def _has_values(node: Node) -> bool:
    """Tell whether an expression has numeric or logical constants, and no text."""
    kinds = {type(part.value) for part in syntax.walk(node) if isinstance(part, Constant)}
    return str not in kinds and (float in kinds or not TRUTHS.keys().isdisjoint(_names(node)))


def _asked(node: Node, alone: bool) -> tuple[list[str], list[str]]:
    match node:
        case Name(text, quoting) if alone or quoting:
            return [text], []
        case Name(text):
            is_python = text in PYTHON_TYPES or text.startswith("np.")
            return ([], [text]) if is_python or text in CONSTANTS else ([text], [])
        case Call(Name(text)) if syntax.function_name(node) not in FUNCTIONS:
            column, _, method = text.rpartition(".")
            plain = column.isidentifier() and column not in ("np", "contr", "as", "is")
            return [column] * (plain and hasattr(pd.Series, method)), list(prefixes(text))
        case PythonCode(names=names):
            words = [text for _, text in names if not hasattr(builtins, text)]
            return [], [name for text in words for name in (text, *prefixes(text))]
    return [], []
