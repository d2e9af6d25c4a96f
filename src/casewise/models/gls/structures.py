"""Correlation structures. Each acts on rows sorted by cluster and time, in time linear in them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import linalg

from casewise._grouping import Members, members_of
from casewise._stored import Stored
from casewise._types import Bools, Floats, Ints

SHORT_GAP = 30  # in steps of a grid


@dataclass(frozen=True, eq=False)
class Structure(Stored):
    """V, and P = inv(V). Methods take `pieces`: ascending rows from one cluster each."""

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
        """Where a new estimate starts from."""
        return self

    def as_in(self, other: Self) -> Self:
        """These rows, with the correlations of `other`."""
        return self.at(other.parameters)

    def change_to(self, other: Self) -> Floats:
        """In the parameters that `information` is of."""
        return other.parameters - self.parameters

    def whiten(self, rows: Floats) -> tuple[Floats, float]:
        """W @ rows, for a W with W'W = P, and log det V."""
        raise NotImplementedError

    def colour(self, noise: Floats) -> Floats:
        """inv(W) @ noise."""
        raise NotImplementedError

    def times_precision(self, rows: Floats) -> Floats:
        raise NotImplementedError

    def condition(self, pulled: Floats, pieces: Members) -> Floats:
        """inv(L) @ pulled for each piece I, with L L' = P[I, I]."""
        raise NotImplementedError

    def whiten_given(self, rows: Floats, pieces: Members, known: Bools) -> Floats:
        """Each piece, of rows that are not `known`, whitened given its cluster's known rows."""
        raise NotImplementedError

    def information(self) -> Floats:
        """Expected, of the parameters and then the logarithm of the scale."""
        return np.array([[len(self.times) / 2]])


