"""Add every unit to a fit that does not hold it, with the covariance structure held."""

import numpy as np

from casewise import _status
from casewise._grouping import offsets_of
from casewise._kernels import additions as kernel
from casewise._kernels import solve
from casewise._runtime import Job
from casewise._types import Floats
from casewise.influence.one_step import OneStep, null_weights, steps_in_rows, unit_cost
from casewise.influence.units import Units
from casewise.models.capabilities import Capability
from casewise.models.interface import Estimates, Model


def one_step_in(
    model: Model, units: Units, to: Estimates, contrasts: Floats | None, job: Job
) -> OneStep:
    """`model` holds the units' rows at the estimates `to`. The scale owes them nothing.

    The leverage is relative to the fit's information, so it can exceed 1, and the log_det is
    negative.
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
    solved.rest_share[:] = 1.0
    if not to.converged:
        solved.status[:] = _status.NOT_CONVERGED
    else:
        perfect = to.coordinates.resid_norm == 0
        solved.status[np.isnan(solved.distance) | perfect] = _status.NOT_ESTIMABLE
    measures[solve.LEVERAGE + 1 :, solved.status != _status.OK] = np.nan
    return solved
