"""Generalised estimating equations, with each cluster's dense covariance and each pair of rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from scipy import optimize

from casewise._types import Array, Floats, Ints


@dataclass(frozen=True)
class Gee:
    """A point holds the coefficients, the dispersion and the correlations, in that order."""

    y: Floats
    X: Floats
    groups: Array
    waves: Ints  # counted from 0
    weights: Floats
    offset: Floats
    mean: Callable[[Array], Array]  # of the linear predictor, which may be complex
    variance: Callable[[Array], Array]  # of the mean
    structure: str

    def without(self, rows: Ints) -> "Gee":
        names = ("y", "X", "groups", "waves", "weights", "offset")
        return replace(self, **{name: np.delete(vars(self)[name], rows, axis=0) for name in names})

    def correlation(self, alpha: Array, first: int, second: int) -> complex:
        earlier, later = sorted([self.waves[first], self.waves[second]])
        if first == second or self.structure == "independent":
            return float(first == second)
        if self.structure == "unstructured":
            return complex(alpha[later * (later - 1) // 2 + earlier])
        return complex(alpha[0] ** (later - earlier if self.structure == "ar1" else 1))

    def by_cluster(self, point: Floats) -> tuple[Floats, Floats]:
        """Return each cluster's equations, and its information on the coefficients."""
        p, w = self.X.shape[1], self.weights
        eta, dispersion, alpha = self.X @ point[:p] + self.offset, point[p], point[p + 1 :]
        gaps, variances = self.y - self.mean(eta), self.variance(self.mean(eta))
        D, r = self.X * self.mean(eta + 1e-30j).imag[:, None] * 1e30, gaps / np.sqrt(variances)
        lines, informations = [], []
        for label in np.unique(self.groups):
            own = np.flatnonzero(self.groups == label).tolist()
            R = np.array([[self.correlation(alpha, i, j).real for i in own] for j in own])
            sds = np.sqrt(variances[own] / w[own])
            weighted = np.linalg.solve(R * np.outer(sds, sds), D[own])
            of_alpha = np.zeros(len(alpha))
            for i, j in combinations(own, 2):
                slopes = [
                    self.correlation(a, i, j).imag for a in alpha + 1e-30j * np.eye(len(alpha))
                ]
                gap = r[i] * r[j] - dispersion * self.correlation(alpha, i, j).real
                of_alpha += w[i] * w[j] * gap * np.array(slopes) * 1e30
            lines.append([*gaps[own] @ weighted, w[own] @ (r[own] ** 2 - dispersion), *of_alpha])
            informations.append(weighted.T @ D[own])
        return np.array(lines), np.array(informations)

    def total(self, point: Floats) -> Floats:
        return np.asarray(self.by_cluster(point)[0].sum(axis=0))

    def solve(self, start: Floats) -> Floats:
        return np.asarray(optimize.root(self.total, start, tol=1e-13).x)

    def sandwich(self, point: Floats) -> Floats:
        equations, informations = self.by_cluster(point)
        steps = np.linalg.solve(informations.sum(axis=0), equations[:, : self.X.shape[1]].T)
        return np.asarray(steps @ steps.T)

    def one_step(self, point: Floats, deleted: Ints) -> Floats:
        """Return the full fit less one Newton step on the other rows, in all the parameters."""
        rest, moves = self.without(deleted), 1e-5 * np.eye(len(point))
        columns = [(rest.total(point + move) - rest.total(point - move)) / 2e-5 for move in moves]
        return np.asarray(np.linalg.solve(np.column_stack(columns), rest.total(point)))
