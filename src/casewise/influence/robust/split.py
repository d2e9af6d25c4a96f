"""The units inside a fit and outside it, each with the model that measures them."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from casewise._grouping import Members
from casewise._runtime import Job
from casewise._types import Array, Bools, Bytes, Floats, Ints
from casewise.core.estimates import Estimates
from casewise.core.interface import Model
from casewise.influence.contrasts import basis_for
from casewise.influence.nulls.law import ScreeningTask, ScreenOptions
from casewise.influence.nulls.peers import Peers
from casewise.influence.robust.statistics import (
    LARGEST,
    is_wide_with_one_direction,
    may_hide_a_direction,
    near_normal_scores,
    single_rows_of,
    statistics,
    whitened_rows,
)
from casewise.influence.screening import LEAST_CHUNK, measure
from casewise.influence.units import Units


@dataclass(frozen=True, eq=False)
class Side:
    """Some units that are all deleted from their model, or all `added` to a fit."""

    chosen: Bools  # among all the live units
    model: Model
    units: Units
    added: Estimates | None
    # The last measures about all the coefficients, which the final screen need not find again.
    kept: list[tuple[Bytes, ScreeningTask]] = field(default_factory=list, init=False)

    @property
    def count(self) -> int:
        return len(self.units.live)

    def task(self, settings: ScreenOptions, job: Job, peers: Peers | None = None) -> ScreeningTask:
        peers = peers or Peers(self.model, len(self.chosen))
        measures = measure(self.model, self.units, settings, peers, job, self.added)
        if settings.contrasts is None and self.count <= LEAST_CHUNK:
            self.kept[:] = [measures]
        return measures[1]

    def rows(self, job: Job) -> Floats:
        rows, index = whitened_rows(self.model, self.units.whole(), job)
        return rows[index]

    def among(self, chosen: Bools) -> "Side":
        places = np.flatnonzero(chosen[self.chosen])
        return replace(self, chosen=chosen & self.chosen, units=self.units.among(places))


@dataclass(frozen=True, eq=False)
class Split:
    inside: Bools
    estimates: Estimates
    sides: tuple[Side, ...]  # none is empty

    @classmethod
    def whole(cls, model: Model, units: Units) -> "Split":
        inside = np.ones(len(units.live), bool)
        return cls(inside, model.as_estimates(), (Side(inside, model, units, None),))

    @classmethod
    def of(
        cls, model: Model, units: Units, inside: Bools, clean: Model, estimates: Estimates, job: Job
    ) -> "Split":
        """Split the units, given the model `clean` of the fit's rows at its `estimates`."""
        known = known_rows(model, units, inside)
        sides = (
            [Side(inside, clean, _renumbered(units, inside, known), None)] if inside.any() else []
        )
        if not inside.all():
            sides.append(added_side(model, units, ~inside, estimates, known, job))
        return cls(inside, estimates, tuple(sides))

    def joined(self, values: Callable[[Side], Array]) -> Array:
        by_side = [values(side) for side in self.sides]
        if len(by_side) == 1:
            return by_side[0]
        joined = np.empty((len(self.inside), *by_side[0].shape[1:]), by_side[0].dtype)
        for side, of_side in zip(self.sides, by_side, strict=True):
            joined[side.chosen] = of_side
        return joined

    def joined_among(self, chosen: Bools, values: Callable[[Side], Array]) -> Array:
        sides = [side.among(chosen) for side in self.sides if (side.chosen & chosen).any()]
        some = tuple(replace(side, chosen=side.chosen[chosen]) for side in sides)
        return Split(self.inside[chosen], self.estimates, some).joined(values)

    def statistics(self, settings: ScreenOptions, job: Job) -> Floats:
        return self.joined(lambda side: statistics(side.task(settings, job)))


def rows_of(units: Units, chosen: Bools) -> Ints:
    """Return the chosen units' rows in ascending order."""
    if units.members is None:
        return np.flatnonzero(chosen)
    return np.sort(units.members.rows[np.repeat(chosen, units.members.sizes)])


