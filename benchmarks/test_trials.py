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
    fit = fitting()
    ours, theirs = race(
        "Cross-over: perturb each of 1,000 subjects",
        lambda: fit.perturb(0.9).delta_beta,
        "Refits by `numpy.linalg.lstsq`",
        lambda: np.array([perturbed_fit(pairs, design, k, 0.9) for k in range(1000)]),
        200,
        rounds=51,
    )
    np.testing.assert_allclose(ours, theirs - fit.coef, atol=1e-12)


def test_equicorrelation_against_refits(race):
    Y = measurements(1000)
    fit, masses = cw.fit_equicorrelation(Y), (1 - np.eye(1000)) / 999
    ours, theirs = race(
        "Equicorrelation: influence of 1,000 rows of 5",
        lambda: fit.influence()["sif_correlation"],
        "Refits in NumPy",
        lambda: np.array([trials.equicorrelation(Y, others)[1] for others in masses]),
        200,
        rounds=51,
    )
    np.testing.assert_allclose(ours, 999 * (fit.correlation - theirs), atol=1e-9)


def crossover_work(n):
    fitting = trial(n)[2]
    return lambda: fitting().perturb(0.9)["likelihood_displacement"]


def equicorrelation_work(n):
    Y = measurements(n)
    return lambda: cw.fit_equicorrelation(Y).influence()["sif_correlation"]


@pytest.mark.parametrize(
    ("name", "work"), [("Cross-over", crossover_work), ("Equicorrelation", equicorrelation_work)]
)
def test_time_is_linear(race, name, work):
    large, small = race(
        f"{name}: fit and diagnose 1e6 subjects",
        work(1_000_000),
        "Ten times the same at 1e5",
        work(100_000),
        None,
        rounds=5,
        peer_rounds=9,
        share=0.1,
    )
    assert np.isfinite(large).sum() == 10 * np.isfinite(small).sum() == 1_000_000
