"""Judge whether text that was read as Windows-1252 looks like a western European language.

Detectors of encodings misjudge the few accented words that a table has, so these rules decide.
"""

import re
from collections.abc import Iterable

ALPHABETS = (
    *("àâçèéêëîïôùûüÿœ", "äöüßé", "áéíñóúü", "àáâãçéêíóôõúü", "àèéìòù", "àçèéíïòóúü"),
    *("åæøéèóòôü", "åäöõéüšž", "áéíóúýðþæö", "áéíóúýšž", "áèéëïóöü"),
)
WORD = re.compile(r"(?<![A-Za-z])[A-Za-z]*[^\x00-\x7f][^\x00-@\[-`{-\x7f]*")
# Punctuation and units, each where it belongs. Elsewhere it may be another code page's letter.
SIGNS = re.compile(
    r"^[«»“„\u2018¿¡(]|[«»“”\u2018\u2019…®™©†]$|[\xa0\xad·±€]|^µ(?=[A-Za-z]{0,3}$)|^°(?=[CFNSEW]?$)"
    r"|(?<![A-Za-z]{3})[²³¹ºª°]$|^[£¥§\xd7÷¼½¾‰•\u2013—]$|(?<=[A-Za-z])\xd7(?=[A-Z])"
    r"|(?<=\w{3})[\u2013—](?=\w{3})|[\u2013—](?=[A-Z])"
    r"|(?:(?<!\w{3})|(?<=qu|ll))[\u2019\xb4]|[\u2019\xb4](?=[A-Z]|(?:s|t|d|ll|re|ve)$)"
)
# A western letter that stands for another is often in a place that its own languages avoid.
MISPLACED = re.compile(
    r"è[aeojk]|[ae]è|^è[il]|èn[aoiy]$|ì.|[aeiouáí]ø|ø[áíé]|[iu]æ$|æ[aeiu]$|ñ(?![aeiouáéíóú])"
    r"|ã(?![oeis]|$)|œ(?![ui])|[^aeo]û(?![rlt]|ch|$)|ç[djkmnprstv]|[^aeiounr]ç$|î[bdgjksvz]"
    r"|â[djksv]|â$|[^aeiou]ës?$|[^aeiouyáéíý]š[^aeiouyáéíý]|(?<![aeiouy])ÿ|^[ßð]"
    r"|[^\x00-\x7f]{4}|^(?!þ[áúó]$)[^\x00-\x7f]{2,}$|^[^àáèéíóåöø]$"
)
MISCASED = re.compile(r"[a-zß-ÿ][À-ÞŠŽŒŸ](?![a-z]{3})|[A-Z]Ÿ[a-z]|[A-Z]{2}[à-ÿšžœ][A-Z]")
# Spellings that are western only in a text that shows the rest of their language.
COMPANIONS = {
    "[ðþý]": "[áéíóúæø]|ður|^þ[aeo]r",  # Icelandic, not Turkish
    "õ(?!e)": "ä",  # Estonian, not Hungarian
    "ã$": "[áçéêíóôú]|ão",  # Portuguese, not Romanian
}
SLAVIC, BESIDE_SLAVIC = "[šž]|ý$", "[æèìïðòøù]"


def words_in(texts: Iterable[str]) -> list[str]:
    """Return the distinct words that have a character beyond ASCII."""
    cells = dict.fromkeys(text for text in texts if not text.isascii())
    return list(dict.fromkeys(word for cell in cells for word in WORD.findall(cell)))


def odd_words(words: list[str], context: list[str]) -> list[str]:
    """Return the words that no western language would have. `context` is all the text's words."""
    lower = "\n".join(context).lower()
    suspect = [pattern for pattern, rest in COMPANIONS.items() if not re.search(rest, lower, re.M)]
    if 10 * len(re.findall(SLAVIC, lower, re.M)) > len(context):
        suspect.append(BESIDE_SLAVIC)
    return [
        word
        for word in words
        if not all(map(_is_western, SIGNS.split(word)))
        or any(re.search(pattern, word.lower()) for pattern in suspect)
    ]


def _is_western(word: str) -> bool:
    accented = {letter for letter in word.lower() if not letter.isascii()}
    return word.isascii() or (
        any(accented <= set(alphabet) for alphabet in ALPHABETS)
        and not MISPLACED.search(word.lower())
        and not MISCASED.search(word)
    )
