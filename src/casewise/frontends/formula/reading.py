"""A formula and a table as a model's design, with every input row kept in its place."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from casewise._arrays import as_vector, check_length, shared_index
from casewise._errors import InputError, listing
from casewise._grouping import Grouping, group
from casewise._types import Bools, Floats
from casewise.frontends import tables
from casewise.frontends.formula import DesignSchema, names, syntax
from casewise.frontends.formula.algebra import TermList, Variable, expand
from casewise.frontends.formula.evaluation import Scope
from casewise.frontends.formula.frame import ModelFrame
from casewise.frontends.formula.matrices import design_matrix
from casewise.frontends.formula.scopes import FitScope
from casewise.frontends.formula.syntax import Name, Node
from casewise.frontends.formula.terms import Combination, parse_right_side, supported_formula
from casewise.models.design import Design, Source, prepare
from casewise.models.family import binomial_response


@dataclass(frozen=True, eq=False)
class ModelTerms:
    """A formula matched to the names of a table's columns."""

    text: str
    response: Variable
    fixed: TermList
    random: TermList | None
    clusters: Combination
    columns: tuple[str, ...]  # all that it reads


@dataclass(frozen=True, eq=False)
class Reading:
    """The same with the table's values."""

    terms: ModelTerms
    frame: ModelFrame
    vectors: dict[str, Floats]
    groupings: dict[str, Grouping]


@lru_cache(maxsize=64)
def model_terms(text: str, columns: tuple[Any, ...]) -> ModelTerms:
    formula, known = supported_formula(text), frozenset(columns)
    response = Variable.of(formula.response, known)
    taken = {*formula.clusters, *names.columns_in(response.node, known)}
    dot = _dot(formula.fixed, [name for name in columns if name not in taken])
    fixed = expand(formula.fixed, known, dot, bars=True)
    random = expand(formula.random[0].effects, known, dot) if formula.random else None
    if random and random.offsets:
        raise InputError(f"{formula.random[0].text} has an offset. Add it outside the brackets.")
    lists = [fixed, random] if random else [fixed]
    if response.key in {own.variables[k].key for own in lists for term in own.terms for k in term}:
        raise InputError(
            f"{response.label} is on both sides of the formula. Remove it on the right."
        )
    variables = [response, *(v for own in lists for v in (*own.variables, *own.offsets))]
    read = [name for variable in variables for name in names.columns_in(variable.node, known)]
    read = list(dict.fromkeys([*read, *formula.clusters]))
    return ModelTerms(
        " ".join(text.split()), response, fixed, random, formula.clusters, tuple(read)
    )


def _dot(side: Node, others: Sequence[Any]) -> list[str]:
    """The columns that "." stands for."""
    unnamed = [name for name in others if not isinstance(name, str)]
    if unnamed and Name(".") in syntax.walk(side):
        raise InputError(
            f"The formula's . would take in the column {unnamed[0]!r}, whose name is not text."
            " Rename the columns, as with data.rename(columns=str)."
        )
    return [name for name in others if isinstance(name, str)]


def read(
    formula: str,
    data: Any,
    options: dict[str, Any],
    labellings: dict[str, Any],
    *,
    safe: bool,
    partial: bool = False,
) -> Reading:
    """`options` are numbers and `labellings` are labels: each an array, a column's name or None.

    A table is `partial` if it is one partition of another.
    """
    table, index = tables.snapshot(data)
    scope = (Scope if partial else FitScope)(table, index, safe, partial)
    return read_in(scope, model_terms(formula, tuple(table.columns)), options, labellings)


def read_in(
    scope: Scope, terms: ModelTerms, options: dict[str, Any], labellings: dict[str, Any]
) -> Reading:
    table, index = scope.frame, scope.index
    vectors = {
        name: _option(value, name, table, index)
        for name, value in options.items()
        if value is not None
    }
    groupings = {
        name: _labelling(value, name, table, index)
        for name, value in labellings.items()
        if value is not None
    }
    present = np.ones(len(table), bool)
    for values in vectors.values():
        present &= ~np.isnan(values)
    for grouping in groupings.values():
        present &= grouping.codes >= 0
    lists = [terms.fixed, terms.random] if terms.random else [terms.fixed]
    frame = _model_frame(scope, [terms.response], lists, terms.clusters, present)
    return Reading(terms, frame, vectors, groupings)


