import numpy as np
import pytest
from peers import timed_in_r
from problems import regression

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
        "The same, 1e5 clusters of 10 rows",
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
        f"Fit and robust `screen`, 1e{power} x 10, such rows",
        lambda: screened(y, X),
        f"robustbase `{peer.partition('(')[0]}`",
        timed_in_r(setup, peer, "unname(coef(value))", "robustbase"),
        50,
        tenth=lambda: screened(*small),
        peer_rounds=2,
        self_timed=True,
    )
    np.testing.assert_allclose(ours[1], theirs, atol=0.02)
