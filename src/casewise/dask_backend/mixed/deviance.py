"""The profiled deviance and its derivatives, from sums over clusters that may lie anywhere.

The symbols are those of `_kernels/mixed/mixed_criterion.pyx`, which needs all the clusters at hand.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from casewise._grouping import group, members_of
from casewise._runtime import Job, chunks
from casewise._types import Floats
from casewise.core.triangles import invert_lower, triangle
from casewise.dask_backend.least_squares import CACHED_NUMBERS
from casewise.models.mixed.optimum import profile_of

LEAST_MERGED = 50  # clusters, so that the loop over their designs is short
ZERO_SD = 1e-6  # beside the residual's; any less is the boundary itself
FILLER = 1e-3  # of A: far above its rounding, and too little to add to that
Sums = list[Floats]


class WeightedFactors(NamedTuple):
    """Factors [R T] that each stand for `counts` clusters with the same R.

    The cross-products of a factor's T are the sum of those clusters'.
    """

    factors: Floats
    counts: Floats

    @classmethod
    def of(cls, factors: Floats, count: float = 1.0) -> "WeightedFactors":
        """Let each cluster stand for `count` clusters like itself."""
        if count != 1:
            q = factors.shape[1]
            factors = np.concatenate([factors[:, :, :q], factors[:, :, q:] * count**0.5], axis=2)
        return cls(factors, np.full(len(factors), count))

    @classmethod
    def joined(cls, parts: "list[WeightedFactors]") -> "WeightedFactors":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    @classmethod
    def merged(cls, factors: Floats) -> "WeightedFactors":
        """Merge the clusters that share an R into as many as T has entries, which loses nothing.

        Under a random intercept without weights, all the clusters of one size have one R.
        """
        (count, q, _), entries = factors.shape, factors[0, :, len(factors[0]) :].size
        designs = np.ascontiguousarray(factors[:, :, :q]).reshape(count, -1)
        by_design = group(designs.view(f"V{designs[0].nbytes}")[:, 0], "")
        members, _ = members_of(by_design.codes, len(by_design.labels))
        many = members.sizes > max(entries, LEAST_MERGED)
        parts = [cls.of(factors[~many[by_design.codes]])]
        for design in np.flatnonzero(many).tolist():
            alike = factors.take(members.part(slice(design, design + 1)).rows, axis=0)
            few = alike[:entries].copy()
            few[:, :, q:] = triangle(alike[:, :, q:].reshape(-1, entries)).reshape(entries, q, -1)
            parts.append(cls(few, np.full(entries, len(alike) / entries)))
        return cls.joined(parts)


def added(one: Sums, other: Sums) -> Sums:
    return list(map(np.add, one, other)) if one and other else one or other


def _block_sums(
    factors: Floats, counts: Floats, axes: Floats, lengths: Floats, metric: Floats
) -> Sums:
    """Return the sums over some clusters that give the deviance and its derivatives.

    They are those of log det V, A, S, vec(U) vec(U)' and vec(S) vec(2 U metric' metric U' - S)'.
    The work has the clusters on its last axis, along which NumPy is fast.
    """
    count, q, _ = factors.shape
    work = np.empty((q, q + factors.shape[2], count))  # [I + R D R', R, T]
    work[:, q:] = factors.transpose(1, 2, 0)
    r, t = work[:, q : 2 * q], work[:, 2 * q :]
    r[:] = np.einsum("ikg,kj->ijg", r, axes)
    work[:, :q] = np.einsum("ikg,jkg->ijg", r * lengths[:, None] ** 2, r) + np.eye(q)[:, :, None]
    log_det = np.zeros(())
    for j in range(q):  # Cholesky's elimination, which whitens R and T
        log_det += (counts * np.log(work[j, j])).sum()
        work[j] /= np.sqrt(work[j, j])
        work[j + 1 :] -= work[j, j + 1 : q, None] * work[j]
    s, u = np.einsum("kig,kjg->ijg", r, r), np.einsum("kig,kwg->iwg", r, t)
    weighted, flat = metric @ u, u.reshape(-1, count)
    partner = 2 * np.einsum("iwg,jwg->ijg", weighted, weighted) - counts * s
    sj = s.reshape(-1, count) @ partner.reshape(-1, count).T
    return [log_det, (t @ t.mT).sum(axis=0), s @ counts, flat @ flat.T, sj]


def _sums(axes: Floats, lengths: Floats, metric: Floats, clusters: WeightedFactors) -> Sums:
    (factors, counts), total = clusters, Sums()
    for some in chunks(len(factors), max(CACHED_NUMBERS // factors[0].size, 256)):
        total = added(total, _block_sums(factors[some], counts[some], axes, lengths, metric))
    return total


def _profile_sums(roots: Floats, filler: Floats, clusters: WeightedFactors) -> Sums:
    """Sum log det V and A at each root. The `filler` keeps this part of A positive definite."""
    (factors, counts), q = clusters, roots.shape[1]
    log_dets, lowers = profile_of(factors, filler, roots, 1)
    loaded = factors[counts != 1, :, :q] @ roots[:, None]
    log_dets += np.linalg.slogdet(np.eye(q) + loaded @ loaded.mT)[1] @ (counts[counts != 1] - 1)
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
class Deviance:
    summed: Callable[[Callable[[WeightedFactors], Sums]], Sums]  # over all the clusters
    stretch: float  # by which their R is yet to be multiplied
    within: Floats
    divisor: int
    reml: bool
    job: Job

    @property
    def _multiplicities(self) -> Floats:
        return np.append(np.full(len(self.within) - 1, float(self.reml)), self.divisor)

    def at(self, root: Floats, near: Floats) -> Point:
        """Evaluate the deviance. One term of the Hessian uses `near`, A's factor nearby."""
        self.job.report("finding the variances", 0)
        axes, lengths, _ = np.linalg.svd(root)
        whole = np.hypot(1, lengths)
        axes, lengths = axes * whole, lengths / whole
        metric = np.sqrt(self._multiplicities)[:, None] * invert_lower(near)
        sums = self.summed(partial(_sums, self.stretch * axes, lengths, metric))
        lower, failed = linalg.lapack.dpotrf(self.within + sums[1], lower=True)
        if failed or not np.isfinite(lower).all():
            return Point(axes, lengths, np.inf, near, sums)
        deviance = sums[0] + 2 * self._multiplicities @ np.log(lower.diagonal())
        return Point(axes, lengths, float(deviance), lower, sums)

    def derivatives(self, point: Point) -> tuple[Floats, Floats]:
        """Return the gradient and Hessian in the lower triangle of a change to diag(lengths)."""
        (_, _, s, uu, sj), q, width = point.sums, len(point.axes), len(self.within)
        inverse, multiplicities = invert_lower(point.lower), self._multiplicities
        blocks = uu.reshape(q, width, q, width).transpose(0, 2, 1, 3)
        changes = inverse @ (blocks + blocks.mT) @ inverse.T
        slope = 2 * s - np.einsum("ijrr,r->ij", changes, multiplicities)
        (i, j), places = np.tril_indices(q), np.arange(width)
        weights = multiplicities[np.maximum.outer(places, places)]
        curvature = np.einsum("arc,brc->ab", changes[i, j] * weights, changes[i, j])
        sj = sj.reshape(q, q, q, q).transpose(3, 0, 1, 2)
        sj = sj + sj.transpose(1, 0, 2, 3)
        hessian = ((sj + sj.mT)[i, j][:, i, j] - curvature) * np.outer(*[point.lengths[j]] * 2)
        hessian += slope[np.ix_(i, i)] * (j[:, None] == j)
        return point.lengths[j] * slope[i, j], hessian

    def profile(self, lower: Floats, roots: Floats) -> tuple[Floats, Floats]:
        """Return what `profile_of` gives for the rows divided by `lower`, A's factor nearby."""
        filler = FILLER * lower @ lower.T
        log_dets, grams = self.summed(partial(_profile_sums, self.stretch * roots, filler))
        if not np.isfinite(log_dets).all():
            return log_dets, grams
        return log_dets, invert_lower(lower) @ np.linalg.cholesky(self.within + grams)
