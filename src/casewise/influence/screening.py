"""Screening in memory: each unit's distance, its null law, and its rank among the others."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from casewise._memory import check_fits
from casewise._runtime import Job, chunks
from casewise._types import Array, Bools, Bytes, Floats, Ints
from casewise.core.estimates import Estimates
from casewise.core.extremes import RemoteValues
from casewise.core.fit import Fit
from casewise.core.interface import BaseModel, Model
from casewise.core.masses import ResponseMass
from casewise.influence.additions import one_step_in
from casewise.influence.contrasts import basis_for, measured
from casewise.influence.far_rows import far_units
from casewise.influence.in_common import description
from casewise.influence.mass import hiding_mass
from casewise.influence.nulls.bootstrap import standardise
from casewise.influence.nulls.law import NullSummary, ScreeningTask, ScreenOptions, TailBound
from casewise.influence.nulls.peers import Peers
from casewise.influence.one_step import one_step
from casewise.influence.ranks import adjust_p_values, rejected, share_of_others_up_to
from casewise.influence.refit import refit_all
from casewise.influence.report import Lazy, about, basic_columns, on_all_lines
from casewise.influence.units import Units, model_and_units
from casewise.results.screen import MASKED, ScreenResult

Arrays = dict[str, Array]
LEAST_CHUNK = 30_000  # rows
FIRST = ("status", "cd", "p_value")


def screen_units(
    fit: Fit,
    by: Any,
    subsets: Any,
    settings: ScreenOptions,
    options: dict[str, Any],
    job: Job,
    masked: Callable[[Model, Units, Lazy, Job], Bools],
    unmask: Callable[[Model, Units, ScreenOptions, Job], Floats | None],
) -> ScreenResult:
    """Screen the fit's own units under the model's null law.

    `masked` looks for signs of masking, if the summary is ever read. `unmask` bounds the p-values
    of any units whose remote values a deletion cannot see.
    """
    model, units = model_and_units(fit, by, subsets)
    count, bound, most = len(units.live), None, unmask(model, units, settings, job.again())
    plain = not settings.replicates and settings.contrasts is None
    if plain and count > _chunk(model, count):
        bound = settings.law.tail_bound(model, units)
    if bound is None:
        status, columns = screened_lazily(model, units, settings, job)
        if most is not None:
            columns["p_value"] = capped(columns["p_value"](), most).view
        values = ranked_columns(columns, model, settings)
    else:
        status, values = _flags_before_p_values(model, units, settings, bound, most, job)
    if subsets is None:
        values[MASKED] = partial(masked, model, units, values["cd"], job)
    lines = on_all_lines(units, status, values)
    remote, mass = model.sample.remote, hiding_mass(model, units)
    facts = data_facts(remote, mass)
    heading = about(fit, units, options, description=description(fit, model, units), **facts)
    return ScreenResult._of(lines, heading, hidden=[MASKED])


def data_facts(
    remote: RemoteValues | None, mass: ResponseMass | None, totals: Ints | None = None
) -> dict[str, str]:
    """Put what was seen in the raw columns into words, for a summary."""
    return {
        "striking_values": "" if remote is None else remote.describe(remote.is_striking, totals),
        "mass": "" if mass is None else f"{mass.evidence}. {mass.advice}",
    }


def capped(p_values: Floats, most: Floats | None) -> Floats:
    """Lower each p-value that has a finite bound, even one that is missing."""
    return p_values if most is None else np.where(np.isinf(most), p_values, np.fmin(p_values, most))


def _flags_before_p_values(
    model: Model,
    units: Units,
    settings: ScreenOptions,
    bound: TailBound,
    most: Floats | None,
    job: Job,
) -> tuple[Bytes, dict[str, Lazy]]:
    """Return columns in which the flags need few p-values, and the rest wait until read.

    A unit that is not rejected at its lower bound is not rejected at its p-value either, and
    changes no other unit's verdict.
    """
    count = len(units.live)
    check_fits(8 * 12 * count, f"Screening {count:,} units", "Use a Dask table.")
    status, cd, leverage = np.empty(count, np.uint8), np.empty(count), np.empty(count)
    for part in chunks(count, _chunk(model, count)):
        job.report("screening", part.start / count)
        solved = one_step(model, units.among(part), None, job.again())
        status[part], leverage[part] = solved.status, solved.leverage
        cd[part] = model.scale.divisor * solved.distance
    distances: dict[str, Lazy] = {"cd": cd.view, "leverage": leverage.view}
    laws: dict[str, Lazy] = {}

    def of_law(name: str) -> Array:
        if not laws:
            with job.again() as quiet:
                laws.update(screened_lazily(model, units, settings, quiet, spared=distances)[1])
        return capped(laws[name](), most) if name == "p_value" else laws[name]()

    def flagged() -> Bools:
        if laws:
            return rejected(of_law("p_value"), settings.adjust, settings.alpha)
        p_values = capped(bound(cd, leverage), most)
        doubtful = rejected(p_values, settings.adjust, settings.alpha)
        doubtful[units.sizes.argmax()] = True  # a model's `null_scale` may depend on it
        with job.again() as quiet:
            some = units.among(np.flatnonzero(doubtful))
            p_values[doubtful] = screened_lazily(model, some, settings, quiet)[1]["p_value"]()
        return rejected(capped(p_values, most), settings.adjust, settings.alpha)

    later = {name: partial(of_law, name) for name in ("null_mean", "null_sd", "p_value")}
    return status, ranked_columns(distances | later, model, settings) | {"flagged": flagged}


def ranked_columns(
    columns: Mapping[str, Lazy], model: BaseModel, settings: ScreenOptions
) -> dict[str, Lazy]:
    among = {
        "p_adjusted": lambda: adjust_p_values(columns["p_value"](), settings.adjust),
        "flagged": lambda: rejected(columns["p_value"](), settings.adjust, settings.alpha),
        "quantile_raw": lambda: share_of_others_up_to(columns["cd"]()),
    }
    return screen_columns(columns, among, measured(model, settings.contrasts))


def screen_columns(
    columns: Mapping[str, Lazy], among: Mapping[str, Lazy], count: int
) -> dict[str, Lazy]:
    """Put a screen's columns in order. `among` has those that rank a unit among the others."""
    cd, mean, sd = columns["cd"], columns["null_mean"], columns["null_sd"]
    first = basic_columns(cd, columns["leverage"], count) | {
        "null_mean": mean,
        "null_sd": sd,
        "scaled": lambda: standardise(cd(), mean(), sd()),
        "p_value": columns["p_value"],
    }
    return {**first, **among, **columns}


