"""A meta-analysis at given variances, solved in a way that very uneven weights cannot spoil.

The most precise studies that determine the coefficients are taken as pivots. Column operations make
their design the identity and their residuals zero. They then act as a prior on the other studies,
and enter through their variances, so that no huge weight has to cancel.
"""

from typing import NamedTuple

import numpy as np

from casewise._types import Floats, Ints

ROUNDING = 1e-13  # of a column's largest entry. An elimination that leaves less has left zero


class Solved(NamedTuple):
    """Each problem's solution, with weights W, residuals r and P = W - W X inv(X'W X) X'W."""

    changes: Floats  # in the coefficients
    cov: Floats
    information: Floats  # X'W X
    df: Ints
    squares: Floats  # r'P r
    squares_2: Floats  # r'P P r
    squares_3: Floats
    trace: Floats  # of P
    trace_2: Floats
    total: Floats  # the trace of W
    total_2: Floats
    log_variances: Floats
    log_information: Floats

    def loglik(self, reml: bool) -> Floats:
        """Return the log-likelihood, restricted or not, without its constant."""
        return -(self.log_variances + reml * self.log_information + self.squares) / 2


def _eliminate(x: Floats, resid: Floats, totals: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """Gauss and Jordan's elimination on the columns, with the largest weighted entry as pivot.

    It returns the reduced [x resid], the matrix that reduces it, the weights with the pivots' set
    to zero, and each column's pivot's variance. That is zero for a column that no study informs.
    """
    (count, n), p = totals.shape, x.shape[1]
    scaling = np.diag(np.append(1 / np.abs(x).max(axis=0), 1))
    # The last rows undergo the same operations, and so record them.
    stack = np.tile(np.vstack([np.column_stack([x, resid]) @ scaling, scaling]), (count, 1, 1))
    weights, pivot_variances, design = 1 / totals, np.zeros((count, p)), stack[:, :n, :p]
    for _ in range(p):
        design[np.abs(design) < ROUNDING] = 0.0
        sizes = (weights[:, :, None] * design**2 * (pivot_variances == 0)[:, None]).reshape(
            count, -1
        )
        problems = np.flatnonzero(sizes.any(axis=1))
        rows, columns = np.divmod(sizes.argmax(axis=1)[problems], p)
        pivot_column = stack[problems, :, columns] / stack[problems, rows, columns][:, None]
        stack[problems] -= pivot_column[:, :, None] * stack[problems, rows][:, None]
        stack[problems, :, columns] = pivot_column
        pivot_variances[problems, columns], weights[problems, rows] = totals[problems, rows], 0.0
    return stack[:, :n], stack[:, n:], weights, pivot_variances


def solve_by_elimination(x: Floats, resid: Floats, totals: Floats) -> Solved:
    """Solve a problem for each row of `totals`: the studies' variances, infinite if left out."""
    reduced, operations, weights, pivot_variances = _eliminate(x, resid, totals)
    design, to_coef, p = reduced[:, :, :-1], operations[:, :-1, :-1], x.shape[1]
    informed, roots = pivot_variances > 0, np.sqrt(pivot_variances)
    weighted = weights[:, :, None] * design * informed[:, None]
    scaled = np.eye(p) + roots[:, :, None] * (design.mT @ weighted) * roots[:, None]
    cov = roots[:, :, None] * np.linalg.inv(scaled) * roots[:, None]
    changes = cov @ (weighted.mT @ reduced[:, :, -1:])
    left = reduced[:, :, -1:] - design @ changes
    # The blocks of P: among the other studies, between them and the pivots, and among the pivots.
    second, third = (
        cov @ (weighted.mT @ right) for right in (weighted, weights[..., None] * weighted)
    )
    across = weighted @ cov / np.where(informed, pivot_variances, np.inf)[:, None]
    among_pivots = design.mT @ across * informed[:, :, None]
    # P r, on the other studies and on the pivots; then its contrasts, which give r'P P P r.
    pulls, pivot_pulls = weights[:, :, None] * left, -weighted.mT @ left
    contrasts = pulls - design @ pivot_pulls
    shared = weighted.mT @ contrasts

    def total(values: Floats) -> Floats:
        return np.asarray(values.sum(axis=(1, 2)))

    kept, log_det = totals < np.inf, np.linalg.slogdet(to_coef)[1]
    log_pivots = np.log(np.where(informed, pivot_variances, 1)).sum(axis=1)
    return Solved(
        changes=(to_coef @ changes)[:, :, 0] - operations[:, :-1, -1],
        cov=to_coef @ cov @ to_coef.mT,
        information=(x.T / totals[:, None]) @ x,
        df=kept.sum(axis=1) - informed.sum(axis=1),
        squares=total(pulls * left) + total(pivot_variances[:, :, None] * pivot_pulls**2),
        squares_2=total(pulls**2) + total(pivot_pulls**2),
        squares_3=total(weights[:, :, None] * contrasts**2) - total(shared * (cov @ shared)),
        trace=weights.sum(axis=1) + (among_pivots - second).trace(0, 1, 2),
        trace_2=(weights**2).sum(axis=1)
        - 2 * third.trace(0, 1, 2)
        + total(second * second.mT + among_pivots**2)
        + 2 * total(across**2),
        total=(1 / totals).sum(axis=1),
        total_2=(1 / totals**2).sum(axis=1),
        log_variances=np.log(totals).sum(axis=1, where=kept),
        log_information=np.linalg.slogdet(scaled)[1] - log_pivots - 2 * log_det,
    )
