"""Convert an Arrow or polars table to a pandas frame."""

from contextlib import suppress
from typing import Any

import pandas as pd

from casewise._errors import require


def from_arrow(data: Any) -> pd.DataFrame:
    arrow = require("pyarrow", "tables")
    is_polars = hasattr(data, "to_arrow")
    if not is_polars:
        data = arrow.table(data)
    # polars would hand Arrow the addresses of its Python objects, in place of their values.
    if not is_polars or "Object" not in map(str, getattr(data, "dtypes", ())):
        with suppress(arrow.ArrowException):
            return _to_pandas(data.to_arrow() if is_polars else data, is_polars)
    # Arrow has no 128-bit integers, and pandas no clock times in nanoseconds. Such a column comes
    # as Python objects, and the others as they would without it.
    names = data.columns if is_polars else data.column_names
    if len(names) > 1:
        parts = (
            data[name].to_frame() if is_polars else data.select([place])
            for place, name in enumerate(names)
        )
        return pd.concat(map(from_arrow, parts), axis=1)
    values = data[names[0]].to_list() if is_polars else data[0].to_pylist()
    return pd.DataFrame({names[0]: pd.Series(values, dtype=object)})


def _to_pandas(table: Any, is_polars: bool) -> pd.DataFrame:
    arrow = require("pyarrow", "tables")

    def nullable(kind: Any) -> Any:  # floats would merge long identifiers
        if arrow.types.is_integer(kind):
            return pd.UInt64Dtype() if kind == arrow.uint64() else pd.Int64Dtype()
        return pd.BooleanDtype() if arrow.types.is_boolean(kind) else None

    for place, field in enumerate(table.schema):
        kind = field.type
        if not arrow.types.is_dictionary(kind):
            continue
        if arrow.types.is_nested(getattr(kind.value_type, "storage_type", kind.value_type)):
            # pandas takes no such categories, as pandas.cut's intervals become in Arrow.
            plain = [chunk.dictionary.take(chunk.indices) for chunk in table[place].chunks]
            values = arrow.chunked_array(plain, kind.value_type)
            table = table.set_column(place, field.with_type(kind.value_type), values)
        elif arrow.types.is_unsigned_integer(kind.index_type):  # older pyarrow needs signed codes
            signed = arrow.dictionary(arrow.int64(), kind.value_type, kind.ordered)
            table = table.set_column(place, field.with_type(signed), table[place].cast(signed))
    frame: pd.DataFrame = table.replace_schema_metadata().to_pandas(
        types_mapper=nullable, date_as_object=False
    )
    for field in table.schema:  # polars gives an order to the levels of an Enum only
        marks = field.metadata or {}
        polars = is_polars or any(k.startswith(b"_PL_CATEGORICAL") for k in marks)
        if polars and arrow.types.is_dictionary(field.type) and not field.type.ordered:
            levels = frame[field.name].cat
            frame[field.name] = levels.reorder_categories(sorted(levels.categories))
    return frame
