"""The plots of `deletion`, `screen`, `search` and `overturn`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from casewise._text import plural, printable
from casewise._types import Floats
from casewise.results.plots.canvas import BAND, BLUE, GREEN, GREY, MOST_LABELS, Canvas, Plot, Table

CD = "cd (Cook's distance \N{MULTIPLICATION SIGN} parameters)"
SCALED = "scaled distance (null standard deviations above the null mean)"
BAND_STEPS = 500


def _index(canvas: Canvas, table: Table) -> None:
    places = canvas.index(CD)
    if "null_mean" in table:
        _null_band(canvas, places, table["null_mean"], table["null_sd"])
    canvas.units(places, table["cd"])


def _null_band(canvas: Canvas, places: Floats, mean: Floats, sd: Floats) -> None:
    """Shade up to the 95% point of a gamma law with each unit's null mean and variance."""
    from scipy import special

    edges = np.linspace(0, len(mean), min(len(mean), BAND_STEPS) + 1).astype(np.intp)
    known = ~np.isnan(mean)
    with np.errstate(divide="ignore", invalid="ignore"):
        counts = np.add.reduceat(known, edges[:-1])
        mean, sd = (np.add.reduceat(np.where(known, v, 0), edges[:-1]) / counts for v in (mean, sd))
        upper = np.where(sd == 0, mean, special.gammaincinv((mean / sd) ** 2, 0.95) * sd**2 / mean)
    pooled = len(known) > BAND_STEPS
    ends = edges - 0.5 + (places[0] if len(places) else 0)
    stairs = partial(canvas.ax.stairs, edges=ends, zorder=2.5 if pooled else 1)
    if np.isfinite(upper).any():
        key = "chance, to about its 95% point" + ", for an average unit" * pooled
        canvas.keys.append(stairs(upper, fill=True, color=BAND, alpha=0.9, label=key))
    canvas.keys.append(stairs(mean, baseline=None, color=GREY, lw=0.6, label="null mean"))


def _against(column: str, title: str, canvas: Canvas, table: Table) -> None:
    canvas.titles(title, CD)
    canvas.units(table[column], table["cd"])


def _qq(canvas: Canvas, table: Table) -> None:
    from scipy import special

    p_values, count = table["p_value"], np.count_nonzero(~np.isnan(table["p_value"]))
    expected = np.empty(len(p_values))
    expected[np.argsort(p_values)] = -np.log10(np.arange(1, len(p_values) + 1) / (count + 1))
    ranks = np.unique(np.geomspace(1, count, 200).round())
    low, high = (-np.log10(special.betaincinv(ranks, count + 1 - ranks, q)) for q in (0.975, 0.025))
    along = -np.log10(ranks / (count + 1))
    canvas.keys.append(
        canvas.ax.fill_between(along, low, high, color=BAND, lw=0, label="95% for each rank")
    )
    canvas.guide(along, along, "as chance would give")
    canvas.titles("expected \N{MINUS SIGN}log10 p", "observed \N{MINUS SIGN}log10 p")
    canvas.units(np.where(np.isnan(p_values), np.nan, expected), -np.log10(p_values))


def _laws(statistics: Floats, curve: Floats | None, canvas: Canvas, table: Table) -> None:
    """Draw a half-normal plot. `curve` holds statistics and their learnt tail probabilities."""
    from scipy import special

    ax, count = canvas.ax, np.count_nonzero(~np.isnan(statistics))
    expected, roots = np.empty(len(statistics)), np.sqrt(statistics)
    expected[np.argsort(-roots)] = -special.ndtri(np.arange(1, len(roots) + 1) / (count + 1) / 2)
    line = np.linspace(0, -special.ndtri(0.25 / (count + 1)))
    canvas.guide(line, line, "the model's law")
    if curve is not None:
        along = -special.ndtri(curve[1] / 2)
        shown = (along > 0.3) & (along <= line[-1])
        look = {"color": GREEN, "linestyle": "-", "linewidth": 1.5}
        canvas.guide(along[shown], np.sqrt(curve[0][shown]), "the learnt law", **look)
    if np.nanmax(roots, initial=0) > 30:
        ax.set_yscale("symlog", linthresh=10, linscale=2)
        ax.yaxis.set_major_formatter("{x:g}")
    canvas.titles("expected by the model", "distance from the clean fit, in standard deviations")
    canvas.units(np.where(np.isnan(roots), np.nan, expected), roots)


def _by_leverage(canvas: Canvas, table: Table) -> None:
    canvas.titles("leverage", "standardised residual")
    canvas.level(0)
    canvas.units(table["leverage"], table["standard_resid"])


