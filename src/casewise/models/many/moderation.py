"""Smyth's prior for the residual variances of many responses, from the moments of their logs."""

from typing import NamedTuple

import numpy as np

from casewise._kernels.many.many_tests import log_moments
from casewise._types import Array, Floats

FLOOR = 1e-5  # of the median variance, as in limma, so that a variance of 0 has a logarithm
MOST_DF = 1e12  # stands for infinity


class Prior(NamedTuple):
    """Each part is an array that has a value for each line, or for each response."""

    df: Floats
    variance: Floats
    most_df: Floats  # of a test, which cannot know more than all the responses do together

    def scales(self, rss: Floats, df: Array) -> tuple[Floats, Floats]:
        """Return 1 over each moderated standard deviation, and its degrees of freedom."""
        total = self.df + df
        return np.sqrt(total / (self.df * self.variance + rss)), np.minimum(total, self.most_df)


def estimate_prior(rss: Floats, df: Array, rows: int, typical: float) -> Prior:
    """Estimate a prior from each line of responses. One with no degrees of freedom is left out.

    `df` is float32, and at most `rows`. A `typical` variance keeps the digits of the moments.
    """
    from scipy import special

    halves, centre = np.maximum(np.arange(rows + 1), 1) / 2, float(np.log(typical or 1))
    tables = special.digamma(halves) - np.log(halves), special.zeta(2, halves)
    floors = np.full(len(rss), 1e-300)
    counts, _, totals, *_, least = sums = log_moments(rss, df, *tables, floors, centre)
    # A median is at most twice the mean, so it is seldom needed.
    if len(lines := np.flatnonzero(least * counts <= 2 * FLOOR * totals + 1e-290)):
        medians = [np.median(rss[k, df[k] > 0] / df[k, df[k] > 0]) or 1 for k in lines]
        floors[lines] = FLOOR * np.array(medians)
        sums = log_moments(rss, df, *tables, floors, centre)
    average, mean, square, spread = sums[2:6] / counts
    excess = (square - mean**2) * counts / (counts - 1) - spread
    half = _inverse_trigamma(np.maximum(np.nan_to_num(excess), 2 / MOST_DF))
    variance = np.exp(centre + mean + special.digamma(half) - np.log(half))
    return Prior(
        np.where(counts > 1, 2 * half, 0), np.where(excess > 0, variance, average), sums[1]
    )


def _inverse_trigamma(values: Floats) -> Floats:
    """Newton's method on 1 / trigamma, which is nearly straight, converges from this start."""
    from scipy import special

    x = 0.5 + 1 / values
    for _ in range(50):
        trigamma = special.zeta(2, x)
        x += (step := trigamma * (trigamma / values - 1) / (2 * special.zeta(3, x)))
        if not (np.abs(step) > 1e-9 * x).any():
            break
    return x
