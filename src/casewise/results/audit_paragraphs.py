"""An audit in the words of a paper: a paragraph of methods, and then the results."""

import re
from typing import Any

import numpy as np

from casewise._text import counted, listed, noun_for, number, p_value_clause, plural, printable
from casewise._version import __version__
from casewise.results.subsets import OverturnResult
from casewise.results.verdict import SMALL_SET, Verdict

INPUTS = {
    "weights": "the weights were",
    "offset": "the offset was",
    "variances": "the sampling variances were",
    "times": "the times were",
}
# The summaries' short names for the standard errors, and a paper's.
ERRORS = {
    r"the model's own errors": "model-based standard errors",
    r"(CRV\d) errors by": r"cluster-robust standard errors (\1), clustered by",
    r"(HC\d) errors": r"heteroskedasticity-robust standard errors (\1)",
    r"the function's own errors": "the estimator's own standard errors",
    r"jackknife errors": "jackknife standard errors",
    r"design-based errors by": "design-based standard errors, with sampling units given by",
    r"design-based errors": "design-based standard errors",
    r"knha errors": "the Knapp-Hartung adjustment",
}


def methods(verdict: Verdict) -> str:
    facts, level = verdict.facts, f"{100 * verdict.alpha:g}%"
    test = facts.get("test", "")
    for short, long in ERRORS.items():
        test = re.sub(short, long, test)
    if not verdict.tested:
        return (
            f"{_model(verdict)} The planned test was {test}. We checked how many units inform each"
            f" estimate with casewise {__version__}."
        )
    sentences = [_model(verdict), f"Each p-value is two-sided, and is from {test}." * bool(test)]
    steps, side = [], f"side of {number(verdict.null_value)}" if verdict.null_value else "sign"
    for refits in list(facts.get("refits", {}).values())[:1]:
        steps.append(f"We refitted the model without each {verdict.noun_of(refits)} in turn.")
    searches = [*facts.get("cluster_overturns", {}).values(), *facts["overturns"].values()]
    if nouns := list(dict.fromkeys(plural(verdict.noun_of(result)) for result in searches)):
        steps.append(
            f"We searched for the smallest set of {', and of '.join(nouns)}{',' * (len(nouns) > 1)}"
            f" whose removal would change an estimate's {side} or its significance at the {level}"
            " level, and confirmed each set by refitting."
        )
    if facts["screen"] is not None:
        standard = "a tail learnt from those refits" if "by_reruns" in facts else "a robust fit"
        steps.append(
            f"We screened the {plural(verdict.noun)} for outliers against {standard}, at a false"
            f" discovery rate of {level}."
        )
    if steps and verdict.noun == "group" != facts["unit_name"]:
        steps.append(f"The groups were given by {verdict.unit_name}.")
    if steps and (rows := facts["in_no_unit"]):
        steps.append(f"We never removed the {counted(rows, 'row')} with no {verdict.noun}.")
    software = f"The sensitivity analysis used casewise {__version__}."
    return " ".join(filter(None, [*sentences, *steps, software * bool(steps)]))


def _model(verdict: Verdict) -> str:
    heading, rows = verdict.audit._about.model[:2]
    title, _, formula = heading.partition(": ")
    title = title.removeprefix("A ") + " regression" * title.endswith("squares")
    if not title.startswith(("Cox", "Poisson", "Weibull")):
        title = title[:1].lower() + title[1:]
    call = verdict.facts.get("fit_call") or {}
    inputs = [
        f"{words} {'supplied' if call[name] == name else 'given by ' + call[name].strip(chr(39))}"
        for name, words in INPUTS.items()
        if name in call
    ]
    text = f"We fitted {'an' if title[:1] in 'aeiou' else 'a'} {title} to {rows}."
    details = listed([f"the formula was {formula}"] * bool(formula) + inputs)
    return f"{text} {details[:1].upper()}{details[1:]}." if details else text


def results(verdict: Verdict) -> list[str]:
    """Write a paragraph for each target that the verdict tells of."""
    audit, facts, told = verdict.audit, verdict.facts, verdict.told
    if any(why == "the fit did not converge" for *_, why in facts["skipped"]):
        return ["The fit did not converge, so its estimates and tests are not reliable."]
    sentences = []
    if len(told) < len(audit):
        valid = verdict.tested
        count = int(verdict.significant[valid].sum())
        sentences.append(
            f"Of the {len(audit)} estimates that we examined, {count or 'none'}"
            f" {'were' if count > 1 else 'was'} significant at the {100 * verdict.alpha:g}% level,"
            " with no adjustment for multiple tests."
        )
        if void := [verdict.name(line) for line in range(len(audit)) if line not in valid]:
            sentences.append(f"That count leaves out {listed(void)}, for want of a valid test.")
        if count != 1:
            which = "most fragile of them" if count else "nearest to significance"
            sentences.append(f"The {which} was {verdict.name(told[0])}.")
    paragraphs = [_of_target(verdict, line) for line in told]
    paragraphs[0][:0] = sentences
    if len(verdict.flagged):
        paragraphs.append(_of_screen(verdict))
    elif not all(map(verdict.is_void, told)):
        paragraphs[-1] += _of_screen(verdict)
    return [" ".join(filter(None, paragraph)) for paragraph in paragraphs]


