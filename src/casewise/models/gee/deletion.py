"""Deleting units from a GEE by one Newton step on its stacked equations."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from casewise._grouping import Members
from casewise._runtime import Job, chunks
from casewise._types import Floats, Ints
from casewise.core.operators import (
    DeletionOperator,
    ReducedFit,
    StepOutput,
    by_subtraction,
    one_unit,
)
from casewise.core.sandwich import LOST
from casewise.models.gee.equations import with_idle_held

if TYPE_CHECKING:
    from casewise.models.gee.model import GeeModel

OVERWHELMING = 1e10  # times the fit's information
WILD = 2.0  # a step that holds the correlations replaces one so many of its own lengths away
CHUNK_DOUBLES = 200_000  # of the units' Jacobians


@dataclass(frozen=True, eq=False)
class StackedOperator(DeletionOperator):
    """A deletion's step lets the dispersion and the correlations move too.

    The leverage, the covariance without a unit, and the step of an addition hold them.
    """

    model: "GeeModel"
    approximately_additive = True

    @property
    def matrix_cost(self) -> int:
        return 500 + len(self.model.point) ** 3

    def step_terms(self, units: Members, job: Job, added: bool = False) -> tuple[Floats, Floats]:
        scores, information = self.model.unit_scores(units, job)
        if added:  # an absurd mean must not make the rest of the information vanish in rounding
            shrinking = 1 / np.fmax(np.einsum("uii->u", information) / OVERWHELMING, 1)[:, None]
            return scores * shrinking, information * shrinking[:, None]
        if not self.model.converged:
            return scores, information
        for part in chunks(len(units), max(CHUNK_DOUBLES // len(self.model.point) ** 2, 1)):
            rest = np.eye(scores.shape[1]) - information[part]
            steps = self._steps(units.part(part), information[part], job)
            # Among a few clusters the rest of the Jacobian can be near singular by chance.
            long = np.flatnonzero(np.linalg.norm(steps, axis=(1, 2)) > 1)
            held = np.linalg.pinv(rest[long], LOST) @ scores[part][long, :, None]
            gaps, lengths = np.linalg.norm([steps[long] - held, held], axis=(2, 3))
            wild = gaps > WILD * np.maximum(lengths, 1)
            steps[long[wild]] = held[wild]
            scores[part] = (rest @ steps)[:, :, 0]
        return scores, information

    def _steps(self, units: Members, information: Floats, job: Job) -> Floats:
        model, p = self.model, self.model.scale.rank
        own, total = model.unit_terms(units, True, job), model.total
        scales = total.scales(model.moments[0], model.variance)
        rest = (total.jacobian - own.jacobian) / scales[:, None]
        # What a unit alone informs, whether a correlation or a coefficient, is held.
        with_idle_held(rest, total.pairs - own.pairs < LOST * total.pairs)
        heavy = np.flatnonzero(np.einsum("uij,uij->u", information, information) > 0.5)
        shares, axes = np.linalg.eigh(information[heavy])
        rest[heavy, :p, :p] += axes * (shares > 1 - LOST)[:, None] @ axes.mT
        equations = (own.equations / scales)[:, :, None]
        try:
            return np.asarray(np.linalg.solve(rest, equations)[:, :p], float)
        except np.linalg.LinAlgError:  # as when a unit is all of the rows
            return (np.linalg.pinv(rest) @ equations)[:, :p]

    def delete(self, units: Members, out: StepOutput, job: Job) -> None:
        self._fill(StepOutput.delete_by_scores, self.step_terms(units, job), units, out, job)
        if out.weights is not None and out.weight_offsets is not None:
            # Through the correlations, a unit moves even a contrast on which it has no information.
            C = np.eye(self.model.scale.rank) if out.contrasts is None else out.contrasts
            each_row = (C.T @ self.model.spread.indirect @ C).trace() / self.model.n_obs
            out.weights[out.weight_offsets[:-1]] += each_row * units.sizes

    def add(self, units: Members, out: StepOutput, job: Job) -> None:
        self._fill(StepOutput.add_by_scores, self.model.unit_scores(units, job), units, out, job)

    def _fill(
        self,
        kernel: Callable[[StepOutput, Floats, Floats, Job], None],
        terms: tuple[Floats, Floats],
        units: Members,
        out: StepOutput,
        job: Job,
    ) -> None:
        """Take the steps. Whole clusters get the null law of the fit's clusters' real spread."""
        kernel(out, *terms, job)
        if out.weights is None or (offsets := out.weight_offsets) is None:
            return
        if not (whole := self.model.rows.are_whole(units)).any():
            return
        root, weights = self.model.spread.root, np.zeros(offsets[-1] - offsets[0])
        widened = root if out.contrasts is None else root @ out.contrasts
        size, measures = np.linalg.norm(widened, 2), np.empty(out.measures.shape)
        kernel(
            StepOutput(widened / size, measures, None, weights, offsets - offsets[0]), *terms, job
        )
        chosen = np.repeat(whole, np.diff(offsets))
        out.weights[offsets[0] : offsets[-1]][chosen] = size**2 * weights[chosen]

    def reduced_fit(self, rows: Ints, job: Job) -> ReducedFit:
        (score,), (information,) = self.step_terms(one_unit(rows), job)
        return by_subtraction(score, information)
