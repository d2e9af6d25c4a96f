"""The forest plot of a leave-one-out analysis."""

from functools import partial

import numpy as np

from casewise.results.plots.canvas import BAND, BLUE, GREY, RED, Canvas, Plot, Table
from casewise.results.plots.labels import PLAIN

MOST_LINES = 40


def _forest(
    name: str, place: int, estimate: float, se: float, df: float, canvas: Canvas, table: Table
) -> None:
    from scipy import special

    ax, sizes = canvas.ax, table["size"]
    estimates, errors = table["estimate_without"][:, place], table["se_without"][:, place]
    lines = np.flatnonzero(np.isfinite(estimates))
    some = f", the {MOST_LINES} that move it most" if len(lines) > MOST_LINES else ""
    lines = np.sort(lines[np.argsort(-np.abs(estimates - estimate)[lines])[:MOST_LINES]])
    reach, criticals = (-special.stdtrit(df - lost, 0.025) for lost in (0, sizes[lines]))
    middles, reaches, places = estimates[lines], criticals * errors[lines], np.arange(len(lines))
    low, high = estimate - float(reach) * se, estimate + float(reach) * se
    canvas.keys.append(
        ax.axvspan(low, high, color=BAND, lw=0, label="with all, and the model's 95% interval")
    )
    ax.axvline(estimate, color="white", linewidth=1.2)
    changed = np.sign(middles) * (np.abs(middles) > reaches) != np.sign(estimate) * (low * high > 0)
    colours = [RED if differs else BLUE for differs in changed]
    ax.hlines(places, middles - reaches, middles + reaches, colours, lw=1.2)
    canvas.dots(middles[~changed], places[~changed], "without one")
    if changed.any():
        canvas.dots(middles[changed], places[changed], "the verdict changes", 1)
    left, right = ax.get_xlim()
    if left - (right - left) < 0 < right + (right - left):
        ax.axvline(0, color=GREY, linewidth=0.8, linestyle="--")
    size = 8 if len(lines) <= 25 else 6
    ax.set_yticks(places, [canvas.name(line) for line in lines.tolist()], fontsize=size, **PLAIN)
    ax.set_ylim(len(lines) - 0.3, -0.7)
    canvas.titles(name, f"{canvas.label_name} left out{some}")


def forest(name: str, place: int, estimate: float, se: float, df: float) -> Plot:
    return Plot(
        "forest",
        partial(_forest, name, place, estimate, se, df),
        "The estimate and its 95% interval by the model's own errors, without each unit in turn.",
    )
