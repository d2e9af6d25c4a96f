"""Fitting a meta-analysis."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from casewise._arrays import as_vector
from casewise._errors import InputError, listing, warn_of
from casewise._runtime import Job
from casewise._text import number, p_value_clause
from casewise._types import Floats
from casewise.core.arguments import by_name
from casewise.core.basis import orthonormalise
from casewise.core.batches import DesignArrays
from casewise.core.design import Design, prepare
from casewise.core.fit import Fit, checked_scale, with_vcov
from casewise.core.kinds import FitRequest, ModelKind
from casewise.core.sandwich import KNAPP_HARTUNG, Vcov, checked_vcov
from casewise.models.common import fit_fields
from casewise.models.meta.heterogeneity import METHODS
from casewise.models.meta.model import MetaModel, fit_studies, independent_variances
from casewise.models.meta.sums import Sums
from casewise.models.mixed.result import RandomTerm


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MetaFit(Fit, tag="meta-analysis fit"):
    """A meta-analysis, with the attributes of every `Fit` and these.

    Its `loglik` is the restricted one if REML estimates `tau2`, with the constant that metafor has.

    Attributes
    ----------
    tau2 : float
        The variance between studies. 0 in a common-effect model. With random terms, it is the
        variance that they together add to an effect, averaged over the effects.
    i2 : float
        The share of the variation that `tau2` makes up, from 0 to 1. NaN if a random term is more
        than an intercept, as the share then differs from effect to effect.
    q, q_p_value : float
        Cochran's test that there is none, beyond what the moderators explain.
    random_terms : tuple of RandomTerm
        The covariance and predicted effects of each random term of a multilevel model, in the order
        written. Empty if the formula has none.
    """

    tau2: float
    i2: float
    q: float
    q_p_value: float
    random_terms: tuple[RandomTerm, ...] = ()

    def _heterogeneity_lines(self) -> list[str]:
        return [f"Between studies: variance {number(self.tau2)}, I2 {self.i2:.1%}"]

    def _variance_lines(self) -> list[str]:
        return [
            *self._heterogeneity_lines(),
            f"Cochran's Q {number(self.q)} on {self.n_obs - self.rank:,} degrees of freedom,"
            f" {p_value_clause(self.q_p_value)}",
        ]


@dataclass(frozen=True, eq=False)
class MetaArrays(DesignArrays, tag="meta-analysis arrays"):
    """A batch's arrays, in the order of `fit_meta`."""

    has_design: bool

    def _of_one_term(self, new: Any) -> dict[str, Any]:
        given = by_name(new, ["y", "variances", *["X"] * self.has_design], self.arguments.others)
        return given if self.has_design else given | {"X": _intercept(given["y"])}


def _intercept(y: ArrayLike) -> Floats:
    return np.ones(len(as_vector(y, "y")))


