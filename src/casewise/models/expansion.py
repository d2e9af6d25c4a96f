"""Refits in linear time, from one expansion of the estimating equations of all the rows.

The Jacobian of all the rows is expanded to second order about the fit, by finite differences. Its
integrals are the score, to third order, and the log-likelihood, to fourth. Each refit takes its own
unit's terms off these polynomials, and solves the rest by Newton's method.

The remainder is of third order. For each unit it is taken as a multiple of the cube of the move's
size, as the polynomial's own terms measure that. The multiple is measured against exact sums, at
the largest moves that pass and at ordinary ones. A unit that fails is polished on exact sums.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from casewise import _status
from casewise._grouping import Members
from casewise._kernels.deletion.small_systems import solve_each
from casewise._runtime import Job, chunks
from casewise._types import Bools, Floats, Ints
from casewise.core.estimates import Refits
from casewise.core.interface import Refitter

# These three are in standard errors.
SPACING = 2e-3  # of the finite differences
SETTLED = 3e-7  # after so short a step, the sums need not be taken again
FURTHEST = 2.0  # a longer move is left to a search that halves its steps
TOLERANCE = 5e-7  # of the remainder, in the Frobenius norm. An error changes by half of that
LEAST_MULTIPLE = 0.1  # as for one row, with an exponential weight, that alone informs a coefficient
MARGIN = 2.0  # over the largest multiple that was measured
NOISE = 1e-9  # of the finite differences
ORDINARY_PROBES, LARGEST_PROBES = 8, 3
LEAST_PIVOT = 0.05  # with less information left, a subtraction is not trusted
MOST_STEPS = 6
LEAST_UNITS = 100
MOST_COEFFICIENTS = 20_000_000
CHUNK_DOUBLES = 60_000


class Sums(NamedTuple):
    """Sums over some rows, with a line for each point."""

    logliks: Floats  # up to a constant
    scores: Floats  # points x q
    matrices: Floats  # the q x q Jacobian, flattened, and then whatever else a refit needs


class Solved(NamedTuple):
    """The maximum without each unit."""

    points: Floats
    inverses: Floats  # of the other rows' Jacobian
    extras: Floats  # the other rows' `matrices`, after the Jacobian
    displacements: Floats


class Summable(ABC):
    """A model's sums near its fit, which is the point 0.

    The points count standard errors, so that the Jacobian of all the rows is near the identity.
    The further entries of `matrices` are on that scale too.
    """

    order: int  # q, the length of a point
    width: int  # of `matrices`
    rows: int
    row_cost: float  # in nanoseconds

    @abstractmethod
    def totals(self, points: Floats, job: Job) -> Sums:
        """Return the exact sums over all the rows at each point."""

    @abstractmethod
    def of_units(self, units: Members, points: Floats, job: Job) -> Sums:
        """Return what the totals at point k lose with unit k, or NaN if that is not to be had."""

    @abstractmethod
    def refits(self, solved: Solved, units: Members) -> tuple[Refits, Bools]:
        """Return the refits at these maxima, and mark those that the model accepts."""

    def unit_cost(self, sizes: Ints) -> Floats:
        """Return the rough nanoseconds of `of_units` for each unit of these sizes."""
        return 200 + self.row_cost * sizes


@dataclass(frozen=True, eq=False)
class Polynomial:
    centre: Sums
    linear: Floats  # q x width
    quadratic: Floats  # pairs x width
    pairs: tuple[Ints, Ints]
    bends: Floats  # pairs x q: the score's terms of second order

    @classmethod
    def of(cls, sums: Summable, job: Job) -> "Polynomial":
        q = sums.order
        first, second = np.triu_indices(q)
        axes, same = SPACING * np.eye(q), first == second
        corners = np.where(same[:, None], -axes[first], axes[first] + axes[second])
        exact = sums.totals(np.vstack([np.zeros(q), axes, corners]), job)
        ups, quadratic = np.split(exact.matrices[1:] - exact.matrices[0], [q])
        linear = (ups - quadratic[same]) / (2 * SPACING)
        quadratic[same] = (quadratic[same] + 5 * ups) / 2
        quadratic -= ups[first]
        quadratic -= ups[second]
        slopes = linear[:, : q * q].reshape(q, q, q)
        bends = slopes[first, :, second] * np.where(same, 0.5, 1.0)[:, None]
        centre = Sums(*(part[:1].copy() for part in exact))
        return cls(centre, linear, quadratic / SPACING**2, (first, second), bends)

    def products(self, points: Floats) -> Floats:
        columns = np.ascontiguousarray(points.T)
        return np.asarray(columns[self.pairs[0]] * columns[self.pairs[1]]).T

    def at(self, points: Floats) -> tuple[Sums, Floats]:
        """Return the sums, and the cube of each move's size."""
        (count, q), (loglik, score, matrix) = points.shape, self.centre
        products = self.products(points)
        linear, quadratic = points @ self.linear, products @ self.quadratic
        squares = np.vecdot(linear, linear) + np.sqrt(np.vecdot(quadratic, quadratic))
        first, second = points @ matrix[0, : q * q].reshape(q, q).T, products @ self.bends
        third = np.einsum("uij,uj->ui", quadratic[:, : q * q].reshape(count, q, q), points) / 3
        logliks = loglik + np.vecdot(points, score - first / 2 - second / 3 - third / 4)
        quadratic += linear
        quadratic += matrix
        return Sums(logliks, score - first - second - third, quadratic), squares**1.5


