"""What the diagnostics ask of a model whose estimating functions are the user's own."""

from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self, cast

import numpy as np
from scipy import linalg

from casewise._grouping import Members
from casewise._kernels.deletion.solve import LEVERAGE
from casewise._runtime import Job, chunks
from casewise._stored.checks import damaged
from casewise._types import Floats, Ints
from casewise.core.basis import Coordinates
from casewise.core.capabilities import Capability
from casewise.core.design import Sample
from casewise.core.estimates import Estimates, Scale
from casewise.core.extremes import Column
from casewise.core.interface import Model, Refitter
from casewise.core.meat import Meat
from casewise.core.operators import StepOutput, single_rows
from casewise.core.triangles import invert_lower, triangle
from casewise.influence.nulls.law import NullLaw
from casewise.models.equations.operator import JacobianOperator, symmetric_part
from casewise.models.own_equations.function import CHUNK, MOST_NUMBERS, RowFunction, run_sums
from casewise.models.own_equations.law import GuessedVariances, RareValues
from casewise.models.own_equations.search import find_root
from casewise.models.own_equations.solution import Solution, settle
from casewise.models.own_equations.sums import refitter_of

LEAST_LEVERAGE = 0.7  # of the average, in the variance that a unit's score is judged by
FAR = 4.0  # the leverage of an added unit beyond which one step may fall short
OVERFLOW = 1e100


class Batch(NamedTuple):
    rows: RowFunction
    sample: Sample
    numbers: list[Column]  # the columns that the fit searched for codes

    def columns(self) -> list[Column]:
        return self.numbers


@dataclass(frozen=True, eq=False)
class FunctionOperator(JacobianOperator):
    """This operator deletes units from a fit to the user's own equations.

    A unit's leverage is the trace of its Jacobian, which in least squares is the hat value.
    """

    model: "FunctionModel"  # type: ignore[assignment]

    @property
    def matrix_cost(self) -> int:
        return 500 + 55 * self.model.scale.rank**2

    def information(self, pulls: Floats, jacobians: Floats, units: Members) -> Floats:
        """Guess each score's variance: as large as the unit's leverage, and along its own pull.

        A row of least squares has just that. A guess with several directions would make the screen
        too sure of a cluster's law. The floor is for functions such as Huber's, whose slope is 0
        where they are largest.
        """
        p, lengths = jacobians.shape[1], np.vecdot(pulls, pulls)
        shares, ranks = units.sizes / self.model.scale.rows, np.minimum(units.sizes, p)
        leverages = np.maximum(np.abs(np.einsum("uii->u", jacobians)), LEAST_LEVERAGE * p * shares)
        # This gives a larger unit the mean distance that it would have with its leverage spread.
        sizes = leverages / (1 + leverages - leverages / ranks) / np.maximum(lengths, 1e-300)
        information = np.einsum("ui,uj->uij", pulls * sizes[:, None], pulls)
        dominant = (units.sizes > 1) & ~(np.einsum("uij,uij->u", jacobians, jacobians) < 0.9)
        others = dominant | ~(lengths > 1e-20 * shares)
        information[others] = symmetric_part(jacobians[others])
        return np.asarray(information)

    def cluster_terms(self, clusters: Members, job: Job) -> tuple[Floats, Floats]:
        """Spread each leverage over the Jacobian's columns, so that no residual has a say in it."""
        scores, jacobians = self.model.unit_equations(clusters, job)
        spread = jacobians @ jacobians.mT
        sizes = np.abs(np.einsum("uii->u", jacobians)) / np.einsum("uii->u", spread).clip(1e-300)
        return scores, spread * sizes[:, None, None]

    def delete(self, units: Members, out: StepOutput, job: Job) -> None:
        scores, jacobians = self.model.unit_equations(units, job)
        out.delete_by_scores(*self.exact_terms(scores, jacobians, units), job)
        out.measures[LEVERAGE] = np.einsum("uii->u", jacobians)

    def hat_values(self, job: Job) -> Floats:
        rows = single_rows(self.model.n_obs)
        batches = job.batches("leverages", len(rows), self.matrix_cost)
        terms = (self.model.unit_equations(rows.part(batch), job) for batch in batches)
        return np.concatenate([np.einsum("uii->u", jacobians) for _, jacobians in terms])


