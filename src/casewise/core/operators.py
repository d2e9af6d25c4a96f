"""Deletion operators, which give the step by which each unit moves a fit.

All of them work in the model's coordinates, where its information is the identity. A unit with the
score f and the information s has the step inv(I - s) f when it is deleted, and inv(I + s) f when it
is added. A model supplies the operator that suits it. The two here serve most models.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy import linalg

from casewise._grouping import Members
from casewise._kernels.deletion import additions, solve
from casewise._kernels.subsets.downdate import LOST_CONTRAST
from casewise._runtime import Job
from casewise._types import Floats, Ints
from casewise.core.basis import Coordinates, unit_grams
from casewise.core.triangles import EPS, triangle

SCORE_NOISE = 1e-6


class StepOutput(NamedTuple):
    """The arrays that an operator fills for one batch of units, in the kernels' order."""

    contrasts: Floats | None  # the only input: the directions that a distance measures
    measures: Floats  # measures x units, as `_kernels/deletion/solve.pyx` lists them
    steps: Floats | None  # units x rank
    weights: Floats | None  # of every unit's null law, one unit after another
    weight_offsets: Ints | None  # where this batch's units start among those weights

    def delete_by_scores(self, scores: Floats, information: Floats, job: Job) -> None:
        solve.from_scores(scores, information, *self, job.threads)

    def delete_by_rows(self, rows: Floats, index: Ints, units: Members, job: Job) -> None:
        solve.from_rows(rows, index, units.offsets, *self, job.threads)

    def add_by_scores(self, scores: Floats, information: Floats, job: Job) -> None:
        contrasts, measures, _, weights, offsets = self
        assert weights is not None
        assert offsets is not None
        additions.from_scores(
            scores, information, contrasts, measures, weights, offsets, job.threads
        )

    def add_by_rows(self, rows: Floats, index: Ints, units: Members, job: Job) -> None:
        contrasts, measures, _, weights, offsets = self
        assert weights is not None
        assert offsets is not None
        additions.from_rows(
            rows, index, units.offsets, contrasts, measures, weights, offsets, job.threads
        )


@dataclass(frozen=True, eq=False)
class ReducedFit:
    """What is left of a fit without a unit that holds nearly all of some information."""

    step: Floats
    excess_root: Floats  # rank x k: the deletion adds excess_root @ excess_root.T to the covariance
    lost: Floats  # orthonormal directions on which no information is left
    rest_share: float  # of the residual sum of squares
    gives_null_law: bool = True  # whether that excess is also the covariance of the step

    def keeps(self, contrasts: Floats | None) -> bool:
        """Tell whether these contrasts, or else all the coefficients, stay estimable."""
        if contrasts is None:
            return self.lost.size == 0
        return bool(np.abs(contrasts.T @ self.lost).max(initial=0) < LOST_CONTRAST)

    def kept_directions(self) -> Floats:
        return linalg.null_space(self.lost.T) if self.lost.size else np.eye(len(self.step))


def one_unit(rows: Ints) -> Members:
    return Members(rows, np.array([0, len(rows)]))


def single_rows(count: int) -> Members:
    """Make a unit of each of so many rows."""
    every = np.arange(count + 1)
    return Members(every[:-1], every)


class HasScores(Protocol):
    @property
    def coordinates(self) -> Coordinates: ...

    @property
    def n_obs(self) -> int: ...

    def unit_scores(self, units: Members, job: Job) -> tuple[Floats, Floats]: ...


class HasRows(HasScores, Protocol):
    def unit_rows(self, units: Members, job: Job) -> tuple[Floats, Ints]: ...

    def other_rows(self, members: Ints, directions: Floats, job: Job) -> Floats: ...