def measure(
    model: Model,
    units: Units,
    settings: ScreenOptions,
    peers: Peers,
    job: Job,
    added: Estimates | None = None,
) -> tuple[Bytes, ScreeningTask]:
    """Return the live units' statuses, and a task with their distances for the null law.

    The units are deleted from the model, unless `added` gives a fit to which they are added.
    """
    fit = model if added is None else added
    basis, far = basis_for(fit, settings.contrasts), None
    if added is None:
        solved = one_step(model, units, basis, job, weights=True)
    else:
        far = far_units(model, units, added, job)
        far = far and far.seen_by(basis)
        solved = one_step_in(model, units, added, basis, job, far)
    status, cd = solved.status, fit.scale.divisor * solved.distance
    if settings.refit:  # which `screen` refuses for added units
        status, refitted = refit_all(model, units, basis, solved, job)
        cd = refitted["cd"]
    task = ScreeningTask(model, units, settings, basis, solved, cd, peers, job, None, added, far)
    return status, task


def null_summary(task: ScreeningTask) -> NullSummary:
    """Evaluate the null law, and let a far row's likelihood ratio lower its unit's p-value."""
    if (far := task.far) is None:
        return task.settings.law.evaluate(task)
    overflowing, cd = far.places[far.overflowing], task.cd.copy()
    cd[overflowing] = np.nan  # so the law passes over them
    with np.errstate(all="ignore"):
        summary = task.settings.law.evaluate(replace(task, cd=cd))
    mean, sd, p_value = summary.mean.copy(), summary.sd.copy(), summary.p_value.copy()
    # Nearly all of such a unit's distance is the fit's own error, which is normal.
    mean[overflowing] = task.weight_sums(1)[overflowing]
    sd[overflowing], p_value[overflowing] = np.sqrt(2) * mean[overflowing], 1.0
    p_value[far.places] = np.fmin(p_value[far.places], far.p_values)
    return NullSummary(mean, sd, p_value, summary.drawn)


