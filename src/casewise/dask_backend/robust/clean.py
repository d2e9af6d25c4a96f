"""The clean fit of a Dask table: that of a sample, refined until few units change sides."""

from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from casewise._runtime import Job
from casewise._types import Bools, Floats
from casewise.dask_backend.diagnostics import PartitionedUnits
from casewise.dask_backend.graph import Parts
from casewise.dask_backend.ranking import ranked
from casewise.dask_backend.robust.refit import Start, refit
from casewise.dask_backend.robust.remote import RemoteUnits
from casewise.dask_backend.robust.sample import UnitSample
from casewise.dask_backend.robust.split import TrimmedFit
from casewise.dask_backend.robust.statistics import (
    Statistics,
    least_border,
    statistics_as_added,
    statistics_at,
    statistics_with_rival,
)
from casewise.influence.mass import hiding_mass
from casewise.influence.nulls.law import ScreenOptions
from casewise.influence.nulls.student import two_sided_tail
from casewise.influence.robust.clean import DISCOVERY_RATE, clean_fit, inflation
from casewise.influence.robust.refit import fit_without, refit_inside
from casewise.influence.robust.remote import Harm, harm_to_fit, holding
from casewise.influence.robust.restart import is_bent, least_kept
from casewise.influence.robust.split import Split, rows_of
from casewise.influence.robust.start import TAKE_BACK, consistency
from casewise.models.glm.model import GlmModel

MOST_ROUNDS = 12  # after half of them no more units leave, which ends any cycle
# So many of the units, and of those outside, may still change sides if they are near the border.
UNSETTLED_SHARE, UNSETTLED_OF_OUTSIDE = 0.01, 0.25
NO_START = "cannot be started from a sample of the table"


@dataclass(frozen=True, eq=False)
class PartitionedCleanFit:
    fit: TrimmedFit
    statistics: Parts  # each partition's `Statistics` against it
    failure: str  # empty if there is none
    anchors: int = 0  # the units that it keeps only for its rank
    rival: TrimmedFit | None = None  # with others in their place
    tested: Parts | None = None  # those of them that it can do without, and so tests
    split: Split | None = None  # of the sample, if that is complete
    harm: Harm | None = None  # among the sample's remote values
    coded: int = 0  # as in `CleanFit`


def partitioned_clean_fit(
    units: PartitionedUnits, sample: UnitSample, remote: RemoteUnits | None, settings: ScreenOptions
) -> PartitionedCleanFit:
    """Unless the sample is the whole table, no unit with a remote value is in the clean fit."""
    if sample.complete:
        return _in_memory(units, sample, settings)
    full, failure = _full_fit(units), ""
    # Otherwise no unit has a statistic, and the fit has said why.
    if remote or (full.estimates.converged and full.estimates.coordinates.resid_norm > 0):
        start = _start(sample, settings, units.job)
        refined = _refined(units, sample, start, remote, settings) if start else NO_START
        if not isinstance(refined, str):
            if remote is None or refined.fit.inside is None:
                return refined
            suspects, estimates = remote.sampled.suspects(), refined.fit.estimates
            return replace(refined, harm=remote.harm_to(estimates, suspects, settings, units.job))
        failure = refined
    return PartitionedCleanFit(full, statistics_at(units, full, settings, trims=False), failure)


def harm_to_table(
    units: PartitionedUnits, remote: RemoteUnits, settings: ScreenOptions
) -> Harm | None:
    """Test the remote values against the fit of all the units that hold none."""
    sample, job = remote.sample, units.job
    if sample.complete:
        return harm_to_fit(sample.model, sample.units, remote.sampled, None, settings, job)
    if (start := _start(sample, None, job)) is None:
        return None
    others, alike = remote.marks.map(np.logical_not), remote.marks.map(np.zeros_like)
    fit, _ = refit(units, others, alike, start)
    if isinstance(fit, str) or fit.inside is None:
        return None
    return remote.harm_to(fit.estimates, remote.sampled, settings, job)


def _full_fit(units: PartitionedUnits) -> TrimmedFit:
    return TrimmedFit(units.runner.estimates.as_estimates(), None)


