"""Refits in linear time with a sandwich covariance, for a model whose rows' terms add."""

from abc import abstractmethod
from dataclasses import replace
from functools import cached_property

import numpy as np

from casewise._grouping import Members
from casewise._kernels.deletion.small_systems import solve_each
from casewise._runtime import Job, chunks
from casewise._types import Bools, Floats, Ints
from casewise.core.estimates import Refits
from casewise.core.intersections import intersect
from casewise.core.operators import single_rows
from casewise.models.expansion import CHUNK_DOUBLES, LEAST_PIVOT, Solved, Summable, Sums

SINGULAR = 1e-12  # of the meat's largest eigenvalue. A row with its own dummy leaves less


class RowSums(Summable):
    """Sums in which each row has its own term."""

    rank: int  # the coefficients, which come first in a point

    @abstractmethod
    def of_units(self, units: Members, points: Floats, job: Job) -> Sums:
        """Return the sums over unit k at point k."""

    def rest(self, units: Members, points: Floats, whole: Sums, job: Job) -> Sums:
        return whole.less(self.of_units(units, points, job))

    def bread(self, solved: Solved) -> Floats:
        """Return the inverse information on the coefficients, at the full fit's dispersion."""
        return solved.inverses


class Sandwiched(Summable):
    """It adds the meat to `matrices`: the clusters' squared scores, whitened by those of the fit.

    With no clusters, each row is one. The covariance has no small-sample factor.
    """

    def __init__(self, sums: RowSums, clusters: Members | None) -> None:
        self.sums, self.order, self.rows, self.given = sums, sums.order, sums.rows, clusters
        self.width = sums.width + sums.rank**2
        self.mean_size = sums.rows / len(clusters) if clusters else 1.0
        self.row_cost = 2 * sums.row_cost + 200 / self.mean_size

    @cached_property
    def clusters(self) -> Members:
        return self.given or single_rows(self.rows)

    @cached_property
    def _cluster_of(self) -> Ints:
        codes = np.empty(self.rows, np.intp)
        codes[self.clusters.rows] = self.clusters.owners
        return codes

    @cached_property
    def _roots(self) -> tuple[Floats, Floats, Bools]:
        """A root of the fit's meat, the matrix that whitens a score, and where that meat is 0."""
        values, axes = np.linalg.eigh(self._meat(np.zeros(self.order), Job(1)))
        empty = values <= SINGULAR * values[-1]
        roots = np.sqrt(np.where(empty, values[-1], values))
        return axes * roots, axes / roots, empty

    def unit_cost(self, sizes: Ints) -> Floats:
        return self.sums.unit_cost(sizes) * 2 + self.mean_size * self.sums.row_cost

    def _scores(self, units: Members, points: Floats, job: Job) -> Floats:
        return self.sums.of_units(units, points, job).scores[:, : self.sums.rank]

    def _meat(self, point: Floats, job: Job) -> Floats:
        meat, each = np.zeros((self.sums.rank,) * 2), max(CHUNK_DOUBLES // self.sums.width, 16)
        for part in chunks(len(self.clusters), each):
            job.report("refitting", 0.0)
            some = self.clusters.part(part)
            scores = self._scores(some, np.tile(point, (len(some), 1)), job)
            meat += scores.T @ scores
        return meat

    def slopes(self) -> Floats:
        return self.sums.slopes()

    def totals(self, points: Floats, job: Job) -> Sums:
        totals, whiten = self.sums.totals(points, job), self._roots[1]
        meats = [(whiten.T @ self._meat(point, job) @ whiten).ravel() for point in points]
        return totals._replace(matrices=np.hstack([totals.matrices, meats]))

    def rest(self, units: Members, points: Floats, whole: Sums, job: Job) -> Sums:
        pieces, whiten = intersect(units, self._cluster_of, self.clusters), self._roots[1]
        at = np.repeat(points, np.diff(pieces.unit_offsets), axis=0)
        taken = self._scores(pieces.members, at, job) @ whiten
        # A cluster whose score was taken + left now has only what is left.
        partners, cut = taken.copy(), np.flatnonzero(~pieces.whole)
        if len(cut):
            full = self._scores(self.clusters.take(pieces.cluster[cut]), at[cut], job) @ whiten
            partners[cut] = 2 * full - taken[cut]
        meats = pieces.sum_by_unit(taken[:, :, None] * partners[:, None])
        meats = (meats + meats.mT).reshape(len(units), -1) / 2
        lost = self.sums.of_units(units, points, job)
        return whole.less(lost._replace(matrices=np.hstack([lost.matrices, meats])))

    def refits(self, solved: Solved, units: Members) -> tuple[Refits, Bools]:
        p = self.sums.rank
        extras, meats = map(np.ascontiguousarray, np.hsplit(solved.extras, [-p * p]))
        halves = self.sums.bread(solved._replace(extras=extras)) @ self._roots[0]
        refits, accepted = self.sums.refits(solved._replace(extras=extras), units)
        filled = meats + np.diag(self._roots[2]).ravel()
        accepted &= (solve_each(filled, refits.steps)[1] > LEAST_PIVOT).all(axis=1)
        return replace(refits, cov=halves @ meats.reshape(-1, p, p) @ halves.mT), accepted
