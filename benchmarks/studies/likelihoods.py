"""The 5% test in multinomial, zero-inflated and parametric survival models, under each model."""

import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import product

import numpy as np
import pandas as pd
from publish import publish, table
from scipy import special

import casewise as cw

SAMPLES = {100: 200, 1000: 40}  # by the number of rows
ERRORS = {
    "weibull": lambda rng, n: np.log(rng.exponential(size=n)),
    "lognormal": lambda rng, n: rng.normal(size=n),
    "loglogistic": lambda rng, n: rng.logistic(size=n),
}


def choices(data, rng):
    utilities = np.outer(data.x, [0, 0.6, -0.6]) + rng.gumbel(size=(len(data), 3))
    return data.assign(y=utilities.argmax(axis=1)), "y", {"family": "multinomial"}


def counts(family):
    def draw(data, rng):
        spread = 1 if family == "poisson" else rng.gamma(3, 1 / 3, len(data))
        counted = rng.random(len(data)) > special.expit(0.5 * data.z - 0.7)
        y = rng.poisson(np.exp(1.3 + 0.4 * data.x) * spread) * counted
        return data.assign(y=y), "y", {"family": family, "zero": "~ z"}

    return draw


def times(family):
    def draw(data, rng):
        """The censoring depends on x, and takes about a third of the rows."""
        time = np.exp(0.4 * data.x + 0.6 * ERRORS[family](rng, len(data)))
        end = rng.exponential(2.5 * np.exp(-0.4 * data.x))
        data = data.assign(y=np.minimum(time, end), died=time < end)
        return data, "Surv(y, died)", {"family": family}

    return draw


def visits(data, rng):
    """Each time is known to lie between two visits, or after the last."""
    time = np.exp(0.4 * data.x + 0.6 * ERRORS["weibull"](rng, len(data)))
    before = np.minimum(np.floor(3 * time) / 3, 2)
    data = data.assign(y=before, after=(before + 1 / 3).where(time < 2))
    return data, "Surv(y, after, type='interval2')", {"family": "weibull"}


MODELS = {
    "Multinomial": choices,
    "Zero-inflated Poisson": counts("poisson"),
    "Zero-inflated negative binomial": counts("negative_binomial"),
    "Weibull": times("weibull"),
    "Log-normal": times("lognormal"),
    "Log-logistic": times("loglogistic"),
    "Weibull, in intervals": visits,
}


def one_sample(name, n, rng):
    data = pd.DataFrame({"x": rng.normal(size=n), "z": rng.normal(size=n), "g": np.arange(n) // 5})
    data, response, options = MODELS[name](data, rng)
    fit = cw.fit(f"{response} ~ x + z", data, **options)
    rows, groups, robust = (
        cw.screen(fit, replicates=0, rng=rng, **asked)
        for asked in ({}, {"by": "g"}, {"null": "robust"})
    )
    small, is_far = (rows["p_value"] < 0.05) + 0 * rows["p_value"], np.abs(data.x) > 1.28
    found = [small[~is_far].mean(), small[is_far].mean()]
    found += [((groups["p_value"] < 0.05) + 0 * groups["p_value"]).mean()]
    found += [rows["flagged"].any() + 0 * found[0], robust["flagged"].any()]
    if name == "Multinomial":
        return [*found, np.nan]
    # One response is a hundred times the largest of all.
    data.loc[0, "y"] = 100 * data.y.max()
    data.loc[0, "after"] = np.nan
    spoilt = cw.fit(f"{response} ~ x + z", data, **options)
    return [*found, cw.screen(spoilt, null="robust", replicates=0, rng=rng)["flagged"][0]]


def levels(case, share=1.0):
    (name, n), rng = case, np.random.default_rng(case[1])
    with warnings.catch_warnings(action="ignore", category=cw.FitWarning):
        found = [one_sample(name, n, rng) for _ in range(int(SAMPLES[n] * share))]
    return [name, n, *(f"{100 * rate:.1f}".replace("nan", "") for rate in np.mean(found, axis=0))]


if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:
        lines = pool.map(levels, product(MODELS, SAMPLES))
        header = ["Model", "Rows", "Central", "Outer", "Groups", "Any flag", "Robust", "Planted"]
        publish("validation.md", "likelihoods_level", table(header, lines))
