"""Match a batch's labels to a fit's, even if the two tables store them as different types."""

import datetime
import re
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from casewise._dates import as_times
from casewise._errors import InputError, listing
from casewise._types import Ints

DECIMAL = re.compile(r"\s*[+-]?(([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?|Inf)\s*")
TRUTHS = {
    **dict.fromkeys(("T", "TRUE", "True", "true"), 1.0),
    **dict.fromkeys(("F", "FALSE", "False", "false"), 0.0),
}


def places_among(labels: Iterable[Any], known: Iterable[Any], name: str) -> Ints:
    """Return each label's place among the `known` labels, or -1 if it is not there.

    Text matches the number, logical or date that it spells. Two texts match only if they are
    equal, so 007 is not 7, or if they are one whole number, saved as 7 and as 7.0.
    """
    labels, known = list(labels), list(known)
    exact = {label: place for place, label in enumerate(known)}
    places = np.array([exact.get(label, -1) for label in labels], np.intp)
    if (places >= 0).all():
        return places
    alike = defaultdict(list)
    for place, label in enumerate(known):
        alike[_meaning(label)].append(place)
    for k in np.flatnonzero(places < 0):
        label = labels[k]
        candidates = [
            place
            for place in alike.get(_meaning(label), ())
            if not (isinstance(label, str) and isinstance(known[place], str))
            or _without_point(label) == _without_point(known[place])
        ]
        if len(candidates) > 1:
            raise InputError(
                f"{name} has {label}, which may be any of the fit's levels"
                f" {listing(known[place] for place in candidates)}. Give it as text."
            )
        places[k] = candidates[0] if candidates else -1
    return places


def _without_point(text: str) -> str:
    return re.sub(r"\.0+$", "", text)


def _meaning(label: Any) -> Any:
    label = label.decode(errors="backslashreplace") if isinstance(label, bytes) else label
    if isinstance(label, str):
        if label in TRUTHS:
            return "logical", bool(TRUTHS[label])
        if DECIMAL.fullmatch(label):
            label = Decimal(label)
    if isinstance(label, bool | np.bool_):
        return "logical", bool(label)
    if isinstance(label, Real | Decimal) and not isinstance(label, np.timedelta64):
        # Numbers that agree to 15 digits are one, as in R, unless they are long identifiers.
        return "number", label if abs(float(label)) >= 1e15 else float(f"{float(label):.15g}")
    if isinstance(label, str | datetime.date | np.datetime64):
        with suppress(InputError):  # text that may be either of two dates is neither
            if (moments := as_times(np.array([label], object), "")) is not None:
                return "date", moments.tolist()[0]
    return label
