"""The rule that decides which units are in the clean fit, in memory and on partitions alike.

Each round fits the units inside, measures every unit against that fit, and takes back all that
agree with it. The rounds end when hardly any unit changes sides.
"""

from abc import abstractmethod
from functools import partial
from operator import attrgetter, itemgetter
from typing import Generic, NamedTuple, Protocol

import numpy as np

from casewise._runtime import Job
from casewise._types import Array, Bools, Floats, Ints
from casewise.influence.nulls.student import two_sided_tail
from casewise.influence.robust.refit import Fitted, Refitter, marked
from casewise.influence.robust.start import TAKE_BACK, consistency
from casewise.influence.robust.statistics import thinned
from casewise.influence.robust.unit_values import UnitValues

# Units are left out only if they are also too many for chance, at this false discovery rate. A
# true model then mostly keeps all its units, and a rare outcome is not trimmed away.
DISCOVERY_RATE = 0.2
MOST_ROUNDS = 30  # after half of them no more units leave, which ends any cycle
# These shares of all the units, and of those outside, may still change sides near the border.
UNSETTLED_SHARE, UNSETTLED_OF_OUTSIDE = 0.01, 0.25


class UnitStatistics(Protocol):
    """The statistics of one part's units against a fit."""

    @property
    def inside(self) -> Bools: ...

    @property
    def overall(self) -> Floats:
        """The statistic about all the coefficients."""

    @property
    def raised(self) -> Floats:
        """The overall statistic, or for a unit outside its largest in one direction.

        It is NaN for a barred unit. If those counted as discoveries, more sound units would leave.
        """

    def model_p_values(self, chosen: Bools) -> Floats:
        """Return the chosen units' p-values by a law that is not normal, and 0 for all others."""


class Evidence(NamedTuple):
    """All the units' statistics against one fit, with what sets their scale."""

    statistics: UnitValues  # each part's `UnitStatistics`
    of_inside: Floats  # the statistics of the units inside, or of a random sample of them
    share_outside: float
    df: float


class Trimmer(Refitter[Fitted]):
    """What the rule asks of the data."""

    barred: UnitValues  # the units that never join the fit, unless its rank needs them
    may_leave: UnitValues  # the other units stay in, whatever their statistics

    @abstractmethod
    def measure(self, fit: Fitted) -> Evidence: ...

    @abstractmethod
    def full_fit_statistics(self) -> UnitValues:
        """Return each unit's overall statistic against the fit of all the units."""

    @abstractmethod
    def ranks(self, keys: UnitValues, count: int) -> UnitValues:
        """Rank the keys of all the parts together, from 1. There are at most `count` keys."""


def border_at(level: float = TAKE_BACK) -> float:
    """Return the statistic that has this p-value. No unit below the default is ever left out."""
    from scipy import special

    return float(special.chdtri(1, level))


def _inflation(statistics: Floats) -> float:
    """Estimate how many times the model's variance the units have, as overdispersed counts do."""
    known = thinned(statistics, 50_000)
    known = known[~np.isnan(known)]
    return max(1.0, min(known.mean(), float(np.median(known)) / 0.455)) if len(known) else 1.0


def _count_known(part: UnitStatistics) -> int:
    return int(np.count_nonzero(~np.isnan(part.raised)))


def _suspects(variance: float, df: float, part: UnitStatistics) -> tuple[Ints, Array]:
    """Return the places of the units that may leave, and complex keys that put the worst first.

    A key's real part is the unit's p-value. The model's own law can excuse a large distance, but
    not a statistic that was only raised.
    """
    border = variance * border_at()
    places = np.flatnonzero(far := part.raised > border)
    by_model = part.model_p_values(far & (part.overall > border))[places]
    p_values = np.maximum(two_sided_tail(part.raised[places] / variance, df), by_model)
    small = p_values <= TAKE_BACK
    return places[small], (p_values - 1j * part.raised[places])[small]


def _last_discovery(count: int, keys: Array, ranks: Floats) -> int:
    """Return the last rank that passes Benjamini and Hochberg's test, short of half the units."""
    passed = (keys.real <= DISCOVERY_RATE * ranks / count) & (2 * ranks < count)
    return int(ranks[passed].max(initial=0))


def _up_to_rank(last: int, part: UnitStatistics, places: Ints, ranks: Floats) -> Bools:
    return marked(part.inside, places[ranks <= last])


