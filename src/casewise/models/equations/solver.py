"""Solving estimating equations, in coordinates that keep Newton's method well conditioned."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from casewise._grouping import Members
from casewise._kernels.equations import equation_rows as kernel
from casewise._runtime import Job, chunks, fixed_parts
from casewise._types import Floats, Ints
from casewise.core.newton import score
from casewise.core.triangles import invert_lower, triangle
from casewise.models.equations.definition import EquationRows, Equations, RowTerms

CHUNK = 8192  # rows, whose temporaries then stay in cache


def predictors_at(equations: Equations, rows: EquationRows, coef: Floats) -> Floats:
    """Return the n x k linear predictors, with each one's values side by side in memory."""
    return kernel.predictors(rows.X, equations.loadings(rows.X.shape[1]) @ coef, rows.offsets).T


def _in_chunks(
    equations: Equations, rows: EquationRows, coef: Floats
) -> Iterator[tuple[slice, Floats]]:
    """Yield each chunk of the rows, with its linear predictors."""
    weights = equations.loadings(rows.X.shape[1]) @ coef
    for part in chunks(len(rows), CHUNK):
        yield part, kernel.predictors(rows.X[part], weights, rows.offsets[part]).T


def weighted_terms(equations: Equations, rows: EquationRows, coef: Floats) -> RowTerms:
    (n, k), logliks = rows.offsets.shape, list[Floats]()
    scores, jacobians = np.empty((n, k)), np.empty((n, k, k))
    with np.errstate(all="ignore"):  # an impossible point shows in the sums
        for part, eta in _in_chunks(equations, rows, coef):
            terms, weights = equations.terms(eta, rows.y[part]), rows.weights[part]
            np.multiply(terms.scores.T, weights, out=scores[part].T, order="C")
            np.multiply(terms.jacobians.T, weights, out=jacobians[part].T, order="C")
            logliks += [] if terms.logliks is None else [terms.logliks * weights]
    return RowTerms(scores, jacobians, np.concatenate(logliks) if logliks else None)


def design_map(equations: Equations, rows: EquationRows, basis: Floats) -> Floats:
    """Return the matrix that takes a row of X to its k design rows in this basis, side by side."""
    return np.ascontiguousarray(np.hstack(list(equations.loadings(rows.X.shape[1]) @ basis)))


def unit_sums(
    X: Floats, terms: RowTerms, right: Floats, left: Floats | None, units: Members, job: Job
) -> Floats:
    """Return each unit's p x (p + 1) matrix [Jacobian, equations]."""
    p = right.shape[1] // terms.scores.shape[1]
    sums = np.empty((len(units), p, p + 1))
    kernel.unit_sums(X, *terms[:2], right, left, units.rows, units.offsets, sums, job.threads)
    return sums


class _Traits(NamedTuple):
    counts: bool
    canonical: bool = True
    known_dispersion: bool = True
    quasi: bool = False


class Totals(NamedTuple):
    jacobian: Floats
    equations: Floats
    objective: float | None  # the log-likelihood less the penalty, if there is one


