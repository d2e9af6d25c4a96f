"""The `Fit` that a user sees, and the steps that finish every fit."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar, cast

import numpy as np

from casewise._errors import InputError, listing, postponing_doubts, warn_of
from casewise._runtime import Job
from casewise._similar_labels import grouping_doubts
from casewise._stored import Stored
from casewise._types import Bools, Floats
from casewise.core import capabilities
from casewise.core.arguments import BatchReader
from casewise.core.basis import Coordinates
from casewise.core.capabilities import Capability
from casewise.core.conventions import USUAL, Convention
from casewise.core.design import DesignSummary
from casewise.core.estimates import Scale
from casewise.core.interface import BaseModel, Model
from casewise.core.predictions import predict
from casewise.core.sandwich import ClusterLeverage, Sandwich, Vcov, sandwich_of
from casewise.core.survey import SurveyDesign

AnyFit = TypeVar("AnyFit", bound="Fit")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Stored, tag="fit"):
    """A fitted model. It is immutable and picklable, and holds its own copy of the data.

    Attributes
    ----------
    coef, se : ndarray of shape (p,)
        The coefficients and their standard errors. NaN for an aliased column.
    cov : ndarray of shape (p, p)
        The coefficients' covariance, by the fit's `vcov` if it has one. NaN in an aliased column's
        row and column.
    vcov : str or None
        The kind of robust covariance, such as "CRV1". None for the model's own.
    cluster_leverage : ClusterLeverage or None
        With clustered errors, each cluster's partial leverage and the effective number of clusters.
    names : tuple of p str
        The coefficients' names.
    loglik : float
        The maximised log-likelihood, restricted in a REML fit.
    converged : bool
        Whether the optimiser reached a maximum.
    n_obs, rank : int
        The rows used, and the columns that are not aliased.
    formula : str or None
        The formula, or None for a fit from arrays.
    notes : tuple of str
        What the fit's `FitWarning` said, if it gave one.
    """

    coef: Floats
    cov: Floats
    names: tuple[str, ...]
    loglik: float
    converged: bool
    formula: str | None
    notes: tuple[str, ...]
    _title: str
    _remarks: tuple[str, ...] = ()  # for summaries, but not worth a warning
    _model: BaseModel = field(repr=False)
    _reader: BatchReader | None = None  # of a batch, unless that is the arrays of a `Design`
    # What each robust screen has learnt, so that no batch has to learn it again.
    _robust_laws: dict[tuple[str, bytes], Any] = field(default_factory=dict)
    _sandwich: Sandwich | None = None
    _unweighted: "Fit | None" = None  # for a survey: the fit without sampling weights or a vcov
    _call: dict[str, str] | None = None  # the source of each argument given to `fit`, but the data
    _intercepts: tuple[int, ...] = ()  # the coefficients that stand for one, if it has several
    _ratio_name: str = ""  # of exp(coef), such as "odds ratio", if a reader expects to see that
    _spread_line: str = ""  # prints a scale or a shape that is fixed, or fitted as its logarithm
    _convention: Convention = USUAL  # of its tests, if they are another program's
    _convention_root: Floats | None = None  # of its covariance, if that convention changes it
    _term_labels: tuple[str, ...] = ()  # the term of each coefficient, if its name does not tell

    @property
    def se(self) -> Floats:
        if self._sandwich is None:
            return standard_errors(self._model, self._convention_root)
        return np.asarray(
            np.hypot.reduce(_sandwich_root(self._model, self._sandwich), axis=1, initial=0)
        )

    @property
    def vcov(self) -> str | None:
        return self._sandwich.vcov.kind if self._sandwich else None

    @property
    def cluster_leverage(self) -> ClusterLeverage | None:
        return self._sandwich.leverage if self._sandwich else None

    @property
    def n_obs(self) -> int:
        return self._model.n_obs

    @property
    def rank(self) -> int:
        return self._model.scale.rank

    def predict(self, table: Any = None, *, scale: str = "response") -> Floats:
        """Predict each row's mean, with any random effects at 0.

        Parameters
        ----------
        table : table or array_like of shape (m, p), optional
            Rows with the columns that the fixed terms use; for a fit from arrays, rows of X. The
            default is every input row of a formula's fit. If the fit's offset was an array, pass
            ``(table, {"offset": values})``.
        scale : {"response", "link"}, default "response"
            Whether to give the mean, or the linear predictor. Both include any offset.

        Returns
        -------
        ndarray of shape (m,)
            NaN for a row that lacks a value, and with a `FitWarning` for any other that the fit
            cannot predict. An ordinal or multinomial model's means have a column for the chance of
            each level, and a multivariate model's for each response.

        Examples
        --------
        >>> import casewise as cw
        >>> fit = cw.fit("distance ~ age + (1 | Subject)", cw.datasets.dental())
        >>> fit.predict({"age": [8, 14]}).round(2)
        array([22.04, 26.  ])
        """
        return predict(self._model, self._reader, self.coef, table, scale)

    def _heading(self) -> list[str]:
        return [self._title + (f": {self.formula}" if self.formula else ""), self._described]

    @cached_property
    def _described(self) -> str:
        """The line about the data, cached because it counts the rows and each batch repeats it."""
        return self._data_line()

    def _data_line(self) -> str:
        return self._model.describe()

    def _ratios(self) -> tuple[str, Bools] | None:
        """Name exp(coef), and mark the coefficients of which it is such a ratio."""
        if not self._ratio_name:
            return None
        return self._ratio_name, ~np.isin(np.arange(len(self.coef)), self._intercepts)

    def _printed_df(self) -> Floats | None:
        """Return Satterthwaite's degrees of freedom, if they are to be printed."""
        return None

    def _likelihood_lines(self) -> list[str]:
        return [f"Log-likelihood {self.loglik:.3f}"]

    def _variance_lines(self) -> list[str]:
        return [self._spread_line] if self._spread_line else []

    def __repr__(self) -> str:
        from casewise.core.printed import coefficient_lines

        return "\n".join(
            [
                *self._heading(),
                "",
                *coefficient_lines(self),
                *self._variance_lines(),
                *(self._likelihood_lines() if self._unweighted is None else ()),
                *self.notes,
                *self._remarks,
            ]
        )


