"""Build a model's design from a formula and a table, with every input row kept in its place."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd

from casewise._arrays import as_vector, check_length, shared_index
from casewise._errors import InputError, listing, warn_of
from casewise._grouping import Grouping, group, group_columns, joined_columns
from casewise._options import option_column
from casewise._types import Bools, Floats
from casewise.core.design import Design, Source, Term, prepare, row_name
from casewise.core.family import binomial_response
from casewise.core.kinds import ZERO_PREFIX
from casewise.frontends import tables
from casewise.frontends.formula import DesignSchema, names, syntax
from casewise.frontends.formula.algebra import TermList, Variable, expand
from casewise.frontends.formula.evaluation import Scope
from casewise.frontends.formula.frame import ModelFrame, on_row
from casewise.frontends.formula.labels import label
from casewise.frontends.formula.matrices import design_matrix
from casewise.frontends.formula.options import known_variances, option_variable, sampling_matrix
from casewise.frontends.formula.responses import response_and_names, response_columns
from casewise.frontends.formula.scopes import FitScope
from casewise.frontends.formula.survival import Specials, is_survival, without_specials
from casewise.frontends.formula.survival_times import check_times, follow_up
from casewise.frontends.formula.syntax import Name, Node
from casewise.frontends.formula.terms import (
    NO_EXTRAS,
    Combination,
    Extras,
    RandomTerm,
    parse_right_side,
    supported_formula,
)


@dataclass(frozen=True, eq=False)
class ModelTerms:
    """A formula matched to the names of a table's columns."""

    text: str
    response: Variable
    fixed: TermList
    random: tuple[tuple[TermList, Combination], ...]  # independent terms, each with its factor
    columns: tuple[str, ...]  # every column that the formula reads
    absorbed: tuple[Combination, ...] = ()
    instrumented: tuple[TermList, ...] = ()  # the endogenous terms and the instruments, if any
    specials: Specials | None = None  # of a survival model
    response_names: tuple[str, ...] = ()  # of its columns, if the response is a cbind
    zero: TermList | None = None  # the terms for the chance of a sure zero
    extras: Extras = NO_EXTRAS

    @property
    def term_lists(self) -> list[TermList]:
        others = [*self.instrumented, *filter(None, [self.zero])]
        return [self.fixed, *(effects for effects, _ in self.random), *others]

    @property
    def factor_columns(self) -> Combination:
        factors = [*(factor for _, factor in self.random), *self.absorbed]
        return tuple(dict.fromkeys(name for factor in factors for name in factor))


@dataclass(frozen=True, eq=False)
class Reading:
    """A formula's terms, together with their values on a table."""

    terms: ModelTerms
    frame: ModelFrame
    vectors: dict[str, Floats]
    groupings: dict[str, Grouping]
    computed: dict[str, Variable]  # the options that are expressions, whose values `frame` has
    covariances: Any = None  # a sparse matrix, if the variances were given as its diagonal


@lru_cache(maxsize=64)
def model_terms(text: str, columns: tuple[Any, ...], extras: Extras = NO_EXTRAS) -> ModelTerms:
    formula, known = supported_formula(text), frozenset(columns)
    response, response_names = response_and_names(formula.response, known)
    labels, stages = formula.factor_columns, formula.stages
    reserved = [name for node in (response.node, *stages) for name in names.columns_in(node, known)]
    taken = {*labels, *reserved}
    dot = _dot(formula.fixed, [name for name in columns if name not in taken])
    fixed = expand(formula.fixed, known, dot, bars=True)
    fixed = replace(fixed, intercept=True) if formula.absorbed else fixed  # they span one
    specials = None
    if is_survival(formula):
        fixed, specials = without_specials(fixed, extras.has_baseline)
    zero = (
        None
        if extras.zero is None
        else _zero_terms(extras.zero, known, [n for n in columns if n not in taken])
    )
    instrumented = tuple(_stage(side, known, fixed.intercept) for side in stages)
    random = tuple(
        (effects, factor)
        for bar in formula.random
        for factor in bar.factors
        for effects in _independent(bar, expand(bar.effects, known, dot))
    )
    lists = [fixed, *(effects for effects, _ in random), *instrumented, *filter(None, [zero])]
    if response.key in {
        part.variables[k].key for part in lists for term in part.terms for k in term
    }:
        raise InputError(
            f"{response.label} is on both sides of the formula. Remove it on the right."
        )
    variables = [response, *(v for part in lists for v in (*part.variables, *part.offsets))]
    read = [name for variable in variables for name in names.columns_in(variable.node, known)]
    read = list(dict.fromkeys([*read, *labels]))
    return ModelTerms(
        " ".join(text.split()), response, fixed, random, tuple(read), formula.absorbed,
        instrumented, specials, response_names, zero, extras,
    )  # fmt: skip


