"""Fitting a generalised linear model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from casewise._errors import InputError, warn_of
from casewise._runtime import Job, chunks
from casewise._text import number
from casewise._types import Bools, Floats
from casewise.core.basis import orthonormalise
from casewise.core.design import Design, DesignSummary, prepare
from casewise.core.family import (
    Family,
    RowKind,
    binomial_response,
    checked_response,
    choose_family,
    dispersion_remarks,
)
from casewise.core.fit import Fit, checked_scale
from casewise.core.interface import BaseModel
from casewise.core.kinds import REGRESSION, ModelKind, then_robust_errors
from casewise.core.newton import Scorable
from casewise.core.sampled import fit_with_vcov
from casewise.models.absorbed.poisson import absorbed_poisson_model
from casewise.models.common import fit_fields
from casewise.models.glm.model import GlmModel, fit_from_eta
from casewise.models.glm.scoring import GlmData
from casewise.models.glm.separation import describe_separation
from casewise.models.linear import estimate_linear
from casewise.models.ratios import ratios_of
from casewise.models.shape import POISSON_LIMIT, describe_shape, standard_error


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GLMFit(Fit, tag="glm fit"):
    """A generalised linear model, with the attributes of every `Fit` and these.

    Attributes
    ----------
    family, link : str
        Their names.
    deviance : float
        Twice the log-likelihood below the saturated model's, times the dispersion.
    dispersion : float
        1 for the binomial, Poisson and negative binomial, and otherwise Pearson's estimate.
    shape : float or None
        Of the negative binomial, given or estimated. Infinite if the counts show no overdispersion.
    """

    family: str
    link: str
    deviance: float
    dispersion: float
    shape: float | None = None
    _shape_se: float | None = None  # of an estimate

    def _restored(self) -> None:
        if self.shape is None and isinstance(self._model, GlmModel):  # an older pickle lacks it
            vars(self)["shape"] = self._model.data.family.shape or None

    def _ratios(self) -> tuple[str, Bools] | None:
        return ratios_of(self, self.family, self.link)

    def _variance_lines(self) -> list[str]:
        spread = f"dispersion {number(self.dispersion)}"
        if self._shape_se is not None:
            spread = describe_shape(self.shape, self._shape_se)
        return [f"Deviance {number(self.deviance, 6)}, {spread}"]

    def _likelihood_lines(self) -> list[str]:
        return [] if self.family.startswith("quasi") else super()._likelihood_lines()


def fit_glm(
    y: ArrayLike,
    X: ArrayLike,
    family: str,
    *,
    link: str | None = None,
    shape: float | None = None,
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    absorb: ArrayLike | Mapping[str, ArrayLike] | None = None,
    vcov: str | Mapping[str, Any] | None = None,
    names: Sequence[str] | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fit a generalised linear model.

    Parameters
    ----------
    y : array_like of shape (n,) or (n, 2)
        The response. For the binomial: 0 and 1, booleans, two labels of which the later is a
        success, proportions with the trials as `weights`, or the columns [successes, failures].
        A row with a missing value in any argument is left out.
    X : array_like of shape (n, p) or (n,)
        The design. No intercept is added.
    family : str
        "binomial", "poisson", "negative_binomial", "quasibinomial", "quasipoisson", "gamma",
        "inverse_gaussian" or "gaussian". A quasi family has no likelihood, so `loglik` is NaN.
    link : str, optional
        "logit", "probit", "cloglog", "log", "identity", "sqrt", "inverse" or "inverse_squared",
        as suits the family. The default is R's.
    shape : float, optional
        Of the negative binomial, whose variance is ``mean + mean**2 / shape``. The default
        estimates it by maximum likelihood, in which a weight multiplies its row's term.
    weights : array_like of shape (n,), optional
        Prior weights, which divide the variance. A weight of 0 leaves the row out, and deleting a
        row deletes all of its weight.
    offset : array_like of shape (n,), optional
        A known part of the linear predictor.
    absorb : array_like of shape (n,), or dict of them, optional
        For the Poisson or quasi-Poisson with the log link: factors whose effects are absorbed, as
        in `fit_linear`. Rows that the fit would give a mean of zero are left out, as "separated".
    vcov : {"HC1", "HC2", "HC3"} or dict, optional
        Robust standard errors, or clustered ones as ``{"CRV1": labels}`` or ``{"CRV3": labels}``.
    names : sequence of p str, optional
        The coefficients' names. The default is X's column names, or x0, x1 and so on.
    threads : int, optional
        The most threads to use. The default is all that OpenMP offers. No result depends on it.
    progress : bool, optional
        Whether to show progress on standard error. The default does on a terminal, after 1 s.

    Returns
    -------
    GLMFit or LinearFit
        The latter for the Gaussian family with the identity link.

    Notes
    -----
    The rows are independent, with ``link(mean) = offset + X @ coef`` [1]_. `cov` comes from the
    expected information. The diagnostics are a linear model's, on the working weights and Pearson
    residuals, so a one-step deletion is one step of Fisher scoring [2]_.

    Under separation a coefficient is infinite. A `FitWarning` names it and the rows concerned, and
    `converged` is false.

    References
    ----------
    .. [1] McCullagh, P. and Nelder, J. A. (1989). Generalized Linear Models. Chapman and Hall.
    .. [2] Pregibon, D. (1981). Logistic regression diagnostics. Annals of Statistics 9, 705-724.

    Examples
    --------
    >>> import casewise as cw
    >>> cw.fit_glm([2, 4, 6, 10], [[1, 0], [1, 0], [1, 1], [1, 1]], "poisson").coef.round(3)
    array([1.099, 0.981])
    """
    chosen, trials, outcomes = choose_family(family, link, shape), None, None
    if chosen.name == "binomial":
        y, trials, outcomes = binomial_response(y, "y")
    with Job(threads, progress) as job:
        design = prepare(
            y, X, weights=weights, trials=trials, outcomes=outcomes, offset=offset, names=names,
            absorb=absorb, threads=job.threads,
        )  # fmt: skip
        return fit_with_vcov(lambda own: estimate_glm(own, chosen, job), design, vcov, job)


