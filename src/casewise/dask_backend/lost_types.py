"""Give back the types that Dask takes from a table's columns.

Unless its option dataframe.convert-string is off, Dask turns each column of Python objects into
text. Dates, decimals, and integers or logicals with gaps would then be factors.
"""

import datetime
from collections.abc import Callable, Collection
from contextlib import suppress
from decimal import Decimal
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from dask.dataframe.dask_expr import new_collection  # type: ignore[attr-defined]
from dask.dataframe.dask_expr._expr import Elemwise
from pyarrow.types import is_dictionary

from casewise._errors import InputError, warn_of
from casewise.frontends.column_types import object_kind, unpacked
from casewise.frontends.spellings import CLOCK, ISO_DATE, durations, number_pattern

KEEP_TYPES = "Convert it with astype, or make the table with dataframe.convert-string set to False."
WAS_NO_TEXT = rf"(?:{number_pattern('.')}|True|False|{ISO_DATE}|{CLOCK})"
SAMPLE = 1000
CONVERTERS = ("FromPandas", "ArrowStringConversion")
# The steps of a Dask expression that pass values on as they are
KEEP_VALUES = (
    *CONVERTERS,
    *("Projection", "Filter", "Query", "Assign", "AsType", "Rename", "ColumnsSetter", "Drop"),
    *("Fillna", "Repartition", "Partitions", "Sample", "ResetIndex", "SetIndex", "SortValues"),
    *("Shuffle", "RearrangeByColumn", "Merge", "Concat", "Categorize", "Loc"),
)


def _each(convert: Callable[[str], Any], dtype: Any, text: Any) -> Any:
    codes, distinct = text.factorize()
    try:
        values = pd.Series([*map(convert, distinct), None], dtype=dtype)
    except (ValueError, ArithmeticError, KeyError) as error:
        raise InputError(f"Column {text.name!r} mixes types ({error}). {KEEP_TYPES}") from None
    return values.take(codes).set_axis(text.index)


def _number(text: str) -> float:
    return float({"True": 1, "False": 0}.get(text, text))


def _moment(text: str) -> datetime.datetime:
    moment = datetime.datetime.fromisoformat(text)
    return moment.astimezone(datetime.UTC).replace(tzinfo=None) if moment.tzinfo else moment


def _days(text: Any) -> Any:
    codes, distinct = text.factorize()
    days = durations(pd.Series(distinct, dtype=text.dtype))
    return pd.Series(np.append(days, np.nan)[codes], text.index)


# For each kind of object: how to have it back from its text, and a type that behaves as it does.
RESTORERS: dict[str, tuple[Callable[[Any], Any], str]] = {
    "b": (partial(_each, {"True": True, "False": False}.__getitem__, "boolean"), "boolean"),
    "i": (partial(_each, int, object), "Int64"),
    "decimal": (partial(_each, Decimal, object), "float64"),
    "f": (partial(_each, _number, float), "float64"),
    "M": (partial(_each, _moment, "datetime64[us]"), "datetime64[us]"),
    "m": (_days, "float64"),
}


class Restored(Elemwise):
    """A step of a Dask expression that restores all the columns' types at once.

    Dask still reads only the columns that are asked for. With `assign` instead, its optimiser fails
    on a table that was categorised.
    """

    _parameters = ["frame", "restorers"]  # noqa: RUF012
    _projection_passthrough = True

    @staticmethod
    def operation(frame: Any, restorers: dict[str, Callable[[Any], Any]]) -> Any:
        if frame.ndim == 1:
            return restorers[frame.name](frame) if frame.name in restorers else frame
        return frame.assign(**{n: undo(frame[n]) for n, undo in restorers.items() if n in frame})

    @cached_property
    def _meta(self) -> Any:  # Dask's own way would have it restore made-up text
        return self.operation(self.frame._meta, self.restorers)