def fit_meta(
    y: ArrayLike,
    variances: ArrayLike,
    X: ArrayLike | None = None,
    *,
    tau2: str | float = "REML",
    offset: ArrayLike | None = None,
    vcov: str | Mapping[str, Any] | None = None,
    names: Sequence[str] | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> MetaFit:
    """Fit a meta-analysis: effects with known sampling variances, and any moderators.

    Parameters
    ----------
    y : array_like of shape (n,)
        Each study's effect. A study with a missing value in any argument is left out.
    variances : array_like of shape (n,)
        Their sampling variances: the squares of their standard errors.
    X : array_like of shape (n, p) or (n,), optional
        The design of a meta-regression. The default is an intercept; an X of your own gets none
        added.
    tau2 : {"REML", "ML", "PM", "DL", "HE", "HS", "SJ"} or float, default "REML"
        How to estimate the variance between studies: by restricted or full likelihood; or as Paule
        and Mandel, DerSimonian and Laird, Hedges, Hunter and Schmidt, or Sidik and Jonkman do. A
        number fixes it, and 0 gives the common-effect model.
    offset : array_like of shape (n,), optional
        A known part of each effect.
    vcov : {"knha", "HC1", "HC2", "HC3"} or dict, optional
        "knha" gives Knapp and Hartung's standard errors and t tests. The others are robust errors,
        or clustered ones as ``{"CRV1": labels}`` or ``{"CRV3": labels}``.
    names : sequence of p str, optional
        The coefficients' names. The default is X's column names, or x0, x1 and so on.
    threads : int, optional
        The most threads to use. The default is all that OpenMP offers. No result depends on it.
    progress : bool, optional
        Whether to show progress on standard error. The default does on a terminal, after 1 s.

    Returns
    -------
    MetaFit
        Its rows are the studies.

    Notes
    -----
    A study's effect is normal, with the mean ``X @ coef`` and its sampling variance plus `tau2`.
    ``deletion(fit, method="refit")`` is the usual leave-one-out analysis [1]_. The default method
    holds `tau2`.

    References
    ----------
    .. [1] Viechtbauer, W. and Cheung, M. W.-L. (2010). Outlier and influence diagnostics for
       meta-analysis. Research Synthesis Methods 1, 112-125.

    Examples
    --------
    >>> import casewise as cw
    >>> fit = cw.fit_meta([0.1, 0.3, 0.2, 1.1], [0.02, 0.05, 0.01, 0.04])
    >>> fit.coef.round(3), round(fit.tau2, 3)
    (array([0.409]), 0.17)
    >>> cw.deletion(fit, method="refit")["tau2_without"].round(3)
    array([0.209, 0.262, 0.247, 0.   ])
    """
    if variances is None:
        raise InputError("variances is None. Pass each study's sampling variance.")
    has_design = X is not None
    if X is None:
        X, names = _intercept(y), ["Intercept"] if names is None else names
    with Job(threads, progress) as job:
        design = prepare(y, X, variances=variances, offset=offset, names=names, threads=job.threads)
        assert design.sample.arguments is not None
        reader = MetaArrays(design.sample.arguments, has_design)
        return replace(estimate_meta(design, tau2, vcov, job), _reader=reader)


def _method(tau2: object) -> tuple[str | None, float]:
    """Return the estimator of tau2, or None, and the variance to start from or to keep."""
    if isinstance(tau2, str) and tau2.upper() in METHODS:
        return tau2.upper(), 0.0
    if isinstance(tau2, Real) and not isinstance(tau2, bool) and 0 <= float(tau2) < np.inf:
        return None, float(tau2)
    raise InputError(
        f"tau2 is {tau2!r:.60}. Use one of {listing(METHODS)} to estimate it, 0 for a common"
        " effect, or a positive number to fix it."
    )


def estimate_meta(design: Design, tau2: object, vcov: object, job: Job) -> MetaFit:
    from scipy import special

    (method, start), variances = _method(tau2), independent_variances(design)
    by_knha = isinstance(vcov, str) and vcov == KNAPP_HARTUNG
    errors = Vcov(KNAPP_HARTUNG) if by_knha else checked_vcov(vcov, design.sample)
    # Equal weights tell the aliased columns apart from those that a vague study alone informs.
    y, positions = design.response_less_offset(), design.sample.positions
    rows, plain = orthonormalise(design.X, y, positions, None, job)
    checked_scale(design, plain, unbiased=True)
    every, size = np.eye(plain.rank), float(np.sqrt(variances.max() + start))
    sums = Sums(rows[:, :-1] * size, rows[:, -1] * plain.resid_norm, variances, start, y[positions])
    model = fit_studies(sums, method, plain, every * size, design.sample)
    common = model.sums.solve(np.zeros(1), None)
    notes = model.coordinates.doubts(design.names)
    notes += ("The variance between studies did not converge.",) * (not model.converged)
    warn_of(notes)
    fit = MetaFit(
        **fit_fields(replace(model, least_df=int(by_knha)), design.names, design.formula, notes),
        loglik=_loglik(model, sums, size),
        tau2=model.tau2,
        i2=float(model.i2(np.array([model.tau2]), common)[0]),
        q=float(common.squares[0]),
        q_p_value=float(special.chdtrc(common.df[0], common.squares[0])),
        _title=f"Meta-analysis ({_kind(model)})",
    )
    return with_vcov(fit, errors, job)


def _kind(model: MetaModel) -> str:
    if model.method is not None:
        return f"random effects, {model.method}"
    return "random effects of a given variance" if model.tau2 else "common effect"


def _loglik(model: MetaModel, sums: Sums, size: float) -> float:
    """Return the log-likelihood.

    The restricted one is of orthonormal contrasts, and `sums` has orthogonal columns of length
    `size`.
    """
    reml, rank = model.method == "REML", model.scale.rank
    value = sums.solve(np.array([model.tau2]), None).loglik(reml)[0] + reml * rank * np.log(size)
    return float(value - (model.n_obs - reml * rank) * np.log(2 * np.pi) / 2)


def _from_request(design: Design, request: FitRequest, job: Job) -> MetaFit:
    tau2, by_default = request.options["tau2"], "REML" if request.reml else "ML"
    return estimate_meta(design, by_default if tau2 is None else tau2, request.options["vcov"], job)


META_ANALYSIS = ModelKind(
    title="a meta-analysis",
    how="giving the studies' variances",
    needs=frozenset({"variances"}),
    takes=frozenset({"offset", "tau2", "vcov"}),
    estimate=_from_request,
    remedies={"weights": "The variances weigh the studies, so leave it out."},
)
