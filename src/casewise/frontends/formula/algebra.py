"""Multiply out + - : * / ^ and %in% into a list of terms, as R's `terms` does."""

from collections.abc import Container, Sequence
from dataclasses import dataclass

from casewise._errors import InputError
from casewise.frontends.formula import syntax
from casewise.frontends.formula.labels import label, source
from casewise.frontends.formula.syntax import Brackets, Chain, Constant, Items, Name, Node, Unary

MAX_TERMS, MAX_ORDER = 2000, 20
MAX_PRODUCTS = 1_000_000  # counts repeated products of terms too, which MAX_TERMS does not
OPERATORS = ("+", "-", ":", "*", "/", "^", "%in%")

Term = tuple[int, ...]  # places among the variables, in the order written
Terms = dict[int, Term]  # keyed by the bit mask of its variables, so that a:b is b:a


@dataclass(frozen=True)
class Variable:
    node: Node
    label: str

    @classmethod
    def of(cls, node: Node, columns: Container[object]) -> "Variable":
        return cls(node := syntax.unbracketed(node), label(node, columns))

    @property
    def key(self) -> str:
        """A key that tells a column named like an expression from that expression."""
        return f"`{self.label}`" if isinstance(self.node, Name) else self.label


@dataclass(frozen=True)
class TermList:
    """The expanded terms of one part of a formula.

    `variables` are in order of mention. Those of a removed term stay, because their missing values
    still drop rows, as in R.
    """

    intercept: bool
    terms: tuple[Term, ...]
    variables: tuple[Variable, ...]
    offsets: tuple[Variable, ...]
    # The places of a Cox model's strata. Like its intercept, they give no columns by themselves.
    spanned: frozenset[int] | None = None
    doubts: tuple[str, ...] = ()

    @property
    def used_places(self) -> list[int]:
        """The places of the variables that are in some term, in ascending order."""
        return sorted({place for term in self.terms for place in term})

    def computed_and_removed(self) -> tuple[list[Variable], list[str]]:
        """Return the variables to compute, and the columns that occur only in removed terms."""
        used, computed, removed = set(self.used_places), [], []
        for place, variable in enumerate(self.variables):
            if place in used or not isinstance(variable.node, Name):
                computed.append(variable)
            else:  # its type does not matter, as it only decides which rows are complete
                removed.append(variable.node.text)
        return [*computed, *self.offsets], removed


def expand(
    node: Node, columns: Container[object], dot: Sequence[str], bars: bool = False
) -> TermList:
    """Expand a formula's side into terms.

    `dot` lists the columns that "." stands for. With `bars`, random terms are skipped.
    """
    state = _Expansion(columns, dot, bars)
    terms = sorted(state.terms(node, True).values(), key=len)
    variables, offsets = tuple(state.variables), tuple(state.offsets.values())
    return TermList(state.intercept, tuple(terms), variables, offsets, doubts=tuple(state.doubts))


def mask_of(term: Term) -> int:
    return sum(1 << place for place in term)


def _too_many() -> InputError:
    return InputError(
        f"The formula expands to more than {MAX_TERMS:,} terms. Use fewer interactions, or pass a"
        " matrix to fit_linear."
    )


