"""Rewrite other packages' spellings of absorbed effects and instruments, for use in messages."""

from collections.abc import Iterable, Sequence

from casewise._errors import InputError
from casewise.frontends.formula import syntax
from casewise.frontends.formula.labels import source
from casewise.frontends.formula.syntax import Chain, Constant, Items, Name, Node, Subscript, Unary


def check_dialect(response: Node, fixed: Node, parts: Sequence[Node], instrumented: str) -> None:
    """Refuse a known spelling of another package, and give the formula that means the same.

    `parts` follow the bars, and `instrumented` is the text of any instruments after those.
    """
    head = f"{source(response)} ~ {source(fixed)}"
    if not instrumented and (advice := _from_lfe(head, parts)):
        raise InputError(f"The formula has the parts of lfe's felm. Write {advice}.")
    if len(parts) == 1 and (advice := _from_varying_slopes(head, parts[0])):
        raise InputError(
            "Varying slopes such as id[t] cannot be absorbed, but can be covariates. Write"
            f" `{advice}{instrumented}`."
        )
    if instrumented or not parts or all(map(_may_be_absorbed, parts)):
        return
    if len(parts) == 1 and (advice := from_ivreg(response, fixed, parts[0])):
        raise InputError(
            f"{source(parts[0])} is not a list of factors to absorb. If it lists instruments, as"
            f" for ivreg, write `{advice}`. Otherwise compute each factor as a column first."
        )


def from_ivreg(response: Node, regressors: Node, instruments: Node) -> str | None:
    """Translate ivreg's y ~ regressors | instruments, or return None if it is not a valid model."""
    left, right = (list(syntax.summands(side)) for side in (regressors, instruments))
    removed = _removed(instruments)
    if Name(".") in right:  # as in . - price + tax
        right = [term for term in (*left, *right) if term not in (Name("."), *removed)]
    elif not all(map(_is_fixed_part, removed)):
        return None
    endogenous, excluded = (
        [term for term in terms if term not in others and not _is_fixed_part(term)]
        for terms, others in ((left, right), (right, left))
    )
    if not endogenous or len(excluded) < len(endogenous) or any(map(syntax.is_bar, left)):
        return None
    exogenous = _sum(term for term in left if term not in endogenous) or "1"
    exogenous += "".join(f" - {source(term)}" for term in _removed(regressors))
    return f"{source(response)} ~ {exogenous} | {_sum(endogenous)} ~ {_sum(excluded)}"


def _is_fixed_part(term: Node) -> bool:
    return isinstance(term, Constant) or syntax.function_name(term) == "offset"


def _removed(side: Node) -> list[Node]:
    if not isinstance(side := syntax.unbracketed(side), Chain):
        return []
    pairs = zip(side.operators, side.operands[1:], strict=True)
    return [term for operator, term in pairs if operator == "-"]


def _may_be_absorbed(part: Node) -> bool:
    """Tell whether a part has only columns and calls such as factor(), with no arithmetic."""
    return not any(
        isinstance(node, Unary)
        or (isinstance(node, Chain) and not {*node.operators} <= {"+", "^", ":"})
        or syntax.function_name(node) not in (None, "interaction", *syntax.AS_LABELS)
        for node in syntax.walk(part)
    )


def _from_lfe(head: str, parts: Sequence[Node]) -> str | None:
    """Translate felm's factors | (endogenous ~ instruments) | clusters, where 0 means none."""
    stages = [syntax.unbracketed(part) for part in parts]
    if len(parts) == 1 and _is_two_sided(stages[0]):
        stages.insert(0, Constant(0.0, "0"))
    if len(stages) not in (2, 3) or not (_is_none(stages[1]) or _is_two_sided(stages[1])):
        return None
    factors, instrumented, *clusters = stages
    if not _is_none(factors):
        head += f" | {source(factors).replace(':', '^')}"
    if isinstance(instrumented, Chain):
        endogenous, instruments = instrumented.operands
        several = isinstance(endogenous, Chain) and syntax.is_bar(endogenous)
        terms = syntax.children(endogenous) if several else [endogenous]
        head += f" | {_sum(terms)} ~ {source(instruments)}"
    if not clusters or _is_none(clusters[0]):
        return f"`{head}`"
    ways = "+".join(source(node).replace("`", "") for node in syntax.summands(clusters[0]))
    return f"`{head}`, with vcov={{'CRV1': {ways!r}}} or --vcov CRV1:{ways}"


def _is_none(part: Node) -> bool:
    return part == Constant(0.0, "0")


def _is_two_sided(part: Node) -> bool:
    return isinstance(part, Chain) and part.operators == ("~",)


def _from_varying_slopes(head: str, part: Node) -> str | None:
    """Translate fixest's id[t], an effect and a slope for each id, and id[[t]], slopes alone."""
    slopes, absorbed = list[str](), list[str]()
    for term in syntax.summands(part):
        *outer, last = term.operands if isinstance(term, Chain) else (term,)
        if not isinstance(last, Subscript):
            absorbed.append(source(term))
            continue
        factor, *variables = syntax.children(last)
        columns = [source(node) for node in (*outer, factor)]
        if len(variables) == 1 and isinstance(variables[0], Items):
            variables = list(variables[0].items)
        else:
            absorbed.append("^".join(columns))
        levels = ":".join(f"factor({column})" for column in columns)
        for node in variables:
            is_arithmetic = isinstance(node, Chain | Unary)
            slopes.append(
                f"{levels}:I({source(node)})" if is_arithmetic else f"{levels}:{source(node)}"
            )
    if not slopes:
        return None
    return " | ".join(filter(None, [" + ".join([head, *slopes]), " + ".join(absorbed)]))


def _sum(terms: Iterable[Node]) -> str:
    return " + ".join(map(source, terms))
