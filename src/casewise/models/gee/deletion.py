"""Deleting units from a GEE: one Newton step on its stacked equations, or refits in linear time."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from casewise._grouping import Members
from casewise._kernels.deletion.small_systems import solve_each
from casewise._runtime import Job, chunks
from casewise._types import Bools, Floats, Ints
from casewise.core.estimates import Refits
from casewise.core.operators import (
    DeletionOperator,
    ReducedFit,
    StepOutput,
    by_subtraction,
    one_unit,
)
from casewise.core.sandwich import LOST
from casewise.models.common import unit_sums
from casewise.models.expansion import LEAST_PIVOT, Solved, Summable, Sums
from casewise.models.gee.equations import Terms, with_idle_held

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
        scales = np.abs(total.jacobian.diagonal())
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


class StackedSums(Summable):
    """A point counts each parameter's errors. The information and the meat follow the Jacobian."""

    def __init__(self, model: "GeeModel", robust: bool) -> None:
        self.model, self.robust, self.rows = model, robust, model.n_obs
        self.rank, self.order = model.scale.rank, len(model.point)
        self.width = self.order**2 + 2 * self.rank**2
        self.row_cost = model.rows.row_cost(self.order)

    @cached_property
    def _left(self) -> Floats:
        """The matrix that makes the Jacobian of all the rows the identity."""
        jacobian = self.model.total.jacobian * self.model.errors
        scales = np.abs(jacobian.diagonal())
        return np.asarray(np.linalg.inv(jacobian / scales[:, None]) / scales)

    def slopes(self) -> Floats:
        rows = self.model.rows
        return 0 * rows.x if rows.family.linear else rows.x

    def unit_cost(self, sizes: Ints) -> Floats:
        return super().unit_cost(sizes) + self.order**3 / 5

    def _in_units(self, points: Floats) -> Floats:
        return self.model.point + points * self.model.errors

    def _sums(self, terms: Terms) -> Sums:
        count, variance = len(terms.equations), self.model.variance
        matrices = (
            self._left @ (terms.jacobian * self.model.errors),
            terms.information / variance,
            terms.meat / variance**2,
        )
        flat = np.hstack([matrix.reshape(count, -1) for matrix in matrices])
        return Sums(np.full(count, np.nan), terms.equations @ self._left.T, flat)

    def totals(self, points: Floats, job: Job) -> Sums:
        terms = self.model.terms(self.model.rows.totals(self._in_units(points), job.again()))
        with_idle_held(terms.jacobian, self.model.total.pairs == 0)
        return self._sums(terms)

    def rest(self, units: Members, points: Floats, whole: Sums, job: Job) -> Sums:
        lines = self.model.rows.added_by(units, self._in_units(points), True, job)
        return whole.less(self._sums(self.model.terms(lines)))

    def refits(self, solved: Solved, units: Members) -> tuple[Refits, Bools]:
        model, p, count = self.model, self.rank, len(units)
        information, meat = map(np.ascontiguousarray, np.hsplit(solved.extras, 2))
        steps, cov = -solved.points[:, :p], np.empty((count, p, p))
        accepted = solve_each(information, steps, cov)[1].min(axis=1) > LEAST_PIVOT
        moments, prior = self._in_units(solved.points)[:, p:], model.rows.prior
        if self.robust:
            full = solve_each(model.total.meat.reshape(1, -1) / model.variance**2, steps[:1])[1]
            accepted &= (solve_each(meat, steps)[1] > LEAST_PIVOT * full).all(axis=1)
            cov = cov @ meat.reshape(count, p, p) @ cov
        else:
            mean_weights = (prior.sum() - unit_sums(prior, units)) / (self.rows - units.sizes)
            cov *= (moments[:, 0] * mean_weights / model.variance)[:, None, None]
        if model.rows.structure == "ar1":
            accepted &= ~self._takes_a_time(units)
        status, unknown = np.zeros(count, np.uint8), np.full(count, np.nan)
        return Refits(status, steps, cov, unknown, *model.moment_changes(moments)), accepted

    def _takes_a_time(self, units: Members) -> Bools:
        """Mark the units that hold all the rows of a time, without which the ranks change."""
        waves = self.model.rows.waves
        sizes = np.bincount(waves)
        keys, counts = np.unique(units.owners * len(sizes) + waves[units.rows], return_counts=True)
        owners, times = np.divmod(keys, len(sizes))
        return np.isin(np.arange(len(units)), owners[counts == sizes[times]])
