"""The sums of estimating equations near their solution, for refits in linear time."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from casewise._grouping import Members
from casewise._runtime import Job, chunks
from casewise._types import Bools, Floats, Ints
from casewise.core.estimates import Refits
from casewise.models.equations.definition import EquationRows, RowTerms
from casewise.models.equations.solver import CHUNK, unit_sums, weighted_terms
from casewise.models.expansion import Solved, Summable, Sums

if TYPE_CHECKING:
    from casewise.models.equations.model import EquationsModel


class EquationSums(Summable):
    """With no likelihood, `matrices` also has the rows' squared equations, for the sandwich."""

    def __init__(self, model: "EquationsModel") -> None:
        p, k = model.scale.rank, model.predictors
        self.model, self.order, self.rows = model, p, model.n_obs
        self.width = p * p * (1 if model.left is None else 2)
        self.row_cost = k * (100 + 2 * p + self.width / 5)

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
            totals.matrices[:, : p * p] += (pulls.T @ model.basis).ravel()
        return totals

    def rest(self, units: Members, points: Floats, whole: Sums, job: Job) -> Sums:
        rows = self.model.rows.take(units.rows)
        designs = (rows.X @ self.model.maps[0]).reshape(len(rows), -1, self.order)
        offsets = rows.offsets + np.einsum("iap,ip->ia", designs, points[units.owners])
        moved = replace(rows, offsets=offsets)
        return whole.less(self._sums(moved, self.model.coef, units.offsets, job))

    def _sums(self, rows: EquationRows, coef: Floats, offsets: Ints, job: Job) -> Sums:
        (right, left), runs = self.model.maps, Members(np.arange(len(rows)), offsets)
        terms = weighted_terms(self.model.equations, rows, coef)
        sums = unit_sums(rows.X, terms, right, left, runs, job)
        matrices = sums[:, :, :-1]
        if left is not None:
            squares = RowTerms(terms.scores, terms.scores[:, :, None] * terms.scores[:, None, :])
            meat = unit_sums(rows.X, squares, left, None, runs, job)[:, :, :-1]
            matrices = np.hstack([matrices, meat])
        logliks = np.full(len(rows), np.nan) if terms.logliks is None else terms.logliks
        flat = np.ascontiguousarray(matrices.reshape(len(runs), -1))
        return Sums(np.add.reduceat(logliks, offsets[:-1]), sums[:, :, -1], flat)

    def refits(self, solved: Solved, units: Members) -> tuple[Refits, Bools]:
        cov, accepted = solved.inverses, self.rows - units.sizes > self.order
        if self.model.left is not None:
            meat = solved.extras.reshape(cov.shape)
            accepted &= np.einsum("uii->u", meat) > self.order - 0.5  # so no direction is lost
            cov = cov @ meat @ cov.mT
        return solved.without_variances(cov), accepted
