"""Smyth's prior for the residual variances of many responses, from the moments of their logs."""

from typing import NamedTuple

import numpy as np

from casewise._kernels.many.many_tests import take_logarithms
from casewise._types import Array, Floats

FLOOR = 1e-5  # of the median variance, as in limma, so that a variance of 0 has a logarithm
MOST_DF = 1e12  # stands for infinity


class Prior(NamedTuple):
    """Each part is an array that broadcasts against the tests."""

    df: Floats
    variance: Floats
    most_df: Floats  # of a test, which cannot know more than all the responses do together

    def moderate(self, ratios: Floats, rss: Floats, df: Array) -> tuple[Floats, Floats]:
        """Return the t statistics and their degrees of freedom, from estimates in unscaled errors."""
        total = self.df + df
        return ratios * np.sqrt(total / (self.df * self.variance + rss)), np.minimum(
            total, self.most_df
        )


def estimate_prior(rss: Floats, df: Array) -> Prior:
    """Estimate a prior from each line of responses. One with no degrees of freedom is left out."""
    from scipy import special

    is_even = bool((df == df[:, :1]).all() and df[:, 0].all())
    halves = np.maximum(np.arange(int(df.max()) + 1), 1) / 2
    places = (df[:, :1] if is_even else df).astype(np.intp)
    is_used = True if is_even else df > 0
    counts = np.full((len(df), 1), df.shape[1]) if is_even else np.sum(is_used, 1, keepdims=True)

    def mean(values: Floats) -> Floats:
        if is_even:
            return np.asarray(values.mean(axis=1, keepdims=True))
        return np.asarray(np.where(is_used, values, 0).sum(axis=1, keepdims=True) / counts)

    variances = rss / places if is_even else np.where(is_used, rss / places, np.inf)
    averages = mean(variances)
    # A median is at most twice the mean, so it is seldom needed.
    for line in np.flatnonzero(variances.min(axis=1) <= 2 * FLOOR * averages[:, 0]):
        own = variances[line]
        np.maximum(own, FLOOR * (np.median(own[df[line] > 0]) or 1), out=own)
        averages[line] = own[df[line] > 0].mean()
    take_logarithms(variances.ravel())
    variances -= (special.digamma(halves) - np.log(halves))[places]
    centres = mean(variances)
    variances -= centres
    excess = mean(variances**2) * counts / (counts - 1) - mean(special.zeta(2, halves)[places])
    half = _inverse_trigamma(np.maximum(np.nan_to_num(excess), 2 / MOST_DF))
    variance = np.where(
        excess > 0, np.exp(centres + special.digamma(half) - np.log(half)), averages
    )
    pooled = df.sum(axis=1, keepdims=True, dtype=float)
    return Prior(np.where(counts > 1, 2 * half, 0), variance, pooled)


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
