from functools import partial

import numpy as np
import pytest
from problems import regression

import casewise as cw


@pytest.mark.parametrize(("scheme", "fits"), [("weights", 3), ("response", 3), ("covariates", 10)])
def test_against_the_fit(race, scheme, fits):
    y, X = regression(1_000_000, 20)
    fit = cw.fit_linear(y, X)

    def both_directions(fit=fit):
        found = cw.local_influence(fit, scheme)
        return found["direction"], found["slope_direction"]

    found, _ = race(
        f"Local influence of the {scheme}, both directions, 1e6 x 20",
        both_directions,
        "`cw.fit_linear`",
        lambda: cw.fit_linear(y, X),
        round(1 / fits, 3),
        tenth=partial(both_directions, cw.fit_linear(y[:100_000], X[:100_000])),
        peer_rounds=7,
    )
    assert list(map(np.linalg.norm, found)) == pytest.approx([1, 1])


def test_against_the_dense_formula(race):
    y, X = regression(2000, 20)
    fit, larger = cw.fit_linear(y, X), cw.fit_linear(*regression(20_000, 20))

    def dense():
        resid = y - X @ fit.coef
        squares, hat = resid**2 / np.mean(resid**2), X @ np.linalg.solve(X.T @ X, X.T)
        curvature = hat * np.outer(resid, resid) / np.mean(resid**2)
        return 2 * np.linalg.eigh(curvature + np.outer(squares, squares) / (2 * len(y)))[0][-1]

    found, c_max = race(
        "Local influence of the weights, 2,000 x 20",
        lambda: cw.local_influence(fit, "weights").top(1),
        "The n x n formula and `numpy.linalg.eigh`",
        dense,
        None,
        tenfold=lambda: cw.local_influence(larger, "weights").top(1),
    )
    assert found.c_max == pytest.approx(c_max, rel=1e-9)
