"""The result of a diagnostic on a Dask table."""

import os
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from casewise import _status
from casewise._errors import suggestion
from casewise._memory import check_fits
from casewise._options import check_integer
from casewise._types import Array
from casewise.results import export
from casewise.results.table import SHOWN, STATUS_CODES, About, Result

if TYPE_CHECKING:
    import pandas as pd

    from casewise.dask_backend.graph import Parts

# One partition's lines. With no live unit it has only FIRST_ROW, LABEL, `size` and the status.
Lines = dict[str, Any]
FIRST_ROW, LABEL = "first_row", "_label"
# These need no lines. `in_common` only says why it cannot be had.
OF_WHOLE = ("verdict", "causes", "coef", "clean_coef", "tail", "tail_df", "in_common")


def _take(lines: Lines, chosen: Array) -> Lines:
    return {name: values[chosen] for name, values in lines.items()}


def _filled(lines: Lines, like: Lines) -> Lines:
    def blank(values: Array) -> Array:
        shape = (len(lines[FIRST_ROW]), *values.shape[1:])
        return np.full(shape, False if values.dtype == bool else np.nan)

    return {name: lines[name] if name in lines else blank(like[name]) for name in like}


def _joined(parts: list[Lines]) -> Lines:
    """Join the partitions' lines in the order of the table."""
    from casewise.dask_backend.shards import joined_labels

    like = max(parts, key=len)
    parts = [_filled(part, like) for part in parts]
    lines = {
        name: (joined_labels if name == LABEL else np.concatenate)([part[name] for part in parts])
        for name in like
    }
    ordered = (np.diff(lines[FIRST_ROW]) > 0).all()
    return lines if ordered else _take(lines, np.argsort(lines[FIRST_ROW]))


class PartitionSummary(NamedTuple):
    counts: dict[str, int]
    best: Lines
    labels: Any  # only the first label, which gives their type
    first_rows: Array | None  # of the clusters; they stay on the workers


def _light(summary: PartitionSummary) -> PartitionSummary:
    return summary._replace(first_rows=None)


def _count_before(rows: Array, first_rows: Array) -> Array:
    return first_rows.searchsorted(rows)


@dataclass(frozen=True, eq=False)
class ResultBuilder:
    """Builds an in-memory result from some lines."""

    kind: type[Result]
    about: About
    hidden: Collection[str]

    def result(self, lines: Lines, **facts: Any) -> Result:
        labels = lines[LABEL] if self.about.noun == "row" else np.asarray(lines[LABEL])
        values = {name: lines[name].view for name in lines if name not in (FIRST_ROW, LABEL)}
        values["status"] = partial(_status.NAMES.take, lines[STATUS_CODES])
        about = replace(self.about.of_lines(labels), facts=self.about.facts | facts)
        return self.kind._of(values, about, self.hidden)

    def best(self, count: int, lines: Lines) -> Lines:
        chosen = self.result(lines).top(count).positions if "cd" in lines else np.zeros(0, np.intp)
        return _take(lines, np.sort(chosen))

    def summary(self, lines: Lines) -> PartitionSummary:
        result = self.result(lines)
        counts = result._counts() if "cd" in lines else Result._counts(result)
        first_rows = None if self.about.noun == "row" else lines[FIRST_ROW]
        label = lines[LABEL][:1]
        label = label.take(np.arange(len(label)))  # a view would hold all the lines
        return PartitionSummary(counts, self.best(SHOWN, lines), label, first_rows)


def _flagged(lines: Lines) -> Lines:
    return _take(lines, lines.get("flagged", np.zeros(0, np.intp)))


@dataclass(frozen=True, eq=False)
class _Layout:
    """Gives every partition the same columns and types."""

    like: Lines
    name: str
    hidden: Collection[str]

    def columns(self, lines: Lines) -> tuple[Any, dict[str, Array]]:
        columns = _filled(lines, self.like)
        labels, codes = columns.pop(LABEL), columns.pop(STATUS_CODES)
        columns = {name: values for name, values in columns.items() if name not in self.hidden}
        columns["status"] = _status.NAMES.astype(object).take(codes)
        columns[FIRST_ROW] = columns.pop(FIRST_ROW)
        return labels.astype(self.like[LABEL].dtype, copy=False), columns

    def frame(self, lines: Lines) -> "pd.DataFrame":
        import pandas as pd

        labels, columns = self.columns(lines)
        frame = pd.DataFrame(columns, labels.rename(self.name), copy=False)
        return frame.astype({"status": pd.CategoricalDtype(_status.NAMES.tolist())})

    def write(self, heading: dict[str, Any], folder: Path, lines: Lines, number: int) -> None:
        labels, columns = self.columns(lines)
        if len(labels):
            content = export.parquet_bytes(heading, self.name, np.asarray(labels), columns)
            (folder / f"part-{number:06}.parquet").write_bytes(content)  # the folder is a draft


