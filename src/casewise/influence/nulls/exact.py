"""The exact null law of cd in a Gaussian model with its correlation structure held.

cd / divisor is distributed as sum(w * z[:len(w)]**2) / sum(z**2), for df standard normals z and
the unit's weights w. With one weight that is a scaled beta law. For a unit added to the fit,
the numerator's normals are independent of the denominator's, and one weight gives an F law.
"""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from casewise._kernels.nulls import null_draws, null_tail
from casewise._runtime import Job
from casewise._types import Array, Floats, Ints
from casewise.core.interface import Model
from casewise.influence.nulls.bootstrap import MSTD_PER_MAD, bootstrap, replicate_columns
from casewise.influence.nulls.law import NullLaw, NullSummary, ScreeningTask, TailBound
from casewise.influence.nulls.student import two_sided_tail
from casewise.influence.units import Units

MOST_BOUNDED_WEIGHTS = 16  # with more, the bound settles too few units to repay its pass
LOG_RISK = 40.0  # the denominator's chi-square exceeds its bound with a chance of exp(-this)


def least_upper_tail(ranks: Array, df: int, divisor: float, cd: Floats, leverage: Floats) -> Floats:
    """Return a lower bound on the tail, for any `ranks` weights that sum to at least the leverage.

    Up to its mean, the numerator has its least tail with one weight, and from twice its
    mean with equal ones (Roosta-Khorasani, Szekely and Ascher 2015).
    """
    from scipy import special

    most = df + 2 * np.sqrt(df * LOG_RISK) + 2 * LOG_RISK  # Laurent and Massart (2000)
    with np.errstate(divide="ignore", invalid="ignore"):
        means = np.where(leverage > 0, cd / leverage, 0 * cd) * (most / divisor)
    counts = np.maximum(np.arange(ranks.max(initial=1) + 1), 1)
    tails = np.where(means <= 1, special.chdtrc(1, 1), special.chdtrc(counts, 2 * counts)[ranks])
    far = np.flatnonzero(~(means <= 2))
    tails[far] = special.chdtrc(ranks[far], ranks[far] * means[far])
    return np.asarray(tails * (1 - 1e-6) - np.exp(-LOG_RISK))  # with room for the tail's own error


