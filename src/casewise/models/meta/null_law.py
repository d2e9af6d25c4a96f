"""The null law where a unit's variance is a known part plus one that all the units estimate.

An outlier inflates the estimated part, and would hide behind it. So a unit is judged by the other
units' estimate, with Satterthwaite's degrees of freedom for its own total variance. Among units
that are all alike, that is the t test of the studentised residual.
"""

from dataclasses import replace
from typing import Protocol, cast

import numpy as np

from casewise._grouping import Members
from casewise._runtime import Job
from casewise._types import Floats
from casewise.core.estimates import KNOWN_SCALE_DF
from casewise.core.interface import Model
from casewise.influence.nulls.exact import ExactLaw, ExactSampler
from casewise.influence.nulls.law import NullSummary, ScreeningTask
from casewise.influence.nulls.student import two_sided_tail
from casewise.influence.units import Units


class HasHeterogeneity(Protocol):
    def variance_changes(
        self, units: Members, added: bool, contrasts: Floats | None, job: Job
    ) -> tuple[Floats, Floats]:
        """Return each unit's variance by the other rows over that by the fit, and its df."""


class HeterogeneousLaw(ExactLaw):
    is_exact = False

    def allows_chunks(self, model: Model, replicates: int, single_rows: bool) -> bool:
        """Keep sets together, as their quantiles need the normal law's p-values, and not these."""
        return single_rows or not replicates

    def tail_bound(self, model: Model, units: Units) -> None:
        """Give no bound.

        The exact law's does not hold, as an outlier's own variance is smaller here.
        """

    def evaluate(self, task: ScreeningTask) -> NullSummary:
        from scipy import special

        if task.added is not None:
            known = replace(task.added, df=KNOWN_SCALE_DF, divisor=KNOWN_SCALE_DF, clusters=0)
            task = replace(task, added=known)
        summary = super().evaluate(task)
        if task.known_p_value is not None or not len(task.cd):
            return summary
        ratios, df = cast(HasHeterogeneity, task.model).variance_changes(
            task.units.whole(), task.added is not None, task.contrasts, task.job
        )
        cd = task.cd / ratios
        null = ExactSampler(replace(task, cd=cd))
        squares = special.ndtri(np.maximum(null.upper_tail(), 1e-300) / 2) ** 2
        with np.errstate(divide="ignore", invalid="ignore"):  # where the normal tail underflows
            squares = np.where(squares > 1000, np.fmax(squares, cd / summary.mean), squares)
        return replace(summary, p_value=two_sided_tail(squares, df))
