"""Functions that make factors, and order their levels."""

import math
from dataclasses import replace
from itertools import pairwise, product
from numbers import Real
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS

from casewise._errors import listing
from casewise._types import Floats
from casewise.frontends.formula import operators, vectors
from casewise.frontends.formula.functions.calls import FALSE, TRUE, function
from casewise.frontends.formula.functions.contrasts import POLYNOMIAL, TREATMENT, as_contrast
from casewise.frontends.formula.functions.summaries import known
from casewise.frontends.formula.learning import AFRESH, Learner
from casewise.frontends.formula.vectors import MAX_LEVELS, TermError, Vector, constant, level_text

MAX_COMBINATIONS = 100_000  # of an interaction's levels, most of which may not occur
NA, DOT, THREE = Vector("logical", np.array([np.nan])), constant("."), constant(3.0)


@function("as.factor", row_wise=True)
def as_factor(x: Vector) -> Vector:
    """Convert to a factor. As in R, numbers that agree to 15 digits are one level."""
    if x.kind == "factor":
        return x
    if x.kind == "text":
        return replace(vectors.without_unused(x), kind="factor")
    coded = vectors.distinct(x)
    if x.kind == "logical":
        return replace(coded, named_as_number=x.named_as_number)
    values = np.array(coded.levels, float)
    near = np.flatnonzero(np.diff(values) <= 1e-14 * np.abs(values[1:]))
    first = np.ones(len(values), bool)
    first[near + 1] = [level_text(values[k]) != level_text(values[k + 1]) for k in near]
    levels = [int(value) if value.is_integer() else value for value in values[first].tolist()]
    return coded.recoded(levels, np.cumsum(first) - 1)


@function("factor", row_wise=True, raw=("levels", "exclude", "contrasts"))
def factor(
    x: Vector,
    levels: Any = None,
    labels: Vector | None = None,
    exclude: Any = NA,
    ordered: Vector | None = None,
    *,
    contrasts: Any = None,
    learn: Learner = AFRESH,
) -> Vector:
    if levels is not None and not isinstance(levels, Vector):  # formulaic's factor(a, contr.sum)
        levels, contrasts = None, levels
    if not isinstance(exclude, Vector | None):
        raise TermError("exclude must be values, or NULL")
    if levels is not None and exclude is not None and exclude.gaps.any():
        levels = vectors.one_column(levels)
        levels = levels.take(~levels.gaps)
    coded = _only_used(as_factor(x)) if levels is None else _with_levels(x, levels, learn)
    if (exclude is None or not exclude.gaps.any()) and levels is None:
        coded = add_na(coded, TRUE, learn=learn)
    if exclude is not None and not exclude.gaps.all():
        vectors.check_spelling(coded, exclude)
        dropped = set(_texts(exclude.take(~exclude.gaps)))
        kept = [text not in dropped for text in vectors.level_texts(coded)]
        coded = vectors.with_levels_at(coded, kept)
    if labels is not None:
        coded = _relabelled(coded if levels is not None else learn.levels(coded), labels)
    in_order = x.ordered if ordered is None else vectors.as_flag(ordered, "ordered")
    if in_order and levels is None:
        coded = learn.levels(coded, needed=False)
    default = POLYNOMIAL if in_order and (ordered is not None or x.contrast is POLYNOMIAL) else None
    contrast = default if contrasts is None else as_contrast(contrasts)
    return replace(coded, ordered=in_order, contrast=contrast)


def _only_used(coded: Vector) -> Vector:
    if coded.partial:
        return replace(coded, pending=(*coded.pending, None))
    return vectors.without_unused(coded)


@function("ordered", row_wise=True)
def ordered(
    x: Vector,
    levels: Vector | None = None,
    labels: Vector | None = None,
    *,
    learn: Learner = AFRESH,
) -> Vector:
    return replace(factor(x, levels, labels, ordered=TRUE, learn=learn), named_as_number=False)


@function("as.ordered", row_wise=True)
def as_ordered(x: Vector, *, learn: Learner = AFRESH) -> Vector:
    return x if x.ordered else ordered(x, learn=learn)


@function("droplevels", row_wise=True)
def drop_levels(x: Vector, *, learn: Learner = AFRESH) -> Vector:
    return factor(x, learn=learn)


@function("addNA", row_wise=True)
def add_na(x: Vector, ifany: Vector = FALSE, *, learn: Learner = AFRESH) -> Vector:
    coded = learn.levels(as_factor(x))
    if vectors.as_flag(ifany, "ifany") and learn(lambda: not coded.gaps.any()):
        return coded
    values = np.where(coded.missing, len(coded.levels), coded.values)
    return replace(coded, values=values, levels=(*coded.levels, "<NA>"), named_as_number=False)


def _texts(values: Vector) -> list[str]:
    text = vectors.as_text(vectors.whole(values))
    if text.gaps.any():
        raise TermError("a level or label is missing. To make missing a level, use addNA()")
    return [text.levels[code] for code in text.codes]


