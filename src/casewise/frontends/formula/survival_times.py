"""Read a survival model's response, and check whether its times are dates."""

from collections.abc import Iterator, Set
from typing import Any

import numpy as np

from casewise._errors import InputError
from casewise._grouping import Grouping, group
from casewise._types import Floats
from casewise.frontends.formula import names, syntax
from casewise.frontends.formula.algebra import Variable
from casewise.frontends.formula.evaluation import Scope
from casewise.frontends.formula.frame import ModelFrame
from casewise.frontends.formula.functions import FUNCTIONS
from casewise.frontends.formula.functions.factors import as_factor
from casewise.frontends.formula.functions.survival import strata
from casewise.frontends.formula.labels import label, source
from casewise.frontends.formula.survival import Specials
from casewise.frontends.formula.syntax import Attribute, Brackets, Call, Chain, Name, Node
from casewise.frontends.formula.vectors import Vector

# The functions and methods, of R, NumPy or pandas, that give a date when they are given one.
KEEP_DATES = frozenset((
    "I", "identity", "ifelse", "pmin", "pmax", "min", "max", "floor", "ceiling", "ceil", "trunc",
    "round", "rint", "minimum", "maximum", "fmin", "fmax", "where", "mask", "clip", "fillna",
    "combine_first", "ffill", "bfill", "shift",
))  # fmt: skip
KEEP_DAYS = KEEP_DATES | {"numeric", "double", "integer", "unclass"}  # as.numeric() and its like


def follow_up(
    frame: ModelFrame, response: Variable, specials: Specials, has_baseline: bool
) -> tuple[Floats, dict[str, Any]]:
    """Return a survival model's times, and more arguments for `prepare`."""
    values = frame.values[response.key]
    more: dict[str, Any] = dict(zip(values.columns or (), values.values.T, strict=True))
    if has_baseline and more.keys() & {"left", "end"}:
        raise InputError(
            f"{response.label} has left or interval censoring, and a Cox model has only right"
            " censoring. Give family='weibull', 'lognormal' or 'loglogistic'."
        )
    if specials.strata:
        coded = strata(*(frame.values[stratum.key] for stratum in specials.strata))
        named = Grouping("strata", coded.codes, np.array(list(map(str, coded.levels)), object))
        more["strata"] = coded.values if has_baseline else named  # a scale has its stratum's name
    if specials.cluster is not None:
        (labels,) = syntax.children(specials.cluster.node)
        if isinstance(labels, Name) and labels.text in frame.scope.names:
            more["groups"] = group(frame.scope.frame[labels.text], labels.text)
        else:
            coded = as_factor(frame.values[specials.cluster.key])
            more["groups"] = group(
                np.array([*coded.levels, None], object)[coded.codes], label(labels)
            )
    return np.where(frame.complete, more.pop("time"), np.nan), more


def check_times(response: Node, scope: Scope) -> None:
    """Refuse a start and a stop of which only one is a date, or a status that is a date."""
    arguments = _arguments(response)
    if not {"time2", "event"} <= arguments.keys():
        if "time2" in arguments and _is_date(arguments["time2"], scope):
            raise InputError(
                f"In {source(response)}: the second of two arguments is the status, and this one is"
                " a date. For a start and a stop, add the status, as in Surv(start, stop, event)."
            )
        return
    start, stop = arguments["time"], arguments["time2"]
    if (dated := _is_date(stop, scope)) == _is_date(start, scope):
        return
    if _is_date(start, scope, KEEP_DAYS) == _is_date(stop, scope, KEEP_DAYS):
        return
    event = source(arguments["event"])
    if dated:
        times = source(start), source(Chain((stop, syntax.Name("entry")), ("-",)))
        remedy = "If the start counts days from a date `entry`"
    else:
        times = source(start), source(Chain((start, stop), ("+",)))
        remedy = "If the stop counts days from the start"
    raise InputError(
        f"In {source(response)}: one of the start and the stop is a date, and the other is not."
        f" {remedy}, write `Surv({', '.join(times)}, {event})`."
    )


def date_doubts(response: Node, scope: Scope) -> Iterator[str]:
    """Warn of a date with no start, which makes the calendar the time scale and ignores entry."""
    arguments = _arguments(response)
    has_start = {"time2", "event"} <= arguments.keys() or "origin" in arguments
    if "time" in arguments and not has_start and _is_date(arguments["time"], scope):
        times = Chain((arguments.pop("time"), syntax.Name("entry")), ("-",))
        status = [arguments[name] for name in ("time2", "event") if name in arguments]
        yield (
            f"The time in {source(response)} is a date, so every row counts as at risk from one"
            " and the same day. If follow-up starts at a date `entry`, write"
            f" `Surv({', '.join(map(source, [times, *status]))})`."
        )


def _arguments(response: Node) -> dict[str | None, Node]:
    if not isinstance(response, Call) or syntax.function_name(response) != "Surv":
        return {}
    given = [(argument.name, argument.value) for argument in response.arguments]
    return {name: node for name, node in FUNCTIONS["Surv"].match(given) if node is not None}


def _is_date(node: Node, scope: Scope, keeping: Set[str] = KEEP_DATES) -> bool:
    """Tell from its form whether an expression is a date, as computing it can lose that type."""
    if isinstance(node, Brackets):
        return _is_date(node.inner, scope, keeping)
    if isinstance(node, Chain) and node.operators[0] in ("+", "-"):
        signs = [-1 if operator == "-" else 1 for operator in ("+", *node.operators)]
        pairs = zip(signs, node.operands, strict=True)
        return sum(sign for sign, operand in pairs if _is_date(operand, scope, keeping)) == 1
    if isinstance(node, Chain) and node.operators[0] in ("*", "/"):  # as in a change of units
        return _is_date(node.operands[0], scope, keeping)
    if isinstance(node, Call):
        head = node.function
        name = head.name if isinstance(head, Attribute) else syntax.function_name(node) or ""
        if name.rpartition(".")[2] in keeping:
            inputs: list[Node] = [*map(syntax.Name, names.direct_columns(node, scope.names))]
            inputs += [head.target] if isinstance(head, Attribute) else []
            return any(_is_date(part, scope, keeping) for part in (*inputs, *syntax.children(node)))
    with np.errstate(all="ignore"):
        value = None if scope.waits(node) else scope.evaluate(node)
    return isinstance(value, Vector) and value.kind == "date"
