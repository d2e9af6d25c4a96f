"""Fitting by two-stage least squares, and the strength of its instruments."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from casewise._arrays import as_matrix, check_length, column_names, shared_index
from casewise._errors import InputError, listing, warn_of
from casewise._runtime import Job
from casewise._text import counted, number, printable
from casewise._types import Floats
from casewise.core.basis import Coordinates
from casewise.core.design import Design, Source, prepare
from casewise.core.fit import Fit, with_vcov
from casewise.core.kinds import REGRESSION, ModelKind
from casewise.core.sampled import as_sampled
from casewise.core.sandwich import Vcov, checked_vcov, sandwich_of
from casewise.core.triangles import NoColumnsError
from casewise.models.absorbed.linear import Absorbed, AbsorbedLinearModel
from casewise.models.absorbed.two_stage import TwoStageModel, two_stages
from casewise.models.common import fit_fields

WEAK = 10.0  # Staiger and Stock's rule of thumb


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class IVFit(Fit, tag="iv fit"):
    """Two-stage least squares, with the attributes of every `Fit` and these. Its `loglik` is NaN.

    Attributes
    ----------
    residual_variance : float
        The weighted residual sum of squares, at the actual covariates, over its degrees of freedom.
    endogenous : tuple of k str
        The instrumented coefficients that are not aliased.
    first_stage_f : ndarray of shape (k,)
        For each, the F statistic of the excluded instruments. With a `vcov` it is Wald's by that,
        and NaN if that covariance is singular.
    cragg_donald : float
        The least F of any combination of them, for errors of equal variance.
    """

    residual_variance: float
    endogenous: tuple[str, ...]
    first_stage_f: Floats
    cragg_donald: float

    def _variance_lines(self) -> list[str]:
        pairs = zip(self.endogenous, self.first_stage_f, strict=True)
        each = ", ".join(f"{printable(name)} {number(value)}" for name, value in pairs)
        jointly = f"; Cragg and Donald's {number(self.cragg_donald)}" * (len(self.endogenous) > 1)
        return [
            f"Residual standard deviation {number(self.residual_variance**0.5)}",
            f"First-stage F: {each}{jointly}",
        ]

    def _likelihood_lines(self) -> list[str]:
        return []


def fit_iv(
    y: ArrayLike,
    X: ArrayLike | None,
    endogenous: ArrayLike,
    instruments: ArrayLike,
    *,
    absorb: ArrayLike | Mapping[str, ArrayLike] | None = None,
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    vcov: str | Mapping[str, Any] | None = None,
    names: Sequence[str] | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> IVFit:
    """Fit a linear model by two-stage least squares.

    Parameters
    ----------
    y : array_like of shape (n,)
        The response. A row with a missing value in any argument is left out.
    X : array_like of shape (n, p) or (n,), or None
        The exogenous covariates, which are their own instruments. No intercept is added.
    endogenous : array_like of shape (n, k) or (n,)
        The covariates that may be correlated with the error. Their coefficients come last.
    instruments : array_like of shape (n, m) or (n,)
        The excluded instruments, of which there must be at least k.
    absorb : array_like of shape (n,), or dict of them, optional
        Factors whose effects are absorbed, as in `fit_linear`.
    weights : array_like of shape (n,), optional
        Prior weights, which divide each row's variance. A weight of 0 leaves it out.
    offset : array_like of shape (n,), optional
        A known part of the mean.
    vcov : {"HC1", "HC2", "HC3"} or dict, optional
        Robust standard errors, or clustered ones as ``{"CRV1": labels}`` or ``{"CRV3": labels}``.
    names : sequence of p + k str, optional
        The coefficients' names. The default is the columns' names, or x0, x1 and d0, d1 and so on.
    threads : int, optional
        The most threads to use. The default is all that OpenMP offers. No result depends on it.
    progress : bool, optional
        Whether to show progress on standard error. The default does on a terminal, after 1 s.

    Returns
    -------
    IVFit
        A first-stage F below 10 gives a `FitWarning` [1]_.

    Notes
    -----
    A deletion fits both stages again, exactly [2]_. Its distance is in the metric of the projected
    design, which is the inverse of the classical covariance.

    References
    ----------
    .. [1] Staiger, D. and Stock, J. H. (1997). Instrumental variables regression with weak
       instruments. Econometrica 65, 557-586.
    .. [2] Phillips, G. D. A. (1977). Recursions for the two-stage least-squares estimators.
       Journal of Econometrics 6, 65-77.

    Examples
    --------
    >>> import numpy as np, casewise as cw
    >>> z, confounder, noise = np.random.default_rng(0).standard_normal((3, 5000))
    >>> price = z + confounder
    >>> cw.fit_iv(noise + confounder - price, np.ones(5000), price, z).coef[1].round(1)
    np.float64(-1.0)
    """
    last = as_matrix(endogenous, "endogenous")
    first = np.zeros((len(last), 0)) if X is None else as_matrix(X, "X")
    check_length(len(last), "endogenous", len(first), "X")
    if names is None:
        names = () if X is None else column_names(X, first.shape[1], None, "x")
        names += column_names(endogenous, last.shape[1], None, "d")
    with Job(threads, progress) as job:
        design = prepare(
            y, np.hstack([first, last]), instruments=instruments, endogenous=last.shape[1],
            absorb=absorb, weights=weights, offset=offset, names=names, threads=job.threads,
            source=Source(index=shared_index(None, X=X, endogenous=endogenous)),
        )  # fmt: skip
        return as_sampled(
            lambda own, kind: estimate_iv(own, checked_vcov(kind, own.sample), job), design, vcov
        )


def estimate_iv(design: Design, vcov: Vcov | None, job: Job) -> IVFit:
    roots, y = design.root_weights(), design.response_less_offset()
    absorbed, first = Absorbed.of(design, roots), len(design.names) - design.inputs["endogenous"]
    rows, coordinates = absorbed.orthonormalise(design, design.X, y, roots, job)
    names = tuple(design.names[k] for k in coordinates.kept if k >= first)
    if not names:
        raise InputError(
            f"The endogenous {listing(design.names[first:])} cannot be told from the other"
            " covariates and effects. Leave those out."
        )
    every = np.hstack([design.X[:, :first], design.inputs["instruments"]])
    try:
        basis, of_basis = absorbed.orthonormalise(design, every, y, roots, job)
        basis, to_first_stage = basis[:, :-1], of_basis.to_coef()[of_basis.kept]
    except NoColumnsError:
        basis, to_first_stage = rows[:, :0], np.eye(0)
    excluded = basis.shape[1] - coordinates.rank + len(names)
    if excluded < len(names):
        raise InputError(
            f"Too few instruments: {counted(excluded, 'excluded one')} beyond the other covariates"
            f" and effects, for the endogenous {listing(names)}. Supply at least one for each."
        )
    scale, columns = absorbed.scale(design, coordinates.rank), np.hstack([basis, rows])
    absorbed.scale(design, basis.shape[1])
    if (stages := two_stages(columns, basis.shape[1])) is None:
        raise InputError(
            f"Too few instruments: some combination of {listing(names)} is unrelated to all of"
            " them. Supply others."
        )
    model = TwoStageModel(
        pattern=absorbed.projection.pattern if absorbed.projection else None,
        factors=absorbed.factors,
        columns=columns @ stages.turn, sample=design.sample, scale=scale, pulls=stages.pulls,
        coordinates=coordinates.divided_by(stages.lower), endogenous=len(names),
    ).keeping(absorbed.projection)  # fmt: skip
    each, jointly = _strength(model)
    each = each if vcov is None else _wald(model, basis, to_first_stage, vcov, job)
    notes = model.coordinates.doubts(design.names)
    if (least := np.fmin.reduce([*each, jointly])) < WEAK:
        notes += (
            f"Weak instruments: a first-stage F is {number(least, 2)}, which is below {WEAK:g}. The"
            " estimates may be biased, and their tests and the screen's p-values wrong.",
        )
    warn_of(notes)
    fit = IVFit(
        **fit_fields(model, design.names, design.formula, notes), loglik=np.nan, endogenous=names,
        residual_variance=model.coordinates.resid_norm**2 / scale.df, first_stage_f=each,
        cragg_donald=jointly, _title="Two-stage least squares",
    )  # fmt: skip
    return with_vcov(fit, vcov, job)


def _strength(model: TwoStageModel) -> tuple[Floats, float]:
    """Return each first-stage F, and Cragg and Donald's. A perfect first stage gives infinity."""
    restricted, full = model.first_stage_squares
    ratio = model.first_stage_df / model.first_stage[3]
    largest = linalg.eigh(full, restricted, eigvals_only=True)[-1]
    shares = np.append(full.diagonal() / restricted.diagonal(), largest)
    with np.errstate(divide="ignore"):
        statistics = ratio * (1 / np.where(shares > 1e-24, shares, 0.0) - 1)
    return statistics[:-1], float(statistics[-1])


