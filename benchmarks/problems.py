"""Simulated data for the benchmarks."""

import numpy as np
import pandas as pd


def regression(n, p):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, p))
    X[:, 0] = 1
    return X @ rng.standard_normal(p) + rng.standard_normal(n), X


def tenfold(table, cluster):
    """Ten copies, each with clusters of its own."""
    copies = (table.assign(**{cluster: table[cluster].astype(str) + f"/{k}"}) for k in range(10))
    return pd.concat(copies, ignore_index=True)
