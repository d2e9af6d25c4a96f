"""What the diagnostics ask of a generalised linear mixed model."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import ClassVar, cast

import numpy as np

from casewise._grouping import Grouping, Members, members_of, renumbered
from casewise._kernels.families import glm
from casewise._runtime import Job
from casewise._types import Bools, Floats, Ints
from casewise.core.basis import Coordinates
from casewise.core.batches import estimable, held_clusters
from casewise.core.capabilities import Capability
from casewise.core.design import Design, Sample
from casewise.core.estimates import Estimates, Scale
from casewise.core.family import Family
from casewise.core.intersections import intersect, known_members
from casewise.core.linked import LinkedRows
from casewise.core.predictors import Predictor
from casewise.core.triangles import invert_lower
from casewise.influence.nulls.recentred import ScoreDraws, SimulatedModel
from casewise.models.balance import balancing_turn, root_before
from casewise.models.common import REFITTABLE, batch_columns, only_comparison
from casewise.models.glmm.likelihood import GlmmData
from casewise.models.glmm.optimum import GlmmSolution, maximise, starting_points
from casewise.models.glmm.refit import GlmmRefitter
from casewise.models.glmm.skeleton import (
    LEAST_PIECES,
    LEAST_ROWS,
    Skeleton,
    checked_terms,
    skeletons_of,
)
from casewise.models.shape import mixed_shapes_without


def marginal_root(information: Floats, count: int) -> Floats:
    """Return a root of the first parameters' covariance, with all the others estimated too."""
    if not np.isfinite(information).all():
        return np.full((count, count), np.nan)
    values, axes = np.linalg.eigh(information[count:, count:])
    seen = values > 1e-9 * values.max(initial=0)  # the data do not identify the others
    shared = information[:count, count:] @ axes[:, seen] / np.sqrt(values[seen])
    values, axes = np.linalg.eigh(information[:count, :count] - shared @ shared.T)
    return np.asarray(axes / np.sqrt(np.where(values > 0, values, np.nan)))


def drawn_response(
    family: Family, eta: Floats, prior: Floats, rng: np.random.Generator
) -> Floats | None:
    """Draw a response, or return None if a mean is impossible, as it can be by the inverse link."""
    if family.link == "inverse" and eta.min() <= 0:
        return None
    return glm.draw_sample(family.codes, eta, prior, int(rng.integers(2**63)))


