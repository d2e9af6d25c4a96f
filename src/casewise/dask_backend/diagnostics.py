"""Run the in-memory diagnostics on each partition's units."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np

from casewise import _status
from casewise._errors import InputError
from casewise._runtime import Job
from casewise._types import Array, Floats, Ints
from casewise.core import capabilities
from casewise.core.estimates import Estimates
from casewise.core.fit import Fit
from casewise.core.interface import Model, WhitenedModel
from casewise.core.triangles import triangle
from casewise.dask_backend.estimates import DaskEstimates, NeedsOthersError, sample_of
from casewise.dask_backend.graph import Parts, nothing
from casewise.dask_backend.model import DaskModel
from casewise.dask_backend.shards import Shard, ShardMaker, label_index
from casewise.dask_backend.shuffle import plan_shuffle
from casewise.dask_backend.source import check_column
from casewise.dask_backend.table import FIRST_ROW, LABEL, DaskResult, Lines, ResultBuilder
from casewise.influence.contrasts import contrast_basis
from casewise.influence.deletion import MATRICES, OneStepMeasures, in_order
from casewise.influence.report import Lazy, about, on_all_lines
from casewise.influence.robust.unit_values import UnitValues
from casewise.influence.units import RESTRICTIONS, ROWS, Units, labelled, rows_of
from casewise.results.deletion import DeletionResult
from casewise.results.table import About

NEEDS_OTHERS = "needs the other partitions"


def first_rows(shard: Shard) -> Ints:
    """Return the place in the whole table where each cluster first appears."""
    assert shard.groups is not None
    seen = np.maximum.accumulate(shard.groups.codes)
    return shard.positions[seen.searchsorted(np.arange(len(shard.groups.labels)))]


@dataclass(frozen=True, eq=False)
class PartitionUnits:
    """One partition's units. It has no model if none of them is live."""

    units: Units
    positions: Ints
    model: Model | None
    added: Estimates | None = None  # the fit, if the units are not in it but added to it

    def __sizeof__(self) -> int:  # by which Dask decides what to spill
        return 33 * len(self.positions)

    def lines(self, status: Array, values: dict[str, Lazy]) -> Lines:
        columns = on_all_lines(self.units, status, values)
        del columns["status"]
        labels = self.units.labels
        labels = label_index(labels) if isinstance(labels, np.ndarray) else labels
        return {FIRST_ROW: self.positions, LABEL: labels} | {n: get() for n, get in columns.items()}

    def idle_lines(self) -> Lines:
        return self.lines(np.zeros(0, np.uint8), {})


@dataclass(frozen=True, eq=False)
class PartitionRunner:
    estimates: DaskEstimates
    noun: str
    threads: int

    def __call__(self, work: Callable[..., Any], shard: Shard, others: Any, *more: Any) -> Any:
        with Job(self.threads) as job:
            local = self.local(shard, others, job)
            try:
                return work(local, job, *more)
            except NeedsOthersError:
                return NEEDS_OTHERS

    def local(self, shard: Shard, others: Floats | None, job: Job) -> PartitionUnits:
        used = bool((shard.status == _status.OK).any())
        model = self.estimates.on(shard, others, job) if used else None
        return PartitionUnits(*self._units(shard), model)

    def _units(self, shard: Shard) -> tuple[Units, Ints]:
        sample = sample_of(shard)
        if self.noun == "row":
            return rows_of(sample, "row"), shard.positions
        assert shard.groups is not None
        units = labelled(sample, shard.groups, self.noun)
        if units.members and "counts" in shard.values:
            counts = shard.values["counts"][units.members.rows]
            units = replace(units, counts=np.add.reduceat(counts, units.members.offsets[:-1]))
        return units, first_rows(shard)


@dataclass(eq=False)
class PartitionedUnits:
    """The units of a diagnostic, each of which lies wholly in one partition."""

    shards: Parts
    runner: PartitionRunner
    name: str
    job: Job
    others: Parts
    clusters: int  # of the column that keeps rows together, or 0

    def map(self, work: Callable[..., Any], *more: UnitValues) -> Parts:
        """Run work(local, job, *more) on each partition.

        A dominant unit needs the other partitions' rows, so `persisted` or `reported` must run
        first.
        """
        return self.shards.map(partial(self.runner, work), self.others, *more)

    def persisted(self, label: str, work: Callable[..., Any], *more: UnitValues) -> Parts:
        """Run the work and keep its results. A partition with a dominant unit runs again."""
        return self.reported(label, work, nothing, *more)[0]

    def reported(
        self, label: str, work: Callable[..., Any], report: Callable[[Any], Any], *more: UnitValues
    ) -> tuple[Parts, list[Any]]:
        """Do as `persisted` does, and also fetch a small `report` of each result."""
        self.job.report(label, 0)
        results = self.map(work, *more).persist()
        reports = results.map(partial(_report, report)).compute()
        waiting = [k for k, message in enumerate(reports) if _is_waiting(message)]
        if not waiting:
            return results, reports
        uppers = self.triangles()
        others: list[Floats | None] = [None] * len(uppers)
        for k in waiting:
            others[k] = triangle(np.concatenate([*uppers[:k], *uppers[k + 1 :], uppers[k][:0]]))
        self.others = Parts.of_values(others)
        results = results.replacing(waiting, self.map(work, *more).only(waiting).persist())
        return results, results.map(partial(_report, report)).compute()

    def triangles(self) -> list[Floats]:
        """Return for each partition a triangle with the cross-products of its whitened [Q e]."""
        none = np.zeros((0, self.runner.estimates.scale.rank + 1))
        each = self.shards.map(partial(self.runner, _upper), Parts.of_values([none])).compute()
        return [none if upper is None else upper for upper in each]

    def about(self, fit: Fit, options: dict[str, Any], **facts: Any) -> About:
        none = np.zeros(0, np.intp)
        units = Units(self.runner.noun, self.name, None, none.astype(np.uint8), none, None)
        return about(fit, units, options, **facts)


