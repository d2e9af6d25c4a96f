"""Estimating functions for `from_equations`, with data for them."""

import numpy as np
from scipy.special import expit


def curve_equations(residuals):
    """Return the normal equations of least squares, with exact slopes by complex steps."""

    def equations(theta, data):
        steps = theta + 1e-30j * np.eye(len(theta))
        slopes = np.column_stack([residuals(at, data).imag * 1e30 for at in steps])
        return -slopes * residuals(theta, data)[:, None]

    return equations


def rates(rows, rng):
    dose = rng.lognormal(size=rows)
    return {"dose": dose, "rate": 20 * dose / (1 + dose) + rng.normal(size=rows)}


def michaelis_menten(theta, data):
    top, half = theta
    share = data["dose"] / (half + data["dose"])
    pull = share * (data["rate"] - top * share)
    return np.column_stack([pull, -pull * top / (half + data["dose"])])


def observed_study(rows, rng):
    X = np.column_stack([np.ones(rows), rng.normal(size=(rows, 2))])
    treated = 1.0 * (rng.random(rows) < expit(X @ [0.1, 0.6, -0.4]))
    y = X @ [3, 1, 0.5] + 0.4 * treated + rng.normal(size=rows)
    return {"X": X, "treated": treated, "y": y}


def doubly_robust(theta, data):
    """A logistic propensity, a regression in each arm, and last the augmented weighted effect."""
    X, treated, y = data["X"], data["treated"], data["y"]
    chance, with_it, without = expit(X @ theta[:3]), X @ theta[3:6], X @ theta[6:9]
    above, below = treated * (y - with_it), (1 - treated) * (y - without)
    effect = with_it - without + above / chance - below / (1 - chance) - theta[9]
    return np.array([*X.T * (treated - chance), *X.T * above, *X.T * below, effect]).T
