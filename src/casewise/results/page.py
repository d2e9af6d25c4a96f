"""A result as HTML: a fragment for notebooks, and a report that is one whole page."""

import base64
import io
import re
import shlex
import threading
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from html import escape, unescape
from typing import Any

from casewise._errors import require
from casewise._text import estimate_cells
from casewise._version import __version__
from casewise.results import glossary
from casewise.results.plots.canvas import FIGURE, Plot

STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1b1b1b; background: #fff; max-width: 52rem;
  margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }
h1 { font-size: 1.6rem; line-height: 1.25 }
h2 { font-size: 1.15rem; margin-top: 2rem; border-bottom: 1px solid #ddd }
.finding { background: #eef4f9; border-left: 4px solid #0072b2; padding: .1rem 1rem }
.wide { overflow-x: auto }
table { border-collapse: collapse; font-size: .9rem; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .5rem; text-align: right; border-bottom: 1px solid #e4e4e4 }
td + td { white-space: nowrap }
th:first-child, td:first-child { text-align: left; padding-left: 0 }
figure { margin: 1.5rem 0; break-inside: avoid }
img { width: 100%; max-width: 46rem }
figcaption, .key { font-size: .9rem; color: #555 }
blockquote { margin: 0; padding: 0 1rem; border-left: 4px solid #ddd }
.first td:first-child { overflow-wrap: anywhere }
.first table { width: 100%; margin-top: 1rem }
.first .key p { margin: .4rem 0 }
@media screen and (min-width: 1100px) {
  body:has(.first) { max-width: 75rem; margin-top: 1rem }
  body:has(.first) > :is(p, ul, pre, blockquote, figure) { max-width: 52rem }
  body:has(.first) h1 + h2 { margin-top: 0 }
  .first { display: grid; grid-template-columns: 1fr 1fr; gap: 2rem }
  .first ~ figure img { max-width: 40rem }
  .first > * { min-width: 0; margin: 0 }
  .first .finding p { margin: .6rem 0 }
}
pre { background: #f5f5f5; padding: .7rem; white-space: pre-wrap }
@media print {
  body { font-size: 10pt; max-width: none; margin: 0; padding: 0 }
  h2 { break-after: avoid }
  pre, .key { break-before: avoid }
  .finding { print-color-adjust: exact }
  .wide { overflow: visible }
  table, pre, li, .key { break-inside: avoid }
  table, figcaption, .key { font-size: 8.5pt }
  img { display: block; max-width: 14cm; margin: auto }
}
"""
# The page may load nothing and run nothing, whatever a label holds.
POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
# What each variable in a printed call must hold, unless it holds that argument as it was given.
VARIABLES = {
    "data": "the same table",
    "fit": "the same model, fitted as it was for this report",
    "weights": "each row's weight",
    "offset": "each row's offset",
    "variances": "each study's sampling variance",
    "groups": "each row's group",
    "times": "each row's time",
    "correlation": "the correlation matrix of the errors",
    "clusters": "each row's cluster, for the standard errors",
    "strata": "each row's stratum",
    "fpc": "each row's finite population correction",
    "labels": "the label of each row's unit",
}
PROSE = re.compile(r"(?:(?<=<p>)|(?<=<li>))[^<]+")
LOST_NAMED = 10  # of the units with no value
CODE_WIDTH = 100
_SAVING = threading.Lock()  # matplotlib takes the SVG options from its global settings only


def tagged(tag: str, texts: Iterable[str]) -> str:
    return "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts)


def table(cells: Mapping[str, Sequence[str]]) -> str:
    rows = [tagged("th", cells), *(tagged("td", row) for row in zip(*cells.values(), strict=True))]
    return "<table>" + "".join(f"<tr>{row}</tr>" for row in rows) + "</table>"


def wide(cells: Mapping[str, Sequence[str]]) -> str:
    return f'<div class="wide">{table(cells)}</div>'


def listed(texts: Sequence[str]) -> str:
    return f"<ul>{tagged('li', texts)}</ul>" * bool(texts)


def finding(texts: Iterable[str]) -> str:
    return f'<div class="finding">{tagged("p", texts)}</div>'


def document(title: str, sections: Mapping[str, str], facts: Mapping[str, Any]) -> str:
    body = "\n".join(f"<h2>{name}</h2>\n{content}" for name, content in sections.items())
    if reword := facts.get("reword"):
        body = PROSE.sub(lambda text: escape(reword(unescape(text[0]))), body)
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{POLICY}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{title}</title>\n<style>{STYLE}</style>\n</head>\n"
        f"<body>\n<h1>{title}</h1>\n{body}\n</body>\n</html>\n"
    )


def estimates(facts: Mapping[str, Any]) -> str:
    if "coef" not in facts:
        return ""
    cells = estimate_cells(facts["names"], facts["coef"], facts["se"])
    return wide(cells) + tagged("p", facts["variances"])


def units(
    cells: Mapping[str, Sequence[str]], meanings: Mapping[str, str] = glossary.COLUMNS
) -> str:
    key = "".join(
        f"<b>{name}</b>: {escape(meanings[name])}.<br>"
        for name in map(str.strip, list(cells)[1:])
        if name in meanings
    )
    return f'{wide(cells)}<p class="key">{key}</p>'


def figure(plot: Plot, draw: Callable[..., object], inches: float | None = None) -> str:
    """Return what ``draw(plot.kind, ax=ax)`` draws as an HTML figure, with the plot's caption."""
    matplotlib = require("matplotlib", "plot")
    from matplotlib.figure import Figure

    drawn, image = Figure(**FIGURE), io.BytesIO()
    drawn.set_figheight(inches or drawn.get_figheight())
    draw(plot.kind, ax=drawn.subplots())
    # Text stays text, so the browser finds a font for a label in any script.
    settings = {"svg.fonttype": "none", "svg.hashsalt": "casewise", "svg.image_inline": True}
    with _SAVING, matplotlib.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        drawn.savefig(image, format="svg", dpi=150, metadata={"Date": None})
    source, caption = base64.b64encode(image.getvalue()).decode(), escape(plot.caption)
    return (
        f'<figure><img alt="The {plot.kind} plot" src="data:image/svg+xml;base64,{source}">'
        f"<figcaption>{caption}</figcaption></figure>"
    )


def repeat(
    facts: Mapping[str, Any],
    call: str,
    options: Mapping[str, Any],
    arguments: Mapping[str, str] | None = None,
) -> str:
    """Give the code of the fit, and then the call: as code if its `arguments` are all known."""
    opening = f"With casewise {__version__}, run this"
    if "code" in facts:
        return tagged("p", [f"{opening} code on the same data."]) + tagged("pre", [facts["code"]])
    if "command" in facts:
        command = tagged("pre", [shlex.join(facts["command"])])
        return tagged("p", [f"{opening} on the same data:"]) + command
    of_fit, lines = dict(facts.get("fit_call") or {}), ["import casewise", ""]
    variables = ["data" if of_fit else "fit"]
    if of_fit:
        lines.append(_code("fit = casewise.fit", [of_fit.pop("formula"), "data"], of_fit))
    if arguments is not None:
        lines.append(_code(f"result = {call}", ["fit"], arguments))
    for name, source in (*of_fit.items(), *(arguments or {}).items()):
        variables += [source] * (source in (name, "labels"))
        variables += re.findall(r"': (clusters|strata|fpc)[,}]", source) * (name == "vcov")
    holds = [
        f"The variable {name} must hold {VARIABLES.get(name, 'that argument as it was given')}."
        for name in variables
    ]
    code = tagged("p", [" ".join([f"{opening} code.", *holds])]) + tagged("pre", ["\n".join(lines)])
    if arguments is not None:
        return code
    text = ",\n".join(f"{name}={value!r}" for name, value in options.items())
    how = "Then" if of_fit else f"With casewise {__version__}, fit the model above, and"
    then = tagged("p", [f"{how} call {call}{':' if text else '.'}"])
    return code * bool(of_fit) + then + tagged("pre", [text] * bool(text))


def _code(function: str, leading: list[str], named: Mapping[str, str]) -> str:
    parts = [*leading, *(f"{name}={source}" for name, source in named.items())]
    if len(line := f"{function}({', '.join(parts)})") <= CODE_WIDTH:
        return line
    return "\n".join([f"{function}(", *(f"    {part}," for part in parts), ")"])
