"""Potthoff and Roy's growth curve model: E[Y] = X B T', with rows that share one covariance."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, cast

import numpy as np
from scipy import linalg

from casewise import _status
from casewise._arrays import (
    as_matrix,
    check_length,
    check_order,
    column_names,
    is_pandas,
    shared_index,
)
from casewise._errors import InputError, listing
from casewise._grouping import Members
from casewise._runtime import Job
from casewise._stored import Stored
from casewise._types import Array, Floats, Ints
from casewise.core.arguments import BatchReader, Columns, by_name
from casewise.core.basis import Coordinates, orthonormalise
from casewise.core.capabilities import Capability
from casewise.core.design import Sample, Survey, row_name
from casewise.core.estimates import KNOWN_SCALE_DF, Estimates, Scale
from casewise.core.extremes import Column, find_remote_values
from casewise.core.interface import Model
from casewise.core.operators import DeletionOperator, StepOutput
from casewise.core.triangles import invert_lower, triangle
from casewise.influence.nulls.exact import ExactLaw
from casewise.models.common import REFITTABLE


@dataclass(frozen=True, eq=False)
class Layout(Stored, tag="growth layout"):
    """The design, in coordinates where every coefficient has variance 1 and none is correlated.

    B = to_rows @ (whitened B) @ to_columns.T.
    """

    between: Floats  # X @ to_rows, which is orthonormal
    within: Floats  # T @ to_columns, which is orthonormal once whitened by `cov`
    cov: Floats
    to_rows: Floats
    to_columns: Floats
    sample: Sample
    times: Array  # their labels
    names: tuple[tuple[str, ...], tuple[str, ...]]  # of B's rows and columns

    @property
    def pull(self) -> Floats:
        """The time design times the precision: inv(cov) @ within."""
        return np.asarray(linalg.cho_solve(linalg.cho_factor(self.cov), self.within))

    def with_cov(self, cov: Floats) -> "Layout":
        turn = _whitener(self.within, cov)
        return replace(self, within=self.within @ turn, cov=cov, to_columns=self.to_columns @ turn)


def _whitener(within: Floats, cov: Floats) -> Floats:
    white = linalg.solve_triangular(np.linalg.cholesky(cov), within, lower=True)
    return invert_lower(triangle(white).T).T


def prepare_layout(
    Y: Any, X: Any, T: Any, job: Job, noun: str = "subject"
) -> tuple[Layout, Floats | None]:
    """Return the layout for a unit covariance, and Y's complete rows. Y is None for a design."""
    between, within = as_matrix(X, "X"), as_matrix(T, "T")
    responses = None if Y is None else as_matrix(Y, "Y")
    index, both = shared_index(None, Y=Y, X=X), between
    if responses is not None:
        check_length(len(between), "X", len(responses), "Y")
        if responses.shape[1] != len(within):
            raise InputError(
                f"Y has {responses.shape[1]} columns and T has {len(within)} rows. Each needs one"
                " for each time."
            )
        check_order(T, "T", Y.columns if is_pandas(Y) and Y.ndim == 2 else None)
        both = np.column_stack([responses, between])
    sample = complete_subjects(both, index, noun)
    if not np.isfinite(within).all():
        raise InputError("T has a missing or infinite entry. Correct it.")
    if not len(sample.positions):
        raise InputError("Too few rows: no subject is complete. fit_gls takes incomplete ones.")
    names = (
        column_names(X, between.shape[1], None, "x"),
        column_names(T, within.shape[1], None, "t"),
    )
    if responses is not None:
        columns = Subjects(responses, between, sample).columns(names[0])
        sample = replace(sample, survey=Survey(find_remote_values(columns, sample.positions)))
    rows, to_rows = _orthonormal(between, sample.positions, "X", names[0], job)
    curves, to_columns = _orthonormal(within, np.arange(len(within)), "T", names[1], job)
    labels = getattr(Y, "columns", getattr(T, "index", None))
    times = np.arange(len(within)) if labels is None or callable(labels) else np.array(labels)
    layout = Layout(rows, curves, np.eye(len(within)), to_rows, to_columns, sample, times, names)
    return layout, None if responses is None else responses[sample.positions]


