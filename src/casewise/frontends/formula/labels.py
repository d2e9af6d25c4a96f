"""Print an expression as it appears in a coefficient's name.

Programs pick coefficients by these names, so they follow Python's spelling wherever it has one.
"""

import keyword
from collections.abc import Container
from dataclasses import dataclass

from casewise.frontends.formula import syntax
from casewise.frontends.formula.syntax import (
    Argument,
    Attribute,
    Brackets,
    Call,
    Chain,
    Constant,
    Items,
    Name,
    Node,
    PythonCode,
    Subscript,
    Unary,
)

TIGHTEST, COMPARISON = 12, syntax.BINARY["=="]
# In Python a comparison binds more loosely than & and |, and all else as in R.
PYTHON_COMPARISON = 1.5


def label(node: Node, columns: Container[object] = ()) -> str:
    """Return a variable's label. A column alone is known by its bare name."""
    if isinstance(node, Name) and node.quoting != "Q":
        return node.text
    return _Printer(columns).text(node.inner if isinstance(node, Brackets) else node)


def source(node: Node) -> str:
    """Print an expression as it can be typed into a formula, for use in advice."""
    return _Printer((), power="^").text(node)


@dataclass(frozen=True)
class _Printer:
    columns: Container[object]  # to tell Solar.R from np.pi
    power: str = " ** "

    def text(self, node: Node) -> str:
        match node:
            case Name():
                return self.name(node)
            case Constant(spelling=spelling) | PythonCode(spelling=spelling):
                return spelling
            case Brackets(inner, curly):
                return f"{{{self.text(inner)}}}" if curly else self.text(inner)
            case Unary(operator, operand):
                return operator + self.operand(operand, syntax.UNARY[operator], True)
            case Chain():
                return self.chain(node)
            case Call(function, arguments):
                head = function.text if isinstance(function, Name) else self.text(function)
                return f"{'factor' if head == 'as.factor' else head}({self.arguments(arguments)})"
            case Subscript(target, arguments):
                return f"{self.operand(target, TIGHTEST, True)}[{self.arguments(arguments)}]"
            case Attribute(target, name):
                return f"{self.operand(target, TIGHTEST, True)}.{name}"
            case Items(items, square):
                listed = ", ".join(map(self.text, items))
                return f"[{listed}]" if square else f"({listed}{',' * (len(items) == 1)})"

    def name(self, name: Name) -> str:
        text, is_column = name.text, name.text in self.columns
        if name.quoting == "Q" or (is_column and keyword.iskeyword(text)):
            return f"Q({text!r})"
        return f"`{text}`" if name.quoting or (is_column and "." in text) else text

    def arguments(self, arguments: tuple[Argument, ...]) -> str:
        return ", ".join(
            (f"{arg.name}=" if arg.name else "") + (self.text(arg.value) if arg.value else "")
            for arg in arguments
        )

    def chain(self, chain: Chain) -> str:
        level, power = chain.precedence, chain.operators[0] == "^"
        parts = [self.operand(chain.operands[0], level, not power and level != COMPARISON)]
        for operator, operand in zip(chain.operators, chain.operands[1:], strict=True):
            parts.append({"^": self.power, ":": ":"}.get(operator, f" {operator} "))
            parts.append(self.operand(operand, level, power))
        return "".join(parts)

    def operand(self, node: Node, around: int, ties_stand: bool) -> str:
        """Print an operand, with brackets where R needs them or Python would."""

        def needs(level: float, outer: float) -> bool:
            return level < outer or (level == outer and not ties_stand)

        def in_python(level: int) -> float:
            return PYTHON_COMPARISON if level == COMPARISON else level

        inner = syntax.unbracketed(node)
        if not isinstance(inner, Chain | Unary):
            return self.text(inner)
        level = inner.precedence if isinstance(inner, Chain) else syntax.UNARY[inner.operator]
        written = inner is not node
        kept = needs(level, around) or (written and needs(in_python(level), in_python(around)))
        return f"({self.text(inner)})" if kept else self.text(inner)
