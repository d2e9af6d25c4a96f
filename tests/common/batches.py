"""Any rows of the table as a batch, for each entry of the registry."""

from functools import partial

import numpy as np

from casewise.core.capabilities import Capability
from common.data import WIDE
from common.entry import X, Z
from common.registry import crossed_groups, exponential_scores, known_matrix


def of_scores(rows, fit, simulated=False):
    design = X(rows).to_numpy()
    ratios = rows.amount / np.exp(design @ fit.coef)
    return {
        "scores": X(rows).mul(ratios - 1, axis=0),
        "information": np.einsum("i,ia,ib->iab", ratios, design, design),
        "simulate": partial(exponential_scores, design, rows.id.to_numpy()) if simulated else None,
    }


def plain(response):
    return lambda r, fit: (r[response], X(r))


def with_times(r, fit):
    return r.y, X(r), r.g, {"times": r.t}


BATCHES = {
    **dict.fromkeys(("linear", "restricted", "ridge"), plain("y")),
    **dict.fromkeys(
        ("formula", "nested", "dask-linear", "dask-poisson", "dask-mixed"), lambda r, fit: r
    ),
    **dict.fromkeys(("mixed-ml", "exchangeable"), lambda r, fit: (r.y, X(r), r.g)),
    **dict.fromkeys(("ar1", "unstructured"), with_times),
    **dict.fromkeys(("growth", "growth-known"), plain(WIDE)),
    "no copy": lambda r, fit: {"y": r.y, "X": X(r)},
    "weighted": lambda r, fit: {"y": r.y, "X": X(r), "weights": r.w, "offset": r["shift"]},
    "poisson": plain("count"),
    "logistic": plain("yes"),
    "gamma": plain("amount"),
    "gaussian-log": plain("level"),
    "mixed-reml": lambda r, fit: (r.y, X(r), r.g, {"Z": Z(r, 2), "weights": r.w}),
    "glmm-logistic": lambda r, fit: (r.yes, X(r), r.g, {"Z": Z(r, 1)}),
    "glmm-poisson": lambda r, fit: (r["count"], X(r), r.g, {"Z": Z(r, 2)}),
    "crossed": lambda r, fit: (
        r.y,
        X(r),
        crossed_groups(r),
        {"Z": {"g": Z(r, 2)}, "weights": r.w, "offset": -r.item_bias},
    ),
    "crossed-poisson": lambda r, fit: (
        r["count"],
        X(r),
        crossed_groups(r),
        {"Z": {"g": Z(r, 2)}, "offset": r.item_bias / 2},
    ),
    "known-correlation": lambda r, fit: (r.y, X(r), {"correlation": known_matrix(r)}),
    "one-series": lambda r, fit: (r.y, X(r), {"times": r.id}),
    "crossover": lambda r, fit: (r.y, r.g, r.period, r.treatment),
    "equicorrelation": lambda r, fit: r[WIDE],
    "scores": of_scores,
    "simulated-scores": partial(of_scores, simulated=True),
}


def as_batch(entry, rows, fit=None):
    if Capability.BATCHES not in entry.capabilities:
        return rows
    return (entry.batch or BATCHES[entry.name])(rows, fit or entry.fitted)
