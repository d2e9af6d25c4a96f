import itertools
import math
from functools import partial

import numpy as np
from problems import growth_study

import casewise as cw


def test_all_sets_of_times(race):
    Y, X, T = growth_study(300, 20)
    fit = cw.fit_growth(Y, X, T)
    precision, shares = np.linalg.inv(fit.row_cov), X.T @ X
    pull = precision @ T
    cov = np.linalg.inv(T.T @ pull)
    root = pull @ np.linalg.cholesky(cov)
    left = precision - root @ root.T
    means = np.linalg.solve(np.linalg.cholesky(shares), X.T @ Y) @ left
    sets = [np.array(list(itertools.combinations(range(20), k))) for k in range(1, 11)]
    assert sum(map(len, sets)) == sum(math.comb(20, k) for k in range(1, 11)) == 616_665

    def distances(some):
        shifts = np.linalg.solve(left[some[:, :, None], some[:, None, :]], means.T[some])
        return ((root[some].mT @ shifts) ** 2).sum(axis=(1, 2))

    def batched():
        parts = ([distances(some) for some in np.array_split(each, 20)] for each in sets)
        return [np.sort(np.concatenate(each))[:10] for each in parts]

    ours, theirs = race(
        "Best of all 616,665 sets of up to 10 of 20 times, m = 3, p = 4",
        lambda: fit.search_times(range(1, 11)),
        "Batched `numpy.linalg.solve`",
        batched,
        30,
        tenth=partial(
            cw.fit_growth(*growth_study(300, 16)).search_times, range(1, 11)
        ),  # 58,650 sets
    )
    np.testing.assert_allclose(ours["cd"], np.sort(np.concatenate(theirs)), rtol=1e-7)


def test_all_cells(race):
    Y, X, T = growth_study(100_000, 12)
    fit = cw.fit_growth(Y, X, T)
    precision = np.linalg.inv(fit.row_cov)
    pull, spread = precision @ T, np.sqrt(precision.diagonal())
    information = np.kron(X.T @ X, T.T @ pull)
    resid = (Y - X @ fit.coef_matrix @ T.T) @ precision / spread

    def solves(some):
        rows = np.einsum("im,jp->ijmp", X[some], pull / spread[:, None]).reshape(-1, 12, 1)
        change = np.linalg.solve(information - rows * rows.mT, rows)[:, :, 0]
        return ((change @ information) * change).sum(axis=1) * resid[some].ravel() ** 2

    ours, theirs = race(
        "All 1.2 million cells of 100,000 subjects",
        lambda: fit.scan("cells")["cd"],
        "Batched solves of the mp x mp system",
        lambda: np.concatenate([solves(some) for some in np.split(np.arange(len(Y)), 500)]),
        30,
        tenth=partial(cw.fit_growth(*growth_study(10_000, 12)).scan, "cells"),
    )
    np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-15)
