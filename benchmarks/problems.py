"""Simulated data for the benchmarks."""

import numpy as np


def regression(n, p):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, p))
    X[:, 0] = 1
    return X @ rng.standard_normal(p) + rng.standard_normal(n), X
