"""What random and absorbed effects both need from the factor of their cross-products."""

from functools import cached_property

import numpy as np

from casewise._errors import InputError
from casewise._grouping import Members
from casewise._kernels.crossed import blocked_units
from casewise._runtime import Job
from casewise._types import Floats, Ints
from casewise.models.crossed.pattern import Pattern


class EffectsFactor:
    """A subclass sets `factored` to the Cholesky factor of its matrix M, for the effects of z."""

    pattern: Pattern
    z: Floats
    factored: Floats

    @cached_property
    def inverse(self) -> Floats:
        inverse = self.factored.copy()
        self.pattern.layout.invert(inverse)
        return inverse

    def solve(self, right: Floats) -> Floats:
        """Overwrite `right` with inv(M) @ right, and return it."""
        self.pattern.layout.solve(self.factored, right)
        return right

    def effects_of(self, columns: Floats) -> Floats:
        """Return the effects that are fitted to each of these weighted columns."""
        return self.solve(self.pattern.project(self.z, columns))

    def leverages_at(self, rows: Ints | slice, z: Floats) -> Floats:
        """Return the diagonal of Z inv(M) Z' on these rows, whose entries of Z are `z`."""
        out = np.empty(len(z))
        self.pattern.layout.quadratic_forms(self.pattern.effects[rows], z, self.inverse, out)
        return out

    def breakdown(self) -> InputError:
        """Return the error to raise if a unit's covariance is not positive definite."""
        raise NotImplementedError

    def whiten_in_place(
        self, z: Floats, units: Members, rows: Floats, added: bool, lost: Ints | None, job: Job,
        log_dets: Floats | None = None,
    ) -> None:  # fmt: skip
        """Whiten each unit's residual `rows`.

        `lost` gets the rank that M loses with each unit, and `log_dets` the change in log det M.
        """
        sizes, pattern = units.sizes.astype(float), self.pattern
        cost = 1000 + sizes * (100 + np.minimum(sizes * pattern.dense, pattern.dense**2))
        for batch in job.batches("deleting", len(units), cost):
            status = blocked_units.whiten(
                pattern.layout, self.factored, self.inverse, pattern.effects, z, units.rows,
                units.offsets[batch.start : batch.stop + 1], added, rows, job.threads,
                None if lost is None else lost[batch],
                None if log_dets is None else log_dets[batch],
            )  # fmt: skip
            if status == blocked_units.NO_MEMORY:
                raise MemoryError("There is no memory for a unit's random or absorbed effects.")
            if status == blocked_units.NOT_POSITIVE:
                raise self.breakdown()