def _wald(model: TwoStageModel, basis: Floats, to_coef: Floats, vcov: Vcov, job: Job) -> Floats:
    """Return each endogenous column's first-stage F, by Wald's test with this covariance.

    `to_coef` maps the instruments' orthonormal `basis` to the first stage's coefficients, on whose
    scale a multi-way covariance is repaired.
    """
    _, restricted, full, excluded = model.first_stage
    W, statistics = model.selectors[0], []
    count, instruments = W.shape[1], model.columns @ W
    uncentre = np.column_stack([to_coef @ (basis.T @ instruments), np.zeros(count)])
    plain = Coordinates(np.eye(count + 1), np.arange(count), uncentre, 1.0)
    for with_excluded, resid in zip(restricted.T, full.T, strict=True):
        stage = AbsorbedLinearModel(
            pattern=model.pattern, factors=(), sample=model.sample,
            columns=np.column_stack([instruments, model.columns @ resid]),
            coordinates=plain, scale=replace(model.scale, rank=count),
        ).keeping(model.projection if model.pattern else None)  # fmt: skip
        root = sandwich_of(stage, vcov, job).root[-excluded:]
        slopes = (with_excluded @ W)[-excluded:]
        axes, lengths, _ = np.linalg.svd(root, full_matrices=False)
        regular = lengths[-1] > 1e-7 * lengths[0]
        statistics.append(np.mean((slopes @ axes / lengths) ** 2) if regular else np.nan)
    return np.array(statistics)


TWO_STAGE = ModelKind(
    title="two-stage least squares",
    how="naming instruments, as in y ~ x | price ~ tax",
    needs=frozenset({"instruments"}),
    takes=REGRESSION | {"absorbed"},
    estimate=lambda design, request, job: estimate_iv(
        design, checked_vcov(request.options["vcov"], design.sample), job
    ),
)
