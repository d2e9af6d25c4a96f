from functools import partial

import numpy as np
import pytest

import casewise as cw
from casewise.reference import trials


def trial(n):
    rng = np.random.default_rng(0)
    design = trials.crossover_design(np.arange(n) % 2 == 0)
    pairs = design @ [4, 0.1, 0.1, 0] + rng.standard_normal((n, 1)) + rng.standard_normal((n, 2))
    labels = np.repeat(np.arange(n), 2), np.tile([1, 2], n), (design[:, :, 2].ravel() > 0) * 1
    return pairs, design, lambda: cw.fit_crossover(pairs.ravel(), *labels, reference=0)


def measurements(n):
    rng = np.random.default_rng(0)
    return rng.standard_normal((n, 5)) + rng.standard_normal((n, 1))


def perturbed_fit(pairs, design, subject, weight):
    """The ML fit is two regressions: on the subjects' sums, and on their differences."""
    weights, coef = np.where(np.arange(len(pairs)) == subject, weight, 1.0), np.empty(4)
    for side, columns in (([1, 1], [0, 3]), ([1, -1], [1, 2])):
        X, y = (side @ design)[:, columns], pairs @ side
        coef[columns] = np.linalg.lstsq(X * weights[:, None], y * weights)[0]
    return coef


def test_crossover_against_refits(race):
    pairs, design, fitting = trial(1000)
    fit, larger = fitting(), trial(10_000)[2]()
    ours, theirs = race(
        "Cross-over: perturb each of 1,000 subjects",
        lambda: fit.perturb(0.9).delta_beta,
        "Refits by `numpy.linalg.lstsq`",
        lambda: np.array([perturbed_fit(pairs, design, k, 0.9) for k in range(1000)]),
        200,
        tenfold=lambda: larger.perturb(0.9).delta_beta,
        rounds=51,
    )
    np.testing.assert_allclose(ours, theirs - fit.coef, atol=1e-12)


def refit_in_numpy(Y):
    n, p = Y.shape
    centred = Y - Y.mean(axis=0)
    S = centred.T @ centred / n
    variance = np.trace(S) / p
    correlation = (S.sum() / (p * variance) - 1) / (p - 1)
    determinant = variance**p * (1 - correlation) ** (p - 1) * (1 + (p - 1) * correlation)
    return variance, correlation, np.linalg.det(S) / determinant


def refit_in_casewise(Y):
    fit = cw.fit_equicorrelation(Y)
    return fit.variance, fit.correlation, fit.test().ratio


@pytest.mark.parametrize(
    ("name", "refit"),
    [("bare NumPy", refit_in_numpy), ("`cw.fit_equicorrelation`", refit_in_casewise)],
)
def test_equicorrelation_against_refits(race, name, refit):
    Y = measurements(1000)
    fit = cw.fit_equicorrelation(Y)

    def influence(fit=fit):
        result = fit.influence()
        return [result[f"sif_{name}"] for name in ("variance", "correlation", "test")]

    ours, theirs = race(
        "Equicorrelation: sample influence of 1,000 rows of 5",
        influence,
        f"Refits by {name}",
        lambda: np.array([refit(np.delete(Y, row, axis=0)) for row in range(1000)]),
        200,
        tenfold=partial(influence, cw.fit_equicorrelation(measurements(10_000))),
        rounds=51,
    )
    np.testing.assert_allclose(np.transpose(ours), 999 * (refit(Y) - theirs), atol=1e-9)
