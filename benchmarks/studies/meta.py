"""Meta-analysis: the 5% test, beside the usual rule that a studentised residual passes 1.96."""

import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import product

import numpy as np
from publish import publish, table

import casewise as cw

SAMPLES = {8: 1500, 20: 600, 100: 150}  # by the number of studies
# The variance between studies, where the median sampling variance is 0.05; and its estimator.
MODELS = {
    "Common effect": (0, 0),
    "Random, none in truth": (0, "REML"),
    "Random, moderate": (0.03, "REML"),
    "Random, large": (0.5, "REML"),
    "Random, large, DL": (0.5, "DL"),
}
SHIFT = 4.0  # of a planted study, in its own standard deviations


def levels(name, count):
    (between, method), rng, found = MODELS[name], np.random.default_rng(count), []
    for _ in range(SAMPLES[count]):
        variances = 0.05 * rng.lognormal(0, 1.2, count)
        sds, large = np.sqrt(variances + between), variances < np.median(variances)
        y = rng.standard_normal(count) * sds
        fit = cw.fit_meta(y, variances, tau2=method)
        own, robust = (cw.screen(fit, null=null, replicates=0) for null in ("model", "robust"))
        small = own["p_value"] < 0.05
        usual = np.abs(cw.deletion(fit, method="refit")["student_resid"]) > 1.96
        y[0] += SHIFT * sds[0]
        planted = cw.screen(cw.fit_meta(y, variances, tau2=method), replicates=0)["p_value"][0]
        flags = own["flagged"].any(), robust["flagged"].any()
        found.append(
            [small[~large].mean(), small[large].mean(), usual[large].mean(), *flags, planted < 0.05]
        )
    return [name, count, *(f"{100 * rate:.1f}" for rate in np.mean(found, axis=0))]


def quietly(case):
    with warnings.catch_warnings(action="ignore", category=cw.FitWarning):
        return levels(*case)


if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:
        rows = pool.map(quietly, product(MODELS, SAMPLES))
        header = [
            "Model",
            "Studies",
            "Small",
            "Large",
            "Large, by 1.96",
            "Any flag",
            "Robust",
            "Power",
        ]
        publish("validation.md", "meta_level", table(header, rows))
