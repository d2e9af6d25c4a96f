"""A generalised model whose terms are nested, estimated again without each unit.

Its log-likelihood is a sum over the outermost clusters. As with one term, the whole comes from an
interpolant, and a refit integrates only its own clusters. One that moves far is fitted afresh.
"""

import math
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING

import numpy as np

from casewise import _status
from casewise._grouping import Members, members_of
from casewise._runtime import Job
from casewise._types import Floats, Ints
from casewise.core.basis import unit_grams
from casewise.core.estimates import Refits
from casewise.core.intersections import Intersections, intersect
from casewise.core.operators import one_unit
from casewise.influence.refit import refit_afresh
from casewise.models.crossed.laplace import ETA, Laplace, X
from casewise.models.crossed.near import LEAST_CURVATURE, NUDGE, Chart, climb, spread_of
from casewise.models.crossed.pattern import CrossedRows, Pattern
from casewise.models.glmm.interpolant import MOST_TERMS, TOLERANCE, Interpolant, interpolate
from casewise.models.glmm.refit import LEAST_CLUSTERS, POINTS_PER_REFIT

if TYPE_CHECKING:
    from casewise.models.crossed.generalised import CrossedGlmmModel

ROW_COST = 2000.0  # rough nanoseconds, over all of a refit's steps
MOST_TOUCHED = 0.1  # of the rows. A unit whose clusters have more is as quickly fitted afresh


def _could_pay(clusters: int, size: int, count: int) -> bool:
    """Tell whether `count` refits can afford the interpolant that so many alike clusters need."""
    if clusters < LEAST_CLUSTERS:
        return False
    # One moves the fit up to 4 / sqrt(clusters) errors, and each degree gains 4 / clusters.
    degree = math.ceil(math.log(TOLERANCE * clusters**0.5 / 4) / math.log(4 / clusters))
    return math.comb(size + max(degree, 2), size) <= min(count / 1.5, MOST_TERMS)


