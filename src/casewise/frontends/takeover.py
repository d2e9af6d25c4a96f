"""Describe how a converted fit differs from what its source library reported.

Each difference becomes a sentence of the fit, which every later result prints and exports.
"""

from dataclasses import dataclass, replace

import numpy as np

from casewise._errors import listing, warn_of
from casewise._text import number
from casewise._types import Bools, Floats
from casewise.core.fit import Fit, standard_errors

# Errors and critical values agree within this ratio, which the source's iterations can leave.
RELATIVE_TOLERANCE = 1e-3
OTHER_ESTIMATE = 0.1  # standard errors
LEVEL = 0.05


@dataclass(frozen=True)
class SourceReport:
    """The source library's results, in the order of the casewise fit's coefficients."""

    library: str
    coef: Floats
    se: Floats
    p_values: Floats
    test_df: float  # infinite for z tests
    unsupported_errors: str | None = None  # the kind of errors, if casewise fell back on others
    cause: str | None = None  # a sentence on why the errors can differ, if that is known
    warn_beyond: float = 0.0  # a smaller relative gap in the errors is said without a warning

    @property
    def possessive(self) -> str:
        return self.library + ("'" if self.library.endswith("s") else "'s")


def compared_with_source(fit: Fit, source: SourceReport) -> Fit:
    """Add each difference from the source to the fit, and give one warning of all its notes."""
    model_se = standard_errors(fit._model)
    with np.errstate(invalid="ignore"):
        apart = np.abs(fit.coef - source.coef)
        shared = apart <= OTHER_ESTIMATE * model_se + 1e-9 * np.nanmax(np.abs(fit.coef))
    notes = [*fit.notes, *_other_estimates(fit, source, ~shared & ~np.isnan(fit.coef))]
    remarks = list(fit._remarks)
    if source.unsupported_errors:
        instead = f"{fit.vcov} errors" if fit.vcov else "the model's own errors"
        notes.append(
            f"casewise cannot compute {source.possessive} {source.unsupported_errors} for this"
            f" fit, so every standard error and test here uses {instead}."
        )
    if fit._model.coordinates.resid_norm > 0:  # the errors of a perfect fit are only rounding
        error_gaps = np.where(shared, _error_gaps(fit.se, source.se, model_se), 0)
        errors, tests = _other_errors(fit, source, error_gaps), _other_tests(fit, source)
        if verdicts := _other_verdicts(fit, source, shared):
            notes += [*errors, *tests, *verdicts]
        elif error_gaps.max() > source.warn_beyond:
            notes, remarks = notes + errors, remarks + tests
        else:
            remarks += [*errors, *tests]
    warn_of(tuple(notes))
    return replace(fit, notes=tuple(notes), _remarks=tuple(remarks))


def _other_estimates(fit: Fit, source: SourceReport, differing: Bools) -> list[str]:
    if not differing.any():
        return []
    names = listing(name for name, differs in zip(fit.names, differing, strict=True) if differs)
    return [f"The estimates and tests here are not {source.possessive} for {names}."]


def _error_gaps(se: Floats, source_se: Floats, model_se: Floats) -> Floats:
    """Return the relative gaps between standard errors, infinite where only one library has one."""
    # A robust error can be zero but for rounding, so the model's own sets a floor.
    floor = 1e-6 * np.nan_to_num(model_se)
    agreeing = np.isclose(se, source_se, RELATIVE_TOLERANCE, floor, equal_nan=True)
    with np.errstate(divide="ignore", invalid="ignore"):
        gaps = np.abs(np.log(se / source_se))
    return np.where(agreeing, 0, np.where(np.isnan(gaps), np.inf, gaps))


def _other_errors(fit: Fit, source: SourceReport, gaps: Floats) -> list[str]:
    if not gaps.any():
        return []
    worst = int(np.argmax(gaps))
    difference = (
        f"The {'robust' if fit.vcov else 'standard'} errors differ from {source.possessive}, most"
        f" for {fit.names[worst]!r}: {number(fit.se[worst])} here and {number(source.se[worst])}"
        " there."
    )
    if fit._sandwich and fit._sandwich.repaired:
        return [f"{difference} {source.library} leaves those negative eigenvalues as they are."]
    is_explained = source.cause and not source.unsupported_errors
    return [f"{difference} {source.cause}" if is_explained else difference]


def _other_tests(fit: Fit, source: SourceReport) -> list[str]:
    """Return a sentence if the two libraries' tests use different reference distributions.

    It is given even if the verdicts agree, as they may not at another level or after a refit.
    """
    from scipy import special

    dfs = [_test_df(fit), source.test_df]
    critical_here, critical_there = special.stdtrit(dfs, LEVEL / 2)
    if np.isclose(critical_here, critical_there, RELATIVE_TOLERANCE, 0):
        return []
    here, there = (
        "z tests" if np.isinf(df) else f"t tests on {df:,.0f} degrees of freedom" for df in dfs
    )
    return [
        f"casewise uses {here} where {source.library} used {there}, so the two can disagree on a"
        " p-value near the level."
    ]


def _other_verdicts(fit: Fit, source: SourceReport, shared: Bools) -> list[str]:
    from scipy import special

    with np.errstate(divide="ignore", invalid="ignore"):
        p_values = 2 * special.stdtr(_test_df(fit), -np.abs(fit.coef / fit.se))
    here, there = p_values < LEVEL, source.p_values < LEVEL
    sentences = []
    for places, where in (
        (np.flatnonzero(shared & there & ~here), f"in {source.library} but not here"),
        (np.flatnonzero(shared & here & ~there), f"here but not in {source.library}"),
    ):
        if len(places):
            first, several = places[0], len(places) > 1
            sentences.append(
                f"At the {LEVEL:.0%} level, {listing(fit.names[k] for k in places)}"
                f" {'are' if several else 'is'} significant {where}:"
                f" {'the first' if several else 'it'} has p = {number(p_values[first], 3)} here and"
                f" {number(source.p_values[first], 3)} there."
            )
    return sentences


def _test_df(fit: Fit) -> float:
    return fit._sandwich.df if fit._sandwich else fit._model.test_df
