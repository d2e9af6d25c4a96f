"""The remote values of a partitioned table. A sample on the client decides which do harm."""

from dataclasses import dataclass
from functools import cache, partial
from operator import add
from typing import NamedTuple

import numpy as np

from casewise._runtime import Job
from casewise._types import Bools, Floats, Ints
from casewise.core.estimates import Estimates
from casewise.core.extremes import Extent, RemoteValues
from casewise.dask_backend.diagnostics import PartitionedUnits, PartitionRunner
from casewise.dask_backend.graph import Parts
from casewise.dask_backend.robust.sample import UnitSample
from casewise.dask_backend.shards import Shard
from casewise.influence.nulls.law import ScreenOptions
from casewise.influence.robust.refit import fit_without
from casewise.influence.robust.remote import (
    Harm,
    harm_of_adding,
    refitted_moves,
    sets_of_ties,
    units_holding,
)


class _InUnits(NamedTuple):
    """One partition's remote values, with the live unit that holds each."""

    values: RemoteValues
    owners: Ints
    live_units: int


def _in_units(runner: PartitionRunner, extent: Extent, shard: Shard) -> _InUnits:
    with Job(runner.threads) as job:
        units, remote = runner.local(shard, None, job).units, shard.remote_values(extent)
    owners, places = units_holding(units, remote.rows)
    return _InUnits(remote.take(places), owners, len(units.live))


def _holding(part: _InUnits) -> Bools:
    return np.bincount(part.owners, minlength=part.live_units) > 0


def _bounds(harmful: RemoteValues, p_values: Floats, part: _InUnits) -> Floats:
    bounds = np.full(part.live_units, np.inf)
    np.minimum.at(
        bounds, part.owners, np.append(p_values, np.inf)[part.values.places_among(harmful)]
    )
    return bounds


def _totals(sampled: RemoteValues, part: _InUnits) -> Ints:
    return np.bincount(part.values.places_among(sampled) + 1, minlength=len(sampled.rows) + 1)[1:]


@dataclass(frozen=True, eq=False)
class RemoteUnits:
    sample: UnitSample
    sampled: RemoteValues  # those of the sample, which has some rows with each value
    parts: Parts

    @classmethod
    def of(cls, units: PartitionedUnits, sample: UnitSample) -> "RemoteUnits | None":
        if (sampled := sample.model.sample.remote) is None or not len(sampled.rows):
            return None
        parts = units.shards.map(partial(_in_units, units.runner, sampled.extent)).persist()
        return cls(sample, sampled, parts)

    @property
    def marks(self) -> Parts:
        """Mark each partition's live units that hold a remote value."""
        return self.parts.map(_holding)

    def harm_to(
        self, fit: Estimates, suspects: RemoteValues, settings: ScreenOptions, job: Job
    ) -> Harm | None:
        """Test some sampled values against a fit of the table that lacks all the remote ones."""
        model, rows = self.sample.model, self.sampled.rows

        @cache
        def of_sample() -> Estimates | None:
            refit = fit_without(model, rows, job)
            return refit and refit[1]

        by_refit = refitted_moves(model, sets_of_ties(suspects), rows, of_sample, job)
        held = model.evaluate_at(fit, np.arange(model.n_obs), job)
        return harm_of_adding(held, suspects, fit, settings, job, by_refit)

    def bounds(self, harm: Harm, p_values: Floats) -> Parts:
        """Give each unit the least p-value of its harmful values, and infinity if it has none."""
        return self.parts.map(partial(_bounds, harm.values, p_values))

    def totals(self) -> Ints:
        """Count the table's rows that hold each sampled value."""
        (counts,) = self.parts.map(partial(_totals, self.sampled)).reduced(add).compute()
        return np.asarray(counts[self.sampled.places_among(self.sampled)])
