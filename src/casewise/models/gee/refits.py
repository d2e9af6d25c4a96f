"""Refitting a GEE without each of many units, starting from the full fit."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import linalg

from casewise._grouping import Members
from casewise._kernels.deletion.small_systems import solve_each
from casewise._runtime import Job
from casewise._types import Bools, Floats, Ints
from casewise.core.estimates import Refits
from casewise.core.interface import Refitter
from casewise.models.common import unit_sums
from casewise.models.expansion import (
    LARGEST_SIZE,
    LEAST_PIVOT,
    LEAST_UNITS,
    MOST_STEPS,
    SETTLED,
    Solved,
    Summable,
    Sums,
    expanding,
    leave_unsettled,
)
from casewise.models.gee.equations import Terms, with_idle_held

if TYPE_CHECKING:
    from casewise.models.gee.model import GeeModel

# The refits are precise in the model's own errors, so the robust ones must not be far smaller.
LEAST_SPREAD = 1e-4


def refitter_of(model: "GeeModel", count: int, robust: bool) -> Refitter | None:
    """Return the refitter for so many units, or None if each must be fitted afresh.

    With few clusters the equations may have several roots, so a refit then starts as a fit does.
    """
    if not (model.converged and model.total.meat.trace() > LEAST_SPREAD * model.variance**2):
        return None
    sums, many = StackedSums(model, robust), len(model.rows.clusters) >= LEAST_UNITS
    return expanding(sums, count, None) or (NewtonRefitter(sums) if many else None)


class StackedSums(Summable):
    """A point counts each parameter's errors. The information and the meat follow the Jacobian."""

    def __init__(self, model: "GeeModel", robust: bool) -> None:
        self.model, self.robust, self.rows = model, robust, model.n_obs
        self.rank, self.order = model.scale.rank, len(model.point)
        self.width = self.order**2 + 2 * self.rank**2
        self.row_cost = model.rows.row_cost(self.order)

    @cached_property
    def _left(self) -> Floats:
        """The inverse of the Jacobian's two diagonal blocks, which makes it nearly the identity.

        The whole inverse would fill in the zeros between correlations, which an expansion skips.
        """
        jacobian, p = self.model.total.jacobian * self.model.errors, self.rank
        moments = linalg.solve_triangular(jacobian[p:, p:], np.eye(self.order - p), lower=True)
        return np.asarray(linalg.block_diag(np.linalg.inv(jacobian[:p, :p]), moments))

    def slopes(self) -> Floats:
        rows = self.model.rows
        return 0 * rows.x if rows.family.linear else rows.x

    def unit_cost(self, sizes: Ints) -> Floats:
        return super().unit_cost(sizes) + self.order**3 / 5

    def _in_units(self, points: Floats) -> Floats:
        return self.model.point + points * self.model.errors

    def _sums(self, terms: Terms) -> Sums:
        count, variance = len(terms.equations), self.model.variance
        matrices = (
            self._left @ (terms.jacobian * self.model.errors),
            terms.information / variance,
            terms.meat / variance**2,
        )
        flat = np.hstack([matrix.reshape(count, -1) for matrix in matrices])
        return Sums(np.full(count, np.nan), terms.equations @ self._left.T, flat)

    def totals(self, points: Floats, job: Job) -> Sums:
        terms = self.model.terms(self.model.rows.totals(self._in_units(points), job.again()))
        with_idle_held(terms.jacobian, self.model.total.pairs == 0)
        return self._sums(terms)

    def rest(self, units: Members, points: Floats, whole: Sums, job: Job) -> Sums:
        lines = self.model.rows.added_by(units, self._in_units(points), True, job)
        return whole.less(self._sums(self.model.terms(lines)))

    def refits(self, solved: Solved, units: Members) -> tuple[Refits, Bools]:
        model, p, count = self.model, self.rank, len(units)
        information, meat = map(np.ascontiguousarray, np.hsplit(solved.extras, 2))
        steps, cov = -solved.points[:, :p], np.empty((count, p, p))
        accepted = solve_each(information, steps, cov)[1].min(axis=1) > LEAST_PIVOT
        moments, prior = self._in_units(solved.points)[:, p:], model.rows.prior
        if self.robust:
            full = solve_each(model.total.meat.reshape(1, -1) / model.variance**2, steps[:1])[1]
            accepted &= (solve_each(meat, steps)[1] > LEAST_PIVOT * full).all(axis=1)
            cov = cov @ meat.reshape(count, p, p) @ cov
        else:
            mean_weights = (prior.sum() - unit_sums(prior, units)) / (self.rows - units.sizes)
            cov *= (moments[:, 0] * mean_weights / model.variance)[:, None, None]
        if model.rows.structure == "ar1":
            accepted &= ~self._takes_a_time(units)
        status, unknown = np.zeros(count, np.uint8), np.full(count, np.nan)
        return Refits(status, steps, cov, unknown, *model.moment_changes(moments)), accepted

    def _takes_a_time(self, units: Members) -> Bools:
        """Mark the units that hold all the rows of a time, without which the ranks change."""
        waves = self.model.rows.waves
        sizes = np.bincount(waves)
        keys, counts = np.unique(units.owners * len(sizes) + waves[units.rows], return_counts=True)
        owners, times = np.divmod(keys, len(sizes))
        return np.isin(np.arange(len(units)), owners[counts == sizes[times]])


@dataclass(frozen=True, eq=False)
class NewtonRefitter:
    """Takes Newton steps on exact sums, where the units are too few to repay an expansion.

    A refit needs two or three passes over the rows. One that moves far is left unsettled.
    """

    sums: StackedSums

    def refit_cost(self, sizes: Ints) -> Floats:
        return 3 * (self.sums.rows * self.sums.row_cost + self.sums.unit_cost(sizes))

    def refit(self, units: Members, job: Job) -> Refits:
        sums, count, q = self.sums, len(units), self.sums.order
        solved = Solved(
            np.zeros((count, q)), np.empty(0), np.zeros((count, sums.width - q * q)), np.empty(0)
        )
        active, settled = np.arange(count), np.zeros(count, bool)
        whole = centre = sums.totals(solved.points[:1], job)
        with np.errstate(all="ignore"):  # a unit whose sums are not finite is not settled
            for _ in range(MOST_STEPS):
                rest = sums.rest(units.take(active), solved.points[active], whole, job)
                steps, pivots = solve_each(rest.matrices, rest.scores)
                solved.points[active] += steps
                solved.extras[active] = rest.matrices[:, q * q :]
                near = np.linalg.norm(whole.matrices - centre.matrices, axis=1) < LARGEST_SIZE
                sound, lengths = near & (pivots > LEAST_PIVOT).all(axis=1), np.vecdot(steps, steps)
                settled[active] = sound & (lengths < SETTLED**2)
                if not len(active := active[sound & np.isfinite(lengths) & ~settled[active]]):
                    break
                whole = sums.totals(solved.points[active], job)
            refits, accepted = sums.refits(solved, units)
        leave_unsettled(refits, ~(settled & accepted))
        return refits
