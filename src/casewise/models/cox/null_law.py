"""The null law of a survival model, from simulated histories.

A simulated history meets the risk sets as they are, so the real one is put on the same footing
before the two are compared. Otherwise the last survivor, who is most of the last sets, would
often lie beyond every draw.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import cast

import numpy as np

from casewise._grouping import Members
from casewise._runtime import Job
from casewise._types import Floats
from casewise.core.interface import Model
from casewise.influence.additions import one_step_in
from casewise.influence.nulls.law import NullSummary, ScreeningTask
from casewise.influence.nulls.recentred import SimulatedLaw, SimulatedModel
from casewise.influence.one_step import one_step


class SurvivalModel(SimulatedModel):
    """What `EventTimeLaw` needs to know of a model's units."""

    @property
    def null_law(self) -> "EventTimeLaw":
        return EventTimeLaw()

    @abstractmethod
    def event_counts(self, units: Members) -> tuple[Floats, Floats]:
        """Return each unit's events, and those expected of it in its time at risk."""

    @abstractmethod
    def to_first_order(self, units: Members, job: Job) -> SimulatedModel:
        """Return a model whose scores for these units are on the footing of its simulated ones."""


class EventTimeLaw(SimulatedLaw):
    has_one_direction = True  # the risk sets take up any shift of a unit's level
    # A group of survivors at high risk flattens a fit, and then shows only in its leverage.
    high_leverage = 3.0
    surprises = "too many early events or long survivors"

    def normalising_ratios(self, model: Model, units: Callable[[], Members]) -> Floats:
        """Divide the deviance of each unit's count of events by its Pearson statistic.

        An early event had little time at risk, and so is far out by its own information, though it
        is common. This puts it on a par with an equally rare survivor.
        """
        from scipy import special

        observed, expected = cast(SurvivalModel, model).event_counts(units())
        gaps = (observed - expected) / np.maximum(expected, 1e-300)
        near = np.abs(gaps) < 1e-4
        gaps = np.where(near, 1.0, np.minimum(gaps, 1e100))
        return np.where(near, 1.0, 2 * (special.xlogy(1 + gaps, 1 + gaps) - gaps) / gaps**2)

    def evaluate(self, task: ScreeningTask) -> NullSummary:
        units = task.units
        model = cast(SurvivalModel, task.model).to_first_order(units.whole(), task.job.again())
        if task.added is None:
            solved = one_step(model, units, task.contrasts, task.job)
        else:
            solved = one_step_in(model, units, task.added, task.contrasts, task.job)
        cd = np.where(np.isnan(task.cd), np.nan, solved.distance)
        return super().evaluate(replace(task, model=model, cd=cd))
