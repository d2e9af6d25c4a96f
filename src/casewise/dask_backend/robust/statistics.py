"""Compute each unit's statistic against a fit, in one pass over the table."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from casewise._grouping import Members
from casewise._runtime import Job
from casewise._types import Bools, Floats, Ints
from casewise.core.estimates import Estimates
from casewise.core.interface import Model, WhitenedModel
from casewise.dask_backend.diagnostics import PartitionedUnits, PartitionUnits
from casewise.dask_backend.graph import Parts
from casewise.dask_backend.robust.split import PartitionSplit, TrimmedFit, split_at
from casewise.influence.nulls.law import ScreeningTask, ScreenOptions
from casewise.influence.nulls.peers import Peers, RowKurtosis
from casewise.influence.report import Lazy
from casewise.influence.robust.clean import FewDraws, model_p_values
from casewise.influence.robust.rule import Anchors, border_at
from casewise.influence.robust.screening import with_hidden_shifts
from casewise.influence.robust.split import Side, Split, or_in_one_direction
from casewise.influence.robust.statistics import overall, statistics
from casewise.influence.robust.trend import covariate
from casewise.influence.robust.unit_values import UnitValues

LOCAL_ROUNDS = 3
STREAMS_APART = 2**40  # more than any table's rows


class Statistics(NamedTuple):
    """The `UnitStatistics` of one partition's live units, and what the result needs besides."""

    inside: Bools
    overall: Floats
    raised: Floats
    asked: Floats  # like `raised`, but about the contrasts
    most: Floats  # the largest p-value allowed to a unit whose statistic was raised far
    by_model: Floats  # the model's own p-value where that may keep a unit in the fit; elsewhere 0
    fitted: Floats

    def model_p_values(self, chosen: Bools) -> Floats:
        return np.where(chosen, self.by_model, 0)


def counts_inside(part: Statistics) -> list[int]:
    """Count a partition's live units, and those of them that are inside the fit."""
    return [len(part.inside), int(np.count_nonzero(part.inside))]


class _PlacedPeers(FewDraws):
    """Numbers each unit's random stream by its place in the table, however the table is cut."""

    def __init__(self, model: Model, positions: Ints) -> None:
        super().__init__(model, STREAMS_APART)
        self.positions = positions

    def ranks(self, cd: Floats) -> Ints:
        return self.positions

    def others_kurtosis(
        self, model: WhitenedModel, kurtosis: RowKurtosis, units: Members, spans: Floats, job: Job
    ) -> Floats:
        """Return zeros, as only the p-values are read and they do not depend on this."""
        return np.zeros(len(units))


@dataclass(frozen=True, eq=False)
class _PlacedSide(Side):
    positions: Ints  # of all the live units

    def task(self, settings: ScreenOptions, job: Job, peers: Peers | None = None) -> ScreeningTask:
        return super().task(settings, job, _PlacedPeers(self.model, self.positions[self.chosen]))


def _of_split(
    split: Split, positions: Ints, fitted: Floats, settings: ScreenOptions, trims: bool, job: Job
) -> Statistics:
    about_all = asked = split.statistics(overall(settings), job)
    if settings.contrasts is not None:
        asked = split.statistics(settings, job)
    unbounded: dict[str, Lazy] = {"p_value": np.full(len(about_all), np.inf).view}
    asked, bounds = with_hidden_shifts(split, asked, unbounded, settings, job)
    raised = asked
    if settings.contrasts is not None:
        raised = or_in_one_direction(split, about_all, ~split.inside, None, job)
    sides = [_PlacedSide(s.chosen, s.model, s.units, s.added, positions) for s in split.sides]
    far = (about_all > border_at()) & trims
    by_model = model_p_values(replace(split, sides=tuple(sides)), far, overall(settings), job)
    return Statistics(split.inside, about_all, raised, asked, bounds["p_value"](), by_model, fitted)


def _of_none() -> Statistics:
    return Statistics(np.zeros(0, bool), *np.zeros((6, 0)))


def _at_fit(settings: ScreenOptions, trims: bool, local: PartitionUnits, job: Job) -> Statistics:
    local = cast(PartitionSplit, local)
    if local.split is None or local.full is None:
        return _of_none()
    fitted = covariate(local.full, local.units, by_size=False)
    assert fitted is not None
    return _of_split(local.split, local.positions[local.units.live], fitted, settings, trims, job)


def statistics_at(
    units: PartitionedUnits, fit: TrimmedFit, settings: ScreenOptions, trims: bool
) -> Parts:
    """Return each partition's `Statistics` against a fit.

    `trims` says whether they may yet decide which units leave, which needs the model's own
    p-values.
    """
    return fit.both_sides(units).persisted("clean fit", partial(_at_fit, settings, trims))


def _against_rival(
    settings: ScreenOptions, local: PartitionUnits, job: Job, tested: Bools, part: Statistics
) -> Statistics:
    split = cast(PartitionSplit, local).split
    if split is None or not tested.any():
        return part
    side, both = split.sides[-1].among(tested), (part.overall.copy(), part.asked.copy())
    for values, options in zip(both, (overall(settings), settings), strict=True):
        values[tested] = statistics(side.task(options, job))
    return part._replace(overall=both[0], asked=both[1])


def statistics_with_rival(
    units: PartitionedUnits,
    anchors: Anchors[TrimmedFit],
    at_fit: UnitValues,
    settings: ScreenOptions,
) -> UnitValues:
    """Replace the tested anchors' statistics by those of adding them to the rival fit."""
    if anchors.rival is None or anchors.tested is None:
        return at_fit
    work = partial(_against_rival, settings)
    return anchors.rival.both_sides(units).persisted("clean fit", work, anchors.tested, at_fit)


def _as_added(
    start: Estimates, settings: ScreenOptions, local: PartitionUnits, job: Job
) -> Statistics:
    model, units = local.model, local.units
    if model is None or not len(units.live):
        return _of_none()

    def added(inside: Bools) -> Split:
        sides = split_at(model, units, inside, start, job)[0].sides
        outside = np.zeros(len(inside), bool)
        return Split(outside, start, tuple(replace(side, added=start) for side in sides))

    split = added(np.ones(len(units.live), bool))
    # A row is taken given its cluster's others. An outlier swamps those, until it is set aside.
    for _ in range(0 if model.separates(units.whole()) else LOCAL_ROUNDS):
        split = added(~(split.statistics(settings, job) > border_at()))
    return _of_split(split, local.positions[units.live], np.zeros(0), settings, True, job)


def statistics_as_added(
    units: PartitionedUnits, start: Estimates, settings: ScreenOptions
) -> Parts:
    """Return each partition's `Statistics`, with every unit added to the fit of a sample."""
    return units.persisted("clean fit", partial(_as_added, start, overall(settings)))
