"""Unpack the file inside a gzip, bzip2, xz or zip file."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Callable
from pathlib import PurePosixPath
from typing import Any

from casewise._errors import InputError, listing, reading
from casewise._memory import check_fits

STREAMS: dict[bytes, Callable[[io.BytesIO], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
CHUNK = 1 << 24
READING_COST = 8  # bytes of memory for a byte of the file, once its cells are Python's strings


def unpack(content: bytes) -> bytes:
    """Return the unpacked content. Anything else, including a workbook, is returned unchanged."""
    with reading("a compressed file"):
        if content.startswith(b"PK\x03\x04") and zipfile.is_zipfile(io.BytesIO(content)):
            content = _only_member(content)
        # This comes second, as R compresses its own files, and a zip file may hold one of those.
        for signature, opener in STREAMS.items():
            if re.match(signature, content):
                return _read_all(opener(io.BytesIO(content)))
    return content


def _only_member(content: bytes) -> bytes:
    archive = zipfile.ZipFile(io.BytesIO(content))
    if "[Content_Types].xml" in archive.namelist():  # an xlsx workbook
        return content
    if "mimetype" in archive.namelist():
        raise InputError("The file is an OpenDocument file. Save it as .xlsx or CSV.")
    # macOS adds hidden files to the archives that it makes.
    files = [
        member
        for member in archive.infolist()
        if not member.is_dir() and not PurePosixPath(member.filename).name.startswith(".")
    ]
    if len(files) != 1:
        names = listing(member.filename for member in files) or "no file"
        raise InputError(f"The zip file holds {names}. Unpack it, and name one file.")
    if files[0].flag_bits & 1:
        raise InputError("The zip file has a password. Unpack it, and name the file inside.")
    return _read_all(archive.open(files[0]))


def _read_all(stream: Any) -> bytes:
    """Read a stream, checking memory as it grows, since a small file can unpack to any size."""
    content = io.BytesIO()
    with stream:
        while content.write(stream.read(CHUNK)):
            check_fits(
                READING_COST * content.tell(),
                f"Reading the first {content.tell() / 1e6:,.0f} MB of the unpacked file",
                "Save the table as Parquet, which screen and deletion can read in parts.",
            )
    return content.getvalue()
