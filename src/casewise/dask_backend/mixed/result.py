"""A mixed fit with too many clusters for the client to hold."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any, ClassVar, cast

import numpy as np

from casewise._memory import check_fits
from casewise._types import Array, Floats
from casewise.dask_backend.estimates import MixedEstimates
from casewise.dask_backend.mixed.factors import Clusters, whole_clusters
from casewise.dask_backend.model import DaskModel
from casewise.dask_backend.shards import Shard, ShardMaker, joined_labels
from casewise.dask_backend.shuffle import plan_shuffle
from casewise.models.mixed.factors import modes_of
from casewise.models.mixed.result import MixedFit, RandomTerm, TermLabels


def joined_clusters(parts: Sequence[Clusters | None]) -> Clusters:
    """Join the partitions' clusters in order of first appearance."""
    factors, labels, positions = zip(*filter(None, parts), strict=True)
    order = np.argsort(joined := np.concatenate(positions), kind="stable")
    return Clusters(np.concatenate(factors)[order], joined_labels(labels)[order], joined[order])


def predicted_effects(factors: Floats, estimates: MixedEstimates) -> Floats:
    """Predict the random effects. Only each factor's R and its last column are needed."""
    to_effects = estimates.coordinates.resid_norm * estimates.to_random @ estimates.root
    return modes_of(factors, estimates.root) @ to_effects.T


def _of_residuals(threads: int, shard: Shard) -> Clusters | None:
    if shard.values:
        residuals = np.ascontiguousarray(shard.values["rows"][:, -1:])
        shard = replace(shard, values=shard.values | {"rows": residuals})
    return whole_clusters(1, threads, shard)[0]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _LazyMixedFit(MixedFit, tag="dask mixed fit"):
    """A mixed fit that reads the table again when `groups` or `random_terms` is first used."""

    groups: ClassVar[Array] = property(  # type: ignore[misc, assignment]
        lambda self: self.random_terms[0].labels
    )

    @cached_property
    def random_terms(self) -> tuple[RandomTerm, ...]:
        model, q = cast(DaskModel, self._model), len(self.random_names)
        estimates, recipe = cast(MixedEstimates, model.estimates), model.source.recipe
        check_fits(
            24 * estimates.clusters * (q * (q + 1) + 2),
            f"Gathering {estimates.clusters:,} clusters' labels and effects",
            "Read them on a machine with more.",
        )
        plan = plan_shuffle(model.source, model.cluster_name)
        shards = plan.shards(ShardMaker(recipe, estimates.values), condense=True)
        factors, labels, _ = joined_clusters(
            shards.map(partial(_of_residuals, recipe.threads)).compute()
        )
        of_clusters = np.asarray(labels), predicted_effects(factors, estimates)
        return (RandomTerm(model.cluster_name, self.random_names, self.random_cov, *of_clusters),)


def without_clusters(fit: MixedFit) -> MixedFit:
    """Turn a fit whose `groups` are empty into one that reads them when asked."""
    given: dict[str, Any] = {f.name: getattr(fit, f.name) for f in fields(_LazyMixedFit)}
    given["_terms"] = (TermLabels(fit._model.cluster_name, fit.random_names, fit.groups),)
    return _LazyMixedFit(**given)
