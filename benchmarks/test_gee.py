from functools import partial

import numpy as np
import pandas as pd
import pytest
from peers import timed_in_r

import casewise as cw

CLUSTERS, FORMULA = 2000, "y ~ a + b + c + d"


def visits(clusters, rows):
    rng, g = np.random.default_rng(0), np.repeat(np.arange(clusters), rows)
    X = rng.standard_normal((len(g), 4))
    y = rng.logistic(X @ [0.5, -0.3, 0.2, 0] + rng.standard_normal(clusters)[g]) > 0
    return pd.DataFrame(X, columns=list("abcd")).assign(g=g, y=y * 1)


def fit_and_refit(data, correlation):
    fit = cw.fit(FORMULA, data, family="binomial", correlation=correlation, groups="g")
    return fit, cw.deletion(fit, method="refit")


@pytest.mark.parametrize(
    ("correlation", "rows"),
    [
        ("independence", 10),
        ("exchangeable", 10),
        ("ar1", 10),
        ("unstructured", 5),
        ("unstructured", 10),
    ],
)
def test_every_refit_beside_geepacks_fit(race, correlation, rows, tmp_path):
    data = visits(CLUSTERS, rows)
    data.to_csv(path := tmp_path / "visits.csv", index=False)
    (fit, refits), theirs = race(
        f"Logistic GEE ({correlation}) and every cluster's refit, {CLUSTERS:,} clusters of {rows}",
        partial(fit_and_refit, data, correlation),
        "geepack, `geeglm`'s fit alone",
        timed_in_r(
            f'd <- read.csv("{path}")',
            f'geeglm({FORMULA}, binomial, d, id = g, corstr = "{correlation}")',
            "unname(coef(value))",
            "geepack",
        ),
        0.5,
        tenfold=partial(fit_and_refit, visits(10 * CLUSTERS, rows), correlation),
        rounds=3,
        self_timed=True,
    )
    np.testing.assert_allclose(fit.coef, theirs, 0, 1e-5)
    assert set(refits["status"]) == {"ok"}
