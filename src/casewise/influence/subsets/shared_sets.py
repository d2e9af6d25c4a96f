"""Subsets of units that share risk sets, whose scores and information add only to first order.

Each subset is then measured as a unit of its own. Where there are too many for that, branch and
bound on the sums of the members' terms draws up a shortlist, which proves nothing.
"""

import itertools
import math
from collections.abc import Iterable, Iterator

import numpy as np

from casewise._runtime import Job
from casewise._types import Floats, Ints
from casewise.core.interface import Model
from casewise.influence.one_step import one_step
from casewise.influence.subsets.blocks import BestSets
from casewise.influence.units import Units

AT_ONCE = 20_000  # subsets
ROW_COST = 1e-6  # rough seconds for a row of a subset
MOST_SECONDS = 5.0  # to measure every subset, unless there is no time limit
SPARE = 200  # on the shortlist, beyond ten times the number wanted
GREEDY_ROWS = 300_000  # of all the subsets that the greedy one is chosen from


def can_measure_all(model: Model, units: Units, size: int, limit: float) -> bool:
    count = math.comb(len(units.live), min(size, len(units.live) - size, 20))
    each = ROW_COST * (size * float(units.sizes.mean()) + 1) * (1 + model.scale.rank**2 / 100)
    return count * each < (600 if np.isinf(limit) else min(limit / 2, MOST_SECONDS))


def every_subset(count: int, size: int, at_once: int = AT_ONCE) -> Iterator[Ints]:
    """Yield all subsets of a size in lexicographic order, `at_once` at a time."""
    members = itertools.chain.from_iterable(itertools.combinations(range(count), size))
    while len(some := np.fromiter(itertools.islice(members, at_once * size), np.intp)):
        yield some.reshape(-1, size)


def distances(
    model: Model, units: Units, subsets: Ints, contrasts: Floats | None, job: Job
) -> Floats:
    """Measure subsets of the table's lines. NaN marks one not estimable, or not all in the fit."""
    places = units.spread(np.arange(len(units.live)), -1)[subsets]
    lengths, live = np.full(len(subsets), np.nan), (places >= 0).all(axis=1)
    if live.any():
        joint = units.joined(places[live])
        status, lines = np.zeros(len(joint), np.uint8), np.arange(len(joint))
        sets = Units("subset", "subset", None, status, lines, joint)
        lengths[live] = one_step(model, sets, contrasts, job.again()).distance
    return lengths


def greedy(
    model: Model, units: Units, leading: Ints, size: int, contrasts: Floats | None, job: Job
) -> Ints:
    """Add the unit that gives the largest distance, `size` times, and return any set as one row.

    It is chosen among as many of the `leading` lines as can be afforded.
    """
    affordable = int(2 * GREEDY_ROWS / (size * (size + 1) * float(units.sizes.mean())))
    left, chosen = leading[:affordable], np.zeros((1, 0), np.intp)
    if len(left) < size:
        return np.zeros((0, size), np.intp)
    while len(chosen) and chosen.shape[1] < size:
        trials = np.column_stack([np.repeat(chosen, len(left), axis=0), left])
        chosen = best_of(model, units, [trials], 1, contrasts, job).subsets
        left = left[~np.isin(left, chosen)]
    return np.sort(chosen).reshape(-1, size)


def best_of(
    model: Model,
    units: Units,
    candidates: Iterable[Ints],
    top: int,
    contrasts: Floats | None,
    job: Job,
) -> BestSets:
    """Measure every candidate subset, and keep the `top` most influential."""
    best, largest, seen, lost = list[Ints](), np.zeros(0), 0, 0
    for some in candidates:
        job.report("searching", 0)
        values = distances(model, units, some, contrasts, job)
        seen, lost = seen + len(some), lost + int(np.isnan(values).sum())
        subsets, values = np.concatenate([*best, some]), np.append(largest, values)
        order = np.argsort(-values, kind="stable")[: min(top, np.count_nonzero(~np.isnan(values)))]
        best, largest = [subsets[order]], values[order]
    return BestSets(best[0], largest, seen, lost)