class _Expansion:
    """The state of one expansion. As in R, the last 0 or 1 anywhere decides the intercept."""

    def __init__(self, columns: Container[object], dot: Sequence[str], bars: bool) -> None:
        self.columns, self.dot, self.bars = columns, dot, bars
        self.intercept, self.removing, self.products = True, False, 0
        self.variables: list[Variable] = []
        self.places: dict[Node | str, int] = {}
        self.offsets: dict[Node, Variable] = {}
        self.doubts: list[str] = []

    def terms(self, node: Node, added: bool) -> Terms:
        """Expand a node. It is `added` if only + and brackets lie between it and the ~."""
        match node:
            case Constant(0 | 1 as value):
                self.intercept = bool(value) != self.removing
                return {}
            case Constant() | Items():
                raise InputError(
                    f"{label(node)} is not a term. Write a column's name, bare or in"
                    " backticks, and arithmetic within I(), as in I(2 * x)."
                )
            case Name(".", ""):
                self.spend(len(self.dot))
                return self.limited(dict(self.single(Name(name, "`")) for name in self.dot))
            case Brackets(inner, curly=False) | Unary("+", inner):
                return self.terms(inner, added)
            case Unary("-", operand):
                return self.without({}, operand)
            case Chain(_, (*_, last)) if last in OPERATORS:
                return self.chain(node, added)
            case Chain(_, ("~", *_)) | Unary("~"):
                raise InputError(f"{label(node)} has an extra ~. Remove it.")
        if syntax.is_bar(node):
            if added and self.bars:
                return {}
            raise InputError(
                f"Write {label(node)!r} as a term of its own, in brackets:"
                " + (x | g). For a logical or, write I(a | b)."
            )
        if syntax.function_name(node) == "offset":
            self.offset(node, added)
            return {}
        return dict([self.single(node)])

    def single(self, node: Node) -> tuple[int, Term]:
        # Two spellings are one variable if they have one tree, or else if they print alike.
        variable = Variable.of(node, self.columns)
        place = self.places.get(node, self.places.get(variable.key, len(self.variables)))
        if place == len(self.variables):
            self.places[node] = self.places[variable.key] = place
            self.variables.append(variable)
        return 1 << place, (place,)

    def offset(self, node: Node, added: bool) -> None:
        """Record an offset.

        One that is subtracted or in an interaction is refused, as R would add it.
        """
        arguments = syntax.plain_arguments(node) or []
        if not label(node).startswith("offset"):
            raise InputError(f"R takes {label(node)} for a covariate. Write offset() alone.")
        if not added or len(arguments) != 1:
            raise InputError(
                f"{label(node)} is not supported there. Add an offset with +, and"
                " keep any arithmetic within it, as in + offset(-log(t))."
            )
        self.offsets.setdefault(arguments[0], Variable.of(arguments[0], self.columns))

    def chain(self, node: Chain, added: bool) -> Terms:
        # In k %% 2 %in% a, all that comes before the last plain operator is one variable.
        plain = max(
            (k + 1 for k, sign in enumerate(node.operators) if sign not in OPERATORS), default=0
        )
        first = Chain(node.operands[: plain + 1], node.operators[:plain])
        added = added and node.operators[0] in ("+", "-")
        left = self.terms(first if plain else node.operands[0], added)
        for operator, operand in zip(
            node.operators[plain:], node.operands[plain + 1 :], strict=True
        ):
            if operator == "-":
                left = self.without(left, operand)
            elif operator == "^":
                left = self.power(left, operand)
                self.check_power(node, left)
            else:
                left = self.limited(self.combine(operator, left, self.terms(operand, added)))
        return left

    def combine(self, operator: str, left: Terms, right: Terms) -> Terms:
        if operator == "+":
            return _joined(left, right)
        if operator == ":":
            return self.interact(left, right)
        if operator == "%in%":
            return self.interact(left, _as_one(right))
        if not left:  # as in R, 1 * x and 1 / x have no terms
            return {}
        if operator == "/":
            return _joined(left, self.interact(_as_one(left), right))
        products = self.interact(left, right)
        return _joined(_joined(left, right), products)

    def without(self, left: Terms, node: Node) -> Terms:
        self.removing = not self.removing
        for mask in self.terms(node, False):
            left.pop(mask, None)
        self.removing = not self.removing
        return left

    def power(self, base: Terms, node: Node) -> Terms:
        order = node.value if isinstance(node := syntax.unbracketed(node), Constant) else None
        if not isinstance(order, float) or order < 1 or not order.is_integer():
            raise InputError(
                f"In a formula, ^ crosses terms, and {label(node)} is not a valid"
                " order. For a power, write it within I(), as in I(x^0.5)."
            )
        if order > MAX_ORDER:
            raise InputError(
                f"In a formula, ^ crosses terms. Its order may be {MAX_ORDER}, at which as many"
                f" variables give more than {MAX_TERMS:,} terms. A power goes within I()."
            )
        terms = base
        for _ in range(min(int(order) - 1, len(base))):
            terms = self.interact(base, terms)
        return terms

    def check_power(self, node: Chain, terms: Terms) -> None:
        """Warn of x^2, which R reduces to x but fixest takes for a square."""
        base, order = map(syntax.unbracketed, node.operands)
        if list(map(len, terms.values())) == [1] and base != Name(".") and order != Constant(1, ""):
            ((place,),) = terms.values()
            self.doubts.append(
                f"In a formula, ^ crosses terms, so {source(node)} is just"
                f" {source(self.variables[place].node)}. For the power of a number, write"
                f" `I({source(node)})`."
            )

    def interact(self, left: Terms, right: Terms) -> Terms:
        self.spend(len(left) * len(right))
        products: Terms = {}
        for term_mask, term in left.items():
            for mask, other in right.items():
                if term_mask | mask not in products:
                    self.spend(len(term) + len(other))
                    products[term_mask | mask] = tuple(dict.fromkeys(term + other))
            self.limited(products)
        return products

    def spend(self, products: int) -> None:
        self.products += products
        if self.products > MAX_PRODUCTS:
            raise _too_many()

    def limited(self, terms: Terms) -> Terms:
        if len(terms) > MAX_TERMS:
            raise _too_many()
        return terms


def _joined(left: Terms, right: Terms) -> Terms:
    """Add the terms of `right` to `left` in place, so that a long sum takes linear time."""
    for mask, term in right.items():
        left.setdefault(mask, term)
    return left


def _as_one(terms: Terms) -> Terms:
    merged = tuple(dict.fromkeys(place for term in terms.values() for place in term))
    return {mask_of(merged): merged}
