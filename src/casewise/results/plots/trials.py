"""The plots of cross-over trials and of the equicorrelation model."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from casewise._types import Floats
from casewise.results.plots.canvas import (
    MOST_LABELS,
    RED,
    UNFLAGGED_LABELS,
    Canvas,
    Plot,
    Table,
    largest,
)

VERSIONS = {"eif": "empirical (EIF)", "sif": "sample (SIF)", "dif": "deleted (DIF)"}


def _subjects(canvas: Canvas, sequence: Floats | None, x: Floats, y: Floats) -> None:
    if sequence is None:
        canvas.units(x, y)
        return
    for code, key in enumerate(("test first", "reference first")):
        canvas.dots(x[sequence == code], y[sequence == code], key, 2 * code)
    canvas.label(x, y, canvas.table._top_lines(UNFLAGGED_LABELS))


def _residuals(sequence: Floats | None, canvas: Canvas, table: Table) -> None:
    canvas.titles("difference of the subject's residuals", "sum of the subject's residuals")
    canvas.level(0)
    canvas.ax.axvline(0, color="0.33", linewidth=0.8, zorder=1.5)
    _subjects(canvas, sequence, table["resid_diff"], table["resid_sum"])


def _several(canvas: Canvas, title: str, series: dict[str, Floats]) -> None:
    """Draw several series in one index plot, and label the leading lines at their extremes."""
    places, values = canvas.index(title), np.array(list(series.values()))
    canvas.level(0)
    for style, (key, column) in enumerate(series.items()):
        canvas.dots(places, column, key, style, alpha=0.8)
    furthest = values[np.abs(np.nan_to_num(values)).argmax(axis=0), np.arange(len(places))]
    canvas.label(places, furthest, largest(np.abs(furthest), UNFLAGGED_LABELS))


def _variance_ratios(sequence: Floats | None, canvas: Canvas, table: Table) -> None:
    residual = "ratio of the residual variance (VRE)"
    if np.isnan(table["vrr"]).all():
        _subjects(canvas, sequence, canvas.index(residual), table["vre"])
    else:
        canvas.titles(residual, "ratio of the subject variance (VRR)")
        _subjects(canvas, sequence, table["vre"], table["vrr"])


def _intervals(
    interval: Sequence[float], limits: Sequence[float], canvas: Canvas, table: Table
) -> None:
    places = canvas.index("test over reference, without the subject")
    lower, upper = table["lower_without"], table["upper_without"]
    (low, high), deciding = limits, table["changes_verdict"]
    canvas.level(interval[0], "interval with all subjects", linestyle="--")
    canvas.level(interval[1], linestyle="--")
    canvas.level(low, "limits", color=RED)
    canvas.level(high, color=RED)
    canvas.dots(np.tile(places, 2), np.append(lower, upper), "ends of the interval")
    nearer = np.where(lower / max(low, 1e-300) < high / upper, lower, upper)
    if count := int(deciding.sum()):
        canvas.dots(places[deciding], nearer[deciding], "changes the verdict", 1, markersize=5)
    canvas.label(places, nearer, table._top_lines(min(count, MOST_LABELS) or UNFLAGGED_LABELS))


def _influence(of: str, title: str, canvas: Canvas, table: Table) -> None:
    series = {key: table[f"{version}_{of}"] for version, key in VERSIONS.items()}
    _several(canvas, f"influence on {title}", series)


def perturbation(sequence: Floats | None, delta_beta: dict[str, Floats]) -> list[Plot]:
    return [
        Plot(
            "residuals",
            partial(_residuals, sequence),
            "A subject far to one side moves the period and treatment effects. One far up or down"
            " moves the mean and the carry-over.",
        ),
        Plot(
            "delta_beta",
            lambda canvas, _: _several(canvas, "change in the coefficient", delta_beta),
            "How each coefficient moves as a subject is weighted.",
        ),
        Plot(
            "variance_ratios",
            partial(_variance_ratios, sequence),
            "The same for the two variances, as ratios.",
        ),
    ]


def equivalence(interval: Sequence[float], limits: Sequence[float]) -> list[Plot]:
    draw = partial(_intervals, interval, limits)
    return [Plot("intervals", draw, "The interval without each subject, against the limits.")]


def equicorrelation(tested: bool) -> list[Plot]:
    return [
        Plot(
            "correlation",
            partial(_influence, "correlation", "the correlation"),
            "Each row's influence on the common correlation, in its three versions.",
        ),
        Plot(
            "variance",
            partial(_influence, "variance", "the variance"),
            "Each row's influence on the common variance.",
        ),
        Plot(
            "test",
            partial(_influence, "log_test", "log T"),
            "Each row's influence on the test. A row far below zero speaks against the model.",
            lambda _: tested,
        ),
    ]
