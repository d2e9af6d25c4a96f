"""The marks that all the plots are made of. Each is styled in place, so no global style changes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from casewise._errors import InputError, require
from casewise._text import printable, some_of
from casewise._types import Array, Floats, Ints
from casewise.results.plots.labels import PLAIN, Label, place_labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FIGURE: dict[str, Any] = {"figsize": (6.8, 4.2), "layout": "constrained"}
# From Okabe and Ito's palette, which the colour-blind can tell apart.
BLUE, RED, GREEN, PINK, GREY = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#555555"
BAND = "#D5DCE3"
GUIDE: dict[str, Any] = {"color": GREY, "linewidth": 0.8, "zorder": 1.5}
SERIES = ((BLUE, "o"), (RED, "s"), (GREEN, "^"), (PINK, "D"))
MOST_LABELS, UNFLAGGED_LABELS, LABEL_LENGTH = 20, 3, 24
CROWD = 5000  # more points are drawn smaller, and as an image
LOST_MARKERS = {"not estimable": "^", "not converged": "X", "failed": "*"}
LOST_IN_KEY, LOST_LABELS = 3, 10
TOP = 0.96  # of the axes, where a unit with no value is marked


class Table(Protocol):
    """The part of a result that a plot may use."""

    def __getitem__(self, name: str) -> Array: ...
    def __contains__(self, name: object) -> bool: ...
    def __len__(self) -> int: ...
    @property
    def labels(self) -> Array: ...
    def _top_lines(self, n: int) -> Ints: ...
    def _line_name(self, line: int) -> str: ...
    def _lost(self) -> dict[str, Ints]: ...
    def _lost_names(self, most: int) -> dict[str, str]: ...


@dataclass(frozen=True)
class Plot:
    kind: str
    draw: Callable[["Canvas", Table], None]
    caption: str
    applies: Callable[[Table], bool] = lambda _: True
    in_report: Callable[[Table], bool] = lambda _: True


def largest(merit: Array, count: int) -> Ints:
    """Return the places of the largest values, in descending order, leaving out NaN."""
    places = np.flatnonzero(~np.isnan(merit))
    if len(places) > count:
        places = places[np.argpartition(-merit[places], count)[:count]]
    return places[np.argsort(-merit[places], kind="stable")]


class Canvas:
    """One axes, on which the whole table is drawn. The `asked` lines, if any, are labelled."""

    def __init__(
        self, ax: "Axes | None", table: Table, label_name: str, asked: Ints | None, first: int = 0
    ) -> None:
        if ax is None:
            require("matplotlib", "plot")
            ax = require("matplotlib.pyplot", "plot").subplots(**FIGURE)[1]
        elif not hasattr(ax, "annotate"):
            raise InputError(f"ax is a {type(ax).__name__}. Pass one matplotlib Axes.")
        self.ax, self.table, self.label_name = ax, table, label_name
        self._first = first  # the place of the first line
        self._asked = None if asked is None else asked[:MOST_LABELS]
        self._labels: list[Label] = []
        self._points: list[Floats] = []
        self.keys: list[Any] = []
        # Where each line belongs, even if it has no value. Without `down`, at the top.
        self.along: Array | None = None
        self.down: Array | None = None

    def name(self, line: int) -> str:
        return printable(self.table._line_name(line), 60)

    def titles(self, x: str, y: str) -> None:
        self.ax.set_xlabel(printable(x, 80), **PLAIN)
        self.ax.set_ylabel(printable(y, 80), **PLAIN)

    def index(self, y: str) -> Floats:
        """Title the axes of an index plot, and return each line's place along it."""
        self.titles(f"{self.label_name}, by place in the table", y)
        self.ax.locator_params(axis="x", integer=True, nbins=6)
        self.ax.xaxis.set_major_formatter("{x:,.0f}")
        self.along = self._first + np.arange(float(len(self.table)))
        return self.along

    def dots(
        self, x: Array, y: Array, key: str | None = None, style: int = 0, **options: Any
    ) -> None:
        colour, marker = SERIES[style]
        crowded = len(x) > CROWD
        options = {"color": colour, "markersize": 2 if crowded else 4.5} | options
        (drawn,) = self.ax.plot(
            x, y, marker, markeredgewidth=0, rasterized=crowded, label=key, **options
        )
        self.keys += [drawn] * (key is not None)
        step = len(x) // CROWD + 1
        self._points.append(np.column_stack([x[::step], y[::step]]))

    def guide(self, x: Any, y: Any, key: str | None = None, **options: Any) -> None:
        look: dict[str, Any] = GUIDE | {"linewidth": 1, "linestyle": "--"} | options
        self.keys += self.ax.plot(x, y, label=key, **look)[: key is not None]

    def level(self, y: float, key: str | None = None, **options: Any) -> None:
        line = self.ax.axhline(y, label=key, **(GUIDE | options))
        self.keys += [line] * (key is not None)

    def label(
        self, x: Array, y: Array, lines: Ints, name: Callable[[int], str] | None = None
    ) -> None:
        for line in map(int, lines if self._asked is None else self._asked):
            if np.isfinite(x[line]) and np.isfinite(y[line]):
                text = printable((name or self.name)(line), LABEL_LENGTH)
                self._labels.append(Label(float(x[line]), float(y[line]), text))

    def units(self, x: Array, y: Array) -> None:
        """Draw a dot for each line. Label the flagged lines, or else the most notable."""
        self.along = x
        self.dots(x, y)
        flagged = self.table["flagged"] if "flagged" in self.table else np.zeros(0, bool)
        if count := int(flagged.sum()):
            some = f", {MOST_LABELS} of {count:,} labelled" if count > MOST_LABELS else ""
            self.dots(
                x[flagged], y[flagged], f"flagged{some}", 1, markersize=5 if count < 200 else 3
            )
        lines = self.table._top_lines(min(count, MOST_LABELS) or UNFLAGGED_LABELS)
        highest = np.setdiff1d(largest(np.abs(y), 1), lines)  # the reader will ask
        self.label(x, y, np.append(lines, highest[: MOST_LABELS - len(lines)]))

    def bars(self, values: Floats, lines: Ints, title: str, key: str | None = None) -> None:
        """Draw a labelled horizontal bar for each of these lines, from the top down."""
        places = np.arange(len(lines))
        drawn = self.ax.barh(places, values[lines], height=0.6, color=BLUE, label=key)
        self.keys += [drawn] * (key is not None)
        self.ax.set_yticks(places, [self.name(line) for line in lines], fontsize=8, **PLAIN)
        self.ax.set_ylim(max(len(lines), 3) - 0.5, -0.5)
        self.titles(title, self.label_name)

    def _mark_lost(self) -> None:
        """Mark the units whose deletion leaves no fit. They have no dot, yet may matter most."""
        ax, lost = self.ax, self.table._lost()
        for status, names in self.table._lost_names(LOST_IN_KEY).items():
            lines = lost.get(status, np.zeros(0, np.intp))
            x, y = np.zeros(0), np.zeros(0)
            transform = ax.get_xaxis_transform()
            if self.along is not None and self.down is not None:
                x, y, transform = self.along[lines], self.down[lines], ax.transData
            elif self.along is not None and np.isfinite(self.along[lines]).all():
                x, y = self.along[lines], np.full(len(lines), TOP)
                for place in x[:LOST_LABELS]:  # so that the mark's height is not read as a value
                    ax.axvline(place, ymax=TOP, color=GREY, linewidth=0.8, linestyle=":", zorder=1)
            elif len(lines):  # they have no place on either axis
                x, y, transform = np.array([0.98]), np.array([TOP]), ax.transAxes
            self.keys += ax.plot(
                x, y, LOST_MARKERS[status], color="black", markersize=6 if len(x) < 200 else 3,
                markeredgewidth=0, transform=transform, rasterized=len(x) > CROWD,
                label=printable(f"no value, as {status}: {names}", 80), scaley=False,
            )  # fmt: skip
            texts = [self.name(line) for line in lines[:LOST_LABELS].tolist()]
            if len(x) < len(lines):
                texts = [some_of(texts[:1], len(lines))]
            self._labels[:0] = [
                Label(float(across), float(up), printable(text, LABEL_LENGTH), transform)
                for across, up, text in zip(x, y, texts, strict=False)
            ]
        if lost and self.down is None and np.isfinite(ax.dataLim.intervaly).all():
            low, high = ax.dataLim.intervaly  # keep the dots below the marks
            ax.update_datalim([(0, high + 0.08 * (high - low))], updatex=False)

    def finish(self) -> None:
        ax = self.ax
        empty = not len(self.table) or not (ax.images or np.isfinite(ax.dataLim.get_points()).all())
        self._mark_lost()
        ax.spines[["top", "right"]].set_visible(False)
        wide = sum(len(key.get_label()) + 8 for key in self.keys) > 100
        if self.keys:  # above the axes, where it hides no point
            legend = ax.legend(
                handles=self.keys, loc="lower left", bbox_to_anchor=(0, 1), frameon=False,
                ncols=2 if wide else 4, fontsize=8, borderaxespad=0.2,
            )  # fmt: skip
            for text in legend.get_texts():
                text.set(**PLAIN)
        if empty:
            ax.text(0.5, 0.5, "No values to draw", ha="center", transform=ax.transAxes)
        if self._labels:
            ax.use_sticky_edges = False
            ax.margins(0.07, 0.08)
            ax.autoscale_view()
            place_labels(ax, self._labels, np.concatenate([np.zeros((0, 2)), *self._points]))
