"""The plots of an audit: those with a line for each target, and its report's forest."""

from functools import partial
from typing import NamedTuple

import numpy as np

from casewise._text import printable
from casewise._types import Array, Bools, Floats
from casewise.results.plots.canvas import BAND, BLUE, GREY, MOST_LABELS, RED, Canvas, Plot, Table
from casewise.results.plots.forest import Intervals
from casewise.results.plots.labels import PLAIN


class Forest(NamedTuple):
    """One target without each of some units. An interval is NaN where there is none to draw."""

    labels: Array
    values: Floats  # the estimates, the lower ends and the upper ends
    lost: Bools  # without which there is no estimate
    named: Bools  # by the verdict
    full: Floats
    null_value: float

    @property
    def changed(self) -> Bools:
        each, full = (Intervals(*of).verdicts(self.null_value) for of in (self.values, self.full))
        return np.asarray((each != full) & ~np.isnan(self.values[1]))

    def of_most(self, most: int) -> "Forest":
        """Keep the lines that matter most, in the order of their estimates."""
        moves = np.abs(self.values[0] - self.full[0])
        lines = np.lexsort([-moves, ~self.changed, ~self.lost, ~self.named])
        lines = lines[(self.lost | ~np.isnan(moves))[lines]][:most]
        lines = lines[np.lexsort([self.values[0, lines], ~self.lost[lines]])]
        parts = self.values[:, lines], self.lost[lines], self.named[lines]
        return Forest(self.labels[lines], *parts, self.full, self.null_value)

    def draw(self, canvas: Canvas, name: str, unit_name: str, level: str) -> None:
        ax, places, changed = canvas.ax, np.arange(len(self.labels)), self.changed
        (middles, lows, highs), (estimate, low, high) = self.values, self.full
        canvas.keys.append(ax.axvline(estimate, color=GREY, lw=1, label="with all the data"))
        if np.isfinite(low):
            canvas.keys.append(ax.axvspan(low, high, color=BAND, lw=0, label=f"its {level}"))
        ax.axvline(self.null_value, color=GREY, linewidth=0.8, linestyle="--")
        ax.hlines(places, lows, highs, [RED if differs else BLUE for differs in changed], lw=1.2)
        canvas.dots(middles[~changed], places[~changed], "without one")
        if changed.any():
            canvas.dots(middles[changed], places[changed], "the test's result changes", 1)
        for place in places[self.lost & np.isnan(middles)]:
            where, text = ax.get_yaxis_transform(), "no estimate without it"
            ax.text(0.5, place, text, color=RED, transform=where, ha="center", va="center")
        ax.set_yticks(places, [printable(label, 30) for label in self.labels], **PLAIN)
        for tick, is_named in zip(ax.get_yticklabels(), self.named, strict=True):
            tick.set_fontweight("bold" if is_named else "normal")
        ax.set_ylim(len(places) - 0.3, -0.7)
        ax.use_sticky_edges = False
        canvas.titles(name, f"{unit_name} left out")


def _lines(canvas: Canvas, table: Table, title: str) -> Floats:
    places = np.arange(float(len(table)))
    names = [canvas.name(line) for line in range(len(table))]
    canvas.ax.set_yticks(places, names, fontsize=9, **PLAIN)
    canvas.ax.set_ylim(len(table) - 0.4, -0.6)
    canvas.titles(title, "coefficient")
    return places


def _estimates(critical: float, null_value: float, canvas: Canvas, table: Table) -> None:
    ax, errors = canvas.ax, np.where(table["se"] > 0, table["se"], np.nan)
    less = f" less {null_value:g}" * bool(null_value)
    places = _lines(canvas, table, f"estimate{less}, over the full fit's standard error")
    canvas.keys.append(ax.axvspan(-critical, critical, color=BAND, lw=0, label="not significant"))
    ax.axvline(0, color="white", linewidth=1)
    full = (table["estimate"] - null_value) / errors
    canvas.dots(full, places, "all the data", markersize=8, zorder=3)
    for style, name, key, offset in (
        (2, "estimate_without_top_unit", "without the unit that moves it most", -0.14),
        (1, "estimate_without_flagged", "without the flagged", 0.14),
    ):
        moved = (table[name] - null_value) / errors
        if (np.abs(moved - full) > 0).any():
            canvas.dots(moved, places + offset, key, style, markersize=7)
            for line in range(len(table)):
                canvas.guide([full[line], moved[line]], places[line] + [0, offset], linestyle="-")
    moved, units = (table["estimate_without_top_unit"] - null_value) / errors, table["top_unit"]
    lines = np.arange(min(len(table), MOST_LABELS))
    canvas.label(moved, places - 0.14, lines, lambda line: printable(units[line]))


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


def audit(critical: float, null_value: float, noun: str) -> list[Plot]:
    return [
        Plot(
            "estimates",
            partial(_estimates, critical, null_value),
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
