"""The entries for meta-analyses. `w` is a study's sampling variance."""

from dataclasses import replace
from functools import partial

import numpy as np

import casewise as cw
from casewise import reference
from common import dense
from common.entry import Entry, X


def known_scale(y, design, total, tail):
    held, cov = (
        dense.gaussian(y, design, total),
        np.linalg.inv(design.T @ np.linalg.solve(total, design)),
    )

    def deletion(sets):
        return {name: own for name, own in held.deletion(sets).items() if name in KEPT}

    return replace(held, cov=cov, metric=np.linalg.inv(cov), deletion=deletion, tail=tail)


def with_known_scale(rows, fit):
    y, design, variances = rows.y.to_numpy(), X(rows).to_numpy(), rows.w.to_numpy()
    tail = partial(reference.meta.p_value, y, design, variances, fit._model.method)
    return known_scale(y, design, np.diag(variances + fit.tau2), tail)


def of_terms(y, rows, fit, V, terms):
    y, design = y.to_numpy(), X(rows).to_numpy()
    terms = [(np.asarray(labels), rows[columns].to_numpy()) for labels, columns in terms]
    total = V + reference.meta.between_cov(terms, [term.cov for term in fit.random_terms])
    tail = partial(reference.meta.multilevel_p_value, y, design, V, terms, fit._model.reml)
    return known_scale(y, design, total, tail)


def sampling_matrix(rows):
    """The errors of one cluster's effects have a correlation of 0.3."""
    g, sds = rows.g.to_numpy(), np.sqrt(rows.w.to_numpy() / 4)
    return np.outer(sds, sds) * (0.3 * (g[:, None] == g) + 0.7 * np.eye(len(g)))


def of_nested(rows, fit):
    terms = [(rows.g, ["one", "x"]), (rows.id, ["one"])]
    return of_terms(rows.y + rows.half_bias, rows, fit, sampling_matrix(rows), terms)


def of_crossed(rows, fit):
    terms = [(rows.g, ["one"]), (rows.id, ["one"]), (rows["item"], ["one"])]
    return of_terms(rows.y + rows.item_bias, rows, fit, np.diag(rows.w / 4), terms)


NESTED = "y ~ x + idle + offset(-half_bias) + (x | g) + (1 | id)"
CROSSED = "y ~ x + idle + offset(-item_bias) + (1 | g/id) + (1 | item)"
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
    Entry(
        "multilevel-nested",
        "Multilevel meta-analysis",
        lambda r: cw.fit(NESTED, r, variances=sampling_matrix(r)),
        of_nested,
        rtol=1e-6,
        many=200,
        batch=lambda r, fit: (r, {"variances": sampling_matrix(r)}),
    ),
    Entry(
        "multilevel-crossed",
        "Multilevel meta-analysis",
        lambda r: cw.fit(CROSSED, r, variances="w / 4", reml=False),
        of_crossed,
        rtol=1e-6,
        many=100,
        batch=lambda r, fit: r,
    ),
]
