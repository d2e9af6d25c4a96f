"""Checks for rounding in the full fit that would make a proof about a refit unsound.

A refit starts from the full fit's orthonormal rows. Beside a huge weight or a gross value, those
keep few digits of what the other rows say, or none. A proof must not take that for a finding.
"""

import numpy as np

from casewise._runtime import Job
from casewise._types import Floats
from casewise.core.interface import Model
from casewise.core.operators import SCORE_NOISE
from casewise.core.triangles import EPS
from casewise.influence.one_step import one_step
from casewise.influence.ranks import largest
from casewise.influence.units import Units

SWAMPED = "a gross value or weight leaves too few digits of the other rows"
NEGLIGIBLE = 1e-6  # an error below this share of an estimate and its standard error is no loss
# The greatest length of a column, in the data's units, that a proof or a refit may take for zero.
HIDDEN_FROM_PROOF, HIDDEN_FROM_REFIT = 1e-2, 3.0
MOST_UNEVEN = 1e10  # the ratio of root weights at which absorbed effects can seem lost too


def hidden_length(model: Model, lost: Floats) -> float:
    """Bound the length that seemingly lost directions could still have in the other rows.

    In orthonormal rows, a column with one gross value looks like that row's dummy. Only its length
    in the data's units tells them apart. Large units can therefore withhold a proof needlessly.
    """
    if not lost.size:
        return 0.0
    coordinates, roots = model.coordinates, model.sample.root_weights
    least_seen = 100 * (model.operator.noise if model.operator.in_rows else SCORE_NOISE)
    changes = np.linalg.svd(coordinates.to_coef()[coordinates.kept] @ lost, compute_uv=False)
    typical_root = 1.0 if roots is None else np.median(roots[:: len(roots) // 999 + 1])
    return float(least_seen / max(changes[-1] * typical_root, 1e-300))


def is_swamped(model: Model, units: Units, size: int, job: Job) -> bool:
    """Tell whether rounding could make a set of up to `size` units seem to lose a direction."""
    rank, roots = model.scale.rank, model.sample.root_weights
    if roots is not None and roots.max() > MOST_UNEVEN * roots.min():
        return True
    if hidden_length(model, np.eye(rank)) < HIDDEN_FROM_PROOF:
        return False
    leverages = one_step(model, units, None, job.again()).leverage
    heavy = largest(leverages, min(size * rank, max(len(leverages) // 2, 1)))
    heavy = heavy[leverages[heavy] > 0.5 / size]
    if not len(heavy):
        return False
    rows = np.sort(units.take(heavy).rows)
    return hidden_length(model, model.operator.reduced_fit(rows, job).lost) > HIDDEN_FROM_PROOF


def error_of_refit(model: Model, refit: Model, position: int) -> float:
    """Roughly bound the rounding error in a refit's coefficient, and in its test's limits."""
    before, after = model.coordinates, refit.coordinates
    lower, length = (
        after.lower,
        np.hypot.reduce([*before.to_coef()[position], *after.to_coef()[position]]),
    )
    step = np.linalg.norm(np.linalg.lstsq(lower[:-1, :-1].T, lower[-1, :-1], 0)[0])
    growth = 1 / np.linalg.svd(lower[:-1, :-1], compute_uv=False)[-1]
    sizes = before.resid_norm + step + growth * after.resid_norm
    return float(16 * EPS * before.condition * length * sizes)
