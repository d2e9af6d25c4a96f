"""Find the variances that maximise a linear mixed model's likelihood.

`z` is the design of the random effects, and `rows` is [X y]. A `root` gives the effects' covariance
over the residual variance, as root @ root.T. To divide the rows by a triangle L is to replace them
by rows @ inv(L.T). They are divided until [X y]' inv(V) [X y] is the identity, which puts them in
the fit's coordinates. `_kernels/mixed/mixed_rows.pyx` defines `factors` and `within`.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from casewise._grouping import Members
from casewise._kernels.mixed import mixed_optimum
from casewise._runtime import Job, fixed_parts
from casewise._types import Floats
from casewise.core.basis import divide
from casewise.core.triangles import condition_number, invert_lower
from casewise.models.mixed.factors import ClusterFactors, factorise
from casewise.models.mixed.pooling import Pools

# Rounding in a Gram matrix grows with the square of the rows' condition number. Beyond this
# condition number, the rows are divided and then factored again.
REFACTOR_CONDITION = 100.0
MAX_REFACTORS = 3
# With few clusters the likelihood can have several maxima, and extra starts cost little.
FEW_CLUSTERS = 300
START = 1.5  # the first search starts from this multiple of the identity as its root
VERY_FEW_CLUSTERS = 25
OTHER_STARTS = (0.0, 20.0)


@dataclass(frozen=True, eq=False)
class MixedSolution:
    data: ClusterFactors  # whose whitened rows are orthonormal
    lower: Floats  # the rows given were data.rows @ lower.T
    log_det: float  # of the relative covariance of y
    converged: bool


def maximise(
    z: Floats,
    rows: Floats,
    members: Members,
    divisor: int,
    reml: bool,
    job: Job,
    held: Floats | None = None,
) -> MixedSolution:
    """Estimate the variances, and overwrite `rows` with their values in the fit's coordinates.

    A `held` root is taken as the optimum, without a search.
    """
    pools = Pools.of(z, members, rows.shape[1])

    def factors_in(total: Floats, lower: Floats | None) -> tuple[Floats, Floats]:
        if lower is not None:
            divide(rows, lower, job, stable=True)
        return (pools.factorise if pools else factorise)(z, rows, members, job)

    counts = None if pools is None else pools.counts
    optimum = optimise_variances(factors_in, rows.shape[1], divisor, reml, job, held, counts)
    divide(rows, optimum.last, job, stable=optimum.ill)
    factors, within = (None, None) if pools else optimum.divided(job)
    data = ClusterFactors(z, rows, members, factors, within, optimum.root)
    return MixedSolution(data, optimum.total, optimum.log_det, optimum.converged)


@dataclass(frozen=True, eq=False)
class VarianceOptimum:
    factors: Floats  # these two are of the rows before their division by `last`
    within: Floats
    last: Floats  # the triangle that the rows have still to be divided by
    total: Floats  # the product of all the triangles, including `last`
    root: Floats
    log_det: float
    converged: bool
    ill: bool  # whether `last` is ill-conditioned

    def divided(self, job: Job) -> tuple[Floats, Floats]:
        """Return the factors, divided in place, and `within`, in the coordinates of the fit."""
        inverse, factors, q = invert_lower(self.last), self.factors, len(self.root)
        lower = np.eye(factors.shape[2])
        lower[q:, q:] = self.last
        divide(factors.reshape(-1, len(lower)), lower, job)
        return factors, inverse @ self.within @ inverse.T


def optimise_variances(
    factors_in: Callable[[Floats, Floats | None], tuple[Floats, Floats]],
    width: int,
    divisor: int,
    reml: bool,
    job: Job,
    held: Floats | None = None,
    counts: Floats | None = None,
) -> VarianceOptimum:
    """Search for the variances, and factor the rows again while they are ill-conditioned.

    `factors_in(total, last)` returns `factors` and `within` for the original rows divided by
    `total`. `last` is the triangle that `total` has gained since the call before, or None at first.
    With `counts`, each factor stands in for so many clusters, as in `Pools`.
    """
    total, lower, starts = np.eye(width), None, None
    for _ in range(MAX_REFACTORS + 1):
        factors, within = factors_in(total, lower)
        clusters = len(factors) if counts is None else int(counts.sum())
        starts = starts or _starts(factors.shape[1], clusters)
        converged, log_det, root, lower = (
            _best(factors, within, counts, divisor, reml, starts, job)
            if held is None
            else _at(factors, within, counts, held)
        )
        ill = condition_number(lower) > REFACTOR_CONDITION
        total, starts = total @ lower, [root]
        if not ill:
            break
    assert lower is not None
    return VarianceOptimum(factors, within, lower, total, root, log_det, converged and not ill, ill)


def at_zero_variance(z: Floats, rows: Floats, members: Members, job: Job) -> MixedSolution:
    """Return the solution of a perfect fit, which leaves nothing to search for."""
    q = z.shape[1]
    data = ClusterFactors(z, rows, members, None, None, np.zeros((q, q)))
    return MixedSolution(data, np.eye(rows.shape[1]), 0.0, True)


def refit_starts(root: Floats, clusters: int) -> Floats:
    """Return the roots to start a refit from: the full fit's, and more if the clusters are few."""
    return np.array(
        [root, *(_starts(len(root), clusters) if clusters <= VERY_FEW_CLUSTERS else [])]
    )


