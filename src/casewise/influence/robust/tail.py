"""The upper tail of the units' statistics, learnt from their histogram.

If the model is true, a statistic is chi-square with one degree of freedom. Here its upper part is
c F(1, nu), as the square of a scaled t is, and the tail is averaged over the posterior of (c, nu).
A heavy tail can begin late, so the law may also start afresh further out: the evidence decides.

To test whether the top m units stand apart, the law is fitted to the others alone, and truncated
at the least of the m. An empty gap below them then counts.
"""

import math
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import ClassVar

import numpy as np

from casewise._stored import Stored
from casewise._types import Bools, Floats, Ints

# The bins are even in the logarithm. So is the grid of c, and a change of c only shifts a table.
WIDTH, LOWEST, BINS = 0.04, -20.0, 1500
EDGES = LOWEST + WIDTH * np.arange(BINS + 1)
FIRST_SHIFT, SHIFTS = -90, 180  # in bins, of the window's start over c
INVERSE_DF = 1.2 * np.linspace(0, 1, 20) ** 2
DF_STEPS = np.gradient(INVERSE_DF)
NORMAL_PRIOR = 0.2  # the rest of the prior is exponential in 1 / nu
FEW_UNITS, STEEPEST_PRIOR, STEEPEST_IF_NONE = 200, 14, 3
# With more units the posterior would be sharper than the grid.
WINDOW_SHARE, MOST_WINDOW = 0.75, 3000
RESTART_PRIOR, RESTART_RATIO, LEAST_RESTART = 0.05, 4, 10
LEVEL = 0.05  # of the test that leaves units out of the fit, whatever the screen's own
DETACHED = 0.01  # the level of the test that the top units do not continue a power tail
# In a large sample any hump passes that test, as the zeros of overdispersed counts do. So those
# just below must also be at most this share of all.
VALLEY = 0.04
# Real laws are only near the family, and the less so the heavier they are. So the tail is
# multiplied by the first of these, plus the second over nu.
LEAST_MARGIN, HEAVY_MARGIN = 1.2, 10.0
MARGIN_FADES = 0.1  # units expected beyond
NORMAL_DF = 50
TINY = 1e-300


@dataclass(frozen=True, eq=False)
class LearntTail(Stored, tag="learnt tail"):
    log_tails: Floats  # at each of EDGES
    curve: Floats  # to draw: some statistics, and their chances without the margin
    df: float  # nu, or infinity where a normal tail is not ruled out
    _shapes: ClassVar = {"log_tails": "edges"}

    def __call__(self, statistics: Floats) -> Floats:
        """Return the chance of a statistic at least as large as each of these."""
        places = _places(statistics)
        bins, slopes = np.nan_to_num(places).astype(np.intp), np.diff(self.log_tails)
        return np.asarray(np.exp(self.log_tails[bins] + (places - bins) * slopes[bins]))

    def or_heavier(self, other: "LearntTail") -> "LearntTail":
        heavier = min(self, other, key=lambda tail: tail.df)
        return replace(heavier, log_tails=np.maximum(self.log_tails, other.log_tails))


