"""Generalised linear models, plain and mixed, and any likelihood."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import special
from support import close, close_overall, doubts_allowed, read, same_tables, some_subsets, study

import casewise as cw
from casewise._grouping import members_of
from casewise._runtime import Job
from casewise.models.glmm.likelihood import GlmmData, Likelihood
from casewise.reference import generalised

DENSITIES = {
    ("binomial", "logit"): lambda y, eta: y * eta - np.logaddexp(0, eta),
    ("binomial", "probit"): lambda y, eta: special.log_ndtr((2 * y - 1) * eta),
    ("poisson", "log"): lambda y, eta: y * eta - np.exp(eta) - special.gammaln(y + 1),
}


def counts(seed, family, **options):
    data = study(seed, **{"clusters": 20, "sizes": (2, 9), "spread": 0.9, **options})
    rng = np.random.default_rng(seed)
    y = (data.y > 1) * 1.0 if family == "binomial" else rng.poisson(np.exp(data.y / 3)) * 1.0
    return data.but(y=y, weights=np.ones(len(y)))


@pytest.mark.parametrize(("family", "link"), [("binomial", "logit"), ("poisson", "log")])
def test_a_glm_against_its_density(family, link):
    data = counts(0, family)
    fit, subsets, n = cw.fit_glm(data.y, data.X, family), some_subsets(data), len(data.y)

    def loglik_of(rows):
        return lambda coef: DENSITIES[family, link](data.y[rows], data.X[rows] @ coef).sum()

    result = cw.deletion(fit, subsets=subsets)
    for name, values in generalised.one_step(loglik_of, fit.coef, n, subsets).items():
        close_overall(read(result, name), values, 1e-5)
    rests = [np.delete(np.arange(n), subset) for subset in subsets]
    coefs = [generalised.maximise(loglik_of(rest), fit.coef) for rest in rests]
    refits = cw.deletion(fit, subsets=subsets, method="refit")
    close_overall(refits.dfbeta, fit.coef - coefs, 1e-5)
    losses = [2 * (fit.loglik - loglik_of(np.arange(n))(coef)) for coef in coefs]
    close_overall(refits["likelihood_displacement"], losses, 1e-5)


@pytest.mark.parametrize(
    ("family", "link", "q"),
    [("binomial", "logit", 1), ("binomial", "probit", 1), ("poisson", "log", 2)],
)
def test_a_glmm_against_its_density(family, link, q):
    data = counts(1, family, q=q, p=2, clusters=14)
    fit = cw.fit_mixed(data.y, data.X, data.groups, Z=data.Z, family=family, link=link, nodes=25)
    loadings, n = data.Z @ np.linalg.cholesky(fit.random_cov), len(data.y)

    def loglik(rows, coef, stretch=1):
        return generalised.mixed_loglik(
            DENSITIES[family, link], data.y[rows], data.X[rows] @ coef, data.groups[rows],
            loadings[rows] * stretch,
        )  # fmt: skip

    every = np.arange(n)
    assert fit.loglik == pytest.approx(loglik(every, fit.coef), abs=1e-5)
    assert all(loglik(every, fit.coef, stretch) < fit.loglik for stretch in (0.99, 1.01))
    subsets = some_subsets(data)[3:]
    expected = generalised.one_step(lambda rows: lambda b: loglik(rows, b), fit.coef, n, subsets)
    result = cw.deletion(fit, subsets=subsets)
    for name, values in expected.items():
        close_overall(read(result, name), values, 1e-4)


@pytest.mark.parametrize(("nodes", "q"), [(3, 1), (4, 1), (8, 1), (9, 1), (3, 2), (2, 3)])
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_the_quadratures_gradient_is_that_of_its_value(family, nodes, q):
    """Few nodes and a wide spread, so that the nodes' own movement matters."""
    rng, groups = np.random.default_rng(q), np.repeat(np.arange(12), np.arange(1, 13))
    x, z = rng.standard_normal((78, 2)), rng.standard_normal((78, q))
    prior = rng.integers(1, 4, 78) * 1.0
    y = rng.binomial(prior.astype(int), 0.5) / (prior if family == "binomial" else 1)
    model = cw.fit_glm(y, x, family, weights=prior)._model
    data = GlmmData(
        model.data.family, x, z, y, prior, np.zeros(78), members_of(groups, 12)[0], nodes
    )
    point = rng.uniform(0.5, 1.5, 2 + q * (q + 1) // 2)
    points = point + 1e-5 * np.vstack([0 * point, np.eye(len(point)), -np.eye(len(point))])
    with Job() as job:
        likelihood = Likelihood(data, np.zeros((12, q)), None, job)
        values, gradients = likelihood.at(points, np.zeros(len(points), np.intp))
    above, below = np.split(values[1:], 2)
    close_overall(gradients[0], (above - below) / 2e-5, 1e-7)


@pytest.mark.parametrize("nodes", [1, 3, 15])
def test_standard_errors_keep_their_digits_with_very_many_trials(nodes):
    """In the likelihood's derivatives, a mode's error is multiplied by the trials."""
    rng, groups, trials = np.random.default_rng(0), np.arange(400) // 16, np.full(400, 100_000)
    X = np.c_[np.ones(400), rng.standard_normal(400)]
    y = rng.binomial(trials, special.expit(X[:, 1] + 6 * rng.standard_normal(25)[groups])) / trials
    options = {"family": "binomial", "weights": trials, "nodes": nodes}
    orders = (rng.permutation(400) for _ in range(4))
    errors = np.array([cw.fit_mixed(y[o], X[o], groups[o], **options).se[0] for o in orders])
    close(errors[1:], errors[:-1], 3e-5)


def fitter(kind):
    family = "poisson" if kind != "laplace" else "binomial"
    data = counts(2, family, q=2 if kind == "slopes" else 1)
    if kind == "gamma":
        return data.but(y=data.y + 0.5), lambda d: cw.fit_glm(d.y, d.X, "gamma", link="log")
    nodes = 1 if kind == "laplace" else None
    return data, lambda d: cw.fit_mixed(d.y, d.X, d.groups, Z=d.Z, family=family, nodes=nodes)


@pytest.mark.parametrize("kind", ["gamma", "laplace", "slopes"])
def test_refits_equal_fresh_fits(kind):
    data, fitted = fitter(kind)
    subsets = some_subsets(data)[2:]
    with doubts_allowed():
        fit = fitted(data)
        fresh = [fitted(data.rows(np.delete(np.arange(len(data.y)), own))) for own in subsets]
    result = cw.deletion(pickle.loads(pickle.dumps(fit)), subsets=subsets, method="refit")
    close_overall(result.dfbetas, [(fit.coef - own.coef) / own.se for own in fresh], 1e-4)
    variances = [
        [f.dispersion] if kind == "gamma" else f.random_cov.diagonal() for f in (fit, *fresh)
    ]
    close_overall(result.variance_ratios, np.array(variances[1:]) / variances[0], 1e-4)


@pytest.mark.parametrize("kind", ["gamma", "laplace", "slopes"])
def test_sets_of_clusters(kind):
    data, fitted = fitter(kind)
    fit, clusters = fitted(data), data.clusters()
    pairs = [np.append(clusters[i], clusters[j]) for i in range(20) for j in range(i + 1, 20)]
    expected = cw.deletion(fit, subsets=pairs)["cd"]
    close(cw.all_subsets(fit, 2, by=data.groups), expected, 1e-6)
    found = cw.search(fit, 2, by=data.groups)
    close(found["cd"], np.sort(expected)[:-11:-1], 1e-6)
    assert found.certified
    assert found.one_step
    lost = cw.overturn(fit, "x1", goal="significance", se="robust", by=data.groups, alpha=1e-3)
    assert lost.found
    with doubts_allowed():
        close(lost.estimate, fitted(data.rows(~np.isin(data.groups, lost.labels))).coef[1], 1e-4)


@pytest.mark.parametrize("mixed", [False, True])
def test_a_dummy_for_one_cluster(mixed):
    data = counts(3, "poisson", q=1, sizes=(4, 8))
    own = data.groups == data.groups[0]

    def fitted(y, X, groups):
        return (
            cw.fit_mixed(y, X, groups, family="poisson") if mixed else cw.fit_glm(y, X, "poisson")
        )

    fit = fitted(data.y, np.column_stack([data.X, own]), data.groups)
    assert cw.screen(fit, by=data.groups, replicates=0)["status"][0] == "not estimable"
    slope = cw.deletion(fit, by=data.groups, contrasts="x1", method="refit").dfbeta[0, 1]
    close(slope, fit.coef[1] - fitted(data.y[~own], data.X[~own], data.groups[~own]).coef[1], 1e-4)
    assert 0 < cw.screen(fit, by=data.groups, contrasts="x1")["p_value"][0] <= 1


def test_forms_of_a_binomial_response():
    data = counts(4, "binomial")
    y = data.y.copy()
    y[5] = np.nan
    expected = cw.deletion(cw.fit_glm(y, data.X, "binomial"))
    words = np.where(np.isnan(y), None, np.where(y == 1, "yes", "no"))
    backwards = pd.Series(pd.Categorical(np.where(y == 1, "no", "yes"), ["yes", "no"])).mask(y != y)
    frame = pd.DataFrame({"a": data.X[:, 1], "b": data.X[:, 2], "word": words, "y": y})
    for fit in (
        *(cw.fit_glm(form, data.X, "binomial") for form in (words, backwards, np.c_[y, 1 - y])),
        cw.fit_glm(pd.Series(y).astype("boolean"), data.X, "binomial"),
        cw.fit("word ~ a + b", frame, family="binomial"),
        cw.fit("cbind(y, 1 - y) ~ a + b", frame, family="binomial"),
    ):
        same_tables(cw.deletion(fit), expected)


def test_row_order_and_threads_change_nothing():
    data = counts(5, "poisson", clusters=600, q=1)
    order = np.random.default_rng(0).permutation(len(data.y))
    for fitted in (
        lambda d, **o: cw.fit_glm(d.y, d.X, "poisson", **o),
        lambda d, **o: cw.fit_mixed(d.y, d.X, d.groups, family="poisson", nodes=3, **o),
    ):
        one, two = (
            cw.screen(fitted(data, threads=k), by=data.groups, replicates=50, rng=0, threads=k)
            for k in (1, 2)
        )
        same_tables(one, two, 0)
        shuffled = cw.deletion(fitted(data.rows(order)), by=data.groups[order]).to_pandas()
        close(shuffled.loc[one.labels, "cd"], one["cd"], 1e-4)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_separation(link):
    x = np.linspace(-1, 1, 20)
    with pytest.warns(cw.FitWarning, match="Separation"):
        complete = cw.fit_glm(x > 0, np.c_[np.ones(20), x], "binomial", link=link)
    assert not complete.converged
    assert set(cw.screen(complete)["status"]) == {"not converged"}

    data = counts(6, "binomial")
    rare = (np.arange(len(data.y)) < 12) & (data.y == 0)
    with pytest.warns(cw.FitWarning, match="Separation"):
        partly = cw.fit_glm(data.y, np.c_[data.X, rare], "binomial", link=link)
    rest = cw.fit_glm(data.y[~rare], data.X[~rare], "binomial", link=link)
    close(cw.deletion(partly)["cd"][~rare], cw.deletion(rest)["cd"], 1e-4)
    with pytest.raises(cw.InputError, match="Separation"):
        cw.fit_mixed(data.y, np.c_[data.X, rare], data.groups, family="binomial", link=link)


def test_a_deletion_that_separates_and_an_outlier_that_does_not():
    x = np.linspace(-1, 1, 20)
    y = (x > 0) | (np.arange(20) == 6)
    status = cw.deletion(cw.fit_glm(y, np.c_[np.ones(20), x], "binomial"), method="refit")["status"]
    assert np.flatnonzero(status != "ok").tolist() == [6]
    x[-1] = 9_999_999
    far = cw.fit_glm(y, np.c_[np.ones(20), x], "binomial")
    close(far.coef, cw.fit_glm(y[:-1], np.c_[np.ones(19), x[:-1]], "binomial").coef, 1e-7)


def test_a_fit_that_does_not_converge():
    x = np.arange(12.0)
    with pytest.warns(cw.FitWarning, match="did not converge"):
        fit = cw.fit_glm(
            np.maximum(x - 5, 0) ** 2, np.c_[np.ones(12), x], "poisson", link="identity"
        )
    assert set(cw.deletion(fit)["status"]) == {"not converged"}


def test_overdispersion_and_fractions_are_named():
    rng = np.random.default_rng(7)
    wide = cw.fit_glm(rng.negative_binomial(2, 0.2, 300), np.ones(300), "poisson")
    assert "Overdispersion" in str(cw.screen(wide, replicates=0))
    assert "Overdispersion" not in str(cw.fit_glm(rng.poisson(8, 300), np.ones(300), "poisson"))
    with pytest.warns(cw.FitWarning, match="2.5 at row 1, which makes a fractional count"):
        cw.fit_glm([1, 2.5, 3], np.ones(3), "poisson")


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        ([1, -2, 3], {"family": "poisson"}, "-2 at row 1.*never negative"),
        ([1, 0, 3], {"family": "binomial"}, "3 at row 2"),
        ([1, 0, 3], {"family": "gamma"}, "0 at row 1"),
        (["a", "b", "c"], {"family": "binomial"}, "3 distinct label"),
        ([[1, 2], [3, -1], [0, 1]], {"family": "binomial"}, "negative"),
        ([1, 2, 3], {"family": "poisson", "shape": 2}, "shape is for family='negative_binomial'"),
        ([1, 2, 3], {"family": "poisson", "link": "logit"}, "'log' or"),
        ([1, 2, 3], {"family": "cauchy"}, "family is 'cauchy'"),
    ],
)
def test_bad_responses(y, options, message):
    with pytest.raises(cw.InputError, match=message):
        cw.fit_glm(y, np.ones(3), **options)