def _model_frame(
    scope: Scope, first: list[Variable], lists: list[TermList], also: Combination, present: Bools
) -> ModelFrame:
    variables, removed = list(first), []
    for terms in lists:
        kept = {place for term in terms.terms for place in term}
        for place, variable in enumerate(terms.variables):
            if place in kept or not isinstance(variable.node, Name):
                variables.append(variable)
            else:  # of whatever type, as it only has to be there
                removed.append(variable.node.text)
        variables += terms.offsets
    frame = ModelFrame(scope, variables, [*also, *removed], present)
    # A logical column that the formula also computes with is named as a number throughout.
    nodes = [v.node for v in variables if not isinstance(v.node, Name) or v.node.quoting == "Q"]
    computed = {name for node in nodes for name in names.columns_in(node, scope.names)}
    for variable in variables:
        if isinstance(variable.node, Name) and variable.node.text in computed:
            frame.values[variable.key] = scope.named(variable.node)
    return frame


def assemble(
    reading: Reading, binomial: bool, threads: int, schema: DesignSchema | None = None
) -> Design:
    terms, frame, vectors = reading.terms, reading.frame, dict(reading.vectors)
    table, trials = frame.scope.frame, None
    if frame.complete.any():
        frame.check()
        y, trials = _response(frame, terms.response, binomial, schema)
        X, x_names = design_matrix(frame, terms.fixed, "fixed", schema)
        Z, z_names = (
            design_matrix(frame, terms.random, "random", schema) if terms.random else (None, [])
        )
        for offset in terms.fixed.offsets:
            vectors["offset"] = vectors.get("offset", 0) + frame.numbers(offset)
    elif schema is None or schema.names is None:
        raise frame.no_rows()
    else:
        y, x_names, z_names = np.full(len(table), np.nan), list(schema.names), list(schema.z_names)
        X = np.zeros((len(y), len(x_names)))
        Z = np.zeros((len(y), len(z_names))) if z_names else None
    if schema and schema.names and (*x_names, *z_names) != schema.names + schema.z_names:
        raise InputError(f"The formula gives other columns here: {listing(x_names)}. Simplify it.")
    return prepare(
        y, X, names=x_names, Z=Z, z_names=z_names, trials=trials, threads=threads,
        groups=reading.groupings.get("groups") or _groups(table, terms.clusters),
        times=reading.groupings.get("times"), weights=vectors.get("weights"),
        offset=vectors.get("offset"), least_rows=0 if schema else 2,
        source=Source(terms.text, terms.response.label, frame.scope.index, table),
    )  # fmt: skip


def right_side_matrix(
    text: str, what: str, table: pd.DataFrame, index: Any, safe: bool
) -> tuple[Floats, list[str]]:
    """Of the argument `what`, which has terms and no response. An incomplete row is NaN."""
    scope, side = Scope(table, index, safe, False), parse_right_side(text, what)
    terms = expand(side, scope.names, _dot(side, list(table.columns)))
    if terms.offsets:
        raise InputError(f"{what} takes no offset. Subtract it from the response.")
    frame = _model_frame(scope, [], [terms], (), np.ones(len(table), bool))
    if not frame.complete.any():
        raise frame.no_rows()
    frame.check()
    return design_matrix(frame, terms, "fixed")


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
    frame: ModelFrame, response: Variable, binomial: bool, schema: DesignSchema | None
) -> tuple[Floats, Floats | None]:
    values, text = frame.values[response.key], response.label
    width = len(values.columns or ())
    if syntax.function_name(response.node) == "cbind" or (binomial and width == 2):
        if width != 2:
            raise InputError(f"{text} must have two arguments: cbind(successes, failures).")
        if not binomial:
            raise InputError(f"{text} is a binomial response. Give family='binomial'.")
        return binomial_response(frame.numbers(response, 2), text)[:2]
    if not (binomial and values.labelled):
        return frame.numbers(response), None
    codes, levels, _ = frame.factor(response.key, schema)
    if len(levels) != 2:
        raise InputError(
            f"{text} has {len(levels)} distinct label(s), and a binomial response needs two."
        )
    return np.where(frame.complete, codes, np.nan), None


def _groups(frame: pd.DataFrame, factors: Combination) -> Grouping | None:
    if len(factors) < 2:
        return group(frame[factors[0]], factors[0]) if factors else None
    present = frame[list(factors)].notna().all(axis=1)
    labels = pd.Series(list(zip(*(frame[name] for name in factors), strict=True)), dtype=object)
    return group(labels.where(present), ":".join(factors))
