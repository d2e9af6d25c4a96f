"""Small, awkward regressions whose first coefficient a few units can overturn."""

import warnings
from dataclasses import replace

import numpy as np

import casewise as cw
from casewise._runtime import Job
from casewise.core.targets import bind_one
from casewise.core.wald import WaldTest
from casewise.influence.overturning.coefficient_test import CoefficientTest
from casewise.influence.units import choose_units
from casewise.reference.overturning import CountFinding, Finding


def codes(values):
    """In order of first appearance, as casewise counts units."""
    _, first, places = np.unique(values, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[places]


def column(rng, n):
    return [
        lambda: rng.standard_normal(n),
        lambda: rng.standard_t(2, n),
        lambda: rng.lognormal(0, 1, n),
        lambda: rng.integers(0, 3, n) * 1.0,  # ties
        lambda: rng.permutation(n) % 2 * 1.0,
    ][rng.integers(5)]()


def awkward(seed, units=(8, 28), plain_errors=False):
    rng = np.random.default_rng(seed)
    count, clustered = rng.integers(*units), rng.random() < 0.35
    sizes = rng.integers(1, rng.integers(2, 9), count) if clustered else np.ones(count, int)
    owners = codes(rng.permutation(np.repeat(np.arange(count), sizes)))
    n, factors = len(owners), []
    X = [column(rng, n) for _ in range(rng.choice([1, 1, 2, 2, 3]))]
    for _ in range(rng.choice([0, 0, 0, 1, 2])):  # rare dummies
        X.append(1.0 * np.isin(owners, rng.choice(count, rng.integers(1, 5))))
    if rng.random() < 0.35:
        nested = clustered and n > 2 * count and rng.random() < 0.6
        factors.append(owners if nested else codes(rng.integers(0, rng.integers(2, n // 3 + 2), n)))
        factors += [codes(rng.integers(0, 2, n))] * (rng.random() < 0.3)
    elif rng.random() < 0.85:
        X.append(np.ones(n))
    y = column(rng, n) if rng.random() < 0.7 else rng.uniform(-1, 1, n)
    weights = rng.lognormal(0, rng.choice([0, 0, 0.5, 2]), n)
    vcov, clusters = rng.choice([None, None, None, "HC1", "HC3", "CRV1", "CRV1"]), None
    if plain_errors:
        vcov = None
    elif vcov == "CRV1":
        clusters = owners if clustered and rng.random() < 0.7 else codes(rng.integers(0, count, n))
    finding = Finding(y, np.column_stack(X), weights, owners, factors, vcov, clusters)
    now, wanted = finding.tests([[]]), rng.choice([-1, 1]) * rng.uniform(0.1, 5.5)
    shift = np.nan_to_num(wanted * now.se - now.estimate)
    return replace(finding, y=y + shift * X[0] + 1e-6 * rng.standard_normal(n) * (seed % 2))


def awkward_counts(seed, units=(8, 26)):
    """A logistic or Poisson finding. Its rows carry from next to no information to a great deal."""
    rng = np.random.default_rng(seed)
    count, clustered, is_logistic = rng.integers(*units), rng.random() < 0.35, rng.random() < 0.6
    sizes = rng.integers(1, rng.integers(2, 7), count) if clustered else np.ones(count, int)
    owners = codes(rng.permutation(np.repeat(np.arange(count), sizes)))
    n = len(owners)
    X = [column(rng, n) for _ in range(rng.choice([1, 1, 1, 2, 2, 3]))]
    X = [values / (values.std() or 1) for values in X]
    if rng.random() < 0.15:  # a rare dummy
        X.append(1.0 * np.isin(owners, rng.choice(count, rng.integers(2, 6))))
    X = np.column_stack(X + [np.ones(n)] * (rng.random() < 0.8))
    trials = np.ceil(rng.lognormal(rng.choice([-9, 1, 2, 3, 5]), rng.choice([0, 0, 0.7]), n))
    size = rng.choice([1, 3, 6, 12]) / np.sqrt(trials.sum())  # the larger ones near separation
    eta = (X @ rng.normal(0, [2 * size, *[0.5] * (X.shape[1] - 1)])).clip(-8, 8)
    eta += rng.choice([0, 0, 1]) * rng.standard_normal(n) / np.sqrt(trials)
    if is_logistic:
        y = rng.binomial(trials.astype(int), 1 / (1 + np.exp(-eta))) / trials
    else:
        y = rng.poisson(trials * np.exp(eta.clip(max=4))) / trials
    return CountFinding(y, X, trials, owners, is_logistic=is_logistic)


def fitted_counts(finding):
    """The fit and its `by`, or None if some coefficient is not finite."""
    family = "binomial" if finding.is_logistic else "poisson"
    with warnings.catch_warnings(action="ignore"):
        try:
            fit = cw.fit_glm(finding.y, finding.X, family, weights=finding.weights)
        except cw.InputError:
            return None
    if not (fit.converged and np.isfinite(fit.coef).all() and abs(fit.coef[0]) > 1e-9):
        return None
    return fit, None if finding.units.max() + 1 == len(finding.y) else finding.units


def fitted(finding):
    """The fit and its `by`, or None if it has no usable first coefficient."""
    vcov = finding.vcov if finding.clusters is None else {finding.vcov: finding.clusters}
    absorb = {f"f{k}": own for k, own in enumerate(finding.factors)} or None
    with warnings.catch_warnings(action="ignore"):
        try:
            fit = cw.fit_linear(
                finding.y, finding.X, weights=finding.weights, absorb=absorb, vcov=vcov
            )
        except cw.InputError:
            return None
    if not (fit.se[0] > 1e-5 and finding.tests([[]]).se[0] > 1e-5):
        return None
    return fit, None if finding.units.max() + 1 == len(finding.y) else finding.units


def coefficient_test(fit, by, goal, name=None):
    vcov = fit._sandwich.vcov if fit._sandwich else None
    units = choose_units(fit._model, by)
    return CoefficientTest(
        fit._model, units, bind_one(fit, name or fit.names[0], "name"), goal, WaldTest(vcov), Job(1)
    )