@dataclass(frozen=True, eq=False)
class DeletionOperator:
    """Finds each unit's step from its score and its symmetric information matrix."""

    model: HasScores
    in_rows = False  # whether a unit's whitened rows give its step, as in least squares
    approximately_additive = False  # whether a search may add units' terms only for a shortlist

    @property
    def noise(self) -> float:
        """The rounding error in the model's orthonormal columns, or the root of that in scores."""
        return SCORE_NOISE

    def for_units(self, sizes: Ints) -> "DeletionOperator":
        """Return the quickest operator that deletes units of these sizes."""
        return self

    def null_ranks(self, sizes: Ints, most: int) -> Ints:
        """Count the weights in each unit's null law, of which there can be `most`."""
        return np.minimum(sizes, most) if self.in_rows else np.full(len(sizes), most)

    @property
    def matrix_cost(self) -> int:
        """The rough nanoseconds that each unit costs beyond its rows."""
        return 0 if self.in_rows else self.model.coordinates.rank**3

    def delete(self, units: Members, out: StepOutput, job: Job) -> Ints | None:
        """Fill `out`, and return the rank that each unit takes from any absorbed effects."""
        out.delete_by_scores(*self.model.unit_scores(units, job), job)
        return None

    def add(self, units: Members, out: StepOutput, job: Job) -> None:
        """Fill `out` for units that the model evaluates at a fit which lacks them."""
        out.add_by_scores(*self.model.unit_scores(units, job), job)

    def reduced_fit(self, rows: Ints, job: Job) -> ReducedFit:
        """Delete one dominant unit with care. What is left within rounding of zero is lost."""
        (score,), (information,) = self.model.unit_scores(one_unit(rows), job)
        return by_subtraction(score, information)

    def dominant_addition(self, unit: Members, job: Job) -> tuple[Floats, Floats, Floats]:
        """Return the axes of one added unit's information, their eigenvalues, and its step."""
        (score,), (information,) = self.model.unit_scores(unit, job)
        if not np.isfinite(information).all():
            return np.eye(1, len(score)), np.array([np.inf]), np.full(len(score), np.nan)
        values, vectors = np.linalg.eigh(information)
        kept = values > 1e-12 * values[-1]  # the others are rounding
        axes, shares = vectors.T[kept], values[kept]
        return axes, shares, axes @ score / (1 + shares) @ axes

    # The rest is for robust errors.

    def step_terms(self, units: Members, job: Job, added: bool = False) -> tuple[Floats, Floats]:
        """Return the score and the symmetric information that give each unit's step."""
        return self.model.unit_scores(units, job)

    def cluster_terms(self, clusters: Members, job: Job) -> tuple[Floats, Floats]:
        """Return independent clusters' scores and information, with nothing estimated again."""
        return self.model.unit_scores(clusters, job)

    @property
    def information_cost(self) -> int:
        """The rough nanoseconds that `information_along` takes for each unit, beyond its rows."""
        return 0 if self.in_rows else 100 * self.model.coordinates.rank**2

    def information_along(self, clusters: Members, axis: Floats, job: Job) -> Floats:
        """Return independent clusters' information on one axis."""
        return np.asarray(self.cluster_terms(clusters, job)[1] @ axis @ axis)

    def score_rows(self, units: Members, job: Job) -> tuple[Floats, Ints]:
        """Return rows [q e] with each row's score q * e and its leverage q'q, and their places."""
        rows = np.empty((len(units.rows), self.model.coordinates.rank + 1))
        for batch in job.batches("errors", len(rows), 100.0 + 50 * rows.shape[1] ** 2):
            some = Members(units.rows[batch], np.arange(batch.stop - batch.start + 1))
            scores, information = self.model.unit_scores(some, job)
            roots = np.sqrt(np.maximum(np.einsum("uii->u", information), 1e-100))
            lengths = np.maximum(np.linalg.norm(scores, axis=1), 1e-100)
            rows[batch] = np.column_stack([scores * (roots / lengths)[:, None], lengths / roots])
        return rows, np.arange(len(rows))

    def hat_values(self, job: Job) -> Floats:
        """Return each independent row's leverage in the whole model."""
        rows, index = self.score_rows(single_rows(self.model.n_obs), job)
        return np.asarray(np.einsum("ij,ij->i", rows[:, :-1], rows[:, :-1])[index])


