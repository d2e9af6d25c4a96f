"""The columns of `screen` that come from replicates of the null law."""

from typing import Protocol

import numpy as np

from casewise._kernels import replicates as kernel
from casewise._runtime import Job
from casewise._types import Floats, Ints

MSTD_PER_MAD = 1.4826
BUFFER_DRAWS = 1 << 17  # one megabyte: it stays in cache from drawing to counting


class Sampler(Protocol):
    def draw(self, units: Ints, streams: Ints, seed: int, out: Floats, job: Job) -> None:
        """Fill row k of `out` with replicates of cd for units[k], from streams[k]."""


def standardise(cd: Floats, centre: Floats, spread: Floats) -> Floats:
    """NaN where the null law has no spread."""
    return (cd - centre) / np.where(spread > 0, spread, np.nan)


def bootstrap(
    sampler: Sampler, cd: Floats, mean: Floats, sd: Floats, replicates: int, seed: int, job: Job
) -> dict[str, Floats]:
    """Each unit's draws are summarised as they are made, and none is kept."""
    # A unit's stream is its rank, which neither the order of the rows nor the labels change.
    order = np.argsort(cd, kind="stable")[: np.count_nonzero(~np.isnan(cd))]
    step = max(BUFFER_DRAWS // replicates, job.threads)
    buffer = np.empty((min(step, len(order)), replicates))
    summary = np.full((3, len(cd)), np.nan)
    pool, robust_pool = Pool(len(cd), job), Pool(len(cd), job)
    for first in range(0, len(order), step):
        job.report("replicates", first / len(order))
        units = order[first : first + step]
        draws, observed = buffer[: len(units)], cd[units]
        sampler.draw(units, np.arange(first, first + len(units)), seed, draws, job)
        median, mstd, own = found = np.empty((3, len(units)))
        kernel.summarise(draws, observed, median, mstd, own, job.threads)
        mstd *= MSTD_PER_MAD
        constant = sd[units] == 0  # any spread in these draws is rounding
        mstd[constant], own[constant] = 0.0, 1.0
        summary[:, units] = found
        pool.add(units, draws, observed, mean[units], sd[units])
        robust_pool.add(units, draws, observed, median, mstd)
    return {
        "null_median": summary[0],
        "null_mstd": summary[1],
        "scaled_robust": standardise(cd, summary[0], summary[1]),
        "quantile_own": summary[2],
        "quantile_pooled": pool.shares(),
        "quantile_pooled_robust": robust_pool.shares(),
    }


class Pool:
    """Where each unit's standardised cd falls among all units' standardised draws.

    Values within (1 + |value|)^2 / 32768 of each other may count as tied. That is below the
    Monte Carlo error, and spares keeping the draws, or making them again, until all are ranked.
    """

    def __init__(self, count: int, job: Job) -> None:
        self.tallies = np.zeros((job.threads, kernel.BUCKETS + 1), np.int64)
        self.buckets = np.full(count, -1, np.int32)

    def add(self, units: Ints, draws: Floats, cd: Floats, centre: Floats, spread: Floats) -> None:
        own = np.empty(len(units), np.int32)
        kernel.tally(draws, cd, centre, spread, self.tallies, own, len(self.tallies))
        self.buckets[units] = own

    def shares(self) -> Floats:
        counts = self.tallies.sum(axis=0).cumsum()
        return np.where(self.buckets < 0, np.nan, counts[self.buckets] / max(counts[-1], 1))
