"""Correlation structures. Each acts on rows sorted by cluster and time, in time linear in them."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Self

import numpy as np
from scipy import linalg

from casewise._grouping import Members, members_of
from casewise._kernels.correlated import patterns as kernel
from casewise._runtime import Job
from casewise._stored import Stored
from casewise._types import Bools, Floats, Ints
from casewise.models.gls.patterns import Patterns, patterns_of

SHORT_GAP = 30  # in steps of a grid


@dataclass(frozen=True, eq=False)
class Structure(Stored):
    """A correlation matrix V, with P = inv(V). A piece is some ascending rows of one cluster."""

    cluster_of: Ints  # ascending, with no number skipped
    times: Floats
    parameters: Floats

    @cached_property
    def members(self) -> Members:
        return members_of(self.cluster_of, int(self.cluster_of.max(initial=-1)) + 1)[0]

    def on(self, kept: Ints) -> Self:
        clusters = self.cluster_of[kept]
        renumbered = np.cumsum(np.diff(clusters, prepend=clusters[0]) > 0).astype(np.intp)
        return replace(self, cluster_of=renumbered, times=self.times[kept])

    def at(self, parameters: Floats) -> Self:
        moved = replace(self, parameters=parameters)
        vars(moved)["members"] = self.members
        return moved

    def afresh(self) -> Self:
        """Return the structure that a new estimate starts from."""
        return self

    def as_in(self, other: Self) -> Self:
        """Return the structure on these rows, with the correlations of `other`."""
        return self.at(other.parameters)

    def change_to(self, other: Self) -> Floats:
        """Return the change to `other`, in the parameters that `information` is for."""
        return other.parameters - self.parameters

    def whiten(self, rows: Floats) -> tuple[Floats, float]:
        """Return W @ rows, for a W with W'W = P, and log det V."""
        raise NotImplementedError

    def colour(self, noise: Floats) -> Floats:
        """Return inv(W) @ noise, which has the covariance V."""
        raise NotImplementedError

    def times_precision(self, rows: Floats) -> Floats:
        raise NotImplementedError

    def condition(self, pulled: Floats, pieces: Members) -> Floats:
        """Return inv(L) @ pulled for each piece I, with L L' = P[I, I]."""
        raise NotImplementedError

    def whiten_given(self, rows: Floats, pieces: Members, known: Bools) -> Floats:
        """Whiten each piece of rows that are not `known`, given its cluster's known rows."""
        raise NotImplementedError

    def information(self) -> Floats:
        """Return the expected information for the parameters, and then for the log of the scale."""
        return np.array([[len(self.times) / 2]])


@dataclass(frozen=True, eq=False)
class Exchangeable(Structure, tag="exchangeable correlation"):
    @property
    def bounds(self) -> tuple[float, float]:
        return -1 / max(int(self.members.sizes.max()) - 1, 1), 1.0

    def spreads(self, sizes: Ints) -> tuple[float, Floats]:
        """Return V's eigenvalue within clusters, and along the mean of one of each size."""
        rho = float(self.parameters[0])
        return 1 - rho, 1 + rho * (sizes - 1)

    def _power(self, rows: Floats, power: float) -> Floats:
        within, between = self.spreads(self.members.sizes)
        return _scale_apart(rows, self.members, within**power, between**power)

    def whiten(self, rows: Floats) -> tuple[Floats, float]:
        within, between = self.spreads(self.members.sizes)
        log_det = (len(rows) - len(between)) * np.log(within) + np.log(between).sum()
        return self._power(rows, -0.5), float(log_det)

    def colour(self, noise: Floats) -> Floats:
        return self._power(noise, 0.5)

    def times_precision(self, rows: Floats) -> Floats:
        return self._power(rows, -1)

    def condition(self, pulled: Floats, pieces: Members) -> Floats:
        within, between = self.spreads(self.members.sizes)
        cluster = self.cluster_of[pieces.rows[pieces.offsets[:-1]]]
        share = pieces.sizes / self.members.sizes[cluster]
        along = (1 - share) / within + share / between[cluster]
        return _scale_apart(pulled, pieces, within**0.5, along**-0.5)

    def whiten_given(self, rows: Floats, pieces: Members, known: Bools) -> Floats:
        rho, starts = self.parameters[0], self.members.offsets[:-1]
        cluster = self.cluster_of[pieces.rows[pieces.offsets[:-1]]]
        sums = np.add.reduceat(rows * known[:, None], starts)[cluster]
        within, between = self.spreads(np.add.reduceat(known.astype(np.intp), starts)[cluster])
        rest = rows[pieces.rows] - np.repeat(sums * (rho / between)[:, None], pieces.sizes, axis=0)
        along = within * (1 + pieces.sizes * rho / between)
        return _scale_apart(rest, pieces, within**-0.5, along**-0.5)

    def information(self) -> Floats:
        within, between = self.spreads(self.members.sizes)
        counts = self.members.sizes - 1
        of_rho = (counts / within**2 + (counts / between) ** 2).sum()
        cross = (counts / between - counts / within).sum()
        return np.asarray(np.array([[of_rho, cross], [cross, len(self.times)]]) / 2)


