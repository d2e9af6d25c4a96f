"""Two-stage least squares, with both stages fitted again for each deletion.

The instruments W are orthonormal, and their first p are Q, the projected design. So X = Q + V,
where V has the first stage's residuals, and e = W g + r. With

    T = [V r]_I' inv(I - W_I W_I') [V r]_I,

deleting I takes X_I'X_I - T_VV from the information, and has the score X_I'e_I - T_Vr.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self, cast

import numpy as np
from scipy import linalg

from casewise._grouping import Members
from casewise._kernels.deletion import solve
from casewise._runtime import Job
from casewise._stored.checks import damaged
from casewise._types import Floats, Ints
from casewise.core.basis import unit_grams
from casewise.core.estimates import Estimates
from casewise.core.interface import DeletedUnits, Lazy
from casewise.core.operators import ReducedFit, StepOutput, by_subtraction, inflations, one_unit
from casewise.core.triangles import PERFECT, invert_lower, triangle
from casewise.influence.nulls.exact import ExactLaw
from casewise.models.absorbed.linear import LEAST_SQUARES, scale_of_rest
from casewise.models.absorbed.model import AbsorbedModel, AbsorbedOperator
from casewise.models.absorbed.narrow import NarrowSpace, is_narrow, of_like_size

LOST = 1e-10  # of an instrument's sum of squares
UNIDENTIFIED = 1e-7  # of a column's length, that the instruments explain
ROUNDING = 1e-13


class TwoStageLaw(ExactLaw):
    is_exact = False  # it takes the errors to be independent of the endogenous columns


class ExactSteps(NamedTuple):
    """Each unit's terms. Its information may be indefinite, and is not its score's covariance."""

    scores: Floats
    information: Floats
    score_cov: Floats
    rows: Floats  # the units' whitened [X e], which are never in a narrow space
    lost: Ints | None  # the rank that the unit takes from any absorbed effects
    space: NarrowSpace | None  # in which the first three are, unless it is the model's

    def null_weights(self, contrasts: Floats | None, added: bool) -> Floats:
        """Return the eigenvalues of each step's covariance, the largest first."""
        spreads = inflations(self.information, added)
        spreads = spreads if contrasts is None else spreads @ contrasts
        values = np.linalg.eigvalsh(spreads.mT @ self.score_cov @ spreads)[:, ::-1]
        rounding = 1e-13 * np.abs(self.information).max(axis=(1, 2))
        return np.where(values > np.maximum(1e-12 * values[:, 0], rounding)[:, None], values, 0.0)


class Stages(NamedTuple):
    """The two stages of a fit, in terms of the columns [instruments, X, y] that it was given."""

    turn: Floats  # columns @ turn = [the other instruments, V, Q, e]
    lower: Floats  # [X y] = [Q + V, e] @ lower.T
    pulls: Floats  # e's coefficients on the other instruments


def two_stages(columns: Floats, count: int, shrinkage: float = 1.0) -> Stages | None:
    """Fit both stages, or return None if the instruments do not identify the coefficients.

    The first `count` columns are the instruments, of at most unit length. Leaving out a remote
    value may have divided a column's length by the `shrinkage`.
    """
    upper, p = triangle(columns), columns.shape[1] - count - 1
    left, values, right = np.linalg.svd(upper[:count, :count])
    seen = values > max(LOST**0.5 / shrinkage, ROUNDING)
    least = max(UNIDENTIFIED / shrinkage, ROUNDING)
    projected = left[:, seen].T @ upper[:count, count:]
    lengths = np.linalg.norm(upper[:, count:-1], axis=0)
    if seen.sum() < p or linalg.svdvals(projected[:, :-1] / lengths)[-1] < least:
        return None
    axes, top = np.linalg.qr(projected[:, :-1], mode="complete")
    axes[:, :p] *= np.sign(top.diagonal())
    basis, projected = right[seen].T / values[seen] @ axes, axes.T @ projected
    lower = np.eye(p + 1)
    lower[:, :p] = np.triu(projected[:p]).T
    inverse = invert_lower(lower).T
    norm = float(np.linalg.norm(upper[:, count:] @ inverse[:, -1]))
    lower[-1, -1] = norm * (norm > 10 * PERFECT)
    inverse[:, -1] /= lower[-1, -1] or np.inf
    others = len(projected) - p
    turn = np.zeros((len(upper), others + 2 * p + 1))
    turn[:count, :-1] = np.hstack([basis[:, p:], -basis[:, :p], basis[:, :p]])
    turn[count:, others : others + p], turn[count:, -1] = inverse[:, :-1], inverse[:, -1]
    return Stages(turn, lower, projected[p:] @ inverse[:, -1])


