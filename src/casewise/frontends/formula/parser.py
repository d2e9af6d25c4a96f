"""Parse a formula by R's grammar and precedence. Nothing is run here."""

import ast
import keyword
import re
import warnings
from collections.abc import Callable
from functools import lru_cache

from casewise._errors import InputError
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
from casewise.frontends.formula.tokens import (
    CLOSING,
    Token,
    number_of,
    place_of,
    text_of,
    tokenize,
)

MAX_HEIGHT = 80  # limits the tree, so that no walk over it exhausts the stack
CONTRAST_SYMBOLS = ("treatment", "sum", "helmert", "poly", "SAS")
HINTS = {
    "$": "Name the column alone, as in 'y ~ x', and pass its table as the data.",
    "=": "To compare, write ==.",
    "|": "A random term needs effects and a grouping column, as in (1 + x | g).",
    "%": "The operators between % signs are %%, %/% and %in%.",
}


class _NotR(InputError):
    """R's grammar cannot read the text, though Python's still may."""


def parse_expression(formula: object, what: str = "formula") -> Node:
    if not isinstance(formula, str):
        raise InputError(f"{what} is a {type(formula).__name__}. Pass text such as 'y ~ x'.")
    return _parsed(formula)


@lru_cache(maxsize=64)  # each partition of a Dask table asks again, on each pass
def _parsed(formula: str) -> Node:
    parser = _Parser(formula)
    try:
        node = parser.expression(0, 0)
        parser.expect("")
    except _NotR as error:
        raise InputError(str(error)) from None
    if _height(node) > MAX_HEIGHT:
        raise _too_deep()
    return node


def _height(node: Node) -> int:
    level, height = [node], 0
    while level:
        level, height = [child for parent in level for child in syntax.children(parent)], height + 1
    return height


def _too_deep() -> InputError:
    return InputError(f"The formula nests operations more than {MAX_HEIGHT} deep. Simplify it.")


class _Parser:
    """A precedence-climbing parser. `depth` counts the expressions around the current one."""

    def __init__(self, formula: str) -> None:
        self.formula, self.place = formula, 0
        self.tokens, self.partners = tokenize(formula)

    @property
    def token(self) -> Token:
        return self.tokens[self.place]

    @property
    def operator(self) -> str:
        return "^" if self.token.text == "**" else self.token.text

    def take(self) -> Token:
        self.place += 1
        return self.tokens[self.place - 1]

    def expect(self, text: str) -> None:
        if self.token.text != text:
            raise self.unexpected()
        self.place += 1

    def unexpected(self, hint: str = "") -> _NotR:
        token, before = self.token, self.tokens[max(self.place - 1, 0)]
        what = "it ends too soon" if token.kind == "end" else f"{token.text[:40]!r} is out of place"
        words = before.kind in ("name", "quoted") and token.kind in ("name", "number")
        hint = hint or HINTS.get(token.text) or HINTS.get(before.text, "")
        hint = hint or "Put a name with spaces in backticks." * words
        where = place_of(self.formula, token)
        return _NotR(f"The formula cannot be read {where}: {what}. {hint}".strip())

    def expression(self, floor: int, depth: int) -> Node:
        """Parse an expression for as long as its operators bind more tightly than `floor`."""
        if depth > MAX_HEIGHT:
            raise _too_deep()
        if (sign := self.operator) in syntax.UNARY:
            self.take()
            node: Node = Unary(sign, self.expression(syntax.UNARY[sign], depth + 1))
        else:
            node = self.or_python(self.operand, self.end_of_operand, depth)
        while (level := syntax.BINARY.get(self.operator, 0)) > floor:
            operands, operators = [node], list[str]()
            while syntax.BINARY.get(self.operator) == level:
                if operators and self.operator in syntax.COMPARISONS:
                    raise InputError(str(self.unexpected("Join two comparisons with &.")))
                operators.append(self.operator)
                self.take()
                # A power groups from the right.
                operands.append(self.expression(level - (operators[-1] == "^"), depth + 1))
            node = Chain(tuple(operands), tuple(operators))
        return node

    def operand(self, depth: int) -> Node:
        node = self.primary(depth)
        while True:
            if self.token.text == "(" and isinstance(node, Name | Attribute):
                node = _call(node, self.arguments(depth))
            elif self.token.text == "[":
                node = Subscript(node, self.arguments(depth))
            elif self.is_attribute(self.place):
                node = Attribute(node, self.take().text[1:])
            else:
                return node

    def primary(self, depth: int) -> Node:
        token = self.token
        if token.text in CLOSING:
            return self.bracketed(depth)
        if token.kind in ("sign", "end"):
            raise self.unexpected()
        self.take()
        if token.kind == "number":
            return Constant(*number_of(token.text))
        if token.kind == "text":
            return Constant(text := text_of(token.text), repr(text))
        return Name(token.text[1:-1], "`") if token.kind == "quoted" else Name(token.text)

    def bracketed(self, depth: int) -> Node:
        opening = self.take().text
        if opening == "{":
            key, colon, value, *_ = [*self.tokens[self.place : self.place + 3], self.token]
            if colon.text == ":" and (key.kind == "text" or value.text == "["):
                raise self.unexpected()  # a dict of Python's
            inner = self.or_python(self.inner, self.end_of_argument, depth)
            self.expect("}")
            return Brackets(inner, curly=True)
        items, commas = list[Node](), 0
        while self.token.text != CLOSING[opening] or (opening == "(" and not items):
            items.append(self.inner(depth))
            if self.token.text != CLOSING[opening]:
                self.expect(",")
                commas += 1
        self.take()
        if opening == "(" and not commas:
            return Brackets(items[0])
        return Items(tuple(items), opening == "[")

    def inner(self, depth: int) -> Node:
        node = self.expression(0, depth + 1)
        if self.token.text not in (",", *CLOSING.values()):
            raise self.unexpected()
        return node

    def arguments(self, depth: int) -> tuple[Argument, ...]:
        closing, arguments = CLOSING[self.take().text], []
        while self.token.text != closing:
            name, value = None, None
            if self.token.kind in ("name", "quoted") and self.tokens[self.place + 1].text == "=":
                name = self.take().text.strip("`")
                self.take()
            if name is not None or self.token.text != ",":
                value = self.or_python(self.inner, self.end_of_argument, depth)
            arguments.append(Argument(name, value))
            if self.token.text != closing:
                self.expect(",")
                arguments += [Argument(None, None)] * (self.token.text == "]")
        self.take()
        return tuple(arguments)

    def is_attribute(self, place: int) -> bool:
        token, before = self.tokens[place], self.tokens[place - 1]
        touching = token.start == before.start + len(before.text)
        return touching and token.kind == "name" and re.match(r"\.[^\W\d]", token.text) is not None

    def end_of_argument(self, place: int) -> int:
        while self.tokens[place].text not in (",", "", *CLOSING.values()):
            place = self.partners.get(place, place) + 1
        return place

    def end_of_operand(self, start: int) -> int:
        """Return where an operand ends. Plain brackets hold formula algebra, and never Python."""
        token = self.tokens[start]
        if token.kind == "end" or (token.kind == "sign" and token.text not in CLOSING):
            return start
        first = place = self.partners.get(start, start) + 1
        while self.tokens[place].text in ("(", "[") or self.is_attribute(place):
            place = self.partners.get(place, place) + 1
        return start if token.text == "(" and place == first else place

    def or_python(
        self, parse: Callable[[int], Node], end: Callable[[int], int], depth: int
    ) -> Node:
        start = self.place
        try:
            return parse(depth)
        except _NotR:
            stop = end(start)
            if (node := _python_code(self.formula, self.tokens[start:stop])) is None:
                raise
            self.place = stop
            return node


