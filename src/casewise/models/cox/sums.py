"""A partial likelihood's sums near its maximum, from which it is refitted in linear time."""

from abc import abstractmethod
from functools import cached_property

import numpy as np

from casewise._grouping import Members
from casewise._kernels.survival import cox as kernel
from casewise._runtime import Job
from casewise._types import Bools, Floats, Ints
from casewise.core.estimates import Refits
from casewise.models.cox.cohort import Cohort
from casewise.models.cox.set_series import SetSeries
from casewise.models.expansion import MOST_COEFFICIENTS, Solved, Summable, Sums

LEAST_STRATUM = 100  # rows. A smaller one is summed again sooner than its series


class CohortSums(Summable):
    """A unit's terms come from a series over the risk sets, or exactly from its own strata."""

    def __init__(self, rows: int, order: int) -> None:
        self.rows, self.order, self.width = rows, order, order**2
        self.row_cost = 25 + order * (1 + order / 10)
        self.series: SetSeries | None = None

    @property
    @abstractmethod
    def cohort(self) -> Cohort:
        """The rows at the maximum, where their information is the identity."""

    @cached_property
    def _strata(self) -> tuple[Ints, Ints]:
        """The first set and the first row of each stratum, and then their numbers."""
        sets = np.append(np.flatnonzero(self.cohort.opening), len(self.cohort.opening))
        return sets, self.cohort.exit.searchsorted(sets)

    @cached_property
    def _spans(self) -> list[slice]:
        """The sets of each stratum that has a series."""
        sets, rows = self._strata
        if sets[-1] * (self.order + 1) * (self.order + 2) / 2 > MOST_COEFFICIENTS:
            return []
        return [slice(*sets[k : k + 2]) for k in np.flatnonzero(np.diff(rows) >= LEAST_STRATUM)]

    def unit_cost(self, sizes: Ints) -> Floats:
        stratum = self.rows / (len(self._strata[0]) - 1)
        exactly = 4 * np.minimum(sizes * stratum, self.rows) * self.row_cost
        by_series = sizes * (6e3 + 60.0 * self.width) if self._spans else np.inf
        return np.asarray(np.minimum(by_series, exactly))

    def _as_sums(self, logliks: Floats, grams: Floats) -> Sums:
        matrices = np.ascontiguousarray(grams[:, :-1, :-1]).reshape(len(grams), -1)
        return Sums(logliks, grams[:, :-1, -1].copy(), matrices)

    def slopes(self) -> Floats:
        return self.cohort.rows[:, :-1]

    def totals(self, points: Floats, job: Job) -> Sums:
        deviances, grams = self.cohort.evaluate(points, None, job)
        return self._as_sums(-deviances / 2, grams)

    def rest(self, units: Members, points: Floats, whole: Sums, job: Job) -> Sums:
        cohort, (sets, rows) = self.cohort, self._strata
        if len(sets) <= 3:  # then one pass over the other rows is quicker
            return self._as_sums(whole.logliks, cohort.evaluate(points, units, job)[1])
        owners, places = np.divmod(
            np.sort(units.owners * self.rows + cohort.places[units.rows]), self.rows
        )
        strata = rows.searchsorted(places, "right") - 1
        firsts = np.flatnonzero(np.diff(owners * len(sets) + strata, prepend=-1))
        skipped, offsets = places - rows[strata], np.append(firsts, len(places))
        owners, strata = owners[firsts], strata[firsts]
        grams, costs = np.zeros((len(units), *(self.order + 1,) * 2)), np.diff(rows)[strata]
        for batch in job.batches("refitting", len(strata), 500 + 2 * self.row_cost * costs):
            self._by_strata.add_losses(
                np.ascontiguousarray(points), owners[batch], strata[batch], sets, rows, skipped,
                offsets[batch.start :], grams,
            )  # fmt: skip
        return whole.less(self._as_sums(whole.logliks, grams))

    @cached_property
    def _by_strata(self) -> kernel.Cohort:
        """The cohort with the sets of each stratum numbered from 0."""
        cohort, (sets, rows) = self.cohort, self._strata
        firsts = np.repeat(sets[:-1], np.diff(rows))
        entry, exit = cohort.entry - firsts, cohort.exit - firsts
        return kernel.Cohort(
            cohort.rows, cohort.weights, entry, exit, cohort.event, cohort.opening, cohort.efron
        )

    def rough_rest(
        self, units: Members, points: Floats, whole: Sums, moves: Floats, job: Job
    ) -> tuple[Sums, Floats]:
        if not self._spans:
            unknown = np.full((len(units), *(self.order + 1,) * 2), np.nan)
            return self._as_sums(whole.logliks, unknown), np.full(len(units), np.inf)
        self.series = self.series or SetSeries(self.cohort, self._spans, job)
        grams, errors = self.series.of_units(units, points, moves)
        return whole.less(self._as_sums(whole.logliks, grams)), errors


class CoxSums(CohortSums):
    def __init__(self, cohort: Cohort) -> None:
        super().__init__(cohort.count, cohort.rows.shape[1] - 1)
        self._cohort = cohort

    @property
    def cohort(self) -> Cohort:
        return self._cohort

    def refits(self, solved: Solved, units: Members) -> tuple[Refits, Bools]:
        return solved.without_variances(solved.inverses), self.rows - units.sizes > self.order
