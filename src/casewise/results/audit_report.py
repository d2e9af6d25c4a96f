"""An audit as one page, which an author could attach to a paper."""

from collections.abc import Collection
from html import escape
from typing import Any

import numpy as np

from casewise._source import sources
from casewise._text import counted, listed, number, p_value_clause, plural, printable, some_of
from casewise._types import Ints
from casewise.results import audit_paragraphs, glossary, page
from casewise.results.plots import audit as plots
from casewise.results.plots.canvas import Canvas, Plot, Table
from casewise.results.subsets import OverturnResult
from casewise.results.table import NAMED, Result
from casewise.results.verdict import SMALL_SET, Verdict, most_fragile

MOST_REFITS, MOST_STEPS = 25, 10  # lines of a forest plot
METHODS = {
    "screen": (
        "To find the units that stand apart, the model is fitted to the majority that agree with"
        " each other, so that outliers cannot hide one another. Each unit's influence on that fit"
        " is compared with that of a unit like it, and with a tail learnt from the data."
    ),
    "deletion": (
        "The most influential unit is the one whose deletion moves the estimate most. That is"
        " exact for least squares. Other models take one step from the fit, with any variances"
        " held."
    ),
    "overturn": (
        "To find a small set, a search removes the units that help most, again and again, and a"
        " refit confirms the set. A count given as a range runs from a proved lower bound to the"
        ' smallest set found. Where it says "at most", a smaller set may exist.'
    ),
    "chance": (
        "Any finding near its threshold falls to a few units. To judge what is usual, the search is"
        " also run on data simulated from the model, with the same design, estimate and"
        " standard error."
    ),
}
METHODS_BY_RERUNS = {
    "screen": (
        "To find the units that stand apart, the estimator is run again without each. A unit's"
        " change in the estimates is compared with a tail learnt from the other units' changes."
    ),
    "deletion": "The most influential unit is the one without which the estimate differs most.",
}


def report(audit: Any, top: int) -> str:
    about, verdict, cells = audit._about, Verdict(audit), audit._cells()
    facts, (title, call, caveats) = about.facts, glossary.KINDS["audit"]
    left_out = [*audit.skipped, *audit._trivial_bounds()]
    if others := [printable(name) for name in facts["passed_over"]]:
        left_out.append(f"Not audited by default: {some_of(others[:20], len(others))}.")
    names = {"": [printable(name, 200) for name in audit.labels]}
    del cells[""]
    tests = {k: cells.pop(k) for k in list(cells) if k in ("estimate", "p") or "interval" in k}
    leading = most_fragile(audit["p_value"], audit["significance_size"], verdict.alpha)
    lines = sorted(verdict.told, key=lambda line: line != leading)
    figures = [_forest(verdict, line) for line in lines] + _figures(verdict, lines)
    figures = [figure for figure in figures if figure]
    opening = page.finding([*about.notes, *audit._finding()]) + page.wide(names | tests)
    opening += (
        f'<div class="key">{page.tagged("p", [*about.model, " ".join(verdict.notes())])}</div>'
    )
    paragraphs = [audit_paragraphs.methods(verdict), *audit_paragraphs.results(verdict)]
    arguments = {"by": facts["by"], **sources(audit.options), **facts.get("given", {})}
    void = [verdict.name(line) for line in range(len(audit)) if verdict.is_void(line)]
    invalid = [f"The standard error is not valid for {listed(void)}."]
    sections = {
        "Verdict": f'<div class="first"><div>{opening}</div>{"".join(figures[:1])}</div>',
        "For a paper": f"<blockquote>{page.tagged('p', filter(None, paragraphs))}</blockquote>",
        "Coefficients": page.wide(names | cells) * bool(cells),
        "Pictures": "\n".join(figures[1:]),
        "Units that stand apart": _flagged(verdict, top),
        "The smallest sets found": _sets(verdict, top),
        "Not done": page.listed(left_out),
        "The whole fit": page.estimates(facts) + page.tagged("p", invalid * bool(void)),
        "Methods": page.tagged("p", _methods(verdict)),
        "Caveats": page.listed([*caveats, glossary.NO_REASON_TO_DELETE]),
        "How to repeat this": page.repeat(facts, call, {}, arguments),
    }
    return page.document(title, {name: text for name, text in sections.items() if text}, facts)


def _named(verdict: Verdict, line: int, unit_name: str) -> set[Any]:
    """Collect the labels of one kind of unit that the verdict names for a target."""
    facts = verdict.facts
    groups = [
        result.labels
        for _, result in verdict.sets_of(line)
        if result._about.label_name == unit_name and result.size <= SMALL_SET
        if not verdict.is_void(line)
    ]
    behind = facts.get("behind", {}).get(verdict.audit.labels[line])
    groups += [behind["labels"]] if behind and behind["unit_name"] == unit_name else []
    groups += [verdict.flagged[:NAMED]] * (unit_name == facts["unit_name"])
    return {label for labels in groups for label in labels.tolist()}


def _among(labels: Any, named: Collection[Any]) -> Ints:
    return np.flatnonzero([label in named for label in labels.tolist()])


def _drawn(result: Result, plot: Plot, labelled: Ints | None, inches: float | None = None) -> str:
    def draw(_: str, ax: Any) -> None:
        canvas = Canvas(ax, result, result._about.label_name, labelled)
        plot.draw(canvas, result)
        canvas.finish()

    return page.figure(plot, draw, inches)


