"""The 5% test with absorbed effects and with instruments."""

import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from publish import publish, table

import casewise as cw

MODELS = {
    "Absorbed effects": ("y ~ x + z | firm + year", {}, 400),
    "Poisson, mean about 2": ("count ~ x + z | firm + year", {"family": "poisson"}, 100),
    "Poisson, mean about 0.3": ("rare ~ x + z | firm + year", {"family": "poisson"}, 100),
    "Instruments": ("plain ~ x | d ~ z + other", {}, 400),
    "Instruments, absorbed": ("outcome ~ 1 | firm + year | d ~ z + other", {}, 400),
    "The same, F near 10": ("feeble ~ 1 | firm + year | weak ~ z + other", {}, 400),
}


def sample(rng):
    """60 firms, each seen in 2 to 10 years. `shared` makes d and `weak` endogenous."""
    firm, year = np.nonzero(np.arange(10) < rng.integers(2, 11, 60)[:, None])
    x, z, other, shared, noise = rng.standard_normal((5, len(firm)))
    effects, error = rng.standard_normal(60)[firm] / 2 + np.sin(year) / 3, shared + noise
    d, weak = z + other / 2 + shared, (z + other / 2) / 4.5 + shared
    return {
        "firm": firm, "year": year, "x": x, "z": z, "other": other, "d": d, "weak": weak,
        "y": x + effects + noise, "plain": x + d + error, "outcome": d + effects + error,
        "feeble": weak + effects + error,
        "count": rng.poisson(1.7 * np.exp(effects + x / 3)),
        "rare": rng.poisson(0.25 * np.exp(effects + x / 3)),
    }  # fmt: skip


def rates(name):
    (formula, options, count), rng, found = MODELS[name], np.random.default_rng(len(name)), []
    for _ in range(count):
        with warnings.catch_warnings(action="ignore", category=cw.FitWarning):
            fit = cw.fit(formula, sample(rng), **options)
        found.append([])
        for by in (cw.ROWS, "firm", "year"):
            result = cw.screen(fit, by=by, replicates=0, rng=rng)
            found[-1] += [
                np.mean(result["p_value"][result["cd"] > 0] < 0.05),
                result["flagged"].any(),
            ]
    return [name, count, *(f"{100 * rate:.1f}" for rate in np.mean(found, axis=0))]


if __name__ == "__main__":
    header = [
        own for units in ("Rows", "Firms", "Years") for own in (f"{units}: p < 0.05", "Any flag")
    ]
    with ProcessPoolExecutor() as pool:
        rows = list(pool.map(rates, MODELS))
    publish("validation.md", "panels", table(["Model", "Samples", *header], rows))
