"""The linear model with independent errors."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from casewise._errors import InputError, warn_of
from casewise._grouping import Members
from casewise._options import check_flag
from casewise._runtime import Job
from casewise._stored.checks import damaged
from casewise._text import counted, number, p_value_text
from casewise._types import Floats, Ints
from casewise.core.basis import Coordinates, orthonormal_rest, orthonormalise
from casewise.core.batches import estimable, held_rows
from casewise.core.borrowed import BorrowedRows, BorrowingOperator
from casewise.core.capabilities import Capability
from casewise.core.design import Design, DesignSummary, Sample, prepare
from casewise.core.estimates import Scale
from casewise.core.fit import Fit, checked_scale, gaussian_loglik
from casewise.core.interface import BaseModel, IndependentRows, Model, Refitter
from casewise.core.kinds import REGRESSION, ModelKind, then_robust_errors
from casewise.core.meat import Meat
from casewise.core.operators import RowOperator
from casewise.core.perturbations import (
    Perturbation,
    dense_perturbation,
    of_covariates,
    response_spread,
    root_weights,
)
from casewise.core.predictors import IDENTITY
from casewise.core.sampled import fit_with_vcov
from casewise.core.triangles import invert_lower
from casewise.influence.nulls.exact import ExactLaw
from casewise.models.absorbed.linear import absorbed_linear_model
from casewise.models.common import REFITTABLE, fit_fields
from casewise.models.expansion import expanding
from casewise.models.linear_sums import LinearSums
from casewise.models.restricted import Prior, PriorRows, Restrictions, Stacked, stack
from casewise.models.sandwiched import Sandwiched

LINEAR = REFITTABLE | Capability.EXACT_STEP | Capability.BATCHES
LINEAR |= Capability.VARIANCE_SCORES | Capability.PERTURBATIONS


@dataclass(frozen=True, eq=False)
class LinearModel(IndependentRows, tag="linear model"):
    rows: Floats
    sample: Sample
    coordinates: Coordinates
    scale: Scale
    prior: Prior | None = None  # whose rows come last, and belong to no unit
    converged = True
    null_law = ExactLaw()
    predictor = IDENTITY
    variance_names = ("residual",)
    _shapes: ClassVar = {
        "scale.rank": "=p",
        "coordinates.rank": "=p",
        "scale.rows": "=m",
        "rows": "m p+1",
    }

    @property
    def capabilities(self) -> Capability:
        return LINEAR if self.prior is None else LINEAR | Capability.RESTRICTIONS

    def _restored(self) -> None:
        if len(self.sample.positions) + len(self.prior.labels if self.prior else ()) != len(
            self.rows
        ):
            raise damaged(LinearModel, "rows does not fit the rest")

    def fit_without(self, members: Ints, directions: Floats, job: Job) -> "LinearModel | None":
        scale = self.scale.without(len(members), directions.shape[1])
        if scale.df < 1:
            return None
        rows, lower = orthonormal_rest(self.rows, members, directions, job)
        coordinates = self.coordinates.refitted(directions, lower)
        return LinearModel(rows, self.sample.without(members), coordinates, scale, self.prior)

    def robust_refitter(self, meat: Meat | None, count: int) -> Refitter | None:
        # Fresh fits are so quick that an expansion pays only for many more units than usual.
        if self.coordinates.resid_norm == 0 or count < 2 * self.scale.rank**2:
            return None
        return expanding(Sandwiched(LinearSums(self.rows, self.scale), meat), count, None)

    def evaluate_batch(self, batch: Design, job: Job) -> Model:
        return linear_batch(self, batch, job)

    def design_rows(self) -> tuple[Floats, Floats | None]:
        roots = self.sample.root_weights
        return self.rows[: self.n_obs, :-1], None if roots is None else 1 / roots

    def linear_predictor(self) -> Floats:
        return self.coordinates.fitted(self.rows[: self.n_obs], self.sample.root_weights)

    def variance_scores(self, units: Members, job: Job) -> tuple[Floats, Floats]:
        shares = units.sizes / self.scale.rows
        squares = np.add.reduceat(self.rows[units.rows, -1] ** 2, units.offsets[:-1])
        scores = self.scale.divisor * (squares - shares) / np.sqrt(2 * self.scale.rows)
        return scores[:, None], shares[:, None, None]

    def of_restrictions(self) -> PriorRows:
        assert self.prior is not None
        return PriorRows(self.rows, self.prior, self.coordinates, self.scale)

    @property
    def schemes(self) -> tuple[str, ...]:
        return ("weights", "response", "covariates", *["restrictions"] * bool(self.prior))

    def perturbation(self, scheme: str, by_sd: bool, job: Job) -> tuple[Model, Perturbation]:
        m, n, p = self.scale.rows, len(self.sample.positions), self.scale.rank
        sd, sizes = self.coordinates.resid_norm / np.sqrt(m), np.append(np.ones(p), np.sqrt(m))
        information, rows = np.diag(np.append(np.ones(p), m / 2)), self.rows[:n]
        if self.prior is not None and scheme == "restrictions":
            lower = self.prior.lower
            nudges = np.linalg.norm(lower, axis=1) if by_sd else np.full(len(lower), 1 / sd)
            delta = nudges[:, None] * (invert_lower(lower).T @ self.rows[n:] * sizes)
            return self, dense_perturbation(delta, information, -delta[:, -1], "restrictions")
        resid = rows[:, -1] * np.sqrt(m)
        if scheme == "weights":
            sizes[-1] /= 2
            return self, Perturbation(rows, resid, sizes, information, (1 - resid**2) / 2, "rows")
        roots = root_weights(self.sample)
        if scheme == "response":
            spread = response_spread(self.coordinates, self.sample, rows) if by_sd else 1.0
            gains = roots * spread / sd
            return self, Perturbation(rows, gains, sizes, information, -gains * resid, "rows")
        pulls = roots * resid / sd
        covariates = of_covariates(self.coordinates, rows, 1 / roots, pulls, sd, by_sd, job)
        return self, Perturbation(rows, roots / sd, sizes, information, pulls, "rows", covariates)


class BorrowingModel(LinearModel):
    """A linear model whose `rows` may be given as `BorrowedRows`, and are then made when read."""

    _held: Floats | BorrowedRows

    @property
    def rows(self) -> Floats:
        return self._held.whole if isinstance(self._held, BorrowedRows) else self._held

    @rows.setter
    def rows(self, rows: Floats | BorrowedRows) -> None:
        vars(self)["_held"] = rows

    @property
    def operator(self) -> RowOperator:
        if isinstance(self._held, BorrowedRows) and not self._held.is_copied:
            return BorrowingOperator(self, self._held)
        return RowOperator(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return LinearModel(**self._stored_fields()).__reduce__()


def linear_batch(fitted: BaseModel, batch: Design, job: Job) -> LinearModel:
    """Evaluate a batch's rows. They come without a prior, which belongs to the fit."""
    design, coordinates = estimable(batch, fitted.coordinates), fitted.coordinates
    return LinearModel(
        held_rows(design, coordinates, job), design.sample, coordinates, fitted.scale
    )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LinearFit(Fit, tag="linear fit"):
    """A linear model, with the attributes of every `Fit` and one more.

    Attributes
    ----------
    residual_variance : float
        The weighted residual sum of squares over ``n_obs - rank``, less any absorbed effects.
    """

    residual_variance: float

    def _variance_lines(self) -> list[str]:
        return [f"Residual standard deviation {number(self.residual_variance**0.5)}"]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RestrictedFit(LinearFit, tag="restricted fit"):
    """A linear model with k stochastic restrictions, which count as rows.

    Attributes
    ----------
    residual_variance, residual_variance_ml : float
        The sum of squares of data and prior, over ``n_obs + k - rank`` and over ``n_obs + k``.
    compatibility, compatibility_p_value : float
        Theil's chi-square test that the data agree with the prior. NaN if the data alone leave no
        residual variance, or the prior only settles what the data cannot.
    compatibility_df : int
        That test's degrees of freedom.
    prior_share : float
        The prior's share of the information on the coefficients.
    """

    residual_variance_ml: float
    compatibility: float
    compatibility_df: int
    compatibility_p_value: float
    prior_share: float

    def _variance_lines(self) -> list[str]:
        p_value = self.compatibility_p_value
        return [
            *super()._variance_lines(),
            f"The prior gives {self.prior_share:.1%} of the information. Its compatibility with"
            f" the data has p = {'NaN' if np.isnan(p_value) else p_value_text(p_value)}",
        ]


