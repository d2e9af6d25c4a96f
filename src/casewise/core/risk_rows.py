"""The rows of a Cox model, whose refits can be bounded without running them.

The partial likelihood has a term for each event, which shares that event among the rows at risk.
Under Efron's rule, the terms of tied events take growing fractions off those events' own risks.
Every array here has its rows, or its terms, along the last axis.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from casewise._grouping import Members
from casewise._types import Floats, Ints


@dataclass(frozen=True, eq=False)
class RiskRows:
    """The rows in order of `stop`. A change d in the coordinates adds d @ `design` to `eta`."""

    design: Floats
    eta: Floats
    weights: Floats
    first: Ints  # each row is at risk in the terms from `first` up to, but not in, `stop`
    stop: Ints
    events: Ints  # the row of each term's event
    efron: bool
    places: Ints  # of the model's rows among these

    @cached_property
    def _ties(self) -> tuple[Ints, Ints]:
        """The first term of each set of tied events, and the number of its terms."""
        starts = np.flatnonzero(np.diff(self.stop[self.events], prepend=-1))
        return starts, np.diff(starts, append=len(self.events))

    @cached_property
    def tied(self) -> Ints:
        """The number of events at each term's time."""
        return np.repeat(self._ties[1], self._ties[1])

    @cached_property
    def fractions(self) -> Floats:
        return (np.arange(len(self.events)) - np.repeat(*self._ties)) / self.tied * self.efron

    def over_ties(self, values: Floats, combine: np.ufunc = np.add) -> Floats:
        """Give each term the sum, or another combination, of the values at its time."""
        starts, counts = self._ties
        if len(starts) == len(self.events):
            return values
        return np.repeat(combine.reduceat(values, starts, axis=-1), counts, axis=-1)

    @cached_property
    def term_weights(self) -> Floats:
        return self.over_ties(self.weights[self.events]) / self.tied

    def at_events(self, values: Floats) -> Floats:
        """Give each row with an event its weight times the mean of the values at that time."""
        result = np.zeros((*values.shape[:-1], len(self.eta)))
        result[..., self.events] = self.over_ties(values) * (self.weights[self.events] / self.tied)
        return result

    @cached_property
    def _has_late_rows(self) -> bool:
        return bool(self.first.any())

    @cached_property
    def has_fractions(self) -> bool:
        return bool(self.fractions.any())

    @cached_property
    def _last_ones(self) -> Ints:
        """The count, less one, of the rows that stop after each term."""
        return len(self.stop) - 1 - self.stop.searchsorted(np.arange(len(self.events)), "right")

    def term_sums(self, values: Floats) -> Floats:
        """Sum the rows' values over each term's risk set."""
        sums = np.cumsum(values[::-1])[self._last_ones]
        if self._has_late_rows:
            sums -= np.cumsum(np.bincount(self.first, values, len(sums) + 1)[:0:-1])[::-1]
        if self.has_fractions:
            sums -= self.fractions * self.over_ties(values[self.events])
        return sums

    def row_sums(self, values: Floats) -> Floats:
        """Sum the terms' values over each row's time at risk."""
        passed = np.append(0, np.cumsum(values))
        sums = passed[self.stop] - passed[self.first] if self._has_late_rows else passed[self.stop]
        if self.has_fractions:
            sums[self.events] -= self.over_ties(self.fractions * values)
        return np.asarray(sums)

    @cached_property
    def _levels(self) -> list[tuple[int, Ints]]:
        """Each power of two, with the rows whose terms are covered by two runs of that length."""
        levels = np.frexp(self.stop - self.first)[1] - 1
        return [(1 << level, np.flatnonzero(levels == level)) for level in range(levels.max() + 1)]

    def row_maxima(self, values: Floats) -> Floats:
        """Return the largest of the terms' values in each row's time at risk, or -inf if none."""
        if not self._has_late_rows:
            return np.maximum.accumulate(np.append(-np.inf, values))[self.stop]
        maxima = np.full(len(self.eta), -np.inf)
        for run, rows in self._levels:
            maxima[rows] = np.maximum(values[self.first[rows]], values[self.stop[rows] - run])
            values = np.maximum(values[:-run], values[run:])
        return maxima

    def term_maxima(self, values: Floats) -> Floats:
        """Return the largest of the rows' values in each term's risk set."""
        maxima = np.full(len(self.events), -np.inf)
        for run, rows in reversed(self._levels):
            maxima[run:] = np.maximum(maxima[run:], maxima[:-run])
            np.maximum.at(maxima, self.first[rows], values[rows])
            np.maximum.at(maxima, self.stop[rows] - run, values[rows])
        return maxima

    def most_at_risk(self, units: Members) -> Ints:
        """Count the most rows that each unit has in one risk set."""
        shifts = units.owners * (len(self.events) + 1)
        first, stop = (np.sort(shifts + ends[units.rows]) for ends in (self.first, self.stop))
        at_risk = np.arange(1, len(first) + 1) - stop.searchsorted(first, "right")
        return np.asarray(np.maximum.reduceat(at_risk, units.offsets[:-1]).clip(0))


class RiskShares:
    """Each row's share of each term's risk, after a change in the coefficients."""

    def __init__(self, rows: RiskRows, change: Floats) -> None:
        self.rows, self.risks = rows, rows.weights * np.exp(rows.eta + change @ rows.design)
        self.risks[rows.first == rows.stop] = 0
        self.totals = rows.term_sums(self.risks)
        self.hazards = rows.term_weights / self.totals

    @property
    def noise(self) -> float:
        """Bound the rounding in the running sums of values up to 1, over all the terms or rows."""
        total = float(self.risks.sum())
        if not self.totals.min() > 1e-12 * total:
            return np.inf
        return 1e-14 * total * float(self.hazards.sum())

    def means(self, values: Floats) -> Floats:
        """Average the rows' values in each term."""
        if values.ndim == 2:
            return np.array([self.means(one) for one in values]).reshape(-1, len(self.totals))
        return self.rows.term_sums(self.risks * values) / self.totals

    def expected(self, values: Floats | float) -> Floats:
        """Sum the terms' values for each row, weighted by the events that it expects in them."""
        if isinstance(values, np.ndarray) and values.ndim == 2:
            return np.array([self.expected(one) for one in values]).reshape(-1, len(self.risks))
        return self.risks * self.rows.row_sums(self.hazards * values)
