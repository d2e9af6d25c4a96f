"""The columns of `screen` that come from replicates of the null law."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from casewise._kernels import replicates as kernel
from casewise._runtime import Job
from casewise._types import Floats, Ints

MSTD_PER_MAD = 1.4826
BUFFER_DRAWS = 1 << 17  # one megabyte: it stays in cache from drawing to counting


class Sampler(Protocol):
    def draw(self, units: Ints, streams: Ints, seed: int, out: Floats, job: Job) -> None:
        """Fill row k of `out` with replicates of cd for units[k]; the same ones every time."""


def standardise(cd: Floats, centre: Floats, spread: Floats) -> Floats:
    """NaN where the null law has no spread."""
    return (cd - centre) / np.where(spread > 0, spread, np.nan)


def bootstrap(
    sampler: Sampler, cd: Floats, mean: Floats, sd: Floats, replicates: int, seed: int, job: Job
) -> dict[str, Floats]:
    """Pooled ranks need every unit's median first, so the draws are made twice, not kept."""
    # A unit's stream is its rank, which neither the order of the rows nor the labels change.
    order = np.argsort(cd, kind="stable")[: np.count_nonzero(~np.isnan(cd))]
    step = max(BUFFER_DRAWS // replicates, job.threads)
    buffer = np.empty((min(step, len(order)), replicates))

    def batches(label: str) -> Iterator[tuple[Ints, Floats]]:
        for first in range(0, len(order), step):
            job.report(label, first / len(order))
            units = order[first : first + step]
            draws = buffer[: len(units)]
            sampler.draw(units, np.arange(first, first + len(units)), seed, draws, job)
            yield units, draws

    summary = np.full((3, len(cd)), np.nan)
    for units, draws in batches("replicates"):
        found = np.empty((3, len(units)))
        kernel.summarise(draws, cd[units], found[0], found[1], found[2], job.threads)
        summary[:, units] = found
    median, mstd, own = summary[0], MSTD_PER_MAD * summary[1], summary[2]
    mstd[sd == 0], own[sd == 0] = 0.0, 1.0  # any spread in these draws is rounding

    pools = [_Pool(cd, mean, sd, job), _Pool(cd, median, mstd, job)]
    for units, draws in batches("pooled ranks"):
        for pool in pools:
            pool.add(units, draws)
    return {
        "null_median": median,
        "null_mstd": mstd,
        "scaled_robust": standardise(cd, median, mstd),
        "quantile_own": own,
        "quantile_pooled": pools[0].shares(),
        "quantile_pooled_robust": pools[1].shares(),
    }


class _Pool:
    """Where each unit's standardised cd falls among all units' standardised draws."""

    def __init__(self, cd: Floats, centre: Floats, spread: Floats, job: Job) -> None:
        self.centre, self.spread = centre, spread
        scaled = standardise(cd, centre, spread)
        self.order = np.argsort(scaled)[: np.count_nonzero(~np.isnan(scaled))]
        self.counter = kernel.Pool(scaled[self.order], job.threads)

    def add(self, units: Ints, draws: Floats) -> None:
        self.counter.add(draws, self.centre[units], self.spread[units])

    def shares(self) -> Floats:
        shares = np.full(len(self.centre), np.nan)
        shares[self.order] = self.counter.shares()
        return shares
