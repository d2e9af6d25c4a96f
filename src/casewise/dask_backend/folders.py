"""Find the Parquet files that a folder or a pattern stands for."""

import glob
import os
import re
from collections.abc import Iterator
from itertools import takewhile
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from casewise._errors import InputError

Keys = dict[str, str | None]  # the columns that folders such as k=1 give
SUFFIXES = (".parquet", ".parq", ".pq")
NULL_KEY = "__HIVE_DEFAULT_PARTITION__"


def find_files(pattern: str, notes: list[str]) -> dict[str, Keys]:
    """Return the files and their folders' keys in order of name, with part.2 before part.10."""
    root, matches = Path(pattern), [Path(pattern)]
    if not root.exists():
        fixed = list(takewhile(lambda part: not set("*?[") & set(part), root.parts))
        asked = any(map(_is_hidden, root.parts[len(fixed) :]))
        root, matches = Path(*fixed), list(map(Path, glob.glob(pattern, recursive=True)))
        matches = [m for m in matches if asked or not any(map(_is_hidden, m.parts[len(fixed) :]))]
    paths, seen = set(), set[Path]()
    for match in matches:
        paths |= set(_files_in(match, seen, notes)) if match.is_dir() else {match}
    if not paths:
        raise InputError(f"{pattern} matches no Parquet file.")
    return {
        str(path.absolute()): _keys(path.relative_to(root).parts[:-1])
        for path in sorted(paths, key=_natural)
    }


def _is_hidden(name: str) -> bool:
    """Tell whether this is a writer's marker or unfinished file, like _SUCCESS or .part-0.crc."""
    return name.startswith(".") or (name.startswith("_") and "=" not in name)


def _files_in(folder: Path, seen: set[Path], notes: list[str]) -> Iterator[Path]:
    if folder.resolve() in seen:  # by a link
        return
    seen.add(folder.resolve())
    for name in sorted(os.listdir(folder)):
        path = folder / name
        if name == "_delta_log":
            notes.append(f"{folder} is a Delta table. All its files were read, outdated ones too.")
        if _is_hidden(name):
            continue
        if path.is_dir():
            yield from _files_in(path, seen, notes)
        elif path.suffix.lower() in SUFFIXES:
            yield path
        elif _is_parquet(path):
            if path.suffix:
                notes.append(f"{path} is left out, as its name does not end in .parquet.")
            else:  # as Hive names them
                yield path


def _is_parquet(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(4) == b"PAR1"


def _natural(path: Path) -> list[Any]:
    return [int(t) if k % 2 else t for k, t in enumerate(re.split(r"([0-9]+)", str(path)))]


def _keys(folders: tuple[str, ...]) -> Keys:
    pairs = (folder.split("=", 1) for folder in folders if "=" in folder)
    return {unquote(name): None if value == NULL_KEY else unquote(value) for name, value in pairs}
