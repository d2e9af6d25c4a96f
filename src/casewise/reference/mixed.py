"""The linear mixed model, by its dense likelihood and a general-purpose optimiser."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from casewise._types import Array, Floats, Ints
from casewise.reference.gaussian import Estimates, compare, fit_gls, loglik, others
from casewise.reference.generalised import maximise


@dataclass(frozen=True)
class MixedEstimates(Estimates):
    random_cov: Floats

    @property
    def variances(self) -> Floats:
        return np.append(self.random_cov[np.tril_indices(len(self.random_cov))], self.scale)


def response_cov(groups: Array, Z: Floats, weights: Floats, variances: Floats) -> Floats:
    """Return var(y). `variances` is the random covariance's lower triangle, then the residual's."""
    lower = np.zeros((Z.shape[1],) * 2)
    lower[np.tril_indices(len(lower))] = variances[:-1]
    shared = Z @ (lower + np.tril(lower, -1).T) @ Z.T
    return np.asarray((groups[:, None] == groups) * shared + np.diag(variances[-1] / weights))


def fit_mixed(
    y: Floats, X: Floats, groups: Array, Z: Floats, weights: Floats, *, reml: bool = True
) -> MixedEstimates:
    lower = np.tril_indices(Z.shape[1])

    def at(entries: Floats) -> MixedEstimates:
        root = np.zeros((Z.shape[1],) * 2)
        root[lower] = entries
        V = response_cov(groups, Z, weights, np.append((root @ root.T)[lower], 1.0))
        held = fit_gls(y, X, V, reml=reml)
        return MixedEstimates(**vars(held), random_cov=held.scale * root @ root.T)

    return at(maximise(lambda entries: at(entries).loglik, np.eye(Z.shape[1])[lower]))


def _information(groups: Array, Z: Floats, weights: Floats, variances: Floats) -> Floats:
    """Return the variances' expected information. The covariance is linear in them."""
    cov = response_cov(groups, Z, weights, variances)
    slopes = [response_cov(groups, Z, weights, unit) for unit in np.eye(len(variances))]
    solved = np.array([np.linalg.solve(cov, slope) for slope in slopes])
    return np.asarray(np.einsum("aij,bji->ab", solved, solved) / 2)


def refit_mixed(
    y: Floats,
    X: Floats,
    groups: Array,
    Z: Floats,
    weights: Floats,
    subsets: Sequence[Ints],
    *,
    contrasts: Floats | None = None,
    reml: bool = True,
) -> dict[str, Floats]:
    """Delete each subset and estimate everything again."""
    full = fit_mixed(y, X, groups, Z, weights, reml=reml)
    kept = [others(len(y), subset) for subset in subsets]
    refits = [fit_mixed(y[k], X[k], groups[k], Z[k], weights[k], reml=reml) for k in kept]
    measures = compare(full, list(refits), contrasts)
    changes = np.array([refit.variances - full.variances for refit in refits])
    information = _information(groups, Z, weights, full.variances)
    covs = [response_cov(groups, Z, weights, refit.variances) for refit in refits]
    logliks = [loglik(y, X, cov, r.coef, reml) for cov, r in zip(covs, refits, strict=True)]
    diagonals = np.array([np.append(np.diag(r.random_cov), r.scale) for r in (full, *refits)])
    return measures | {
        "dfbetas": measures["dfbeta"] / np.sqrt([np.diag(refit.cov) for refit in refits]),
        "likelihood_displacement": 2 * (full.loglik - np.array(logliks)),
        "cd_variance": ((changes @ information) * changes).sum(axis=1),
        "variance_ratios": diagonals[1:] / diagonals[0],
    }


def variance_step(
    resid: Floats,
    groups: Array,
    Z: Floats,
    weights: Floats,
    variances: Floats,
    subsets: Sequence[Ints],
) -> dict[str, Floats]:
    """Return the variances' part of cd and leverage, by a scoring step without each subset."""

    def step_and_information(rows: Ints) -> tuple[Floats, Floats]:
        def value(point: Floats) -> float:
            cov = response_cov(groups[rows], Z[rows], weights[rows], point)
            return loglik(resid[rows], np.zeros((len(rows), 1)), cov, np.zeros(1), False)

        nudges = 1e-5 * variances[-1] * np.eye(len(variances))
        score = [(value(variances + h) - value(variances - h)) / (2 * h.sum()) for h in nudges]
        information = _information(groups[rows], Z[rows], weights[rows], variances)
        return np.linalg.solve(information, score), information

    step, total = step_and_information(np.arange(len(resid)))
    deleted = [step_and_information(others(len(resid), subset)) for subset in subsets]
    return {
        "cd_variance": np.array([(step - rest) @ total @ (step - rest) for rest, _ in deleted]),
        "leverage": np.array([np.trace(np.linalg.solve(total, total - F)) for _, F in deleted]),
    }
