"""Models with var(y) = scale * V for a given V. A linear model's V is diag(1 / weights)."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import integrate, stats

from casewise._types import Floats, Ints


@dataclass(frozen=True)
class Estimates:
    coef: Floats
    cov: Floats
    scale: float
    loglik: float


def loglik(y: Floats, X: Floats, cov: Floats, coef: Floats, reml: bool) -> float:
    value = stats.multivariate_normal(X @ coef, cov).logpdf(y)
    if reml:
        value -= np.linalg.slogdet(X.T @ np.linalg.solve(cov, X) / (2 * np.pi))[1] / 2
    return float(value)


def fit_gls(y: Floats, X: Floats, V: Floats, *, reml: bool = True) -> Estimates:
    """Fit by generalised least squares. `reml` sets the scale's divisor and the likelihood."""
    root = np.linalg.cholesky(V)
    white_X, white_y = np.linalg.solve(root, X), np.linalg.solve(root, y)
    inverse = np.linalg.pinv(white_X)
    coef = inverse @ white_y
    divisor = len(y) - reml * X.shape[1]
    scale = float(((white_y - white_X @ coef) ** 2).sum() / divisor)
    log_det = np.linalg.slogdet(V)[1] + reml * np.linalg.slogdet(white_X.T @ white_X)[1]
    profiled = -(log_det + divisor * (1 + np.log(2 * np.pi * scale))) / 2
    return Estimates(coef, scale * inverse @ inverse.T, scale, float(profiled))


def others(n: int, subset: Ints) -> Ints:
    return np.setdiff1d(np.arange(n), subset)


def compare(
    full: Estimates, refits: list[Estimates], contrasts: Floats | None
) -> dict[str, Floats]:
    """Return the distances between a fit and each of its refits."""
    L = np.eye(len(full.coef)) if contrasts is None else contrasts
    changes = np.array([full.coef - refit.coef for refit in refits])
    seen, cov = changes @ L, L.T @ full.cov @ L
    covs = [L.T @ refit.cov @ L for refit in refits]
    cd = np.array([change @ np.linalg.solve(cov, change) for change in seen])
    deleted = [d @ np.linalg.solve(after, d) for d, after in zip(seen, covs, strict=True)]
    return {
        "dfbeta": changes,
        "cd": cd,
        "cooks_d": cd / L.shape[1],
        "mdffits": np.array(deleted) / L.shape[1],
        "covratio": np.array([np.linalg.det(np.linalg.solve(cov, after)) for after in covs]),
    }


def deletion(
    y: Floats,
    X: Floats,
    V: Floats,
    subsets: Sequence[Ints],
    *,
    contrasts: Floats | None = None,
    reml: bool = True,
) -> dict[str, Floats]:
    """Delete each subset and fit again, with V held."""
    full = fit_gls(y, X, V, reml=reml)
    kept = [others(len(y), subset) for subset in subsets]
    refits = [fit_gls(y[rows], X[rows], V[np.ix_(rows, rows)], reml=reml) for rows in kept]
    measures = compare(full, refits, contrasts)
    ratios = np.array([refit.scale / full.scale for refit in refits])
    left = [np.trace(np.linalg.solve(refit.cov, full.cov)) for refit in refits] * ratios
    return measures | {
        "leverage": X.shape[1] - left,
        "dfbetas": measures["dfbeta"] / np.sqrt(np.outer(ratios, np.diag(full.cov))),
    }


def _quadratic_forms(
    X: Floats, V: Floats, subset: Ints, contrasts: Floats | None, reml: bool
) -> tuple[Floats, Floats]:
    """Return A and B with cd = z'Az / z'Bz, for the standard normal z behind the response."""
    (n, p), root = X.shape, np.linalg.cholesky(V)
    L = np.eye(p) if contrasts is None else contrasts

    def estimator(rows: Ints) -> Floats:
        weighted = np.linalg.solve(V[np.ix_(rows, rows)], X[rows])
        return np.linalg.solve(weighted.T @ X[rows], weighted.T @ root[rows])

    full = estimator(np.arange(n))
    change = L.T @ (full - estimator(others(n, subset)))
    resid = np.eye(n) - np.linalg.solve(root, X @ full)
    top = change.T @ np.linalg.solve(L.T @ full @ full.T @ L, change)
    return top, resid.T @ resid / (n - reml * p)


