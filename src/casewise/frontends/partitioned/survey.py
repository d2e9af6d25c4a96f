"""What must be agreed before each partition can build its own rows of one design."""

import ast
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from casewise._errors import InputError
from casewise.frontends import tables
from casewise.frontends.formula import Reading, python_terms
from casewise.frontends.functions import MAX_LEVELS

ROW_WISE = {
    *("I", "Q", "abs", "cos", "exp", "exp2", "exp10", "ifelse"),
    *("log", "log1p", "log2", "log10", "sin", "sqrt", "np.clip", "np.round", "np.where"),
}
PLAIN_SYNTAX = (
    *(ast.Expression, ast.Name, ast.BinOp, ast.UnaryOp, ast.Compare),
    *(ast.operator, ast.unaryop, ast.cmpop, ast.expr_context),
)


@contextmanager
def in_partition(number: int) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"In partition {number}: {error}") from None


def factored_columns(reading: Reading) -> set[str]:
    """Those in factor(). It refuses a term whose value on one row depends on other rows."""
    found = set()
    for text, tree, aliases in python_terms(reading.parts.values()):
        match tree.body:
            case ast.Call(func=ast.Name(id="factor" | "C"), args=[ast.Name(id=word), *_]):
                found.add(aliases.get(word, word))
            case _ if not _is_row_wise(tree):
                raise InputError(
                    f"On a Dask table each term must depend on its own row alone, and {text} may"
                    " not. Compute it as a column first; for center(x), subtract x.mean()."
                )
    return found


def _is_row_wise(node: ast.AST) -> bool:
    match node:
        case ast.Call(func=ast.Name(id="Q")):
            return True
        case ast.Call(func=function, args=given, keywords=named):
            name = ast.unparse(function)
            own = getattr(np, name[3:], None) if name.startswith("np.") else None
            known = name in ROW_WISE or (isinstance(own, np.ufunc) and own.signature is None)
            return known and all(map(_is_row_wise, [*given, *(word.value for word in named)]))
        case ast.Compare(left=left, comparators=others):
            return all(isinstance(n, ast.Constant) or _is_row_wise(n) for n in (left, *others))
        case ast.Constant(value=value):  # text would make a factor, whose levels vary
            return not isinstance(value, str)
        case ast.Attribute(value=ast.Name(id="np"), attr="pi" | "e"):
            return True
        case ast.MatMult():
            return False
    return isinstance(node, PLAIN_SYNTAX) and all(map(_is_row_wise, ast.iter_child_nodes(node)))


@dataclass(frozen=True)
class Seen:
    """One partition. A column has levels if it is a factor, and an order if it is categorical."""

    complete: int
    kinds: dict[str, str]
    levels: dict[str, list[Any]]
    orders: dict[str, list[Any]]


def survey(reading: Reading, factored: set[str]) -> Seen:
    seen = Seen(int(reading.complete.sum()), {}, {}, {})
    for name in reading.variables if seen.complete else ():
        given = reading.frame[name]
        values = tables.for_formula(
            given[reading.complete], reading.index, name in reading.computed
        )
        is_factor = isinstance(values.dtype, pd.CategoricalDtype)
        seen.kinds[name] = "labels" if is_factor else "numbers"
        if is_factor or name in factored:
            levels = values.cat.categories if is_factor else values.unique()
            seen.levels[name] = _checked(name, levels.tolist()[: MAX_LEVELS + 1])
        if isinstance(given.dtype, pd.CategoricalDtype):
            seen.orders[name] = given.cat.categories.tolist()
    return seen


def _checked(name: str, levels: list[Any]) -> list[Any]:
    if len(levels) > MAX_LEVELS:
        raise InputError(
            f"Column {name!r} has more than {MAX_LEVELS:,} levels, the most that a factor may have."
            f" Make it numeric, or a grouping factor: (1 | {name})."
        )
    return levels


def agreed_levels(parts: Sequence[Seen]) -> dict[str, list[Any]]:
    live = {k: part for k, part in enumerate(parts) if part.complete}
    if not live:
        raise InputError("Too few rows: no row is complete. Supply rows with every value.")
    first = min(live)
    for k, part in live.items():
        for name, kind in part.kinds.items():
            if kind != live[first].kinds[name]:
                raise InputError(
                    f"Column {name!r} holds {live[first].kinds[name]} in partition {first}, and"
                    f" {kind} in partition {k}. Give it one type."
                )
    return {name: _in_order(name, list(live.values())) for name in live[first].levels}


def _in_order(name: str, parts: list[Seen]) -> list[Any]:
    """Sorted, unless the categories give another order."""
    used = _checked(name, list({level: 0 for part in parts for level in part.levels[name]}))
    orders = list({tuple(part.orders[name]): 0 for part in parts if name in part.orders})
    listed = list({level: 0 for order in orders for level in order})
    for key in (None, float):
        try:
            if all(list(order) == sorted(order, key=key) for order in orders):
                return sorted(used, key=key)
        except (TypeError, ValueError):
            continue
    return list(filter(set(used).__contains__, dict.fromkeys(listed + used)))
