"""The deviance of a multilevel meta-analysis, in the form that the crossed optimiser takes."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from casewise._grouping import Members
from casewise._kernels.meta import linked_blocks as kernel
from casewise._runtime import BATCH_COST, Job
from casewise._types import Bools, Floats, Ints
from casewise.core.basis import unit_grams
from casewise.core.triangles import EPS
from casewise.models.crossed import deviance as crossed
from casewise.models.crossed.covariance import Blocks, times
from casewise.models.crossed.deviance import NO_ROWS
from casewise.models.crossed.optimiser import Correction, Derivatives, minimise
from casewise.models.crossed.pattern import CrossedRows
from casewise.models.meta.multilevel.linked import Conditional, Linked, Sampling

PROFILE, AVERAGE, EXPECTED = range(3)  # what the kernel gives of the curvature
MOST_CANCELLATION = 1e8  # of a sum of squares by the random effects, in the sparse algebra
LARGEST_START = 1e4  # of a variance, as the optimiser sees it


class Evaluated(NamedTuple):
    log_dets: Floats  # of the covariance, and NaN on failure
    lowers: Floats  # the factor of the whitened columns' Gram matrix
    strains: Floats  # the sum of the covariance's diagonal entries over their pivots
    gradients: Floats
    squares: Floats
    curvatures: Floats


@dataclass(frozen=True, eq=False)
class Deviance:
    """The deviance of the columns [X y / sqrt(divisor)]. Problem u lacks units[u // starts]."""

    blocks: Blocks
    linked: Linked
    columns: Floats
    divisor: float
    reml: bool
    job: Job
    units: Members = NO_ROWS
    starts: int = 2**62
    stretch: float = 1.0  # the optimiser's roots are the model's over this

    @property
    def width(self) -> int:
        return int(self.columns.shape[1])

    @property
    def cost(self) -> float:
        """The rough nanoseconds that `derivatives` takes for one problem."""
        return self.linked.cost

    @cached_property
    def _sorted(self) -> Floats:
        return self.columns[self.linked.members.rows]

    def at(self, roots: Floats, order: int, problems: Ints | None = None) -> Evaluated:
        linked, count, m, width = self.linked, len(roots), len(self.blocks), self.width
        units = self.units.take((np.arange(count) if problems is None else problems) // self.starts)
        thetas = np.ascontiguousarray(self.blocks.vector(roots @ roots.mT))
        shapes = ((), (width, width), (), (m,), (m,), (m, m))
        out = Evaluated(*(np.zeros((count, *shape)) for shape in shapes))
        each = kernel.workspace(linked.starts[-1], len(self.columns), linked.largest, m, width)
        work, job = np.empty((min(self.job.threads, count), each)), self.job.again()
        # The cap keeps a batch long enough for every thread to have a problem.
        for batch in job.batches("fitting", count, min(linked.cost, BATCH_COST / job.threads)):
            kernel.evaluate(
                linked.parts, linked.members.offsets, linked.starts, self._sorted, self.divisor,
                self.reml, order, linked.position[units.rows],
                units.offsets[batch.start : batch.stop + 1], thetas[batch],
                *(own[batch] for own in out), work[: job.threads],
            )  # type: ignore[call-arg]  # fmt: skip
        return out._replace(lowers=np.tril(out.lowers))

    def logliks(self, log_dets: Floats, lowers: Floats, sizes: Ints | int = 0) -> Floats:
        """Return the log-likelihoods without their constant, whatever the `sizes` left out."""
        pivots = np.einsum("uii->ui", lowers) ** 2
        restriction = self.reml * np.log(pivots[:, :-1]).sum(axis=1)
        return np.asarray(-(log_dets + restriction + self.divisor * pivots[:, -1]) / 2)

    def noise(self, log_dets: Floats, lowers: Floats, strains: Floats) -> Floats:
        """Estimate the rounding error in the deviance, from what the pivots lost to subtraction."""
        lengths, pivots = (lowers**2).sum(axis=2), np.einsum("uii->ui", lowers) ** 2
        lost = (lengths / pivots)[:, :-1].sum(axis=1) + self.divisor * lengths[:, -1]
        return np.asarray(30 * EPS * (np.abs(log_dets) + strains * (1 + lost / len(self.columns))))

    def profile(self, roots: Floats, problems: Ints | None = None) -> tuple[Floats, Floats, Floats]:
        """Return the first three fields of `Evaluated`."""
        return self.at(roots, PROFILE, problems)[:3]

    def derivatives(self, problems: Ints, roots: Floats, free: Floats) -> Derivatives:
        blocks, roots = self.blocks, roots * self.stretch
        found, turns = self.at(roots, AVERAGE, problems), blocks.congruence(roots)
        gradients, on_diagonal = times(turns.mT, found.gradients), blocks.i == blocks.j
        squares = times(turns.mT, found.squares)[:, on_diagonal]
        return Derivatives(
            -2 * self.logliks(found.log_dets, found.lowers), self.noise(*found[:3]), gradients,
            turns.mT @ found.curvatures @ turns, gradients[:, on_diagonal] + squares, squares,
        )  # fmt: skip

    def optima(
        self, starts: Floats, units: Members = NO_ROWS, known: Correction | None = None
    ) -> tuple[Floats, Floats, Bools, Floats]:
        """Search from each start, without each unit.

        Returns the best root, the factor there, whether it converged, and the deviance's noise.
        """
        # The optimiser gives up on a variance that is huge, as one is beside a miscoded effect.
        size, count = max(float(starts[0].max()) / LARGEST_START, 1.0), len(units)
        each = replace(self, units=units, starts=len(starts), stretch=size**0.5)
        covs = np.tile(starts / size, (count, 1, 1))
        known = known if size == 1 else None
        minima = minimise(each, covs, np.zeros((len(covs), 0)), self.job, known, count)
        roots = minima.roots * each.stretch
        found = each.profile(roots, len(starts) * np.arange(count))
        return roots, found[1], minima.converged, self.noise(*found)

    # The rest lets many refits share nodes.

    def without(self, root: Floats, units: Members) -> tuple[Floats, Floats]:
        theta = self.blocks.vector(root @ root.T)
        rows, log_dets = Conditional(self.linked, theta, self.columns).whiten(units)
        grams = unit_grams(
            rows, np.arange(len(rows)), np.append(units.offsets, len(rows)), self.job
        )
        white, log_det = self.linked.whitened(theta, self.columns)
        return log_det - np.append(log_dets, 0), white.T @ white - grams

    def node_cost(self, sizes: Ints, units: Members | None = None) -> float:
        return float(3e5 + 2 * self.linked.cost + (300 + 10 * self.width**2 + sizes**2.0).sum())


@dataclass(frozen=True, eq=False, kw_only=True)
class SparseDeviance(Deviance):
    """The same deviance where the sampling errors are independent, by a mixed model's algebra.

    That is much faster if the blocks are large, as crossed terms make them.
    """

    weighted: crossed.Deviance  # of the rows over their standard errors
    log_variances: float

    @property
    def cost(self) -> float:
        return 5 * self.weighted.cost

    @property
    def _each(self) -> crossed.Deviance:
        return replace(self.weighted, units=self.units, starts=self.starts, job=self.job)

    def profile(self, roots: Floats, problems: Ints | None = None) -> tuple[Floats, Floats, Floats]:
        """Keep every row's sampling variance in the log determinant, as that is a constant."""
        log_dets, lowers = self._each.profile(roots, problems)
        lowers[np.isnan(log_dets)] = np.eye(self.width)
        strain = len(self.columns) * max(self.weighted.products[-1], 1.0)
        return log_dets + self.log_variances, lowers, np.full(len(roots), strain)

    def derivatives(self, problems: Ints, roots: Floats, free: Floats) -> Derivatives:
        # A profiled scale gives the same gradient, if its divisor is the residual sum of squares.
        found = self.profile(roots * self.stretch, problems)
        divisors = self.divisor * found[1][:, -1, -1] ** 2
        profiled = self._each.derivatives(problems, roots * self.stretch, free, divisors)
        # Profiling took this curvature away, but for the small part that correlations bear.
        squares = profiled.squares[:, self.blocks.i] * (self.blocks.i == self.blocks.j)
        more = squares[:, :, None] * squares[:, None] / (divisors[:, None, None] + 1e-300)
        return profiled._replace(
            values=-2 * self.logliks(*found[:2]),
            noise=self.noise(*found),
            curvatures=profiled.curvatures + more,
        )

    def without(self, root: Floats, units: Members) -> tuple[Floats, Floats]:
        log_dets, grams = self._each.without(root, units)
        return log_dets + self.log_variances, grams

    def node_cost(self, sizes: Ints, units: Members | None = None) -> float:
        return self.weighted.node_cost(sizes, units)


def quickest(dense: Deviance, data: CrossedRows, sampling: Sampling) -> Deviance:
    """Return the sparse form of this deviance, if that is faster and keeps enough digits."""
    if len(sampling.covariances) or dense.cost < 10 * data.pattern.cost(dense.width):
        return dense
    sds = np.sqrt(sampling.variances)[:, None]
    rows = CrossedRows(data.pattern, data.z / sds, dense.columns / sds)
    if (rows.columns**2).sum(axis=0).max() * max(dense.divisor, len(sds)) > MOST_CANCELLATION:
        return dense
    return SparseDeviance(
        dense.blocks, dense.linked, dense.columns, dense.divisor, dense.reml, dense.job,
        weighted=crossed.Deviance.of(dense.blocks, rows, dense.divisor, dense.reml, dense.job),
        log_variances=2 * float(np.log(sds).sum()),
    )  # fmt: skip
