"""Fitting a linear model with correlated errors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from casewise._errors import InputError, warn_of
from casewise._options import check_choice, check_flag
from casewise._runtime import Job
from casewise._text import number
from casewise._types import Array, Floats, Ints
from casewise.core.basis import orthonormalise
from casewise.core.capabilities import Capability
from casewise.core.design import Design, prepare
from casewise.core.fit import Fit, checked_scale, gaussian_loglik
from casewise.core.kinds import REGRESSION, FitRequest, ModelKind, then_robust_errors
from casewise.core.sampled import UNEQUAL_IN_GROUPS, fit_with_vcov, refuse_unequal_sampling
from casewise.models.common import fit_fields
from casewise.models.gls.layout import in_order, known_matrix, times_of
from casewise.models.gls.model import GlsModel, fitted_fields
from casewise.models.gls.structures import (
    Autoregressive,
    Exchangeable,
    Structure,
    Tabulated,
    Unstructured,
    time_step,
)

MAX_TIMES = 50
PRINTED_WORK = 3e8  # for degrees of freedom that take about a quarter of a second


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GLSFit(Fit, tag="gls fit"):
    """A linear model with correlated errors, with the attributes of every `Fit` and these.

    Attributes
    ----------
    structure : {"exchangeable", "ar1", "unstructured", "known"}
        The form of the correlation.
    correlation : float, ndarray of shape (q, q) or None
        The estimate: a matrix for "unstructured" with q times, and None for a known matrix.
    lag : float or None
        For "ar1", how far apart in time that correlation is. It is 1, unless the correlation is
        negative, or would round to 0 or 1 there.
    residual_variance : float or ndarray of shape (q,)
        The variance, or the scale of a known matrix; for "unstructured", each time's variance.
    times : ndarray of shape (q,) or None
        For "unstructured", the times that those rows and columns stand for.
    reml : bool
        Whether the estimates are REML's.
    satterthwaite_df : ndarray of shape (p,)
        Each coefficient's degrees of freedom, by Satterthwaite's approximation. A known matrix has
        its residual ones. NaN for an aliased column, for one whose variance an unstructured table
        does not identify, and if the fit did not converge.
    """

    structure: str
    correlation: float | Floats | None
    residual_variance: float | Floats
    times: Array | None
    reml: bool
    lag: float | None = None
    _resembles_gee: bool = False  # with any other family, its call would have given one

    @cached_property
    def satterthwaite_df(self) -> Floats:
        with Job() as job:
            df = self._model.satterthwaite_df(job)
        df.flags.writeable = False
        return df

    @property
    def _has_slow_df(self) -> bool:
        if self.times is None:
            return self.structure != "known" and self.n_obs * (self.rank + 30) ** 2 > PRINTED_WORK
        count = len(self.times)
        return (self.n_obs + count**3) * count * (self.rank + count) ** 2 / 10 > PRINTED_WORK

    def _printed_df(self) -> Floats | None:
        is_exact = self.structure == "known" and np.isfinite(self._model.test_df)
        return None if is_exact or self._has_slow_df else self.satterthwaite_df

    def _variance_lines(self) -> list[str]:
        sds = ", ".join(number(sd) for sd in np.sqrt(np.atleast_1d(self.residual_variance)))
        lines = [f"Residual standard deviation {sds}"]
        if self._has_slow_df and self.vcov is None:
            lines.insert(0, "For Satterthwaite's t test, call estimate with df='satterthwaite'.")
        if isinstance(self.correlation, float):
            apart = "" if self.lag is None else f" at a lag of {self.lag:g}"
            if self.lag is not None and 0.999 < self.correlation < 1:  # which prints as about 1
                half = self.lag * np.log(0.5) / np.log(self.correlation)
                apart += f", and 0.5 at a lag of {number(half)}"
            lines.append(f"Correlation {number(self.correlation)}{apart}")
        return lines

    def _likelihood_lines(self) -> list[str]:
        hint = "This is generalised least squares. A GEE needs family='quasigaussian'."
        return super()._likelihood_lines() + [hint] * self._resembles_gee


def fit_gls(
    y: ArrayLike,
    X: ArrayLike,
    *,
    correlation: str | ArrayLike,
    groups: ArrayLike | None = None,
    times: ArrayLike | None = None,
    reml: bool = True,
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    vcov: str | Mapping[str, Any] | None = None,
    names: Sequence[str] | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> GLSFit:
    """Fit a linear model whose errors are correlated.

    Parameters
    ----------
    y : array_like of shape (n,)
        The response. A row with a missing value in any argument is left out.
    X : array_like of shape (n, p) or (n,)
        The design. No intercept is added.
    correlation : {"exchangeable", "ar1", "unstructured"} or array_like of shape (n, n)
        A structure to estimate within `groups`, or a known matrix to which the errors' covariance
        is proportional. "unstructured" gives each time its own variance too, and takes up to 50
        times. A matrix may have up to 10,000 rows.
    groups : array_like of shape (n,), optional
        A cluster label for each row. "exchangeable" and "unstructured" need it. Without it, "ar1"
        is one long series.
    times : array_like of shape (n,), optional
        A number or date for each row, or for "unstructured" any label. Gaps are allowed. The
        default is the row's place in its group, counting rows that are left out.
    reml : bool, default True
        False gives maximum likelihood.
    weights : array_like of shape (n,), optional
        Prior weights, which divide each row's variance. A weight of 0 leaves it out.
    offset : array_like of shape (n,), optional
        A known part of the mean.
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
    GLSFit
        Its groups, if it has any, are the default units of the diagnostics.

    Notes
    -----
    The errors are normal, and an estimated structure [1]_ makes those of different groups
    independent. Under "ar1", rows t apart have the correlation ``correlation ** (t / lag)``. The
    likelihood of one correlation can have several maxima, so its whole range is scanned.

    Any set of rows can be deleted, exactly with the correlation held [2]_.

    References
    ----------
    .. [1] Pinheiro, J. C. and Bates, D. M. (2000). Mixed-Effects Models in S and S-PLUS. Springer.
    .. [2] Haslett, J. (1999). A simple derivation of deletion diagnostic results for the general
       linear model with correlated errors. Journal of the Royal Statistical Society B 61, 603-609.

    Examples
    --------
    >>> import numpy as np, casewise as cw
    >>> series = np.sin(np.arange(50) / 3) + np.cos(np.arange(50) * 2)
    >>> round(cw.fit_gls(series, np.ones(50), correlation="ar1").correlation, 2)
    0.28
    """
    with Job(threads, progress) as job:
        design = prepare(
            y, X, groups=groups, times=times, weights=weights, offset=offset, names=names,
            threads=job.threads,
        )  # fmt: skip
        reml = check_flag(reml, "reml")
        return fit_with_vcov(
            lambda own: estimate_gls(own, correlation, reml, job), design, vcov, job
        )


def estimate_gls(design: Design, correlation: Any, reml: bool, job: Job) -> GLSFit:
    kind = "known"
    if not np.iterable(correlation) or isinstance(correlation, str):
        kind = check_choice(correlation, "correlation", ("exchangeable", "ar1", "unstructured"))
    order, structure, levels = _structure(design, kind, correlation)
    refuse_unequal_sampling(design, design.groups, UNEQUAL_IN_GROUPS)
    roots = design.root_weights()
    rows, coordinates = orthonormalise(
        design.X, design.response_less_offset(), design.sample.positions[order],
        None if roots is None else roots[order], job,
    )  # fmt: skip
    scale = checked_scale(design, coordinates, unbiased=reml)
    sample = design.sample
    if kind == "known" and (given := sample.arguments) is not None:
        sample = replace(sample, arguments=replace(given, others=(*given.others, "correlation")))
    model = GlsModel(
        **fitted_fields(rows, structure, coordinates, scale, job),
        place_of=np.argsort(order),
        sample=sample,
        levels=levels,
        clusters=design.groups,
        variance_names=("residual",) if levels is None else tuple(map(str, levels)),
    )
    coordinates = model.coordinates
    notes = coordinates.doubts(design.names)
    if not model.converged:
        notes += ("The correlation did not converge: its matrix tends to a singular one.",)
    warn_of(notes)
    log_det = model.log_det - design.log_weights() + reml * coordinates.log_det
    return GLSFit(
        **fit_fields(model, design.names, design.formula, notes),
        loglik=gaussian_loglik(coordinates.resid_norm, scale.count, log_det),
        structure=kind,
        times=levels,
        reml=reml,
        **_estimates(model),
        _title=f"Linear model with {kind} correlation ({'REML' if reml else 'ML'})",
    )


def _estimates(model: GlsModel) -> dict[str, Any]:
    structure, variance = model.structure, model.residual_variance
    values = structure.parameters
    if isinstance(structure, Unstructured):
        sds = np.sqrt(values.diagonal())
        return {"correlation": values / np.outer(sds, sds), "residual_variance": variance * sds**2}
    correlation = None if model.can(Capability.EXACT_STEP) else float(values[0])
    if not isinstance(structure, Autoregressive):
        return {"correlation": correlation, "residual_variance": variance}
    lag = structure.step
    # Over one unit of time the correlation may round to 1 or to 0, and then says nothing.
    if values[0] == 0 or (values[0] > 0 and 1e-10 < -np.log(values[0]) / lag < 700):
        lag = 1.0
    correlation = float(values[0] ** (lag / structure.step))
    return {"correlation": correlation, "residual_variance": variance, "lag": lag}


def _structure(design: Design, kind: str, correlation: Any) -> tuple[Ints, Structure, Array | None]:
    """Return the order that sorts the rows, the structure on them, and any unstructured times."""
    positions = design.sample.positions
    n = len(positions)
    if kind == "known":
        if "times" in design.inputs:
            raise InputError(
                "times has no meaning beside a known correlation matrix. Leave it out."
            )
        table = known_matrix(design, correlation)
        return np.arange(n), Tabulated(np.zeros(n, np.intp), np.arange(float(n)), table), None
    if design.groups is None and kind != "ar1":
        raise InputError(f"correlation={kind!r} needs groups: a cluster label for each row.")
    times, levels, dated = times_of(design, kind)
    order, cluster_of, times = in_order(design, times)
    follows = np.diff(cluster_of) == 0
    gaps = np.diff(times)[follows]
    if not len(gaps):
        raise InputError("No group has two rows, so there is no correlation. Use a linear model.")
    if kind != "ar1" and follows.all():
        raise InputError(f"One group cannot identify an {kind} correlation. Supply more groups.")
    if kind == "exchangeable":
        return order, Exchangeable(cluster_of, times, np.zeros(1)), None
    if levels is None:
        return order, Autoregressive(cluster_of, times, np.zeros(1), time_step(gaps), dated), None
    if len(levels) > MAX_TIMES:
        raise InputError(
            f"There are {len(levels):,} distinct times, and 'unstructured' takes {MAX_TIMES}."
            " Use 'ar1', or coarser times."
        )
    return order, Unstructured(cluster_of, times, np.eye(len(levels))), levels


def _of_request(design: Design, request: FitRequest, job: Job) -> GLSFit:
    fit = estimate_gls(design, request.options["correlation"], request.reml, job)
    return replace(fit, _resembles_gee=design.groups is not None and fit.structure != "known")


CORRELATED_ERRORS = ModelKind(
    title="a model with correlated errors",
    how="giving a correlation",
    needs=frozenset({"correlation"}),
    takes=REGRESSION | {"groups", "times"},
    estimate=then_robust_errors(_of_request),
)
