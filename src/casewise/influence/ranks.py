"""Ranks and adjusted p-values among the units. NaNs take no part, and stay NaN."""

import numpy as np

from casewise._runtime import chunks
from casewise._types import Array, Bools, Floats, Ints


def _ascending(values: Floats) -> Ints:
    return np.argsort(values)[: np.count_nonzero(~np.isnan(values))]


def rounded(values: Floats) -> Floats:
    """Round to 36 bits, so that like units tie whatever the order of their sums."""
    fractions, exponents = np.frexp(values)
    return np.asarray(np.ldexp(np.rint(fractions * 2.0**36), exponents - 36))


def adjust_ascending(
    p_values: Floats, below: Array, up_to: Array, count: int, method: str, carried: float
) -> Floats:
    """Adjust a sorted run of the `count` p-values.

    `below` and `up_to` count the p-values below each, and up to it. `carried` is the adjusted value
    of the run's neighbour: the one before it for "holm", and otherwise the one after it.
    """
    if method == "holm":
        return np.minimum(np.maximum.accumulate(np.maximum(p_values * (count - below), carried)), 1)
    return np.minimum.accumulate(np.minimum(p_values * (count / up_to), carried)[::-1])[::-1]


def adjust_p_values(p_values: Floats, method: str, count: int | None = None) -> Floats:
    """Adjust by Benjamini-Hochberg ("fdr") or "holm".

    These may be the smallest of `count` tests.
    """
    ordered, holm = np.sort(p_values), method == "holm"
    known, carried = int(ordered.searchsorted(np.inf)), float(not holm)
    # Most p-values share their adjusted value with the next, so each is looked up among the steps.
    # That spares the order of the units, which costs four times as much as the sorted values.
    ends, steps = [np.zeros(0)], [np.array([np.nan])]
    for run in list(chunks(known))[:: 1 if holm else -1]:
        below = np.arange(run.start, run.stop)
        values = adjust_ascending(ordered[run], below, below + 1, count or known, method, carried)
        last, place = np.append(values[1:] != values[:-1], True), -1 if holm else 0
        carried = values[place]
        ends.insert(place, ordered[run][last])
        steps.insert(place, values[last])
    end_of, adjusted = np.concatenate(ends), np.concatenate(steps)
    bins = 8 * 2 ** (known.bit_length() // 2)
    # A bin of p-values that lies within one step needs no search. The last bin takes NaN too.
    firsts = end_of.searchsorted(np.arange(bins + 2) / bins)
    of_bin = np.where(firsts[:-1] == firsts[1:], adjusted[firsts[:-1]], np.nan)
    for part in chunks(len(ordered)):
        values = of_bin[(bins * np.fmin(p_values[part], 1)).astype(np.intp)]
        unsure = np.flatnonzero(np.isnan(values))
        values[unsure] = adjusted[end_of.searchsorted(p_values[part][unsure])]
        ordered[part] = values
    return ordered


def rejected(p_values: Floats, method: str, alpha: float) -> Bools:
    """Return adjust_p_values(...) <= alpha, sorting only the p-values that can pass."""
    passed = p_values <= alpha
    count = len(p_values) - int(np.count_nonzero(np.isnan(p_values)))
    for _ in range(3):  # the k that pass are all below alpha k / count, by either method
        passed &= p_values <= alpha * (np.count_nonzero(passed) + 1) / max(count, 1)
    passed[passed] = adjust_p_values(p_values[passed], method, count) <= alpha
    return passed


def share_of_others_up_to(values: Floats) -> Floats:
    values = rounded(values)
    order = _ascending(values)
    shares = np.full(len(values), np.nan)
    if len(order) > 1:
        ordered = values[order]
        shares[order] = (ordered.searchsorted(ordered, side="right") - 1) / (len(order) - 1)
    return shares


def largest(values: Floats, count: int) -> Ints:
    """Return the positions of the largest values, in descending order. Ties go by position."""
    chosen = np.arange(len(values))
    if 0 < count < len(values):
        chosen = np.flatnonzero(values >= np.partition(values, -count)[-count])
    return chosen[np.argsort(-values[chosen], kind="stable")[:count]]
