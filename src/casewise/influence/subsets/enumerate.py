"""The distance of every subset of a given size."""

import math
from bisect import bisect_right
from typing import Any

import numpy as np

from casewise._kernels.subsets import enumeration
from casewise._memory import check_fits
from casewise._runtime import Job
from casewise._types import Floats
from casewise.core.fit import Fit, model_of
from casewise.core.interface import Model
from casewise.influence.contrasts import contrast_basis
from casewise.influence.subsets import shared_sets
from casewise.influence.subsets.blocks import Blocks, build_blocks, check_measurable, check_size
from casewise.influence.units import Units, choose_units

CHUNK_COST = 6e6  # rough nanoseconds
HUGE_PAGE = 1 << 18  # doubles


def all_subsets(
    fit: Fit,
    size: int,
    *,
    by: Any = None,
    contrasts: Any = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> Floats:
    """Compute the one-step `cd` of every subset of `size` units.

    Parameters
    ----------
    fit : Fit
        A fitted model, of n input rows and p coefficients. It cannot be on a Dask table.
    size : int
        The units in each subset.
    by : str, array_like of shape (n,) or ROWS, optional
        The units, as in `deletion`. They must be independent, so they cannot split a cluster.
    contrasts : str, sequence of str, dict or array_like of shape (p, k), optional
        Coefficient names, weights by name as in ``{"a": 1, "b": -1}``, or a matrix with a column
        for each contrast. The distances then measure only these.
    threads : int, optional
        The most threads to use. The default is all that OpenMP offers. No result depends on it.
    progress : bool, optional
        Whether to show progress on standard error. The default does on a terminal, after 1 s.

    Returns
    -------
    ndarray of shape (math.comb(units, size),)
        In the order of ``itertools.combinations(range(units), size)``, where `units` is the number
        of lines of ``deletion(fit, by=by)``. NaN where the model is not estimable without the
        subset, or a member is not in the fit.

    Notes
    -----
    The distance is that of deleting the members together [1]_, which can be far from the sum of
    their own. Each subset updates the deletion of the one that it extends, so nothing is refitted.

    The result takes 8 bytes a subset, and is refused if that is too much for the memory. `search`
    finds the largest values without storing the rest.

    References
    ----------
    .. [1] Cook, R. D. and Weisberg, S. (1982). Residuals and Influence in Regression. Chapman and
       Hall.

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
        basis = contrast_basis(fit, contrasts)
        if model.operator.approximately_additive:
            return _one_by_one(model, units, size, basis, np.empty(total), job)
        blocks = build_blocks(model, units, basis, job)
        if size == 1:
            return units.spread(model.scale.divisor * blocks.alone.distance)
        enumerators = [blocks.walker(enumeration.Enumerator, size) for _ in range(job.threads)]
        by_hat_matrix = _suits_hat_matrix(blocks, size)
        for enumerator in enumerators:
            enumerator.prepare(blocks.single_rows, model.scale.divisor)
            if by_hat_matrix:
                enumerator.use_hat_matrix(enumerators[0])
        p, run = blocks.rows.shape[1] - 1, count / size
        if by_hat_matrix:
            cost = 1 + 30 / run
        elif blocks.single_rows:
            cost = 1 + p / 10 + (100 + p * p) / run + (200 + 4 * p * p) / run**2
        else:
            cost = 50 + 3 * p * p * len(blocks.rows) / count
        chunk = max(int(CHUNK_COST / cost), 8 * count if blocks.single_rows else 1)
        if by_hat_matrix:  # little is done again for a chunk, and short ones share out evenly
            chunk = max(chunk // 6, 8 * count)
        out = _on_huge_pages(total)
        for batch in job.batches("subsets", -(-total // chunk), cost * min(chunk, total)):
            ranks = range(batch.start * chunk, batch.stop * chunk, chunk)
            starts = np.array([_subset_at(rank, count, size) for rank in ranks], np.intp)
            enumeration.fill(
                enumerators[: job.threads], starts, chunk, out[ranks.start : ranks.stop]
            )
        return out


def _suits_hat_matrix(blocks: Blocks, size: int) -> bool:
    few = blocks.contrasts is None or blocks.contrasts.shape[1] == 1
    return blocks.single_rows and size == 3 and few


def _on_huge_pages(count: int) -> Floats:
    """Allocate an array aligned to huge pages, as small pages cost many times as much to fill."""
    if count < 4 * HUGE_PAGE:
        return np.empty(count)
    memory = np.empty(count + 3 * HUGE_PAGE)
    return memory[HUGE_PAGE + -memory.ctypes.data // 8 % HUGE_PAGE :][:count]


def _one_by_one(
    model: Model, units: Units, size: int, basis: Floats | None, out: Floats, job: Job
) -> Floats:
    check_measurable(model)
    done = 0
    for some in shared_sets.every_subset(len(units.status), size):
        job.report("subsets", done / len(out))
        out[done : done + len(some)] = shared_sets.distances(model, units, some, basis, job)
        done += len(some)
    return out


def _combinations(count: int, size: int) -> int:
    """Count the subsets. A count far beyond any memory is understated, as it is slow to find."""
    return math.comb(count, min(size, count - size, 200))


def _subset_at(rank: int, count: int, size: int) -> list[int]:
    """Return the subset with this lexicographic rank.

    Counted from the end, a rank is a sum of binomial coefficients, one for each member.
    """
    behind, subset = math.comb(count, size) - 1 - rank, []
    for left in range(size, 0, -1):
        after = bisect_right(range(count), behind, key=lambda n: math.comb(n, left)) - 1
        behind -= math.comb(after, left)
        subset.append(count - 1 - after)
    return subset
