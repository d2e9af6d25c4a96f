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


def covariates(rows, rng):
    return np.column_stack([np.ones(rows), rng.normal(size=(rows, 2))])


def confounded(rows, rng):
    X = covariates(rows, rng)
    treated = 1.0 * (rng.random(rows) < expit(X @ [-0.5, 0.8, 0.5]))
    return {"X": X, "treated": treated, "y": X @ [1, 1, -1] + treated + rng.normal(size=rows)}


def inverse_weighted(theta, data):
    X, treated, y = data["X"], data["treated"], data["y"]
    chance = expit(X @ theta[:3])
    means = treated / chance * (y - theta[3]), (1 - treated) / (1 - chance) * (y - theta[4])
    return np.array([*X.T * (treated - chance), *means]).T


def rare_events(rows, rng):
    X = covariates(rows, rng)
    return {"X": X, "y": 1.0 * (rng.random(rows) < expit(X @ [-2, 1, 0.5]))}


def logistic(theta, data):
    return data["X"] * (data["y"] - expit(data["X"] @ theta))[:, None]


def overdispersed(rows, rng):
    X = covariates(rows, rng)
    return {
        "X": X,
        "y": 1.0 * rng.poisson(np.exp(X @ [0.5, 0.5, -0.3]) * rng.gamma(3, 1 / 3, rows)),
    }


def quasi_poisson(theta, data):
    return data["X"] * (data["y"] - np.exp(data["X"] @ theta))[:, None]


def endogenous(rows, rng):
    Z, hidden = covariates(rows, rng), rng.normal(size=rows)
    X = np.column_stack([Z[:, :2], Z[:, 2] + hidden + rng.normal(size=rows)])
    return {"Z": Z, "X": X, "y": X @ [1, 1, 1] + 0.7 * (hidden + rng.normal(size=rows))}


def instrumental(theta, data):
    return data["Z"] * (data["y"] - data["X"] @ theta)[:, None]


def spending(rows, rng):
    visits = 1.0 + rng.poisson(3, rows)
    return {"visits": visits, "y": visits * rng.lognormal(0, 0.6, rows) * (rng.random(rows) < 0.1)}


def ratio(theta, data):
    return data["y"] - theta[0] * data["visits"]


def normal(rows, rng):
    return {"y": rng.normal(size=rows)}


def moments(theta, data):
    return np.column_stack([resid := data["y"] - theta[0], resid**2 - theta[1]])