def _forest(verdict: Verdict, line: int) -> str:
    """Draw a target without each unit: by refits, or where those cost too much, by one step."""
    audit, facts, name = verdict.audit, verdict.facts, verdict.audit.labels[line]
    estimate, is_void = audit["estimate"][line], verdict.is_void(line)
    if (refits := facts.get("refits", {}).get(name)) is not None:
        unit_name, noun, most = refits._about.label_name, verdict.noun_of(refits), MOST_REFITS
        labels, lost = refits.labels, np.zeros(len(refits), bool)
        values = np.array([refits[column] for column in ("estimate", "lower", "upper")])
        for lines in refits._lost().values():
            lost[lines] = True
        total, how = int(np.count_nonzero(lost | ~np.isnan(values[0]))), "refitted"
    elif name in facts.get("most_moving", {}) and not np.isnan(estimate):
        unit_name, noun, most = facts["unit_name"], verdict.noun, MOST_STEPS
        labels, middles = facts["most_moving"][name]
        values, lost = np.vstack([middles, np.full((2, len(labels)), np.nan)]), np.isnan(middles)
        total, how = (
            facts["of"],
            "refitted" if "by_reruns" in facts else "by one step from the fit,",
        )
    else:
        return ""
    full = np.array([estimate, *verdict.interval(line)])
    if is_void:
        full[1:], values[1:] = np.nan, np.nan
    named = np.zeros(len(labels), bool)
    named[_among(labels, _named(verdict, line, unit_name))] = True
    forest = plots.Forest(labels, values, lost, named, full, verdict.null_value).of_most(most)
    level = f"{100 * (1 - verdict.alpha):g}% interval"
    shown = len(forest.labels)
    caption = [
        f"The estimate of {verdict.name(line)}, {how} without each {noun} in turn.",
        f"These are the {shown} of {counted(total, noun)} that matter most." * (shown < total),
        f"The verdict names the {plural(noun)} in bold." * bool(forest.named.any()),
        "No interval is drawn, as the standard error is not valid." * is_void,
    ]
    plot = Plot(
        "forest",
        lambda canvas, _: forest.draw(canvas, verdict.name(line), unit_name, level),
        " ".join(filter(None, caption)),
    )
    return _drawn(audit, plot, None, max(3, 1.3 + 0.21 * shown))


def _figures(verdict: Verdict, lines: list[int]) -> list[str]:
    """Draw those other plots that show more than the tables do."""
    audit, screen, figures = verdict.audit, verdict.facts["screen"], []
    if len(verdict.tested) == len(audit) > 1:
        plot = audit._applicable_plots()["estimates"]
        figures.append(_drawn(audit, plot, None, 1.5 + 0.45 * len(audit)))
    if len(verdict.flagged) and not screen._is_excerpt:
        screen = screen._with_facts(first=verdict.facts.get("first", 0))
        figures.append(page.figure(screen._applicable_plots()["index"], screen.plot))
    for line in lines:
        paths = [path for goal, path in verdict.sets_of(line) if goal == "sign" and path.size > 1]
        if paths and not verdict.is_void(line):
            figures.append(_path(verdict, line, paths[0]))
    return figures


def _path(verdict: Verdict, line: int, path: OverturnResult) -> str:
    unit_name, noun, plot = path._about.label_name, verdict.noun_of(path), path._plots()[0]
    named = _among(path.labels, _named(verdict, line, unit_name))

    def draw(canvas: Canvas, table: Table) -> None:
        plot.draw(canvas, table)
        canvas.titles(f"{plural(noun)} removed", "estimate")

    caption = (
        f"The estimate of {verdict.name(line)}, as {verdict.removal(path)} are removed in turn"
        f" until that {verdict.crossing('changes', 'takes')}."
    ) + f" A label is the {printable(unit_name)} that has just gone." * bool(len(named))
    return _drawn(path, Plot("path", draw, caption), named)


def _flagged(verdict: Verdict, top: int) -> str:
    if not len(verdict.flagged) or not top:
        return ""
    count = len(verdict.flagged)
    some = [f"These are the first {top:,} of {counted(count, verdict.noun)}."] * (top < count)
    return page.tagged("p", some) + page.units(verdict.facts["flagged"].top(top)._cells())


def _sets(verdict: Verdict, top: int) -> str:
    items = []
    for line in range(len(verdict.audit)):
        for goal, result in [] if verdict.is_void(line) else verdict.sets_of(line):
            if not result.found:
                continue
            labels = some_of([printable(label) for label in result.labels[:top]], result.size)
            units = counted(result.size, verdict.noun_of(result))
            if not labels[:1].isalpha():  # so that a label cannot pass for a count
                labels = f"{printable(result._about.label_name)} {labels}"
            units += f" ({labels})" * bool(top)
            test = f" (SE {number(result.se)}, {p_value_clause(result.p_value, verdict.alpha)})"
            text = f"without {units}, it is {number(result.estimate)}{test}."
            items.append(f"<li><b>{escape(verdict.name(line))}</b>, {goal}: {escape(text)}</li>")
    return f"<ul>{''.join(items)}</ul>" * bool(items)


def _methods(verdict: Verdict) -> list[str]:
    audit, facts = verdict.audit, verdict.facts
    may_speak = verdict.chance_is_credible or len(verdict.confirmed)
    done = {
        "screen": facts["screen"] is not None,
        "deletion": any(unit is not None for unit in audit["top_unit"]),
        "overturn": bool(facts["overturns"]),
        "chance": may_speak and not np.isnan(audit["p_fragility"]).all(),
    }
    methods = METHODS | (METHODS_BY_RERUNS if "by_reruns" in facts else {})
    return [text for name, text in methods.items() if done[name]]