def _scale_apart(rows: Floats, sets: Members, within: float, between: Floats) -> Floats:
    means = np.add.reduceat(rows, sets.offsets[:-1]) / sets.sizes[:, None]
    spread = np.repeat(means, sets.sizes, axis=0)
    return np.asarray(within * (rows - spread) + np.repeat(between, sets.sizes)[:, None] * spread)


@dataclass(frozen=True, eq=False)
class Autoregressive(Structure, tag="autoregressive correlation"):
    """Rows a time t apart have correlation rho^t. The parameter is rho^step.

    An estimate starts from the step of `time_step`, and keeps it if the parameter is negative.
    """

    step: float
    dated: bool = False  # whether the times came as dates or durations, and so count days

    @cached_property
    def gaps(self) -> Floats:
        """Each row's time since the row before, or 0 at the start of a cluster."""
        gaps = np.diff(self.times, prepend=0.0)
        gaps[self.members.offsets[:-1]] = 0.0
        return gaps

    @cached_property
    def _shortest(self) -> float:
        return float(self.gaps[self.gaps > 0].min())

    def may_alternate(self) -> bool:
        """Tell whether rho can be negative, which needs whole gaps and shows at an odd one."""
        steps = self.gaps / self.step
        return _are_whole(steps) and bool((np.rint(steps) % 2 == 1).any())

    def off_grid(self) -> Bools:
        """Tell whether each row's gap is no whole number of steps."""
        return ~_is_whole(self.gaps / self.step)

    def decaying(self, rate: float, negative: bool = False) -> Self:
        """Set |rho| to exp(-rate), at a step that keeps the parameter away from 0 and 1."""
        step = self.step
        if not negative:
            step = max(min(step, max(self._shortest, 1 / rate)), 1e-4 / rate)
        return self._at_step(np.array([(-1) ** negative * np.exp(-rate * step)]), step)

    def _at_step(self, parameters: Floats, step: float) -> Self:
        moved = replace(self, parameters=parameters, step=float(step))
        vars(moved).update(members=self.members, gaps=self.gaps)
        return moved

    def afresh(self) -> Self:
        return self._at_step(np.zeros(1), time_step(self.gaps[self.gaps > 0]))

    def as_in(self, other: Self) -> Self:
        return self._at_step(other.parameters, other.step)

    def change_to(self, other: Self) -> Floats:
        size = np.abs(other.parameters) ** (self.step / other.step)
        return np.asarray(np.copysign(size, other.parameters) - self.parameters)

    def across(self, gaps: Floats) -> tuple[Floats, Floats]:
        """Return the correlation over each gap, and the variance that it leaves.

        A gap of 0 is no link.
        """
        steps, rho = gaps / self.step, self.parameters[0]
        logs = np.where(gaps > 0, steps * np.log(abs(rho)), -np.inf) if rho else steps - np.inf
        links = np.exp(logs)
        if rho < 0:
            links *= 1 - 2 * (np.rint(steps).astype(np.int64) & 1)
        return links, -np.expm1(2 * logs)

    @cached_property
    def _links(self) -> tuple[Floats, Floats]:
        return self.across(self.gaps)

    def whiten(self, rows: Floats) -> tuple[Floats, float]:
        links, left = self._links
        white = rows.copy()
        white[1:] -= links[1:, None] * rows[:-1]
        white /= np.sqrt(left)[:, None]
        return white, float(np.log(left).sum())

    def colour(self, noise: Floats) -> Floats:
        links, left = self._links
        band = np.array([np.ones(len(links)), np.append(-links[1:], 0)])
        return np.asarray(linalg.solve_banded((1, 0), band, noise * np.sqrt(left)[:, None]))

    def times_precision(self, rows: Floats) -> Floats:
        links, left = self._links
        pulled = self.whiten(rows)[0] / np.sqrt(left)[:, None]
        pulled[:-1] -= links[1:, None] * pulled[1:]
        return np.asarray(pulled)

    def condition(self, pulled: Floats, pieces: Members) -> Floats:
        """Use that P is tridiagonal, as is its part for any rows.

        Its upper factor has a closed form, where elimination would cancel between close times.
        """
        (links, left), rows = self._links, pieces.rows
        beside = np.append(np.diff(rows) == 1, False)
        beside[pieces.offsets[1:] - 1] = False
        ends = np.flatnonzero(~beside)
        after = (np.repeat(rows[ends], np.diff(ends, prepend=-1)) + 1) % len(links)  # each run
        reach, rest = self.across((self.times[after] - self.times[rows]) * (self.gaps[after] > 0))
        pivots = np.sqrt(1 / left[rows] + reach**2 / rest)
        band = np.array([-links[rows] / left[rows] / pivots * np.roll(beside, 1), pivots])
        return np.asarray(linalg.solve_banded((0, 1), band, pulled))

    def whiten_given(self, rows: Floats, pieces: Members, known: Bools) -> Floats:
        """Use that a row depends only on the next known row, and the last known or in its piece."""
        chosen, places, last = pieces.rows, np.arange(len(known)), len(known) - 1
        before = np.maximum.accumulate(np.where(known, places, -1))[chosen]
        after = np.minimum.accumulate(np.where(known, places, last + 1)[::-1])[::-1][chosen]
        earlier = np.roll(chosen, 1)
        earlier[pieces.offsets[:-1]] = -1

        def towards(others: Ints) -> tuple[Floats, Floats, Floats]:
            at = others.clip(0, last)
            linked = (at == others) & (self.cluster_of[at] == self.cluster_of[chosen])
            links, left = self.across(np.abs(self.times[chosen] - self.times[at]) * linked)
            return links / left, left, rows[at]

        back, back_left, from_back = towards(np.maximum(before, earlier))
        ahead, ahead_left, from_ahead = towards(after)
        roots = np.sqrt(1 / back_left + 1 / ahead_left - 1)[:, None]
        pulled = back[:, None] * from_back + ahead[:, None] * from_ahead
        return np.asarray(rows[chosen] * roots - pulled / roots)

    def information(self) -> Floats:
        (links, left), steps, rho = self._links, self.gaps / self.step, self.parameters[0]
        slopes = steps * links / rho if rho else 1.0 * (np.abs(steps - 1) < 1e-9)
        of_rho, cross = (slopes**2 * (1 + links**2) / left**2).sum(), -(slopes * links / left).sum()
        return np.array([[of_rho, cross], [cross, len(links) / 2]])