def _call(function: Node, arguments: tuple[Argument, ...]) -> Node:
    """Build a call. Q, C and i each take an argument as a literal word, without evaluating it."""
    match function, arguments:
        case Name("Q"), [Argument(None, Constant(str(column)))]:
            return Name(column, "Q")
        case Name("C"), [first, Argument(None | "contr" as name, Name(word)), *rest] if (
            word in CONTRAST_SYMBOLS
        ):
            arguments = (first, Argument(name, Constant(f"contr.{word}", word)), *rest)
        case Name("i"), [first, Argument(None | "var" as name, Name(word, "")), *rest] if (
            word.startswith("i.")  # fixest's mark of a factor
        ):
            marked = Call(Name("as.factor"), (Argument(None, Name(word[2:])),))
            arguments = (first, Argument(name, marked), *rest)
    return Call(function, arguments)


def _python_code(formula: str, tokens: list[Token]) -> PythonCode | None:
    """Parse tokens as a Python expression, with ^ as a power. Return None if that fails."""
    aliases: dict[str, str] = {}
    code, end = "", tokens[0].start if tokens else 0
    for token in tokens:
        text = "**" if token.text == "^" else token.text
        if token.kind == "quoted":
            text = aliases.setdefault(token.text, f"_quoted_{len(aliases)}_")
        elif token.text == "#":
            return None
        code, end = code + " " * (token.start > end) + text, token.start + len(token.text)
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(code, mode="eval")
        spelling = ast.unparse(tree)
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return None
    names = {alias: quoted[1:-1] for quoted, alias in aliases.items()}
    for token in tokens:
        if token.kind == "name" and not keyword.iskeyword(token.text):
            names[token.text] = token.text
    for quoted, alias in aliases.items():
        spelling = spelling.replace(alias, quoted)
    for node in ast.walk(tree):
        match node:
            case ast.Call(ast.Name("Q"), [ast.Constant(str(column))]):
                names[f"Q({column!r})"] = column
    return PythonCode(code, spelling, tuple(names.items()))
