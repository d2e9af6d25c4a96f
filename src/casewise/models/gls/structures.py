"""Correlation structures. Each acts on rows sorted by cluster and time, in time linear in them."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import linalg

from casewise._grouping import Members, members_of
from casewise._stored import Stored
from casewise._types import Floats, Ints


@dataclass(frozen=True, eq=False)
class Structure(Stored):
    """V, and P = inv(V). Methods take `pieces`: ascending rows from one cluster each."""

    cluster_of: Ints  # ascending, with no number skipped
    times: Floats
    parameters: Floats

    def __getstate__(self) -> tuple[int, dict[str, object]]:
        version, attributes = super().__getstate__()
        return version, {own.name: attributes[own.name] for own in fields(self)}

    @cached_property
    def members(self) -> Members:
        return members_of(self.cluster_of, int(self.cluster_of[-1]) + 1)[0]

    def on(self, kept: Ints) -> Self:
        clusters = self.cluster_of[kept]
        renumbered = np.cumsum(np.diff(clusters, prepend=clusters[0]) > 0).astype(np.intp)
        return replace(self, cluster_of=renumbered, times=self.times[kept])

    def at(self, parameters: Floats) -> Self:
        moved = replace(self, parameters=parameters)
        vars(moved)["members"] = self.members
        return moved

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

    def information(self) -> Floats:
        """Expected, of the parameters and then the logarithm of the scale."""
        return np.array([[len(self.times) / 2]])


@dataclass(frozen=True, eq=False)
class Exchangeable(Structure):
    @property
    def bounds(self) -> tuple[float, float]:
        return -1 / max(int(self.members.sizes.max()) - 1, 1), 1.0

    def _spreads(self) -> tuple[float, Floats]:
        """V's eigenvalue within a cluster, and along each cluster's mean."""
        rho = float(self.parameters[0])
        return 1 - rho, 1 + rho * (self.members.sizes - 1)

    def _power(self, rows: Floats, power: float) -> Floats:
        within, between = self._spreads()
        return _scale_apart(rows, self.members, within**power, between**power)

    def whiten(self, rows: Floats) -> tuple[Floats, float]:
        within, between = self._spreads()
        log_det = (len(rows) - len(between)) * np.log(within) + np.log(between).sum()
        return self._power(rows, -0.5), float(log_det)

    def colour(self, noise: Floats) -> Floats:
        return self._power(noise, 0.5)

    def times_precision(self, rows: Floats) -> Floats:
        return self._power(rows, -1)

    def condition(self, pulled: Floats, pieces: Members) -> Floats:
        within, between = self._spreads()
        cluster = self.cluster_of[pieces.rows[pieces.offsets[:-1]]]
        share = pieces.sizes / self.members.sizes[cluster]
        along = (1 - share) / within + share / between[cluster]
        return _scale_apart(pulled, pieces, within**0.5, along**-0.5)

    def information(self) -> Floats:
        within, between = self._spreads()
        counts = self.members.sizes - 1
        own = (counts / within**2 + (counts / between) ** 2).sum()
        cross = (counts / between - counts / within).sum()
        return np.asarray(np.array([[own, cross], [cross, len(self.times)]]) / 2)


def _scale_apart(rows: Floats, sets: Members, within: float, between: Floats) -> Floats:
    means = np.add.reduceat(rows, sets.offsets[:-1]) / sets.sizes[:, None]
    spread = np.repeat(means, sets.sizes, axis=0)
    return np.asarray(within * (rows - spread) + np.repeat(between, sets.sizes)[:, None] * spread)


@dataclass(frozen=True, eq=False)
class Autoregressive(Structure):
    """Rows a time t apart have correlation rho^t. The parameter is rho^step."""

    step: float

    @property
    def bounds(self) -> tuple[float, float]:
        """A negative correlation needs whole gaps, and shows only at an odd one."""
        gaps = self._gaps()
        signed = (gaps == np.rint(gaps)).all() and (gaps % 2 == 1).any()
        return (-1.0 if signed else 0.0), 1.0

    def _gaps(self) -> Floats:
        """From the row before, and 0 at the start of a cluster."""
        gaps = np.diff(self.times, prepend=0.0) / self.step
        gaps[self.members.offsets[:-1]] = 0.0
        return np.where(np.abs(gaps - np.rint(gaps)) < 1e-9 * gaps, np.rint(gaps), gaps)

    @cached_property
    def _links(self) -> tuple[Floats, Floats]:
        """Each row's correlation with the one before, and the variance that this leaves."""
        gaps = self._gaps()
        links = np.where(gaps > 0, self.parameters[0] ** gaps, 0.0)
        return links, (1 - links) * (1 + links)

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
        """P is tridiagonal, and so is its part for any rows."""
        (links, left), rows = self._links, pieces.rows
        following = (rows + 1) % len(links)  # the first row has no link
        beside = np.append(np.diff(rows) == 1, False)
        beside[pieces.offsets[1:] - 1] = False
        pull = links[following] / left[following]
        band = np.array([1 / left[rows] + links[following] * pull, -pull * beside])
        return np.asarray(
            linalg.solve_banded((1, 0), linalg.cholesky_banded(band, lower=True), pulled)
        )

    def information(self) -> Floats:
        (links, left), gaps = self._links, self._gaps()
        slopes = gaps * (self.parameters[0] or 1e-300) ** np.maximum(gaps - 1, -0.4 * (gaps > 0))
        own, cross = (slopes**2 * (1 + links**2) / left**2).sum(), -(slopes * links / left).sum()
        return np.array([[own, cross], [cross, len(links) / 2]])


@dataclass(frozen=True, eq=False)
class Tabulated(Structure):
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


@dataclass(frozen=True, eq=False)
class Unstructured(Tabulated):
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