def fit_linear(
    y: ArrayLike,
    X: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    restrictions: Restrictions | Mapping[str, tuple[float, float]] | None = None,
    absorb: ArrayLike | Mapping[str, ArrayLike] | None = None,
    vcov: str | Mapping[str, Any] | None = None,
    names: Sequence[str] | None = None,
    copy: bool = True,
    threads: int | None = None,
    progress: bool | None = None,
) -> LinearFit:
    """Fit a linear model by least squares.

    Parameters
    ----------
    y : array_like of shape (n,)
        The response. A row with a missing value in any argument is left out.
    X : array_like of shape (n, p) or (n,)
        The design. No intercept is added.
    weights : array_like of shape (n,), optional
        Row i has variance ``residual_variance / weights[i]``. A weight of 0 leaves it out.
    offset : array_like of shape (n,), optional
        A known part of the mean.
    restrictions : Restrictions or dict, optional
        Prior information on the coefficients. A dict gives independent priors, as
        ``{name: (mean, standard deviation)}``.
    absorb : array_like of shape (n,), or dict of them, optional
        A factor, or several by name, with an effect for each level that is fitted but not reported.
        They span an intercept, so X needs none.
    vcov : {"HC1", "HC2", "HC3"} or dict, optional
        Robust standard errors, or clustered ones as ``{"CRV1": labels}`` or ``{"CRV3": labels}``.
    names : sequence of p str, optional
        The coefficients' names. The default is X's column names, or x0, x1 and so on.
    copy : bool, default True
        If False, the fit copies `y` and `X` only when it must, which saves time and memory.
        A later call that reads them raises `InputError` if they have changed.
    threads : int, optional
        The most threads to use. The default is all that OpenMP offers. No result depends on it.
    progress : bool, optional
        Whether to show progress on standard error. The default does on a terminal, after 1 s.

    Returns
    -------
    LinearFit
        With `restrictions`, its subclass `RestrictedFit`.

    Notes
    -----
    The model is ``y = offset + X @ coef + error``, with independent normal errors. Deletion from it
    is exact [1]_. Restrictions join the data as further rows, which is the mixed estimator [2]_.

    A column that the others reproduce is aliased: its coefficient is NaN, with a `FitWarning`.
    Rows are matched by position, so pandas inputs must share their index.

    With ``copy=False``, the distances of single rows need no copy. Anything else that reads the
    rows makes one then, as does a pickle. The fit itself makes it if it has `absorb`,
    `restrictions` or `vcov`, or if the columns of y and X are nearly collinear.

    References
    ----------
    .. [1] Cook, R. D. and Weisberg, S. (1982). Residuals and Influence in Regression. Chapman and
       Hall.
    .. [2] Theil, H. and Goldberger, A. S. (1961). On pure and mixed statistical estimation in
       economics. International Economic Review 2, 65-78.

    Examples
    --------
    >>> import casewise as cw
    >>> y, X = [1, 3, 2, 5], [[1, 0], [1, 1], [1, 2], [1, 3]]
    >>> cw.fit_linear(y, X).coef.round(2)
    array([1.1, 1.1])

    A prior that the slope is 0.5, give or take 0.2:

    >>> cw.fit_linear(y, X, restrictions={"x1": (0.5, 0.2)}).coef.round(2)
    array([1.88, 0.58])
    """
    with Job(threads, progress) as job:
        read = partial(
            prepare, y, X, weights=weights, offset=offset, absorb=absorb, names=names,
            threads=job.threads,
        )  # fmt: skip
        if not check_flag(copy, "copy") and absorb is restrictions is vcov is None:
            return _without_a_copy(read, offset is None, job)
        return fit_with_vcov(lambda own: estimate_linear(own, job, restrictions), read(), vcov, job)


