"""The terms of a survival model that are not covariates: its strata and its clusters."""

from dataclasses import dataclass, replace
from itertools import chain

from casewise._errors import InputError
from casewise.frontends.formula import syntax
from casewise.frontends.formula.algebra import TermList, Variable
from casewise.frontends.formula.labels import label
from casewise.frontends.formula.terms import Formula

PENALISED = "penalised terms are not supported"
UNSUPPORTED = {
    **dict.fromkeys(
        ("frailty", "frailty.gamma", "frailty.gaussian", "frailty.t"),
        "frailties are not supported. Use cluster() for robust errors, or strata()",
    ),
    "pspline": f"{PENALISED}. Use a fixed spline, such as ns(x, 4)",
    "ridge": f"{PENALISED}. Use the covariates alone",
    "tt": "time transforms are not supported. Split the rows at the times where a covariate"
    " changes, and use Surv(start, stop, event)",
}


def is_survival(formula: Formula) -> bool:
    return syntax.function_name(formula.response) == "Surv"


def check_specials(formula: Formula) -> None:
    """Refuse survival terms that are unsupported, misplaced, or used outside a survival model."""
    if syntax.function_name(formula.response) == "Surv2":
        raise InputError("Surv2 is for multi-state outcomes, which are not supported. Use Surv.")
    for node in chain.from_iterable(map(syntax.walk, (formula.fixed, *formula.stages))):
        name = syntax.function_name(node)
        if name in UNSUPPORTED:
            raise InputError(f"In {label(node)}: {UNSUPPORTED[name]}.")
        if name == "Surv":
            raise InputError(f"{label(node)} is a response. Write it before the ~.")
        if name in ("strata", "cluster") and not is_survival(formula):
            raise InputError(
                f"{label(node)} is for a survival model, whose response is Surv(time, status)."
                " Elsewhere, use factor(g) for groups, or vcov for clustered errors."
            )


@dataclass(frozen=True, eq=False)
class Specials:
    strata: tuple[Variable, ...]
    cluster: Variable | None


def without_specials(terms: TermList, has_baseline: bool) -> tuple[TermList, Specials]:
    """Separate the strata and the cluster from the covariates.

    A baseline hazard acts as an intercept for each stratum, and strata then stay in the terms if
    they interact with a covariate.
    """
    names = [syntax.function_name(variable.node) for variable in terms.variables]
    strata, clusters = (
        {place for place in terms.used_places if names[place] == name}
        for name in ("strata", "cluster")
    )
    if len(clusters) > 1 or any(len(term) > 1 and clusters & {*term} for term in terms.terms):
        raise InputError("A formula takes one cluster() term, and in no interaction.")
    covariates = [term for term in terms.terms if not {*term} <= strata | clusters]
    specials = Specials(
        tuple(terms.variables[place] for place in sorted(strata)),
        next((terms.variables[place] for place in clusters), None),
    )
    met = {place for term in covariates for place in term}
    if not has_baseline:
        if met & strata:
            raise InputError(
                "strata() gives each group its own scale, and goes in no interaction. For a slope"
                " in each group, write x * factor(g) + strata(g)."
            )
        return replace(terms, terms=tuple(covariates)), specials
    if not covariates:
        raise InputError("A Cox model needs a covariate, as it has no intercept. Add one.")
    # As in R, the strata's own terms decide how they are coded in an interaction.
    kept = tuple(term for term in terms.terms if {*term} <= met)
    return replace(terms, intercept=True, terms=kept, spanned=frozenset(strata)), specials
