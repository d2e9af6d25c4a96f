"""Which units stand apart: in one response by Cook's distance, and across all of them.

The responses are correlated in ways that no model here describes. So a unit's sums over them are
judged by the other units' sums, which share that correlation.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from casewise import _status
from casewise._grouping import Members
from casewise._runtime import Job
from casewise._types import Array, Floats, Ints
from casewise.models.many.cells import Block, gathered
from casewise.models.many.reruns import Analysis
from casewise.models.many.target_test import FIELDS, TargetTest, check_unchanged

LEAST_UNITS = 5
MOST_REGRESSED = 500
NOISY = 8  # times the median spread
# The most degrees of freedom in the t law of each measure. Real samples vary widely in quality, so
# the spread has a heavy tail.
TAIL_DFS = {"spread": 5, "shift": 5, "pull": 40}
SHARES = {"spread": 1, "shift": 2, "pull": 3}  # of the chance of a false flag
SCALE_QUANTILE = 0.8  # of the units' absolute deviations, which a fifth of them cannot sway


@dataclass(frozen=True, eq=False)
class Apart:
    of_responses: dict[str, Array]  # "cooks_d", its "unit", and that unit's "p_value"
    measures: dict[str, Floats]  # of each unit
    p_values: Floats
    causes: Array  # the measure that gave each p-value


def stand_apart(analysis: Analysis, job: Job) -> Apart:
    units = analysis.units
    of_responses, totals = _totals(analysis, units, job)
    with np.errstate(all="ignore"):
        spread, pull = totals["falls"] / totals["dfs"], totals["pulls"] / np.sqrt(totals["norms"])
        shift = np.full(len(units), np.nan)
        if "shifts" in totals:
            spread, excess = _typical_spreads(analysis, job)
            shift = _unshared(totals["shifts"], totals["shifted"]) / excess
        measures = {"spread": spread, "shift": shift, "pull": pull}
        values = zip(measures, (np.log(spread), np.cbrt(shift), pull), strict=True)
        tails = np.array([_tails(name, own, units.sizes) for name, own in values])
        # With no hit, there is no effect to pull against, but its share of the chance is kept.
        tails[2] = np.maximum(tails[2], not analysis.is_hit.any())
        shares = np.array([[SHARES[name]] for name in measures]) * ~np.isnan(tails)
        least = np.where(shares > 0, tails * shares.sum(axis=0) / shares, np.inf)
    p_values = np.where(shares.any(axis=0), np.minimum(least.min(axis=0), 1), np.nan)
    # A unit that is far from everything pulls too, but that is no sign of a swap.
    causes = np.where(spread > NOISY * np.median(np.nan_to_num(spread)), 0, least.argmin(axis=0))
    return Apart(of_responses, measures, p_values, np.array(list(measures))[causes])


def _totals(
    analysis: Analysis, units: Members, job: Job
) -> tuple[dict[str, Array], dict[str, Floats]]:
    """Join what `_measure` finds for the responses, and add up its sums for the units."""
    cells, totals = analysis.cells, dict[str, Floats]()

    def parts() -> Iterator[tuple[slice, dict[str, Array]]]:
        for span, (own, sums) in cells.map(
            partial(_measure, analysis.test, units), job, "measuring"
        ):
            totals.update({name: totals.get(name, 0) + sums[name] for name in sums})
            yield span, own

    return gathered(parts(), cells.count), totals


def _typical_spreads(analysis: Analysis, job: Job) -> tuple[Floats, Floats]:
    """Give each unit the median spread of its rows, and how many times that their mean is.

    One bad row then does not set its whole site apart.
    """
    units = analysis.units
    totals = _totals(analysis, Members(units.rows, np.arange(len(units.rows) + 1)), job)[1]
    of_rows = np.split(totals["falls"] / totals["dfs"], units.offsets[1:-1])
    known = [own[np.isfinite(own)] if np.isfinite(own).any() else own for own in of_rows]
    medians, means = np.array([(np.median(own), own.mean()) for own in known]).T
    return medians, np.fmax(means / medians, 1)


def _unshared(products: Floats, counts: Floats) -> Floats:
    """Find the mean square of each unit's shifts, beyond the patterns that the other units show.

    That is what a ridge regression on the others leaves. `products` has the units' inner products,
    or only their squares if there are very many units.
    """
    squares = (products if products.ndim == 1 else products.diagonal()) / counts
    if products.ndim == 1 or len(known := np.flatnonzero(counts)) < LEAST_UNITS:
        return np.asarray(squares)
    roots = np.sqrt(counts[known])
    values, axes = np.linalg.eigh(products[np.ix_(known, known)] / np.outer(roots, roots))
    # The design forces some sums of shifts to 0, and few responses leave other directions empty.
    values = np.maximum(values, np.median(values[values > 1e-9 * values[-1]]))
    squares[known] = 1 / (axes**2 @ (1 / values))
    return np.asarray(squares)


def _tails(name: str, values: Floats, sizes: Ints) -> Floats:
    """Give each value its upper tail among the others, by a t law that allows for their number."""
    from scipy import special

    known = np.isfinite(values)
    if (count := int(known.sum())) < LEAST_UNITS:
        return np.full(len(values), np.nan)
    gaps = values - np.median(values[known])
    if name == "spread":  # which varies more in a small unit
        gaps *= np.sqrt(np.minimum(sizes / np.median(sizes), 1))
    scale = np.quantile(np.abs(gaps[known]), SCALE_QUANTILE) / special.ndtri(
        0.5 + SCALE_QUANTILE / 2
    )
    tails = special.stdtr(min(TAIL_DFS[name], (count - 1) / 2), -gaps / max(scale, 1e-9))
    return np.where(known, tails, np.nan)


def _measure(
    test: TargetTest, units: Members, block: Block
) -> tuple[dict[str, Array], dict[str, Floats]]:
    """Find each response's largest Cook's distance, and each unit's sums over the block."""
    solver = test.solver
    fields = (*FIELDS, "move", *["shift"] * bool((units.sizes > 1).any()))
    full, _, _, cells = solver.solve(block, units, fields, hold=True)
    check_unchanged(block, full)
    is_fitted = (block.known["status"] == _status.OK) & (full["df"] > 0) & (full["rss"] > 0)
    precision = np.where(is_fitted, full["df"] / full["rss"], 0)
    falls, dfs = full["rss"] - cells["rss"], full["df"] - cells["df"]
    # The pull is how far the unit moves each estimate against what the other units find. It is
    # weighted by the cube of their t, so that the few responses that tell the groups apart decide.
    t = (cells["estimate"] - test.null) * np.sqrt(cells["df"] / (cells["variance"] * cells["rss"]))
    added = cells["variance"] - full["variance"]
    moves = (cells["estimate"] - full["estimate"]) * np.sqrt(precision / added)
    is_pulling = is_fitted & (cells["status"] == _status.OK) & (added > 1e-9 * full["variance"])
    weights = np.where(is_pulling & np.isfinite(t * moves), t * t * t, 0)
    sums = {
        "falls": np.where(is_fitted, falls * precision, 0).sum(axis=1),
        "dfs": dfs @ is_fitted,
        "pulls": np.where(weights != 0, weights * moves, 0).sum(axis=1),
        "norms": np.einsum("ur,ur->u", weights, weights),
    }
    if "shift" in cells:
        is_shifted = is_fitted & (dfs > 0) & ~np.isnan(cells["shift"])
        shifts = np.where(is_shifted, cells["shift"] * np.sqrt(precision), 0)
        sums["shifted"] = is_shifted.sum(axis=1, dtype=float)
        sums["shifts"] = shifts @ shifts.T if len(units) <= MOST_REGRESSED else (shifts**2).sum(1)
    moved = np.where(np.isnan(cells["move"]), -1, cells["move"])
    largest = moved.argmax(axis=0), np.arange(len(precision))
    is_known = is_fitted & (moved[largest] >= 0)
    rank = (
        np.count_nonzero((block.weights > 0) & np.isfinite(block.y + block.offset), 0) - full["df"]
    )
    distances = moved[largest] * (1 if solver.counts else precision) / rank
    tails = _outlier_tails(solver.counts, falls[largest], dfs[largest], full)
    of_responses = {
        "cooks_d": np.where(is_known, distances, np.nan),
        "unit": np.where(is_known, largest[0], -1),
        "p_value": np.where(is_known, np.minimum(tails * np.count_nonzero(dfs, 0), 1), np.nan),
    }
    return of_responses, sums


def _outlier_tails(counts: bool, falls: Floats, dfs: Floats, full: dict[str, Floats]) -> Floats:
    """Test whether each fall in the residual sum of squares, or the deviance, is chance."""
    from scipy import special

    if counts:
        return np.asarray(special.chdtrc(dfs, np.maximum(falls, 0)))
    left = np.clip(1 - falls / full["rss"], 0, 1)
    return np.asarray(special.betainc((full["df"] - dfs) / 2, dfs / 2, left))
