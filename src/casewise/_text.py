"""Format numbers and tables for printing."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence

UNIT_NOUNS = (
    "animal", "bank", "batch", "block", "brood", "center", "centre", "chick", "child", "city",
    "class", "clinic", "company", "country", "county", "customer", "district", "dog", "family",
    "farm", "firm", "herd", "hospital", "household", "individual", "industry", "item", "judge",
    "lab", "litter", "market", "mouse", "nest", "participant", "patient", "person", "pig", "plant",
    "plate", "player", "plot", "province", "pupil", "rat", "rater", "region", "respondent",
    "sample", "school", "site", "state", "store", "student", "study", "subject", "tank", "teacher",
    "team", "tree", "trial", "user", "village", "worker", "year",
    "article", "experiment", "paper",
)  # fmt: skip


def number(value: float, digits: int = 4) -> str:
    return "NaN" if math.isnan(value) else f"{value:.{digits}g}"


def p_value_text(p_value: float, alpha: float = 0.05) -> str:
    """Give two digits, or as many more as show which side of `alpha` a p-value is on."""
    if math.isnan(p_value):
        return "-"
    if p_value < 1e-300:
        return "<1e-300"
    texts = (f"{p_value:.{digits}g}" for digits in range(2, 17))
    return next(
        (
            text
            for text in texts
            if float(text) != alpha and (float(text) < alpha) == (p_value < alpha)
        ),
        f"{alpha:g}",
    )


def p_value_clause(p_value: float, alpha: float = 0.05) -> str:
    """Word a p-value for a sentence, as in "p = 0.012"."""
    text = p_value_text(p_value, alpha)
    return f"p < {text[1:]}" if text.startswith("<") else f"p = {text}"


def plural(noun: str) -> str:
    if re.search("[^aeiou]y$", noun):
        return f"{noun[:-1]}ies"
    return {"child": "children", "mouse": "mice"}.get(noun) or noun + (
        "es" if noun.endswith(("s", "ch")) else "s"
    )


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun if count == 1 else plural(noun)}"


def noun_for(column: object, default: str) -> str:
    """Say what a column labels, such as "patient" for PATIENT_ID, if its name is a known noun."""
    name = re.sub(r"[ ._]?(id|code|name|no|num|number)$", "", str(column).lower())
    return next((noun for noun in UNIT_NOUNS if name in (noun, plural(noun))), default)


def listed(names: Sequence[str]) -> str:
    """Join all these names, as in "a, b and c"."""
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def printable(label: object, most: int = 40) -> str:
    """Shorten a label, and escape any control characters that a terminal would obey."""
    text = "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(label))
    text = re.sub(r"^(\d{4}-\d\d-\d\d)[T ]00:00:00(\.0+)?$", r"\1", text)
    return text if len(text) <= most else text[: most - 3] + "..."


def estimate_cells(
    names: Iterable[str], coef: Iterable[float], se: Iterable[float]
) -> dict[str, list[str]]:
    return {
        "": [printable(name, 200) for name in names],
        "estimate": [number(value, 6) for value in coef],
        "se": [number(value) for value in se],
    }


def table(columns: Mapping[str, Sequence[str]]) -> str:
    """Lay out a table, with the first column aligned left and the others right."""
    padded = []
    for place, (title, cells) in enumerate(columns.items()):
        width = max(map(len, [title, *cells]))
        padded.append([(str.rjust if place else str.ljust)(c, width) for c in [title, *cells]])
    return "\n".join("  ".join(line).rstrip() for line in zip(*padded, strict=True))


def some_of(names: list[str], count: int) -> str:
    """Join the first few names, and say how many more of the `count` there are."""
    return ", ".join(names) + (f" and {count - len(names):,} more" if count > len(names) else "")
