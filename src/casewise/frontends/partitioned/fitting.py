"""Fits from what each partition reduces to: a triangle, a Gram matrix, or its clusters' factors."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from casewise import _status
from casewise._errors import InputError, warn_of
from casewise._grouping import Members
from casewise._memory import check_fits
from casewise._runtime import Job
from casewise._types import Floats, Ints
from casewise.frontends import terms
from casewise.frontends.partitioned.diagnostics import first_rows, shards_of
from casewise.frontends.partitioned.estimates import (
    GlmEstimates,
    GlmStart,
    LinearEstimates,
    MixedEstimates,
    clusters_in,
    gaussian_values,
)
from casewise.frontends.partitioned.homes import find_homes
from casewise.frontends.partitioned.model import DaskModel
from casewise.frontends.partitioned.shards import Shard, joined_labels, label_index
from casewise.frontends.partitioned.source import Source, open_source
from casewise.models.base import Fit, checked_scale, in_clusters
from casewise.models.basis import Centring, Coordinates, triangle
from casewise.models.design import Design, describe_rows
from casewise.models.family import Family, checked_response
from casewise.models.glm.fit import glm_fit, is_possible, no_start, start_target
from casewise.models.glm.model import glm_scale
from casewise.models.glm.scoring import score
from casewise.models.linear import linear_fit
from casewise.models.mixed import fit as mixed
from casewise.models.mixed.factors import climb, factorise
from casewise.models.protocol import Model

# A least-squares problem of one partition: its design, response and roots of weights.
Problem = Callable[[Design], tuple[Floats, Floats, Floats | None]]
GATHERED_AT_ONCE = 16  # partitions' factors


@dataclass(frozen=True)
class Totals:
    """An `Outline` of the whole design."""

    names: tuple[str, ...]
    formula: str | None
    rows: int
    missing: int
    weightless: int
    weight: float
    log_weight: float

    def describe(self) -> str:
        return describe_rows(self.rows, self.missing, self.weightless)

    def log_weights(self) -> float:
        return self.log_weight


def fit_partitions(
    formula: str,
    table: Any,
    family: Family,
    options: dict[str, Any],
    reml: bool,
    job: Job,
    threads: int,
) -> Fit:
    """`threads` are those of each task."""
    factors = terms.parse(formula).factors
    if factors and not family.linear:
        raise InputError("On a Dask table, a mixed model must be Gaussian with the identity link.")
    job.report("reading the levels", 0)
    source = open_source(formula, table, options, family.name == "binomial", threads)
    if factors:
        return _mixed(source, factors[0], reml, job)
    if not family.linear:
        return _glm(source, family, job)
    totals, ((centring, coordinates),) = _least_squares(source, [_fixed], job)
    scale = checked_scale(totals, coordinates, unbiased=True)
    estimates = LinearEstimates(coordinates, scale, True, centring)
    return linear_fit(totals, cast(Model, DaskModel(source, estimates, totals.describe())))


def _fixed(design: Design) -> tuple[Floats, Floats, Floats | None]:
    return design.X, design.response_less_offset(), design.root_weights()


def _random(design: Design) -> tuple[Floats, Floats, Floats | None]:
    assert design.Z is not None
    return design.Z, design.y, design.root_weights()


def _linked(family: Family, constant: bool, design: Design) -> tuple[Floats, Floats, None]:
    y, prior, _ = checked_response(family, design)
    return design.X, start_target(design, family, y, prior, constant), None


def _centrings(problems: list[Problem], design: Design, job: Job) -> list[Centring] | None:
    """Only the formula's own intercept is known to be constant in every partition."""
    if not design.rows:
        return None
    found = []
    for problem, names in zip(problems, (design.names, design.z_names), strict=False):
        own = names[0] == "Intercept" and "Intercept" not in design.sample.table
        found.append(Centring.of(*problem(design)[:2], design.sample.positions, 0 if own else None))
    return found


def _triangles(
    problems: list[tuple[Problem, Centring]], design: Design, job: Job
) -> tuple[list[Floats], list[float]]:
    uppers = []
    for problem, centring in problems if design.rows else ():
        X, y, roots = problem(design)
        uppers.append(centring.upper(X, y, design.sample.positions, roots, job))
    left_out = np.bincount(design.sample.status, minlength=3)[
        [_status.MISSING, _status.ZERO_WEIGHT]
    ]
    weight = design.rows if design.weights is None else design.used(design.weights).sum()
    return uppers, [design.rows, *left_out, weight, design.log_weights()]


