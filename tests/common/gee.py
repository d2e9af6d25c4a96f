"""The entries for generalised estimating equations.

They take the model's own errors, as the common checks compare `deletion` with a refit's `se`.
"""

import numpy as np

import casewise as cw
from casewise.reference.gee import Gee
from common import dense
from common.entry import Entry, X

LAWS = {
    "quasigaussian": (lambda eta: eta, np.ones_like),
    "binomial": (lambda eta: 1 / (1 + np.exp(-eta)), lambda mean: mean * (1 - mean)),
    "poisson": (np.exp, lambda mean: mean),
    "gamma": (np.exp, np.square),
}
TIMES = np.array([0, 1, 3, 4])


def point_of(fit):
    correlation = [] if fit.correlation is None else fit.correlation
    if fit.structure == "unstructured":
        correlation = correlation[np.tril_indices(len(correlation), -1)]
    return np.hstack([fit.coef, fit.dispersion, correlation])


def entry(name, response, family, structure, weighted=False, **more):
    def fit(rows):
        formula = f"{response} ~ x + idle" + " + offset(shift)" * weighted
        return cw.fit(
            formula, rows, family=family, correlation=structure, groups="g", times="t",
            weights="w" if weighted else None, vcov="iid",
        )  # fmt: skip

    def of_equations(rows, fit):
        weights, offset = (rows.w, rows["shift"]) if weighted else (rows.one, 0 * rows.one)
        columns = rows[response], X(rows), rows.g, TIMES.searchsorted(rows.t), weights, offset
        gee, point = Gee(*map(np.asarray, columns), *LAWS[family], structure), point_of(fit)
        variance = fit._model.variance

        def sums(own):
            equations, information = (part.sum(axis=0) for part in own.by_cluster(point))
            return equations[:3] / variance, information / variance

        def working(gone):
            return [own - rest for own, rest in zip(whole, sums(gee.without(gone)), strict=True)]

        def deletion(sets):
            return {"dfbeta": np.array([gee.one_step(point, gone)[:3] for gone in sets])}

        score, information = whole = sums(gee)
        cov = np.linalg.inv(information)
        linked = np.equal.outer(*[gee.groups if structure != "independent" else rows.id.values] * 2)
        return dense.Dense(
            fit.coef + cov @ score, cov, information, deletion, linked, None, 1e-7, working
        )

    return Entry(name, "GEE", fit, of_equations, 1e-6, batch=lambda rows, fit: rows, **more)


ENTRIES = [
    entry("gee-logistic", "yes", "binomial", "exchangeable"),
    entry("gee-poisson", "count", "poisson", "ar1", weighted=True),
    entry("gee-gaussian", "y", "quasigaussian", "independent"),
]
