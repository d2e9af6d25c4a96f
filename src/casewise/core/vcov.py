"""A user's choice of standard errors, and the rules that go with that choice.

`Vcov` is for independent rows or one way of clusters. Its subclasses are for several ways and for
survey designs. A diagnostic calls these methods, and never asks which kind it has.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from casewise._grouping import Grouping, Members, members_of
from casewise._stored import Stored
from casewise._text import printable
from casewise._types import Floats, Ints
from casewise.core.basis import Coordinates
from casewise.core.design import Sample
from casewise.core.interface import Model
from casewise.core.meat import Layer, Meat, groups_left
from casewise.core.operators import single_rows


@dataclass(frozen=True, eq=False)
class Vcov(Stored, tag="vcov"):
    kind: str  # or HC0 or CRV0, which have no small-sample factor
    clusters: Grouping | None = None

    has_bound: ClassVar[bool] = True  # whether the meat is a plain sum of squares, as proofs need
    why_no_variance: ClassVar[str] = ""  # with {} for the names, if the layers can cancel
    why_no_batches: ClassVar[str] = ""  # the refusal of new=, if there is one
    why_no_simulation: ClassVar[str] = ""  # why an audit skips its test of fragility, if it does
    is_joint: ClassVar[bool] = False  # whether `repaired` makes each error depend on all the others

    def members(self, sample: Sample) -> tuple[Members, Ints]:
        """Return the rows and the codes of the clusters that have a row in the fit."""
        assert self.clusters is not None
        return members_of(sample.used(self.clusters.codes), len(self.clusters.labels))

    @property
    def groupings(self) -> tuple[Grouping, ...]:
        """All the labels that the user gave."""
        return () if self.clusters is None else (self.clusters,)

    @property
    def needs_only_scores(self) -> bool:
        """Whether `meat` is all that a refit needs. Other kinds depend on every leverage."""
        return self.kind in ("HC0", "HC1", "CRV0", "CRV1")

    def describe(self) -> str:
        by = " and ".join(printable(grouping.name) for grouping in self.groupings)
        return f"{self.kind} errors" + f" by {by}" * bool(by)

    def remarks(self) -> tuple[str, ...]:
        """Return what every summary should say of these errors."""
        return ()

    def doubts(self) -> tuple[str, ...]:
        """Return what the fit should warn of."""
        return ()

    def meat(self, sample: Sample, unit_codes: Ints | None = None) -> Meat:
        """Lay out the meat. To delete units from it, give the unit of each input row."""
        if self.clusters is None:
            return Meat((Layer.even(single_rows(len(sample.positions))),))
        layers = (Layer.even(self.members(sample)[0]),)
        return Meat(layers, layers)

    def corrections(
        self, model: Model, meat: Meat, units: Members | None = None
    ) -> tuple[Floats, Floats]:
        """Return the small-sample factor and the test's degrees of freedom, without each unit.

        With no units, each has one entry, for the model itself. Too few rows or clusters give a NaN
        factor. Units are not for a model with absorbed effects, whose count they can change.
        """
        rows, count, parameters = small_sample_counts(model, *(way.groups for way in meat.ways))
        sizes = np.zeros(1) if units is None else units.sizes.astype(float)
        clusters = np.array([float(count)]) if meat.ways else None
        if units is not None and meat.ways:
            clusters = np.min([groups_left(way, units) for way in meat.ways], axis=0).astype(float)
        return self.from_counts(rows - sizes, clusters, parameters, model.test_df - sizes)

    def from_counts(
        self, rows: Floats, clusters: Floats | None, parameters: Floats | int, own_dfs: Floats
    ) -> tuple[Floats, Floats]:
        """Return what `corrections` does, from the counts and the model's own test."""
        counts = rows if clusters is None else clusters
        with np.errstate(divide="ignore", invalid="ignore"):
            factors = self._factors(rows, counts, parameters)
        factors = np.where((counts > 1) & (rows > parameters), factors, np.nan)
        # With no small-sample factor, a likelihood's test stays a z test, as in R and statsmodels.
        is_z_test = self.kind == "CRV0" and np.isinf(own_dfs).all()
        return factors, own_dfs if clusters is None or is_z_test else clusters - 1

    def _factors(self, rows: Floats, clusters: Floats, parameters: Floats | int) -> Floats | float:
        if self.kind in ("HC1", "CRV1"):
            return clusters / (clusters - 1) * (rows - 1) / (rows - parameters)
        return (clusters - 1) / clusters if self.kind == "CRV3" else 1.0

    def repaired(self, covariances: Floats, coordinates: Coordinates) -> Floats:
        """Return a stack of covariances of a step, with no negative variance in any direction."""
        return covariances

    def without(self, rows: Callable[[], Ints], aliases: Floats) -> "Vcov":
        """Return the choice as a rerun without these input `rows` would make it.

        The columns of `aliases` span the changes in the coefficients that such a rerun cannot see.
        """
        return self

    def jackknife_error(
        self, sample: Sample, plain: float, changes: Callable[[Members], Floats]
    ) -> float:
        """Return the jackknife error that allows for the same dependence as these errors do.

        `plain` is that of independent clusters, and `changes` deletes each of any groups.
        """
        return plain


def small_sample_counts(model: Model, *ways: Members) -> tuple[int, int, int]:
    """Count the rows, the fewest clusters of any way, and the parameters, for a correction."""
    if model.absorbed_effects is not None:
        return model.absorbed_effects.small_sample_counts(*ways)
    scale = model.scale
    return scale.rows, min(map(len, ways), default=scale.rows), scale.rows - scale.df
