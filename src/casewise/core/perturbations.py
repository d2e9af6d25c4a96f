"""Local influence needs Delta, the observed information J and the slope h of each model."""

from dataclasses import dataclass

import numpy as np

from casewise._errors import InputError
from casewise._runtime import Job
from casewise._types import Floats
from casewise.core.basis import Coordinates
from casewise.core.design import Sample


@dataclass(frozen=True, eq=False)
class Covariates:
    """The terms of a perturbation of the covariates.

    Covariate j of row i has Delta = scales[j] * (pulls[i] * axes[j] - coef[j] * row i's Delta).
    """

    pulls: Floats
    axes: Floats
    coef: Floats
    scales: Floats


@dataclass(frozen=True, eq=False)
class Perturbation:
    """One scheme's derivatives, in the whitened coefficients and then any variances.

    Unit i has Delta = gains[i] * rows[i] * sizes, so the model's own rows serve, uncopied. A size
    of 0 marks a column that is no parameter. For covariates, the slope is scales * coef * slope[i].
    """

    rows: Floats
    gains: Floats
    sizes: Floats
    information: Floats
    slope: Floats
    unit: str  # "rows", "clusters" or "restrictions"
    covariates: Covariates | None = None


def dense_perturbation(
    delta: Floats, information: Floats, slope: Floats, unit: str
) -> Perturbation:
    return Perturbation(
        delta, np.ones(len(delta)), np.ones(len(information)), information, slope, unit
    )


def root_weights(sample: Sample) -> Floats:
    roots = sample.root_weights
    return np.ones(len(sample.positions)) if roots is None else roots


def response_spread(coordinates: Coordinates, sample: Sample, rows: Floats) -> float:
    """Return the standard deviation of the response less any offset, rebuilt from [Q e]."""
    return float(np.std(rows @ coordinates.lower[-1] / root_weights(sample), ddof=1))


def of_covariates(
    coordinates: Coordinates,
    rows: Floats,
    unweight: Floats,
    pulls: Floats,
    sd: float,
    by_sd: bool,
    job: Job,
) -> Covariates:
    to_coef, kept = coordinates.to_coef(), coordinates.kept
    scales = np.zeros(len(to_coef))
    to_design = np.asarray(np.linalg.inv(to_coef[kept]), np.float64)
    scales[kept] = _column_sds(rows, unweight, to_design, job) if by_sd else 1.0
    if not scales.any():
        raise InputError("Every column is an intercept or a dummy. Use scale=None to perturb them.")
    axes = np.nan_to_num(np.column_stack([sd * to_coef, np.zeros(len(to_coef))]))
    return Covariates(pulls, axes, np.nan_to_num(coordinates.coef()), scales)


def _column_sds(rows: Floats, unweight: Floats, to_design: Floats, job: Job) -> Floats:
    """Return the design's standard deviations, with 0 for a constant or a column of 0s and 1s."""
    p, n = len(to_design), len(rows)
    centre, sums, squares = unweight[0] * rows[0, :p] @ to_design, np.zeros(p), np.zeros(p)
    dummies = np.arange(p)
    for batch in job.batches("scaling", n, 500.0 * p):
        design = rows[batch, :p] @ to_design
        design *= unweight[batch, None]
        candidates = design[:, dummies]
        dummies = dummies[(np.abs(candidates * (candidates - 1)) < 1e-7).all(axis=0)]
        design -= centre
        sums += design.sum(axis=0)
        squares += np.einsum("ij,ij->j", design, design)
    sds = np.sqrt(np.maximum(squares - sums**2 / n, 0) / (n - 1))
    sds[dummies] = 0.0
    return np.where(sds > 1e-11 * np.abs(centre), sds, 0.0)
