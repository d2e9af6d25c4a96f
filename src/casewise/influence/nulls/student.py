"""Student's two-sided tail, fast enough for every row of a large sample."""

import numpy as np

from casewise._types import Floats

LARGE_DF = 20_000


def two_sided_tail(squares: Floats, df: float | Floats) -> Floats:
    """Return P(T^2 >= squares) for Student's T.

    With many degrees of freedom, Hill's (1970) expansion turns T into a normal to about 1e-12 at
    any depth, in a tenth of the time that the incomplete beta function takes.
    """
    from scipy import special

    if np.any(df < LARGE_DF):
        return np.asarray(2 * special.stdtr(df, -np.sqrt(squares)))
    half = df - 0.5
    y, b = np.minimum(half * np.log1p(squares / df), 2000), 48 * half * half
    higher = (((0.4 * y + 3.3) * y + 24) * y + 85.5) / (0.8 * y * y + 100 + b)
    return np.asarray(special.erfc(((y + 3 - higher) / b + 1) * np.sqrt(y / 2)))
