"""Find the condition on one column that best tells a set of units from the others.

A condition's score is the hypergeometric tail of its overlap with the set, times the number of
conditions that it was chosen from. Each form of condition has a share of the level, and the shares
add to less than 1. So a random set has a score below s with a chance of less than s.
"""

import math
from typing import NamedTuple

import numpy as np

from casewise._types import Array, Floats, Ints

MOST_LEVELS = 10
LEAST_OF_SET = 2 / 3
MOST_OF_OTHERS = 0.15
GRID = 64  # of the ends that are tried in pairs, before each end is refined alone


class Overlap(NamedTuple):
    """How many units of the set and of the others meet a condition, and the log of its score."""

    in_set: int
    in_others: int
    log_score: float


class Split(NamedTuple):
    """The sizes of a set and of the rest, and how many of the rest a condition may cover."""

    size: int
    others: int
    most_others: float

    @property
    def least(self) -> int:
        """The fewest of the set that a condition must cover."""
        return max(math.ceil(LEAST_OF_SET * self.size), 2)

    def overlap(self, in_set: int, in_others: int, log_tried: float) -> Overlap:
        from scipy import special

        covered = in_set + in_others
        counts = np.arange(in_set, min(self.size, covered) + 1)
        ways = _log_choose(self.size, counts) + _log_choose(self.others, covered - counts)
        log_tail = special.logsumexp(ways) - _log_choose(self.size + self.others, covered)
        return Overlap(int(in_set), int(in_others), float(log_tail + log_tried))

    def strength(self, in_set: Ints, in_others: Ints) -> Floats:
        """Rank conditions by their likelihood ratio, with -inf for any that is not allowed."""
        from scipy import special

        def loglik(hits: Array, misses: Array) -> Array:
            return np.asarray(
                special.entr(hits + misses) - special.entr(hits) - special.entr(misses)
            )

        total = loglik(in_set, in_others) + loglik(self.size - in_set, self.others - in_others)
        return np.where((in_set >= self.least) & (in_others <= self.most_others), total, -np.inf)


def _log_choose(count: int, chosen: Ints | int) -> Floats:
    from scipy import special

    ways = special.gammaln(chosen + 1) + special.gammaln(count - chosen + 1)
    return np.asarray(special.gammaln(count + 1) - ways)


def few_levels_cover(codes_of_set: Ints, split: Split) -> bool:
    """Tell from the set alone whether `best_levels` could succeed."""
    counts = np.sort(np.bincount(codes_of_set[codes_of_set >= 0]))[-MOST_LEVELS:]
    return bool(counts[counts > 1].sum() >= split.least)


def best_levels(codes: Ints, chosen: Ints, split: Split) -> tuple[Ints, Overlap] | None:
    """Take a factor's levels in order of their share in the set. A code of -1 is no level.

    A level with one unit of the set is never taken, as that would only name the unit.
    """
    totals = np.bincount(codes + 1)[1:]
    inside = np.bincount(codes[chosen] + 1, minlength=len(totals) + 1)[1:]
    levels = np.flatnonzero(inside > 1)
    levels = levels[np.lexsort([-inside[levels], -inside[levels] / totals[levels]])][:MOST_LEVELS]
    in_set, in_others = inside[levels].cumsum(), (totals - inside)[levels].cumsum()
    present, candidates = int(np.count_nonzero(totals)), []
    for last in np.flatnonzero(np.isfinite(split.strength(in_set, in_others))).tolist():
        count = last + 1
        log_tried = float(_log_choose(present, count)) + math.log(2 * count * (count + 1))
        candidates.append((levels[:count], split.overlap(in_set[last], in_others[last], log_tried)))
    return min(candidates, key=lambda pair: pair[1].log_score, default=None)


class Range(NamedTuple):
    """The least and greatest values that a range holds, and the nearest ones outside it."""

    below: float  # -inf if there is none
    low: float
    high: float
    above: float  # inf if there is none


def best_range(values: Floats, chosen: Ints, split: Split) -> tuple[Range, Overlap] | None:
    """Find the best threshold or range of a number. NaN is in no range."""
    inside = np.sort(values[chosen])
    inside = inside[~np.isnan(inside)]
    if len(inside) < split.least:
        return None
    # Any range with enough of the set holds its middle, which rules out most columns in one pass.
    first, last = inside[-split.least], inside[split.least - 1]
    middle = [np.count_nonzero((part >= first) & (part <= last)) for part in (values, inside)]
    if middle[0] - middle[1] > split.most_others:
        return None
    ordered = np.sort(values)
    ordered = ordered[: ordered.searchsorted(np.nan)]
    distinct = 1 + np.count_nonzero(ordered[1:] != ordered[:-1])

    def counts(low: Array, high: Array) -> tuple[Ints, Ints]:
        in_set, covered = (
            part.searchsorted(high, "right") - part.searchsorted(low) for part in (inside, ordered)
        )
        return in_set, covered - in_set

    def best(lows: Floats, highs: Floats) -> tuple[Floats, Floats]:
        strengths = split.strength(*counts(lows[:, None], highs))
        i, j = np.unravel_index(strengths.argmax(), strengths.shape)
        return lows[i : i + 1], highs[j : j + 1]

    lows, highs = np.unique(inside[inside <= first]), np.unique(inside[inside >= last])
    low, high = best(lows[:: len(lows) // GRID + 1], highs[:: -(len(highs) // GRID + 1)])
    low, high = best(best(lows, high)[0], highs)
    thresholds, ranges = 2 * distinct, distinct * (distinct + 1) / 2
    forms = [
        (best(lows, ordered[-1:]), thresholds),
        (best(ordered[:1], highs), thresholds),
        ((low, high), ranges),
    ]
    candidates = []
    for (low, high), tried in forms:
        in_set, in_others = counts(low, high)
        if np.isfinite(split.strength(in_set, in_others)[0]):
            start, stop = ordered.searchsorted(low[0]), ordered.searchsorted(high[0], "right")
            below = ordered[start - 1] if start else -np.inf
            above = ordered[stop] if stop < len(ordered) else np.inf
            overlap = split.overlap(in_set[0], in_others[0], math.log(4 * tried))
            candidates.append((Range(below, low[0], high[0], above), overlap))
    return min(candidates, key=lambda pair: pair[1].log_score, default=None)