def _places(statistics: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        return np.asarray(np.clip((np.log(statistics) - LOWEST) / WIDTH, 0, BINS - 1e-9))


def histogram(statistics: Floats) -> Ints:
    """Count the statistics in each bin, leaving out NaNs. The counts of partitions add up."""
    return np.bincount(_places(statistics[~np.isnan(statistics)]).astype(np.intp), minlength=BINS)


@cache
def _tables() -> tuple[Floats, Floats]:
    """Tabulate F(1, nu)'s tail from the first shift on, and its bins' log chances, for each nu."""
    from scipy import special

    roots = np.exp(WIDTH * (FIRST_SHIFT + np.arange(SHIFTS + BINS + 1)) / 2)
    tails = 2 * np.vstack([special.ndtr(-roots), special.stdtr(1 / INVERSE_DF[1:, None], -roots)])
    return np.maximum(tails, 1e-250), np.log(np.maximum(-np.diff(tails), TINY))


def log_prior(units: int, has_model: bool = True) -> Floats:
    """Return the log prior of nu. It leans to any model for few units, which rule out no tail."""
    rate = min(1 + (FEW_UNITS / units) ** 3, STEEPEST_PRIOR if has_model else STEEPEST_IF_NONE)
    prior, normal = DF_STEPS * np.exp(-rate * INVERSE_DF), NORMAL_PRIOR * has_model
    prior *= (1 - normal) / prior.sum()
    prior[0] += normal
    return np.asarray(np.log(prior / SHIFTS)[:, None])


@dataclass(frozen=True, eq=False)
class Posterior:
    """The posterior of a law truncated to the bins start:stop. Its arrays are nu x shifts."""

    start: int
    stop: int
    count: int
    log_joint: Floats
    masses: Floats  # the chance of those bins

    @classmethod
    def of(cls, counts: Ints, start: int, stop: int, prior: Floats | None = None) -> "Posterior":
        prior = log_prior(counts.sum()) if prior is None else prior
        (tails, log_chances), span = _tables(), stop - start
        window = counts[start : start + np.flatnonzero(counts[start:stop])[-1] + 1].astype(float)
        reach = len(window) + SHIFTS - 1
        loglik = np.array([np.correlate(law[:reach], window) for law in log_chances])
        # This floor is above that of the chances, so a law that underflows is an unlikely one.
        masses = np.maximum(tails[:, :SHIFTS] - tails[:, span : span + SHIFTS], 1e-200)
        log_joint = loglik - window.sum() * np.log(masses) + prior
        return cls(start, stop, int(window.sum()), log_joint, masses)

    @cached_property
    def _relative(self) -> Floats:
        """The posterior over its maximum, with tiny values zeroed to avoid slow subnormals."""
        below = self.log_joint - self.log_joint.max()
        return np.asarray(np.exp(np.maximum(below, -40)) * (below > -40))

    @property
    def log_evidence(self) -> float:
        return float(self.log_joint.max() + np.log(self._relative.sum()))

    @property
    def df_weights(self) -> Floats:
        return np.asarray(self._relative.sum(axis=1) / self._relative.sum())

    def tails(self, others: int, edges: slice) -> Floats:
        """Return the posterior mean of the tail at these edges, from `start` on.

        `others` counts all the units below `stop`, of which this law's bins hold their observed
        share.
        """
        tails, span = _tables()[0], self.stop - self.start
        total = self.masses * (others / self.count) + tails[:, span : span + SHIFTS]
        weights = self._relative / self._relative.sum() / total
        reach = slice(edges.start - self.start, edges.stop - self.start + SHIFTS - 1)
        if edges.stop == edges.start + 1:
            return np.array([(tails[:, reach] * weights).sum()])
        tails, result = tails[:, reach], np.zeros(edges.stop - edges.start)
        for law in np.flatnonzero(weights.any(axis=1)):
            first, last = np.flatnonzero(weights[law])[[0, -1]]
            result += np.correlate(
                tails[law, first : last + len(result)], weights[law, first : last + 1]
            )
        return result


Mixture = list[tuple[float, Posterior]]


def _from_each_on(counts: Ints) -> Ints:
    return np.cumsum(counts[::-1])[::-1]


def _posteriors(counts: Ints, stop: int, prior: Floats) -> Mixture:
    """Fit the units below `stop` by one law for the whole window and by each restart.

    Each law is returned with its posterior weight.
    """
    from scipy import special

    above = _from_each_on(counts[:stop])
    size = min(WINDOW_SHARE * above[0], MOST_WINDOW)
    whole = Posterior.of(counts, int(np.count_nonzero(above >= size)) - 1, stop, prior)
    laws, evidence = [whole], [whole.log_evidence]
    while (size := size / RESTART_RATIO) >= LEAST_RESTART:
        if (start := int(np.count_nonzero(above >= size)) - 1) > laws[-1].start:
            lower = Posterior.of(counts, whole.start, start, prior)
            upper = Posterior.of(counts, start, stop, prior)
            split = special.betaln(upper.count + 1, lower.count + 1) + np.log(RESTART_PRIOR)
            laws.append(upper)
            evidence.append(upper.log_evidence + lower.log_evidence + split)
    return list(zip(special.softmax(evidence), laws, strict=True))


def _is_detached(counts: Ints, filled: Ints, above: Ints) -> Bools:
    """Tell for each filled bin whether too few units lie just below for it to be their tail.

    In a power tail with Hill's index h, 1 / e of the units beyond y / exp(h) are beyond y. The
    index is taken to be at most 1, which is that of a t with two degrees of freedom.
    """
    from scipy import special

    mean_excess = _from_each_on(counts[filled] * filled) / above - filled
    index = np.rint(np.minimum(mean_excess, 1 / WIDTH)).astype(np.intp)
    running = np.append(0, counts.cumsum())
    near = running[filled] - running[np.maximum(filled - index, 0)]
    evident = special.bdtrc(above - 1.0, above + near, 1 / math.e) < DETACHED
    return np.asarray((near == 0) | evident & (near <= max(VALLEY * running[-1], 3)))


def _cuts(counts: Ints) -> Ints:
    """Return, in ascending order, the bins from which on the units may stand apart."""
    from scipy import special

    total, filled = counts.sum(), np.flatnonzero(counts)
    above = _from_each_on(counts[filled])
    # The bins for each unit just below: a gap, or in a large sample the floor of a valley.
    gaps = np.diff(filled, prepend=filled[0]) * above / counts[np.roll(filled, 1)]
    beyond_chance = special.chdtrc(1, np.exp(EDGES[filled])) <= LEVEL * above / total
    kept = beyond_chance & (above < total / 2) & _is_detached(counts, filled, above)
    # Of the cuts that have about as many units above them, the one with the widest gap below.
    classes = np.floor(np.log(above[kept]) / np.log(1.4))
    order = np.lexsort([-gaps[kept], classes])
    return np.sort(filled[kept][order[np.unique(classes[order], return_index=True)[1]]])


def _df_weights(mixture: Mixture) -> Floats:
    return np.asarray(sum(weight * law.df_weights for weight, law in mixture))


def _with_margin(tails: Floats, mixture: Mixture, total: int, caution: float) -> Floats:
    """Raise the far tail by a margin of safety, which fades as more units are expected beyond.

    Only the few largest units need it. To flag many falsely, the tail must be 20 times too low.
    """
    # With few units the posterior's own spread does the margin's work.
    heaviness = float(_df_weights(mixture) @ INVERSE_DF) * total / (total + FEW_UNITS)
    margin = LEAST_MARGIN + caution * HEAVY_MARGIN * heaviness
    return np.asarray(tails * (1 + (margin - 1) / (1 + total * tails / MARGIN_FADES)))


def _first_apart(counts: Ints, caution: float, prior: Floats) -> int | None:
    total = counts.sum()
    for cut in _cuts(counts).tolist():
        others, mixture = int(counts[:cut].sum()), _posteriors(counts, cut, prior)
        tail = sum(weight * law.tails(others, slice(cut, cut + 1)) for weight, law in mixture)
        if (
            _with_margin(np.asarray(tail), mixture, total, caution)[0]
            <= LEVEL * (total - others) / total
        ):
            return int(cut)
    return None


def _spread(counts: Ints, step: float) -> Ints:
    """Spread each statistic's root evenly over one step, as gaps between counts are no evidence."""
    roots, filled = np.exp(EDGES / 2), np.flatnonzero(counts)
    centres = np.exp((EDGES[filled] + WIDTH / 2) / 2)
    numbers, sums = (np.append(0, np.cumsum(counts[filled] * centres**power)) for power in (0, 1))

    def below(ends: Floats) -> Floats:
        first, stop = centres.searchsorted(ends - step / 2), centres.searchsorted(ends + step / 2)
        partly = (numbers[stop] - numbers[first]) * (ends + step / 2) - (sums[stop] - sums[first])
        return np.asarray(numbers[first] + partly / step)

    running = np.maximum.accumulate(np.rint(below(roots[1:-1]) - below(-roots[1:-1])))
    return np.asarray(np.diff(running, prepend=0, append=counts.sum()), np.intp)


def learn_tail(
    counts: Ints, caution: float = 1.0, step: float = 0.0, has_model: bool = True
) -> LearntTail:
    """Learn the tail from a histogram of the statistics.

    `caution` multiplies the margin of a heavy tail. `step` is the spacing of the statistics' roots,
    if they are discrete. With no model behind them, there is less reason to expect a light tail.
    """
    counts = _spread(counts, step) if step else counts
    prior = log_prior(int(counts.sum()), has_model)
    stop = _first_apart(counts, caution, prior) or BINS
    others, mixture = int(counts[:stop].sum()), _posteriors(counts, stop, prior)
    seen = _from_each_on(counts[:stop]) / others
    tails = sum(
        weight * np.append(seen[: law.start], law.tails(others, slice(law.start, BINS + 1)))
        for weight, law in mixture
    )
    tails = np.maximum(np.minimum.accumulate(np.minimum(tails, 1)), TINY)
    log_tails = np.log(np.minimum(_with_margin(tails, mixture, counts.sum(), caution), 1))
    # A restart with a wide scale has a light tail of its own, but does not make the whole light.
    df = min(_df(_df_weights(mixture)), _df(mixture[0][1].df_weights))
    return LearntTail(log_tails, np.array([np.exp(EDGES[::5]), tails[::5]]), df)


def _df(weights: Floats) -> float:
    shares = weights.cumsum()
    low, median = np.interp([0.1, 0.5], shares, INVERSE_DF + DF_STEPS / 2)
    return float(1 / median) if low > 1 / NORMAL_DF else np.inf


def observed_tail(counts: Ints) -> LearntTail:
    """Take every counted unit as sound, and go on beyond the largest as a t with 2 df would."""
    seen, last = _from_each_on(counts) / counts.sum(), int(np.flatnonzero(counts)[-1]) + 1
    # A statistic counts as the least of its bin, so that no unit outranks its own equals.
    tails = np.append(1.0, seen)
    tails[last:] = seen[last - 1] * np.exp(EDGES[last] - EDGES[last:])
    return LearntTail(np.log(tails), np.array([np.exp(EDGES[::5]), tails[::5]]), np.nan)
