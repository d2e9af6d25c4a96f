"""An audit as one page, which an author could attach to a paper."""

from html import escape
from typing import Any

import numpy as np

from casewise._text import number, printable, some_of
from casewise.results import glossary, page
from casewise.results.table import Result

MOST_PATHS = 3
KEY = {
    "se": "by the model, or by the robust errors that the fit asked for",
    "jackknife": "the standard error from deleting each unit in turn",
    "unflagged": "the estimate without the units that stand apart",
    "moved most by": "the one unit whose deletion moves the estimate most",
    "sign": "the fewest units whose removal changes it. A range runs from the proved bound to the"
    " smallest set found",
    "significance": "the same for losing significance, or for gaining it where there is none",
    "chance": "how often normal errors would leave the estimate as fragile, before any allowance"
    " for the number of coefficients",
}
METHODS = {
    "screen": (
        "Units that stand apart. The model is fitted to the majority of units that agree with each"
        " other, so that outliers cannot hide one another. Each unit's influence on that fit is"
        " compared with that of a unit like it, and with a tail learnt from the data. The flags"
        " hold the false discovery rate at {level}."
    ),
    "deletion": (
        "The jackknife, and the unit that moves an estimate most. Each unit is deleted in turn."
        " That is exact for least squares; other models take one step, with any variances held."
    ),
    "overturn": (
        "The fewest units. A greedy search removes the unit that helps most, again and again, and"
        " a real refit confirms its set. Tests are two-sided, at {level}, with {errors}. For least"
        " squares the bound is a proof that no smaller set will do. For other models it shows only"
        " how far every set was tried."
    ),
    "chance": (
        "Chance. Any finding near its threshold falls to a few units, so one search is run on the"
        " data and on simulated data with normal errors, and the same design, estimate and"
        " standard error. It counts the units needed to move the estimate to zero, or by four"
        " standard errors if that is less. The verdict allows for the number of coefficients by"
        " Holm's method."
    ),
}


def report(audit: Any, top: int) -> str:
    about, cells = audit._about, audit._cells()
    facts, (title, call, caveats) = about.facts, glossary.KINDS["audit"]
    key = "".join(f"<b>{name}</b>: {KEY[name]}.<br>" for name in cells if name in KEY)
    left_out = [*audit.skipped, *audit._trivial_bounds()]
    if others := [printable(name) for name in facts["passed_over"]]:
        left_out.append(f"Not audited by default: {some_of(others[:20], len(others))}.")
    by = (
        [f"The jackknife is by {printable(facts['jackknife_by'])}."]
        if "jackknife_by" in facts
        else []
    )
    sections = {
        "Verdict": page.finding(audit._finding()) + page.tagged("p", about.model),
        "Coefficients": f'{page.wide(cells)}<p class="key">{key}</p>',
        "Pictures": "\n".join(_figures(audit)),
        "Units that stand apart": _flagged(audit, top),
        "The smallest sets found": _sets(audit, top),
        "Not done": page.listed(left_out),
        "The whole fit": page.estimates(facts),
        "Methods": page.tagged("p", [*_methods(audit), *by]),
        "Caveats": page.listed([*about.notes, *caveats, glossary.NO_REASON_TO_DELETE]),
        "How to repeat this": page.repeat(facts, call, {}) + _call(audit),
    }
    return page.document(title, {name: content for name, content in sections.items() if content})


def _call(audit: Result) -> str:
    facts = audit._about.facts
    options = "".join(f", {name}={value!r}" for name, value in audit.options.items())
    code = page.tagged("pre", [f"casewise.audit(fit, by={facts['by']}{options})"])
    return code * ("command" not in facts)


def _figures(audit: Result) -> list[str]:
    facts = audit._about.facts
    plots, inches = audit._applicable_plots().values(), 1.5 + 0.45 * len(audit)
    figures = [page.figure(plot, audit.plot, inches) for plot in plots]
    screen = facts["screen"]
    if screen is not None and not screen._is_excerpt:
        figures.append(page.figure(screen._applicable_plots()["index"], screen.plot))
    paths = [
        path for (_, goal), path in facts["overturns"].items() if goal == "sign" and path.found
    ]
    for overturn in sorted(paths, key=len)[:MOST_PATHS]:
        figures.append(page.figure(overturn._applicable_plots()["path"], overturn.plot))
    return figures


def _flagged(audit: Result, top: int) -> str:
    facts = audit._about.facts
    if facts["screen"] is None:
        return ""
    flagged = facts["flagged"]
    told = flagged._about.facts.get("told") or flagged._table._finding()
    cells = flagged.top(top)._cells() if len(flagged) and top else None
    return page.tagged("p", told) + (page.units(cells) if cells else "")


def _sets(audit: Result, top: int) -> str:
    lines = []
    for (name, goal), result in audit._about.facts["overturns"].items():
        if result.found:
            units = some_of([printable(label) for label in result.labels[:top]], result.size)
            se, p_value = number(result.se), number(result.p_value, 2)
            refit = f"{number(result.estimate)} (SE {se}, p = {p_value})"
            text = f"without {audit._about.facts['unit_name']} {units}, it is {refit}."
            lines.append(f"<li><b>{escape(printable(name))}</b>, {goal}: {escape(text)}</li>")
    return f"<ul>{''.join(lines)}</ul>" * bool(lines)


def _methods(audit: Result) -> list[str]:
    facts = audit._about.facts
    done = {
        "screen": facts["screen"] is not None,
        "deletion": any(unit is not None for unit in audit["top_unit"]),
        "overturn": bool(facts["overturns"]),
        "chance": not np.isnan(audit["p_fragility"]).all(),
    }
    errors = f"{facts['vcov']} errors" if facts["vcov"] else "the model's own errors"
    level = f"{100 * audit.options['alpha']:g}%"
    return [text.format(level=level, errors=errors) for name, text in METHODS.items() if done[name]]
