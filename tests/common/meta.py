"""The entries for meta-analyses. `w` is a study's sampling variance."""

from dataclasses import replace
from functools import partial

import numpy as np

import casewise as cw
from casewise import reference
from common import dense
from common.entry import Entry, X


def with_known_scale(rows, fit):
    design, totals = X(rows).to_numpy(), rows.w.to_numpy() + fit.tau2
    held = dense.gaussian(rows.y, design, np.diag(totals))
    cov = reference.meta.fit(rows.y.to_numpy(), design, rows.w.to_numpy(), fit.tau2)[1]

    def deletion(sets):
        return {name: own for name, own in held.deletion(sets).items() if name in KEPT}

    tail = partial(
        reference.meta.p_value, rows.y.to_numpy(), design, rows.w.to_numpy(), fit._model.method
    )
    return replace(held, cov=cov, metric=np.linalg.inv(cov), deletion=deletion, tail=tail)


KEPT = ("dfbeta", "leverage")  # which no scale changes
ENTRIES = [
    Entry(
        "meta",
        "Meta-analysis",
        lambda r: cw.fit_meta(r.y, r.w, X(r)),
        with_known_scale,
        batch=lambda r, fit: (r.y, r.w, X(r)),
    ),
    Entry(
        "meta-moments",
        "Meta-analysis",
        lambda r: cw.fit("y ~ x + idle", r.assign(se=r.w**0.5), variances="se^2", tau2="DL"),
        with_known_scale,
        batch=lambda r, fit: r.assign(se=r.w**0.5),
    ),
]
