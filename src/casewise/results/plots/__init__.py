"""The pictures of each kind of result. matplotlib is imported only to make a figure."""

from typing import TYPE_CHECKING, Any

from casewise._errors import InputError, listing, require
from casewise.results.plots import analyses, distances, trials
from casewise.results.plots.canvas import Canvas, Plot

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from casewise.results.table import Result

FIGURE: dict[str, Any] = {"figsize": (6.8, 4.2), "layout": "constrained"}
_OF_KIND = distances.PLOTS | analyses.PLOTS | trials.PLOTS


def plots_of(result: "Result") -> dict[str, Plot]:
    """The first is the default."""
    if result._is_excerpt:
        raise InputError("A plot needs all the lines. Call compute() on the Dask result.")
    return {plot.kind: plot for plot in _OF_KIND[result._kind] if plot.applies(result._table)}


def draw(result: "Result", kind: str | None, ax: "Axes | None") -> "Axes":
    plots = plots_of(result)
    if kind is not None and (not isinstance(kind, str) or kind not in plots):
        raise InputError(f"kind is {kind!r}. This result has {listing(plots)}.")
    if ax is None:
        require("matplotlib", "plot")
        ax = require("matplotlib.pyplot", "plot").subplots(**FIGURE)[1]
    elif not hasattr(ax, "annotate"):
        raise InputError(f"ax is a {type(ax).__name__}. Pass one matplotlib Axes.")
    canvas = Canvas(ax, result)
    plots[kind or next(iter(plots))].draw(canvas, result._table)
    canvas.finish()
    return ax
