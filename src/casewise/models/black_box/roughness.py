"""Tell whether an estimator is too rough for a jackknife error.

The jackknife takes an estimate to be nearly a sum of the units' parts. If it is, the change without
several units is nearly the sum of the changes without each. A median or a quantile regression
jumps from one row to the next, and misses that sum by much of the change itself.
"""

import numpy as np

from casewise._grouping import Members
from casewise._types import Floats, Ints
from casewise.core.reruns import ROUNDING

SETS, SPARED = 16, 3  # the worst few are spared, as two high leverages do not add either
LEAST_UNITS = 10
SLACK, CURVATURE = 0.12, 3.0  # the misfit allowed in any sample, and the factor of a small one's
FEW_VALUES, SLACK_IF_FEW = 3, 0.01  # a quantile takes no more values, whichever row is left out


def trial_sets(usable: Ints) -> Ints:
    """Draw the units to delete together, as sets x units."""
    rng, size = np.random.default_rng(0), int(np.sqrt(len(usable)))
    return np.array([rng.choice(usable, size, replace=False) for _ in range(SETS)])


def rough_estimates(
    coef: Floats, singly: Floats, jointly: Floats, sets: Ints, units: Members, rows: int
) -> list[int]:
    """Compare the estimates without each set with those without each of its units."""
    fitted = ~np.isnan(jointly[:, 0])
    if np.count_nonzero(fitted) < SETS / 2:
        return []
    sets, real = sets[fitted], coef - jointly[fitted]
    parts = (coef - singly) * (rows - units.sizes)[:, None]  # so that a mean adds exactly
    predicted = parts[sets].sum(axis=1) / (rows - units.sizes[sets].sum(axis=1))[:, None]

    def typical(sizes: Floats) -> Floats:
        return np.asarray(np.sort(sizes, axis=0)[:-SPARED].mean(axis=0))

    misfits, changes = typical(abs(real - predicted)), typical(abs(real) + abs(predicted)) / 2
    known, noise = singly[~np.isnan(singly[:, 0])], 100 * ROUNDING * np.abs(coef)
    # A smooth estimator's second derivatives count for more where few units carry the variance.
    squares = (known - known.mean(axis=0)) ** 2
    lumps = ((squares / np.maximum(squares.sum(axis=0), 1e-300)) ** 2).sum(axis=0)
    curvature = np.sqrt(sets.shape[1] * len(coef) * lumps / len(known))
    few = (np.diff(np.sort(known, axis=0), axis=0) > noise).sum(axis=0) < FEW_VALUES
    allowed = np.where(few, SLACK_IF_FEW + curvature + lumps, SLACK + CURVATURE * curvature)
    is_extreme = np.count_nonzero(abs(known - coef) > noise, axis=0) == 1  # as a maximum is
    return np.flatnonzero((misfits > allowed * changes + noise) | is_extreme).tolist()
