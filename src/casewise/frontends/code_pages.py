"""Decode a file's bytes. If the encoding is unknown, refuse the file rather than garble it."""

import codecs
import re
from collections.abc import Iterable

from casewise._errors import InputError, require
from casewise.frontends.western import odd_words, words_in

MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# The commonest first, under names that both Python and iconv know.
CODE_PAGES = (
    *("utf-8", "cp1250", "cp1251", "cp932", "gb18030", "cp949", "big5", "cp1254", "cp1253"),
    *("cp1257", "cp1255", "cp1256", "cp874", "macintosh", "cp850", "iso-8859-2", "euc-jp"),
    *("koi8-r", "cp866", "cp852"),
)
# Windows-1252, with its five unused bytes kept as they are, so that any bytes can be had back.
WESTERN = "".join(bytes([k]).decode("cp1252", "ignore") or chr(k) for k in range(256))
_TO_LATIN = {ord(character): byte for byte, character in enumerate(WESTERN)}
# The shares of odd words that a western file may have, among those used and among all. A long list
# of names has a few.
ODD_USED, ODD_ANYWHERE = 0.03, 0.3


def decode(content: bytes, encoding: str | None) -> tuple[str, bool]:
    """Return the text, and whether Windows-1252 was a guess that `check_western` must confirm."""
    guessed = encoding is None and not content.startswith(tuple(mark for mark, _ in MARKS))
    encoding = encoding or next((name for mark, name in MARKS if content.startswith(mark)), None)
    if encoding is None:
        even, odd = content[0:2000:2].count(0), content[1:2000:2].count(0)
        wide = max(even, odd) > len(content[:2000]) / 4
        encoding = ("utf-16-be" if even > odd else "utf-16-le") if wide else "utf-8"
        encoding = "iso-2022-jp" if b"\x1b$B" in content and content.isascii() else encoding
    try:
        text, guessed = content.decode(encoding), False
    except LookupError:
        raise InputError(f"--encoding {encoding!r} is not an encoding of text.") from None
    except UnicodeError as error:
        if encoding == "utf-8" and b"\0" not in content:
            _refuse_damaged_utf8(content)
        if not guessed or encoding != "utf-8":
            raise InputError(
                f"The file's text cannot be decoded ({error}). Give --encoding."
            ) from None
        text = codecs.charmap_decode(content, "strict", WESTERN)[0]
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(
            f"The file is not text, as line {line} has a zero byte, nor is it xlsx, Parquet, R,"
            " SAS, SPSS or Stata. Remove the byte, save the table as CSV, or give --encoding."
        )
    return text.lstrip("\ufeff").rstrip("\x1a"), guessed


def _refuse_damaged_utf8(content: bytes) -> None:
    """Refuse damaged UTF-8, which has more valid non-ASCII characters than invalid bytes."""
    text = content.decode("utf-8", "replace")
    bad = text.count("\ufffd")
    if len(text) - len(text.encode("ascii", "ignore")) > 2 * bad:
        line = text.count("\n", 0, text.index("\ufffd")) + 1
        lines = [raw for raw in content.splitlines() if not raw.isascii()]
        raise InputError(
            f"Line {line} has a byte that is not UTF-8. Correct it, or give --encoding."
            f"{_likely(lines) if bad > 2 else ''}"
        )


def check_western(used: Iterable[str], whole: Iterable[str]) -> list[str]:
    """Refuse text that was wrongly read as Windows-1252, or else return a note on the guess.

    Only the text that is `used` matters, but the `whole` file helps to judge the encoding.
    """
    used = [text for text in used if not text.isascii()]
    if not used:
        return []
    needed, texts = words_in(used), [*used, *whole]
    context = words_in(texts)
    for words, share in ((needed, ODD_USED), (context, ODD_ANYWHERE)):
        odd = odd_words(words, context)
        if len(odd) > share * len(words):
            # These separators are never the second byte of a two-byte character.
            cells = dict.fromkeys(re.split(r'[\t\r\n",;]', "\n".join(dict.fromkeys(texts))))
            shown = next(cell for cell in cells if odd[0] in cell)
            samples = [
                cell.translate(_TO_LATIN).encode("latin-1", "replace")
                for cell in (shown, *cells)
                if not cell.isascii()
            ]
            raise InputError(
                f"The file is not UTF-8, and as Windows-1252 it has {shown[:30]!r}. Give"
                f" --encoding, with cp1252 if that is right.{_likely(samples)}"
            )
    return [
        f"The file is not UTF-8, and was read as Windows-1252, as in {needed[0][:30]!r} (see"
        " --encoding)."
    ]


def _likely(samples: list[bytes]) -> str:
    """Return a sentence that shows the first sample in each of the likeliest encodings."""
    detector = require("charset_normalizer", "tables")
    sample, merits = b" ".join(samples[:200]), {}
    for name in CODE_PAGES:
        # Try one at a time, as the detector would stop at the first that is good enough.
        match = detector.from_bytes(sample, cp_isolation=[name], threshold=0.5).best()
        if match is not None:
            merits[name] = match.chaos - match.coherence / 5 - match.multi_byte_usage / 5
    readings: dict[str, str] = {}
    for name in sorted(merits, key=lambda name: merits[name] + CODE_PAGES.index(name) / 100):
        readings.setdefault(sample.decode(name, "replace"), name)
    shown = [f"{name} ({samples[0].decode(name, 'replace')[:30]!r})" for name in readings.values()]
    return f" The likeliest are {', '.join(shown[:5])}." if shown else ""