class ExactSampler:
    def __init__(self, task: ScreeningTask) -> None:
        assert task.solved.weights is not None
        assert task.solved.weight_offsets is not None
        self.weights, self.offsets = task.solved.weights, task.solved.weight_offsets
        self.task, self.solved = task, task.solved
        self.df, self.divisor = task.gaussian_scale()
        self.added = task.added is not None
        self.distance = task.cd / self.divisor
        self.single_rows = (task.units.sizes == 1) & (
            task.model.scale.known is None and task.model.operator.in_rows
        )
        self._total = task.weight_sums(1)
        self.several_weights = task.several_weights()

    @cached_property
    def ranks(self) -> Ints:
        return self.task.peers.ranks(self.task.cd)

    def mean(self) -> Floats:
        df = self.df - 2 * self.added
        return self._total * (self.divisor / df if df > 0 else np.nan)

    @cached_property
    def sd(self) -> Floats:
        df, squares = self.df, self.task.weight_sums(2)
        if self.added:
            each = self.divisor / (df - 2) * np.sqrt(2 / (df - 4)) if df > 4 else np.nan
            return np.asarray(each * np.sqrt(np.abs((df - 2) * squares + self._total**2)))
        spread = df * squares - self._total**2
        spread[spread < 1e-12 * squares] = 0  # df equal weights make cd a constant
        return np.sqrt(2 * spread / (df + 2)) * (self.divisor / df)

    def upper_tail(self) -> Floats:
        job = self.task.job
        tails = np.full(len(self._total), np.nan)
        several = self.several_weights
        if several.any():
            distance = np.where(several, self.distance, np.nan)
            for batch in job.batches(
                "p-values", len(tails), 2000.0 + 100.0 * np.diff(self.offsets)
            ):
                offsets = self.offsets[batch.start : batch.stop + 1]
                null_tail.upper_tails(
                    self.weights, offsets, self.df, distance[batch], tails[batch], job.threads,
                    self.added,
                )  # fmt: skip
        single = np.flatnonzero(~several & (self._total > 0))
        for batch in job.batches("p-values", len(single), 500.0):
            tails[single[batch]] = self._t_test(single[batch])
        tails[(self.sd == 0) | (self._total == 0)] = 1.0  # ties count as exceedances
        return tails

    def _t_test(self, units: Ints) -> Floats:
        if self.added:
            return two_sided_tail(self.df * self.distance[units] / self._total[units], self.df)
        share = np.minimum(self.distance[units] / self._total[units], 1.0)
        # For a row, what is left is known without the cancellation in 1 - share.
        rest = np.where(self.single_rows[units], self.solved.rest_share[units], 1 - share)
        df = self.df - 1
        with np.errstate(divide="ignore", invalid="ignore"):
            return two_sided_tail(df * share / np.maximum(rest, 0), df)

    def median_and_mstd(self) -> tuple[Floats, Floats]:
        """Return the exact null median and scaled MAD, for units that have one weight."""
        from scipy import optimize, special

        # SciPy keeps its function in a reference cycle, so that must not refer to the rows.
        median, deviation, added = 1.0, 0.0, self.added
        if self.added or self.df > 1:
            shape = (0.5, (self.df - 1 + self.added) / 2)
            median = float(special.betaincinv(*shape, 0.5))
            median /= 1 - self.added * median  # the odds of a beta variable have the F law

            def excess(reach: float) -> float:
                ends = median * np.array([1 - reach, 1 + reach])
                low, high = special.betainc(*shape, np.minimum(ends / (1 + added * ends), 1))
                return float(high - low - 0.5)

            deviation = median * optimize.brentq(excess, 0, 1, xtol=1e-14)
        size = self.divisor * self._total
        return median * size, MSTD_PER_MAD * deviation * size

    def cost(self, units: Ints) -> Floats:
        return np.asarray(10.0 + 2 * np.diff(self.offsets)[units])

    def draw(self, units: Ints, blocks: Ints, out: Floats) -> None:
        null_draws.draw(
            self.weights, self.offsets, units, self.ranks[units], self.df, self.divisor,
            self.task.seed, out, self.task.job.threads, self.added,
        )  # fmt: skip


class ExactLaw(NullLaw):
    is_normal = is_exact = True

    def is_closed_form(self, replicates: int, single_rows: bool) -> bool:
        return single_rows or not replicates

    def tail_bound(self, model: Model, units: Units) -> TailBound | None:
        if units.members is None or not model.operator.in_rows or model.metric_root is not None:
            return None
        largest = int(units.sizes.max(initial=1))
        if min(largest, model.scale.rank) > MOST_BOUNDED_WEIGHTS:
            return None
        ranks = np.minimum(units.sizes, model.scale.rank).astype(np.uint8)
        return partial(least_upper_tail, ranks, *model.null_scale(largest))

    def evaluate(self, task: ScreeningTask) -> NullSummary:
        null = ExactSampler(task)
        mean, sd = null.mean(), null.sd
        p_value = null.upper_tail() if task.known_p_value is None else task.known_p_value

        def drawn(job: Job) -> dict[str, Floats]:
            if task.peers.any_has(null.several_weights):
                later = replace(task, job=job)
                return bootstrap(later, ExactSampler(later), (mean, sd), exact=True).columns
            # Units of one weight all have one law but for its scale, so pooling changes nothing.
            pooled = np.where(sd == 0, np.nan, 1 - p_value)
            quantiles = np.where(sd == 0, 1.0, pooled)
            return replicate_columns(task.cd, *null.median_and_mstd(), quantiles, pooled, pooled)

        return NullSummary(mean, sd, p_value, drawn if task.replicates else None)
