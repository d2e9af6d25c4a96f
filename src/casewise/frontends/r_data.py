"""Read a data frame from a file that R's saveRDS or save wrote.

The rdata package parses the file. Its converter is not used, as it would read dates as numbers,
and fail on a workspace because of objects that the command does not need.
"""

import codecs
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from casewise._errors import InputError, reading, require
from casewise.frontends.cells import choose_table
from casewise.frontends.display_formats import DAY, SECOND, from_counts
from casewise.frontends.request import Dialect, Wanted, fold

ROW_NAMES = "row.names"
ORIGIN = "1970-01-01"
UNITS = {"secs": SECOND, "mins": 60 * SECOND, "hours": 3600 * SECOND, "days": DAY, "weeks": 7 * DAY}
LATIN_1, UTF_8 = 1 << 2, 1 << 3  # the flags with which R marks a string's encoding


@dataclass(frozen=True)
class RObject:
    """A parsed R object, with the encoding of any strings that do not declare their own."""

    node: Any
    encoding: str

    @property
    def type(self) -> str:
        return str(self.node.info.type.name)

    @property
    def attributes(self) -> dict[str, "RObject"]:
        return replace(self, node=self.node.attributes).pairs()

    def pairs(self) -> dict[str, "RObject"]:
        """Return the items of a pairlist, which is how R stores attributes and workspaces."""
        items, node = {}, self.node
        while node is not None and node.info.type.name == "LIST":
            symbol = node.tag.referenced_object or node.tag
            items[self._decode(symbol.value)] = replace(self, node=node.value[0])
            node = node.value[1]
        return items

    def attribute(self, name: str) -> list[Any]:
        """Return the values of an attribute, or an empty list if the object lacks it."""
        attribute = self.attributes.get(name)
        return [] if attribute is None else attribute.values()

    def values(self) -> list[Any]:
        if self.type == "STR":
            return [None if text.value is None else self._decode(text) for text in self.node.value]
        if self.type == "VEC":
            return [replace(self, node=node) for node in self.node.value]
        return list(self.node.value.tolist())

    def _decode(self, text: Any) -> str:
        marks = text.info.gp
        encoding = "utf-8" if marks & UTF_8 else "cp1252" if marks & LATIN_1 else self.encoding
        try:
            return str(text.value.decode(encoding))
        except (UnicodeError, LookupError):
            raise InputError(
                f"The file's text is not {encoding}. Give --encoding, such as cp1252."
            ) from None


def read(
    content: bytes, wanted: Wanted, dialect: Dialect
) -> tuple[pd.DataFrame, dict[str, dict[Any, str]]]:
    """Return the wanted columns, and the value labels that haven gave to any of them."""
    frames = _data_frames(_parse(content, dialect.encoding))
    sought = {fold(name) for name in wanted.sought}
    matches = {
        name: len(sought & {fold(title or "") for title in frame.attribute("names")})
        for name, frame in frames.items()
    }
    frame = frames[choose_table(matches, list(frames), dialect.sheet, "data frames")]
    header, vectors = [(name or "").strip() for name in frame.attribute("names")], frame.values()
    if ROW_NAMES in (*wanted.sought, *wanted.optional) and ROW_NAMES not in header:
        header.append(ROW_NAMES)
    columns, labels = {}, {}
    for name, place in wanted.places(header).items():
        if place == len(vectors):
            columns[name] = _row_names(frame)
            continue
        columns[name] = _column(vectors[place], name)
        if "haven_labelled" in vectors[place].attribute("class") and (
            codes := vectors[place].attributes.get("labels")
        ):
            labels[name] = dict(zip(codes.values(), codes.attribute("names"), strict=True))
    return pd.DataFrame(columns), labels


