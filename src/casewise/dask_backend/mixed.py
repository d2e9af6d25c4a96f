"""A linear mixed model on a Dask table, from its clusters' factors."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from casewise._errors import warn_of
from casewise._memory import check_fits
from casewise._runtime import Job
from casewise._types import Floats, Ints
from casewise.dask_backend.diagnostics import first_rows
from casewise.dask_backend.estimates import MixedEstimates, clusters_in, gaussian_values
from casewise.dask_backend.least_squares import fixed_part, least_squares
from casewise.dask_backend.model import DaskModel
from casewise.dask_backend.shards import Shard, ShardMaker, joined_labels, label_index
from casewise.dask_backend.shuffle import plan_shuffle
from casewise.dask_backend.source import PartitionedDesign
from casewise.models.base import Fit, checked_scale
from casewise.models.design import Design
from casewise.models.interface import in_clusters
from casewise.models.mixed import terms as mixed
from casewise.models.mixed.factors import factorise, modes_of
from casewise.models.mixed.optimum import optimise_variances, profile_of
from casewise.models.mixed.result import RandomPart, mixed_fit
from casewise.models.mixed.satterthwaite import satterthwaite_df

GATHERED_AT_ONCE = 16  # partitions' factors


def _random(design: Design) -> tuple[Floats, Floats, Floats | None]:
    assert design.Z is not None
    return design.Z, design.y, design.root_weights()


class _Clusters(NamedTuple):
    factors: Floats
    within: Floats
    labels: Any
    positions: Ints
    largest: int


def _factor(threads: int, shard: Shard) -> _Clusters | None:
    assert shard.groups is not None
    members, present, _ = clusters_in(shard)
    if not len(members):
        return None
    with Job(threads) as job:
        factors, within = factorise(shard.values["z"], shard.values["rows"], members, job)
    sizes = np.add.reduceat(shard.values["counts"][members.rows], members.offsets[:-1])
    labels = label_index(shard.groups.labels[present])
    return _Clusters(factors, within, labels, first_rows(shard)[present], int(sizes.max()))


def estimate_mixed(source: PartitionedDesign, name: str, reml: bool, job: Job) -> Fit:
    totals, ((centring, plain), (_, of_random)) = least_squares(source, [fixed_part, _random], job)
    scale = checked_scale(totals, plain, unbiased=reml)
    assert source.recipe.schema is not None
    effects = source.recipe.schema.z_names or ()
    unscaled, q, width = (
        mixed.checked_to_random(of_random, effects, 1),
        len(effects),
        plain.rank + 1,
    )
    job.report("finding the clusters", 0)
    plan = plan_shuffle(source, name)
    check_fits(
        8 * plan.clusters * (q * (q + width) + 6),
        f"Holding the factors of {plan.clusters:,} clusters",
        "Fit from a machine with more.",
    )
    factors = np.empty((plan.clusters, q, q + width))
    seen: list[_Clusters] = []

    def factors_in(total: Floats, last: Floats | None) -> tuple[Floats, Floats]:
        job.report("factoring the clusters", 0)
        values = partial(gaussian_values, centring, plain.divided_by(total), unscaled)
        shards = plan.shards(ShardMaker(source.recipe, values), condense=True)
        parts, count = shards.map(partial(_factor, source.recipe.threads)).persist(), 0
        seen.clear()
        for first in range(0, len(parts), GATHERED_AT_ONCE):
            some = parts.only(range(len(parts))[first : first + GATHERED_AT_ONCE])
            for part in filter(None, some.compute()):
                factors[count : count + len(part.factors)] = part.factors
                count += len(part.factors)
                seen.append(part._replace(factors=None))
        mixed.check_several(count, name)
        mixed.check_sizes(max(part.largest for part in seen), q, name)
        factors[:count, :, :q] *= np.sqrt(count)
        if last is None and count < width:
            absorbed.extend(mixed.absorbed_doubts(factors[:count]))
        return factors[:count], np.sum([part.within for part in seen], axis=0)

    absorbed: list[str] = []
    df = np.full(len(totals.names), np.nan)
    if plain.resid_norm == 0:
        count = len(factors_in(np.eye(width), None)[0])
        total, root, log_det, converged = np.eye(width), np.zeros((q, q)), 0.0, True
    else:
        found = optimise_variances(factors_in, width, scale.count, reml, job)
        total, root, log_det, converged = found.total, found.root, found.log_det, found.converged
        count, profile = len(found.factors), partial(profile_of, *found.divided(job))
        if converged:
            df = satterthwaite_df(
                lambda roots: profile(roots, job.threads), root, [slice(None)],
                plain.divided_by(total), scale,
            )  # fmt: skip
    to_random = unscaled * np.sqrt(count)
    estimates = MixedEstimates(
        plain.divided_by(total), scale, converged, centring, to_random, root, count
    )
    model = DaskModel(source, estimates, in_clusters(totals.describe(), count, name), name)
    order = np.argsort(np.concatenate([part.positions for part in seen]), kind="stable")
    labels = np.asarray(joined_labels([part.labels for part in seen]))[order]
    random = RandomPart(effects, to_random, root, log_det)
    fit = mixed_fit(totals, model, random, labels, tuple(absorbed))
    warn_of(fit.notes)
    modes = modes_of(factors[:count], root)[order] * estimates.coordinates.resid_norm
    return replace(fit, _effects=modes @ (to_random @ root).T, _df=df)