@dataclass(frozen=True, eq=False, kw_only=True)
class TwoStageModel(AbsorbedModel, tag="two-stage model"):
    """A model with the columns [the other instruments, V, Q, e]. Its `rows` are [Q e]."""

    pulls: Floats
    # The last so many coefficients, in a fit to all the rows. The others are their own instruments.
    endogenous: int = 0
    turn: Floats | None = None  # of a refit: from its parent's columns to its own
    converged = True
    variance_names = ("residual",)
    capabilities = LEAST_SQUARES
    null_law = TwoStageLaw()

    def _restored(self) -> None:
        super()._restored()
        if self.columns.shape[1] != len(self.pulls) + 2 * self.scale.rank + 1:
            raise damaged(TwoStageModel, "the columns do not fit the rest")

    @cached_property
    def selectors(self) -> tuple[Floats, Floats, Floats]:
        """The matrices that take the columns to W, which has Q first, to [V r], and to [X e]."""
        k, p = len(self.pulls), self.scale.rank
        others, V, Q, e = np.split(np.eye(k + 2 * p + 1), [k, k + p, k + 2 * p], axis=1)
        return (
            np.hstack([Q, others]),
            np.hstack([V, e - others @ self.pulls[:, None]]),
            np.hstack([Q + V, e]),
        )

    def separates(self, units: Members) -> bool:
        return False

    @property
    def operator(self) -> "TwoStageOperator":
        return TwoStageOperator(self)

    def inseparable(self, noun: str) -> str:
        return (
            f"Each {noun} moves the first stage, so their joint influence is not a sum of parts,"
            " which this needs. Use overturn, or give the sets to deletion(fit, subsets=...)."
        )

    def _residual_grams(
        self, units: Members, instruments: Floats, resid: Floats, first: int, job: Job
    ) -> tuple[Floats, Floats, Ints]:
        """Return R' A R, the `first` rows of W_I' A R, and the rank that W loses, for each unit I.

        W_I and R are its `instruments` and `resid`. A is inv(I - W_I W_I'), or inv(I + W_I W_I')
        for an added unit.
        """
        sign = -1 if self.known is None else 1
        if len(resid) == len(units):
            left = 1 + sign * np.einsum("ij,ij->i", instruments, instruments)
            scaled = resid / np.where(left > LOST, left, np.inf)[:, None]
            across = instruments[:, :first, None] * scaled[:, None]
            return resid[:, :, None] * scaled[:, None], across, (left <= LOST).astype(np.intp)
        if is_narrow(units, instruments.shape[1] - first):  # only their inner products count
            others = NarrowSpace.of(units, [instruments[:, first:]], None)[1][0]
            instruments = np.hstack([instruments[:, :first], others])
        count = instruments.shape[1]
        grams = unit_grams(
            np.hstack([instruments, resid]), np.arange(len(resid)), units.offsets, job
        )
        values, axes = np.linalg.eigh(np.eye(count) + sign * grams[:, :count, :count])
        inverse = axes / np.where(values > LOST, values, np.inf)[:, None] @ axes.mT
        across = inverse @ grams[:, :count, count:]
        squares = grams[:, count:, count:] - sign * grams[:, count:, :count] @ across
        return squares, across[:, :first], np.count_nonzero(values <= LOST, axis=1)

    def exact_steps(
        self, units: Members, job: Job, narrow: bool = False, contrasts: Floats | None = None
    ) -> ExactSteps:
        """Find the units' terms, if `narrow` in spaces that keep these contrasts apart."""
        rows, lost = self.whitened_rows(units, self.resid, job)
        k, p = len(self.pulls), self.scale.rank
        others, V, Q, e = np.split(rows, [k, k + p, k + 2 * p], axis=1)
        whole, space = np.hstack([Q + V, e]), None
        if narrow:
            space, (Q, V) = NarrowSpace.of(units, [Q, V], contrasts)
            p = Q.shape[1]
        resid = np.hstack([V, e - others @ self.pulls[:, None]])
        squares, across, _ = self._residual_grams(units, np.hstack([Q, others]), resid, p, job)
        grams = unit_grams(np.hstack([Q, Q + V, e]), np.arange(len(rows)), units.offsets, job)
        both = grams[:, p:, p:] - squares
        information = both[:, :-1, :-1]
        # The score's covariance, if the errors are independent of X and of each other.
        if self.known is None:
            turned = (np.eye(p) - information) @ grams[:, :p, p:-1]
            cov = turned + turned.mT - information + information @ information
        else:
            turned = (np.eye(p) + information) @ across[:, :, :-1]
            cov = information + information @ information - turned - turned.mT
        return ExactSteps(both[:, :-1, -1].copy(), information.copy(), cov, whole, lost, space)

    def rest_shares(self, units: Members, rows: Floats, steps: Floats) -> Floats:
        """Return the other rows' sum of squared residuals after each step. `rows` are [X e]."""
        ends = np.column_stack([steps, np.ones(len(steps))])
        resid = np.einsum("ij,ij->i", rows, ends[units.owners])
        everything = np.einsum("ij,ij->i", ends @ self._totals, ends)
        return np.asarray(everything - np.bincount(units.owners, resid**2, len(units)))

    @cached_property
    def _totals(self) -> Floats:
        Xe = self.resid @ self.selectors[2]
        return np.asarray(Xe.T @ Xe)

    def fit_without(self, members: Ints, directions: Floats, job: Job) -> Self | None:
        W, _, Xe = self.selectors
        chosen = np.column_stack([W, Xe[:, :-1] @ directions, Xe[:, -1]])
        columns, projection = self.rest(members, self.columns @ chosen)
        scale = scale_of_rest(self.scale, len(columns), directions.shape[1], projection)
        shrinkage = self.sample.remote.furthest_among(members) if self.sample.remote else 1.0
        if scale.df < 1 or (stages := two_stages(columns, W.shape[1], shrinkage)) is None:
            return None
        return self.refitted(
            members, projection, columns=columns @ stages.turn, scale=scale, pulls=stages.pulls,
            coordinates=self.coordinates.refitted(directions, stages.lower), endogenous=0,
            turn=chosen @ stages.turn,
        )  # fmt: skip

    def as_estimates(self) -> Estimates:
        return replace(super().as_estimates(), variances=(self.turn, self.pulls))

    def evaluate_at(self, estimates: Estimates, rows: Ints, job: Job) -> Self:
        turn, pulls = cast(tuple[Floats, Floats], estimates.variances)
        columns = self.columns[rows] @ turn
        return self.only(estimates, rows, columns=columns, pulls=pulls, endogenous=0)

    @cached_property
    def first_stage(self) -> tuple[Floats, Floats, Floats, int]:
        """Three matrices that select from the columns, and the number of excluded instruments.

        They give the exogenous covariates, the endogenous covariates' residuals on those alone, and
        their residuals on all the instruments.
        """
        (W, resid, _), first = self.selectors, self.scale.rank - self.endogenous
        loadings = self.coordinates.lower[first:-1, :-1].T
        loadings = loadings / np.abs(loadings).max(axis=0)
        full = resid[:, :-1] @ loadings
        return (
            W[:, :first],
            full + W[:, first : len(loadings)] @ loadings[first:],
            full,
            W.shape[1] - first,
        )

    @cached_property
    def first_stage_squares(self) -> tuple[Floats, Floats]:
        """The endogenous residuals' cross-products, without and with the excluded instruments."""
        restricted, full = (self.columns @ selector for selector in self.first_stage[1:3])
        return restricted.T @ restricted, full.T @ full

    @property
    def first_stage_df(self) -> int:
        return self.scale.df - len(self.pulls)

    def _first_stage_f(self, units: Members, job: Job) -> Floats:
        """Return the least of the endogenous terms' F statistics, without each unit."""
        (exogenous, restricted, full, excluded), W = self.first_stage, self.selectors[0]
        least = np.empty(len(units))
        for batch in job.batches("first stage", len(units), 100.0 * units.sizes * W.size**0.5):
            for chosen, some in of_like_size(units.part(batch), W.shape[1]):
                (rows, lost), sums = self.whitened_rows(some, self.columns, job), []
                pairs = (exogenous, restricted), (W, full)
                for total, (given, resid) in zip(self.first_stage_squares, pairs, strict=True):
                    squares, _, rank = self._residual_grams(
                        some, rows @ given, rows @ resid, 0, job
                    )
                    sums.append((np.einsum("uii->ui", total - squares), rank))
                (before, lost_before), (after, lost_after) = sums
                df = self.first_stage_df - some.sizes + lost_after + (0 if lost is None else lost)
                ratios = (before - after) / np.maximum(after, 0)
                ratios *= np.where(df > 0, df, np.nan)[:, None]
                least[batch][chosen] = ratios.min(axis=1) / (excluded - lost_after + lost_before)
        return least

    def extra_columns(self, deleted: DeletedUnits, job: Job) -> dict[str, Lazy]:
        def first_stage_f() -> Floats:
            with job.again() as quiet:
                return self._first_stage_f(deleted.members(), quiet)

        return super().extra_columns(deleted, job) | {"first_stage_f": first_stage_f}


