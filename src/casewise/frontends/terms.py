"""Split an lme4 formula into the parts that formulaic can read."""

import keyword
import math
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import lru_cache

from casewise._errors import InputError

MAX_LENGTH, MAX_DEPTH, MAX_TERMS = 20_000, 20, 2000
QUOTES = "`'\""
ONE_FACTOR = "Crossed and nested factors are not supported yet: use one term such as (1 + x | g)."
CALL = re.compile(r"[\w.]\s*$")

# Quoted text, a name in backticks, or a bare name with what follows it.
TOKEN = re.compile(
    r"""'[^']*'|"[^"]*"|`([^`]*)`|(?<![\w.])((?:[^\W\d]|\.(?!\d))[\w.]*)(\s*(?:\(|=(?!=)))?"""
)
AS_FACTOR = re.compile(r"(?<![\w.])(?:as\.factor|factor|C)\(\s*(`[^`]+`|[\w.]+)\s*[),]")
QUOTED_COLUMN = re.compile(r"""(?<![\w.])Q\(\s*['"](.+?)['"]\s*\)""")
PYTHON_WORDS = {"TRUE", "FALSE", "True", "False", "None", "and", "or", "not", "in", "if", "else"}


@dataclass(frozen=True)
class Terms:
    response: str
    fixed: str
    offsets: tuple[str, ...]
    random: str | None
    factors: tuple[str, ...]  # the columns whose combinations are the clusters


def _scan(text: str) -> Iterator[tuple[int, str, int]]:
    """Each character outside quotes, with its position and the number of brackets around it."""
    depth, quote = 0, ""
    for position, character in enumerate(text):
        if quote:
            quote = "" if character == quote else quote
        elif character in QUOTES:
            quote = character
        else:
            depth -= character in ")]}"
            if depth < 0:
                break
            yield position, character, depth
            depth += character in "([{"
    if depth or quote:
        raise InputError(f"The formula has an unmatched bracket or quote in {text.strip()!r}.")


def _split(text: str, separators: str) -> list[str]:
    """Cut before each separator that is outside all brackets."""
    cuts = [at for at, character, depth in _scan(text) if depth == 0 and character in separators]
    return [text[start:stop] for start, stop in zip([0, *cuts], [*cuts, len(text)], strict=True)]


def _inside(term: str, opening: str) -> str | None:
    """What stands between `opening` and its own closing bracket, if that ends the term."""
    if not term.startswith(opening):
        return None
    closings = [at for at, character, depth in _scan(term) if depth == 0 and character == ")"]
    return term[len(opening) : -1] if closings == [len(term) - 1] else None


def _within_calls(text: str) -> set[int]:
    """The positions that Python will read, where the rest is formula algebra."""
    positions, calls = set(), list[bool]()
    for at, character, depth in _scan(text):
        del calls[depth:]
        if any(calls):
            positions.add(at)
        if character in "([{":
            calls.append(character == "{" or CALL.search(text[max(at - 20, 0) : at]) is not None)
    return positions


def as_python(text: str, columns: Collection[object]) -> str:
    """Within calls, respell what Python would misread: R's ^, and names such as Solar.R."""
    inside = _within_calls(text)
    text = "".join("\0" if c == "^" and at in inside else c for at, c in enumerate(text))

    def respell(token: re.Match[str]) -> str:
        name, call = token[2], token[3]
        if name == "as.factor" and call:
            return "factor("
        if call or name not in columns or token.start() not in inside:
            return token[0]
        return (
            f"Q('{name}')" if keyword.iskeyword(name) else f"`{name}`" if "." in name else token[0]
        )

    return TOKEN.sub(respell, text).replace("\0", "**")


def check_size(formula: str) -> None:
    if len(formula) > MAX_LENGTH:
        raise InputError(
            f"The formula has {len(formula):,} characters, and may have {MAX_LENGTH:,}. Use . for"
            " all the other columns."
        )
    if max((depth for *_, depth in _scan(formula)), default=0) > MAX_DEPTH:
        raise InputError(f"The formula nests brackets more than {MAX_DEPTH} deep. Simplify it.")


def check_expansion(text: str, dot: int) -> None:
    """Before formulaic multiplies it out, as a * b * c * ... doubles with each name."""
    if _most_terms(text, dot) > MAX_TERMS:
        raise InputError(
            f"The formula expands to more than {MAX_TERMS:,} terms. Use fewer interactions, or"
            " pass a matrix to fit_linear."
        )


