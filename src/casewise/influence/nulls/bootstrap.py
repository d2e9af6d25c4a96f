"""The columns of `screen` that come from replicates of the null law."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from casewise._kernels.nulls import replicates as kernel
from casewise._runtime import BATCH_COST, Job
from casewise._types import Bools, Floats, Ints
from casewise.influence.nulls.law import ReplicateColumns, ScreeningTask
from casewise.influence.nulls.peers import Peers

MSTD_PER_MAD = 1.4826
REPLICATE_COLUMNS = (
    "null_median",
    "null_mstd",
    "scaled_robust",
    "quantile_own",
    "quantile_pooled",
    "quantile_pooled_robust",
)
BUFFER_DRAWS = 1 << 17  # one megabyte: it stays in cache from drawing to counting


class Sampler(Protocol):
    def cost(self, units: Ints) -> Floats:
        """Return the rough nanoseconds that one draw takes for each unit."""

    def draw(self, units: Ints, blocks: Ints, out: Floats) -> None:
        """Fill row k of `out` with replicates of cd for units[k]. Blocks are independent."""


@dataclass(frozen=True, eq=False)
class ReplicateSummary:
    mean: Floats
    sd: Floats
    exceedances: Ints  # not counted for a Gaussian model's exact law
    columns: dict[str, Floats]

    @property
    def drawn(self) -> ReplicateColumns | None:
        return (lambda job: self.columns) if self.columns else None


def standardise(cd: Floats, centre: Floats, spread: Floats) -> Floats:
    """Centre and scale cd. The result is NaN where the null law has no spread."""
    return (cd - centre) / np.where(spread > 0, spread, np.nan)


def replicate_columns(
    cd: Floats, median: Floats, mstd: Floats, quantile: Floats, pooled: Floats, robust: Floats
) -> dict[str, Floats]:
    """Name the columns that summarise replicates. `robust` is pooled by the median and mstd."""
    values = median, mstd, standardise(cd, median, mstd), quantile, pooled, robust
    return dict(zip(REPLICATE_COLUMNS, values, strict=True))


def exceeding(draws: Floats, cd: Floats) -> Bools:
    return draws >= cd[:, None] * (1 - 1e-9)  # a tie counts, whatever the rounding


def in_batches(
    sampler: Sampler, units: Ints, blocks: Ints, count: int, label: str, job: Job
) -> Iterator[tuple[slice, Floats]]:
    """Yield `count` draws for each unit, a batch at a time. Each batch overwrites the last."""
    most = max(BUFFER_DRAWS // count, job.threads)
    buffer, ends = np.empty((min(most, len(units)), count)), count * sampler.cost(units).cumsum()
    start = 0
    while start < len(units):
        job.report(label, start / len(units))
        affordable = int(ends.searchsorted(ends[start] + 4 * BATCH_COST))
        batch = slice(start, min(max(affordable, start + job.threads), start + most, len(units)))
        draws = buffer[: batch.stop - start]
        sampler.draw(units[batch], blocks[batch], draws)
        yield batch, draws
        start = batch.stop


def bootstrap(
    task: ScreeningTask,
    sampler: Sampler,
    moments: tuple[Floats, Floats] | None,
    exact: bool = False,
) -> ReplicateSummary:
    """Draw and summarise each unit's replicates. They also give the moments, if none are passed."""
    cd, job = task.cd, task.job
    order = np.flatnonzero(~np.isnan(cd))
    mean, sd = np.full((2, len(cd)), np.nan) if moments is None else moments
    summary, exceedances = np.full((3, len(cd)), np.nan), np.zeros(len(cd), np.intp)
    pool, robust_pool = Pool(len(cd), job), Pool(len(cd), job)
    for batch, draws in in_batches(sampler, order, 0 * order, task.first_draws, "replicates", job):
        units = order[batch]
        observed = cd[units]
        if moments is None:
            with np.errstate(over="ignore"):  # a gross covariate's spread is infinite
                mean[units], spread = draws.mean(axis=1), draws.std(axis=1, ddof=draws.shape[1] > 1)
            sd[units] = np.where(spread > 1e-12 * mean[units], spread, 0.0)
        if not exact:
            exceedances[units] = np.count_nonzero(exceeding(draws, observed), axis=1)
        median, mstd, quantiles = statistics = np.empty((3, len(units)))
        kernel.summarise(draws, observed, median, mstd, quantiles, job.threads)
        mstd *= MSTD_PER_MAD
        if exact:
            constant = sd[units] == 0  # any spread in these draws is rounding
            mstd[constant], quantiles[constant] = 0.0, 1.0
        summary[:, units] = statistics
        pool.add(units, draws, observed, mean[units], sd[units])
        robust_pool.add(units, draws, observed, median, mstd)
    if not task.replicates:
        return ReplicateSummary(mean, sd, exceedances, {})
    shares = pool.shares(task.peers), robust_pool.shares(task.peers)
    columns = replicate_columns(cd, summary[0], summary[1], summary[2], *shares)
    return ReplicateSummary(mean, sd, exceedances, columns)


class Pool:
    """A tally that ranks each unit's standardised cd among all units' standardised draws.

    Values within (1 + |value|)^2 / 32768 of each other may count as tied. That is below the
    Monte Carlo error, and spares keeping the draws, or making them again, until all are ranked.
    """

    def __init__(self, count: int, job: Job) -> None:
        self.tallies = np.zeros((job.threads, kernel.BUCKETS + 1), np.int64)
        self.pending = np.zeros(self.tallies.shape, np.uint8)
        self.buckets = np.full(count, -1, np.int32)

    def add(self, units: Ints, draws: Floats, cd: Floats, centre: Floats, spread: Floats) -> None:
        bins = np.empty(len(units), np.int32)
        kernel.tally(draws, cd, centre, spread, self.tallies, self.pending, bins, len(self.tallies))
        self.buckets[units] = bins

    def shares(self, peers: Peers) -> Floats:
        return peers.pooled_shares((self.tallies + self.pending).sum(axis=0), self.buckets)
