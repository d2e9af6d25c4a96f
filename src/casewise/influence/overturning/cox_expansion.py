"""Bounds on a Cox model's refit without any k units, with the target held at its null value.

At any coefficients, removing rows takes exactly this from the score: their observed less expected
events in each term, times their distance from the mean of the rows that remain at risk. That is
their score residuals, but for the changes in their risks and in those means. See docs/methods.md.
"""

from functools import cached_property

import numpy as np

from casewise._grouping import Members
from casewise._runtime import Job
from casewise._types import Floats
from casewise.core.canonical import RowDerivatives
from casewise.core.risk_rows import RiskRows, RiskShares
from casewise.influence.overturning.expansion import (
    MOST_NEWTON_STEPS,
    NEAR_OPTIMUM,
    TRIED_RADII,
    Expansion,
    _eigenvalue,
    _gram,
    _lengths,
)
from casewise.influence.overturning.residual_bound import largest_sums

CUTOFFS = (0.0, 0.2, 0.5, 0.75, 0.9, 0.97, 0.995, 1.0)  # quantiles


class Holdings:
    """Bounds on the part of each term's mean of some values, not negative, that a few rows hold."""

    def __init__(self, shares: RiskShares, values: Floats) -> None:
        self.shares, self.values, parts = shares, values, shares.risks * values
        self.cutoffs = np.append(0, np.quantile(parts[:: len(parts) // 2000 + 1], CUTOFFS))
        self.excesses = np.array([shares.rows.term_sums((parts - c).clip(0)) for c in self.cutoffs])

    def most(self, count: float) -> Floats:
        sums = (self.excesses + count * self.cutoffs[:, None]).min(axis=0)
        return np.asarray(sums / self.shares.totals)

    def most_grown(self, count: float, growth: Floats, largest: Floats) -> Floats:
        """Let each row's risk grow by a share, which is at most `largest` in each term."""
        held = self.most(count)
        return held + np.minimum(held * largest, self.shares.means(self.values * growth))


class CoxExpansion:
    """The rows at one point, where the design, whose last column is the target's, is whitened.

    Units that are single rows come in the order of `RiskRows`, and not in the model's.
    """

    def __init__(self, shares: RiskShares, design: Floats, units: Members | None, job: Job) -> None:
        self.shares, self.rows, self.job = shares, shares.rows, job
        rows, means, ones = shares.rows, shares.means(design), np.ones(design.shape[1])
        self.free, self.target = design[:-1], design[-1]
        self.free_means, self.target_means = means[:-1], means[-1]
        self.counts, expected = shares.expected(1.0), shares.expected(means)
        observed = rows.at_events(np.ones(len(rows.events)))
        residuals = design * (observed - self.counts) - rows.at_events(means) + expected
        self.first_order = Expansion(
            residuals[:-1], residuals[-1], RowDerivatives(ones, ones, ones), units, job
        )
        self.score, self.pulls = self.first_order.score, self.first_order.pulls
        traces = np.einsum("ji,ji->i", self.free, self.free * self.counts - 2 * expected[:-1])
        self.traces = self._by_unit(traces + shares.expected(_lengths(self.free_means) ** 2))
        self.overlaps = ones if units is None else rows.most_at_risk(units).astype(np.float64)
        self.noise = shares.noise * (1 + _lengths(design).max()) ** 3

        # Each row's farthest distance from the means of its terms, and each term's extreme rows.
        gaps = np.array([
            np.maximum(rows.row_maxima(mean) - column, rows.row_maxima(-mean) + column).clip(0)
            for column, mean in zip(design, means, strict=True)
        ])  # fmt: skip
        self.lengths, self.sizes = _lengths(gaps[:-1]), gaps[-1]
        self.longest = rows.term_maxima(self.lengths)
        self.above = rows.term_maxima(self.target) - self.target_means
        self.below = rows.term_maxima(-self.target) + self.target_means
        self.held_risk, self.held_length, self.held_size = (
            Holdings(shares, values) for values in (ones, self.lengths, self.sizes)
        )

    @classmethod
    def at_null(
        cls, rows: RiskRows, axis: Floats, distance: float, units: Members | None, job: Job
    ) -> "CoxExpansion | None":
        """Expand near the best fit that lies `distance` back along the axis, which is then held."""
        units = units and Members(rows.places[units.rows], units.offsets)
        basis = np.linalg.qr(axis[:, None], mode="complete")[0]
        basis = np.column_stack([basis[:, 1:], axis])
        design, change = basis.T @ rows.design, -distance * axis
        observed = design[:, rows.events] @ rows.weights[rows.events]
        for _ in range(MOST_NEWTON_STEPS):
            shares = RiskShares(rows, change)
            means, counts = shares.means(design), shares.expected(1.0)
            information = _gram(design, counts, job) - _gram(means, rows.term_weights, job)
            if not _eigenvalue(information, 0) > 1e-6 * _eigenvalue(information, -1) > 0:
                return None
            whitening = np.linalg.inv(np.linalg.cholesky(information))
            gradient = (whitening @ (observed - design @ counts))[:-1]
            if np.linalg.norm(gradient) < NEAR_OPTIMUM:
                return cls(shares, whitening @ design, units, job)
            step = gradient @ whitening[:-1]
            longest = np.ptp(step @ design)
            change = change + basis @ step * (np.log1p(longest) / longest)
        return None

    def _by_unit(self, values: Floats) -> Floats:
        return self.first_order._by_unit(values)

    def _information(self, of_rows: Floats, of_terms: Floats | float = 1.0) -> Floats:
        """Sum the free coefficients' information, with a multiple for each row and each term."""
        shares, means, weights = self.shares, self.free_means, self.rows.term_weights * of_terms
        mixed = (means * weights) @ shares.means(self.free * of_rows).T
        gram = _gram(self.free, of_rows * shares.expected(of_terms), self.job) - mixed - mixed.T
        return np.asarray(gram + _gram(means, weights * shares.means(of_rows), self.job))

    def largest_share(self, size: int) -> float:
        """Bound the share of any free direction's information that `size` units hold."""
        cutoff, units = self.first_order._cutoff(self.traces, size), self.first_order.units
        multiples = of_rows = 1 - cutoff / np.maximum(self.traces, cutoff)
        if units is not None:
            of_rows = np.zeros(len(self.target))
            of_rows[units.rows] = multiples[units.owners]
        by_direction = size * cutoff + _eigenvalue(self._information(of_rows), -1)
        return min(float(largest_sums(self.traces, size)[-1]), by_direction)

    def _rounding(self, radius: float) -> float:
        return float(self.noise * (1 + radius) ** 2 * np.exp(radius * self.lengths.max()))

    def _dilutions(self, radius: float) -> Floats:
        """Bound from below the factor by which the growth of a term's total risk cuts a share."""
        moves = radius * self.lengths
        return 1 / (1 + self.shares.means(np.expm1(moves) - moves))

    def _regrouping(self, growth: Floats, remaining: Floats) -> Floats:
        """Bound what each event's removal does through Efron's fractions, for a range of 1."""
        rows = self.rows
        if not rows.has_fractions:
            return np.zeros(len(rows.events))
        tied_risk = rows.over_ties((self.shares.risks * (1 + growth))[rows.events])
        # The first of the tied terms has the whole risk set, and every term's bound is below it.
        whole = rows.over_ties(self.shares.totals * remaining, np.maximum)
        heaviest = rows.over_ties(rows.weights[rows.events], np.maximum)
        return np.asarray((rows.tied > 1) * heaviest / rows.tied * np.fmin(tied_risk / whole, 1))

    def shifts(self, size: int, radius: float, of_target: bool) -> tuple[Floats, Floats, Floats]:
        """Bound how far each term's mean moves against the score and along it, and its risk left.

        The score is the target's, or else that of the free coefficients, back towards this point.
        """
        count = largest_sums(self.overlaps, size)[-1]
        growth, largest = np.expm1(radius * self.lengths), np.expm1(radius * self.longest)
        remaining = 1 - self.held_risk.most_grown(count, growth, largest)
        remaining[~(remaining > 1e-3)] = 0

        def bounded(shift: Floats, reach: Floats) -> Floats:
            return np.where(remaining > 0, np.fmin(shift / remaining, reach), reach)

        if of_target:
            shift = self._drifts(radius) + self.held_size.most_grown(count, growth, largest)
            return bounded(shift, self.below), bounded(shift, self.above), remaining
        outward = self.shares.means(self.lengths * growth) + self.held_length.most(count)
        inward = self.held_length.most_grown(count, growth, largest)
        return bounded(outward, self.longest), bounded(inward, self.longest), remaining

    def excesses(self, size: int, radius: float, of_target: bool) -> Floats:
        """Bound what each unit takes from that score beyond its residual, in a set of `size`."""
        shares, rows, growth = self.shares, self.rows, np.expm1(radius * self.lengths)
        against, along, remaining = self.shifts(size, radius, of_target)
        dilution = shares.expected(1 - self._dilutions(radius))
        if of_target:
            direct, ranges = self.sizes * (growth * self.counts + dilution), self.above + self.below
        else:  # `curvature` has the growth of the rows' own risks
            direct, ranges = self.lengths * dilution, 2 * self.longest
        excesses = direct + rows.at_events(against) + (1 + growth) * shares.expected(along)
        excesses[rows.events] += ranges * self._regrouping(growth, remaining)
        return self._by_unit(excesses)

    def curvature(self, radius: float) -> float:
        """Bound from below the slope of all the rows' free score, over any move within a radius."""
        moves = np.maximum(radius * self.lengths, 1e-100)
        gram = self._information(-np.expm1(-moves) / moves, self._dilutions(radius))
        return _eigenvalue(gram, 0)

    def radius(self, size: int) -> float:
        """Bound how far the free coefficients move without any `size` units, or return infinity.

        A refit lies within a radius if the likelihood falls outwards everywhere on that sphere.
        """
        if not len(self.free):
            return 0.0
        score, share = self.first_order.largest_score(size), self.largest_share(size)

        def push(radius: float) -> float:
            excess = largest_sums(self.excesses(size, radius, False), size)[-1]
            return float(score + excess + self._rounding(radius))

        needed = least = push(0.0) / (1 - share) if share < 1 else np.inf
        for factor in TRIED_RADII:
            if not needed < (tried := factor * least):
                continue
            if not (curvature := self.curvature(tried) - share) > 1e-3:
                break
            if (needed := push(tried) / curvature) < tried:
                return needed
        return np.inf

    @cached_property
    def _covariances(self) -> Floats:
        """The length of each term's covariance of the target with the free columns."""
        products = self.shares.means(self.free * self.target)
        return _lengths(products - self.free_means * self.target_means)

    @cached_property
    def _skew(self) -> Floats:
        """The slope of the free coefficients' information along the target."""
        ones = np.ones(len(self.target))
        return self._information(self.target) - self._information(ones, self.target_means)

    def _drifts(self, radius: float) -> Floats:
        """Bound how far each term's mean of the target moves, with no row removed."""
        moves = radius * self.lengths
        beyond = self.shares.means(self.sizes * (np.expm1(moves) - moves))
        return radius * self._covariances + beyond

    def bend(self, radius: float) -> float:
        """Bound what a move within the radius takes from the target's score of all the rows."""
        if not radius:
            return 0.0
        moves = radius * self.lengths
        remainders, far = np.expm1(moves) / 6, np.flatnonzero(moves > 0.5)
        remainders[far] = (np.expm1(moves[far]) - moves[far]) / moves[far] ** 2 - 0.5
        gram = self._skew / 2 + self._information(self.sizes * remainders)
        gram += self._information(0.5 + remainders, np.fmin(self._drifts(radius), self.below))
        return radius**2 * float(np.maximum(_eigenvalue(gram, -1), 0))

    def falls(self, size: int, radius: float) -> Floats:
        """Bound what 0, 1, ... `size` units take from the target's score, if `radius` holds."""
        debits = self.pulls + self.excesses(size, radius, True)
        rest = self.bend(radius) + self._rounding(radius)
        if not (np.isfinite(rest) and np.isfinite(debits).all()):
            return np.full(size + 1, np.inf)
        return largest_sums(debits, size) + rest
