"""Fitting it: on the client while the clusters' factors are few, and else where they lie."""

from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter, itemgetter
from typing import NamedTuple

import numpy as np

from casewise._errors import warn_of
from casewise._runtime import Job
from casewise._types import Floats
from casewise.dask_backend.estimates import MixedEstimates, gaussian_values
from casewise.dask_backend.graph import Parts
from casewise.dask_backend.least_squares import least_squares
from casewise.dask_backend.mixed.factors import Clusters, ClusterTotals, TableBasis, whole_clusters
from casewise.dask_backend.mixed.result import joined_clusters, predicted_effects, without_clusters
from casewise.dask_backend.mixed.variances import PartitionedDeviance, minimise
from casewise.dask_backend.model import DaskModel
from casewise.dask_backend.shards import ShardMaker
from casewise.dask_backend.shuffle import ShufflePlan, plan_shuffle
from casewise.dask_backend.source import DesignSpec, PartitionedDesign
from casewise.models.base import Fit, checked_scale
from casewise.models.interface import Scale, in_clusters
from casewise.models.mixed import terms as mixed
from casewise.models.mixed.factors import (
    MAX_REFACTORS,
    REFACTOR_CONDITION,
    optimise_variances,
    profile_of,
)
from casewise.models.mixed.result import RandomPart, mixed_fit
from casewise.models.mixed.satterthwaite import Profile, satterthwaite_df
from casewise.models.triangles import invert_lower

# The client holds the factors of as many clusters as fill MOST_NUMBERS, or of LEAST_CLUSTERS.
MOST_NUMBERS, LEAST_CLUSTERS = 1_000_000, 2000
RIDGE = 1e-6  # for the start, as a sample of the clusters may miss a rare level


class _Factored(NamedTuple):
    clusters: Parts  # each partition's `Clusters`, with the R of a z that is orthonormal
    totals: ClusterTotals

    @classmethod
    def of(cls, both: Parts) -> "_Factored":
        kept = both.persist()
        (totals,) = kept.map(itemgetter(1)).reduced(ClusterTotals.joined).compute()
        return cls(kept.map(itemgetter(0)), totals)

    @property
    def stretch(self) -> float:
        """To z'z = clusters * I."""
        return float(np.sqrt(self.totals.clusters))

    def gathered(self, step: int = 1) -> Clusters:
        found = joined_clusters(self.clusters.map(partial(_every, step)).compute())
        found.factors[:, :, : found.factors.shape[1]] *= self.stretch
        return found


def _every(step: int, clusters: Clusters | None) -> Clusters | None:
    return clusters and Clusters(*(own[::step] for own in clusters))


@dataclass(frozen=True, eq=False)
class _Problem:
    recipe: DesignSpec
    plan: ShufflePlan
    basis: TableBasis
    to_random: Floats
    scale: Scale
    job: Job

    def factored(self, pieces: Parts) -> _Factored:
        """From the first pass's `Pieces`."""
        shards = pieces.map(self.basis.shard, Parts.of_values(self.plan.places))
        return _Factored.of(self.plan.gathered(shards).map(self.basis.clusters, pieces))

    def refactored(self, total: Floats) -> _Factored:
        """From the rows once more, divided by `total`."""
        self.job.report("factoring the clusters", 0)
        centring, plain = self.basis.parts[0]
        values = partial(gaussian_values, centring, plain.divided_by(total), self.to_random)
        shards = self.plan.shards(ShardMaker(self.recipe, values), condense=True)
        return _Factored.of(shards.map(partial(whole_clusters, len(total), self.recipe.threads)))


class _Optimum(NamedTuple):
    total: Floats  # the orthonormal rows over this are those of the fit
    root: Floats
    log_det: float
    converged: bool
    profile: Profile | None  # None in a perfect fit
    clusters: Clusters | None  # in the fit's coordinates, if the client holds them


def _on_client(problem: _Problem, first: _Factored, clusters: Clusters) -> _Optimum:
    def factors_in(total: Floats, last: Floats | None) -> tuple[Floats, Floats]:
        if last is None:
            return clusters.factors, first.totals.within
        again = problem.refactored(total)
        return again.gathered().factors, again.totals.within

    scale, job = problem.scale, problem.job
    found = optimise_variances(factors_in, scale.rank + 1, scale.count, scale.unbiased, job)
    factors, within = found.divided(job)
    profile = partial(profile_of, factors, within, threads=job.threads)
    held = clusters._replace(factors=factors)
    return _Optimum(found.total, found.root, found.log_det, found.converged, profile, held)