@dataclass(frozen=True, eq=False)
class RowOperator(DeletionOperator):
    """Finds each unit's step from its rows of an orthonormal [Q e]. This is the fast path."""

    model: HasRows
    in_rows = True

    @property
    def noise(self) -> float:
        return max(1e-13, 16 * EPS * self.model.coordinates.condition)

    def delete(self, units: Members, out: StepOutput, job: Job) -> Ints | None:
        out.delete_by_rows(*self.model.unit_rows(units, job), units, job)
        return None

    def add(self, units: Members, out: StepOutput, job: Job) -> None:
        out.add_by_rows(*self.model.unit_rows(units, job), units, job)

    def reduced_fit(self, rows: Ints, job: Job) -> ReducedFit:
        """Read the other rows again, as subtraction leaves too little of them to trust.

        That tells a gross outlier, whose distance is huge but finite, from a unit without which a
        coefficient cannot be estimated.
        """
        whitened, index = self.model.unit_rows(one_unit(rows), job)
        design, noise = whitened[index, :-1], self.noise
        # Outside the span of the unit's own rows nothing changes.
        _, values, right = np.linalg.svd(design, full_matrices=False)
        span = right[values > (EPS if len(design) == 1 else noise)].T
        k = span.shape[1]
        upper = triangle(self.model.other_rows(rows, linalg.block_diag(span, np.ones((1, 1))), job))
        left, values, right = np.linalg.svd(upper[:k, :k])
        directions, pull = span @ right.T, left.T @ upper[:k, k]
        kept = values > 100 * noise
        taken = np.linalg.norm(design @ directions[:, kept], axis=0)
        step = -directions[:, kept] @ (pull[kept] / values[kept])
        root = directions[:, kept] * (taken / values[kept])
        rest_norm = np.hypot(upper[k, k], np.linalg.norm(pull[~kept]))
        rest_share = float(rest_norm**2) if rest_norm > noise else 0.0
        return ReducedFit(step, root, directions[:, ~kept], rest_share)

    def dominant_addition(self, unit: Members, job: Job) -> tuple[Floats, Floats, Floats]:
        rows, index = self.model.unit_rows(unit, job)
        return added_steps(rows[index])

    def cluster_terms(self, clusters: Members, job: Job) -> tuple[Floats, Floats]:
        return terms_of_rows(*self.score_rows(clusters, job), clusters, job)

    def score_rows(self, units: Members, job: Job) -> tuple[Floats, Ints]:
        return self.model.unit_rows(units, job)


def added_steps(rows: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the `dominant_addition` of a unit with these rows [Q e], or of a stack of units."""
    left, lengths, axes = np.linalg.svd(rows[..., :-1], full_matrices=False)
    shares, scores = lengths**2, lengths * (rows[..., -1:].mT @ left)[..., 0, :]
    return axes, shares, ((scores / (1 + shares))[..., None, :] @ axes)[..., 0, :]


def terms_of_rows(rows: Floats, index: Ints, units: Members, job: Job) -> tuple[Floats, Floats]:
    """Return each unit's score Q'e and information Q'Q, from its rows [Q e]."""
    grams = unit_grams(rows, index, units.offsets, job)
    return grams[:, -1, :-1], grams[:, :-1, :-1]


def by_subtraction(score: Floats, information: Floats) -> ReducedFit:
    """Take one unit's information from the identity, for a model with no rows to read again."""
    shares, axes = np.linalg.eigh(information)
    kept = 1 - shares > (100 * SCORE_NOISE) ** 2
    left, seen = 1 - shares[kept], axes[:, kept]
    root = seen * np.sqrt(np.maximum(shares[kept], 0) / left)
    return ReducedFit(seen @ (score @ seen / left), root, axes[:, ~kept], 1.0)


def inflations(information: Floats, added: bool = False) -> Floats:
    """Return inv(I - s) for each unit, or inv(I + s) if it is added.

    A direction that a deletion leaves without an estimate gets zero.
    """
    shares, axes = np.linalg.eigh(-information if added else information)
    return np.asarray(axes * inverse_rest(shares)[:, None, :] @ axes.mT)


def inverse_rest(shares: Floats) -> Floats:
    return 1 / np.where(shares < 1 - 1e-9, 1 - shares, np.inf)
