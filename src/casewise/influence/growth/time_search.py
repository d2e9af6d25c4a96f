"""The exact least or most influential sets of times."""

import math

import numpy as np

from casewise._errors import InputError
from casewise._kernels import time_sets
from casewise._runtime import Job
from casewise._types import Bools, Ints
from casewise.influence.growth.measures import Deleter

MOST_SETS = 2e10  # about ten minutes
MOST_TIMES = 64  # a set is a bit mask
SET_COST = 80.0


def best_time_sets(
    deleter: Deleter,
    free: Ints,
    sizes: list[int],
    by_distance: bool,
    least: bool,
    top: int,
    job: Job,
) -> Bools:
    """The `top` estimable sets of each size, from the `free` times, as rows of a mask."""
    visits = sum(math.comb(len(free), size) for size in range(max(sizes) + 1))
    if len(free) > MOST_TIMES or visits > MOST_SETS:
        raise InputError(
            f"That is {visits:.2g} sets of {len(free)} times. The limits are {MOST_SETS:.0g} sets"
            f" and {MOST_TIMES} times: use a smaller size, or keep more times."
        )
    pull, precision = deleter.layout.pull, deleter.precision
    resid = (deleter.rows.basis.T @ deleter.group_resid @ precision).T
    columns = (
        [resid, pull @ deleter.columns.basis] if by_distance else [pull @ deleter.columns.unit]
    )
    table = np.ascontiguousarray(np.hstack([(precision - pull @ pull.T)[:, free], *columns])[free])
    wanted = np.isin(np.arange(max(sizes) + 1), sizes).view(np.uint8)
    top = min(top, visits)
    values = np.full((job.threads, len(wanted), top), np.inf)
    masks = np.zeros(values.shape, np.uint64)
    settled = min(max((visits // 2000).bit_length() - 1, 0), len(free), 22)
    for batch in job.batches("searching", 2**settled, SET_COST * visits / 2**settled):
        time_sets.search(
            table, resid.shape[1] * by_distance, 1e-13 * precision.diagonal()[free], wanted,
            1.0 if least else -1.0, settled, batch.start, batch.stop, values, masks, job.threads,
        )  # fmt: skip
    found = []
    for size in sizes:
        own, sets = values[:, size].ravel(), masks[:, size].ravel()
        best = np.lexsort([sets, own])[: min(top, np.count_nonzero(np.isfinite(own)))]
        found.append(sets[best])
    bits = np.concatenate(found)[:, None] >> np.arange(len(free), dtype=np.uint64)
    gone = np.zeros((len(bits), len(precision)), bool)
    gone[:, free] = bits & 1
    return gone
