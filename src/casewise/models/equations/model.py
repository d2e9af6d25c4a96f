"""What the diagnostics ask of a model that is given by its estimating equations."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self, cast

import numpy as np
from scipy import linalg

from casewise import _status
from casewise._grouping import Members
from casewise._kernels.equations import equation_rows as kernel
from casewise._runtime import Job
from casewise._stored.checks import damaged
from casewise._types import Floats, Ints
from casewise.core.aliases import Aliases
from casewise.core.basis import Coordinates
from casewise.core.capabilities import Capability
from casewise.core.design import Design, Sample
from casewise.core.estimates import Estimates, Scale
from casewise.core.interface import FarRows, Model, Refitter
from casewise.core.meat import Meat
from casewise.core.operators import DeletionOperator, single_rows, terms_of_rows
from casewise.core.perturbations import Perturbation, dense_perturbation
from casewise.core.predictors import Predictor
from casewise.core.triangles import invert_lower
from casewise.influence.nulls.law import MeanOnly, NullLaw
from casewise.influence.nulls.recentred import ScoreDraws, SimulatedLaw, SimulatedModel
from casewise.models.equations.definition import (
    EquationRows,
    Equations,
    HasNormalResiduals,
    RowTerms,
    SimulatedEquations,
)
from casewise.models.equations.draws import draw_scores
from casewise.models.equations.far_rows import Moves, dominant_moves, harmful_rows
from casewise.models.equations.laws import DrawnByResiduals, UndrawnByResiduals
from casewise.models.equations.operator import (
    FactoredOperator,
    IndefiniteOperator,
    JacobianOperator,
    symmetric_part,
)
from casewise.models.equations.solver import (
    Problem,
    balanced,
    design_map,
    solve,
    unit_sums,
    weighted_terms,
)
from casewise.models.equations.sums import EquationSums
from casewise.models.expansion import expanding
from casewise.models.sandwiched import Sandwiched


@dataclass(frozen=True, eq=False)
class EquationsModel(SimulatedModel, tag="equations model"):
    """It keeps its rows as they were given, so only small maps change with its coordinates."""

    equations: Equations
    rows: EquationRows
    sample: Sample
    coordinates: Coordinates
    scale: Scale
    aliases: tuple[Aliases | None, ...]  # of each design matrix
    left: Floats | None = None  # as in `Solution`
    objective: float = np.nan
    converged: bool = True
    separated: bool = False
    added: bool = False  # whether its rows are only evaluated at a fit to other rows
    clusters = None
    variance_names = ()
    _shapes: ClassVar = {"sample.positions": "n", "rows.X": "n m"}

    def _restored(self) -> None:
        k, m, p = self.equations.loadings(self.rows.X.shape[1]).shape
        fits = (m, k, p) == (
            self.rows.X.shape[1],
            self.rows.offsets.shape[1],
            len(self.coordinates.uncentre),
        )
        if not fits or (self.left is not None and self.left.shape != self.basis.shape):
            raise damaged(EquationsModel, "the equations do not fit the rest")

    @property
    def capabilities(self) -> Capability:
        offered = Capability.IN_MEMORY | Capability.REFIT | Capability.VARIANCE_SCORES
        offered |= Capability.TRIMMING | Capability.BATCHES
        if self.left is None:
            offered |= Capability.PERTURBATIONS
        if isinstance(self.equations, SimulatedEquations):
            offered |= Capability.NULL_LAW
        return offered

    @property
    def predictor(self) -> Predictor | None:
        return self.equations.predictor(self.aliases)

    @property
    def null_law(self) -> NullLaw:
        is_drawn = self.can(Capability.NULL_LAW)
        if isinstance(self.equations, HasNormalResiduals):
            return DrawnByResiduals() if is_drawn else UndrawnByResiduals()
        return SimulatedLaw() if is_drawn else MeanOnly()

    @property
    def operator(self) -> DeletionOperator:
        if self.left is not None:
            return JacobianOperator(self)
        return FactoredOperator(self) if self._stand_in is None else IndefiniteOperator(self)

    @cached_property
    def _stand_in(self) -> Floats | None:
        """The rows' information in a likelihood, unless their Jacobians can serve as that."""
        given = self.equations.information(self.rows, self.coef, self._plain_terms)
        if given is not None or kernel.all_semidefinite(*self._plain_terms[:2]):
            return given
        return symmetric_part(self._plain_terms.jacobians)

    @cached_property
    def coef(self) -> Floats:
        """The coefficients, with 0 for any that is aliased, and without any target after them."""
        return np.nan_to_num(self.coordinates.coef())[: len(self.basis)]

    @cached_property
    def basis(self) -> Floats:
        count = self.equations.loadings(self.rows.X.shape[1]).shape[2]
        return np.nan_to_num(self.coordinates.to_coef())[:count]

    @cached_property
    def _plain_terms(self) -> RowTerms:
        return weighted_terms(self.equations, self.rows, self.coef)

    @cached_property
    def terms(self) -> RowTerms:
        terms = self._plain_terms
        if not self.added or self.left is not None:
            return terms
        scores = terms.scores.copy()  # so that one step is as long as the fit would really move
        scores[self._moves.rows] *= self._moves.factors[:, None]
        return terms._replace(scores=scores)

    @cached_property
    def _moves(self) -> Moves:
        terms = self._plain_terms
        positive = terms if self._stand_in is None else terms._replace(jacobians=self._stand_in)
        return dominant_moves(self.equations, self.rows, self.coef, self.maps[0], positive)

    def far_rows(self) -> FarRows | None:
        is_judged = self.equations.logarithmic or self.can(Capability.NULL_LAW)
        if not (self.added and is_judged and self.left is None and len(self._moves.rows)):
            return None
        return harmful_rows(self.equations, self.rows, self.coef, self._moves)

    @property
    def default_null(self) -> str:  # type: ignore[override]
        return "robust" if isinstance(self.null_law, UndrawnByResiduals) else "model"

    @property
    def predictors(self) -> int:
        return int(self.rows.offsets.shape[1])

    @cached_property
    def maps(self) -> tuple[Floats, Floats | None]:
        left = None if self.left is None else design_map(self.equations, self.rows, self.left)
        return design_map(self.equations, self.rows, self.basis), left

    def describe(self) -> str:
        return ", ".join(filter(None, [super().describe(), self.equations.describe(self.rows)]))

    def separates(self, units: Members) -> bool:
        return True

    def unit_equations(self, units: Members, job: Job) -> tuple[Floats, Floats]:
        """Return each unit's sums of the equations and of their Jacobian."""
        sums = unit_sums(self.rows.X, self.terms, *self.maps, units, job)
        return np.ascontiguousarray(sums[:, :, -1]), sums[:, :, :-1]

    def unit_scores(self, units: Members, job: Job) -> tuple[Floats, Floats]:
        if self.left is not None:
            scores, jacobians = self.unit_equations(units, job)
            return scores, symmetric_part(jacobians)
        if self.added or self._stand_in is not None:
            # Beside a gross value, only a sum of squares stays positive through rounding.
            scores, information = terms_of_rows(*FactoredOperator(self).rows(units, job), job)
            return np.ascontiguousarray(scores), np.ascontiguousarray(information)
        scores, jacobians = self.unit_equations(units, job)
        return scores, (jacobians + jacobians.mT) / 2

    def factored_rows(self, rows: Ints, job: Job, exact: bool = False) -> Floats:
        """Return k rows [Q e] for each of these, which have its score and its information.

        With `exact`, they have the step by its Jacobian in place of its score.
        """
        (scores, jacobians, _), stand_in = self.terms, self._stand_in
        factored = np.empty((len(rows) * self.predictors, self.scale.rank + 1))
        kernel.whiten(
            self.rows.X, scores, jacobians if stand_in is None else stand_in, self.maps[0], rows,
            factored, job.threads, jacobians if exact else None,
        )  # fmt: skip
        return factored

    def spanned_rows(self, rows: Ints, job: Job) -> tuple[Floats, Floats] | None:
        if self.left is not None:
            return None
        designs = self.equations.score_directions(self.rows.X[rows], self.maps[0], self.predictors)
        if designs.shape[1] >= self.scale.rank:
            return None
        span = np.linalg.qr(designs.mT)[0]
        factored = self.factored_rows(rows, job).reshape(len(rows), self.predictors, -1)
        return span.mT, np.concatenate([factored[:, :, :-1] @ span, factored[:, :, -1:]], axis=2)

    def draw_scores(self, units: Members, draws: ScoreDraws, job: Job) -> None:
        equations, (right, left) = cast(SimulatedEquations, self.equations), self.maps
        draw_scores(equations, self.rows, self.coef, right if left is None else left, units, draws)

    def in_draw_order(self, units: Members, job: Job) -> tuple[SimulatedModel, Members]:
        keys = np.column_stack([self.rows.X[units.rows], self.rows.y[units.rows], units.owners])
        return self, Members(units.rows[np.lexsort(keys.T)], units.offsets)

    def refitted(self, rows: EquationRows, directions: Floats, afresh: bool, job: Job) -> Self:
        """Fit these rows, from the present coefficients or else from the equations' own start."""
        basis, shift = self.basis @ directions, np.zeros(directions.shape[1])
        turn = np.eye(len(shift))
        if afresh:
            gap = (self.equations.start(rows) - self.coef)[self.coordinates.kept]
            shift[:] = np.linalg.solve(basis[self.coordinates.kept], gap)
            turn = balanced(self.equations, rows, basis)
        inverse = invert_lower(turn).T
        solution = solve(
            Problem(self.equations, rows, self.coef + basis @ shift, basis @ inverse), job
        )
        lower = linalg.block_diag(turn @ solution.lower, np.ones((1, 1)))
        return replace(
            self,
            rows=rows,
            coordinates=self.coordinates.moved(
                directions, lower, shift + inverse @ solution.change
            ),
            scale=Scale(len(rows), len(shift), True, 1.0),
            left=solution.left,
            objective=solution.objective,
            converged=solution.converged,
            separated=solution.separated,
            added=False,
        )

    def if_better(self, other: Self, rows: EquationRows, job: Job) -> Self:
        """Fit these rows from the present coefficients, if those already beat the other fit."""
        here = Problem(self.equations, rows, self.coef, self.basis)
        objective = here.totals(np.zeros(self.scale.rank), job).objective
        if objective is None or not objective > other.objective:
            return other
        return replace(
            self.refitted(rows, np.eye(self.scale.rank), False, job), sample=other.sample
        )

    def fit_without(self, members: Ints, directions: Floats, job: Job) -> Self | None:
        kept, remote = np.delete(np.arange(self.n_obs), members), self.sample.remote
        if len(kept) <= directions.shape[1]:
            return None
        # A fit that has run off, or that a remote value has bent, is no guide to another.
        bent = not self._is_regular or (remote is not None and remote.furthest_among(members) > 1)
        afresh = bent and directions.shape[1] == len(directions)
        refit = self.refitted(rows := self.rows.take(kept), directions, afresh, job)
        if afresh and self.equations.multimodal and not self.separated:
            refit = self.if_better(refit, rows, job)
        return replace(refit, sample=self.sample.without(members))

    def refitter(self, count: int, job: Job) -> Refitter | None:
        if self.left is not None:  # then the model's own covariance is the sandwich
            return self.robust_refitter(None, count)
        return expanding(EquationSums(self), count, None) if self._is_regular else None

    def robust_refitter(self, meat: Meat | None, count: int) -> Refitter | None:
        if not self._is_regular:
            return None
        return expanding(Sandwiched(EquationSums(self), meat), count, None)

    @property
    def _is_regular(self) -> bool:
        return self.converged and not self.separated

    @cached_property
    def usual_root(self) -> Floats:
        root = invert_lower(balanced(self.equations, self.rows, self.basis))
        return np.asarray(root / np.sqrt(self.rows.weights.mean()))

    def trimmed(self, members: Ints, job: Job) -> Model | None:
        try:
            return super().trimmed(members, job)
        except np.linalg.LinAlgError:
            return None

    def fit_simulated(self, rng: np.random.Generator, job: Job) -> Self | None:
        equations = cast(SimulatedEquations, self.equations)
        y = equations.quantiles(self.coef, self.rows, rng.random((self.n_obs, 1)))[:, 0]
        rows = equations.with_responses(self.rows, y)
        refit = self.refitted(rows, np.eye(self.scale.rank), False, job)
        return None if refit.separated else refit

    def compare(self, refit: Self, step: Floats, job: Job) -> tuple[float, float, Floats]:
        there = (
            Problem(self.equations, self.rows, self.coef, self.basis).totals(-step, job).objective
        )
        loss = np.nan if there is None else np.nan_to_num(self.objective - there, nan=np.inf)
        return float(np.maximum(2 * loss, 0)), 0.0, np.zeros(0)

    def as_estimates(self) -> Estimates:
        return replace(super().as_estimates(), variances=self.left)

    def evaluate_at(self, estimates: Estimates, rows: Ints, job: Job) -> Self:
        return replace(
            self,
            rows=self.rows.take(rows),
            sample=self.sample.only(rows),
            coordinates=estimates.coordinates,
            scale=estimates.scale,
            left=cast(Floats | None, estimates.variances),
            added=True,
        )

    def evaluate_batch(self, batch: Design, job: Job) -> Self:
        unknown = np.isnan(y := self.equations.rows(batch).y)
        batch = batch.without(unknown if y.ndim == 1 else unknown[:, 0], _status.NEW_LEVEL)
        for columns, aliases in zip(
            self.equations.matrices(self.rows.X.shape[1]), self.aliases, strict=True
        ):
            if aliases is not None:
                broken = aliases.broken_by(self.equations.rows(batch).X[:, columns])
                batch = batch.without(broken, _status.NOT_ESTIMABLE)
        return replace(self, rows=self.equations.rows(batch), sample=batch.sample, added=True)

    def perturbation(self, scheme: str, by_sd: bool, job: Job) -> tuple[Model, Perturbation]:
        rows, logliks = (
            self.operator.score_rows(single_rows(self.n_obs), job)[0],
            self.terms.logliks,
        )
        assert logliks is not None
        scores = rows[:, :-1] * rows[:, -1:]
        return self, dense_perturbation(scores, np.eye(self.scale.rank), logliks, "rows")
