import numpy as np
import pytest
from peers import r_table, timed_in_r
from problems import logistic_clusters, regression, tenfold
from scipy import special

import casewise as cw

REFITS = {
    "cbpp": ("lme4", "cbind(incidence, size - incidence) ~ period + (1 | herd)", "herd"),
    "Contraception": ("mlmRev", "use ~ age + urban + (1 | district)", "district"),
}


def test_logistic_fit_and_cooks_distance(race):
    sm = pytest.importorskip("statsmodels.api")
    latent, X = regression(1_000_000, 20)
    y = 1.0 * (np.random.default_rng(1).logistic(size=len(X)) < latent / 3)

    def theirs():
        fit = sm.GLM(y, X, sm.families.Binomial()).fit()
        return fit.get_influence(observed=False).cooks_distance[0]

    ours, expected = race(
        "Logistic fit and `cooks_d`, 1e6 x 20",
        lambda: cw.deletion(cw.fit_glm(y, X, "binomial"))["cooks_d"],
        "statsmodels",
        theirs,
        8,
        tenth=lambda: cw.deletion(cw.fit_glm(y[:100_000], X[:100_000], "binomial"))["cooks_d"],
        rounds=5,
        peer_rounds=2,
    )
    np.testing.assert_allclose(ours, expected, rtol=1e-5)


@pytest.mark.parametrize("name", REFITS)
def test_glmm_refits(race, name):
    package, formula, cluster = REFITS[name]
    data = r_table(name, package)
    fit, larger = (
        cw.fit(formula, t, family="binomial", nodes=1) for t in (data, tenfold(data, cluster))
    )
    lme4 = timed_in_r(
        f"fit <- glmer({formula}, {name}, binomial)",
        f'influence(fit, "{cluster}")',
        "dfbeta(value)",
        package,
    )
    ours, theirs = race(
        f"GLMM refit without each of {name}'s {len(fit.groups)} clusters",
        lambda: cw.deletion(fit, method="refit").dfbeta,
        "`lme4::influence`",
        lme4,
        50,
        tenfold=lambda: cw.deletion(larger, method="refit").dfbeta,
        peer_rounds=2,
        self_timed=True,
    )
    np.testing.assert_allclose(-ours, theirs, atol=2e-3)


def test_many_glmm_refits_beside_one_fit(race):
    (full, *data), smaller = logistic_clusters(10_000), logistic_clusters(1000)[0]
    result, _ = race(
        "GLMM refit without each of 10,000 clusters",
        lambda: cw.deletion(full, method="refit"),
        "`cw.fit_mixed`, once",
        lambda: cw.fit_mixed(*data, family="binomial"),
        0.05,
        tenth=lambda: cw.deletion(smaller, method="refit"),
    )
    refit = cw.fit_mixed(*(own[10:] for own in data), family="binomial")
    np.testing.assert_allclose(result.dfbeta[0], full.coef - refit.coef, 0, 1e-6 * full.se.max())


def numpy_scores(y, eta, X, sd, nodes):
    """Each replicate's score, by adaptive quadrature: y is replicates x clusters x rows."""
    points, weights = np.polynomial.hermite_e.hermegauss(nodes)
    totals, mode = y.sum(axis=2), np.zeros(y.shape[:2])
    for _ in range(4):
        chance = special.expit(eta + sd * mode[:, :, None])
        curvature = 1 + sd**2 * (chance * (1 - chance)).sum(axis=2)
        mode += (sd * (totals - chance.sum(axis=2)) - mode) / curvature
    u = mode[:, :, None] + points / np.sqrt(curvature)[:, :, None]
    odds = np.exp(eta)[:, None, :] * np.exp(sd * u)[..., None]
    heights = sd * totals[:, :, None] * u - np.log((1 + odds).prod(axis=3)) + (points**2 - u**2) / 2
    posterior = weights * np.exp(heights - heights.max(axis=2, keepdims=True))
    posterior /= posterior.sum(axis=2, keepdims=True)
    resid = y - (posterior[:, :, None, :] @ (odds / (1 + odds)))[:, :, 0]
    return (resid[:, :, None, :] @ X)[:, :, 0]


def test_glmm_screen(race):
    rng, clusters, size = np.random.default_rng(3), 1000, 10
    fit, y, X, groups = logistic_clusters(clusters, size)
    smaller = cw.fit_mixed(y[:1000], X[:1000], groups[:1000], family="binomial")
    eta, sd = (X @ fit.coef).reshape(clusters, size), np.sqrt(fit.random_cov[0, 0])
    white = (X @ np.linalg.cholesky(fit.cov)).reshape(clusters, size, 3)

    def theirs():
        """Leaves out the re-centring and the pooled ranks, which would only slow it."""
        draws = []
        for _ in range(1000):  # one replicate of all clusters stays in cache
            chance = special.expit(eta + sd * rng.standard_normal((1, clusters, 1)))
            scores = numpy_scores(
                1.0 * (rng.random(chance.shape) < chance), eta, white, sd, fit.nodes
            )
            draws.append((scores[0] ** 2).sum(axis=1))
        return np.mean(draws, axis=0), np.median(draws, axis=0)

    ours, (mean, median) = race(
        "GLMM `screen`, 1,000 clusters of 10 rows, 1,000 replicates",
        lambda: dict(cw.screen(fit, rng=0)),
        "NumPy, the draws alone",
        theirs,
        10,
        tenth=lambda: dict(cw.screen(smaller, rng=0)),
        peer_rounds=2,
    )
    for name, expected in (("null_mean", mean), ("null_median", median)):
        errors = np.log(ours[name] / expected)
        assert abs(errors.mean()) < 0.01
        assert errors.std() < 0.09
