"""Newton's method on a linear mixed model's deviance, with the clusters' factors on the workers.

The steps are those of `_kernels/mixed_optimum.pyx`, and the symbols those of `mixed_criterion.pyx`.
Each evaluation is one round of sums over the partitions, so the client holds no cluster.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from casewise._runtime import Job, chunks
from casewise._types import Floats
from casewise.dask_backend.graph import Parts
from casewise.dask_backend.least_squares import CACHED_NUMBERS
from casewise.dask_backend.mixed.factors import Clusters
from casewise.models.mixed.factors import profile_of
from casewise.models.triangles import invert_lower

MAX_STEPS, MAX_HALVINGS, MAX_RADIUS = 100, 30, 1000
TOLERANCE, NEAR = 1e-15, 1e-6  # of Newton's decrement
ROUNDING = 1e-13  # of the deviance, for each row
ZERO_SD, UNBOUNDED_SD = 1e-6, 1e10
Sums = list[Floats]


def _added(one: Sums, other: Sums) -> Sums:
    return one if not other else other if not one else list(map(np.add, one, other))


def _block_sums(factors: Floats, axes: Floats, lengths: Floats, metric: Floats) -> Sums:
    """log det V, and the sums of A, S, vec(U) vec(U)' and vec(S) vec(2 U metric' metric U' - S)'.

    The clusters are the last axis, along which NumPy is fast.
    """
    count, q, _ = factors.shape
    work = np.empty((q, q + factors.shape[2], count))  # [I + R D R', R, T]
    work[:, q:] = factors.transpose(1, 2, 0)
    r, t = work[:, q : 2 * q], work[:, 2 * q :]
    r[:] = np.einsum("ikg,kj->ijg", r, axes)
    work[:, :q] = np.einsum("ikg,jkg->ijg", r * lengths[:, None] ** 2, r) + np.eye(q)[:, :, None]
    log_det = np.zeros(())
    for j in range(q):  # Cholesky's elimination, which whitens R and T
        log_det += np.log(work[j, j]).sum()
        work[j] /= np.sqrt(work[j, j])
        work[j + 1 :] -= work[j, j + 1 : q, None] * work[j]
    s, u = np.einsum("kig,kjg->ijg", r, r), np.einsum("kig,kwg->iwg", r, t)
    weighted, flat = metric @ u, u.reshape(-1, count)
    partner = 2 * np.einsum("iwg,jwg->ijg", weighted, weighted) - s
    sj = s.reshape(-1, count) @ partner.reshape(-1, count).T
    return [log_det, (t @ t.mT).sum(axis=0), s.sum(axis=2), flat @ flat.T, sj]


def _sums(axes: Floats, lengths: Floats, metric: Floats, clusters: Clusters | None) -> Sums:
    total: Sums = []
    if clusters is not None:
        factors = clusters.factors
        with Job(1):
            for some in chunks(len(factors), max(CACHED_NUMBERS // factors[0].size, 256)):
                total = _added(total, _block_sums(factors[some], axes, lengths, metric))
    return total


def _profile_sums(roots: Floats, filler: Floats, clusters: Clusters | None) -> Sums:
    """The `filler` keeps a partition's part of A positive definite."""
    if clusters is None:
        return []
    with Job(1):
        log_dets, lowers = profile_of(clusters.factors, filler, roots, 1)
        return [log_dets, lowers @ lowers.mT - filler]


class Point(NamedTuple):
    """The deviance at the root axes * lengths. It is infinite where A is not positive definite."""

    axes: Floats
    lengths: Floats
    deviance: float
    lower: Floats
    sums: Sums

    @property
    def root(self) -> Floats:
        return self.axes * np.where(self.lengths > ZERO_SD, self.lengths, 0.0)

    @property
    def log_det(self) -> float:
        return float(self.sums[0])


