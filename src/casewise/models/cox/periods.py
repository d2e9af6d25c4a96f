"""Removing what all the covariates of a Cox model share as a function of time.

A period is a longest run of risk sets in which each set shares a row with the next. The baseline
hazard absorbs any constant that is added to the rows of one period, so the fit cannot see it. A
simulated history could, when it outlives its last row and carries that row into a later period.
"""

from dataclasses import replace

import numpy as np

from casewise._grouping import Members
from casewise._kernels.survival import cox_draws
from casewise._types import Bools, Floats, Ints
from casewise.models.cox.cohort import Cohort

MEDIAN_STEPS = 8  # each one divides the pull of a gross row by about the number of rows


def in_time(cohort: Cohort, units: Members) -> Ints:
    """Return the places of each unit's rows in the cohort, in the order of their starts."""
    assert cohort.times is not None
    places = cohort.places[units.rows]
    return places[np.lexsort([cohort.times[places, 0], units.owners])]


def without_time_trend(cohort: Cohort, subjects: Members | None) -> tuple[Cohort, Bools]:
    """Return an equivalent cohort with no shared trend, and the sets at which all histories end.

    Where `subjects` go on from one period to the next, the typical one's covariates stay the same.
    Where none does, nothing relates the two periods, so a history ends with the first.
    """
    opening = cohort.opening.view(bool)
    ends = np.append(opening[1:], True)
    if cohort.times is None:
        return cohort, ends
    at_risk, count = cohort.entry < cohort.exit, len(opening)
    entered = np.bincount(cohort.entry[at_risk] + 1, minlength=count)
    in_next_set = np.cumsum(entered - np.bincount(cohort.exit[at_risk], minlength=count))
    breaks = (in_next_set == 0) & ~opening
    if not (breaks & ~ends).any():
        return cohort, ends
    last_sets = np.flatnonzero(breaks | ends)
    periods = last_sets.searchsorted(cohort.exit)
    centres = _spatial_medians(cohort.rows[at_risk], periods[at_risk], len(last_sets))
    rows, unlinked = cohort.rows - centres[periods], np.ones(len(last_sets), bool)
    if subjects is not None:
        places = in_time(cohort, subjects)
        places, owners = places[at_risk[places]], subjects.owners[at_risk[places]]
        earlier, later = places[:-1], places[1:]
        crossing = (np.diff(owners) == 0) & (periods[later] == periods[earlier] + 1)
        crossing &= ~ends[last_sets[periods[earlier]]]
        earlier, later = earlier[crossing], later[crossing]
        unlinked[periods[later]] = False
        trend = _spatial_medians(rows[later] - rows[earlier], periods[later], len(last_sets))
        cox_draws.running_sums(trend, unlinked.view(np.uint8))
        rows -= trend[periods]
    rows[~at_risk] = 0.0
    ends[last_sets[:-1][unlinked[1:]]] = True
    return replace(cohort, rows=rows), ends


def _spatial_medians(rows: Floats, owners: Ints, count: int) -> Floats:
    """Return the centre of each owner's rows [x eta] by Weiszfeld's steps, or 0 if it has none.

    A mean would follow a miscoded value, and a median of each column would depend on their order.
    """
    weights = np.ones(len(rows))
    for _ in range(MEDIAN_STEPS):
        totals = np.maximum(np.bincount(owners, weights, count), 1e-300)
        sums = [np.bincount(owners, weights * column, count) for column in rows.T]
        centres = np.column_stack(sums) / totals[:, None]
        weights = 1 / (np.linalg.norm((rows - centres[owners])[:, :-1], axis=1) + 1e-6)
    return centres