def _starts(q: int, clusters: int) -> list[Floats]:
    starts = [START * np.eye(q)]
    if clusters <= FEW_CLUSTERS:
        starts += [size * np.eye(q) for size in OTHER_STARTS]
    if clusters <= VERY_FEW_CLUSTERS and q > 1:
        # The rival maxima are mostly singular, so start near the boundary, in many directions.
        shapes = np.random.default_rng(0).standard_normal((4 * q, q, q))
        sizes = np.resize([3.0, 30.0], 4 * q)[:, None, None]
        starts += list(shapes * sizes * np.geomspace(1, 0.02, q))
    return starts


def profile_of(
    factors: Floats, within: Floats, roots: Floats, threads: int, counts: Floats | None = None
) -> tuple[Floats, Floats]:
    """Return log det V, and the Cholesky factor of [X y]' inv(V) [X y], at each root."""
    lowers, log_dets = np.empty((len(roots), *within.shape)), np.empty(len(roots))
    mixed_optimum.evaluate_at(factors, within, roots, lowers, log_dets, threads, counts)
    return log_dets, lowers


def _at(
    factors: Floats, within: Floats, counts: Floats | None, root: Floats
) -> tuple[bool, float, Floats, Floats]:
    """Return what `_best` does, but at this root and without a search."""
    log_dets, lowers = profile_of(factors, within, root[None], 1, counts)
    usable = bool(np.isfinite(log_dets[0]))
    return usable, float(log_dets[0]), root, lowers[0] if usable else np.eye(len(within))


def _best(
    factors: Floats,
    within: Floats,
    counts: Floats | None,
    divisor: int,
    reml: bool,
    starts: list[Floats],
    job: Job,
) -> tuple[bool, float, Floats, Floats]:
    """Search from each start, and return (converged, log det V, root, lower) for the best."""
    parts = fixed_parts(len(factors), 2000, (factors.shape[1] * len(within)) ** 2)
    best = None
    lowest = np.inf
    for start in starts:
        root, lower = start.copy(), np.empty_like(within)
        converged, deviance, log_det = mixed_optimum.minimise(
            factors, within, divisor, reml, root, lower, parts, min(job.threads, parts), counts
        )
        if mixed_optimum.improves(deviance, converged, lowest, best is not None and best[0]):
            best, lowest = (converged, log_det, root, lower), deviance
    if best is None:  # no start could even be evaluated; least squares always can
        return False, 0.0, np.zeros_like(starts[0]), np.eye(len(within))
    return best
