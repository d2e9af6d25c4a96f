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


def invert_lower(lower: Floats) -> Floats:
    """The pivots must not be zero."""
    return np.asarray(linalg.lapack.dtrtri(lower, lower=True)[0])


def triangle(matrix: Floats) -> Floats:
    """The square R of a QR decomposition, with no negative pivot."""
    width = matrix.shape[1]
    upper = np.zeros((width, width))
    if matrix.size:
        upper[: len(matrix)] = linalg.lapack.dgeqrf(matrix, lwork=64 * width)[0][:width]
    signs = np.where(upper.diagonal() < 0, -1.0, 1.0)[:, None]
    return np.where(np.arange(width) >= np.arange(width)[:, None], upper * signs, 0.0)


def condition_of(lower: Floats) -> float:
    """Of the matrix with its columns scaled to one length, as a change of units costs nothing."""
    with np.errstate(over="ignore"):
        inverse = np.abs(invert_lower(lower / np.hypot.reduce(lower, axis=1)[:, None]))
        # Both are upper bounds on the inverse's 2-norm.
        squared = min((inverse**2).sum(), inverse.sum(axis=0).max() * inverse.sum(axis=1).max())
    return float(np.sqrt(squared))


def without_aliased(
    upper: Floats, offsets: Floats, intercept: int | None
) -> tuple[Ints, Floats, bool]:
    """The columns that are not aliased, their factor, and whether they fit y perfectly."""
    if not np.isfinite(upper).all():
        raise InputError("The data overflow double precision. Rescale the largest columns.")
    kept, perfect = _independent_columns(upper, offsets, intercept)
    if not len(kept):
        raise InputError("Every column of X is zero. Supply at least one that is not.")
    lower = triangle(upper[:, [*kept, -1]]).T.copy()
    if perfect:
        lower[-1, -1] = np.abs(lower[-1]).max() or 1.0
    return kept, lower, perfect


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
