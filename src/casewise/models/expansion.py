"""Refits in linear time, from one expansion of the estimating equations of all the rows.

The Jacobian of all the rows is expanded to second order about the fit, by finite differences. Its
integrals are the score, to third order, and the log-likelihood, to fourth. Each refit takes its own
unit's terms off these polynomials, and solves the rest by Newton's method.

The remainder is of third order. For each unit it is taken as a multiple of the cube of the move's
size, as the polynomial's own terms measure that. The multiple is measured against exact sums, at
the largest moves that pass and at ordinary ones. A row with a remote covariate can have no weight
at the fit and a great one nearby, so the moves that go furthest towards such rows are checked too.
A unit that fails is polished on exact sums.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from casewise import _status
from casewise._grouping import Members
from casewise._kernels.deletion.small_systems import solve_each
from casewise._runtime import Job, chunks
from casewise._types import Bools, Floats, Ints
from casewise.core.estimates import Refits
from casewise.core.interface import Refitter

# These two are in standard errors.
LEAST_SPACING = 2e-3  # of the finite differences, which is otherwise a tenth of a usual move
SETTLED = 3e-7  # after so short a step, the sums need not be taken again
LARGEST_SIZE = 1.0  # a move that changes the information more is left to a search that halves steps
TOLERANCE = 5e-7  # of the remainder, in the Frobenius norm. An error changes by half of that
LEAST_MULTIPLE = 0.1  # as for one row, with an exponential weight, that alone informs a coefficient
MARGIN = 2.0  # over the largest multiple that was measured
NOISE = 1e-9  # of the finite differences
ORDINARY_PROBES, LARGEST_PROBES = 8, 3
STEEP = 3.0  # times the median slope of a linear predictor
PARALLEL = 0.99  # the cosine above which the steeper of two rows stands for both
MOST_STEEP = 4  # directions for each parameter
# These two are changes in a steep row's linear predictor.
HARMLESS, SETTLED_PREDICTOR = 0.02, 1e-6
LEAST_PIVOT = 0.05  # with less information left, a subtraction is not trusted
HOPELESS = 1e-2  # the size of an error with which `rough_rest` gives not even a start
MOST_STEPS = 8
LEAST_UNITS = 100
MOST_COEFFICIENTS = 20_000_000
CHUNK_DOUBLES = 60_000


class Sums(NamedTuple):
    """Sums over some rows, with a line for each point."""

    logliks: Floats  # up to a constant
    scores: Floats  # points x q
    matrices: Floats  # the q x q Jacobian, flattened, and then whatever else a refit needs

    def less(self, lost: "Sums") -> "Sums":
        """Take off the scores and the matrices of `lost`, which is overwritten."""
        matrices = np.subtract(self.matrices, lost.matrices, out=lost.matrices)
        return Sums(self.logliks, self.scores - lost.scores, matrices)

    def misses(self, other: "Sums") -> Floats:
        gaps = np.hstack([self.matrices - other.matrices, self.scores - other.scores])
        return np.asarray(np.linalg.norm(gaps, axis=1))


class Solved(NamedTuple):
    """The maximum without each unit."""

    points: Floats
    inverses: Floats  # of the other rows' Jacobian
    extras: Floats  # the other rows' `matrices`, after the Jacobian
    displacements: Floats

    def without_variances(self, cov: Floats) -> Refits:
        """Return the refits of a model that has no other parameters, and whose steps are points."""
        count = len(cov)
        none = np.zeros(count), np.zeros((count, 0))
        return Refits(np.zeros(count, np.uint8), -self.points, cov, self.displacements, *none)


class Summable(ABC):
    """A model's sums near its fit, which is the point 0.

    The points count standard errors, so that the Jacobian of all the rows is near the identity.
    The further entries of `matrices` are on that scale too.
    """

    order: int  # q, the length of a point
    width: int  # of `matrices`
    rows: int
    row_cost: float  # in nanoseconds
    profiled = 0  # the last entries of a point, which a likelihood displacement maximises over

    @property
    def bending(self) -> float:
        """How far a move of 1 changes a row's information, if only that makes a remainder."""
        return np.inf

    @abstractmethod
    def slopes(self) -> Floats:
        """Return the gradient of each of the rows' linear predictors, in the leading parameters."""

    @abstractmethod
    def totals(self, points: Floats, job: Job) -> Sums:
        """Return the exact sums over all the rows at each point."""

    @abstractmethod
    def rest(self, units: Members, points: Floats, whole: Sums, job: Job) -> Sums:
        """Return the score and the matrices at point k without unit k, given the `whole` there."""

    def rough_rest(
        self, units: Members, points: Floats, whole: Sums, moves: Floats, job: Job
    ) -> tuple[Sums, Floats]:
        """Approximate `rest` if that is slow, and give the sizes of the errors, up to a multiple.

        `moves` are the sizes of the moves to the points.
        """
        return self.rest(units, points, whole, job), np.zeros(len(units))

    @abstractmethod
    def refits(self, solved: Solved, units: Members) -> tuple[Refits, Bools]:
        """Return the refits at these maxima, and mark those that the model accepts."""

    def unit_cost(self, sizes: Ints) -> Floats:
        """Return the rough nanoseconds of `rough_rest` for each unit of these sizes."""
        return 200 + self.row_cost * sizes


