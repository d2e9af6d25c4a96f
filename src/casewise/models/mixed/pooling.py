"""Random intercepts without weights: the clusters of one size enter the likelihood together.

They share their R, so all that counts is their number and the Gram matrix of their T. Any `width`
rows with that Gram matrix can stand in for them.
"""

from dataclasses import dataclass

import numpy as np

from casewise._grouping import Members, members_of
from casewise._runtime import Job, chunks
from casewise._types import Floats, Ints
from casewise.core.basis import unit_grams
from casewise.models.mixed.factors import factorise

LEAST_CLUSTERS = 2000
LEAST_SAVING = 4


@dataclass(frozen=True, eq=False)
class Pools:
    sizes: Ints  # each that occurs, ascending
    counts: Floats  # for each stand-in, the clusters whose R it answers for

    @classmethod
    def of(cls, z: Floats, members: Members, width: int) -> "Pools | None":
        if z.shape[1] > 1 or len(members) < LEAST_CLUSTERS:
            return None
        tally = np.bincount(members.sizes)
        sizes = np.flatnonzero(tally)
        if LEAST_SAVING * width * len(sizes) > len(members) or z.min() != z.max():
            return None
        counts = np.zeros((len(sizes), width))
        counts[:, 0] = tally[sizes]
        return cls(sizes, counts.ravel())

    def factorise(
        self, z: Floats, rows: Floats, members: Members, job: Job
    ) -> tuple[Floats, Floats]:
        """Return the stand-ins' factors, and `within`."""
        width = rows.shape[1]
        grams, within = np.zeros((len(self.sizes), width, width)), np.zeros((width, width))
        for part in chunks(len(members), max(500_000 // width, LEAST_CLUSTERS)):
            job.report("fitting", part.start / len(members))
            some = members.part(part)
            factors, part_within = factorise(z, rows, some, job.again())
            pools, present = members_of(self.sizes.searchsorted(some.sizes), len(self.sizes))
            grams[present] += unit_grams(factors[:, 0], pools.rows, pools.offsets, job)[:, 1:, 1:]
            within += part_within
        # Scaled, so that a column with little between the clusters keeps its digits.
        norms = np.sqrt(np.diagonal(grams, axis1=1, axis2=2))[:, None, :]
        divisors = np.where(norms > 0, norms, 1.0)
        values, axes = np.linalg.eigh(grams / divisors / divisors.mT)
        tops = np.sqrt(np.maximum(values, 0))[:, :, None] * axes.mT * norms
        triangles = np.repeat(abs(z[0, 0]) * np.sqrt(self.sizes), width)
        stand_ins = np.column_stack([triangles, tops.reshape(-1, width)])
        return np.ascontiguousarray(stand_ins[:, None]), within
