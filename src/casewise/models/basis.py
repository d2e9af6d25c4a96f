"""Least squares, as the change of coordinates that makes [X y] orthonormal.

A Cholesky factor of the Gram matrix is fast, but squares the condition number. It is used
alone where that is harmless, twice where a second pass repairs it, and gives way to Householder
reflections beyond that.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from casewise._errors import InputError, listing
from casewise._kernels import basis as kernel
from casewise._runtime import Job, fixed_parts
from casewise._stored import Stored
from casewise._types import Floats, Ints

EPS = float(np.finfo(float).eps)
ONE_PASS_CONDITION = 30.0
CHOLESKY_CONDITION = 1e5
# A column is aliased when the earlier ones leave no more of it than this share of the terms
# that cancel. NIST's Filip polynomial, which is of full rank, leaves 4e-10.
ALIASED = 1e-12
PERFECT = 1e-14


@dataclass(frozen=True, eq=False)
class Coordinates(Stored):
    """How orthonormal columns [Q e] stand to the centred, weighted [X y] = [Q e] @ lower.T."""

    lower: Floats
    kept: Ints  # the columns of X that are not aliased
    uncentre: Floats  # p x (rank + 1): coef = uncentre @ [centred coefficients, 1]
    condition: float

    @property
    def rank(self) -> int:
        return len(self.kept)

    @property
    def resid_norm(self) -> float:
        return float(self.lower[-1, -1])

    @property
    def log_det(self) -> float:
        """Of X'X."""
        return 2 * float(np.log(np.diag(self.lower)[:-1]).sum())

    def coef(self) -> Floats:
        centred = linalg.solve_triangular(self.lower[:-1, :-1].T, self.lower[-1, :-1])
        return np.asarray(self.uncentre @ np.append(centred, 1.0))

    def to_coef(self) -> Floats:
        """The p x rank matrix T with Q = X @ T. The rows of aliased columns are NaN."""
        return self.uncentre[:, :-1] @ invert_lower(self.lower[:-1, :-1]).T

    def divided_by(self, lower: Floats) -> "Coordinates":
        return replace(self, lower=self.lower @ lower)

    def doubts(self, names: tuple[str, ...]) -> tuple[str, ...]:
        aliased = np.delete(np.array(names, object), self.kept)
        found = []
        if len(aliased):
            found.append(
                f"Aliased with other columns, and left out with a NaN coefficient:"
                f" {listing(aliased)}."
            )
        if self.resid_norm == 0:
            found.append("The fit is perfect, so no distance can be scaled by its residuals.")
        return tuple(found)


def invert_lower(lower: Floats) -> Floats:
    """The pivots must not be zero."""
    return np.asarray(linalg.lapack.dtrtri(lower, lower=True)[0])


def orthonormalise(
    X: Floats, y: Floats, positions: Ints, root_weights: Floats | None, job: Job
) -> tuple[Floats, Coordinates]:
    """[Q e] on the given rows. In a perfect fit e, and the last pivot, are zero."""
    p = X.shape[1]
    kept, perfect = np.arange(p), False
    for intercept, shift in _centrings(X, y, positions):
        loaded = _load(X, y, positions, kept, shift, root_weights, intercept, job)
        if loaded is not None:
            break
    assert loaded is not None
    rows, gram = loaded
    total_weight = len(positions) if root_weights is None else root_weights @ root_weights
    offsets = np.abs(shift) * np.sqrt(total_weight)
    lower = _safe_cholesky(gram)
    if lower is None or _first_aliased(lower.T, offsets, ALIASED) is not None:
        upper = _householder(rows, job)
        kept, perfect = _independent_columns(upper, offsets, intercept)
        if not len(kept):
            raise InputError("Every column of X is zero. Supply at least one that is not.")
        lower = triangle(upper[:, [*kept, p]]).T.copy()
        if len(kept) < p:
            del rows, loaded
            loaded = _load(X, y, positions, kept, shift[[*kept, p]], root_weights, None, job)
            assert loaded is not None
            rows = loaded[0]
        if perfect:
            lower[-1, -1] = np.abs(lower[-1]).max() or 1.0

    condition = _condition(lower[:-1, :-1])
    single = not perfect and _condition(lower) <= ONE_PASS_CONDITION
    gram = divide(rows, lower, job, stable=condition > ONE_PASS_CONDITION, measure=not single)
    if perfect:
        gram[-1, -1] = 1.0
    if not single:
        correction: Floats = np.asarray(np.linalg.cholesky(gram))
        divide(rows, correction, job)
        lower = lower @ correction
    if perfect:
        rows[:, -1] = lower[-1, -1] = 0.0

    uncentre = np.full((p, len(kept) + 1), np.nan)
    uncentre[kept] = np.eye(len(kept), len(kept) + 1)
    if intercept is not None:
        uncentre[intercept] += np.append(-shift[kept], shift[p]) / X[positions[0], intercept]
    return rows, Coordinates(lower, kept, uncentre, condition)