class DaskResult:
    """What `deletion` and `screen` return for a fit on a Dask table. Its lines stay on the workers.

    It has the in-memory result's columns, and in `to_dask` and `to_parquet` also `first_row`: the
    0-based place in the whole table of the unit's first row. ``result[name]`` is a Dask series.
    With the robust null it also has the attributes of a `RobustScreenResult`.

    Attributes
    ----------
    columns : tuple of str
        The columns' names.
    options : dict
        The options of the call, with a seed that repeats it if it drew anything.
    """

    def __init__(
        self, form: ResultBuilder, lines: "Parts", detailed: "Parts", summaries: "Parts"
    ) -> None:
        from casewise.dask_backend.shards import joined_labels

        self._form, self._lines, self._detailed = form, lines, detailed
        self._first_rows = summaries.map(attrgetter("first_rows"))
        by_partition: list[PartitionSummary] = summaries.map(_light).compute()
        totals = Counter[str]()
        for summary in by_partition:
            totals.update(summary.counts)
        self._totals = dict(totals)
        self._best = _joined([summary.best for summary in by_partition])
        labels = joined_labels([summary.labels for summary in by_partition])
        like = _take(self._best, np.zeros(0, np.intp)) | {LABEL: labels[:0]}
        self._layout = _Layout(like, form.about.label_name, form.hidden)

    @property
    def columns(self) -> tuple[str, ...]:
        return self._form.result(self._best).columns

    @property
    def options(self) -> dict[str, Any]:
        return dict(self._form.about.options)

    def __len__(self) -> int:
        return self._totals["lines"]

    def __iter__(self) -> Iterator[str]:
        return iter(self.columns)

    def __getitem__(self, name: str) -> Any:
        """Return the column as a Dask series."""
        if name not in (*self.columns, FIRST_ROW):
            raise KeyError(f"There is no column {name!r}. {suggestion(name, self.columns)}")
        return self.to_dask()[name]

    def __getattr__(self, name: str) -> Any:
        if name in OF_WHOLE and hasattr(self._form.kind, name):
            return getattr(self._form.result(self._best, totals=self._totals), name)
        if not name.startswith("_") and hasattr(self._form.kind, name):
            raise AttributeError(f"{name} needs the lines in memory. Use .compute().{name}.")
        raise AttributeError(f"A DaskResult has no attribute {name!r}.")

    def __repr__(self) -> str:
        return repr(self._most_notable(self._best, SHOWN))

    @property
    def _has_matrices(self) -> bool:
        """Whether the result has matrix columns, which only the detailed lines hold."""
        return any(name not in self._best for name in self._form.hidden)

    def _counts(self) -> dict[str, int]:
        return self._totals

    def _from_command(self, command: list[str], seed: int) -> "DaskResult":
        about = self._form.result(self._best)._from_command(command, seed)._about
        self._form = replace(self._form, about=about)
        return self

    def _most_notable(self, lines: Lines, count: int) -> Result:
        whole = self._form.result(self._best, totals=self._totals)
        told = [*whole._finding(), *whole._left_out()]
        return self._form.result(lines, told=told, totals=self._totals).top(count)

    def _excerpt(self, lines: Lines, count: int) -> Result:
        """Return the most notable of these lines, with their positions in the whole result."""
        best = self._most_notable(lines, count)
        places = lines[FIRST_ROW][best.positions]
        if self._form.about.noun != "row":
            places = np.sum(self._first_rows.map(partial(_count_before, places)).compute(), axis=0)
        return replace(best, _whole=None, _lines=places)

    def _gathered(self, choose: Callable[[Lines], Lines] | None, count: int) -> Lines:
        width = len(self._best) + 2 * len(self._form.about.facts["names"]) * self._has_matrices
        check_fits(24 * width * count, f"Gathering {count:,} lines", "Use to_parquet or to_dask.")
        return _joined((self._detailed.map(choose) if choose else self._detailed).compute())

    def top(self, n: int = 10) -> Result:
        """Bring the most notable lines into memory, in order.

        Parameters
        ----------
        n : int, default 10
            How many. Lines with no value are never among them, so there may be fewer.

        Returns
        -------
        DeletionResult or ScreenResult
            Its `positions` are the lines' places in the whole result.
        """
        n = check_integer(n, "n", 0)
        if n <= SHOWN and not self._has_matrices:
            return self._excerpt(self._best, n)
        most = min(n * len(self._lines), len(self))
        return self._excerpt(self._gathered(partial(self._form.best, n), most), n)

    def flagged(self) -> Result:
        """Bring the lines that `screen` flagged into memory.

        Returns
        -------
        ScreenResult
            The most notable first. It has no lines if none is flagged.
        """
        if "flagged" not in self.columns:
            raise AttributeError("Only screen flags units.")
        count = self._totals["flagged"]
        return self._excerpt(self._gathered(_flagged, count), count)

    def compute(self) -> Result:
        """Bring the whole result into memory, or refuse if it would not fit.

        Returns
        -------
        DeletionResult or ScreenResult
            As the same call gives it for a table in memory.
        """
        return self._form.result(self._gathered(None, len(self)))

    def to_pandas(self) -> "pd.DataFrame":
        """Bring the whole table into memory, or refuse if it would not fit.

        Returns
        -------
        pandas.DataFrame
            The same as ``compute().to_pandas()``.
        """
        return self.compute().to_pandas()

    def to_dask(self) -> Any:
        """Give the table as a Dask data frame, which stays on the workers.

        Returns
        -------
        dask.dataframe.DataFrame
            The columns and `first_row`, under the units' labels. A cluster that spans partitions
            is in one of them.
        """
        from casewise.dask_backend.graph import as_table

        return as_table(self._lines.map(self._layout.frame), self._layout.frame(self._layout.like))

    def to_parquet(self, path: str | os.PathLike[str]) -> None:
        """Write the table as a folder of Parquet files.

        Parameters
        ----------
        path : str or path-like
            The folder, which must be new or empty. The workers must be able to reach it.
        """
        from casewise.dask_backend.graph import Parts

        heading = self._form.result(self._best)._heading()
        with export.whole_folder(path) as draft:
            write = partial(self._layout.write, heading, draft)
            self._lines.map(write, Parts.of_values(range(len(self._lines)))).compute()