def _start(problem: _Problem, first: _Factored, most: int) -> tuple[Floats, Floats]:
    """The root that a sample of the clusters gives, and about the factor of A there."""
    sample, scale = first.gathered(-(-first.totals.clusters // most)).factors, problem.scale
    share, q, width = len(sample) / first.totals.clusters, sample.shape[1], scale.rank + 1
    within = share * (first.totals.within + RIDGE * np.eye(width))

    def factors_in(total: Floats, last: Floats | None) -> tuple[Floats, Floats]:
        inverse = invert_lower(total)
        factors = np.concatenate([sample[:, :, :q], sample[:, :, q:] @ inverse.T], axis=2)
        return factors, inverse @ within @ inverse.T

    divisor = int(np.ceil(share * scale.count))
    found = optimise_variances(factors_in, width, divisor, False, problem.job)
    return found.root, found.total / np.sqrt(share)


def _on_workers(problem: _Problem, factored: _Factored, most: int) -> _Optimum:
    scale, (root, near) = problem.scale, _start(problem, factored, most)
    total = np.eye(len(near))
    for done in range(MAX_REFACTORS + 1):
        factored = problem.refactored(total) if done else factored
        deviance = PartitionedDeviance(
            factored.clusters, factored.stretch, factored.totals.within, scale.count,
            scale.unbiased, problem.job,
        )  # fmt: skip
        point, converged = minimise(deviance, root, near)
        ill = bool(np.linalg.cond(point.lower) > REFACTOR_CONDITION)
        total, root, near = total @ point.lower, point.root, np.eye(len(near))
        if not ill:
            break
    profile = partial(deviance.profile, point.lower)
    return _Optimum(total, root, point.log_det, converged and not ill, profile, None)


def estimate_mixed(
    source: PartitionedDesign, reduced: Parts, name: str, reml: bool, job: Job
) -> Fit:
    """From each partition's `ReducedPartition`."""
    totals, parts = least_squares(source, reduced.map(attrgetter("triangles")), job)
    (centring, plain), (_, of_random) = parts
    scale, recipe = checked_scale(totals, plain, unbiased=reml), source.recipe
    assert recipe.schema is not None
    effects, q, width = recipe.schema.z_names, len(recipe.schema.z_names), plain.rank + 1
    unscaled = mixed.checked_to_random(of_random, effects, 1)
    job.report("finding the clusters", 0)
    plan = plan_shuffle(source, name, reduced.map(attrgetter("labels")))
    problem = _Problem(recipe, plan, TableBasis(parts, recipe.threads), unscaled, scale, job)
    first = problem.factored(reduced.map(attrgetter("pieces")))
    mixed.check_several(count := first.totals.clusters, name)
    mixed.check_sizes(first.totals.largest, q, name)

    most = max(MOST_NUMBERS // (q * (q + width)), LEAST_CLUSTERS, width)
    held = first.gathered() if count <= most else None
    absorbed = mixed.absorbed_doubts(held.factors) if held and count < width else ()
    if plain.resid_norm == 0:
        found = _Optimum(np.eye(width), np.zeros((q, q)), 0.0, True, None, held)
    else:
        found = _on_client(problem, first, held) if held else _on_workers(problem, first, most)
    coordinates, to_random = plain.divided_by(found.total), unscaled * first.stretch
    df = np.full(len(totals.names), np.nan)
    if found.profile and found.converged:
        df = satterthwaite_df(found.profile, found.root, [slice(None)], coordinates, scale)

    estimates = MixedEstimates(
        coordinates, scale, found.converged, centring, to_random, found.root, count
    )
    model = DaskModel(source, estimates, in_clusters(totals.describe(), count, name), name)
    random = RandomPart(effects, to_random, found.root, found.log_det)
    labels = np.asarray(found.clusters.labels if found.clusters else [])
    fit = replace(mixed_fit(totals, model, random, labels, absorbed), _df=df)
    warn_of(fit.notes)
    if found.clusters is None:
        return without_clusters(fit)
    return replace(fit, _effects=predicted_effects(found.clusters.factors, estimates))