def _without_a_copy(read: Callable[..., Design], hopeful: bool, job: Job) -> LinearFit:
    """Fit with borrowed rows, if one pass is accurate enough.

    A `hopeful` fit first takes X to be complete, which a finite Gram matrix then proves.
    """
    design = read(scans_X=not hopeful)
    if hopeful and design.rows == len(design.y) and (borrowed := BorrowedRows.of(design, job)):
        sample = replace(design.sample, survey=cache(partial(borrowed.survey, design)))
        return _borrowing_fit(replace(design, sample=sample), borrowed)
    design = read() if hopeful else design
    was_tried = hopeful and design.rows == len(design.y)
    if not was_tried and (borrowed := BorrowedRows.of(design, job)):
        return _borrowing_fit(design, borrowed)
    return estimate_linear(design, job)


def _borrowing_fit(design: Design, rows: BorrowedRows) -> LinearFit:
    scale = checked_scale(design, rows.coordinates, unbiased=True)
    model = BorrowingModel(rows, design.sample, rows.coordinates, scale)  # type: ignore[arg-type]
    return linear_fit(design, model)


def estimate_linear(design: Design, job: Job, restrictions: Any = None) -> LinearFit:
    if design.absorbed:
        if restrictions is not None:
            raise InputError("restrictions cannot be used with absorbed effects. Leave one out.")
        return linear_fit(design, absorbed_linear_model(design, job))
    stacked = None if restrictions is None else stack(design, restrictions, job)
    if stacked is None:
        y, positions = design.response_less_offset(), design.sample.positions
        rows, coordinates = orthonormalise(design.X, y, positions, design.root_weights(), job)
    else:
        rows, coordinates = stacked.rows, stacked.coordinates
    scale = checked_scale(design, coordinates, unbiased=True, extra=len(rows) - design.rows)
    model = LinearModel(rows, design.sample, coordinates, scale, stacked.prior if stacked else None)
    return linear_fit(design, model, stacked)


