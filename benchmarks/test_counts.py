from functools import partial

import numpy as np
import pandas as pd
import pytest
from peers import timed_in_r

import casewise as cw

ROWS, COLUMNS = 100_000, 10


def overdispersed(n):
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(n), rng.standard_normal((n, COLUMNS - 1))])
    mean = np.exp(X @ np.append(1.5, np.linspace(-0.3, 0.3, COLUMNS - 1)))
    return rng.poisson(rng.gamma(2, mean / 2)).astype(float), X


def in_r(y, X, folder):
    """The code that reads them, to the last digit."""
    np.column_stack([y, X]).T.tofile(path := folder / "counts.bin")
    return f"""both <- matrix(readBin("{path}", "double", {y.size + X.size}), {len(y)})
        y <- both[, 1]; X <- both[, -1]"""


@pytest.mark.parametrize("n", [ROWS, 10 * ROWS])
def test_negative_binomial_beside_mass(race, n, tmp_path):
    y, X = overdispersed(n)
    other = {"tenfold": ROWS * 10} if n == ROWS else {"tenth": ROWS}
    ours, theirs = race(
        f"Negative binomial fit with its shape, {n:,} x {COLUMNS}",
        partial(cw.fit_glm, y, X, "negative_binomial"),
        "MASS, `glm.nb`",
        timed_in_r(
            in_r(y, X, tmp_path), "glm.nb(y ~ X - 1)", "unname(c(coef(value), value$theta))", "MASS"
        ),
        20,
        peer_rounds=3 if n == ROWS else 1,
        self_timed=True,
        **{
            name: partial(cw.fit_glm, *overdispersed(size), "negative_binomial")
            for name, size in other.items()
        },
    )
    np.testing.assert_allclose([*ours.coef, ours.shape], theirs, 1e-6, 1e-7)


def clustered(clusters):
    rng, g = np.random.default_rng(0), np.arange(10 * clusters) // 10
    x = rng.standard_normal(len(g))
    mean = np.exp(1.5 + x / 3 + rng.normal(0, 0.5, clusters)[g])
    return pd.DataFrame({"y": rng.poisson(rng.gamma(2, mean / 2)), "x": x, "g": g})


def test_negative_binomial_mixed_beside_glmmtmb(race, tmp_path):
    formula, data = "y ~ x + (1 | g)", clustered(2000)
    data.to_csv(path := tmp_path / "counts.csv", index=False)
    fit = partial(cw.fit, formula, family="negative_binomial", nodes=1)
    ours, theirs = race(
        "Negative binomial mixed model, 2,000 clusters of 10",
        partial(fit, data),
        "glmmTMB",
        timed_in_r(
            f'd <- read.csv("{path}")', f"glmmTMB({formula}, d, nbinom2)", "c(logLik(value))",
            "glmmTMB",
        ),
        None,
        tenfold=partial(fit, clustered(20_000)),
        peer_rounds=2,
        self_timed=True,
    )  # fmt: skip
    assert theirs - 1e-6 < ours.loglik < theirs + 1e-3
