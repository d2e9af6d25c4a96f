"""Multilevel meta-analysis: the screen's 5% test, for studies and for single effects."""

import warnings

import numpy as np
import pandas as pd
from publish import publish, table

import casewise as cw

SAMPLES = {8: 200, 40: 240}  # by the number of studies
NESTED, CROSSED = "(1 | study/effect)", "(1 | study/effect) + (1 | species)"
# The terms; the variances of a study, an effect and a species, where the median sampling variance
# is 0.05; and the correlation of one study's sampling errors.
MODELS = {
    "Nested, none in truth": (NESTED, (0, 0, 0), 0),
    "Nested, moderate": (NESTED, (0.03, 0.02, 0), 0),
    "Nested, large": (NESTED, (0.5, 0.2, 0), 0),
    "Nested, with a matrix": (NESTED, (0.1, 0.05, 0), 0.6),
    "Crossed": (CROSSED, (0.1, 0.05, 0.1), 0),
}
SHIFT = 4.0  # of a planted study, in the standard deviations of one of its effects


def sample(name, count, rng):
    """A table with a moderator that has no effect, its sampling covariance, and each row's SD."""
    _, (of_study, of_effect, of_species), correlation = MODELS[name]
    study = np.repeat(np.arange(count), rng.integers(1, 9, count))
    n, same = len(study), study[:, None] == study
    sds = np.sqrt(0.05 * rng.lognormal(0, 1.1, count)[study] * rng.lognormal(0, 0.5, n))
    species = rng.integers(count // 2 + 2, size=n)
    V = np.outer(sds, sds) * (correlation * same + (1 - correlation) * np.eye(n))
    total = V + of_study * same + of_effect * np.eye(n) + of_species * (species[:, None] == species)
    y, x = np.linalg.cholesky(total) @ rng.standard_normal(n), rng.standard_normal(n)
    columns = {"y": y, "x": x, "study": study, "effect": range(n), "species": species}
    return pd.DataFrame(columns), V, np.sqrt(total.diagonal())


def by_halves(screened, precisions):
    small, large = screened["p_value"] < 0.05, precisions > np.median(precisions)
    return small[~large].mean(), small[large].mean()


def levels(name, count):
    rng, found, formula = np.random.default_rng(count), [], f"y ~ x + {MODELS[name][0]}"
    for at in range(SAMPLES[count]):
        data, V, sds = sample(name, count, rng)
        fit, precisions = cw.fit(formula, data, variances=V), 1 / V.diagonal()
        own = cw.screen(fit, by="study", replicates=0)
        rates = np.full(7, np.nan)
        rates[:2] = by_halves(own, np.bincount(data.study, precisions))
        rates[4] = own["flagged"].any()
        if at % 2:  # the dearer screens take turns
            rates[5] = cw.screen(fit, by="study", null="robust", replicates=0)["flagged"].any()
        elif at % 4:
            rates[2:4] = by_halves(cw.screen(fit, by=cw.ROWS, replicates=0), precisions)
        else:
            data["y"] += SHIFT * sds * (data.study == 0)
            planted = cw.screen(cw.fit(formula, data, variances=V), by="study", replicates=0)
            rates[6] = planted["p_value"][0] < 0.05
        found.append(rates)
    return [name, count, *(f"{100 * rate:.1f}" for rate in np.nanmean(found, axis=0))]


if __name__ == "__main__":
    warnings.simplefilter("ignore", cw.FitWarning)
    rows = [levels(name, count) for name in MODELS for count in SAMPLES]
    header = ["Model", "Studies", "Small", "Large", "Small effects", "Large effects", "Any flag"]
    publish("validation.md", "multilevel_level", table([*header, "Robust", "Power"], rows))
