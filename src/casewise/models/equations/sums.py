"""The sums of estimating equations near their solution, for refits in linear time."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from casewise._grouping import Members
from casewise._runtime import Job, chunks
from casewise._types import Bools, Floats, Ints
from casewise.core.estimates import Refits
from casewise.models.equations.definition import EquationRows
from casewise.models.equations.solver import CHUNK, unit_sums, weighted_terms
from casewise.models.expansion import Solved, Sums
from casewise.models.sandwiched import RowSums

if TYPE_CHECKING:
    from casewise.models.equations.model import EquationsModel


class EquationSums(RowSums):
    """It asks nothing of the equations but their `terms`. With no likelihood, `logliks` is NaN."""

    def __init__(self, model: "EquationsModel") -> None:
        self.order = self.rank = p = model.scale.rank
        self.model, self.rows, self.width = model, model.n_obs, p * p
        self.row_cost = model.predictors * (100 + 2 * p + p * p / 5)

    def slopes(self) -> Floats:
        return np.asarray(self.model.rows.X @ self.model.maps[0]).reshape(-1, self.order)

    def totals(self, points: Floats, job: Job) -> Sums:
        model, (count, p) = self.model, points.shape
        totals = Sums(np.zeros(count), np.zeros((count, p)), np.zeros((count, self.width)))
        coefs = model.coef + points @ model.basis.T
        for rows in map(model.rows.take, chunks(self.rows, CHUNK)):
            for line, coef in enumerate(coefs):
                job.report("refitting", line / count)
                sums = self._sums(rows, coef, np.array([0, len(rows)]), job)
                for total, part in zip(totals, sums, strict=True):
                    total[line] += part[0]
        if (penalty := model.equations.penalty(len(model.coef))) is not None:
            pulls = penalty @ (model.basis if model.left is None else model.left)
            totals.logliks[:] -= np.vecdot(coefs @ penalty, coefs) / 2
            totals.scores[:] -= coefs @ pulls
            totals.matrices[:] += (pulls.T @ model.basis).ravel()
        return totals

    def of_units(self, units: Members, points: Floats, job: Job) -> Sums:
        rows = self.model.rows.take(units.rows)
        designs = (rows.X @ self.model.maps[0]).reshape(len(rows), -1, self.order)
        offsets = rows.offsets + np.einsum("iap,ip->ia", designs, points[units.owners])
        return self._sums(replace(rows, offsets=offsets), self.model.coef, units.offsets, job)

    def _sums(self, rows: EquationRows, coef: Floats, offsets: Ints, job: Job) -> Sums:
        (right, left), runs = self.model.maps, Members(np.arange(len(rows)), offsets)
        terms = weighted_terms(self.model.equations, rows, coef)
        sums = unit_sums(rows.X, terms, right, left, runs, job)
        logliks = np.full(len(rows), np.nan) if terms.logliks is None else terms.logliks
        flat = np.ascontiguousarray(sums[:, :, :-1]).reshape(len(runs), -1)
        return Sums(np.add.reduceat(logliks, offsets[:-1]), sums[:, :, -1], flat)

    def refits(self, solved: Solved, units: Members) -> tuple[Refits, Bools]:
        return solved.without_variances(solved.inverses), self.rows - units.sizes > self.order
