import json

import mpmath
import numpy as np
import pytest
from scipy import linalg
from support import close, doubts_allowed, shared

import casewise as cw

NIST = ["norris", "pontius", "noint1", "noint2", "filip", "longley"] + [
    f"wampler{k}" for k in range(1, 6)
]


def digits(estimate, certified):
    return -np.log10(max(np.abs(estimate / certified - 1).max(), 1e-15))


@pytest.mark.parametrize("name", NIST)
def test_nist_to_householder_accuracy(name):
    data = np.loadtxt(shared(f"nist_{name}.csv"), delimiter=",", skiprows=1)
    certified = np.array(json.loads(shared(f"nist_{name}.json").read_text())["estimates"], float)
    y, x = data[:, 0], data[:, 1:]
    if name == "longley":
        X = np.column_stack([np.ones(len(y)), x])
    else:
        X = x if name.startswith("noint") else x ** np.arange(len(certified))

    def householder(order):
        Q, R = linalg.qr(X[order], mode="economic")
        return digits(linalg.solve_triangular(R, Q.T @ y[order]), certified)

    # The digits of one QR are partly luck, so compare over many orders of the rows.
    orders = [np.random.default_rng(seed).permutation(len(y)) for seed in range(25)]
    with doubts_allowed():
        ours = [digits(cw.fit_linear(y[order], X[order]).coef, certified) for order in orders]
    assert np.median(ours) >= np.median([householder(order) for order in orders]) - 0.3


@pytest.mark.parametrize("condition", [1, 1e2, 1e4, 1e6, 1e9])
def test_each_route_is_as_accurate_as_the_condition_allows(condition):
    rng = np.random.default_rng(1)
    turn = linalg.qr(rng.standard_normal((4, 4)))[0]
    X = rng.standard_normal((40, 4)) * np.geomspace(1, 1 / condition, 4) @ turn
    y = rng.standard_normal(40)
    with mpmath.workdps(60):
        exact = mpmath.matrix(X.tolist())
        hat = exact * (exact.T * exact) ** -1 * exact.T
        leverage = [float(hat[i, i]) for i in range(40)]
    result = cw.deletion(cw.fit_linear(y, X))
    close(result["leverage"], leverage, 2e-14 * condition)
    assert result["leverage"].sum() == pytest.approx(4, abs=1e-13)


@pytest.mark.parametrize("scale", [1e-170, 1e170])
def test_columns_whose_squares_leave_the_range_of_doubles(scale):
    rng = np.random.default_rng(2)
    X, y = rng.standard_normal((30, 3)), rng.standard_normal(30)
    with np.errstate(over="ignore"):
        fit = cw.fit_linear(y, X * [1, scale, 1])
    close(cw.deletion(fit)["cd"], cw.deletion(cw.fit_linear(y, X))["cd"], 1e-12)


def test_a_column_that_differs_by_rounding_alone_is_aliased():
    rng = np.random.default_rng(3)
    start, lag = 1.7e9 + rng.uniform(0, 1e3, 50), rng.uniform(0, 1, 50)
    X = np.column_stack([np.ones(50), start, start + lag, lag])
    with pytest.warns(cw.FitWarning, match="'x3'"):
        assert cw.fit_linear(rng.standard_normal(50), X).rank == 3


def test_a_large_problem_in_several_batches_and_parts():
    rng = np.random.default_rng(4)
    X = np.column_stack([rng.standard_normal((30_000, 119)) + 3, np.full(30_000, 2.0)])
    y = X.sum(axis=1) + rng.standard_normal(30_000)
    fit = cw.fit_linear(y, X)
    close(fit.coef, np.linalg.lstsq(X, y)[0], 1e-10)
    np.testing.assert_array_equal(fit.coef, cw.fit_linear(y, X, threads=1).coef)


@pytest.mark.parametrize("block", [1, 3, 64])
@pytest.mark.parametrize("seed", range(5))
def test_aliased_columns_are_the_later_ones_across_blocks(seed, block, monkeypatch):
    monkeypatch.setattr("casewise.core.triangles.BLOCK", block)
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((120, 200)) * 10.0 ** rng.integers(-3, 4, 200)
    aliased = np.sort(rng.choice(np.arange(2, 200), 110, replace=False))
    for column in aliased:
        sources = rng.choice(np.setdiff1d(np.arange(column), aliased), 2, replace=False)
        X[:, column] = X[:, sources] @ (rng.integers(-2, 3, 2) / (np.abs(X[0, sources]) + 1))
    with pytest.warns(cw.FitWarning, match="Aliased"):
        fit = cw.fit_linear(rng.standard_normal(120), X)
    assert np.flatnonzero(np.isnan(fit.coef)).tolist() == aliased.tolist()


def test_a_column_aliased_only_to_the_rounding_of_an_earlier_block(monkeypatch):
    monkeypatch.setattr("casewise.core.triangles.BLOCK", 2)
    x, small, other, y = np.random.default_rng(0).standard_normal((4, 50))
    X = np.column_stack([1e8 * x, 1e8 * x + small, other, small])
    with pytest.warns(cw.FitWarning, match="Aliased"):
        assert np.isnan(cw.fit_linear(y, X).coef).tolist() == [False, False, False, True]


def test_far_more_columns_than_rows():
    rng = np.random.default_rng(0)
    with pytest.raises(cw.InputError, match="Too few rows"):
        cw.fit_linear(rng.standard_normal(40), rng.standard_normal((40, 1500)))
