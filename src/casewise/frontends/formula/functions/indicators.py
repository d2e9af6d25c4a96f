"""fixest's i(): a column for each level of a factor, which another variable may multiply."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from casewise._errors import listing
from casewise._types import Floats
from casewise.frontends.formula import vectors
from casewise.frontends.formula.functions.calls import function
from casewise.frontends.formula.functions.factors import as_factor
from casewise.frontends.formula.learning import AFRESH, Learner
from casewise.frontends.formula.vectors import TermError, Vector, level_text


@dataclass(frozen=True)
class Choice:
    """The choice of which levels of one factor get a column."""

    name: str
    references: tuple[str, ...] = ()
    kept: tuple[str, ...] | None = None
    drops_first: bool = False

    @classmethod
    def of(cls, name: str, ref: Vector | None, keep: Vector | None) -> "Choice":
        kept = None if keep is None else _texts(keep)
        if ref is not None and ref.kind == "logical":
            return cls(name, (), kept, vectors.as_flag(ref, "ref"))
        return cls(name, () if ref is None else _texts(ref), kept)

    @property
    def takes_all(self) -> bool:
        return self == Choice(self.name)

    def among(self, used: list[str], known: list[str]) -> set[str]:
        for text in self.references:
            if text not in known:
                raise TermError(f"ref is {text!r}, and the levels are {listing(known, 20)}")
        chosen = set(used) - {*self.references, *used[: self.drops_first]}
        return chosen if self.kept is None else chosen & set(self.kept)


@dataclass(frozen=True, eq=False)
class Indicators:
    """The coding of i(), used as a contrast. With two `choices`, each level is a pair of texts."""

    choices: tuple[Choice, ...]
    multiplier: Floats | None = None
    suffix: str = ""
    empty: tuple[Any, ...] = ()  # the levels on whose rows the multiplier is always 0

    def names(self, levels: list[Any], all_levels: list[Any]) -> dict[int, str]:
        """Return the name of each column, keyed by its level's place among those used."""
        used, known = (
            [level if len(self.choices) > 1 else (level_text(level),) for level in some]
            for some in (levels, all_levels)
        )
        places = [place for place, level in enumerate(levels) if level not in self.empty]
        for k, choice in enumerate(self.choices):
            chosen = choice.among([texts[k] for texts in used], [texts[k] for texts in known])
            places = [place for place in places if used[place][k] in chosen]
        if not places:
            raise TermError("no level is left to give a column. Change ref or keep")
        return {
            place: ":".join(
                f"{choice.name}::{text}"
                for choice, text in zip(self.choices, used[place], strict=True)
            )
            + self.suffix
            for place in places
        }


def _texts(values: Vector) -> tuple[str, ...]:
    text = vectors.as_text(vectors.one_column(vectors.whole(values)))
    return tuple(text.levels[code] for code in text.codes if code >= 0)


def _as_levels(values: Vector) -> Vector:
    """Convert to a factor. Dates become ISO text, which matches `ref` and sorts in date order."""
    coded = as_factor(values)
    return as_factor(vectors.as_text(coded)) if coded.of_dates else coded


@function("i", row_wise=True)
def indicators(
    factor_var: Vector,
    var: Vector | None = None,
    ref: Vector | None = None,
    keep: Vector | None = None,
    *,
    ref2: Vector | None = None,
    keep2: Vector | None = None,
    spelled: dict[str, str],
    learn: Learner = AFRESH,
) -> Vector:
    coded = _as_levels(factor_var)
    if var is not None and ref is None and vectors.is_scalar(var):  # as in i(f, "b")
        var, ref = None, var
    first = Choice.of(spelled["factor_var"], ref, keep)
    if var is not None and var.labelled:
        coded = vectors.crossed(learn.levels(coded), learn.levels(_as_levels(var)))
        coding = Indicators((first, Choice.of(spelled["var"], ref2, keep2)))
    elif ref2 is not None or keep2 is not None:
        raise TermError("ref2 and keep2 are for a second factor. Mark a number as one with i.x")
    elif var is None:
        coding = Indicators((first,))
    else:
        coded, multiplier, empty = _with_multiplier(coded, var, learn)
        coding = Indicators((first,), multiplier, f":{spelled['var']}", empty)
    spans = coding.multiplier is None and all(choice.takes_all for choice in coding.choices)
    return replace(coded, contrast=coding, spans_intercept=spans)


def _with_multiplier(
    coded: Vector, var: Vector, learn: Learner
) -> tuple[Vector, Floats, tuple[Any, ...]]:
    """Return the factor with the multiplier's gaps, the multiplier, and its all-zero levels."""
    coded, var = sources = vectors.aligned([coded, vectors.one_column(var)])
    both = vectors.keeping_gaps(coded.values, sources, "factor")
    coded = replace(coded, values=both.values, undefined=both.undefined)
    nonzero = var.values != 0

    def empty_levels() -> tuple[Any, ...]:
        informed = vectors.occurring(coded, nonzero) | coded.partial
        return tuple(coded.levels[code] for code in np.flatnonzero(~informed))

    empty = learn(empty_levels)
    # In a batch, such a row may yet need the coefficient that the fit does not have.
    lacking = nonzero & (coded.lookup([level in empty for level in coded.levels]) == 1)
    remaining = replace(coded, values=np.where(lacking, np.nan, coded.values))
    learn.outside(coded, remaining)
    return remaining, var.values, empty
