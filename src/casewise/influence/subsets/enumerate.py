"""The distance of every subset of a given size."""

import math
from bisect import bisect_right
from typing import Any

import numpy as np

from casewise._kernels import enumeration
from casewise._memory import check_fits
from casewise._runtime import Job
from casewise._types import Floats
from casewise.influence.contrasts import contrast_basis
from casewise.influence.subsets.blocks import build_blocks, check_size
from casewise.influence.units import choose_units
from casewise.models.base import Fit, model_of

CHUNK_COST = 6e6  # rough nanoseconds


def all_subsets(
    fit: Fit,
    size: int,
    *,
    by: Any = None,
    contrasts: Any = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> Floats:
    """The one-step `cd` of every subset of `size` units.

    Parameters
    ----------
    fit, by, contrasts, threads, progress
        As in `deletion`. In a model with correlated errors the units must be whole clusters.
    size
        The units in each subset.

    Returns
    -------
    numpy.ndarray
        In the order of ``itertools.combinations(range(len(deletion(fit, by=by))), size)``. NaN
        where the model is not estimable without the subset, or a member is not in the fit.

    Examples
    --------
    >>> import casewise as cw
    >>> cw.all_subsets(cw.fit_linear([0, 1, 2, 9], [1, 1, 1, 1]), 2).round(2)
    array([1.5 , 0.96, 0.54, 0.54, 0.96, 1.5 ])
    """
    model = model_of(fit)
    units = choose_units(model, by)
    size, count = check_size(size, units), len(units.status)
    total = _combinations(count, size)
    check_fits(
        8 * total,
        f"The result for all subsets of {size} of {count:,} {units.noun}s",
        "Use casewise.search, which finds the most influential ones without storing the rest.",
    )
    with Job(threads, progress) as job:
        blocks = build_blocks(model, units, contrast_basis(fit, contrasts), job)
        if size == 1:
            return units.spread(model.scale.divisor * blocks.alone.distance)
        enumerators = [blocks.walker(enumeration.Enumerator, size) for _ in range(job.threads)]
        for enumerator in enumerators:
            enumerator.prepare(blocks.single_rows, model.scale.divisor)
        p, run = fit.rank, count / size
        if blocks.single_rows:
            cost = 1 + p / 10 + (100 + p * p) / run + (200 + 4 * p * p) / run**2
        else:
            cost = 50 + 3 * p * p * len(blocks.rows) / count
        chunk = max(int(CHUNK_COST / cost), 8 * count if blocks.single_rows else 1)
        out = np.empty(total)
        for batch in job.batches("subsets", -(-total // chunk), cost * min(chunk, total)):
            ranks = range(batch.start * chunk, batch.stop * chunk, chunk)
            starts = np.array([_subset_at(rank, count, size) for rank in ranks], np.intp)
            enumeration.fill(
                enumerators[: job.threads], starts, chunk, out[ranks.start : ranks.stop]
            )
        return out


def _combinations(count: int, size: int) -> int:
    """Exact, unless it is far beyond any memory, where the digits would take long to find."""
    return math.comb(count, min(size, count - size, 200))


def _subset_at(rank: int, count: int, size: int) -> list[int]:
    """Counted from the end, a rank is a sum of binomial coefficients, one for each member."""
    behind, subset = math.comb(count, size) - 1 - rank, []
    for left in range(size, 0, -1):
        after = bisect_right(range(count), behind, key=lambda n: math.comb(n, left)) - 1
        behind -= math.comb(after, left)
        subset.append(count - 1 - after)
    return subset
