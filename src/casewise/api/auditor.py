"""The order of an audit's steps. Each fills in its columns, or says why it did not."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from casewise._errors import InputError
from casewise.api.audit_deletions import count_units_behind, delete_each_unit
from casewise.api.audit_screen import estimate_without_flagged, screen_units
from casewise.api.audit_sets import SetSteps
from casewise.api.audit_state import Audit
from casewise.api.estimate import estimate_columns
from casewise.core.capabilities import Capability
from casewise.core.targets import LinearTarget
from casewise.influence.report import about
from casewise.influence.units import By
from casewise.results.audit import COLUMNS, AuditResult
from casewise.results.verdict import most_fragile

SURE_IN_ANY_SAMPLE = 1e-9  # a z test's p-value that two degrees of freedom would leave below 5%
MOST_REFITTED = 4  # of more targets, only the most fragile is refitted without each unit


def run_audit(audit: Audit) -> AuditResult:
    from scipy import special

    fit, units, every = audit.fit, audit.units, range(len(audit.names))
    audit.columns |= estimate_columns(fit, audit.targets, audit.wald, audit.job)
    if np.isnan(audit.columns["estimate"]).any():
        audit.skipped.append(("the estimates", None, "the fit was given none"))
    with audit.step("the units that stand apart"):
        screen_units(audit)
    if audit.screen is not None:
        with audit.step("the estimates without the flagged units"):
            estimate_without_flagged(audit)
    with audit.step("the count of the units behind each estimate"):
        count_units_behind(audit)
    with audit.step("the small-sample test"):
        _small_sample(audit)
    for line in every:
        with audit.step("the unit that moves it most", audit.names[line]):
            delete_each_unit(audit, line)
    sets = SetSteps(audit)
    for line in every:
        sets.overturn(line)
    sets.simulate()
    for line in _told_lines(audit):
        sets.by_broad_units(line)
    df, passed_over = audit.columns["df"][0], audit.lines.passed_over
    facts = audit.facts | {
        "screen": audit.screen,
        "overturns": audit.overturns,
        "skipped": tuple(audit.skipped),
        "passed_over": tuple(passed_over),
        "unit_name": units.name,
        "vcov": fit.vcov,
        "in_no_unit": audit.in_no_unit,
        "of": len(units.live),
        "without_effects": _without_effects(audit),
        "critical": float(-special.stdtrit(df, audit.wald.alpha / 2)),
        "test": audit.wald.describe(df),
        "noun": audit.row_noun if units.noun == "row" else units.noun,
        "by": repr(audit.by) if audit.by is None or isinstance(audit.by, str | By) else "labels",
    }
    if (rerunner := fit._model.rerunner) is not None:
        facts |= {"by_reruns": True, "jackknifed": rerunner.jackknifes == len(units.live)}
    heading = about(fit, units, audit.options, **facts).of_lines(np.array(audit.names))
    notes = tuple(dict.fromkeys(heading.notes + audit.facts.get("doubts", ())))
    values = {name: audit.columns[name].view for name in COLUMNS}
    return AuditResult._of(values, replace(heading, label_name="coefficient", notes=notes))


def _without_effects(audit: Audit) -> dict[str, float]:
    """Evaluate at zero coefficients, which shows a target, such as a ratio, that is not 0."""
    zeros = np.zeros(len(audit.fit.names))
    curved = [target for target in audit.targets if not isinstance(target, LinearTarget)]
    values = {}
    for target in curved:
        # A user's function, or a ratio of coefficients, may have no value there.
        with suppress(InputError, ArithmeticError, ValueError), np.errstate(all="ignore"):
            values[target.name] = target.at(zeros, None)[0]
    return {name: value for name, value in values.items() if 1e-9 < abs(value) < np.inf}


def _small_sample(audit: Audit) -> None:
    """Note the findings that Satterthwaite's degrees of freedom would not call significant."""
    p_values, wald = audit.columns["p_value"], audit.wald
    near = np.flatnonzero((p_values < wald.alpha) & (p_values > SURE_IN_ANY_SAMPLE))
    if wald.vcov or wald.df or not len(near) or not audit.fit._model.can(Capability.SATTERTHWAITE):
        return
    audit.check()
    targets, small = (
        [audit.targets[line] for line in near],
        replace(wald, convention=replace(wald.convention, df="satterthwaite")),
    )
    again = estimate_columns(audit.fit, targets, small, audit.job)["p_value"]
    audit.facts["small_sample"] = {
        target.name: float(p_value)
        for target, p_value in zip(targets, again, strict=True)
        if p_value >= wald.alpha
    }


def _told_lines(audit: Audit) -> list[int]:
    """Choose the lines that the verdict or the report will say most about."""
    columns, count = audit.columns, len(audit.names)
    first = most_fragile(columns["p_value"], columns["significance_size"], audit.wald.alpha)
    return list(range(count)) if count <= MOST_REFITTED else [first]
