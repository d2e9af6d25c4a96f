"""A table as CSV, JSON or Parquet, and files that appear whole or not at all."""

import csv
import io
import json
import math
import os
import secrets
import shutil
import sys
import zlib
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from types import SimpleNamespace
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
    write_whole(escaped(text).encode(), path)
    return None


def escaped(label: object) -> str:
    """Return a label as text, with any lone surrogate spelled out, as UTF-8 cannot hold one."""
    return str(label).encode(errors="backslashreplace").decode()


def write_whole(content: bytes, path: str | os.PathLike[str]) -> None:
    target = Path(path)
    if target.exists() and not target.is_file():  # a device or a pipe must not be replaced
        target.write_bytes(content)
        return
    # Until it has the permissions of the file that it replaces, nobody else may read the draft.
    mode = 0o600 if target.exists() else 0o666
    try:
        with _draft_of(target.resolve(), lambda new: new.touch(mode, exist_ok=False)) as draft:
            draft.write_bytes(content)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None


def check_new_folder(path: str | os.PathLike[str]) -> None:
    target = Path(path)
    if target.exists() and (not target.is_dir() or any(target.iterdir())):
        raise InputError(f"{os.fspath(path)} exists, and is no empty folder. Choose another name.")


@contextmanager
def whole_folder(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a draft folder to fill, which takes the name only if all goes well."""
    check_new_folder(path)
    target = Path(path).resolve()

    def create(draft: Path) -> None:
        draft.mkdir()
        _copy_permissions(target, draft)

    with _draft_of(target, create) as draft:
        yield draft
        if target.exists():
            target.rmdir()


@contextmanager
def _draft_of(target: Path, create: Callable[[Path], None]) -> Iterator[Path]:
    """Yield a hidden file or folder, which replaces `target` if all goes well.

    A writer holds a lock on its draft, and the system releases it when the writer dies. So a draft
    of the same target that is not locked was abandoned, and is removed.
    """
    prefix = f".casewise-{zlib.crc32(os.fsencode(target.name)):08x}-"  # a name may be too long
    with ExitStack() as stack:
        for earlier in target.parent.glob(f"{prefix}*.part"):
            with suppress(OSError), _lock(earlier, exclusive=True):
                _remove(earlier)
        while True:
            draft = target.with_name(f"{prefix}{secrets.token_hex(8)}.part")
            stack.callback(_remove, draft)
            create(draft)
            with suppress(OSError):  # where nothing can be locked, no draft is removed either
                stack.enter_context(_lock(draft, exclusive=False))
            if draft.exists():  # another writer may have removed it just before it was locked
                break
        yield draft
        _copy_permissions(target, draft)
        draft.replace(target)


@contextmanager
def _lock(path: Path, exclusive: bool) -> Iterator[None]:
    """Lock a path. An exclusive lock fails at once if there is any other; a shared one waits."""
    if sys.platform == "win32":
        raise OSError("This system has no flock.")
    import fcntl

    descriptor = os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB if exclusive else fcntl.LOCK_SH)
        yield
    finally:
        os.close(descriptor)


def _remove(draft: Path) -> None:
    if draft.is_dir():
        shutil.rmtree(draft, ignore_errors=True)
    else:
        draft.unlink(missing_ok=True)


def _copy_permissions(target: Path, draft: Path) -> None:
    """Copy the target's owner and mode, if it exists and its file system has them."""
    if sys.platform == "win32":  # its only mode is read-only, and such a draft could not be removed
        return
    with suppress(OSError):
        old = target.stat()
        with suppress(OSError):
            os.chown(draft, -1, old.st_gid)
            os.chown(draft, old.st_uid, -1)  # which only root may do
        draft.chmod(old.st_mode & 0o7777)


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
    """Put an apostrophe before a label that a spreadsheet would run as a formula."""
    if isinstance(label, list):
        label = ":".join(map(str, label))
    if not isinstance(label, str) or not label.startswith(("=", "+", "-", "@", "\t", "\r")):
        return label
    return label if label[1:].replace(".", "", 1).isdigit() and label[0] in "+-" else "'" + label


def label_title(label_name: str, columns: Collection[str]) -> str:
    return "label" if label_name in columns else label_name


def csv_text(label_name: str, labels: Array, columns: Mapping[str, Array]) -> str:
    # Before Python 3.13 the writer quotes only the line breaks that are in its own terminator. So
    # it is given both, and each line's ending is changed afterwards.
    lines: list[str] = []
    writer = csv.writer(SimpleNamespace(write=lines.append), lineterminator="\r\n")
    writer.writerow([_inert(label_title(label_name, columns)), *columns])
    cells = [
        [None if v != v else v for v in column.tolist()]
        if column.dtype.kind in "biuf"
        else [_inert(plain_label(v)) for v in column]
        for column in columns.values()
    ]
    writer.writerows(zip((_inert(plain_label(label)) for label in labels), *cells, strict=True))
    return "".join(f"{line[:-2]}\n" for line in lines)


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
        except (arrow.ArrowException, OverflowError, UnicodeError):  # a column has one type
            return arrow.array(
                [None if v is None else escaped(v) for v in map(plain_label, column)]
            )

    titled = {label_title(label_name, columns): labels, **columns}
    named = {escaped(name): column for name, column in titled.items()}
    table = arrow.table(
        {name: stored(column) for name, column in named.items()},
        metadata={"casewise": json.dumps(versioned(heading), allow_nan=False)},
    )
    content = io.BytesIO()
    repeating = [name for name, column in named.items() if column.dtype.kind != "f"]
    parquet.write_table(table, content, use_dictionary=repeating)
    return content.getvalue()
