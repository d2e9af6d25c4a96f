"""Public data for the examples, each as a dict of NumPy columns.

SOURCES.md, beside this file, gives each set's source and terms, which are not casewise's own.
"""

import csv
from importlib import resources

import numpy as np

from casewise._types import Array

__all__ = ["dental", "exam", "hbk"]


def _load(name: str) -> dict[str, Array]:
    text = resources.files(__name__).joinpath(f"{name}.csv").read_text(encoding="utf-8")
    header, *rows = csv.reader(text.splitlines())
    return {
        title: _narrowest(np.array(cells))
        for title, cells in zip(header, zip(*rows, strict=True), strict=True)
    }


def _narrowest(cells: Array) -> Array:
    for dtype in (np.int64, np.float64):
        try:
            return cells.astype(dtype)
        except ValueError:
            continue
    return cells


def dental() -> dict[str, Array]:
    """Potthoff and Roy's (1964) dental `distance` of 27 children (`Subject`, `Sex`) by `age`."""
    return _load("dental")


def exam() -> dict[str, Array]:
    """Exam scores of 4,059 pupils in 65 Inner London schools (Goldstein and others, 1993).

    `normexam` is the normalised exam score, `standLRT` the standardised reading score at intake,
    and `school` the cluster. The other columns are `sex`, `student`, `intake`, `vr`, `schavg`,
    `schgend` and `type`.
    """
    return _load("exam")


def hbk() -> dict[str, Array]:
    """Hawkins, Bradu and Kass's (1984) artificial regression data: `X1`, `X2`, `X3` and `Y`.

    Of its 75 rows, 0 to 9 are outliers of high leverage that hide each other. Rows 10 to 13 have
    high leverage too, but follow the model.
    """
    return _load("hbk")