def _in_memory(
    units: PartitionedUnits, sample: UnitSample, settings: ScreenOptions
) -> PartitionedCleanFit:
    def trimmed(split: Split) -> TrimmedFit:
        if split.inside.all():
            return _full_fit(units)
        return TrimmedFit(split.estimates, sample.scattered(split.inside))

    clean = clean_fit(sample.model, sample.units, settings, units.job)
    fit, anchors = trimmed(clean.split), clean.anchors
    found = statistics_at(units, fit, settings, trims=False)
    done = PartitionedCleanFit(
        fit,
        found,
        clean.failure,
        int(anchors.sum()),
        split=clean.split,
        harm=clean.harm,
        coded=clean.coded,
    )
    if not anchors.any():
        return done
    whole = Split.whole(sample.model, sample.units)
    ranking = np.where(anchors, np.inf, clean.statistics)
    rival = refit_inside(whole, clean.split.inside & ~anchors, ranking, units.job)[0]
    if isinstance(rival, str):
        return done
    return _with_rival(units, done, trimmed(rival), sample.scattered(anchors), settings)


def _but_not(marks: Bools, others: Bools) -> Bools:
    return marks & ~others


def _count(marks: Parts) -> int:
    return int(sum(marks.map(np.count_nonzero).compute()))


def _with_rival(
    units: PartitionedUnits,
    clean: PartitionedCleanFit,
    rival: TrimmedFit,
    anchors: Parts,
    settings: ScreenOptions,
) -> PartitionedCleanFit:
    if rival.inside is None or not _count(tested := anchors.map(_but_not, rival.inside).persist()):
        return clean
    found = statistics_with_rival(units, rival, tested, clean.statistics, settings)
    return replace(clean, statistics=found, rival=rival, tested=tested)


def _untested(found: Statistics) -> Bools:
    return found.inside & np.isnan(found.overall)


def _last_if(marks: Bools, found: Statistics) -> Floats:
    return np.where(marks, np.inf, found.overall)


def _with_anchors_tested(
    units: PartitionedUnits,
    clean: PartitionedCleanFit,
    forced: Parts,
    settings: ScreenOptions,
    start: Start,
) -> PartitionedCleanFit:
    """`forced` are the units that disagree with the fit, but that it needs."""
    if clean.fit.inside is None:
        return clean
    anchors = clean.statistics.map(_untested)
    if _count(anchors):  # the full fit may have had no more to test them by
        at_first = statistics_at(units, _full_fit(units), settings, trims=False)
        anchors = anchors.map(_but_not, at_first.map(_untested))
    anchors = anchors.map(np.logical_or, forced).persist()
    clean = replace(clean, anchors=_count(anchors))
    if not clean.anchors:
        return clean
    assert clean.fit.inside is not None
    others = clean.fit.inside.map(_but_not, anchors)
    ranking = anchors.map(_last_if, clean.statistics)
    rival = refit(units, others, ranking, start._replace(estimates=clean.fit.estimates))[0]
    return clean if isinstance(rival, str) else _with_rival(units, clean, rival, anchors, settings)


def _start(sample: UnitSample, settings: ScreenOptions | None, job: Job) -> Start | None:
    """Fit the sample without its remote values, and with `settings`, without its outliers too."""
    model, units, failure = sample.model, sample.units, ""
    if isinstance(model, GlmModel):
        # A rare level may have no event in a sample, which is no fault of the table's.
        model = replace(model, separated=True)
    inside, bent = ~holding(units, model.sample.remote), is_bent(model)
    fit = fit_without(model, rows_of(units, ~inside), job)
    if fit is None or not fit[0].converged or fit[0].coordinates.resid_norm == 0:
        return None
    if settings is not None:
        rest = Split.of(model, units, inside, *fit, job).sides[0].units if bent else units
        clean = clean_fit(fit[0], rest, settings, job)
        inside[inside], failure = clean.split.inside, clean.failure
        if not clean.split.inside.all():
            fit = fit_without(model, rows_of(units, ~inside), job)
    if fit is None or not fit[0].converged:
        return None
    least = least_kept(model) if bent else 100 * model.operator.noise
    return Start(fit[1], inside, failure and f"{failure} on a sample", least, bent)


def _suspects(variance: float, df: int, found: Statistics) -> Floats:
    """Their p-values, and NaN for the units that agree with the fit."""
    border = variance * least_border()
    p_values, far = np.full(len(found.raised), np.nan), found.raised > border
    own = np.where(found.overall[far] > border, found.own[far], 0)
    p_values[far] = np.maximum(two_sided_tail(found.raised[far] / variance, df), own)
    return np.where(p_values <= TAKE_BACK, p_values, np.nan)


