"""The audit of many responses: which discoveries rest on one unit?"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from casewise import _status
from casewise._errors import InputError
from casewise._options import check_choice
from casewise._runtime import Job
from casewise._source import sources
from casewise._text import noun_for, number
from casewise._types import Array
from casewise.api.audit_lines import chosen_lines
from casewise.core.conventions import Convention
from casewise.core.fit import model_of
from casewise.core.targets import LinearTarget
from casewise.core.wald import WaldTest
from casewise.influence.report import on_all_lines
from casewise.influence.units import Units, choose_units, labelled
from casewise.models.many.apart import LEAST_UNITS
from casewise.models.many.findings import Findings
from casewise.models.many.fit import ManyFit
from casewise.models.many.moderation import MOST_DF
from casewise.results.many import ManyAuditResult, ManyUnitsResult
from casewise.results.table import STATUS_CODES, About

Columns = dict[str, Callable[[], Array]]


def audit_many(
    many: ManyFit, given: dict[str, Any], options: dict[str, Any], seconds: float, job: Job
) -> ManyAuditResult:
    """`given` has the coefficients, targets and by. `options` has the df, null_value and alpha."""
    wald = WaldTest.of(many._design, None, options["null_value"], options["alpha"])
    wald = replace(wald, convention=Convention(_checked_df(many, options["df"])))
    targets = chosen_lines(many._design, given["coefficients"], given["targets"]).targets
    units, findings = _units(many, given["by"]), []
    for target in targets:
        if not isinstance(target, LinearTarget) or (many._solver.counts and _is_average(given)):
            raise InputError(
                f"{target.name} is not a fixed combination of the coefficients, which an audit of"
                " many responses needs. Give weights by name, or audit one response as many[name]."
            )
        findings.append(Findings(many, target, units, wald, seconds / len(targets), job))
    names = [target.name for target in targets]
    noun = noun_for(units.name, "sample" if units.noun == "row" else units.noun)
    facts = {
        "targets": names,
        "tests": [_describe_test(many, each, wald) for each in findings],
        "thresholds": [each.analysis.threshold for each in findings],
        "held": many._options["held"],
        "is_one_step": findings[0].analysis.test.is_approximate,
        "least_units": LEAST_UNITS,
        "unit_name": units.name,
        "unit_noun": noun,
        "given": sources({name: value for name, value in given.items() if value is not None}),
    }
    shown = {"targets": names, "alpha": wald.alpha, "null_value": wald.null_value, "df": wald.df}

    def about(noun: str, name: str, labels: Any, count: int, **more: Any) -> About:
        if len(names) > 1:
            lines = np.tile(np.arange(count), len(names))
            labels = lines if labels is None else labels[lines]
        heading, lines_in_all = many._heading(), count * len(names)
        return About(heading, many.notes, noun, name, labels, lines_in_all, shown, facts | more)

    of_units = [on_all_lines(units, each.unit_status, each.of_units()) for each in findings]
    unit_table = ManyUnitsResult._of(
        _stacked(of_units, names, len(units.status)),
        about(noun, units.name, units.labels, len(units.status)),
    )
    columns = _stacked([each.of_responses() for each in findings], names, len(many))
    codes = columns[STATUS_CODES] = columns.pop("status_codes")
    columns["status"] = lambda: _status.NAMES.take(codes())
    heading = about("response", "response", many.responses, len(many), units=unit_table)
    return ManyAuditResult._of(columns, heading, hidden=["unfinished"])


def _is_average(given: dict[str, Any]) -> bool:
    """Tell whether an effect is asked for on the response's scale, where counts are not linear."""
    targets = given["targets"] if isinstance(given["targets"], list | tuple) else [given["targets"]]
    return any(getattr(target, "scale", None) == "response" for target in targets)


def _checked_df(many: ManyFit, df: object) -> str | None:
    if df is None:
        return None
    rule = check_choice(df, "df", ("satterthwaite", "normal"))
    if rule == "satterthwaite" and many._solver.cluster_of is None:
        raise InputError(
            "df='satterthwaite' is for a random intercept. Leave it out, or give groups."
        )
    if many._options["variances"] != "own":
        raise InputError("A moderated test has degrees of freedom of its own. Leave out df.")
    return rule


def _units(many: ManyFit, by: Any) -> Units:
    model, groups = model_of(many._design), many._options["groups"]
    if groups is not None and (by is None or (isinstance(by, str) and by == groups.name)):
        return labelled(model.sample, groups, "cluster")
    if isinstance(by, str) and model.sample.table is None:
        raise InputError(
            f"by is the name {by!r}, but fit_many was given no data. Give it data, or pass a label"
            " for each row."
        )
    return choose_units(model, by, of="Y")


def _stacked(parts: Sequence[Columns], names: list[str], count: int) -> Columns:
    """Put each target's lines below those of the one before."""
    if len(parts) == 1:
        return parts[0]

    def column(name: str) -> Array:
        return np.concatenate([part[name]() for part in parts])

    targets = {"target": lambda: np.repeat(np.array(names, object), count)}
    return targets | {name: partial(column, name) for name in parts[0]}


def _describe_test(many: ManyFit, findings: Findings, wald: WaldTest) -> str:
    test, prior = findings.analysis.test, findings.analysis.prior
    against = f", against {number(wald.null_value)}" * bool(wald.null_value)
    law = "z test" if wald.df == "normal" else "t test"
    if prior is not None:
        df = "infinite" if prior.df[0] >= MOST_DF / 2 else number(prior.df[0], 3)
        return f"a moderated t test{against}, whose prior has {df} degrees of freedom"
    if test.variances == "prior":
        return f"a moderated t test{against}, whose prior is held fixed"
    if test.variances == "held":
        return f"a quasi-likelihood test{against}, whose dispersions are held fixed"
    if test.solver.counts:
        return f"a {'likelihood ratio' if test.by_likelihood_ratio else 'Wald'} test{against}"
    if wald.df == "satterthwaite":
        return f"a t test with Satterthwaite's degrees of freedom{against}"
    return f"a {law if test.solver.cluster_of is None else 'z test'}{against}"
