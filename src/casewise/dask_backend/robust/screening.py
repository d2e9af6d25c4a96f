"""Run `screen` with the robust null, on a Dask table."""

from dataclasses import replace
from functools import partial
from operator import add, attrgetter
from typing import Any, cast

import numpy as np

from casewise._errors import warn_of
from casewise._runtime import Job
from casewise._types import Array, Bools, Floats, Ints
from casewise.core.fit import Fit
from casewise.dask_backend.diagnostics import PartitionedUnits, partitioned_units
from casewise.dask_backend.graph import Parts
from casewise.dask_backend.model import DaskModel
from casewise.dask_backend.p_values import (
    PartitionScreen,
    Screened,
    SideTotals,
    adjusted_result,
    pooled,
    screened_partitions,
)
from casewise.dask_backend.robust.clean import (
    PartitionedCleanFit,
    harm_to_table,
    partitioned_clean_fit,
)
from casewise.dask_backend.robust.remote import RemoteUnits
from casewise.dask_backend.robust.sample import UnitSample, draw_sample
from casewise.dask_backend.robust.split import split_at
from casewise.dask_backend.robust.statistics import Statistics, counts_inside
from casewise.dask_backend.table import DaskResult, ResultBuilder
from casewise.influence.nulls.law import ScreenOptions
from casewise.influence.report import Lazy
from casewise.influence.robust.causes import likely_causes
from casewise.influence.robust.law import RobustLaw, law_key, learn_law
from casewise.influence.robust.remote import holding_harm, may_mask, remote_facts
from casewise.influence.robust.screening import (
    APART_RATE,
    robust_columns,
    robust_facts,
    with_doubts,
)
from casewise.influence.robust.split import Split
from casewise.influence.robust.tail import histogram
from casewise.influence.robust.trend import Trend
from casewise.influence.robust.unit_values import UnitValues
from casewise.influence.screening import Arrays, capped
from casewise.influence.units import Units
from casewise.results.in_common import Description
from casewise.results.robust import STATISTIC, RobustScreenResult


def screen_robustly(
    fit: Fit, by: Any, subsets: Any, settings: ScreenOptions, options: dict[str, Any], job: Job
) -> DaskResult:
    units = partitioned_units(fit, by, subsets, job, fitted=True)
    sample = draw_sample(cast(DaskModel, fit._model), units)
    remote = RemoteUnits.of(units, sample)
    clean = partitioned_clean_fit(units, sample, remote, settings)
    by_model = screened_partitions(fit, units, settings)
    count, inside = clean.statistics.total(counts_inside)
    sides = _screened_sides(fit, units, clean, by_model, count, settings)
    against_clean = sides.map(_with_hidden_shifts, clean.statistics)

    job.report("learning the tail", 0)
    sampled_units, split, overall, asked = _sample_at_clean_fit(sample, clean, job)
    harm, sound, bounds = clean.harm, clean.statistics, Parts.of_values([None])
    if remote and harm:
        sound = sound.map(_unless_bounded, remote.bounds(harm, np.zeros(len(harm.statistics))))
    binned = partial(_table_histogram, by_model.parts, sound)
    law = learn_law(sample.model, sampled_units, split, asked, settings.contrasts, job, binned)
    if remote and harm:
        bounds = remote.bounds(harm, harm.robust_p_values(law, count))
    by_model = unmasked(fit, units, remote, by_model, settings)
    parts = against_clean.map(partial(_with_tail, law), clean.statistics, by_model.parts, bounds)
    screened = Screened.of(parts.persist())

    job.report("adjusting", 0)
    adjusted = screened.adjusted("fdr").finish()
    p_values, apart = sample.gathered(against_clean.map(_p_values_and_apart, adjusted))
    rest = np.where(apart & ~split.inside, np.nan, overall)
    causes = likely_causes(sample.model, sampled_units, split, law, rest, p_values, fit.names, job)
    law = replace(law, causes=causes, count=count, inside=inside)
    law = with_doubts(law, clean.failure, clean.anchors.number, clean.coded, units.runner.noun)
    fit._robust_laws[law_key(fit._model, by, subsets, settings.contrasts)] = law
    warn_of(law.doubts)
    facts = remote_facts(remote.sampled, harm, remote.totals()) if remote else {}
    heading = units.about(
        fit, options, description=Description(), **robust_facts(fit, law), **facts
    )
    heading = replace(heading, notes=heading.notes + law.doubts)
    if settings.adjust != "fdr":
        adjusted = screened.adjusted(settings.adjust)
    form = ResultBuilder(RobustScreenResult, heading, (STATISTIC,))
    return adjusted_result(fit, form, screened, adjusted, settings)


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


