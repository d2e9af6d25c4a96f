"""The entries for models that estimate a shape or a dispersion of counts or amounts."""

import numpy as np
import pandas as pd
from scipy import special, stats
from support import partitioned

import casewise as cw
from casewise import reference
from casewise.reference import counts, panels
from common import dense
from common.data import or_code, true_x
from common.entry import Entry, X, Z

ESTIMATED, MIXED = "GLM, estimated dispersion", "Generalised linear mixed"
NB = {"family": "negative_binomial"}


def uniform(rows):
    """Each row keeps its own draw, wherever it stands."""
    return np.random.default_rng(3).random(10_000)[rows.id]


def overdispersed(rows, effects=0.0):
    """Poisson counts about the gamma amounts, which makes them negative binomial."""
    counts = stats.poisson.ppf(uniform(rows), 4 * rows.amount * np.exp(effects))
    return or_code(pd.Series(counts, rows.index), rows)


def amounts(rows, effects):
    """Of shape 12, but for those that a test has made wild.

    With the table's shape of 3, a wild row is within the tail that the robust screen learns.
    """
    own = stats.gamma.ppf(uniform(rows), 12) * np.exp(0.3 * true_x(rows)) / 12
    return or_code(own.where(rows.amount < 50, rows.amount) * np.exp(effects), rows)


def of_clusters(rows):
    """The table's item is the cluster's number and twice the period, modulo 7."""
    return (np.rint(2 * rows.item_bias + 3 - 2 * rows.period) % 7 - 3) / 4


def of_both(rows):
    return of_clusters(rows) + 0.7 * rows.item_bias


def outcomes(rows):
    return rows[["count"]].assign(failures=np.rint(3 * rows.w))


def groups(rows):
    return {"g": rows.g, "item": rows["item"]}


def of_negative_binomial(rows, fit):
    """The expected information, at the fit's own shape."""
    y, design = overdispersed(rows).to_numpy(), X(rows).to_numpy()
    mean = np.exp(design @ fit.coef)
    working = design @ fit.coef + y / mean - 1
    return dense.panel(working, design, [], None, (1 / mean + 1 / fit.shape) ** -0.5, True)


def of_quasibinomial(rows, fit):
    trials, eta = outcomes(rows).sum(axis=1), X(rows).to_numpy() @ fit.coef
    variance = special.expit(eta) * special.expit(-eta)
    working = eta + (rows["count"] / trials - special.expit(eta)) / variance
    return dense.gaussian(working, X(rows), np.diag(1 / (trials * variance)))


def of_quasipoisson(rows, fit):
    return dense.log_link(rows["count"], X(rows), fit.coef, 1)


def of_quasipoisson_panel(rows, fit):
    y, design, factors = rows["count"].to_numpy() + 1, rows[["x", "idle"]], [rows.g, rows.t]
    dummies = panels.dummies([np.asarray(own) for own in factors], len(y))
    mean = panels.poisson(y, np.hstack([design, dummies]), np.zeros(len(y)), np.ones(len(y)))[1]
    return dense.panel(np.log(mean) + y / mean - 1, design, factors, None, np.sqrt(mean))


def with_one_term(name, draw, law, **options):
    def response(rows):
        return draw(rows, of_clusters(rows))

    return Entry(
        name,
        MIXED,
        lambda r: cw.fit_mixed(response(r), X(r), r.g, link="log", nodes=25, **options),
        lambda r, fit: dense.clustered(law(fit.shape), response(r), X(r), r.g, Z(r, 1), fit),
        1e-5,
        many=200,
        batch=lambda r, fit: (response(r), X(r), r.g),
    )


def with_two_terms(name, draw, law, **options):
    def response(rows):
        return draw(rows, of_both(rows))

    def of_rows(rows, fit):
        terms = [(np.asarray(own), np.ones((len(rows), 1))) for own in groups(rows).values()]
        shared = reference.crossed.shared_cov(terms, [term.cov for term in fit.random_terms])
        density = counts.curved(law(fit.shape), response(rows).to_numpy())
        return dense.linearised(density, X(rows), rows["shift"], fit.coef, shared)

    return Entry(
        name,
        MIXED,
        lambda r: cw.fit_mixed(
            response(r), X(r), groups(r), link="log", offset=r["shift"], **options
        ),
        of_rows,
        1e-5,
        many=200,
        batch=lambda r, fit: (response(r), X(r), groups(r), {"offset": r["shift"]}),
    )


ENTRIES = [
    Entry(
        "negative-binomial",
        ESTIMATED,
        lambda r: cw.fit_glm(overdispersed(r), X(r), "negative_binomial"),
        of_negative_binomial,
        1e-6,
        batch=lambda r, fit: (overdispersed(r), X(r)),
    ),
    Entry(
        "quasipoisson",
        ESTIMATED,
        lambda r: cw.fit_glm(r["count"], X(r), "quasipoisson"),
        of_quasipoisson,
        1e-6,
        batch=lambda r, fit: (r["count"], X(r)),
    ),
    Entry(
        "quasibinomial",
        ESTIMATED,
        lambda r: cw.fit_glm(outcomes(r), X(r), "quasibinomial"),
        of_quasibinomial,
        1e-6,
        batch=lambda r, fit: (outcomes(r), X(r)),
    ),
    Entry(
        "absorbed-quasipoisson",
        "Poisson, with absorbed effects",
        lambda r: cw.fit("I(count + 1) ~ x + idle | g + t", r, family="quasipoisson"),
        of_quasipoisson_panel,
        1e-6,
        sizes=(3, 4),
    ),
    Entry(
        "dask-quasipoisson",
        "GLM or linear mixed, on Dask",
        lambda r: cw.fit("count ~ x + idle", partitioned(r, [len(r) // 3]), family="quasipoisson"),
        of_quasipoisson,
        1e-6,
        batch=lambda r, fit: r,
    ),
    with_one_term("glmm-negative-binomial", overdispersed, counts.negative_binomial, **NB),
    with_one_term("glmm-gamma", amounts, counts.gamma, family="gamma"),
    with_two_terms("crossed-negative-binomial", overdispersed, counts.negative_binomial, **NB),
    with_two_terms("crossed-gamma", amounts, counts.gamma, family="gamma"),
]
