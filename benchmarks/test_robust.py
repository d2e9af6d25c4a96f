import numpy as np
import pytest
from peers import timed_in_r
from problems import cohort, regression

import casewise as cw

N, P = 1_000_000, 10


def flags(fit, null):
    return cw.screen(fit, null=null, replicates=0)["flagged"]


def untidy(n):
    """t4 errors, and a masking tenth of the rows, which come first."""
    rng, (_, X) = np.random.default_rng(1), regression(n, P)
    y = X.sum(axis=1) + rng.standard_t(4, n)
    X[: n // 10, 1] += 30
    return y, X


def test_rows_against_the_models_null(race):
    large, small = untidy(N), untidy(N // 10)
    ours, theirs = race(
        "Fit and robust `screen`, 1e6 x 10, t4 errors and a masking tenth",
        lambda: flags(cw.fit_linear(*large), "robust"),
        "Fit and `screen(replicates=0)`",
        lambda: flags(cw.fit_linear(*large), "model"),
        0.2,
        tenth=lambda: flags(cw.fit_linear(*small), "robust"),
        rounds=5,
    )
    assert ours[: N // 10].mean() > 0.99 > 0.05 > theirs[: N // 10].mean()


def test_clusters_against_the_models_null(race):
    rng, (_, X), groups = np.random.default_rng(2), regression(N, P), np.arange(N) // 10
    bad = np.arange(N // 10) % 10 == 0
    y = X.sum(axis=1) + (rng.standard_normal(N // 10) + 30 * bad)[groups] + rng.standard_t(4, N)
    ours, theirs = race(
        "Fit and robust `screen`, 1e5 clusters of 10 rows",
        lambda: flags(cw.fit_mixed(y, X, groups), "robust"),
        "Fit and `screen(replicates=0)`",
        lambda: flags(cw.fit_mixed(y, X, groups), "model"),
        0.2,
        tenth=lambda: flags(cw.fit_mixed(*(own[: N // 10] for own in (y, X, groups))), "robust"),
        rounds=3,
    )
    assert ours[bad].mean() > 0.99 > 0.05 > theirs[bad].mean()


# ltsReg takes many minutes on a million rows.
@pytest.mark.parametrize(("peer", "power"), [("lmrob(y ~ X)", 6), ("ltsReg(X, y, mcd = FALSE)", 5)])
def test_against_robustbase(race, peer, power, tmp_path):
    def screened(y, X):
        result = cw.screen(cw.fit_linear(y, X), null="robust", replicates=0)
        return result["flagged"], result.clean_coef

    (y, X), small = untidy(10**power), untidy(10 ** (power - 1))
    np.column_stack([y, X[:, 1:]]).T.tofile(tmp_path / "data")
    setup = f"""d <- matrix(readBin("{tmp_path / "data"}", "double", {X.size}), ncol = {P})
        y <- d[, 1]; X <- d[, -1]; set.seed(1)"""
    ours, theirs = race(
        f"Fit and robust `screen`, 1e{power} x 10, masked t4 errors",
        lambda: screened(y, X),
        f"robustbase `{peer.partition('(')[0]}`",
        timed_in_r(setup, peer, "unname(coef(value))", "robustbase"),
        50,
        tenth=lambda: screened(*small),
        peer_rounds=2,
        self_timed=True,
    )
    np.testing.assert_allclose(ours[1], theirs, atol=0.02)


def logistic(n):
    rng, (_, X) = np.random.default_rng(3), regression(n, 2)
    y = rng.logistic(size=n) < X.sum(axis=1) / 2
    return lambda: cw.fit_glm(y.astype(float), X, family="binomial")


def survival(n):
    data = cohort(n, 2)
    return lambda: cw.fit_cox(*data)


def dummies(n):
    rng, count = np.random.default_rng(4), n // 40
    levels, x = rng.integers(count, size=n), rng.standard_normal(n)
    y = rng.poisson(np.exp(1 + x / 3 + rng.normal(0, 0.5, count)[levels] + rng.normal(0, 0.5, n)))
    X = np.column_stack([x, np.eye(count)[levels]])
    return lambda: cw.fit_glm(y, X, family="poisson")


@pytest.mark.parametrize(
    ("title", "problem", "n"),
    [
        ("logistic, 5,000 x 2", logistic, 5000),
        ("Cox, 5,000 x 2", survival, 5000),
        ("overdispersed Poisson, 6,000 rows with 150 dummies", dummies, 6000),
    ],
)
def test_as_an_audit_runs_it_beside_the_fit(race, title, problem, n):
    def screened(fitted):
        return cw.screen(fitted(), null="robust", rng=0).flagged()

    fitted, smaller = problem(n), problem(n // 10)
    ours, fit = race(
        f"Fit and robust `screen`, {title}",
        lambda: screened(fitted),
        "The fit alone",
        fitted,
        0.11,
        tenth=lambda: screened(smaller),
    )
    assert len(ours) <= 1
    assert np.median(np.abs(ours.clean_coef - fit.coef) / fit.se) < 1
