"""The short cuts that many clusters allow, each against the long way round."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import close, close_overall, doubts_allowed, read, same_tables, study

import casewise as cw
from casewise._kernels.mixed import mixed_optimum
from casewise._kernels.nulls import null_tail
from casewise._runtime import Job
from casewise.influence.nulls import exact
from casewise.models.glmm.refit import GlmmRefitter
from casewise.models.mixed import pooling, series
from casewise.models.mixed.optimum import profile_of


def intercepts(data, **options):
    with doubts_allowed():
        return cw.fit_mixed(data.y, data.X, data.groups, **options)


@pytest.mark.parametrize("reml", [True, False])
@pytest.mark.parametrize("spread", [0, 1, 1e6])
def test_pooled_clusters_give_the_fit_of_separate_ones(spread, reml, monkeypatch):
    data = study(1, clusters=2500, q=1, p=4, spread=spread)
    data.X[:, 2] = data.groups % 7  # nothing within the clusters
    data.X[:, 3] -= (np.bincount(data.groups, data.X[:, 3]) / np.bincount(data.groups))[data.groups]
    data.y[::97] = np.nan
    pooled = intercepts(data, reml=reml)
    monkeypatch.setattr(pooling, "LEAST_CLUSTERS", 10**9)
    separate = intercepts(data, reml=reml)
    assert pooled._model.data._factors is None
    assert separate._model.data._factors is not None
    assert np.abs((pooled.coef - separate.coef) / separate.se).max() < 1e-7
    for name in ("se", "random_cov", "residual_variance", "loglik"):
        close(getattr(pooled, name), getattr(separate, name), 1e-8)
    stored = pickle.loads(pickle.dumps(pooled))
    close_overall(stored.random_terms[0].effects + 1, separate.random_terms[0].effects + 1, 1e-7)
    for by in (None, cw.ROWS):
        close_overall(cw.deletion(stored, by=by)["cd"], cw.deletion(separate, by=by)["cd"], 1e-6)


@given(seed=st.integers(0, 10**6), q=st.integers(1, 3), order=st.integers(1, 5))
def test_the_series_keeps_within_its_bound(seed, q, order):
    rng = np.random.default_rng(seed)
    data = study(seed, clusters=20, sizes=(1, 30), q=q, spread=rng.choice([0, 1, 100])).mixed()
    data = data._model.data
    with Job() as job:
        expanded = series.expand(data.factors, data.root, np.ones(4), order, job)
    expanded.radii[1:-1], expanded.radii[-1] = 0, 0.1  # so that there is an error to see
    change = rng.standard_normal((q, q))
    change = np.linalg.solve(expanded.scaling, change * 0.3 / np.linalg.norm(change))
    wide = [np.hstack([data.root, size * change]) for size in (1, 2)]
    roots = np.ascontiguousarray([np.linalg.qr(own.T, "r").T for own in wide])
    lowers, log_dets = np.empty((2, 4, 4)), np.empty(2)
    mixed_optimum.evaluate_at(data.factors, data.within, roots, lowers, log_dets, 1, None, expanded)
    true_log_dets, true_lowers = profile_of(data.factors, data.within, roots, 1)
    bound = 0.09 ** (order + 1)
    assert np.linalg.norm(lowers[0] @ lowers[0].T - true_lowers[0] @ true_lowers[0].T, 2) < bound
    assert abs(log_dets[0] - true_log_dets[0]) < 20 * bound
    assert log_dets[1] == np.inf


def against_plain_refits(fit, monkeypatch, **options):
    """Returns the result, and how many of its refits summed all the clusters."""
    kind, plain = type(fit._model), []
    search, maximised = mixed_optimum.refit, GlmmRefitter.maximised

    def linear(*arguments):
        plain.append(len(arguments[-3]) * (arguments[-1] is None))
        search(*arguments)

    def generalised(model, units, job):
        plain.append(len(units))
        return maximised(model, units, job)

    with monkeypatch.context() as patch:
        patch.setattr(mixed_optimum, "refit", linear)
        patch.setattr(GlmmRefitter, "maximised", generalised)
        result = cw.deletion(fit, method="refit", **options)
    same_tables(cw.deletion(fit, method="refit", threads=1, **options), result, 0)
    with monkeypatch.context() as patch:
        prepared = kind.refitter
        patch.setattr(kind, "refitter", lambda model, count, job: prepared(model, 0, job))
        expected = cw.deletion(fit, method="refit", **options)
    assert set(result["status"]) == set(expected["status"]) == {"ok"}
    # Each search ends within about 3e-7 standard errors of its maximum.
    assert np.abs((result.dfbeta - expected.dfbeta) / fit.se).max() < 1e-6
    for name in ("cd", "mdffits", "likelihood_displacement", "cd_variance"):
        np.testing.assert_allclose(
            result[name] ** 0.5, expected[name] ** 0.5, 0, 1e-5, err_msg=name
        )
    for name in ("covratio", "variance_ratios"):
        np.testing.assert_allclose(read(result, name), read(expected, name), 1e-5, err_msg=name)
    return result, sum(plain)


@pytest.mark.parametrize(
    ("q", "spread", "reml"),
    [(1, 1, True), (1, 0, False), (2, 1, False), (2, 0, True), (2, 1e3, True)],
)
def test_refits_by_the_series_are_real_refits(q, spread, reml, monkeypatch):
    data = study(2, clusters=700, q=q, spread=spread)
    data.y[data.groups == 1] += 30 * max(spread, 0.1) * data.Z[data.groups == 1, -1]
    fit = data.mixed(reml=reml)
    result, plain = against_plain_refits(fit, monkeypatch)
    assert 0 < plain < 100
    for label in (0, 1, 2):
        refit, line = data.rows(data.groups != label).mixed(reml=reml), fit.groups == label
        assert np.abs((result.dfbeta[line] - fit.coef + refit.coef) / fit.se).max() < 1e-7
        variances = np.append(np.diag(fit.random_cov), fit.residual_variance)
        expected = np.append(np.diag(refit.random_cov), refit.residual_variance)
        close_overall(result.variance_ratios[line][0] * variances, expected, 1e-7)


def test_heavy_tails_get_a_longer_series(monkeypatch):
    data, rng = study(6, clusters=1900, sizes=(3, 6), q=1, spread=0), np.random.default_rng(6)
    data.y[:] += np.where(np.arange(1900) % 100, rng.standard_normal(1900), 30)[data.groups]
    fit = data.mixed()
    assert against_plain_refits(fit, monkeypatch)[1] == 0
    monkeypatch.setattr(series, "MOST_ORDER", series.usual_order(1900, 1, 4))
    assert against_plain_refits(fit, monkeypatch)[1] == 19


@pytest.mark.parametrize("by", ["rows", "across"])
def test_refits_by_the_series_of_units_that_are_not_clusters(by, monkeypatch):
    data = study(3, clusters=500, sizes=(1, 5))
    by = cw.ROWS if by == "rows" else np.arange(len(data.y)) // 4
    assert against_plain_refits(data.mixed(), monkeypatch, by=by)[1] < 100


def generalised(family, clusters=130, q=1, spread=0.7, seed=4):
    data, rng = study(seed, clusters=clusters, p=2, q=q), np.random.default_rng(seed)
    effects = rng.standard_normal((clusters, q))[data.groups] * spread
    eta = data.X.sum(axis=1) / 2 + (data.Z * effects).sum(axis=1)
    noisy = np.exp(eta) * rng.gamma(6, 1 / 6, len(eta))
    responses = {
        "binomial": 1.0 * (rng.logistic(eta) > 0),
        "poisson": rng.poisson(np.exp(eta)),
        "negative_binomial": rng.poisson(noisy),
        "gamma": noisy,
    }
    # With two effects, a grid of nodes turns with the rows that are left. Laplace's one does not.
    nodes = 3 if q == 1 else 1
    options = {"family": family, "link": "log" if family == "gamma" else None, "nodes": nodes}

    def fit(rows=slice(None)):
        arrays = responses[family][rows], data.X[rows], data.groups[rows]
        with doubts_allowed():
            return cw.fit_mixed(*arrays, Z=data.Z[rows], **options)

    return data, fit


@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("binomial", {}),
        ("poisson", {"spread": 0, "seed": 1}),
        ("negative_binomial", {"clusters": 250}),
        ("gamma", {"clusters": 250}),
        pytest.param("poisson", {"q": 2, "clusters": 500}, marks=pytest.mark.slow),
    ],
)
def test_refits_by_the_interpolant_are_real_refits(family, options, monkeypatch):
    data, fit = generalised(family, **options)
    full = fit()
    result, plain = against_plain_refits(full, monkeypatch)
    assert plain < len(result) / 2
    for line in np.argsort(result["cd"])[[0, 60, -1]]:
        refit = fit(data.groups != full.groups[line])
        assert np.abs((result.dfbeta[line] - full.coef + refit.coef) / full.se).max() < 1e-6


def test_refits_by_the_interpolant_of_units_that_are_not_clusters(monkeypatch):
    data, fit = generalised("binomial")
    by = np.arange(len(data.y)) // 3
    assert 0 < against_plain_refits(fit(), monkeypatch, by=by)[1] < 50


@given(seed=st.integers(0, 10**6), count=st.integers(1, 16), df=st.sampled_from([20, 999, 10**7]))
def test_no_tail_is_below_its_bound(seed, count, df):
    rng = np.random.default_rng(seed)
    weights = rng.random((400, count)) ** rng.choice([0, 0.1, 1, 5, 100], (400, 1)) + 1e-300
    weights = np.sort(weights / weights.sum(axis=1, keepdims=True), axis=1)[:, ::-1]
    cd = np.concatenate([rng.uniform(0.9, 2.2, 300), np.geomspace(1e-3, 30, 100)])
    tails = np.empty(400)
    null_tail.upper_tails(weights.ravel(), count * np.arange(401), df, cd / df, tails, 1)
    bounds = exact.least_upper_tail(np.full(400, count), df, df, cd, np.ones(400))
    assert (bounds <= tails).all()
    assert df < 10**7 or (bounds / tails)[tails > 1e-9].max() > 0.9


@pytest.mark.parametrize(("adjust", "alpha"), [("fdr", 0.05), ("holm", 0.05), ("fdr", 0.4)])
@pytest.mark.parametrize("model", ["mixed", "linear"])
def test_flags_by_bounds_are_those_of_the_p_values(model, adjust, alpha, monkeypatch):
    data = study(5, clusters=3000, q=1, spread=model == "mixed")
    data.y[::40] += np.linspace(0, 12, len(data.y[::40]))
    data.y[data.groups == 5], data.X[7, 1] = np.nan, 1e5
    X = np.column_stack([data.X, data.groups == 9])
    fit = getattr(data.but(X=X), model)()
    options = {"by": data.groups, "replicates": 0, "adjust": adjust, "alpha": alpha, "rng": 0}
    monkeypatch.setattr("casewise.influence.screening._chunk", lambda model, count: count)
    expected = cw.screen(fit, **options)
    monkeypatch.setattr("casewise.influence.screening._chunk", lambda model, count: 500)
    computed, upper_tail = [], exact.ExactSampler.upper_tail
    monkeypatch.setattr(
        exact.ExactSampler,
        "upper_tail",
        lambda of: computed.append(len(of.task.cd)) or upper_tail(of),
    )
    result = cw.screen(fit, **options)
    np.testing.assert_array_equal(result["flagged"], expected["flagged"])
    assert expected["flagged"].sum() > 10
    assert sum(computed) < (300 if alpha < 0.1 else 3000)
    assert set(result["status"]) == {"ok", "missing", "not estimable"}
    same_tables(result, expected, 1e-13)
    assert str(result) == str(expected)