def base_model_of(fit: object) -> BaseModel:
    if not isinstance(fit, Fit):
        usual = "Pass what casewise.fit or another casewise fitting function returned."
        raise InputError(f"fit is a {type(fit).__name__}. {getattr(fit, '_if_misused', usual)}")
    return fit._model


def model_of(fit: Fit) -> Model:
    base_model_of(fit).require(capabilities.SETS)
    return cast(Model, fit._model)


def checked_scale(
    design: DesignSummary, coordinates: Coordinates, *, unbiased: bool, extra: int = 0
) -> Scale:
    scale = Scale(design.rows + extra, coordinates.rank, unbiased)
    if scale.df < 1:
        raise InputError(
            f"Too few rows: {design.describe()} for {len(design.names)} coefficients."
            " Supply more rows than coefficients."
        )
    return scale


def _error_root(model: BaseModel, root: Floats | None) -> Floats:
    to_coef, root = model.coordinates.to_coef(), model.covariance_root if root is None else root
    return to_coef if root is None else to_coef @ root


def standard_errors(model: BaseModel, root: Floats | None = None) -> Floats:
    """Return the model's standard errors, without squaring, which could overflow or vanish.

    Any `root` stands in for the model's `covariance_root`.
    """
    lengths = np.hypot.reduce(_error_root(model, root), axis=1, initial=0)
    return np.asarray(lengths * (model.step_length / np.sqrt(model.scale.divisor)))


def _sandwich_root(model: BaseModel, sandwich: Sandwich) -> Floats:
    root = model.coordinates.to_coef() @ sandwich.root * model.coordinates.resid_norm
    return np.where(sandwich.lost[:, None], np.nan, root)


def with_doubts(estimate: Callable[[], AnyFit], doubts: tuple[str, ...]) -> AnyFit:
    """Run a fit, and add warnings about its input to its notes, or to an error they may explain."""
    try:
        with postponing_doubts() as of_fit:
            fit = estimate()
    except InputError as error:
        if not doubts:
            raise
        raise InputError(" ".join([str(error), *doubts])) from error
    warn_of((*of_fit, *doubts))
    return replace(fit, notes=fit.notes + doubts) if doubts else fit


