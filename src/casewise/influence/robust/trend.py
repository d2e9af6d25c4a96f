"""Learn how the statistics' scale changes with a unit's size, or with its fitted value."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from casewise._stored import Stored
from casewise._types import Bools, Floats
from casewise.core.interface import Model
from casewise.influence.units import Units

LEAST_STRATUM, MOST_STRATA = 50, 8
LEAST_INSIDE = 10  # units in a stratum, as with fewer it may consist of outliers
LEVEL = 1e-3  # of the test that there is a trend at all
CUTOFF = 9.0  # times a stratum's scale


def covariate(model: Model, units: Units, by_size: bool) -> Floats | None:
    if by_size:
        return np.log(units.sizes)
    fitted = model.linear_predictor()
    if fitted is None or units.members is None:
        return fitted
    members = units.members
    return np.asarray(np.add.reduceat(fitted[members.rows], members.offsets[:-1]) / members.sizes)


@dataclass(frozen=True, eq=False)
class Trend(Stored, tag="scale trend"):
    """A scale whose logarithm is linear between the knots, and flat beyond them."""

    by_size: bool
    knots: Floats
    log_scales: Floats
    _shapes: ClassVar = {"knots": "k", "log_scales": "k"}

    def at(self, values: Floats) -> Floats:
        return np.asarray(np.exp(np.interp(values, self.knots, self.log_scales)))

    @property
    def ratio(self) -> float:
        return float(np.exp(np.ptp(self.log_scales)))


def _scale(statistics: Floats, inside: Bools) -> float:
    """Return the mean of the statistics that are not far above that mean.

    The iteration climbs a long tail, but does not cross a gap to the outliers.
    """
    ordered, scale = np.sort(statistics), float(statistics[inside].mean())
    means = ordered.cumsum() / np.arange(1, len(ordered) + 1)
    for _ in range(30):
        near = int(ordered.searchsorted(CUTOFF * scale, side="right"))
        before, scale = scale, means[max(near, LEAST_INSIDE) - 1]
        if scale == before:
            break
    return max(scale, 1e-6)


def learn_trend(values: Floats, statistics: Floats, inside: Bools, by_size: bool) -> Trend | None:
    """Return the trend, or None unless the units inside show one, as outliers must not make it."""
    from scipy import special

    count = min(len(values) // (2 * LEAST_STRATUM), MOST_STRATA)
    if count < 2:
        return None
    # The largest units are often far from the rest, so the top stratum is halved while it can be.
    top = 0.5 ** np.arange(1, 5) / count
    shares = [*np.arange(1, count) / count, *1 - top[top * len(values) >= LEAST_STRATUM]]
    # Equal fitted values differ by rounding, and must share a stratum.
    coarse = np.round(values / (np.abs(values).max() or 1.0), 9)
    edges = np.unique(np.quantile(coarse, shares, method="lower"))
    strata = edges.searchsorted(coarse)
    sizes = np.bincount(strata[inside], minlength=len(edges) + 1)
    kept = np.flatnonzero(sizes >= LEAST_INSIDE)
    roots = np.sqrt(statistics[inside])
    if len(kept) < 2 or not roots.var() > 0:
        return None
    sums = np.bincount(strata[inside], roots - roots.mean(), len(sizes))
    if special.chdtrc(len(kept) - 1, (sums[kept] ** 2 / sizes[kept]).sum() / roots.var()) > LEVEL:
        return None
    members = [strata == stratum for stratum in kept]
    logs = np.log([_scale(statistics[marks], inside[marks]) for marks in members])
    knots = np.array([np.median(values[marks]) for marks in members])
    return Trend(by_size, knots, logs - np.average(logs, weights=sizes[kept]))