def time_step(gaps: Floats) -> float:
    """Return the grid that the times lie on, or else their median gap.

    Any clock has a tick, but whether a long gap has an odd number of them means nothing. So a grid
    counts only if a tenth of the gaps are short on it.
    """
    grid = float(gaps.min())
    if not _are_whole(gaps / grid):
        whole = (gaps == np.rint(gaps)).all() and gaps.max() < 2**53
        grid = float(np.gcd.reduce(gaps.astype(np.int64))) if whole else 0.0
    if 10 * np.count_nonzero(gaps < (SHORT_GAP + 0.5) * grid) >= len(gaps):
        return grid
    return float(np.median(gaps))


def _are_whole(steps: Floats) -> bool:
    return bool(steps.max() < 2**53 and _is_whole(steps).all())


def _is_whole(steps: Floats) -> Bools:
    return np.asarray(np.abs(steps - np.rint(steps)) <= np.minimum(1e-9 * steps, 1e-3))


@dataclass(frozen=True, eq=False)
class Tabulated(Structure, tag="known correlation"):
    """V is a table's entries for the rows' times, which count from 0. `parameters` is the table."""

    @cached_property
    def patterns(self) -> Patterns:
        return patterns_of(self.members, self.times, min(self.parameters.shape))

    def at(self, parameters: Floats) -> Self:
        moved = super().at(parameters)
        if parameters.shape == self.parameters.shape:
            vars(moved)["patterns"] = self.patterns
        return moved

    @cached_property
    def roots(self) -> Floats:
        """The Cholesky factors of the patterns' V, end to end."""
        patterns, table = self.patterns, np.ascontiguousarray(self.parameters)
        roots = np.zeros(patterns.entries)
        if not kernel.factor(patterns.layout, patterns.times, table, roots):
            raise np.linalg.LinAlgError("Matrix is not positive definite")
        return roots

    def inverse_roots(self) -> Floats:
        inverses = self.roots.copy()
        kernel.invert(self.patterns.layout, inverses)
        return inverses

    @cached_property
    def precisions(self) -> Floats:
        with Job():  # which holds BLAS to one thread, so that what is kept is the same for all
            precisions = self.inverse_roots()
            kernel.square(self.patterns.layout, precisions)
        return precisions

    def _solve(self, rows: Floats, twice: bool) -> Floats:
        ordered = self.patterns.in_order(rows)
        kernel.solve(self.patterns.layout, self.roots, ordered, twice)
        return self.patterns.restored(ordered)

    def whiten(self, rows: Floats) -> tuple[Floats, float]:
        return self._solve(rows, False), self.patterns.log_det(self.roots)

    def colour(self, noise: Floats) -> Floats:
        coloured = np.empty(noise.shape)
        kernel.apply(self.patterns.layout, self.roots, self.patterns.in_order(noise), coloured)
        return self.patterns.restored(coloured)

    def times_precision(self, rows: Floats) -> Floats:
        return self._solve(rows, True)

    def condition(self, pulled: Floats, pieces: Members) -> Floats:
        starts, places = self.patterns.starts[pieces.rows], self.patterns.places[pieces.rows]
        out = pulled.copy()
        if not kernel.condition(self.precisions, starts, places, pieces.offsets, out):
            raise np.linalg.LinAlgError("Matrix is not positive definite")
        return out

    def whiten_given(self, rows: Floats, pieces: Members, known: Bools) -> Floats:
        """Use that a cluster's unknown rows O have the covariance inv(P[O, O]), given the rest."""
        entries, starts, places = self.precisions, self.patterns.starts, self.patterns.places
        pulled = self.times_precision(rows)
        unknown = np.flatnonzero(~known)
        sets, present = members_of(self.cluster_of[unknown], len(self.members))
        set_of = present.searchsorted(self.cluster_of[pieces.rows[pieces.offsets[:-1]]])
        within = unknown.searchsorted(pieces.rows) - np.repeat(sets.offsets[set_of], pieces.sizes)
        out = np.empty((len(pieces.rows), rows.shape[1]))
        for count in np.unique(sets.sizes[set_of]):
            alike = np.flatnonzero(sets.sizes == count)
            hidden = unknown[sets.offsets[alike, None] + np.arange(count)]
            cov = np.linalg.inv(entries[starts[hidden][:, :, None] + places[hidden][:, None, :]])
            resid, here = cov @ pulled[hidden], sets.sizes[set_of] == count
            for size in np.unique(pieces.sizes[here]):
                chosen = np.flatnonzero(here & (pieces.sizes == size))
                at = pieces.offsets[chosen, None] + np.arange(size)
                which, among = alike.searchsorted(set_of[chosen])[:, None], within[at]
                blocks = cov[which[:, :, None], among[:, :, None], among[:, None, :]]
                out[at] = np.linalg.solve(np.linalg.cholesky(blocks), resid[which, among])
        return out


