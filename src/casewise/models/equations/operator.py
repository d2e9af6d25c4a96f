"""The deletion operators of a model that is given by its estimating equations."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from casewise._grouping import Members
from casewise._runtime import Job
from casewise._types import Floats, Ints
from casewise.core.operators import (
    SCORE_NOISE,
    DeletionOperator,
    HasScores,
    ReducedFit,
    StepOutput,
    added_steps,
    by_subtraction,
    one_unit,
)
from casewise.models.equations.far_rows import DOMINANT

LOST = (100 * SCORE_NOISE) ** 2  # of the Jacobian in some direction, as in `by_subtraction`
# The least eigenvalue of a Jacobian that a step is taken with, without a unit and with one added.
LEAST_LEFT, LEAST_ADDED = 1e-4, 0.1


class HasEquations(HasScores, Protocol):
    @property
    def predictors(self) -> int: ...

    def unit_equations(self, units: Members, job: Job) -> tuple[Floats, Floats]: ...

    def factored_rows(self, rows: Ints, job: Job, exact: bool = False) -> Floats: ...


@dataclass(frozen=True, eq=False)
class FactoredOperator(DeletionOperator):
    """Takes each row as k whitened rows, so that its step is a k x k solve."""

    model: HasEquations

    def null_ranks(self, sizes: Ints, most: int) -> Ints:
        return np.minimum(self.model.predictors * sizes, most)

    @property
    def matrix_cost(self) -> int:
        return 100 * self.model.predictors * self.model.coordinates.rank

    def rows(self, units: Members, job: Job) -> tuple[Floats, Ints, Members]:
        rows = self.model.factored_rows(units.rows, job)
        index = np.arange(len(rows))
        return rows, index, Members(index, self.model.predictors * units.offsets)

    def delete(self, units: Members, out: StepOutput, job: Job) -> None:
        out.delete_by_rows(*self.rows(units, job), job)

    def add(self, units: Members, out: StepOutput, job: Job) -> None:
        out.add_by_rows(*self.rows(units, job), job)

    def dominant_addition(self, unit: Members, job: Job) -> tuple[Floats, Floats, Floats]:
        """Decompose the rows, as their sums of squares would lose all but the largest direction."""
        rows = self.model.factored_rows(unit.rows, job)
        return (
            added_steps(rows) if np.isfinite(rows).all() else super().dominant_addition(unit, job)
        )


@dataclass(frozen=True, eq=False)
class IndefiniteOperator(FactoredOperator):
    """Serves a likelihood in which a row's Jacobian may have negative eigenvalues.

    The step is exact for that Jacobian. The leverage, and the measures of what a deletion does to
    the covariance, go by the row's positive `information`. So does a dominant added unit's step.
    """

    approximately_additive = True

    def step_terms(self, units: Members, job: Job, added: bool = False) -> tuple[Floats, Floats]:
        """Return a score with which the information gives the true step, unless that is unsure."""
        scores, information = self.model.unit_scores(units, job)
        identity, sign = np.eye(self.model.coordinates.rank), 1 if added else -1
        rest = identity + sign * (jacobians := self.model.unit_equations(units, job)[1])
        is_unsure = ~(np.einsum("uij,uij->u", jacobians, jacobians) < 0.5)
        least = np.linalg.eigvalsh(np.nan_to_num(rest[is_unsure]))[:, 0]
        is_unsure[is_unsure] = least < (LEAST_ADDED if added else LEAST_LEFT)
        if added:
            is_unsure |= ~(np.einsum("uii->u", information) <= DOMINANT)
        rest[is_unsure] = identity
        steps = np.linalg.solve(rest, scores[:, :, None])
        exact = ((identity + sign * information) @ steps)[:, :, 0]
        return np.where(is_unsure[:, None], scores if added else np.nan, exact), information

    def add(self, units: Members, out: StepOutput, job: Job) -> None:
        out.add_by_scores(*self.step_terms(units, job, added=True), job)

    def delete(self, units: Members, out: StepOutput, job: Job) -> None:
        if len(units.rows) > len(units):
            out.delete_by_scores(*self.step_terms(units, job), job)
            return
        rows = self.model.factored_rows(units.rows, job, exact=True)
        index = np.arange(len(rows))
        out.delete_by_rows(rows, index, Members(index, self.model.predictors * units.offsets), job)

    def reduced_fit(self, rows: Ints, job: Job) -> ReducedFit:
        """Where the other rows' likelihood curves upwards, the step climbs, as the fit's do."""
        (score,), (jacobian,) = self.model.unit_equations(one_unit(rows), job)
        values, axes = np.linalg.eigh(np.eye(len(score)) - jacobian)
        kept = np.abs(values) > LOST
        step = score @ axes[:, kept] / np.abs(values[kept]) @ axes[:, kept].T
        (information,) = self.model.unit_scores(one_unit(rows), job)[1]
        shares, own_axes = np.linalg.eigh(information)
        # A stand-in can claim more than all the information, which the Jacobian then bounds.
        left = np.maximum(1 - shares, np.abs(values[kept]).min(initial=1) * (shares > 1 - LOST))
        root = own_axes * np.sqrt(np.maximum(shares, 0) / left)
        return ReducedFit(step, axes[:, kept] @ (axes[:, kept].T @ root), axes[:, ~kept], 1.0)


@dataclass(frozen=True, eq=False)
class JacobianOperator(DeletionOperator):
    """Solves with a Jacobian that need not be symmetric.

    The step is exact for it. The leverage, and the measures of what a deletion does to the
    covariance, are those of its symmetric part.
    """

    model: HasEquations
    approximately_additive = True

    def information(self, pulls: Floats, jacobians: Floats, units: Members) -> Floats:
        """Return the matrices that stand for the variances of units with these scores or steps."""
        return symmetric_part(jacobians)

    def step_terms(self, units: Members, job: Job, added: bool = False) -> tuple[Floats, Floats]:
        return self.exact_terms(*self.model.unit_equations(units, job), units, added)

    def exact_terms(
        self, scores: Floats, jacobians: Floats, units: Members, added: bool = False
    ) -> tuple[Floats, Floats]:
        """Return symmetric terms that give each unit's true step, or NaN if it has none."""
        identity = np.eye(self.model.coordinates.rank)
        sign = 1 if added else -1
        rest = identity + sign * jacobians
        heavy = np.flatnonzero(~(np.einsum("uij,uij->u", jacobians, jacobians) < 0.5))
        singular = heavy[np.linalg.svd(np.nan_to_num(rest[heavy]), compute_uv=False)[:, -1] < LOST]
        rest[singular], scores[singular] = identity, np.nan
        steps = np.asarray(np.linalg.solve(rest, scores[:, :, None]), np.float64)
        information = self.information(steps[:, :, 0], jacobians, units)
        return ((identity + sign * information) @ steps)[:, :, 0], information

    def delete(self, units: Members, out: StepOutput, job: Job) -> None:
        out.delete_by_scores(*self.step_terms(units, job), job)

    def add(self, units: Members, out: StepOutput, job: Job) -> None:
        out.add_by_scores(*self.step_terms(units, job, added=True), job)

    def reduced_fit(self, rows: Ints, job: Job) -> ReducedFit:
        (score,), (jacobian,) = self.model.unit_equations(one_unit(rows), job)
        left, values, right = np.linalg.svd(np.eye(len(score)) - jacobian)
        kept = values > LOST
        excess = by_subtraction(score, symmetric_part(jacobian[None])[0]).excess_root
        step = score @ left[:, kept] / values[kept] @ right[kept]
        return ReducedFit(step, excess, right[~kept].T, 1.0)


def symmetric_part(jacobians: Floats) -> Floats:
    """Return each unit's symmetric part, with the absolute values of its eigenvalues."""
    usable = np.isfinite(jacobians).all(axis=(1, 2), keepdims=True)
    values, axes = np.linalg.eigh(np.where(usable, jacobians + jacobians.mT, 0.0) / 2)
    return np.where(usable, axes * np.abs(values)[:, None] @ axes.mT, np.nan)
