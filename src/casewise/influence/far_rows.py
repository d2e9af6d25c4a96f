"""Added rows that lie so far from a fit that one step of Newton's method cannot measure them.

With a link function, one step moves a linear predictor by about 1 at most, however absurd it is.
Such a row is judged by its likelihood ratio against the fit, whose own error is taken as normal.
"""

from dataclasses import dataclass

import numpy as np

from casewise._runtime import Job, chunks
from casewise._types import Bools, Floats, Ints
from casewise.core.estimates import Estimates
from casewise.core.interface import FarRows, Model
from casewise.core.linked import LinkedRows
from casewise.influence.nulls.student import two_sided_tail
from casewise.influence.units import Units

HARMFUL_MOVE = 2.5  # standard errors of the fit
ABSURD = 15.0  # between a row's linear predictor and its response, on a logarithmic scale
# A Pearson residual is bounded below, so it misses a mean that is too high long before that.
TOO_HIGH, IMPLAUSIBLE_DEVIANCE = 4.0, 25.0
# A model's own arithmetic fails at an absurd mean if its weights or its draws grow with the mean.
# Those of the other families last until the mean is near overflow.
OVERFLOWING = {"gamma": 100.0, "inverse_gaussian": 100.0}
LOGARITHMIC = ("log", "logit", "probit", "cloglog")


@dataclass(frozen=True, eq=False)
class FarUnits:
    """The added units that have a far row. Each is measured by its furthest row."""

    places: Ints  # among the live units
    statistics: Floats  # chi-square with one degree of freedom, if the model is true
    p_values: Floats
    steps: Floats  # how far the row moves the fit, in standard errors
    leverages: Floats  # with the weight that the row has once the fit has moved
    overflowing: Bools  # whether the model cannot measure or simulate the unit by itself

    def take_over(self, distances: Floats) -> None:
        """Mark as overflowing, in place, the units to which one step gives no positive distance."""
        seen = self.statistics > 0
        self.overflowing[seen & ~(distances > 0)] = True
        # A mean that underflows leaves no information, and its Pearson residual has no bound.
        self.statistics[seen & (distances == 0)] = np.inf

    def seen_by(self, contrasts: Floats | None) -> "FarUnits":
        """Drop the evidence of any far row that has no bearing on these contrasts."""
        if contrasts is None:
            return self
        along = np.linalg.norm(self.steps @ contrasts, axis=1) / np.linalg.norm(contrasts, 2)
        seen = along > 1e-11 * np.linalg.norm(self.steps, axis=1)
        bounds = np.where(seen, self.statistics, 0.0), np.where(seen, self.p_values, 1.0)
        return FarUnits(self.places, *bounds, self.steps, self.leverages, self.overflowing)


def far_units(model: Model, units: Units, added: Estimates, job: Job) -> FarUnits | None:
    """Find the units with a far row. Return None if there is none, or the model cannot tell."""
    members = units.whole()
    if not added.converged or added.coordinates.resid_norm == 0:
        return None
    if (found := model.far_rows()) is not None:
        places = np.flatnonzero(np.isin(members.rows, found.rows))
        lines = found.rows.searchsorted(members.rows[places])
        found = found.take(lines)._replace(rows=places)
    elif (found := _far_by_link(model, members.rows, job)) is None:
        return None
    places, statistics, tested, steps, leverages, overflowing = found
    owners = members.owners[places]
    far = np.lexsort([-statistics, ~overflowing, owners])
    if not len(far := far[np.unique(owners[far], return_index=True)[1]]):
        return None
    tails = two_sided_tail(np.minimum(tested[far], 1e100), added.df)
    p_values = np.minimum(tails * units.sizes[owners[far]], 1.0)
    return FarUnits(
        owners[far], statistics[far], p_values, steps[far], leverages[far], overflowing[far]
    )


def _far_by_link(model: Model, among: Ints, job: Job) -> FarRows | None:
    """Find the far rows of a model with a link, as places among these rows."""
    parts = []
    for part in chunks(len(among)):
        if (rows := model.linked_rows(among[part], job)) is None:
            return None
        parts.append(part.start + _doubtful(rows))
    if not parts or not len(doubtful := np.concatenate(parts)):
        return None
    rows = model.linked_rows(among[doubtful], job)
    assert rows is not None
    errors = _error_variances(rows)
    totals = np.maximum(errors + rows.effect_variances, 1e-300)
    moves, statistics = rows.compromise(totals)
    steps = rows.design * (rows.error * moves / totals)[:, None]
    distances, overflowing = np.einsum("ij,ij->i", steps, steps), _overflowing(rows)
    # Where the row's own error outweighs the fit's, the family's tail is the better judge.
    harmful = (distances > HARMFUL_MOVE**2) & (2 * distances > statistics)
    # An absurd row is held to the fit as it stands, so that a worse one never looks better.
    absurd = _absurd(rows) | overflowing & rows.is_inner_count
    tested = np.where(absurd, rows.compromise(rows.effect_variances)[1], statistics)
    if not (far := harmful | absurd | overflowing).any():
        return None
    weights = np.fmin(rows.information(rows.eta + moves), 1e100)  # a mean on its edge has no limit
    leverages = errors * weights / (1 + weights * rows.effect_variances)
    return FarRows(doubtful, statistics, tested, steps, leverages, overflowing).take(far)


def _error_variances(rows: LinkedRows) -> Floats:
    """Return the variance of each row's estimated linear predictor."""
    return np.asarray(rows.error**2 * np.einsum("ij,ij->i", rows.design, rows.design))


def _doubtful(rows: LinkedRows) -> Ints:
    """Find the rows that may be far. Its score and its deviance both bound a row's move."""
    deviances = rows.deviances(rows.eta)
    with np.errstate(all="ignore"):
        most = np.fmin(_error_variances(rows) * rows.scores(rows.eta) ** 2, deviances)
    return np.flatnonzero((most > HARMFUL_MOVE**2) | np.isinf(deviances) | _absurd(rows))


def _absurd(rows: LinkedRows) -> Bools:
    excess = rows.eta - rows.at_responses()
    distant = (excess > TOO_HIGH) | (excess < -ABSURD)
    distant &= rows.deviances(rows.eta) > IMPLAUSIBLE_DEVIANCE
    return np.asarray(distant & (rows.family.link in LOGARITHMIC))


def _overflowing(rows: LinkedRows) -> Bools:
    excess, family = rows.eta - rows.at_responses(), rows.family
    too_high = (excess > OVERFLOWING.get(family.name, ABSURD)) & (family.link == "log")
    return np.asarray(too_high | np.isinf(rows.deviances(rows.eta)))
