"""The deletion operator of a Cox model, whose rows share risk sets."""

from dataclasses import dataclass

import numpy as np

from casewise._grouping import Members
from casewise._kernels.deletion import solve
from casewise._runtime import Job, chunks
from casewise._types import Floats, Ints
from casewise.core.operators import DeletionOperator, StepOutput, terms_of_rows
from casewise.models.cox.cohort import RiskSets

# Below this leverage and share of the risk, a row's score residual gives its step as nearly.
SLIGHT = 1e-3
FEW_ROWS = 5000  # with no more rows than this, that shortcut saves no time


@dataclass(frozen=True, eq=False)
class RiskSetOperator(DeletionOperator):
    """Rows share risk sets, so the effects of deleting several units add only approximately."""

    sets: RiskSets
    approximately_additive = True

    def for_units(self, sizes: Ints) -> DeletionOperator:
        many_rows = FEW_ROWS < len(sizes) == sizes.sum()
        return ResidualOperator(self.model, self.sets) if many_rows else self

    def score_rows(self, units: Members, job: Job) -> tuple[Floats, Ints]:
        """Return the score residuals, each of which carries all of its row's leverage."""
        return self.sets.residuals[0], units.rows

    def cluster_terms(self, clusters: Members, job: Job) -> tuple[Floats, Floats]:
        scores = terms_of_rows(*self.score_rows(clusters, job), clusters, job)[0]
        return scores, self.model.unit_scores(clusters, job)[1]


class ResidualOperator(RiskSetOperator):
    """Deletes single rows by their score residuals. Only the few that weigh more need a matrix."""

    @property
    def matrix_cost(self) -> int:
        return 0

    def delete(self, units: Members, out: StepOutput, job: Job) -> None:
        out.delete_by_rows(*self.score_rows(units, job), units, job)
        shares = out.measures[solve.LEVERAGE] + self.sets.residuals[2][units.rows]
        heavy, p = np.flatnonzero(~(shares < SLIGHT)), self.model.coordinates.rank
        most = p if out.contrasts is None else out.contrasts.shape[1]
        for some in (heavy[part] for part in chunks(len(heavy), 1 + 200_000 // p**2)):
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