@dataclass(frozen=True, eq=False)
class FunctionModel(Model, tag="function model"):
    """It keeps the data and no derivative, so its memory does not grow with p squared."""

    rows: RowFunction
    start: Floats
    solution: Solution
    sample: Sample
    coordinates: Coordinates
    scale: Scale
    converged: bool = True
    added: bool = False  # whether its rows are only evaluated at a fit to other rows
    rare: tuple[RareValues, ...] = ()
    clusters = None
    variance_names = ()
    capabilities = (
        Capability.IN_MEMORY
        | Capability.REFIT
        | Capability.VARIANCE_SCORES
        | Capability.TRIMMING
        | Capability.BATCHES
    )
    null_law: ClassVar[NullLaw] = GuessedVariances()
    default_null = "robust"
    error_name = "sandwich errors"
    _shapes: ClassVar = {"scale.rank": "=q", "coordinates.rank": "=q", "solution.axes": "p q"}

    def _restored(self) -> None:
        if len(self.rows) != self.n_obs:
            raise damaged(FunctionModel, "the data do not fit the rest")

    @property
    def operator(self) -> FunctionOperator:
        return FunctionOperator(self)

    @property
    def metric_root(self) -> Floats | None:
        flat = self.solution.flat
        return self.solution.rotation[:, ~flat] if flat.any() else None

    def separates(self, units: Members) -> bool:
        return True

    def unit_equations(self, units: Members, job: Job) -> tuple[Floats, Floats]:
        """Return each unit's sums of the equations and of their Jacobian."""
        own, owners = self.solution, units.owners
        left, q = own.left @ own.to_model.T, self.scale.rank
        at = own.stencil._replace(
            axes=own.axes @ own.from_model, per_axis=own.stencil.per_axis @ own.from_model
        )
        scores, jacobians = np.zeros((len(units), q)), np.zeros((len(units), q, q))
        by_row = self.rows.by_row or len(units) > len(owners) // 4
        with np.errstate(all="ignore"):  # an added row may overflow
            for part in chunks(
                len(owners), min(MOST_NUMBERS // q**2 + 1, CHUNK) if by_row else CHUNK
            ):
                job.report("differencing", part.start / len(owners))
                rows, some = self.rows.take(units.rows[part]), owners[part]
                starts = np.flatnonzero(np.diff(some, prepend=-1))
                lines: slice | Ints = slice(some[0], some[-1] + 1)
                if len(starts) <= some[-1] - some[0]:  # an empty unit has no run
                    lines = some[starts]
                scores[lines] += run_sums(rows.values(own.theta), starts) @ left
                jacobians[lines] += left.T @ rows.run_jacobians(at, starts)
            if self.added:
                self._lengthen(units, scores, jacobians)
        return scores, jacobians

    def _lengthen(self, units: Members, scores: Floats, jacobians: Floats) -> None:
        """Give each far unit the step by which it would really move the fit along its score.

        Where a Jacobian grows as fast as the score, one step moves the unit's fitted value by a
        fixed amount, so a worse miscoding would get a smaller distance.
        """
        own, lengths = self.solution, np.hypot.reduce(scores, axis=1, initial=0)
        pulls = scores / np.maximum(lengths, 1e-300)[:, None]
        leverages = np.einsum("ui,uij,uj->u", pulls, jacobians, pulls)
        overflowing = ~(np.maximum(lengths, np.abs(jacobians).max(axis=(1, 2))) < OVERFLOW)
        scores[overflowing], jacobians[overflowing] = np.sqrt(OVERFLOW), 0.0
        for unit in np.flatnonzero((leverages > FAR) & ~overflowing):
            rows, pull = self.rows.take(units.take(np.array([unit])).rows), pulls[unit]
            axis, left = own.axes @ own.from_model @ pull, own.left @ own.to_model.T @ pull
            short, long = 2 * lengths[unit] / (1 + leverages[unit]), lengths[unit]
            if not rows.total(own.theta + short * axis) @ left > short:
                continue
            while long > 1.001 * short:
                middle = np.sqrt(short * long)
                onwards = rows.total(own.theta + middle * axis) @ left > middle
                short, long = (middle, long) if onwards else (short, middle)
            leverage = min(leverages[unit], 1e6)
            scores[unit] = short * (1 + leverage) * pull
            jacobians[unit] = leverage * np.outer(pull, pull)

    def unit_scores(self, units: Members, job: Job) -> tuple[Floats, Floats]:
        scores, jacobians = self.unit_equations(units, job)
        return scores, self.operator.information(scores, jacobians, units)

    def solved(self, solution: Solution, directions: Floats) -> Self:
        """Move to a solution that lies in these directions from the present one."""
        basis = self.coordinates.to_coef()[: len(self.start)] @ directions
        sizes = np.hypot.reduce(basis, axis=1, keepdims=True).clip(1e-300)
        wanted = [solution.axes * solution.spreads, solution.theta - self.solution.theta]
        given = np.linalg.lstsq(basis / sizes, np.column_stack(wanted) / sizes, 0)[0]
        inverse = np.linalg.inv(given[:, :-1])
        lower = triangle(inverse).T
        coordinates = self.coordinates.moved(
            directions, linalg.block_diag(lower, np.ones((1, 1))), given[:, -1]
        )
        solution = replace(solution, rotation=invert_lower(lower) @ inverse.T)
        return replace(self, solution=solution, coordinates=coordinates)

    def fit_without(self, members: Ints, directions: Floats, job: Job) -> Self | None:
        kept, rank = np.delete(np.arange(self.n_obs), members), directions.shape[1]
        if len(kept) <= rank:
            return None
        rows, remote = self.rows.take(kept), self.sample.remote
        with np.errstate(all="ignore"):
            if rank < len(self.start):
                solution = settle(rows, self._confined(rows, directions), job)
            else:
                # A fit that a remote value has bent is no guide to the fit without it.
                bent = remote is not None and remote.furthest_among(members) > 1
                solution = self._afresh(rows, self.start, job) if bent else None
                solution = solution or settle(rows, self.solution, job)
                solution = solution or self._afresh(rows, self.solution.theta, job)
        refit = self if solution is None else self.solved(solution, directions)
        return replace(
            refit,
            rows=rows,
            sample=self.sample.without(members),
            scale=self.scale.without(len(members), refit.coordinates.rank),
            converged=solution is not None,
            added=False,
        )

    def _afresh(self, rows: RowFunction, start: Floats, job: Job) -> Solution | None:
        found = find_root(rows, start, job)
        return settle(rows, Solution.near(found), job) if found.reached else None

    def _confined(self, rows: RowFunction, directions: Floats) -> Solution:
        """Keep these directions alone, and as many combinations of the equations."""
        own, rank = self.solution, directions.shape[1]
        axes = own.axes @ np.linalg.qr(own.from_model @ directions)[0]
        guess = Solution(own.theta, axes, own.left, np.zeros(rank, bool), own.spacing, np.eye(rank))
        kept = np.linalg.qr(own.left.T @ rows.total_jacobian(guess.stencil))[0]
        return replace(guess, left=own.left @ kept)

    def refitter(self, count: int, job: Job) -> Refitter | None:
        return self.robust_refitter(None, count)

    def robust_refitter(self, meat: Meat | None, count: int) -> Refitter | None:
        return refitter_of(self.rows, self.solution, meat, count) if self.converged else None

    def fit_simulated(self, rng: np.random.Generator, job: Job) -> None:
        """Estimating functions give no law from which to draw."""

    def compare(self, refit: Self, step: Floats, job: Job) -> tuple[float, float, Floats]:
        return np.nan, 0.0, np.zeros(0)

    def as_estimates(self) -> Estimates:
        return replace(super().as_estimates(), variances=self.solution)

    def evaluate_at(self, estimates: Estimates, rows: Ints, job: Job) -> Self:
        return replace(
            self,
            rows=self.rows.take(rows),
            solution=cast(Solution, estimates.variances),
            sample=self.sample.only(rows),
            coordinates=estimates.coordinates,
            scale=estimates.scale,
            added=True,
        )

    def evaluate_batch(self, batch: Batch, job: Job) -> Self:
        return replace(self, rows=batch.rows, sample=batch.sample, added=True)