def _with_levels(x: Vector, levels: Vector, learn: Learner) -> Vector:
    """Make a factor with the given levels. A value that is not among them becomes missing."""
    texts = _texts(levels)
    place = {text: k for k, text in enumerate(texts)}
    if len(place) < len(texts):
        raise TermError("a level is listed twice")
    if x.kind == "logical" and levels.kind == "number":
        x = replace(x, kind="number")
    vectors.check_spelling(x, levels)
    as_text, listed = vectors.as_text(x), as_factor(levels)
    names = [listed.levels[code] for code in listed.codes]
    coded = as_text.recoded(names, [place.get(text, np.nan) for text in as_text.levels])
    learn.outside(x, coded)
    return replace(coded, kind="factor", of_dates=listed.of_dates)


def _relabelled(coded: Vector, labels: Vector) -> Vector:
    """Rename the levels. Levels that get the same label are merged."""
    texts = _texts(labels)
    if len(texts) == 1 != len(coded.levels):
        texts = [f"{texts[0]}{k + 1}" for k in range(len(coded.levels))]
    if len(texts) != len(coded.levels):
        raise TermError(f"there are {len(texts):,} labels for {len(coded.levels):,} levels")
    return coded.renamed(texts, texts)


@function("C", row_wise=True, raw=("contr", "contrasts"))
def with_contrast(
    object: Vector,
    contr: Any = None,
    how_many: Vector | None = None,
    *,
    base: Vector | None = None,
    contrasts: Any = None,
    levels: Vector | None = None,
    spans_intercept: Vector = TRUE,
    learn: Learner = AFRESH,
) -> Vector:
    """Set a factor's contrast. `contrasts`, `levels` and `spans_intercept` come from formulaic."""
    coded = as_factor(object) if levels is None else _with_levels(object, levels, learn)
    chosen = contrasts if contr is None else contr
    contrast = None if chosen is None else as_contrast(chosen)
    counts: dict[str, Any] = {}
    if base is not None:
        counts["base_position"] = vectors.as_count(base, "base", 1, MAX_LEVELS)
    if how_many is not None:
        counts["how_many"] = vectors.as_count(how_many, "how.many", 1, MAX_LEVELS)
    if counts:
        contrast = replace(contrast or (POLYNOMIAL if coded.ordered else TREATMENT), **counts)
    elif contrast is None and coded.contrast is POLYNOMIAL:
        contrast = POLYNOMIAL
    spans = vectors.as_flag(spans_intercept, "spans_intercept")
    return replace(coded, contrast=contrast, spans_intercept=spans, keeps_levels=levels is not None)


@function("dummy", row_wise=True)
def dummy(f: Vector, levelsToKeep: Vector | None = None, *, learn: Learner = AFRESH) -> Vector:
    """Make a 0/1 column for each listed level, or for all but the first, as lme4's dummy does."""
    coded = learn.levels(as_factor(f))
    texts = vectors.level_texts(coded)
    kept = texts[1:] if levelsToKeep is None else _texts(levelsToKeep)
    if not kept or not set(kept) <= set(texts):
        raise TermError(f"it needs at least one of the levels, which are {listing(texts)}")
    vectors.check_width(len(kept), len(coded.values))
    values = np.column_stack([coded.lookup([level == text for level in texts]) for text in kept])
    if len(kept) == 1:
        return coded.with_values("number", values[:, 0])
    return Vector("number", values, columns=tuple(kept), partial=coded.partial)


@function("relevel", row_wise=True)
def relevel(x: Vector, ref: Vector) -> Vector:
    if x.ordered or not (x.labelled or x.gaps.all()):
        raise TermError("it needs a factor with no order. Use relevel(factor(x, ordered = F), ...)")
    if x.of_dates and ref.labelled and all(isinstance(level, Real) for level in x.levels):
        ref = vectors.as_text(replace(operators.as_date(ref), kind="number"))
    chosen = vectors.as_word(ref, "ref") if ref.labelled else vectors.as_count(ref, "ref", 1, 2**31)
    coded = replace(as_factor(x), contrast=None, named_as_number=False)
    if coded.partial:
        return replace(coded, pending=(*coded.pending, chosen))
    return coded.renamed(coded.levels, reference_first(list(coded.levels), chosen))


def reference_first(levels: list[Any], reference: str | int) -> list[Any]:
    """Move the reference level to the front. It is given by its text, or its position from 1."""
    texts = [level_text(level) for level in levels]
    if reference not in (texts if isinstance(reference, str) else range(1, len(texts) + 1)):
        raise TermError(f"ref is {reference!r}, and the levels are {listing(texts)}")
    place = texts.index(reference) if isinstance(reference, str) else reference - 1
    return [levels[place], *levels[:place], *levels[place + 1 :]]


