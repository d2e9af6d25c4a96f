"""Warnings for formulas that run, but probably do not mean what their author meant."""

from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from casewise._similar_labels import label_doubts
from casewise.frontends.formula import names, syntax
from casewise.frontends.formula.algebra import TermList, Variable
from casewise.frontends.formula.dialects import from_ivreg
from casewise.frontends.formula.labels import source
from casewise.frontends.formula.reading import ModelTerms, Reading
from casewise.frontends.formula.survival_times import date_doubts
from casewise.frontends.formula.syntax import Name
from casewise.frontends.formula.terms import Formula

Product = tuple[Variable, ...]  # the variables of one term


def formula_doubts(
    formula: Formula, reading: Reading, linear: bool, counts: bool
) -> tuple[str, ...]:
    """Return the warnings for a fit in memory.

    Only a `linear` model could have instruments, and only one of `counts` could have sure zeros.
    """
    terms, frame = reading.terms, reading.frame
    if not frame.complete.any():
        return ()
    doubts = [*power_doubts(terms), *date_doubts(formula.response, frame.scope)]
    if terms.instrumented:
        doubts += _endogenous_doubts(terms, frame.scope.names)
    elif terms.absorbed and linear:
        doubts += _ivreg_doubts(formula, reading)
    elif formula.absorbed_part is not None and counts:
        doubts += _pscl_doubts(formula, reading)
    # The labels of groups and clusters are checked with the fit, as they are for arrays.
    grouping = {Name(column) for column in terms.factor_columns}
    for key, values in frame.values.items():
        variable = frame.variables[key]
        is_grouping = variable.node in grouping or syntax.function_name(variable.node) == "cluster"
        if values.labelled and not values.columns and not is_grouping:
            doubts += label_doubts(variable.label, frame.levels_on_rows(key))
    return tuple(dict.fromkeys(doubts))


def power_doubts(terms: ModelTerms) -> list[str]:
    return [doubt for term_list in terms.term_lists for doubt in term_list.doubts]


def _looks_like_covariates(formula: Formula, reading: Reading) -> bool:
    """Tell whether some absorbed factor is also a covariate, or is continuous."""
    assert formula.absorbed_part is not None
    after_bar = set(syntax.summands(formula.absorbed_part))
    repeats = not after_bar.isdisjoint(syntax.summands(formula.fixed))
    table = reading.frame.scope.frame
    return repeats or any(_is_measured(table[name]) for name in reading.terms.factor_columns)


def _pscl_doubts(formula: Formula, reading: Reading) -> Iterator[str]:
    assert formula.absorbed_part is not None
    terms = source(formula.absorbed_part)
    if terms == "1" or _looks_like_covariates(formula, reading):
        yield (
            f"The part after the bar, {terms}, is read as absorbed effects, so this model has no"
            f" zero inflation. If it is for the zeros, as in pscl, move it to zero='~ {terms}'."
        )


def _ivreg_doubts(formula: Formula, reading: Reading) -> Iterator[str]:
    """Warn if the absorbed factors look like instruments."""
    assert formula.absorbed_part is not None
    if not _looks_like_covariates(formula, reading):
        return
    if advice := from_ivreg(formula.response, formula.fixed, formula.absorbed_part):
        yield (
            f"The terms after the bar, {source(formula.absorbed_part)}, are absorbed as factors, so"
            f" this is least squares. If they are instruments, as for ivreg, write `{advice}`."
        )


def _is_measured(column: Any) -> bool:
    """Tell whether a column looks continuous: it has fractions, and mostly distinct values."""
    if column.dtype.kind != "f":
        return False
    values = column.dropna().to_numpy(float)
    return bool((values != np.rint(values)).any()) and 2 * column.nunique() > len(values)


def _endogenous_doubts(terms: ModelTerms, columns: Collection[Any]) -> Iterator[str]:
    """Warn of a covariate that is computed from all the columns of an endogenous term."""

    def inputs(product: Product) -> set[str]:
        return {name for variable in product for name in names.columns_in(variable.node, columns)}

    def is_endogenous(product: Product) -> bool:
        return any(set() < inputs(term) <= inputs(product) for term in endogenous)

    covariates, endogenous, instruments = map(_products, (terms.fixed, *terms.instrumented))
    listed = {frozenset(term) for term in endogenous}
    suspects = [term for term in covariates if is_endogenous(term) and {*term} not in listed]
    if not suspects:
        return
    doubt = (
        f"The fit takes {_sum(suspects)} as exogenous, though it is computed from what is"
        " endogenous."
    )
    partners = [tuple(v for v in term if (v,) not in endogenous) for term in suspects]
    if not all(partners) or any(map(is_endogenous, partners)):
        yield f"{doubt} List it before the second ~, and add an instrument for it after that."
        return
    # The usual instruments of x:p are the products of x with those of p.
    products = [tuple(dict.fromkeys((*x, *z))) for x in partners for z in instruments]
    exogenous = [_sum([term]) for term in covariates if not is_endogenous(term)]
    exogenous += [f"offset({source(offset.node)})" for offset in terms.fixed.offsets]
    parts = [
        f"{source(terms.response.node)} ~ "
        + (" + ".join(["0"] * (not terms.fixed.intercept) + exogenous) or "1"),
        " + ".join("^".join(source(Name(name)) for name in factor) for factor in terms.absorbed),
        f"{_sum(endogenous + suspects)} ~ {_sum(instruments + products)}",
    ]
    yield f"{doubt} To instrument it too, write `{' | '.join(filter(None, parts))}`."


def _products(terms: TermList) -> list[Product]:
    return [tuple(terms.variables[place] for place in term) for term in terms.terms]


def _sum(products: list[Product]) -> str:
    distinct: dict[frozenset[Variable], str] = {}
    for product in products:
        distinct.setdefault(frozenset(product), ":".join(source(v.node) for v in product))
    return " + ".join(distinct.values())
