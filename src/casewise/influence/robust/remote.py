"""Test whether the remote values of a sample do harm.

A row with a miscoded covariate can disagree with the other rows no more significantly than their
own slope differs from zero, and a heavy tail would excuse that. So a remote value that moves the
fit is also held to the chance that a sound value lies so far out. Rows that share one remote value
are tested together, because they mask each other. One that agrees with the fit is an ordinary point
of high leverage.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from casewise._grouping import Members, members_of, offsets_of
from casewise._runtime import Job
from casewise._types import Array, Bools, Floats, Ints
from casewise.core.capabilities import Capability
from casewise.core.estimates import Estimates
from casewise.core.extremes import RemoteValues
from casewise.core.interface import BaseModel, Model
from casewise.influence.batches import each_alone
from casewise.influence.far_rows import HARMFUL_MOVE
from casewise.influence.nulls.law import ScreenOptions
from casewise.influence.nulls.peers import Peers
from casewise.influence.nulls.student import two_sided_tail
from casewise.influence.robust.law import RobustLaw
from casewise.influence.robust.refit import MemoryRefitter, fit_without
from casewise.influence.robust.split import Side, Split, rows_of
from casewise.influence.robust.statistics import overall, statistics
from casewise.influence.robust.unit_values import InMemory, only_part
from casewise.influence.screening import null_summary
from casewise.influence.units import Units

MOST_REFITS = 3  # that confirm a striking value to be harmless
CONFIRMED = 1e-3  # the p-value that a value which is not striking needs by a law that is not normal
DIGITS_LOST = 1e7  # the ratio of a value whose square leaves the other rows no digits
TINY = float(np.finfo(float).tiny)


@dataclass(frozen=True, eq=False)
class Harm:
    """The remote values that move a fit, with the evidence against each."""

    values: RemoteValues
    statistics: Floats  # of all the rows that share the value
    moves: Floats  # the squared distance by which those rows move the fit, in its errors
    stepped: Bools  # whether one step found the harm, so that the model's own law applies
    sets: Side | None  # the rows of each such value as a unit, in the order of `values.ties`

    def with_striking_of(self, other: "Harm") -> "Harm":
        """Add the striking values that another test found harmful, for the robust null alone."""
        added = other.values.is_striking & ~np.isin(other.values.rows, self.values.rows)
        rows, columns, values, evidence, moves = (
            np.append(ours, others[added])
            for ours, others in zip(self._arrays(), other._arrays(), strict=True)
        )
        order = np.argsort(rows)
        every = RemoteValues(self.values.extent, rows, columns, values).take(order)
        return Harm(every, evidence[order], moves[order], np.zeros(len(order), bool), None)

    def _arrays(self) -> tuple[Array, ...]:
        return (
            self.values.rows,
            self.values.columns,
            self.values.values,
            self.statistics,
            self.moves,
        )

    def robust_p_values(self, law: RobustLaw, count: int) -> Floats:
        """Return the chance that one of `count` sound units is so remote and so far off the fit."""
        chances = two_sided_tail(self.statistics, law.estimates.df)
        if law.tail is not None:
            chances = np.maximum(chances, law.tail(self.statistics))
        # A Cauchy tail is the heaviest that a sound column is taken to have.
        numbers, counts = self.values.ties()
        as_remote = np.minimum(counts[numbers] / count, 1) / self.values.ratios
        return np.maximum(chances * as_remote, TINY)

    def model_p_values(
        self, model: BaseModel, settings: ScreenOptions, count: int, job: Job
    ) -> Floats:
        """Test the rows that share each value by the model's own law, as one of `count` units.

        A lone row whose deletion is exact needs no other test, and gets infinity.
        """
        # No sound value moves a fit further than the fit's own error, which is near normal.
        by_move = two_sided_tail(self.moves, max(model.scale.df, 1))
        p_values = np.where(self.values.is_striking, by_move, np.nan)
        if self.sets is not None:
            undrawn, peers = replace(settings, replicates=0), Peers(self.sets.model, count)
            by_law = null_summary(self.sets.task(undrawn, job, peers)).p_value
            by_law = by_law[self.values.take(self.stepped).ties()[0]]
            p_values[self.stepped] = np.fmin(p_values[self.stepped], by_law)
        is_masked = _may_hide(model, self.values) & ~np.isnan(p_values)
        return np.where(is_masked, np.maximum(p_values, TINY), np.inf)


def _may_hide(model: BaseModel, values: RemoteValues) -> Bools:
    """Mark all but the lone rows whose own p-value is exact, and has not lost its digits."""
    (numbers, counts), exact = values.ties(), model.null_law.is_exact
    exact &= model.can(Capability.EXACT_STEP)
    return np.asarray((counts[numbers] > exact) | (values.ratios > DIGITS_LOST))


def units_holding(units: Units, rows: Ints) -> tuple[Ints, Ints]:
    """Pair the units with the ascending rows that they hold, as places among each."""
    if units.members is None:
        return rows, np.arange(len(rows))
    held = np.flatnonzero(np.isin(units.members.rows, rows))
    owners = units.members.offsets.searchsorted(held, "right") - 1
    return owners, rows.searchsorted(units.members.rows[held])


def least_by_unit(units: Units, rows: Ints, values: Floats) -> Floats:
    """Give each unit the least value among these ascending rows, or infinity if it holds none."""
    least, (owners, places) = np.full(len(units.live), np.inf), units_holding(units, rows)
    with np.errstate(invalid="ignore"):  # a missing value stays missing
        np.minimum.at(least, owners, values[places])
    return least


def holding(units: Units, values: RemoteValues | None) -> Bools:
    """Mark the units that hold any of these values."""
    marks = np.zeros(len(units.live), bool)
    if values is not None and len(values.rows):
        marks[units_holding(units, values.rows)[0]] = True
    return marks


def holding_harm(units: Units, harm: Harm | None) -> Bools:
    return holding(units, None if harm is None else harm.values)


def sets_of_ties(suspects: RemoteValues, others: Ints | None = None) -> Units:
    """Make a unit of the rows that share each value, and one more of any `others`."""
    numbers, counts = suspects.ties()
    rows = suspects.rows[members_of(numbers, len(counts))[0].rows]
    if others is not None and len(others):
        rows, counts = np.append(rows, others), np.append(counts, len(others))
    status, live = np.zeros(len(counts), np.uint8), np.arange(len(counts))
    return Units("subset", "subset", None, status, live, Members(rows, offsets_of(counts)))


def _harm(
    suspects: RemoteValues,
    side: Side | None,
    settings: ScreenOptions,
    job: Job,
    move_by_refit: Callable[[int], float] | None = None,
    has_own_term: Bools | None = None,
    fit_failed: bool = False,
) -> Harm:
    """Decide which of the suspect values move a fit.

    `side` adds to the fit those of the `sets_of_ties` that it can do without. `move_by_refit` gives
    the squared distance by which taking in one set really moves the fit. `has_own_term` marks the
    sets without which it would lose rank. If the user's `fit_failed`, any gross value is blamed.
    """
    numbers, counts = suspects.ties()
    count = len(counts) if side is None else len(side.chosen)
    moves, evidence = np.full((2, count), np.nan)
    if side is not None and (side := side.among(np.arange(count) < len(counts))).count:
        task, tested = side.task(overall(settings), job), np.flatnonzero(side.chosen)
        moves[tested], evidence[tested] = task.cd, statistics(task)
        if task.far is not None:
            np.fmax.at(moves, tested[task.far.places], (task.far.steps**2).sum(axis=1))
    stepped = (moves > HARMFUL_MOVE**2) & ~np.isnan(evidence)
    if move_by_refit is not None:
        # A gross value can also do harm through a variance, which one step holds.
        doubtful = np.flatnonzero(suspects.is_striking & (~stepped & ~np.isnan(moves))[numbers])
        furthest_first = numbers[doubtful[np.argsort(-suspects.ratios[doubtful])]].tolist()
        for number in list(dict.fromkeys(furthest_first))[:MOST_REFITS]:
            moves[number] = evidence[number] = move_by_refit(number)
    # A gross value that leaves no fit to test it against is judged by its distance alone.
    untested = (np.isnan(evidence[numbers]) | fit_failed) & suspects.is_gross
    if has_own_term is not None:
        # Unless rounding has taken the rank, the model gives these rows a coefficient on purpose.
        untested &= ~has_own_term[numbers] | (suspects.ratios > DIGITS_LOST)
    evidence, moves = np.where(untested, suspects.ratios, [evidence[numbers], moves[numbers]])
    mild = ~suspects.is_striking & stepped[numbers]
    if side is not None and mild.any() and not side.model.null_law.is_normal:
        # A rare outcome is far out by the normal law, so the model's own law must agree.
        chances, task = np.zeros(count), side.among(stepped).task(overall(settings), job)
        chances[stepped] = null_summary(task).p_value
        evidence[mild & ~(chances[numbers] < CONFIRMED)] = 0.0
    harmful = (moves > HARMFUL_MOVE**2) & ~np.isnan(evidence)
    sets = side.among(stepped) if side is not None and stepped.any() else None
    kept = suspects.take(harmful)
    return Harm(kept, evidence[harmful], moves[harmful], stepped[numbers][harmful], sets)


def harm_to_fit(
    model: Model,
    units: Units,
    suspects: RemoteValues | None,
    left_out: Bools | None,
    settings: ScreenOptions,
    job: Job,
) -> Harm | None:
    """Test some of a model's remote values against a fit without any, or the units `left_out`.

    The other rows of their own units stay in that fit, as a code may be in most clusters. Returns
    None if there is nothing to test.
    """
    if suspects is not None and len(suspects.rows) and units.members is not None:
        suspects = suspects.take(np.isin(suspects.rows, units.members.rows))
    if (remote := model.sample.remote) is None or suspects is None or not len(suspects.rows):
        return None
    leaving = remote.rows if left_out is None else np.append(remote.rows, rows_of(units, left_out))
    sets = sets_of_ties(suspects, np.setdiff1d(leaving, suspects.rows))
    none = np.zeros(len(sets.live), bool)
    last_to_return = np.where(sets.live < len(suspects.ties()[1]), 1.0, 0.0)
    refitter = MemoryRefitter(Split.whole(model, sets), job)
    refit = refitter.refit(InMemory(none), InMemory(last_to_return))
    split, needed = refit.fit, only_part(refit.needed)
    if isinstance(split, str) or split.inside.all():
        return _harm(suspects, None, settings, job, None, needed)
    outside = rows_of(sets, ~split.inside)
    by_refit = refitted_moves(model, sets, outside, lambda: split.estimates, job)
    return _harm(suspects, split.sides[-1], settings, job, by_refit, needed, not model.converged)


def refitted_moves(
    model: Model, sets: Units, outside: Ints, without: Callable[[], Estimates | None], job: Job
) -> Callable[[int], float] | None:
    """Make the `move_by_refit` of `_harm`, or return None if one step is exact already.

    `without` gives the estimates of the fit that lacks the rows `outside`.
    """

    def move(number: int) -> float:
        others = np.setdiff1d(outside, sets.take(np.array([number])).rows)
        if (before := without()) is None:
            return 0.0
        change, lower = before.change, before.coordinates.lower
        if len(others):  # or else the refit is the full fit, from which changes are counted
            refit = fit_without(model, others, job)
            change = change - (change if refit is None else refit[1].change)
        step = change @ lower[:-1, :-1] / lower[-1, -1]
        return float(before.scale.divisor * step @ step)

    return None if model.can(Capability.EXACT_STEP) else move


def harm_of_adding(
    held: Model,
    suspects: RemoteValues,
    fit: Estimates,
    settings: ScreenOptions,
    job: Job,
    move_by_refit: Callable[[int], float] | None = None,
) -> Harm | None:
    """Test remote values by adding them to a fit that lacks them, at which they are `held`."""
    if not len(suspects.rows):
        return None
    sets = sets_of_ties(suspects)
    side = Side(np.ones(len(sets.live), bool), each_alone(held, sets, job), sets, fit)
    return _harm(suspects, side, settings, job, move_by_refit)


def robust_bounds(harm: Harm | None, units: Units, law: RobustLaw) -> Floats | None:
    """Give each unit the least p-value of its harmful values, and infinity if it has none."""
    if harm is None or not len(harm.values.rows):
        return None
    return least_by_unit(units, harm.values.rows, harm.robust_p_values(law, len(units.live)))


def may_mask(model: BaseModel, remote: RemoteValues | None, settings: ScreenOptions) -> bool:
    """Tell whether a deletion could fail to see a harmful one among these values.

    Rows that share such a value mask each other, and one step from a bent fit is no refit.
    """
    usual_law = settings.conditional and not settings.refit and model.can(Capability.TRIMMING)
    if remote is None or not len(remote.rows) or not usual_law:
        return False
    return bool(_may_hide(model, remote).any())


def model_bounds(model: Model, units: Units, settings: ScreenOptions, job: Job) -> Floats | None:
    """Give each unit the least p-value of its harmful values under the model's own law."""
    if not may_mask(model, model.sample.remote, settings):
        return None
    harm = harm_to_fit(model, units, model.sample.remote, None, settings, job)
    if harm is None or not len(harm.statistics):
        return None
    p_values = harm.model_p_values(model, settings, len(units.live), job)
    return least_by_unit(units, harm.values.rows, p_values)


def remote_facts(
    remote: RemoteValues | None, harm: Harm | None, totals: Ints | None = None
) -> dict[str, str]:
    """Describe the harmful values for a summary, and the striking ones that do no harm."""
    if remote is None or not len(remote.rows):
        return {}
    harmful = np.zeros(len(remote.rows), bool)
    if harm is not None:
        harmful = remote.places_among(harm.values) >= 0
    return {
        "harmful_values": remote.describe(harmful, totals),
        "striking_values": remote.describe(~harmful & remote.is_striking, totals),
    }