def _unless_bounded(part: Statistics, bounds: Floats) -> Statistics:
    return part._replace(asked=np.where(np.isinf(bounds), part.asked, np.nan))


def _screened_sides(
    fit: Fit,
    units: PartitionedUnits,
    clean: PartitionedCleanFit,
    by_model: Screened,
    count: int,
    settings: ScreenOptions,
) -> Parts:
    """Screen each partition's units against the clean fit, by the model's own law."""
    if (inside := clean.fit.inside) is None:
        return by_model.parts.map(pooled, by_model.tallies())
    sides = [(clean.fit, False, inside), (clean.fit, True, ~inside)]
    if (rival := clean.anchors.rival) and (tested := clean.anchors.tested):
        sides[0] = (clean.fit, False, inside & ~tested)
        sides.append((rival, True, tested))
    each = []
    for trimmed, added, chosen in sides:
        kept = trimmed.estimates.scale.rows
        totals = SideTotals(trimmed.estimates, added, fit.n_obs - kept if added else kept, count)
        side = trimmed.one_side(units, added, chosen)
        screened = screened_partitions(fit, side, settings, totals)
        each.append(screened.parts.map(_placed, screened.tallies(), chosen))
    return each[0].map(_joined, *each[1:])


def _placed(screen: PartitionScreen, tallies: Any, chosen: Bools) -> tuple[Bools, Arrays]:
    return chosen, pooled(screen, tallies)


def _joined(*sides: tuple[Bools, Arrays]) -> Arrays:
    filled = [side for side in sides if side[0].any()] or sides[:1]
    chosen, like = filled[0]
    joined = {name: np.empty(len(chosen), column.dtype) for name, column in like.items()}
    for chosen, values in filled:
        for name, column in joined.items():
            column[chosen] = values[name]
    return joined


def _with_hidden_shifts(values: Arrays, part: Statistics) -> Arrays:
    return values | {"p_value": np.minimum(values["p_value"], part.most)}


def _sample_at_clean_fit(
    sample: UnitSample, clean: PartitionedCleanFit, job: Job
) -> tuple[Units, Split, Floats, Floats]:
    """Return the sample's units, their split, and their `overall` and `asked` statistics.

    Only the units that were drawn at random, and hold no harmful value, have statistics.
    """
    wanted = clean.statistics.map(attrgetter("inside", "overall", "asked"))
    inside, *statistics = sample.gathered(wanted)
    units, marks = sample.units, None if clean.fit.inside is None else inside
    units = units if units.members is None else replace(units, counts=sample.sizes)
    split = clean.split or split_at(sample.model, units, marks, clean.fit.estimates, job)[0]
    sound = sample.at_random & ~holding_harm(units, clean.harm)
    overall, asked = np.where(sound, statistics, np.nan)
    return units, split, overall, asked


def _detrended(trend: Trend | None, part: Statistics, screen: PartitionScreen) -> Floats:
    if trend is None:
        return part.asked
    return part.asked / trend.at(np.log(screen.local.units.sizes) if trend.by_size else part.fitted)


def _histogram(
    trend: Trend | None, inside_only: bool, part: Statistics, screen: PartitionScreen
) -> Ints:
    values = _detrended(trend, part, screen)
    return histogram(values[part.inside] if inside_only else values)


def _table_histogram(
    screens: Parts, statistics: UnitValues, trend: Trend | None, inside_only: bool
) -> Ints:
    each = cast(Parts, statistics).map(partial(_histogram, trend, inside_only), screens)
    return np.asarray(each.reduced(add).compute()[0])


def _with_tail(
    law: RobustLaw,
    values: Arrays,
    part: Statistics,
    by_model: PartitionScreen,
    bounds: Floats | None,
) -> PartitionScreen:
    if len(part.inside):
        lazy: dict[str, Lazy] = {name: column.view for name, column in values.items()}
        statistics = _detrended(law.trend, part, by_model)
        columns = robust_columns(lazy, law, statistics, part.inside, bounds)
        values = {name: get() for name, get in columns.items()}
        values["p_value_model"] = by_model.values["p_value"]
    return by_model._replace(values=values, tallies=[])


def _p_values_and_apart(values: Arrays, adjusted: Floats) -> tuple[Array, ...]:
    return values["p_value"], adjusted <= APART_RATE
