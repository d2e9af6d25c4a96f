"""Fitting a mixed model."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from casewise._errors import InputError, warn_of
from casewise._options import check_flag
from casewise._runtime import Job
from casewise._types import Floats
from casewise.core.basis import orthonormalise
from casewise.core.design import Design, prepare
from casewise.core.family import Family, binomial_response, choose_family
from casewise.core.fit import checked_scale
from casewise.core.kinds import REGRESSION, FitRequest, ModelKind, then_robust_errors
from casewise.core.sampled import fit_with_vcov, refuse_unequal_sampling
from casewise.models.crossed.fit import crossed_glmm_fit, crossed_linear_fit
from casewise.models.glmm.fit import checked_nodes, glmm_model
from casewise.models.mixed.factors import factorise
from casewise.models.mixed.model import MixedModel
from casewise.models.mixed.optimum import at_zero_variance, maximise
from casewise.models.mixed.result import MixedFit, RandomPart, glmm_fit, mixed_fit
from casewise.models.mixed.terms import (
    absorbed_doubts,
    check_sizes,
    clusters_used,
    random_design,
    root_of,
)

__all__ = ["MixedFit", "estimate_mixed", "fit_mixed", "gaussian_fit"]


def fit_mixed(
    y: ArrayLike,
    X: ArrayLike,
    groups: ArrayLike | Mapping[str, ArrayLike],
    *,
    Z: ArrayLike | Mapping[str, ArrayLike] | None = None,
    family: str = "gaussian",
    link: str | None = None,
    shape: float | None = None,
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    reml: bool = True,
    nodes: int | None = None,
    vcov: str | Mapping[str, Any] | None = None,
    names: Sequence[str] | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> MixedFit:
    """Fit a mixed model, with one random term or with several, crossed or nested.

    Parameters
    ----------
    y : array_like of shape (n,)
        The response; a binomial one in any form that `fit_glm` takes. A row with a missing value
        in any argument is left out.
    X : array_like of shape (n, p) or (n,)
        The design of the fixed effects. No intercept is added.
    groups : array_like of shape (n,), or dict of them
        A cluster label for each row, of any type and in any order. A dict gives an independent
        random term for each of its names. Rows with one label are one level, so the classes of two
        schools need different labels. Two names with the same labels give uncorrelated effects.
    Z : array_like of shape (n, q) or (n,), or dict of them, optional
        The design of the random effects. The default is a random intercept; a Z of your own gets
        none added. With a dict of `groups`, a dict for some of the same names.
    family : {"gaussian", "binomial", "poisson", "negative_binomial", "gamma"}, default "gaussian"
        The response's law, given the random effects.
    link : str, optional
        For the binomial, "logit", which is the default, "probit" or "cloglog". For the gamma,
        "inverse", which is the default, or "log". The Gaussian takes only "identity", and the
        Poisson and negative binomial only "log".
    shape : float, optional
        Of the negative binomial. The default estimates it. The gamma's is always estimated.
    weights : array_like of shape (n,), optional
        Prior weights, which divide a row's variance given the random effects. Where a shape is
        estimated, they multiply its log-likelihood instead. 0 leaves it out.
    offset : array_like of shape (n,), optional
        A known part of the linear predictor.
    reml : bool, default True
        False gives maximum likelihood, which every family but the Gaussian always uses.
    nodes : int, optional
        For those, the nodes of the adaptive Gauss-Hermite rule for each random effect; 1 is
        Laplace's approximation. The default is 15, 7 or 3 for one, two or three effects, and
        then 1. Several terms take only 1.
    vcov : dict, optional
        Clustered standard errors, as ``{"CRV1": labels}`` or ``{"CRV3": labels}``. The clusters
        must be independent in the model.
    names : sequence of p str, optional
        The coefficients' names. The default is X's column names, or x0, x1 and so on.
    threads : int, optional
        The most threads to use. The default is all that OpenMP offers. No result depends on it.
    progress : bool, optional
        Whether to show progress on standard error. The default does on a terminal, after 1 s.

    Returns
    -------
    MixedFit
        Its clusters are the default units of the diagnostics. Of several factors, that is the one
        with most levels among those not nested in another, and `by` takes any of the names.

    Notes
    -----
    The linear predictor is ``offset + X @ coef + Z @ u``, where each cluster has its own normal u,
    with mean 0 and covariance `random_cov`. A Gaussian fit minimises the profiled deviance [1]_ by
    Newton's method. `cov` takes the variance parameters as known.

    A variance of 0, or a correlation of 1 or -1, is a valid estimate, and gives a `FitWarning`.

    References
    ----------
    .. [1] Bates, D., Maechler, M., Bolker, B. and Walker, S. (2015). Fitting linear mixed-effects
       models using lme4. Journal of Statistical Software 67(1), 1-48.

    Examples
    --------
    >>> import numpy as np, casewise as cw
    >>> exam = cw.datasets.exam()
    >>> Z = np.column_stack([np.ones(4059), exam["standLRT"]])
    >>> X = np.column_stack([Z, exam["sex"] == "M"])
    >>> cw.fit_mixed(exam["normexam"], X, exam["school"], Z=Z).coef.round(5)
    array([ 0.06389,  0.55275, -0.17576])
    """
    if groups is None:
        raise InputError("groups is None. Pass a cluster label for each row.")
    chosen, trials, outcomes = choose_family(family, link, shape), None, None
    if chosen.name == "binomial":
        y, trials, outcomes = binomial_response(y, "y")
    with Job(threads, progress) as job:
        design = prepare(
            y, X, groups=groups, Z=Z, weights=weights, trials=trials, outcomes=outcomes,
            offset=offset, names=names, threads=job.threads,
        )  # fmt: skip
        reml = check_flag(reml, "reml")
        return fit_with_vcov(
            lambda own: estimate_mixed(own, chosen, reml, nodes, job), design, vcov, job
        )


def estimate_mixed(design: Design, family: Family, reml: bool, nodes: object, job: Job) -> MixedFit:
    refuse_unequal_sampling(
        design, None,
        "A mixed model cannot take sampling weights, as its random effects would need their own."
        " Leave out the random terms, or the weights.",
    )  # fmt: skip
    if not family.linear:
        return _generalised(design, family, nodes, job)
    if nodes is not None:
        raise InputError("nodes is for mixed models that are not Gaussian. Leave it out.")
    fit = gaussian_fit(design, reml, job)
    warn_of(fit.notes)
    return fit


def _generalised(design: Design, family: Family, nodes: object, job: Job) -> MixedFit:
    if design.terms:
        return crossed_glmm_fit(design, family, nodes, job)
    assert design.groups is not None
    members, cluster_of, labels = clusters_used(design.groups, design.sample.positions)
    random = random_design(design, design.Z, design.z_names, None, len(cluster_of), job)
    count = checked_nodes(family, nodes, len(random[2]))
    model, loglik, notes, remarks = glmm_model(
        design, family, count, members, cluster_of, random, job
    )
    part = RandomPart(random[2], model.to_random, model.optimum.root, np.nan)
    data = model.optimum.data
    error = None if data.shape is None else data.shape.standard_error(model.shape_information)
    return glmm_fit(design, model, part, labels, data.family, count, loglik, notes, remarks, error)


def gaussian_fit(design: Design, reml: bool, job: Job, held: Floats | None = None) -> MixedFit:
    """Fit a linear model. `held` fixes the effects' covariance over the residual variance."""
    if design.terms:
        return crossed_linear_fit(design, reml, job, held)
    assert design.groups is not None
    members, cluster_of, labels = clusters_used(design.groups, design.sample.positions)
    root_weights = design.root_weights()
    z, to_random, random_names = random_design(
        design, design.Z, design.z_names, root_weights, len(members), job
    )
    check_sizes(int(members.sizes.max()), len(random_names), design.groups.name)
    rows, coordinates = orthonormalise(
        design.X, design.response_less_offset(), design.sample.positions, root_weights, job
    )
    scale = checked_scale(design, coordinates, unbiased=reml)
    absorbed = (
        absorbed_doubts(factorise(z, rows, members, job)[0]) if len(members) < rows.shape[1] else ()
    )
    if coordinates.resid_norm == 0:
        solution = at_zero_variance(z, rows, members, job)
    else:
        given = None if held is None else root_of(held, to_random)
        solution = maximise(z, rows, members, scale.count, reml, job, given)
    coordinates = coordinates.divided_by(solution.lower)
    model = MixedModel(
        solution.data, cluster_of, to_random, solution.log_det, design.sample, design.groups,
        coordinates, scale, (*random_names, "residual"), solution.converged,
    )  # fmt: skip

    random = RandomPart(random_names, to_random, solution.data.root, solution.log_det)
    return mixed_fit(design, model, random, labels, absorbed)


@then_robust_errors
def _from_request(design: Design, request: FitRequest, job: Job) -> MixedFit:
    nodes = request.options["nodes"]
    return estimate_mixed(design, request.exponential_family, request.reml, nodes, job)


LINEAR_MIXED = ModelKind(
    title="a linear mixed model",
    how="adding a term such as (1 | g)",
    needs=frozenset({"random"}),
    takes=REGRESSION,
    estimate=_from_request,
)
GENERALISED_MIXED = ModelKind(
    title="a generalised linear mixed model",
    how="giving a family and a term such as (1 | g)",
    needs=frozenset({"random", "family"}),
    takes=REGRESSION | {"nodes"},
    estimate=_from_request,
)
