"""The response and the special terms of a survival model, as R's survival package writes them."""

from dataclasses import replace

import numpy as np

from casewise.frontends.formula import vectors
from casewise.frontends.formula.functions.calls import FALSE, ZERO, function
from casewise.frontends.formula.functions.factors import add_na, as_factor
from casewise.frontends.formula.vectors import TermError, Vector, constant

COMMA = constant(", ")


@function("Surv", row_wise=True)
def survival_times(
    time: Vector,
    time2: Vector | None = None,
    event: Vector | None = None,
    type: Vector | None = None,
    origin: Vector = ZERO,
) -> Vector:
    """Return the columns start (if given), time and status. The fit interprets the status.

    Left censoring adds a column `left`. Intervals have the columns time, end and status.
    """
    given = [vectors.one_column(part) for part in (time, time2, event) if part is not None]
    kind = None if type is None else vectors.as_word(type, "type")
    if kind == "interval2" and len(given) == 2:
        given, kind = (
            _coded_intervals(*vectors.aligned(list(map(vectors.numeric, given)))),
            "interval",
        )
    *times, status = given if len(given) > 1 else [*given, constant(1.0)]
    if kind == "mstate" or status.labelled:
        raise TermError(
            "a status of labels is a multi-state outcome, and those are not supported. Say which"
            " label is the event, as in Surv(time, status == 'dead')"
        )
    if kind not in (None, *(("right", "left") if len(times) == 1 else ("counting", "interval"))):
        raise TermError(
            "type is 'right' or 'left' for a time and a status, 'interval2' for two times, and"
            " 'counting' or 'interval' for two times and a status"
        )
    shift = vectors.as_number(origin, "origin")
    *times, status = vectors.aligned([*map(vectors.numeric, times), status])
    columns = [*(replace(part, values=part.values - shift) for part in times), status]
    if kind == "left":
        return vectors.stacked([*columns, status], ("time", "status", "left"))
    if kind == "interval":  # only the status 3 has an end
        ends = np.where(status.values == 3, columns[1].values, columns[0].values)
        columns[1] = columns[1].with_values("number", ends)
        return vectors.stacked(columns, ("time", "end", "status"))
    return vectors.stacked(columns, ("start", "time", "status")[-len(columns) :])


def _coded_intervals(start: Vector, end: Vector) -> list[Vector]:
    """Give R's three arguments for intervals. A missing or infinite end leaves that side open."""
    has_start, has_end = np.isfinite(start.values), np.isfinite(end.values)
    status = np.select([~has_start, ~has_end, start.values == end.values], [2, 0, 1], 3)
    times = np.select([has_start, has_end], [start.values, end.values], np.nan)
    return [start.with_values("number", times), end, start.with_values("number", status)]


@function("strata", carries_over=True, needs_values=True)
def strata(
    *values: Vector,
    na_group: Vector = FALSE,
    shortlabel: Vector = FALSE,
    sep: Vector = COMMA,
    **named: Vector,
) -> Vector:
    """Make a level for each combination that occurs, with the last factor varying fastest."""
    factors = vectors.aligned([as_factor(value) for value in (*values, *named.values())])
    if vectors.as_flag(na_group, "na.group"):
        factors = [add_na(factor) for factor in factors]
    first, *others = factors
    for other in others:
        pairs = vectors.crossed(first, other)
        first = replace(pairs, levels=tuple(map(vectors.as_word(sep, "sep").join, pairs.levels)))
    return replace(first, ordered=False, contrast=None)


@function("cluster", row_wise=True)
def cluster(x: Vector) -> Vector:
    return vectors.one_column(x)
