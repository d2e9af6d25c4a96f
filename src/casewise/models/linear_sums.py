"""The sums of least squares near its fit, from which a sandwich is refitted in linear time."""

import numpy as np

from casewise._grouping import Members
from casewise._runtime import Job
from casewise._types import Bools, Floats
from casewise.core.basis import unit_grams
from casewise.core.estimates import Refits, Scale
from casewise.models.expansion import Solved, Sums
from casewise.models.sandwiched import RowSums


class LinearSums(RowSums):
    """A point is a change in the coefficients of the orthonormal rows [Q e], in standard errors."""

    def __init__(self, columns: Floats, scale: Scale) -> None:
        self.columns, self.scale, self.length = columns, scale, float(np.sqrt(scale.divisor))
        self.rows, self.rank, self.order = scale.rows, scale.rank, scale.rank
        self.width, self.row_cost = scale.rank**2, 5 + scale.rank * (0.5 + scale.rank / 20)

    def slopes(self) -> Floats:
        return np.zeros((1, self.rank))  # as no row's weight depends on its linear predictor

    def totals(self, points: Floats, job: Job) -> Sums:
        jacobians = np.tile(np.eye(self.rank).ravel(), (len(points), 1))
        return Sums(-np.vecdot(points, points) / 2, -points, jacobians)

    def of_units(self, units: Members, points: Floats, job: Job) -> Sums:
        grams = unit_grams(self.columns, units.rows, units.offsets, job)
        ends = np.column_stack([-points, np.full(len(points), self.length)])
        sums = np.einsum("uij,uj->ui", grams, ends)
        jacobians = grams[:, :-1, :-1].reshape(len(units), -1)
        return Sums(-np.vecdot(sums, ends) / 2, sums[:, :-1], jacobians)

    def refits(self, solved: Solved, units: Members) -> tuple[Refits, Bools]:
        in_steps = solved._replace(points=solved.points / self.length)
        return in_steps.without_variances(solved.inverses), units.sizes < self.scale.df
