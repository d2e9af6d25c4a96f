"""Labels beside their points, clear of each other and of the axes' edge."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from casewise._types import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}  # text from the data stays text
FONT_SIZE = 8
REACHES = (4, 14, 26, 40, 56, 74, 95, 120)  # in points
CLEAR = 12  # a label needs no line if no other dot is this near its own
BACKING = {"boxstyle": "square,pad=0.1", "facecolor": "white", "alpha": 0.7, "linewidth": 0}
_ANGLES = np.radians([0, 180, 45, 135, -45, -135, 90, -90])
DIRECTIONS = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])


class Label(NamedTuple):
    x: float
    y: float
    text: str
    transform: Any = None  # if x and y are not the data's


def place_labels(ax: "Axes", labels: list[Label], points: Floats) -> None:
    """Put each label in turn in the nearest free place, so the most important should be first."""
    to_points = 72 / ax.figure.dpi
    dots = ax.transData.transform(points[np.isfinite(points).all(axis=1)]) * to_points
    low, high = ax.bbox.get_points() * to_points
    taken = np.zeros((0, 2, 2))  # the centre and half the size of each label
    reach = np.repeat(REACHES, len(DIRECTIONS))
    directions = np.tile(DIRECTIONS, (len(REACHES), 1))
    for x, y, text, transform in labels:
        anchor = (transform or ax.transData).transform((x, y)) * to_points
        half = FONT_SIZE * np.array([0.32 * len(text) + 0.15, 0.65])
        offsets = directions * reach[:, None] + np.sign(directions.round(6)) * half
        centres = anchor + offsets
        clashes = (np.abs(centres[:, None] - taken[:, 0]) < half + taken[:, 1]).all(axis=2)
        covered = (np.abs(centres[:, None] - dots) < half + 1.5).all(axis=2).sum(axis=1)
        outside = ((centres - half < low) | (centres + half > high)).any(axis=1)
        cost = 1000 * clashes.sum(axis=1) + 500 * outside + 15 * np.minimum(covered, 4) + reach
        crowded = np.count_nonzero(np.hypot(*(dots - anchor).T) < CLEAR) > 1
        best = int(np.argmin(cost + 20 * (crowded & (reach == REACHES[0]))))
        taken = np.append(taken, [[centres[best], half]], axis=0)
        line = {"arrowstyle": "-", "linewidth": 0.5, "color": "0.4", "shrinkA": 0, "shrinkB": 2}
        note = ax.annotate(
            text, (x, y), tuple(offsets[best]), textcoords="offset points", fontsize=FONT_SIZE,
            ha="center", va="center", arrowprops=line if reach[best] > REACHES[0] else None,
            bbox=BACKING, xycoords=transform or "data", **PLAIN,
        )  # fmt: skip
        note.set_in_layout(False)
