"""The seam of a model that has no scores, and is known only by running it again on fewer rows."""

from typing import Protocol

import numpy as np

from casewise._errors import InputError
from casewise._grouping import Members
from casewise._runtime import Job, OutOfTimeError
from casewise._types import Bytes, Floats, Ints

NO_ROWS = np.zeros(0, np.intp)
ROUNDING = 1e-14  # a spread below this share of an estimate is none


class TooManyRefitsError(InputError, OutOfTimeError):
    """The refits do not fit in the time limit. A search or an audit may go on without them."""


class Rerunner(Protocol):
    """Runs an estimator without sets of rows, and remembers each answer.

    The rows of `base` are left out together with each set. Refits that would take the job beyond
    the model's time limit raise `TooManyRefitsError`.
    """

    @property
    def n_obs(self) -> int: ...

    @property
    def jackknifes(self) -> int:
        """How many units the errors' jackknife has, or 0 if the estimator gives its own."""

    def can_jackknife_each(self, units: int) -> bool:
        """Tell whether it is quick to run the jackknife again without each of so many units."""

    def estimates(self, sets: Members, job: Job, base: Ints = NO_ROWS) -> tuple[Bytes, Floats]:
        """Return each refit's status, and its estimates, which are NaN if it failed."""

    def errors(
        self, sets: Members, gradients: Floats, job: Job, base: Ints = NO_ROWS
    ) -> tuple[Floats, Floats]:
        """Return each refit's error along its own gradient, and the degrees of freedom.

        A jackknife is run without `base` alone. So it is exact for an empty set, and for any other
        it is rescaled from the units that the set leaves.
        """

    def remarks(self, sets: Members) -> tuple[str, ...]:
        """Say what went wrong in those of these refits that have been run."""

    def too_rough(self, units: Members, job: Job) -> list[int]:
        """Return the places of the estimates for which a jackknife by these units is not valid."""


def jackknife_root(estimates: Floats) -> Floats:
    """Return R, with R'R the jackknife covariance, from the estimates without each unit.

    The units whose refits succeeded stand for any that failed, if they are over half.
    """
    count, known = len(estimates), estimates[~np.isnan(estimates).any(axis=1)]
    if len(known) < 2 or 2 * len(known) <= count:
        return np.full((1, estimates.shape[1]), np.nan)
    varies = np.ptp(known, axis=0) > ROUNDING * np.abs(known).max(axis=0)
    return np.asarray((known - known.mean(axis=0)) * varies * np.sqrt((count - 1) / len(known)))
