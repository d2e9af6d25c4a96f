"""A generalised linear mixed model estimated again without each unit.

Of many clusters, one moves the fit little. The whole log-likelihood then comes from an interpolant,
and a refit integrates only its own clusters. One that moves far integrates them all.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from casewise._grouping import Members
from casewise._runtime import Job
from casewise._types import Bools, Floats, Ints
from casewise.core.estimates import Refits, Scale
from casewise.core.intersections import intersect, variance_ratios
from casewise.models.common import Comparisons, refit_status
from casewise.models.glmm.interpolant import Interpolant, interpolate
from casewise.models.glmm.likelihood import RUNAWAY, Likelihood, Objective, positive_inverse
from casewise.models.glmm.optimum import GlmmSolution, starting_points
from casewise.models.shape import shape_ratios

LEAST_CLUSTERS = 100
PASSES = 10  # over the rows, in a refit with its information
POINTS_PER_REFIT = 2  # that the interpolant may take; a plain refit takes six or more


class ClusteredModel(Protocol):
    """What the refits need to know of the model."""

    @property
    def optimum(self) -> GlmmSolution: ...

    @property
    def cluster_of(self) -> Ints: ...

    @property
    def to_random(self) -> Floats: ...

    @property
    def scale(self) -> Scale: ...

    def touched(self, units: Members, new: bool) -> tuple[Ints, Ints, Ints, Ints]: ...


class UnitTerms:
    """What each unit adds to the log-likelihood of the other rows."""

    def __init__(self, model: ClusteredModel, units: Members, job: Job) -> None:
        self.data, self.units, self.job = model.optimum.data, units, job
        self.compiled, self.touched = self.data.compiled(), model.touched(units, False)
        rows, offsets, _, _ = self.touched
        self.modes = model.optimum.modes[model.cluster_of[rows[offsets[:-1]]]]

    def at(self, points: Floats, units: Ints) -> tuple[Floats, Floats]:
        data = self.data
        changes, roots, shapes, sums = data.kernel_arguments(points, 1)
        self.compiled.evaluate_units(
            *self.touched, units, changes, roots, self.modes, sums[:, 0], self.job.threads, shapes
        )
        return data.from_sums(
            sums,
            points,
            lambda shape, alphas: shape.saturated_of_units(alphas, self.units.take(units)),
        )


class NearObjective(Objective):
    """The interpolated log-likelihood without each unit.

    A problem that once leaves the interpolant's reach has no value from then on.
    """

    def __init__(self, whole: Interpolant, terms: UnitTerms) -> None:
        self.whole, self.unit_terms, self.data, self.job = whole, terms, terms.data, terms.job
        self.strayed = np.zeros(len(terms.units), bool)
        self.cost = len(terms.touched[0]) / len(terms.units) * terms.data.row_cost

    def at(self, points: Floats, problems: Ints, keep_modes: bool = False) -> tuple[Floats, Floats]:
        self.strayed[problems[~self.whole.covers(points)]] = True
        points = np.where(self.strayed[problems, None], self.whole.centre, points)
        (values, gradients), of_units = self.whole.at(points), self.unit_terms.at(points, problems)
        return np.where(
            self.strayed[problems], -np.inf, values - of_units[0]
        ), gradients - of_units[1]


@dataclass(frozen=True)
class GlmmRefitter:
    model: ClusteredModel
    interpolant: Interpolant | None = None

    @classmethod
    def for_many(cls, model: ClusteredModel, count: int, job: Job) -> "GlmmRefitter":
        optimum, clusters = model.optimum, model.optimum.data.members
        if min(len(clusters), count) < LEAST_CLUSTERS:
            return cls(model)
        likelihood = Likelihood(optimum.data, optimum.modes, None, job.again())

        def gradients_at(points: Floats) -> Floats:
            gradients = np.empty(points.shape)
            for batch in job.batches("refitting", len(points), likelihood.cost):
                whole = np.zeros(batch.stop - batch.start, np.intp)
                gradients[batch] = likelihood.at(points[batch], whole)[1]
            return gradients

        centres = np.tile(optimum.point, (len(clusters), 1))
        scores = UnitTerms(model, clusters, job).at(centres, np.arange(len(clusters)))[1]
        covariance, most = positive_inverse(optimum.information), POINTS_PER_REFIT * count
        return cls(model, interpolate(gradients_at, optimum.point, covariance, scores, most))

    def _plain_cost(self) -> float:
        return len(self.model.cluster_of) * self.model.optimum.data.row_cost * PASSES

    def refit_cost(self, sizes: Ints) -> Floats:
        if self.interpolant is None:
            return np.full(len(sizes), self._plain_cost())
        rows = sizes + len(self.model.cluster_of) / len(self.model.optimum.modes)
        terms = self.interpolant.coefficients.size
        return np.asarray(rows * self.model.optimum.data.row_cost * 2 * PASSES + 20 * terms)

    def refit(self, units: Members, job: Job) -> Refits:
        model = self.model
        if self.interpolant is None:
            points, converged, information = self._plain(units, job)
        else:
            points, converged, information = self._near(self.interpolant, units, job)
            far = np.flatnonzero(~converged)
            for batch in job.batches("refitting", len(far), self._plain_cost()):
                some = far[batch]
                solution = self._plain(units.take(some), job.again())
                points[some], converged[some], information[some] = solution
        values, axes = np.linalg.eigh(information)
        cov = axes / np.maximum(values, RUNAWAY**-2)[:, None, :] @ axes.mT
        converged &= values[:, 0] > RUNAWAY**-2
        pieces = intersect(units, model.cluster_of, model.optimum.data.members)
        left = len(model.optimum.modes) - pieces.sum_by_unit(pieces.whole.astype(float))
        status, steps = refit_status(converged, left >= 2), -points[:, : model.scale.rank]
        return Refits(status, steps, cov, *self.compared(points, job))

    def maximised(self, units: Members, job: Job) -> tuple[Likelihood, Floats, Bools]:
        optimum, data = self.model.optimum, self.model.optimum.data
        likelihood = Likelihood(data, optimum.modes, units, job)
        points, _, converged = likelihood.maximise(
            starting_points(data, optimum.root, len(units)), optimum.information
        )
        points[~converged] = optimum.point
        if data.shape is not None:
            points[:, -1] = data.shape.settled(points[:, -1])
        return likelihood, points, converged

    def compared(self, points: Floats, job: Job) -> Comparisons:
        """Compare the optimum of each refit with the full fit."""
        optimum, p = self.model.optimum, self.model.scale.rank
        roots, root = optimum.data.roots(points), optimum.root
        # A column of a root and its negative give the same covariance.
        roots *= np.where((roots * root).sum(axis=1) < 0, -1.0, 1.0)[:, None, :]
        change = (roots - root)[:, *np.tril_indices(len(root))]
        ratios = variance_ratios(self.model.to_random, root, roots)
        if (shape := optimum.data.shape) is not None:
            change = np.column_stack([change, points[:, -1] - optimum.point[-1]])
            shapes = shape_ratios(shape.shapes(points[:, -1]), shape.family.shape)
            ratios = np.column_stack([ratios, shapes])
        distances = np.einsum("ua,ab,ub->u", change, optimum.information[p:, p:], change)
        return np.maximum(2 * self.losses(points, job), 0), distances, ratios

    def losses(self, points: Floats, job: Job) -> Floats:
        """Return how far the full data's log-likelihood falls at each point."""
        optimum, losses, far = self.model.optimum, np.empty(len(points)), np.arange(len(points))
        if self.interpolant is not None:
            near = self.interpolant.covers(points)
            losses[near], far = -self.interpolant.at(points[near])[0], far[~near]
        if len(far):
            likelihood = Likelihood(optimum.data, optimum.modes, None, job)
            losses[far] = optimum.value - likelihood.at(points[far], 0 * far)[0]
        return losses

    def _plain(self, units: Members, job: Job) -> tuple[Floats, Bools, Floats]:
        likelihood, points, converged = self.maximised(units, job)
        problems, p = np.arange(len(units)), self.model.scale.rank
        return points, converged, likelihood.information(points, problems, p, central=False)

    def _near(self, whole: Interpolant, units: Members, job: Job) -> tuple[Floats, Bools, Floats]:
        optimum, p = self.model.optimum, self.model.scale.rank
        objective = NearObjective(whole, UnitTerms(self.model, units, job))
        starts, problems = np.tile(optimum.point, (len(units), 1)), np.arange(len(units))
        points, _, converged = objective.maximise(starts, optimum.information)
        # Check all parameters, as a variance of 0 has no gradient even where it is no maximum.
        information = objective.information(points, problems, points.shape[1], central=False)
        converged &= ~objective.strayed & np.isfinite(information).all(axis=(1, 2))
        converged[converged] = np.linalg.eigvalsh(information[converged])[:, 0] > 0
        if optimum.data.shape is not None:
            points[:, -1] = optimum.data.shape.settled(points[:, -1])
        return points, converged, information[:, :p, :p]