def known_rows(model: Model, units: Units, inside: Bools) -> Bools:
    """Mark the rows of the fit to the units inside. A row that is in no unit is in every fit."""
    known = np.ones(model.n_obs, bool)
    known[rows_of(units, ~inside)] = False
    return known


def _renumbered(units: Units, chosen: Bools, rows: Bools) -> Units:
    """Return the chosen units, numbered for a model that holds only the marked rows."""
    if units.members is None:
        count = int(np.count_nonzero(chosen))
        return Units(
            units.noun, units.name, None, np.zeros(count, np.uint8), np.arange(count), None
        )
    some = units.among(np.flatnonzero(chosen))
    assert some.members is not None
    places = np.cumsum(rows, dtype=np.intp) - 1
    return replace(some, members=Members(places[some.members.rows], some.members.offsets))


def added_side(
    model: Model, units: Units, chosen: Bools, estimates: Estimates, known: Bools, job: Job
) -> Side:
    """Condition each chosen unit on the `known` rows alone, so that no outlier swamps another."""
    some = units.among(np.flatnonzero(chosen))
    if model.separates(some.whole()):
        rows = np.zeros(len(known), bool)
        rows[some.whole().rows] = True
        held = model.evaluate_at(estimates, np.flatnonzero(rows), job)
        return Side(chosen, held, _renumbered(units, chosen, rows), estimates)
    held = model.evaluate_at(estimates, np.arange(len(known)), job)
    return Side(chosen, held.given(known, job), some, estimates)


def standard_scores(split: Split, chosen: Bools, contrasts: Floats | None, job: Job) -> Floats:
    """Return the chosen units' scores on each axis of the fit, scaled to variance 1.

    Axis j belongs to coefficient j, given the earlier ones. A score is NaN where the unit has no
    information on the axis.
    """
    basis, divisor = basis_for(split.estimates, contrasts), split.estimates.scale.divisor
    p = split.estimates.scale.rank

    def of_side(side: Side) -> Floats:
        in_rows = side.added is None and is_wide_with_one_direction(side.model, side.units)
        batches = job.batches("scoring", side.count, 1e3 + 30.0 * (p if in_rows else p * p))
        return np.concatenate([_standard_scores(side, batch, basis, job) for batch in batches])

    return np.asarray(split.joined_among(chosen, of_side) * np.sqrt(divisor))


def or_in_one_direction(
    split: Split, usual: Floats, chosen: Bools, contrasts: Floats | None, job: Job
) -> Floats:
    """Raise the chosen units' statistics to their largest squared score, less the cost of choosing.

    In a large cluster's distance the slopes outweigh the intercept, and would hide its shift.
    """
    if not chosen.any() or not any(
        may_hide_a_direction(side.model, side.units) for side in split.sides
    ):
        return usual
    squares, raised = standard_scores(split, chosen, contrasts, job) ** 2, usual.copy()
    largest = np.fmax.reduce(squares, axis=1) - 2 * np.log(squares.shape[1])
    raised[chosen] = np.where(largest > usual[chosen], np.minimum(largest, LARGEST), usual[chosen])
    return raised


def _standard_scores(side: Side, batch: slice, basis: Floats | None, job: Job) -> Floats:
    with np.errstate(all="ignore"):  # a unit that overflows has no say on any axis
        model, units = side.model, side.units.part(batch)
        if side.added is None and is_wide_with_one_direction(model, side.units):
            rows = single_rows_of(model, units, job)
            axes = rows[:, :-1] if basis is None else rows[:, :-1] @ basis
            scores, direct = axes * rows[:, -1:], axes**2
            absorbed = direct * (rows[:, :-1] ** 2).sum(axis=1, keepdims=True)
        else:
            scores, seen = near_normal_scores(model, units, job)
            if basis is not None:
                scores, seen = scores @ basis, seen @ basis
            direct = np.einsum("uii->ui", seen) if basis is None else (seen * basis).sum(axis=1)
            absorbed = np.einsum("uij,uij->uj", seen, seen)
        variances = direct - absorbed if side.added is None else direct + absorbed
        informed = variances > 1e-9 * np.maximum(direct, 1e-3 * direct.max(axis=1, keepdims=True))
        return np.asarray(scores / np.sqrt(np.where(informed, variances, np.nan)))
