"""A single row's score and information in a Cox model, with no matrix for any row.

A row's information is a weighted sum of g g' over its risk sets, where g is its x less a set's
mean. Those means differ little, so the information is nearly q q', with q along the mean of g.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from casewise._kernels.survival import cox_rows
from casewise._types import Floats, Ints
from casewise.models.cox.cohort import RiskSets


def dots(first: Floats, second: Floats) -> Floats:
    return np.asarray(np.einsum("ij,ij->i", first, second))


@dataclass(frozen=True, eq=False)
class RowTerms:
    """Some rows' terms. A row's information is q q' and a remainder, whose trace is known."""

    scores: Floats
    axes: Floats  # each row's q
    leverages: Floats
    series_errors: Floats  # relative, from the series in the row's share of the risk, and rounding

    @cached_property
    def along(self) -> Floats:
        """The part of each leverage that is q'q."""
        return dots(self.axes, self.axes)

    @property
    def errors(self) -> Floats:
        """A bound on the relative error of a step that takes q q' for the information."""
        with np.errstate(all="ignore"):
            errors = self.series_errors + np.abs(self.leverages - self.along)
            return np.asarray(errors / np.maximum(1 - self.leverages, 0))

    def steps(self, scores: Floats) -> Floats:
        return scores + self.axes * (dots(self.axes, scores) / (1 - self.along))[:, None]


class RowSums:
    """The running sums that give any row's terms, in some directions or else in all."""

    def __init__(self, sets: RiskSets, directions: Floats | None = None) -> None:
        self.sets, self.directions = sets, directions
        means = sets.means if directions is None else sets.means @ directions
        self.compiled = cox_rows.RunningSums(sets.table, means, sets.cohort.opening)

    def terms(self, rows: Ints) -> RowTerms:
        """Find the terms of these rows of the model."""
        cohort, places = self.sets.cohort, self.sets.cohort.places[rows]
        x, residuals = cohort.rows.take(places, axis=0), self.sets.residuals[0].take(rows, axis=0)
        x, scores = np.ascontiguousarray(x[:, :-1]), residuals[:, :-1] * residuals[:, -1:]
        if self.directions is not None:
            x, scores = x @ self.directions, scores @ self.directions
        of_cohort = self.sets.risks, cohort.weights, cohort.event, cohort.entry, cohort.exit
        return RowTerms(scores, *self.compiled.terms(x, scores, places, *of_cohort))
