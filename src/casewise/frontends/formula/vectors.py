"""The values that a formula computes with: R's vectors, factors and matrices.

A gap is any NaN. It is either missing in the data, or undefined, as log(-1) is.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from casewise._errors import InputError
from casewise._labels import DECIMAL, TRUTHS
from casewise._memory import check_fits
from casewise._types import Array, Bools, Floats, Ints
from casewise.frontends.column_types import Column, Kind

MAX_LEVELS, MAX_COLUMNS = 5000, 10_000


class TermError(InputError):
    """A term cannot be computed.

    The message is only the reason, and the evaluator adds the term.
    """


class NeedsAllRowsError(TermError):
    """A term cannot be computed from one partition of a table."""


@dataclass(frozen=True, eq=False)
class Vector(Column):
    """A value in a formula. A constant has one entry, and a matrix has `columns` and 2-D values."""

    columns: tuple[str, ...] | None = None
    # Where NaN is the fault of a term, as in log(-1), and not a missing value. None is nowhere.
    undefined: Bools | None = None
    partial: bool = False  # it has the rows of one partition only
    of_dates: bool = False  # a factor whose levels count days, and read as dates
    # How it enters a design:
    contrast: Any = None
    # Steps that wait for all the partitions' levels: a level to put first, or None to drop unused.
    pending: tuple[str | int | None, ...] = ()
    spans_intercept: bool | None = None  # None means that only a factor does
    keeps_levels: bool = False  # it keeps even the levels that no used row has
    named_as_number: bool = False  # a logical is then called b and factor(b)[T.1], with no True
    named_as_logical: bool = False  # a product of logicals is a number, called I(a * b)[T.True]

    @property
    def labelled(self) -> bool:
        return self.kind in ("text", "factor")

    @property
    def gaps(self) -> Bools:
        return np.isnan(self.values)

    @property
    def missing(self) -> Bools:
        return self.gaps if self.undefined is None else self.gaps & ~self.undefined

    @cached_property
    def codes(self) -> Ints:
        """The integer codes.

        A gap is -1, which picks the NaN that `lookup` appends to its table.
        """
        return np.where(self.gaps, -1, self.values).astype(np.intp)

    def lookup(self, table: Iterable[float] | Floats) -> Floats:
        """Return each row's entry in a table that has a number for each level."""
        return np.append(np.asarray(table, float), np.nan)[self.codes]

    def with_values(self, kind: Kind, values: Array, **fields: Any) -> "Vector":
        """Return a vector for the same rows, with other values."""
        floats = np.asarray(values, float)
        undefined = None if self.undefined is None else self.undefined & np.isnan(floats)
        fields = {"columns": self.columns} | fields
        return Vector(kind, floats, undefined=undefined, partial=self.partial, **fields)

    def recoded(self, levels: Sequence[Any], places: Iterable[float] | Floats) -> "Vector":
        """Change to new `levels`. `places` gives each current level's place among them."""
        return replace(self, values=self.lookup(places), levels=tuple(levels))

    def renamed(self, names: Iterable[Any], levels: Iterable[Any]) -> "Vector":
        """Give each level its name in `names`, and order the result as in `levels`.

        Levels that get the same name are merged. A name that is not in `levels` becomes missing.
        """
        place = {level: k for k, level in enumerate(dict.fromkeys(levels))}
        return self.recoded(list(place), [place.get(name, np.nan) for name in names])

    def take(self, rows: Any) -> "Vector":
        undefined = None if self.undefined is None else self.undefined[rows]
        return replace(self, values=self.values[rows], undefined=undefined)


def constant(value: Any) -> Vector:
    if isinstance(value, str):
        return Vector("text", np.zeros(1), (value,))
    return Vector("logical" if isinstance(value, bool) else "number", np.array([value], float))


def described(vector: Vector) -> str:
    return "a matrix" if vector.columns else "text" if vector.kind == "text" else f"a {vector.kind}"


def numeric(vector: Vector) -> Vector:
    if vector.labelled and not vector.gaps.all():
        raise TermError(
            f"{described(vector)} is not a number. Compare it with ==, or take its codes with"
            " as.numeric(). Read dates with as.Date()"
        )
    return vector


def one_column(vector: Vector) -> Vector:
    if vector.columns is None:
        return vector
    if len(vector.columns) > 1:
        raise TermError(f"a matrix of {len(vector.columns)} columns was given where one is needed")
    return column_of(vector, 0)


def column_of(matrix: Vector, place: int) -> Vector:
    return replace(matrix.take(np.s_[:, place]), columns=None, spans_intercept=None)


def whole(vector: Vector) -> Vector:
    if vector.partial:
        raise NeedsAllRowsError
    return vector


def is_scalar(vector: Vector) -> bool:
    return vector.values.shape == (1,) and not vector.partial


def as_numbers(vector: Vector, name: str) -> Floats:
    """Return the numbers of a constant argument, such as knots."""
    if whole(vector).labelled or vector.columns or vector.gaps.any():
        raise TermError(f"{name} must be numbers, with none missing")
    return vector.values


