"""Design matrices from a formula and a table, with every input row kept in its place."""

import ast
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.transforms import TRANSFORMS
from formulaic.utils.code import sanitize_variable_names

from casewise._arrays import as_vector, check_length, shared_index
from casewise._errors import InputError, listing
from casewise._grouping import Grouping, group
from casewise._stored import Stored
from casewise._types import Bools, Floats
from casewise.frontends import tables
from casewise.frontends.functions import FUNCTIONS
from casewise.frontends.matrices import CompleteRows
from casewise.frontends.terms import (
    Terms,
    as_python,
    check_expansion,
    check_size,
    columns_bound,
    parse,
)
from casewise.models.design import Design, Source, prepare
from casewise.models.family import binomial_response


@dataclass(frozen=True, eq=False)
class Reading:
    """A formula matched to a table."""

    formula: str
    terms: Terms
    frame: pd.DataFrame
    index: Any
    vectors: dict[str, Floats]
    groupings: dict[str, Grouping]
    parts: dict[str, Any]
    variables: list[str]
    computed: set[str]  # the variables that a term computes with
    complete: Bools


@dataclass(frozen=True, eq=False)
class Agreed(Stored):
    """What the partitions of one table share. One may lack a level, or have no complete row."""

    levels: dict[str, list[Any]]
    names: tuple[str, ...] | None = None
    z_names: tuple[str, ...] = ()


def read(formula: str, data: Any, options: dict[str, Any], labellings: dict[str, Any]) -> Reading:
    """`options` are numbers and `labellings` are labels: each an array, a column's name or None."""
    terms = parse(formula)
    frame, index = tables.snapshot(data)
    vectors = {
        name: _option(value, name, frame, index)
        for name, value in options.items()
        if value is not None
    }
    groupings = {
        name: _labelling(value, name, frame, index)
        for name, value in labellings.items()
        if value is not None
    }
    parts = _parts(terms, frame)
    variables = sorted({name for part in parts.values() for name in _variables(part, frame)})
    computed = {name for part in parts.values() for name in _variables(part, frame, bare=False)}
    complete = _complete(frame, [*variables, *terms.factors])
    for values in vectors.values():
        complete &= ~np.isnan(values)
    for grouping in groupings.values():
        complete &= grouping.codes >= 0
    return Reading(
        formula, terms, frame, index, vectors, groupings, parts, variables, computed, complete
    )


def assemble(
    reading: Reading, binomial: bool, threads: int, agreed: Agreed | None = None
) -> Design:
    terms, frame, parts, vectors = (
        reading.terms,
        reading.frame,
        reading.parts,
        dict(reading.vectors),
    )
    trials = None
    if reading.complete.any():
        rows = CompleteRows(
            frame, reading.variables, reading.computed, reading.complete, reading.index,
            agreed.levels if agreed else {},
        )  # fmt: skip
        y, trials = _response(rows, parts, terms.response, binomial)
        X, names = rows.matrix(parts["fixed"], "fixed")
        Z, z_names = rows.matrix(parts["random"], "random") if "random" in parts else (None, [])
        for term in terms.offsets:
            known = rows.numbers(parts[f"offset({term})"], term)
            vectors["offset"] = vectors.get("offset", 0) + known
    elif agreed is None or agreed.names is None:
        raise InputError(_no_rows(frame, [*reading.variables, *terms.factors]))
    else:
        y, names, z_names = np.full(len(frame), np.nan), list(agreed.names), list(agreed.z_names)
        X, Z = np.zeros((len(y), len(names))), np.zeros((len(y), len(z_names))) if z_names else None
    if agreed and agreed.names and (*names, *z_names) != agreed.names + agreed.z_names:
        raise InputError(f"The formula gives other columns here: {listing(names)}. Simplify it.")
    return prepare(
        y, X, names=names, Z=Z, z_names=z_names, trials=trials, threads=threads,
        groups=_groups(frame, terms.factors) or reading.groupings.get("groups"),
        times=reading.groupings.get("times"), weights=vectors.get("weights"),
        offset=vectors.get("offset"), least_rows=0 if agreed else 2,
        source=Source(" ".join(reading.formula.split()), terms.response, reading.index, frame),
    )  # fmt: skip


def design_matrix(terms: str, frame: pd.DataFrame, index: Any) -> tuple[Floats, list[str]]:
    """The right side of a formula alone. An incomplete row is NaN."""
    check_size(terms)
    part = _read(terms.strip().removeprefix("~"), frame, set())
    variables = sorted(_variables(part, frame))
    complete = _complete(frame, variables)
    if not complete.any():
        raise InputError(_no_rows(frame, variables))
    rows = CompleteRows(frame, variables, _variables(part, frame, bare=False), complete, index, {})
    return rows.matrix(part, "fixed")


def _complete(frame: pd.DataFrame, names: list[str]) -> Bools:
    complete = np.ones(len(frame), bool)
    for name in names:
        complete &= _present(tables.column(frame, name, "The formula"))
    return complete


def _present(values: "pd.Series[Any]") -> Bools:
    if values.dtype.kind == "f":  # an Arrow or nullable column may hold NaN beside null
        return ~np.isnan(as_vector(values, str(values.name)))
    return np.asarray(values.notna())


