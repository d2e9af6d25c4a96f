"""False flags and power of the screen of a survey with unequal weights and unlike units."""

import warnings

import numpy as np
from publish import publish, table
from scipy import special

import casewise as cw

SAMPLES, SHIFTED, SHIFT = 100, 20, 8  # the shift is in standard deviations of the units' effects
ROW_SAMPLES = 1000  # the screen of rows is quick, and its rates are near the aim
FAMILIES = {"Linear": "gaussian", "Logistic": "binomial", "Poisson": "poisson"}
DESIGNS = {"30 units of 20 to 80 rows": (30, 20, 80), "150 units of 2 to 12 rows": (150, 2, 12)}
EFFECT = 0.3


def sample(rng, family, count, least, most, shift=0.0):
    """Strata of two units. The weights vary widely, and follow a covariate."""
    psu = np.repeat(np.arange(count), rng.integers(least, most + 1, count))
    x = rng.standard_normal(len(psu)) + rng.standard_normal(count)[psu] / 2
    z = rng.random(len(psu)) < rng.beta(2, 4, count)[psu]
    effects = EFFECT * rng.standard_normal(count)
    effects[0] = EFFECT * shift or effects[0]
    eta = x / 2 + z / 2 + effects[psu] + rng.standard_normal(count)[psu // 2] * EFFECT / 3
    if family == "gaussian":
        y = eta + rng.standard_normal(len(psu))
    elif family == "poisson":
        y = rng.poisson(np.exp(eta))
    else:
        y = rng.binomial(1, special.expit(eta - 1.5))
    weights = 30_000 * rng.lognormal(0, 0.8, len(psu)) / (1 + 2 * z)
    return {"y": y, "x": x, "z": z, "w": weights, "psu": psu, "stratum": psu // 2}


def rates(family, design, rng):
    def fitted(data):
        vcov = {"CRV1": "psu", "strata": "stratum"}
        return cw.fit("y ~ x + z", data, family=family, weights="w", vcov=vcov)

    def flags(seed, shift=0.0):
        fit = fitted(sample(rng, family, *design, shift))
        return cw.screen(fit, by="psu", null="robust", rng=seed, replicates=0)["flagged"]

    of_rows = []
    for seed in range(ROW_SAMPLES):
        rows = cw.screen(fitted(sample(rng, family, *design)), rng=seed, replicates=0)
        of_rows.append([np.mean(rows["p_value"] < 0.05), rows["flagged"].any()])
    clean = np.mean([flags(seed).any() for seed in range(SAMPLES)])
    caught = np.mean([flags(seed, SHIFT)[0] for seed in range(SHIFTED)])
    return [f"{100 * rate:.1f}" for rate in (*np.mean(of_rows, axis=0), clean, caught)]


if __name__ == "__main__":
    warnings.simplefilter("ignore", cw.FitWarning)
    rng = np.random.default_rng(0)
    rows = [
        [model, title, *rates(family, design, rng)]
        for model, family in FAMILIES.items()
        for title, design in DESIGNS.items()
    ]
    titles = ["Rows with p < 0.05", "Any row flagged", "Any unit flagged"]
    publish(
        "validation.md",
        "designs",
        "The rates are in percent. The weights are lognormal about 30,000, and the units' effects"
        f" are normal with a standard deviation of {EFFECT}. Rows get the default screen, in"
        f" {ROW_SAMPLES:,} samples. Units get that of `audit`, in {SAMPLES}. The last column is of"
        f" {SHIFTED} samples in which one unit is shifted by {SHIFT} of those deviations, and gives"
        " how often it is flagged.",
        table(["Model", "Design", *titles, "Power"], rows),
    )
