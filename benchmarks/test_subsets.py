import itertools
import math
from functools import partial

import numpy as np
import pytest
from problems import regression

import casewise as cw


def test_all_triples(race):
    y, X = regression(600, 10)
    fit, Q = cw.fit_linear(y, X), np.linalg.qr(X)[0]
    hat, resid = Q @ Q.T, (y - X @ fit.coef) / np.sqrt(fit.residual_variance)
    triples = np.array(list(itertools.islice(itertools.combinations(range(600), 3), 10**6)))

    def batched():
        distances = []
        for some in np.split(triples, 100):
            block = hat[some[:, :, None], some[:, None, :]]
            deleted = np.linalg.solve(np.eye(3) - block, resid[some][:, :, None])
            distances.append((deleted.mT @ block @ deleted).ravel())
        return np.concatenate(distances)

    ours, theirs = race(
        "All 35.8 million triples of 600 rows, p = 10",
        lambda: cw.all_subsets(fit, 3),
        "Batched `numpy.linalg.solve`, from a million",
        batched,
        450,
        tenth=partial(cw.all_subsets, cw.fit_linear(y[:279], X[:279]), 3),  # of the triples
        share=len(triples) / math.comb(600, 3),
    )
    np.testing.assert_allclose(ours[: len(theirs)], theirs, rtol=1e-9)


@pytest.mark.parametrize(("size", "target"), [(5, 1), (8, 0.2)])
def test_search(race, size, target):
    y, X = regression(1_000_000, 10)
    fit = cw.fit_linear(y, X)
    found, coef = race(
        f"Certified top 10 subsets of {size} of 1e6 rows, p = 10",
        lambda: cw.search(fit, size),
        "One `numpy.linalg.lstsq`",
        lambda: np.linalg.lstsq(X, y)[0],
        target,
        tenth=partial(cw.search, cw.fit_linear(y[:100_000], X[:100_000]), size),
        peer_rounds=7,
    )
    assert found.certified
    kept = np.delete(np.arange(len(y)), found.subsets[0])
    change = coef - np.linalg.lstsq(X[kept], y[kept])[0]
    assert found["cd"][0] == pytest.approx(change @ np.linalg.solve(fit.cov, change), rel=1e-6)


def best_by_dinkelbach(y, x, size):
    """Return the set that moves the slope of a lone regressor most."""
    pulls, best = x * (y - x * (x @ y) / (x @ x)), {}
    for sign in (1, -1):
        change = 0.0
        for _ in range(10):
            rows = np.argpartition(sign * pulls + change * x**2, -size)[-size:]
            change = sign * pulls[rows].sum() / (x @ x - x[rows] @ x[rows])
        best[change] = np.sort(rows)
    return best[max(best)]


@pytest.mark.parametrize(("p", "title"), [(1, "one regressor"), (10, "one of 10 coefficients")])
def test_search_for_one_contrast(race, p, title):
    y, X = regression(1_000_000, p + (p == 1))
    X = np.ascontiguousarray(X[:, -p:])
    fit, name = cw.fit_linear(y, X), f"x{p - 1}"
    best, coef = race(
        f"Certified top 10 subsets of 1,000 of 1e6 rows, {title}",
        lambda: cw.search(fit, 1000, contrasts=name),
        "One `numpy.linalg.lstsq`",
        lambda: np.linalg.lstsq(X, y)[0],
        0.5,
        tenth=partial(cw.search, cw.fit_linear(y[:100_000], X[:100_000]), 100, contrasts=name),
        peer_rounds=7,
    )
    assert best.certified
    kept = np.delete(np.arange(len(y)), best.subsets[0])
    change = coef - np.linalg.lstsq(X[kept], y[kept])[0]
    assert best["cd"][0] == pytest.approx((change[-1] / fit.se[-1]) ** 2, rel=1e-6)
    if p == 1:
        np.testing.assert_array_equal(best.subsets[0], best_by_dinkelbach(y, X[:, 0], 1000))
