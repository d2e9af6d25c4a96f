"""What local influence needs of each model: Delta, the observed information J, and the slope h."""

from dataclasses import dataclass, replace

import numpy as np

from casewise._errors import InputError
from casewise._kernels import glm
from casewise._runtime import Job
from casewise._types import Floats
from casewise.models.basis import weighted_gram
from casewise.models.glm.model import GlmModel
from casewise.models.linear import LinearModel
from casewise.models.mixed.local import MixedDerivatives
from casewise.models.mixed.model import MixedModel
from casewise.models.protocol import Model
from casewise.models.scores import GivenScores
from casewise.models.triangles import invert_lower


@dataclass(frozen=True, eq=False)
class Covariates:
    """Covariate j of row i has Delta = scales[j] * (pulls[i] * axes[j] - coef[j] * row i's own)."""

    pulls: Floats
    axes: Floats
    coef: Floats
    scales: Floats


@dataclass(frozen=True, eq=False)
class Perturbation:
    """The parameters are the whitened coefficients, and then any variances.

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


def perturbation(model: Model, scheme: str, by_sd: bool, job: Job) -> tuple[Model, Perturbation]:
    """With the model that it is of: a REML fit gives way to the ML one."""
    schemes: tuple[str, ...] = ()
    if isinstance(model, LinearModel):
        schemes = ("weights", "response", "covariates", *["restrictions"] * bool(model.prior))
        if scheme in schemes:
            return model, _linear(model, scheme, by_sd, job)
    elif isinstance(model, GlmModel):
        if scheme in (schemes := ("weights", "covariates")):
            return model, _generalised(model, scheme, by_sd, job)
    elif isinstance(model, MixedModel):
        if scheme in (schemes := ("weights", "response")):
            return _mixed(model, scheme, by_sd, job)
    elif isinstance(model, GivenScores) and scheme in (schemes := ("weights",)):
        return model, _dense(model.scores, np.eye(model.scale.rank), model.logliks, "rows")
    offer = (
        f"Use {' or '.join(map(repr, schemes))}." if schemes else "It has no local influence yet."
    )
    raise InputError(f"This model has no scheme {scheme!r}. {offer}")


def _dense(delta: Floats, information: Floats, slope: Floats, unit: str) -> Perturbation:
    return Perturbation(
        delta, np.ones(len(delta)), np.ones(len(information)), information, slope, unit
    )


def _root_weights(model: Model) -> Floats:
    roots = model.sample.root_weights
    return np.ones(len(model.sample.positions)) if roots is None else roots


def _linear(model: LinearModel, scheme: str, by_sd: bool, job: Job) -> Perturbation:
    m, n, p = model.scale.rows, len(model.sample.positions), model.scale.rank
    sd, sizes = model.coordinates.resid_norm / np.sqrt(m), np.append(np.ones(p), np.sqrt(m))
    information, rows = np.diag(np.append(np.ones(p), m / 2)), model.rows[:n]
    if model.prior is not None and scheme == "restrictions":
        lower = model.prior.lower
        nudges = np.linalg.norm(lower, axis=1) if by_sd else np.full(len(lower), 1 / sd)
        delta = nudges[:, None] * (invert_lower(lower).T @ model.rows[n:] * sizes)
        return _dense(delta, information, -delta[:, -1], "restrictions")
    resid = rows[:, -1] * np.sqrt(m)
    if scheme == "weights":
        sizes[-1] /= 2
        return Perturbation(rows, resid, sizes, information, (1 - resid**2) / 2, "rows")
    roots = _root_weights(model)
    if scheme == "response":
        gains = roots * (_response_sd(model, rows) if by_sd else 1.0) / sd
        return Perturbation(rows, gains, sizes, information, -gains * resid, "rows")
    pulls = roots * resid / sd
    covariates = _covariates(model, rows, 1 / roots, pulls, sd, by_sd, job)
    return Perturbation(rows, roots / sd, sizes, information, pulls, "rows", covariates)


def _response_sd(model: Model, rows: Floats) -> float:
    """Of the response less any offset. The last row of the factor gives it back, centred."""
    return float(np.std(rows @ model.coordinates.lower[-1] / _root_weights(model), ddof=1))


def _covariates(
    model: Model, rows: Floats, unweight: Floats, pulls: Floats, sd: float, by_sd: bool, job: Job
) -> Covariates:
    coordinates = model.coordinates
    to_coef, kept = coordinates.to_coef(), coordinates.kept
    scales = np.zeros(len(to_coef))
    to_design = np.asarray(np.linalg.inv(to_coef[kept]), np.float64)
    scales[kept] = _column_sds(rows, unweight, to_design, job) if by_sd else 1.0
    if not scales.any():
        raise InputError("Every column is an intercept or a dummy. Use scale=None to perturb them.")
    axes = np.nan_to_num(np.column_stack([sd * to_coef, np.zeros(len(to_coef))]))
    return Covariates(pulls, axes, np.nan_to_num(coordinates.coef()), scales)


def _column_sds(rows: Floats, unweight: Floats, to_design: Floats, job: Job) -> Floats:
    """Of the design, rebuilt a batch at a time; 0 for a constant or a column of 0s and 1s."""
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


def _generalised(model: GlmModel, scheme: str, by_sd: bool, job: Job) -> Perturbation:
    """The dispersion is held."""
    data, p, sd = model.data, model.scale.rank, np.sqrt(model.dispersion)
    observed = glm.observed_shares(data.family.codes, data.y, data.eta)
    information = np.eye(p + 1)
    information[:p, :p] = (
        weighted_gram(data.rows, np.sqrt(np.maximum(observed, 0)), job)
        - (
            weighted_gram(data.rows, np.sqrt(np.maximum(-observed, 0)), job)
            if observed.min() < 0
            else 0
        )
    )[:p, :p]
    resid, sizes = data.rows[:, -1] * np.sqrt(model.scale.divisor), np.append(np.ones(p), 0)
    if scheme == "weights":
        deviances = model.deviance_residuals() ** 2 / model.dispersion
        slope = data.family.saturated(data.y, data.prior, model.dispersion) - deviances / 2
        return Perturbation(data.rows, resid, sizes, information, slope, "rows")
    roots = 1 / data.scales / sd
    covariates = _covariates(model, data.rows, data.scales, roots * resid, sd, by_sd, job)
    return Perturbation(
        data.rows, roots * observed, sizes, information, roots * resid, "rows", covariates
    )


def _mixed(model: MixedModel, scheme: str, by_sd: bool, job: Job) -> tuple[Model, Perturbation]:
    response_sd = _response_sd(model, model.data.rows)
    if model.scale.unbiased:
        as_ml = replace(model, scale=replace(model.scale, unbiased=False))
        refit = as_ml.without(np.zeros(0, np.intp), np.eye(model.scale.rank), job)
        if refit is None or not refit.converged:
            raise InputError("Local influence needs the ML fit, and that does not converge.")
        model = refit
    derivatives, roots = MixedDerivatives(model.data), _root_weights(model)
    sd = model.coordinates.resid_norm / np.sqrt(model.scale.rows)
    if scheme == "weights":
        delta, logliks = derivatives.of_clusters()
        logliks += np.bincount(model.cluster_of, np.log(roots / sd))
        return model, _dense(delta, derivatives.information(), logliks, "clusters")
    delta = (
        derivatives.of_responses(model.cluster_of)
        * (roots * (response_sd if by_sd else 1.0) / sd)[:, None]
    )
    return model, _dense(delta, derivatives.information(), -delta[:, -1], "rows")
