"""A generalised linear mixed model's likelihood, and its maximum, on many sets of rows at once."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from typing import ClassVar

import numpy as np

from casewise._grouping import Members
from casewise._kernels.generalised_mixed import glmm as kernel
from casewise._runtime import Job, fixed_parts
from casewise._stored import Stored
from casewise._types import Bools, Bytes, Floats, Ints
from casewise.core.family import Family
from casewise.models.shape import ShapeLikelihood

MAX_STEPS = 300
LONGEST_STEP = 2.0  # in the root of the covariance
# Thresholds for the decrement: the squared distance to the optimum, in standard errors.
SETTLED, NEAR = 1e-13, 1e-7
NUDGE = 1e-5
# A standard error that has grown by this factor belongs to a coefficient on its way to infinity.
RUNAWAY = 1e4
# With so few clusters, a likelihood with several variances often has more than one maximum.
FEW_CLUSTERS = 15
OTHER_SDS = (0.0, 0.1, 1.0, 5.0)  # of the random effects, from which the search then starts as well


@cache
def gauss_hermite(nodes: int, q: int) -> tuple[Floats, Floats]:
    points, weights = np.polynomial.hermite_e.hermegauss(nodes)
    points[np.abs(points) < 1e-12] = 0.0
    grid = np.array(list(itertools.product(range(nodes), repeat=q)))
    log_weights = np.log(weights / weights.sum()) + points**2 / 2
    return points[grid], log_weights[grid].sum(axis=1)


@dataclass(frozen=True, eq=False)
class GlmmData(Stored, tag="glmm data"):
    """The rows of the model, and the layout of its parameters as a point.

    A point is a change in the coefficients from `eta`, then the root's lower triangle, and then the
    coordinate of any free shape.
    """

    family: Family
    x: Floats
    z: Floats
    y: Floats
    prior: Floats
    eta: Floats
    members: Members
    nodes: int
    _shapes: ClassVar = {
        "x": "n p",
        "z": "n q",
        "y": "n",
        "prior": "n",
        "eta": "n",
        "members.rows": "n <n",
    }

    def compiled(self) -> kernel.Data:
        rule = gauss_hermite(self.nodes, self.z.shape[1])
        return kernel.Data(self.family.codes, self.x, self.z, self.y, self.prior, self.eta, *rule)

    @cached_property
    def shape(self) -> ShapeLikelihood | None:
        free = self.family.free_shape
        return ShapeLikelihood.of(self.family, self.y, self.prior) if free else None

    def take(self, rows: Ints, members: Members, x: Floats, eta: Floats) -> "GlmmData":
        """Return these rows, whose clusters, design and linear predictor are given."""
        z, y, prior = self.z[rows], self.y[rows], self.prior[rows]
        return GlmmData(self.family, x, z, y, prior, eta, members, self.nodes)

    @property
    def row_cost(self) -> float:
        return 50 * float(4 + self.nodes ** self.z.shape[1])

    def roots(self, points: Floats) -> Floats:
        q = self.z.shape[1]
        roots = np.zeros((len(points), q, q))
        roots[:, *np.tril_indices(q)] = points[:, self.x.shape[1] :][:, : q * (q + 1) // 2]
        return roots

    def kernel_arguments(
        self, points: Floats, parts: int
    ) -> tuple[Floats, Floats, Floats | None, Floats]:
        """Return the changes, the roots, any shapes, and room for the sums."""
        p, q = self.x.shape[1], self.z.shape[1]
        shapes = None if self.shape is None else self.shape.shapes(points[:, -1])
        sums = np.zeros((len(points), parts, 1 + p + q * q + (shapes is not None)))
        return np.ascontiguousarray(points[:, :p]), self.roots(points), shapes, sums

    def from_sums(
        self, sums: Floats, points: Floats, saturated: Callable[[ShapeLikelihood, Floats], Floats]
    ) -> tuple[Floats, Floats]:
        """Return the values and the gradients.

        A free shape adds what `saturated` gives for its alphas.
        """
        total, p, q = sums.sum(axis=1), self.x.shape[1], self.z.shape[1]
        gradients = [total[:, 1 : 1 + p], total[:, 1 + p + np.flatnonzero(np.tri(q))]]
        if self.shape is None:
            return total[:, 0], np.column_stack(gradients)
        alphas, slopes, _ = self.shape.alphas(points[:, -1])
        constant, first, _ = saturated(self.shape, alphas)
        return total[:, 0] + constant, np.column_stack(
            [*gradients, (total[:, -1] + first) * slopes]
        )


class Objective(ABC):
    """The log-likelihoods of several problems, each with its own parameters."""

    data: GlmmData
    job: Job
    cost: float  # of one point

    @abstractmethod
    def at(self, points: Floats, problems: Ints, keep_modes: bool = False) -> tuple[Floats, Floats]:
        """Return the log-likelihoods and their gradients."""

    def information(self, points: Floats, problems: Ints, count: int, central: bool) -> Floats:
        """Return the first `count` parameters' information, by differences of the gradient."""
        nudges = (10 * NUDGE if central else NUDGE) * np.eye(count, points.shape[1])
        nudges = np.concatenate([nudges, -nudges if central else 0 * nudges[:1]])
        slopes = np.empty((len(points), len(nudges), count))
        for batch in self.job.batches("fitting", len(nudges), len(points) * self.cost):
            moved = (points[:, None] + nudges[batch]).reshape(-1, points.shape[1])
            gradients = self.at(moved, np.repeat(problems, len(nudges[batch])))[1]
            slopes[:, batch] = gradients[:, :count].reshape(len(points), -1, count)
        differences = (slopes[:, count:] - slopes[:, :count]) / (20 * NUDGE if central else NUDGE)
        return np.asarray((differences + differences.mT) / 2)

    def maximise(self, starts: Floats, information: Floats) -> tuple[Floats, Floats, Bools]:
        """Run BFGS from a guess at the information.

        Returns the points, their values, and which converged.
        """
        count, p = len(starts), self.data.x.shape[1]
        points, active = starts.copy(), np.arange(count)
        alone = count == 1  # then the modes can follow the search
        values, gradients = self.at(points, active, alone)
        inverses = positive_inverse(information) * np.ones((count, 1, 1))
        converged, shares = np.zeros(count, bool), np.ones(count)
        for _ in range(MAX_STEPS):
            steps = np.einsum("uij,uj->ui", inverses[active], gradients[active])
            decrement = (steps * gradients[active]).sum(axis=1)
            converged[active] = (decrement < SETTLED) & np.isfinite(values[active])
            going = ~converged[active] & (shares[active] > 1e-10) & np.isfinite(values[active])
            active, steps, decrement = active[going], steps[going], decrement[going]
            if not len(active):
                break
            longest = np.maximum(np.abs(steps[:, p:]).max(axis=1) / LONGEST_STEP, 1.0)
            steps *= (shares[active] / longest)[:, None]
            tried, slopes = self.at(points[active] + steps, active, alone)
            better = tried > values[active] - np.where(decrement < NEAR, NEAR, 0.0)
            shares[active] = np.where(better, 1.0, shares[active] / 4)
            moved = active[better]
            _update(inverses, moved, steps[better], gradients[moved] - slopes[better])
            points[moved] += steps[better]
            values[moved], gradients[moved] = tried[better], slopes[better]
        return points, values, converged


