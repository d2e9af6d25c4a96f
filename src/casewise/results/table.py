"""The table that every diagnostic returns."""

import os
import textwrap
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Self, TypeVar

import numpy as np

from casewise import _status
from casewise._errors import InputError, listing, require, suggestion
from casewise._options import check_integer
from casewise._stored import Stored, freeze
from casewise._stored.checks import damaged
from casewise._text import counted, number, printable, some_of, table
from casewise._types import Array, Bools, Ints
from casewise.results import export, glossary, page
from casewise.results.plots.canvas import Canvas, Plot

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

Value = TypeVar("Value")
SHOWN = 10
NAMED = 8  # of the units that a verdict lists
STATUS_CODES = "_status"  # a hidden value: a byte a line, where the names take 52
TEXT_WIDTH = 88
_CELL_TEXT: dict[str, Callable[[Any], str]] = {
    "i": "{:,}".format,
    "b": lambda yes: "yes" * bool(yes),
}


@dataclass(frozen=True, eq=False)
class About(Stored, tag="result heading"):
    """The description of a table: its model, its units, and the options and facts of its call."""

    model: tuple[str, ...]
    notes: tuple[str, ...]
    noun: str
    label_name: str
    index: Any  # the labels as an array or a pandas index, or None to count from 0
    count: int
    options: dict[str, Any]
    facts: dict[str, Any]
    field_noun: str = ""  # such as "study", if the model's field has its own word for a unit

    @property
    def shown_noun(self) -> str:
        """What a summary calls a unit."""
        return self.field_noun or self.noun

    def of_lines(self, index: Any) -> "About":
        return replace(self, index=index, count=len(index))


class fact(Generic[Value]):
    """A read-only attribute of a result that holds for the table as a whole."""

    def __init__(self, kind: Callable[[Any], Value]) -> None:
        self.kind = kind

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, result: "Result", owner: type | None = None) -> Value:
        return self if result is None else self.kind(self._read(result))

    def _read(self, result: "Result") -> Any:
        return result._about.facts[self.name]

    def __set__(self, result: "Result", value: object) -> None:
        raise AttributeError(f"{self.name} is read-only.")


class per_line(fact[Value]):
    """A read-only attribute with an entry for each line, which is not among the columns."""

    def __init__(self, kind: Callable[[Any], Value], if_absent: str | None = None) -> None:
        self.kind, self.if_absent = kind, if_absent

    def _read(self, result: "Result") -> Array:
        if self.if_absent and self.name not in result._values:
            raise AttributeError(self.if_absent)
        return result._value(self.name)


