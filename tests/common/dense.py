"""Each model's dense reference, in one form."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import linalg

from casewise import reference
from casewise.reference import generalised, panels


@dataclass(frozen=True)
class Dense:
    """Found at the fit's own variance parameters, which a step holds."""

    coef: np.ndarray
    cov: np.ndarray
    metric: np.ndarray  # of cd
    deletion: Callable  # from sets of rows to measures of one step, with `dfbeta` among them
    linked: np.ndarray  # rows x rows: whether the two are correlated
    tail: Callable | None = None  # from a set and its cd to the p-value
    rtol: float = 1e-8
    # From a set to its score and information, where a step is that of a working model.
    working: Callable | None = None

    def distances(self, changes, contrasts=None):
        L = np.eye(len(self.coef)) if contrasts is None else contrasts
        metric = L @ np.linalg.solve(L.T @ np.linalg.solve(self.metric, L), L.T)
        return ((changes @ metric) * changes).sum(axis=1)


def gaussian(y, X, V, reml=True):
    y, X = np.asarray(y), np.asarray(X)
    full = reference.fit_gls(y, X, V, reml=reml)
    return Dense(
        full.coef,
        full.cov,
        np.linalg.inv(full.cov),
        lambda sets: reference.deletion(y, X, V, sets, reml=reml),
        V != 0,
        lambda rows, cd: reference.null_tail(X, V, rows, cd, reml=reml),
    )


def with_prior(y, X, prior):
    """The restrictions are the last rows."""
    V = linalg.block_diag(np.eye(len(y)), prior.V)
    return gaussian(np.append(y, prior.r), np.vstack([X, prior.R]), V)


def ridge(y, X, penalty):
    y, X = np.asarray(y), np.asarray(X)
    (n, p), products = X.shape, X.T @ X
    bread = np.linalg.inv(products + penalty * np.eye(p))

    def without(gone):
        y_left, X_left = np.delete(y, gone), np.delete(X, gone, axis=0)
        coef = np.linalg.solve(X_left.T @ X_left + penalty * np.eye(p), X_left.T @ y_left)
        squares = ((y_left - X_left @ coef) ** 2).sum() + penalty * coef @ coef
        return coef, squares / (len(y_left) - p)

    def deletion(sets):
        coefs, variances = map(np.array, zip(*map(without, sets), strict=True))
        return {
            "dfbeta": coef - coefs,
            "dfbetas": (coef - coefs) / np.sqrt(np.outer(variances, sandwich.diagonal())),
            "leverage": np.array([np.trace(X[rows] @ bread @ X[rows].T) for rows in sets]),
        }

    (coef, variance), sandwich = without([]), bread @ products @ bread
    return Dense(coef, variance * sandwich, products / variance, deletion, np.eye(n, dtype=bool))


def log_link(y, X, coef, power):
    """Least squares on the working response, where the variance is a power of the mean."""
    eta = np.asarray(X) @ coef
    return gaussian(eta + y / np.exp(eta) - 1, X, np.diag(np.exp((power - 2) * eta)))


def likelihood(loglik, coef, linked):
    """`loglik(positions, coef)` is that of some of the rows."""

    def of(positions):
        return lambda point: loglik(positions, point)

    score, information = generalised.derivatives(of(np.arange(len(linked))), coef)
    cov = np.linalg.inv(information)
    return Dense(
        coef + cov @ score,
        cov,
        information,
        lambda sets: generalised.one_step(of, coef, len(linked), sets),
        linked,
        rtol=1e-5,  # of numerical derivatives
    )


def independent(density, y, X, coef):
    y, X = np.asarray(y), np.asarray(X)
    return likelihood(lambda k, b: density(y[k], X[k] @ b).sum(), coef, np.eye(len(y), dtype=bool))


