"""A table as CSV, JSON or Parquet, and files that appear whole or not at all."""

import csv
import io
import json
import math
import os
import secrets
import shutil
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from casewise._arrays import is_missing
from casewise._errors import InputError, require
from casewise._types import Array
from casewise._version import __version__

JSON_FORMAT = 1


def deliver(text: str, path: str | os.PathLike[str] | None) -> str | None:
    if path is None:
        return text
    write_whole(text.encode(errors="backslashreplace"), path)
    return None


def write_whole(content: bytes, path: str | os.PathLike[str]) -> None:
    target = Path(path)
    if target.exists() and not target.is_file():  # a device or a pipe must not be replaced
        target.write_bytes(content)
        return
    target = target.resolve()
    draft = target.with_name(f".{secrets.token_hex(8)}.part")
    try:
        draft.write_bytes(content)
        draft.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        draft.unlink(missing_ok=True)


def check_new_folder(path: str | os.PathLike[str]) -> None:
    target = Path(path)
    if target.exists() and (not target.is_dir() or any(target.iterdir())):
        raise InputError(f"{os.fspath(path)} exists, and is no empty folder. Choose another name.")


@contextmanager
def whole_folder(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A draft to fill, which takes the name only if all goes well."""
    check_new_folder(path)
    target = Path(path).resolve()
    draft = target.with_name(f".{secrets.token_hex(8)}.part")
    try:
        draft.mkdir()
        yield draft
        if target.exists():
            target.rmdir()
        draft.rename(target)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def plain_label(value: Any) -> Any:
    if isinstance(value, np.generic) and value.dtype.kind not in "mM":
        value = value.item()
    if isinstance(value, tuple):
        return [plain_label(part) for part in value]
    if is_missing(value):
        return None
    return _json_number(value) if isinstance(value, int | float) else str(value)


def _json_number(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _json_number(item) for key, item in value.items()}
    if isinstance(value, np.ndarray):
        return list(map(_json_number, value.tolist()))
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else ("Infinity" if value > 0 else "-Infinity")
    return value


def _inert(label: Any) -> Any:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first."""
    if isinstance(label, list):
        label = ":".join(map(str, label))
    if not isinstance(label, str) or not label.startswith(("=", "+", "-", "@", "\t", "\r")):
        return label
    return label if label[1:].replace(".", "", 1).isdigit() and label[0] in "+-" else "'" + label


def label_title(label_name: str, columns: Collection[str]) -> str:
    return "label" if label_name in columns else label_name


def csv_text(label_name: str, labels: Array, columns: Mapping[str, Array]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([_inert(label_title(label_name, columns)), *columns])
    cells = [
        [None if v != v else v for v in column.tolist()]
        if column.dtype.kind in "biuf"
        else [_inert(plain_label(v)) for v in column]
        for column in columns.values()
    ]
    writer.writerows(zip((_inert(plain_label(label)) for label in labels), *cells, strict=True))
    return text.getvalue()


def _json_column(column: Array) -> list[Any]:
    numeric = column.dtype.kind in "biuf"
    return list(map(_json_number, column.tolist()) if numeric else map(plain_label, column))


def versioned(heading: Mapping[str, Any]) -> dict[str, Any]:
    return {"format_version": JSON_FORMAT, "casewise_version": __version__, **_json_number(heading)}


def json_text(heading: Mapping[str, Any], labels: Array, columns: Mapping[str, Array]) -> str:
    document = versioned(heading) | {
        "labels": [plain_label(label) for label in labels],
        "columns": {name: _json_column(column) for name, column in columns.items()},
    }
    return json.dumps(document, allow_nan=False) + "\n"


def parquet_bytes(
    heading: Mapping[str, Any], label_name: str, labels: Array, columns: Mapping[str, Array]
) -> bytes:
    arrow, parquet = require("pyarrow", "tables"), require("pyarrow.parquet", "tables")

    def stored(column: Array) -> Any:
        try:
            return arrow.array(column, from_pandas=True)
        except (arrow.ArrowException, OverflowError):  # a column has one type
            return arrow.array([None if v is None else str(v) for v in map(plain_label, column)])

    named = {label_title(label_name, columns): labels, **columns}
    table = arrow.table(
        {name: stored(column) for name, column in named.items()},
        metadata={"casewise": json.dumps(versioned(heading), allow_nan=False)},
    )
    content = io.BytesIO()
    repeating = [name for name, column in named.items() if column.dtype.kind != "f"]
    parquet.write_table(table, content, use_dictionary=repeating)
    return content.getvalue()
