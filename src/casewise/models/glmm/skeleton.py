"""Delete a few rows from a large cluster, or add them to it, without reading its other rows.

The posterior of a large cluster's effects is narrow. Over that range, each row's log-density is a
linear combination of those of a few rows, the skeleton, which a pivoted QR decomposition picks.
With the summed coefficients as weights, the skeleton stands in for the cluster in any quadrature
rule, and a row is deleted by adding it with a negative weight.

Each cluster has two skeletons, from different samples of the effects. A unit's terms are used only
if both give them within the tolerance.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from casewise._grouping import Members, offsets_of
from casewise._runtime import Job
from casewise._types import Bools, Floats, Ints
from casewise.models.glmm.likelihood import GlmmData

TOLERANCE = 1e-9  # of a score and an information, where the fit's information is the identity
LEAST_ROWS = 150  # in a cluster that gets skeletons
LEAST_PIECES = 32  # a piece has at most one over this of its cluster, and so many repay a skeleton
# For each skeleton: the spread of the sampled effects, in posterior standard deviations, and the
# error that it may leave in a row, relative to the median row.
GRADES = ((1.5, 1e-9), (2.0, 1e-10))
SHIFT = 0.05  # the spread of the samples' shifts of the linear predictor
FEWEST_SAMPLES, MOST_SAMPLES = 40, 640
SAMPLES_PER_ROW = 2.5  # of the skeleton. With fewer, it fits the samples and little else


@dataclass(frozen=True, eq=False)
class Skeleton:
    rows: Ints
    weights: Floats
    # The mean and the covariance of the design, over the rows that each one stands for.
    means: Floats
    covariances: Floats

    @classmethod
    def of(
        cls, data: GlmmData, root: Floats, rows: Ints, grade: int, job: Job
    ) -> "Skeleton | None":
        """Return a skeleton of these rows, or None if it would need too many of them to pay."""
        most = min(len(rows) * 0.6, MOST_SAMPLES, 2 * np.sqrt(len(rows) * data.row_cost))
        (spread, error), rng, count = GRADES[grade], np.random.default_rng(grade), FEWEST_SAMPLES
        while count <= most:
            job.report("deleting", 0.0)
            samples = _samples(data, root, rows, count, spread, rng)
            if not np.isfinite(samples).all():
                return None
            least = error * np.median(np.linalg.norm(samples, axis=0))
            upper, order = linalg.qr(samples, mode="r", pivoting=True, check_finite=False)
            size = np.count_nonzero(np.abs(upper.diagonal()) > least)
            if 0 < size <= count / SAMPLES_PER_ROW:
                shares = linalg.solve_triangular(upper[:size, :size], upper[:size])
                return cls._weighted(rows[order], shares, data.x[rows[order]])
            count *= 2
        return None

    @classmethod
    def _weighted(cls, rows: Ints, shares: Floats, x: Floats) -> "Skeleton":
        """Make the first rows the skeleton, where row i is their sum weighted by shares[:, i]."""
        weights = shares.sum(axis=1)
        means = shares @ x / weights[:, None]
        squares = np.array([(x.T * share) @ x for share in shares]) / weights[:, None, None]
        covariances = squares - means[:, :, None] * means[:, None, :]
        return cls(rows[: len(shares)], weights, means, covariances)

    def terms(
        self, data: GlmmData, root: Floats, pieces: Members, sign: float, job: Job
    ) -> tuple[Floats, Floats]:
        """Return each piece's score and information, or NaN where no mode was found.

        The `sign` is 1 if the pieces are new to the cluster, and -1 if they are part of it.
        """
        size, count, p = len(self.rows), len(pieces) + 1, data.x.shape[1]
        rows = np.append(self.rows, pieces.rows)
        x = np.vstack([self.means, data.x[pieces.rows]])
        local = data.take(rows, pieces, x, data.eta[rows])
        factors = np.append(self.weights, np.full(len(pieces.rows), sign))
        # The first set is the skeleton alone. Each of the others is the skeleton and then a piece.
        offsets = offsets_of(size + np.append(0, pieces.sizes))
        places = offsets[:-1, None] + np.arange(size)
        members, in_piece = np.empty(offsets[-1], np.intp), np.ones(offsets[-1], bool)
        members[places], in_piece[places] = np.arange(size), False
        members[in_piece] = np.arange(size, len(rows))
        scores, information = np.zeros((count, p)), np.zeros((count, p, p))
        diagonal = np.full(len(members), np.nan)
        replace(local, prior=local.prior * factors).compiled().scores(
            root, members, offsets, np.zeros(count, np.intp), np.arange(count + 1), scores,
            information, job.threads, diagonal,
        )  # fmt: skip
        changes = diagonal[places[1:]] - diagonal[:size]
        information = information[1:] - information[0] + np.tensordot(changes, self.covariances, 1)
        return sign * (scores[1:] - scores[0]), sign * (information + information.mT) / 2


def _samples(
    data: GlmmData, root: Floats, rows: Ints, count: int, spread: float, rng: np.random.Generator
) -> Floats:
    """Return random combinations of all that the quadrature reads of each row, as count x rows."""
    half, q = count // 2, len(root)
    nodes, shifts = spread * rng.standard_normal((half, q)), SHIFT * rng.standard_normal(half)
    slopes, weights = data.compiled().sample_rows(root, rows, nodes, shifts)
    z = data.z[rows]
    z = z / (np.sqrt(np.mean(z**2)) or 1.0)
    mixes = rng.standard_normal((half, 1)) + rng.standard_normal((half, q)) @ z.T
    with np.errstate(all="ignore"):  # the caller notices
        parts = slopes * mixes, weights * mixes**2
        return np.vstack([part / np.median(np.abs(part)) for part in parts])


def skeletons_of(data: GlmmData, root: Floats, rows: Ints, job: Job) -> tuple[Skeleton, ...]:
    """Return a cluster's rough and fine skeletons, or neither."""
    fine = Skeleton.of(data, root, rows, 1, job)
    rough = fine and Skeleton.of(data, root, rows, 0, job)
    return (rough, fine) if rough and fine else ()


def checked_terms(
    skeletons: tuple[Skeleton, ...],
    data: GlmmData,
    root: Floats,
    pieces: Members,
    sign: float,
    job: Job,
) -> tuple[Floats, Floats, Bools]:
    """Return the pieces' scores and information, and which of them are within the tolerance."""
    rough, fine = (skeleton.terms(data, root, pieces, sign, job) for skeleton in skeletons)
    with np.errstate(all="ignore"):
        errors = ((rough[0] - fine[0]) ** 2).sum(axis=1) + ((rough[1] - fine[1]) ** 2).sum((1, 2))
    return *fine, errors <= TOLERANCE**2