def _option(value: Any, name: str, frame: pd.DataFrame, index: Any) -> Floats:
    if isinstance(value, str):
        return as_vector(tables.column(frame, value, name), f"{name} column {value!r}")
    vector = as_vector(value, name)
    check_length(len(vector), name, len(frame), "data")
    shared_index(index, **{name: value})
    return vector


def _labelling(value: Any, name: str, frame: pd.DataFrame, index: Any) -> Grouping:
    if isinstance(value, str):
        return group(tables.column(frame, value, name), value)
    grouping = group(value, name)
    check_length(len(grouping.codes), name, len(frame), "data")
    shared_index(index, **{name: value})
    return grouping


def _response(
    rows: CompleteRows, parts: dict[str, Any], text: str, binomial: bool
) -> tuple[Floats, Floats | None]:
    if "failures" in parts:
        if not binomial:
            raise InputError(f"{text} is a binomial response. Give family='binomial'.")
        counts = [rows.numbers(parts[role], text) for role in ("response", "failures")]
        return binomial_response(np.column_stack(counts), text)
    if binomial and isinstance(parts["response"], str):
        values, _ = binomial_response(rows.frame[parts["response"]], text)
        return rows.in_place(np.asarray(values, float)), None
    return rows.numbers(parts["response"], text), None


def _parts(terms: Terms, frame: pd.DataFrame) -> dict[str, Any]:
    """Each is a parsed formula, or just a column's name, which saves formulaic's milliseconds."""

    def arithmetic(text: str) -> Any:
        name = text.strip().strip("`")
        return name if name in frame.columns else _read(f"0 + {{{text}}}", frame, set())

    parts = dict(
        zip(("response", "failures"), map(arithmetic, columns_bound(terms.response)), strict=False)
    )
    taken = {*terms.factors, *(name for part in parts.values() for name in _variables(part, frame))}
    parts |= {f"offset({term})": arithmetic(term) for term in terms.offsets}
    parts["fixed"] = _read(terms.fixed, frame, taken)
    if isinstance(parts["response"], str) and parts["response"] in _looked_up(parts["fixed"]):
        raise InputError(
            f"{terms.response} is on both sides of the formula. Remove it on the right."
        )
    if terms.random is not None:
        parts["random"] = _read(terms.random, frame, taken)
    return parts


def _read(text: str, frame: pd.DataFrame, taken: set[str]) -> Any:
    dot = [name for name in frame.columns if isinstance(name, str) and name not in taken]
    check_expansion(text, len(dot))
    try:
        return formulaic.Formula(
            as_python(text, frame.columns), _context={"__formulaic_variables_available__": dot}
        )
    except (FormulaicError, SyntaxError, RecursionError) as error:
        reason = str(error).splitlines()[0]
        raise InputError(f"The formula cannot be read at {text[:200]!r}: {reason}") from error


def _expressions(part: Any, method: str) -> set[str]:
    return {f.expr for term in part for f in term.factors if f.eval_method.value == method}


def _looked_up(part: Any) -> set[str]:
    return {part} if isinstance(part, str) else _expressions(part, "lookup")


def python_terms(parts: Iterable[Any]) -> Iterator[tuple[str, ast.Expression, dict[str, str]]]:
    """Each term that is Python code: its text, its tree, and the quoted columns' real names."""
    for part in parts:
        for text in () if isinstance(part, str) else sorted(_expressions(part, "python")):
            aliases: dict[str, str] = {}
            code = sanitize_variable_names(text, {}, aliases).strip()
            yield text, ast.parse(code, mode="eval"), aliases


def _variables(part: Any, frame: pd.DataFrame, bare: bool = True) -> set[str]:
    """The columns that a part reads. formulaic's own list leaves out those in center() and such."""
    found = _looked_up(part) if bare or isinstance(part, str) else set()
    for text, tree, aliases in python_terms([part]):
        nodes = list(ast.walk(tree))
        called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
        for node in nodes:
            match node:
                case ast.Name(id=word) if id(node) not in called:
                    name = aliases.get(word, word)
                    if name in frame.columns or name not in {*TRANSFORMS, *FUNCTIONS}:
                        found.add(name)
                case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
                    found.add(name)
                case ast.BinOp(left=ast.Compare(), op=ast.Add(), right=ast.Compare()):
                    raise InputError(f"In {text}, + would mean 'or'. Multiply a comparison by 1.")
    return found


def _no_rows(frame: pd.DataFrame, names: list[str]) -> str:
    empty = [name for name in names if len(frame) and frame[name].isna().all()]
    cause = f"column {empty[0]!r} is missing on every row" if empty else "no row is complete"
    return f"Too few rows: {cause}. Supply rows with a value for everything in the formula."


def _groups(frame: pd.DataFrame, factors: tuple[str, ...]) -> Grouping | None:
    if len(factors) < 2:
        return group(frame[factors[0]], factors[0]) if factors else None
    present = frame[list(factors)].notna().all(axis=1)
    labels = pd.Series(list(zip(*(frame[name] for name in factors), strict=True)), dtype=object)
    return group(labels.where(present), ":".join(factors))