def as_number(vector: Vector, name: str) -> float:
    if len(values := as_numbers(vector, name)) != 1:
        raise TermError(f"{name} must be one number")
    return float(values[0])


def as_count(vector: Vector, name: str, least: int, most: int) -> int:
    value = as_number(vector, name)
    if not least <= value <= most or not value.is_integer():
        raise TermError(f"{name} is {value:g}. Use a whole number from {least} to {most:,}")
    return int(value)


def as_flag(vector: Vector, name: str) -> bool:
    if whole(vector).labelled or not is_scalar(vector) or vector.values[0] not in (0, 1):
        raise TermError(f"{name} must be TRUE or FALSE")
    return bool(vector.values[0])


def as_word(vector: Vector, name: str) -> str:
    if not whole(vector).labelled or not is_scalar(vector) or vector.gaps[0]:
        raise TermError(f"{name} must be text in quotes")
    return level_text(vector.levels[vector.codes[0]])


def check_width(columns: int, rows: int) -> None:
    if columns > MAX_COLUMNS:
        raise TermError(f"it has more than {MAX_COLUMNS:,} columns, the limit for a design")
    check_fits(
        32 * columns * rows, f"A term of {rows:,} rows and {columns:,} columns", "Use fewer."
    )


def aligned(vectors: Sequence[Vector]) -> list[Vector]:
    """Broadcast to one shape, by repeating a constant or a column.

    R's other recycling is refused.
    """
    long = [vector for vector in vectors if not is_scalar(vector)]
    if len({vector.partial for vector in long}) > 1:
        raise NeedsAllRowsError
    if len(lengths := {len(vector.values) for vector in long}) > 1:
        raise TermError(
            f"it joins {min(lengths):,} values with {max(lengths):,}. Use equal lengths"
        )
    matrices = [vector for vector in long if vector.columns]
    if len({vector.values.shape for vector in matrices}) > 1:
        raise TermError("it joins matrices of different widths")
    model = (matrices or long or vectors)[0]

    def spread(values: Array) -> Array:
        shaped = values[:, None] if values.ndim < model.values.ndim else values
        return np.broadcast_to(shaped, model.values.shape)

    return [
        vector
        if vector.values.shape == model.values.shape and vector.partial == model.partial
        else replace(
            vector,
            values=spread(vector.values),
            undefined=None if vector.undefined is None else spread(vector.undefined),
            columns=model.columns,
            partial=model.partial,
        )
        for vector in vectors
    ]


def derived(
    values: Array, sources: Sequence[Vector], kind: Kind = "number", **fields: Any
) -> Vector:
    """Wrap a row-by-row result. It is undefined where it is NaN and no source is missing."""
    undefined = np.isnan(values := np.asarray(values, float))
    for source in sources if undefined.any() else ():
        missing = source.missing
        undefined &= ~(missing[:, None] if missing.ndim < values.ndim else missing)
    fields = {"columns": sources[0].columns, "partial": sources[0].partial} | fields
    return Vector(kind, values, undefined=undefined if undefined.any() else None, **fields)


def elementwise(function: Callable[..., Array], *vectors: Vector) -> Vector:
    sources = aligned([numeric(vector) for vector in vectors])
    return derived(function(*(source.values for source in sources)), sources)


def keeping_gaps(truth: Array, sources: Sequence[Vector], kind: Kind = "logical") -> Vector:
    """Wrap a result, with a gap wherever a source has one."""
    gaps = np.logical_or.reduce([source.gaps for source in sources])
    return derived(np.where(gaps, np.nan, truth), sources, kind)


def level_text(level: Any) -> str:
    """Spell a level as R's as.character does. R compares levels by this text."""
    if isinstance(level, bool | np.bool_):
        return str(level).upper()
    if isinstance(level, bytes):  # as some programs store text in Parquet
        return level.decode(errors="backslashreplace")
    if isinstance(level, Real) and not isinstance(level, int | np.integer):
        value = float(level)
        if value.is_integer() and abs(value) < 2**53:
            return str(int(value))
        return f"{value:.15g}".replace("inf", "Inf")
    return str(level).removesuffix(" 00:00:00") if not isinstance(level, str) else level


def distinct(vector: Vector) -> Vector:
    """Convert numbers to a factor with a level for each value, in ascending order."""
    codes, values = pd.factorize(one_column(vector).values + 0.0, sort=True)
    if (values == np.rint(values)).all() and (np.abs(values[np.isfinite(values)]) >= 2**53).any():
        raise TermError("these numbers are too long to be told apart. Make them text")
    levels = values.tolist()
    if vector.kind == "logical":
        levels = [bool(value) for value in levels]
    codes = np.where(codes < 0, np.nan, codes)
    fields = {"levels": tuple(levels), "of_dates": vector.kind == "date"}
    return one_column(vector).with_values("factor", codes, **fields)