def find_outliers(trimmer: Trimmer[Fitted], evidence: Evidence) -> tuple[UnitValues, float]:
    """Mark the units that should be outside the fit, and return the statistic at the border."""
    statistics = evidence.statistics
    count = max(statistics.total(_count_known), 1)
    level = min(TAKE_BACK, DISCOVERY_RATE * evidence.share_outside)
    variance = _inflation(evidence.of_inside) / (consistency(level) if level else 1.0)
    suspects = statistics.map(partial(_suspects, variance, evidence.df)).persist()
    places, keys = suspects.map(itemgetter(0)), suspects.map(itemgetter(1))
    ranks = trimmer.ranks(keys, count).persist()
    last = max(keys.map(partial(_last_discovery, count), ranks).compute())
    outliers = statistics.map(partial(_up_to_rank, last), places, ranks)
    level = min(TAKE_BACK, DISCOVERY_RATE * last / count) if last else TAKE_BACK
    return (outliers & trimmer.may_leave | trimmer.barred).persist(), variance * border_at(level)


def _moves(border: float, part: UnitStatistics, inside: Bools) -> list[int]:
    moved = part.raised[inside != part.inside]
    near = (border / 2 < moved) & (moved < 2 * border)
    return [len(inside), int(np.count_nonzero(~part.inside)), len(moved), int(near.sum())]


def _has_settled(statistics: UnitValues, border: float, inside: UnitValues) -> bool:
    """Tell whether only a few units at the border change sides, which is not worth a refit."""
    total, outside, moved, near = statistics.total(partial(_moves, border), inside)
    return bool(near == moved <= min(UNSETTLED_SHARE * total, UNSETTLED_OF_OUTSIDE * outside))


class LastRound(NamedTuple, Generic[Fitted]):
    """The fit at which the rounds ended."""

    fit: Fitted
    statistics: UnitValues  # each part's `UnitStatistics`
    forced: UnitValues  # the units that disagree with the fit, but that its rank needs
    failure: str  # empty if the fit settled


def settled_fit(
    trimmer: Trimmer[Fitted],
    inside: UnitValues,
    ranking: UnitValues,
    job: Job,
    fallback: Fitted | None = None,
    high_leverage: UnitValues | None = None,
) -> LastRound[Fitted] | str:
    """Run the rounds, starting with the units `inside`. `ranking` is as in `Refitter.refit`.

    If those units cannot be fitted, start from the `fallback`, or else return the reason.
    `high_leverage` marks the units that start outside for their leverage alone.
    """
    fit, _, needed = trimmer.refit(inside, ranking)
    if isinstance(fit, str):
        if fallback is None:
            return fit
        fit, high_leverage = fallback, None
    failure = "does not settle"
    for done in range(MOST_ROUNDS):
        job.report("clean fit", done / MOST_ROUNDS)
        evidence = trimmer.measure(fit)
        statistics, (outliers, border) = evidence.statistics, find_outliers(trimmer, evidence)
        were_inside, inside = statistics.map(attrgetter("inside")), ~outliers | needed
        if done >= MOST_ROUNDS // 2:
            inside |= were_inside
        if done == 0 and high_leverage and (inside & high_leverage & ~were_inside).count():
            # Those of high leverage that agree come back first, and then test the others.
            inside &= were_inside | high_leverage
        elif _has_settled(statistics, border, inside):
            failure = ""
            break
        if done + 1 < MOST_ROUNDS:
            refit, _, needed = trimmer.refit(inside, statistics.map(attrgetter("overall")))
            if isinstance(refit, str):
                failure = refit
                break
            fit = refit
    return LastRound(fit, statistics, were_inside & needed & outliers, failure)


class Anchors(NamedTuple, Generic[Fitted]):
    """The units that the clean fit keeps only for its rank."""

    number: int = 0
    rival: Fitted | None = None  # a fit with the next best units in their place, if there is one
    tested: UnitValues | None = None  # the anchors that the rival can do without, and so tests


def _infinite_if(marks: Bools, values: Floats) -> Floats:
    return np.where(marks, np.inf, values)


def find_anchors(trimmer: Trimmer[Fitted], last: LastRound[Fitted]) -> Anchors[Fitted]:
    """Find the anchors and fit their rivals, as either side of a disagreement may be sound."""
    inside, overall = (last.statistics.map(attrgetter(name)) for name in ("inside", "overall"))
    untested = inside & overall.map(np.isnan)
    if untested.count():  # a unit that even the full fit cannot test is no anchor
        untested &= ~trimmer.full_fit_statistics().map(np.isnan)
    anchors = (untested | last.forced).persist()
    if not (number := anchors.count()):
        return Anchors()
    anchors_last = anchors.map(_infinite_if, overall)
    rival, in_rival, _ = trimmer.refit(inside & ~anchors, anchors_last)
    if isinstance(rival, str) or not (tested := (anchors & ~in_rival).persist()).count():
        return Anchors(number)
    return Anchors(number, rival, tested)