def null_draws(
    X: Floats,
    V: Floats,
    subsets: Sequence[Ints],
    replicates: int,
    rng: np.random.Generator,
    *,
    contrasts: Floats | None = None,
    reml: bool = True,
) -> Floats:
    """Return cd on whole responses simulated from the model, as subsets x replicates."""
    z = rng.standard_normal((len(X), replicates))
    forms = (_quadratic_forms(X, V, subset, contrasts, reml) for subset in subsets)
    return np.array([(z * (A @ z)).sum(axis=0) / (z * (B @ z)).sum(axis=0) for A, B in forms])


def null_tail(
    X: Floats,
    V: Floats,
    subset: Ints,
    cd: float,
    *,
    contrasts: Floats | None = None,
    reml: bool = True,
) -> float:
    """Return the chance of at least this cd, by Imhof's integral, to about 1e-10 absolute."""
    A, B = _quadratic_forms(X, V, subset, contrasts, reml)
    return positive_chance(np.asarray(np.linalg.eigvalsh(A - cd * B), float))


def positive_chance(values: Floats) -> float:
    """Return the chance that a sum of squared normals with these weights is positive."""
    values = values / np.abs(values).max()

    def integrand(log_u: float) -> float:
        scaled = values * np.exp(log_u)
        return float(np.sin(np.arctan(scaled).sum() / 2) * np.exp(-np.log1p(scaled**2).sum() / 4))

    area = integrate.quad(integrand, -30, 30, epsabs=1e-11, epsrel=1e-11, limit=2000)[0]
    return 0.5 + area / np.pi


def screen(cd: Floats, draws: Floats, mean: Floats, sd: Floats) -> dict[str, Floats]:
    """Return the columns of `casewise.screen` that summarise draws of units x replicates."""
    median = np.median(draws, axis=1)
    mstd = 1.4826 * np.median(np.abs(draws - median[:, None]), axis=1)

    def pooled(centre: Floats, spread: Floats) -> Floats:
        everyone = (draws - centre[:, None]) / spread[:, None]
        return np.array([(everyone <= scaled).mean() for scaled in (cd - centre) / spread])

    return {
        "null_median": median,
        "null_mstd": mstd,
        "scaled_robust": (cd - median) / mstd,
        "quantile_own": (draws <= cd[:, None]).mean(axis=1),
        "quantile_pooled": pooled(mean, sd),
        "quantile_pooled_robust": pooled(median, mstd),
        "quantile_raw": np.array([(np.delete(cd, k) <= cd[k]).mean() for k in range(len(cd))]),
    }


def all_subsets(
    y: Floats,
    X: Floats,
    V: Floats,
    units: Sequence[Ints],
    size: int,
    *,
    contrasts: Floats | None = None,
    reml: bool = True,
) -> Floats:
    """Return cd without each set of `size` units, or NaN where the contrasts are not estimable."""
    full = fit_gls(y, X, V, reml=reml)
    L = np.eye(X.shape[1]) if contrasts is None else contrasts
    distances = []
    for chosen in itertools.combinations(units, size):
        rows = others(len(y), np.concatenate(chosen))
        if np.linalg.matrix_rank(np.vstack([X[rows], L.T])) > np.linalg.matrix_rank(X[rows]):
            distances.append(np.nan)
            continue
        root = np.linalg.cholesky(V[np.ix_(rows, rows)])
        coef = np.linalg.lstsq(np.linalg.solve(root, X[rows]), np.linalg.solve(root, y[rows]))[0]
        change = L.T @ (full.coef - coef)
        distances.append(float(change @ np.linalg.solve(L.T @ full.cov @ L, change)))
    return np.array(distances)
