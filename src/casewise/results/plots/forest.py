"""The forest plot of a leave-one-out analysis."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from casewise._text import printable
from casewise._types import Floats, Ints
from casewise.results.plots.canvas import BAND, BLUE, GREY, RED, Canvas, Plot, Table
from casewise.results.plots.labels import PLAIN

MOST_LINES = 40


class Intervals(NamedTuple):
    middles: Floats
    lows: Floats
    highs: Floats

    def verdicts(self, null_value: float) -> Floats:
        """Give 1 for each interval above the null value, -1 for one below it, and otherwise 0."""
        return np.asarray(1.0 * (self.lows > null_value) - (self.highs < null_value))


def _null_line(canvas: Canvas, null_value: float) -> None:
    left, right = canvas.ax.get_xlim()
    if left - (right - left) < null_value < right + (right - left):
        canvas.ax.axvline(null_value, color=GREY, linewidth=0.8, linestyle="--")


def _name_lines(canvas: Canvas, lines: Ints) -> None:
    size, names = 8 if len(lines) <= 25 else 6, [canvas.name(line) for line in lines.tolist()]
    canvas.ax.set_yticks(np.arange(len(lines)), names, fontsize=size, **PLAIN)
    canvas.ax.set_ylim(len(lines) - 0.3, -0.7)


def _draw(
    canvas: Canvas, name: str, key: str, full: Intervals, each: Intervals, null_value: float
) -> None:
    ax, lines = canvas.ax, np.flatnonzero(np.isfinite(each.middles))
    changed = each.verdicts(null_value) != full.verdicts(null_value)
    some = f", the {MOST_LINES} that matter most" if len(lines) > MOST_LINES else ""
    order = np.lexsort([-np.abs(each.middles - full.middles)[lines], ~changed[lines]])
    lines = np.sort(lines[order[:MOST_LINES]])
    middles, changed, places = each.middles[lines], changed[lines], np.arange(len(lines))
    canvas.keys.append(ax.axvspan(float(full.lows), float(full.highs), color=BAND, lw=0, label=key))
    ax.axvline(float(full.middles), color="white", linewidth=1.2)
    colours = [RED if differs else BLUE for differs in changed]
    ax.hlines(places, each.lows[lines], each.highs[lines], colours, lw=1.2)
    canvas.dots(middles[~changed], places[~changed], "without one")
    if changed.any():
        canvas.dots(middles[changed], places[changed], "the verdict changes", 1)
    _null_line(canvas, null_value)
    _name_lines(canvas, lines)
    canvas.titles(name, f"{canvas.label_name} left out{some}")


def _forest(
    name: str, place: int, estimate: float, se: float, df: float, canvas: Canvas, table: Table
) -> None:
    from scipy import special

    def intervals(middles: Any, errors: Any, lost: Any) -> Intervals:
        reaches = -special.stdtrit(df - lost, 0.025) * errors
        return Intervals(np.asarray(middles), middles - reaches, middles + reaches)

    each = intervals(
        table["estimate_without"][:, place], table["se_without"][:, place], table["size"]
    )
    _draw(
        canvas, name, "with all, and the model's 95% interval", intervals(estimate, se, 0), each, 0
    )


def of_refits(options: dict[str, Any], full: dict[str, float]) -> Plot:
    """Describe the forest plot of `leave_one_out`, given its numbers with all the units."""
    level, names = f"{100 * (1 - options['alpha']):g}% interval", ("estimate", "lower", "upper")

    def draw(canvas: Canvas, table: Table) -> None:
        whole, each = (
            Intervals(*(np.asarray(source[name]) for name in names)) for source in (full, table)
        )
        key = f"with all, and its {level}"
        _draw(canvas, printable(options["target"], 80), key, whole, each, options["null_value"])

    return Plot(
        "forest", draw, f"The estimate and its {level}, refitted without each unit in turn."
    )


def of_targets(null_value: float) -> Plot:
    def draw(canvas: Canvas, table: Table) -> None:
        lines = np.arange(min(len(table), MOST_LINES))
        canvas.ax.hlines(lines, table["lower"][lines], table["upper"][lines], BLUE, lw=1.2)
        canvas.dots(table["estimate"][lines], lines, "estimate")
        _null_line(canvas, null_value)
        _name_lines(canvas, lines)
        canvas.titles("estimate", "target")

    return Plot("forest", draw, "Each target's estimate, with its confidence interval.")


def forest(name: str, place: int, estimate: float, se: float, df: float) -> Plot:
    return Plot(
        "forest",
        partial(_forest, name, place, estimate, se, df),
        "The estimate and its 95% interval by the model's own errors, without each unit in turn.",
    )