def complete_subjects(values: Floats, index: Any, noun: str) -> Sample:
    if np.isinf(values).any():
        row = row_name(int(np.argmax(np.isinf(values).any(axis=1))), index)
        raise InputError(f"Y or X is infinite at {row}. Correct the value, or set it to NaN.")
    missing = np.isnan(values).any(axis=1)
    status = np.where(missing, _status.MISSING, _status.OK).astype(np.uint8)
    return Sample(status, np.flatnonzero(~missing), index, None, noun=noun)


class Subjects(NamedTuple):
    """Every subject that was given. The sample says which are complete."""

    Y: Floats
    X: Floats
    sample: Sample

    def columns(self, names: tuple[str, ...] | None = None) -> list[Column]:
        """List the inputs in which a value could be miscoded."""
        names = names or column_names(None, self.X.shape[1], None, "x")
        responses = [Column(f"column {k} of Y", values, True) for k, values in enumerate(self.Y.T)]
        return responses + [Column(*pair, False) for pair in zip(names, self.X.T, strict=True)]


@dataclass(frozen=True, eq=False)
class GrowthArrays(BatchReader, tag="growth arrays"):
    """A reader of a batch's Y and X. T may come too, as `growth_matrices` gives it."""

    Y: Columns
    X: Columns
    T: Floats

    def read(self, new: Any, job: Job) -> Subjects:
        given = by_name(new, ["Y", "X"], (), ["T"])
        Y, X = self.Y.matched(given["Y"], "Y"), self.X.matched(given["X"], "X")
        check_length(len(X), "X", len(Y), "Y")
        if not np.array_equal(as_matrix(given.get("T", self.T), "T"), self.T):
            raise InputError("The batch's T is not the fit's. Give it the same times and origin.")
        index = shared_index(None, Y=given["Y"], X=given["X"])
        sample = complete_subjects(np.column_stack([Y, X]), index, "subject")
        return Subjects(Y, X, sample)


def _orthonormal(
    matrix: Floats, positions: Ints, name: str, names: tuple[str, ...], job: Job
) -> tuple[Floats, Floats]:
    if not matrix[positions].any():
        raise InputError(f"Every column of {name} is zero. Supply at least one that is not.")
    rows, coordinates = orthonormalise(matrix, np.sin(np.arange(len(matrix))), positions, None, job)
    if coordinates.rank < len(names):
        aliased = listing(np.delete(np.array(names, object), coordinates.kept))
        raise InputError(
            f"{name} is not of full column rank: {aliased} adds nothing. Leave it out."
        )
    return np.ascontiguousarray(rows[:, :-1]), coordinates.to_coef()


