"""The sums of a user's estimating functions near their root, for refits in linear time.

The function takes one theta at a time, and each refit has its own. So a unit's own terms are taken
as linear in theta, and the function is called on a unit alone only where that is not precise.
"""

from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from casewise._grouping import Members
from casewise._runtime import Job, chunks
from casewise._types import Bools, Floats, Ints
from casewise.core.estimates import Refits
from casewise.core.interface import Refitter
from casewise.core.meat import Meat
from casewise.models.expansion import TOLERANCE, ExpandedRefitter, Solved, Sums, expanding
from casewise.models.own_equations.function import (
    CHUNK,
    MOST_NUMBERS,
    RowFunction,
    run_sums,
    summed,
)
from casewise.models.own_equations.solution import Solution
from casewise.models.sandwiched import LARGE, RowSums, Sandwiched

CALL_COST = 5e4  # rough nanoseconds of calling the function on a few rows


class Tangents(NamedTuple):
    """Some rows' terms at the root, along the solution's axes."""

    scores: Floats
    jacobians: Floats
    bends: Floats  # the size of the second derivatives
    slopes: Floats  # as of a linear predictor: on each axis, the second derivative over the first

    @classmethod
    def of(cls, rows: RowFunction, solution: Solution) -> "Tangents":
        at, left = solution.stencil, solution.left
        centre, q = rows.values(at.theta), left.shape[1]
        falls, (products, squares) = np.empty((q, len(rows), q)), np.empty((2, q, len(rows)))
        for axis, step in enumerate(at.steps):
            above, below = rows.values(at.theta + step), rows.values(at.theta - step)
            falls[axis], second = (below - above) @ left, (above + below - 2 * centre) @ left
            products[axis], squares[axis] = (
                np.vecdot(second, falls[axis]),
                np.vecdot(second, second),
            )
        firsts = np.vecdot(falls, falls)
        slopes = 2 * products / (firsts + 1e-4 * firsts.mean(axis=0) + 1e-300) / solution.spacing
        bends = np.sqrt(squares.sum(axis=0)) / solution.spacing**2
        return cls(centre @ left, np.tensordot(falls, at.per_axis, (0, 0)), bends, slopes.T)


