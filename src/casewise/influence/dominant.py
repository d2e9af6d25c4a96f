"""Units that hold nearly all the information on something, or nearly all the residual.

The kernel finds what is left by subtraction, and then too little is left to trust. Here the
other rows are read again. That tells a gross outlier, whose distance is huge but finite, from a
unit without which a coefficient cannot be estimated.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from casewise._grouping import Members
from casewise._kernels.subsets import downdate
from casewise._runtime import Job
from casewise._types import Floats, Ints
from casewise.core.capabilities import Capability
from casewise.core.interface import Model
from casewise.core.triangles import EPS, triangle

LOST_CONTRAST = downdate.LOST_CONTRAST
SCORE_NOISE = 1e-6


@dataclass(frozen=True, eq=False)
class ReducedFit:
    step: Floats
    excess_root: Floats  # rank x k: the deletion adds excess_root @ excess_root.T to the covariance
    lost: Floats  # orthonormal directions on which no information is left
    rest_share: float

    def keeps(self, contrasts: Floats | None) -> bool:
        if contrasts is None:
            return self.lost.size == 0
        return bool(np.abs(contrasts.T @ self.lost).max(initial=0) < LOST_CONTRAST)

    def kept_directions(self) -> Floats:
        return linalg.null_space(self.lost.T) if self.lost.size else np.eye(len(self.step))


def noise_of(model: Model) -> float:
    """The rounding error in the model's orthonormal columns, or the root of that in its scores."""
    if not model.can(Capability.WHITENED_ROWS):
        return SCORE_NOISE
    return max(1e-13, 16 * EPS * model.coordinates.condition)


def without(model: Model, members: Ints, job: Job) -> ReducedFit:
    unit = Members(members, np.array([0, len(members)]))
    if model.can(Capability.OWN_STEPS):
        exact = model.exact_steps(unit, job)
        found = _by_subtraction(exact.scores[0], exact.information[0])
        end = np.append(found.step, 1)
        return replace(found, rest_share=max(float(end @ exact.rest[0] @ end), 0.0))
    if not model.can(Capability.WHITENED_ROWS):
        return _by_subtraction(*(values[0] for values in model.unit_scores(unit, job)))
    rows, index = model.unit_rows(unit, job)
    own = rows[index, :-1]
    noise = noise_of(model)
    # Outside the span of the unit's own rows nothing changes.
    _, values, right = np.linalg.svd(own, full_matrices=False)
    span = right[values > EPS].T if len(own) == 1 else right[values > noise].T
    k = span.shape[1]
    upper = triangle(model.other_rows(members, linalg.block_diag(span, np.ones((1, 1))), job))
    left, values, right = np.linalg.svd(upper[:k, :k])
    directions, pull = span @ right.T, left.T @ upper[:k, k]
    kept = values > 100 * noise
    taken = np.linalg.norm(own @ directions[:, kept], axis=0)
    step = -directions[:, kept] @ (pull[kept] / values[kept])
    rest_norm = np.hypot(upper[k, k], np.linalg.norm(pull[~kept]))
    return ReducedFit(
        step=step,
        excess_root=directions[:, kept] * (taken / values[kept]),
        lost=directions[:, ~kept],
        rest_share=float(rest_norm**2) if rest_norm > noise else 0.0,
    )


def _by_subtraction(score: Floats, information: Floats) -> ReducedFit:
    """Where the model has no rows to read again, what is left within rounding of zero is lost."""
    shares, axes = np.linalg.eigh(information)
    kept = 1 - shares > (100 * SCORE_NOISE) ** 2
    left, seen = 1 - shares[kept], axes[:, kept]
    root = seen * np.sqrt(np.maximum(shares[kept], 0) / left)
    return ReducedFit(seen @ (score @ seen / left), root, axes[:, ~kept], 1.0)
