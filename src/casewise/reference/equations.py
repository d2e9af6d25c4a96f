"""Estimating equations, solved by a general root finder with numerical derivatives."""

from collections.abc import Callable

import numpy as np
from scipy import optimize

from casewise._types import Floats, Ints

RowEquations = Callable[[Floats], Floats]  # from p coefficients to the n x p estimating functions


def jacobian(equations: RowEquations, coef: Floats, rows: Ints) -> Floats:
    """Return minus the derivative of these rows' sum, by central differences."""
    steps = 1e-5 * np.eye(len(coef))
    columns = [
        (equations(coef - step) - equations(coef + step))[rows].sum(axis=0) for step in steps
    ]
    return np.asarray(np.column_stack(columns) / 2e-5)


def solve(equations: RowEquations, start: Floats, rows: Ints) -> Floats:
    def total(coef: Floats) -> Floats:
        return np.asarray(equations(coef)[rows].sum(axis=0))

    return np.asarray(optimize.root(total, start, tol=1e-13).x)


def sandwich(equations: RowEquations, coef: Floats) -> Floats:
    values = equations(coef)
    bread = np.linalg.inv(jacobian(equations, coef, np.arange(len(values))))
    return np.asarray(bread @ values.T @ values @ bread.T)


def one_step(equations: RowEquations, coef: Floats, deleted: Ints) -> Floats:
    """Return the full fit less one Newton step on the other rows, taken from that fit."""
    values = equations(coef)
    rest = jacobian(equations, coef, np.delete(np.arange(len(values)), deleted))
    return np.asarray(np.linalg.solve(rest, values[deleted].sum(axis=0)))
