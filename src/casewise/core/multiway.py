"""Errors that are clustered in several ways at once, with fixest's corrections."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import combinations
from typing import ClassVar

import numpy as np

from casewise._grouping import Grouping, Members, members_of, pair_codes
from casewise._types import Floats, Ints
from casewise.core.basis import Coordinates
from casewise.core.design import Sample
from casewise.core.meat import Layer, Meat
from casewise.core.vcov import Vcov

ROUNDING = 1e-10  # of the largest eigenvalue


@dataclass(frozen=True, eq=False)
class MultiWay(Vcov, tag="multi-way vcov"):
    """These errors are clustered in several ways at once.

    `clusters` holds those of the way that has fewest, as they set the degrees of freedom.
    """

    ways: tuple[Grouping, ...] = ()
    own_factors: bool = False  # whether each layer has its own G / (G - 1), as in statsmodels
    aliases: Floats | None = None  # as `without` was given them

    has_bound: ClassVar[bool] = False
    is_joint: ClassVar[bool] = True
    why_no_variance: ClassVar[str] = "The multi-way variance of {} is not positive"

    @classmethod
    def of(
        cls, kind: str, ways: Sequence[Grouping], sample: Sample, own_factors: bool = False
    ) -> "MultiWay":
        fewest = min(ways, key=lambda way: np.count_nonzero(np.bincount(sample.used(way.codes))))
        return cls(kind, fewest, tuple(ways), own_factors)

    @property
    def groupings(self) -> tuple[Grouping, ...]:
        return self.ways

    @property
    def needs_only_scores(self) -> bool:
        return not self.own_factors

    @cached_property
    def _intersections(self) -> list[tuple[Ints, float]]:
        """The codes and the sign of each layer. The finest comes first, and the ways last."""
        return [
            (reduce(pair_codes, [way.codes for way in chosen]), 1.0 if size % 2 else -1.0)
            for size in range(len(self.ways), 0, -1)
            for chosen in combinations(self.ways, size)
        ]

    def meat(self, sample: Sample, unit_codes: Ints | None = None) -> Meat:
        layers = []
        for codes, sign in self._intersections:
            groups = members_of(sample.used(codes), int(codes.max()) + 1)[0]
            factor = len(groups) / max(len(groups) - 1, 1) if self.own_factors else 1.0
            layers.append(Layer.even(groups, sign * factor))
        return Meat(tuple(layers), tuple(layers[-len(self.ways) :]))

    def _factors(self, rows: Floats, clusters: Floats, parameters: Floats | int) -> Floats | float:
        if self.own_factors:
            return (rows - 1) / (rows - parameters)
        return super()._factors(rows, clusters, parameters)

    def without(self, rows: Callable[[], Ints], aliases: Floats) -> "MultiWay":
        other = replace(self, aliases=aliases)
        vars(other)["_intersections"] = self._intersections
        return other

    def repaired(self, covariances: Floats, coordinates: Coordinates) -> Floats:
        """Set the negative eigenvalues to 0. They are those of the coefficients' covariance."""
        values = np.linalg.eigvalsh(covariances)
        indefinite = values[:, 0] < -ROUNDING * values[:, -1]
        if not indefinite.any():
            return covariances
        to_coef = _without_aliases(coordinates.to_coef()[coordinates.kept], self.aliases)
        # The decomposition keeps the digits of small variances if the largest come first.
        to_coef = to_coef[np.argsort(-np.linalg.norm(to_coef, axis=1))]
        values, axes = np.linalg.eigh(to_coef @ covariances[indefinite] @ to_coef.T)
        excess = np.linalg.solve(to_coef, axes * np.sqrt(np.maximum(-values, 0))[:, None, :])
        repaired = covariances.copy()
        repaired[indefinite] += excess @ excess.mT
        return repaired

    def jackknife_error(
        self, sample: Sample, plain: float, changes: Callable[[Members], Floats]
    ) -> float:
        """Add and subtract the layers' jackknife variances, but give no less than any one way's."""
        layers = self.meat(sample).layers
        squares = [(changes(layer.groups) ** 2).sum() for layer in layers]
        variances = np.array(squares) * [1 - 1 / len(layer.groups) for layer in layers]
        total = variances @ [sign for _, sign in self._intersections]
        return float(np.sqrt(np.max([total, *variances[-len(self.ways) :]])))


def _without_aliases(to_coef: Floats, aliases: Floats | None) -> Floats:
    """Return the map to the coefficients of a rerun, which leaves out the last of each alias."""
    if aliases is None or not aliases.size:
        return to_coef
    sizes = np.hypot(np.linalg.norm(to_coef, axis=1), np.linalg.norm(aliases, axis=1))[:, None]
    table, dropped = np.hstack([aliases, to_coef]) / sizes, []
    for _ in range(count := aliases.shape[1]):
        waiting = np.abs(table[:, :count])
        row = int(np.flatnonzero(waiting.max(axis=1) > 1e-7 * waiting.max())[-1])
        column = int(waiting[row].argmax())
        table -= np.outer(table[:, column], table[row] / table[row, column])
        dropped.append(row)
    return np.asarray(np.delete(table[:, count:] * sizes, dropped, axis=0))