@dataclass(frozen=True, eq=False)
class GrowthModel(Model, tag="growth model"):
    """A model whose rows are subjects, and whose coefficients are B's entries, row after row."""

    layout: Layout
    resid: Floats  # Y - X B T'
    known: bool  # whether the covariance was given
    coordinates: Coordinates
    clusters = None
    converged = True
    null_law = ExactLaw()
    capabilities = REFITTABLE | Capability.BATCHES
    _shapes: ClassVar = {
        "layout.sample.positions": "n",
        "layout.between": "n m",
        "layout.within": "q k",
        "layout.cov": "q q",
        "resid": "n q",
    }

    @property
    def sample(self) -> Sample:
        return self.layout.sample

    @property
    def scale(self) -> Scale:
        return Scale(len(self.resid), self.coordinates.rank, True, 1.0)

    @property
    def df(self) -> int:
        return len(self.resid) - len(self.layout.between.T)

    @property
    def variance_names(self) -> tuple[str, ...]:
        return tuple(map(str, self.layout.times))

    def null_scale(self, largest: int) -> tuple[int, float]:
        """Give the beta law of a subject, whose whitened residuals are a row of a random frame.

        For sets of subjects only one scale is allowed for, which is conservative.
        """
        df = self.df if largest == 1 else self.df * len(self.layout.to_columns)
        return (KNOWN_SCALE_DF, KNOWN_SCALE_DF) if self.known else (df, df)

    def cov_for(self, responses: Floats) -> Floats | None:
        """Return the covariance for a refit, or None for S."""
        return self.layout.cov if self.known else None

    def separates(self, units: Members) -> bool:
        return True

    @property
    def operator(self) -> "GrowthOperator":
        return GrowthOperator(self)

    def unit_scores(self, units: Members, job: Job) -> tuple[Floats, Floats]:
        design, starts = self.layout.between[units.rows], units.offsets[:-1]
        white = self.resid[units.rows] @ self.layout.pull
        scores = np.add.reduceat(design[:, :, None] * white[:, None, :], starts)
        shares = np.add.reduceat(design[:, :, None] * design[:, None, :], starts)
        information = np.asarray(np.kron(shares, np.eye(white.shape[1])), np.float64)
        return scores.reshape(len(units), -1), information

    def fit_without(self, members: Ints, directions: Floats, job: Job) -> "GrowthModel | None":
        between = np.delete(self.layout.between, members, axis=0)
        if directions.shape[1] < len(directions) or len(between) <= between.shape[1]:
            return None
        layout = replace(self.layout, between=between, sample=self.sample.without(members))
        return self._refitted(layout, np.delete(self.resid, members, axis=0))

    def fit_simulated(self, rng: np.random.Generator, job: Job) -> "GrowthModel | None":
        noise = rng.standard_normal(self.resid.shape) @ np.linalg.cholesky(self.layout.cov).T
        return self._refitted(self.layout, noise)

    def _refitted(
        self, layout: Layout, responses: Floats, directions: Floats | None = None
    ) -> "GrowthModel | None":
        upper = triangle(layout.between)
        turn = invert_lower(upper.T).T
        layout = replace(layout, between=layout.between @ turn, to_rows=layout.to_rows @ turn)
        try:
            refit, white = solve_growth(layout, responses, self.cov_for(responses))
        except InputError:
            return None
        across = _whitener(layout.within, refit.layout.cov)
        lower = linalg.block_diag(np.kron(upper.T, invert_lower(across.T)), np.ones((1, 1)))
        change = (turn @ white @ across.T).ravel()
        directions = np.eye(len(change)) if directions is None else directions
        return replace(
            self,
            layout=refit.layout,
            resid=refit.resid,
            coordinates=self.coordinates.moved(directions, lower, change),
        )

    def marginal_residuals(self) -> Floats:
        return self.resid

    def added_scale(self) -> tuple[int, float]:
        """Give Hotelling's law of a new subject, widened as S also weights the times (Rao)."""
        if self.known:
            return self.null_scale(1)
        q, k = self.layout.within.shape
        return self.df - q + 1, self.df * (self.df - 1) / max(self.df - q + k - 1, 1)

    def as_estimates(self) -> Estimates:
        df, divisor = self.added_scale()
        return replace(super().as_estimates(), df=df, divisor=divisor, variances=self.layout.cov)

    def evaluate_at(self, estimates: Estimates, rows: Ints, job: Job) -> "GrowthModel":
        layout, lower = self.layout, estimates.coordinates.lower[:-1, :-1]
        k, between = layout.within.shape[1], layout.between[rows]
        cov = cast(Floats, estimates.variances)
        # The factor is a Kronecker product, of the one for X and the one for T.
        turn = invert_lower(lower[::k, ::k] * _whitener(layout.within, cov)[0, 0]).T
        held = replace(
            layout.with_cov(cov),
            between=between @ turn,
            to_rows=layout.to_rows @ turn,
            sample=self.sample.only(rows),
        )
        resid = self.resid[rows] - between @ estimates.change.reshape(-1, k) @ layout.within.T
        return replace(self, layout=held, resid=resid, coordinates=estimates.coordinates)

    def evaluate_batch(self, batch: Subjects, job: Job) -> "GrowthModel":
        layout, coef = self.layout, self.coordinates.coef().reshape(len(self.layout.to_rows), -1)
        curves = layout.within @ np.linalg.solve(layout.to_columns, coef.T)
        Y, X = batch.sample.used(batch.Y), batch.sample.used(batch.X)
        held = replace(layout, between=X @ layout.to_rows, sample=batch.sample)
        return replace(self, layout=held, resid=Y - X @ curves.T)

    def compare(self, refit: "GrowthModel", step: Floats, job: Job) -> tuple[float, float, Floats]:
        layout, other = self.layout, refit.layout.cov
        change = step.reshape(layout.between.shape[1], -1)
        moved = self.resid + layout.between @ change @ layout.within.T
        ml = other if self.known else refit.ml_cov()
        relative = np.linalg.solve(layout.cov, other) - np.eye(len(other))
        return (
            max(2 * (self.loglik() - normal_loglik(moved, ml)), 0.0),
            float(len(moved) / 2 * (relative * relative.T).sum()),
            other.diagonal() / layout.cov.diagonal(),
        )

    def ml_cov(self) -> Floats:
        return self.resid.T @ self.resid / len(self.resid)

    def loglik(self) -> float:
        return normal_loglik(self.resid, self.layout.cov if self.known else self.ml_cov())


