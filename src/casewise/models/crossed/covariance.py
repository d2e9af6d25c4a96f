"""Stacks of block-diagonal covariance matrices, and a quadratic's minimum over them."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from casewise._grouping import offsets_of
from casewise._types import Floats

MOST_NEWTON_STEPS = 12


class Blocks:
    """The layout of k x k matrices with a block for each term, whose factor has so many `levels`.

    As a vector, a matrix is its blocks' lower triangles, weighted so that lengths are kept.
    """

    def __init__(self, widths: Sequence[int], levels: Sequence[int]) -> None:
        ends = offsets_of(np.array(widths))
        self.slices = [slice(*pair) for pair in pairwise(ends)]
        self.wide = [block for block in self.slices if block.stop - block.start > 1]
        self.levels = np.repeat(np.array(levels, float), widths)  # for each column
        self.first, self.last = np.repeat(ends[:-1], widths), np.repeat(ends[1:] - 1, widths)
        self.size = len(self.first)
        self.i, self.j = np.nonzero(np.tril(self.first[:, None] == self.first))
        self.weights = np.where(self.i == self.j, 1.0, np.sqrt(2))

    def __len__(self) -> int:
        return len(self.i)

    def vector(self, matrices: Floats) -> Floats:
        return matrices[..., self.i, self.j] * self.weights

    def matrix(self, vectors: Floats) -> Floats:
        """Turn vectors into symmetric matrices, ignoring any entries after those of the blocks."""
        out = np.zeros((len(vectors), self.size, self.size))
        out[:, self.i, self.j] = out[:, self.j, self.i] = vectors[:, : len(self)] / self.weights
        return out

    def eigh(self, matrices: Floats) -> tuple[Floats, Floats]:
        """Return each block's eigenvalues in ascending order, and its eigenvectors."""
        values = np.einsum("uii->ui", matrices).copy()
        axes = np.zeros(matrices.shape) + np.eye(self.size)
        for block in self.wide:
            values[:, block], axes[:, block, block] = np.linalg.eigh(matrices[:, block, block])
        return values, axes

    def congruence(self, turns: Floats, more: int = 0) -> Floats:
        """Return K with vector(N X N') = K vector(X), for each N.

        It leaves `more` further entries as they are.
        """
        i, j, m = self.i, self.j, len(self)
        by_i, by_j = turns[:, i], turns[:, j]
        out = np.zeros((len(turns), m + more, m + more)) + np.eye(m + more)
        out[:, :m, :m] = by_i[:, :, i] * by_j[:, :, j] + by_i[:, :, j] * by_j[:, :, i]
        out[:, :m, :m] *= self.weights[:, None] * self.weights / 2
        return out

    def nearest(self, vectors: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the nearest positive semi-definite matrices, and the originals' eigensystems."""
        values, axes = self.eigh(self.matrix(vectors))
        nearest = vectors.copy()
        nearest[:, : len(self)] = self.vector(axes * np.maximum(values, 0)[:, None] @ axes.mT)
        return nearest, values, axes


def times(matrices: Floats, vectors: Floats) -> Floats:
    return np.asarray((matrices @ vectors[:, :, None])[:, :, 0])


def gains_of(steps: Floats, gradients: Floats, hessians: Floats) -> Floats:
    return np.asarray(-(steps * (gradients + times(hessians, steps) / 2)).sum(axis=1))


def constrained_minimum(
    blocks: Blocks, points: Floats, gradients: Floats, hessians: Floats
) -> Floats:
    """Minimise each convex quadratic about its point over the positive semi-definite matrices."""
    free = points - np.linalg.solve(hessians, gradients[:, :, None])[:, :, 0]
    outside = np.flatnonzero((blocks.eigh(blocks.matrix(free))[0] < 0).any(axis=1))
    if len(outside):
        free[outside] = _on_the_boundary(
            blocks, points[outside], gradients[outside], hessians[outside]
        )
    return np.asarray(free)


def _on_the_boundary(blocks: Blocks, points: Floats, gradients: Floats, hessians: Floats) -> Floats:
    """Find the matrix whose positive part is the minimum, by a semismooth Newton's method.

    Its negative part is then minus the gradient there. That search can cycle, so the best is kept,
    of which the first is a safe step along the gradient.
    """
    count = points.shape[1]
    steepest = np.abs(hessians).sum(axis=2).max(axis=1, keepdims=True)
    best = blocks.nearest(points - gradients / steepest)[0]
    most = gains_of(best - points, gradients, hessians)
    active, whole = np.arange(len(points)), points - gradients
    for _ in range(MOST_NEWTON_STEPS):
        positive, values, axes = blocks.nearest(whole)
        steps, bends = positive - points[active], hessians[active]
        gains = gains_of(steps, gradients[active], bends)
        misses = gradients[active] + times(bends, steps) + whole - positive
        going = (misses**2).sum(axis=1) > 1e-10 * (steps**2).sum(axis=1) + 1e-22
        better = (gains > most[active]) | ~going
        best[active[better]], most[active[better]] = positive[better], gains[better]
        if not going.any():
            break
        active, values, bends = active[going], values[going], bends[going]
        first, second = values[:, blocks.i], values[:, blocks.j]
        slopes = np.ones((len(active), count))
        slopes[:, : len(blocks)] = (np.maximum(first, 0) + np.maximum(second, 0)) / (
            np.abs(first) + np.abs(second) + 1e-300
        )
        turn = blocks.congruence(axes[going], count - len(blocks))
        kept = turn * slopes[:, None] @ turn.mT
        jacobian = bends @ kept + np.eye(count) - kept
        whole = whole[going] - np.linalg.solve(jacobian, misses[going, :, None])[:, :, 0]
    return best
