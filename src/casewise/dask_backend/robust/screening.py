"""`screen` with the robust null, on partitions."""

from dataclasses import replace
from functools import partial
from operator import add, attrgetter
from typing import Any, NamedTuple, cast

import numpy as np

from casewise._errors import warn_of
from casewise._runtime import Job
from casewise._types import Array, Bools, Floats, Ints
from casewise.core.fit import Fit
from casewise.dask_backend.diagnostics import PartitionedUnits, partitioned_units
from casewise.dask_backend.graph import Parts
from casewise.dask_backend.model import DaskModel
from casewise.dask_backend.robust.clean import (
    PartitionedCleanFit,
    harm_to_table,
    partitioned_clean_fit,
)
from casewise.dask_backend.robust.remote import RemoteUnits
from casewise.dask_backend.robust.sample import UnitSample, draw_sample
from casewise.dask_backend.robust.split import split_at
from casewise.dask_backend.robust.statistics import Statistics
from casewise.dask_backend.screening import (
    PartitionScreen,
    Screened,
    SideTotals,
    adjusted_result,
    pooled,
    screened_partitions,
)
from casewise.dask_backend.table import DaskResult, ResultBuilder
from casewise.influence.mass import hiding_mass
from casewise.influence.nulls.law import ScreenOptions
from casewise.influence.report import Lazy
from casewise.influence.robust.causes import likely_causes
from casewise.influence.robust.law import (
    LEAST_UNITS,
    RobustLaw,
    heaviest_direction,
    law_key,
    step_of,
    trend_of,
)
from casewise.influence.robust.remote import holding_harm, may_mask, remote_facts
from casewise.influence.robust.screening import doubts_of, robust_columns, robust_facts
from casewise.influence.robust.split import Split
from casewise.influence.robust.tail import histogram, learn_tail, observed_tail
from casewise.influence.robust.trend import Trend
from casewise.influence.screening import Arrays, capped, data_facts
from casewise.influence.units import Units
from casewise.results.robust import STATISTIC, RobustScreenResult


def screen_robustly(
    fit: Fit, by: Any, subsets: Any, settings: ScreenOptions, options: dict[str, Any], job: Job
) -> DaskResult:
    units = partitioned_units(fit, by, subsets, job, fitted=True)
    sample = draw_sample(cast(DaskModel, fit._model), units)
    remote = RemoteUnits.of(units, sample)
    clean = partitioned_clean_fit(units, sample, remote, settings)
    by_model = screened_partitions(fit, units, settings)
    count, inside = np.sum(clean.statistics.map(_counts).compute(), axis=0).tolist()
    sides = _screened_sides(fit, units, clean, by_model, count, settings)
    against_clean = sides.map(_with_hidden_shifts, clean.statistics)

    job.report("learning the tail", 0)
    sampled = _SampledSplit.of(sample, clean, job)
    harm, sound, bounds = clean.harm, clean.statistics, Parts.of_values([None])
    if remote and harm:
        sound = sound.map(_unless_bounded, remote.bounds(harm, np.zeros(len(harm.statistics))))
    law = _learn_law(sampled, sound, by_model.parts, settings.contrasts, job)
    if remote and harm:
        bounds = remote.bounds(harm, harm.robust_p_values(law, count))
    by_model = unmasked(fit, units, remote, by_model, settings)
    parts = against_clean.map(partial(_with_tail, law), clean.statistics, by_model.parts, bounds)
    parts = parts.persist()
    found = Screened.of(parts)
    job.report("adjusting", 0)
    adjusted = found.adjusted("fdr").finish()
    own, apart = sample.gathered(against_clean.map(_own_and_apart, adjusted))
    rest = np.where(apart & ~sampled.split.inside, np.nan, sampled.overall)
    names = [fit.names[column] for column in fit._model.coordinates.kept]
    law = replace(
        law,
        causes=likely_causes(
            sample.model, sampled.units, sampled.split, law, rest, own, names, job
        ),
        doubts=doubts_of(
            clean.failure, count - inside, clean.anchors, clean.coded, units.runner.noun
        ),
        inside=inside,
        count=count,
    )
    fit._robust_laws[law_key(fit._model, by, subsets, settings.contrasts)] = law
    warn_of(law.doubts)
    facts = remote_facts(remote.sampled, harm, remote.totals()) if remote else {}
    heading = units.about(fit, options, **robust_facts(fit, law), **facts)
    heading = replace(heading, notes=heading.notes + law.doubts)
    if settings.adjust != "fdr":
        adjusted = found.adjusted(settings.adjust)
    form = ResultBuilder(RobustScreenResult, heading, (STATISTIC,))
    return adjusted_result(fit, form, found, adjusted, settings)


