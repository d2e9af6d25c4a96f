"""Each unit's distance and its null law, by whichever way suits the model."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np

from casewise._errors import InputError
from casewise._memory import check_fits
from casewise._runtime import Job, chunks
from casewise._types import Array, Bytes, Floats
from casewise.influence.contrasts import basis_for
from casewise.influence.nulls import whole_sample
from casewise.influence.nulls.by_size import verdicts_by_size
from casewise.influence.nulls.exact import exact_verdicts
from casewise.influence.nulls.law import Question, Screening, Verdicts
from casewise.influence.nulls.peers import Peers
from casewise.influence.nulls.recentred import recentred_verdicts
from casewise.influence.refit import refit_all
from casewise.influence.report import Lazy
from casewise.influence.solve import solve
from casewise.influence.units import Units
from casewise.models.protocol import IndependentRows, Model, SampleSimulator, UnitSimulator

Arrays = dict[str, Array]
LEAST_CHUNK = 30_000  # rows
FIRST = ("status", "cd", "p_value")


def measure(
    model: Model, units: Units, question: Question, peers: Peers, job: Job
) -> tuple[Bytes, Screening]:
    """The live units' status, and their distances with what a null law needs."""
    basis = basis_for(model, question.contrasts)
    solved = solve(model, units, basis, job, weights=True)
    status, cd = solved.status, model.scale.divisor * solved.distance
    if question.refit:
        status, refitted = refit_all(model, units, basis, solved, job)
        cd = refitted["cd"]
    return status, Screening(model, units, question, basis, solved, cd, peers, job)


def screened(
    model: Model,
    units: Units,
    question: Question,
    peers: Peers,
    job: Job,
    p_value: Floats | None = None,
) -> Arrays:
    """For the live units. A `p_value` that is given is not computed again."""
    status, task = measure(model, units, question, peers, job)
    found = _verdicts(replace(task, known_p_value=p_value))
    return {
        "status": status,
        "cd": task.cd,
        "leverage": task.solved.leverage.copy(),
        "null_mean": found.mean,
        "null_sd": found.sd,
        "p_value": np.clip(found.p_value, np.finfo(float).tiny, 1.0),
        **found.drawn,
    }


def _verdicts(task: Screening) -> Verdicts:
    model, refit, conditional = task.model, task.question.refit, task.question.conditional
    if refit or isinstance(model, SampleSimulator):
        way = whole_sample.by_refitting if refit else whole_sample.by_simulated_scores
        return whole_sample.whole_sample_verdicts(task, way(task), conditional)
    if not model.gaussian and not isinstance(model, UnitSimulator):
        if not conditional:
            raise InputError("conditional=False needs replicates. Give from_scores a simulate=.")
        unknown = np.full(len(task.cd), np.nan)
        return Verdicts(task.weight_sums(1), unknown, unknown, {})
    if not conditional:
        return verdicts_by_size(task)
    return exact_verdicts(task) if model.gaussian else recentred_verdicts(task)


def draws_nothing(question: Question, gaussian: bool, single_rows: bool) -> bool:
    """Of a Gaussian model or a GLM. Then no unit's verdict depends on another's."""
    if question.refit or not question.conditional:
        return False
    if gaussian:
        return single_rows or not question.replicates
    return single_rows and not question.replicates


def _chunk(model: Model, count: int) -> int:
    """The units in about a fortieth of the rows."""
    rows = model.scale.rows
    return int(np.clip(count // 40, max(LEAST_CHUNK * count // rows, 64), 4 * LEAST_CHUNK))


def screened_lazily(
    model: Model, units: Units, question: Question, job: Job
) -> tuple[Bytes, dict[str, Lazy]]:
    """A chunk of units at a time where that is possible, so that the temporaries stay small.

    With a line for each row, the columns would outweigh the data. Those that the verdict does
    not need are then computed when first read.
    """
    count, rows = len(units.live), units.members is None
    peers, parts = Peers(model, count), list(chunks(count, _chunk(model, count)))
    closed_form = model.gaussian or isinstance(model, IndependentRows)
    whole = len(parts) == 1 or not (closed_form and draws_nothing(question, model.gaussian, rows))
    weights = whole * int(np.minimum(units.sizes, model.scale.rank).sum())
    each = 32 if whole else 4 if rows else 8
    check_fits(8 * (each * count + 2 * weights), f"Screening {count:,} units", "Use a Dask table.")
    if whole:
        found = screened(model, units, question, peers, job)
        return found.pop("status"), {name: values.view for name, values in found.items()}

    def gather(wanted: Callable[[str], bool], job: Job, p_value: Floats | None = None) -> Arrays:
        columns: Arrays = {}
        for part in parts:
            job.report("screening", part.start / count)
            known = None if p_value is None else p_value[part]
            own = screened(model, units.among(part), question, peers, job.again(), known)
            for name, values in own.items():
                if name not in columns:
                    columns[name] = np.empty(count * wanted(name), values.dtype)
                if wanted(name):
                    columns[name][part] = values
        return columns

    first = gather(lambda name: name in FIRST or not rows, job)

    @cache
    def rest() -> Arrays:
        with job.again() as quiet:
            return gather(lambda name: name not in FIRST, quiet, first["p_value"])

    def column(name: str) -> Array:
        return first[name] if len(first[name]) else rest()[name]

    return first["status"], {name: partial(column, name) for name in first if name != "status"}
