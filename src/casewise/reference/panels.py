"""Absorbed effects as dummies, two-stage least squares and sandwiches, from their definitions."""

from collections.abc import Sequence

import numpy as np

from casewise._types import Array, Floats, Ints


def dummies(factors: Sequence[Array], rows: int) -> Floats:
    columns = [labels[:, None] == np.unique(labels) for labels in factors]
    return np.hstack([np.zeros((rows, 0)), *columns])


def _hat(matrix: Floats) -> Floats:
    return matrix @ np.linalg.pinv(matrix, 1e-10) if matrix.size else np.zeros((len(matrix),) * 2)


def estimator(X: Floats, D: Floats, W: Floats, kept: Ints) -> tuple[Floats, Floats, int]:
    """Return the maps from y to the coefficients and to the residuals, and the residual df.

    It fits the `kept` rows, with the dummies D and the instruments W, all weighted already.
    """
    within = np.eye(len(kept)) - _hat(D[kept])
    design, select = within @ X[kept], np.eye(len(X))[kept]
    to_coef = np.linalg.pinv(_hat(within @ W[kept]) @ design)
    df = round(np.trace(within)) - X.shape[1]
    return to_coef @ select, (within - design @ to_coef) @ select, df


def fit(y: Floats, X: Floats, D: Floats, W: Floats, kept: Ints) -> tuple[Floats, Floats, float]:
    """Return the coefficients, their covariance, and the residual variance."""
    to_coef, to_resid, df = estimator(X, D, W, kept)
    variance = float(((to_resid @ y) ** 2).sum() / df)
    return to_coef @ y, variance * to_coef @ to_coef.T, variance


def null_weights(X: Floats, D: Floats, W: Floats, gone: Ints) -> Floats:
    """Return the eigenvalues of the change's covariance, relative to that of the coefficients."""
    every = np.arange(len(X))
    full, rest = (estimator(X, D, W, kept)[0] for kept in (every, np.delete(every, gone)))
    return np.linalg.eigvals(np.linalg.solve(full @ full.T, (full - rest) @ (full - rest).T)).real


def poisson(y: Floats, design: Floats, offset: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Return the minimum-norm coefficients, and the means. No row may be separated."""
    eta = np.log(y + 0.5)
    for _ in range(60):
        roots = np.sqrt(weights * np.exp(eta))
        working = eta - offset + y / np.exp(eta) - 1
        coef = np.linalg.lstsq(design * roots[:, None], working * roots, 1e-10)[0]
        eta = offset + design @ coef
    return np.asarray(coef, float), np.exp(eta)


def sandwich(to_coef: Floats, resid: Floats, clusters: Array) -> Floats:
    """Return the cluster-robust covariance, with no small-sample factor."""
    return np.asarray(
        to_coef @ ((clusters[:, None] == clusters) * np.outer(resid, resid)) @ to_coef.T
    )