def screen_with_extremes(
    fit: Fit, by: Any, subsets: Any, settings: ScreenOptions, job: Job
) -> tuple[PartitionedUnits, Screened, dict[str, str]]:
    """Screen by the model's own law. Returns the units, their values, and facts for the summary."""
    units, model = (
        partitioned_units(fit, by, subsets, job, fitted=True),
        cast(DaskModel, fit._model),
    )
    sample = draw_sample(model, units)
    remote = RemoteUnits.of(units, sample)
    screened = unmasked(fit, units, remote, screened_partitions(fit, units, settings), settings)
    sampled, totals = (remote.sampled, remote.totals()) if remote else (None, None)
    return units, screened, data_facts(sampled, hiding_mass(sample.model, sample.units), totals)


def unmasked(
    fit: Fit,
    units: PartitionedUnits,
    remote: RemoteUnits | None,
    screened: Screened,
    settings: ScreenOptions,
) -> Screened:
    """Bound the model's own p-values where a deletion cannot see a harmful remote value."""
    if remote is None or not may_mask(fit._model, remote.sampled, settings):
        return screened
    if (harm := harm_to_table(units, remote, settings)) is None or not len(harm.statistics):
        return screened
    p_values = harm.model_p_values(fit._model, settings, max(screened.known, 1), units.job)
    return Screened.of(screened.parts.map(_capped, remote.bounds(harm, p_values)).persist())


def _capped(screen: PartitionScreen, bounds: Floats) -> PartitionScreen:
    values = screen.values
    return screen._replace(values=values | {"p_value": capped(values["p_value"], bounds)})


def _unless_bounded(found: Statistics, bounds: Floats) -> Statistics:
    return found._replace(asked=np.where(np.isinf(bounds), found.asked, np.nan))


def _counts(found: Statistics) -> list[int]:
    return [len(found.inside), int(np.count_nonzero(found.inside))]


def _screened_sides(
    fit: Fit,
    units: PartitionedUnits,
    clean: PartitionedCleanFit,
    by_model: Screened,
    count: int,
    settings: ScreenOptions,
) -> Parts:
    """Each partition's values against the clean fit, by the model's own law."""
    if (inside := clean.fit.inside) is None:
        return by_model.parts.map(pooled, by_model.tallies())
    sides = [(clean.fit, False, inside), (clean.fit, True, inside.map(np.logical_not))]
    if clean.rival and clean.tested:
        sides[0] = (clean.fit, False, inside.map(np.logical_xor, clean.tested))
        sides.append((clean.rival, True, clean.tested))
    each = []
    for trimmed, added, chosen in sides:
        kept = trimmed.estimates.scale.rows
        totals = SideTotals(trimmed.estimates, added, fit.n_obs - kept if added else kept, count)
        found = screened_partitions(fit, trimmed.one_side(units, added, chosen), settings, totals)
        each.append(found.parts.map(_placed, found.tallies(), chosen))
    return each[0].map(_joined, *each[1:])


def _placed(found: PartitionScreen, tallies: Any, chosen: Bools) -> tuple[Bools, Arrays]:
    return chosen, pooled(found, tallies)


