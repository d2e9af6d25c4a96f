"""Triangular factors: their inverses and condition, and which of their columns are aliased."""

import numpy as np
from scipy import linalg

from casewise._errors import InputError
from casewise._types import Floats, Ints

EPS = float(np.finfo(float).eps)
# A column is aliased when the earlier ones leave no more of it than this share of the terms
# that cancel. NIST's Filip polynomial, which is of full rank, leaves 4e-10.
ALIASED = 1e-12
PERFECT = 1e-14
BLOCK = 64  # columns


class NoColumnsError(InputError):
    pass


def invert_lower(lower: Floats) -> Floats:
    """Invert a lower triangular matrix, whose pivots must not be zero."""
    return np.asarray(linalg.lapack.dtrtri(lower, lower=True)[0])


def triangle(matrix: Floats) -> Floats:
    """Return the square R of a QR decomposition, with no negative pivot."""
    width = matrix.shape[1]
    upper = np.zeros((width, width))
    if matrix.size:
        upper[: len(matrix)] = linalg.lapack.dgeqrf(matrix, lwork=64 * width)[0][:width]
    signs = np.where(upper.diagonal() < 0, -1.0, 1.0)[:, None]
    return np.where(np.arange(width) >= np.arange(width)[:, None], upper * signs, 0.0)


def invert_lowers(lowers: Floats) -> Floats:
    """Invert a stack of lower triangles. NumPy's `inv` is several times slower on small ones."""
    count, order, _ = lowers.shape
    if count < 10 * order:
        return np.asarray(np.linalg.inv(lowers))
    stacked, inverses = lowers.transpose(1, 2, 0).copy(), np.zeros((order, order, count))
    for i in range(order):
        inverses[i, :i] = -np.einsum("ku,kju->ju", stacked[i, :i], inverses[:i, :i])
        inverses[i, i] = 1.0
        inverses[i, : i + 1] /= stacked[i, i]
    return np.ascontiguousarray(inverses.transpose(2, 0, 1))


def condition_number(matrix: Floats) -> float:
    """Return what `np.linalg.cond` does, in a fraction of its time on a small matrix."""
    values = linalg.lapack.dgesdd(matrix, compute_uv=False)[1]
    return float(values[0]) / float(values[-1]) if values[-1] > 0 else np.inf


def condition_of(lower: Floats) -> float:
    """Estimate the condition number with unit-length columns, as their scale costs no precision."""
    with np.errstate(over="ignore"):
        inverse = np.abs(invert_lower(lower / np.hypot.reduce(lower, axis=1)[:, None]))
        # Both are upper bounds on the inverse's 2-norm.
        squared = min((inverse**2).sum(), inverse.sum(axis=0).max() * inverse.sum(axis=1).max())
    return float(np.sqrt(squared))


def without_aliased(
    upper: Floats, offsets: Floats, intercept: int | None
) -> tuple[Ints, Floats, bool]:
    """Return the columns that are not aliased, their factor, and whether they fit y perfectly."""
    if not np.isfinite(upper).all():
        raise InputError("The data overflow double precision. Rescale the largest columns.")
    kept, perfect = _independent_columns(upper, offsets, intercept)
    if not len(kept):
        raise NoColumnsError("Every column of X is zero. Supply at least one that is not.")
    lower = triangle(upper[:, [*kept, -1]]).T.copy()
    if perfect:
        lower[-1, -1] = np.abs(lower[-1]).max() or 1.0
    return kept, lower, perfect


def _first_aliased(upper: Floats, noise: Floats, earlier: Floats) -> int | None:
    """Find the first column that the ones before it reproduce to within rounding.

    `upper` is the triangle of these columns' residuals on the columns already kept. `earlier` holds
    their coefficients on the kept columns, each times that column's noise.
    """
    plain = np.flatnonzero(np.diag(upper) <= noise)
    stop = int(plain[0]) if len(plain) else len(upper)
    if stop:
        with np.errstate(over="ignore", invalid="ignore"):
            inverse = invert_lower((upper[:stop, :stop] / noise[:stop]).T)
            through = inverse @ (earlier[:, :stop] / noise[:stop]).T
            spread = np.abs(inverse).sum(axis=1) + np.abs(through).sum(axis=1)
        if not (spread < 1).all():
            return int(np.argmin(spread < 1))
    return stop if len(plain) else None


def _independent_columns(
    upper: Floats, offsets: Floats, intercept: int | None
) -> tuple[Ints, bool]:
    """Drop aliased columns from the right, as R does, but never the intercept.

    It is a Householder QR by blocks, so that a thousand aliased columns cost no more than one.
    """
    p, norms = len(upper) - 1, np.hypot.reduce(upper, axis=0)
    order = np.array(sorted(range(p), key=lambda column: column != intercept), np.intp)
    noise = (ALIASED * norms + 2 * EPS * offsets)[order]
    work, kept = np.asfortranarray(upper[upper.any(axis=1)][:, order]), list[int]()
    for start in range(0, p, BLOCK):
        rank, block = len(kept), slice(start, start + BLOCK)
        left = triangle(work[rank:, block])
        earlier = np.zeros((0, len(left)))
        if rank:
            coefficients = linalg.solve_triangular(work[:rank, kept], work[:rank, block])
            earlier = noise[kept, None] * coefficients
        rest = list(range(len(left)))
        while rest:
            aliased = _first_aliased(triangle(left[:, rest]), noise[block][rest], earlier[:, rest])
            if aliased is None:
                break
            del rest[aliased]
        kept += [start + place for place in rest]
        if rest and block.stop < p:
            (reflectors, scales), _ = linalg.qr(work[rank:, kept[rank:]], mode="raw")
            work[rank:, start:] = linalg.lapack.dormqr(
                "L", "T", reflectors, scales, work[rank:, start:], BLOCK * (p + 2 * BLOCK)
            )[0]
    with_y = [*order[kept], p]
    noise = (PERFECT * norms + 2 * EPS * offsets)[with_y]
    flaw = _first_aliased(triangle(upper[:, with_y]), noise, np.zeros((0, len(with_y))))
    return np.sort(order[kept]), flaw is not None
