"""How often an audit's verdict accuses clean data or a placebo, and whether it names outliers.

The placebo laws are on the states in ../shared/data.
"""

import re
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from publish import publish, table

import casewise as cw

CASTLE = Path(__file__).parents[3] / "shared" / "data" / "castle_doctrine.csv"
DRAWS = 100
ACCUSATIONS = {
    "Units stand apart": r"stands? apart[:.]|not a code|Though it is",
    "Fewer than chance": r"than chance would",
    "The errors are wrong": r"The data show|unreliable|not valid",
}


def regression(n, errors, rng, planted=0, **options):
    """A finding with a t statistic near 2.5, beside one other covariate."""
    x, z = rng.standard_normal((2, n))
    group = np.arange(n) // 10
    noise = errors(rng, x, group)
    y = noise + 2.5 * noise.std() / n**0.5 * x + z
    y[:planted] += 10 * np.quantile(np.abs(noise - np.median(noise)), 0.68)
    return cw.fit("y ~ x + z", {"y": y, "x": x, "z": z, "group": group}, **options), None


def placebo(by, weights, rng):
    """A law that a random 10 of the 29 untreated states pass in random years."""
    data = pd.read_csv(CASTLE)
    data = data[data.groupby("sid")["post"].transform("max") == 0].reset_index(drop=True)
    states = rng.choice(data["sid"].unique(), 10, replace=False)
    years = dict(zip(states, rng.integers(2004, 2009, 10), strict=True))
    data["x"] = 1.0 * (data["year"] >= data["sid"].map(years))
    return cw.fit("l_homicide ~ x | sid + year", data, weights=weights, vcov={"CRV1": "sid"}), by


def normal(rng, x, group):
    return rng.standard_normal(len(x))


def t3(rng, x, group):
    return rng.standard_t(3, len(x))


def skewed(rng, x, group):
    return rng.lognormal(size=len(x))


def unequal(rng, x, group):
    return rng.normal(0, np.exp(x / 2))


def clustered(rng, x, group):
    return rng.standard_normal(len(x)) + rng.standard_normal(len(x))[group]


ERRORS = {
    "Normal": (normal, {}),
    "t with 3 df": (t3, {}),
    "Log-normal": (skewed, {}),
    "Unequal variances, HC3": (unequal, {"vcov": "HC3"}),
    "Unequal variances, the model's errors": (unequal, {}),
    "Clusters of 10, CRV1": (clustered, {"vcov": {"CRV1": "group"}}),
}
CLEAN = {
    f"{name}, {n:,} rows": partial(regression, n, errors, **options)
    for name, (errors, options) in ERRORS.items()
    for n in (100, 1000)
} | {
    f"Placebo laws, {weighting}, by {unit}": partial(placebo, by, weights)
    for weighting, weights in (("unweighted", None), ("weighted", "popwt"))
    for unit, by in (("row", None), ("state", "sid"))
}
PLANTED = {
    f"{name}, {n:,} rows": partial(regression, n, ERRORS[name][0], planted=3, **ERRORS[name][1])
    for name in ("Normal", "Clusters of 10, CRV1")
    for n in (100, 1000)
}


def verdicts(draw, seed):
    rng = np.random.default_rng(seed)
    for _ in range(DRAWS):
        with warnings.catch_warnings(action="ignore", category=cw.FitWarning):
            fit, by = draw(rng)
            audit = cw.audit(fit, coefficients="x", by=by, threads=1)
        yield " ".join(audit._finding()), audit


def percent(values):
    return f"{100 * np.mean(values):.0f}"


def accused(name):
    made = np.array(
        [
            [bool(re.search(pattern, text)) for pattern in ACCUSATIONS.values()]
            for text, _ in verdicts(CLEAN[name], len(name))
        ]
    )
    return [name, *map(percent, made.T), percent(made.any(axis=1))]


def named(name):
    outcomes = [
        ({0, 1, 2} <= set(audit.flagged_labels[:5].tolist()), "stand apart" in text)
        for text, audit in verdicts(PLANTED[name], len(name))
    ]
    return [name, *map(percent, np.transpose(outcomes))]


if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:
        clean = table(["Data", *ACCUSATIONS, "Any"], pool.map(accused, CLEAN))
        header = ["Three planted outliers", "All are named", "They are said to stand apart"]
        planted = table(header, pool.map(named, PLANTED))
    publish("validation.md", "verdicts", clean, planted)