def screened(
    model: Model,
    units: Units,
    settings: ScreenOptions,
    peers: Peers,
    job: Job,
    p_value: Floats | None = None,
    added: Estimates | None = None,
) -> Arrays:
    """Return a screen's columns for the live units. A given `p_value` is not computed again."""
    status, task = measure(model, units, settings, peers, job, added)
    summary = null_summary(replace(task, known_p_value=p_value))
    return {
        "status": status,
        "cd": task.cd,
        "leverage": task.solved.leverage.copy(),
        "null_mean": summary.mean,
        "null_sd": summary.sd,
        "p_value": np.clip(summary.p_value, np.finfo(float).tiny, 1.0),
        **summary.drawn,
    }


def _chunk(model: Model, count: int) -> int:
    """Return the number of units to screen at once, which hold about a fortieth of the rows."""
    rows = max(model.n_obs, 1)
    return int(np.clip(count // 40, max(LEAST_CHUNK * count // rows, 64), 4 * LEAST_CHUNK))


def screened_lazily(
    model: Model,
    units: Units,
    settings: ScreenOptions,
    job: Job,
    added: Estimates | None = None,
    peers: Peers | None = None,
    spared: Collection[str] = (),
) -> tuple[Bytes, dict[str, Lazy]]:
    """Screen the units, a chunk at a time where possible, so that the temporaries stay small.

    With a line for each row, the columns would outweigh the data. Those that the verdict does not
    need are then computed when first read. The caller has the `spared` ones already.
    """
    count, rows = len(units.live), units.members is None
    peers, parts = peers or Peers(model, count), list(chunks(count, _chunk(model, count)))
    whole = len(parts) <= 1 or not settings.law.is_closed_form(settings.replicates, rows)
    weights = whole * int(np.minimum(units.sizes, model.scale.rank).sum())
    each = 32 if whole else 4 if rows else 8
    check_fits(8 * (each * count + 2 * weights), f"Screening {count:,} units", "Use a Dask table.")
    if whole:
        arrays = screened(model, units, settings, peers, job, added=added)
        return arrays.pop("status"), {name: values.view for name, values in arrays.items()}

    def gather(wanted: Callable[[str], bool], job: Job, p_value: Floats | None = None) -> Arrays:
        columns: Arrays = {}
        for part in parts:
            job.report("screening", part.start / count)
            known = None if p_value is None else p_value[part]
            chunk = screened(model, units.among(part), settings, peers, job.again(), known, added)
            for name, values in chunk.items():
                if name not in columns:
                    columns[name] = np.empty(count * wanted(name), values.dtype)
                if wanted(name):
                    columns[name][part] = values
        return columns

    first = gather(lambda name: name not in spared and (name in FIRST or not rows), job)

    @cache
    def rest() -> Arrays:
        with job.again() as quiet:
            return gather(lambda name: name not in FIRST, quiet, first["p_value"])

    def column(name: str) -> Array:
        return first[name] if len(first[name]) else rest()[name]

    return first["status"], {name: partial(column, name) for name in first if name != "status"}
