"""Overturning a least-squares, logistic or Poisson coefficient, by a refit for every set."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from casewise._types import Bools, Floats, Ints


class Tests(NamedTuple):
    """The test without each set. It is NaN where the coefficient or its error is not estimable."""

    estimate: Floats
    se: Floats
    critical: Floats


@dataclass(frozen=True)
class Finding:
    """A test of the first column of X. `units` and any `clusters` and `factors` count from 0."""

    y: Floats
    X: Floats
    weights: Floats
    units: Ints
    factors: Sequence[Ints] = ()
    vcov: str | None = None
    clusters: Ints | None = None
    alpha: float = 0.05

    def kept_without(self, sets: Sequence[Sequence[int]]) -> Bools:
        present = np.ones((len(sets), self.units.max() + 1), bool)
        np.put_along_axis(present, np.array(sets, np.intp), False, axis=1)
        return present[:, self.units]

    def tests(self, sets: Sequence[Sequence[int]]) -> Tests:
        """Refit and test without each set. The sets must have one size."""
        kept = self.kept_without(sets)
        roots = np.sqrt(self.weights) * kept
        design = np.hstack([self.X, *map(_dummies, self.factors)])
        X = design / np.linalg.norm(design, axis=0).clip(1e-300) * roots[:, :, None]
        inverse = np.linalg.pinv(X, rtol=1e-10)
        hats = np.einsum("sij,sji->si", X, inverse)
        resid = self.y * roots - (X @ (inverse @ (self.y * roots)[:, :, None]))[:, :, 0]
        df = kept.sum(axis=1) - hats.sum(axis=1).round()
        valid = (np.abs(np.vecdot(inverse[:, 0], X[:, :, 0]) - 1) < 1e-8) & (df > 0)
        pulls = np.where(valid[:, None], inverse[:, 0], np.nan) / np.linalg.norm(self.X[:, 0])
        with np.errstate(divide="ignore", invalid="ignore"):
            if self.vcov is None:
                variance = (pulls**2).sum(axis=1) * (resid**2).sum(axis=1) / df
            else:
                variance, df = self._sandwich(kept, pulls, resid, hats, df)
        critical = stats.t.isf(self.alpha / 2, df)
        return Tests(np.vecdot(pulls, self.y * roots), np.sqrt(variance), critical)

    def _sandwich(
        self, kept: Bools, pulls: Floats, resid: Floats, hats: Floats, df: Floats
    ) -> tuple[Floats, Floats]:
        counted = kept.copy()  # singletons count for nothing
        for codes in [*self.factors] * min(kept.shape[1], 30):
            counted &= (counted @ _dummies(codes))[:, codes] > 1
        n, scores = counted.sum(axis=1), pulls * resid
        if self.clusters is None:
            power = {"HC2": 1, "HC3": 2}.get(str(self.vcov), 0)
            alone = (hats > 1 - 1e-9) & bool(power)
            squares = np.where(alone, 0, scores**2 / (1 - hats) ** power).sum(axis=1)
            lost = (alone & (np.abs(pulls) > 1e-7 * np.abs(pulls).max(axis=1)[:, None])).any(axis=1)
            return np.where(lost, np.nan, squares) * (n / df if self.vcov == "HC1" else 1), df
        within = _dummies(self.clusters)
        G, parameters = np.count_nonzero(counted @ within, axis=1), n - df
        if self.factors:
            effects = np.hstack([*map(_dummies, self.factors)]) * counted[:, :, None]
            absorbed, crossed = np.linalg.matrix_rank(effects), 1
            for codes in self.factors:
                met = np.count_nonzero((_dummies(codes).T * counted[:, None]) @ within, axis=2)
                crossed += (met.max(axis=1) > 1) * (np.count_nonzero(met, axis=1) - 1)
            parameters += np.minimum(absorbed, crossed) - absorbed
        factor = G / (G - 1) * (n - 1) / (n - parameters)
        return np.where(G > 1, factor * ((scores @ within) ** 2).sum(axis=1), np.nan), G - 1.0

    def margins(self, sets: Sequence[Sequence[int]], goal: str) -> Floats:
        """Return each set's margin, which is negative where removing the set reaches the goal."""
        full, refits = self.tests([[]]), self.tests(sets)
        signed, reach = np.sign(full.estimate) * refits.estimate, refits.critical * refits.se
        if goal == "significance":
            side = np.sign(np.abs(full.estimate) - full.critical * full.se)
            return np.asarray(side * (np.abs(refits.estimate) - reach))
        return np.asarray(signed + reach * (goal == "reverse"))

    def smallest(self, goal: str, most: int) -> int | None:
        """Return the size of the smallest set that reaches the goal, if it is at most `most`."""
        for size in range(1, most + 1):
            sets = list(itertools.combinations(range(self.units.max() + 1), size))
            if (self.margins(sets, goal) < 0).any():
                return size
        return None

    def greedy(self, goal: str, most: int) -> list[int]:
        """Remove, one at a time, the unit that leaves the least margin."""
        removed: list[int] = []
        while len(removed) < most and not self.margins([removed], goal)[0] < 0:
            others = [unit for unit in range(self.units.max() + 1) if unit not in removed]
            margins = self.margins([[*removed, unit] for unit in others], goal)
            removed.append(others[int(np.nanargmin(margins))])
        return removed


