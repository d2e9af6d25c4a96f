"""Fitting a generalised linear model."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from casewise._errors import InputError, warn_of
from casewise._runtime import Job
from casewise._text import number
from casewise.models.base import Fit, checked_scale, covariance
from casewise.models.basis import orthonormalise
from casewise.models.design import Design, prepare
from casewise.models.family import (
    Family,
    binomial_response,
    checked_response,
    choose_family,
    dispersion_remarks,
)
from casewise.models.glm.model import GlmModel, settle
from casewise.models.glm.scoring import GlmData
from casewise.models.linear import estimate_linear

SEPARATION = (
    "Separation: some rows are fitted perfectly in the limit, so a coefficient is infinite and the"
    " one shown is only where the fit stopped."
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GLMFit(Fit):
    """A generalised linear model. Besides the attributes of every `Fit` it has:

    Attributes
    ----------
    family, link
        Their names.
    deviance
        Twice the log-likelihood below the saturated model's, times the dispersion.
    dispersion
        1 for counts and proportions, and otherwise Pearson's estimate.
    """

    family: str
    link: str
    deviance: float
    dispersion: float

    def _variance_lines(self) -> list[str]:
        return [f"Deviance {number(self.deviance, 6)}, dispersion {number(self.dispersion)}"]


def fit_glm(
    y: ArrayLike,
    X: ArrayLike,
    family: str,
    *,
    link: str | None = None,
    shape: float | None = None,
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    names: Sequence[str] | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fit a generalised linear model. A Gaussian one with the identity link is a `LinearFit`.

    Parameters
    ----------
    y
        For the binomial: 0 and 1, booleans, two labels of which the later is a success,
        proportions with the trials as `weights`, or the two columns [successes, failures].
    family
        "binomial", "poisson", "negative_binomial", "gamma", "inverse_gaussian" or "gaussian".
    link
        "logit", "probit", "cloglog", "log", "identity", "sqrt", "inverse" or "inverse_squared",
        as suits the family. The default is R's.
    shape
        Of the negative binomial, whose variance is ``mean + mean**2 / shape``.
    weights
        Prior weights, which divide the variance. Deleting a row deletes all of its weight.
    X, offset, names, threads, progress
        As in `fit_linear`.

    Examples
    --------
    >>> import casewise as cw
    >>> cw.fit_glm([2, 4, 6, 10], [[1, 0], [1, 0], [1, 1], [1, 1]], "poisson").coef.round(3)
    array([1.099, 0.981])
    """
    chosen, trials = choose_family(family, link, shape), None
    if chosen.name == "binomial":
        y, trials = binomial_response(y, "y")
    with Job(threads, progress) as job:
        design = prepare(
            y, X, weights=weights, trials=trials, offset=offset, names=names, threads=job.threads
        )
        return estimate_glm(design, chosen, job)


def estimate_glm(design: Design, family: Family, job: Job) -> Fit:
    if family.linear:
        return estimate_linear(design, job)
    model, notes = glm_model(design, family, job)
    if model.separated:
        notes += (SEPARATION,)
    elif not model.converged:
        notes += ("The fit did not converge. If the link can give impossible means, try another.",)
    warn_of(notes)
    data, pearson = model.data, model.coordinates.resid_norm**2
    return GLMFit(
        coef=model.coordinates.coef(),
        cov=covariance(model),
        names=design.names,
        loglik=family.loglik(data.y, data.prior, model.deviance),
        converged=model.converged and not model.separated,
        formula=design.formula,
        notes=notes,
        family=family.name,
        link=family.link,
        deviance=model.deviance,
        dispersion=1.0 if family.known_dispersion else model.dispersion,
        _title=f"Generalised linear model ({family})",
        _remarks=dispersion_remarks(family, data.prior, pearson, model.scale.df),
        _model=model,
    )


def glm_model(design: Design, family: Family, job: Job) -> tuple[GlmModel, tuple[str, ...]]:
    """The fit starts from least squares on the linked response, or else on its linked mean."""
    y, prior, doubts = checked_response(family, design)
    positions = design.sample.positions
    offset = np.zeros(1) if design.offset is None else design.used(design.offset)

    start = family.start(y, prior)
    for constant in (False, True):
        target = np.zeros(len(design.y))
        target[positions] = (np.full(len(y), np.median(start)) if constant else start) - offset
        rows, coordinates = orthonormalise(design.X, target, positions, None, job)
        checked_scale(design, coordinates, unbiased=True)
        eta = design.used(target) + offset - rows[:, -1] * coordinates.resid_norm
        data = GlmData(family, rows, np.ones(len(y)), y, prior, eta)
        zero = np.zeros((1, coordinates.rank))
        if family.link in ("logit", "probit", "cloglog") or np.isfinite(
            data.evaluate(zero, None, job, measure=False)[0][0]
        ):
            model = settle(data, coordinates, np.eye(coordinates.rank), design.sample, job)
            return model, model.coordinates.doubts(design.names) + doubts
    raise InputError(
        f"No coefficients were found that give possible means with the {family.link} link."
        " Add an intercept, or use the log link."
    )
