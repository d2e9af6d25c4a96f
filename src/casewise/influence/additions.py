"""Add every unit to a fit that does not hold it, with the covariance structure held."""

import numpy as np

from casewise import _status
from casewise._grouping import Members, offsets_of
from casewise._kernels.deletion import additions as kernel
from casewise._kernels.deletion import solve
from casewise._runtime import Job
from casewise._types import Floats
from casewise.core.capabilities import Capability
from casewise.core.interface import Estimates, Model
from casewise.influence.far_rows import FarUnits
from casewise.influence.one_step import OneStep, null_weights, steps_in_rows, unit_cost
from casewise.influence.units import Units

# With more leverage, the identity that stands for the fit is lost in rounding beside the unit.
DOMINANT = 1e8


def one_step_in(
    model: Model,
    units: Units,
    to: Estimates,
    contrasts: Floats | None,
    job: Job,
    far: FarUnits | None = None,
) -> OneStep:
    """`model` holds the units' rows at the estimates `to`. The scale owes them nothing.

    The leverage is relative to the fit's information, so it can exceed 1, and the log_det is
    negative. Those of the `far` units that overflow are measured by their furthest row.
    """
    count, p, in_rows = len(units.live), to.scale.rank, steps_in_rows(model)
    most = p if contrasts is None else contrasts.shape[1]
    offsets = offsets_of(np.minimum(units.sizes, most) if in_rows else np.full(count, most))
    measures, weights = np.full((solve.MEASURES, count), np.nan), np.zeros(offsets[-1])
    solved = OneStep(np.zeros(count, np.uint8), measures, None, weights, offsets, {})
    for batch in job.batches("adding", count, unit_cost(units, p) + (0 if in_rows else p**3)):
        members = units.part(batch)
        own = offsets[batch.start : batch.stop + 1]
        outputs = contrasts, measures[:, batch], weights, own, job.threads
        if in_rows:
            rows, index = model.unit_rows(members, job)
            kernel.from_rows(rows, index, members.offsets, *outputs)
        elif model.can(Capability.OWN_STEPS):
            exact = model.exact_steps(members, job)
            kernel.from_scores(exact.scores, exact.information, *outputs)
            weights.reshape(count, -1)[batch] = null_weights(exact, contrasts, True)
        else:
            scores, information = model.unit_scores(members, job)
            kernel.from_scores(scores, information, *outputs)
    measured = np.ones(count, bool)
    if far is not None:
        far.take_over(solved.distance[far.places])
        measured[far.places[far.overflowing]] = False
        _record_overflowing(solved, far, contrasts, to.scale.divisor)
    several = (units.sizes > 1) | (not in_rows)
    for unit in np.flatnonzero(measured & several & (solved.leverage > DOMINANT)).tolist():
        _record(solved, unit, *_dominant(model, units.take(np.array([unit])), job), contrasts)
    solved.rest_share[:] = 1.0
    if not to.converged:
        solved.status[:] = _status.NOT_CONVERGED
    else:
        perfect = to.coordinates.resid_norm == 0
        solved.status[np.isnan(solved.distance) | perfect] = _status.NOT_ESTIMABLE
    measures[solve.LEVERAGE + 1 :, solved.status != _status.OK] = np.nan
    return solved


def _dominant(model: Model, unit: Members, job: Job) -> tuple[Floats, Floats, Floats]:
    """Return the axes of one unit's information, their eigenvalues, and the unit's step."""
    if model.can(Capability.WHITENED_ROWS):
        rows, index = model.unit_rows(unit, job)
        left, lengths, axes = np.linalg.svd(rows[index, :-1], full_matrices=False)
        shares, scores = lengths**2, lengths * (rows[index, -1] @ left)
    else:
        (score,), (information,) = model.unit_scores(unit, job)
        if not np.isfinite(information).all():
            return np.eye(1, len(score)), np.array([np.inf]), np.full(len(score), np.nan)
        values, vectors = np.linalg.eigh(information)
        kept = values > 1e-12 * values[-1]  # the others are rounding
        axes, shares = vectors.T[kept], values[kept]
        scores = axes @ score
    return axes, shares, scores / (1 + shares) @ axes


def _record_overflowing(
    solved: OneStep, far: FarUnits, contrasts: Floats | None, divisor: float
) -> None:
    for place in np.flatnonzero(far.overflowing):
        step = far.steps[place] / np.sqrt(divisor)
        axis = step[None] / (np.linalg.norm(step) or 1.0)
        _record(solved, far.places[place], axis, far.leverages[[place]], step, contrasts)


def _record(
    solved: OneStep, unit: int, axes: Floats, shares: Floats, step: Floats, contrasts: Floats | None
) -> None:
    assert solved.weights is not None
    assert solved.weight_offsets is not None
    root = axes * np.sqrt(1 - 1 / (1 + shares))[:, None]
    if contrasts is not None:
        root, step = root @ contrasts, step @ contrasts
    weights = solved.weights[solved.weight_offsets[unit] : solved.weight_offsets[unit + 1]]
    values = np.linalg.svd(root, compute_uv=False)[: len(weights)] ** 2
    weights[:] = np.pad(values, (0, len(weights) - len(values)))
    solved.leverage[unit], solved.distance[unit] = shares.sum(), step @ step
    solved.log_det[unit] = -np.log1p(shares).sum()
