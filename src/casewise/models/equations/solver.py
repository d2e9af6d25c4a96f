"""Solving estimating equations, in coordinates that keep Newton's method well conditioned."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from casewise._grouping import Members
from casewise._kernels.equations import equation_rows as kernel
from casewise._runtime import Job, chunks, fixed_parts
from casewise._types import Floats
from casewise.core.newton import score
from casewise.core.triangles import invert_lower, triangle
from casewise.models.equations.definition import EquationRows, Equations, RowTerms

CHUNK = 16_384  # rows, whose temporaries then stay in cache


def weighted_terms(equations: Equations, rows: EquationRows, coef: Floats) -> RowTerms:
    eta = rows.X @ (equations.loadings(rows.X.shape[1]) @ coef).T + rows.offsets
    with np.errstate(all="ignore"):  # an impossible point shows in the sums
        scores, jacobians, logliks = equations.terms(eta, rows.y)
        return RowTerms(
            np.ascontiguousarray(scores * rows.weights[:, None]),
            np.ascontiguousarray(jacobians * rows.weights[:, None, None]),
            None if logliks is None else logliks * rows.weights,
        )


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
        return _Traits(self.equations.discrete)

    @property
    def count(self) -> int:
        return len(self.rows)

    def totals(self, change: Floats, job: Job) -> Totals:
        coef, p = self.origin + self.basis @ change, len(change)
        right = design_map(self.equations, self.rows, self.basis)
        sums, logliks = np.zeros((p, p + 1)), []
        for part in chunks(self.count, CHUNK):
            job.report("fitting", part.start / self.count)
            rows = self.rows.take(part)
            terms, parts = (
                weighted_terms(self.equations, rows, coef),
                fixed_parts(len(rows), 2000, p * p),
            )
            pieces = Members(np.arange(len(rows)), np.arange(parts + 1) * len(rows) // parts)
            with np.errstate(all="ignore"):
                sums += unit_sums(rows.X, terms, right, None, pieces, job).sum(axis=0)
                logliks += [] if terms.logliks is None else [float(terms.logliks.sum())]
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
        # Where the likelihood curves upwards, this still gives a step that climbs.
        curvatures, axes = np.linalg.eigh(jacobian)
        gram[:-1, :-1], gram[:-1, -1] = axes * np.abs(curvatures) @ axes.T, values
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
    usable = (converged and values[0] > floor) or (separated and objective < -1e-4)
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
