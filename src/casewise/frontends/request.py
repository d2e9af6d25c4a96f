"""A command's request of a file: which columns to read, and how to read them."""

import shlex
import unicodedata
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from casewise._errors import InputError, suggestion

# Stands for the decimal point in a workbook's numbers, which say nothing of the mark in its text.
POINT = "\u2396"
SETTLE_ORDER = "Give --date-order {orders} to settle it."


@dataclass(frozen=True)
class Dialect:
    """The user's options for reading a file. An option that is None is inferred from the file."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    codes: bool = False  # read a Stata or SPSS file's codes in place of their labels
    na: tuple[str, ...] = ()  # further spellings of a missing value
    date_order: str | None = None
    header_rows: int = 1  # the first has the names, and the others are skipped


class NameOrExpression(str):
    """An option's text, such as a^b or 1 / se^2, whose meaning depends on the file's header.

    It stands for the first of `titles` that is a column, and failing those for its `parts`.
    """

    titles: Sequence[str]
    parts: Sequence[str]

    @classmethod
    def of(cls, titles: Sequence[str], parts: Sequence[str]) -> "NameOrExpression":
        text = cls(titles[0])
        text.titles, text.parts = titles, parts
        return text

    def columns(self, header: Sequence[str]) -> Sequence[str]:
        folded = {fold(title) for title in header}
        exact = [title for title in self.titles if title in header]
        matching = exact or [title for title in self.titles if fold(title) in folded]
        return matching[:1] or self.parts


class _FirstColumn(str):
    """Stands for the names of a file's rows, in a column with no title or else in the first."""


FIRST_COLUMN = _FirstColumn("row.names")  # which is also how those of an R data frame are asked for


def _expressions(names: Collection[str]) -> list[NameOrExpression]:
    return [name for name in names if isinstance(name, NameOrExpression)]


def _possible_columns(names: Collection[str]) -> list[str]:
    return [name for text in _expressions(names) for name in (*text.titles, *text.parts)]


@dataclass(frozen=True)
class Wanted:
    """The columns to read. An `optional` one is read only if the file has exactly that name.

    A `NameOrExpression` among them says which columns to read in its place.
    """

    named: tuple[str, ...]
    everything: bool
    optional: tuple[str, ...]
    may_be_empty: bool = False  # a batch for --new may have no rows

    @property
    def sought(self) -> tuple[str, ...]:
        """The names to look for before the header is known."""
        return (*self.named, *_possible_columns(self.optional))

    @classmethod
    def of(
        cls, names: Collection[str], labels: Collection[str], optional: Collection[str]
    ) -> "Wanted":
        """Build the request. A name of "." asks for all the other columns too."""
        possible = _possible_columns(optional)  # the header settles which of these are needed
        labels = [name for name in labels if name not in possible]
        named = tuple(name for name in dict.fromkeys([*names, *labels]) if name != ".")
        return cls(named, "." in names, tuple(optional))

    def places(self, header: Sequence[str]) -> dict[str, int]:
        """Return the column number of each wanted name, in the file's order."""
        others = [str(name) for name in self.optional if name in header]
        others += [name for text in _expressions(self.optional) for name in text.columns(header)]
        places = {name: _place(name, header) for name in (*self.named, *others)}
        if self.everything:
            taken = set(places.values())
            places |= {t: _place(t, header) for j, t in enumerate(header) if t and j not in taken}
        return dict(sorted(places.items(), key=lambda item: item[1]))


def as_flag(flag: str, value: str, in_quotes: bool = False) -> str:
    """Return a flag and its value, quoted so that they can be pasted into a shell."""
    word = shlex.quote(value)
    word = f"'{word}'" if in_quotes and word == value else word
    return f"{flag}{'=' if value.startswith('-') else ' '}{word}"


def fold(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name.replace(POINT, ".")).casefold().split())


def _place(name: str, header: Sequence[str]) -> int:
    """Find a name in the header. Letter case counts only where it tells two columns apart."""
    places = [j for j, title in enumerate(header) if title == name]
    if name is FIRST_COLUMN:
        return next(iter(places), header.index("") if "" in header else 0)
    places = places or [j for j, title in enumerate(header) if fold(title) == fold(name)]
    if not places:
        raise InputError(
            f"The file has no column {name!r}. {suggestion(name, filter(None, header))}"
        )
    if len(places) > 1:
        raise InputError(f"The file has {len(places)} columns named {name!r}. Rename one.")
    return places[0]