def _least_squares(
    source: Source, problems: list[Problem], job: Job, weighted: bool = True
) -> tuple[Totals, list[tuple[Centring, Coordinates]]]:
    job.report("least squares", 0)
    centrings = source.first(partial(_centrings, problems))
    work = partial(_triangles, list(zip(problems, centrings, strict=True)))
    uppers, sums = zip(*source.map(work).compute(), strict=True)
    *counts, weight, log_weight = np.sum(sums, axis=0).tolist()
    assert source.recipe.agreed is not None
    names, formula = source.recipe.agreed.names or (), " ".join(source.recipe.formula.split())
    rows, missing, weightless = map(int, counts)
    totals = Totals(names, formula, rows, missing, weightless, weight, log_weight)
    stacks = zip(centrings, zip(*filter(None, uppers), strict=True), strict=True)
    return totals, [
        (own, own.coordinates(triangle(np.concatenate(stack)), weight if weighted else rows))
        for own, stack in stacks
    ]


@dataclass(frozen=True, eq=False)
class _Likelihood:
    source: Source
    start: GlmStart
    count: int

    @property
    def family(self) -> Family:
        return self.start.family

    def evaluate(
        self,
        changes: Floats,
        skipped: Members | None,
        job: Job,
        measure: bool = True,
        newton: bool = False,
    ) -> tuple[Floats, Floats]:
        job.report("scoring", 0)
        found = self.source.map(partial(_evaluate, self.start, changes, measure, newton)).compute()
        with np.errstate(all="ignore"):  # an impossible mean shows in the deviance
            deviances, grams = (
                np.sum(own, axis=0) for own in zip(*filter(None, found), strict=True)
            )
        return deviances, grams


def _evaluate(
    start: GlmStart, changes: Floats, measure: bool, newton: bool, design: Design, job: Job
) -> tuple[Floats, Floats] | None:
    return (
        start.data(design, job).evaluate(changes, None, job, measure, newton)
        if design.rows
        else None
    )


class _Settled(NamedTuple):
    upper: Floats
    rounding: float
    saturated: float
    most_weight: float
    doubts: tuple[str, ...]


def _settle(
    start: GlmStart, change: Floats, dispersion: float, design: Design, job: Job
) -> _Settled | None:
    if not design.rows:
        return None
    data = start.data(design, job)
    data.move(change, job)
    return _Settled(
        triangle(data.rows),
        data.rounding(),
        start.family.loglik_at(data.y, data.prior, 0.0, dispersion),
        float(data.prior.max()),
        checked_response(start.family, design)[2],
    )


def _glm(source: Source, family: Family, job: Job) -> Fit:
    for constant in (False, True):
        linked = partial(_linked, family, constant)
        totals, ((centring, begun),) = _least_squares(source, [linked], job, weighted=False)
        checked_scale(totals, begun, unbiased=True)
        start = GlmStart(family, constant, centring, begun)
        likelihood = _Likelihood(source, start, totals.rows)
        if is_possible(likelihood, begun.rank, job):
            break
    else:
        raise no_start(family)
    found = score(likelihood, np.zeros((1, begun.rank)), None, job)
    change, deviance, separated = (
        found.changes[0],
        float(found.deviances[0]),
        bool(found.separated[0]),
    )
    dispersion = family.likelihood_dispersion(totals.rows, totals.weight, deviance)
    each = source.map(partial(_settle, start, change, dispersion)).compute()
    parts: list[_Settled] = list(filter(None, each))
    lower = triangle(np.concatenate([part.upper for part in parts])).T.copy()
    lower[np.diag_indices(len(lower))] = np.maximum(lower.diagonal(), 1e-150)
    if not separated and lower[-1, -1] <= np.hypot.reduce([part.rounding for part in parts]):
        lower[-1, -1] = 0.0
    coordinates = begun.moved(np.eye(begun.rank), lower, change)
    scale = glm_scale(family, totals.rows, coordinates)
    estimates = GlmEstimates(
        coordinates, scale, found.usable(), start, change, lower, deviance, separated
    )
    doubts = [
        f"In partition {k}: {part.doubts[0]}" for k, part in enumerate(each) if part and part.doubts
    ]
    loglik = sum(part.saturated for part in parts) - deviance / (dispersion or np.inf) / 2
    return glm_fit(
        totals, cast(Model, DaskModel(source, estimates, totals.describe())), family,
        (*coordinates.doubts(totals.names), *doubts[:1]), separated, deviance, loglik,
        max(part.most_weight for part in parts),
    )  # fmt: skip


