"""Models with a shape or a dispersion, from SciPy's densities and general-purpose solvers."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize, special, stats

from casewise._types import Floats
from casewise.reference.generalised import LogDensity

Mean = Callable[[Any], Any]  # the inverse of a link, which must take complex numbers


def negative_binomial(shape: float, mean: Mean = np.exp) -> LogDensity:
    def log_density(y: Floats, eta: Floats) -> Floats:
        ways = special.gammaln(y + shape) - special.gammaln(shape) - special.gammaln(y + 1)
        share = mean(eta) / (mean(eta) + shape)
        return np.asarray(ways + y * np.log(share) + shape * np.log(1 - share))

    return log_density


def gamma(shape: float, mean: Mean = np.exp) -> LogDensity:
    def log_density(y: Floats, eta: Floats) -> Floats:
        rate = shape / mean(eta)
        possible = rate.real > 0
        logs = shape * np.log(np.where(possible, rate, 1) * y) - rate * y - np.log(y)
        return np.where(possible, logs - special.gammaln(shape), -np.inf)

    return log_density


def slope(function: Mean, eta: Floats) -> Floats:
    """Differentiate by a complex step, which is exact to rounding."""
    return np.asarray(function(eta + 1e-30j).imag / 1e-30)


def curved(
    log_density: LogDensity, y: Floats, weights: Floats | float = 1.0
) -> Callable[[Floats], tuple[Floats, Floats, Floats]]:
    """Return a density in the form that `crossed.laplace` takes, with the observed information."""

    def logs(eta: Floats) -> Floats:
        return weights * log_density(y, eta)

    def terms(eta: Floats) -> tuple[Floats, Floats, Floats]:
        ends = [slope(logs, eta + h) for h in (-2e-3, -1e-3, 1e-3, 2e-3)]
        return logs(eta), slope(logs, eta), np.array([-1, 8, -8, 1]) @ ends / 12e-3

    return terms


def fit_negative_binomial(
    y: Floats, X: Floats, weights: Floats, offset: Floats, start: Floats, mean: Mean = np.exp
) -> tuple[Floats, float, float]:
    """Return the coefficients, shape and log-likelihood, by searching the shape's profile."""

    def profile(log_shape: float) -> tuple[float, Floats]:
        terms = curved(negative_binomial(np.exp(log_shape), mean), y, weights)

        def score(coef: Floats) -> Floats:
            return np.asarray(terms(offset + X @ coef)[1] @ X)

        coef = optimize.root(score, start, tol=1e-13).x
        return float(terms(offset + X @ coef)[0].sum()), coef

    def rise(log_shape: float) -> float:
        return profile(log_shape + 1e-4)[0] - profile(log_shape - 1e-4)[0]

    best = optimize.brentq(rise, -4, 7)
    loglik, coef = profile(best)
    return coef, float(np.exp(best)), loglik


def fit_quasi(
    y: Floats, X: Floats, weights: Floats, start: Floats, mean: Mean, variance: Mean
) -> tuple[Floats, Floats, float]:
    """Return the root of the quasi-score, its covariance, and Pearson's dispersion."""

    def score(coef: Floats) -> Floats:
        fitted = mean(X @ coef)
        return np.asarray(weights * (y - fitted) / variance(fitted) * slope(mean, X @ coef) @ X)

    coef = optimize.root(score, start, tol=1e-13).x
    fitted, design = mean(X @ coef), slope(mean, X @ coef)[:, None] * X
    precisions = weights / variance(fitted)
    dispersion = float(precisions @ (y - fitted) ** 2) / (len(y) - len(coef))
    return coef, dispersion * np.linalg.inv(design.T * precisions @ design), dispersion


def overdispersed_chances(mean: float, dispersion: float, trials: int | None) -> Floats:
    """Return the chances of 0, 1, 2, ... for an overdispersed Poisson or binomial count."""
    if trials is None:
        size = mean / (dispersion - 1)
        return np.asarray(stats.nbinom.pmf(np.arange(20_000), size, 1 / dispersion))
    size, share = (trials - dispersion) / (dispersion - 1), mean / trials
    counts = np.arange(trials + 1)
    return np.asarray(stats.betabinom.pmf(counts, trials, size * share, size * (1 - share)))
