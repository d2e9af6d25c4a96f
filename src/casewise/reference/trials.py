"""The cross-over and equicorrelation models, from their likelihoods and definitions."""

import numpy as np

from casewise._types import Floats
from casewise.reference.generalised import derivatives, maximise


def crossover_design(test_first: Floats) -> Floats:
    """Return subjects x periods x coefficients, as in Hao, von Rosen and von Rosen's (1)."""
    sides = np.where(test_first, 1.0, -1.0)
    return np.array([[[1, k / 2, k * side / 2, side / 4] for k in (1, -1)] for side in sides])


def crossover_loglik(pairs: Floats, design: Floats, theta: Floats) -> float:
    """Return the log-likelihood at four coefficients, the subject variance and the residual's."""
    resid, cov = pairs - design @ theta[:4], theta[4] + theta[5] * np.eye(2)
    if np.linalg.eigvalsh(cov)[0] <= 0:
        return -1e10
    misfit = (resid * np.linalg.solve(cov, resid.T).T).sum()
    return float(-(len(pairs) * np.linalg.slogdet(2 * np.pi * cov)[1] + misfit) / 2)


def perturbed_crossover(
    pairs: Floats, design: Floats, subject: int, weight: Floats, start: Floats
) -> tuple[Floats, Floats]:
    """Return the ML estimates with one subject weighted, and that model's design."""
    pairs, design = pairs.copy(), design.copy()
    pairs[subject], design[subject] = weight @ pairs[subject], weight @ design[subject]

    def value(theta: Floats) -> float:
        return crossover_loglik(pairs, design, theta)

    theta = maximise(value, start)
    gradient, information = derivatives(value, theta)
    return theta + np.linalg.solve(information, gradient), design


def equicorrelation(Y: Floats, masses: Floats) -> Floats:
    """Return the variance, correlation and T of the distribution with these masses on the rows."""
    centred, p = Y - masses @ Y, Y.shape[1]
    S = centred.T * masses @ centred
    variance = np.trace(S) / p
    correlation = (S.sum() - np.trace(S)) / (p * (p - 1) * variance)
    fitted = variance * ((1 - correlation) * np.eye(p) + correlation)
    return np.array([variance, correlation, np.linalg.det(S) / np.linalg.det(fitted)])


def equicorrelation_influence(Y: Floats) -> dict[str, Floats]:
    """Return rows x [variance, correlation, T], for each version of the influence function."""
    n = len(Y)
    points, every = np.eye(n), np.full(n, 1 / n)
    others = (1 - points) / (n - 1)

    def towards(masses: Floats, point: Floats) -> Floats:
        ahead, behind = (equicorrelation(Y, masses + h * (point - masses)) for h in (1e-6, -1e-6))
        return (ahead - behind) / 2e-6

    return {
        "eif": np.array([towards(every, point) for point in points]),
        "sif": (n - 1)
        * np.array([equicorrelation(Y, every) - equicorrelation(Y, o) for o in others]),
        "dif": np.array([towards(rest, point) for rest, point in zip(others, points, strict=True)]),
    }
