"""Fitting a mixed model."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from casewise._errors import InputError, listing, warn_of
from casewise._grouping import Grouping, Members, renumbered
from casewise._options import check_flag
from casewise._runtime import Job
from casewise._text import number
from casewise._types import Array, Floats, Ints
from casewise.models.base import Fit, checked_scale, covariance, gaussian_loglik
from casewise.models.basis import Coordinates, orthonormalise
from casewise.models.design import Design, DesignSummary, prepare
from casewise.models.family import Family, binomial_response, choose_family
from casewise.models.glmm.fit import checked_nodes, glmm_model
from casewise.models.interface import BaseModel
from casewise.models.mixed.factors import at_zero_variance, factorise, maximise
from casewise.models.mixed.model import MixedModel


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MixedFit(Fit, tag="mixed fit"):
    """A mixed model with q random effects, with the attributes of every `Fit` and these.

    Attributes
    ----------
    random_cov : ndarray of shape (q, q)
        The covariance of a cluster's random effects.
    random_names : tuple of q str
        Their names.
    residual_variance : float
        The variance of a row of weight 1, given its cluster's effects. 1 unless Gaussian.
    groups : ndarray of shape (clusters,)
        The labels of the clusters used, in order of first appearance.
    reml : bool
        Whether the variances are REML estimates.
    singular : bool
        Whether `random_cov` is singular: a variance of 0, or a correlation of 1 or -1.
    family, link : str
        Their names.
    nodes : int or None
        The quadrature's nodes for each random effect. None if Gaussian.
    """

    family: str
    link: str
    nodes: int | None
    random_cov: Floats
    random_names: tuple[str, ...]
    residual_variance: float
    groups: Array
    reml: bool
    singular: bool

    def _variance_lines(self) -> list[str]:
        sds = np.sqrt(np.diag(self.random_cov))
        spreads = [f"{name} {number(sd)}" for name, sd in zip(self.random_names, sds, strict=True)]
        if self.nodes is None:
            spreads.append(f"residual {number(self.residual_variance**0.5)}")
        lines = [f"Standard deviations: {', '.join(spreads)}"]
        pairs = [
            f"{self.random_names[j]} with {self.random_names[i]}"
            f" {self.random_cov[i, j] / (sds[i] * sds[j]):.3f}"
            for i in range(len(sds))
            for j in range(i)
            if sds[i] * sds[j] > 0
        ]
        return lines + ([f"Correlations: {', '.join(pairs)}"] if pairs else [])


def fit_mixed(
    y: ArrayLike,
    X: ArrayLike,
    groups: ArrayLike,
    *,
    Z: ArrayLike | None = None,
    family: str = "gaussian",
    link: str | None = None,
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    reml: bool = True,
    nodes: int | None = None,
    names: Sequence[str] | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> MixedFit:
    """Fit a mixed model with one grouping factor and correlated random effects.

    Parameters
    ----------
    y : array_like of shape (n,)
        The response; a binomial one in any form that `fit_glm` takes. A row with a missing value
        in any argument is left out.
    X : array_like of shape (n, p) or (n,)
        The design of the fixed effects. No intercept is added.
    groups : array_like of shape (n,)
        A cluster label for each row, of any type and in any order.
    Z : array_like of shape (n, q) or (n,), optional
        The design of the random effects. The default is a random intercept; a Z of your own gets
        none added.
    family : {"gaussian", "binomial", "poisson"}, default "gaussian"
        The response's law, given the random effects.
    link : str, optional
        For the binomial, "logit", which is the default, "probit" or "cloglog". The Gaussian takes
        only "identity", and the Poisson only "log".
    weights : array_like of shape (n,), optional
        Prior weights, which divide a row's variance given the random effects. 0 leaves it out.
    offset : array_like of shape (n,), optional
        A known part of the linear predictor.
    reml : bool, default True
        False gives maximum likelihood, which the binomial and Poisson families always use.
    nodes : int, optional
        For those two, the nodes of the adaptive Gauss-Hermite rule for each random effect; 1 is
        Laplace's approximation. The default is 15, 7 or 3 for one, two or three effects, and
        then 1.
    names : sequence of p str, optional
        The coefficients' names. The default is X's column names, or x0, x1 and so on.
    threads : int, optional
        The most threads to use. The default is all that OpenMP offers. No result depends on it.
    progress : bool, optional
        Whether to show progress on standard error. The default does on a terminal, after 1 s.

    Returns
    -------
    MixedFit
        Its clusters are the default units of the diagnostics.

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
    chosen, trials, outcomes = choose_family(family, link, None), None, None
    if chosen.name == "binomial":
        y, trials, outcomes = binomial_response(y, "y")
    with Job(threads, progress) as job:
        design = prepare(
            y, X, groups=groups, Z=Z, weights=weights, trials=trials, outcomes=outcomes,
            offset=offset, names=names, threads=job.threads,
        )  # fmt: skip
        return estimate_mixed(design, chosen, check_flag(reml, "reml"), nodes, job)