@dataclass(frozen=True, eq=False)
class Unstructured(Tabulated, tag="unstructured correlation"):
    """The table is estimated. Its lower triangle is the parameters, and takes in the scale."""

    def information(self) -> Floats:
        return self.paired(self.precisions)

    def paired(self, matrices: Floats) -> Floats:
        """Sum P[i, k] P[j, l] + P[i, l] P[j, k] over the clusters, for the entries ij and kl.

        `matrices` has a symmetric P for each pattern, end to end.
        """
        count, patterns = len(self.parameters), self.patterns
        straight, crossed, weights = _pairings(count)
        products = np.zeros(weights.shape)
        kernel.add_products(patterns.layout, patterns.times, matrices, products)
        return np.asarray(weights * (products.take(straight) + products.take(crossed)))


@lru_cache(maxsize=1)
def _pairings(count: int) -> tuple[Ints, Ints, Floats]:
    """Return the places of the information's two terms among the products, and their weights.

    An entry on the diagonal counts half.
    """
    i, j = np.tril_indices(count)
    places = np.empty((count, count), np.intp)
    places[i, j] = places[j, i] = np.arange(len(i))
    by_i, by_j, halves = places[i], places[j], np.where(i == j, 0.5, 1.0)
    straight, crossed = len(i) * by_i[:, i] + by_j[:, j], len(i) * by_i[:, j] + by_j[:, i]
    return straight, crossed, np.outer(halves, halves)
