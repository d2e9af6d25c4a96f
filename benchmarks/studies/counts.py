"""The 5% test with an estimated shape or dispersion, and whether an outlier can hide behind it."""

import sys
import warnings
import zlib
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from publish import publish, table
from scipy.special import expit

import casewise as cw

SAMPLES = {30: 200, 300: 40}  # for so many groups
PLAIN, ONE_TERM, CROSSED = "y ~ x", "y ~ x + (1 | g)", "y ~ x + (1 | g) + (1 | item)"
TRIALS = "cbind(y, trials - y) ~ x"


class Case(NamedTuple):
    formula: str
    family: str
    draw: Any  # from a generator, the linear predictor and the trials to a response
    link: str | None = None


def negative_binomial(mean, shape):
    return lambda rng, eta, _: rng.poisson(rng.gamma(shape, mean * np.exp(eta) / shape))


def linear_variance(mean, dispersion):
    return lambda rng, eta, _: rng.negative_binomial(
        mean * np.exp(eta) / (dispersion - 1), 1 / dispersion
    )


def in_clumps(rng, eta, _):
    """Neyman's type A: a Poisson number of Poisson clumps."""
    return rng.poisson(2 * rng.poisson(2.5 * np.exp(eta)))


def underdispersed(rng, eta, _):
    trials = 12 * np.exp(eta)
    return rng.binomial((trials + rng.random(len(eta))).astype(int), 0.5)


def tweedie(rng, eta, _):
    return rng.gamma(2 * rng.poisson(2 * np.exp(eta)), 0.01)


def gamma(shape):
    return lambda rng, eta, _: rng.gamma(shape, np.exp(eta) / shape)


def beta_binomial(rng, eta, trials):
    total = (trials - 3) / 2  # for a dispersion of 3
    return rng.binomial(trials, rng.beta(total * expit(eta - 1), total * expit(1 - eta)))