@dataclass(frozen=True, eq=False)
class Exchangeable(Structure, tag="exchangeable correlation"):
    @property
    def bounds(self) -> tuple[float, float]:
        return -1 / max(int(self.members.sizes.max()) - 1, 1), 1.0

    def spreads(self, sizes: Ints) -> tuple[float, Floats]:
        """V's eigenvalue within a cluster, and along the mean of one of each size."""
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
        own = (counts / within**2 + (counts / between) ** 2).sum()
        cross = (counts / between - counts / within).sum()
        return np.asarray(np.array([[own, cross], [cross, len(self.times)]]) / 2)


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
        """In time from the row before, and 0 at the start of a cluster."""
        gaps = np.diff(self.times, prepend=0.0)
        gaps[self.members.offsets[:-1]] = 0.0
        return gaps

    @cached_property
    def _shortest(self) -> float:
        return float(self.gaps[self.gaps > 0].min())

    def may_alternate(self) -> bool:
        """A negative correlation needs whole gaps, and shows only at an odd one."""
        steps = self.gaps / self.step
        return _are_whole(steps) and bool((np.rint(steps) % 2 == 1).any())

    def off_grid(self) -> Bools:
        """Whether each row's gap is no whole number of steps."""
        return ~_is_whole(self.gaps / self.step)

    def decaying(self, rate: float, negative: bool = False) -> Self:
        """With |rho| = exp(-rate), at a step that keeps the parameter's digits from 0 and 1."""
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
        """The correlation over each gap, and the variance that it leaves. A gap of 0 is no link."""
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
        """P is tridiagonal, and so is its part for any rows.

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
        """A row depends only on the next known one, and on the last that is known or its own."""
        own, places, last = pieces.rows, np.arange(len(known)), len(known) - 1
        before = np.maximum.accumulate(np.where(known, places, -1))[own]
        after = np.minimum.accumulate(np.where(known, places, last + 1)[::-1])[::-1][own]
        earlier = np.roll(own, 1)
        earlier[pieces.offsets[:-1]] = -1

        def towards(others: Ints) -> tuple[Floats, Floats, Floats]:
            at = others.clip(0, last)
            linked = (at == others) & (self.cluster_of[at] == self.cluster_of[own])
            links, left = self.across(np.abs(self.times[own] - self.times[at]) * linked)
            return links / left, left, rows[at]

        back, back_left, from_back = towards(np.maximum(before, earlier))
        ahead, ahead_left, from_ahead = towards(after)
        roots = np.sqrt(1 / back_left + 1 / ahead_left - 1)[:, None]
        pulled = back[:, None] * from_back + ahead[:, None] * from_ahead
        return np.asarray(rows[own] * roots - pulled / roots)

    def information(self) -> Floats:
        (links, left), steps, rho = self._links, self.gaps / self.step, self.parameters[0]
        slopes = steps * links / rho if rho else 1.0 * (np.abs(steps - 1) < 1e-9)
        own, cross = (slopes**2 * (1 + links**2) / left**2).sum(), -(slopes * links / left).sum()
        return np.array([[own, cross], [cross, len(links) / 2]])


def time_step(gaps: Floats) -> float:
    """The grid that the times lie on, or else their median gap.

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
    def patterns(self) -> list[tuple[Ints, Ints, Floats]]:
        """For each set of times that occurs: those times, its clusters' rows, and V's factor."""
        found, members, times = [], self.members, self.times.astype(np.intp)
        for size in np.unique(members.sizes):
            rows = members.offsets[:-1][members.sizes == size, None] + np.arange(size)
            kinds, kind_of = np.unique(times[rows], axis=0, return_inverse=True)
            alike, _ = members_of(kind_of.ravel(), len(kinds))
            for kind, chosen in zip(kinds, np.split(alike.rows, alike.offsets[1:-1]), strict=True):
                root = np.linalg.cholesky(self.parameters[np.ix_(kind, kind)])
                found.append((kind, rows[chosen], np.asarray(root)))
        return found

    def _apply(self, rows: Floats, how: str) -> Floats:
        out = np.empty_like(rows)
        for kind, places, root in self.patterns:
            stacked = rows[places.T].reshape(len(kind), -1)
            if how == "colour":
                done = root @ stacked
            elif how == "whiten":
                done = linalg.solve_triangular(root, stacked, lower=True, check_finite=False)
            else:
                done = linalg.cho_solve((root, True), stacked, check_finite=False)
            out[places.T] = done.reshape(*places.T.shape, -1)
        return out

    def whiten(self, rows: Floats) -> tuple[Floats, float]:
        log_det = sum(
            2 * len(own) * np.log(root.diagonal()).sum() for _, own, root in self.patterns
        )
        return self._apply(rows, "whiten"), float(log_det)

    def colour(self, noise: Floats) -> Floats:
        return self._apply(noise, "colour")

    def times_precision(self, rows: Floats) -> Floats:
        return self._apply(rows, "precision")

    @cached_property
    def precisions(self) -> list[Floats]:
        lowers = (linalg.lapack.dpotri(root, lower=True)[0] for _, _, root in self.patterns)
        return [np.tril(lower) + np.tril(lower, -1).T for lower in lowers]

    @cached_property
    def _lookup(self) -> tuple[Floats, Ints, Ints]:
        """P[i, j] is entries[starts[i] + places[j]], for rows of one cluster."""
        starts, places = np.empty((2, len(self.times)), np.intp)
        used = 0
        for kind, rows, _ in self.patterns:
            places[rows] = np.arange(len(kind))
            starts[rows] = used + len(kind) * np.arange(len(kind))
            used += len(kind) ** 2
        flat = [precision.ravel() for precision in self.precisions]
        return flat[0] if len(flat) == 1 else np.concatenate(flat), starts, places

    def condition(self, pulled: Floats, pieces: Members) -> Floats:
        (entries, starts, places), out = self._lookup, np.empty_like(pulled)
        for size in np.unique(pieces.sizes):
            at = pieces.offsets[:-1][pieces.sizes == size, None] + np.arange(size)
            rows = pieces.rows[at]
            blocks = entries[starts[rows][:, :, None] + places[rows][:, None, :]]
            out[at] = np.linalg.solve(np.linalg.cholesky(blocks), pulled[at])
        return out

    def whiten_given(self, rows: Floats, pieces: Members, known: Bools) -> Floats:
        """Given the rest, a cluster's unknown rows O have the covariance inv(P[O, O])."""
        (entries, starts, places), pulled = self._lookup, self.times_precision(rows)
        unknown = np.flatnonzero(~known)
        sets, present = members_of(self.cluster_of[unknown], len(self.members))
        set_of = present.searchsorted(self.cluster_of[pieces.rows[pieces.offsets[:-1]]])
        within = unknown.searchsorted(pieces.rows) - np.repeat(sets.offsets[set_of], pieces.sizes)
        out = np.empty((len(pieces.rows), rows.shape[1]))
        for count in np.unique(sets.sizes[set_of]):
            alike = np.flatnonzero(sets.sizes == count)
            own = unknown[sets.offsets[alike, None] + np.arange(count)]
            cov = np.linalg.inv(entries[starts[own][:, :, None] + places[own][:, None, :]])
            resid, here = cov @ pulled[own], sets.sizes[set_of] == count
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
        count = len(self.parameters)
        total = np.zeros((count * (count + 1) // 2,) * 2)
        for (kind, rows, _), precision in zip(self.patterns, self.precisions, strict=True):
            i, j = np.tril_indices(len(kind))
            twice = np.where(i == j, 0.5, 1.0)
            by_i, by_j = precision[i], precision[j]
            pairs = by_i[:, i] * by_j[:, j] + by_i[:, j] * by_j[:, i]
            places = kind[i] * (kind[i] + 1) // 2 + kind[j]
            total[np.ix_(places, places)] += len(rows) * np.outer(twice, twice) * pairs
        return total
