"""p-values from replicates, with more drawn for the few units that need them.

This is Besag and Clifford's sequential test: a unit stops at its tenth exceedance.
"""

import numpy as np

from casewise._types import Bools, Floats
from casewise.influence.nulls.bootstrap import Sampler, Summary, exceeding, in_batches
from casewise.influence.nulls.law import Screening

ENOUGH = 10
BLOCK = 500


def p_values(
    task: Screening, sampler: Sampler, first: Summary, wanted: Bools, most: float = np.inf
) -> Floats:
    counts, drawn, blocks = first.exceedances.copy(), task.first_draws, 1
    found = np.where(np.isnan(task.cd), np.nan, (counts + 1) / (drawn + 1))
    active = np.flatnonzero(wanted & (counts < ENOUGH) & ~np.isnan(task.cd))
    limit, question = min(task.peers.first_limit, most), task.question
    while len(active):
        if drawn >= limit:
            unbeaten = int(np.count_nonzero(counts[active] == 0))
            further = task.peers.next_limit(active, unbeaten, question.alpha, question.adjust)
            if drawn >= (limit := min(further, most)):
                break
        more = int(np.ceil(min(drawn, limit - drawn, 2e7 / len(active)) / BLOCK))
        units, numbers = np.tile(active, more), np.repeat(blocks + np.arange(more), len(active))
        beyond = np.empty((len(units), BLOCK), bool)
        for batch, draws in in_batches(sampler, units, numbers, BLOCK, "p-values", task.job):
            beyond[batch] = exceeding(draws, task.cd[units[batch]])
        in_order = beyond.reshape(more, len(active), BLOCK).swapaxes(0, 1).reshape(len(active), -1)
        running = counts[active, None] + in_order.cumsum(axis=1, dtype=np.int32)
        stops, counts[active] = drawn + 1 + (running < ENOUGH).sum(axis=1), running[:, -1]
        drawn, blocks, done = drawn + more * BLOCK, blocks + more, counts[active] >= ENOUGH
        found[active] = np.where(done, ENOUGH / stops, (counts[active] + 1) / (drawn + 1))
        active = active[~done]
    return found
