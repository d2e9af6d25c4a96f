"""Fit a linear mixed model: on the client if the clusters are few, and else on the workers."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter, itemgetter
from typing import NamedTuple, cast

import numpy as np

from casewise._errors import warn_of
from casewise._runtime import Job
from casewise._types import Floats
from casewise.core.estimates import Scale
from casewise.core.fit import Fit, checked_scale
from casewise.core.interface import in_clusters
from casewise.dask_backend.estimates import MixedEstimates, gaussian_values
from casewise.dask_backend.graph import Parts
from casewise.dask_backend.least_squares import least_squares
from casewise.dask_backend.mixed.deviance import Deviance, Point, Sums, WeightedFactors, added
from casewise.dask_backend.mixed.factors import Clusters, ClusterTotals, TableBasis, whole_clusters
from casewise.dask_backend.mixed.newton import minimise
from casewise.dask_backend.mixed.result import joined_clusters, predicted_effects, without_clusters
from casewise.dask_backend.model import DaskModel
from casewise.dask_backend.shards import ShardMaker
from casewise.dask_backend.shuffle import ShufflePlan, plan_shuffle
from casewise.dask_backend.source import DesignSpec, PartitionedDesign
from casewise.models.mixed import terms as mixed
from casewise.models.mixed.optimum import (
    MAX_REFACTORS,
    REFACTOR_CONDITION,
    START,
    optimise_variances,
    profile_of,
)
from casewise.models.mixed.result import RandomPart, mixed_fit
from casewise.models.mixed.satterthwaite import Profile, satterthwaite_df

# The client holds the factors of as many clusters as fill MOST_NUMBERS, or of LEAST_CLUSTERS.
MOST_NUMBERS, LEAST_CLUSTERS = 1_000_000, 2000
RIDGE = 1e-6  # for the start, as a sample of the clusters may miss a rare level
LEAST_START = 0.05  # a standard deviation, as the sample may put a small one on the boundary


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
        """The factor that scales the random design so that z'z = clusters * I."""
        return float(np.sqrt(self.totals.clusters))

    def gathered(self) -> Clusters:
        clusters = joined_clusters(self.clusters.compute())
        clusters.factors[:, :, : clusters.factors.shape[1]] *= self.stretch
        return clusters


@dataclass(frozen=True, eq=False)
class _Problem:
    recipe: DesignSpec
    plan: ShufflePlan
    basis: TableBasis
    to_random: Floats
    scale: Scale
    job: Job

    def factored(self, pieces: Parts) -> _Factored:
        """Factor the clusters from the `Pieces` of the first pass."""
        shards = pieces.map(self.basis.shard, Parts.of_values(self.plan.places))
        return _Factored.of(self.plan.gathered(shards).map(self.basis.clusters, pieces))

    def refactored(self, total: Floats) -> _Factored:
        """Read the rows again, divide them by `total`, and factor the clusters."""
        self.job.report("factoring the clusters", 0)
        centring, plain = self.basis.parts[0]
        values = partial(gaussian_values, centring, plain.divided_by(total), self.to_random)
        shards = self.plan.shards(ShardMaker(self.recipe, values), condense=True)
        return _Factored.of(shards.map(partial(whole_clusters, len(total), self.recipe.threads)))


class _Optimum(NamedTuple):
    total: Floats  # dividing the orthonormal rows by this factor gives the fit's rows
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
    optimum = optimise_variances(factors_in, scale.rank + 1, scale.count, scale.unbiased, job)
    factors, within = optimum.divided(job)
    profile = partial(profile_of, factors, within, threads=job.threads)
    held = clusters._replace(factors=factors)
    return _Optimum(optimum.total, optimum.root, optimum.log_det, optimum.converged, profile, held)


def _on_part(work: Callable[[WeightedFactors], Sums], clusters: Clusters | None) -> Sums:
    with Job(1):
        return work(WeightedFactors.of(clusters.factors)) if clusters else []