@dataclass(frozen=True, eq=False)
class GrowthOperator(DeletionOperator):
    """Solves by rows for units that have fewer subjects than the design has columns."""

    model: GrowthModel

    def _rows(self, units: Members) -> tuple[Floats, Ints, Members] | None:
        """Return rows [Q e] that give the units' terms. A subject has one for each curve term."""
        layout = self.model.layout
        if units.sizes.max() >= layout.between.shape[1]:
            return None
        white = self.model.resid[units.rows] @ layout.pull
        k, index = white.shape[1], np.arange(white.size)
        rows = np.column_stack([np.kron(layout.between[units.rows], np.eye(k)), white.ravel()])
        return rows, index, Members(index, k * units.offsets)

    def delete(self, units: Members, out: StepOutput, job: Job) -> Ints | None:
        if (rows := self._rows(units)) is None:
            return super().delete(units, out, job)
        out.delete_by_rows(*rows, job)
        return None

    def add(self, units: Members, out: StepOutput, job: Job) -> None:
        if (rows := self._rows(units)) is None:
            super().add(units, out, job)
        else:
            out.add_by_rows(*rows, job)


def normal_loglik(resid: Floats, cov: Floats) -> float:
    misfit = np.trace(np.linalg.solve(cov, resid.T @ resid))
    return float(-(len(resid) * np.linalg.slogdet(2 * np.pi * cov)[1] + misfit) / 2)


def solve_growth(
    layout: Layout, responses: Floats, cov: Floats | None
) -> tuple[GrowthModel, Floats]:
    """Return the model, and its whitened coefficients."""
    n, m = len(responses), layout.between.shape[1]
    means = layout.between.T @ responses
    layout = layout.with_cov(
        _row_cov(responses - layout.between @ means, n - m, responses) if cov is None else cov
    )
    white = means @ layout.pull
    resid = responses - layout.between @ (white @ layout.within.T)
    to_coef = np.kron(layout.to_rows, layout.to_columns)
    count = white.size
    uncentre = np.column_stack([to_coef, to_coef @ white.ravel()])
    coordinates = Coordinates(np.eye(count + 1), np.arange(count), uncentre, 1.0)
    return GrowthModel(layout, resid, cov is not None, coordinates), white


def _row_cov(resid: Floats, df: int, responses: Floats) -> Floats:
    q = resid.shape[1]
    if df < q:
        raise InputError(
            f"Too few rows: the complete subjects leave {max(df, 0)} residual degrees of freedom,"
            f" and the covariance of {q} times needs {q}. Use fewer times, a known cov, or fit_gls."
        )
    upper = triangle(resid)
    noise = 1e-7 * np.linalg.norm(upper, axis=0) + 1e-14 * np.linalg.norm(responses, axis=0)
    if (flat := upper.diagonal() <= noise).any():
        raise InputError(
            f"The residual covariance S is singular: column {int(np.argmax(flat))} of Y is"
            " constant, or follows from the earlier ones and X. Leave that time out."
        )
    return np.asarray(upper.T @ upper / df)
