"""Solving a user's estimating equations, and reading a batch of further rows for them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from casewise import _status
from casewise._errors import InputError, listing
from casewise._runtime import Job
from casewise._types import Bools, Floats, Ints
from casewise.core.basis import Coordinates
from casewise.core.design import Sample, Survey, row_name
from casewise.core.estimates import Scale
from casewise.core.extremes import Column, find_remote_values
from casewise.core.fit import Fit
from casewise.models.common import fit_fields
from casewise.models.own_equations import checks
from casewise.models.own_equations import data as tables
from casewise.models.own_equations.function import RowFunction, Stencil
from casewise.models.own_equations.law import find_rare_values
from casewise.models.own_equations.model import FunctionModel
from casewise.models.own_equations.search import find_root, first_steps
from casewise.models.own_equations.solution import STAND_IN, Solution, settle, with_spacing

IMPRECISE = 1e-3  # the relative error of a difference, along an axis that is only rounding


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class EquationsFit(Fit, tag="equations fit"):
    """A fit that has no likelihood to print."""

    def _likelihood_lines(self) -> list[str]:
        return []


def used_keys(rows: RowFunction, theta: Floats) -> list[Any]:
    """Find the columns that the function cannot do without, as no other is searched for codes."""
    few, used = rows.take(slice(20)), []
    values = few.values(theta)
    for key in tables.keys_of(few.data):
        try:
            without = replace(few, data=tables.without_column(few.data, key)).values(theta)
        except Exception:
            without = None
        if without is None or not np.array_equal(without, values, equal_nan=True):
            used.append(key)
    return used


def undefined_rows(rows: RowFunction, theta: Floats, keys: list[Any]) -> tuple[Ints, Bools]:
    """Return the rows on which the function is not finite, and mark those that lack a value."""
    marks = [~np.isfinite(part.values(theta)).all(axis=1) for part in rows.parts()]
    undefined = np.flatnonzero(np.concatenate([np.zeros(0, bool), *marks]))
    lacking = np.zeros(len(undefined), bool)
    for _, column in tables.vectors(rows.data, keys) if len(undefined) else ():
        lacking |= tables.gaps_of(column, undefined)
    return undefined, lacking


def sample_without(count: int, missing: Ints, index: Any, table: Any) -> Sample:
    status = np.zeros(count, np.uint8)
    status[missing] = _status.MISSING
    return Sample(status, np.flatnonzero(status == _status.OK), index, table)


def columns_of(data: Any, keys: list[Any]) -> list[Column]:
    """List the numeric columns. The function may transform any, so none need be near normal."""
    columns = []
    for name, column in tables.vectors(data, keys):
        if (values := tables.numbers_of(column)) is not None and np.isfinite(values).any():
            if not (known := np.isfinite(values)).all():
                values = np.where(known, values, np.median(values[known]))
            columns.append(Column(name, values, False, is_transformed=True))
    return columns


def _complete_rows(
    rows: RowFunction, start: Floats, index: Any, table: Any
) -> tuple[RowFunction, Sample, list[Any]]:
    if len(rows) <= len(start):
        raise InputError(
            f"Too few rows: {len(rows):,} for {len(start)} parameters. Supply more rows than that."
        )
    rows.shaped(rows.call(rows.function, start))  # the user's own exception is raised as it is
    checks.values_of_part(rows, np.arange(min(len(rows) // 2, 20)), start)
    keys = used_keys(rows, start)
    undefined, lacking = undefined_rows(rows, start, keys)
    if not lacking.all():
        row = row_name(int(undefined[~lacking][0]), index)
        raise InputError(
            f"function is NaN or infinite at start for {np.count_nonzero(~lacking):,} row(s) that"
            f" lack no value, first at {row}. Give a start at which every row is defined, or"
            " correct the row. A missing value in another row spreads if the function takes a mean."
        )
    sample = sample_without(len(rows), undefined, index, table)
    if len(sample.positions) <= len(start):
        raise InputError(f"Too few rows: there are {sample.describe()}. Supply more complete rows.")
    if columns := columns_of(rows.data, keys):
        sample = replace(sample, survey=Survey(find_remote_values(columns, sample.positions)))
    return rows.take(sample.positions) if len(undefined) else rows, sample, keys


def _solve(
    rows: RowFunction, start: Floats, jacobian: Callable[..., Any] | None, job: Job
) -> tuple[RowFunction, Solution, bool]:
    checks.check_rows_are_separate(rows, start)
    steps = np.diag(first_steps(start))
    if not rows.total_jacobian(Stencil.of(start, steps, 1.0)).any():  # a search would be futile
        checks.check_each_parameter(rows, start, steps.diagonal())
    found = find_root(rows, start, job)
    solution = settle(rows, Solution.near(found), job) if found.reached else None
    if solution is None:
        raise checks.failure(rows, found)
    checks.check_rows_are_separate(rows, solution.theta)
    _check_spread(solution, rows.names)
    checks.check_no_jumps(rows, solution)
    spaced, error = with_spacing(rows, solution)
    if not error > IMPRECISE and jacobian is not None:
        rows = checks.with_jacobian(rows, jacobian, spaced)
    if jacobian is not None or spaced.spacing != solution.spacing:
        solution = settle(rows, spaced, job)
    if solution is None or error > IMPRECISE:
        raise checks.failure(rows, found)
    return rows, solution, found.is_saddle


def _check_spread(solution: Solution, names: tuple[str, ...]) -> None:
    stand_ins = STAND_IN * np.hypot.reduce(solution.axes[:, solution.flat], axis=1, initial=0)
    if (fixed := solution.errors <= stand_ins).any():
        raise InputError(
            f"The estimate of {listing(np.array(names)[fixed])} has no sampling error: the fit is"
            " perfect, or a constant or a single row sets it. Write its value into the function,"
            " and leave it and its equation out."
        )


def fit_function(
    rows: RowFunction,
    start: Floats,
    jacobian: Callable[..., Any] | None,
    index: Any,
    table: Any,
    job: Job,
) -> tuple[Fit, list[Any]]:
    """Solve the equations on the rows that lack no value. Also returns the columns in use."""
    with np.errstate(all="ignore"):  # a search tries impossible points
        rows, sample, keys = _complete_rows(rows, start, index, table)
        try:
            rows, solution, is_saddle = _solve(rows, start, jacobian, job)
        except InputError as error:
            if (remote := sample.remote) is None or not len(remote.rows):
                raise
            worst = np.abs(remote.values).argmax()
            row = row_name(int(sample.positions[remote.rows[worst]]), index)
            raise InputError(
                f"{error} Also, {remote.extent.names[remote.columns[worst]]} is"
                f" {remote.values[worst]:g} at {row}, far beyond its other values. If that is a"
                " code for a missing value, set it to NaN."
            ) from error
    p = len(start)
    uncentre = np.column_stack([np.diag(solution.errors), solution.theta])
    coordinates = Coordinates(np.eye(p + 1), np.arange(p), uncentre, 1.0)
    model = FunctionModel(
        rows, start, solution, sample, coordinates, Scale(len(rows), p, True, 1.0)
    ).solved(solution, np.eye(p))
    model = replace(model, rare=find_rare_values(model, keys, job))
    notes = (
        "The equations are the gradient of some objective, and this root is a saddle of it, not an"
        " optimum. If you meant an optimum, try another start.",
    ) * is_saddle
    fields = fit_fields(model, rows.names, None, notes)
    return EquationsFit(**fields, loglik=np.nan, _title="Estimating equations"), keys
