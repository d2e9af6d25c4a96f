"""Find the clean fit of a Dask table, by refining that of a sample until few units change sides."""

from dataclasses import dataclass, replace
from operator import attrgetter
from typing import cast

import numpy as np

from casewise._runtime import Job
from casewise._types import Bools, Floats
from casewise.core.estimates import Estimates
from casewise.dask_backend.diagnostics import PartitionedUnits
from casewise.dask_backend.graph import Parts
from casewise.dask_backend.ranking import ranked
from casewise.dask_backend.robust.refit import PartitionedRefitter, Start, full_fit
from casewise.dask_backend.robust.remote import RemoteUnits
from casewise.dask_backend.robust.sample import UnitSample
from casewise.dask_backend.robust.split import TrimmedFit
from casewise.dask_backend.robust.statistics import (
    Statistics,
    counts_inside,
    statistics_as_added,
    statistics_at,
    statistics_with_rival,
)
from casewise.influence.mass import hiding_mass
from casewise.influence.nulls.law import ScreenOptions
from casewise.influence.robust.clean import clean_fit
from casewise.influence.robust.refit import fit_without
from casewise.influence.robust.remote import Harm, harm_to_fit, holding
from casewise.influence.robust.restart import is_bent, least_kept
from casewise.influence.robust.rule import (
    Anchors,
    Evidence,
    Trimmer,
    find_anchors,
    find_outliers,
    settled_fit,
)
from casewise.influence.robust.split import Split, rows_of
from casewise.influence.robust.unit_values import UnitValues, only_part
from casewise.models.glm.model import GlmModel

NO_START = "cannot be started from a sample of the table"


@dataclass(frozen=True, eq=False)
class PartitionedCleanFit:
    fit: TrimmedFit
    statistics: UnitValues  # each partition's `Statistics` against it
    failure: str  # empty if there is none
    anchors: Anchors[TrimmedFit]
    split: Split | None = None  # of the sample, if that is complete
    harm: Harm | None = None  # among the sample's remote values
    coded: int = 0  # as in `CleanFit`


def partitioned_clean_fit(
    units: PartitionedUnits, sample: UnitSample, remote: RemoteUnits | None, settings: ScreenOptions
) -> PartitionedCleanFit:
    """Find the clean fit. It holds no unit with a remote value, unless the sample is complete."""
    if sample.complete:
        return _in_memory(units, sample, settings)
    full, failure = full_fit(units), ""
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
    statistics = statistics_at(units, full, settings, trims=False)
    return PartitionedCleanFit(full, statistics, failure, Anchors())


def harm_to_table(
    units: PartitionedUnits, remote: RemoteUnits, settings: ScreenOptions
) -> Harm | None:
    """Test the remote values against the fit of all the units that hold none."""
    sample, job = remote.sample, units.job
    if sample.complete:
        return harm_to_fit(sample.model, sample.units, remote.sampled, None, settings, job)
    if (start := _start(sample, None, job)) is None:
        return None
    alike = remote.marks.map(np.zeros_like)
    fit = PartitionedRefitter(units, start).refit(~remote.marks, alike).fit
    if isinstance(fit, str) or fit.inside is None:
        return None
    return remote.harm_to(fit.estimates, remote.sampled, settings, job)


def _in_memory(
    units: PartitionedUnits, sample: UnitSample, settings: ScreenOptions
) -> PartitionedCleanFit:
    """Find the clean fit on the client, whose sample is the whole table."""

    def scattered(split: Split) -> TrimmedFit:
        if split.inside.all():
            return full_fit(units)
        return TrimmedFit(split.estimates, sample.scattered(split.inside))

    clean = clean_fit(sample.model, sample.units, settings, units.job)
    fit, (number, rival, tested) = scattered(clean.split), clean.anchors
    anchors = Anchors(
        number, scattered(rival) if rival else None, tested and sample.scattered(only_part(tested))
    )
    at_fit = statistics_at(units, fit, settings, trims=False)
    statistics = statistics_with_rival(units, anchors, at_fit, settings)
    return PartitionedCleanFit(
        fit, statistics, clean.failure, anchors, clean.split, clean.harm, clean.coded
    )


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


def _without_barred(part: Statistics, barred: Bools) -> Statistics:
    return part._replace(raised=np.where(barred, np.nan, part.raised))


@dataclass(eq=False)
class _PartitionedTrimmer(PartitionedRefitter, Trimmer[TrimmedFit]):
    sample: UnitSample
    settings: ScreenOptions
    barred: UnitValues
    may_leave: UnitValues

    def measure(self, fit: TrimmedFit) -> Evidence:
        statistics = statistics_at(self.units, fit, self.settings, trims=True)
        inside, overall = self.sample.gathered(statistics.map(attrgetter("inside", "overall")))
        total, kept = statistics.total(counts_inside)
        return self._evidence(statistics, fit.estimates, overall, inside, (total - kept) / total)

    def measure_start(self) -> Evidence:
        """Measure every unit as an addition to the clean fit of the sample."""
        estimates, inside = self.start.estimates, self.start.inside
        statistics = statistics_as_added(self.units, estimates, self.settings)
        _, overall = self.sample.gathered(statistics.map(attrgetter("inside", "overall")))
        return self._evidence(statistics, estimates, overall, inside, float(np.mean(~inside)))

    def _evidence(
        self, statistics: Parts, fit: Estimates, sampled: Floats, inside: Bools, share_out: float
    ) -> Evidence:
        df = fit.null_scale(self.units.runner.noun == "row")[0]
        of_inside = sampled[inside & self.sample.at_random]
        return Evidence(statistics.map(_without_barred, self.barred), of_inside, share_out, df)

    def full_fit_statistics(self) -> UnitValues:
        statistics = statistics_at(self.units, self.full, self.settings, trims=False)
        return statistics.map(attrgetter("overall"))

    def ranks(self, keys: UnitValues, count: int) -> UnitValues:
        return ranked(cast(Parts, keys), count)


def _refined(
    units: PartitionedUnits,
    sample: UnitSample,
    start: Start,
    remote: RemoteUnits | None,
    settings: ScreenOptions,
) -> PartitionedCleanFit | str:
    """Refine the sample's clean fit on the whole table, or say why its start cannot be fitted."""
    barred = remote.marks if remote else Parts.of_values([False])
    may_leave = Parts.of_values([hiding_mass(sample.model, sample.units) is None])
    trimmer = _PartitionedTrimmer(units, start, sample, settings, barred, may_leave)
    first = trimmer.measure_start()
    inside, ranking = ~find_outliers(trimmer, first)[0], first.statistics.map(attrgetter("overall"))
    if isinstance(last := settled_fit(trimmer, inside, ranking, units.job), str):
        return last
    anchors = Anchors[TrimmedFit]()
    if last.fit.inside is not None:
        from_last = replace(trimmer, start=start._replace(estimates=last.fit.estimates))
        anchors = find_anchors(from_last, last)
    statistics = statistics_with_rival(units, anchors, last.statistics, settings)
    return PartitionedCleanFit(last.fit, statistics, last.failure or start.failure, anchors)