def _sets(canvas: Canvas, table: Table) -> None:
    lines = table._top_lines(MOST_LABELS)
    canvas.bars(table["cd"], lines, CD, "deleted together")
    with np.errstate(divide="ignore", invalid="ignore"):
        apart = (table["cd"] / table["synergy"])[lines]
    canvas.dots(apart, np.arange(len(lines)), "sum of the members' own", 1)


def _path(
    path: Floats, errors: Floats, bound: int, noun: str, options: dict[str, Any],
    canvas: Canvas, table: Table,
) -> None:  # fmt: skip
    from scipy import special

    ax, steps = canvas.ax, np.arange(len(path))
    reach, known = -special.ndtri(options["alpha"] / 2) * errors, ~np.isnan(errors)
    key = f"\N{PLUS-MINUS SIGN} {-special.ndtri(options['alpha'] / 2):.3g} standard errors"
    low, high = (path - reach)[known], (path + reach)[known]
    if len(table):
        canvas.keys.append(ax.fill_between(steps[known], low, high, color=BAND, lw=0, label=key))
    else:
        canvas.keys.append(ax.vlines(0, low, high, color=BAND, lw=8, label=key))
        ax.set_xlim(-0.05 * bound, 1.05 * bound)
    if bound > 1:
        safe = f"proved: no set of fewer than {bound:,} can"
        canvas.keys.append(ax.axvspan(0, bound - 0.5, color=GREEN, alpha=0.12, lw=0, label=safe))
    canvas.level(options.get("null_value", 0))
    canvas.guide(steps, path, color=BLUE, linestyle="-")
    canvas.dots(steps, path, "estimate")
    canvas.label(steps[1:], path[1:], np.arange(min(len(table), MOST_LABELS // 2)))
    canvas.titles(f"{plural(noun)} removed", str(options["coefficient"]))
    ax.locator_params(axis="x", integer=True)


def _sizes_differ(table: Table) -> bool:
    return bool(len(table)) and bool(table["size"].max() > max(table["size"].min(), 1))


def _has(column: str) -> Callable[[Table], bool]:
    return lambda table: column in table and not np.isnan(table[column]).all()


SIZE = Plot(
    "size",
    partial(_against, "size", "size, in rows"),
    "Larger units tend to have larger distances, by chance alone.",
    in_report=_sizes_differ,
)
PERTURBATION = Plot(
    "perturbation",
    partial(_against, "perturbation", "degree of perturbation"),
    "The degree of perturbation is what a unit's size and covariates alone would make of it.",
    lambda table: "perturbation" in table,
)
DELETION = [
    Plot("index", _index, "How far the fit moves without each unit."),
    Plot(
        "leverage",
        _by_leverage,
        "A row moves the fit if it is both far from zero and far to the right.",
        _has("standard_resid"),
    ),
    SIZE,
    PERTURBATION,
]
SCREEN = [
    Plot(
        "index",
        _index,
        "How far the fit moves without each unit. About one in twenty lies above its band"
        " by chance.",
    ),
    Plot(
        "scaled",
        partial(_against, "scaled", SCALED),
        "A unit high up moves the fit. One far to the right moves it more than its like.",
        _has("scaled"),
    ),
    Plot(
        "qq",
        _qq,
        "A few points above the line are unusual units. A long run above it is a wrong model.",
        _has("p_value"),
    ),
    SIZE,
    PERTURBATION,
]
TAIL_SCREEN = [
    DELETION[0],
    Plot(
        "scaled",
        partial(_against, "scaled", "distance for its size, over the median unit's"),
        "A unit high up moves the fit. One far to the right moves it more than the others do.",
        _has("scaled"),
    ),
    SIZE,
]
SEARCH = [Plot("sets", _sets, "A bar beyond its dot is a set whose members hide each other.")]


def robust_screen(statistics: Floats, curve: Floats | None) -> list[Plot]:
    qq = Plot(
        "qq",
        partial(_laws, statistics, curve),
        "Points that follow the learnt law are part of the tail. Those far above it stand apart.",
        lambda _: not np.isnan(statistics).all(),
    )
    return [qq if plot.kind == "qq" else plot for plot in SCREEN]


def overturn(
    path: Floats, errors: Floats, bound: int, noun: str, options: dict[str, Any]
) -> list[Plot]:
    draw = partial(_path, path, errors, bound, noun, options)
    change = (
        "reverses the finding" if options["goal"] == "reverse" else f"changes the {options['goal']}"
    )
    safe = f" No set of a size in the green band {change}." * (bound > 1)
    return [
        Plot(
            "path",
            draw,
            f"{printable(options['coefficient'])}, as units are removed in turn.{safe}",
        )
    ]
