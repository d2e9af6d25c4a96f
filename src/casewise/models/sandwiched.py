"""Refits in linear time with a sandwich covariance, for a model whose rows' terms add."""

from abc import abstractmethod
from dataclasses import replace
from functools import cached_property

import numpy as np

from casewise._grouping import Members
from casewise._kernels.deletion.small_systems import solve_each
from casewise._runtime import Job, chunks
from casewise._types import Bools, Floats, Ints
from casewise.core.basis import unit_grams
from casewise.core.estimates import Refits
from casewise.core.meat import Cut, Layer, Meat, Reweighting
from casewise.core.operators import single_rows
from casewise.models.expansion import CHUNK_DOUBLES, LEAST_PIVOT, STEEP, Solved, Summable, Sums

SINGULAR = 1e-12  # of the meat's largest eigenvalue. A row with its own dummy leaves less
LARGE = 32  # times a unit's rows
MOST_AT_ONCE = 1 << 20  # rows and sums


class RowSums(Summable):
    """Sums in which each row has its own term."""

    rank: int  # the coefficients, which come first in a point

    @abstractmethod
    def of_units(self, units: Members, points: Floats, job: Job) -> Sums:
        """Return the sums over unit k at point k."""

    def rest(self, units: Members, points: Floats, whole: Sums, job: Job) -> Sums:
        return whole.less(self.of_units(units, points, job))

    def bread(self, solved: Solved) -> Floats:
        """Return the inverse information on the coefficients, at the full fit's dispersion."""
        return solved.inverses


