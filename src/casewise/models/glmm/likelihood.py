"""A generalised linear mixed model's likelihood, and its maximum, on many sets of rows at once."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import ClassVar

import numpy as np

from casewise._grouping import Members
from casewise._kernels.generalised_mixed import bfgs
from casewise._kernels.generalised_mixed import glmm as kernel
from casewise._runtime import Job, fixed_parts
from casewise._stored import Stored
from casewise._types import Bools, Bytes, Floats, Ints
from casewise.core.family import Family
from casewise.models.shape import ShapeLikelihood

NEAR = 1e-7  # a gain in the log-likelihood that rounding can hide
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


@cache
def lower_places(q: int) -> Ints:
    """Return the places of the lower triangle in a flattened q x q matrix."""
    return np.flatnonzero(np.tri(q))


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

    @cached_property
    def row_cost(self) -> float:
        """The rough nanoseconds that one row adds to an evaluation of the likelihood."""
        q, in_lanes = self.z.shape[1], self.family.link in ("logit", "log")
        of_mode = 25 if in_lanes and not self.family.shape else 150
        of_clusters = 200 * len(self.members) / max(len(self.y), 1)
        return float((of_mode + of_clusters) * q + (5 if in_lanes else 50) * self.nodes**q)

    def roots(self, points: Floats) -> Floats:
        p, q = self.x.shape[1], self.z.shape[1]
        roots = np.zeros((len(points), q * q))
        roots[:, lower_places(q)] = points[:, p : p + q * (q + 1) // 2]
        return roots.reshape(-1, q, q)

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
        gradients = [total[:, 1 : 1 + p], total[:, 1 + p :].take(lower_places(q), axis=1)]
        if self.shape is None:
            return total[:, 0], np.concatenate(gradients, axis=1)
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
        """Return the first `count` parameters' information."""
        rows = self.differences(points, problems, 0, count, central)
        return np.asarray((rows + rows.mT) / 2)

    def differences(
        self, points: Floats, problems: Ints, first: int, count: int, central: bool
    ) -> Floats:
        """Return that information's rows from `first` on, by differences of the gradient."""
        nudges = (10 * NUDGE if central else NUDGE) * np.eye(count, points.shape[1])[first:]
        nudges = np.concatenate([nudges, -nudges if central else 0 * nudges[:1]])
        slopes, rows = np.empty((len(points), len(nudges), count)), count - first
        for batch in self.job.batches("fitting", len(nudges), len(points) * self.cost):
            moved = (points[:, None] + nudges[batch]).reshape(-1, points.shape[1])
            gradients = self.at(moved, np.repeat(problems, len(nudges[batch])))[1]
            slopes[:, batch] = gradients[:, :count].reshape(len(points), -1, count)
        return (slopes[:, rows:] - slopes[:, :rows]) / (20 * NUDGE if central else NUDGE)

    def maximise(self, starts: Floats, information: Floats) -> tuple[Floats, Floats, Bools]:
        """Run BFGS from a guess at the information.

        Returns the points, their values, and which converged.
        """
        inverses = positive_inverse(information) * np.ones((len(starts), 1, 1))
        at = partial(self.at, keep_modes=len(starts) == 1)  # then the modes can follow the search
        starts, inverses = np.ascontiguousarray(starts), np.ascontiguousarray(inverses)
        return bfgs.maximise(at, starts, inverses, self.data.x.shape[1], NEAR)


class Likelihood(Objective):
    """The exact likelihood, where problem k leaves out the rows of any unit k."""

    def __init__(self, data: GlmmData, modes: Floats, units: Members | None, job: Job) -> None:
        self.data, self.compiled, self.job = data, data.compiled(), job
        self.modes, self.units = modes.copy(), units
        self.skipped: Bytes = np.zeros((len(units) if units else 1, len(data.y)), np.uint8)
        if units:
            self.skipped[units.owners, units.rows] = 1
        self.cost = len(data.members.rows) * data.row_cost
        self.parts = min(fixed_parts(len(data.y), 250, data.x.shape[1] ** 2), 16)
        # The point that the modes are for, and its sums. A search starts where the last one ended.
        self.last: tuple[object, Floats] | None = None

    def _sums(
        self, points: Floats, problems: Ints, keep_modes: bool, information: Floats | None = None
    ) -> Floats:
        data, key = self.data, (points.tobytes(), problems[0]) if keep_modes else None
        if information is None and key and self.last and key == self.last[0]:
            return self.last[1]
        changes, roots, shapes, sums = data.kernel_arguments(points, self.parts)
        # Not `batches`, whose borders would move with the number of points, and the rounding too.
        for first in range(0, len(data.members), 8192):
            self.job.report("fitting", first / len(data.members))
            offsets = data.members.offsets[first : first + 8193]
            work = len(points) * int(offsets[-1] - offsets[0]) * data.row_cost
            self.compiled.evaluate(
                data.members.rows, offsets, changes, roots, self.skipped, problems,
                self.modes[first : first + 8192], keep_modes, sums,
                self.job.threads if work > 1e5 else 1, shapes, information,
            )  # fmt: skip
        if key:
            self.last = key, sums
        return sums

    def at(self, points: Floats, problems: Ints, keep_modes: bool = False) -> tuple[Floats, Floats]:
        data, units, sums = self.data, self.units, self._sums(points, problems, keep_modes)
        return data.from_sums(
            sums,
            points,
            lambda shape, alphas: shape.saturated(alphas, units and units.take(problems)),
        )

    def information(self, points: Floats, problems: Ints, count: int, central: bool) -> Floats:
        """Take the coefficients' block from the kernel, and only the rest from differences."""
        p, information = self.data.x.shape[1], np.empty((len(points), count, count))
        for batch in self.job.batches("fitting", len(points), self.cost * (3 + p / 20)):
            blocks = np.zeros((batch.stop - batch.start, self.parts, p, p))
            self._sums(points[batch], problems[batch], len(points) == 1, blocks)
            information[batch, :p, :p] = blocks.sum(axis=1)
        if count > p:
            information[:, p:] = self.differences(points, problems, p, count, central)
            information[:, :p, p:] = information[:, p:, :p].mT
        return np.asarray((information + information.mT) / 2)

    @property
    def has_rivals(self) -> bool:
        """Whether the likelihood may well have several maxima."""
        data = self.data
        several = data.z.shape[1] > 1 or data.shape is not None
        return several and len(data.members) - (self.units is not None) <= FEW_CLUSTERS

    def maximise(self, starts: Floats, information: Floats) -> tuple[Floats, Floats, Bools]:
        """Maximise from several starts where there may be several maxima, and keep the highest.

        A wild row, for example, can be put down to its cluster's effect or to a low shape.
        """
        points, values, converged = super().maximise(starts, information)
        if not self.has_rivals:
            return points, values, converged
        problems, modes = np.arange(len(starts)), self.modes
        for others in self._other_starts(starts):
            self.modes, self.last = np.zeros(modes.shape), None  # a single search changes them
            guesses = self.information(others, problems, starts.shape[1], central=False)
            ends, heights, settled = super().maximise(others, np.nan_to_num(guesses))
            higher = settled & ~(heights < values + np.where(converged, 10 * NEAR, -10 * NEAR))
            points[higher], values[higher], converged[higher] = ends[higher], heights[higher], True
            modes = self.modes if higher.all() else modes
        self.modes, self.last = modes, None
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
