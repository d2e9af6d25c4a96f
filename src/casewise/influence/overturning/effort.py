"""The limit on the work of a search or a proof."""

import time
from dataclasses import dataclass

from casewise._runtime import Job

REFIT_BUDGET = 2e9  # for each way of finding a smaller set or ruling it out: about a second


@dataclass(eq=False)
class Effort:
    """A budget of work, which by default is fixed so that no result depends on the machine.

    A `thorough` effort goes on until the deadline.
    """

    job: Job
    deadline: float = float("inf")
    thorough: bool = False
    work: float = 0.0  # what the present stage has left, in rough nanoseconds

    @property
    def in_time(self) -> bool:
        return time.monotonic() < self.deadline

    def can_afford(self, work: float) -> bool:
        """Tell whether to start on work that is of no use unless it is finished."""
        return work <= self.work or (
            self.thorough and work < 4e9 * (self.deadline - time.monotonic())
        )

    def spend(self, work: float) -> bool:
        """Charge this work to the budget, and tell whether it may be done."""
        if work > self.work and not self.thorough:
            return False
        self.work -= work
        return self.in_time