def _zero_terms(text: str, known: frozenset[Any], others: list[Any]) -> TermList:
    side = parse_right_side(text, "zero")
    if any(syntax.is_bar(node) or "~" in syntax.operators_of(node) for node in syntax.walk(side)):
        raise InputError(f"zero is {text!r:.200}. Give plain terms alone, as in zero='~ x + z'.")
    terms = expand(side, known, _dot(side, others))
    if terms.offsets or not (terms.terms or terms.intercept):
        raise InputError(
            f"zero is {text!r:.200}. It needs a term and takes no offset, as in zero='~ log(t)'."
        )
    return terms


def _stage(side: Node, known: frozenset[Any], intercept: bool) -> TermList:
    """Expand the endogenous terms or the instruments, coded with the model's own intercept."""
    terms = expand(side, known, ())
    if terms.offsets or not terms.terms:
        raise InputError(
            f"{label(side)} is not a list of endogenous terms or instruments. Name at least one,"
            " and no offset, as in y ~ x | price ~ tax."
        )
    return replace(terms, intercept=intercept)


def _independent(bar: RandomTerm, effects: TermList) -> list[TermList]:
    """Split a random term at ||. As in lme4, the columns of one factor stay correlated."""
    if effects.offsets:
        raise InputError(f"{bar.text} has an offset. Add it outside the brackets.")
    if bar.correlated or not effects.terms:
        return [effects]
    slopes = [replace(effects, intercept=False, terms=(term,)) for term in effects.terms]
    return [replace(effects, terms=())] * effects.intercept + slopes


def _dot(side: Node, others: Sequence[Any]) -> list[str]:
    """Return the columns that "." stands for."""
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
    extras: Extras = NO_EXTRAS,
) -> Reading:
    """Compute a formula's variables on a table, which is `partial` if it is one partition.

    `options` hold numbers and `labellings` hold labels. Each is an array, a column's name or None,
    and an option may also be an expression of columns.
    """
    table, index = tables.snapshot(data)
    scope = (Scope if partial else FitScope)(table, index, safe, partial)
    return read_in(scope, model_terms(formula, scope.titles, extras), options, labellings)


def read_in(
    scope: Scope, terms: ModelTerms, options: dict[str, Any], labellings: dict[str, Any]
) -> Reading:
    table, index = scope.frame, scope.index
    vectors, expressions = {}, {}
    if (covariances := sampling_matrix(options.get("variances"), len(table), index)) is not None:
        options = options | {"variances": known_variances(covariances)}
    for name, value in options.items():
        if isinstance(value, str) and (variable := option_variable(value, name, table.columns)):
            expressions[name] = variable, scope.for_option(name).variable(variable)
        elif value is not None:
            vectors[name] = _option(value, name, table, index)
    groupings = {
        name: _labelling(value, name, table, index)
        for name, value in labellings.items()
        if value is not None
    }
    present = np.ones(len(table), bool)
    for values in vectors.values():
        present &= ~np.isnan(values)
    for _, result in expressions.values():
        present &= ~on_row(result.missing)
    for grouping in groupings.values():
        present &= grouping.codes >= 0
    frame = _model_frame(scope, [terms.response], terms.term_lists, terms.factor_columns, present)
    if terms.specials is not None:
        check_times(terms.response.node, scope)
    if isinstance(given := options.get("variances"), str) and "variances" in vectors:
        _check_errors(given, vectors["variances"], frame)
    computed = {name: frame.add_option(name, *pair) for name, pair in expressions.items()}
    return Reading(terms, frame, vectors, groupings, computed, covariances)


def _check_errors(given: str, variances: Floats, frame: ModelFrame) -> None:
    """Refuse a standard error that is not positive, quoting it and not its square."""
    name = option_column(given, "variances", frame.scope.frame.columns)
    if name != given and (bad := (variances <= 0) & frame.complete).any():
        row = int(np.argmax(bad))
        raise InputError(
            f"Column {name!r} is {frame.scope.frame[name].iloc[row]:g} at"
            f" {row_name(row, frame.scope.index)}. A standard error must be above 0: correct it,"
            " or make it missing to leave the study out."
        )


