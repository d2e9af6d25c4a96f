"""Mixed models with several random terms, by dense algebra and a general-purpose optimiser.

A term is a pair: a label for each row, and its design Z.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import linalg

from casewise._types import Array, Floats
from casewise.reference.gaussian import Estimates, fit_gls
from casewise.reference.generalised import maximise

Terms = Sequence[tuple[Array, Floats]]
# From the linear predictor to each row's log-density, its slope, and its expected information.
Density = Callable[[Floats], tuple[Floats, Floats, Floats]]


def shared_cov(terms: Terms, covs: Sequence[Floats]) -> Floats:
    """Return the covariance that the random effects give the rows."""
    pairs = zip(terms, covs, strict=True)
    return np.asarray(sum((g[:, None] == g) * (Z @ cov @ Z.T) for (g, Z), cov in pairs))


def _covs(terms: Terms, entries: Floats) -> list[Floats]:
    roots = [np.zeros((Z.shape[1],) * 2) for _, Z in terms]
    for root in roots:
        lower = np.tril_indices(len(root))
        root[lower], entries = np.split(entries, [len(lower[0])])
    return [root @ root.T for root in roots]


def fit_crossed(
    y: Floats, X: Floats, terms: Terms, weights: Floats, *, reml: bool = True
) -> tuple[float, Floats, list[Floats]]:
    """Return the maximised log-likelihood, the coefficients, and each term's covariance."""

    def at(entries: Floats) -> Estimates:
        V = np.diag(1 / weights) + shared_cov(terms, _covs(terms, entries))
        return fit_gls(y, X, V, reml=reml)

    start = np.concatenate([np.eye(Z.shape[1])[np.tril_indices(Z.shape[1])] for _, Z in terms])
    entries = maximise(lambda point: at(point).loglik, start)
    best = at(entries)
    return best.loglik, best.coef, [best.scale * cov for cov in _covs(terms, entries)]


def laplace(density: Density, eta: Floats, shared: Floats) -> tuple[float, Floats]:
    """Return Laplace's log-likelihood, and the rows' expected information at the mode.

    The rows' random parts are shared @ pull, and the mode is where the pull is their slope.
    """
    pull, identity = np.zeros(len(eta)), np.eye(len(eta))
    for _ in range(500):
        _, slope, information = density(eta + shared @ pull)
        step = linalg.solve(identity + information[:, None] * shared, slope - pull)
        longest = np.abs(shared @ step).max()
        pull += step / max(longest, 1)
        if longest < 1e-13:
            break
    logs, _, information = density(eta + shared @ pull)
    log_det = np.linalg.slogdet(identity + information[:, None] * shared)[1]
    return float(logs.sum() - (pull @ shared @ pull + log_det) / 2), information


def working_model(density: Density, eta: Floats, shared: Floats) -> tuple[Floats, Floats]:
    """Return the residuals and covariance of the linear model with Laplace's gradient."""
    ends = [
        [laplace(density, eta + h, shared)[0] for h in (nudge, -nudge)]
        for nudge in 1e-4 * np.eye(len(eta))
    ]
    V = shared + np.diag(1 / laplace(density, eta, shared)[1])
    return V @ np.subtract(*np.transpose(ends)) / 2e-4, V