def _unranked(found: Statistics, barred: Bools) -> Statistics:
    return found._replace(raised=np.where(barred, np.nan, found.raised))


def _agreeing(adjusted: Floats) -> Bools:
    return ~(adjusted <= DISCOVERY_RATE)


def _counts(found: Statistics) -> list[int]:
    marks = (~np.isnan(found.raised), ~found.inside)
    return [len(found.inside), *(int(np.count_nonzero(own)) for own in marks)]


def _moves(border: float, found: Statistics, inside: Bools) -> list[int]:
    """How many units change sides, and how many of those are far from the border."""
    moved = found.raised[inside != found.inside]
    near = (border / 2 < moved) & (moved < 2 * border)
    return [len(moved), int(np.count_nonzero(~near))]


class _Round(NamedTuple):
    agreeing: Parts
    inside: Parts
    left_out: int
    screened: int
    settled: bool


def _next_round(
    found: Parts,
    df: int,
    sample: UnitSample,
    start: Start | None,
    kept: list[Parts],
    barred: Parts | None,
) -> _Round:
    """The in-memory rule, from sums over the partitions. It reads no data.

    `start` is given if the statistics are against it. Those `kept` stay in, whatever theirs, and
    the other `barred` units stay out.
    """
    from scipy import special

    if barred is not None:  # they are no discoveries, or else more sound units would leave too
        found = found.map(_unranked, barred)
    total, count, outside = np.sum(found.map(_counts).compute(), axis=0).tolist()
    were_inside, overall = sample.gathered(found.map(attrgetter("inside", "overall")))
    if start:
        were_inside, outside = start.inside, total * float(np.mean(~start.inside))
    level = min(TAKE_BACK, DISCOVERY_RATE * outside / total)
    variance = inflation(overall[were_inside & sample.at_random])
    variance /= consistency(level) if level else 1.0
    adjusted = ranked(found.map(partial(_suspects, variance, df)), max(count, 1), "fdr")
    agreeing = adjusted.map(_agreeing)
    if hiding_mass(sample.model, sample.units):
        agreeing = agreeing.map(np.ones_like)
    inside = agreeing = (agreeing if barred is None else agreeing.map(_but_not, barred)).persist()
    for marks in kept:
        inside = inside.map(np.logical_or, marks).persist()
    left_out = total - _count(inside)
    level = min(TAKE_BACK, DISCOVERY_RATE * left_out / count) if left_out else TAKE_BACK
    border = variance * float(special.chdtri(1, level))
    moved, far = np.sum(found.map(partial(_moves, border), inside).compute(), axis=0).tolist()
    settled = not far and moved <= min(UNSETTLED_SHARE * total, UNSETTLED_OF_OUTSIDE * outside)
    return _Round(agreeing, inside, left_out, count, settled)


def _refined(
    units: PartitionedUnits,
    sample: UnitSample,
    start: Start,
    remote: RemoteUnits | None,
    settings: ScreenOptions,
) -> PartitionedCleanFit | str:
    """Or why not even the units that agree with the start can be fitted."""
    of_rows, barred = units.runner.noun == "row", remote.marks if remote else None
    always_out = 0 if barred is None else _count(barred)
    found = statistics_as_added(units, start.estimates, settings)
    step = _next_round(found, start.estimates.null_scale(of_rows)[0], sample, start, [], barred)
    clean, forced = None, step.inside.map(np.zeros_like)
    for done in range(MOST_ROUNDS):
        fit: TrimmedFit | str = "would leave out most of the units"
        needed = step.inside.map(np.zeros_like)
        if not step.left_out:
            fit = _full_fit(units)
        elif 2 * step.left_out < step.screened + 2 * always_out:
            ranking = found.map(attrgetter("overall"))
            fit, needed = refit(units, step.inside, ranking, start)
        if isinstance(fit, str):
            if clean is None:
                return fit
            clean = replace(clean, failure=fit)
            break
        found = statistics_at(units, fit, settings, trims=True)
        kept = [needed, *[found.map(attrgetter("inside"))] * (done >= MOST_ROUNDS // 2)]
        step = _next_round(found, fit.estimates.null_scale(of_rows)[0], sample, None, kept, barred)
        forced = needed.map(_but_not, step.agreeing)
        clean = PartitionedCleanFit(
            fit, found, start.failure if step.settled else "does not settle"
        )
        if step.settled:
            break
    assert clean is not None
    return _with_anchors_tested(units, clean, forced, settings, start)
