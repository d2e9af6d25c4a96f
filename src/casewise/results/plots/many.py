"""The plots of an audit of many responses. With several targets, they show the first."""

from functools import partial

import numpy as np

from casewise._types import Array, Bools, Floats
from casewise.results.plots.canvas import MOST_LABELS, Canvas, Plot, Table, largest

PALE = "#A9B2BA"
LABELLED = 5


def _within(span: slice, values: Array) -> Floats:
    """Blank the lines of the other targets, so that every line keeps its place."""
    own = np.full(len(values), np.nan)
    own[span] = values[span]
    return own


def _heights(p_values: Floats) -> Floats:
    return np.asarray(-np.log10(np.maximum(p_values, 1e-300)))


def _responses(canvas: Canvas, table: Table, x: Floats, y: Floats) -> None:
    shown: Bools = np.isfinite(x) & np.isfinite(y)
    hit, fragile = table["hit"] & shown, table["fragile"] & shown
    canvas.dots(x[shown & ~hit], y[shown & ~hit], "no hit", color=PALE, markersize=2)
    for lines, key, style in ((hit & ~fragile, "hit that holds", 0), (fragile, "fragile hit", 1)):
        canvas.dots(x[lines], y[lines], f"{key} ({lines.sum():,})", style, markersize=3.5)
    canvas.label(x, y, largest(np.where(fragile, -table["p_value"], np.nan), LABELLED))


def _volcano(span: slice, target: str, threshold: float, canvas: Canvas, table: Table) -> None:
    canvas.titles(f"estimate of {target}", "-log10 of the p-value")
    _responses(canvas, table, _within(span, table["estimate"]), _heights(table["p_value"]))
    canvas.level(-np.log10(threshold), "threshold", linestyle="--")


def _worst(span: slice, alpha: float, canvas: Canvas, table: Table) -> None:
    canvas.titles("-log10 of the adjusted p-value", "the same, at its worst without one unit")
    x = _heights(_within(span, table["p_adjusted"]))
    _responses(canvas, table, x, _heights(table["p_adjusted_worst"]))
    canvas.level(-np.log10(alpha), "threshold", linestyle="--")


def _units(span: slice, target: str, canvas: Canvas, table: Table) -> None:
    canvas.titles(f"hits for {target} that are lost without the unit", "hits that are gained")
    x, y = _within(span, table["hits_lost"]), table["hits_gained"]
    flagged = table["flagged"] & ~np.isnan(x)
    canvas.dots(x[~flagged], y[~flagged])
    if flagged.any():
        canvas.dots(x[flagged], y[flagged], "stands apart", 1, markersize=5)
    notable = [
        np.flatnonzero(flagged),
        *(largest(np.where(v > 0, v + 0 * x, np.nan), 3) for v in (x, y)),
    ]
    canvas.label(
        x, y, np.array(list(dict.fromkeys(np.concatenate(notable)))[:MOST_LABELS], np.intp)
    )
    canvas.ax.locator_params(integer=True)


def volcano(span: slice, target: str, threshold: float) -> Plot:
    caption = (
        "Each response's estimate and p-value. A fragile hit is lost when the analysis is run again"
        " without some one unit, and the strongest of those are labelled."
    )
    return Plot("volcano", partial(_volcano, span, target, threshold), caption)


def worst(span: slice, alpha: float) -> Plot:
    caption = (
        "Each adjusted p-value, against its worst over the reruns. A response that is far below its"
        " neighbours owes much to one unit."
    )
    return Plot("worst", partial(_worst, span, alpha), caption)


def of_units(span: slice, target: str) -> Plot:
    caption = (
        "The hits that are lost and gained without each unit. One at the top left hides"
        " discoveries, and one at the right props them up."
    )
    return Plot("units", partial(_units, span, target), caption)