class Sandwiched(Summable):
    """It adds the meat to `matrices`, with the scores whitened by those of the fit.

    The default meat is that of independent rows. The covariance has no small-sample factor.
    """

    def __init__(self, sums: RowSums, meat: Meat | None) -> None:
        self.sums, self.order, self.rows, self.given = sums, sums.order, sums.rows, meat
        self.width = sums.width + sums.rank**2
        self.mean_size = sums.rows / len(meat.cells) if meat else 1.0
        self.row_cost = 2 * sums.row_cost + 200 / self.mean_size
        self._kept: dict[Layer, tuple[Ints, Sums]] = {}

    @cached_property
    def meat(self) -> Meat:
        return self.given or Meat((Layer.even(single_rows(self.rows)),))

    @cached_property
    def _at_fit(self) -> Floats:
        return self._cell_scores(np.zeros(self.order), Job(1))

    @cached_property
    def _roots(self) -> tuple[Floats, Floats, Bools]:
        """A root of the fit's meat, the matrix that whitens a score, and where that meat is 0.

        Where layers are subtracted, the root is that of a positive matrix of the meat's size.
        """
        meat, added = self.meat.matrices(self._at_fit)
        values, axes = np.linalg.eigh(added)
        empty = values <= SINGULAR * values[-1]
        roots = np.sqrt(np.where(empty, values[-1], values))
        root, whiten = axes * roots, axes / roots
        if len(self.meat.layers) > 1:
            values, axes = np.linalg.eigh(whiten.T @ meat @ whiten)
            roots = np.sqrt(np.maximum(np.abs(values), LEAST_PIVOT))
            root, whiten = root @ axes * roots, whiten @ axes / roots
        return root, whiten, empty

    @cached_property
    def bending(self) -> float:
        """A meat of few clusters changes fast, but is quadratic while the information is held."""
        if self.given is None:
            return np.inf
        slopes = self.slopes()
        return STEEP * float(np.sqrt(np.vecdot(slopes, slopes).mean()))

    def unit_cost(self, sizes: Ints) -> Floats:
        each = self.sums.unit_cost(sizes) + min(self.mean_size, LARGE) * self.sums.row_cost
        return each * (1 + len(self.meat.layers))

    def _scores(self, units: Members, points: Floats, job: Job) -> Floats:
        return self.sums.of_units(units, points, job).scores[:, : self.sums.rank]

    def _scores_of(self, groups: Members, chosen: Ints, points: Floats, job: Job) -> Floats:
        """Return the whitened score of each chosen group at its own point, a few at a time."""
        scores, sizes = np.empty((len(chosen), self.sums.rank)), groups.offsets[chosen + 1]
        ends = np.cumsum(sizes - groups.offsets[chosen] + self.sums.width) // MOST_AT_ONCE
        for part in np.split(np.arange(len(chosen)), np.flatnonzero(np.diff(ends)) + 1):
            if len(part):
                scores[part] = self._scores(groups.take(chosen[part]), points[part], job)
        return scores @ self._roots[1]

    def _cell_scores(self, point: Floats, job: Job) -> Floats:
        cells, each = self.meat.cells, max(CHUNK_DOUBLES // self.sums.width, 16)
        scores = np.empty((len(cells), self.sums.rank))
        for part in chunks(len(cells), each):
            job.report("refitting", 0.0)
            some = cells.part(part)
            scores[part] = self._scores(some, np.tile(point, (len(some), 1)), job)
        return scores

    def slopes(self) -> Floats:
        return self.sums.slopes()

    def totals(self, points: Floats, job: Job) -> Sums:
        totals, whiten = self.sums.totals(points, job), self._roots[1]
        meats = (self.meat.matrix(self._cell_scores(point, job)) for point in points)
        whitened = [(whiten.T @ meat @ whiten).ravel() for meat in meats]
        return totals._replace(matrices=np.hstack([totals.matrices, whitened]))

    def rest(self, units: Members, points: Floats, whole: Sums, job: Job) -> Sums:
        return self._rest(units, points, whole, np.inf, job)[0]

    def rough_rest(
        self, units: Members, points: Floats, whole: Sums, moves: Floats, job: Job
    ) -> tuple[Sums, Floats]:
        """Expand the groups and strata that dwarf a unit, as summing them takes quadratic time."""
        rest, (of_scores, of_squares) = self._rest(units, points, whole, LARGE, job)
        bent = np.fmin(moves, np.linalg.norm(points, axis=1) * min(self.bending, 1e100))
        moved = np.linalg.norm(whole.matrices[:, self.sums.width :] - self._meat_at_fit, axis=1)
        return rest, of_scores * bent + of_squares * np.maximum(moved, moves)

    @cached_property
    def _meat_at_fit(self) -> Floats:
        return self.meat.matrix(self._at_fit @ self._roots[1]).ravel()

    def _rest(
        self, units: Members, points: Floats, whole: Sums, large: float, job: Job
    ) -> tuple[Sums, Floats]:
        """Also size the scores and the squares that are rough, as `large` times their unit."""
        meats, rough = np.zeros((len(units), *(self.sums.rank,) * 2)), np.zeros((2, len(units)))
        limits = units.sizes.astype(np.float64) * large
        for place, cut in enumerate(self.meat.cuts(units)):
            self._take_pieces(cut, points, limits, meats, rough[0], job)
            if cut.reweighting is not None:
                self._reweight(place, cut.reweighting, points, limits, meats, rough[1], job)
        lost, meats = self.sums.of_units(units, points, job), (meats + meats.mT) / 2
        matrices = np.hstack([lost.matrices, meats.reshape(len(units), -1)])
        return whole.less(lost._replace(matrices=matrices)), rough

    def _take_pieces(
        self, cut: Cut, points: Floats, limits: Floats, meats: Floats, rough: Floats, job: Job
    ) -> None:
        """Add to `meats` what goes with the units' pieces of one layer's groups."""
        pieces, groups, whiten = cut.pieces, cut.layer.groups, self._roots[1]
        at, owners = points[pieces.owners], pieces.owners
        taken = self._scores(pieces.members, at, job) @ whiten
        full = taken.copy()
        sizes = groups.offsets[pieces.cluster + 1] - groups.offsets[pieces.cluster]
        is_large = sizes > limits[owners]
        summed = np.flatnonzero(~pieces.whole & ~is_large)
        full[summed] = self._scores_of(groups, pieces.cluster[summed], at[summed], job)
        if is_large.any():
            scores, jacobians = self._tangents(cut.layer, pieces.cluster[is_large], job)
            changes = np.einsum("uij,uj->ui", jacobians, at[is_large]) @ whiten
            full[is_large] = scores @ whiten - changes
            lengths = np.linalg.norm(changes, axis=1) * np.linalg.norm(taken[is_large], axis=1)
            np.add.at(rough, owners[is_large], np.abs(cut.weights[is_large]) * lengths)
        # A group whose score was taken + left now has only what is left.
        weighted = cut.weights[:, None] * taken
        meats += pieces.sum_by_unit(weighted[:, :, None] * (2 * full - taken)[:, None])

    def _tangents(self, layer: Layer, groups: Ints, job: Job) -> tuple[Floats, Floats]:
        """Return the score and the Jacobian of each of these large groups, at the fit."""
        p, q = self.sums.rank, self.order
        if layer not in self._kept:
            large = np.flatnonzero(layer.groups.sizes > LARGE)
            sums = self.sums.of_units(layer.groups.take(large), np.zeros((len(large), q)), job)
            self._kept[layer] = large, sums
        large, sums = self._kept[layer]
        places = large.searchsorted(groups)
        return sums.scores[places, :p], sums.matrices[places, : p * q].reshape(-1, p, q)

    @cached_property
    def _strata(self) -> dict[int, tuple[Ints, Ints, Floats]]:
        """Describe the strata of each layer of the sandwich's meat.

        An entry has each stratum's rows, the large strata, and their groups' squares at the fit.
        """
        known, totals = {}, self.meat.totals(self._at_fit @ self._roots[1])
        for place, layer in enumerate(self.meat.layers):
            if (strata := layer.strata) is not None:
                sizes = np.add.reduceat(layer.groups.sizes[strata.rows], strata.offsets[:-1])
                large = np.flatnonzero(sizes > LARGE)
                some = strata.take(large)
                known[place] = sizes, large, _squares(totals[place][some.rows], some)
        return known

    def _reweight(
        self, place: int, change: Reweighting, points: Floats, limits: Floats, meats: Floats,
        rough: Floats, job: Job,
    ) -> None:  # fmt: skip
        """Add to `meats` what goes when the weights of a stratum's groups change."""
        layer, (sizes, large, at_fit) = self.meat.layers[place], self._strata[place]
        assert layer.strata is not None
        is_large = sizes[change.strata] > limits[change.units]
        squares = np.empty((len(is_large), *meats.shape[1:]))
        squares[is_large] = at_fit[large.searchsorted(change.strata[is_large])]
        summed = np.flatnonzero(~is_large)
        costs = sizes[change.strata[summed]] * (self.row_cost + 20.0 * self.sums.rank)
        for batch in job.again().batches("refitting", len(summed), costs):
            some, at = layer.strata.take(change.strata[summed[batch]]), change.units[summed[batch]]
            scores = self._scores_of(layer.groups, some.rows, points[at[some.owners]], job)
            squares[summed[batch]] = _squares(scores, some)
        np.add.at(meats, change.units, change.falls[:, None, None] * squares)
        norms = np.linalg.norm(squares, axis=(1, 2)) * is_large
        rough += np.bincount(change.units, np.abs(change.falls) * (norms + norms**0.5), len(rough))

    def refits(self, solved: Solved, units: Members) -> tuple[Refits, Bools]:
        p = self.sums.rank
        extras, meats = map(np.ascontiguousarray, np.hsplit(solved.extras, [-p * p]))
        halves = self.sums.bread(solved._replace(extras=extras)) @ self._roots[0]
        refits, accepted = self.sums.refits(solved._replace(extras=extras), units)
        if len(self.meat.layers) == 1:  # any other meat need not be positive definite
            filled = meats + np.diag(self._roots[2]).ravel()
            accepted &= (solve_each(filled, refits.steps)[1] > LEAST_PIVOT).all(axis=1)
        return replace(refits, cov=halves @ meats.reshape(-1, p, p) @ halves.mT), accepted


def _squares(scores: Floats, sets: Members) -> Floats:
    """Return the Gram matrix of each set's scores, which come one set after another."""
    return unit_grams(scores, np.arange(len(scores)), sets.offsets, Job(1))
