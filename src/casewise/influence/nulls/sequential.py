"""p-values from replicates, with more drawn for the few units that need them.

This is Besag and Clifford's sequential test: a unit stops at its tenth exceedance.
"""

import numpy as np

from casewise._runtime import chunks
from casewise._types import Bools, Floats, Ints
from casewise.influence.nulls.bootstrap import ReplicateSummary, Sampler, exceeding, in_batches
from casewise.influence.nulls.law import ScreeningTask

ENOUGH = 10
BLOCK = 500
AT_ONCE = 1_000_000  # draws


def p_values(
    task: ScreeningTask,
    sampler: Sampler,
    first: ReplicateSummary,
    wanted: Bools | bool = True,
    most: float = np.inf,
) -> Floats:
    counts, drawn, blocks = first.exceedances.copy(), task.first_draws, 1
    tails = np.where(np.isnan(task.cd), np.nan, (counts + 1) / (drawn + 1))
    active = np.flatnonzero(wanted & (counts < ENOUGH) & ~np.isnan(task.cd))
    limit, settings = min(task.peers.first_limit, most), task.settings
    while len(active):
        if drawn >= limit:
            unbeaten = int(np.count_nonzero(counts[active] == 0))
            further = task.peers.next_limit(active, unbeaten, settings.alpha, settings.adjust)
            if drawn >= (limit := min(further, most)):
                break
        more = int(np.ceil(min(drawn, limit - drawn, AT_ONCE / len(active)) / BLOCK))
        for some in chunks(len(active), AT_ONCE // BLOCK):
            units = active[some]
            running = _exceedances(task, sampler, units, blocks + np.arange(more))
            running += counts[units, None]
            stops, counts[units] = drawn + 1 + (running < ENOUGH).sum(axis=1), running[:, -1]
            still_open = (counts[units] + 1) / (drawn + more * BLOCK + 1)
            tails[units] = np.where(counts[units] >= ENOUGH, ENOUGH / stops, still_open)
        drawn, blocks, active = drawn + more * BLOCK, blocks + more, active[counts[active] < ENOUGH]
    return tails


def _exceedances(task: ScreeningTask, sampler: Sampler, active: Ints, blocks: Ints) -> Ints:
    """Return each unit's running count of exceedances through these blocks of its stream."""
    units, numbers = np.tile(active, len(blocks)), np.repeat(blocks, len(active))
    beyond = np.empty((len(units), BLOCK), bool)
    for batch, draws in in_batches(sampler, units, numbers, BLOCK, "p-values", task.job):
        beyond[batch] = exceeding(draws, task.cd[units[batch]])
    in_order = beyond.reshape(len(blocks), len(active), BLOCK).swapaxes(0, 1)
    return in_order.reshape(len(active), -1).cumsum(axis=1)
