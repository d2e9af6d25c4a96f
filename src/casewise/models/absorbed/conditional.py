"""Poisson regression with absorbed effects as a partial likelihood, for refits in linear time.

With the effects of one factor at their maximum, the likelihood is Cox's by Breslow's ties. Each
level is a stratum with one risk set, and a count is the weight of an event. The effects of any
other factors are further coefficients, so they must be few.
"""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from casewise._grouping import Members, members_of
from casewise._types import Bools, Floats
from casewise.core.estimates import Refits
from casewise.models.common import unit_sums
from casewise.models.cox.cohort import Cohort
from casewise.models.cox.sums import CohortSums
from casewise.models.expansion import Solved

if TYPE_CHECKING:
    from casewise.models.absorbed.poisson import AbsorbedPoissonModel


class ConditionalSums(CohortSums):
    """A point is a change in the coefficients, and then in the effects of the smaller factors."""

    def __init__(self, model: "AbsorbedPoissonModel") -> None:
        assert model.pattern is not None
        self.model, self.pattern = model, model.pattern
        self.profiled = model.scale.absorbed - model.pattern.levels[0]
        super().__init__(model.n_obs, model.scale.rank + self.profiled)

    @cached_property
    def cohort(self) -> Cohort:
        model, (codes, *others), levels = self.model, self.pattern.codes, self.pattern.levels
        members, means = members_of(codes, levels[0])[0], model.roots[:, None] ** 2
        dummies = [factor[:, None] == np.arange(factor.max() + 1) for factor in others]
        columns = np.hstack([model.x, *dummies])
        columns -= (unit_sums(means * columns, members) / unit_sums(means, members))[codes]
        x, effects = np.hsplit(columns, [model.scale.rank])
        values, axes = np.linalg.eigh(effects.T @ (means * effects))
        kept = slice(len(values) - self.profiled, None)
        effects = effects @ (axes[:, kept] / np.sqrt(values[kept]))
        x = x - effects @ (effects.T @ (means * x))
        counts, order = np.where(model.y > 0, model.y, 1.0), members.rows
        return Cohort(
            np.column_stack([x, effects, model.eta - np.log(counts)])[order],
            (model.prior * counts)[order], 2 * members.owners, 2 * members.owners + 1,
            (model.y > 0)[order].view(np.uint8), order,
            np.tile(np.array([1, 0], np.uint8), levels[0]), False, None,
        )  # fmt: skip

    def refits(self, solved: Solved, units: Members) -> tuple[Refits, Bools]:
        model, p = self.model, self.model.scale.rank
        steps: Floats = solved.points[:, :p] / model.coordinates.resid_norm
        refits = solved._replace(points=steps).without_variances(solved.inverses[:, :p, :p])
        return refits, units.sizes < model.scale.df