def expanding(sums: Summable, count: int, plain: Refitter | None) -> Refitter | None:
    """Return the refitter for so many units: `plain`, unless an expansion is worth its passes."""
    terms = (sums.order + 1) * (sums.order + 2) // 2
    pays = max(terms, LEAST_UNITS) <= min(count, sums.rows)
    fits = terms * sums.width <= MOST_COEFFICIENTS
    return ExpandedRefitter(sums, count, terms, plain) if pays and fits else plain


class ExpandedRefitter:
    """It expands at its first refit. A unit that it cannot settle goes to `plain`, if there is one."""

    def __init__(self, sums: Summable, count: int, terms: int, plain: Refitter | None) -> None:
        self.sums, self.count, self.terms, self.plain = sums, count, terms, plain
        self.polynomial: Polynomial | None = None
        self.multiple, self.largest_probed = LEAST_MULTIPLE, 0.0

    def refit_cost(self, sizes: Ints) -> Floats:
        sums = self.sums
        shared = (self.terms + 20) * sums.rows * sums.row_cost / self.count
        return shared + (10 + self.terms / 10) * sums.width + 2 * sums.unit_cost(sizes)

    def refit(self, units: Members, job: Job) -> Refits:
        count, q = len(units), self.sums.order
        solved = Solved(
            np.empty((count, q)), np.empty((count, q, q)),
            np.empty((count, self.sums.width - q * q)), np.empty(count),
        )  # fmt: skip
        cubes = np.empty(count)
        with np.errstate(all="ignore"):  # a unit whose sums are not finite is not settled
            polynomial = self.polynomial = self.polynomial or Polynomial.of(self.sums, job)
            for part in chunks(count, max(CHUNK_DOUBLES // self.sums.width, 64)):
                job.report("refitting", part.start / count)
                some, into = units.part(part), Solved(*(values[part] for values in solved))
                into.points[:] = self._starts(polynomial, some, job)
                cubes[part] = self._newton(polynomial, some, into, False, job)
            self._measure_remainder(polynomial, solved.points, cubes, job)
            rough = np.flatnonzero(np.isfinite(cubes) & (self.multiple * cubes > TOLERANCE))
            if len(rough):
                into = Solved(*(values[rough] for values in solved))
                cubes[rough] = self._newton(polynomial, units.take(rough), into, True, job)
                for values, polished in zip(solved, into, strict=True):
                    values[rough] = polished
            refits, accepted = self.sums.refits(solved, units)
        unsettled = np.flatnonzero(~(accepted & np.isfinite(cubes)))
        for values in vars(refits).values():
            values[unsettled] = 0
        refits.cov[unsettled] = np.eye(refits.cov.shape[1])
        refits.status[unsettled] = _status.UNSETTLED
        if self.plain is not None:
            costs = self.plain.refit_cost(units.sizes[unsettled])
            for batch in job.batches("refitting", len(unsettled), costs):
                others = self.plain.refit(units.take(unsettled[batch]), job.again())
                for name, values in vars(refits).items():
                    values[unsettled[batch]] = getattr(others, name)
        return refits

    def _starts(self, polynomial: Polynomial, units: Members, job: Job) -> Floats:
        """Take one step from the fit, and correct it for the bend in the score."""
        centre, q = polynomial.centre, self.sums.order
        lost = self.sums.of_units(units, np.zeros((len(units), q)), job)
        rest = np.subtract(centre.matrices, lost.matrices, out=lost.matrices)
        points = solve_each(rest, centre.scores - lost.scores)[0]
        return np.asarray(points - polynomial.products(points) @ polynomial.bends)

    def _newton(
        self, polynomial: Polynomial, units: Members, solved: Solved, exact: bool, job: Job
    ) -> Floats:
        """Move each point to its maximum, on the polynomial or on `exact` sums, and fill `solved`.

        Returns the cube of each move's size, or NaN for a unit that is not settled.
        """
        q, cubes = self.sums.order, np.full(len(units), np.nan)
        active = np.flatnonzero(np.vecdot(solved.points, solved.points) < FURTHEST**2)
        for _ in range(MOST_STEPS):
            if not len(active):
                break
            every = len(active) == len(units)  # then a slice saves copies
            lines = slice(None) if every else active
            points = solved.points[lines]
            whole, sizes = (self.sums.totals(points, job), 0.0) if exact else polynomial.at(points)
            lost = self.sums.of_units(units if every else units.take(active), points, job)
            rest = np.subtract(whole.matrices, lost.matrices, out=lost.matrices)
            inverses = solved.inverses[lines]
            steps, pivots = solve_each(rest, whole.scores - lost.scores, inverses)
            if not every:
                solved.inverses[lines] = inverses
            falls = polynomial.centre.logliks - whole.logliks - np.vecdot(whole.scores, steps)
            points = points + steps
            solved.points[lines], solved.extras[lines] = points, rest[:, q * q :]
            solved.displacements[lines] = np.maximum(2 * falls, 0)
            sound = (pivots > LEAST_PIVOT).all(axis=1) & (np.vecdot(points, points) < FURTHEST**2)
            settled = np.vecdot(steps, steps) < SETTLED**2
            cubes[lines] = np.where(sound & settled, sizes, np.nan)
            active = active[sound & ~settled]
        return cubes

    def _measure_remainder(
        self, polynomial: Polynomial, points: Floats, cubes: Floats, job: Job
    ) -> None:
        """Raise the multiple, until no move passes that is much larger than one that was probed."""
        while True:
            passing = np.flatnonzero(self.multiple * cubes <= TOLERANCE)
            if not len(passing) or cubes[passing].max() < 2 * self.largest_probed:
                return
            probes = passing[np.argsort(cubes[passing], kind="stable")[-LARGEST_PROBES:]]
            if not self.largest_probed:
                probes = np.union1d(probes, passing[:: len(passing) // ORDINARY_PROBES + 1])
            exact, near = self.sums.totals(points[probes], job), polynomial.at(points[probes])[0]
            misses = np.hstack([exact.matrices - near.matrices, exact.scores - near.scores])
            errors = np.nan_to_num(np.linalg.norm(misses, axis=1), nan=np.inf) - NOISE
            sizes = cubes[probes] + 1e-300
            self.multiple = max(self.multiple, MARGIN * float((errors / sizes).max()))
            passed = sizes[self.multiple * sizes <= TOLERANCE]
            self.largest_probed = max(self.largest_probed, passed.max(initial=1e-300))
