"""Run `screen` on a Dask table, under the model's own null law or the robust one."""

from typing import Any, cast

from casewise._runtime import Job
from casewise.core.fit import Fit
from casewise.dask_backend.diagnostics import partitioned_units
from casewise.dask_backend.model import DaskModel
from casewise.dask_backend.p_values import adjusted_result, screened_partitions
from casewise.dask_backend.robust.remote import RemoteUnits
from casewise.dask_backend.robust.sample import draw_sample
from casewise.dask_backend.robust.screening import screen_robustly, unmasked
from casewise.dask_backend.table import DaskResult, ResultBuilder
from casewise.influence.mass import hiding_mass
from casewise.influence.nulls.law import ScreenOptions
from casewise.influence.screening import data_facts
from casewise.results.in_common import Description
from casewise.results.screen import ScreenResult


def screen(
    fit: Fit, by: Any, subsets: Any, settings: ScreenOptions, options: dict[str, Any], job: Job
) -> DaskResult:
    if options["null"] == "robust":
        return screen_robustly(fit, by, subsets, settings, options, job)
    model, facts = cast(DaskModel, fit._model), {}
    needs_sample = model.has_remote_values or bool(model.mass and model.null_law.is_normal)
    units = partitioned_units(fit, by, subsets, job, fitted=needs_sample)
    sample = draw_sample(model, units) if needs_sample else None
    screened = screened_partitions(fit, units, settings)
    if sample is not None:
        remote = RemoteUnits.of(units, sample)
        screened = unmasked(fit, units, remote, screened, settings)
        sampled, totals = (remote.sampled, remote.totals()) if remote else (None, None)
        facts = data_facts(sampled, hiding_mass(sample.model, sample.units), totals)
    job.report("adjusting", 0)
    form = ResultBuilder(
        ScreenResult, units.about(fit, options, description=Description(), **facts), ()
    )
    return adjusted_result(fit, form, screened, screened.adjusted(settings.adjust), settings)