def _model_frame(
    scope: Scope, first: list[Variable], lists: list[TermList], also: Combination, present: Bools
) -> ModelFrame:
    variables, removed = list(first), []
    for terms in lists:
        to_compute, only_removed = terms.computed_and_removed()
        variables += to_compute
        removed += only_removed
    frame = ModelFrame(scope, variables, [*also, *removed], present)
    # A logical column that the formula also computes with is named as a number throughout.
    nodes = [v.node for v in variables if not isinstance(v.node, Name) or v.node.quoting == "Q"]
    computed = {name for node in nodes for name in names.columns_in(node, scope.names)}
    for variable in variables:
        if isinstance(variable.node, Name) and variable.node.text in computed:
            frame.values[variable.key] = scope.named(variable.node)
    return frame


def assemble(
    reading: Reading,
    binomial: bool,
    threads: int,
    schema: DesignSchema | None = None,
    has_levels: bool = False,
) -> Design:
    """Build the design. With `has_levels`, a response of labels is numbered in their order.

    Unless it is binomial, a cbind gives the design its `responses`, of which y is the first.
    """
    terms, frame, vectors = reading.terms, reading.frame, dict(reading.vectors)
    table, trials = frame.scope.frame, None
    if frame.complete.any():
        frame.check()
        vectors |= {name: frame.numbers(variable) for name, variable in reading.computed.items()}
        X, x_names, stages = _covariates(frame, terms, schema)
        if has_levels and frame.values[terms.response.key].labelled:
            codes, used, levels = frame.factor(terms.response.key, schema)
            places = np.flatnonzero([level in used for level in levels])[codes]
            y, stages["outcomes"] = np.where(frame.complete, places, np.nan), tuple(levels)
        elif terms.response_names and not binomial:
            stages["responses"] = response_columns(frame, terms.response, terms.response_names)
            y = stages["responses"][terms.response_names[0]]
        elif terms.specials is None:
            y, trials = _response(frame, terms.response, binomial, schema)
        else:
            y, stages = follow_up(frame, terms.response, terms.specials, terms.extras.has_baseline)
        designs = [design_matrix(frame, effects, "random", schema) for effects, _ in terms.random]
        Z, z_names = designs[0] if len(designs) == 1 else (None, [])
        for offset in terms.fixed.offsets:
            vectors["offset"] = vectors.get("offset", 0) + frame.numbers(offset)
    elif schema is None or schema.names is None:
        raise frame.no_rows()
    else:
        y, x_names, z_names = np.full(len(table), np.nan), list(schema.names), list(schema.z_names)
        X, designs = np.zeros((len(y), len(x_names))), []
        stages = {} if terms.specials is None else {"status": y}
        Z = np.zeros((len(y), len(z_names))) if z_names else None
        vectors |= dict.fromkeys(reading.computed, y)
    if schema and schema.names and (*x_names, *z_names) != schema.names + schema.z_names:
        raise InputError(f"The formula gives other columns here: {listing(x_names)}. Simplify it.")
    groups, several = stages.pop("groups", reading.groupings.get("groups")), []
    if len(terms.random) == 1:
        groups = groups or group_columns(table, terms.random[0][1])
    else:
        factors = {
            name: group_columns(table, name) for name in {factor for _, factor in terms.random}
        }
        several = [
            Term(factors[factor], matrix, tuple(titles))
            for (_, factor), (matrix, titles) in zip_longest(
                terms.random, designs, fillvalue=(None, ())
            )
        ]
    variables = frame.transformed_columns(terms.response) if frame.complete.any() else ()
    design = prepare(
        y, X, names=x_names, Z=Z, z_names=z_names, trials=trials, threads=threads,
        groups=groups, terms=several, **stages,
        times=reading.groupings.get("times"), weights=vectors.get("weights"),
        offset=vectors.get("offset"), variances=vectors.get("variances"),
        least_rows=0 if schema else 2,
        source=Source(terms.text, terms.response.label, frame.scope.index, table, variables),
    )  # fmt: skip
    if reading.covariances is None:
        return design
    return replace(design, inputs={**design.inputs, "covariances": reading.covariances})