def estimate_mixed(design: Design, family: Family, reml: bool, nodes: object, job: Job) -> MixedFit:
    if not family.linear:
        return _generalised(design, family, nodes, job)
    if nodes is not None:
        raise InputError("nodes is for binomial and Poisson models. Leave it out.")
    fit = gaussian_fit(design, reml, job)
    warn_of(fit.notes)
    return fit


def _generalised(design: Design, family: Family, nodes: object, job: Job) -> MixedFit:
    assert design.groups is not None
    members, cluster_of, labels = clusters_used(design.groups, design.sample.positions)
    random = random_design(design, None, len(cluster_of), job)
    count = checked_nodes(family, nodes, len(random[2]))
    model, loglik, notes, remarks = glmm_model(
        design, family, count, members, cluster_of, random, job
    )
    singular = not model.optimum.root.diagonal().all()
    notes += variance_doubts(model.converged, singular)
    warn_of(notes)
    root = model.to_random @ model.optimum.root
    rule = "Laplace" if count == 1 else f"{count} nodes"
    return MixedFit(
        coef=model.coordinates.coef(),
        cov=covariance(model),
        names=design.names,
        loglik=loglik,
        converged=model.converged,
        formula=design.formula,
        notes=notes,
        family=family.name,
        link=family.link,
        nodes=count,
        random_cov=root @ root.T,
        random_names=random[2],
        residual_variance=1.0,
        groups=labels,
        reml=False,
        singular=singular,
        _title=f"Mixed model ({family}, {rule})",
        _remarks=remarks,
        _model=model,
    )


def gaussian_fit(design: Design, reml: bool, job: Job, held: Floats | None = None) -> MixedFit:
    """`held` is a random effects' covariance over the residual variance, to keep as it is."""
    assert design.groups is not None
    members, cluster_of, labels = clusters_used(design.groups, design.sample.positions)
    root_weights = design.root_weights()
    z, to_random, random_names = random_design(design, root_weights, len(members), job)
    check_sizes(int(members.sizes.max()), len(random_names), design.groups.name)
    rows, coordinates = orthonormalise(
        design.X, design.response_less_offset(), design.sample.positions, root_weights, job
    )
    scale = checked_scale(design, coordinates, unbiased=reml)
    absorbed = (
        absorbed_doubts(factorise(z, rows, members, job)[0]) if len(members) < rows.shape[1] else ()
    )
    if coordinates.resid_norm == 0:
        found = at_zero_variance(z, rows, members, job)
    else:
        given = None if held is None else _root_of(held, to_random)
        found = maximise(z, rows, members, scale.count, reml, job, given)
    coordinates = coordinates.divided_by(found.lower)
    model = MixedModel(
        found.data, cluster_of, to_random, found.log_det, design.sample, design.groups,
        coordinates, scale, (*random_names, "residual"), found.converged,
    )  # fmt: skip

    random = RandomPart(random_names, to_random, found.data.root, found.log_det)
    return mixed_fit(design, model, random, labels, absorbed)


@dataclass(frozen=True, eq=False)
class RandomPart:
    """The random effects of a linear mixed model, in the symbols of `ClusterFactors`."""

    names: tuple[str, ...]
    to_random: Floats
    root: Floats
    log_det: float


def check_sizes(largest: int, effects: int, name: str) -> None:
    if largest <= effects:
        raise InputError(
            f"No cluster of {name} has more rows than its {effects} random effect(s), so their"
            " variance cannot be told from the residual variance. Use fewer random effects, or a"
            " linear model."
        )