@dataclass(frozen=True)
class CountFinding(Finding):
    """The same test in a logistic or a Poisson regression. `weights` are the prior weights."""

    is_logistic: bool = True

    def refits(self, sets: Sequence[Sequence[int]], held: bool = False) -> tuple[Floats, Floats]:
        """Return the coefficients and the information without each set, or NaN if infinite.

        If the first coefficient is `held`, it is 0.
        """
        weights, X = self.weights * self.kept_without(sets), self.X[:, int(held) :]
        coef, ridge = np.zeros((len(sets), X.shape[1])), 1e-300 * np.eye(X.shape[1])
        for _ in range(80):
            eta = coef @ X.T
            means = special.expit(eta) if self.is_logistic else np.exp(eta.clip(max=300))
            variances = means * special.expit(-eta) if self.is_logistic else means
            information = (X.T * (weights * variances)[:, None]) @ X + ridge
            scores = (weights * (self.y - means)) @ X
            steps = (np.linalg.pinv(information, 1e-13, True) @ scores[:, :, None])[:, :, 0]
            longest = (np.abs(steps @ X.T) * (weights > 0)).max(axis=1, initial=0)
            coef += steps / np.maximum(longest / 2, 1)[:, None]
            if longest.max() < 1e-10:
                break
        scales = np.sqrt(np.einsum("sii->si", information))
        least = np.linalg.eigvalsh(information / scales[:, :, None] / scales[:, None])
        coef[(longest > 1e-6) | (least.min(axis=1, initial=1) < 1e-10)] = np.nan
        return np.hstack([np.zeros((len(sets), int(held))), coef]), information

    def tests(self, sets: Sequence[Sequence[int]]) -> Tests:
        coef, information = self.refits(sets)
        errors = np.sqrt(np.abs(np.linalg.pinv(information, 1e-15, True)[:, 0, 0]))
        return Tests(coef[:, 0], errors, np.full(len(sets), stats.norm.isf(self.alpha / 2)))


def _dummies(codes: Ints) -> Floats:
    return np.eye(codes.max() + 1)[codes]


def largest_fall(column: Floats, others: Floats, units: Ints, debits: Floats, size: int) -> float:
    """Return the most that `size` units lower the column's residual sum of squares, less debits."""
    sets = np.array(list(itertools.combinations(range(len(debits)), size)))
    kept = (units[:, None] != sets[:, None]).all(axis=2)
    X, y = others * kept[:, :, None], column * kept
    left, values, _ = np.linalg.svd(X, full_matrices=False)
    left *= (values > 1e-10 * np.abs(others).max(initial=0))[:, None]  # not what rounding leaves
    resid = y - (left @ (left.mT @ y[:, :, None]))[:, :, 0]
    return float((column @ column - (resid**2).sum(axis=1) - debits[sets].sum(axis=1)).max())
