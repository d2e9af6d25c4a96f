"""Refits without many small sets, which an audit's targets and goals share."""

from functools import cached_property

import numpy as np

from casewise._grouping import Members
from casewise._runtime import Job
from casewise._types import Floats, Ints
from casewise.core.estimates import Refits
from casewise.core.interface import Model, Refitter
from casewise.influence.units import Units

DOMINANT = 0.999  # a set with more of some direction's information needs a refit of its own
MOST_KEPT = 10_000_000  # numbers


class QuickRefits:
    """A model's refitter, with a memory of its answers."""

    def __init__(self, model: Model, units: Units, job: Job) -> None:
        self.model, self.units, self.job = model, units, job
        self._answers: dict[tuple[bytes, bytes], Refits] = {}
        self._plain_sets: dict[tuple[int, bytes], tuple[Ints, Members]] = {}
        self._room = MOST_KEPT

    @cached_property
    def _for_few(self) -> Refitter | None:
        return self.model.refitter(0, self.job)

    @cached_property
    def _for_many(self) -> Refitter | None:
        return self.model.refitter(len(self.units.live), self.job)

    @property
    def exists(self) -> bool:
        return self._for_many is not None

    def cost(self, size: int) -> float:
        """Return the most nanoseconds for a set of so many units, or 0 if there is no refitter."""
        if self._for_few is None:
            return 0.0
        rows = np.array([round(size * float(self.units.sizes.mean()))])
        return 2.0 * float(self._for_few.refit_cost(rows)[0])

    def refit_cost(self, sizes: Ints) -> Floats:
        assert self._for_many is not None
        return self._for_many.refit_cost(sizes)

    def refit(self, units: Members, job: Job) -> Refits:
        assert self._for_many is not None
        key = units.rows.tobytes(), units.offsets.tobytes()
        if (refits := self._answers.get(key)) is None:
            refits = self._for_many.refit(units, job)
            if self._has_room(refits.cov.size + len(units.rows)):
                self._answers[key] = refits
        return refits

    def plain_sets(self, subsets: Ints, job: Job) -> tuple[Ints, Members]:
        """Return the places and the rows of those sets of units that dominate no direction."""
        if (key := (subsets.shape[1], subsets.tobytes())) in self._plain_sets:
            return self._plain_sets[key]
        sets = self.units.joined(subsets)
        information = self.model.unit_scores(sets, job)[1]
        light = np.einsum("uij,uij->u", information, information) < DOMINANT**2
        light[~light] = np.linalg.eigvalsh(information[~light])[:, -1] < DOMINANT
        plain = np.flatnonzero(light), sets.take(np.flatnonzero(light))
        if self._has_room(subsets.size + len(sets.rows)):
            self._plain_sets[key] = plain
        return plain

    def _has_room(self, numbers: int) -> bool:
        self._room -= numbers
        return self._room > 0
