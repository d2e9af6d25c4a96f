"""The multivariate linear model, as one regression for each response."""

import numpy as np
from scipy import stats

from casewise._types import Floats


def fit(Y: Floats, X: Floats, weights: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the coefficients, response after response, their covariance and the residuals'."""
    bread = np.linalg.inv(X.T @ (weights[:, None] * X))
    coefs = [bread @ X.T @ (weights * y) for y in Y.T]
    resids = [y - X @ coef for y, coef in zip(Y.T, coefs, strict=True)]
    S = np.array([[weights @ (a * b) for a in resids] for b in resids]) / (len(X) - X.shape[1])
    return np.concatenate(coefs), np.block([[entry * bread for entry in line] for line in S]), S


def hotelling_p_value(
    Y: Floats, X: Floats, weights: Floats, y: Floats, x: Floats, w: float
) -> float:
    """Test one further row, with the weight w, against the fit to Y and X."""
    (n, q), (coef, _, S) = Y.shape, fit(Y, X, weights)
    gap, df = y - coef.reshape(q, -1) @ x, n - X.shape[1]
    spread = 1 / w + x @ np.linalg.solve(X.T @ (weights[:, None] * X), x)
    statistic = gap @ np.linalg.solve(spread * S, gap)
    return float(stats.f.sf(statistic * (df - q + 1) / (df * q), q, df - q + 1))