def _covariates(
    frame: ModelFrame, terms: ModelTerms, schema: DesignSchema | None
) -> tuple[Floats, list[str], dict[str, Any]]:
    """Return X, with any endogenous columns last, its names, and more arguments for `prepare`."""
    if terms.zero is not None:
        X, of_counts = design_matrix(frame, terms.fixed, "fixed", schema)
        Z, of_zeros = design_matrix(frame, terms.zero, "zero", schema)
        both = [*of_counts, *(ZERO_PREFIX + title for title in of_zeros)]
        for name in set(of_counts) & set(both[len(of_counts) :]):
            raise InputError(f"Two coefficients would be called {name}. Rename that column.")
        return np.hstack([X, Z]), both, {"zero_columns": len(of_zeros)}
    if not terms.absorbed and not terms.instrumented:
        return *design_matrix(frame, terms.fixed, "fixed", schema), {}

    def columns(part: TermList, with_intercept: bool) -> tuple[Floats, list[str]]:
        if not part.terms and not (part.intercept and with_intercept):
            return np.zeros((len(frame.complete), 0)), []
        matrix, titles = design_matrix(frame, part, "fixed")
        first = int(part.intercept and not with_intercept)
        return matrix[:, first:], titles[first:]

    X, titles = columns(terms.fixed, not terms.absorbed)
    factors = {
        "^".join(factor): group_columns(frame.scope.frame, factor) for factor in terms.absorbed
    }
    more: dict[str, Any] = {"absorb": factors}
    if terms.instrumented:
        (last, endogenous), (excluded, instruments) = (
            columns(part, False) for part in terms.instrumented
        )
        if twice := [name for name in endogenous if name in (*titles, *instruments)]:
            raise InputError(
                f"{twice[0]} is endogenous, so it cannot also be a covariate or an instrument."
                " Write it once, as in y ~ x | price ~ tax."
            )
        X, titles = np.hstack([X, last]), titles + endogenous
        more |= {
            "instruments": excluded,
            "instrument_names": instruments,
            "endogenous": len(endogenous),
        }
    if not titles:
        raise InputError("The formula has absorbed effects alone. Add a covariate before the bar.")
    return X, titles, more


def right_side_matrix(
    text: str, what: str, table: pd.DataFrame, index: Any, safe: bool
) -> tuple[Floats, list[str]]:
    """Build the matrix of terms with no response, from the argument named `what`.

    An incomplete row is NaN.
    """
    scope, side = Scope(table, index, safe, False), parse_right_side(text, what)
    terms = expand(side, scope.names, _dot(side, list(table.columns)))
    if terms.offsets:
        raise InputError(f"{what} takes no offset. Subtract it from the response.")
    frame = _model_frame(scope, [], [terms], (), np.ones(len(table), bool))
    if not frame.complete.any():
        raise frame.no_rows()
    frame.check()
    warn_of(terms.doubts)
    return design_matrix(frame, terms, "fixed")


def _option(value: Any, name: str, frame: pd.DataFrame, index: Any) -> Floats:
    if isinstance(value, str):
        if (column := option_column(value, name, frame.columns)) != value:
            errors = _option(column, "variances", frame, index)
            return errors * np.abs(errors)  # the sign is kept for `_check_errors`
        return as_vector(tables.column(frame, value, name), f"{name} column {value!r}")
    vector = as_vector(value, name)
    check_length(len(vector), name, len(frame), "data")
    shared_index(index, **{name: value})
    return vector


def _labelling(value: Any, name: str, frame: pd.DataFrame, index: Any) -> Grouping:
    if isinstance(value, str):
        if joined := joined_columns(value, frame.columns):
            return group_columns(frame, joined)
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
    if width > 1 and not binomial:
        raise InputError(
            f"{text} gives {width} columns. Give one, or for several normal responses write cbind"
            " outermost, as in cbind(log(a), log(b))."
        )
    if binomial and (width == 2 or syntax.function_name(response.node) == "cbind"):
        if width != 2:
            raise InputError(f"{text} must have two arguments: cbind(successes, failures).")
        return binomial_response(frame.numbers(response, 2), text)[:2]
    if not (binomial and values.labelled):
        return frame.numbers(response), None
    codes, levels, _ = frame.factor(response.key, schema)
    if len(levels) != 2:
        raise InputError(
            f"{text} has {len(levels)} distinct label(s), and a binomial response needs two."
        )
    return np.where(frame.complete, codes, np.nan), None