@dataclass(frozen=True, eq=False)
class TwoStageOperator(AbsorbedOperator):
    """Takes the model's exact steps, which the second stage's rows only approximate."""

    model: TwoStageModel
    in_rows = False

    @property
    def matrix_cost(self) -> int:
        p = self.model.scale.rank
        return min(p**3, 3000 + 200 * p)

    def delete(self, units: Members, out: StepOutput, job: Job) -> Ints | None:
        lost = np.zeros(len(units), np.intp)
        for chosen, some, exact, contrasts in self._in_groups(units, out, False, job):
            measures, steps = np.empty((solve.MEASURES, len(some))), np.zeros(exact.scores.shape)
            StepOutput(contrasts, measures, steps, None, None).delete_by_scores(*exact[:2], job)
            steps[np.isnan(measures[solve.DISTANCE])] = np.nan
            steps = steps if exact.space is None else exact.space.widened(steps)
            measures[solve.REST_SHARE] = self.model.rest_shares(some, exact.rows, steps)
            out.measures[:, chosen] = measures
            lost[chosen] = 0 if exact.lost is None else exact.lost
            if out.steps is not None:
                out.steps[chosen] = steps
        return lost

    def add(self, units: Members, out: StepOutput, job: Job) -> None:
        for chosen, some, exact, contrasts in self._in_groups(units, out, True, job):
            measures, width = np.full((solve.MEASURES, len(some)), np.nan), exact.scores.shape[1]
            unused = np.zeros(len(some) * width), width * np.arange(len(some) + 1)  # weights
            StepOutput(contrasts, measures, None, *unused).add_by_scores(*exact[:2], job)
            out.measures[:, chosen] = measures

    def _in_groups(
        self, units: Members, out: StepOutput, added: bool, job: Job
    ) -> Iterator[tuple[Ints, Members, ExactSteps, Floats | None]]:
        """Yield the places, rows, terms and contrasts of units of like size, and write the weights.

        A unit's terms lie in the span of its rows of Q and V, so a small one needs no p x p matrix.
        """
        width = self.model.scale.rank // (2 if out.contrasts is None else 4)
        for chosen, some in of_like_size(units, width):
            exact = self.model.exact_steps(some, job, is_narrow(some, width), out.contrasts)
            contrasts = out.contrasts if exact.space is None else exact.space.contrasts
            if out.weights is not None and out.weight_offsets is not None:
                weights = exact.null_weights(contrasts, added)
                places = out.weight_offsets[chosen, None] + np.arange(weights.shape[1])
                out.weights[places] = weights
            yield chosen, some, exact, contrasts

    def reduced_fit(self, rows: Ints, job: Job) -> ReducedFit:
        """Fit without these rows. The null law's weights already allow for what is lost."""
        exact = self.model.exact_steps(unit := one_unit(rows), job)
        reduced = by_subtraction(exact.scores[0], exact.information[0])
        (rest_share,) = self.model.rest_shares(unit, exact.rows, reduced.step[None])
        return replace(reduced, rest_share=max(float(rest_share), 0.0), gives_null_law=False)

    def step_terms(self, units: Members, job: Job, added: bool = False) -> tuple[Floats, Floats]:
        return self.model.exact_steps(units, job)[:2]

    def hat_values(self, job: Job) -> Floats:
        """Return how each row's fitted value moves with its response, as AER does."""
        model = self.model
        V = model.columns[:, len(model.pulls) : -model.scale.rank - 1]
        return np.asarray(super().hat_values(job) + np.einsum("ij,ij->i", V, model.rows[:, :-1]))
