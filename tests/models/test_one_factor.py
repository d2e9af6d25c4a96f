"""The short cuts of mixed models with one factor, each against the long way."""

from dataclasses import replace

import numpy as np
import pytest
from support import close_overall, doubts_allowed

import casewise as cw
from casewise._grouping import Members
from casewise._runtime import Job
from casewise.models.glmm import model as glmm_model
from casewise.models.glmm import skeleton
from casewise.models.glmm.likelihood import Likelihood, Objective

FAMILIES = [
    ("binomial", "logit"), ("binomial", "probit"), ("binomial", "cloglog"), ("poisson", "log"),
    ("negative_binomial", "log"), ("gamma", "log"), ("gamma", "inverse"),
]  # fmt: skip


def arguments(family, link, clusters, size, q):
    """Heavy-tailed covariates, weights and an offset, with the clusters' rows interleaved."""
    rng, n = np.random.default_rng(q), clusters * size
    groups = np.arange(n) % clusters
    X = np.c_[np.ones(n), rng.standard_normal((n, 2)), rng.standard_t(4, n)]
    effects = 0.5 * rng.standard_normal((clusters, q))[groups]
    eta = np.clip(0.3 * X[:, 3] + (X[:, :q] * effects).sum(axis=1), -4, 4)
    mean = 1 / (6 + eta) if link == "inverse" else np.exp(eta)
    y = {
        "gaussian": eta + rng.standard_t(4, n),
        "binomial": 1.0 * (rng.logistic(size=n) < eta),
        "poisson": rng.poisson(mean),
        "negative_binomial": rng.poisson(mean * rng.gamma(2, 0.5, n)),
        "gamma": mean * rng.gamma(20, 0.05, n),
    }[family]
    weights, offset = rng.integers(1, 4, n), 0.1 * rng.random(n)
    return {"y": y, "X": X, "groups": groups, "Z": X[:, :q], "weights": weights, "offset": offset}


def fitted(family, link, clusters, size, q, nodes):
    with doubts_allowed():
        given = arguments(family, link, clusters, size, q)
        return cw.fit_mixed(**given, family=family, link=link, nodes=nodes)


def single(rows):
    return Members(rows, np.arange(len(rows) + 1))


def in_small_calls(model, units, job):
    """Too few units at a time to be given a skeleton."""
    parts = [units.part(slice(k, min(k + 8, len(units)))) for k in range(0, len(units), 8)]
    return map(np.concatenate, zip(*(model.unit_scores(p, job) for p in parts), strict=True))


@pytest.fixture
def verdicts(monkeypatch):
    """Whether each piece that a skeleton measured was within the tolerance."""
    seen = []

    def watched(*given):
        terms = skeleton.checked_terms(*given)
        seen.extend(terms[2])
        return terms

    monkeypatch.setattr(glmm_model, "checked_terms", watched)
    return seen


@pytest.mark.parametrize(("family", "link"), FAMILIES)
@pytest.mark.parametrize(("q", "nodes"), [(1, 1), (1, 2), (1, 9), (2, 1), (2, 3), (3, 2)])
def test_the_information_is_the_derivative_of_the_gradient(family, link, q, nodes):
    optimum = fitted(family, link, 20, 6, q, nodes)._model.optimum
    point, only = optimum.point[None].copy(), np.zeros(1, np.intp)
    point[0, : 4 + q * (q + 1) // 2] += 0.2  # away from the maximum, and from a singular root
    with Job() as job:
        likelihood = Likelihood(optimum.data, optimum.modes, None, job)
        expected = Objective.information(likelihood, point, only, 4, central=True)
        close_overall(likelihood.information(point, only, 4, central=True), expected, 1e-7)


@pytest.mark.parametrize(
    ("family", "link", "q", "nodes"),
    [(*pair, 1, nodes) for pair in FAMILIES for nodes in (1, 7)] + [("poisson", "log", 2, 3)],
)
def test_skeletons_give_the_terms_of_whole_clusters(verdicts, family, link, q, nodes):
    model = fitted(family, link, 3, 400, q, nodes)._model
    # Single rows, then two units with rows in every cluster, of which one is too large a part.
    rows = np.r_[np.arange(0, 1200, 25), np.arange(100, 109), np.arange(200, 300)]
    units = Members(rows, np.r_[np.arange(49), 57, 157])
    with Job() as job:
        for case in (model, model.given(~np.isin(np.arange(1200), rows), job)):
            ours = case.unit_scores(units, job)
            for got, expected in zip(ours, in_small_calls(case, units, job), strict=True):
                np.testing.assert_allclose(got, expected, 0, skeleton.TOLERANCE)
    assert sum(verdicts) > 90


def test_a_poor_skeleton_is_caught_unit_by_unit(verdicts, monkeypatch):
    monkeypatch.setattr(skeleton, "GRADES", ((1.5, 1e-2), (2.0, 1e-4)))
    model, units = fitted("binomial", "logit", 3, 200, 1, 7)._model, single(np.arange(64))
    with Job() as job:
        ours = model.unit_scores(units, job)
        for got, expected in zip(ours, in_small_calls(model, units, job), strict=True):
            np.testing.assert_allclose(got, expected, 0, skeleton.TOLERANCE)
    assert len(verdicts) == 64 > 2 * sum(verdicts)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_a_dominant_row_of_a_large_cluster(verdicts, family):
    given = arguments(family, None, 3, 300, 1)
    given["weights"][0], given["X"][1, 1] = 2000, 25
    given["y"][2] = 1 if family == "binomial" else 5000
    with doubts_allowed():
        fit = cw.fit_mixed(**given, family=family)
    ours = cw.deletion(fit, by=cw.ROWS).dfbeta[:9]
    expected = cw.deletion(fit, subsets=[[row] for row in range(9)]).dfbeta
    np.testing.assert_allclose(ours / fit.se, expected / fit.se, 1e-6, 1e-8)
    assert sum(verdicts) > 800


@pytest.mark.parametrize(("family", "link"), [("gaussian", "identity"), *FAMILIES])
@pytest.mark.parametrize("count", [1, 10])
def test_a_refit_from_the_full_fit_ends_where_a_fresh_fit_does(family, link, count):
    given, nodes = arguments(family, link, 40, 10, 2), None if family == "gaussian" else 1
    kept, options = given["groups"] >= count, {"family": family, "link": link, "nodes": nodes}
    with doubts_allowed(), Job() as job:
        fit = cw.fit_mixed(**given, **options)
        fresh = cw.fit_mixed(**{name: value[kept] for name, value in given.items()}, **options)
        refit = fit._model.fit_without(np.flatnonzero(~kept), np.eye(4), job)
    assert refit.converged
    np.testing.assert_allclose(refit.coordinates.coef() / fresh.se, fresh.coef / fresh.se, 0, 1e-5)


def test_a_wrong_guess_at_the_information_does_not_stop_a_refit_early():
    model = fitted("poisson", "log", 40, 10, 1, 1)._model
    misled = replace(model.optimum, information=1e20 * model.optimum.information)
    with Job() as job:
        ours, expected = (
            start.fit_without(np.arange(50), np.eye(4), job).coordinates.coef()
            for start in (replace(model, optimum=misled), model)
        )
    close_overall(ours, expected, 1e-6)
