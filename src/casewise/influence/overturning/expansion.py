"""Bounds on a logistic or Poisson refit without any k units, from the rows' terms at one point.

At that point a row has the score r, the information w and the skew c. A refit moves its linear
predictor by some s, which lowers its score by exactly 2 w T / (1 - c T), where T = tanh(s / 2). If
the coefficients move by at most a radius, then |s| is at most that radius times the row's length.
See docs/methods.md.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from casewise._grouping import Members
from casewise._runtime import Job, chunks
from casewise._types import Floats
from casewise.core.canonical import CanonicalRows, RowDerivatives
from casewise.influence.overturning.residual_bound import largest_sums

CACHED_ROWS = 4096
TRIED_RADII = (1.15, 1.5, 2.2, 3.5)  # as multiples of the radius that least squares would have
MOST_NEWTON_STEPS, NEAR_OPTIMUM = 12, 0.2  # standard errors


def _gram(columns: Floats, weights: Floats, job: Job) -> Floats:
    """Sum the outer products of the columns, with weights of either sign."""
    job.report("proving", 0)
    gram = np.zeros((len(columns), len(columns)))
    for some in chunks(len(weights), CACHED_ROWS):
        gram += (columns[:, some] * weights[some]) @ columns[:, some].T
    return gram


def _eigenvalue(gram: Floats, place: int) -> float:
    """Return an eigenvalue, or NaN after an overflow, which then fails every comparison."""
    return float(np.linalg.eigvalsh(gram)[place]) if np.isfinite(gram).all() else np.nan


def _lengths(columns: Floats) -> Floats:
    return np.asarray(np.sqrt(np.einsum("ji,ji->i", columns, columns)))


def _design(rows: CanonicalRows, basis: Floats) -> Floats:
    """Return the unweighted design times a basis, with a column for each row."""
    design = basis.T @ rows.rows.T
    design *= rows.scales
    return design


@dataclass(frozen=True, eq=False)
class Expansion:
    """The rows at one point. The coefficients that may move have the identity for information."""

    free: Floats  # the design of those coefficients, with a column for each row
    target: Floats  # each row's value z of the target's column, whose information is 1
    terms: RowDerivatives
    units: Members | None  # None if they are the rows
    job: Job

    @classmethod
    def at_fit(
        cls, rows: CanonicalRows, axis: Floats, units: Members | None, job: Job
    ) -> "Expansion":
        """Expand about the fit, from which every coefficient may move."""
        design = _design(rows, np.eye(len(axis)))
        return cls(design, axis @ design, rows.derivatives(np.zeros(len(axis))), units, job)

    @classmethod
    def at_null(
        cls, rows: CanonicalRows, axis: Floats, distance: float, units: Members | None, job: Job
    ) -> "Expansion | None":
        """Expand near the best fit that lies `distance` back along the axis, which is then held."""
        basis = np.linalg.qr(axis[:, None], mode="complete")[0]
        basis = np.column_stack([basis[:, 1:], axis])
        design, change = _design(rows, basis), -distance * axis
        for _ in range(MOST_NEWTON_STEPS):
            terms = rows.derivatives(change)
            information = _gram(design, terms.information, job)
            if not _eigenvalue(information, 0) > 1e-6 * _eigenvalue(information, -1):
                return None
            whitening = np.linalg.inv(np.linalg.cholesky(information))
            gradient = (whitening @ (design @ terms.scores))[:-1]
            if np.linalg.norm(gradient) < NEAR_OPTIMUM:
                for some in chunks(design.shape[1], CACHED_ROWS):
                    design[:, some] = whitening @ design[:, some]
                return cls(design[:-1], design[-1], terms, units, job)
            step = gradient @ whitening[:-1]
            # This damping lowers the deviance, however far the optimum is.
            longest = np.abs(step @ design).max()
            change = change + basis @ step * (np.log1p(longest) / longest)
        return None

    @cached_property
    def _row_lengths(self) -> Floats:
        return np.maximum(_lengths(self.free), 1e-100)

    @cached_property
    def _sizes(self) -> Floats:
        """Each row's w |z|."""
        return np.asarray(self.terms.information * np.abs(self.target))

    @cached_property
    def _skews(self) -> Floats:
        return np.abs(self.terms.skews)

    @cached_property
    def score(self) -> float:
        """The score of all the rows for the target."""
        return float(self.target @ self.terms.scores)

    @cached_property
    def pulls(self) -> Floats:
        """Each unit's share of that score."""
        return self._by_unit(self.target * self.terms.scores)

    def _by_unit(self, values: Floats) -> Floats:
        if self.units is None:
            return values
        rows, starts = self.units.rows, self.units.offsets[:-1]
        return np.add.reduceat(values[..., rows], starts, axis=-1)

    def _most(self, values: Floats, size: int) -> float:
        """Return the largest sum that `size` units have of the rows' values."""
        return _largest_sum(self._by_unit(values), size)

    def _cutoff(self, values: Floats, size: int) -> float:
        """Choose the value above which units are charged to a matrix, as p directions share it."""
        rank = min(size * len(self.free) // 2 + 1, len(values))
        return max(float(np.partition(values, -rank)[-rank]), 1e-100)

    @cached_property
    def _unit_scores(self) -> Floats:
        return self._by_unit(self.free * self.terms.scores)

    @cached_property
    def _score_lengths(self) -> Floats:
        if self.units is None:
            return np.asarray(self._row_lengths * np.abs(self.terms.scores))
        return _lengths(self._unit_scores)

    def largest_score(self, size: int) -> float:
        """Bound the length of the free coefficients' score without any `size` units.

        Along a direction, a unit's score is some s up to its length. The excess of s over a cutoff
        is at most a + m s^2, and the units' m s^2 sum to at most an eigenvalue.
        """
        lengths, scores = self._score_lengths, self.terms.scores
        cutoff = self._cutoff(lengths, size)
        heavy = np.flatnonzero(lengths > cutoff)
        long = lengths[heavy]
        touching = np.maximum(2 * cutoff, long / 2)
        multiples = np.where(long < 2 * cutoff, (long - cutoff) / long**2, 0.5 / touching)
        vectors = (
            self.free[:, heavy] * scores[heavy]
            if self.units is None
            else self._unit_scores[:, heavy]
        )
        by_direction = size * cutoff + float((touching / 2 - cutoff).sum())
        by_direction += _eigenvalue(_gram(vectors, multiples, self.job), -1)
        by_length = _largest_sum(long - cutoff, size) + size * cutoff
        return min(by_length, by_direction) + float(np.linalg.norm(self.free @ scores))

    def largest_share(self, size: int) -> float:
        """Bound the share of any free direction's information that `size` units hold."""
        information = self.terms.information
        traces = self._by_unit(information * self._row_lengths**2)
        cutoff = self._cutoff(traces, size)
        rows = heavy = np.flatnonzero(traces > cutoff)
        multiples = 1 - cutoff / traces[heavy]
        if self.units is not None:
            members = self.units.take(heavy)
            rows, multiples = members.rows, multiples[members.owners]
        gram = _gram(self.free[:, rows], information[rows] * multiples, self.job)
        by_length = _largest_sum(traces[heavy] - cutoff, size)
        return size * cutoff + min(by_length, _eigenvalue(gram, -1))

    def radius(self, size: int) -> float:
        """Bound how far the free coefficients move without any `size` units, or return infinity.

        A refit lies within a radius if the deviance rises outwards everywhere on that sphere.
        """
        if not len(self.free):
            return 0.0
        score, share = self.largest_score(size), self.largest_share(size)
        needed = least = score / (1 - share) if share < 1 else np.inf
        for factor in TRIED_RADII:
            if not needed < factor * least:
                continue
            moves = np.maximum(factor * least * self._row_lengths, 1e-100)
            halves = np.tanh(moves / 2)
            secants = 2 * halves / (moves * (1 + self._skews * halves))
            gram = _gram(self.free, self.terms.information * secants, self.job)
            if not (curvature := _eigenvalue(gram, 0) - share) > 1e-3:
                break
            if (needed := score / curvature) < factor * least:
                return needed
        return 0.0 if least == 0 else np.inf

    def falls(self, size: int, radius: float, sign: float = 1.0) -> Floats:
        """Bound what 0, 1, ... `size` units take from the target's score, if `radius` holds.

        That counts their own terms at the refit, and all the rows' terms beyond the first order.
        """
        if not radius:
            return largest_sums(sign * self.pulls, size)
        information, moves = self.terms.information, radius * self._row_lengths
        halves, growth = np.tanh(moves / 2), np.expm1(moves)
        moved = self._by_unit(2 * self._sizes * halves / (1 - self._skews * halves))
        if self.units is not None:  # within a unit, the terms of first order may cancel
            linear = radius * _lengths(self._by_unit(self.free * (information * self.target)))
            moved = np.fmin(moved, linear + self._by_unit(self._sizes * (growth - moves)))
        remainders, far = growth / 6, np.flatnonzero(moves > 0.5)
        remainders[far] = (growth[far] - moves[far]) / moves[far] ** 2 - 0.5
        bends = sign / 2 * information * self.target * self.terms.skews + self._sizes * remainders
        bend = _eigenvalue(_gram(self.free, bends, self.job), -1)
        if not (np.isfinite(bend) and np.isfinite(moved).all()):
            return np.full(size + 1, np.inf)
        return largest_sums(sign * self.pulls + moved, size) + radius**2 * max(bend, 0.0)

    def _information_change(self, radius: float) -> tuple[float, float]:
        """Bound the change in the target's information, to first order and beyond it."""
        moves = np.maximum(radius * self._row_lengths, 1e-100)
        squares = self.terms.information * self.target**2
        gram = _gram(self.free, squares * (np.expm1(moves) / moves) ** 2, self.job)
        slope = float(np.linalg.norm(self.free @ (squares * self.terms.skews)))
        return radius * slope, radius**2 * _eigenvalue(gram, -1)

    def least_error(self, radius: float) -> float:
        """Bound the target's standard error from below, at any refit within the radius."""
        first, second = self._information_change(radius)
        return float(np.nan_to_num((1 + first + second / 2) ** -0.5))

    def largest_error(self, size: int, radius: float) -> float:
        """Bound the target's standard error from above, at such a refit without `size` units."""
        (first, second), skews = self._information_change(radius), self._skews
        moves = radius * self._row_lengths
        halves = np.tanh(moves / 2)
        least = self.terms.information * (1 - halves**2) / (1 + skews * halves) ** 2
        weakest = _eigenvalue(_gram(self.free, least, self.job), 0) - self.largest_share(size)
        if not weakest > 1e-3:
            return np.inf
        gone = self._most(self._sizes * np.abs(self.target) * (1 + skews * moves), size)
        shared = self._most(self._sizes * self._row_lengths / (1 - skews * halves) ** 2, size)
        # The other coefficients take the last term from the target's information.
        left = 1 - first - second / 4 - gone - (np.sqrt(abs(second)) + shared) ** 2 / weakest
        return float(np.fmax(left, weakest) ** -0.5)


def _largest_sum(values: Floats, size: int) -> float:
    """Sum the largest of values that are not negative."""
    return float((np.partition(values, -size)[-size:] if len(values) > size else values).sum())
