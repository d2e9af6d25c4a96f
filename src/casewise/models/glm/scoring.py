"""Newton's method for a generalised linear model, on many sets of rows at once."""

from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np

from casewise._grouping import Members
from casewise._kernels.families import glm as kernel
from casewise._runtime import Job, chunks, fixed_parts
from casewise._stored import Stored
from casewise._types import Bools, Floats
from casewise.core.family import Family

MAX_STEPS = 200
WEIGHTLESS = 1e100  # the scale of a row that keeps its design only to be read again
# Of the decrement, which is the squared distance to the optimum in standard errors.
SETTLED, NEAR, CREEPING = 1e-20, 1e-6, 1e-9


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
        """Not frozen yet: the fit settles it in place."""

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
        """At each change: the deviance, and the Gram matrix of the weighted [design, residual]."""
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
        """With a shape for each change, also the borders of `kernel.evaluate`."""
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
        """In place. `rows` become the weighted [design, residual] there."""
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
        """Pearson residuals no longer than this are those of a perfect fit."""
        power = {"gaussian": 2, "gamma": 0, "inverse_gaussian": -1}.get(self.family.name, 1)
        sums = (self.prior[rows] @ self.y[rows] ** power for rows in chunks(self.count))
        return 1e-12 * float(np.sqrt(sum(sums)))


class Scorable(Protocol):
    """What Newton's method needs of `GlmData`."""

    @property
    def family(self) -> Family: ...

    @property
    def count(self) -> int: ...

    def evaluate(
        self,
        changes: Floats,
        skipped: Members | None,
        job: Job,
        measure: bool = True,
        newton: bool = False,
    ) -> tuple[Floats, Floats]: ...


@dataclass(frozen=True, eq=False)
class Scored:
    changes: Floats
    deviances: Floats
    converged: Bools
    separated: Bools
    sizes: Floats  # of a row's deviance

    def usable(self) -> bool:
        """Where only some rows are separated, the others' diagnostics are near their limit."""
        some = self.deviances[0] > 1e-4 * self.sizes[0]
        return bool(self.converged[0] or (self.separated[0] and some))


def score(
    data: Scorable, starts: Floats, skipped: Members | None, job: Job, rank: int | None = None
) -> Scored:
    """The first `rank` entries of a point are coefficients."""
    # Under another link, Fisher scoring is slow, and can circle the optimum for ever.
    count, newton = len(starts), not data.family.canonical
    changes = starts.copy()
    deviances, grams = data.evaluate(changes, skipped, job, newton=newton)
    converged, separated = np.zeros((2, count), bool)
    history = np.full((2, count), np.inf)
    active = np.flatnonzero(np.isfinite(deviances))
    shares = np.ones(count)
    # A quasi family's deviance has the response's units.
    sizes = deviances / data.count if data.family.quasi else np.ones(count)
    for _ in range(MAX_STEPS):
        if not len(active):
            break
        steps, decrement = _newton(grams[active])
        unit = 1.0 if data.family.known_dispersion else deviances[active] / data.count
        unit = np.maximum(unit, 1e-8 * sizes[active] if data.family.quasi else 0).clip(1e-25)
        before, earlier = history[:, active]
        with np.errstate(all="ignore"):
            rate = np.where(np.isinf(before), 1.0, np.minimum(decrement / before, 1.0))
            long = (steps[:, :rank] ** 2).sum(axis=1) > 1e-4
        # Under separation each step gains a fixed share of what is left, and stays long.
        creeping = (decrement < CREEPING * sizes[active]) & (rate > 0.1) & (before > 0.1 * earlier)
        apart = creeping & long & data.family.counts
        stalled = (decrement >= before) & (decrement < 1e-12 * unit)
        done = ~apart & ((decrement * rate <= SETTLED * unit) | stalled | (decrement == 0))
        changes[active[done]] += steps[done]
        converged[active[done]], separated[active[apart]] = True, True
        going = ~(done | apart) & np.isfinite(decrement) & (shares[active] > 1e-12)
        near = (decrement < NEAR * unit)[going]
        active, steps, decrement = active[going], steps[going], decrement[going]
        if not len(active):
            break
        trials = changes[active] + shares[active, None] * steps
        tried, tried_grams = data.evaluate(
            trials, skipped and skipped.take(active), job, newton=newton
        )
        better = np.isfinite(tried) & (near | (tried < deviances[active]))
        moved = active[better]
        changes[moved], deviances[moved], grams[moved] = (
            trials[better],
            tried[better],
            tried_grams[better],
        )
        history[:, moved] = decrement[better], history[0, moved]
        shares[active] = np.where(better, 1.0, shares[active] / 2)
    return Scored(changes, deviances, converged, separated, sizes)


def _newton(grams: Floats) -> tuple[Floats, Floats]:
    information, gradient = grams[:, :-1, :-1], grams[:, :-1, -1]
    usable = np.asarray(np.isfinite(grams).all(axis=(1, 2)))
    values, axes = np.linalg.eigh(np.where(usable[:, None, None], information, 0.0))
    along = np.einsum("ui,uij->uj", np.where(usable[:, None], gradient, np.nan), axes)
    lengths = along / np.maximum(values, 1e-16 * values[:, -1:] + 1e-300)
    return np.einsum("uij,uj->ui", axes, lengths), (along * lengths).sum(axis=1)
