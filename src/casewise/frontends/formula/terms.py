"""The parts of a model formula: response, fixed and random terms, absorbed effects, instruments."""

from dataclasses import dataclass
from functools import lru_cache

from casewise._errors import InputError
from casewise._stored import Stored
from casewise.frontends.formula import syntax
from casewise.frontends.formula.dialects import check_dialect
from casewise.frontends.formula.labels import label, source
from casewise.frontends.formula.parser import parse_expression
from casewise.frontends.formula.syntax import Chain, Constant, Name, Node, is_bar, summands

Combination = tuple[str, ...]  # columns, whose combinations of values are the levels


@dataclass(frozen=True)
class RandomTerm:
    """One bracketed random term. For example, (1 | a/b) has the factors a and a:b."""

    text: str
    effects: Node
    factors: tuple[Combination, ...]
    correlated: bool


@dataclass(frozen=True)
class Formula:
    """The parts of y ~ fixed + (random) | absorbed | endogenous ~ instruments."""

    response: Node
    fixed: Node  # this still contains the random terms, which `algebra` skips
    random: tuple[RandomTerm, ...]
    absorbed: tuple[Combination, ...]
    endogenous: Node | None
    instruments: Node | None
    absorbed_part: Node | None = None  # as it was written

    @property
    def stages(self) -> list[Node]:
        """The endogenous terms and the instruments, if the formula has them."""
        return [side for side in (self.endogenous, self.instruments) if side is not None]

    @property
    def factor_columns(self) -> list[str]:
        """The columns of the grouping factors and absorbed effects, once for each mention."""
        factors = [*(factor for term in self.random for factor in term.factors), *self.absorbed]
        return [name for factor in factors for name in factor]

    @property
    def clusters(self) -> Combination:
        """The first grouping factor, if there is one."""
        return self.random[0].factors[0] if self.random else ()


@dataclass(frozen=True)
class Extras(Stored, tag="formula extras"):
    """What the rest of a call adds to the meaning of its formula."""

    zero: str | None = None  # the terms for the chance of a sure zero
    has_baseline: bool = True  # whether a Surv response has a baseline hazard, and so no intercept


NO_EXTRAS = Extras()


def parse_formula(text: object) -> Formula:
    """Split a formula into its parts, without checking that they can be used together."""
    if isinstance(text, str) and (not text.strip() or text.strip().endswith("~")):
        raise _no_sides(text)
    tree = parse_expression(text)
    if not isinstance(tree, Chain) or tree.operators not in (("~",), ("~", "~")):
        raise _no_sides(text)
    response, right, *instruments = tree.operands
    fixed, *parts = right.operands if is_bar(right) and isinstance(right, Chain) else (right,)
    if instruments and not parts:
        raise _no_sides(text)
    endogenous = parts.pop() if instruments else None
    stages = f" | {source(endogenous)} ~ {source(instruments[0])}" if endogenous else ""
    check_dialect(response, fixed, parts, stages)
    if len(parts) > 1 or "||" in syntax.operators_of(right):
        raise InputError(
            f"Write each bar in {label(right)!r} in brackets: + (x | g). Absorbed effects and"
            " instruments go last, in this order: y ~ x | firm + year | price ~ tax."
        )
    return Formula(
        syntax.unbracketed(response),
        fixed,
        tuple(_random_term(bar) for bar in summands(fixed) if is_bar(bar)),
        tuple(factor for part in parts for factor in _absorbed(part)),
        endogenous,
        instruments[0] if instruments else None,
        parts[0] if parts else None,
    )


_parse_once = lru_cache(maxsize=64)(parse_formula)


def supported_formula(text: object) -> Formula:
    formula = _parse_once(text) if isinstance(text, str) else parse_formula(text)
    if formula.random and (formula.absorbed or formula.instruments is not None):
        raise InputError(
            f"{formula.random[0].text} cannot be used with absorbed effects or instruments. Write"
            " each random term in brackets, and any fixed factor as factor(g)."
        )
    return formula


def parse_right_side(text: object, what: str) -> Node:
    """Parse terms that have no response, with or without a leading ~."""
    return parse_expression(text.strip().removeprefix("~") if isinstance(text, str) else text, what)


def _no_sides(text: object) -> InputError:
    return InputError(f"The formula {text!r:.200} needs a response, one ~ and terms: 'y ~ x'.")


def _random_term(bar: Node) -> RandomTerm:
    assert isinstance(bar, Chain)
    text = f"({label(bar)})"
    if len(bar.operands) > 2:
        raise InputError(f"{text} has more than one bar. Write it as in (1 + x | g).")
    return RandomTerm(text, bar.operands[0], _factors(bar.operands[1]), bar.operators[0] == "|")


def _absorbed(part: Node) -> list[Combination]:
    """Return the absorbed factors. As in fixest, a lone 0 or 1 means that there are none."""
    if any("-" in syntax.operators_of(node) for node in syntax.walk(part)):
        raise InputError(f"{label(part)} has a minus. Join the absorbed factors by + alone.")
    if syntax.unbracketed(part) in (Constant(0.0, "0"), Constant(1.0, "1")):
        return []
    return [_combination(term, "^") for term in summands(part)]


def _factors(node: Node) -> tuple[Combination, ...]:
    node = syntax.unbracketed(node)
    if not isinstance(node, Chain) or set(node.operators) == {":"}:
        return (_combination(node, ":"),)
    if set(node.operators) != {"/"}:
        raise InputError(
            f"{label(node)} is not a grouping factor. Write (1 | a) + (1 | b) for crossed ones, and"
            " (1 | a/b) for nested ones."
        )
    nested: list[Combination] = []
    for part in node.operands:
        outer = nested[-1] if nested else ()
        nested += [outer + inner for inner in _factors(part)]
    return tuple(nested)


def _combination(node: Node, operator: str) -> Combination:
    node = syntax.unbracketed(node)
    function, arguments = syntax.function_name(node), syntax.plain_arguments(node) or []
    if isinstance(node, Name):
        return (node.text,)
    if isinstance(node, Chain) and set(node.operators) == {operator}:
        arguments = list(node.operands)
    elif not (function == "interaction" or (function in syntax.AS_LABELS and len(arguments) == 1)):
        arguments = []
    if not arguments:
        raise InputError(
            f"A grouping factor is a column, or columns joined by {operator}, and {label(node)} is"
            " neither. Compute it as a column first."
        )
    return tuple(name for argument in arguments for name in _combination(argument, operator))
