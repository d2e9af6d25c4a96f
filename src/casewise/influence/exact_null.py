"""The exact null law of cd in a Gaussian model with its correlation structure held.

cd / divisor is distributed as sum(w * z[:len(w)]**2) / sum(z**2), for df standard normals z and
the unit's weights w. With one weight that is a scaled beta law.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from casewise._kernels import null_draws, null_tail
from casewise._runtime import Job
from casewise._types import Bools, Floats, Ints
from casewise.influence.bootstrap import MSTD_PER_MAD
from casewise.influence.solve import Solved
from casewise.models.base import Scale


@dataclass(frozen=True, eq=False)
class ExactNull:
    weights: Floats
    offsets: Ints
    scale: Scale
    solved: Solved
    single_rows: Bools

    def _sum(self, values: Floats) -> Floats:
        sums = values.copy()
        if len(values) > len(self.single_rows):
            sums = np.add.reduceat(values, self.offsets[:-1])
        sums[self.solved.status != 0] = np.nan
        return sums

    @cached_property
    def _total(self) -> Floats:
        return self._sum(self.weights)

    @cached_property
    def several_weights(self) -> Bools:
        return self._sum((self.weights > 0).astype(float)) > 1

    def mean(self) -> Floats:
        return self._total * (self.scale.divisor / self.scale.df)

    def sd(self) -> Floats:
        df, squares = self.scale.df, self._sum(self.weights**2)
        spread = df * squares - self._total**2
        spread[spread < 1e-12 * squares] = 0  # df equal weights make cd a constant
        return np.sqrt(2 * spread / (df + 2)) * (self.scale.divisor / df)

    def upper_tail(self, job: Job) -> Floats:
        tails = np.full(len(self._total), np.nan)
        several = self.several_weights
        if several.any():
            distance = np.where(several, self.solved.distance, np.nan)
            for batch in job.batches(
                "p-values", len(tails), 5000.0 + 500.0 * np.diff(self.offsets)
            ):
                offsets = self.offsets[batch.start : batch.stop + 1]
                null_tail.upper_tails(
                    self.weights, offsets, self.scale.df, distance[batch], tails[batch], job.threads
                )
        single = np.flatnonzero(~several & (self._total > 0))
        for batch in job.batches("p-values", len(single), 500.0):
            tails[single[batch]] = self._t_test(single[batch])
        tails[self.sd() == 0] = 1.0  # ties count as exceedances
        return np.asarray(np.clip(tails, np.finfo(float).tiny, 1.0))

    def _t_test(self, units: Ints) -> Floats:
        from scipy import special

        share = np.minimum(self.solved.distance[units] / self._total[units], 1.0)
        # For a row, what is left is known without the cancellation in 1 - share.
        rest = np.where(self.single_rows[units], self.solved.rest_share[units], 1 - share)
        df = self.scale.df - 1
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.asarray(2 * special.stdtr(df, -np.sqrt(df * share / np.maximum(rest, 0))))

    def beta_median_and_mstd(self) -> tuple[Floats, Floats]:
        """For units of one weight."""
        from scipy import optimize, special

        median, deviation = 1.0, 0.0
        if self.scale.df > 1:
            shape = (0.5, (self.scale.df - 1) / 2)
            median = float(special.betaincinv(*shape, 0.5))

            def excess(reach: float) -> float:
                low, high = special.betainc(
                    *shape, np.clip([1 - reach, 1 + reach], 0, 1 / median) * median
                )
                return float(high - low - 0.5)

            deviation = median * optimize.brentq(excess, 0, 1, xtol=1e-14)
        size = self.scale.divisor * self._total
        return median * size, MSTD_PER_MAD * deviation * size

    def draw(self, units: Ints, streams: Ints, seed: int, out: Floats, job: Job) -> None:
        null_draws.draw(
            self.weights, self.offsets, units, streams, self.scale.df, self.scale.divisor, seed,
            out, job.threads,
        )  # fmt: skip
