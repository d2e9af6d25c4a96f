"""The response and the special terms of a Cox model, as R's survival package writes them."""

from dataclasses import replace

from casewise.frontends.formula import vectors
from casewise.frontends.formula.functions.calls import FALSE, ZERO, function
from casewise.frontends.formula.functions.factors import add_na, as_factor
from casewise.frontends.formula.vectors import TermError, Vector, constant

COMMA = constant(", ")


@function("Surv")
def survival_times(
    time: Vector,
    time2: Vector | None = None,
    event: Vector | None = None,
    type: Vector | None = None,
    origin: Vector = ZERO,
) -> Vector:
    """Return the columns start (if given), time and status. The fit interprets the status."""
    given = [vectors.one_column(part) for part in (time, time2, event) if part is not None]
    *times, status = given if len(given) > 1 else [*given, constant(1.0)]
    kind = None if type is None else vectors.as_word(type, "type")
    if kind == "mstate" or status.labelled:
        raise TermError(
            "a status of labels is a multi-state outcome, and those are not supported. Say which"
            " label is the event, as in Surv(time, status == 'dead')"
        )
    if kind in ("left", "interval", "interval2"):
        raise TermError(f"type = {kind!r} is not supported, as a Cox model has right censoring")
    if kind not in (None, "right" if len(times) == 1 else "counting"):
        raise TermError("type is 'right' for a time and a status, or 'counting' with a start")
    shift = vectors.as_number(origin, "origin")
    *times, status = vectors.aligned([*map(vectors.numeric, times), status])
    columns = [*(replace(part, values=part.values - shift) for part in times), status]
    return vectors.stacked(columns, ("start", "time", "status")[-len(columns) :])


@function("strata", needs_values=True)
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


@function("cluster")
def cluster(x: Vector) -> Vector:
    return vectors.one_column(x)