def _joined(*sides: tuple[Bools, Arrays]) -> Arrays:
    filled = [side for side in sides if side[0].any()] or sides[:1]
    chosen, like = filled[0]
    joined = {name: np.empty(len(chosen), own.dtype) for name, own in like.items()}
    for chosen, values in filled:
        for name, own in joined.items():
            own[chosen] = values[name]
    return joined


def _with_hidden_shifts(values: Arrays, found: Statistics) -> Arrays:
    return values | {"p_value": np.minimum(values["p_value"], found.most)}


class _SampledSplit(NamedTuple):
    """The sample at the table's clean fit. Only units drawn at random have statistics."""

    sample: UnitSample
    units: Units
    split: Split
    overall: Floats
    asked: Floats

    @classmethod
    def of(cls, sample: UnitSample, clean: PartitionedCleanFit, job: Job) -> "_SampledSplit":
        wanted = clean.statistics.map(attrgetter("inside", "overall", "asked"))
        inside, *statistics = sample.gathered(wanted)
        units, marks = sample.units, None if clean.fit.inside is None else inside
        units = units if units.members is None else replace(units, counts=sample.sizes)
        split = clean.split or split_at(sample.model, units, marks, clean.fit.estimates, job)[0]
        sound = sample.at_random & ~holding_harm(units, clean.harm)
        overall, asked = np.where(sound, statistics, np.nan)
        return cls(sample, units, split, overall, asked)


def _detrended(trend: Trend | None, found: Statistics, screen: PartitionScreen) -> Floats:
    if trend is None:
        return found.asked
    return found.asked / trend.at(
        np.log(screen.local.units.sizes) if trend.by_size else found.fitted
    )


def _histogram(trend: Trend | None, found: Statistics, screen: PartitionScreen) -> Ints:
    return histogram(_detrended(trend, found, screen))


def _histogram_inside(found: Statistics) -> Ints:
    return histogram(found.asked[found.inside])


def _learn_law(
    sampled: _SampledSplit, statistics: Parts, by_model: Parts, contrasts: Floats | None, job: Job
) -> RobustLaw:
    """The main tail is of all the units. The trend and the heaviest direction are the sample's."""
    model, units, split, asked = sampled.sample.model, sampled.units, sampled.split, sampled.asked
    if mass := hiding_mass(model, units):
        (counts,) = statistics.map(_histogram_inside).reduced(add).compute()
        if counts.any():
            return RobustLaw(split.estimates, None, observed_tail(counts), mass=mass)
    enough = np.count_nonzero(~np.isnan(asked)) >= LEAST_UNITS
    trend = trend_of(model, units, split.inside, asked) if enough else None
    (counts,) = statistics.map(partial(_histogram, trend), by_model).reduced(add).compute()
    if counts.sum() < LEAST_UNITS:
        return RobustLaw(split.estimates, None, None)
    tail = learn_tail(counts, step=step_of(split))
    if enough and (other := heaviest_direction(model, units, split, asked, contrasts, trend, job)):
        tail = tail.or_heavier(other)
    return RobustLaw(split.estimates, trend, tail)


def _with_tail(
    law: RobustLaw,
    values: Arrays,
    found: Statistics,
    by_model: PartitionScreen,
    bounds: Floats | None,
) -> PartitionScreen:
    if len(found.inside):
        lazy: dict[str, Lazy] = {name: own.view for name, own in values.items()}
        statistics = _detrended(law.trend, found, by_model)
        columns = robust_columns(lazy, law, statistics, found.inside, bounds)
        values = {name: get() for name, get in columns.items()}
        values["p_value_model"] = by_model.values["p_value"]
    return by_model._replace(values=values, tallies=[])


def _own_and_apart(values: Arrays, adjusted: Floats) -> tuple[Array, ...]:
    return values["p_value"], adjusted <= 0.05