def crossed(first: Vector, second: Vector) -> Vector:
    """Cross two factors. Each pair of texts that occurs is a level, the second varying fastest."""
    first, second = sources = aligned([first, second])
    count, outer, inner = len(second.levels), *map(level_texts, sources)
    pairs = distinct(derived(first.values * count + second.values, sources))
    places = [divmod(int(code), count) for code in pairs.levels]
    return replace(pairs, levels=tuple((outer[j], inner[k]) for j, k in places))


def stacked(columns: Sequence[Vector], names: Iterable[str]) -> Vector:
    """Join columns of one length into a numeric matrix."""
    undefined = np.column_stack([column.gaps & ~column.missing for column in columns])
    return Vector(
        "number",
        np.column_stack([column.values for column in columns]),
        columns=tuple(names),
        undefined=undefined if undefined.any() else None,
        partial=columns[0].partial,
    )


def with_levels_at(coded: Vector, kept: Sequence[bool] | Bools) -> Vector:
    """Keep the levels that `kept` marks, and make the others missing."""
    levels = [level for level, stays in zip(coded.levels, kept, strict=True) if stays]
    return coded.recoded(levels, np.where(kept, np.cumsum(kept) - 1, np.nan))


def occurring(coded: Vector, rows: Any = slice(None)) -> Bools:
    """Tell for each level whether it occurs on these rows."""
    return np.bincount(coded.codes[rows] + 1, minlength=len(coded.levels) + 1)[1:] > 0


def without_unused(coded: Vector) -> Vector:
    return coded if (used := occurring(coded)).all() else with_levels_at(coded, used)


def as_text(vector: Vector) -> Vector:
    coded = vector if vector.labelled else distinct(vector)
    return with_texts(coded, level_texts(coded))


def level_texts(coded: Vector) -> list[str]:
    return [
        level_text(_date(level) if coded.of_dates and not isinstance(level, str) else level)
        for level in coded.levels
    ]


def _date(days: float) -> Any:
    try:
        return pd.Timestamp(round(days * 86400), unit="s")
    except (OverflowError, ValueError):
        raise TermError(f"{days:g} days from 1970 is not a valid date") from None


def with_texts(coded: Vector, texts: Sequence[str]) -> Vector:
    """Return a text vector in which `texts` replace the levels of `coded`."""
    place = {text: k for k, text in enumerate(sorted(set(texts)))}
    return coded.with_values("text", coded.lookup([place[t] for t in texts]), levels=tuple(place))


def check_spelling(labels: Vector, sought: Vector) -> None:
    """Refuse a value that misses a label only by its spelling, as 1 misses "1.0" and TRUE "T"."""
    if not labels.labelled or sought.partial or sought.columns:
        return
    if labels.partial and labels.kind == "text" and sought.labelled:
        return  # another partition may have the label, as 7 beside 007
    texts = level_texts(labels)
    absent = set(as_text(sought).levels).difference(texts)
    by_meaning = {meaning: text for text in absent if (meaning := _meaning(text)) is not None}
    for text in texts if by_meaning else ():
        if (written := by_meaning.get(_meaning(text) or "")) is not None:
            raise TermError(
                f"no label is {written!r:.60}, though one is {text!r:.60}. Write it so, in quotes"
            )


def _meaning(text: str) -> str | None:
    if text in TRUTHS:
        return str(bool(TRUTHS[text]))
    return str(float(text)) if len(text) < 16 and DECIMAL.fullmatch(text) else None


def common_text(vectors: Sequence[Vector]) -> list[Vector]:
    """Convert to text with one set of levels, so that the codes compare as the texts do."""
    texts = [as_text(vector) for vector in vectors]
    levels = sorted({level for text in texts for level in text.levels})
    return [text.renamed(text.levels, levels) for text in texts]


def common_kind(vectors: Sequence[Vector]) -> list[Vector]:
    """Coerce vectors as R does to join them: logicals to numbers, and anything to text."""
    known = [vector for vector in vectors if vector.labelled or not vector.gaps.all()] or vectors
    if any(vector.kind == "factor" for vector in known):
        raise TermError(
            "R would take a factor's codes here, and not its labels. Say which, with as.numeric()"
            " or as.character()"
        )
    kinds = {vector.kind for vector in known}
    if "text" in kinds:
        return common_text(vectors)
    kind = kinds.pop() if len(kinds) == 1 else "number"
    return [vector.with_values(kind, vector.values) for vector in vectors]


def concatenated(vectors: Sequence[Vector], most: int) -> Vector:
    if not vectors:
        return Vector("logical", np.zeros(0))
    if sum(whole(vector).values.size for vector in vectors) > most:
        raise TermError(f"it has more than {most:,} values")
    check_fits(100 * len(vectors) * sum(len(v.levels) for v in vectors), "A list", "Shorten it.")
    parts = common_kind([one_column(vector) for vector in vectors])
    values = np.concatenate([part.values for part in parts])
    undefined = np.concatenate([part.gaps & ~part.missing for part in parts])
    return replace(parts[0], values=values, undefined=undefined if undefined.any() else None)