@function("interaction", carries_over=True, needs_values=True)
def interaction(
    *values: Vector, drop: Vector = FALSE, sep: Vector = DOT, lex_order: Vector = FALSE
) -> Vector:
    dropping = vectors.as_flag(drop, "drop")
    factors = vectors.aligned([as_factor(value) for value in values])
    # The first factor varies fastest, unless the order is a dictionary's.
    direction = 1 if vectors.as_flag(lex_order, "lex.order") else -1
    codes = np.zeros(len(factors[0].values))
    for part in factors[::direction]:
        codes = codes * len(part.levels) + part.values
    texts = [[level_text(level) for level in part.levels] for part in factors[::direction]]
    between = vectors.as_word(sep, "sep")
    count = math.prod(max(len(labels), 1) for labels in texts)
    longest = sum(max(map(len, labels), default=0) + len(between) + 1 for labels in texts)
    if count > MAX_COMBINATIONS or count * longest > 200 * MAX_COMBINATIONS:
        raise TermError(
            "its factors have too many combinations of levels. paste(a, b) has only those that"
            " occur"
        )
    names = [between.join(parts[::direction]) for parts in product(*texts)]
    crossed = vectors.derived(codes, factors, "factor").renamed(names, names)
    return vectors.without_unused(crossed) if dropping else crossed


@function("cut", row_wise=True)
def cut(
    x: Vector,
    breaks: Vector,
    labels: Vector | None = None,
    include_lowest: Vector = FALSE,
    right: Vector = TRUE,
    dig_lab: Vector = THREE,
    ordered_result: Vector = FALSE,
    *,
    learn: Learner = AFRESH,
) -> Vector:
    """Cut numbers into intervals. A value outside the breaks becomes missing."""
    if x.kind == "date":
        raise TermError("it does not take dates. Cut as.numeric() of them, which counts days")
    x = vectors.numeric(vectors.one_column(x))
    edges, to_right = learn(lambda: _edges(x, breaks)), vectors.as_flag(right, "right")
    closed = vectors.as_flag(include_lowest, "include.lowest")
    codes = edges.searchsorted(x.values, "left" if to_right else "right") - 1.0
    if closed:
        codes[x.values == edges[0 if to_right else -1]] = 0 if to_right else len(edges) - 2
    codes[(codes < 0) | (codes > len(edges) - 2)] = np.nan
    learn.outside(x, x.with_values("number", codes))
    if labels is not None and labels.kind == "logical" and not vectors.as_flag(labels, "labels"):
        return x.with_values("number", codes + 1)
    digits = vectors.as_count(dig_lab, "dig.lab", 1, 22)
    names = _intervals(edges, to_right, closed, digits) if labels is None else _texts(labels)
    if len(names) != len(edges) - 1:
        raise TermError(f"there are {len(names):,} labels for {len(edges) - 1:,} intervals")
    in_order = vectors.as_flag(ordered_result, "ordered_result")
    coded = x.with_values("factor", codes).renamed(names, names)
    return replace(coded, ordered=in_order, contrast=POLYNOMIAL if in_order else None)


def _edges(x: Vector, breaks: Vector) -> Floats:
    edges = np.sort(vectors.as_numbers(breaks, "breaks"))
    if len(edges) == 1:
        count, values = vectors.as_count(breaks, "breaks", 2, MAX_LEVELS), known(vectors.whole(x))
        low, high = values.min(), values.max()
        edges = np.linspace(low, high, count + 1)
        edges[[0, -1]] = low - (high - low) / 1000, high + (high - low) / 1000
    if not 2 <= len(edges) <= MAX_LEVELS + 1 or not (edges[1:] > edges[:-1]).all():
        raise TermError(f"the breaks must be distinct, and give 1 to {MAX_LEVELS:,} intervals")
    return edges


def _intervals(edges: Floats, to_right: bool, closed: bool, digits: int) -> list[str]:
    """Name the intervals, with more than `digits` digits if the breaks would look the same."""
    for shown in range(digits, 23):
        texts = [f"{edge + 0.0:.{shown}g}".replace("inf", "Inf") for edge in edges]
        if len(set(texts)) == len(texts):
            break
    names = [f"({low},{high}]" if to_right else f"[{low},{high})" for low, high in pairwise(texts)]
    if closed and to_right:
        names[0] = "[" + names[0][1:]
    elif closed:
        names[-1] = names[-1][:-1] + "]"
    return names


@function("hashed", carries_over=True)
def hashed(data: Vector, levels: Vector, *, spans_intercept: Vector = FALSE) -> Vector:
    """Hash many labels into a few levels, as formulaic does."""
    count = vectors.as_count(levels, "levels", 1, MAX_LEVELS)
    coded = data if data.labelled else vectors.distinct(data)
    texts = [str(level) for level in coded.levels]
    buckets = np.asarray(TRANSFORMS["hashed"](texts, count) if texts else [])
    coded = coded.recoded(range(count), buckets)
    spans = vectors.as_flag(spans_intercept, "spans_intercept")
    return replace(coded, kind="factor", spans_intercept=spans, keeps_levels=True)
