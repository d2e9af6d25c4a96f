"""The tree of a formula: R's expressions, and the few Python forms that a formula may hold."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal

COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
# R's precedences, loosest first. // and % bind as in Python, and a unary ~ as a minus sign does.
BINARY = {
    "~": 1,
    **dict.fromkeys(("|", "||"), 2),
    **dict.fromkeys(("&", "&&"), 3),
    **dict.fromkeys(COMPARISONS, 5),
    **dict.fromkeys(("+", "-"), 6),
    **dict.fromkeys(("*", "/", "//", "%"), 7),
    **dict.fromkeys(("%%", "%/%", "%in%"), 8),
    ":": 9,
    "^": 11,
}
UNARY = {"!": 4, "+": 10, "-": 10, "~": 10}
AS_LABELS = ("factor", "as.factor", "C", "ordered", "as.ordered", "as.character")


@dataclass(frozen=True)
class Name:
    text: str
    quoting: Literal["", "`", "Q"] = field(default="", compare=False)


@dataclass(frozen=True)
class Constant:
    value: float | str
    spelling: str = field(compare=False)


@dataclass(frozen=True)
class Unary:
    operator: str
    operand: "Node"


@dataclass(frozen=True)
class Chain:
    """A run of operators of one precedence, applied from the left. It keeps a long sum shallow."""

    operands: tuple["Node", ...]
    operators: tuple[str, ...]

    @property
    def precedence(self) -> int:
        return BINARY[self.operators[0]]


@dataclass(frozen=True)
class Brackets:
    inner: "Node"
    curly: bool = False


@dataclass(frozen=True)
class Argument:
    name: str | None
    value: "Node | None"  # None where it is left empty, as in m[, 1] or C(f, , 1)


@dataclass(frozen=True)
class Call:
    function: "Node"
    arguments: tuple[Argument, ...]


@dataclass(frozen=True)
class Subscript:
    target: "Node"
    arguments: tuple[Argument, ...]


@dataclass(frozen=True)
class Attribute:
    """An attribute, as in (x + 1).abs(). In x.abs() the dot is part of a name, as in R."""

    target: "Node"
    name: str


@dataclass(frozen=True)
class Items:
    """A Python list or tuple."""

    items: tuple["Node", ...]
    square: bool


@dataclass(frozen=True)
class PythonCode:
    """Code that only Python's grammar reads, such as a slice or a conditional expression."""

    code: str
    spelling: str
    names: tuple[tuple[str, str], ...]  # each identifier in the code, and the name it stands for


Node = (
    Name | Constant | Unary | Chain | Brackets | Call | Subscript | Attribute | Items | PythonCode
)


def children(node: Node) -> tuple[Node, ...]:
    """Return the expressions that a node is computed from. A function's name is not one."""
    match node:
        case Unary(_, inner) | Brackets(inner) | Attribute(inner):
            return (inner,)
        case Chain(parts) | Items(parts):
            return parts
        case Call(head, arguments) | Subscript(head, arguments):
            given = tuple(argument.value for argument in arguments if argument.value is not None)
            return given if isinstance(node, Call) and isinstance(head, Name) else (head, *given)
    return ()


def walk(node: Node) -> Iterator[Node]:
    waiting = [node]
    while waiting:
        yield (node := waiting.pop())
        waiting += reversed(children(node))


def unbracketed(node: Node) -> Node:
    while isinstance(node, Brackets) and not node.curly:
        node = node.inner
    return node


def function_name(node: Node) -> str | None:
    """Return the name that a call calls, without a package such as splines::, or else None."""
    if isinstance(node, Call) and isinstance(node.function, Name):
        return node.function.text.rpartition("::")[2]
    return None


def plain_arguments(call: Node) -> list[Node] | None:
    """Return a call's arguments, or None if one is named or empty."""
    if not isinstance(call, Call):
        return None
    plain = [arg.value for arg in call.arguments if arg.name is None and arg.value is not None]
    return plain if len(plain) == len(call.arguments) else None


def operators_of(node: Node) -> tuple[str, ...]:
    if isinstance(node, Chain):
        return node.operators
    return (node.operator,) if isinstance(node, Unary) else ()


def is_bar(node: Node) -> bool:
    return isinstance(node, Chain) and node.operators[0] in ("|", "||")


def summands(node: Node) -> Iterator[Node]:
    """Yield the terms that are added, looking inside any brackets."""
    match node:
        case Brackets(inner, curly=False) | Unary("+", inner):
            yield from summands(inner)
        case Chain(operands, ("+" | "-", *_) as operators):
            for operator, operand in zip(("+", *operators), operands, strict=True):
                if operator == "+":
                    yield from summands(operand)
        case _:
            yield node
