"""An estimator that casewise knows only as a function of the rows."""

import numpy as np

import casewise as cw
from common import dense
from common.data import COEFFICIENTS
from common.entry import Entry, X


def least_squares(rows):
    design, y = np.column_stack([rows[name] for name in COEFFICIENTS]), rows["y"]
    inverse, df = np.linalg.inv(design.T @ design), len(y) - len(COEFFICIENTS)
    coef = inverse @ (design.T @ y)
    cov = inverse * ((y - design @ coef) ** 2).sum() / df
    return dict(zip(COEFFICIENTS, coef, strict=True)), cov, df


def black_box(rows):
    """A dict of arrays is far quicker to copy than a frame. The first column labels the rows."""
    columns = {name: rows[name].to_numpy() for name in ["y", *COEFFICIENTS]}
    return cw.from_refit(least_squares, {"id": rows["id"], **columns})


ENTRIES = [
    Entry(
        "black-box",
        "`from_refit`, which has no `search` or `all_subsets`",
        black_box,
        lambda rows, fit: dense.gaussian(rows.y, X(rows), np.eye(len(rows))),
        many=100,
    )
]
