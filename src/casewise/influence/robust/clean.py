"""Find the clean fit in memory: choose where it starts, and keep harmful values out of it."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from casewise._runtime import Job, OutOfTimeError, seconds_left, stopping_at
from casewise._types import Bools, Floats, Ints
from casewise.core.interface import Model
from casewise.influence.mass import hiding_mass
from casewise.influence.nulls.law import ScreenOptions
from casewise.influence.nulls.peers import Peers
from casewise.influence.robust.law import LEAST_UNITS, learn_guessed_tail
from casewise.influence.robust.refit import MemoryRefitter, Refit
from casewise.influence.robust.remote import Harm, harm_to_fit, holding, holding_harm
from casewise.influence.robust.rule import Anchors, Evidence, Trimmer, find_anchors, settled_fit
from casewise.influence.robust.split import Side, Split, or_in_one_direction
from casewise.influence.robust.start import Start, have_far_residuals
from casewise.influence.robust.statistics import overall, statistics, thinned
from casewise.influence.robust.unit_values import InMemory, UnitValues, only_part
from casewise.influence.screening import null_summary
from casewise.influence.units import Units

CONFIRMING_DRAWS = 1000
OUT_OF_TIME = "was cut short by the time limit"
SEARCH_SHARE = 0.6  # of any time limit. The rest is for testing the units against the fit reached


class _Allowance:
    """The time for the starts and the refits, without which a screen can still be finished."""

    def __init__(self) -> None:
        self.deadline, self.ran_out = time.monotonic() + SEARCH_SHARE * seconds_left(), False

    @contextmanager
    def trying(self) -> Iterator[None]:
        try:
            with stopping_at(self.deadline):
                yield
        except OutOfTimeError:
            self.ran_out = True


@dataclass(frozen=True, eq=False)
class CleanFit:
    split: Split
    statistics: Floats  # about all the coefficients
    anchors: Anchors[Split]
    failure: str  # empty if there is none
    harm: Harm | None = None  # the remote values that are kept out of it, if any was tested
    coded: int = 0  # the units with a harmful value that it could not do without


class FewDraws(Peers):
    first_limit = CONFIRMING_DRAWS

    def next_limit(self, active: Ints, unbeaten: int, alpha: float, adjust: str) -> float:
        return self.first_limit


def model_p_values(split: Split, chosen: Bools, settings: ScreenOptions, job: Job) -> Floats:
    """Return the chosen units' p-values by the model's own law, and 0 for the other units.

    A p-value is also 0 if that law is normal, or has too few draws to tell.
    """
    result = np.zeros(len(chosen))
    for side in split.sides:
        if side.model.null_law.is_normal or not (side.chosen & chosen).any():
            continue
        some = side.among(chosen)
        task = some.task(settings, job, FewDraws(some.model, len(chosen)))
        p_values = np.nan_to_num(null_summary(task).p_value)
        floor = settings.law.least_p_value(task, CONFIRMING_DRAWS)
        result[some.chosen] = np.where(p_values > floor, p_values, 0)
    return result


def _by_learnt_tail(side: Side, statistics: Floats, chosen: Bools) -> Floats:
    """Stand in for `model_p_values`, as trimming by the normal law would eat up a heavy tail."""
    result = np.zeros(len(chosen))
    if chosen.any() and np.count_nonzero(~np.isnan(statistics)) >= LEAST_UNITS:
        result[chosen] = learn_guessed_tail(side.model, side.units, statistics)(statistics[chosen])
    return result


class _Statistics(NamedTuple):
    """The `UnitStatistics` of all the units, whose p-values are drawn only when asked for."""

    inside: Bools
    overall: Floats
    raised: Floats
    model_p_values: Callable[[Bools], Floats]


@dataclass(eq=False)
class _MemoryTrimmer(MemoryRefitter, Trimmer[Split]):
    settings: ScreenOptions
    barred: UnitValues
    may_leave: UnitValues
    at_full_fit: Floats | None  # the statistics there, if they are known already
    allowance: _Allowance

    def refit(self, inside: UnitValues, ranking: UnitValues) -> Refit[Split]:
        with self.allowance.trying():
            return super().refit(inside, ranking)
        return Refit(OUT_OF_TIME, inside, inside.map(np.zeros_like))

    def _overall(self, split: Split) -> Floats:
        if split is self.full and self.at_full_fit is not None:
            return self.at_full_fit
        return split.statistics(self.settings, self.job)

    def measure(self, fit: Split) -> Evidence:
        barred, about_all = only_part(self.barred), self._overall(fit)
        free = np.where(barred, np.nan, about_all) if barred.any() else about_all
        raised = or_in_one_direction(fit, free, ~fit.inside & ~barred, None, self.job)
        by_model = partial(model_p_values, fit, settings=self.settings, job=self.job)
        if (whole := self.full.sides[0]).model.null_law.is_guessed:
            by_model = partial(_by_learnt_tail, whole, free)
        measured = InMemory(_Statistics(fit.inside, about_all, raised, by_model))
        df = fit.estimates.null_scale(self.units.noun == "row")[0]
        return Evidence(measured, free[fit.inside], float(np.mean(~fit.inside)), df)

    def full_fit_statistics(self) -> UnitValues:
        return InMemory(self._overall(self.full))

    def ranks(self, keys: UnitValues, count: int) -> UnitValues:
        return InMemory(np.argsort(np.argsort(only_part(keys), kind="stable")) + 1)


def _first_inside(
    whole: Split, settings: ScreenOptions, allowance: _Allowance, job: Job
) -> tuple[Floats, Bools, Bools]:
    """Choose the units that start inside the clean fit.

    Returns the full fit's statistics, those units, and the ones left out for their leverage alone.
    """
    from scipy import special

    (side,) = whole.sides
    task = side.task(settings, job)
    known = ~np.isnan(at_full_fit := statistics(task))
    if not known.any():
        return at_full_fit, whole.inside, known
    agree = whole.inside
    with allowance.trying():
        # The search would take the rare outcomes for outliers.
        searched = side.model.null_law.rare_units(side.model, side.units.whole) is None
        if searched and (start := Start.of(side.model, side.units, at_full_fit, job)):
            agree = start.agrees(side.model, side.units, job) | ~known
    near = agree & ~(have_far_residuals(side.model, side.units) & known)
    agree = near if 2 * near.sum() > len(near) else agree
    if side.model.scale.known is not None:
        # A rare outcome is far out by the normal law, which the start assumes, but not by its own.
        by_model = model_p_values(whole, ~agree, settings, job)
        rare = np.flatnonzero(by_model > 0.01 / len(at_full_fit))
        agree[rare] |= by_model[rare] > 5 * special.chdtrc(1, at_full_fit[rare])
    # A sample can miss a group that is small but far away.
    each = task.solved.leverage / side.units.sizes
    high = side.model.null_law.high_leverage
    extreme = agree & known & (each > high * np.median(thinned(each, 10_000)))
    if 2 * np.count_nonzero(agree & ~extreme) <= len(agree):
        extreme[:] = False
    inside = agree if 2 * agree.sum() > len(agree) else whole.inside
    return at_full_fit, inside & ~extreme, extreme


class _Beginning(NamedTuple):
    base: Split  # the fit from which the start was searched
    statistics: Floats  # against that fit, and infinite for the units outside it
    inside: Bools
    high_leverage: Bools  # the units that start outside for their leverage alone


def _beginning(
    whole: Split,
    apart: Bools,
    trims: bool,
    settings: ScreenOptions,
    allowance: _Allowance,
    job: Job,
) -> _Beginning:
    """Search for a start at a fit that the units `apart` have not bent, if there is such a fit."""
    base, count = whole, len(apart)
    if apart.any():
        refitter = MemoryRefitter(whole, job.again())
        refit = refitter.refit(InMemory(~apart), InMemory(np.zeros(count))).fit
        base = whole if isinstance(refit, str) or not refit.inside.any() else refit
    rest = base.sides[0]
    if trims:
        alone = whole if base is whole else Split.whole(rest.model, rest.units)
        start = _first_inside(alone, settings, allowance, job)
    else:
        every = np.ones(rest.count, bool)
        start = statistics(rest.task(settings, job)), every, ~every
    if base is whole:
        return _Beginning(base, *start)
    spread = _Beginning(base, np.full(count, np.inf), *np.zeros((2, count), bool))
    for values, known in zip(spread[1:], start, strict=True):
        values[rest.chosen] = known
    return spread


def _settled_fit(
    whole: Split, barred: Bools, wild: Bools, trims: bool, settings: ScreenOptions, job: Job
) -> CleanFit:
    """Find a start, and run the rounds from it.

    The `barred` units never join. The `wild` ones start outside, and unless `trims` is true, they
    alone may leave.
    """
    allowance = _Allowance()
    base, at_first, inside, high = _beginning(whole, barred | wild, trims, settings, allowance, job)
    trimmer = _MemoryTrimmer(
        whole,
        job.again(),
        settings,
        barred=InMemory(barred & ~base.inside),
        may_leave=InMemory(wild | trims),
        at_full_fit=at_first if base is whole else None,
        allowance=allowance,
    )
    last = settled_fit(trimmer, InMemory(inside), InMemory(at_first), job, base, InMemory(high))
    assert not isinstance(last, str)
    anchors, split = find_anchors(trimmer, last), last.fit
    failure = OUT_OF_TIME if allowance.ran_out else last.failure
    if anchors.rival is None or anchors.tested is None:
        return CleanFit(split, only_part(last.statistics).overall, anchors, failure)
    tested = only_part(anchors.tested)
    sides = [side.among(~tested) for side in split.sides if (side.chosen & ~tested).any()]
    split = replace(split, sides=(*sides, anchors.rival.sides[-1].among(tested)))
    return CleanFit(split, split.statistics(settings, job.again()), anchors, failure)


def clean_fit(model: Model, units: Units, settings: ScreenOptions, job: Job) -> CleanFit:
    """Fit the units that agree with each other.

    Harmful remote values are kept out. If the response has a mass, units are not trimmed by their
    distances, as that would select on the mass.
    """
    settings, whole = overall(settings), Split.whole(model, units)
    trims, remote = hiding_mass(model, units) is None, model.sample.remote
    wild = holding(units, remote and remote.in_responses())
    suspects = remote and remote.suspects()
    harm = harm_to_fit(model, units, suspects, None, settings, job.again())
    barred = holding_harm(units, harm)
    clean = _settled_fit(whole, barred, wild, trims, settings, job)
    outliers = ~(clean.split.inside | barred | wild)
    if harm is not None and outliers.any() and clean.failure != OUT_OF_TIME:
        # Other outliers may have hidden a remote value's harm, or made a sound one look harmful.
        # A striking value that moves the user's own fit stays harmful all the same.
        again, before = harm_to_fit(model, units, suspects, outliers, settings, job.again()), barred
        assert again is not None
        harm = again.with_striking_of(harm)
        if ((barred := holding_harm(units, harm)) != before).any():
            clean = _settled_fit(whole, barred, wild, trims, settings, job)
    return replace(clean, harm=harm, coded=int((barred & clean.split.inside).sum()))