def _of_target(verdict: Verdict, line: int) -> list[str]:
    audit, facts, label = verdict.audit, verdict.facts, verdict.audit.labels[line]
    if np.isnan(audit["estimate"][line]):
        return []
    opening = f"The estimate of {printable(label, 200)} was {number(audit['estimate'][line], 3)}"
    behind = facts.get("behind", {}).get(label)
    rests = _rests(verdict, line, behind) if behind else ""
    if verdict.is_void(line):
        return [
            f"{opening}. {rests} Its {'cluster-' * behind['clustered']}robust standard error is"
            " therefore not valid, so we report no confidence interval or p-value."
        ]
    if np.isnan(audit["p_value"][line]):
        return [f"{opening}, and it had no test.", rests]
    low, high = (number(end, 3) for end in verdict.interval(line))
    opening += (
        f" ({100 * (1 - verdict.alpha):g}% confidence interval {low} to {high},"
        f" {verdict.test(line)})."
    )
    if behind and facts["vcov"] not in (None, "knha"):
        doubt = "That is too few for a robust standard error, so the interval and p-value are"
        return [opening, rests, f"{doubt} not reliable."]
    if (p_value := facts.get("small_sample", {}).get(label)) is not None:
        opening += (
            " With Satterthwaite's degrees of freedom it was not significant"
            f" ({p_value_clause(p_value, verdict.alpha)})."
        )
    removals = [_removal(verdict, line, *each) for each in verdict.sets_of(line)]
    return [opening, rests, _without_each(verdict, line), *removals]


def _rests(verdict: Verdict, line: int, behind: dict[str, Any]) -> str:
    unit_name = printable(behind["unit_name"])
    noun, units = noun_for(unit_name, behind["noun"]), verdict.units(behind["labels"], unit_name)
    if behind["alone"]:
        return f"It rests on one {noun} alone ({units}), without which it cannot be estimated."
    effective = verdict.audit["effective_units"][line]
    return f"In effect it rests on about {effective:.1f} of the {counted(behind['of'], noun)}."


def _without_each(verdict: Verdict, line: int) -> str:
    audit, facts, name = verdict.audit, verdict.facts, verdict.audit.labels[line]
    refits = facts.get("refits", {}).get(name)
    if refits is None or np.isnan(refits["estimate"]).all():
        move = abs(audit["estimate_without_top_unit"][line] - audit["estimate"][line])
        how = "Leaving" if "by_reruns" in facts else "In a one-step approximation, leaving"
        text = f"{how} out any one {verdict.noun} moved it by"
        return f"{text} about {number(move, 2)} at most." * bool(np.isfinite(move))
    noun, was = verdict.noun_of(refits), verdict.significant[line]
    low, high = (number(end(refits["estimate"]), 3) for end in (np.nanmin, np.nanmax))
    tested = ~np.isnan(refits["p_value"])
    changed = refits.labels[tested & ((refits["p_value"] < verdict.alpha) != was)]
    among = f"the {counted(int(tested.sum()), 'refit')}"
    outcome = f"was significant in {'all' if was else 'none'} of {among}"
    if len(changed):
        outcome = f"{'lost' if was else 'reached'} significance in {len(changed):,} of {among}"
        named = verdict.units(changed, printable(refits._about.label_name))
        outcome += f" (those without {named})" * (1 < len(changed) <= SMALL_SET)
    outcome += ", by approximate errors" * ("approximate_errors" in refits._about.facts)
    lost = sum(map(len, refits._lost().values()))
    return (
        f"With each {noun} left out in turn, it ranged from {low} to {high}, and {outcome}."
        + f" Another {counted(lost, 'refit')} gave no estimate or no test." * bool(lost)
    )


def _removal(verdict: Verdict, line: int, goal: str, result: OverturnResult) -> str:
    change = "ended its significance" if verdict.significant[line] else "made it significant"
    change = verdict.crossing("changed", "took") if goal == "sign" else change
    noun, bound = verdict.noun_of(result), result.lower_bound
    if not result.found:
        return f"Our search found no set of {plural(noun)} whose removal {change}."
    least = f", and no {f'single {noun}' if bound == 2 else f'set of fewer than {bound:,}'} can"
    least = least if bound > 1 else ", though a smaller set may exist"
    least = ", and no smaller set can" if result.minimal else least
    return f"Removing {verdict.removal(result)} {change}{least * (result.size > 1)}."


def _of_screen(verdict: Verdict) -> list[str]:
    audit, facts, flagged = verdict.audit, verdict.facts, verdict.flagged
    if facts["screen"] is None:
        return []
    total = f"the {counted(facts['screened'], verdict.noun)}"
    total += " that it could test" * (facts["screened"] < facts["of"])
    named = f" ({verdict.units(flagged)})" * (0 < len(flagged) <= SMALL_SET)
    count = f"{len(flagged):,}" if len(flagged) else "none"
    sentences = [f"The screen for outliers flagged {count} of {total}{named}."]
    if len(flagged):
        them, without = "them" if len(flagged) > 1 else "it", audit["estimate_without_flagged"]
        about = "" if facts.get("refitted") else "about "
        values = [
            f"{verdict.name(line)} was {about}{number(without[line], 3)}"
            for line in verdict.told
            if not np.isnan(without[line])
        ]
        sentences.append(f"Without {them}, {listed(values)}." * bool(values))
        if not len(verdict.confirmed):
            sentences.append("Heavy tails or unequal variances could explain that flagging.")
        sentences.append(f"We kept {them} in the main analysis.")
    causes = verdict.unallowed_causes
    doubt = f"The data showed {listed(causes)}, which the standard errors do not allow for."
    return [*sentences, doubt * bool(causes)]