def mixed_fit(
    design: DesignSummary,
    model: BaseModel,
    random: RandomPart,
    labels: Array,
    absorbed: tuple[str, ...],
) -> MixedFit:
    coordinates, scale, reml = model.coordinates, model.scale, model.scale.unbiased
    singular = not random.root.any(axis=0).all()
    notes = coordinates.doubts(design.names) + (
        absorbed or variance_doubts(model.converged, singular)
    )
    variance = coordinates.resid_norm * coordinates.resid_norm / scale.count
    root = random.to_random @ random.root
    log_det = random.log_det - design.log_weights() + reml * coordinates.log_det
    return MixedFit(
        coef=coordinates.coef(),
        cov=covariance(model),
        names=design.names,
        loglik=gaussian_loglik(coordinates.resid_norm, scale.count, log_det),
        converged=model.converged,
        formula=design.formula,
        notes=notes,
        family="gaussian",
        link="identity",
        nodes=None,
        random_cov=variance * root @ root.T,
        random_names=random.names,
        residual_variance=variance,
        groups=labels,
        reml=reml,
        singular=singular,
        _title=f"Linear mixed model ({'REML' if reml else 'ML'})",
        _model=model,
    )


def _root_of(cov: Floats, to_random: Floats) -> Floats:
    from_random = np.linalg.inv(to_random)
    values, axes = np.linalg.eigh(from_random @ cov @ from_random.T)
    return np.ascontiguousarray(axes * np.sqrt(np.where(values > 1e-12, values, 0.0)))


def check_several(clusters: int, name: str) -> None:
    if clusters < 2:
        raise InputError(
            f"{name} has only one cluster among the rows used. A mixed model needs at least two;"
            " use a linear model."
        )


def clusters_used(groups: Grouping, positions: Ints) -> tuple[Members, Ints, Array]:
    """The clusters that keep a row: their members, each row's cluster, and their labels."""
    codes = groups.codes if len(positions) == len(groups.codes) else groups.codes[positions]
    members, present, codes = renumbered(codes, len(groups.labels))
    check_several(len(present), groups.name)
    return members.sharing(positions), codes, groups.labels[present]


def random_design(
    design: Design, root_weights: Floats | None, clusters: int, job: Job
) -> tuple[Floats, Floats, tuple[str, ...]]:
    """z = Z @ to_random, with z'z = clusters * I, so that units and origins vanish."""
    Z = np.ones((len(design.y), 1)) if design.Z is None else design.Z
    names = design.z_names or ("Intercept",)
    if not design.used(Z).any():
        raise InputError("Every column of Z is zero. Supply at least one that is not.")
    # Any response will do, as only the design's columns are kept.
    rows, coordinates = orthonormalise(Z, design.y, design.sample.positions, root_weights, job)
    return rows[:, :-1] * np.sqrt(clusters), checked_to_random(coordinates, names, clusters), names


def checked_to_random(coordinates: Coordinates, names: tuple[str, ...], clusters: int) -> Floats:
    if coordinates.rank < len(names):
        aliased = np.delete(np.array(names, object), coordinates.kept)
        raise InputError(
            f"The random effects {listing(aliased)} are combinations of the others in Z."
            " Leave them out."
        )
    return np.asarray(coordinates.to_coef() * np.sqrt(clusters))


def absorbed_doubts(factors: Floats) -> tuple[str, ...]:
    """From the factors of orthonormal rows. It takes a fixed effect for each cluster."""
    clusters, q, _ = factors.shape
    overlaps = factors[:, :, :q].mT @ factors[:, :, q:-1]
    if np.linalg.eigvalsh((overlaps @ overlaps.mT).sum(axis=0))[-1] < clusters * (1 - 1e-9):
        return ()
    return ("The fixed effects absorb a random effect, so the data do not identify its variance.",)


def variance_doubts(converged: bool, singular: bool) -> tuple[str, ...]:
    if not converged:
        return ("The variances did not converge; the residual variation may be all but zero.",)
    if singular:
        return ("The fit is singular: a variance is 0, or a correlation is 1 or -1 (boundary).",)
    return ()
