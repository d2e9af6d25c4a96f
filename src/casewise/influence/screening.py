"""Screening in memory: each unit's distance, its null law, and its rank among the others."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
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
from casewise.influence.nulls.bootstrap import REPLICATE_COLUMNS, standardise
from casewise.influence.nulls.law import NullSummary, ReplicateColumns, ScreeningTask, ScreenOptions
from casewise.influence.nulls.peers import Peers
from casewise.influence.one_step import one_step
from casewise.influence.ranks import adjust_p_values, rejected, share_of_others_up_to
from casewise.influence.refit import refit_all
from casewise.influence.report import Lazy, about, basic_columns, on_all_lines
from casewise.influence.units import Units, model_and_units
from casewise.results.screen import MASKED, ScreenResult

Arrays = dict[str, Array]
LEAST_CHUNK = 30_000  # rows
MOST_KEPT = 250_000  # rows, whose units' null laws are kept until their replicates are drawn
COLUMNS = ("status", "cd", "leverage", "null_mean", "null_sd", "p_value")
VERDICT = ("status", "cd", "p_value")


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
    most = unmask(model, units, settings, job.again())
    screening = Screening.of(model, units, settings, job)
    columns = screening.lazy_columns()
    if most is not None:
        columns["p_value"] = cache(lambda: capped(screening.column("p_value"), most))
    values = ranked_columns(columns, model, settings)
    values["flagged"] = partial(screening.flagged, most)
    if subsets is None:
        values[MASKED] = partial(masked, model, units, values["cd"], job)
    lines = on_all_lines(units, partial(screening.column, "status"), values)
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
        # The mean is asked for first, as the pass that finds it keeps the other two.
        "scaled": lambda: standardise(centre=mean(), spread=sd(), cd=cd()),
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
    drawn = summary.drawn and np.errstate(all="ignore")(summary.drawn)
    return NullSummary(mean, sd, p_value, drawn)


def _evaluated(
    status: Bytes, task: ScreeningTask, **known: Any
) -> tuple[Arrays, ReplicateColumns | None]:
    """Return the `COLUMNS` of measured units, and a way to get those that summarise replicates."""
    summary = null_summary(replace(task, **known))
    p_value = np.clip(summary.p_value, np.finfo(float).tiny, 1.0)
    values = status, task.cd, task.solved.leverage.copy(), summary.mean, summary.sd, p_value
    return dict(zip(COLUMNS, values, strict=True)), summary.drawn


def screened(
    model: Model,
    units: Units,
    settings: ScreenOptions,
    peers: Peers,
    job: Job,
    added: Estimates | None = None,
) -> Arrays:
    """Return all of a screen's columns for the live units, at once."""
    columns, drawn = _evaluated(*measure(model, units, settings, peers, job, added))
    return columns | (drawn(job) if drawn else {})