@dataclass(frozen=True, eq=False)
class Polynomial:
    centre: Sums
    linear: Floats  # q x width
    quadratic: Floats  # pairs x width
    pairs: tuple[Ints, Ints]
    bends: Floats  # pairs x q: the score's terms of second order
    bending: float = np.inf
    curved: Ints | None = None  # the columns that `quadratic` keeps, if most of them are zero

    @classmethod
    def of(cls, sums: Summable, units: Members, job: Job) -> "Polynomial":
        """Expand the sums, on the scale by which these units move the fit."""
        q, some = sums.order, units.take(np.arange(0, len(units), len(units) // 5 + 1))
        centre = sums.totals(np.zeros((1, q)), job)
        scores = sums.rest(some, np.zeros((len(some), q)), centre, job).scores
        spacing = max(LEAST_SPACING, float(np.median(np.linalg.norm(scores, axis=1))) / 10)
        first, second = np.triu_indices(q)
        axes, same = spacing * np.eye(q), first == second
        corners = np.where(same[:, None], -axes[first], axes[first] + axes[second])
        changes = sums.totals(np.vstack([axes, corners]), job).matrices
        changes -= centre.matrices
        ups, quadratic = np.split(changes, [q])
        linear = (ups - quadratic[same]) / (2 * spacing)
        quadratic[same] = (quadratic[same] + 5 * ups) / 2
        quadratic -= ups[first]
        quadratic -= ups[second]
        slopes = linear[:, : q * q].reshape(q, q, q)
        bends = slopes[first, :, second] * np.where(same, 0.5, 1.0)[:, None]
        dense = cls(centre, linear, quadratic / spacing**2, (first, second), bends, sums.bending)
        if 2 * len(curved := np.flatnonzero(quadratic.any(axis=0))) > sums.width:
            return dense
        return replace(dense, quadratic=dense.quadratic.take(curved, axis=1), curved=curved)

    def products(self, points: Floats) -> Floats:
        columns = np.ascontiguousarray(points.T)
        return np.asarray(columns[self.pairs[0]] * columns[self.pairs[1]]).T

    def at(self, points: Floats) -> tuple[Sums, Floats]:
        """Return the sums, and the cube of each move's size."""
        (count, q), (loglik, score, matrix) = points.shape, self.centre
        products = self.products(points)
        linear, quadratic = points @ self.linear, products @ self.quadratic
        if self.curved is not None:
            kept, quadratic = quadratic, np.zeros_like(linear)
            quadratic[:, self.curved] = kept
        squares = np.vecdot(linear, linear) + np.sqrt(np.vecdot(quadratic, quadratic))
        sizes, lengths = np.sqrt(squares), np.sqrt(np.vecdot(points, points))
        if self.bending < np.inf:
            of_jacobian = np.linalg.norm(linear[:, : q * q], axis=1)
            sizes = np.minimum(sizes, np.maximum(self.bending * lengths, of_jacobian))
        first, second = points @ matrix[0, : q * q].reshape(q, q).T, products @ self.bends
        third = np.einsum("uij,uj->ui", quadratic[:, : q * q].reshape(count, q, q), points) / 3
        logliks = loglik + np.vecdot(points, score - first / 2 - second / 3 - third / 4)
        quadratic += linear
        quadratic += matrix
        # The score's remainder is the Jacobian's times a quarter of the move.
        cubes = squares * sizes * np.maximum(lengths / 4, 1)
        return Sums(logliks, score - first - second - third, quadratic), cubes


def expanding(sums: Summable, count: int, plain: Refitter | None) -> Refitter | None:
    """Return the refitter for so many units: `plain`, unless an expansion is worth its passes."""
    terms = (sums.order + 1) * (sums.order + 2) // 2
    pays = max(terms, LEAST_UNITS) <= min(count, sums.rows)
    fits = terms * sums.width <= MOST_COEFFICIENTS
    return ExpandedRefitter(sums, count, terms, plain) if pays and fits else plain


def leave_unsettled(refits: Refits, units: Ints | Bools) -> None:
    """Mark these units for another refit, and give them harmless values until then."""
    for values in vars(refits).values():
        values[units] = 0
    refits.cov[units], refits.status[units] = np.eye(refits.cov.shape[1]), _status.UNSETTLED


@dataclass
class Gauge:
    """The multiple of an error's size that the error is measured not to exceed."""

    multiple: float = LEAST_MULTIPLE
    largest_probed: float = 0.0

    def passes(self, sizes: Floats) -> Bools:
        return self.multiple * sizes <= TOLERANCE

    def measure(self, sizes: Floats, errors_of: Callable[[Ints], Floats]) -> None:
        """Raise the multiple, until no size passes that is twice the largest that was probed."""
        while True:
            passing = np.flatnonzero(self.passes(sizes) & (sizes > 0))
            if not len(passing) or sizes[passing].max() < 2 * self.largest_probed:
                return
            probes = passing[np.argsort(sizes[passing], kind="stable")[-LARGEST_PROBES:]]
            if not self.largest_probed:
                probes = np.union1d(probes, passing[:: len(passing) // ORDINARY_PROBES + 1])
            errors, probed = np.nan_to_num(errors_of(probes), nan=1.0) - NOISE, sizes[probes]
            self.multiple = max(self.multiple, MARGIN * float((errors / probed).max()))
            self.largest_probed = probed[self.passes(probed)].max(initial=self.largest_probed)


class SteepRows:
    """The directions in which some rows' linear predictors change far faster than the others'.

    Such a row may be fitted so well that the polynomial holds no trace of it, until a move brings
    it back. That error grows with the move along the row's direction, whatever the move's size.
    """

    def __init__(self, slopes: Floats, order: int) -> None:
        lengths = np.sqrt(np.vecdot(slopes, slopes))
        left = np.flatnonzero(lengths > STEEP * np.median(lengths))
        chosen: list[int] = []
        while len(left) and len(chosen) < MOST_STEEP * order:
            chosen.append(row := left[lengths[left].argmax()])
            left = left[
                np.abs(slopes[left] @ slopes[row]) < PARALLEL * lengths[left] * lengths[row]
            ]
        self.slopes = np.vstack([slopes[chosen], -slopes[chosen]])
        # In each direction, the longest change that was precise, and the shortest that was not.
        self.safe, self.unsafe = np.full((2, len(self.slopes)), [[HARMLESS], [np.inf]])

    def changes(self, points: Floats) -> Floats:
        return np.asarray(self.slopes @ points[:, : self.slopes.shape[1]].T)

    def passes(self, points: Floats, hopeful: Bools, errors_of: Callable[[Ints], Floats]) -> Bools:
        """Mark the `hopeful` points that go no further, in any direction, than a precise one."""
        changes = self.changes(points)
        for k, along in enumerate(changes):
            while len(
                doubtful := np.flatnonzero(
                    hopeful & (along > self.safe[k]) & (along < self.unsafe[k])
                )
            ):
                # The furthest point is tried first. Once one has failed, the search is by halves.
                place = len(doubtful) - 1 if np.isinf(self.unsafe[k]) else len(doubtful) // 2
                probe = doubtful[np.argsort(along[doubtful], kind="stable")[[place]]]
                if errors_of(probe)[0] <= TOLERANCE:
                    np.maximum(self.safe, changes[:, probe[0]], out=self.safe)
                else:
                    self.unsafe[k] = along[probe[0]]
            hopeful = hopeful & (along <= self.safe[k])
        return hopeful


class ExpandedRefitter:
    """It expands at its first refit. A unit that it cannot settle goes to any `plain` refitter."""

    def __init__(self, sums: Summable, count: int, terms: int, plain: Refitter | None) -> None:
        self.sums, self.count, self.terms, self.plain = sums, count, terms, plain
        self.polynomial: Polynomial | None = None
        self.of_polynomial, self.of_rest = Gauge(), Gauge()

    @cached_property
    def steep(self) -> SteepRows:
        return SteepRows(self.sums.slopes(), self.sums.order)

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
        with np.errstate(all="ignore"):  # a unit whose sums are not finite is not settled
            self.polynomial = self.polynomial or Polynomial.of(self.sums, units, job)
            settled = self._solve(self.polynomial, units, solved, job)
            if self.sums.profiled:
                settled &= self._profile(self.polynomial, solved, settled, job)
            refits, accepted = self.sums.refits(solved, units)
        unsettled = np.flatnonzero(~(settled & accepted))
        leave_unsettled(refits, unsettled)
        if self.plain is None:
            return refits
        costs = self.plain.refit_cost(units.sizes[unsettled])
        for batch in job.batches("refitting", len(unsettled), costs):
            with suppress(np.linalg.LinAlgError):  # which leaves these few unsettled
                others = self.plain.refit(units.take(unsettled[batch]), job.again())
                for name, values in vars(refits).items():
                    values[unsettled[batch]] = getattr(others, name)
        return refits

    def _solve(self, polynomial: Polynomial, units: Members, solved: Solved, job: Job) -> Bools:
        """Fill `solved`, and mark the units that are settled."""
        sums, (cubes, doubts) = self.sums, np.empty((2, len(units)))
        # Each chunk reads the whole polynomial, so a large one needs more units to repay that.
        each = max(CHUNK_DOUBLES // (sums.width * int(units.sizes.mean())), 16, self.terms // 10)
        for part in chunks(len(units), each):
            job.report("refitting", part.start / len(units))
            some, into = units.part(part), Solved(*(values[part] for values in solved))
            into.points[:], hopeless = self._starts(polynomial, some, job)
            cubes[part], doubts[part] = self._newton(polynomial, some, into, False, job)
            into.points[hopeless], doubts[part][hopeless] = 0.0, np.inf
        settled = self._is_precise(polynomial, solved.points, cubes, job)
        self._measure_rest(units, solved.points, cubes, doubts, job)
        settled &= self.of_rest.passes(doubts)
        rough = np.flatnonzero(~settled & ~np.isnan(doubts))
        for part in chunks(len(rough), each):
            job.report("refitting", part.start / len(rough))
            chosen = rough[part]
            into = Solved(*(values[chosen] for values in solved))
            cubes = self._newton(polynomial, units.take(chosen), into, True, job)[0]
            settled[chosen] = np.isfinite(cubes)
            for values, polished in zip(solved, into, strict=True):
                values[chosen] = polished
        return settled

    def _starts(self, polynomial: Polynomial, units: Members, job: Job) -> tuple[Floats, Bools]:
        """Take one step from the fit, corrected for the score's bend, or mark that hopeless."""
        points, moves = np.zeros((len(units), self.sums.order)), np.zeros(len(units))
        rest, doubts = self.sums.rough_rest(units, points, polynomial.centre, moves, job)
        points, hopeless = solve_each(rest.matrices, rest.scores)[0], ~(doubts < HOPELESS)
        points -= polynomial.products(points) @ polynomial.bends
        points[hopeless] = np.nan
        return points, hopeless

    def _correct(
        self, polynomial: Polynomial, points: Floats, whole: Sums, cubes: Floats, job: Job
    ) -> Ints:
        """Put exact sums in `whole` where the polynomial does not pass, and return those lines.

        A line whose cube is NaN is left as it is.
        """
        precise = self._is_precise(polynomial, points, cubes, job)
        if len(far := np.flatnonzero(~precise & ~np.isnan(cubes))):
            for values, exact in zip(whole, self.sums.totals(points[far], job), strict=True):
                values[far] = exact
        return far

    def _newton(
        self, polynomial: Polynomial, units: Members, solved: Solved, polish: bool, job: Job
    ) -> Floats:
        """Move each point to its maximum, and fill `solved`. To `polish` is to trust no rough sum.

        Returns the sizes of the errors of the polynomial and of the rest, or NaN if not settled.
        """
        q, sizes = self.sums.order, np.full((2, len(units)), np.nan)
        active = np.flatnonzero(np.isfinite(solved.points.sum(axis=1)))
        for _ in range(MOST_STEPS):
            if not len(active):
                break
            every = len(active) == len(units)  # then a slice saves copies
            lines, some = (slice(None), units) if every else (active, units.take(active))
            points, inverses = solved.points[lines], solved.inverses[lines]
            whole, cubes = polynomial.at(points)
            near, far = cubes < LARGEST_SIZE, active[:0]
            if polish:
                far = self._correct(polynomial, points, whole, np.where(near, cubes, np.nan), job)
                rest, doubts = self.sums.rest(some, points, whole, job), np.zeros(len(some))
            else:
                rest, doubts = self.sums.rough_rest(some, points, whole, np.cbrt(cubes), job)
            steps, pivots = solve_each(rest.matrices, rest.scores, inverses)
            if not every:
                solved.inverses[lines] = inverses
            falls = polynomial.centre.logliks - whole.logliks - np.vecdot(whole.scores, steps)
            points = points + steps
            solved.points[lines], solved.extras[lines] = points, rest.matrices[:, q * q :]
            solved.displacements[lines] = np.maximum(2 * falls, 0)
            sound = near & (pivots > LEAST_PIVOT).all(axis=1) & np.isfinite(steps.sum(axis=1))
            settled = np.vecdot(steps, steps) < SETTLED**2
            settled[far] &= (self.steep.changes(steps[far]) < SETTLED_PREDICTOR).all(axis=0)
            sizes[:, lines] = np.where(sound & settled, [cubes, doubts], np.nan)
            active = active[sound & ~settled]
        return sizes

    def _is_precise(self, polynomial: Polynomial, points: Floats, cubes: Floats, job: Job) -> Bools:
        """Mark the points at which the polynomial may stand for the exact sums."""

        def errors_of(probes: Ints) -> Floats:
            return self.sums.totals(points[probes], job).misses(polynomial.at(points[probes])[0])

        self.of_polynomial.measure(cubes, errors_of)
        return self.steep.passes(points, self.of_polynomial.passes(cubes), errors_of)

    def _measure_rest(
        self, units: Members, points: Floats, cubes: Floats, doubts: Floats, job: Job
    ) -> None:
        def errors_of(probes: Ints) -> Floats:
            given = units.take(probes), points[probes], self.sums.totals(points[probes], job)
            rough = self.sums.rough_rest(*given, np.cbrt(cubes[probes]), job)[0]
            return rough.misses(self.sums.rest(*given, job))

        self.of_rest.measure(doubts, errors_of)

    def _profile(self, polynomial: Polynomial, solved: Solved, settled: Bools, job: Job) -> Bools:
        """Take the displacements again, at the maximum of all the rows over the last entries."""
        done, last = np.zeros(len(settled), bool), slice(-self.sums.profiled, None)
        for part in chunks(len(done), max(CHUNK_DOUBLES // self.sums.width, 16)):
            job.report("refitting", part.start / len(done))
            active = part.start + np.flatnonzero(settled[part])
            points = solved.points[active]
            points[:, last] = 0.0
            for _ in range(MOST_STEPS):
                if not len(active):
                    break
                whole, cubes = polynomial.at(points)
                self._correct(polynomial, points, whole, cubes, job)
                gains = np.vecdot(whole.scores[:, last], whole.scores[:, last])
                falls = polynomial.centre.logliks - whole.logliks
                solved.displacements[active] = np.maximum(2 * falls - gains, 0)
                points[:, last] += whole.scores[:, last]
                done[active] = gains < 1e-8
                active, points = active[~done[active]], points[~done[active]]
        return done
