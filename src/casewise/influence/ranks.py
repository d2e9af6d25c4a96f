"""What a unit's value is among the others'. NaNs take no part, and stay NaN."""

import numpy as np

from casewise._types import Floats, Ints


def _ascending(values: Floats) -> Ints:
    return np.argsort(values)[: np.count_nonzero(~np.isnan(values))]


def adjust_p_values(p_values: Floats, method: str) -> Floats:
    """Benjamini and Hochberg's "fdr", or "holm"."""
    order = _ascending(p_values)
    count, ranks = len(order), np.arange(1, len(order) + 1)
    if method == "holm":
        ordered = np.maximum.accumulate(p_values[order] * (count + 1 - ranks))
    else:
        ordered = np.minimum.accumulate((p_values[order] * (count / ranks))[::-1])[::-1]
    adjusted = np.full(len(p_values), np.nan)
    adjusted[order] = np.minimum(ordered, 1.0)
    return adjusted


def share_of_others_up_to(values: Floats) -> Floats:
    order = _ascending(values)
    shares = np.full(len(values), np.nan)
    if len(order) > 1:
        ordered = values[order]
        shares[order] = (ordered.searchsorted(ordered, side="right") - 1) / (len(order) - 1)
    return shares
