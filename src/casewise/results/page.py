"""A result as HTML: a fragment for notebooks, and a report that is one whole page."""

import base64
import io
import shlex
import threading
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from html import escape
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
LOST_NAMED = 10  # of the units with no value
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


def document(title: str, sections: Mapping[str, str]) -> str:
    body = "\n".join(f"<h2>{name}</h2>\n{content}" for name, content in sections.items())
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


def units(cells: Mapping[str, Sequence[str]]) -> str:
    key = "".join(
        f"<b>{name}</b>: {escape(glossary.COLUMNS[name])}.<br>"
        for name in map(str.strip, list(cells)[1:])
        if name in glossary.COLUMNS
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


def repeat(facts: Mapping[str, Any], call: str, options: Mapping[str, Any]) -> str:
    if "command" in facts:
        how, text = "run this on the same data", shlex.join(facts["command"])
    else:
        how = f"fit the model above, and call {call}"
        text = ",\n".join(f"{name}={value!r}" for name, value in options.items())
    code = tagged("pre", [text]) if text else ""
    return tagged("p", [f"With casewise {__version__}, {how}{':' if text else '.'}"]) + code
