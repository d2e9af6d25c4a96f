"""The plots of an audit, with a line for each coefficient."""

from functools import partial

import numpy as np

from casewise._types import Floats
from casewise.results.plots.canvas import BAND, BLUE, RED, Canvas, Plot, Table
from casewise.results.plots.labels import PLAIN


def _lines(canvas: Canvas, table: Table, title: str) -> Floats:
    places = np.arange(float(len(table)))
    names = [canvas.name(line) for line in range(len(table))]
    canvas.ax.set_yticks(places, names, fontsize=9, **PLAIN)
    canvas.ax.set_ylim(len(table) - 0.4, -0.6)
    canvas.titles(title, "coefficient")
    return places


def _estimates(critical: float, canvas: Canvas, table: Table) -> None:
    ax, errors = canvas.ax, np.where(table["se"] > 0, table["se"], np.nan)
    places = _lines(canvas, table, "estimate, over the full fit's standard error")
    canvas.keys.append(ax.axvspan(-critical, critical, color=BAND, lw=0, label="not significant"))
    ax.axvline(0, color="white", linewidth=1)
    full = table["estimate"] / errors
    canvas.dots(full, places, "all the data", markersize=8, zorder=3)
    for style, name, key, offset in (
        (2, "estimate_without_top_unit", "without the unit that moves it most", -0.14),
        (1, "estimate_without_flagged", "without the flagged", 0.14),
    ):
        moved = table[name] / errors
        if (np.abs(moved - full) > 0).any():
            canvas.dots(moved, places + offset, key, style, markersize=7)
            for line in range(len(table)):
                canvas.guide([full[line], moved[line]], places[line] + [0, offset], linestyle="-")


def _fragility(noun: str, canvas: Canvas, table: Table) -> None:
    ax, places = canvas.ax, _lines(canvas, table, f"the fewest {noun}s that change it")
    for style, colour, goal, offset in ((0, BLUE, "sign", -0.12), (1, RED, "significance", 0.12)):
        sizes, bounds, at = table[f"{goal}_size"], table[f"{goal}_bound"], places + offset
        ax.hlines(at, bounds, sizes, color=colour, linewidth=3, alpha=0.4)
        canvas.dots(sizes, at, goal, style, markersize=7)
        unfound = np.isnan(sizes) & (bounds > 0)
        if unfound.any():
            key = f"{goal}: no set found, but at least"
            canvas.keys += ax.plot(
                bounds[unfound], at[unfound], ">", color=colour, mfc="none", label=key
            )
    ax.set_xscale("log")
    ax.set_xlim(0.8, max(ax.get_xlim()[1], 12))
    ax.xaxis.set_major_formatter("{x:,.0f}")
    ax.tick_params(axis="x", which="minor", labelbottom=False)


def audit(critical: float, noun: str) -> list[Plot]:
    return [
        Plot(
            "estimates",
            partial(_estimates, critical),
            "Each estimate with all the data, and without the units that matter most. The band is"
            " by the full fit's error, which a refit would change.",
        ),
        Plot(
            "fragility",
            partial(_fragility, noun),
            "A mark is the smallest set found, and its bar runs down to the proved bound.",
            lambda table: not np.isnan([table["sign_bound"], table["significance_bound"]]).all(),
        ),
    ]