def test_given_scores_equal_the_model_that_they_came_from():
    data = counts(8, "poisson")
    fit = cw.fit_glm(data.y, data.X, "poisson")
    mean = np.exp(data.X @ fit.coef)
    scores = data.X * (data.y - mean)[:, None]
    information = mean[:, None, None] * data.X[:, :, None] * data.X[:, None, :]
    own = cw.from_scores(scores, information)
    close(own.cov, fit.cov, 1e-9)
    for options in ({}, {"by": data.groups, "contrasts": ["x2"]}):
        for name in ("cd", "perturbation", "covratio", "dfbetas"):
            close(*(read(cw.deletion(f, **options), name) for f in (own, fit)), 1e-8)
    result = cw.screen(own)
    close(result["null_mean"], cw.screen(fit, replicates=0)["null_mean"], 1e-9)
    assert np.isnan(result["p_value"]).all()
    assert "no p-values" in str(result)
    close(cw.search(own, 3)["cd"], cw.search(fit, 3)["cd"], 1e-7)
    for call, message in (
        (lambda: cw.deletion(own, method="refit"), "cannot fit this model again"),
        (lambda: cw.from_scores(scores, -information), "not positive definite"),
        (lambda: cw.from_scores(scores, information[1:]), "information has shape"),
        (
            lambda: cw.screen(cw.from_scores(scores, information, simulate=lambda r: scores[1:])),
            "returned shape",
        ),
    ):
        with pytest.raises(cw.InputError, match=message):
            call()
    with pytest.warns(cw.FitWarning, match="do not sum to zero"):
        cw.from_scores(scores + 0.1, information)


def test_skewed_samples_converge():
    for seed in range(60):
        rng = np.random.default_rng(seed)
        X = np.c_[np.ones(10), rng.standard_normal((10, 2))]
        y = rng.gamma(0.5, np.exp(X[:, 2] / 2))
        fit = cw.fit_glm(y, X, "gamma", link="log")
        assert np.abs((y / np.exp(X @ fit.coef) - 1) @ X).max() < 1e-8
