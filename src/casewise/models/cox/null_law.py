"""The null law of a survival model, from simulated histories.

A simulated history meets the risk sets as they are, so the real one is put on the same footing
before the two are compared. Otherwise the last survivor, who is most of the last sets, would
often lie beyond every draw.
"""

from dataclasses import replace

import numpy as np

from casewise.influence.additions import one_step_in
from casewise.influence.nulls.law import NullSummary, ScreeningTask
from casewise.influence.nulls.recentred import SimulatedLaw
from casewise.influence.one_step import one_step


class EventTimeLaw(SimulatedLaw):
    def evaluate(self, task: ScreeningTask) -> NullSummary:
        model, units = task.model.to_first_order(task.units.whole(), task.job.again()), task.units
        if task.added is None:
            solved = one_step(model, units, task.contrasts, task.job)
        else:
            solved = one_step_in(model, units, task.added, task.contrasts, task.job)
        cd = np.where(np.isnan(task.cd), np.nan, solved.distance)
        return super().evaluate(replace(task, model=model, cd=cd))
