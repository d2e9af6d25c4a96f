"""A generalised linear model's sums near its fit, from which it is refitted in linear time."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from casewise._grouping import Members
from casewise._kernels.deletion.small_systems import solve_each
from casewise._kernels.families import glm as kernel
from casewise._runtime import Job
from casewise._types import Bools, Floats, Ints
from casewise.core.estimates import Refits
from casewise.models.expansion import LEAST_PIVOT, Solved, Sums
from casewise.models.sandwiched import RowSums
from casewise.models.shape import ShapeLikelihood

if TYPE_CHECKING:
    from casewise.models.glm.model import GlmModel


class GlmSums(RowSums):
    """A point is a change in the coefficients, and then in any estimated alpha = 1 / shape.

    After the observed information, `matrices` has the expected one if that differs, and then at
    most one number. That is Pearson's statistic over the fit's if the dispersion is estimated, or
    the score for alpha if the fit is at the Poisson limit, where alpha is held.
    """

    def __init__(self, model: "GlmModel") -> None:
        family, p = model.data.family, model.scale.rank
        self.model, self.family, self.rows, self.rank = model, family, model.scale.rows, p
        self.at_limit = family.free_shape and np.isinf(family.shape)
        self.order = p + (family.free_shape and not self.at_limit)
        self.width = self.order**2 + p * p * (not family.canonical)
        self.width += self.at_limit or model.scale.known is None
        self.row_cost = (10 + p * (0.5 + p / 20)) * (1 if family.canonical else 3)
        self.sd = float(np.sqrt(model.dispersion))

    @cached_property
    def _shape(self) -> ShapeLikelihood:
        return ShapeLikelihood.of(self.family, self.model.data.y, self.model.data.prior)

    @cached_property
    def _alpha_error(self) -> float:
        return float(np.abs(self.model.shape_scores.total) ** -0.5)

    def _alphas(self, points: Floats) -> Floats:
        """Return alpha at each point, or NaN beyond the Poisson limit."""
        if self.at_limit:
            return np.zeros(len(points))
        alphas = 1 / self.family.shape + self._alpha_error * points[:, -1]
        return np.where(alphas > 0, alphas, np.nan)

    def slopes(self) -> Floats:
        data = self.model.data
        return (self.sd * data.scales)[:, None] * data.rows[:, :-1]

    def totals(self, points: Floats, job: Job) -> Sums:
        every, starts, parts = np.arange(self.rows), np.zeros(len(points), np.intp), []
        for batch in job.batches("refitting", len(points), self.rows * self.row_cost / job.threads):
            spans = starts[batch], starts[batch] + self.rows
            parts.append(self._sums(points[batch], every, *spans, None, job.threads))
        return Sums(*map(np.concatenate, zip(*parts, strict=True)))

    def of_units(self, units: Members, points: Floats, job: Job) -> Sums:
        return self._sums(points, units.rows, units.offsets[:-1], units.offsets[1:], units, 1)

    def _sums(
        self,
        points: Floats,
        rows: Ints,
        starts: Ints,
        stops: Ints,
        units: Members | None,
        threads: int,
    ) -> Sums:
        model, family, count, q = self.model, self.family, len(points), self.order
        data, p = model.data, model.scale.rank
        alphas = np.nan_to_num(self._alphas(points)) if family.free_shape else None
        grams = np.empty((count, 1 if family.canonical else 2, p + 1, p + 1))
        deviances, borders = np.empty(count), np.zeros((count, (p + 2) * family.free_shape))
        kernel.exact_sums(
            family.codes, data.rows, data.scales, data.y, data.prior, data.eta,
            self.sd * points[:, :p], None if alphas is None else 1 / alphas, rows, starts, stops,
            grams, deviances, borders, threads,
        )  # fmt: skip
        sums = Sums(
            deviances / (-2 * self.sd**2), np.empty((count, q)), np.empty((count, self.width))
        )
        jacobians = sums.matrices[:, : q * q].reshape(count, q, q)
        jacobians[:, :p, :p], sums.scores[:, :p] = (
            grams[:, -1, :p, :p],
            grams[:, 0, :p, p] / self.sd,
        )
        if not family.canonical:
            sums.matrices[:, q * q : q * q + p * p].reshape(count, p, p)[:] = grams[:, 0, :p, :p]
        if model.scale.known is None:
            sums.matrices[:, -1] = grams[:, 0, p, p] / model.coordinates.resid_norm**2
        if alphas is None:
            return sums
        shape, error = self._shape, self._alpha_error
        saturated, first, second = (
            shape.saturated(alphas) if units is None else shape.saturated_of_units(alphas, units)
        )
        sums.logliks[:] += saturated
        if self.at_limit:
            sums.matrices[:, -1] = error * (first + borders[:, -1])
        else:
            sums.scores[:, p] = error * (first + borders[:, -1])
            jacobians[:, p, :p] = jacobians[:, :p, p] = error * borders[:, :p]
            jacobians[:, p, p] = error**2 * (borders[:, p] - second)
        return sums

    @cached_property
    def _reach(self) -> float:
        """No shorter change takes a mean out of its range. Other links' weights warn of an edge."""
        if self.family.link != "sqrt":
            return np.inf
        data = self.model.data
        return float((data.eta / (data.scales * np.linalg.norm(data.rows[:, :-1], axis=1))).min())

    def bread(self, solved: Solved) -> Floats:
        """Invert the expected information, or give NaN if too little of it is left."""
        if self.family.canonical:
            return solved.inverses
        inverses = np.empty((len(solved.points), self.rank, self.rank))
        pivots = solve_each(solved.extras, solved.points[:, : self.rank], inverses)[1]
        inverses[(pivots < LEAST_PIVOT).any(axis=1)] = np.nan
        return inverses

    def refits(self, solved: Solved, units: Members) -> tuple[Refits, Bools]:
        model, count, cov = self.model, len(units), self.bread(solved)
        changes, ratios = self.sd * solved.points[:, : self.rank], np.ones(count)
        accepted = (units.sizes < model.scale.df) & (np.vecdot(changes, changes) < self._reach**2)
        accepted &= np.isfinite(cov[:, 0, 0])
        if model.scale.known is None:
            ratios = solved.extras[:, -1] * model.scale.df / (model.scale.df - units.sizes)
            accepted &= solved.extras[:, -1] > 0.5
            cov = cov * ratios[:, None, None]
        shapes = None
        if self.family.free_shape:
            shapes = 1 / self._alphas(solved.points)
            accepted &= solved.extras[:, -1] < -1e-5 if self.at_limit else np.isfinite(shapes)
        steps, status = -changes / model.coordinates.resid_norm, np.zeros(count, np.uint8)
        variances = model.variance_changes(ratios, shapes)
        return Refits(status, steps, cov, solved.displacements, *variances), accepted
