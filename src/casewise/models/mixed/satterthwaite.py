"""Satterthwaite's degrees of freedom for the coefficients of a linear mixed model.

They are 2 / var(log v), for a coefficient's estimated variance v. With the residual variance
profiled out, that is 1 / (1 / divisor + g' inv(H) g), for the gradient g of log v and the Hessian
H of the deviance. Both are in the covariance's root, so a variance of zero counts as known.
"""

from collections.abc import Callable, Sequence

import numpy as np

from casewise._runtime import chunks
from casewise._types import Bools, Floats
from casewise.core.basis import Coordinates
from casewise.core.estimates import Scale

NUDGE = 0.002  # of a cluster's whole standard deviation
Profile = Callable[[Floats], tuple[Floats, Floats]]


def _nudges(root: Floats, terms: Sequence[slice]) -> tuple[Floats, Floats, Floats]:
    """Return the root in its own axes, a small change in each free entry, and their sizes."""
    base, nudges, sizes = np.zeros(root.shape), [], []
    for term in terms:
        axes, lengths, _ = np.linalg.svd(root[term, term])
        lengths[lengths <= 1e-12 * lengths[0]] = 0.0
        base[term, term] = axes * lengths
        for i, j in zip(*np.tril_indices(len(lengths)), strict=True):
            if lengths[j]:
                whole = np.hypot(1, lengths[i])
                sizes.append(min(NUDGE, max(lengths[j] / whole / 20, NUDGE / 4)))
                nudges.append(np.zeros(root.shape))
                nudges[-1][term, term][:, j] = axes[:, i] * whole * sizes[-1]
    return base, np.reshape(nudges, (-1, *root.shape)), np.array(sizes)


def satterthwaite_df(
    profile: Profile, root: Floats, terms: Sequence[slice], coordinates: Coordinates, scale: Scale
) -> Floats:
    """Return each coefficient's degrees of freedom. `profile` is as in `LinearMixed`."""
    return by_differences(profile, *_nudges(root, terms), coordinates, scale)


def coefficient_axes(coordinates: Coordinates) -> tuple[Floats, Bools]:
    """Return the directions of the coefficients that are estimated, and mark which those are."""
    axes = coordinates.to_coef()
    axes = axes[estimated := np.abs(axes).max(axis=1) > 0]  # a target may follow the coefficients
    return axes / np.abs(axes).max(axis=1, keepdims=True), estimated


def by_differences(
    profile: Profile,
    base: Floats,
    nudges: Floats,
    sizes: Floats,
    coordinates: Coordinates,
    scale: Scale,
) -> Floats:
    """Find the degrees of freedom by nudging the parameters either way from their estimates."""
    count, (i, j) = len(nudges), np.tril_indices(len(nudges), -1)
    moves = np.concatenate([nudges, nudges[i] + nudges[j]])
    roots = base + np.concatenate([np.zeros((1, *base.shape)), moves, -moves])
    axes, estimated = coefficient_axes(coordinates)
    deviances, log_variances = np.empty(len(roots)), np.empty((len(roots), len(axes)))
    for some in chunks(len(roots), max(2**22 // len(axes) ** 2, 1)):
        log_dets, lowers = profile(roots[some])
        if not np.isfinite(log_dets).all():
            return np.full(len(coordinates.uncentre), np.nan)
        logs = 2 * np.log(np.einsum("uii->ui", lowers))
        deviances[some] = log_dets + scale.count * logs[:, -1]
        deviances[some] += scale.unbiased * logs[:, :-1].sum(axis=1)
        spreads = np.linalg.solve(lowers[:, :-1, :-1], axes.T[None])
        log_variances[some] = np.log((spreads**2).sum(axis=1)) + logs[:, -1:]
    bends = deviances[1:].reshape(2, -1).sum(axis=0) - 2 * deviances[0]
    hessian = np.diag(bends[:count])
    hessian[i, j] = hessian[j, i] = (bends[count:] - bends[i] - bends[j]) / 2
    ahead, behind = log_variances[1:].reshape(2, len(moves), len(axes))[:, :count]
    values, directions = np.linalg.eigh(hessian / np.outer(sizes, sizes))
    seen = values > 1e-5 + 1e-9 * scale.count  # the data do not identify the others
    along = directions[:, seen].T @ ((ahead - behind) / (2 * sizes[:, None]))
    df = np.full(len(coordinates.uncentre), np.nan)
    df[estimated] = 1 / (1 / scale.count + (along**2 / values[seen, None]).sum(axis=0))
    return df
