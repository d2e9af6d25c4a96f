"""Meta-analysis, from the studies' dense projection and a plain search."""

import numpy as np
from scipy import optimize, stats

from casewise._types import Floats, Ints


def projection(X: Floats, variances: Floats) -> Floats:
    W = np.diag(1 / variances)
    return np.asarray(W - W @ X @ np.linalg.pinv(X.T @ W @ X) @ X.T @ W)


def loglik(y: Floats, X: Floats, variances: Floats, reml: bool) -> float:
    """Return the profile log-likelihood at these total variances, up to a constant."""
    log_det = reml * np.linalg.slogdet(X.T / variances @ X)[1]
    return float(-(np.log(variances).sum() + log_det + y @ projection(X, variances) @ y) / 2)


def tau2(y: Floats, X: Floats, sampling: Floats, method: str) -> float:
    df, top = len(y) - X.shape[1], 100 * (y.var() + sampling.max())
    common, plain = projection(X, sampling), projection(X, np.ones(len(y)))
    by_moments = {
        "DL": (y @ common @ y - df) / common.trace(),
        "HS": (y @ common @ y - len(y)) / sum(1 / sampling),
        "HE": (y @ plain @ y - plain.diagonal() @ sampling) / df,
        "SJ": y.var() * y @ projection(X, sampling + y.var()) @ y / df,
    }
    if method in by_moments:
        return max(float(by_moments[method]), 0.0)

    def slope(value: float) -> float:
        P = projection(X, sampling + value)
        if method == "PM":
            return float(y @ P @ y - df)
        return float(
            y @ P @ P @ y - (P.trace() if method == "REML" else sum(1 / (sampling + value)))
        )

    grid = np.append(0, np.geomspace(sampling.min() / 1000, top, 100))
    slopes = np.array([slope(value) for value in grid])
    falls = np.flatnonzero((slopes[:-1] > 0) & (slopes[1:] <= 0))
    roots = [optimize.brentq(slope, grid[k], grid[k + 1], xtol=1e-300, rtol=1e-15) for k in falls]
    peaks = roots + [0.0] * bool(slopes[0] <= 0)
    return float(max(peaks, key=lambda peak: loglik(y, X, sampling + peak, method == "REML")))


def fit(
    y: Floats, X: Floats, sampling: Floats, method: str | float
) -> tuple[Floats, Floats, float]:
    """Return the coefficients, their covariance, and the variance between studies."""
    between = tau2(y, X, sampling, method) if isinstance(method, str) else method
    weighted = X.T / (sampling + between)
    cov = np.asarray(np.linalg.inv(weighted @ X), float)
    return cov @ weighted @ y, cov, between


def p_value(y: Floats, X: Floats, sampling: Floats, method: str, rows: Ints, cd: float) -> float:
    """Return the p-value of these studies' one-step distance, with tau2 from the other studies."""
    others = np.delete(np.arange(len(y)), rows)
    totals, rest = (
        sampling + tau2(y[kept], X[kept], sampling[kept], method) for kept in (slice(None), others)
    )
    information = X.T / totals @ X
    leverage = np.diag(X @ np.linalg.solve(information, X.T))[rows] / totals[rows]
    ratio = np.average((rest / totals)[rows], weights=leverage)
    P = projection(X[others], rest[others])
    df = (P @ P).trace() * (ratio / np.average(1 / totals[rows], weights=leverage)) ** 2
    left = X[others].T / totals[others] @ X[others]
    weights = np.linalg.eigvals(np.linalg.solve(left, information)).real - 1
    tail = _weighted_chi_square_tail(weights[weights > 1e-10], cd / ratio)
    return float(2 * stats.t.sf(stats.norm.isf(tail / 2), df))


def _weighted_chi_square_tail(weights: Floats, value: float) -> float:
    """Return the tail of a weighted sum of chi-squares, by Ruben's mixture."""
    least, count = weights.min(), 5000
    sums = ((1 - least / weights) ** np.arange(1, count)[:, None]).sum(axis=1)
    shares = np.full(count, np.sqrt(least / weights).prod())
    for k in range(1, count):
        shares[k] = sums[:k] @ shares[k - 1 :: -1] / (2 * k)
    return float(1 - shares @ stats.chi2.cdf(value / least, len(weights) + 2 * np.arange(count)))