class _Clusters(NamedTuple):
    factors: Floats
    within: Floats
    labels: Any
    positions: Ints
    largest: int


def _factor(threads: int, shard: Shard) -> _Clusters | None:
    assert shard.groups is not None
    members, present, _ = clusters_in(shard)
    if not len(members):
        return None
    with Job(threads) as job:
        factors, within = factorise(shard.values["z"], shard.values["rows"], members, job)
    sizes = np.add.reduceat(shard.values["counts"][members.rows], members.offsets[:-1])
    labels = label_index(shard.groups.labels[present])
    return _Clusters(factors, within, labels, first_rows(shard)[present], int(sizes.max()))


def _mixed(source: Source, name: str, reml: bool, job: Job) -> Fit:
    totals, ((centring, plain), (_, of_random)) = _least_squares(source, [_fixed, _random], job)
    scale = checked_scale(totals, plain, unbiased=reml)
    assert source.recipe.agreed is not None
    effects = source.recipe.agreed.z_names or ()
    unscaled, q, width = (
        mixed.checked_to_random(of_random, effects, 1),
        len(effects),
        plain.rank + 1,
    )
    job.report("finding the clusters", 0)
    homes = find_homes(source.frames(), name, sum(source.sizes))
    check_fits(
        8 * homes.clusters * (q * (q + width) + 6),
        f"Holding the factors of {homes.clusters:,} clusters",
        "Fit from a machine with more.",
    )
    factors = np.empty((homes.clusters, q, q + width))
    seen: list[_Clusters] = []

    def factors_in(total: Floats, last: Floats | None) -> tuple[Floats, Floats]:
        job.report("factoring the clusters", 0)
        values = partial(gaussian_values, centring, plain.divided_by(total), unscaled)
        shards = homes.regroup(shards_of(source, values, None, source.sizes), condense=True)
        parts, count = shards.map(partial(_factor, source.recipe.threads)).persist(), 0
        seen.clear()
        for first in range(0, len(parts), GATHERED_AT_ONCE):
            some = parts.only(range(len(parts))[first : first + GATHERED_AT_ONCE])
            for part in filter(None, some.compute()):
                factors[count : count + len(part.factors)] = part.factors
                count += len(part.factors)
                seen.append(part._replace(factors=None))
        mixed.check_several(count, name)
        mixed.check_sizes(max(part.largest for part in seen), q, name)
        factors[:count, :, :q] *= np.sqrt(count)
        if last is None and count < width:
            absorbed.extend(mixed.absorbed_doubts(factors[:count]))
        return factors[:count], np.sum([part.within for part in seen], axis=0)

    absorbed: list[str] = []
    if plain.resid_norm == 0:
        count = len(factors_in(np.eye(width), None)[0])
        total, root, log_det, converged = np.eye(width), np.zeros((q, q)), 0.0, True
    else:
        found = climb(factors_in, width, scale.count, reml, job)
        total, root, log_det, converged = found.total, found.root, found.log_det, found.converged
        count = len(found.factors)
    to_random = unscaled * np.sqrt(count)
    estimates = MixedEstimates(plain.divided_by(total), scale, converged, centring, to_random, root)
    model = DaskModel(source, estimates, in_clusters(totals.describe(), count, name), name)
    order = np.argsort(np.concatenate([part.positions for part in seen]), kind="stable")
    labels = np.asarray(joined_labels([part.labels for part in seen]))[order]
    spread = mixed.Spread(effects, to_random, root, log_det)
    fit = mixed.mixed_fit(totals, cast(Model, model), spread, labels, tuple(absorbed))
    warn_of(fit.notes)
    return fit
