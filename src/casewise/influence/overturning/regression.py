"""One coefficient of a least-squares fit, with the other columns partialled out."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from casewise._grouping import Members, members_of, offsets_of
from casewise._runtime import BATCH_COST, Job, check_deadline, chunks
from casewise._types import Bools, Floats, Ints
from casewise.core.capabilities import Capability
from casewise.core.interface import Model
from casewise.core.perturbations import root_weights
from casewise.core.triangles import triangle
from casewise.influence.overturning.rare_levels import Dummies
from casewise.influence.units import stacks_by_size

ALONE = 1 - 1e-9  # a row with more leverage than this alone informs a direction
MOST_WORK = 1e10  # the rows times the squared columns, with shared effects among those
WIDE = 30  # with so many other columns, it pays to look for dummies among them
MOST_CACHED = 1e7  # entries, of the regressions with more effects that one regression keeps


@dataclass(frozen=True, eq=False)
class Levels:
    """Rows that share an effect. The effect's column holds their `loadings`, and has length 1."""

    codes: Ints  # -1 for a row that has none, whose loading is 0
    loadings: Floats
    count: int

    @classmethod
    def of(cls, codes: Ints, roots: Floats) -> "Levels":
        present, codes = np.unique(np.append(codes, -1), return_inverse=True)
        roots = np.where(codes[:-1] > 0, roots, 0.0)
        lengths = np.sqrt(np.bincount(codes[:-1], roots**2, len(present)))
        lengths[0] = 1.0
        return cls(codes[:-1] - 1, roots / lengths[codes[:-1]], len(present) - 1)

    def take(self, rows: Ints) -> "Levels":
        return Levels(self.codes[rows], self.loadings[rows], self.count)

    @cached_property
    def members(self) -> Members:
        return members_of(self.codes, self.count)[0]

    @cached_property
    def _transposed(self) -> sparse.csc_array:
        rows = len(self.codes)
        entries = (self.loadings, np.maximum(self.codes, 0), np.arange(rows + 1))
        return sparse.csc_array(entries, shape=(max(self.count, 1), rows))

    def sums(self, columns: Floats) -> Floats:
        return np.asarray(self._transposed @ columns)

    def taken_off(self, columns: Floats) -> Floats:
        return np.asarray(columns - self.loadings[:, None] * self.sums(columns)[self.codes])


