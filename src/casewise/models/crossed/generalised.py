"""What the diagnostics ask of a generalised linear mixed model with several terms."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import ClassVar, NamedTuple, Self, cast

import numpy as np

from casewise._grouping import Members
from casewise._runtime import Job
from casewise._types import Floats, Ints
from casewise.core.basis import unit_grams
from casewise.core.design import Design
from casewise.core.estimates import Estimates, Scale
from casewise.core.family import Family
from casewise.core.interface import Model
from casewise.core.intersections import variance_ratios
from casewise.core.linked import LinkedRows
from casewise.core.predictors import Predictor
from casewise.core.triangles import invert_lower
from casewise.influence.nulls.recentred import ScoreDraws, SimulatedModel
from casewise.models.common import batch_columns
from casewise.models.crossed import predictive
from casewise.models.crossed.conditional import Conditional
from casewise.models.crossed.deviance import Deviance
from casewise.models.crossed.laplace import (
    ETA,
    NEAR,
    PRIOR,
    SETTLED,
    Laplace,
    LaplaceDeviance,
    X,
    Y,
)
from casewise.models.crossed.model import CROSSED, CrossedModel, Variances
from casewise.models.crossed.nested import NestedRefitter
from casewise.models.crossed.optimiser import Correction, correction_at, differences, minimise
from casewise.models.crossed.pattern import CrossedRows, Pattern
from casewise.models.crossed.terms import Terms
from casewise.models.glmm.likelihood import FEW_CLUSTERS
from casewise.models.glmm.model import drawn_response, marginal_root
from casewise.models.shape import mixed_shapes_without, shape_ratios

# A standard error that has grown by this factor belongs to a coefficient on its way to infinity.
RUNAWAY = 1e3
WIDE_VARIANCE = 25.0  # of the effects, in the further starts of a search
KEPT_BYTES = 2**28  # of the models that added units were measured in


class Solution(NamedTuple):
    data: CrossedRows  # at the optimum, where x has the identity for its information
    change: Floats
    lower: Floats  # that information's factor for the x given, with a 1
    root: Floats
    converged: bool
    family: Family
    random: Floats | None  # each row's random part at the modes, if those were found


def maximise(
    terms: Terms,
    family: Family,
    data: CrossedRows,
    root: Floats,
    job: Job,
    eta: Floats | None = None,
    known: Correction | None = None,
) -> Solution:
    """Maximise the likelihood from this root, and any guess at the whole linear predictor.

    The information for x must be near the identity.
    """
    p, deviance = data.columns.shape[1] - 3, LaplaceDeviance(terms.blocks, family, data, eta)
    covs, free = [root @ root.T], [deviance.free(np.zeros(p))]
    if family.free_shape and terms.blocks.levels.max() <= FEW_CLUSTERS:
        # A wild row can be put down to a low shape or to any one term, and each gives a maximum.
        alone = [np.diag(terms.blocks.first == first) for first in np.unique(terms.blocks.first)]
        covs += [0 * covs[0], *(WIDE_VARIANCE * term for term in [*alone, np.eye(len(root))])]
        free += [deviance.free(np.zeros(p), shape) for shape in [1.0] + [10.0] * (len(alone) + 1)]
    minima = minimise(deviance, np.array(covs), np.array(free), job, known)
    root, (change, family), lower = minima.roots[0], deviance.settled(minima.free[0]), np.eye(p + 1)
    last = deviance.at(0, root, deviance.free(change, family.shape), SETTLED)
    bounded = (
        last.converged and np.linalg.eigvalsh(information := last.information())[0] > RUNAWAY**-2
    )
    if bounded:
        lower[:p, :p] = np.linalg.cholesky(information)
    columns = moved(data.columns.copy(), change, lower)
    converged = bool(minima.converged[0] and bounded)
    data, random = replace(data, columns=columns), last.random if last.converged else None
    return Solution(data, change, lower, root, converged, family, random)


def moved(columns: Floats, change: Floats, lower: Floats) -> Floats:
    """Move eta by `change`, and divide x by the factor of its information, in place."""
    columns[:, ETA] += columns[:, X] @ change
    columns[:, X] = columns[:, X] @ invert_lower(lower[:-1, :-1]).T
    return columns


class Linearised:
    """Rows at their modes, as a linear mixed model of known scale."""

    def __init__(self, family: Family, data: CrossedRows, start: Floats | None = None) -> None:
        self.laplace = Laplace(family, data, data.columns[:, ETA], start)

    @cached_property
    def working(self) -> Conditional:
        return Conditional(self.laplace.working_rows())

    def grams(self, units: Members, job: Job) -> Floats:
        if not self.laplace.converged:
            return np.full((len(units), *[self.laplace.data.columns.shape[1] - 2] * 2), np.nan)
        rows = self.working.whiten(units, job)
        return unit_grams(rows, np.arange(len(rows)), units.offsets, job)

    def draw(self, units: Members, draws: ScoreDraws, job: Job) -> None:
        at = self.laplace
        roots = np.sqrt(at.expected)
        predictive.draw_scores(at.family, at.data.columns, roots, self.working, units, draws, job)


@dataclass(frozen=True, eq=False, kw_only=True)
class CrossedGlmmModel(CrossedModel, SimulatedModel, tag="crossed glmm model"):
    """A model with the columns of `Laplace`. A step is that of the linear model at the modes."""

    family: Family
    _added: dict[bytes, Linearised] = field(default_factory=dict, init=False)
    _random: Floats | None = field(default=None, init=False)  # a refit's, to find its modes from
    capabilities = CROSSED
    _shapes: ClassVar = CrossedModel._shapes | {"coordinates.rank": "=p", "data.columns": "n p+3"}

    @property
    def predictor(self) -> Predictor:
        return Predictor(self.family.link)

    @property
    def scale(self) -> Scale:
        return Scale(self.n_obs, self.coordinates.rank, True, 1.0)

    @property
    def variance_names(self) -> tuple[str, ...]:
        return self.terms.titles + ("shape",) * self.estimates_shape

    @property
    def estimates_shape(self) -> bool:
        return self.family.free_shape

    def shapes_without(self, units: Members, job: Job) -> Floats:
        y, prior = self.data.columns[:, Y].copy(), self.data.columns[:, PRIOR]
        refit = partial(self._refitted_shapes, units, job)
        return mixed_shapes_without(self.family, y, prior, self._eta, units, refit)

    def _refitted_shapes(self, units: Members, job: Job, chosen: Ints) -> Floats:
        some, every = units.take(chosen), np.eye(self.scale.rank)
        each = np.split(some.rows, some.offsets[1:-1])
        refits = (self.fit_without(rows, every, job.again()) for rows in each)
        return np.array(
            [refit.family.shape if refit and refit.converged else np.nan for refit in refits]
        )

    def deviance(self) -> LaplaceDeviance:
        return LaplaceDeviance(self.terms.blocks, self.family, self.data, self._eta)

    @cached_property
    def shape_information(self) -> tuple[float, float]:
        """The information for the shape's coordinate, with the rest held and with it estimated."""
        information = self._observed_information()
        if not np.isfinite(information).all():
            return np.nan, np.nan
        last, stretch = self.scale.rank, self.deviance().stretch
        others = np.delete(np.arange(len(information)), last)
        across, inner = information[last, others], information[np.ix_(others, others)]
        held = information[last, last]
        left = held - across @ np.linalg.pinv(inner, 1e-9, hermitian=True) @ across
        return held * stretch**2, left * stretch**2

    def _observed_information(self) -> Floats:
        """Return the information of the coefficients, any shape, and the variances above 0."""
        deviance, blocks = self.deviance(), self.terms.blocks
        free = deviance.free(np.zeros(self.scale.rank), self.family.shape)
        here, hessian = differences(deviance, self.root @ self.root.T, free)
        resting = here.points[0, : len(blocks)][blocks.i == blocks.j] < 1e-4
        moving = np.flatnonzero(~(resting[blocks.i] | resting[blocks.j]))
        order = np.append(np.arange(len(blocks), len(hessian)), moving)
        return np.asarray(hessian[np.ix_(order, order)] / 2)

    def observed_root(self, job: Job) -> Floats:
        return marginal_root(self._observed_information(), self.scale.rank)

    @cached_property
    def _whole(self) -> Linearised:
        return Linearised(self.family, self.loaded_with_fit(self.data), self._random)

    @property
    def laplace(self) -> Laplace:
        return self._whole.laplace

    def predicted_effects(self) -> list[Floats]:
        return self.effects_from(self.laplace.modes[:, 0])

    def _with_known(self, rows: Ints) -> tuple[Linearised, Members]:
        """Linearise the known rows with one added unit, whose modes depend on no other unit."""
        assert self.known is not None
        linearised = self._added.get(rows.tobytes())
        if linearised is None:
            together = self.data.take(np.append(rows, np.flatnonzero(self.known)))
            linearised = Linearised(self.family, self.loaded_with_fit(together))
            data = linearised.laplace.data
            size = 8 * (data.z.nbytes + data.columns.nbytes + 8 * data.pattern.layout.size(0))
            if size * len(self._added) < KEPT_BYTES:
                self._added[rows.tobytes()] = linearised
        return linearised, Members(np.arange(len(rows)), np.array([0, len(rows)]))

    def unit_scores(self, units: Members, job: Job) -> tuple[Floats, Floats]:
        if self.known is None:
            grams = self._whole.grams(units, job)
        else:
            grams = np.empty((len(units), *[self.scale.rank + 1] * 2))
            for u, rows in enumerate(np.split(units.rows, units.offsets[1:-1])):
                job.report("adding", u / len(units))
                model, unit = self._with_known(rows)
                grams[u] = model.grams(unit, job.again())[0]
        return np.ascontiguousarray(grams[:, -1, :-1]), np.ascontiguousarray(grams[:, :-1, :-1])

    def as_new_clusters(self, sets: Members) -> tuple[Self, Members]:
        """Treat the sets as new clusters, measured together as only their law is wanted."""
        batch, clusters = super().as_new_clusters(sets)
        return replace(batch, known=None), clusters

    def draw_scores(self, units: Members, draws: ScoreDraws, job: Job) -> None:
        model, units = self.as_new_clusters(units) if draws.as_new_clusters else (self, units)
        if model.known is None:
            model._whole.draw(units, draws, job)
            return
        for u, rows in enumerate(np.split(units.rows, units.offsets[1:-1])):
            alone, unit = model._with_known(rows)
            alone.draw(unit, draws.part(slice(u, u + 1)), job)

    @cached_property
    def _correction(self) -> Correction:
        deviance = self.deviance()
        free = deviance.free(np.zeros(self.scale.rank))
        return correction_at(deviance, self.root @ self.root.T, free)

    @property
    def _eta(self) -> Floats:
        return self.laplace.eta + self.laplace.random

    def fit_without(self, members: Ints, directions: Floats, job: Job) -> Self | None:
        rest = self.rest(members)
        if rest is None or len(rest[0]) <= directions.shape[1]:
            return None
        (kept, pattern, _), whole = rest, directions.shape[1] == len(directions)
        columns = self.data.columns[kept]
        columns = np.hstack([columns[:, X] @ directions, columns[:, ETA:]])
        data, eta = CrossedRows(pattern, self.data.z[kept], columns), self._eta[kept]
        known = self._correction if whole and self.are_few(members) else None
        solution = maximise(self.terms, self.family, data, self.root, job, eta, known)
        refit = replace(self._refitted(solution, directions), sample=self.sample.without(members))
        vars(refit)["_random"] = solution.random
        return refit

    def trimmed(self, members: Ints, job: Job) -> Model | None:
        """Neutralise the leaving rows first, as their means may be absurd at other coefficients."""
        if self.sample.remote is None or not len(self.sample.remote.rows):
            return super().trimmed(members, job)
        columns = self.data.columns.copy()
        columns[members, X] = 0.0
        columns[members, ETA] = self.family.start(columns[members, Y], columns[members, PRIOR])
        columns[members, PRIOR] = 1e-100
        quiet = replace(self, data=replace(self.data, columns=columns))
        return CrossedModel.trimmed(quiet, members, job)

    def fit_simulated(self, rng: np.random.Generator, job: Job) -> Self | None:
        columns = self.data.columns.copy()
        eta, prior = columns[:, ETA] + self.random_part(rng), columns[:, PRIOR].copy()
        if (y := drawn_response(self.family, eta, prior, rng)) is None:
            return None
        columns[:, Y] = y
        data = replace(self.data, columns=columns)
        solution = maximise(self.terms, self.family, data, self.root, job, eta)
        return self._refitted(solution, np.eye(self.scale.rank))

    def _refitted(self, solution: Solution, directions: Floats) -> Self:
        coordinates = self.coordinates.moved(directions, solution.lower, solution.change)
        return replace(
            self, data=solution.data, root=solution.root, coordinates=coordinates,
            converged=solution.converged, family=solution.family,
        )  # fmt: skip

    @cached_property
    def _information(self) -> tuple[Floats, Floats, Floats]:
        """The variances' information in the working model, for which any response will do."""
        roots = np.sqrt(self.laplace.expected)[:, None]
        working = CrossedRows(
            self.data.pattern, self.data.z * roots, self.data.columns[:, :1] * roots
        )
        deviance = Deviance.of(self.terms.blocks, working, 0, False, Job(1))
        return deviance.information(self.root @ self.root.T)

    def refitter(self, count: int, job: Job) -> NestedRefitter | None:
        return NestedRefitter.for_many(self, count, job)

    def variance_changes(self, roots: Floats) -> tuple[Floats, Floats]:
        """Return the distance of the effects' covariance at each root, and its variance ratios."""
        information, _, inverse = self._information
        changes = inverse @ (roots @ roots.mT - self.root @ self.root.T) @ inverse.T
        changes = self.terms.blocks.vector(changes)
        distances = np.maximum((changes @ information * changes).sum(axis=1) / 2, 0)
        return distances, variance_ratios(self.to_random, self.root, roots)

    def compare(self, refit: Self, step: Floats, job: Job) -> tuple[float, float, Floats]:
        deviance, shape = self.deviance(), refit.family.shape
        there = deviance.at(0, refit.root, deviance.free(-step, shape), NEAR)
        displacement = deviance.value(there) - deviance.value(self.laplace)
        if (
            self.family.link == "inverse" and not there.converged
        ):  # a deleted row's mean is impossible
            displacement = np.inf
        (distance,), (ratios,) = self.variance_changes(refit.root[None])
        if (of_shape := deviance.shape) is not None:
            gap = of_shape.coordinate(shape) - of_shape.coordinate(self.family.shape)
            distance += max(self.shape_information[0], 0) * gap**2
            ratios = np.append(ratios, shape_ratios(np.array([shape]), self.family.shape))
        return max(displacement, 0), distance, ratios

    def as_estimates(self) -> Estimates:
        estimates = super().as_estimates()
        shape = (self.family.shape,) * self.estimates_shape
        return replace(estimates, variances=cast(Variances, estimates.variances) + shape)

    def evaluate_at(self, estimates: Estimates, rows: Ints, job: Job) -> Self:
        held = super().evaluate_at(estimates, rows, job)
        if not self.estimates_shape:
            return held
        _, _, *shapes = cast(Variances, estimates.variances)
        return replace(held, family=replace(self.family, shape=shapes[0]))

    def rotate_columns(self, columns: Floats, estimates: Estimates, job: Job) -> Floats:
        return moved(columns, estimates.change, estimates.coordinates.lower)

    def batch_rows(self, design: Design, pattern: Pattern, z: Floats, job: Job) -> CrossedRows:
        columns = np.column_stack(batch_columns(self.family, design, self.coordinates))
        return CrossedRows(pattern, z, columns)

    def linear_predictor(self) -> Floats:
        return self.data.columns[:, ETA]

    def linked_rows(self, rows: Ints, job: Job) -> LinkedRows:
        y, prior, eta, x = (self.data.columns[rows, column] for column in (Y, PRIOR, ETA, X))
        return LinkedRows.with_effects(self.family, y, prior, eta, x, self.data.z[rows] @ self.root)
