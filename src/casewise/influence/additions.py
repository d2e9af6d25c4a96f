"""Add every unit to a fit that does not hold it, with the covariance structure held."""

import numpy as np

from casewise import _status
from casewise._grouping import offsets_of
from casewise._kernels.deletion import solve
from casewise._runtime import Job
from casewise._types import Floats
from casewise.core.estimates import Estimates
from casewise.core.interface import Model
from casewise.influence.far_rows import FarUnits
from casewise.influence.one_step import OneStep, unit_cost
from casewise.influence.units import Units

# Beside a unit with more leverage than this, the fit's own information is lost in rounding.
DOMINANT = 1e8


def one_step_in(
    model: Model,
    units: Units,
    to: Estimates,
    contrasts: Floats | None,
    job: Job,
    far: FarUnits | None = None,
) -> OneStep:
    """Measure the step by which adding each unit would move the fit `to`.

    `model` holds the units' rows at those estimates, and they add nothing to the scale. The
    leverage is relative to the fit's information, so it can exceed 1, and log_det is negative. A
    `far` unit whose mean overflows is measured by its furthest row.
    """
    count, p, operator = len(units.live), to.scale.rank, model.operator
    most = p if contrasts is None else contrasts.shape[1]
    offsets = offsets_of(operator.null_ranks(units.sizes, most))
    measures, weights = np.full((solve.MEASURES, count), np.nan), np.zeros(offsets[-1])
    solved = OneStep(np.zeros(count, np.uint8), measures, None, weights, offsets, {})
    for batch in job.batches("adding", count, unit_cost(units, p) + operator.matrix_cost):
        operator.add(units.part(batch), solved.output(batch, contrasts), job)
    measured = np.ones(count, bool)
    if far is not None:
        far.take_over(solved.distance[far.places])
        measured[far.places[far.overflowing]] = False
        _record_overflowing(solved, far, contrasts, to.scale.divisor)
    several = (units.sizes > 1) | (not operator.in_rows)
    for unit in np.flatnonzero(measured & several & (solved.leverage > DOMINANT)).tolist():
        _record(
            solved, unit, *operator.dominant_addition(units.take(np.array([unit])), job), contrasts
        )
    solved.rest_share[:] = 1.0
    if not to.converged:
        solved.status[:] = _status.NOT_CONVERGED
    else:
        perfect = to.coordinates.resid_norm == 0
        solved.status[np.isnan(solved.distance) | perfect] = _status.NOT_ESTIMABLE
    measures[solve.LEVERAGE + 1 :, solved.status != _status.OK] = np.nan
    return solved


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
