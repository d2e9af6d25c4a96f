"""A linear mixed model estimated again, variances and all, without each unit.

Of many clusters, one moves the variances little. The sum over all of them then comes from its
series, and a refit costs no more than its own clusters. One that moves far sums them all.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from casewise._grouping import Members
from casewise._kernels.mixed import mixed_optimum
from casewise._runtime import Job
from casewise._types import Bools, Floats, Ints
from casewise.core.estimates import Refits
from casewise.core.intersections import Intersections, intersect
from casewise.models.mixed.factors import ClusterFactors
from casewise.models.mixed.linear import LinearMixed
from casewise.models.mixed.optimum import refit_starts
from casewise.models.mixed.series import Series, expand, passes_for, usual_order

PASSES = 5  # over the clusters, in a refit


class OneTermModel(LinearMixed):
    """A linear mixed model with one random term, as far as its refits need to know it."""

    data: ClusterFactors
    cluster_of: Ints

    def refitter(self, count: int, job: Job) -> "MixedRefitter":
        return MixedRefitter.for_many(self, count, job)


@dataclass
class MixedRefitter:
    model: OneTermModel
    series: Series | None = None
    plain_passes: int = 0  # for the refits beyond this series' reach

    @classmethod
    def for_many(cls, model: OneTermModel, count: int, job: Job) -> "MixedRefitter":
        refitter = cls(model)
        order = usual_order(*refitter._dimensions)
        if order and passes_for(order, *refitter._dimensions) < count:
            refitter._expand(order, job)
        return refitter

    @property
    def _dimensions(self) -> tuple[int, int, int]:
        data = self.model.data
        return len(data.members), len(data.root), data.rows.shape[1]

    def _expand(self, order: int, job: Job) -> None:
        data, scale = self.model.data, self.model.scale
        weights = np.append(np.full(scale.rank, float(scale.unbiased)), scale.divisor)
        self.series, self.plain_passes = expand(data.factors, data.root, weights, order, job), 0

    @cached_property
    def starts(self) -> Floats:
        return refit_starts(self.model.root, len(self.model.data.members))

    def _pass_cost(self, series: Series | None) -> float:
        clusters, q, length = self.model.data.factors.shape
        summed = clusters if series is None else 2 + len(series.coefficients) / 10
        return float(summed * (40 * q + (q * length) ** 2 / 5) + (q * length) ** 3 / 10)

    def _cost(self, sizes: Ints, series: Series | None) -> Floats:
        passes = PASSES * len(self.starts) * self._pass_cost(series)
        return np.asarray(passes + 100.0 * len(self.model.root) * sizes)

    def refit_cost(self, sizes: Ints) -> Floats:
        return self._cost(sizes, self.series)

    def refit(self, units: Members, job: Job) -> Refits:
        pieces = self._pieces(units)
        converged, roots, lowers = self._search(pieces, self.series, job)
        far = np.flatnonzero(~converged & (self.series is not None))
        while self.series is not None and len(far):
            # Under heavy tails a longer series pays, once the plain refits would cost as much.
            self.plain_passes += PASSES * len(far)
            longer = self.series.order + 2
            if self.plain_passes < passes_for(longer, *self._dimensions):
                break
            self._expand(longer, job)
            solution = self._search(self._pieces(units.take(far)), self.series, job)
            converged[far], roots[far], lowers[far] = solution
            far = far[~converged[far]]
        for batch in job.batches("refitting", len(far), self._cost(units.sizes[far], None)):
            some = far[batch]
            solution = self._search(self._pieces(units.take(some)), None, job)
            converged[some], roots[some], lowers[some] = solution
        possible = self._leaves_enough(pieces)
        return self.model.refits_at(units, possible, converged, roots, lowers, job, self._profile)

    def _profile(self, roots: Floats, job: Job) -> tuple[Floats, Floats]:
        if self.series is None:
            return self.model.profile(roots, job)
        data = self.model.data
        log_dets, lowers = np.empty(len(roots)), np.empty((len(roots), *data.within.shape))
        mixed_optimum.evaluate_at(
            data.factors, data.within, roots, lowers, log_dets, job.threads, None, self.series
        )
        far = np.flatnonzero(np.isinf(log_dets))
        for batch in job.batches("refitting", len(far), self._pass_cost(None)):
            log_dets[far[batch]], lowers[far[batch]] = self.model.profile(roots[far[batch]], job)
        return log_dets, lowers

    def _pieces(self, units: Members) -> Intersections:
        return intersect(units, self.model.cluster_of, self.model.data.members)

    def _search(
        self, pieces: Intersections, series: Series | None, job: Job
    ) -> tuple[Bools, Floats, Floats]:
        data, scale, count = self.model.data, self.model.scale, len(pieces.unit_offsets) - 1
        roots, lowers = np.empty((count, *data.root.shape)), np.empty((count, *data.within.shape))
        converged = np.empty(count, np.uint8)
        mixed_optimum.refit(
            data.z, data.rows, data.members.rows, data.members.offsets, data.factors, data.within,
            scale.divisor, scale.unbiased, self.starts,
            pieces.members.rows, pieces.members.offsets, pieces.cluster, pieces.unit_offsets,
            roots, lowers, converged, job.threads, series,
        )  # fmt: skip
        return converged == 1, roots, lowers

    def _leaves_enough(self, pieces: Intersections) -> Bools:
        """Tell whether each unit leaves two clusters, one with more rows than random effects."""
        clusters, q = self.model.data.members, len(self.model.root)
        before = clusters.offsets[pieces.cluster + 1] - clusters.offsets[pieces.cluster]
        shrunk = (before > q) & (before - pieces.members.sizes <= q)
        lost = pieces.sum_by_unit(np.column_stack([pieces.whole, shrunk]).astype(float))
        return (len(clusters) - lost[:, 0] >= 2) & (self._large_clusters > lost[:, 1])

    @cached_property
    def _large_clusters(self) -> int:
        return int(np.count_nonzero(self.model.data.members.sizes > len(self.model.root)))