def _summed(clusters: Parts, work: Callable[[WeightedFactors], Sums]) -> Sums:
    (sums,) = clusters.map(partial(_on_part, work)).reduced(added).compute()
    return cast(Sums, sums)


def _digest(step: int, room: int, clusters: Clusters | None) -> tuple[WeightedFactors, bool] | None:
    """Shrink a partition's clusters to one factor in `step`, or to `room` factors if that is more.

    Returns them, and whether they are exact. If not, they are a sample.
    """
    if clusters is None:
        return None
    factors, sample = clusters.factors, clusters.factors[::step]
    with Job(1):
        merged = WeightedFactors.merged(factors)
    if len(merged.counts) <= max(len(sample), room):
        return merged, True
    return WeightedFactors.of(sample, len(factors) / len(sample)), False


def _minimum(
    problem: _Problem, factored: _Factored, most: int, root: Floats
) -> tuple[Deviance, Point, bool]:
    """Minimise the deviance, starting on the client with a digest of the clusters.

    Unless the digest is exact, the workers go on, with one round of sums for each step.
    """
    step, room = -(-factored.totals.clusters // most), most // len(factored.clusters)
    within, scale = factored.totals.within, problem.scale
    by_partition = filter(None, factored.clusters.map(partial(_digest, step, room)).compute())
    digests, exact = zip(*by_partition, strict=True)
    digest, identity = WeightedFactors.joined(list(digests)), np.eye(len(within))
    deviance = Deviance(
        lambda work: work(digest), factored.stretch, within + RIDGE * identity * (not all(exact)),
        scale.count, scale.unbiased, problem.job,
    )  # fmt: skip
    point, converged = minimise(deviance, root, deviance.at(root, identity).lower)
    if not all(exact):
        deviance = replace(deviance, summed=partial(_summed, factored.clusters), within=within)
        root = point.axes * np.maximum(point.lengths, LEAST_START) if converged else root
        point, converged = minimise(deviance, root, point.lower)
    return deviance, point, converged


def _on_workers(problem: _Problem, first: _Factored, most: int) -> _Optimum:
    total, root = np.eye(problem.scale.rank + 1), START * np.eye(len(problem.to_random))
    for done in range(MAX_REFACTORS + 1):
        factored = problem.refactored(total) if done else first
        deviance, point, converged = _minimum(problem, factored, most, root)
        ill = bool(np.linalg.cond(point.lower) > REFACTOR_CONDITION)
        total, root = total @ point.lower, point.root
        if not ill:
            break
    profile = partial(deviance.profile, point.lower)
    return _Optimum(total, root, point.log_det, converged and not ill, profile, None)


def estimate_mixed(
    source: PartitionedDesign, reduced: Parts, name: str, reml: bool, job: Job
) -> Fit:
    """Fit the model from each partition's `ReducedPartition`."""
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
        optimum = _Optimum(np.eye(width), np.zeros((q, q)), 0.0, True, None, held)
    else:
        optimum = _on_client(problem, first, held) if held else _on_workers(problem, first, most)
    coordinates, to_random = plain.divided_by(optimum.total), unscaled * first.stretch
    df = np.full(len(totals.names), np.nan)
    if optimum.profile and optimum.converged:
        df = satterthwaite_df(optimum.profile, optimum.root, [slice(None)], coordinates, scale)

    estimates = MixedEstimates(
        coordinates, scale, optimum.converged, centring, to_random, optimum.root, count
    )
    model = DaskModel(source, estimates, in_clusters(totals.describe(), count, name), name)
    random = RandomPart(effects, to_random, optimum.root, optimum.log_det)
    labels = np.asarray(optimum.clusters.labels if optimum.clusters else [])
    fit = replace(mixed_fit(totals, model, random, labels, absorbed), _df=df)
    warn_of(fit.notes)
    if optimum.clusters is None:
        return without_clusters(fit)
    return replace(fit, _effects=predicted_effects(optimum.clusters.factors, estimates))
