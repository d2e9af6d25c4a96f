"""How much work a search or a proof may do."""

import time
from dataclasses import dataclass

from casewise._runtime import Job


@dataclass(eq=False)
class Effort:
    """By default each stage has a fixed amount of work, so no result depends on the machine.

    A `thorough` one goes on until the deadline.
    """

    job: Job
    deadline: float = float("inf")
    thorough: bool = False
    work: float = 0.0  # what the present stage has left, in rough nanoseconds

    @property
    def in_time(self) -> bool:
        return time.monotonic() < self.deadline

    def can_afford(self, work: float) -> bool:
        """Whether to start on something that is of no use unless it is finished."""
        return work <= self.work or (
            self.thorough and work < 4e9 * (self.deadline - time.monotonic())
        )

    def spend(self, work: float) -> bool:
        """Whether to do it."""
        if work > self.work and not self.thorough:
            return False
        self.work -= work
        return self.in_time
