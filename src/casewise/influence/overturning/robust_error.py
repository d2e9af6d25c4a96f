"""Bounds on a coefficient's robust standard error, after any k units are removed.

The error is the root of a factor times the clusters' squared scores, over z'z. With the other
coefficients held, the squares change by a sum over the removed units. The rest is bounded by how
far those coefficients can move.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from casewise._types import Floats, Ints
from casewise.core.vcov import small_sample_counts
from casewise.influence.overturning.coefficient_test import CoefficientTest
from casewise.influence.overturning.regression import Regression


class Falls(NamedTuple):
    """Bounds on what k units take from z'z and r'r, and on the part due to moving other columns."""

    z: float
    r: float
    moved_z: float
    moved_r: float
    share: float  # of the information on any direction of the other columns; 1 if unknown


class Linear(NamedTuple):
    """A constant, plus a term for each unit removed."""

    constant: float
    terms: Floats


def why_unbounded(test: CoefficientTest) -> str | None:
    assert test.vcov is not None
    kind, model = test.vcov.kind, test.model
    if not test.vcov.has_bound:
        return f"there is no bound for {test.vcov.describe()}"
    if kind == "CRV3" or (kind in ("HC2", "HC3") and model.scale.absorbed):
        return f"the {kind} error{' with absorbed effects' * (kind != 'CRV3')} has no bound"
    if len(test.members.rows) < model.scale.rows or not test.independent_rows:
        return "the robust error has no bound for these units"
    return None


@dataclass(frozen=True, eq=False)
class RobustError:
    """Bounds the product of the critical value, the robust error and z'z."""

    test: CoefficientTest
    regression: Regression  # not reduced

    @cached_property
    def _clusters(self) -> Ints | None:
        """The cluster of each of the regression's rows, or None if the errors have no clusters."""
        assert self.test.vcov is not None
        if self.test.vcov.clusters is None:
            return None
        clusters = self.test.vcov.members(self.test.model.sample)[0]
        owners = np.empty(len(clusters.rows), np.intp)
        owners[clusters.rows] = clusters.owners
        return owners[self.test.members.rows]

    def _by_cluster(self, values: Floats) -> Floats:
        if self._clusters is None:
            return values
        rows = len(self._clusters)
        return np.asarray(
            sparse.csc_array((np.ones(rows), self._clusters, np.arange(rows + 1))) @ values
        )

    @cached_property
    def _scores(self) -> Floats:
        return self._by_cluster(np.prod(self.regression.pair, axis=0))

    @cached_property
    def _pieces(self) -> tuple[Ints, Ints, Floats]:
        """Each unit's part of each cluster's score, as the unit, the cluster and the part."""
        parts, owners = np.prod(self.regression.pair, axis=0), self.test.members.owners
        if self._clusters is None:
            return owners, np.arange(len(parts)), parts
        keys, places = np.unique(owners * len(self._scores) + self._clusters, return_inverse=True)
        units, clusters = np.divmod(keys, len(self._scores))
        return units, clusters, np.asarray(np.bincount(places, parts), float)

    @cached_property
    def _norms(self) -> tuple[Floats, Floats, float, float]:
        """Four norms over the clusters, from which `_remainder` is made.

        They are the longest z and r in a cluster; the most that a move of length 1 changes the
        clusters' products with z and r; the root of the largest cluster leverage; and the length of
        the clusters' sums of z^2.
        """
        others, pair = self.regression.others, self.regression.pair
        squares = self._by_cluster(pair.T**2)
        sums = (self._by_cluster(others * column[:, None]) for column in pair)
        turns = [np.linalg.eigvalsh(products.T @ products).max(initial=0) for products in sums]
        reach = np.sqrt(self._by_cluster(self.regression.hats).max())
        return np.sqrt(squares.max(axis=0)), np.sqrt(turns), reach, np.linalg.norm(squares[:, 0])  # type: ignore[return-value]

    def _remainder(self, falls: Falls) -> float:
        """Bound the change that refitting makes to the length of the clusters' scores."""
        if not falls.z < 1:
            return np.inf
        longest, turns, reach, squares = self._norms
        moved, whole = np.sqrt([falls.moved_r, falls.moved_z]), np.array([falls.z, falls.r])
        crossed, both = longest * moved, moved.prod()
        if falls.share < 1:
            changes = moved / np.sqrt(1 - falls.share)
            cut = len(self._pieces[0]) > len(self._scores)
            crossed = np.minimum(crossed, (turns + cut * np.sqrt(whole * falls.share)) * changes)
            both = min(both, reach * changes[1] * moved[0])
        shift = np.sqrt(whole.prod()) / (1 - falls.z)
        by_estimate = shift * (squares + 2 * longest[0] * moved[1] + falls.moved_z)
        return float(crossed.sum() + both + by_estimate)

    def _multipliers(self, rows_removed: int, falls: Falls) -> tuple[float, float]:
        """Bound the critical value times the root of the small-sample factor, on both sides."""
        test, model, vcov = self.test, self.test.model, self.test.vcov
        assert vcov is not None
        clusters = vcov.members(model.sample)[0] if vcov.clusters else None
        rows, count, parameters = small_sample_counts(model, *filter(None, [clusters]))
        df = max(model.scale.df - rows_removed, 1)
        least = 1.0 if model.scale.absorbed else max((rows - rows_removed - 1) / model.scale.df, 1)
        factors = (least, 1 + parameters / df) if vcov.kind[-1] == "1" else (1.0, 1.0)
        dfs = (model.test_df, max(model.test_df - rows_removed, 1))
        if clusters is not None:  # the clusters left must hold the degrees of freedom left
            fewest = max(int(np.cumsum(-np.sort(-clusters.sizes)).searchsorted(df + 1)) + 1, 2)
            dfs = (count - 1, min(fewest, count) - 1)
            if vcov.kind == "CRV1":
                factors = (factors[0] * (1 + 1 / dfs[0]), factors[1] * (1 + 1 / dfs[1]))
        elif vcov.kind in ("HC2", "HC3"):
            left = 1 - falls.share - falls.z
            hat = (self.regression.hats + self.regression.pair[0] ** 2).max()
            factors = (1.0, (1 - hat / left) ** (1 - int(vcov.kind[-1])) if hat < left else np.inf)
        low, high = test.critical(np.array(dfs, float)) * np.sqrt(factors)
        return low, high

    def upper(self, size: int, rows_removed: int, falls: Falls, likely: Ints) -> Linear:
        """Return an upper bound that is linear in the removed units, and tightest for `likely`."""
        (units, clusters, parts), scores = self._pieces, self._scores
        # The parts that go from a cluster sum to no more than those of one sign, or `size` of them.
        sides, totals = 2 * clusters + (parts > 0), np.zeros(2 * len(scores))
        np.maximum.at(totals, sides, size * np.abs(parts))
        totals = np.minimum(totals, np.bincount(sides, np.abs(parts), len(totals)))
        terms = np.bincount(units, np.abs(parts) * totals[sides] - 2 * scores[clusters] * parts)
        square = float(scores @ scores)
        root = np.sqrt(max(square + terms[likely].sum(), square / 10))
        multiplier = self._multipliers(rows_removed, falls)[1]
        constant = multiplier * ((root + square / root) / 2 + self._remainder(falls))
        return Linear(constant, np.asarray(terms * (min(multiplier, 1e100) / (2 * root))))

    def lower(self, size: int, rows_removed: int, falls: Falls) -> Linear:
        (units, clusters, parts), scores = self._pieces, self._scores
        whole, square = np.bincount(clusters)[clusters] == 1, float(scores @ scores)
        lost = np.maximum(np.bincount(units, parts * (2 * scores[clusters] - whole * parts)), 0)
        most = min(float(np.sort(lost)[-size:].sum()), square)
        # The root is concave, so it lies above its chord.
        slope = 1 / (np.sqrt(square) + np.sqrt(square - most))
        multiplier = self._multipliers(rows_removed, falls)[0]
        constant = multiplier * (np.sqrt(square) - self._remainder(falls))
        return Linear(constant, np.asarray(-multiplier * slope * lost))
