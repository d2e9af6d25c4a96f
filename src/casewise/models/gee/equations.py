"""The stacked equations of a GEE's coefficients, dispersion and correlations, and their solution.

A point holds a change in the coefficients, then the dispersion, then the correlations.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from casewise._grouping import Members, offsets_of
from casewise._kernels.correlated import gee as kernel
from casewise._runtime import Job, fixed_parts
from casewise._stored import Stored
from casewise._types import Bools, Floats, Ints
from casewise.core.family import Family
from casewise.core.intersections import Intersections, intersect
from casewise.influence.far_rows import LOGARITHMIC

STRUCTURES = ("independent", "exchangeable", "ar1", "unstructured")
# These are sizes of a step: in standard errors, as a share of the dispersion, or in a correlation.
SETTLED, ROUNDING, NEAR = 1e-11, 1e-6, 0.05
STILL = 1e-5  # the most that a settled step changes a linear predictor on a logarithmic scale
EDGE = 1e-6  # correlations so near to those of a singular matrix count as on it
MOST_STEPS, MOST_SCORING, MOST_HALVINGS = 100, 30, 40


class Terms(NamedTuple):
    """The parts of the kernel's lines, each of which sums some clusters at a point."""

    equations: Floats
    information: Floats  # on the coefficients, times the variance
    meat: Floats  # the clusters' squared equations of the coefficients
    pairs: Floats  # the weight of the pairs of rows that inform each correlation
    jacobian: Floats

    @classmethod
    def of(cls, lines: Floats, p: int, q: int) -> "Terms":
        parts, some = np.split(lines, np.cumsum([q, p * p, p * p, q - p - 1]), -1), lines.shape[:-1]
        information, meat = (part.reshape(*some, p, p) for part in parts[1:3])
        jacobian = parts[4].reshape(*some, q, parts[4].shape[-1] // q)
        return cls(parts[0], information, meat, parts[3], jacobian)

    def scales(self, dispersion: float, variance: float) -> Floats:
        """Return a divisor for each equation, so that no pivot depends on the response's units."""
        errors = np.sqrt(variance / self.information.diagonal())
        steps = np.concatenate([errors, [dispersion], np.ones(len(self.pairs))])
        return np.asarray(np.abs(self.jacobian.diagonal()) * steps)


@dataclass(frozen=True, eq=False)
class GeeRows(Stored, tag="gee rows"):
    family: Family
    structure: str
    x: Floats  # the design, without weights, in the coordinates of a change
    eta: Floats  # the linear predictor at no change
    y: Floats
    prior: Floats
    waves: Ints  # the rank of each row's time
    cluster_of: Ints  # counting from 0, with no gaps
    fixed: Floats | None = None  # the correlations of an unstructured table, if they are given
    _shapes: ClassVar = dict.fromkeys(("eta", "y", "prior", "waves"), "n") | {
        "x": "n p",
        "cluster_of": "n <n",
    }

    @cached_property
    def clusters(self) -> Members:
        """Each cluster's rows, in order of time."""
        order = np.lexsort([self.waves, self.cluster_of])
        return Members(order, offsets_of(np.bincount(self.cluster_of)))

    @cached_property
    def _by_times(self) -> Members:
        """The clusters, in an order that lets those with the same times share their algebra."""
        if self.structure != "unstructured":
            return self.clusters
        patterns = np.bincount(self.cluster_of, 2.0 ** (self.waves % 50))  # a sum stays exact
        return self.clusters.take(np.argsort(patterns, kind="stable"))

    @cached_property
    def _places(self) -> Ints:
        """Each row's place in its cluster."""
        return np.argsort(self.clusters.rows) - self.clusters.offsets[self.cluster_of]

    @property
    def correlations(self) -> int:
        """The number of correlations that these rows' times call for."""
        last = int(self.waves.max(initial=0))
        return {"independent": 0, "unstructured": last * (last + 1) // 2}.get(self.structure, 1)

    def take(self, rows: Ints) -> "GeeRows":
        parts = {name: vars(self)[name][rows] for name in ("x", "eta", "y", "prior", "waves")}
        codes = np.unique(self.cluster_of[rows], return_inverse=True)[1]
        return replace(self, cluster_of=codes, **parts)

    def moved(self, change: Floats, lower: Floats) -> "GeeRows":
        """Count from this change, in coordinates that make lower @ lower.T the identity."""
        x = np.ascontiguousarray(self.x @ np.linalg.inv(lower).T)
        return replace(self, x=x, eta=self.eta + self.x @ change)

    def pieces(self, units: Members) -> Intersections:
        return intersect(units, self.cluster_of, self.clusters)

    def are_whole(self, units: Members) -> Bools:
        """Mark the units that split no cluster."""
        pieces = self.pieces(units)
        return np.logical_and.reduceat(pieces.whole, pieces.unit_offsets[:-1])

    def row_cost(self, q: int) -> float:
        """Return the rough nanoseconds of one row's terms."""
        p = self.x.shape[1]
        return float(20 + p * (p / 6 + 2) + np.sqrt(q - p) * (p + 3) / 4)

    def sums(
        self, runs: Members, starts: Ints, stops: Ints, points: Floats, full: bool, job: Job
    ) -> Floats:
        return kernel.sums(
            self.family.codes, STRUCTURES.index(self.structure), self.x, self.eta, self.y,
            self.prior, self.waves, self.fixed, runs.rows, runs.offsets, starts, stops,
            np.ascontiguousarray(points), full, job.threads,
        )  # fmt: skip

    def totals(self, points: Floats, job: Job) -> Floats:
        """Return the kernel's line for all the clusters, at each point."""
        q, rows, lines = points.shape[1], len(self.y), []
        parts = fixed_parts(rows, 5000, q * q)
        bounds = np.arange(parts + 1) * len(self.clusters) // parts
        for batch in job.batches("fitting", len(points), rows * self.row_cost(q)):
            count, each = len(points[batch]), np.repeat(points[batch], parts, axis=0)
            ends = np.tile(bounds[:-1], count), np.tile(bounds[1:], count)
            sums = self.sums(self._by_times, *ends, each, True, job)
            lines.append(sums.reshape(count, parts, -1).sum(axis=1))
        return np.concatenate(lines)

    def added_by(
        self, units: Members, points: Floats, full: bool, job: Job, known: Bools | None = None
    ) -> Floats:
        """Return what unit k adds at point k to the other rows' line, or to the `known` rows'."""
        pieces, job, lines = self.pieces(units), job.again(), []
        q, sizes = (
            points.shape[1],
            pieces.sum_by_unit(self.clusters.sizes[pieces.cluster].astype(float)),
        )
        for batch in job.batches("deleting", len(units), 2 * sizes * self.row_cost(q)):
            bounds = pieces.unit_offsets[batch.start : batch.stop + 1]
            some = slice(bounds[0], bounds[-1])
            runs, own = self.clusters.take(pieces.cluster[some]), pieces.members.part(some)
            at = bounds[:-1] - bounds[0], bounds[1:] - bounds[0], points[batch], full, job
            if pieces.whole[some].all():
                lines.append(self.sums(runs, *at))
                continue
            inside = np.zeros(len(runs.rows), bool)
            inside[runs.offsets[own.owners] + self._places[own.rows]] = True
            others = ~inside if known is None else ~inside & known[runs.rows]
            both, rest = (_among(runs, marks) for marks in (inside | others, others))
            lines.append(self.sums(both, *at) - self.sums(rest, *at))
        return np.concatenate(lines)


def _among(runs: Members, marks: Bools) -> Members:
    return Members(runs.rows[marks], np.append(0, marks.cumsum())[runs.offsets])


def with_idle_held(jacobians: Floats, idle: Bools) -> Floats:
    """Let the correlations that no pair of rows informs stay where they are. Works in place."""
    places = np.arange(jacobians.shape[-1] - idle.shape[-1], jacobians.shape[-1])
    jacobians[..., places, places] += idle
    return jacobians


class Solution(NamedTuple):
    point: Floats
    information: Floats
    converged: bool
    # If the search failed: the correlations that it last asked for, which may be impossible.
    wanted: Floats


def solve(rows: GeeRows, dispersion: float, correlations: int, job: Job) -> Solution:
    """Start from no change and no correlation, take scoring steps, and end by Newton's method.

    The equations can have several roots, and scoring leads to the one that geepack finds.
    """
    p, weight = rows.x.shape[1], float(rows.prior.mean())
    point = np.concatenate([np.zeros(p), [dispersion], np.zeros(correlations)])
    line, last, halvings, wanted = rows.totals(point[None], job)[0], np.inf, 0, point[p + 1 :]
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        for done in range(MOST_STEPS):
            terms = Terms.of(line, p, len(point))
            step = _scoring_step(terms, point)
            in_errors = np.sqrt(abs(step[:p] @ terms.equations[:p]) / (point[p] * weight))
            size = np.abs([in_errors, step[p] / point[p], *step[p + 1 :]]).max()
            wanted = (point + step)[p + 1 :]
            # One wild residual can inflate the errors so much that every step seems short.
            moves = np.abs(rows.x @ step[:p]).max() if rows.family.link in LOGARITHMIC else 0.0
            if (size < SETTLED or last / 2 < size < ROUNDING) and moves < STILL:
                return Solution(point, terms.information, is_definite(rows, point, job), wanted)
            if size < min(last, NEAR if done < MOST_SCORING else np.inf):
                jacobian = with_idle_held(terms.jacobian, terms.pairs == 0)
                scales = terms.scales(point[p], point[p] * weight)
                step[:] = np.linalg.solve(jacobian / scales[:, None], terms.equations / scales)
            while halvings < MOST_HALVINGS:
                line = rows.totals((point + step)[None], job)[0]
                if point[p] + step[p] > 0 and np.isfinite(line).all():
                    break
                step, halvings = step / 2, halvings + 1
            else:
                break
            point, last = point + step, size
    return Solution(point, np.eye(p), False, wanted)


def is_definite(rows: GeeRows, point: Floats, job: Job) -> bool:
    """Tell whether every cluster's working correlation is positive definite, beyond rounding."""
    widened = point * np.where(np.arange(len(point)) > rows.x.shape[1], 1 + EDGE, 1)
    return bool(np.isfinite(rows.totals(widened[None], job)).all())


def _scoring_step(terms: Terms, point: Floats) -> Floats:
    p, equations = len(terms.information), terms.equations
    rise = equations[p] / terms.jacobian[p, p]
    weights = (point[p] + rise) * np.where(terms.pairs > 0, terms.pairs, np.inf)
    of_correlations = (equations[p + 1 :] - rise * terms.jacobian[p + 1 :, p]) / weights
    return np.concatenate(
        [np.linalg.solve(terms.information, equations[:p]), [rise], of_correlations]
    )
