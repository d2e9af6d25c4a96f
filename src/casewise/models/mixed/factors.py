"""A linear mixed model reduced to one small factor for each cluster."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from casewise._grouping import Members
from casewise._kernels.mixed import mixed_rows
from casewise._runtime import Job, fixed_parts
from casewise._stored import Stored, freeze
from casewise._types import Floats, Ints


@dataclass(frozen=True, eq=False)
class ClusterFactors(Stored, tag="mixed data"):
    """The weighted data, where var(y) is proportional to I + z @ root @ root.T @ z.T.

    See `_kernels/mixed/mixed_rows.pyx` for `factors` and `within`. Where they are not given, they
    are computed when first read: the deletion of whole clusters needs neither.
    """

    z: Floats
    rows: Floats
    members: Members
    _factors: Floats | None
    _within: Floats | None
    root: Floats
    _renamed: ClassVar = {"factors": "_factors", "within": "_within"}
    _shapes: ClassVar = {
        "z": "n q",
        "rows": "n w",
        "members.rows": "n <n",
        "members.offsets": "g+1",
        "_factors": "g q q+w",
        "_within": "w w",
        "root": "q q",
    }

    @cached_property
    def _factored(self) -> tuple[Floats, Floats]:
        if self._factors is not None and self._within is not None:
            return self._factors, self._within
        with Job(1) as job:
            factors, within = factorise(self.z, self.rows, self.members, job)
        return freeze(factors), freeze(within)

    @property
    def factors(self) -> Floats:
        return self._factored[0]

    @property
    def within(self) -> Floats:
        return self._factored[1]

    def whiten(
        self,
        pieces: Members,
        part_of: Ints,
        job: Job,
        rows: Floats | None = None,
        added: bool = False,
    ) -> Floats:
        """Whiten each piece. Other `rows` may be given if every piece is a whole cluster."""
        rows = self.rows if rows is None else rows
        out = np.empty((len(pieces.rows), rows.shape[1]))
        factors = self.factors if (part_of >= 0).any() else None
        mixed_rows.whiten(
            self.z, rows, self.root, factors, pieces.rows, pieces.offsets, part_of, out,
            job.threads, added,
        )  # fmt: skip
        return out


def factorise(z: Floats, rows: Floats, members: Members, job: Job) -> tuple[Floats, Floats]:
    q, width = z.shape[1], rows.shape[1]
    factors = np.empty((len(members), q, q + width))
    within = np.zeros((fixed_parts(len(members.rows), 2000, width**2), width, width))
    cost = members.sizes * (10 * q + width * (q + width / 10) / 2)
    for batch in job.batches("fitting", len(members), cost):
        offsets = members.offsets[batch.start : batch.stop + 1]
        mixed_rows.factor_clusters(
            z, rows, members.rows, offsets, factors[batch], within, job.threads
        )
    return factors, within.sum(axis=0)


def modes_of(factors: Floats, root: Floats) -> Floats:
    """Return each cluster's predicted effects for z @ root. The last column is the response."""
    loaded = factors[:, :, : len(root)] @ root
    pulls = loaded.mT @ factors[:, :, -1:]
    return np.asarray(np.linalg.solve(np.eye(len(root)) + loaded.mT @ loaded, pulls)[:, :, 0])
