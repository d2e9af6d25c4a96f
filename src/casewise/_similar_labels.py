"""Find labels that are probably one label typed in two ways, such as Alder and alder."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from casewise._grouping import Grouping
from casewise._types import Ints

MOST_SHOWN, SAMPLE = 3, 1000
BETWEEN = "\0"
# A capital after a small letter that starts no word, as in x7Qb but not in McDonald.
ODD_CAPITAL = re.compile(r"[a-z][0-9]*[A-Z](?![a-z]{2})")
GENOTYPE = re.compile(r"(?:([a-z])[/|]?\1[ ;]?)+", re.IGNORECASE)


_checked: ContextVar[set[str] | None] = ContextVar("checked", default=None)


@contextmanager
def each_grouping_once() -> Iterator[None]:
    """Check each grouping's labels only once within this block, as an audit's steps need."""
    token = _checked.set(set())
    try:
        yield
    finally:
        _checked.reset(token)


def grouping_doubts(grouping: Grouping, positions: Ints) -> tuple[str, ...]:
    """Return the warnings about similar labels on the rows at these positions."""
    checked = _checked.get()
    if grouping.labels.dtype.kind not in "OU" or grouping.name in (checked or ()):
        return ()
    if checked is not None:
        checked.add(grouping.name)
    counts = np.bincount(grouping.codes[positions] + 1, minlength=len(grouping.labels) + 1)
    return label_doubts(grouping.name, grouping.labels[counts[1:] > 0].tolist())


def label_doubts(name: str, labels: Collection[Any]) -> tuple[str, ...]:
    """Return a warning's text if some of these distinct labels look alike."""
    if not (alike := _alike(labels)):
        return ()
    shown = "; ".join(
        " and ".join(f"{text!r:.60}" for text in texts[:4]) for texts in alike[:MOST_SHOWN]
    )
    more = f"; and {len(alike) - MOST_SHOWN:,} more" * (len(alike) > MOST_SHOWN)
    return (
        f"Some labels of {name} differ only in case, spaces, width or a final stop, and count as"
        f" different: {shown}{more}. If they mean the same, spell them alike.",
    )


def _alike(labels: Collection[Any]) -> list[list[str]]:
    """Return the sets of labels that differ only in case, spaces, width or a final full stop."""
    if set(map(type, labels)) == {tuple}:  # the combinations of several columns
        return [
            texts for part in zip(*labels, strict=False) for texts in _alike(dict.fromkeys(part))
        ]
    texts = [label for label in labels if isinstance(label, str) and BETWEEN not in label]
    if len(texts) < 2:
        return []
    forms = _plain_forms(texts, keep_case=_case_is_meant(texts))
    if len(set(forms)) == len(forms):
        return []
    counts, by_form = Counter(forms), defaultdict(list)
    for form, text in zip(forms, texts, strict=True):
        if counts[form] > 1:  # "1 12" and "11 2" are different pairs, so numbers keep their lengths
            by_form[form, *map(len, re.findall(r"\d+", text))].append(text)
    return [spellings for spellings in by_form.values() if len(spellings) > 1]


def _plain_forms(texts: list[str], keep_case: bool) -> list[str]:
    """Normalise the labels. They are joined into one text first, which is several times faster."""
    joined = unicodedata.normalize("NFKC", BETWEEN.join([*texts, ""]))
    joined = "".join((joined if keep_case else joined.casefold()).split())
    for stop in ".\u3002":
        joined = joined.replace(stop + BETWEEN, BETWEEN)
    return joined.split(BETWEEN)[:-1]


def _case_is_meant(texts: list[str]) -> bool:
    """Tell whether these look like codes whose case matters, such as random IDs or genotypes."""
    sample = texts[:: len(texts) // SAMPLE + 1]
    odd = sum(ODD_CAPITAL.search(text) is not None for text in sample)
    if odd >= max(5, len(sample) / 10) or (len(sample) > 26 and max(map(len, sample)) == 1):
        return True
    genotypes = [text for text in sample if GENOTYPE.fullmatch(text)]
    has_both_alleles = any(not (text.islower() or text.isupper()) for text in genotypes)
    return len(genotypes) > len(sample) / 2 and (has_both_alleles or len(genotypes) == len(sample))
