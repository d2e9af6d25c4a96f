"""Register a formula's functions, and match a call's arguments to them as R does."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

from casewise._errors import listing
from casewise.frontends.formula.vectors import TermError, constant

Implementation = TypeVar("Implementation", bound=Callable[..., Any])
TRUE, FALSE, ZERO = constant(True), constant(False), constant(0.0)


@dataclass(frozen=True)
class Function:
    """A formula function. Its parameters have R's names, with _ for a dot, and receive `Vector`s.

    A keyword-only parameter `longest` is given the most values that a constant may have. One
    called `learn` is given a `Learner`, through which it must take whatever needs all the rows.
    One called `spelled` is given the text of each argument, under its parameter's name.
    """

    implementation: Callable[..., Any]
    # It works on one partition's rows, and calls `whole` on any argument that needs all rows.
    row_wise: bool = False
    # Though not `row_wise`, it can be computed on a batch.
    carries_over: bool = False
    # Python's stateful transforms learn from the rows that the model uses, and R's from all.
    on_used_rows: bool = False
    # A call must give at least one value to R's "...".
    needs_values: bool = False
    # Parameters that take whatever the argument gave, such as NULL or a contrast.
    raw: tuple[str, ...] = ()

    @cached_property
    def parameters(self) -> dict[str, inspect.Parameter]:
        return dict(inspect.signature(self.implementation).parameters)

    def is_optional(self, name: str) -> bool:
        return (
            name in self.parameters and self.parameters[name].default is not inspect.Parameter.empty
        )

    def call(self, more: list[Any], named: dict[str, Any]) -> Any:
        """Call the function. `more` holds the arguments for R's "..."."""
        if self.needs_values and not more and all(map(self.is_optional, named)):
            raise TermError("it needs an argument")
        leading = [p.name for p in self.parameters.values() if p.kind is p.POSITIONAL_OR_KEYWORD]
        first = [named.pop(name) for name in leading] if more else []
        return self.implementation(*first, *more, **named)

    def match(self, arguments: Sequence[tuple[str | None, Any]]) -> list[tuple[str | None, Any]]:
        """Match arguments by name or unique prefix, then by position.

        Those for "..." get no name.
        """
        parameters = [
            p for p in self.parameters.values() if p.name not in ("longest", "learn", "spelled")
        ]
        names = [p.name for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
        kinds = {p.kind for p in parameters}
        named: dict[str, Any] = {}
        for given, value in arguments:
            if given is not None:
                name = _parameter(given, names, inspect.Parameter.VAR_KEYWORD in kinds)
                if name in named:
                    raise TermError(f"{given} is given twice")
                named[name] = value
        plain = [value for given, value in arguments if given is None]
        for parameter in parameters:
            if parameter.kind is parameter.POSITIONAL_OR_KEYWORD and parameter.name not in named:
                if plain:
                    named[parameter.name] = plain.pop(0)
                elif parameter.default is parameter.empty:
                    raise TermError(f"the argument {_in_r(parameter.name)} is missing")
        if plain and inspect.Parameter.VAR_POSITIONAL not in kinds:
            raise TermError("there are too many arguments")
        return [*named.items(), *((None, value) for value in plain)]


def _parameter(given: str, names: list[str], any_name: bool) -> str:
    name = {"from": "from_"}.get(given, given.replace(".", "_"))
    near = [name] if name in names else [full for full in names if full.startswith(name)]
    if len(near) == 1:
        return near[0]
    if any_name and name not in ("", "longest"):
        return name
    known = f" They are {listing(map(_in_r, names), 12)}" if names else " It takes none by name"
    raise TermError(f"{given} is not an argument of that function.{known}")


def _in_r(name: str) -> str:
    return name.rstrip("_").replace("_", ".")


FUNCTIONS: dict[str, Function] = {}


def function(*names: str, **properties: Any) -> Callable[[Implementation], Implementation]:
    def enter(implementation: Implementation) -> Implementation:
        FUNCTIONS.update(dict.fromkeys(names, Function(implementation, **properties)))
        return implementation

    return enter