@dataclass(frozen=True, eq=False)
class GlmmModel(SimulatedModel, tag="glmm model"):
    optimum: GlmmSolution
    cluster_of: Ints
    to_random: Floats  # Z @ to_random = z
    sample: Sample
    clusters: Grouping
    coordinates: Coordinates
    variance_names: tuple[str, ...]
    known: Members | None = None  # after `given`, for each cluster
    turn: Floats | None = None  # of a `trimmed` fit: its z is its parent's z times this
    sorts_draws: bool = False  # after `in_draw_order`
    capabilities = REFITTABLE | Capability.BATCHES
    _shapes: ClassVar = {
        "coordinates.rank": "=p",
        "sample.positions": "n",
        "optimum.data.x": "n p",
        "optimum.data.z": "n q",
        "optimum.data.members.offsets": "g+1",
        "optimum.modes": "g q",
        "cluster_of": "n <g",
    }

    @property
    def predictor(self) -> Predictor:
        return Predictor(self.optimum.data.family.link)

    @property
    def converged(self) -> bool:
        return self.optimum.converged

    @property
    def scale(self) -> Scale:
        rows, rank = self.optimum.data.x.shape
        return Scale(rows, rank, True, 1.0)

    @property
    def cluster_members(self) -> Members:
        return self.optimum.data.members

    def predicted_effects(self) -> list[Floats]:
        return [self.optimum.modes @ (self.to_random @ self.optimum.root).T]

    def separates(self, units: Members) -> bool:
        return bool(intersect(units, self.cluster_of, self.optimum.data.members).whole.all())

    def touched(self, units: Members, new: bool) -> tuple[Ints, Ints, Ints, Ints]:
        """Return the clusters that each unit touches, as `Data.scores` takes them."""
        if new:
            none_given = np.zeros(len(units), np.intp)
            return units.rows, units.offsets, none_given, np.arange(len(units) + 1)
        pieces = intersect(units, self.cluster_of, self.optimum.data.members)
        if self.known is not None:
            first, last = self.known.take(pieces.cluster), pieces.members
            order = np.argsort(np.append(first.owners, last.owners), kind="stable")
            rows = np.append(first.rows, last.rows)[order]
            return rows, first.offsets + last.offsets, first.sizes, pieces.unit_offsets
        whole = self.optimum.data.members.take(pieces.cluster)
        rows, n = whole.rows, len(self.cluster_of)
        if not pieces.whole.all():
            in_unit = np.isin(
                whole.owners * n + rows, pieces.members.owners * n + pieces.members.rows
            )
            rows = rows[np.lexsort([in_unit, whole.owners])]
        return rows, whole.offsets, whole.sizes - pieces.members.sizes, pieces.unit_offsets

    def unit_scores(self, units: Members, job: Job, new: bool = False) -> tuple[Floats, Floats]:
        data, p = self.optimum.data, self.scale.rank
        scores, information = np.zeros((len(units), p)), np.zeros((len(units), p, p))
        places = np.arange(len(units))
        if not new and data.members.sizes.max() >= LEAST_ROWS:
            units, places = self._add_by_skeletons(units, scores, information, job)
        sizes = data.members.sizes[self.cluster_of[units.rows[units.offsets[:-1]]]] + units.sizes
        for batch in job.batches("deleting", len(units), sizes * data.row_cost * (6 + p / 10)):
            some = places[batch]
            sums = scores[some], information[some]
            touched = self.touched(units.part(batch), new)
            data.compiled().scores(self.optimum.root, *touched, *sums, job.threads)
            scores[some], information[some] = sums
        return scores, (information + information.mT) / 2

    @cached_property
    def _skeletons(self) -> dict[int, tuple[Skeleton, ...]]:
        """The skeletons built so far, by cluster. Later batches of units use them again."""
        return {}

    def _add_by_skeletons(
        self, units: Members, scores: Floats, information: Floats, job: Job
    ) -> tuple[Members, Ints]:
        """Add the terms of the units' small pieces of large clusters.

        Returns the other rows of the units that have any, and those units' places.
        """
        data, root, p = self.optimum.data, self.optimum.root, self.scale.rank
        clusters, sign = (data.members, -1.0) if self.known is None else (self.known, 1.0)
        pieces = intersect(units, self.cluster_of, data.members)
        least = np.maximum(LEAST_PIECES * pieces.members.sizes, LEAST_ROWS)
        small = np.flatnonzero(clusters.sizes[pieces.cluster] >= least)
        if len(small) < LEAST_PIECES:
            return units, np.arange(len(units))
        owners = np.repeat(np.arange(len(units)), np.diff(pieces.unit_offsets))
        left = np.ones(len(owners), bool)
        by_cluster, present = members_of(pieces.cluster[small], len(clusters))
        shares = np.split(small[by_cluster.rows], by_cluster.offsets[1:-1])
        for cluster, chosen in zip(present.tolist(), shares, strict=True):
            if cluster not in self._skeletons:
                rows = clusters.part(slice(cluster, cluster + 1)).rows
                self._skeletons[cluster] = skeletons_of(data, root, rows, job.again())
            if not (skeletons := self._skeletons[cluster]):
                continue
            sizes = len(skeletons[-1].rows) + pieces.members.sizes[chosen]
            for batch in job.batches("deleting", len(chosen), sizes * (8 * data.row_cost + p * p)):
                some = pieces.members.take(chosen[batch])
                score, matrix, sound = checked_terms(skeletons, data, root, some, sign, job)
                done = chosen[batch][sound]
                scores[owners[done]] += score[sound]
                information[owners[done]] += matrix[sound]
                left[done] = False
        rest = pieces.members.take(np.flatnonzero(left))
        places, firsts = np.unique(owners[left], return_index=True)
        return Members(rest.rows, rest.offsets[np.append(firsts, len(rest))]), places

    def new_cluster_information(self, sets: Members, job: Job) -> Floats:
        return self.unit_scores(sets, job, new=True)[1]

    def draw_scores(self, units: Members, draws: ScoreDraws, job: Job) -> None:
        rows, offsets, given, unit_offsets = self.touched(units, draws.as_new_clusters)
        if self.sorts_draws:
            pieces = Members(rows, offsets).owners
            is_own = np.arange(len(rows)) >= (offsets[:-1] + given)[pieces]
            rows = rows[self.linked_rows(rows, job).order_within(2 * pieces + is_own)]
        self.optimum.data.compiled().draw_scores(
            self.optimum.root, rows, offsets, given, unit_offsets, draws.axes, draws.streams,
            draws.seed, draws.out, job.threads, draws.ratios,
        )  # fmt: skip

    def in_draw_order(self, units: Members, job: Job) -> tuple[SimulatedModel, Members]:
        """Make the model sort its rows too, as part of a cluster is drawn with the rest of it."""
        return replace(self, sorts_draws=True), units

    @property
    def estimates_shape(self) -> bool:
        return self.optimum.data.family.free_shape

    @property
    def shape_information(self) -> float:
        """The information for the shape's coordinate, with every other parameter estimated."""
        information = self.optimum.information
        others = np.linalg.pinv(information[:-1, :-1], 1e-9, hermitian=True)
        return float(information[-1, -1] - information[-1, :-1] @ others @ information[:-1, -1])

    def observed_root(self, job: Job) -> Floats:
        return marginal_root(self.optimum.information, self.scale.rank)

    def conditional_root(self, job: Job) -> Floats:
        data, rows = self.optimum.data, self.optimum.data.members.rows
        weights = self.linked_rows(np.arange(self.n_obs), job).information(self.given_effects)
        roots, starts = np.sqrt(weights[rows, None]), data.members.offsets[:-1]
        x, z = data.x[rows] * roots, data.z[rows] @ self.optimum.root * roots
        across, within = (
            np.stack([np.add.reduceat(column[:, None] * other, starts) for column in z.T], axis=1)
            for other in (x, z)
        )
        explained = across.mT @ np.linalg.solve(within + np.eye(z.shape[1]), across)
        return marginal_root(x.T @ x - explained.sum(axis=0), x.shape[1])

    @cached_property
    def given_effects(self) -> Floats:
        """Each row's linear predictor, with its cluster's predicted effects."""
        optimum, data = self.optimum, self.optimum.data
        effects = (optimum.modes @ optimum.root.T)[self.cluster_of]
        return np.asarray(data.eta + (data.z * effects).sum(axis=1))

    def shapes_without(self, units: Members, job: Job) -> Floats:
        data, refit = self.optimum.data, partial(self._refitted_shapes, units, job)
        eta = self.given_effects
        return mixed_shapes_without(data.family, data.y, data.prior, eta, units, refit)

    def _refitted_shapes(self, units: Members, job: Job, chosen: Ints) -> Floats:
        shape = self.optimum.data.shape
        assert shape is not None
        _, points, converged = GlmmRefitter(self).maximised(units.take(chosen), job.again())
        return np.where(converged, shape.shapes(points[:, -1]), np.nan)

    def fit_without(self, members: Ints, directions: Floats, job: Job) -> "GlmmModel | None":
        data, kept = self.optimum.data, np.delete(np.arange(len(self.cluster_of)), members)
        rest, present, cluster_of = renumbered(self.cluster_of[kept], len(data.members))
        if len(rest) < 2 or len(kept) <= directions.shape[1]:
            return None
        data = data.take(kept, rest, data.x[kept] @ directions, data.eta[kept])
        information = self.optimum.information_along(directions)
        modes = None if information is None else self.optimum.modes[present]
        refit = self._refitted(data, directions, job, modes, information)
        return replace(refit, cluster_of=cluster_of, sample=self.sample.without(members))

    def fit_simulated(self, rng: np.random.Generator, job: Job) -> "GlmmModel | None":
        data = self.optimum.data
        effects = rng.standard_normal(self.optimum.modes.shape) @ self.optimum.root.T
        eta = data.eta + (data.z * effects[self.cluster_of]).sum(axis=1)
        if (y := drawn_response(data.family, eta, data.prior, rng)) is None:
            return None
        return self._refitted(replace(data, y=y), np.eye(self.scale.rank), job)

    def _refitted(
        self,
        data: GlmmData,
        directions: Floats,
        job: Job,
        modes: Floats | None = None,
        information: Floats | None = None,
    ) -> "GlmmModel":
        optimum, change, lower = maximise(data, self.optimum.root, job, modes, information)
        coordinates = self.coordinates.moved(directions, lower, change)
        return replace(self, optimum=optimum, coordinates=coordinates)

    def trimmed(self, members: Ints, job: Job) -> "GlmmModel | None":
        model, data = self, self.optimum.data
        if (turn := balancing_turn(data.z, members, [slice(None)])) is not None:
            point = starting_points(data, np.zeros(turn.shape), 1)[0]
            start = replace(self.optimum, data=replace(data, z=data.z @ turn), point=point)
            model = replace(self, optimum=start, to_random=self.to_random @ turn, turn=turn)
        return model.fit_without(members, np.eye(self.scale.rank), job)

    def as_estimates(self) -> Estimates:
        count, point = len(self.optimum.modes), self.optimum.point.copy()
        entries = root_before(self.turn, self.optimum.root)[np.tril_indices(len(self.to_random))]
        point[self.scale.rank :][: len(entries)] = entries
        if self.estimates_shape:  # whose coordinate depends on the rows
            point = np.append(point[:-1], self.optimum.data.family.shape)
        return replace(super().as_estimates(), clusters=count, variances=point)

    def evaluate_at(self, estimates: Estimates, rows: Ints, job: Job) -> "GlmmModel":
        data, x = self.optimum.data, self.optimum.data.x[rows]
        members, present, cluster_of = renumbered(self.cluster_of[rows], len(data.members))
        rotated = x @ invert_lower(estimates.coordinates.lower[:-1, :-1]).T
        data = data.take(rows, members, rotated, data.eta[rows] + x @ estimates.change)
        modes, point = self.optimum.modes[present], cast(Floats, estimates.variances)
        if data.shape is not None:
            family = replace(data.family, shape=float(point[-1]))
            point = np.append(point[:-1], data.shape.coordinate(family.shape))
            data = replace(data, family=family)
        return replace(
            self,
            optimum=replace(self.optimum, data=data, point=point, modes=modes),
            cluster_of=cluster_of,
            sample=self.sample.only(rows),
            coordinates=estimates.coordinates,
        )

    def evaluate_batch(self, batch: Design, job: Job) -> "GlmmModel":
        design, data = estimable(batch, self.coordinates), self.optimum.data
        assert design.groups is not None
        x, eta, y, prior = batch_columns(data.family, design, self.coordinates)
        z, members, cluster_of = held_clusters(design, self.to_random)
        data = replace(data, x=x, z=z, y=y, prior=np.array(prior), eta=eta, members=members)
        return replace(
            self,
            optimum=replace(self.optimum, data=data, modes=np.zeros((len(members), z.shape[1]))),
            cluster_of=cluster_of,
            sample=design.sample,
            clusters=design.groups,
        )

    def given(self, known: Bools, job: Job) -> "GlmmModel":
        return replace(self, known=known_members(self.optimum.data.members, known))

    def design_rows(self) -> tuple[Floats, Floats | None]:
        return self.optimum.data.x, None

    def linear_predictor(self) -> Floats:
        return self.optimum.data.eta

    def linked_rows(self, rows: Ints, job: Job) -> LinkedRows:
        data = self.optimum.data
        y, prior, eta, x = (values[rows] for values in (data.y, data.prior, data.eta, data.x))
        return LinkedRows.with_effects(
            data.family, y, prior, eta, x, data.z[rows] @ self.optimum.root
        )

    def compare(self, refit: "GlmmModel", step: Floats, job: Job) -> tuple[float, float, Floats]:
        point = np.append(-step, refit.optimum.point[refit.scale.rank :])
        if (shape := self.optimum.data.shape) is not None:
            point[-1] = shape.coordinate(refit.optimum.data.family.shape)
        return only_comparison(GlmmRefitter(self).compared(point[None], job))

    def refitter(self, count: int, job: Job) -> GlmmRefitter:
        return GlmmRefitter.for_many(self, count, job)
