"""The checks that a user's function is what the model takes it for."""

from dataclasses import replace

import numpy as np

from casewise._arrays import as_floats
from casewise._errors import InputError, listing
from casewise._types import Floats, Ints
from casewise.models.own_equations import search
from casewise.models.own_equations.data import AS_DICT
from casewise.models.own_equations.function import RowFunction, Stencil
from casewise.models.own_equations.search import Found
from casewise.models.own_equations.solution import CHECKED, Solution

TO_REFIT = "Use casewise.from_refit, which takes any estimator."
SINGULAR = 1e-7  # of the Jacobian's largest singular value, once it is equilibrated
WRONG = 1e-4  # an error of the user's Jacobian, where the whole is the identity


def values_of_part(rows: RowFunction, chosen: Ints, theta: Floats) -> Floats:
    some = rows.take(chosen)
    try:
        returned = some.call(rows.function, theta)
    except Exception as error:
        raise InputError(
            f"function works on all the rows, but on {len(chosen):,} of them it raised"
            f" {error!r:.200}. It must use no array of rows from outside, and make no dummies or"
            f" spline bases itself. {AS_DICT}"
        ) from error
    return some.shaped(returned)


def check_rows_are_separate(rows: RowFunction, theta: Floats) -> None:
    """Refuse a function that gives a row other values when it is among other rows."""
    if len(rows) > 10 * CHECKED:
        rows = rows.take(slice(10 * CHECKED))
    values, count = rows.values(theta), len(rows)
    allowed = 1e-8 * np.abs(values).max(axis=0) + 1e-10 * np.abs(theta).max()
    for chosen in (np.arange(count // 2), np.arange(count)[::-3], np.array([count - 1])):
        again = values_of_part(rows, chosen, theta)
        if (differs := ~(np.abs(again - values[chosen]) <= allowed).all(axis=0)).any():
            raise InputError(
                f"A row's value in column {np.argmax(differs)} of function changes with the other"
                " rows, or from call to call, as when it centres a column or draws random numbers."
                " Do that beforehand, or make the centre a parameter with an equation of its own."
                f" If the rows must interact, the estimator needs real refits. {TO_REFIT}"
            )


def _not_smooth(what: str) -> InputError:
    return InputError(
        f"function is not smooth: {what}, as for a quantile, a sign or a threshold. So it has no"
        f" Jacobian, and no sandwich covariance. {TO_REFIT}"
    )


def check_each_parameter(rows: RowFunction, theta: Floats, steps: Floats) -> None:
    """Refuse a function whose shortest plain change with some parameter is a jump."""
    rows = rows.thinned(CHECKED)
    weights = search.equation_weights(values := rows.values(theta))
    for name, step in zip(rows.names, np.diag(steps), strict=True):
        for reach in np.outer(10.0 ** np.arange(13), step):
            changes = [(rows.values(theta + k * reach) - values) @ weights for k in (-1, 1)]
            if np.abs(changes).max() > 0.05:
                if _has_jump(rows, theta, reach, weights, 1e-3):
                    raise _not_smooth(f"it jumps as {name!r} changes")
                break


def failure(rows: RowFunction, found: Found) -> InputError:
    """Say why a search or its settling gave no solution."""
    names, theta, steps = np.array(rows.names), found.theta, found.steps
    check_each_parameter(rows, theta, steps)
    jacobian = rows.total_jacobian(Stencil.of(theta, np.diag(steps), 1.0))
    where = ", ".join(
        f"{name} = {value:.4g}" for name, value in zip(names[:8], theta, strict=False)
    )
    if np.isfinite(jacobian).all():
        down, across = search.equilibrated(jacobian)
        _, sizes, axes = np.linalg.svd(jacobian * np.outer(down, across))
        if (weak := sizes <= SINGULAR * sizes[0]).any():
            involved = names[np.linalg.norm(axes[weak], axis=0) > 0.01]
            return InputError(
                f"The equations do not identify {listing(involved)}: their Jacobian is singular"
                f" where the search ended, at {where}. Leave out a redundant parameter and its"
                " equation. If none is redundant, an estimate may be infinite, as with separation,"
                " or start may be too far away."
            )
    return InputError(
        f"No root of the equations was found from start. The search ended at {where}. Give a start"
        " that is nearer. If one of those has run off, its estimate may be infinite, as with"
        f" separation. If the function has jumps, it has no exact root. {TO_REFIT}"
    )


def _has_jump(
    rows: RowFunction, theta: Floats, reach: Floats, weights: Floats, least: float
) -> bool:
    """Close in on the rows that bend most within this reach, and see whether a change remains."""
    below, centre, above = (rows.values(theta + k * reach) @ weights for k in (-1, 0, 1))
    bends = np.nan_to_num(np.linalg.norm(above + below - 2 * centre, axis=1), posinf=0)
    for row in np.argsort(-bends)[:3]:
        one, ends, sizes = rows.take(np.array([row])), (-1.0, 1.0), []
        for _ in range(7):
            places = np.linspace(*ends, 9)
            changes = np.diff([one.total(theta + k * reach) @ weights for k in places], axis=0)
            excess = np.linalg.norm(changes - np.median(changes, axis=0), axis=1)
            ends = places[excess.argmax()], places[excess.argmax() + 1]
            sizes.append(excess.max())
            if not sizes[-1] > least:
                break
        else:
            if 0.9 < sizes[-1] / sizes[-2] < 1.1:  # a pole would grow, and a kink would shrink
                return True
    return False


def check_no_jumps(rows: RowFunction, solution: Solution) -> None:
    reach, least = solution.axes @ np.cos(np.arange(len(solution.flat))), 1e-3 / len(rows) ** 0.5
    if _has_jump(rows.take(slice(10 * search.SAMPLE)), solution.theta, reach, solution.left, least):
        raise _not_smooth("a row's value jumps within a standard error of the estimates")


def with_jacobian(rows: RowFunction, jacobian: object, solution: Solution) -> RowFunction:
    """Check the user's Jacobian against differences at the solution, and take it on."""
    few, p = rows.thinned(CHECKED), len(solution.theta)
    assert callable(jacobian)
    shape = as_floats(few.call(jacobian, solution.theta), "What jacobian returned").shape
    if shape not in ((p, p), (len(few), p, p)):
        raise InputError(
            f"jacobian returned shape {shape} for {len(few):,} rows. Return the derivative of the"
            f" function's column sums, of shape {(p, p)}, or each row's, {(len(few), p, p)}."
        )
    given = replace(rows, jacobian=jacobian, by_row=len(shape) == 3)
    at, left = solution.stencil, solution.left
    # Some terms sum to 0 at the root, so a part of the rows is checked too.
    for part in (slice(None), slice(min(len(rows) // 2, CHECKED))):
        ours, theirs = (each.take(part).total_jacobian(at) for each in (rows, given))
        allowed = WRONG * np.linalg.norm(left.T @ ours)
        if np.linalg.norm(left.T @ (theirs - ours)) <= allowed:
            continue
        ours, theirs = (np.asarray(-np.linalg.solve(at.axes.T, m.T).T) for m in (ours, theirs))
        gaps = np.abs(theirs - ours) * np.outer(*(np.hypot.reduce(m, 1) for m in (left, at.axes)))
        equation, parameter = np.unravel_index(np.argmax(np.nan_to_num(gaps, nan=np.inf)), (p, p))
        raise InputError(
            f"jacobian disagrees with differences of function on {len(rows.take(part)):,} rows. It"
            f" gives {theirs[equation, parameter]:.6g} for the derivative of column {equation} by"
            f" {rows.names[parameter]!r}, and they give {ours[equation, parameter]:.6g}. Entry"
            " [a, b] must be the exact derivative of equation a by parameter b, with its own sign."
            " Correct it, or leave out jacobian."
        )
    return given