def linear_fit(
    design: DesignSummary, model: BaseModel, stacked: Stacked | None = None
) -> LinearFit:
    coordinates, scale = model.coordinates, model.scale
    notes = coordinates.doubts(design.names)
    warn_of(notes)
    log_det = 2 * np.log(stacked.prior.lower.diagonal()).sum() if stacked else 0.0
    common = fit_fields(model, design.names, design.formula, notes)
    norm, log_det = coordinates.resid_norm, log_det - design.log_weights()
    common["loglik"] = gaussian_loglik(norm, scale.rows, log_det)
    common["residual_variance"] = norm * norm / scale.df
    if stacked is None:
        return LinearFit(**common, _title="Linear model")
    title = f"Linear model with {counted(scale.rows - design.rows, 'restriction')}"
    return RestrictedFit(**common, **_of_prior(stacked, scale), _title=title)


def _of_prior(stacked: Stacked, scale: Scale) -> dict[str, Any]:
    from scipy import special

    k, squares, plain = len(stacked.prior.labels), stacked.coordinates.resid_norm**2, stacked.plain
    plain_df = scale.rows - k - plain.rank
    df, statistic = scale.df - plain_df, np.nan
    if df > 0 and plain_df > 0 and plain.resid_norm > 0:
        statistic = max(squares / plain.resid_norm**2 - 1, 0) * plain_df
    return {
        "residual_variance_ml": squares / scale.rows,
        "compatibility": statistic,
        "compatibility_df": df,
        "compatibility_p_value": float(special.chdtrc(df, statistic)),
        "prior_share": float((stacked.rows[-k:, :-1] ** 2).sum() / scale.rank),
    }


LEAST_SQUARES = ModelKind(
    title="a linear model",
    how="leaving out the family and any random term or correlation",
    needs=frozenset(),
    takes=REGRESSION | {"absorbed", "restrictions"},
    estimate=then_robust_errors(
        lambda design, request, job: estimate_linear(design, job, request.options["restrictions"])
    ),
    remedies=dict.fromkeys(
        ("groups", "times"), "Give a correlation too, or for a mixed model add (1 | g)."
    ),
)
