"""The rows of a generalised linear model, as Newton's method evaluates them."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from casewise._grouping import Members
from casewise._kernels.families import glm as kernel
from casewise._runtime import Job, chunks, fixed_parts
from casewise._stored import Stored
from casewise._types import Floats
from casewise.core.family import Family

WEIGHTLESS = 1e100  # the scale of a row that keeps its design only to be read again


@dataclass(frozen=True, eq=False)
class GlmData(Stored, tag="glm data"):
    """The design is scales[:, None] * rows[:, :-1], and a change is counted from `eta`."""

    family: Family
    rows: Floats
    scales: Floats
    y: Floats
    prior: Floats
    eta: Floats
    _shapes: ClassVar = {"rows": "n p+1", "scales": "n", "y": "n", "prior": "n", "eta": "n"}

    def __post_init__(self) -> None:
        """Leave the arrays writable, as the fit updates them in place."""

    @property
    def count(self) -> int:
        return len(self.y)

    def evaluate(
        self,
        changes: Floats,
        skipped: Members | None,
        job: Job,
        measure: bool = True,
        newton: bool = False,
    ) -> tuple[Floats, Floats]:
        """Return each change's deviance, and the Gram matrix of the weighted [design, residual]."""
        return self.sums(changes, None, skipped, job, measure, newton)[:2]

    def sums(
        self,
        changes: Floats,
        shapes: Floats | None,
        skipped: Members | None,
        job: Job,
        measure: bool = True,
        newton: bool = False,
    ) -> tuple[Floats, Floats, Floats]:
        """Evaluate with any shape for each change, and add the borders of `kernel.evaluate`."""
        (n, width), count = self.rows.shape, len(changes)
        skipped = skipped or Members(np.zeros(0, np.intp), np.zeros(count + 1, np.intp))
        parts = min(fixed_parts(n, 2000, width**2), 16)
        deviances = np.zeros((count, parts))
        grams = np.zeros((count, parts, width, width)) if measure else None
        borders = np.zeros((count, parts, (width + 1) * (shapes is not None)))
        for batch in job.batches("fitting", n, count * (40 + width * (2 + width / 10))):
            kernel.evaluate(
                self.family.codes, self.rows[batch], self.scales[batch], self.y[batch],
                self.prior[batch], self.eta[batch], changes, skipped.rows - batch.start,
                skipped.offsets, newton, grams, deviances, job.threads, shapes, borders,
            )  # fmt: skip
        with np.errstate(all="ignore"):  # an impossible mean shows in the deviance
            total = np.zeros(0) if grams is None else grams.sum(axis=1)
            return deviances.sum(axis=1), total, borders.sum(axis=1)

    def move(self, change: Floats, job: Job) -> None:
        """Move eta in place, and make `rows` the weighted [design, residual] there."""
        for batch in job.batches("fitting", self.count, 40.0 + 3 * len(change)):
            kernel.settle(
                self.family.codes, self.rows[batch], self.scales[batch], self.y[batch],
                self.prior[batch], self.eta[batch], change, job.threads,
            )  # fmt: skip

    def hold(self, change: Floats, job: Job) -> None:
        """Move rows that are not in the fit. One with an impossible mean gets next to no weight."""
        eta = self.eta + self.scales * (self.rows[:, :-1] @ change)
        with np.errstate(invalid="ignore"):
            impossible = ~np.isfinite(kernel.moments(self.family.codes, self.y, eta).sum(axis=0))
        design = self.rows[impossible, :-1] * self.scales[impossible, None]
        self.move(change, job)
        self.rows[impossible, :-1], self.rows[impossible, -1] = design / WEIGHTLESS, 0.0
        self.scales[impossible] = WEIGHTLESS

    def rounding(self) -> float:
        """Return the length of Pearson residuals below which the fit is perfect."""
        power = {"gaussian": 2, "gamma": 0, "inverse_gaussian": -1}.get(self.family.name, 1)
        sums = (self.prior[rows] @ self.y[rows] ** power for rows in chunks(self.count))
        return 1e-12 * float(np.sqrt(sum(sums)))
