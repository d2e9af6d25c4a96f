"""How a Cox model's units are followed up and censored, which their null law needs."""

from dataclasses import dataclass, replace

import numpy as np

from casewise._grouping import Members
from casewise._kernels.survival import cox, cox_draws, cox_tails
from casewise._runtime import Job
from casewise._types import Bools, Floats, Ints
from casewise.core.newton import score
from casewise.models.cox.cohort import Cohort, RiskSets
from casewise.models.cox.periods import in_time, without_time_trend

CENSORED_EACH = 5  # for each coefficient; with fewer, the censoring is taken not to depend on them


@dataclass(frozen=True, eq=False)
class Histories:
    """The follow-up and censoring from which `_kernels/survival/cox_draws.pyx` simulates."""

    cohort: Cohort
    compiled: cox_draws.Histories
    by_unit: bool
    sets: RiskSets
    exposures: Floats  # this and the next two are running sums over the sets
    hazards: Floats
    censoring: Floats
    censoring_risks: Floats
    bounds: Ints  # of the runs of sets that a history can go through

    @classmethod
    def of(cls, sets: RiskSets, units: Members | None, job: Job) -> "Histories":
        """Model the histories.

        A unit is one subject's history if no two of its rows overlap in time.
        """
        continued = None if units is None else _continued(sets.cohort, units)
        cohort, ends = without_time_trend(sets.cohort, None if continued is None else units)
        sets = sets if cohort is sets.cohort else RiskSets(cohort, sets.known)
        table = sets.table
        recurrent = continued is not None and bool(cohort.event[continued].any())
        rates = np.column_stack([sets.means, np.ones(len(table))]) * table[:, cox.RATE, None]
        hazards = np.array(table[:, cox.HAZARD, None])
        censoring, censoring_risks = _censoring(cohort, continued, ends, job)
        for values in (rates, hazards, censoring):
            cox_draws.running_sums(values, cohort.opening)
        bounds = np.append(0, np.flatnonzero(ends) + 1)
        compiled = cox_draws.Histories(
            cohort.rows, cohort.weights, sets.risks, cohort.entry, cohort.exit, cohort.event,
            table, sets.means, rates, hazards[:, 0], censoring[:, 0], censoring_risks,
            np.repeat(bounds[1:] - 1, np.diff(bounds)), continued is not None, recurrent,
        )  # fmt: skip
        sums = rates, hazards[:, 0], censoring[:, 0]
        return cls(cohort, compiled, continued is not None, sets, *sums, censoring_risks, bounds)

    def places(self, units: Members) -> Ints:
        return in_time(self.cohort, units) if self.by_unit else self.cohort.places[units.rows]

    def row_laws(
        self, rows: Ints, scores: Floats, noise: Floats, cd: Floats, seen: Floats | None, job: Job
    ) -> Floats:
        """Sum over each row's outcomes, for the chance of its cd or more, and cd's two moments.

        The rows' `scores` and `noise` are in the directions `seen`, or else in all.
        """
        cohort, sets, places = self.cohort, self.sets, self.cohort.places[rows]
        x, means, exposures = cohort.rows[places, :-1], sets.means, self.exposures
        if seen is not None:
            x, means = x @ seen, means @ seen
            exposures = np.column_stack([exposures[:, :-1] @ seen, exposures[:, -1]])
        starts, lengths = self.bounds[:-1], np.diff(self.bounds)
        outcomes = cox_tails.Outcomes(
            sets.table, means, exposures, self.hazards, self.censoring,
            np.repeat(starts - (cohort.opening[starts] == 0), lengths),
            np.repeat(self.bounds[1:] - 1, lengths),
        )  # fmt: skip
        of_cohort = cohort.weights, sets.risks, self.censoring_risks, cohort.entry, cohort.exit
        of_rows = x, scores, noise, cd, *(values[places] for values in of_cohort)
        laws = np.empty((len(rows), 3))
        for batch in job.batches("p-values", len(rows), 2000.0 + 100 * x.shape[1]):
            arrays = [np.ascontiguousarray(values[batch]) for values in of_rows]
            outcomes.fill(*arrays, laws[batch], job.threads)  # type: ignore[call-arg, arg-type]
        return laws


def _continued(cohort: Cohort, units: Members) -> Bools | None:
    """Mark the rows that their subject's next row follows, if the units are subjects."""
    if cohort.times is None or len(units.rows) == len(units):
        return None
    places, same = in_time(cohort, units), np.diff(units.owners) == 0
    if (cohort.times[places[1:], 0] < cohort.times[places[:-1], 1])[same].any():
        return None
    continued = np.zeros(cohort.count, bool)
    continued[places[:-1][same]] = True
    return continued


def _censoring(
    cohort: Cohort, continued: Bools | None, ends: Bools, job: Job
) -> tuple[Floats, Floats]:
    """Fit a Cox model to the censoring, and return its hazard at each set and each row's risk.

    An infinite coefficient only says that some are never censored, so it may stop where it will.
    """
    censored = (cohort.event == 0) & (cohort.entry < cohort.exit)
    censored &= True if continued is None else ~continued
    censored &= ~ends[cohort.exit]
    plain = replace(
        cohort, weights=np.ones(cohort.count), order=np.arange(cohort.count), efron=True
    )
    other = plain.with_outcomes(cohort.exit - cohort.event, censored.view(np.uint8))
    p, other.rows[:, -1] = cohort.rows.shape[1] - 1, 0.0
    if censored.sum() >= CENSORED_EACH * p:
        other.rows[:, -1] = (
            other.rows[:, :-1] @ score(other, np.zeros((1, p)), None, job).changes[0]
        )
    sets = RiskSets(other, None)
    return np.array(sets.table[:, cox.HAZARD, None]), sets.risks[other.places]
