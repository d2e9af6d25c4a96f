"""Generalised linear models, plain and mixed, from their densities and numerical derivatives.

`log_density(y, eta)` gives each row's, for a column of eta at each point wanted.
"""

import itertools
from collections.abc import Callable, Sequence

import numpy as np
from scipy import optimize, special

from casewise._types import Array, Floats, Ints

NUDGE = 2e-4
LogDensity = Callable[[Floats, Floats], Floats]


def marginal_loglik(log_density: LogDensity, y: Floats, eta: Floats, loadings: Floats) -> float:
    """Return one cluster's log-likelihood at eta + loadings @ u, by summing over a grid in u."""
    q = loadings.shape[1]
    line = np.linspace(-7, 7, 281 if q == 1 else 57)
    grid = np.array(np.meshgrid(*[line] * q)).reshape(q, -1)
    prior = q * np.log((line[1] - line[0]) / np.sqrt(2 * np.pi)) - (grid**2).sum(axis=0) / 2
    given = log_density(y[:, None], eta[:, None] + loadings @ grid).sum(axis=0)
    return float(special.logsumexp(given + prior))


def mixed_loglik(
    log_density: LogDensity, y: Floats, eta: Floats, groups: Array, loadings: Floats
) -> float:
    clusters = (groups == label for label in np.unique(groups))
    return sum(marginal_loglik(log_density, y[at], eta[at], loadings[at]) for at in clusters)


def gradient(value: Callable[[Floats], float], point: Floats) -> Floats:
    nudges = NUDGE * np.eye(len(point))
    return np.array([(value(point + a) - value(point - a)) / (2 * NUDGE) for a in nudges])


def derivatives(value: Callable[[Floats], float], point: Floats) -> tuple[Floats, Floats]:
    """Return the gradient and the negative Hessian, by central differences."""
    nudges, second = NUDGE * np.eye(len(point)), np.empty((len(point), len(point)))
    for (i, a), (j, b) in itertools.combinations_with_replacement(enumerate(nudges), 2):
        across = value(point + a - b) + value(point - a + b)
        second[i, j] = second[j, i] = across - value(point + a + b) - value(point - a - b)
    return gradient(value, point), second / (4 * NUDGE**2)


def maximise(value: Callable[[Floats], float], start: Floats) -> Floats:
    def loss(point: Floats, /) -> float:
        return -value(point)

    return np.asarray(optimize.minimize(loss, start, jac="3-point", options={"gtol": 1e-7}).x)


def one_step(
    loglik_of: Callable[[Ints], Callable[[Floats], float]],
    coef: Floats,
    n: int,
    subsets: Sequence[Ints],
) -> dict[str, Floats]:
    """Take a Newton step from `coef` on the log-likelihood of the rows that each subset leaves."""
    total = derivatives(loglik_of(np.arange(n)), coef)[1]
    left = [derivatives(loglik_of(np.setdiff1d(np.arange(n), rows)), coef) for rows in subsets]
    return step_measures(total, left)


def step_measures(total: Floats, left: Sequence[tuple[Floats, Floats]]) -> dict[str, Floats]:
    """Measure each Newton step, given the score and information that each deletion leaves."""
    changes = np.array([-np.linalg.solve(information, score) for score, information in left])
    return {
        "dfbeta": changes,
        "cd": ((changes @ total) * changes).sum(axis=1),
        "leverage": np.array([np.trace(np.linalg.solve(total, total - F)) for _, F in left]),
    }


def recentred_draws(simulate: Callable[[], Floats], information: Floats, replicates: int) -> Floats:
    """Return the one-step cd on whole samples of re-centred scores, as units x replicates."""
    total, draws = information.sum(axis=0), []
    for _ in range(replicates):
        scores = simulate()
        scores = scores - information @ np.linalg.solve(total, scores.sum(axis=0))
        changes = np.linalg.solve(total - information, scores[:, :, None])[:, :, 0]
        draws.append(((changes @ total) * changes).sum(axis=1))
    return np.array(draws).T
