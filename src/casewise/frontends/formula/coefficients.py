"""A target that is an expression of coefficients' names, such as wt / hp. No Python is run."""

import operator
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from casewise._errors import InputError, suggestion
from casewise._grouping import Members
from casewise._labels import DECIMAL
from casewise._runtime import Job
from casewise._types import Array, Floats, Ints
from casewise.core.targets import BoundTarget, LinearTarget
from casewise.frontends.formula import syntax
from casewise.frontends.formula.parser import parse_expression
from casewise.frontends.formula.syntax import Brackets, Chain, Constant, Name, Node, Unary

OPERATORS = {
    "+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv,
    "^": operator.pow,
}  # fmt: skip
STEP = 2.0**-200  # along the imaginary axis, which gives a derivative with no rounding


def _pnorm(values: Array) -> Any:
    from scipy import special

    return special.ndtr(values)


FUNCTIONS: dict[str, Callable[[Array], Any]] = {
    "abs": lambda values: values * np.sign(values.real),
    "exp": np.exp,
    "log": np.log,
    "log10": np.log10,
    "log2": np.log2,
    "plogis": lambda values: 1 / (1 + np.exp(-values)),
    "pnorm": _pnorm,
    "sqrt": np.sqrt,
}


def _evaluate(node: Node, coefs: Array) -> Any:
    """Evaluate at each row of `coefs`. A name is the place of a coefficient."""
    match node:
        case Constant(value):
            return np.float64(value)
        case Name(place):
            return coefs[..., int(place)]
        case Brackets(inner) | Unary("+", inner):
            return _evaluate(inner, coefs)
        case Unary(_, inner):
            return -_evaluate(inner, coefs)
        case Chain((first, *others), signs):
            total = _evaluate(first, coefs)
            for sign, operand in zip(signs, others, strict=True):
                total = OPERATORS[sign](total, _evaluate(operand, coefs))
            return total
    return FUNCTIONS[str(syntax.function_name(node))](_evaluate(syntax.children(node)[0], coefs))


def _degree(node: Node) -> int:
    """Return 0 for a constant, 1 for a linear function of the coefficients, and otherwise more."""
    degrees = [_degree(child) for child in syntax.children(node)]
    if isinstance(node, Name | Constant):
        return int(isinstance(node, Name))
    if isinstance(node, Brackets) or set(syntax.operators_of(node)) & {"+", "-"}:
        return max(degrees)
    if set(signs := syntax.operators_of(node)) & {"*", "/"}:
        return sum(d * (1 + (sign == "/")) for sign, d in zip(("*", *signs), degrees, strict=True))
    return 2 * max(degrees)


@dataclass(frozen=True, eq=False)
class Expression(BoundTarget, tag="expression of coefficients"):
    name: str
    text: str  # with each coefficient's place, in backquotes, for its name

    @property
    def places(self) -> list[int]:
        nodes = syntax.walk(parse_expression(self.text))
        return sorted({int(node.text) for node in nodes if isinstance(node, Name)})

    def _values(self, coefs: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray(_evaluate(parse_expression(self.text), coefs))

    def at(self, coef: Floats, positions: Ints | None) -> tuple[float, Floats]:
        places, gradient = self.places, np.zeros(len(coef))
        nudged = coef + 1j * STEP * (np.arange(len(coef)) == np.array(places)[:, None])
        gradient[places] = self._values(nudged).imag / STEP
        return float(self._values(coef)), gradient

    def values_without(
        self, coef: Floats, changes: Floats, positions: Ints, units: Members, job: Job
    ) -> Floats:
        return self._values(coef - changes)

    def simplified(self, count: int) -> BoundTarget:
        """Return a `LinearTarget` of so many coefficients, if the expression is linear."""
        if _degree(parse_expression(self.text)) > 1:
            return self
        constant, weights = self.at(np.zeros(count), None)
        return LinearTarget(self.name, weights, constant)


def read_expression(text: str, names: tuple[str, ...], name: str) -> Expression:
    """Find the coefficients in a text. A whole name wins over any other reading of it."""
    places = {title: place for place, title in enumerate(names)}
    if text in places:
        return Expression(name, f"`{places[text]}`")
    whole = [re.escape(t) for t in sorted(names, key=len)[::-1] if not DECIMAL.fullmatch(t)]

    def unknown(word: str) -> InputError:
        return InputError(
            f"The contrast names {word!r:.200}, which is not a coefficient."
            f" {suggestion(word, names)}"
        )

    def numbered(match: re.Match[str]) -> str:
        title = match[0] if match[0] in places else match[0][1:-1]
        if title not in places:
            raise unknown(title)
        return f"`{places[title]}`"

    coded = re.sub(rf"(?<![\w.])(?:{'|'.join(whole) or '(?!)'})(?![\w.])|`[^`]*`", numbered, text)
    unreadable = InputError(
        f"The contrast {text!r:.200} is neither a coefficient nor an expression of them, with"
        f" numbers, + - * / ^ and {', '.join(FUNCTIONS)}. {suggestion(text, names)}"
    )
    try:
        nodes = list(syntax.walk(parse_expression(coded)))
    except InputError:
        raise unreadable from None
    for node in nodes:
        if isinstance(node, Name) and node.quoting != "`":
            raise unknown(node.text)
        if not _is_allowed(node):
            raise unreadable
    if not any(isinstance(node, Name) for node in nodes):
        raise unreadable
    return Expression(name, coded)


def _is_allowed(node: Node) -> bool:
    if isinstance(node, Chain | Unary):
        return set(syntax.operators_of(node)) <= set(OPERATORS)
    if isinstance(node, Constant):
        return not isinstance(node.value, str)
    if syntax.function_name(node) in FUNCTIONS:
        return len(syntax.plain_arguments(node) or ()) == 1
    return isinstance(node, Name | Brackets)