def _is_waiting(result: object) -> bool:
    return isinstance(result, str)


def _report(report: Callable[[Any], Any], result: Any) -> Any:
    return result if _is_waiting(result) else report(result)


def _upper(local: PartitionUnits, job: Job) -> Floats | None:
    if local.model is None:
        return None
    identity = np.eye(local.model.scale.rank + 1)
    return triangle(
        cast(WhitenedModel, local.model).other_rows(np.zeros(0, np.intp), identity, job)
    )


def partitioned_units(
    fit: Fit, by: Any, subsets: Any, job: Job, fitted: bool = False
) -> PartitionedUnits:
    """Bring each unit into one partition. `fitted` keeps the rows' `linear_predictor`."""
    model = cast(DaskModel, fit._model)
    source, estimates, cluster = model.source, model.estimates, model.cluster_column
    if subsets is not None:
        model.require(capabilities.SETS)
    if by is RESTRICTIONS:
        model.require(capabilities.BY_RESTRICTIONS)
    named = None if by is None or by is ROWS else check_column(source.table, by, "by")
    if cluster is not None and named not in (None, cluster):
        raise InputError(
            f"On Dask, a mixed model's units are its clusters ({cluster}) or its rows."
        )
    column, rows = cluster or named, by is ROWS or (cluster or named) is None
    values = estimates.values_and_fitted if fitted else estimates.values
    make = ShardMaker(source.recipe, values, model.extent if model.has_remote_values else None)
    clusters = 0
    if column is None:
        shards = source.frames().map(make, Parts.of_values(source.places))
    else:
        job.report("finding the clusters", 0)
        plan = plan_shuffle(source, column)
        if not plan.clusters:
            raise InputError(f"{column} is missing on every row. Supply labels.")
        shards = plan.shards(make, condense=estimates.condensable and not rows)
        clusters = plan.clusters
    noun = "row" if rows else "cluster" if named is None else "group"
    name = str(source.table.index.name or "row") if rows else column
    runner = PartitionRunner(estimates, noun, source.recipe.threads)
    units = PartitionedUnits(shards, runner, str(name), job, Parts.of_values([None]), clusters)
    if (schema := source.recipe.schema) and schema.all_levels is None:
        _check_same_design(model, units)
    return units


def _check_same_design(model: DaskModel, units: PartitionedUnits) -> None:
    """Refuse an old pickle whose formula now gives another design.

    The oldest pickles were fitted with Python's reading of the formula, and hold no rows. If R's
    reading gives the same rows, they are orthonormal in the stored coordinates.
    """
    rows = np.concatenate(units.triangles())
    rows = rows if model.coordinates.resid_norm else rows[:, :-1]
    if model.converged and not np.allclose(rows.T @ rows, np.eye(rows.shape[1]), atol=1e-5):
        raise InputError(
            "This stored fit read its formula otherwise than R does, which has been corrected"
            " since. Its estimates can be read; for diagnostics, fit it again."
        )


def _deleted(
    se: Floats, basis: Floats | None, refit: bool, matrices: bool, local: PartitionUnits, job: Job
) -> Lines:
    model, units = local.model, local.units
    if model is None or not len(units.live):
        return local.idle_lines()
    held = OneStepMeasures.of(se, model, units, basis, job)
    values = in_order(held.columns(refit) | held.extra_columns(), held.count)
    wanted = {name: get for name, get in values.items() if matrices or name not in MATRICES}
    return local.lines(held.solved.status, wanted)


def _summarised(
    lines_of: Callable[[PartitionUnits, Job], Lines],
    summary: Callable[[Lines], Any],
    local: PartitionUnits,
    job: Job,
) -> Any:
    return summary(lines_of(local, job))


def deletion(fit: Fit, by: Any, subsets: Any, options: dict[str, Any], job: Job) -> DaskResult:
    """Run `deletion`. Only the summary is kept, as each partition can rebuild its own lines."""
    basis = contrast_basis(fit, options["contrasts"])
    units = partitioned_units(fit, by, subsets, job)
    lines_of = partial(_deleted, fit.se, basis, options["method"] == "refit")
    form = ResultBuilder(
        DeletionResult, units.about(fit, options, variance_names=("residual",)), MATRICES
    )
    summaries = units.persisted(
        "deleting", partial(_summarised, partial(lines_of, False), form.summary)
    )
    lines, detailed = (units.map(partial(lines_of, matrices)) for matrices in (False, True))
    return DaskResult(form, lines, detailed, summaries)
