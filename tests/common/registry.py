"""An entry for each kind of model. Its capabilities decide which checks it meets."""

from functools import partial

import numpy as np
from support import partitioned

import casewise as cw
from casewise import reference
from common import (
    counts,
    dense,
    designs,
    doors,
    equations,
    gee,
    likelihoods,
    meta,
    multivariate,
    ordinal,
    refits,
    ridge,
    survival,
)
from common.data import COEFFICIENTS, WIDE
from common.entry import Entry, X, Z

PRIOR = cw.Restrictions([[0, 1, 0], [1, 1, 0]], [0.4, 1.3], [[0.2, 0.05], [0.05, 0.3]])
CURVE = np.vander([0.0, 1, 2, 3], 2, increasing=True)
KNOWN_COV = np.eye(4) + 0.8
FORMULA = "y ~ x + idle"
DENSITIES = {
    "count": lambda y, eta: y * eta - np.exp(eta),
    "yes": lambda y, eta: y * eta - np.logaddexp(0, eta),
    "amount": lambda y, eta: -eta - y * np.exp(-eta),
}


def same_cluster(rows):
    return np.equal.outer(*[rows.g.to_numpy()] * 2)


def gaps(times):
    return np.abs(np.subtract.outer(*[times.to_numpy()] * 2))


def ordinary(rows, fit):
    return dense.gaussian(rows.y, X(rows), np.eye(len(rows)))


def weighted(rows, fit):
    return dense.gaussian(rows.y - rows["shift"], X(rows), np.diag(1 / rows.w))


def of_density(response):
    return lambda rows, fit: dense.independent(
        DENSITIES[response], rows[response], X(rows), fit.coef
    )


def of_log_link(response, power):
    return lambda rows, fit: dense.log_link(rows[response], X(rows), fit.coef, power)


def of_random_effects(rows, fit, weights=1):
    z = Z(rows, len(fit.random_cov)).to_numpy()
    shared = same_cluster(rows) * (z @ fit.random_cov @ z.T) / fit.residual_variance
    return dense.gaussian(
        rows.y, X(rows), np.eye(len(rows)) / np.asarray(weights) + shared, fit.reml
    )


def glmm(name, response, q, **options):
    return Entry(
        name,
        "Generalised linear mixed",
        lambda r: cw.fit_mixed(r[response], X(r), r.g, Z=Z(r, q), **options),
        lambda r, fit: dense.clustered(DENSITIES[response], r[response], X(r), r.g, Z(r, q), fit),
        rtol=1e-5,
        many=200,
    )


def crossed_groups(rows):
    return {"g": rows.g, "item": rows["item"]}


def shared_cov(rows, fit, *terms):
    terms = [(np.asarray(labels), np.asarray(rows[columns])) for labels, columns in terms]
    covs = [term.cov / fit.residual_variance for term in fit.random_terms]
    return reference.crossed.shared_cov(terms, covs)


def of_crossed(rows, fit):
    shared = shared_cov(rows, fit, (rows.g, ["one", "x"]), (rows["item"], ["one"]))
    return dense.gaussian(rows.y + rows.item_bias, X(rows), np.diag(1 / rows.w) + shared)


def of_nested(rows, fit):
    halves = rows.g + rows.half.astype(str)
    shared = shared_cov(rows, fit, (rows.g, ["one"]), (halves, ["one"]), (rows.g, ["x"]))
    return dense.gaussian(rows.y + rows.half_bias, X(rows), np.eye(len(rows)) + shared, False)


def of_crossed_counts(rows, fit):
    y = rows["count"].to_numpy()

    def density(eta):
        return DENSITIES["count"](y, eta), y - np.exp(eta), np.exp(eta)

    shared = shared_cov(rows, fit, (rows.g, ["one", "x"]), (rows["item"], ["one"]))
    return dense.linearised(density, X(rows), rows.item_bias / 2, fit.coef, shared)


def correlated(name, options, matrix, rtol=1e-5, **more):
    return Entry(
        name,
        "Correlated errors",
        lambda r: cw.fit_gls(r.y, X(r), **options(r)),
        lambda r, fit: dense.gaussian(r.y, X(r), matrix(r, fit), fit.reml),
        rtol,
        **more,
    )


def known_matrix(rows, fit=None):
    return same_cluster(rows) * 0.6 ** gaps(rows.t)


def unstructured_matrix(rows, fit):
    sds, at = np.sqrt(fit.residual_variance), fit.times.searchsorted(rows.t)
    return same_cluster(rows) * (fit.correlation * np.outer(sds, sds))[np.ix_(at, at)]


def of_crossover(rows, fit):
    first, test = 0.5 - rows.period, (rows.treatment == "T") - 0.5
    V = same_cluster(rows) * fit.subject_variance / fit.residual_variance + np.eye(len(rows))
    return dense.gaussian(rows.y, np.c_[rows.one, first, test, first * test], V, reml=False)


def of_growth(rows, fit):
    products = reference.growth.residual_products(rows[WIDE].to_numpy(), X(rows).to_numpy())
    return dense.growth(rows[WIDE], X(rows), CURVE, products / (len(rows) - len(COEFFICIENTS)))


