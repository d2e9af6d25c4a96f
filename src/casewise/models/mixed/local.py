"""Derivatives of a linear mixed model's ML likelihood, for local influence.

The parameters are the whitened coefficients, a lower-triangular change to the root in its own
axes, and the logarithm of the residual variance. In the root, a fit on the boundary is still a
stationary point, so its curvature is that of the constrained fit. The residual variance is 1.
"""

import numpy as np

from casewise._types import Floats, Ints
from casewise.models.mixed.factors import ClusterFactors

NUDGE = 1e-5


class MixedDerivatives:
    def __init__(self, data: ClusterFactors) -> None:
        self.data, self.q, self.n = data, len(data.root), len(data.rows)
        axes, lengths, _ = np.linalg.svd(data.root)
        self.axes, self.root = axes * np.hypot(1, lengths), axes * lengths
        self.lower = np.tril_indices(self.q)
        self.p = len(data.within) - 1
        self.fitted = np.append(np.zeros(self.p), np.sqrt(self.n))  # rows @ fitted is the residual

    def _between(self, root: Floats) -> tuple[Floats, Floats]:
        """Return each cluster's [R T] whitened, and its log det V."""
        scaled = self.data.factors[:, :, : self.q] @ root
        lower = np.linalg.cholesky(np.eye(self.q) + scaled @ scaled.mT)
        log_det = 2 * np.log(np.diagonal(lower, axis1=1, axis2=2)).sum(axis=1)
        return np.asarray(np.linalg.solve(lower, self.data.factors)), log_det

    def _scores(
        self, root: Floats, combination: Floats, variance: float, within: Floats, sizes: Ints | int
    ) -> Floats:
        """Return the scores of each cluster, or their total.

        `within` is the within-cluster Gram matrix times `combination`, for each cluster or in
        total.
        """
        white, q = self._between(root)[0], self.q
        products = np.einsum("gki,gk->gi", white, white[:, :, q:] @ combination)
        u, design = products[:, :q], white[:, :, :q]
        by_root = (
            self.axes.T @ (u[:, :, None] * u[:, None, :] / variance - design.mT @ design) @ root
        )
        parts = [products[:, q:], by_root[:, *self.lower]]
        if within.ndim == 1:
            parts = [part.sum(axis=0, keepdims=True) for part in parts]
        pulled = (parts[0] + within) / variance
        return np.column_stack([pulled[:, :-1], parts[1], (pulled @ combination - sizes) / 2])

    def information(self) -> Floats:
        """Return the observed information, by central differences of the exact score."""

        def score(point: Floats) -> Floats:
            change = np.zeros((self.q, self.q))
            change[self.lower] = point[self.p : -1]
            combination = self.fitted - np.append(point[: self.p], 0)
            root, within = self.root + self.axes @ change, self.data.within @ combination
            return np.asarray(self._scores(root, combination, np.exp(point[-1]), within, self.n)[0])

        nudges = NUDGE * np.eye(self.p + len(self.lower[0]) + 1)
        differences = np.array([score(-nudge) - score(nudge) for nudge in nudges]) / (2 * NUDGE)
        return np.asarray((differences + differences.T) / 2)

    def of_clusters(self) -> tuple[Floats, Floats]:
        """Return each cluster's score, and its log-likelihood."""
        data, sizes = self.data, self.data.members.sizes
        rows, tops = data.rows[data.members.rows], data.factors[:, :, self.q :]
        within = np.add.reduceat(rows * (rows @ self.fitted)[:, None], data.members.offsets[:-1])
        within -= np.einsum("gki,gk->gi", tops, tops @ self.fitted)
        scores = self._scores(self.root, self.fitted, 1.0, within, sizes)
        squares = 2 * scores[:, -1] + sizes
        return scores, -(sizes * np.log(2 * np.pi) + self._between(self.root)[1] + squares) / 2

    def of_responses(self, cluster_of: Ints) -> Floats:
        """Return the score's derivative in each weighted response."""
        data, q, white = self.data, self.q, self._between(self.root)[0]
        products = white[:, :, :q].mT @ white  # Z' inv(V) [Z X y]
        explained = self.root @ self.root.T @ products
        pulled = np.column_stack([data.z, data.rows])  # becomes inv(V) [Z X y]
        for k in range(q):
            pulled -= data.z[:, k, None] * explained[cluster_of, k]
        u = (products[:, :, q:] @ self.fitted)[cluster_of]
        (i, j), of_z = self.lower, pulled[:, :q]
        by_root = (of_z @ self.axes)[:, i] * (u @ self.root)[:, j]
        by_root += (u @ self.axes)[:, i] * (of_z @ self.root)[:, j]
        return np.column_stack([pulled[:, q:-1], by_root, pulled[:, q:] @ self.fitted])
