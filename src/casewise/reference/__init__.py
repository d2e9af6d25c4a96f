"""Short, slow versions of the kernels, for checking them: delete and refit, and simulate.

They take plain arrays, form n x n matrices, and share no code or algebra with the kernels.
Only the names in `__all__` are public. The other modules serve the tests, and may change.
"""

from casewise.reference import (  # noqa: F401
    counts,
    crossed,
    designs,
    equations,
    gee,
    generalised,
    growth,
    likelihoods,
    local,
    many,
    meta,
    multivariate,
    ordinal,
    overturning,
    panels,
    robust,
    survival,
    trials,
)
from casewise.reference.gaussian import (
    all_subsets,
    deletion,
    fit_gls,
    null_draws,
    null_tail,
    screen,
)
from casewise.reference.mixed import fit_mixed, refit_mixed, variance_step

__all__ = [
    "all_subsets",
    "deletion",
    "fit_gls",
    "fit_mixed",
    "generalised",
    "growth",
    "local",
    "null_draws",
    "null_tail",
    "refit_mixed",
    "screen",
    "trials",
    "variance_step",
]
