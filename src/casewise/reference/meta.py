"""Meta-analysis, from the studies' dense projection and a plain search."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg, optimize, stats

from casewise._types import Array, Floats, Ints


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


def between_cov(terms: Sequence[tuple[Array, Floats]], covs: Sequence[Floats]) -> Floats:
    """Return what random terms, each of labels and a design, add to the effects' covariance."""
    pairs = zip(terms, covs, strict=True)
    return np.asarray(sum((g[:, None] == g) * (Z @ cov @ Z.T) for (g, Z), cov in pairs))


def _projected(X: Floats, total: Floats) -> Floats:
    W = np.linalg.inv(total)
    return np.asarray(W - W @ X @ np.linalg.pinv(X.T @ W @ X) @ X.T @ W)


def multilevel_loglik(y: Floats, X: Floats, total: Floats, reml: bool) -> float:
    """Return the profile log-likelihood. The restricted one is that of orthonormal contrasts."""
    if reml:
        K = linalg.null_space(X.T)
        return float(stats.multivariate_normal(cov=K.T @ total @ K).logpdf(K.T @ y))
    return float(stats.multivariate_normal(cov=total).logpdf(total @ _projected(X, total) @ y))


def multilevel_covs(
    y: Floats, X: Floats, V: Floats, terms: Sequence[tuple[Array, Floats]], reml: bool
) -> list[Floats]:
    """Estimate each term's covariance, by a search over its Cholesky factor."""
    widths = [Z.shape[1] for _, Z in terms]

    def factors(point: Floats) -> list[Floats]:
        lowers = [np.zeros((q, q)) for q in widths]
        ends = np.cumsum([q * (q + 1) // 2 for q in widths])
        for lower, entries in zip(lowers, np.split(point, ends[:-1]), strict=True):
            lower[np.tril_indices(len(lower))] = entries
        return lowers

    def total(point: Floats) -> Floats:
        return V + between_cov(terms, [lower @ lower.T for lower in factors(point)])

    def gradient(point: Floats) -> Floats:
        P = _projected(X, total(point))
        slope = (P if reml else np.linalg.inv(total(point))) - np.outer(P @ y, P @ y)
        return np.concatenate([
            (Z.T @ (slope * (g[:, None] == g)) @ Z @ lower)[np.tril_indices(len(lower))]
            for (g, Z), lower in zip(terms, factors(point), strict=True)
        ])  # fmt: skip

    def loss(point: Floats) -> float:
        return -multilevel_loglik(y, X, total(point), reml)

    start = np.concatenate([np.eye(q)[np.tril_indices(q)] for q in widths]) * y.std()
    searches = [optimize.minimize(loss, size * start, jac=gradient) for size in (1, 0.1)]
    best = optimize.root(gradient, min(searches, key=lambda own: own.fun).x, tol=1e-13).x
    return [lower @ lower.T for lower in factors(best)]


def multilevel_p_value(
    y: Floats,
    X: Floats,
    V: Floats,
    terms: Sequence[tuple[Array, Floats]],
    reml: bool,
    rows: Ints,
    cd: float,
) -> float:
    """Return the p-value of these effects' one-step distance, with the others' variances."""
    others = np.delete(np.arange(len(y)), rows)
    among, rest_terms = np.ix_(others, others), [(g[others], Z[others]) for g, Z in terms]
    total = V + between_cov(terms, multilevel_covs(y, X, V, terms, reml))
    rest = V + between_cov(terms, multilevel_covs(y[others], X[others], V[among], rest_terms, reml))
    # The distance is the quadratic form e' A e in the errors, if the coefficients' own are ignored.
    weighted, left = np.linalg.solve(total, X).T, np.linalg.solve(total[among], X[others]).T
    score = weighted.copy()
    score[:, others] -= left
    change = np.linalg.solve(left @ X[others], score)
    A = change.T @ weighted @ X @ change
    pieces = [
        (g[:, None] == g) * (np.outer(Z[:, i], Z[:, j]) + np.outer(Z[:, j], Z[:, i]))
        for g, Z in terms
        for i, j in zip(*np.tril_indices(Z.shape[1]), strict=True)
    ]
    products = [_projected(X[others], rest[among]) @ piece[among] for piece in pieces]
    information = np.array([[(a * b.T).sum() / 2 for a in products] for b in products])
    slopes, mean = np.array([(A * piece).sum() for piece in pieces]), (A * rest).sum()
    df = 2 * mean**2 / (slopes @ np.linalg.solve(information, slopes))
    weights = np.linalg.eigvals(np.linalg.solve(left @ X[others], weighted @ X)).real - 1
    tail = _weighted_chi_square_tail(weights[weights > 1e-10], cd * (A * total).sum() / mean)
    return float(2 * stats.t.sf(stats.norm.isf(tail / 2), df))


def _weighted_chi_square_tail(weights: Floats, value: float) -> float:
    """Return the tail of a weighted sum of chi-squares, by Ruben's mixture."""
    least, count = weights.min(), 5000
    sums = ((1 - least / weights) ** np.arange(1, count)[:, None]).sum(axis=1)
    shares = np.full(count, np.sqrt(least / weights).prod())
    for k in range(1, count):
        shares[k] = sums[:k] @ shares[k - 1 :: -1] / (2 * k)
    return float(1 - shares @ stats.chi2.cdf(value / least, len(weights) + 2 * np.arange(count)))
