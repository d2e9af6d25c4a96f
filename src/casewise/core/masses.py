"""A response that takes few values, or that has a large mass at one value.

A normal model fits such a mass almost perfectly, and then takes every other value for an outlier.
"""

from dataclasses import dataclass

import numpy as np

from casewise._stored import Stored
from casewise._text import printable
from casewise._types import Floats

FEW_VALUES, LEAST_ROWS_EACH = 7, 4
LARGE_SHARE, LEAST_ROWS = 0.4, 10
SAMPLED = 1000


@dataclass(frozen=True)
class ResponseMass(Stored, tag="response mass"):
    name: str
    value: float  # the commonest
    share: float  # of the rows that have it
    distinct: int  # the number of values, or 0 if they are many
    is_least: bool  # whether no value is below the commonest

    @property
    def cause(self) -> str:
        """The name of this mass among the causes of a wrong model."""
        return "a response with few values" if self.distinct else "a mass at one value"

    @property
    def evidence(self) -> str:
        share = min(self.share, 0.999)
        percent = f"{share:.1%}" if share > 0.985 else f"{share:.0%}"
        values = f" takes only {self.distinct} values, and" * bool(self.distinct)
        return f"{printable(self.name)}{values} is {self.value:g} in {percent} of the rows"

    @property
    def advice(self) -> str:
        if self.distinct == 2:
            return "A binomial model (family='binomial') suits a yes/no outcome."
        if self.value == 0 and self.is_least:
            return (
                "A model with a log link (family='quasipoisson') suits a response that is often"
                " zero, and so does a binomial model of whether it is above zero."
            )
        return (
            f"A binomial model (family='binomial') of whether it is {self.value:g}, or of whether"
            " it passes a threshold, suits such a response."
        )


def find_mass(name: str, values: Floats) -> ResponseMass | None:
    """Describe a response with few values or a large mass. A sample rules most responses out."""
    if len(values) < LEAST_ROWS:
        return None
    seen, counts = np.unique(values[:: len(values) // SAMPLED + 1], return_counts=True)
    if len(seen) > FEW_VALUES and counts.max() < LARGE_SHARE / 2 * counts.sum():
        return None
    commonest, distinct = seen[np.argmax(counts)], 0
    if len(seen) <= FEW_VALUES:
        distinct = len(seen) + len(np.unique(values[~np.isin(values, seen)]))
        distinct *= distinct <= min(FEW_VALUES, len(values) // LEAST_ROWS_EACH)
    share = np.count_nonzero(values == commonest) / len(values)
    if not distinct and share < LARGE_SHARE:
        return None
    return ResponseMass(name, float(commonest), share, distinct, bool(values.min() == commonest))