def _chunk(model: Model, count: int) -> int:
    """Return the number of units to screen at once, which hold about a fortieth of the rows."""
    rows = max(model.n_obs, 1)
    return int(np.clip(count // 40, max(LEAST_CHUNK * count // rows, 64), 4 * LEAST_CHUNK))


@dataclass(eq=False)
class Screening:
    """The columns of a screen for the live units. No value depends on the order of reading.

    Replicates are drawn when a column needs them. Many units are screened a chunk at a time where
    the law allows it, so that the temporaries stay small, and not until a column is read.
    """

    model: Model
    units: Units
    settings: ScreenOptions
    job: Job
    added: Estimates | None
    peers: Peers
    parts: list[slice]
    known: Arrays = field(default_factory=dict)
    drawn: ReplicateColumns | None = None  # from a null law of all the units that is still held

    @classmethod
    def of(
        cls,
        model: Model,
        units: Units,
        settings: ScreenOptions,
        job: Job,
        added: Estimates | None = None,
        peers: Peers | None = None,
        measures: tuple[Bytes, ScreeningTask] | None = None,
    ) -> "Screening":
        """Begin the screen. Any `measures` are those of these units, for the same contrasts."""
        count, rows, law = len(units.live), units.members is None, settings.law
        parts = list(chunks(count, _chunk(model, count)))
        screening = cls(model, units, settings, job, added, peers or Peers(model, count), parts)
        # Draws need all the units together, and a small screen saves little by finding them twice.
        kept = screening.draws and (added is not None or (not rows and model.n_obs <= MOST_KEPT))
        if len(parts) <= 1 or kept or not law.allows_chunks(model, settings.replicates, rows):
            screening.parts = []
            screening.known, screening.drawn = screening._whole(job, measures)
        else:
            screening._check_room(4 if rows else 12)
        return screening

    @property
    def draws(self) -> bool:
        return not self.settings.law.is_closed_form(
            self.settings.replicates, self.units.members is None
        )

    @cached_property
    def largest(self) -> int:
        return 1 if self.units.members is None else int(self.units.sizes.max(initial=1))

    def lazy_columns(self) -> dict[str, Lazy]:
        replicated = self.settings.replicates if self.parts else self.drawn
        names = COLUMNS[1:] + (REPLICATE_COLUMNS if replicated else ())
        return {name: partial(self.column, name) for name in names}

    def column(self, name: str) -> Array:
        drawn = self.drawn  # which another thread may drop, once it has stored the columns
        if name not in self.known:
            with self.job.later() as job:
                if name in COLUMNS:
                    # With a line for each row, all the columns would outweigh the data.
                    is_lean = self.units.members is None and name in VERDICT
                    self._gather(VERDICT if is_lean else COLUMNS, job)
                elif drawn is None and not self.draws:
                    self._gather(COLUMNS + REPLICATE_COLUMNS, job)
                else:
                    if drawn is None:
                        columns, drawn = self._whole(job)
                        self.known = columns | self.known
                    assert drawn is not None
                    self.known, self.drawn = drawn(job) | self.known, None
        return self.known[name]

    def flagged(self, most: Floats | None) -> Bools:
        """Flag the units, with few p-values if those are still unknown and the law has a bound.

        A unit that is not rejected at its lower bound is not rejected at its p-value either, and
        changes no other unit's verdict. `most` caps the p-values.
        """
        settings, bound = self.settings, None
        if "p_value" not in self.known and settings.contrasts is None:
            bound = settings.law.tail_bound(self.model, self.units)
        if bound is None:
            p_values = self.column("p_value")
        else:
            with self.job.later() as job:
                p_values = capped(bound(*self._distances(job)), most)
                doubtful = np.flatnonzero(rejected(p_values, settings.adjust, settings.alpha))
                for part in chunks(len(doubtful), self.parts[0].stop):
                    job.report("p-values", part.start / len(doubtful))
                    p_values[doubtful[part]] = self._of(doubtful[part], job.again())[0]["p_value"]
        return rejected(capped(p_values, most), settings.adjust, settings.alpha)

    def _check_room(self, each: int, weights: int = 0) -> None:
        count = len(self.units.live)
        needed = 8 * (each * count + 2 * weights)
        check_fits(needed, f"Screening {count:,} units", "Use a Dask table.")

    def _of(self, chosen: slice | Ints | None, job: Job) -> tuple[Arrays, ReplicateColumns | None]:
        """Screen the chosen units, or else all. Known p-values are not computed again."""
        units, p_value = self.units, self.known.get("p_value")
        if chosen is not None:
            units, p_value = units.among(chosen), None if p_value is None else p_value[chosen]
        measures = measure(self.model, units, self.settings, self.peers, job, self.added)
        return _evaluated(*measures, known_p_value=p_value, largest=self.largest)

    def _whole(
        self, job: Job, measures: tuple[Bytes, ScreeningTask] | None = None
    ) -> tuple[Arrays, ReplicateColumns | None]:
        self._check_room(32, int(np.minimum(self.units.sizes, self.model.scale.rank).sum()))
        if measures is None:
            return self._of(None, job)
        return _evaluated(*measures, settings=self.settings, peers=self.peers, job=job)

    def _gather(self, names: Iterable[str], job: Job) -> None:
        count = len(self.units.live)
        wanted = [name for name in names if name not in self.known]
        columns = {
            name: np.empty(count, np.uint8 if name == "status" else float) for name in wanted
        }
        for part in self.parts:
            job.report("screening", part.start / count)
            chunk, drawn = self._of(part, job.again())
            if drawn and columns.keys() - chunk:
                chunk |= drawn(job.again())
            for name, values in columns.items():
                values[part] = chunk[name]
        self.known = columns | self.known

    def _distances(self, job: Job) -> tuple[Floats, Floats]:
        """Find each unit's cd and leverage, without its null law."""
        count = len(self.units.live)
        status, cd, leverage = np.empty(count, np.uint8), np.empty(count), np.empty(count)
        for part in self.parts:
            job.report("screening", part.start / count)
            solved = one_step(self.model, self.units.among(part), None, job.again())
            status[part], leverage[part] = solved.status, solved.leverage
            cd[part] = self.model.scale.divisor * solved.distance
        self.known = {"status": status, "cd": cd, "leverage": leverage, **self.known}
        return cd, leverage


def screened_lazily(
    model: Model,
    units: Units,
    settings: ScreenOptions,
    job: Job,
    added: Estimates | None = None,
    peers: Peers | None = None,
    measures: tuple[Bytes, ScreeningTask] | None = None,
) -> tuple[Bytes, dict[str, Lazy]]:
    """Screen the units, and return their statuses and their columns. The p-values are ready."""
    screening = Screening.of(model, units, settings, job, added, peers, measures)
    return screening.column("status"), screening.lazy_columns()
