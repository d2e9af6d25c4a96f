"""The level and the power of a GEE's screens, and how well one step predicts a refit.

The responses have the model's means and variances, and a normal copula correlates them.
"""

import warnings

import numpy as np
import pandas as pd
from publish import publish, table
from scipy import special, stats

import casewise as cw
from casewise._runtime import Job

SAMPLES, SPOILT, STEPPED = 200, 50, 3
# The family, the working correlation, the clusters, their fewest and most rows, and the intercept.
DESIGNS = [
    ("quasigaussian", "exchangeable", 20, (4, 4), 0),
    ("quasigaussian", "unstructured", 100, (5, 5), 0),
    ("quasigaussian", "independent", 100, (1, 10), 0),
    ("binomial", "exchangeable", 300, (4, 4), -2),
    ("binomial", "unstructured", 300, (4, 4), -3),
    ("binomial", "independent", 200, (1, 10), -2),
    ("binomial", "ar1", 60, (30, 30), -1),
    ("poisson", "ar1", 100, (5, 5), -1.5),
    ("poisson", "exchangeable", 200, (1, 10), 1),
    ("gamma", "exchangeable", 100, (4, 4), 0),
]


def responses(family, eta, chances):
    if family == "binomial":
        return (chances > special.expit(-eta)) * 1.0
    if family == "poisson":
        return stats.poisson.ppf(chances, np.exp(eta))
    if family == "gamma":
        return np.exp(eta) * special.gammaincinv(2, chances) / 2
    return eta + special.ndtri(chances)


def fitted(rng, family, structure, count, sizes, intercept, shift=0.0):
    """Cluster 0 has the most rows, and its linear predictor is raised by `shift`."""
    most = sizes[1]
    lags = np.abs(np.subtract.outer(np.arange(most), np.arange(most)))
    root = np.linalg.cholesky(0.6**lags if structure == "ar1" else np.where(lags, 0.5, 1))
    lengths = np.append(most, rng.integers(sizes[0], most + 1, count - 1))
    g, t = np.nonzero(np.arange(most) < lengths[:, None])
    chances = special.ndtr(rng.standard_normal((count, most)) @ root.T)[g, t]
    data = pd.DataFrame({"g": g, "t": t, "arm": g % 2, "x": rng.standard_normal(len(g))})
    eta = intercept + 0.4 * data.arm + 0.3 * data.x + shift * (g == 0)
    return cw.fit(
        "y ~ x + arm", data.assign(y=responses(family, eta, chances)), family=family,
        link="log" if family == "gamma" else None, correlation=structure, groups="g", times="t",
    )  # fmt: skip


def flags(fit):
    return [cw.screen(fit, null=null)["flagged"] for null in ("model", "robust")]


def step_errors(fit):
    """Each cluster's relative error of one step, as casewise takes it and with the rest held."""
    model, refits = fit._model, cw.deletion(fit, method="refit").dfbeta
    scores, information = model.unit_scores(model.cluster_members, Job())
    held = np.linalg.solve(np.eye(fit.rank) - information, scores[:, :, None])[:, :, 0]
    steps = np.array([cw.deletion(fit).dfbeta, held @ model.coordinates.to_coef().T])
    return np.linalg.norm((steps - refits) / fit.se, axis=2) / np.linalg.norm(
        refits / fit.se, axis=1
    )


def line(design):
    rng, (family, structure, count, sizes, intercept) = np.random.default_rng(1), design
    fits = [fit for _ in range(SAMPLES) if (fit := fitted(rng, *design)).converged]
    level = np.mean([[own.any() for own in flags(fit)] for fit in fits], axis=0)
    shift = 5.0 if family in ("quasigaussian", "binomial") else 3.0
    power = np.mean(
        [[own[0] for own in flags(fitted(rng, *design, shift))] for _ in range(SPOILT)], axis=0
    )
    errors = np.nanmedian(np.hstack([step_errors(fit) for fit in fits[:STEPPED]]), axis=1)
    rows = sizes[0] if sizes[0] == sizes[1] else f"{sizes[0]} to {sizes[1]}"
    return [
        f"{family}, intercept {intercept}", structure, f"{count} of {rows}", len(fits),
        *(f"{share:.1%}" for share in level), *(f"{share:.0%}" for share in power),
        *(f"{error:.2%}" for error in errors),
    ]  # fmt: skip


if __name__ == "__main__":
    warnings.simplefilter("ignore", cw.FitWarning)
    header = [
        "Family", "Working correlation", "Clusters", "Samples", "Any false flag", "If robust",
        "Shifted cluster found", "If robust", "Error of one step", "With the rest held",
    ]  # fmt: skip
    publish("validation.md", "gee", table(header, [line(design) for design in DESIGNS]))
