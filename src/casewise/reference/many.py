"""Many responses, one at a time: each is fitted densely, and so is each rerun.

The target is the last column of X.
"""

from collections.abc import Callable
from itertools import combinations

import numpy as np
from scipy import optimize, special, stats

from casewise._types import Array, Floats


def least_squares(y: Floats, X: Floats, weights: Floats) -> tuple[float, float, float, float]:
    """Return the estimate, its unscaled variance, the residual sum of squares, and its df."""
    used = ~np.isnan(y) & (weights > 0)
    root = np.sqrt(weights[used])
    y, X = y[used] * root, X[used] * root[:, None]
    inverse, rank = np.linalg.pinv(X, 1e-10), np.linalg.matrix_rank(X, 1e-10)
    last = inverse[-1] * (1 if np.linalg.matrix_rank(X[:, :-1], 1e-10) < rank else np.nan)
    return last @ y, last @ last, ((y - X @ inverse @ y) ** 2).sum(), len(y) - rank


def linear_p_values(Y: Floats, X: Floats, weights: Floats, moderated: bool) -> Floats:
    fits = [least_squares(y, X, w) for y, w in zip(Y.T, weights.T, strict=True)]
    estimates, variances, rss, df = np.array(fits).T
    prior_df, prior_variance = prior(rss[df > 0] / df[df > 0], df[df > 0]) if moderated else (0, 0)
    t = estimates / np.sqrt(variances * (prior_df * prior_variance + rss) / (prior_df + df))
    return np.asarray(2 * stats.t.sf(np.abs(t), np.minimum(prior_df + df, df.sum())))


def prior(variances: Floats, df: Floats) -> tuple[float, float]:
    """Match the mean and variance of the log variances to those of a scaled F law."""
    variances = np.maximum(variances, 1e-5 * np.median(variances))
    logs = np.log(variances) - special.digamma(df / 2) + np.log(df / 2)
    excess = logs.var(ddof=1) - special.polygamma(1, df / 2).mean()
    if excess <= 0:
        return 1e14, float(variances.mean())
    half = optimize.brentq(lambda x: special.polygamma(1, x) - excess, 1e-3, 1e14, xtol=1e-14)
    return 2 * half, float(np.exp(logs.mean() + special.digamma(half) - np.log(half)))


def count_p_value(y: Floats, X: Floats, offset: Floats, shape: float) -> float:
    """Return the Wald test of a negative binomial model, by many rounds of Fisher scoring."""
    eta = np.log(y + 0.5)
    for _ in range(300):
        mean = np.exp(eta)
        weights = mean / (1 + mean / shape)
        covariance = np.linalg.inv(X.T * weights @ X)
        coef = covariance @ X.T @ (weights * (eta - offset + y / mean - 1))
        eta = (eta + X @ coef + offset) / 2
    return float(2 * stats.norm.sf(abs(coef[-1]) / np.sqrt(covariance[-1, -1])))


def intercept_p_value(y: Floats, X: Floats, weights: Floats, groups: Array) -> float:
    """Return the z test of a model with a random intercept, by REML."""

    def fit(root: float) -> tuple[float, float]:
        precision = np.linalg.inv(np.diag(1 / weights) + root**2 * (groups[:, None] == groups))
        covariance, df = np.linalg.inv(X.T @ precision @ X), len(y) - X.shape[1]
        coef = covariance @ X.T @ precision @ y
        rss = (y - X @ coef) @ precision @ (y - X @ coef)
        volumes = np.linalg.slogdet(precision)[1] + np.linalg.slogdet(covariance)[1]
        return df * np.log(rss) - volumes, coef[-1] / np.sqrt(covariance[-1, -1] * rss / df)

    best = optimize.minimize_scalar(lambda root: fit(root)[0], (0.3, 1), tol=1e-10).x
    return float(2 * stats.norm.sf(abs(fit(best)[1])))


def adjust(p_values: Floats) -> Floats:
    adjusted, tested = p_values.copy(), ~np.isnan(p_values)
    adjusted[tested] = stats.false_discovery_control(p_values[tested])
    return adjusted


def reruns(p_values: Callable[[Array], Floats], units: Array) -> Floats:
    """Give a column of p-values with all the rows, and then one without each unit."""
    kept = [np.ones(len(units), bool), *(units != unit for unit in dict.fromkeys(units.tolist()))]
    return np.column_stack([p_values(rows) for rows in kept])


def fewest_units(
    p_value: Callable[[Array], float], units: Array, threshold: float, most: int
) -> int:
    """Try every set, for the fewest units that take a p-value past the threshold, or most + 1."""
    for size in range(1, most + 1):
        for gone in combinations(dict.fromkeys(units.tolist()), size):
            if p_value(~np.isin(units, gone)) > threshold:
                return size
    return most + 1
