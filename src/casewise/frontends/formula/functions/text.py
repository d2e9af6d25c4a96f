"""Functions of text. They work on the distinct values, and not on each row."""

from collections.abc import Callable

import numpy as np

from casewise.frontends.formula import vectors
from casewise.frontends.formula.functions.calls import function
from casewise.frontends.formula.vectors import TermError, Vector, constant

LONGEST_LABEL = 1000
SPACE = constant(" ")


def _rewritten(x: Vector, change: Callable[[str], str]) -> Vector:
    text = vectors.as_text(x)
    return vectors.with_texts(text, [change(level) for level in text.levels])


function("tolower", row_wise=True)(lambda x: _rewritten(x, str.lower))
function("toupper", row_wise=True)(lambda x: _rewritten(x, str.upper))


@function("substr", row_wise=True)
def substring(x: Vector, start: Vector, stop: Vector) -> Vector:
    first = vectors.as_count(start, "start", 0, 2**31)
    last = vectors.as_count(stop, "stop", 0, 2**31)
    return _rewritten(x, lambda text: text[max(first - 1, 0) : last])


@function("paste", row_wise=True, needs_values=True)
def paste(*values: Vector, sep: Vector = SPACE) -> Vector:
    """Join values as text. As in R, a missing value becomes the text NA."""
    parts = vectors.aligned([vectors.as_text(vectors.one_column(value)) for value in values])
    between, words = vectors.as_word(sep, "sep"), [(*part.levels, "NA") for part in parts]
    if sum(max(map(len, labels)) + len(between) for labels in words) > LONGEST_LABEL:
        raise TermError(f"it may give labels of more than {LONGEST_LABEL:,} characters")
    rows, codes = np.unique([part.codes for part in parts], axis=1, return_inverse=True)
    texts = [
        between.join(labels[k] for labels, k in zip(words, row, strict=True)) for row in rows.T
    ]
    coded = Vector("text", codes.ravel().astype(float), tuple(texts), partial=parts[0].partial)
    return vectors.with_texts(coded, texts)


function("paste0", row_wise=True, needs_values=True)(lambda *parts: paste(*parts, sep=constant("")))
