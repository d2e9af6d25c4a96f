"""The coefficients and the shape of a negative binomial regression, by one Newton's method."""

from dataclasses import dataclass, replace

import numpy as np

from casewise._grouping import Members
from casewise._runtime import Job
from casewise._types import Floats
from casewise.core.family import Family
from casewise.core.newton import Scored, score
from casewise.models.glm.scoring import GlmData
from casewise.models.shape import LONGEST_STEP, ShapeLikelihood

FEW_ROWS = 6  # for each parameter


@dataclass(frozen=True, eq=False)
class JointLikelihood:
    """The likelihood in a change of the coefficients, followed by the shape's coordinate."""

    data: GlmData
    shape: ShapeLikelihood

    @classmethod
    def of(cls, data: GlmData) -> "JointLikelihood":
        return cls(data, ShapeLikelihood.of(data.family, data.y, data.prior))

    @property
    def family(self) -> Family:
        return self.data.family

    @property
    def count(self) -> int:
        return self.data.count

    def evaluate(
        self,
        changes: Floats,
        skipped: Members | None,
        job: Job,
        measure: bool = True,
        newton: bool = False,
    ) -> tuple[Floats, Floats]:
        """Evaluate as `GlmData` does, with -2 log-likelihood, less a constant, as the deviance."""
        t, changes, p = changes[:, -1], np.ascontiguousarray(changes[:, :-1]), changes.shape[1] - 1
        alphas, slopes, bends = self.shape.alphas(t)
        saturated, first, second = self.shape.saturated(alphas, skipped)
        deviances, plain, borders = self.data.sums(
            changes, self.shape.shapes(t), skipped, job, measure, newton
        )
        if not measure:
            return deviances - 2 * saturated, plain
        with np.errstate(all="ignore"):  # an impossible mean shows in the deviance
            first, across = first + borders[:, -1], borders[:, :p] * slopes[:, None]
            curvature = (borders[:, p] - second) * slopes**2 - first * bends
            usable = np.isfinite(plain.sum(axis=(1, 2)) + across.sum(axis=1))
            solved = np.zeros_like(across)
            inverses = np.linalg.pinv(plain[usable, :p, :p], hermitian=True)
            solved[usable] = np.einsum("uij,uj->ui", inverses, across[usable])
            # The profile in t need not be concave, so it is given a curvature that bounds the step.
            taken = (solved * across).sum(axis=1)
            rise = first * slopes - (solved * plain[:, :p, p]).sum(axis=1)
            curvature = taken + np.maximum(np.abs(curvature - taken), np.abs(rise) / LONGEST_STEP)
        grams = np.zeros((len(t), p + 2, p + 2))
        grams[:, :p, :p], grams[:, :p, -1] = plain[:, :p, :p], plain[:, :p, p]
        grams[:, p, :p] = grams[:, :p, p] = across
        grams[:, p, p], grams[:, p, -1] = curvature, first * slopes
        return deviances - 2 * saturated, grams

    def maximise(self, skipped: Members | None, job: Job) -> tuple[Scored, Floats]:
        """Maximise without each unit, and return the coefficients' solution and the shapes."""
        p = self.data.rows.shape[1] - 1
        starts = np.zeros((1 if skipped is None else len(skipped), p + 1))
        starts[:, -1] = self.shape.start()
        best = score(self, starts, skipped, job, p)
        # With few rows, the limit and a finite shape can both be maxima.
        for shape in (np.inf, 1.0) if self.count <= FEW_ROWS * (p + 1) else ():
            starts[:, -1] = self.shape.coordinate(shape)
            other = score(self, starts, skipped, job, p)
            better = other.converged & (other.deviances < best.deviances - 1e-6)
            for ours, theirs in zip(vars(best).values(), vars(other).values(), strict=True):
                ours[better] = theirs[better]
        empty = self.shape.only_zeros(skipped)  # which a shape of 0 fits, whatever the means
        best.converged[empty], best.separated[empty] = False, True
        t = self.shape.settled(best.changes[:, -1])
        shapes, changes = self.shape.shapes(t), np.ascontiguousarray(best.changes[:, :-1])
        deviances = self.data.sums(changes, shapes, skipped, job, measure=False)[0]
        return replace(best, changes=changes, deviances=deviances), shapes