def in_pairs(rng, eta, trials):
    return 2 * rng.binomial(trials // 2, expit(eta - 1))


def without_replacement(rng, eta, trials):
    good = (2 * trials * expit(eta - 1) + rng.random(len(eta))).astype(int)
    return rng.hypergeometric(good, 2 * trials - good, trials)


def beta(rng, eta, _):
    return rng.beta(8 * expit(eta - 1), 8 * expit(1 - eta))


NB, QP, QB = "negative_binomial", "quasipoisson", "quasibinomial"
CASES = {
    "Negative binomial, mean 5, shape 2": Case(PLAIN, NB, negative_binomial(5, 2)),
    "The same, mean 0.5, shape 0.5": Case(PLAIN, NB, negative_binomial(0.5, 0.5)),
    "The same, mean 200, shape 10": Case(PLAIN, NB, negative_binomial(200, 10)),
    "The same, on Poisson counts": Case(PLAIN, NB, negative_binomial(5, 1e9)),
    "Quasi-Poisson: negative binomial, dispersion 4": Case(PLAIN, QP, linear_variance(5, 4)),
    "The same, mean 0.3, dispersion 2": Case(PLAIN, QP, linear_variance(0.3, 2)),
    "Quasi-Poisson: clumps, dispersion 3": Case(PLAIN, QP, in_clumps),
    "Quasi-Poisson: Poisson": Case(PLAIN, QP, negative_binomial(5, 1e9)),
    "Quasi-Poisson: binomial, dispersion 0.5": Case(PLAIN, QP, underdispersed),
    "Quasi-Poisson: amounts with zeros": Case(PLAIN, QP, tweedie),
    "Quasi-Poisson, absorbed effects": Case("y ~ x | item", QP, linear_variance(5, 4)),
    "Quasi-binomial: beta-binomial, dispersion 3": Case(TRIALS, QB, beta_binomial),
    "Quasi-binomial: pairs, dispersion 2": Case(TRIALS, QB, in_pairs),
    "Quasi-binomial: hypergeometric, dispersion 0.5": Case(TRIALS, QB, without_replacement),
    "Quasi-binomial: beta proportions": Case(PLAIN, QB, beta),
    "Quasi-binomial: yes or no": Case(PLAIN, QB, lambda r, eta, _: r.binomial(1, expit(eta - 2))),
    "Negative binomial, one term": Case(ONE_TERM, NB, negative_binomial(5, 2)),
    "Negative binomial, crossed": Case(CROSSED, NB, negative_binomial(5, 2)),
    "Gamma, one term": Case(ONE_TERM, "gamma", gamma(3), "log"),
    "Gamma, crossed": Case(CROSSED, "gamma", gamma(3), "log"),
}


def sample(case, rng, groups):
    """Groups of 1 to 10 rows, crossed with 12 items."""
    g = np.repeat(np.arange(groups), rng.integers(1, 11, groups))
    x, item, trials = rng.standard_normal(len(g)), *rng.integers([0, 4], [12, 21], (len(g), 2)).T
    eta = x / 2 + ("| g" in case.formula) * rng.normal(0, 0.6, groups)[g]
    eta += ("| item" in case.formula) * rng.normal(0, 0.4, 12)[item]
    y = case.draw(rng, eta, 2 * trials)
    return {"y": y, "x": x, "g": g, "item": item, "trials": 2 * trials}


def fitted(case, data):
    with warnings.catch_warnings(action="ignore", category=cw.FitWarning):
        return cw.fit(case.formula, data, family=case.family, link=case.link, threads=1)


def rates(name, groups, count):
    case, rng = CASES[name], np.random.default_rng(zlib.crc32(f"{name} {groups}".encode()))
    below, flags = [[], [], []], []
    for _ in range(count):
        fit = fitted(case, sample(case, rng, groups))
        rows, whole = (
            cw.screen(fit, by=by, replicates=0, rng=rng, threads=1) for by in (cw.ROWS, "g")
        )
        small, sizes = whole["p_value"] < 0.05, whole["size"]
        below[0].extend(rows["p_value"] < 0.05)
        below[1].extend(small[sizes <= 3])
        below[2].extend(small[sizes >= 8])
        with warnings.catch_warnings(action="ignore", category=cw.FitWarning):
            robust = cw.screen(fit, null="robust", replicates=0, rng=rng, threads=1)
        flags.append([own["flagged"].any() for own in (rows, whole, robust)])
    return [*map(np.mean, below), *np.mean(flags, axis=0)]


def study(name, share=1.0):
    counts = {groups: max(round(share * count), 2) for groups, count in SAMPLES.items()}
    cells = [f"{100 * rate:.1f}" for own in counts.items() for rate in rates(name, *own)]
    print(name, *cells, file=sys.stderr, flush=True)
    return [name, *cells]


def hidden(count=200):
    """A count of 1,000 among 20 whose mean is 5: its p-value, with each shape."""
    case, rng, found = Case("y ~ 1", NB, None), np.random.default_rng(0), []
    for _ in range(count):
        y = np.append(1000, negative_binomial(5, 5)(rng, np.zeros(19), None))
        fit = fitted(case, {"y": y})
        held = cw.fit_glm(y, np.ones(20), NB, shape=fit.shape)
        found.append([cw.screen(own, replicates=0)["p_value"][0] for own in (fit, held)])
    others, own = np.median(found, axis=0)
    return (
        "A count of 1,000 stands among 19 with a mean and a shape of 5. Its median p-value is"
        f" {others:.1g} with the other rows' shape, and would be {own:.1g} with the fit's own."
    )


if __name__ == "__main__":
    columns = ["Rows", "Groups of 1-3", "8-10", "Any flag: rows", "Groups", "Robust"]
    header = [
        f"{groups} groups. {own}" if k == 0 else own
        for groups in SAMPLES
        for k, own in enumerate(columns)
    ]
    with ProcessPoolExecutor() as pool:
        rows = list(pool.map(study, CASES))
    publish("validation.md", "counts", table(["Model", *header], rows), hidden())