class Copies:
    """Independent copies of some clusters' rows, which are integrated side by side.

    Each belongs to one owner, and has that owner's point: a change in the coefficients, and then
    the chart's entries. An owner's log-likelihood is the sum of its copies', with their signs.
    """

    def __init__(
        self, model: "CrossedGlmmModel", chart: Chart, copies: Members, owners: Ints, signs: Floats
    ) -> None:
        self.family, self.chart, self.copies, self.signs = model.family, chart, copies, signs
        self.row_owners = owners[copies.owners]
        self.firsts = np.flatnonzero(np.diff(owners, prepend=-1))
        pattern, self.z = model.data.pattern, model.data.z[copies.rows]
        keys = copies.owners * max(pattern.levels) + pattern.codes[:, copies.rows]
        codes = np.array([np.unique(key, return_inverse=True)[1] for key in keys])
        self.pattern = Pattern(codes, tuple((codes.max(axis=1) + 1).tolist()), pattern.widths)
        self.columns, self.start = (
            model.data.columns[copies.rows],
            model.laplace.random[copies.rows],
        )

    @classmethod
    def of_units(
        cls, model: "CrossedGlmmModel", chart: Chart, clusters: Members, pieces: Intersections
    ) -> "Copies":
        """Give each unit the clusters that it touches, less what it leaves of them."""
        whole, n = clusters.take(pieces.cluster), model.n_obs
        left = ~np.isin(
            whole.owners * n + whole.rows, pieces.members.owners * n + pieces.members.rows
        )
        numbers = np.append(2 * whole.owners, 2 * whole.owners[left] + 1)
        places, present = members_of(numbers, 2 * len(whole))
        rows = np.append(whole.rows, whole.rows[left])[places.rows]
        owners = pieces.unit_offsets.searchsorted(present // 2, "right") - 1
        return cls(
            model, chart, Members(rows, places.offsets), owners, np.where(present % 2, -1.0, 1.0)
        )

    def _summed(self, by_copy: Floats) -> Floats:
        return np.add.reduceat(by_copy * self.signs[:, None], self.firsts)

    def gradients_at(self, points: Floats) -> Floats:
        """Return each owner's gradient, which is NaN if the modes are not found."""
        x, chart = self.columns[:, X], self.chart
        changes, roots = points[:, : x.shape[1]], chart.roots(points[:, x.shape[1] :])
        eta = self.columns[:, ETA] + np.einsum("ip,ip->i", x, changes[self.row_owners])
        loaded = np.einsum("ik,ikj->ij", self.z, roots[self.row_owners])
        data = CrossedRows(self.pattern, loaded, self.columns)
        self.latest = at = Laplace(self.family, data, eta, self.start)
        if not at.converged:
            return np.full(points.shape, np.nan)
        self.start = at.random
        by_root = (self.z @ chart.axes)[:, chart.blocks.j] * at.by_loadings()[:, chart.blocks.i]
        by_row = np.hstack([x * at.by_eta[:, None], by_root])
        return self._summed(np.add.reduceat(by_row, self.copies.offsets[:-1]))

    def information(self, job: Job) -> Floats:
        """Return each owner's flattened information for the coefficients, at the latest points."""
        rows = self.latest.stacked_design()
        copy_of = np.empty(self.pattern.firsts[-1], np.intp)
        copy_of[self.pattern.effects] = self.copies.owners[:, None]
        each = members_of(np.append(self.copies.owners, copy_of), len(self.copies))[0]
        return self._summed(unit_grams(rows, each.rows, each.offsets, job).reshape(len(each), -1))


@dataclass(frozen=True)
class NestedRefitter:
    model: "CrossedGlmmModel"
    chart: Chart
    clusters: Members
    cluster_of: Ints
    spread: Floats  # a root of the covariance of all the estimates
    whole: Interpolant  # of the gradient, and then of the coefficients' information

    @classmethod
    def for_many(cls, model: "CrossedGlmmModel", count: int, job: Job) -> "NestedRefitter | None":
        pattern, n, p = model.data.pattern, model.n_obs, model.scale.rank
        if pattern.dense or model.estimates_shape:
            return None
        if not _could_pay(pattern.levels[-1], p + len(model.terms.blocks), count):
            return None
        clusters, present = members_of(pattern.codes[-1], pattern.levels[-1])
        chart, every = Chart(model.terms.blocks, model.root), np.arange(len(clusters))
        centre = np.append(np.zeros(p), chart.centre)
        total = Copies(model, chart, one_unit(np.arange(n)), every[:1], np.ones(1))

        def gradients_at(points: Floats) -> Floats:
            lines = np.full((len(points), len(centre) + p * p), np.nan)
            for line, point in zip(lines, points, strict=True):
                job.report("refitting", 0.0)
                (gradient,) = total.gradients_at(point[None])
                if total.latest.converged:
                    line[:] = np.append(gradient, total.latest.information())
            return lines

        nudges = NUDGE * np.append(np.ones(p), chart.sizes / 10)
        slopes = gradients_at(np.vstack([centre, centre + np.diag(nudges)]))[:, : len(centre)]
        spread = spread_of((slopes[0] - slopes[1:]) / nudges[:, None])
        each = Copies(model, chart, clusters, every, np.ones(len(every)))
        scores = each.gradients_at(np.tile(centre, (len(every), 1)))
        if spread is None or np.isnan(scores).any():
            return None
        whole = interpolate(
            gradients_at, centre, spread @ spread.T, scores, POINTS_PER_REFIT * count
        )
        cluster_of = present.searchsorted(pattern.codes[-1])
        return None if whole is None else cls(model, chart, clusters, cluster_of, spread, whole)

    def refit_cost(self, sizes: Ints) -> Floats:
        rows = sizes + self.model.n_obs / len(self.clusters)
        return np.asarray(ROW_COST * rows + 20 * self.whole.coefficients.size)

    def refit(self, units: Members, job: Job) -> Refits:
        count, p, model = len(units), self.model.scale.rank, self.model
        shapes = ((p,), (p, p), (), (), (len(model.variance_names),))
        status = np.full(count, _status.NOT_CONVERGED, np.uint8)
        refits = Refits(status, *(np.ones((count, *shape)) for shape in shapes))
        refits.cov[:] = np.eye(p)  # a stand-in for the failed units, whose values are never shown

        def record(chosen: Ints, some: Refits) -> None:
            for field in fields(Refits):
                getattr(refits, field.name)[chosen] = getattr(some, field.name)

        pieces = intersect(units, self.cluster_of, self.clusters)
        touched = pieces.sum_by_unit(self.clusters.sizes[pieces.cluster].astype(float))
        small = np.flatnonzero(touched < MOST_TOUCHED * model.n_obs)
        for batch in job.batches("refitting", len(small), ROW_COST / 2 * touched[small]):
            served, near = self._near(units.take(small[batch]), job)
            record(small[batch][served], near)
        for unit in np.flatnonzero(status != _status.OK)[:, None]:
            far = refit_afresh(model, units.take(unit).rows, np.eye(p), job)
            if isinstance(far, Refits):
                record(unit, far)
            else:
                status[unit] = far
        return refits

    def _near(self, units: Members, job: Job) -> tuple[Ints, Refits]:
        """Return the units whose optimum is within the interpolant's reach, and their refits."""
        model, whole, size, p = self.model, self.whole, len(self.spread), self.model.scale.rank
        pieces = intersect(units, self.cluster_of, self.clusters)
        copies = Copies.of_units(model, self.chart, self.clusters, pieces)

        def gradients_at(moves: Floats) -> Floats:
            job.report("refitting", 0.0)
            points = whole.centre + moves @ self.spread.T
            outside = ~whole.covers(points)
            points[outside] = whole.centre
            gradients = whole.at(points)[1][:, :size] - copies.gradients_at(points)
            return np.where(outside[:, None], np.nan, gradients @ self.spread)

        moves, _, good = climb(gradients_at, len(units), size)
        served = np.flatnonzero(good & copies.latest.converged)
        points = whole.centre + moves[served] @ self.spread.T
        rises, information = whole.at(points)
        information = information[:, size:]
        if len(served):
            information -= copies.information(job)[served]
        information = information.reshape(-1, p, p)
        kept = np.linalg.eigvalsh(information)[:, 0] > LEAST_CURVATURE
        points, roots = points[kept], self.chart.settled_roots(points[kept, p:])
        cov = np.asarray(np.linalg.inv(information[kept]), float)
        return served[kept], Refits(
            np.zeros(len(points), np.uint8), -points[:, :p], cov,
            np.maximum(-2 * rises[kept], 0), *model.variance_changes(roots),
        )  # fmt: skip
