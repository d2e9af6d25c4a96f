"""Newton's method with step halving, on many sets of rows at once."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from casewise._grouping import Members
from casewise._runtime import Job
from casewise._types import Bools, Floats

MAX_STEPS = 200
# Thresholds for the decrement: the squared distance to the optimum, in standard errors.
SETTLED, NEAR, CREEPING = 1e-20, 1e-6, 1e-9


class Likelihood(Protocol):
    """The traits of a response's law that tell Newton's method when to stop. `Family` has them."""

    @property
    def canonical(self) -> bool:
        """Whether the expected information is also the observed one."""

    @property
    def known_dispersion(self) -> bool: ...

    @property
    def quasi(self) -> bool:
        """Whether the deviance has the response's units."""

    @property
    def counts(self) -> bool:
        """Whether the response is discrete, so that a coefficient can run off to infinity."""


class Scorable(Protocol):
    """Rows whose deviance can be evaluated at many points, each without some of the rows."""

    @property
    def family(self) -> Likelihood: ...

    @property
    def count(self) -> int: ...

    def evaluate(
        self,
        changes: Floats,
        skipped: Members | None,
        job: Job,
        measure: bool = True,
        newton: bool = False,
    ) -> tuple[Floats, Floats]:
        """Return each deviance, and if asked to `measure`, each matrix [information, score]."""


@dataclass(frozen=True, eq=False)
class Scored:
    """The point at which Newton's method stopped on each problem, and why it stopped."""

    changes: Floats
    deviances: Floats
    converged: Bools
    separated: Bools
    sizes: Floats  # the scale of one row's deviance

    def usable(self) -> bool:
        """Tell whether the first problem's fit can be diagnosed.

        If only some rows are separated, the diagnostics of the others are near their limit.
        """
        some = self.deviances[0] > 1e-4 * self.sizes[0]
        return bool(self.converged[0] or (self.separated[0] and some))


def score(
    data: Scorable,
    starts: Floats,
    skipped: Members | None,
    job: Job,
    rank: int | None = None,
    from_infinite: bool = False,
) -> Scored:
    """Minimise the deviance from each start, with problem k leaving out the rows of unit k.

    The first `rank` entries of a point are coefficients, which separation can send to infinity.
    A start that is `from_infinite` has such an estimate, and its huge error makes steps look short.
    """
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
            long = from_infinite | ((steps[:, :rank] ** 2).sum(axis=1) > 1e-4)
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


def halve_step(
    deviance_at: Callable[[Floats], float],
    start: Floats,
    step: Floats,
    limit: float,
    tries: int,
    too_long: float = 1.0,
) -> tuple[float, float]:
    """Halve a step until the deviance is within `limit`. Return its last share and deviance.

    The first try is the step divided by `too_long`.
    """
    for share in 0.5 ** np.arange(tries) / too_long:
        if (deviance := deviance_at(start + share * step)) <= limit:
            break
    return share, deviance


def _newton(grams: Floats) -> tuple[Floats, Floats]:
    """Return each Newton step and its decrement, with tiny eigenvalues raised to a floor."""
    information, gradient = grams[:, :-1, :-1], grams[:, :-1, -1]
    usable = np.asarray(np.isfinite(grams).all(axis=(1, 2)))
    values, axes = np.linalg.eigh(np.where(usable[:, None, None], information, 0.0))
    along = np.einsum("ui,uij->uj", np.where(usable[:, None], gradient, np.nan), axes)
    lengths = along / np.maximum(values, 1e-16 * values[:, -1:] + 1e-300)
    return np.einsum("uij,uj->ui", axes, lengths), (along * lengths).sum(axis=1)