@dataclass(frozen=True, eq=False)
class Problem:
    """The equations as a function of a change, at the coefficients origin + basis @ change."""

    equations: Equations
    rows: EquationRows
    origin: Floats
    basis: Floats
    scaling: Floats | None = None  # makes equations that have no likelihood about standard normal

    @property
    def family(self) -> _Traits:
        return _Traits(self.equations.discrete or self.scaling is None)  # a likelihood may separate

    @property
    def count(self) -> int:
        return len(self.rows)

    @cached_property
    def _narrowed(self) -> tuple[Floats, Ints, Floats]:
        """Factor each predictor's map into its own few columns, and orthonormal rows of p entries.

        Returns those columns side by side, the place where each predictor's start, and those rows.
        """
        columns, turns = [], []
        for each in self.equations.loadings(self.rows.X.shape[1]) @ self.basis:
            used = each.any(axis=1) if each.any() else np.arange(len(each)) == 0
            turn, upper = np.linalg.qr(each[used].T)
            columns.append(np.eye(len(each))[:, used] @ upper.T)
            turns.append(turn.T)
        return np.hstack(columns), np.cumsum([0, *map(len, turns)]), np.vstack(turns)

    def totals(self, change: Floats, job: Job) -> Totals:
        coef, p, logliks = self.origin + self.basis @ change, len(change), list[float]()
        narrow, starts, turn = self._narrowed
        parts = fixed_parts(min(self.count, CHUNK), 1000, len(turn) ** 2)
        narrow_sums = np.zeros((parts, len(turn), len(turn) + 1))
        with np.errstate(all="ignore"):  # an impossible point shows in the sums
            for part, eta in _in_chunks(self.equations, self.rows, coef):
                job.report("fitting", part.start / self.count)
                terms, weights = (
                    self.equations.terms(eta, self.rows.y[part]),
                    self.rows.weights[part],
                )
                logliks += [] if terms.logliks is None else [float(terms.logliks @ weights)]
                kernel.totals(
                    self.rows.X[part], *terms[:2], weights, narrow, starts, bool(logliks),
                    narrow_sums, job.threads,
                )  # fmt: skip
            square, values = np.hsplit(narrow_sums.sum(axis=0), [-1])
            square = np.triu(square) + np.triu(square, 1).T if logliks else square
            sums = turn.T @ np.hstack([square @ turn, values])
        objective = sum(logliks) if logliks else None
        if (penalty := self.equations.penalty(len(coef))) is not None:
            sums += self.basis.T @ penalty @ np.column_stack([self.basis, -coef])
            objective = None if objective is None else objective - float(coef @ penalty @ coef) / 2
        return Totals(sums[:, :p], sums[:, p], objective)

    def evaluate(
        self,
        changes: Floats,
        skipped: Members | None,
        job: Job,
        measure: bool = True,
        newton: bool = False,
    ) -> tuple[Floats, Floats]:
        """Give Newton's method a deviance to lower: with no likelihood, the equations' length."""
        jacobian, values, objective = self.totals(changes[0], job)
        gram = np.zeros((len(values) + 1,) * 2)
        if not (np.isfinite(jacobian).all() and np.isfinite(values).all()):
            return np.array([np.inf]), gram[None]
        if objective is None:
            assert self.scaling is not None
            scaled = self.scaling @ np.column_stack([jacobian, values])
            gram = scaled.T @ scaled
            return gram[-1:, -1].copy(), gram[None]
        # Where the likelihood curves upwards, this still gives a step that climbs. Where it is
        # nearly straight, no direction may promise more than there could be to gain.
        curvatures, axes = np.linalg.eigh(jacobian)
        least = (values @ axes) ** 2 / (2 * abs(objective) + self.count)
        gram[:-1, :-1], gram[:-1, -1] = (
            axes * np.maximum(np.abs(curvatures), least) @ axes.T,
            values,
        )
        return np.array([-2 * objective]), gram[None]

    def meat_root(self, change: Floats) -> Floats:
        """Return a lower triangular root of the sum of the rows' squared equations."""
        coef, uppers = self.origin + self.basis @ change, [np.zeros((len(change),) * 2)]
        right = design_map(self.equations, self.rows, self.basis)
        for rows in map(self.rows.take, chunks(self.count, CHUNK)):
            scores = weighted_terms(self.equations, rows, coef).scores
            designs = (rows.X @ right).reshape(*scores.shape, -1)
            uppers.append(
                triangle(np.vstack([uppers.pop(), np.einsum("ia,iap->ip", scores, designs)]))
            )
        return np.asarray(uppers[0].T)


class Solution(NamedTuple):
    change: Floats
    lower: Floats  # lower @ lower.T is the inverse of the change's covariance
    left: Floats | None  # takes the coefficients' equations to the steps, if there is no likelihood
    objective: float
    converged: bool
    separated: bool


def solve(problem: Problem, job: Job) -> Solution:
    """Start from no change. Raises LinAlgError if the equations do not determine the answer."""
    p = problem.basis.shape[1]
    change = np.zeros(p)
    has_likelihood = (
        weighted_terms(problem.equations, problem.rows.take(slice(1)), problem.origin).logliks
        is not None
    )
    # A poor start inflates the equations' spread, so they are scaled again near the answer.
    for _ in range(1 if has_likelihood else 2):
        if not has_likelihood:
            problem = replace(
                problem, scaling=np.asarray(np.linalg.pinv(problem.meat_root(change)))
            )
        search = score(problem, change[None], None, job)
        change = search.changes[0]
    jacobian, _, objective = problem.totals(change, job)
    converged, separated = bool(search.converged[0]), bool(search.separated[0])
    if objective is None:
        # The covariance is the sandwich, and the left map makes the Jacobian the identity.
        lower = triangle(invert_lower(problem.meat_root(change)) @ jacobian).T
        left = problem.basis @ np.linalg.solve(jacobian.T, lower)
        return Solution(change, lower, left, np.nan, converged, separated)
    # On the way to an infinite coefficient, the information on it sinks into rounding.
    values, axes = np.linalg.eigh(jacobian)
    floor = 1e-14 * max(values[-1], 1e-2)
    lower = np.linalg.cholesky(axes * np.maximum(values, floor) @ axes.T)
    usable = (converged and values[0] > floor) or (separated and abs(objective) > 1e-4)
    return Solution(change, lower, None, objective, bool(usable), separated)


def balanced(equations: Equations, rows: EquationRows, basis: Floats) -> Floats:
    """Return the lower triangle that makes the rows' designs orthonormal, in this basis."""
    uppers = [np.zeros((basis.shape[1],) * 2)]
    if (penalty := equations.penalty(len(basis))) is not None:
        uppers.append(penalty_rows(penalty) @ basis)
    right = design_map(equations, rows, basis)
    for part in chunks(len(rows), CHUNK):
        uppers.append(
            triangle(np.vstack([uppers.pop(), (rows.X[part] @ right).reshape(-1, basis.shape[1])]))
        )
    return np.asarray(triangle(np.vstack(uppers)).T)


def penalty_rows(penalty: Floats) -> Floats:
    values, axes = linalg.eigh(penalty)
    return np.asarray((axes * np.sqrt(np.maximum(values, 0))).T)
