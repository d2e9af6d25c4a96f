"""The profiled deviance of a linear mixed model with several terms."""

from dataclasses import dataclass, replace

import numpy as np

from casewise._grouping import Members
from casewise._kernels.crossed import blocked_criterion as kernel
from casewise._memory import available_bytes, check_fits
from casewise._runtime import BATCH_COST, Job
from casewise._types import Floats, Ints
from casewise.core.triangles import EPS
from casewise.models.crossed.conditional import Conditional
from casewise.models.crossed.covariance import Blocks
from casewise.models.crossed.optimiser import Derivatives, differences
from casewise.models.crossed.pattern import CrossedRows

NO_ROWS = Members(np.zeros(0, np.intp), np.zeros(2, np.intp))


@dataclass(frozen=True, eq=False)
class Deviance:
    """The deviance of `data` with the columns [X y]. Problem u leaves out units[u // starts]."""

    blocks: Blocks
    data: CrossedRows
    products: Floats
    cost: float
    divisor: float
    reml: bool
    job: Job
    units: Members = NO_ROWS
    starts: int = 2**62

    @classmethod
    def of(
        cls, blocks: Blocks, data: CrossedRows, divisor: float, reml: bool, job: Job
    ) -> "Deviance":
        pattern, width = data.pattern, data.columns.shape[1]
        check_fits(
            8 * (pattern.layout.size(width) + kernel.workspace(pattern.layout, width, len(blocks))),
            f"The cross-products of {pattern.firsts[-1]:,} random effects and {width:,} columns",
            "Use fewer of either.",
        )
        products = np.zeros(pattern.layout.size(width))
        for rows in job.batches("fitting", len(data.z), 20 + (width + blocks.size) ** 2 / 3):
            pattern.layout.add_rows(
                pattern.effects[rows], data.z[rows], data.columns[rows], products
            )
        return cls(blocks, data, products, pattern.cost(width), divisor, reml, job)

    def _evaluate(
        self, problems: Ints, roots: Floats, pairs: Ints | None, divisors: Floats | None = None
    ) -> list[Floats]:
        data, count, k, m = self.data, len(roots), self.blocks.size, len(self.blocks)
        units, width = self.units.take(problems // self.starts), data.columns.shape[1]
        divisors = np.maximum(self.divisor - units.sizes, 0.0) if divisors is None else divisors
        roots = np.ascontiguousarray(roots)
        shapes = ((), (width, width), (k, k), (k,), (m, m))
        outputs = [np.full((count, *shape), np.nan) for shape in shapes]
        each = kernel.workspace(data.pattern.layout, width, m)
        affordable = max(available_bytes() // (16 * each), 1) if each > 2**24 else count
        work = np.empty((min(self.job.threads, count, affordable), each))
        job, cost = self.job.again(), self.cost * (1 if pairs is None else 4)
        # The cap keeps a batch long enough for every thread to have a problem.
        for batch in job.batches("fitting", count, min(cost, BATCH_COST / len(work))):
            kernel.evaluate(
                data.pattern.layout, self.products, data.pattern.effects, data.z, data.columns,
                units.rows, units.offsets[batch.start : batch.stop + 1], roots[batch],
                divisors[batch], self.reml, pairs, *(output[batch] for output in outputs),
                work[: job.threads],
            )  # type: ignore[call-arg]  # fmt: skip
        return [divisors, *outputs]

    def profile(self, roots: Floats, problems: Ints | None = None) -> tuple[Floats, Floats]:
        """Return log det V and the factor of [X y]' inv(V) [X y]. Both are NaN on failure."""
        problems = np.zeros(len(roots), np.intp) if problems is None else problems
        _, log_dets, lowers, *_ = self._evaluate(problems, roots, None)
        return log_dets, lowers

    def derivatives(
        self, problems: Ints, roots: Floats, free: Floats, divisors: Floats | None = None
    ) -> Derivatives:
        blocks = self.blocks
        divisors, log_dets, lowers, gradients, squares, curvatures = self._evaluate(
            problems, roots, np.column_stack([blocks.i, blocks.j]), divisors
        )
        pivots = np.einsum("uii->ui", lowers) ** 2
        logs = np.log(pivots)
        values = log_dets + self.reml * logs[:, :-1].sum(axis=1) + divisors * logs[:, -1]
        # The residual sum of squares is what is left of y'y, the last of the products.
        noise = 30 * EPS * (log_dets + divisors * self.products[-1] / pivots[:, -1])
        return Derivatives(
            values,
            noise,
            blocks.vector(gradients),
            curvatures / np.outer(blocks.weights, blocks.weights),
            np.einsum("uii->ui", gradients) + squares,
            squares,
        )

    def information(self, cov: Floats) -> tuple[Floats, Floats, Floats]:
        """Return twice the expected information for the vector of X, where cov = frame X frame'.

        Also returns that between X and the logarithm of the residual variance, and the frame's
        inverse. The first two are derivatives of log det V, which is the deviance at a divisor of
        zero.
        """
        of_log_det = replace(self, divisor=0.0, reml=False)
        here, hessian = differences(of_log_det, cov, np.zeros(0))
        return -hessian, here.gradients[0], here.inverses[0]

    # The rest lets many refits share nodes.

    @property
    def width(self) -> int:
        return int(self.data.columns.shape[1])

    def without(self, root: Floats, units: Members) -> tuple[Floats, Floats]:
        return Conditional(self.data.loaded(root)).without(units, self.job)

    def logliks(self, log_dets: Floats, lowers: Floats, sizes: Ints) -> Floats:
        logs = np.log(np.einsum("uii->ui", lowers))
        restriction = self.reml * logs[:, :-1].sum(axis=1)
        return np.asarray(-log_dets / 2 - restriction - (self.divisor - sizes) * logs[:, -1])

    def node_cost(self, sizes: Ints, units: Members | None = None) -> float:
        (rows, width), k, pattern = self.data.columns.shape, self.blocks.size, self.data.pattern
        links = sizes if units is None else pattern.links(units)
        shared = np.minimum(links, pattern.dense).astype(float)
        each = 300 + width**2 * (10 + width / 5) + shared * (2 * shared + links / 6)
        each += np.minimum(sizes, shared) ** 3 / 20
        by_row = (rows + sizes.sum()) * (25 * k + width * (2 * k + width / 4))
        return float(2e5 + 3 * pattern.cost(0) + by_row + each.sum())
