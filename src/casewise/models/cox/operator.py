"""The deletion operator of a Cox model, whose rows share risk sets."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from casewise._grouping import Members
from casewise._kernels.deletion import solve
from casewise._runtime import Job, chunks
from casewise._types import Bools, Floats, Ints
from casewise.core.operators import DeletionOperator, StepOutput, terms_of_rows
from casewise.influence.nulls.recentred import WIDE
from casewise.models.cox.cohort import TOLERANCE, RiskSets
from casewise.models.cox.row_terms import RowSums, dots

# Below this leverage and share of the risk, a row's score residual gives its step as nearly.
SLIGHT = 1e-3
FEW_ROWS = 5000  # with no more rows than this, that shortcut saves no time
# A null law takes the remainder of a row's information as one weight, up to this share of it all.
MOST_REMAINDER = 0.01
WORTH_SAVING = 1e6  # rough nanoseconds, that a matrix for each row would take


@dataclass(frozen=True, eq=False)
class RiskSetOperator(DeletionOperator):
    """Rows share risk sets, so the effects of deleting several units add only approximately."""

    sets: RiskSets
    approximately_additive = True

    def for_units(self, sizes: Ints) -> DeletionOperator:
        p = self.model.coordinates.rank
        costly = len(sizes) * (600 + 25 * p**2 + p**3 / 10) > WORTH_SAVING
        if costly and len(sizes) == sizes.sum():
            return SingleRowOperator(self.model, self.sets, len(sizes) > FEW_ROWS)
        return self

    def score_rows(self, units: Members, job: Job) -> tuple[Floats, Ints]:
        """Return the score residuals, each of which carries all of its row's leverage."""
        return self.sets.residuals[0], units.rows

    def cluster_terms(self, clusters: Members, job: Job) -> tuple[Floats, Floats]:
        scores = terms_of_rows(*self.score_rows(clusters, job), clusters, job)[0]
        return scores, self.model.unit_scores(clusters, job)[1]


@dataclass(frozen=True, eq=False)
class SingleRowOperator(RiskSetOperator):
    """Deletes each row in the cheapest of three ways that is accurate enough for it.

    Those are by its score residual, by one direction of information, and by its whole matrix.
    """

    by_residuals: bool

    @property
    def matrix_cost(self) -> int:
        return 40 * self.model.coordinates.rank * (not self.by_residuals)

    @property
    def information_cost(self) -> int:
        return 0

    @property
    def _matrices_at_once(self) -> int:
        return 1 + 200_000 // self.model.coordinates.rank**2

    @cached_property
    def _heavy(self) -> Bools:
        """Mark the model's rows that their score residuals do not serve."""
        rows, _, shares = self.sets.residuals
        if not self.by_residuals:
            return np.ones(len(rows), bool)
        return np.asarray(~(dots(rows[:, :-1], rows[:, :-1]) + shares < SLIGHT))

    @cached_property
    def _sums(self) -> RowSums | None:
        """The sums for one direction, unless the few heavy rows' matrices cost less."""
        is_wide = self.model.coordinates.rank > WIDE
        return RowSums(self.sets) if is_wide or not self.by_residuals else None

    @property
    def _tolerance(self) -> float:
        """The error allowed to one direction, which is less where a matrix costs little."""
        return TOLERANCE if self.model.coordinates.rank > WIDE else TOLERANCE / 5

    def information_along(self, clusters: Members, axis: Floats, job: Job) -> Floats:
        terms = RowSums(self.sets, axis[:, None]).terms(clusters.rows)
        information, unsure = terms.leverages, np.flatnonzero(~(terms.series_errors < TOLERANCE))
        for some in (unsure[part] for part in chunks(len(unsure), self._matrices_at_once)):
            information[some] = super().information_along(clusters.take(some), axis, job.again())
        return information

    def delete(self, units: Members, out: StepOutput, job: Job) -> None:
        if self.by_residuals:
            out.delete_by_rows(*self.score_rows(units, job), units, job)
        heavy, p = np.flatnonzero(self._heavy[units.rows]), self.model.coordinates.rank
        if self._sums is not None and len(heavy):
            heavy = heavy[~self._by_one_direction(self._sums, units.rows[heavy], heavy, out)]
        most = p if out.contrasts is None else out.contrasts.shape[1]
        for some in (heavy[part] for part in chunks(len(heavy), self._matrices_at_once)):
            exact = StepOutput(
                out.contrasts,
                np.empty((solve.MEASURES, len(some))),
                np.empty((len(some), p)),
                None if out.weights is None else np.zeros(len(some) * most),
                most * np.arange(len(some) + 1),
            )
            super().delete(units.take(some), exact, job.again())
            out.measures[:, some] = exact.measures
            if out.steps is not None:
                out.steps[some] = exact.steps
            if out.weights is not None and out.weight_offsets is not None:
                places = out.weight_offsets[some, None] + np.arange(most)
                out.weights[places.ravel()] = exact.weights

    def _by_one_direction(self, sums: RowSums, rows: Ints, places: Ints, out: StepOutput) -> Bools:
        """Fill these places of `out` from the rows' `RowTerms`, and mark those that it serves."""
        terms, contrasts, measures = sums.terms(rows), out.contrasts, out.measures
        seen = terms if contrasts is None else RowSums(self.sets, contrasts).terms(rows)
        has_several = seen.axes.shape[1] > 1
        with np.errstate(all="ignore"):
            steps, remainders = terms.steps(terms.scores), np.abs(seen.leverages - seen.along)
            moves = steps if contrasts is None else steps @ contrasts
            weights, distances = seen.along / (1 - terms.along), dots(moves, moves)
            measures[solve.LEVERAGE, places] = terms.leverages
            measures[solve.DISTANCE, places] = distances
            measures[solve.DELETED_DISTANCE, places] = distances - dots(seen.axes, moves) ** 2 / (
                1 - terms.along + seen.along
            )
            measures[solve.LOG_DET, places] = np.log1p(weights) + remainders
            measures[solve.REST_SHARE, places] = 1.0
        # A row that has no bearing on the contrasts needs the kernel's rule for rounding.
        served = (terms.errors < self._tolerance) & (seen.series_errors < self._tolerance)
        served &= seen.leverages > 1e-12 * terms.leverages
        if out.steps is not None:
            out.steps[places] = steps
        if out.weights is not None and out.weight_offsets is not None:
            out.weights[out.weight_offsets[places]] = weights + remainders * (not has_several)
            if has_several:
                out.weights[out.weight_offsets[places] + 1] = remainders
                served &= remainders < MOST_REMAINDER * seen.leverages
        return np.asarray(served)