def with_restored_types(table: Any, variables: Collection[str], labels: Collection[str]) -> Any:
    """Return the table with its columns' lost types restored.

    `variables` are the columns that the formula reads, and `labels` are those used only as labels.
    """
    if not table.columns.is_unique:
        return table
    used = [n for n in table.columns if n in variables and n not in labels]
    texts = [name for name, dtype in table.dtypes.items() if isinstance(dtype, pd.StringDtype)]
    restored: dict[str, Callable[[Any], Any]] = {}
    doubtful = set[str]()
    for node in table.expr.walk() if texts else ():
        if _hides_types(node):
            doubtful.update(texts)
        for name, values in _objects(node, used).items():
            try:
                kind = _kind(values)
            except InputError:
                if name in used and name in texts:
                    raise
                continue
            if kind in RESTORERS:
                doubtful |= {name} | set(texts) - set(node.columns)  # it may have a new name
                restore, like = RESTORERS[kind]
                for heir in _heirs(table, node, name, like, texts):
                    restored[heir] = restore
    _warn_of_text(table, [name for name in used if name in doubtful & set(texts) - set(restored)])
    for name in used:  # so that the partitions' levels can be put in one order
        dtype = table.dtypes[name]
        if isinstance(dtype, pd.ArrowDtype) and is_dictionary(dtype.pyarrow_dtype):
            restored[name] = unpacked
    read = any(type(node).__name__.startswith("ReadParquet") for node in table.expr.walk())
    for name in set(labels) & set(table.columns) if read else ():
        if table.dtypes[name] in (np.int64, np.uint64):
            restored[name] = _exact
    if not restored:
        return table
    return new_collection(Restored(table.expr, restored))  # type: ignore[no-untyped-call]


def _hides_types(node: Any) -> bool:
    """Tell whether a step hides the earlier types, as a persisted table or a lone series does."""
    step = type(node).__name__
    return step.startswith(("FromGraph", "Fused")) or (
        step.startswith(CONVERTERS) and node.ndim < 2
    )


def _objects(node: Any, used: list[str]) -> dict[str, Any]:
    """Return values of each column of objects that this step of an expression turns into text."""
    step = type(node).__name__
    if step.startswith("FromPandas") and node.pyarrow_strings_enabled and node.ndim == 2:
        frame = node.frame._data
        return {name: frame[name].reset_index(drop=True) for name in _object_columns(frame)}
    if step == "ArrowStringConversion" and node.ndim == 2:
        source = new_collection(node.frame)
        return _samples(source, _object_columns(source), used)
    return {}


def _object_columns(table: Any) -> list[str]:
    return [
        n for n, kind in table.dtypes.items() if isinstance(n, str) and kind == np.dtype(object)
    ]


def _samples(table: Any, names: list[str], used: list[str]) -> dict[str, Any]:
    """Return each column's first values. Only a `used` one is sought beyond the first partition."""
    first = table[names].partitions[0].compute() if names else {}
    samples = {name: _head(first[name]) for name in names}
    for name in names:
        if name in used and samples[name].empty:
            samples[name] = _head(table[name].map_partitions(_head, meta=(name, object)).compute())
    return samples


def _head(values: Any) -> Any:
    return values.reset_index(drop=True).dropna()[:SAMPLE].astype(object)


def _kind(values: Any) -> str:
    if values.isna().all():
        return ""
    return "decimal" if pd.api.types.infer_dtype(values) == "decimal" else object_kind(values, None)


def _heirs(table: Any, node: Any, name: str, like: str, texts: list[str]) -> list[str]:
    """Name the columns that are text only because this step made the column `name` text.

    The table is not rebuilt on the true types, as a filter on the text would keep other rows.
    """
    # Any step may fail on the true type, as .str does. The column was then taken for text.
    with suppress(Exception):
        typed = new_collection(node).astype({name: like}).expr
        for step in table.expr.walk():
            computes = not type(step).__name__.startswith(KEEP_VALUES) and _texts(step)
            if computes and _texts(step.substitute(node, typed)) < _texts(step):
                return []  # as text, 2 + 2 is 22
        types = table.expr.substitute(node, typed)._meta.dtypes
        return [column for column in texts if types[column] == typed._meta.dtypes[name]]
    return []


def _texts(step: Any) -> int:
    types = step._meta.dtypes if step.ndim == 2 else [getattr(step._meta, "dtype", None)]
    return sum(isinstance(dtype, pd.StringDtype) for dtype in types)


def _warn_of_text(table: Any, names: list[str]) -> None:
    warn_of(
        tuple(
            f"Column {name!r} is text such as {text.iloc[0]!r}, and so is a factor. Dask may have"
            f" made it text. {KEEP_TYPES} For a factor, write factor({name})."
            for name, text in _samples(table, names, names).items()
            if len(text) and text.str.fullmatch(WAS_NO_TEXT).all()
        )
    )


def _exact(labels: Any) -> Any:
    """Refuse long integer labels that Dask has read as floats, which merges some of them."""
    if labels.dtype.kind == "f" and (labels.abs() >= 2**53).any():
        raise InputError(
            f"Column {labels.name!r} has long integers that lost digits, being read as floats."
            " Give read_parquet dtype_backend='numpy_nullable'."
        )
    return labels
