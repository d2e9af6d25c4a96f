"""Satterthwaite's degrees of freedom for the coefficients of a linear mixed model.

They are 2 / var(log v), for a coefficient's estimated variance v. With the residual variance
profiled out, that is 1 / (1 / divisor + g' inv(H) g), for the gradient g of log v and the Hessian
H of the deviance. Both are in the covariance's root, so a variance of zero counts as known.

The same differences give the covariance by the observed information of all the parameters.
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


def observed_root(profile: Profile, root: Floats, terms: Sequence[slice], scale: Scale) -> Floats:
    """Return a root of the covariance in which the estimated variances move the coefficients too.

    It is the model's own, plus 2 G inv(H) G' for the coefficients' gradient G in the root.
    """

    def coefficients(lowers: Floats) -> Floats:
        return np.asarray(np.linalg.solve(lowers[:, :-1, :-1].mT, lowers[:, -1, :-1, None])[..., 0])

    slopes = _slopes(profile, *_nudges(root, terms), coefficients, scale)
    return np.hstack([np.eye(scale.rank), slopes.T * np.sqrt(2 * scale.divisor)])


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
    axes, estimated = coefficient_axes(coordinates)

    def log_variances(lowers: Floats) -> Floats:
        spreads = np.linalg.solve(lowers[:, :-1, :-1], axes.T[None])
        return np.asarray(np.log((spreads**2).sum(axis=1)) + 2 * np.log(lowers[:, -1, -1:]))

    slopes = _slopes(profile, base, nudges, sizes, log_variances, scale)
    df = np.full(len(coordinates.uncentre), np.nan)
    df[estimated] = 1 / (1 / scale.count + (slopes**2).sum(axis=0))
    return df


def _slopes(
    profile: Profile,
    base: Floats,
    nudges: Floats,
    sizes: Floats,
    measure: Callable[[Floats], Floats],
    scale: Scale,
) -> Floats:
    """Return S, with S'S = G' inv(H) G for the gradients G of what `measure` makes of the factors.

    It is NaN if the profile fails at any nudge.
    """
    count, (i, j) = len(nudges), np.tril_indices(len(nudges), -1)
    moves = np.concatenate([nudges, nudges[i] + nudges[j]])
    roots = base + np.concatenate([np.zeros((1, *base.shape)), moves, -moves])
    deviances, measured = np.empty(len(roots)), []
    for some in chunks(len(roots), max(2**22 // scale.rank**2, 1)):
        log_dets, lowers = profile(roots[some])
        if not np.isfinite(log_dets).all():
            return np.nan * measure(np.eye(scale.rank + 1)[None])
        logs = 2 * np.log(np.einsum("uii->ui", lowers))
        deviances[some] = log_dets + scale.count * logs[:, -1]
        deviances[some] += scale.unbiased * logs[:, :-1].sum(axis=1)
        measured.append(measure(lowers))
    bends = deviances[1:].reshape(2, -1).sum(axis=0) - 2 * deviances[0]
    hessian = np.diag(bends[:count])
    hessian[i, j] = hessian[j, i] = (bends[count:] - bends[i] - bends[j]) / 2
    ahead, behind = (half[:count] for half in np.split(np.concatenate(measured)[1:], 2))
    values, directions = np.linalg.eigh(hessian / np.outer(sizes, sizes))
    seen = values > 1e-5 + 1e-9 * scale.count  # the data do not identify the others
    along = directions[:, seen].T @ ((ahead - behind) / (2 * sizes[:, None]))
    return np.asarray(along / np.sqrt(values[seen, None]))
