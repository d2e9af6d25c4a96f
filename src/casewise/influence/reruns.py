"""A target's value and its test in each real refit, for a model that has a `Rerunner`."""

from typing import NamedTuple

import numpy as np

from casewise import _status
from casewise._grouping import Members
from casewise._runtime import Job
from casewise._types import Bytes, Floats, Ints
from casewise.core.reruns import NO_ROWS, Rerunner
from casewise.core.targets import BoundTarget, LinearTarget

EMPTY_SET = Members(NO_ROWS, np.zeros(2, np.intp))


class Tested(NamedTuple):
    status: Bytes
    values: Floats
    errors: Floats
    dfs: Floats


def values_without(
    rerunner: Rerunner, target: BoundTarget, sets: Members, job: Job, base: Ints = NO_ROWS
) -> tuple[Bytes, Floats, Floats]:
    """Return each refit's status, and the target's value and gradient there."""
    status, estimates = rerunner.estimates(sets, job, base)
    if isinstance(target, LinearTarget):
        gradients = np.broadcast_to(target.weights, estimates.shape)
        return status, estimates @ target.weights + target.constant, gradients
    values, gradients = np.full(len(sets), np.nan), np.zeros(estimates.shape)
    for line in np.flatnonzero(status == _status.OK):
        gone = np.append(base, sets.rows[sets.offsets[line] : sets.offsets[line + 1]])
        value, gradient = target.at(estimates[line], np.delete(np.arange(rerunner.n_obs), gone))
        if np.isfinite([value, *gradient]).all():
            values[line], gradients[line] = value, gradient
        else:
            status[line] = _status.NOT_ESTIMABLE
    return status, values, gradients


def refit_and_test(
    rerunner: Rerunner, target: BoundTarget, sets: Members, job: Job, base: Ints = NO_ROWS
) -> Tested:
    """Add each refit's error, which for a jackknife is approximate as `Rerunner.errors` says."""
    status, values, gradients = values_without(rerunner, target, sets, job, base)
    errors, dfs = rerunner.errors(sets, gradients, job, base)
    return Tested(status, values, *np.where(status == _status.OK, [errors, dfs], np.nan))