@dataclass(frozen=True, eq=False)
class PartitionedDeviance:
    clusters: Parts  # each partition's `Clusters`, whose R is yet to be multiplied by `stretch`
    stretch: float
    within: Floats
    divisor: int
    reml: bool
    job: Job

    @property
    def _multiplicities(self) -> Floats:
        return np.append(np.full(len(self.within) - 1, float(self.reml)), self.divisor)

    def at(self, root: Floats, near: Floats) -> Point:
        """One term of the Hessian takes A's factor from a point `near` this one."""
        self.job.report("finding the variances", 0)
        axes, lengths, _ = np.linalg.svd(root)
        whole = np.hypot(1, lengths)
        axes, lengths = axes * whole, lengths / whole
        metric = np.sqrt(self._multiplicities)[:, None] * invert_lower(near)
        work = partial(_sums, self.stretch * axes, lengths, metric)
        (sums,) = self.clusters.map(work).reduced(_added).compute()
        lower, failed = linalg.lapack.dpotrf(self.within + sums[1], lower=True)
        if failed or not np.isfinite(lower).all():
            return Point(axes, lengths, np.inf, near, sums)
        deviance = sums[0] + 2 * self._multiplicities @ np.log(lower.diagonal())
        return Point(axes, lengths, float(deviance), lower, sums)

    def derivatives(self, point: Point) -> tuple[Floats, Floats]:
        """The gradient and Hessian, in the lower triangle of a change to diag(lengths)."""
        (_, _, s, uu, sj), q, width = point.sums, len(point.axes), len(self.within)
        inverse, multiplicities = invert_lower(point.lower), self._multiplicities
        blocks = uu.reshape(q, width, q, width).transpose(0, 2, 1, 3)
        changes = inverse @ (blocks + blocks.mT) @ inverse.T
        slope = 2 * s - np.einsum("ijrr,r->ij", changes, multiplicities)
        i, j = np.tril_indices(q)
        places = np.arange(width)
        weights = multiplicities[np.maximum.outer(places, places)]
        curvature = np.einsum("arc,brc->ab", changes[i, j] * weights, changes[i, j])
        sj = sj.reshape(q, q, q, q).transpose(3, 0, 1, 2)
        sj = sj + sj.transpose(1, 0, 2, 3)
        hessian = ((sj + sj.mT)[i, j][:, i, j] - curvature) * np.outer(*[point.lengths[j]] * 2)
        hessian += slope[np.ix_(i, i)] * (j[:, None] == j)
        return point.lengths[j] * slope[i, j], hessian

    def profile(self, lower: Floats, roots: Floats) -> tuple[Floats, Floats]:
        """As `profile_of` gives it for the rows divided by `lower`, which is A's factor nearby."""
        filler = lower @ lower.T / len(self.clusters)
        work = partial(_profile_sums, self.stretch * roots, filler)
        ((log_dets, grams),) = self.clusters.map(work).reduced(_added).compute()
        if not np.isfinite(log_dets).all():
            return log_dets, grams
        return log_dets, invert_lower(lower) @ np.linalg.cholesky(self.within + grams)


def _direction(gradient: Floats, hessian: Floats, radius: float) -> tuple[Floats, float, bool]:
    """The step, Newton's decrement, and whether this is a saddle, off which the step then moves."""
    values, vectors = np.linalg.eigh(hessian)
    # Data that do not identify a variance leave a flat direction, which is left alone.
    floor, slopes = 1e-10 * max(1.0, np.abs(values).max()), vectors.T @ gradient
    lengths = np.minimum(np.abs(slopes) / np.maximum(np.abs(values), floor), radius)
    decrement, falling = float(lengths @ np.abs(slopes)), values < -1e4 * floor
    lengths[falling] = np.maximum(lengths[falling], 0.25)
    return -vectors @ np.copysign(lengths, slopes), decrement, bool(falling.any())


def minimise(deviance: PartitionedDeviance, root: Floats, lower: Floats) -> tuple[Point, bool]:
    """From a start, and about A's factor there. Returns the minimum, and whether it was reached."""
    point, previous, radius = deviance.at(root, lower), np.inf, 1.0
    hidden = max(NEAR, ROUNDING * deviance.divisor)  # a gain that rounding can hide
    for _ in range(MAX_STEPS):
        if point.deviance == np.inf or np.linalg.norm(point.axes) > UNBOUNDED_SD:
            break
        step, decrement, saddle = _direction(*deviance.derivatives(point), radius)
        near = decrement < hidden and not saddle
        if near and (decrement < TOLERANCE or previous <= decrement < 1e-3 * NEAR):
            return point, True
        previous, change = decrement, np.zeros(root.shape)
        change[np.tril_indices(len(root))] = step
        for share in 0.5 ** np.arange(MAX_HALVINGS):
            moved = deviance.at(point.axes @ (np.diag(point.lengths) + share * change), point.lower)
            if moved.deviance < point.deviance + (hidden if near else -1e-4 * share * decrement):
                break
        else:
            return point, decrement < hidden
        point, radius = moved, min(max(2 * share * radius, 1.0), MAX_RADIUS)
    return point, False
