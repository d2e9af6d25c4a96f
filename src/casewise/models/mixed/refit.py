"""A linear mixed model estimated again, variances and all, without each unit."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from casewise._grouping import Members
from casewise._kernels import mixed_optimum
from casewise._runtime import Job
from casewise._types import Bools, Floats, Ints
from casewise.models.interface import Refits
from casewise.models.intersections import Intersections, intersect
from casewise.models.mixed.factors import refit_starts

if TYPE_CHECKING:
    from casewise.models.mixed.model import MixedModel


@dataclass(frozen=True)
class MixedRefitter:
    model: "MixedModel"

    @cached_property
    def starts(self) -> Floats:
        return refit_starts(self.model.data)

    def cost(self, sizes: Ints) -> Floats:
        clusters, q, length = self.model.data.factors.shape
        each_cluster = 40 * q + (q * length) ** 2 / 5
        return np.asarray(
            5 * len(self.starts) * (clusters * each_cluster + (q * length) ** 3) + 100.0 * q * sizes
        )

    def warm(self, units: Members, job: Job) -> Refits:
        model, data = self.model, self.model.data
        pieces = intersect(units, model.cluster_of, data.members)
        q, width = len(data.root), len(data.within)
        roots, lowers = np.empty((len(units), q, q)), np.empty((len(units), width, width))
        converged = np.empty(len(units), np.uint8)
        mixed_optimum.refit(
            data.z, data.rows, data.members.rows, data.members.offsets, data.factors, data.within,
            model.scale.divisor, model.scale.unbiased, self.starts,
            pieces.members.rows, pieces.members.offsets, pieces.cluster, pieces.unit_offsets,
            roots, lowers, converged, job.threads,
        )  # fmt: skip
        possible = self._leaves_enough(pieces)
        return model.refits_at(units, possible, converged == 1, roots, lowers, job)

    def _leaves_enough(self, pieces: Intersections) -> Bools:
        """What `fit_mixed` demands: two clusters, one with more rows than random effects."""
        sizes, q = self.model.data.members.sizes, len(self.model.data.root)
        before = sizes[pieces.cluster]
        shrunk = (before > q) & (before - pieces.members.sizes <= q)
        lost = pieces.sum_by_unit(np.column_stack([pieces.whole, shrunk]).astype(float))
        return (len(sizes) - lost[:, 0] >= 2) & (np.count_nonzero(sizes > q) > lost[:, 1])