def with_vcov(fit: AnyFit, vcov: Vcov | None, job: Job) -> AnyFit:
    """Finish a fit in memory: check the labels of its groups, and add any robust covariance."""
    model = model_of(fit)
    groupings = [*model.groupings, *(vcov.groupings if vcov else ())]
    # A column may both group the rows and cluster the errors, and is reported once.
    doubts = {
        doubt: None
        for labels in groupings
        for doubt in grouping_doubts(labels, model.sample.positions)
    }
    if doubts:
        warn_of(tuple(doubts))
        fit = replace(fit, notes=(*fit.notes, *doubts))
    if vcov is None:
        return fit
    if model.can(Capability.RESTRICTIONS):
        raise InputError(
            "vcov cannot be combined with restrictions, because a prior is not a sampled"
            " observation. Leave out vcov, or restrictions."
        )
    if not model.converged:
        raise InputError("The fit did not converge, so it has no robust errors. Leave out vcov.")
    sandwich = sandwich_of(model, vcov, job)
    warn_of(notes := (*vcov.doubts(), *_doubts_of_errors(fit, sandwich)))
    root = _sandwich_root(model, sandwich)
    with np.errstate(over="ignore"):
        return replace(
            fit, cov=root @ root.T, notes=fit.notes + notes, _sandwich=sandwich,
            _remarks=fit._remarks + vcov.remarks(),
            _unweighted=fit if isinstance(vcov, SurveyDesign) else None,
        )  # fmt: skip


def with_convention(fit: AnyFit, convention: Convention, job: Job) -> AnyFit:
    """Have a fit in memory test as another program does."""
    model, convention = model_of(fit), checked_convention(fit, convention)
    if convention.errors is None or not model.converged:
        return replace(fit, _convention=convention)
    root = convention.covariance_root(model, job)
    return replace(fit, cov=covariance(model, root), _convention=convention, _convention_root=root)


def checked_convention(fit: Fit, convention: Convention) -> Convention:
    """Refuse rules that this fit cannot follow, and drop any that change nothing."""
    model = base_model_of(fit)
    if convention.df == "satterthwaite":
        model.require(capabilities.SATTERTHWAITE_TESTS)
        if fit.vcov:
            raise robust_satterthwaite()
    if fit.vcov and (convention.errors or convention.df not in (None, "normal")):
        raise InputError("vcov has its own errors and degrees of freedom. Leave out errors and df.")
    own = model.test_df if fit._sandwich is None else fit._sandwich.df
    if own == {"normal": np.inf, "residual": model.scale.df}.get(convention.df or ""):
        return replace(convention, df=None)
    if model.rerunner is not None and convention.df == "normal":
        raise InputError("The function gives its own degrees of freedom. Leave out df.")
    return convention


def robust_satterthwaite() -> InputError:
    return InputError(
        "df='satterthwaite' is for the model's own errors, not robust ones. Leave out df."
    )


def _doubts_of_errors(fit: Fit, sandwich: Sandwich) -> Iterator[str]:
    vcov, names, cancelled = sandwich.vcov, np.array(fit.names), sandwich.cancelled
    if sandwich.repaired:
        yield (
            "The multi-way covariance had negative eigenvalues, which are set to 0, as in fixest."
            " That is common with few clusters in one way, and makes the errors less reliable."
        )
    if cancelled is not None and cancelled.any():
        cause = vcov.why_no_variance.format(listing(names[cancelled].tolist()))
        yield f"{cause}, so the error is NaN."
    if cancelled is not None and (others := names[sandwich.lost & ~cancelled].tolist()):
        noun = "cluster" if vcov.clusters else "row"
        cause = f"One {noun} alone informs {listing(others)}"
        if not fit.converged:
            cause = f"{listing(others)} is infinite, or is informed by one {noun} alone"
        yield f"{cause}, so the {vcov.kind} error is NaN."
    if sandwich.df < 1:
        yield (
            "The design has too few sampling units for so many coefficients, which leaves no"
            " degrees of freedom. So the intervals and p-values are NaN. Fit fewer terms."
        )


def covariance(model: BaseModel, root: Floats | None = None) -> Floats:
    root = _error_root(model, root) * model.step_length
    with np.errstate(over="ignore"):
        return np.asarray(root @ root.T / model.scale.divisor)


def gaussian_loglik(resid_norm: float, divisor: int, log_det: float) -> float:
    """Return the log-likelihood with the variance profiled out.

    It is infinite for a perfect fit.
    """
    if resid_norm == 0:
        return np.inf
    log_variance = 2 * np.log(resid_norm) - np.log(divisor)
    return float(-(log_det + divisor * (1 + np.log(2 * np.pi) + log_variance)) / 2)
