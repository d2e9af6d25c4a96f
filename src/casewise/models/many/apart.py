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
# The most degrees of freedom in the t law of each measure. Real samples vary widely in quality, so
# the spread has a heavy tail. The pull is divided by it, and so has a light one.
TAIL_DFS = {"spread": 6, "shift": 10, "pull": 40}
SCALE_QUANTILE = 0.8  # of the units' absolute deviations, which a fifth of them cannot sway


@dataclass(frozen=True, eq=False)
class Apart:
    of_responses: dict[str, Array]  # "cooks_d", its "unit", and that unit's "p_value"
    measures: dict[str, Floats]  # of each unit
    p_values: Floats
    causes: Array  # the measure that gave each p-value


def stand_apart(analysis: Analysis, job: Job) -> Apart:
    units, cells = analysis.units, analysis.cells
    sums = np.zeros((6, len(units)))

    def parts() -> Iterator[tuple[slice, dict[str, Array]]]:
        for span, (own, of_block) in cells.map(
            partial(_measure, analysis.test, units), job, "measuring"
        ):
            sums[...] += of_block
            yield span, own

    of_responses = gathered(parts(), cells.count)
    falls, dfs, shifts, shifted, pulls, norms = sums
    with np.errstate(all="ignore"):
        measures = {"spread": falls / dfs, "shift": shifts / shifted}
        measures["pull"] = pulls / np.sqrt(norms * measures["spread"])
        values = {"spread": np.log(measures["spread"]), "pull": measures["pull"]}
        if (units.sizes > 1).any():  # a single row's shift is its spread
            values["shift"] = np.cbrt(measures["shift"])
        tails = np.array([_tails(name, own, units.sizes) for name, own in values.items()])
    count = np.count_nonzero(~np.isnan(tails), axis=0)
    least = np.where(np.isnan(tails), np.inf, tails)
    p_values = np.where(count > 0, np.minimum(least.min(axis=0) * np.maximum(count, 1), 1), np.nan)
    return Apart(of_responses, measures, p_values, np.array(list(values))[least.argmin(axis=0)])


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


def _measure(test: TargetTest, units: Members, block: Block) -> tuple[dict[str, Array], Floats]:
    """Find each response's largest Cook's distance, and each unit's sums over the block."""
    solver = test.solver
    full, _, _, cells = solver.solve(block, units, (*FIELDS, "move", "shift"), hold=True)
    check_unchanged(block, full)
    is_fitted = (block.known["status"] == _status.OK) & (full["df"] > 0) & (full["rss"] > 0)
    precision = np.where(is_fitted, full["df"] / full["rss"], 0)
    falls, dfs = full["rss"] - cells["rss"], full["df"] - cells["df"]
    is_shifted = is_fitted & (dfs > 0) & ~np.isnan(cells["shift"])
    # The pull is how far the unit moves each estimate against what the other units find. It is
    # weighted by the cube of their t, so that the few responses that tell the groups apart decide.
    t = (cells["estimate"] - test.null) * np.sqrt(cells["df"] / (cells["variance"] * cells["rss"]))
    added = cells["variance"] - full["variance"]
    moves = (cells["estimate"] - full["estimate"]) * np.sqrt(precision / added)
    is_pulling = is_fitted & (cells["status"] == _status.OK) & (added > 1e-9 * full["variance"])
    weights = np.where(is_pulling & np.isfinite(t * moves), t * t * t, 0)
    terms = (
        np.where(is_fitted, falls * precision, 0),
        dfs * is_fitted,
        np.where(is_shifted, cells["shift"] * precision, 0),
        is_shifted,
        np.where(weights != 0, weights * moves, 0),
        weights * weights,
    )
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
    return of_responses, np.array([term.sum(axis=1) for term in terms])


def _outlier_tails(counts: bool, falls: Floats, dfs: Floats, full: dict[str, Floats]) -> Floats:
    """Test whether each fall in the residual sum of squares, or the deviance, is chance."""
    from scipy import special

    if counts:
        return np.asarray(special.chdtrc(dfs, np.maximum(falls, 0)))
    left = np.clip(1 - falls / full["rss"], 0, 1)
    return np.asarray(special.betainc((full["df"] - dfs) / 2, dfs / 2, left))
