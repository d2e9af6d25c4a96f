"""The table of a formula's functions. With safe=True, a formula can call these and no others."""

from casewise.frontends.formula.functions import (  # noqa: F401  (each enters its functions)
    bases,
    contrasts,
    factors,
    indicators,
    numbers,
    summaries,
    survival,
    text,
)
from casewise.frontends.formula.functions.calls import FUNCTIONS, Function

__all__ = ["FUNCTIONS", "Function"]
