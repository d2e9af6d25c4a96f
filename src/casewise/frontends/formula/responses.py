"""A response of several columns, which a formula writes as cbind(a, b)."""

from collections.abc import Container
from dataclasses import replace

from casewise._errors import InputError
from casewise._types import Floats
from casewise.core.family import plain_name
from casewise.frontends.formula import syntax
from casewise.frontends.formula.algebra import Variable
from casewise.frontends.formula.frame import ModelFrame
from casewise.frontends.formula.labels import label
from casewise.frontends.formula.syntax import Argument, Call, Node


def is_cbind(response: Node) -> bool:
    return syntax.function_name(syntax.unbracketed(response)) == "cbind"


def has_several_responses(response: Node, family: str) -> bool:
    """Tell whether each column is a response. Successes and failures make only one."""
    return is_cbind(response) and str(plain_name(family)) not in ("binomial", "quasibinomial")


def response_and_names(node: Node, known: Container[object]) -> tuple[Variable, tuple[str, ...]]:
    """Return the response, and if it is a cbind, each argument's name or else its text."""
    response = Variable.of(node, known)
    if not isinstance(call := response.node, Call) or not is_cbind(call):
        return response, ()
    names = [
        given.name or label(given.value, known)
        for given in call.arguments
        if given.value is not None
    ]
    # A function gets its named arguments last, so the names come off to keep the columns' order.
    unnamed = tuple(Argument(None, given.value) for given in call.arguments)
    return replace(response, node=replace(call, arguments=unnamed)), tuple(names)


def response_columns(
    frame: ModelFrame, response: Variable, names: tuple[str, ...]
) -> dict[str, Floats]:
    """Return the columns of a cbind by name, with NaN on the incomplete rows."""
    if len(frame.values[response.key].columns or ()) != len(names):
        raise InputError(
            f"An argument of {response.label} gives several columns. Write each response as an"
            " argument of its own."
        )
    if len(names) == 1:
        raise InputError(f"{response.label} has one response. Leave out cbind, or add another.")
    for name in (name for place, name in enumerate(names) if name in names[:place]):
        raise InputError(
            f"{response.label} has two responses called {name!r}. Leave one out, or name them, as"
            " in cbind(first = a, second = b)."
        )
    return dict(zip(names, frame.numbers(response, len(names)).T, strict=True))