def of_equicorrelation(rows, fit):
    masses = np.full(len(rows), 1 / len(rows))
    variance, correlation, _ = reference.trials.equicorrelation(rows[WIDE].to_numpy(), masses)
    S = variance * ((1 - correlation) * np.eye(4) + correlation)
    return dense.growth(rows[WIDE], rows[["one"]], np.eye(4), S)


def exponential_scores(design, ids, rng):
    """Each row keeps its own draw, wherever it stands."""
    return design * (rng.standard_exponential(10_000)[ids, None] - 1)


def exponential_regression(rows, simulated=False):
    coef, design = cw.fit_glm(rows.amount, X(rows), "gamma", link="log").coef, X(rows).to_numpy()
    ratios = rows.amount / np.exp(design @ coef)
    return cw.from_scores(
        X(rows).mul(ratios - 1, axis=0),
        np.einsum("i,ia,ib->iab", ratios, design, design),
        simulate=partial(exponential_scores, design, rows.id.to_numpy()) if simulated else None,
        coef=coef,
        loglik=DENSITIES["amount"](rows.amount, design @ coef),
    )


def on_dask(formula, **options):
    return lambda rows: cw.fit(formula, partitioned(rows, [len(rows) // 3]), **options)


LINEAR, MIXED, GROWTH = "Linear", "Linear mixed", "Growth curves"
KNOWN, ESTIMATED = "GLM, known dispersion", "GLM, estimated dispersion"
TWO_STAGE, WITHIN = "Two-stage least squares", ["x", "idle", "shift"]
UNTIED = (3, 4)  # the two rows of an absorbed level would have one distance
SEVERAL = "Linear mixed, several terms"
OTHERS_ON_DASK = "GLM or linear mixed, on Dask"


def copied_later(r):
    """A fit with copy=False, once it has made its copy. `test_no_copy.py` has the time before."""
    fit = cw.fit_linear(r.y, X(r), copy=False)
    assert fit._model.rows.size
    return fit


BUILT_IN = [
    Entry("linear", LINEAR, lambda r: cw.fit_linear(r.y, X(r)), ordinary),
    Entry("no copy", LINEAR, copied_later, ordinary),
    Entry(
        "weighted",
        LINEAR,
        lambda r: cw.fit_linear(r.y, X(r), weights=r.w, offset=r["shift"]),
        weighted,
    ),
    Entry(
        "formula", LINEAR, lambda r: cw.fit(f"{FORMULA} + offset(shift)", r, weights="w"), weighted
    ),
    Entry(
        "restricted",
        "Linear, with restrictions",
        lambda r: cw.fit_linear(r.y, X(r), restrictions=PRIOR),
        lambda r, fit: dense.with_prior(r.y, X(r), PRIOR),
    ),
    Entry(
        "poisson",
        KNOWN,
        lambda r: cw.fit_glm(r["count"], X(r), "poisson"),
        of_density("count"),
        1e-5,
    ),
    Entry(
        "logistic", KNOWN, lambda r: cw.fit_glm(r.yes, X(r), "binomial"), of_density("yes"), 1e-5
    ),
    Entry(
        "gamma",
        ESTIMATED,
        lambda r: cw.fit_glm(r.amount, X(r), "gamma", link="log"),
        of_log_link("amount", 2),
        1e-6,
    ),
    Entry(
        "gaussian-log",
        ESTIMATED,
        lambda r: cw.fit_glm(r.level, X(r), "gaussian", link="log"),
        of_log_link("level", 0),
        1e-6,
    ),
    *survival.ENTRIES,
    *meta.ENTRIES,
    Entry(
        "mixed-reml",
        MIXED,
        lambda r: cw.fit_mixed(r.y, X(r), r.g, Z=Z(r, 2), weights=r.w),
        lambda r, fit: of_random_effects(r, fit, r.w),
        1e-6,
        sizes=(1, 4),
    ),
    Entry(
        "mixed-ml",
        MIXED,
        lambda r: cw.fit_mixed(r.y, X(r), r.g, reml=False),
        of_random_effects,
        1e-6,
    ),
    glmm("glmm-logistic", "yes", 1, family="binomial", nodes=25),
    glmm("glmm-poisson", "count", 2, family="poisson", nodes=11),
    Entry(
        "crossed",
        SEVERAL,
        lambda r: cw.fit_mixed(
            r.y, X(r), crossed_groups(r), Z={"g": Z(r, 2)}, weights=r.w, offset=-r.item_bias
        ),
        of_crossed,
        1e-6,
    ),
    Entry(
        "nested",
        SEVERAL,
        lambda r: cw.fit(
            f"{FORMULA} + (1 | g/half) + (0 + x | g) + offset(-half_bias)", r, reml=False
        ),
        of_nested,
        1e-6,
        sizes=(3, 4),
    ),
    Entry(
        "crossed-poisson",
        "Generalised linear mixed",
        lambda r: cw.fit_mixed(
            r["count"],
            X(r),
            crossed_groups(r),
            Z={"g": Z(r, 2)},
            family="poisson",
            offset=r.item_bias / 2,
        ),
        of_crossed_counts,
        1e-5,
        many=200,
    ),
    Entry(
        "absorbed",
        "Linear, with absorbed effects",
        lambda r: cw.fit_linear(r.y, r[WITHIN], absorb=crossed_groups(r), weights=r.w),
        lambda r, fit: dense.panel(r.y, r[WITHIN], [r.g, r["item"]], roots=r.w**0.5),
        sizes=UNTIED,
    ),
    Entry(
        "absorbed-three",
        "Linear, with absorbed effects",
        lambda r: cw.fit("y ~ x + idle | g + item + t", r),
        lambda r, fit: dense.panel(r.y, r[["x", "idle"]], [r.g, r["item"], r.t]),
        sizes=UNTIED,
    ),
    Entry(
        "absorbed-poisson",
        "Poisson, with absorbed effects",
        lambda r: cw.fit("I(count + 1) ~ x + idle + offset(shift) | g + t", r, family="poisson"),
        lambda r, fit: dense.poisson_panel(
            r["count"] + 1, r[["x", "idle"]], [r.g, r.t], r["shift"]
        ),
        1e-6,
        sizes=UNTIED,
    ),
    Entry(
        "instruments",
        TWO_STAGE,
        lambda r: cw.fit_iv(r.y, r[["one", "idle"]], r.x, r[["z", "other_z"]], weights=r.w),
        lambda r, fit: dense.panel(
            r.y, r[["one", "idle", "x"]], [], r[["one", "idle", "z", "other_z"]], r.w**0.5
        ),
    ),
    Entry(
        "absorbed-instruments",
        TWO_STAGE,
        lambda r: cw.fit("y ~ idle | g + t | x ~ z + other_z", r),
        lambda r, fit: dense.panel(r.y, r[["idle", "x"]], [r.g, r.t], r[["idle", "z", "other_z"]]),
        sizes=UNTIED,
    ),
    correlated(
        "known-correlation", lambda r: {"correlation": known_matrix(r)}, known_matrix, 1e-8, many=99
    ),
    correlated(
        "exchangeable",
        lambda r: {"correlation": "exchangeable", "groups": r.g, "reml": False},
        lambda r, fit: same_cluster(r) * fit.correlation ** (gaps(r.t) > 0),
    ),
    correlated(
        "ar1",
        lambda r: {"correlation": "ar1", "groups": r.g, "times": r.t},
        lambda r, fit: same_cluster(r) * fit.correlation ** gaps(r.t),
    ),
    correlated(
        "one-series",
        lambda r: {"correlation": "ar1", "times": r.id},
        lambda r, fit: fit.correlation ** gaps(r.id),
    ),
    correlated(
        "unstructured",
        lambda r: {"correlation": "unstructured", "groups": r.g, "times": r.t},
        unstructured_matrix,
        sizes=(3, 4),
    ),
    Entry("growth", GROWTH, lambda r: cw.fit_growth(r[WIDE], X(r), CURVE), of_growth),
    Entry(
        "growth-known",
        GROWTH,
        lambda r: cw.fit_growth(r[WIDE], X(r), CURVE, cov=KNOWN_COV),
        lambda r, fit: dense.growth(r[WIDE], X(r), CURVE, KNOWN_COV),
    ),
    Entry(
        "crossover",
        "Cross-over trial",
        lambda r: cw.fit_crossover(r.y, r.g, r.period, r.treatment, reference="R"),
        of_crossover,
        1e-6,
        sizes=(2, 2),
    ),
    Entry(
        "equicorrelation",
        "Equicorrelation",
        lambda r: cw.fit_equicorrelation(r[WIDE]),
        of_equicorrelation,
    ),
    Entry("scores", "`from_scores`", exponential_regression, of_density("amount"), 1e-5),
    Entry(
        "simulated-scores",
        "`from_scores`, with `simulate`",
        partial(exponential_regression, simulated=True),
        of_density("amount"),
        1e-5,
    ),
    Entry(
        "dask-linear",
        "Linear, on Dask",
        on_dask(f"{FORMULA} + offset(shift)", weights="w"),
        weighted,
    ),
    Entry(
        "dask-poisson",
        OTHERS_ON_DASK,
        on_dask("count ~ x + idle", family="poisson"),
        of_density("count"),
        1e-5,
    ),
    Entry("dask-mixed", OTHERS_ON_DASK, on_dask(f"{FORMULA} + (x | g)"), of_random_effects, 1e-6),
    *counts.ENTRIES,
    *ordinal.ENTRIES,
    *likelihoods.ENTRIES,
    *multivariate.ENTRIES,
    *gee.ENTRIES,
    *refits.ENTRIES,
    *doors.ENTRIES,
    *designs.ENTRIES,
]
RIDGE = Entry(
    "ridge",
    "Ridge regression, on the seam itself",
    lambda r: ridge.fit_ridge(r.y, X(r), 8.0),
    lambda r, fit: dense.ridge(r.y, X(r), 8.0),
)
ENTRIES = [*BUILT_IN, RIDGE, *equations.ENTRIES]
