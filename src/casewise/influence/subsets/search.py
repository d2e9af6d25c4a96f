"""The most influential subsets of a given size, with a proof."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from casewise import _status
from casewise._options import check_integer, check_positive
from casewise._runtime import Job
from casewise.core.capabilities import Capability
from casewise.core.fit import Fit, model_of
from casewise.influence.contrasts import contrast_basis, with_bound_targets
from casewise.influence.report import about
from casewise.influence.rounding import SWAMPED, is_swamped
from casewise.influence.subsets import shared_sets
from casewise.influence.subsets.blocks import BestSets, Blocks, build_blocks, check_size
from casewise.influence.subsets.branch_and_bound import MARGIN, BranchAndBound
from casewise.influence.units import choose_units
from casewise.results.subsets import SearchResult
from casewise.results.table import SHOWN

MAX_SIZE = 1000  # the search recurses once for each member


def _by_branching(
    blocks: Blocks, size: int, top: int, keep_going: Callable[[], bool], job: Job
) -> BestSets:
    proof = BranchAndBound(blocks, size, top, keep_going, threads=job.threads)
    proof.run()
    ranking = proof.ranking()
    return BestSets(
        np.array([subset for _, subset in ranking], np.intp).reshape(-1, size),
        np.array([length for length, _ in ranking]) ** 2,
        proof.brancher.visited,
        proof.singular,
        (proof.brancher.open_bound * (1 + MARGIN)) ** 2,
    )


def search(
    fit: Fit,
    size: int,
    *,
    top: int = 10,
    by: Any = None,
    contrasts: Any = None,
    time_limit: float | None = 60.0,
    threads: int | None = None,
    progress: bool | None = None,
) -> SearchResult:
    """Find the subsets of `size` units with the largest one-step `cd`.

    Parameters
    ----------
    fit : Fit
        A fitted model, of n input rows and p coefficients. It cannot be on a Dask table.
    size : int
        The units in each subset, at most 1000.
    top : int, default 10
        How many subsets to return.
    by : str, array_like of shape (n,) or ROWS, optional
        The units, as in `deletion`. They must be independent, so they cannot split a cluster.
    contrasts : str, sequence of str, dict, array_like of shape (p, k) or Target, optional
        Coefficient names, weights by name as in ``{"a": 1, "b": -1}``, or a matrix with a column
        for each contrast. The distances then measure only these. A target stands for its gradient,
        with the rows of any average held.
    time_limit : float or None, default 60.0
        Seconds, or None for no limit. At the limit the result is the best so far, and is not
        `certified`. It is never worse than the set that a greedy search finds.
    threads : int, optional
        The most threads to use. The default is all that OpenMP offers. No result depends on it.
    progress : bool, optional
        Whether to show progress on standard error. The default does on a terminal, after 1 s.

    Returns
    -------
    SearchResult
        Up to `top` lines, the most influential first, with the columns `cd`, `cooks_d` and
        `synergy`: `cd` over the sum of the members' own. Its `subsets` has the members.

    Notes
    -----
    Outliers can hide each other, so that deleting any one of them changes little [1]_. The search
    is by branch and bound: it skips only the subsets that a bound rules out, so one that ends in
    time has proved its answer. High leverage weakens the bound, and makes it slower. For one
    contrast, partial sorts prove even large sets, if they are a small share of the sample.

    In a Cox model the members share risk sets, and there is no such bound. Every subset is measured
    if they are few enough. Otherwise those that lead to first order are, and nothing is proved.

    A subset chosen this way has no ordinary p-value, and none is given. Do not pass it to `screen`.

    References
    ----------
    .. [1] Hawkins, Bradu and Kass (1984). Location of several outliers in multiple regression data
       using elemental sets. Technometrics 26, 197-208.

    Examples
    --------
    >>> import casewise as cw
    >>> found = cw.search(cw.fit_linear([0, 1, 2, 3, 9, 9], [1] * 6), 2, top=1)
    >>> found.subsets, found.certified
    (array([[4, 5]]), True)
    """
    start, model = time.monotonic(), model_of(fit)
    units = choose_units(model, by)
    size = check_integer(check_size(size, units), "size", 1, MAX_SIZE)
    top = check_integer(top, "top", 1)
    limit = np.inf if time_limit is None else check_positive(time_limit, "time_limit")
    with Job(threads, progress) as job:
        contrasts = with_bound_targets(fit, contrasts)
        basis = contrast_basis(fit, contrasts)
        blocks = build_blocks(model, units, basis, job)

        def keep_going() -> bool:
            share = (time.monotonic() - start) / limit
            job.report("searching, time used", share)
            return share < 1

        if not (shared := model.operator.approximately_additive):
            best = _by_branching(blocks, size, top, keep_going, job)
        elif shared_sets.can_measure_all(model, units, size, limit):
            every = (units.live[some] for some in shared_sets.every_subset(len(units.live), size))
            best = shared_sets.best_of(model, units, every, top, basis, job)
        else:
            short = _by_branching(blocks, size, 10 * top + shared_sets.SPARE, keep_going, job)
            leading = units.live[np.argsort(-blocks.alone.distance, kind="stable")]
            greedy = shared_sets.greedy(model, units, leading, size, basis, job)
            listed = np.unique(np.vstack([short.subsets, greedy]), axis=0)
            best = shared_sets.best_of(model, units, [listed], top, basis, job)
            best = best._replace(visited=short.visited, unseen=np.inf)
        if swamped := is_swamped(model, units, size, job):
            best = best._replace(unseen=np.inf)

    subsets, divisor = best.subsets, model.scale.divisor
    cd = divisor * best.distances
    apart = divisor * units.spread(blocks.alone.distance)[subsets].sum(axis=1)
    labels = subsets if units.labels is None else np.asarray(units.labels)[subsets]
    values = {
        "cd": cd,
        "cooks_d": cd / (fit.rank if basis is None else basis.shape[1]),
        "synergy": cd / np.where(apart > 0, apart, np.nan),
        "subsets": subsets,
    }
    options = {"size": size, "top": top, "contrasts": contrasts, "time_limit": time_limit}
    needed = units.live[blocks.alone.status == _status.NOT_ESTIMABLE]
    named = needed[:SHOWN] if units.labels is None else np.asarray(units.labels[needed[:SHOWN]])
    facts = {
        "indispensable": (named, len(needed)),
        "certified": best.unseen == 0,
        "why_unproved": SWAMPED if swamped else None,
        "shortlisted": shared and best.unseen > 0,
        "upper_bound": max(float(cd.max(initial=0)), divisor * best.unseen),
        "visited": best.visited,
        "not_estimable": best.not_estimable,
        "one_step": not model.can(Capability.EXACT_STEP),
    }
    return SearchResult._of(
        {name: column.view for name, column in values.items()},
        about(fit, units, options, **facts).of_lines(
            np.fromiter(map(tuple, labels.tolist()), object, len(labels))
        ),
        hidden=["subsets"],
    )