def clustered(density, y, X, groups, Z, fit):
    y, X, groups = np.asarray(y), np.asarray(X), np.asarray(groups)
    loadings = np.asarray(Z) @ np.linalg.cholesky(fit.random_cov)

    @cache  # a deletion leaves most clusters as they were
    def of_cluster(positions, coef):
        own = list(positions)
        return generalised.marginal_loglik(density, y[own], X[own] @ coef, loadings[own])

    def loglik(positions, coef):
        clusters = defaultdict(list)
        for row in positions.tolist():
            clusters[groups[row]].append(row)
        return sum(of_cluster(tuple(own), tuple(coef.tolist())) for own in clusters.values())

    return likelihood(loglik, fit.coef, groups[:, None] == groups)


def linearised(density, X, offset, coef, shared):
    """The linear model at the modes of Laplace's approximation, whose scale is known."""
    X = np.asarray(X)
    resid, V = reference.crossed.working_model(density, X @ coef + np.asarray(offset), shared)

    def sums(rows):
        solved = np.linalg.solve(V[np.ix_(rows, rows)], X[rows])
        return resid[rows] @ solved, X[rows].T @ solved

    def without(rows):
        return sums(np.delete(np.arange(len(X)), rows))

    def deletion(sets):
        return {"dfbeta": np.array([-np.linalg.solve(*without(rows)[::-1]) for rows in sets])}

    def working(rows):
        return [own - rest for own, rest in zip((score, information), without(rows), strict=True)]

    score, information = without([])
    cov = np.linalg.inv(information)
    return Dense(coef + cov @ score, cov, information, deletion, V != 0, None, 1e-5, working)


def panel(y, X, factors, W=None, roots=1.0, known_scale=False):
    """Each deletion is a refit with dummies. `roots` are those of the weights."""
    roots, every = np.broadcast_to(np.asarray(roots), len(y)), np.arange(len(y))
    D = panels.dummies([np.asarray(own) for own in factors], len(y))
    linked = (D @ D.T > 0) | (W is not None)
    y, (X, D, W) = (
        np.asarray(y) * roots,
        (np.asarray(m) * roots[:, None] for m in (X, D, X if W is None else W)),
    )
    coef, cov, variance = panels.fit(y, X, D, W, every)
    df, cov = panels.estimator(X, D, W, every)[2], cov / (variance if known_scale else 1)

    def deletion(sets):
        refits = [panels.fit(y, X, D, W, np.delete(every, rows)) for rows in sets]
        changes = coef - np.array([own[0] for own in refits])
        ratios = np.array([1 if known_scale else own[2] / variance for own in refits])
        return {"dfbeta": changes, "dfbetas": changes / np.sqrt(np.outer(ratios, cov.diagonal()))}

    def tail(rows, cd):
        weights = np.pad(panels.null_weights(X, D, W, rows), (0, df - len(coef)))
        return reference.gaussian.positive_chance(df * weights - cd)

    return Dense(coef, cov, np.linalg.inv(cov), deletion, linked, tail)


def poisson_panel(y, X, factors, offset):
    y, X, offset = np.asarray(y), np.asarray(X), np.asarray(offset)
    design = np.hstack([X, panels.dummies([np.asarray(own) for own in factors], len(y))])
    mean = panels.poisson(y, design, offset, np.ones(len(y)))[1]
    return panel(np.log(mean) - offset + y / mean - 1, X, factors, None, np.sqrt(mean), True)


def growth(Y, X, T, S):
    Y, X = np.asarray(Y), np.asarray(X)
    every, C, D = np.ones(Y.shape, bool), np.eye(X.shape[1]), np.eye(T.shape[1])
    coef, cov = reference.growth.fit(Y, X, T, S, every)

    def deletion(sets):
        masks = (every & np.isin(range(len(Y)), rows)[:, None] for rows in sets)
        found = [reference.growth.delete(Y, X, T, S, gone, C, D) for gone in masks]
        return {
            "dfbeta": np.array([own["coef_change"].ravel() for own in found]),
            "cd": np.array([own["distance"] for own in found]),
        }

    return Dense(coef.ravel(), cov, np.linalg.inv(cov), deletion, np.eye(len(Y), dtype=bool))