def _parse(content: bytes, encoding: str | None) -> RObject:
    parser = require("rdata.parser", "tables")
    compact = dict(parser.DEFAULT_ALTREP_MAP)

    def numbers_as_text(state: Any) -> Any:
        numbers = state.value[0].value
        missing = np.ma.getmaskarray(numbers) | np.isnan(np.asarray(numbers))
        state.value[0].value = np.where(missing, 0, numbers)
        info, texts = parser.DEFAULT_ALTREP_MAP[b"deferred_string"](state)
        for place in np.flatnonzero(missing):
            texts[place].value = None
        return info, texts

    # rdata 1.1 cuts a falling sequence such as 9:1 short, and loses the NA in as.character(x).
    compact[b"compact_intseq"] = compact[b"compact_realseq"]
    compact[b"deferred_string"] = numbers_as_text
    remedy = "In R, save the data frame alone with saveRDS or write.csv."
    with reading("R data", remedy), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it warns that the content has no file name
        parsed = parser.parse_data(content, altrep_constructor_dict=compact)
    native = parsed.extra.encoding or "ascii"
    # Under R's C locale, which claims ASCII, any other text is nearly always UTF-8.
    is_ascii = encoding is None and codecs.lookup(native).name == "ascii"
    return RObject(parsed.object, "utf-8" if is_ascii else encoding or native)


def _data_frames(saved: RObject) -> dict[str, RObject]:
    """Return the data frames by name. The file holds one, a named list, or a workspace."""
    if "data.frame" in saved.attribute("class"):
        return {"": saved}
    objects = saved.pairs()
    if saved.type == "VEC":
        objects = dict(zip(saved.attribute("names"), saved.values(), strict=False))
    frames = {
        name: item
        for name, item in objects.items()
        if item.type == "VEC" and "data.frame" in item.attribute("class")
    }
    if not frames:
        raise InputError("The file holds no data frame. In R, make one with as.data.frame.")
    return frames


def _row_names(frame: RObject) -> "pd.Series[Any]":
    names = frame.attribute(ROW_NAMES)
    if len(names) == 2 and names[0] is None:  # R stores the numbers 1 to n as NA and -n
        names = list(range(1, abs(names[1]) + 1))
    return pd.Series(names)


def _column(vector: RObject, name: str) -> "pd.Series[Any]":
    classes, shape = vector.attribute("class"), vector.attribute("dim")
    if vector.type not in ("LGL", "INT", "REAL", "STR") or np.prod(shape[1:]) != 1:
        raise InputError(
            f"Column {name!r} is a list, a matrix or another object of R's that has no single"
            " number or label for each row. In R, turn it into plain columns."
        )
    if vector.type == "STR":
        values = pd.Series(vector.values(), dtype=object, name=name)
    elif "integer64" in classes:  # bit64 keeps the bits of an integer in a double
        whole = vector.node.value.view(np.int64)
        return pd.Series(pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min))
    else:
        # R's NA is a NaN with a mark, which would raise a floating-point flag in arithmetic.
        numbers = np.ma.filled(vector.node.value.astype(float), np.nan)
        values = pd.Series(np.where(np.isnan(numbers), np.nan, numbers), name=name)
    if "factor" in classes:
        levels = ["<NA>" if level is None else level for level in vector.attribute("levels")]
        kind = pd.CategoricalDtype(levels, ordered="ordered" in classes)
        return pd.Series(pd.Categorical.from_codes(values.fillna(0).astype(int) - 1, dtype=kind))
    if "Date" in classes or "POSIXct" in classes:
        return from_counts(values, DAY if "Date" in classes else SECOND, ORIGIN)
    if "difftime" in classes or "ITime" in classes:
        return from_counts(values, UNITS[(*vector.attribute("units"), "secs")[0]], None)
    # haven keeps SPSS's user-missing values as they are, and lists them in attributes.
    values = values.mask(values.isin(vector.attribute("na_values")))
    if bounds := vector.attribute("na_range"):
        values = values.mask(values.between(*bounds))
    return values.astype("boolean") if vector.type == "LGL" else values