@dataclass(frozen=True, eq=False)
class Regression:
    """A fit as orthonormal `columns`, orthogonal to any levels: the d others, then z and r.

    The response is r + estimate * z, and the estimate is not negative. Unit u has the rows
    offsets[u]:offsets[u + 1], and any later rows belong to none. Only single rows have levels.
    """

    columns: Floats
    offsets: Ints
    levels: Levels | None
    estimate: float
    scale: float  # of the coefficient, with its sign, for each unit of `estimate`
    noise: float  # the rounding error in the columns
    dummies: Dummies | None = None  # only of single rows without levels

    @property
    def others(self) -> Floats:
        return self.columns[:, :-2]

    @property
    def units(self) -> int:
        return len(self.offsets) - 1

    @cached_property
    def single_rows(self) -> bool:
        offsets = self.offsets
        return bool(offsets[-1] == self.units and (offsets[1:] - offsets[:-1] == 1).all())

    @cached_property
    def hats(self) -> Floats:
        """Each row's leverage on the other columns."""
        return np.asarray(np.einsum("ij,ij->i", self.others, self.others))

    @cached_property
    def pair(self) -> Floats:
        """The columns z and r, as two contiguous rows."""
        return np.ascontiguousarray(self.columns[:, -2:].T)

    def by_unit(self, values: Floats, join: np.ufunc = np.add) -> Floats:
        values = values[: self.offsets[-1]]
        return values if self.single_rows else join.reduceat(values, self.offsets[:-1])

    def rows_of(self, units: Ints) -> Members:
        if self.single_rows:
            return Members(units, np.arange(len(units) + 1))
        return Members(np.arange(self.offsets[-1]), self.offsets).take(units)

    def absorbing(self, levels: Levels) -> "Regression":
        """Absorb these effects, which must span any present ones. That shortens z and r."""
        columns = levels.taken_off(levels.taken_off(self.columns))
        basis = columns[:, :-2]
        for cut in (100 * self.noise, 0.5) if basis.size else ():
            check_deadline()
            _, values, right = np.linalg.svd(triangle(basis))
            basis = levels.taken_off(basis @ (right[values > cut].T / values[values > cut]))
            if not basis.size:
                break
        pair = columns[:, -2:] - basis @ (basis.T @ columns[:, -2:])
        return replace(self, columns=np.hstack([basis, pair]), levels=levels, dummies=None)

    def fitting_exactly(self, rows: Bools) -> "Regression":
        """Give each of these rows its own effect, which makes the row zero."""
        levels = self.levels or Levels(np.full(len(rows), -1), np.zeros(len(rows)), 0)
        codes = np.where(rows, levels.count + np.cumsum(rows), levels.codes)
        widened = self.absorbing(Levels.of(codes, np.where(rows, 1.0, levels.loadings)))
        return widened if self.levels else replace(widened, levels=None)

    @cached_property
    def _widened(self) -> dict[tuple[str, int], "Regression"]:
        return {}

    def _cached(self, kind: str, count: int, make: Callable[[], "Regression"]) -> "Regression":
        """Share a regression with more effects between the sizes and the goals of the proofs."""
        if (kind, count) not in self._widened:
            widened = make()
            if sum(each.columns.size for each in (widened, *self._widened.values())) > MOST_CACHED:
                return widened
            self._widened[kind, count] = widened
        return self._widened[kind, count]

    def fitting_highest(self, rows: Bools) -> "Regression":
        """Fit these rows exactly, and reduce. They must be the units' rows of highest leverage."""
        count = int(rows.sum())
        return self._cached("rows", count, lambda: self.fitting_exactly(rows).reduced)

    def absorbing_rare(self, most_rows: int) -> "Regression":
        """Absorb the dummies with so few rows that a set could remove them all."""
        dummies = self.dummies
        if dummies is None or not (count := dummies.count(most_rows)):
            return self
        if (codes := dummies.rarest(count)).max() < 0:
            return self
        return self._cached("rare", count, lambda: self.absorbing(Levels.of(codes, dummies.roots)))

    @property
    def narrowed(self) -> "Regression":
        """The same rows, with the dummies of a wide regression as levels, which cost far less."""
        return self._narrowed or self

    @cached_property
    def _narrowed(self) -> "Regression | None":
        if self.dummies is None or self.others.shape[1] < WIDE:
            return None
        codes, roots = self.dummies.disjoint(), self.dummies.roots
        guess, tolerance = Levels.of(codes, roots), max(100 * self.noise, 1e-13)
        sums = guess.sums(self.columns)
        spanned = np.abs(np.vecdot(sums, sums) - 1) + np.abs(sums[:, -2:]).sum(axis=1) < tolerance
        if spanned.sum() < self.others.shape[1] / 3:
            return None
        check_deadline()
        levels = Levels.of(np.where(spanned[guess.codes], codes, -1), roots)
        rest = self.others @ linalg.qr(sums[spanned, :-2].T)[0][:, levels.count :]
        columns = np.hstack([rest, self.columns[:, -2:]])
        return replace(self, columns=columns, levels=levels, dummies=None)

    @property
    def reduced(self) -> "Regression":
        """The same regression, with each unit rotated into few rows, orthogonal in `others`."""
        return self if self.single_rows else self._reduced

    @cached_property
    def _reduced(self) -> "Regression":
        sizes, width = np.diff(self.offsets), self.columns.shape[1]
        ends = offsets_of(np.minimum(sizes, width - 2) + 2)
        columns = np.zeros((ends[-1], width))
        for chosen, places in stacks_by_size(self.offsets):
            size = places.shape[1]
            cost = 1e4 + 3 * size * width * (min(size, width) + 10)
            for some in chunks(len(chosen), int(BATCH_COST / cost) + 1):
                check_deadline()
                block = _rotated(self.columns[places[some]], self.noise)
                columns[ends[chosen[some], None] + np.arange(block.shape[1])] = block
        kept = np.abs(columns).max(axis=1) > self.noise
        kept[ends[:-1]] = True
        columns = np.vstack([columns[kept], self.columns[self.offsets[-1] :]])
        rotated = replace(self, columns=columns, offsets=offsets_of(kept.astype(np.intp))[ends])
        # A direction that a unit alone informs goes with it, and moves nothing else.
        if (alone := rotated.hats > ALONE).any():
            spare = rotated.fitting_exactly(alone)
            if np.abs(spare.pair - rotated.pair).max() < 1e-10:
                return spare.reduced
        return rotated


