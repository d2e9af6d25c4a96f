"""Poisson regression with absorbed effects as a partial likelihood, for refits in linear time.

With the effects of one factor at their maximum, the likelihood is Cox's by Breslow's ties. Each
level is a stratum with one risk set, and a count is the weight of an event. The effects of any
other factors are further coefficients, so they must be few.
"""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from casewise._grouping import Members, members_of
from casewise._runtime import Job
from casewise._types import Bools, Floats, Ints
from casewise.core.estimates import Refits
from casewise.core.intersections import Intersections, intersect
from casewise.models.common import unit_sums
from casewise.models.cox.cohort import Cohort
from casewise.models.cox.sums import CohortSums
from casewise.models.expansion import Solved, Sums

if TYPE_CHECKING:
    from casewise.models.absorbed.poisson import AbsorbedPoissonModel


class ConditionalSums(CohortSums):
    """A point is a change in the coefficients, and then in the effects of the smaller factors."""

    def __init__(self, model: "AbsorbedPoissonModel") -> None:
        assert model.pattern is not None
        self.model, self.pattern, self.sd = model, model.pattern, float(np.sqrt(model.dispersion))
        self.profiled = model.scale.absorbed - model.pattern.levels[0]
        super().__init__(model.n_obs, model.scale.rank + self.profiled)

    @cached_property
    def levels(self) -> Members:
        return members_of(self.pattern.codes[0], self.pattern.levels[0])[0]

    @cached_property
    def cohort(self) -> Cohort:
        model, (codes, *others), members = self.model, self.pattern.codes, self.levels
        means = model.roots[:, None] ** 2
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
            np.column_stack([self.sd * x, self.sd * effects, model.eta - np.log(counts)])[order],
            (model.prior * counts / self.sd**2)[order], 2 * members.owners, 2 * members.owners + 1,
            (model.y > 0)[order].view(np.uint8), order,
            np.tile(np.array([1, 0], np.uint8), len(members)), False, None,
        )  # fmt: skip

    def refits(self, solved: Solved, units: Members) -> tuple[Refits, Bools]:
        model, p = self.model, self.model.scale.rank
        steps: Floats = solved.points[:, :p] * (self.sd / model.coordinates.resid_norm)
        refits = solved._replace(points=steps).without_variances(solved.inverses[:, :p, :p])
        return refits, units.sizes < model.scale.df


class QuasiConditionalSums(ConditionalSums):
    """The last entry of `matrices` is Pearson's statistic over the fit's."""

    def __init__(self, model: "AbsorbedPoissonModel") -> None:
        super().__init__(model)
        self.width += 1

    def unit_cost(self, sizes: Ints) -> Floats:
        level = self.rows / self.pattern.levels[0]
        touched = np.minimum(sizes * level, self.rows)
        return np.asarray(super().unit_cost(sizes) + 2 * self.row_cost * touched)

    def _terms(self, places: Ints | slice, changes: Floats) -> Floats:
        """Return each row's weighted count, mean, and squared count over its mean."""
        cohort = self.cohort
        rows, weights = cohort.rows[places], cohort.weights[places]
        ratios = np.exp(rows[:, -1] + np.vecdot(rows[:, :-1], changes))
        counts = weights * cohort.event[places]
        squares = np.where(counts > 0, counts / ratios, 0.0)
        return np.asarray(np.column_stack([counts, weights * ratios, squares]))

    def _pearson(self, terms: Floats, offsets: Ints) -> Floats:
        """Return the share of the fit's statistic in each run of rows, with its effect refitted."""
        counts, means, squares = np.add.reduceat(terms, offsets[:-1]).T
        statistics = np.where(counts > 0, squares * means / counts - counts, 0.0)
        return np.asarray(statistics / self.model.scale.df)

    def _pieces(self, units: Members) -> Intersections:
        return intersect(units, self.pattern.codes[0], self.levels)

    def totals(self, points: Floats, job: Job) -> Sums:
        totals, shares = super().totals(points, job), np.empty((len(points), 1))
        for line, point in enumerate(points):
            job.report("refitting", line / len(points))
            shares[line] = self._pearson(self._terms(slice(None), point), self.levels.offsets).sum()
        return totals._replace(matrices=np.hstack([totals.matrices, shares]))

    def _with_pearson(
        self, rest: Sums, units: Members, points: Floats, whole: Sums, job: Job
    ) -> Sums:
        """Sum the levels that each unit touches, with it and without it."""
        pieces, places = self._pieces(units), self.cohort.places
        at, losses = np.repeat(points, np.diff(pieces.unit_offsets), 0), np.empty(len(pieces.whole))
        costs = 5 * self.row_cost * self.levels.sizes[pieces.cluster]
        for batch in job.batches("refitting", len(losses), costs):
            levels, taken = self.levels.take(pieces.cluster[batch]), pieces.members.part(batch)
            terms = self._terms(places[levels.rows], at[batch][levels.owners])
            losses[batch] = self._pearson(terms, levels.offsets)
            starts = levels.offsets[:-1] - self.levels.offsets[pieces.cluster[batch]]
            terms[places[taken.rows] + starts[taken.owners]] = 0.0
            losses[batch] -= self._pearson(terms, levels.offsets)
        shares = whole.matrices[:, -1] - pieces.sum_by_unit(losses)
        return rest._replace(matrices=np.column_stack([rest.matrices, shares]))

    def rest(self, units: Members, points: Floats, whole: Sums, job: Job) -> Sums:
        rest = super().rest(units, points, whole._replace(matrices=whole.matrices[:, :-1]), job)
        return self._with_pearson(rest, units, points, whole, job)

    def rough_rest(
        self, units: Members, points: Floats, whole: Sums, moves: Floats, job: Job
    ) -> tuple[Sums, Floats]:
        plain = whole._replace(matrices=whole.matrices[:, :-1])
        rest, errors = super().rough_rest(units, points, plain, moves, job)
        return self._with_pearson(rest, units, points, whole, job), errors

    def refits(self, solved: Solved, units: Members) -> tuple[Refits, Bools]:
        (refits, accepted), df = super().refits(solved, units), self.model.scale.df
        pieces, positive = self._pieces(units), (self.model.y > 0).astype(float)
        # A level that is left with no count has no effect, which frees a degree of freedom.
        held = np.bincount(self.pattern.codes[0], positive)[pieces.cluster]
        emptied = pieces.sum_by_unit((unit_sums(positive, pieces.members) == held).astype(float))
        ratios = solved.extras[:, 0] * df / (df - units.sizes + emptied)
        refits = replace(
            refits, cov=refits.cov * ratios[:, None, None], variance_ratios=ratios[:, None],
            cd_variance=self.rows / 2 * (ratios - 1) ** 2,
        )  # fmt: skip
        return refits, accepted & (solved.extras[:, 0] > 0.5)