class Likelihood(Objective):
    """The exact likelihood, where problem k leaves out the rows of any unit k."""

    def __init__(self, data: GlmmData, modes: Floats, units: Members | None, job: Job) -> None:
        self.data, self.compiled, self.job = data, data.compiled(), job
        self.modes, self.units = modes.copy(), units
        self.skipped: Bytes = np.zeros((len(units) if units else 1, len(data.y)), np.uint8)
        if units:
            self.skipped[units.owners, units.rows] = 1
        self.cost = len(data.members.rows) * data.row_cost

    def at(self, points: Floats, problems: Ints, keep_modes: bool = False) -> tuple[Floats, Floats]:
        data, units = self.data, self.units
        parts = min(fixed_parts(len(data.y), 250, data.x.shape[1]), 16)
        changes, roots, shapes, sums = data.kernel_arguments(points, parts)
        # Not `batches`, whose borders would move with the number of points, and the rounding too.
        for first in range(0, len(data.members), 8192):
            offsets = data.members.offsets[first : first + 8193]
            work = len(points) * (offsets[-1] - offsets[0]) * data.row_cost
            self.compiled.evaluate(
                data.members.rows, offsets, changes, roots, self.skipped, problems,
                self.modes[first : first + 8192], keep_modes, sums,
                self.job.threads if work > 5e5 else 1, shapes,
            )  # fmt: skip
        return data.from_sums(
            sums,
            points,
            lambda shape, alphas: shape.saturated(alphas, units and units.take(problems)),
        )

    def maximise(self, starts: Floats, information: Floats) -> tuple[Floats, Floats, Bools]:
        """Maximise from several starts where there may be several maxima, and keep the highest.

        A wild row, for example, can be put down to its cluster's effect or to a low shape.
        """
        points, values, converged = super().maximise(starts, information)
        fewest = len(self.data.members) - (self.units is not None)
        if fewest > FEW_CLUSTERS or starts.shape[1] == self.data.x.shape[1] + 1:
            return points, values, converged
        problems, modes = np.arange(len(starts)), self.modes
        for others in self._other_starts(starts):
            self.modes = np.zeros(modes.shape)  # a single problem's search changes them
            guesses = self.information(others, problems, starts.shape[1], central=False)
            ends, heights, settled = super().maximise(others, np.nan_to_num(guesses))
            higher = settled & ~(heights < values + np.where(converged, 10 * NEAR, -10 * NEAR))
            points[higher], values[higher], converged[higher] = ends[higher], heights[higher], True
            modes = self.modes if higher.all() else modes
        self.modes = modes
        return points, values, converged

    def _other_starts(self, starts: Floats) -> Iterator[Floats]:
        data, p, q = self.data, self.data.x.shape[1], self.data.z.shape[1]
        entries, identity = slice(p, p + q * (q + 1) // 2), np.eye(q)[np.tril_indices(q)]
        for sd in OTHER_SDS:
            others = starts.copy()
            others[:, entries] = sd * identity
            yield others
        if data.family.link != "inverse":
            return
        # This link gives the effects no natural scale, so they start from the clusters' means.
        rows, owners, others = data.members.rows, data.members.owners, starts.copy()
        for start, skipped in zip(others, self.skipped, strict=True):
            kept, clusters = rows[skipped[rows] == 0], owners[skipped[rows] == 0]
            inverses = (
                np.bincount(clusters)[clusters] / np.bincount(clusters, data.y[kept])[clusters]
            )
            start[:p] = np.linalg.lstsq(data.x[kept], inverses.mean() - data.eta[kept])[0]
            start[entries] = inverses.std() / np.sqrt(np.mean(data.z**2)) * identity
        yield others


def positive_inverse(information: Floats) -> Floats:
    values, axes = np.linalg.eigh(information)
    return np.asarray(axes / np.maximum(np.abs(values), 1e-3)[..., None, :] @ axes.mT)


def _update(inverses: Floats, chosen: Ints, steps: Floats, changes: Floats) -> None:
    """Apply the BFGS update to the `chosen` inverses, in place."""
    curvature = (steps * changes).sum(axis=1)
    inverses[chosen[curvature <= 0]] *= 2  # on a convex stretch, stride out
    good = curvature > 0
    chosen, steps, changes = chosen[good], steps[good], changes[good]
    scaled = steps / curvature[good, None]
    turn = np.eye(steps.shape[1]) - scaled[:, :, None] * changes[:, None, :]
    inverses[chosen] = turn @ inverses[chosen] @ turn.mT + scaled[:, :, None] * steps[:, None, :]
