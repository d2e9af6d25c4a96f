"""Simulated data for the benchmarks."""

from functools import cache

import numpy as np
import pandas as pd

import casewise as cw

VISITS, TRIAL = 8, "y ~ factor(visit) * arm + baseline"


def regression(n, p):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, p))
    X[:, 0] = 1
    return X @ rng.standard_normal(p) + rng.standard_normal(n), X


def finding(n, t=8.5):
    """At a million rows, about 1,500 change the sign of x1."""
    y, X = regression(n, 10)
    y += (t / n**0.5 - np.linalg.lstsq(X, y)[0][1]) * X[:, 1]
    return y, X


@cache
def cohort(n, p=10):
    """A third of the times are censored, and none is tied."""
    rng = np.random.default_rng(0)
    X, ends = rng.standard_normal((n, p)), rng.exponential(2, n)
    times = rng.exponential(size=n) / np.exp(X.sum(axis=1) / np.sqrt(2.5 * p))
    return 1000 * np.minimum(times, ends), times < ends, X


def growth_study(n, q, m=3, p=4):
    rng = np.random.default_rng(0)
    X, T = np.eye(m)[np.arange(n) % m], np.vander(np.linspace(-1, 1, q), p, increasing=True)
    Y = X @ rng.standard_normal((m, p)) @ T.T + rng.standard_normal((n, q)).cumsum(axis=1)
    return Y, X, T


def clustered(clusters, p, q=1):
    """y, X and groups, for clusters of 10 rows with effects on the first q columns."""
    (y, X), groups = regression(10 * clusters, p), np.arange(10 * clusters) // 10
    effects = np.random.default_rng(1).standard_normal((q, clusters))
    for j in range(q):
        y += effects[j, groups] * X[:, j]
    return y, X, groups


def logistic_clusters(clusters, size=10):
    """The fit, and its y, X and groups."""
    rng, (_, X) = np.random.default_rng(2), regression(clusters * size, 3)
    groups = np.arange(len(X)) // size
    y = rng.logistic(size=len(X)) < X.sum(axis=1) / 2 + rng.standard_normal(clusters)[groups]
    return cw.fit_mixed(y, X, groups, family="binomial"), y, X, groups


def trial(subjects):
    """At each later visit, 5% drop out for good, and a tenth of the others miss it."""
    rng, shape = np.random.default_rng(0), (subjects, VISITS)
    arm, baseline = rng.integers(2, size=subjects), rng.standard_normal(subjects)
    Y = rng.standard_normal(shape).cumsum(axis=1) / 2 + rng.standard_normal(shape)
    Y += baseline[:, None] + 0.1 * arm[:, None] * np.arange(VISITS)
    stays, comes = rng.random(shape) > 0.05, rng.random(shape) > 0.1
    stays[:, 0] = comes[:, 0] = True
    subject, visit = (np.logical_and.accumulate(stays, axis=1) & comes).nonzero()
    own = {"subject": subject, "visit": visit + 1, "y": Y[subject, visit]}
    return pd.DataFrame(own | {"arm": arm[subject], "baseline": baseline[subject]})


def fitted_trial(table):
    return cw.fit(TRIAL, table, correlation="unstructured", groups="subject", times="visit")


def tenfold(table, cluster):
    """Ten copies, each with clusters of its own."""
    copies = (table.assign(**{cluster: table[cluster].astype(str) + f"/{k}"}) for k in range(10))
    return pd.concat(copies, ignore_index=True)


def wages(n, firms, moves):
    """Workers seen for ten years. In each, one moves to any firm with the chance `moves`."""
    rng, rows = np.random.default_rng(0), np.arange(n)
    spell = np.cumsum((rng.random(n) < moves) | (rows % 10 == 0))
    worker, firm = rows // 10, rng.integers(firms, size=n + 1)[spell]
    effects = rng.standard_normal(n // 10)[worker] + rng.standard_normal(firms)[firm]
    X = rng.standard_normal((3, n)) + effects / 2
    columns = {
        "y": X.sum(axis=0) + effects + rng.standard_normal(n),
        "worker": worker,
        "firm": firm,
    }
    return pd.DataFrame(columns | {f"x{j}": own for j, own in enumerate(X)})