def estimate_glm(design: Design, family: Family, job: Job) -> Fit:
    if family.linear:
        return estimate_linear(design, job)
    if design.is_survey and family.name in ("binomial", "poisson"):
        family = replace(family, quasi=True)  # which has the same estimates, and counts no trials
    if design.absorbed:
        absorbed, design, doubts = absorbed_poisson_model(design, family, job)
        notes, deviance = absorbed.coordinates.doubts(design.names) + doubts, absorbed.deviance
        loglik = family.loglik(absorbed.y, absorbed.prior, deviance)
        rows = RowKind.of(absorbed.y, absorbed.prior)
        return glm_fit(design, absorbed, family, notes, False, deviance, loglik, rows)
    model, notes = glm_model(design, family, job)
    data, family = model.data, model.data.family
    loglik = family.loglik(data.y, data.prior, model.deviance)
    notes += (POISSON_LIMIT,) * (family.shape == np.inf)
    rows = RowKind.of(data.y, data.prior)
    fit = glm_fit(design, model, family, notes, model.separated, model.deviance, loglik, rows)
    if not family.free_shape:
        return fit
    return replace(fit, _shape_se=standard_error(family.shape, model.shape_scores.total))


def glm_fit(
    design: DesignSummary,
    model: BaseModel,
    family: Family,
    notes: tuple[str, ...],
    separated: bool,
    deviance: float,
    loglik: float,
    rows: RowKind,
) -> GLMFit:
    if not (separated or model.converged):
        notes += ("The fit did not converge. If the link can give impossible means, try another.",)
    warn_of(notes)
    pearson = model.coordinates.resid_norm**2
    remedy = f"family='quasi{family.name}' allows for it"
    # The negative binomial's shape is not estimated with absorbed effects, or on Dask.
    has_alternative = family.name == "poisson" and not model.scale.absorbed
    remedy += ", as does 'negative_binomial' for a table in memory." if has_alternative else "."
    fields = fit_fields(model, design.names, design.formula, notes)
    fields["converged"] = model.converged and not separated
    return GLMFit(
        **fields,
        loglik=loglik,
        family=family.title,
        link=family.link,
        deviance=deviance,
        dispersion=1.0 if family.known_dispersion else pearson / model.scale.divisor,
        shape=family.shape or None,
        _title=f"Generalised linear model ({family})",
        _remarks=dispersion_remarks(family, rows, pearson, model.scale.df, remedy),
    )


def glm_model(design: Design, family: Family, job: Job) -> tuple[GlmModel, tuple[str, ...]]:
    """Fit from least squares on the linked response, or else on a constant.

    If the model is separated, the last of its doubts says where.
    """
    y, prior, doubts = checked_response(family, design)
    if (family.free_shape or family.quasi) and not y.any():
        raise InputError(
            f"{design.response} is zero on every row, which tells nothing of its variance. The"
            f" {family.title} family needs a value above 0."
        )
    family = family.of_response(y, prior)
    for constant in (False, True):
        target = start_target(design, family, y, prior, constant)
        rows, coordinates = orthonormalise(design.X, target, design.sample.positions, None, job)
        checked_scale(design, coordinates, unbiased=True)
        data = at_start(design, family, y, prior, target, rows, coordinates.resid_norm)
        if is_possible(data, family, coordinates.rank, job):
            model = fit_from_eta(data, coordinates, np.eye(coordinates.rank), design.sample, job)
            if model.separated:
                doubts += (describe_separation(model, design.names, coordinates, job),)
            return model, model.coordinates.doubts(design.names) + doubts
    raise no_start(family)


def start_target(
    design: Design, family: Family, y: Floats, prior: Floats, constant: bool
) -> Floats:
    start, target = family.start(y, prior), np.zeros(len(design.y))
    target[design.sample.positions] = np.median(start) if constant else start
    return target if design.offset is None else target - design.offset


def at_start(
    design: Design,
    family: Family,
    y: Floats,
    prior: Floats,
    target: Floats,
    rows: Floats,
    resid_norm: float,
) -> GlmData:
    """Return the rows at the start, from the orthonormal `rows` [X target]. Overwrites `target`."""
    eta = design.used(target)
    for some in chunks(len(eta)):
        eta[some] -= rows[some, -1] * resid_norm
    if design.offset is not None:
        eta += design.used(design.offset)
    return GlmData(family, rows, np.ones(len(y)), y, prior, eta)


def is_possible(data: Scorable, family: Family, rank: int, job: Job) -> bool:
    return family.link in ("logit", "probit", "cloglog") or bool(
        np.isfinite(data.evaluate(np.zeros((1, rank)), None, job, measure=False)[0][0])
    )


def no_start(family: Family) -> InputError:
    return InputError(
        f"No coefficients were found that give possible means with the {family.link} link."
        " Add an intercept, or use the log link."
    )


GENERALISED_LINEAR = ModelKind(
    title="a generalised linear model",
    how="giving a family",
    needs=frozenset({"family"}),
    takes=REGRESSION | {"absorbed"},
    estimate=then_robust_errors(
        lambda design, request, job: estimate_glm(design, request.exponential_family, job)
    ),
)
