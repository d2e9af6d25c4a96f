"""Refits without many small sets, by the model's refitter. They serve every target and goal."""

import numpy as np

from casewise._runtime import Job
from casewise._types import Ints
from casewise.core.estimates import Refits
from casewise.core.interface import Model, Refitter
from casewise.influence.units import Units

DOMINANT = 0.999  # a set with more of some direction's information needs a refit of its own
MOST_KEPT = 10_000_000  # numbers


class QuickRefits:
    def __init__(self, model: Model, units: Units) -> None:
        self.model, self.units = model, units
        self._refitters: list[Refitter | None] = []
        self._kept: dict[tuple[int, bytes], tuple[Ints, Refits | None]] = {}
        self._room = MOST_KEPT

    def _refitter(self, job: Job) -> Refitter | None:
        self._refitters = self._refitters or [self.model.refitter(0, job)]
        return self._refitters[0]

    def cost(self, size: int, job: Job) -> float:
        """Return the rough nanoseconds for a set of so many units, or 0 if there is no refitter."""
        if (refitter := self._refitter(job)) is None:
            return 0.0
        rows = np.array([round(size * float(self.units.sizes.mean()))])
        return 2.0 * float(refitter.refit_cost(rows)[0])

    def without(self, subsets: Ints, job: Job) -> tuple[Ints, Refits | None]:
        """Return the places of the sets that were refitted, and their refits."""
        if (key := (subsets.shape[1], subsets.tobytes())) in self._kept:
            return self._kept[key]
        refitter, sets, refits = self._refitter(job), self.units.joined(subsets), None
        assert refitter is not None
        information = self.model.unit_scores(sets, job := job.again())[1]
        light = np.einsum("uij,uij->u", information, information) < DOMINANT**2
        light[~light] = np.linalg.eigvalsh(information[~light])[:, -1] < DOMINANT
        if len(plain := np.flatnonzero(light)):
            try:
                refits = refitter.refit(sets.take(plain), job)
            except np.linalg.LinAlgError:  # then each of these sets is fitted afresh
                refits = None
        self._room -= information.size
        if self._room > 0:
            self._kept[key] = plain, refits
        return plain, refits