@dataclass(frozen=True, eq=False, repr=False)
class Result(Stored):
    """A table of read-only NumPy columns, ``result[name]``, with a line for each unit.

    Attributes
    ----------
    labels : ndarray of shape (lines,)
        Each line's label: the input's own index for rows, else the cluster's label.
    positions : ndarray of int of shape (lines,)
        Each line's 0-based place in the whole table. It tells the lines of `top` apart where
        labels repeat.
    columns : tuple of str
        The columns' names.
    plot_kinds : tuple of str
        What `plot` can draw. The first is its default.
    options : dict
        The options of the call, with a seed that repeats it if it drew anything.
    """

    columns: tuple[str, ...]
    _values: dict[str, Array | Callable[[], Array]]  # each is computed when first read
    _about: About
    _whole: "Result | None" = None  # the table that `top` took these lines from
    _lines: Ints | None = None

    _kind: ClassVar[str]
    _shown: ClassVar[tuple[str, ...]]
    _digits: ClassVar[int] = 3
    _exported: ClassVar[tuple[str, ...]] = ()  # the facts that JSON carries

    @classmethod
    def _of(
        cls, values: Mapping[str, Callable[[], Array]], about: About, hidden: Collection[str] = ()
    ) -> Self:
        shown = tuple(name for name in values if name not in (*hidden, STATUS_CODES))
        return cls(shown, dict(values), about)

    def _value(self, name: str) -> Array:
        value = self._values[name]
        if callable(value):
            value = self._values[name] = value()
        return freeze(value)  # type: ignore[no-any-return]

    def _stored_fields(self) -> dict[str, Any]:
        """Compute every column for a pickle, except the statuses' names, which their codes give."""
        spared = ["status"] * (STATUS_CODES in self._values)
        values = {name: self._value(name) for name in self._values if name not in spared}
        return super()._stored_fields() | {"_values": values}

    def _restored(self) -> None:
        if STATUS_CODES in self._values:
            self._values["status"] = partial(_status.NAMES.take, self._value(STATUS_CODES))
        for name in self.columns:
            values = self._values.get(name)
            if not callable(values) and np.shape(values)[:1] != (len(self),):  # type: ignore[arg-type]
                raise damaged(type(self), f"the column {name} does not have a value for each line")

    def __getitem__(self, name: str) -> Array:
        if not isinstance(name, str) or name not in self.columns:
            raise KeyError(f"There is no column {name!r}. {suggestion(name, self.columns)}")
        return self._value(name)

    def __contains__(self, name: object) -> bool:
        return name in self.columns

    def __iter__(self) -> Iterator[str]:
        return iter(self.columns)

    def keys(self) -> tuple[str, ...]:
        """List the columns, so that ``dict(result)`` works.

        Returns
        -------
        tuple of str
            The same as `columns`.
        """
        return self.columns

    def __len__(self) -> int:
        return self._about.count

    @property
    def labels(self) -> Array:
        index = self._about.index
        return np.arange(len(self)) if index is None else freeze(np.asarray(index).view())

    @property
    def positions(self) -> Ints:
        return np.arange(len(self)) if self._lines is None else self._lines

    @property
    def options(self) -> dict[str, Any]:
        return dict(self._about.options)

    @property
    def _table(self) -> "Result":
        return self if self._whole is None else self._whole

    @property
    def _is_excerpt(self) -> bool:
        """Whether these lines, with its summary, come from a larger table that is not at hand."""
        return "told" in self._about.facts

    def _from_command(self, command: list[str], seed: int) -> Self:
        return self._with_facts(command=command, seed=seed)

    def _with_facts(self, **facts: Any) -> Self:
        return replace(self, _about=replace(self._about, facts=self._about.facts | facts))

    def translated(self, reword: Callable[[str], str], code: str, *, count_from: int = 0) -> Self:
        """Copy the result, with its paragraphs and its report in another language's terms.

        Parameters
        ----------
        reword : callable
            It is given each paragraph, and returns that with the language's own names for calls.
        code : str
            The code that repeats the analysis, which ends the report.
        count_from : int, default 0
            The number from which a plot counts the lines.

        Returns
        -------
        Result
            With the same table.
        """
        return self._with_facts(
            reword=reword, code=str(code), first=check_integer(count_from, "count_from", 0)
        )

    def summary_parts(self) -> dict[str, Any]:
        """Give the parts of the printed form, for a front-end that lays them out itself.

        Returns
        -------
        dict
            "model" is the lines of the heading, "paragraphs" is the finding in words, and "table"
            has the cells of each printed column. "unit_name" says what the units' labels are.
        """
        (paragraphs, cells), about = self._display(), self._about
        return {
            "model": list(about.model),
            "paragraphs": list(map(about.facts.get("reword", str), paragraphs)),
            "table": cells or {},
            "unit_name": about.facts.get("unit_name", about.label_name),
        }

    def _ranking(self) -> tuple[Array, ...]:
        """Return sort keys that put the most notable line first.

        NaN in the first key omits a line.
        """
        return (-self["cd"],)

    def _top_lines(self, n: int) -> Ints:
        if not n:
            return np.zeros(0, np.intp)
        keys = self._ranking()
        # Among every so many lines, the nth is a bound that leaves few of all the lines to sort.
        some = keys[0][:: max(int((len(self) / max(n, 1)) ** 0.5 / 4), 1)]
        most = np.partition(some, n - 1)[n - 1] if 0 < n <= len(some) else np.nan
        lines = np.flatnonzero(~np.isnan(keys[0]) if np.isnan(most) else keys[0] <= most)
        if 0 < n < len(lines):
            lines = lines[keys[0][lines] <= np.partition(keys[0][lines], n - 1)[n - 1]]
        return lines[np.lexsort([key[lines] for key in reversed(keys)])[:n]]

    def top(self, n: int = 10) -> Self:
        """Take the most notable lines, in order.

        Parameters
        ----------
        n : int, default 10
            How many. Lines with no value are never among them, so there may be fewer.

        Returns
        -------
        Result
            Of the same class. Deletions are ranked by `cd`, and a screening by `p_value`.

        Examples
        --------
        >>> import casewise as cw
        >>> top = cw.deletion(cw.fit("Y ~ X1 + X2 + X3", cw.datasets.hbk())).top(2)
        >>> top.labels, top["cooks_d"].round(2)
        (array([13, 11]), array([2.11, 0.85]))
        """
        lines = self._top_lines(check_integer(n, "n", 0))
        index = lines if self._about.index is None else self._about.index[lines]
        return replace(
            self,
            _values={name: partial(self._take, name, lines) for name in self._values},
            _about=self._about.of_lines(index),
            _whole=self._table,
            _lines=self.positions[lines],
        )

    def _take(self, name: str, lines: Ints) -> Array:
        return self._value(name)[lines]

    def _flat(self) -> dict[str, Array]:
        """Return the columns, with each n x p column split into p."""
        flat = {}
        for name, values in dict(self).items():
            if values.ndim == 1:
                flat[name] = values
            else:
                titles = (f"{name}:{title}" for title in self._about.facts["names"])
                flat |= dict(zip(titles, values.T, strict=True))
        return flat

    def to_pandas(self) -> "pd.DataFrame":
        """Copy the table to pandas. This needs the ``tables`` extra.

        Returns
        -------
        pandas.DataFrame
            Under the input's own index, or the clusters' labels.
        """
        pandas = require("pandas", "tables")
        index = self._about.index
        if not isinstance(index, pandas.Index):
            as_index = partial(
                pandas.Index, self.labels, name=self._about.label_name, tupleize_cols=False
            )
            try:
                index = as_index()
            except UnicodeError:  # pandas holds text in Arrow, which takes no lone surrogate
                index = as_index(dtype=object)
        frame: pd.DataFrame = pandas.DataFrame(self._flat(), index=index.copy())
        return frame

    def to_csv(self, path: str | os.PathLike[str] | None = None) -> str | None:
        """Write the labels and columns as CSV. NaN is an empty cell.

        Parameters
        ----------
        path : str or path-like, optional
            The file to write. It appears whole or not at all.

        Returns
        -------
        str or None
            The text, if there is no `path`.
        """
        return export.deliver(
            export.csv_text(self._about.label_name, self.labels, self._flat()), path
        )

    def to_json(self, path: str | os.PathLike[str] | None = None) -> str | None:
        """Write the table, its model and its options as strict JSON. NaN is null.

        Parameters
        ----------
        path : str or path-like, optional
            The file to write. It appears whole or not at all.

        Returns
        -------
        str or None
            The text, if there is no `path`.
        """
        return export.deliver(export.json_text(self._heading(), self.labels, self._flat()), path)

    def to_parquet(self, path: str | os.PathLike[str]) -> None:
        """Write the labels and columns as Parquet, with the rest of the JSON form as metadata.

        Parameters
        ----------
        path : str or path-like
            The file to write. It appears whole or not at all.
        """
        name, flat = self._about.label_name, self._flat()
        export.write_whole(export.parquet_bytes(self._heading(), name, self.labels, flat), path)

    def to_html(
        self, path: str | os.PathLike[str] | None = None, *, top: int = SHOWN
    ) -> str | None:
        """Write a self-contained report. This needs the ``plot`` extra.

        Parameters
        ----------
        path : str or path-like, optional
            The file to write. It appears whole or not at all.
        top : int, default 10
            How many lines the report's table shows.

        Returns
        -------
        str or None
            The page, if there is no `path`.
        """
        about, whole, shown = self._about, self._table, self.top(check_integer(top, "top", 0))
        plots = [plot for plot in self._applicable_plots().values() if plot.in_report(whole)]
        # If no line has a value, the cause lies with the fit, and the notes give it.
        lost = whole._lost_names(page.LOST_NAMED) if whole._totals().get("ok") != 0 else {}
        verdict = [*whole._finding(), *(glossary.LOST[why].format(lost[why]) for why in lost)]
        title, call, caveats = glossary.KINDS[self._kind]
        notes = [*about.notes, *whole._left_out(), *caveats, glossary.NO_REASON_TO_DELETE]
        call += f", by {printable(about.label_name)}"
        sections = {
            "Finding": page.finding(verdict),
            "Model": page.tagged("p", about.model) + page.estimates(about.facts),
            "Plots": "\n".join(page.figure(plot, self.plot) for plot in plots),
            "Top units": page.units(shown._cells()) if len(shown) else "<p>There are none.</p>",
            "Caveats": page.listed(notes),
            "How to repeat this": page.repeat(about.facts, call, about.options),
        }
        return export.deliver(page.document(title, sections, about.facts), path)

    def _plots(self) -> list[Plot]:
        """List the plots of the whole table. The first that applies is the default."""
        raise NotImplementedError

    def _applicable_plots(self) -> dict[str, Plot]:
        if self._is_excerpt:
            raise InputError("A plot needs all the lines. Call compute() on the whole result.")
        return {plot.kind: plot for plot in self._table._plots() if plot.applies(self._table)}

    @property
    def plot_kinds(self) -> tuple[str, ...]:
        return tuple(self._applicable_plots())

    def plot(self, kind: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the table. This needs the ``plot`` extra.

        Flagged units are labelled, or else the most notable. ``result.top(n).plot()`` draws
        the whole table, and labels those n.

        Parameters
        ----------
        kind : str, optional
            One of `plot_kinds`. The default is the first.
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes drawn on.
        """
        plots = self._applicable_plots()
        if kind is not None and (not isinstance(kind, str) or kind not in plots):
            raise InputError(f"kind is {kind!r}. This result has {listing(plots)}.")
        first = self._about.facts.get("first", 0)
        canvas = Canvas(ax, self._table, self._about.label_name, self._lines, first)
        plots[kind or next(iter(plots))].draw(canvas, self._table)
        canvas.finish()
        return canvas.ax

    def _heading(self) -> dict[str, Any]:
        about = self._about
        return {
            "kind": self._kind,
            "model": list(about.model),
            "notes": list(about.notes),
            "unit": about.noun,
            "label_name": about.label_name,
            "options": about.options,
            "seed": about.facts.get("seed", about.options.get("rng")),
            "command": about.facts.get("command"),
            **{name: about.facts[name] for name in self._exported},
        }

    def _finding(self) -> list[str]:
        """Return the verdict on the whole table, in paragraphs."""
        raise NotImplementedError

    def _label_text(self, label: Any) -> str:
        return printable(label)

    def _cells(self) -> dict[str, list[str]]:
        """Return the printed columns of a table from `top`."""
        cells = {self._about.label_name: list(map(self._label_text, self.labels))}
        for name in filter(self.__contains__, self._shown):
            text = _CELL_TEXT.get(self[name].dtype.kind, lambda value: number(value, self._digits))
            cells[name + " " * (name in cells)] = list(map(text, self[name]))
        return cells

    def _has_status(self, code: int) -> Bools:
        if STATUS_CODES in self._values:
            return np.asarray(self._value(STATUS_CODES) == code)
        return np.asarray(self["status"] == _status.NAMES[code])

    def _counts(self) -> dict[str, int]:
        """Count the lines of each kind for the summary. The counts of a table's parts add up."""
        counts = {"lines": len(self)}
        for code, name in enumerate(_status.NAMES.tolist() if "status" in self else ()):
            counts[name] = int(np.count_nonzero(self._has_status(code)))
        return counts

    def _totals(self) -> dict[str, int]:
        return self._about.facts.get("totals") or self._counts()

    def _left_out(self) -> list[str]:
        totals = self._totals()
        reasons = [
            f"{counted(totals[reason], self._about.shown_noun)} ({reason})"
            for reason in sorted(_status.NAMES[1:].tolist())
            if totals.get(reason)
        ]
        lines = [f"No value for {', '.join(reasons)}: see the status column."] if reasons else []
        deleted = "batch" not in self._about.facts and self._subject() == "the fit"
        if deleted and totals.get("not estimable") == totals["lines"] > 0:
            lines.append("If each has a coefficient of its own, name the others as contrasts.")
        return lines

    def _lost(self) -> dict[str, Ints]:
        """Return, by status, the lines whose deletion leaves no estimable or converged fit."""
        failures = _status.NOT_ESTIMABLE, _status.NOT_CONVERGED, _status.FAILED
        codes = failures if "status" in self else ()
        lost = {str(_status.NAMES[code]): np.flatnonzero(self._has_status(code)) for code in codes}
        return {status: lines for status, lines in lost.items() if len(lines)}

    def _line_name(self, line: int) -> str:
        index = self._about.index
        return self._label_text(line if index is None else np.asarray(index[line : line + 1])[0])

    def _lost_names(self, most: int) -> dict[str, str]:
        """Name the first few lost lines of each status, as in "row 3, 8 and 5 more"."""
        return {
            status: f"{self._about.label_name} "
            + some_of([self._line_name(line) for line in lines[:most].tolist()], len(lines))
            for status, lines in self._lost().items()
        }

    def _display(self) -> tuple[list[str], dict[str, list[str]] | None]:
        whole, told = self._table, self._about.facts.get("told")
        lines = self.top(SHOWN) if self._whole is None and not self._is_excerpt else self
        paragraphs = [*self._about.notes, *(told or [*whole._finding(), *whole._left_out()])]
        return paragraphs, lines._cells() if len(lines) else None

    def __repr__(self) -> str:
        paragraphs, cells = self._display()
        wrapped = "\n".join(textwrap.fill(text, TEXT_WIDTH) for text in paragraphs)
        return "\n\n".join(
            ["\n".join(self._about.model), wrapped, *([table(cells)] if cells else [])]
        )

    def _repr_html_(self) -> str:
        paragraphs, cells = self._display()
        text = page.tagged("p", (*self._about.model, *paragraphs))
        return f"<div>{text}{page.table(cells) if cells else ''}</div>"

    def _subject(self) -> str:
        contrasts = self._about.options.get("contrasts")
        if contrasts is None:
            return "the fit"
        names = [contrasts] if isinstance(contrasts, str) else contrasts
        named = isinstance(names, list) and isinstance(names[0], str)
        return ", ".join(names) if named else "the contrasts"