def _rotated(blocks: Floats, noise: float) -> Floats:
    others = blocks[:, :, :-2]
    if others.shape[2] > 2 * others.shape[1]:  # a triangle has the same left vectors
        others = np.asarray(np.linalg.qr(others.mT, mode="r")).mT
    left, values, _ = np.linalg.svd(others, full_matrices=False)
    left *= (values > noise)[:, None]
    spanned, rest = left.mT @ blocks, np.zeros((len(blocks), 2, blocks.shape[2]))
    upper = np.asarray(np.linalg.qr(blocks[:, :, -2:] - left @ spanned[:, :, -2:], mode="r"))
    rest[:, : upper.shape[1], -2:] = upper
    return np.concatenate([spanned, rest], axis=1)


def why_no_regression(model: Model, members: Members) -> str | None:
    """Say why the model is not least squares with any variances held, or return None."""
    least_squares = model.null_law.is_normal or model.can(Capability.EXACT_STEP)
    if not (least_squares and model.operator.in_rows):
        return "the model is not fitted by least squares in one stage"
    if model.separates(members):
        return None
    if not model.independent(members):
        return "the units are correlated"
    effects = model.absorbed_effects
    shared = effects.count_shared(_unshared(model, members)[0]) if effects else 0
    if shared and model.n_obs * (shared + model.scale.rank) ** 2 > MOST_WORK:
        return f"the units share {shared:,} absorbed effects, which is too many"
    return None


def _unshared(model: Model, members: Members) -> tuple[Members, Ints | None]:
    """Return the blocks that keep their effects: for single rows, the finest factor's levels."""
    if model.absorbed_effects is None or not len(members) == len(members.rows) == model.n_obs:
        return members, None
    codes = model.absorbed_effects.finest_levels
    return members_of(codes, int(codes.max()) + 1)[0], codes


def regression_of(model: Model, members: Members, position: int, job: Job) -> Regression | None:
    if why_no_regression(model, members):
        return None
    direction, estimate = model.coordinates.to_coef()[position], model.coordinates.coef()[position]
    length, sign = float(np.hypot.reduce(direction, initial=0)), 1.0 if estimate >= 0 else -1.0
    wide, levels = model, None
    if not model.separates(members):
        blocks, codes = _unshared(model, members)
        if (widened := model.separating(blocks, job)) is None:
            return None
        wide = widened
        if codes is not None:
            levels = Levels.of(codes[members.rows], root_weights(model.sample)[members.rows])
    axis = np.append(sign * direction / length, np.zeros(wide.scale.rank - len(direction)))
    rotation = np.eye(len(axis) + 1)
    rotation[:-1, :-2], rotation[:-1, -2] = np.linalg.svd(axis[None])[2][1:].T, axis
    rows, index = wide.operator.score_rows(members, job)
    in_order = len(index) == len(rows) and bool((index[1:] > index[:-1]).all())
    columns, dummies = np.empty((len(index), len(rotation))), None
    for batch in job.batches("partialling", len(index), 1 + rotation.size / 10):
        np.matmul(rows[batch if in_order else index[batch]], rotation, out=columns[batch])
    if len(index) < model.scale.rows:
        assert wide.whitened is not None
        in_no_unit = wide.whitened.other_rows(members.rows, rotation, job)
        columns = np.vstack([columns, triangle(in_no_unit)])
    elif wide is model and levels is None and len(members) == len(columns):
        to_coef = model.coordinates.to_coef()[model.coordinates.kept] @ rotation[:-1, :-1]
        dummies = Dummies(columns[:, :-1], to_coef, root_weights(model.sample)[members.rows])
    scale = sign * length * model.coordinates.resid_norm
    shift, noise = float(estimate / scale), model.operator.noise
    return Regression(columns, members.offsets, levels, shift, scale, noise, dummies)