def _most_terms(text: str, dot: int) -> float:
    text = text.replace("**", "^").strip().lstrip("+-*/:").strip()
    for operators in ("+-", "*/", ":"):
        if len(parts := _split(text, operators)) > 1:
            counts = [_most_terms(part, dot) for part in parts]
            if operators == ":":
                return math.prod(counts)
            crossed = operators == "*/" and any(part.startswith("*") for part in parts)
            return math.prod(count + 1 for count in counts) - 1 if crossed else sum(counts)
    base, *powers = _split(text, "^")
    inside = _inside(base.strip(), "(")
    count = float(dot if base.strip() == "." else 1) if inside is None else _most_terms(inside, dot)
    for power in powers:
        order = float(power[1:]) if power[1:].strip().isdecimal() else 1
        # formulaic lists every ordered choice of terms before it merges them.
        if order * math.log(max(count, 2)) > math.log(1000 * MAX_TERMS):
            return math.inf
        count = float(sum(math.comb(int(count), k) for k in range(1, int(order) + 1)))
    return count


def parse(formula: object) -> Terms:
    if not isinstance(formula, str):
        raise InputError(f"formula is a {type(formula).__name__}. Pass text such as 'y ~ x'.")
    return _parsed(formula)


@lru_cache(maxsize=64)  # each partition of a Dask table asks again, on each pass
def _parsed(formula: str) -> Terms:
    check_size(formula)
    sides = _split(formula, "~")
    if len(sides) != 2 or not sides[0].strip() or not sides[1][1:].strip():
        raise InputError(f"The formula {formula!r} needs a response, one ~ and terms: 'y ~ x'.")
    fixed, offsets, random = [], [], []
    for signed in _split(sides[1][1:], "+-"):
        term = signed.strip().removeprefix("+").strip()
        bracketed, offset = _inside(term, "("), _inside(term, "offset(")
        if bracketed is not None and len(_split(bracketed, "|")) > 1:
            random.append(bracketed)
        elif offset is not None:
            offsets.append(offset)
        elif "%in%" in term or re.search(r"(?<![\w.`])offset\(", term):
            raise InputError(
                f"{term!r} is not supported. Use a:b for %in%, and add an offset with +."
            )
        elif len(_split(term, "|")) > 1 or re.search(r"(^|[^\w.\s])\s*\([^()`]*\|", term):
            raise InputError(f"Write {term!r} as a term of its own, in brackets: + (x | g).")
        else:
            fixed.append(signed)
    if len(random) > 1:
        listed = ", ".join(f"({term})" for term in random)
        raise InputError(f"The formula has {len(random)} random terms, {listed}. {ONE_FACTOR}")
    effects, factors = _random_term(random[0]) if random else (None, ())
    right = "".join(fixed).strip().removeprefix("+").strip() or "1"
    return Terms(sides[0].strip(), right, tuple(offsets), effects, factors)


def columns_bound(response: str) -> list[str]:
    """The two sides of cbind(successes, failures), or else the response itself."""
    inside = _inside(response, "cbind(")
    if inside is None:
        return [response]
    sides = [side.removeprefix(",").strip() for side in _split(inside, ",")]
    if len(sides) != 2:
        raise InputError(f"{response} must have two arguments: cbind(successes, failures).")
    return sides


def _random_term(term: str) -> tuple[str, tuple[str, ...]]:
    effects, *rest = _split(term, "|")
    if len(rest) > 1:
        raise InputError(
            f"({term}) asks for uncorrelated random effects, which are not supported. Use one bar."
        )
    factor = rest[0][1:]
    if len(_split(factor, "/+*")) > 1:
        raise InputError(f"({term}) has more than one grouping factor. {ONE_FACTOR}")
    names = []
    for part in _split(factor, ":"):
        name = part.removeprefix(":").strip()
        for wrapper in ("factor(", "as.factor(", "C("):
            name = _inside(name, wrapper) or name
        names.append(name.strip().strip("`"))
    if not effects.strip() or not all(names):
        raise InputError(f"({term}) needs effects and a grouping column, as in (1 + x | g).")
    return effects.strip(), tuple(names)


def names_in(formula: str) -> list[str]:
    """Each mention of what seems a column, before there are data to ask. "." is all columns."""
    found = QUOTED_COLUMN.findall(formula)
    for quoted, bare, call in TOKEN.findall(formula):
        owner = bare.rpartition(".")[0] if "(" in call else ""  # of a method, as in x.abs()
        name = quoted or (owner if call else bare)
        if name and name not in PYTHON_WORDS and name.split(".")[0] not in ("np", "contr"):
            found += [name] * (bare != "as.factor")
    return found


def labels_in(formula: str) -> list[str]:
    """The columns that serve as labels, and nowhere as numbers."""
    labels = [*parse(formula).factors, *(name.strip("`") for name in AS_FACTOR.findall(formula))]
    return [name for name in labels if labels.count(name) >= names_in(formula).count(name)]
