"""What the diagnostics ask of a linear mixed model."""

from dataclasses import dataclass, field, replace

import numpy as np

from casewise._grouping import Grouping, Members, members_of
from casewise._runtime import Job
from casewise._stored import Stored
from casewise._types import Floats, Ints
from casewise.models.base import Refitter, Scale
from casewise.models.basis import Coordinates, orthonormal_rest
from casewise.models.design import Sample
from casewise.models.mixed import variances
from casewise.models.mixed.factors import Factored, maximise
from casewise.models.mixed.pieces import cut
from casewise.models.mixed.refit import MixedRefitter


@dataclass(frozen=True, eq=False)
class MixedModel(Stored):
    data: Factored
    cluster_of: Ints  # for each row, its set in data.members
    to_random: Floats  # Z @ to_random = data.z
    log_det: float  # of the relative covariance of y
    sample: Sample
    clusters: Grouping
    coordinates: Coordinates
    scale: Scale
    variance_names: tuple[str, ...]
    converged: bool
    _totals: list[variances.VarianceTotals] = field(default_factory=list)  # once computed

    def __getstate__(self) -> tuple[int, dict[str, object]]:
        version, attributes = super().__getstate__()
        return version, {**attributes, "_totals": []}

    def unit_rows(self, units: Members, job: Job) -> tuple[Floats, Ints]:
        pieces = cut(units, self.cluster_of, self.data.members)
        return self.data.whiten(pieces.members, pieces.part_of, job), np.arange(len(units.rows))

    def other_rows(self, members: Ints, directions: Floats, job: Job) -> Floats:
        codes = self.cluster_of.copy()
        codes[members] = -1
        rest, _ = members_of(codes, len(self.data.members))
        whole = np.full(len(rest), -1, np.intp)
        return self.data.whiten(rest, whole, job, self.data.rows @ directions)

    def separates(self, units: Members) -> bool:
        return bool(cut(units, self.cluster_of, self.data.members).whole.all())

    def without(self, members: Ints, directions: Floats, job: Job) -> "MixedModel | None":
        scale = self.scale.without(len(members), directions.shape[1])
        codes = np.delete(self.cluster_of, members)
        rest, present = members_of(codes, len(self.data.members))
        if scale.df < 1 or len(rest) < 2 or rest.sizes.max() <= len(self.data.root):
            return None
        rows, lower = orthonormal_rest(self.data.rows, members, directions, job)
        if lower[-1, -1] == 0:
            return None
        z = np.delete(self.data.z, members, axis=0)
        found = maximise(z, rows, rest, scale.divisor, scale.unbiased, job)
        return replace(
            self,
            data=found.data,
            cluster_of=present.searchsorted(codes),
            log_det=found.log_det,
            sample=self.sample.without(members),
            coordinates=self.coordinates.refitted(directions, lower @ found.lower),
            scale=scale,
            converged=found.converged,
            _totals=[],
        )

    def variance_totals(self, job: Job) -> variances.VarianceTotals:
        if not self._totals:
            self._totals.append(variances.totals(self.data, self.scale.divisor, job))
        return self._totals[0]

    def variance_scores(self, units: Members, job: Job) -> tuple[Floats, Floats]:
        pieces = cut(units, self.cluster_of, self.data.members)
        totals = self.variance_totals(job)
        return variances.unit_scores(self.data, pieces, totals, self.scale.divisor, job)

    def refitter(self) -> Refitter:
        return MixedRefitter(self)
