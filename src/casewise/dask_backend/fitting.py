"""Fit whichever model a formula describes, on a Dask table."""

from collections.abc import Collection
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import Any, cast

from casewise._errors import InputError
from casewise._runtime import Job
from casewise._similar_labels import label_doubts
from casewise.core.design import Design
from casewise.core.family import Family
from casewise.core.fit import Fit, checked_scale, with_doubts
from casewise.core.kinds import FORMULA_PARTS, ModelKind
from casewise.dask_backend.estimates import LinearEstimates
from casewise.dask_backend.extremes import ColumnSummary, extremes_of, joined
from casewise.dask_backend.glm import estimate_glm, start_triangles
from casewise.dask_backend.graph import Parts
from casewise.dask_backend.least_squares import fixed_part, least_squares, triangles
from casewise.dask_backend.lost_types import with_restored_types
from casewise.dask_backend.mixed.factors import reduce_partition
from casewise.dask_backend.mixed.fit import estimate_mixed
from casewise.dask_backend.model import DaskModel
from casewise.dask_backend.source import PartitionedDesign, Work, columns_of_options, open_source
from casewise.frontends.formula.doubts import power_doubts
from casewise.frontends.formula.names import columns_asked
from casewise.frontends.formula.reading import model_terms
from casewise.frontends.formula.terms import supported_formula
from casewise.models.linear import linear_fit

ON_DASK = frozenset({"family", "random", "weights", "offset"})


def check_inputs(kind: ModelKind, given: Collection[str]) -> None:
    """Refuse a model, or an input of one, that needs its rows in memory."""
    if kind.links or not kind.needs <= ON_DASK:
        raise InputError(f"On a Dask table, casewise cannot fit {kind.title}. Pass data.compute().")
    for name in sorted(set(given) - ON_DASK):
        subject = FORMULA_PARTS.get(name, name)
        raise InputError(f"{subject} cannot be used with a Dask table. Pass data.compute().")


def fit_partitions(
    formula: str,
    table: Any,
    family: Family,
    options: dict[str, Any],
    reml: bool,
    job: Job,
    threads: int,
    safe: bool,
) -> Fit:
    """Fit a formula to a Dask table. Each task uses `threads` threads."""
    factors = (parsed := supported_formula(formula)).clusters
    if factors and not family.linear:
        raise InputError("On a Dask table, a mixed model must be Gaussian with the identity link.")
    if family.free_shape:
        raise InputError(
            "On a Dask table, the negative binomial's shape is not estimated. Give shape=, use"
            " family='quasipoisson', or pass data.compute()."
        )
    job.report("reading the table", 0)
    terms, labels = model_terms(formula, tuple(table.columns)), columns_asked(parsed).labels
    read = tuple(dict.fromkeys([*terms.columns, *columns_of_options(table, options)]))
    table, binomial = with_restored_types(table, read, labels), family.name == "binomial"
    work = partial(_with_summary, _first_pass(bool(factors), family), table.npartitions)
    source, reader, both = open_source(formula, table, options, binomial, threads, safe, work)
    doubts = power_doubts(terms)
    for key, levels in reader.schema.levels.items():
        doubts += label_doubts(key.removeprefix("`").removesuffix("`"), levels)
    estimate = partial(_estimate, source, both.map(itemgetter(0)), factors, family, reml, job)
    fit = with_doubts(estimate, tuple(dict.fromkeys(doubts)))
    extent, any_remote, mass = extremes_of(both.map(itemgetter(1)).reduced(joined).compute()[0])
    model = cast(DaskModel, fit._model)
    model = replace(model, column_extent=extent, has_remote_values=any_remote, mass=mass)
    return replace(fit, _model=model, _reader=reader)


def _with_summary(
    work: Work, partitions: int, design: Design, job: Job
) -> tuple[Any, ColumnSummary | None]:
    return work(design, job), ColumnSummary.of(design, partitions)


def _first_pass(mixed: bool, family: Family) -> Work:
    if mixed:
        return reduce_partition
    if not family.linear:
        return partial(start_triangles, family, False)
    return partial(triangles, [fixed_part])


def _estimate(
    source: PartitionedDesign,
    first: Parts,
    factors: tuple[str, ...],
    family: Family,
    reml: bool,
    job: Job,
) -> Fit:
    if factors:
        return estimate_mixed(source, first, factors[0], reml, job)
    if not family.linear:
        return estimate_glm(source, first, family, job)
    totals, ((centring, coordinates),) = least_squares(source, first, job)
    scale = checked_scale(totals, coordinates, unbiased=True)
    estimates = LinearEstimates(coordinates, scale, True, centring)
    return linear_fit(totals, DaskModel(source, estimates, totals.describe()))
