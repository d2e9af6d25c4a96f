"""The plots of cross-over trials and of the equicorrelation model."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from casewise._types import Floats
from casewise.results.plots.canvas import (
    MOST_LABELS,
    RED,
    UNFLAGGED_LABELS,
    Canvas,
    Plot,
    largest,
)

if TYPE_CHECKING:
    from casewise.results.trials import (
        EquicorrelationResult,
        EquivalenceResult,
        PerturbationResult,
    )

VERSIONS = {"eif": "empirical (EIF)", "sif": "sample (SIF)", "dif": "deleted (DIF)"}


def _subjects(canvas: Canvas, result: "PerturbationResult", x: Floats, y: Floats) -> None:
    if "sequence" not in result._values:
        canvas.units(x, y)
        return
    for sequence, key in enumerate(("test first", "reference first")):
        own = result._value("sequence") == sequence
        canvas.dots(x[own], y[own], key, 2 * sequence)
    canvas.label(x, y, result.top(UNFLAGGED_LABELS).positions)


def _residuals(canvas: Canvas, result: "PerturbationResult") -> None:
    canvas.titles("difference of the subject's residuals", "sum of the subject's residuals")
    canvas.level(0)
    canvas.ax.axvline(0, color="0.33", linewidth=0.8, zorder=1.5)
    _subjects(canvas, result, result["resid_diff"], result["resid_sum"])


def _several(canvas: Canvas, title: str, series: dict[str, Floats]) -> None:
    """Along the table, with each of the leading lines labelled at its furthest point."""
    places, values = canvas.index(title), np.array(list(series.values()))
    canvas.level(0)
    for style, (key, own) in enumerate(series.items()):
        canvas.dots(places, own, key, style, alpha=0.8)
    furthest = values[np.abs(np.nan_to_num(values)).argmax(axis=0), np.arange(len(places))]
    canvas.label(places, furthest, largest(np.abs(furthest), UNFLAGGED_LABELS))


def _delta_beta(canvas: Canvas, result: "PerturbationResult") -> None:
    names = result._about.facts["names"]
    _several(
        canvas, "change in the coefficient", dict(zip(names, result.delta_beta.T, strict=True))
    )


def _variance_ratios(canvas: Canvas, result: "PerturbationResult") -> None:
    residual = "ratio of the residual variance (VRE)"
    if np.isnan(result["vrr"]).all():
        _subjects(canvas, result, canvas.index(residual), result["vre"])
    else:
        canvas.titles(residual, "ratio of the subject variance (VRR)")
        _subjects(canvas, result, result["vre"], result["vrr"])


def _intervals(canvas: Canvas, result: "EquivalenceResult") -> None:
    places = canvas.index("test over reference, without the subject")
    lower, upper = result["lower_without"], result["upper_without"]
    (low, high), deciding = result.options["limits"], result["changes_verdict"]
    canvas.level(result.lower, "interval with all subjects", linestyle="--")
    canvas.level(result.upper, linestyle="--")
    canvas.level(low, "limits", color=RED)
    canvas.level(high, color=RED)
    canvas.dots(np.tile(places, 2), np.append(lower, upper), "ends of the interval")
    nearer = np.where(lower / max(low, 1e-300) < high / upper, lower, upper)
    if count := int(deciding.sum()):
        canvas.dots(places[deciding], nearer[deciding], "changes the verdict", 1, markersize=5)
    canvas.label(places, nearer, result.top(min(count, MOST_LABELS) or UNFLAGGED_LABELS).positions)


def _influence(of: str, title: str, canvas: Canvas, result: "EquicorrelationResult") -> None:
    series = {key: result[f"{version}_{of}"] for version, key in VERSIONS.items()}
    _several(canvas, f"influence on {title}", series)


PLOTS = {
    "perturbation": [
        Plot(
            "residuals",
            _residuals,
            "A subject far to one side moves the period and treatment effects. One far up or down"
            " moves the mean and the carry-over.",
        ),
        Plot("delta_beta", _delta_beta, "How each coefficient moves as a subject is weighted."),
        Plot("variance_ratios", _variance_ratios, "The same for the two variances, as ratios."),
    ],
    "equivalence": [
        Plot("intervals", _intervals, "The interval without each subject, against the limits.")
    ],
    "equicorrelation": [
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
            lambda result: not np.isnan(result.statistic),
        ),
    ],
}
