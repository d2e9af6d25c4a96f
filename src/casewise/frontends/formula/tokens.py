"""Split a formula's text into tokens, within the limits on its size."""

import re
from typing import NamedTuple

from casewise._errors import InputError

MAX_LENGTH, MAX_DEPTH = 20_000, 20
CLOSING = {"(": ")", "[": "]", "{": "}"}

_LETTER = r"(?:[\w.]|[^\s\x00-\x7f])"  # \w lacks the vowel signs of Thai and Hindi
_DIGITS = r"[0-9]++(?:_[0-9]++)*+"
_TOKEN = re.compile(
    rf"""(?P<space>\s+)
    |(?P<number>(?:0[xX][0-9a-fA-F]++
        |(?:{_DIGITS}(?:\.(?:{_DIGITS})?+)?+|\.{_DIGITS})(?:[eE][+-]?[0-9]++)?+)L?+(?!{_LETTER}))
    |(?P<name>(?:(?:base|stats|splines|survival)::)?{_LETTER}+)
    |(?P<quoted>`[^`]*`)
    |(?P<text>"(?:[^"\\]|\\.)*+"|'(?:[^'\\]|\\.)*+')
    |(?P<sign>%%|%/%|%in%|\*\*|//|[<>=!]=|&&|\|\||.)""",
    re.VERBOSE | re.DOTALL,
)
_ESCAPE = re.compile(r"\\(x[0-9a-fA-F]{2}|u[0-9a-fA-F]{4}|.)", re.DOTALL)
_ESCAPED = {"n": "\n", "r": "\r", "t": "\t", "\\": "\\", "'": "'", '"': '"'}


class Token(NamedTuple):
    kind: str  # number, name, quoted, text, sign or end
    text: str
    start: int


def tokenize(formula: str) -> tuple[list[Token], dict[int, int]]:
    """Return the tokens, and a map from each opening bracket's place to its partner's."""
    if len(formula) > MAX_LENGTH:
        raise InputError(
            f"The formula has {len(formula):,} characters, and may have {MAX_LENGTH:,}. Use . for"
            " all the other columns."
        )
    tokens = [
        Token(str(match.lastgroup), match[0], match.start())
        for match in _TOKEN.finditer(formula)
        if match.lastgroup != "space"
    ]
    return [*tokens, Token("end", "", len(formula))], _partners(formula, tokens)


def _partners(formula: str, tokens: list[Token]) -> dict[int, int]:
    partners, opened = {}, list[int]()
    for place, token in enumerate(tokens):
        if token.text in CLOSING:
            opened.append(place)
        elif opened and token.text == CLOSING[tokens[opened[-1]].text]:
            partners[opened.pop()] = place
        elif token.text in (*CLOSING.values(), "`", "'", '"'):
            raise _unmatched(formula, token)
        if len(opened) > MAX_DEPTH:
            raise InputError(f"The formula nests brackets more than {MAX_DEPTH} deep. Simplify it.")
    if opened:
        raise _unmatched(formula, tokens[opened[-1]])
    return partners


def _unmatched(formula: str, token: Token) -> InputError:
    return InputError(f"The formula has an unmatched {token.text} {place_of(formula, token)}.")


def place_of(formula: str, token: Token) -> str:
    around = formula[max(token.start - 30, 0) : token.start + 30].strip()
    return f"at character {token.start + 1}, in {around!r}"


def number_of(text: str) -> tuple[float, str]:
    """Return a number's value, and its spelling in the name of a coefficient."""
    digits = text.removesuffix("L")
    hexadecimal = digits[:2] in ("0x", "0X")
    if len(digits) < 200 and (hexadecimal or digits.replace("_", "").isdecimal()):
        whole = int(digits, 16 if hexadecimal else 10)
        return float(whole), str(whole)
    value = float("inf") if hexadecimal else float(digits)
    return value, repr(value) if value < float("inf") else text


def text_of(quoted: str) -> str:
    def meaning(escape: re.Match[str]) -> str:
        code = escape[1]
        return chr(int(code[1:], 16)) if len(code) > 1 else _ESCAPED.get(code, escape[0])

    return _ESCAPE.sub(meaning, quoted[1:-1])