def divide(
    rows: Floats, lower: Floats, job: Job, *, stable: bool = False, measure: bool = False
) -> Floats:
    """rows = rows @ inv(lower.T), in place. Returns the new Gram matrix if asked to measure."""
    n, width = rows.shape
    lower = np.ascontiguousarray(lower)
    inverse = None if stable else np.ascontiguousarray(invert_lower(lower).T)
    grams = _partial_grams(n, width)
    for batch in job.batches("fitting", n, _row_cost(width) * (4 if stable else 1)):
        measured = grams if measure else None
        kernel.divide(rows[batch], lower, inverse, measured, len(grams), job.threads)
    return np.asarray(grams.sum(axis=0))


def triangle(matrix: Floats) -> Floats:
    """The square R of a QR decomposition, with no negative pivot."""
    width = matrix.shape[1]
    upper = np.zeros((width, width))
    upper[: len(matrix)] = np.linalg.qr(matrix, mode="r")
    return upper * np.where(np.diag(upper) < 0, -1.0, 1.0)[:, None]


def _row_cost(width: int) -> float:
    return width * (3 + width / 10)


def _partial_grams(n: int, width: int) -> Floats:
    return np.zeros((min(fixed_parts(n, 2000, width**2), 16), width, width))


def _centrings(X: Floats, y: Floats, positions: Ints) -> Iterator[tuple[int | None, Floats]]:
    """Each column that looks constant, with the shifts that it could absorb; then no shift.

    Any central value will do. One from the data keeps whole numbers exact.
    """
    some = positions[:: len(positions) // 128 + 1]
    sample = np.column_stack([X[some], y[some]])
    medians = np.sort(sample, axis=0)[len(sample) // 2]
    for column in np.flatnonzero((sample == sample[0]).all(axis=0)[:-1] & (sample[0, :-1] != 0)):
        yield int(column), np.where(np.arange(len(medians)) == column, 0.0, medians)
    yield None, np.zeros(len(medians))


def _load(
    X: Floats,
    y: Floats,
    positions: Ints,
    columns: Ints,
    shift: Floats,
    root_weights: Floats | None,
    intercept: int | None,
    job: Job,
) -> tuple[Floats, Floats] | None:
    """The centred, weighted rows and their Gram matrix; None if `intercept` is not constant."""
    n, width = len(positions), len(columns) + 1
    rows, grams = np.empty((n, width)), _partial_grams(n, width)
    watched, constant = intercept or 0, True
    for batch in job.batches("fitting", n, _row_cost(width)):
        constant &= kernel.load(
            X, y, positions[batch], columns, shift,
            None if root_weights is None else root_weights[batch],
            watched, X[positions[0], watched], rows[batch], grams, job.threads,
        )  # fmt: skip
    if intercept is not None and not constant:
        return None
    with np.errstate(over="ignore", invalid="ignore"):  # `_safe_cholesky` notices
        return rows, grams.sum(axis=0)


def _safe_cholesky(gram: Floats) -> Floats | None:
    if not np.isfinite(gram).all() or np.diag(gram).min() < 1e-280:
        return None
    try:
        lower: Floats = np.asarray(np.linalg.cholesky(gram))
    except np.linalg.LinAlgError:
        return None
    return lower if _condition(lower) <= CHOLESKY_CONDITION else None


def _condition(lower: Floats) -> float:
    """Of the matrix with its columns scaled to one length, as a change of units costs nothing."""
    with np.errstate(over="ignore"):
        inverse = np.abs(invert_lower(lower / np.hypot.reduce(lower, axis=1)[:, None]))
        # Both are upper bounds on the inverse's 2-norm.
        squared = min((inverse**2).sum(), inverse.sum(axis=0).max() * inverse.sum(axis=1).max())
    return float(np.sqrt(squared))


def _householder(rows: Floats, job: Job) -> Floats:
    n, width = rows.shape
    upper = np.zeros((0, width))
    block = max(2048, 4 * width)  # stays in cache, and needs no second copy of the rows
    for first in range(0, n, block):
        job.report("fitting", first / n)
        upper = triangle(np.concatenate([upper, rows[first : first + block]]))
    if not np.isfinite(upper).all():
        raise InputError("The data overflow double precision. Rescale the largest columns.")
    return upper


def _first_aliased(upper: Floats, offsets: Floats, share: float) -> int | None:
    """The first column that the earlier ones reproduce to within rounding."""
    norms = np.hypot.reduce(upper, axis=0)
    noise = share * norms + 2 * EPS * offsets
    plain = np.flatnonzero(np.diag(upper) <= noise)
    stop = int(plain[0]) if len(plain) else len(upper)
    if stop:
        with np.errstate(over="ignore", invalid="ignore"):
            spread = np.abs(invert_lower((upper[:stop, :stop] / noise[:stop]).T)).sum(axis=1)
        if not (spread < 1).all():
            return int(np.argmin(spread < 1))
    return stop if len(plain) else None


def _independent_columns(
    upper: Floats, offsets: Floats, intercept: int | None
) -> tuple[Ints, bool]:
    """Drop aliased columns from the right, as R does, but never the intercept."""
    p = len(upper) - 1
    order = sorted(range(p), key=lambda column: column != intercept)
    while order:
        aliased = _first_aliased(triangle(upper[:, order]), offsets[order], ALIASED)
        if aliased is None:
            break
        del order[aliased]
    with_y = [*order, p]
    perfect = _first_aliased(triangle(upper[:, with_y]), offsets[with_y], PERFECT) is not None
    return np.array(sorted(order), np.intp), perfect
