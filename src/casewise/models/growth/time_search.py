"""The exact least or most influential sets of times."""

import functools
import itertools
import math
from collections import defaultdict

import numpy as np

from casewise._errors import InputError
from casewise._kernels.growth import time_sets
from casewise._runtime import Job
from casewise._types import Array, Bools, Floats, Ints
from casewise.models.growth.measures import CD, LOSS, Deleter

MAX_SETS = 2e10  # a few minutes
SET_COST = 80.0  # for all the lanes of a bundle
SHORTEST_WALK, LONGEST_WALK = 2000, 200_000  # sets: to repay loading a bundle, and to see Ctrl-C
FLOORS = (1e-13, 1e-11, 1e-9)  # of a pivot. The next is tried if a zero rounds to above it
RECHECKED = 256  # of the sets that the elimination finds not estimable, the smallest first
MAX_ENUMERATED = 500_000


def best_time_sets(
    deleter: Deleter, free: Ints, sizes: list[int], measure: int, sign: float, top: int, job: Job
) -> tuple[Bools, Floats]:
    """Find the `top` estimable sets of `free` times of each size, by the least sign * measure.

    Returns them as the rows of a mask, and their `Deleter.measures`.
    """
    visits = _checked_count(len(free), max(sizes))
    top = min(top, visits)
    for floor in FLOORS:
        best, lost = _eliminate(deleter, free, sizes, measure == CD, sign, top, floor, job)
        measures, wrongly_kept, wrongly_lost = _recheck(deleter, best, lost)
        if not len(misjudged := np.concatenate([wrongly_lost, wrongly_kept])):
            return best, measures
        if len(wrongly_lost):  # a higher floor would only lose more
            break
    if visits > MAX_ENUMERATED:
        raise InputError(
            f"Without the times at positions {np.flatnonzero(misjudged[0]).tolist()}"
            " the curves are so nearly lost that a search of this size would lose its"
            " precision. Keep one of them, or use a smaller size."
        )
    return _enumerate(deleter, free, sizes, measure, sign, top, job)


def _checked_count(times: int, most: int) -> int:
    visits = _count(times, most)
    if times > time_sets.MAX_TIMES or visits > MAX_SETS:
        raise InputError(
            f"That is {visits:.2g} sets of {times} times. The limits are {MAX_SETS:.0g} sets"
            f" and {time_sets.MAX_TIMES} times: use a smaller size, or keep more times."
        )
    return visits


def _recheck(deleter: Deleter, best: Bools, lost: Bools) -> tuple[Floats, Bools, Bools]:
    """Return the measures of the best, and the sets of each kind that the elimination misjudged."""
    measures = deleter.times(best)
    return measures, best[np.isnan(measures[LOSS])], lost[~np.isnan(deleter.times(lost)[LOSS])]


def _eliminate(
    deleter: Deleter,
    free: Ints,
    sizes: list[int],
    by_distance: bool,
    sign: float,
    top: int,
    floor: float,
    job: Job,
) -> tuple[Bools, Bools]:
    """Return the best sets of each size, and the smallest that seem not to be estimable."""
    pull, precision = deleter.layout.pull, deleter.precision
    resid = (deleter.rows.basis.T @ deleter.group_resid @ precision).T
    columns = (
        [resid, pull @ deleter.columns.basis] if by_distance else [pull @ deleter.columns.unit]
    )
    table = np.ascontiguousarray(np.hstack([(precision - pull @ pull.T)[:, free], *columns])[free])
    wanted = np.isin(np.arange(max(sizes) + 1), sizes).view(np.uint8)
    values = np.full((job.threads, len(wanted), top), np.inf)
    masks = np.zeros(values.shape, np.uint64)
    lost_sizes = np.full(job.threads * RECHECKED, np.inf)
    lost = np.zeros(len(lost_sizes), np.uint64)
    shapes, sets = _bundles(len(free), max(sizes))
    walks = [_count(len(free) - first, max(sizes) - size) for size, first, _ in shapes.tolist()]
    for batch in job.batches("searching", len(shapes), SET_COST * np.array(walks)):
        time_sets.search(
            table, resid.shape[1] * by_distance, floor * precision.diagonal()[free], wanted,
            sign, shapes[batch], sets[batch], values, masks, lost_sizes, lost, job.threads,
        )  # fmt: skip
    best = [masks[:, k].flat[_smallest(values[:, k], masks[:, k], top)] for k in sizes]
    lost, q = lost[_smallest(lost_sizes, lost, RECHECKED)], len(precision)
    return _masks(np.concatenate(best), free, q), _masks(lost, free, q)


@functools.cache
def _count(times: int, most: int) -> int:
    return sum(math.comb(times, size) for size in range(most + 1))


def _bundles(times: int, deepest: int) -> tuple[Ints, Array]:
    """Return the starts of short walks for `time_sets.search`, which visit each set once."""
    longest = min(max(_count(times, deepest) // 500, SHORTEST_WALK), LONGEST_WALK)
    shapes, sets, undecided = [], [], {0: [0]}
    for first in range(times + 1):
        starts, undecided = undecided, defaultdict(list)
        for size, alike in starts.items():
            if _count(times - first, deepest - size) > longest:
                undecided[size] += alike
                undecided[size + 1] += [members | 1 << first for members in alike]
                continue
            for at in range(0, len(alike), time_sets.BUNDLE):
                some = alike[at : at + time_sets.BUNDLE]
                shapes.append((size, first, len(some)))
                sets.append(some + [0] * (time_sets.BUNDLE - len(some)))
    return np.array(shapes, np.intp), np.array(sets, np.uint64)


def _smallest(values: Floats, sets: Array, count: int) -> Ints:
    """Return the flat places of the smallest finite values, with ties settled by the sets."""
    order = np.lexsort([sets.ravel(), values.ravel()])
    return order[: min(count, np.count_nonzero(np.isfinite(values)))]


def _masks(sets: Array, free: Ints, q: int) -> Bools:
    gone = np.zeros((len(sets), q), bool)
    gone[:, free] = sets[:, None] >> np.arange(len(free), dtype=np.uint64) & 1
    return gone


def _enumerate(
    deleter: Deleter, free: Ints, sizes: list[int], measure: int, sign: float, top: int, job: Job
) -> tuple[Bools, Floats]:
    """Evaluate every set from what it leaves, which is slow but keeps twice the digits."""
    bits, q = [1 << j for j in range(len(free))], len(deleter.precision)
    best, measures = [], []
    for size in sizes:
        sets = np.fromiter(map(sum, itertools.combinations(bits, size)), np.uint64)
        values = np.empty((3, len(sets)))
        for batch in job.batches("searching", len(sets), 200.0 * q * q):
            values[:, batch] = deleter.times(_masks(sets[batch], free, q))
        places = _smallest(sign * values[measure], sets, top)
        best.append(sets[places])
        measures.append(values[:, places])
    return _masks(np.concatenate(best), free, q), np.hstack(measures)
