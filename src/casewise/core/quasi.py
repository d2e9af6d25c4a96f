"""A quasi family has only a mean and a variance, so a full law must stand in for its p-values.

That law is the negative binomial, or the beta-binomial, with those two moments. These describe the
commonest causes of overdispersion, and have heavier tails than most. The law's lattice is the set
of values that it can give, which are the multiples of 1 / size. An underdispersed response is taken
as a Poisson or binomial count on a finer lattice. A response that is not a whole count gets a
lattice so fine that its law is nearly a gamma or beta, but can still give a 0. The kernels draw
from the same laws, in _kernels/families/responses.pxd.
"""

from typing import NamedTuple

import numpy as np

from casewise._kernels.families.dispersion import beta_binomial_tails
from casewise._types import Floats

# These name what is a whole number on every row, from the weakest claim to the strongest. A count
# is a response times its prior weight.
WHOLE = ("nothing", "counts", "responses")
# A spread is a count's variance over the Poisson's or the binomial's. Responses that are not counts
# get FRACTIONAL_SPREAD, and a spread of up to LEAST_SPREAD is taken as 1.
FRACTIONAL_SPREAD, LEAST_SPREAD, MOST_SPREAD = 8.0, 1.001, 100.0
# A beta-binomial's tails are summed up to this variance. Beyond it, a beta law is as good.
MOST_SUMMED = 1e5


def whole_in(y: Floats, prior: Floats, binomial: bool) -> str:
    """Return the strongest claim in `WHOLE` that these responses and prior weights meet."""

    def whole(values: Floats) -> bool:
        return bool((np.abs(values - np.rint(values)) <= 1e-6 * np.minimum(values, 1)).all())

    if whole(y):
        return "responses"
    return "counts" if whole(prior * y) and (whole(prior) or not binomial) else "nothing"


class Lattice(NamedTuple):
    """A response times `size` is a count, with `spread` times the family's usual variance."""

    binomial: bool
    size: Floats
    spread: Floats
    counts: Floats | None  # a response times this is whole, if any multiple is

    @classmethod
    def of(cls, binomial: bool, whole: str, prior: Floats, dispersion: Floats | float) -> "Lattice":
        """Choose each row's size and spread, so that its variance has about this dispersion."""
        counts = np.ones(len(prior)) if whole == "responses" else prior
        dispersion = dispersion * counts / prior
        spread = np.clip(dispersion, 1, MOST_SPREAD)
        if whole == "nothing":
            spread[:] = FRACTIONAL_SPREAD
        size = counts * spread / dispersion
        if binomial:  # no proportion varies more than a single trial does
            size = np.maximum(np.rint(size), 1)
            size[(spread >= size) | ((counts < 1.5) & (whole != "nothing"))] = 1.0
        spread[(spread <= LEAST_SPREAD) | (binomial & (size == 1))] = 1.0
        return cls(binomial, size, spread, None if whole == "nothing" else counts)

    def excess_kurtosis(self, variance: Floats) -> Floats:
        """Return each row's excess kurtosis, given the family's variance function at its mean."""
        n, spread = self.size, self.spread
        if not self.binomial:
            return np.asarray((6 * spread * (spread - 1) + 1) / (spread * n * variance))
        t = (spread - 1) / np.where(spread > 1, n - spread, 1)  # 1 over the beta's two shapes
        rare = 1 + (6 * n - 1) * t + 6 * (n * t) ** 2
        common = 3 * (n - 2) - 3 * n * (6 - n) * t - 18 * (n * t) ** 2
        factor = (1 + t) / (n * (1 + 2 * t) * (1 + 3 * t) * (1 + n * t))
        return np.asarray(factor * (rare / variance + common) - 3)

    def two_sided_tail(self, y: Floats, mean: Floats) -> Floats:
        """Return the chance of a response at least as far from the mean, on either side."""
        low, high, half = mean - np.abs(y - mean), mean + np.abs(y - mean), 0.5 / self.size
        if self.counts is not None:  # ties count, and a fraction is its nearer neighbour
            slack, count = 1e-9 * (1 + self.counts * high), np.rint(y * self.counts)
            low, high = np.floor(low * self.counts + slack), np.ceil(high * self.counts - slack)
            low = np.where(y < mean, np.maximum(low, count), low) / self.counts
            high = np.where(y > mean, np.minimum(high, count), high) / self.counts
            half = np.maximum(half, 0.5 / self.counts)
        # A point of the lattice stands for all that is within half a step of it.
        low, high = np.floor((low + half) * self.size), np.ceil((high - half) * self.size)
        chances, apart = np.ones(len(y)), high - low > 1
        tails = _binomial_tails if self.binomial else _poisson_tails
        chances[apart] = tails(*(arg[apart] for arg in (low, high, mean, self.size, self.spread)))
        return np.minimum(chances, 1.0)


def _poisson_tails(low: Floats, high: Floats, mean: Floats, size: Floats, spread: Floats) -> Floats:
    from scipy import special

    lower, upper = np.empty((2, len(low)))
    plain, mean = spread == 1, mean * size
    lower[plain] = special.gammaincc(low[plain] + 1, mean[plain])
    upper[plain] = special.gammainc(high[plain], mean[plain])
    shape, chance = mean[~plain] / (spread[~plain] - 1), 1 / spread[~plain]
    lower[~plain] = special.betainc(shape, low[~plain] + 1, chance)
    upper[~plain] = special.betainc(high[~plain], shape, 1 - chance)
    return np.asarray(upper + np.where(low < 0, 0, lower))


def _binomial_tails(
    low: Floats, high: Floats, mean: Floats, size: Floats, spread: Floats
) -> Floats:
    from scipy import special

    tails, mean = np.empty(len(low)), np.minimum(mean, 1 - 1e-16)
    plain = spread == 1
    below, above, n, chance = (values[plain] for values in (low, high, size, mean))
    tails[plain] = np.where(above > n, 0, special.betainc(above, n - above + 1, chance)) + np.where(
        below < 0, 0, special.betainc(n - below, below + 1, 1 - chance)
    )
    wide = ~plain & (spread * size * mean * (1 - mean) > MOST_SUMMED)
    below, above, n, chance = (values[wide] for values in (low, high, size, mean))
    a, b = (n / spread[wide] - 1) * np.array([chance, 1 - chance])
    tails[wide] = special.betainc(a, b, np.maximum(below + 0.5, 0) / n) + special.betainc(
        b, a, np.maximum(n - above + 0.5, 0) / n
    )
    rest = ~(plain | wide)
    below, above, n, chance = (values[rest] for values in (low, high, size, mean))
    a, b = (n - spread[rest]) / (spread[rest] - 1) * np.array([chance, 1 - chance])
    tails[rest] = beta_binomial_tails(below, above, n, a, b)
    return tails