class FunctionSums(RowSums):
    """Exact sums, whose points are along the solution's axes."""

    def __init__(self, rows: RowFunction, solution: Solution) -> None:
        self.order = self.rank = q = len(solution.flat)
        self.function, self.solution, self.rows, self.width = rows, solution, len(rows), q * q
        self.row_cost, self.at_once = 20.0 * q * q, min(MOST_NUMBERS // (q * q) + 1, CHUNK)

    def slopes(self) -> Floats:
        parts = self.function.parts(self.at_once)
        return np.concatenate([Tangents.of(part, self.solution).slopes for part in parts])

    def sums_of(self, rows: RowFunction, points: Floats, job: Job) -> Sums:
        own, (count, q) = self.solution, points.shape
        scores, jacobians = np.zeros((count, len(own.theta))), np.zeros((count, *own.axes.shape))
        stencils = [own.at(point) for point in points]
        for part in rows.parts():
            for line, at in enumerate(stencils):
                job.report("refitting", line / count)
                scores[line] += summed(part.values(at.theta))
                jacobians[line] += part.total_jacobian(at)
        flat = (own.left.T @ jacobians).reshape(count, q * q)
        return Sums(np.full(count, np.nan), scores @ own.left, flat)

    def totals(self, points: Floats, job: Job) -> Sums:
        return self.sums_of(self.function, points, job)

    def of_units(self, units: Members, points: Floats, job: Job) -> Sums:
        each = map(self.function.take, np.split(units.rows, units.offsets[1:-1]))
        pairs = zip(each, points, strict=True)
        lines = [self.sums_of(rows, point[None], job) for rows, point in pairs]
        return Sums(*map(np.concatenate, zip(*lines, strict=True)))

    def refits(self, solved: Solved, units: Members) -> tuple[Refits, Bools]:
        return solved.without_variances(solved.inverses), self.rows - units.sizes > self.order


class TangentSums(FunctionSums):
    """The units' sums to first order in the point. It holds the rows that are being refitted."""

    held: Ints = np.zeros(0, np.intp)

    def hold(self, rows: Ints) -> None:
        self.held = np.unique(rows)[: 2 * self.at_once]
        self.tangents = Tangents.of(self.function.take(self.held), self.solution)

    def summed(self, units: Members) -> tuple[Floats, ...]:
        """Return each unit's score, Jacobian and bend."""
        places, starts = self.held.searchsorted(units.rows), units.offsets[:-1]
        if len(self.held) and (self.held.take(places, mode="clip") == units.rows).all():
            return tuple(run_sums(values[places], starts) for values in self.tangents[:3])
        q, owners = self.order, units.owners
        sums = np.zeros((len(units), q)), np.zeros((len(units), q, q)), np.zeros(len(units))
        for part in chunks(len(owners), self.at_once):
            tangents = Tangents.of(self.function.take(units.rows[part]), self.solution)
            present, starts = np.unique(owners[part], return_index=True)
            for total, values in zip(sums, tangents, strict=False):
                total[present] += run_sums(values, starts)
        return sums

    def of_units(self, units: Members, points: Floats, job: Job) -> Sums:
        scores, jacobians, _ = self.summed(units)
        scores -= (jacobians @ points[:, :, None])[:, :, 0]
        return Sums(np.full(len(units), np.nan), scores, jacobians.reshape(len(units), -1))


class FunctionSandwich(Sandwiched):
    sums: FunctionSums

    def __init__(self, rows: RowFunction, solution: Solution, meat: Meat | None) -> None:
        super().__init__(FunctionSums(rows, solution), meat)
        self.tangents = TangentSums(rows, solution)
        self.rough = Sandwiched(self.tangents, meat)

    @cached_property
    def _blocks(self) -> list[tuple[RowFunction, Ints]]:
        """The rows in chunks of whole cells, each with the places where its cells start."""
        cells = self.meat.cells
        blocks = map(cells.part, chunks(len(cells), int(CHUNK / self.mean_size) + 1))
        return [(self.sums.function.take(block.rows), block.offsets[:-1]) for block in blocks]

    def _cell_scores(self, point: Floats, job: Job) -> Floats:
        own = self.sums.solution
        theta = own.theta + own.axes @ point
        return np.vstack([run_sums(rows.values(theta), at) @ own.left for rows, at in self._blocks])

    def _scores(self, units: Members, points: Floats, job: Job) -> Floats:
        """Call the function once for each run of units that share a point, as a stratum's do."""
        own, scores = self.sums.solution, np.empty(points.shape)
        firsts = np.flatnonzero(np.diff(points, axis=0, prepend=np.nan).any(axis=1))
        for first, stop in pairwise([*firsts, len(units)]):
            run, theta = units.part(slice(first, stop)), own.theta + own.axes @ points[first]
            values = [part.values(theta) for part in self.sums.function.take(run.rows).parts()]
            scores[first:stop] = run_sums(np.vstack(values), run.offsets[:-1]) @ own.left
        return scores

    def hold(self, units: Members) -> None:
        """Differentiate these units' rows, and the others of their small groups, in one go."""
        self.rough.meat, self.rough._at_fit, rows = self.meat, self._at_fit, [units.rows]
        for layer in self.given.layers if self.given else ():
            groups = np.unique(layer.group_of[units.rows])
            small = layer.groups.sizes[groups] <= LARGE * units.sizes.max()
            rows.append(layer.groups.take(groups[small]).rows)
        self.tangents.hold(np.concatenate(rows))

    def rough_rest(
        self, units: Members, points: Floats, whole: Sums, moves: Floats, job: Job
    ) -> tuple[Sums, Floats]:
        if units.sizes.mean() * self.row_cost > 2 * self.order * CALL_COST:
            return self.rest(units, points, whole, job), np.zeros(len(units))
        doubts = self.tangents.summed(units)[2] * np.sqrt(np.vecdot(points, points))
        doubts[doubts < 1e-3 * TOLERANCE] = 0.0  # which spares measuring them
        rest, of_groups = self.rough.rough_rest(units, points, whole, moves, job)
        return rest, doubts + of_groups

    def refits(self, solved: Solved, units: Members) -> tuple[Refits, Bools]:
        (refits, accepted), own = super().refits(solved, units), self.sums.solution
        cov = own.to_model @ refits.cov @ own.to_model.T
        cov += own.rotation[:, own.flat] @ own.rotation[:, own.flat].T
        return replace(refits, steps=refits.steps @ own.to_model.T, cov=cov), accepted


class FunctionRefitter(ExpandedRefitter):
    sums: FunctionSandwich

    def refit_cost(self, sizes: Ints) -> Floats:
        """Leave out the expansion, which is made once, so that a batch spreads the calls' cost."""
        return np.asarray((5e3 + 50.0 * self.sums.width) + 2 * self.sums.row_cost * sizes)

    def refit(self, units: Members, job: Job) -> Refits:
        with np.errstate(all="ignore"):
            self.sums.hold(units)
        return super().refit(units, job)


def refitter_of(
    rows: RowFunction, solution: Solution, meat: Meat | None, count: int
) -> Refitter | None:
    plan = expanding(FunctionSandwich(rows, solution, meat), count, None)
    if not isinstance(plan, ExpandedRefitter):
        return None
    return FunctionRefitter(plan.sums, count, plan.terms, None)
