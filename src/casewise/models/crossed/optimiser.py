"""Minimise many deviances at once, each over a block-diagonal covariance and some free parameters.

A step minimises a quadratic in the covariance itself, over the positive semi-definite matrices.
So a singular optimum is reached exactly, and a zero variance is no trap, as it is for a root. The
curvature is near the expected information, with a secant correction towards the observed.
"""

from dataclasses import dataclass, fields
from typing import NamedTuple, Protocol

import numpy as np

from casewise._runtime import Job
from casewise._types import Bools, Floats, Ints
from casewise.models.crossed.covariance import Blocks, constrained_minimum, gains_of, times

MOST_STEPS = 500
SETTLED = 1e-10  # of the fall in deviance that the last step is to give
# The derivatives are relative to the covariance, so they are taken this far inside the boundary,
# in units of a level's sampling variance.
FLOOR = 1e-8
LEAST_CURVATURE, STIFF, FLAT = 1e-6, 100.0, 1e-7
LONGEST_STEP, SECANT_STEP = 1e3, 0.5  # relative to a level's whole variance
RUNAWAY = 1e13
NUDGE = 1e-4


class Derivatives(NamedTuple):
    """A deviance's derivatives at the covariance root (I + E) root'.

    They are in the vector of E, and then in the free parameters.
    """

    values: Floats  # NaN where there is none
    noise: Floats  # their rounding error
    gradients: Floats
    curvatures: Floats  # the average information
    traces: Floats  # on E's diagonal the gradient is about traces - squares
    squares: Floats


class Criterion(Protocol):
    @property
    def blocks(self) -> Blocks: ...

    def derivatives(self, problems: Ints, roots: Floats, free: Floats) -> Derivatives: ...


@dataclass
class Iterates:
    """The searches' points.

    Each has a frame in which its information is near the identity. The covariance is frame X
    frame'.
    """

    points: Floats  # the vector of X, and the free parameters
    frames: Floats
    inverses: Floats
    floors: Floats
    values: Floats
    noise: Floats
    gradients: Floats
    curvatures: Floats

    def __getitem__(self, chosen: Ints | Bools) -> "Iterates":
        return Iterates(*(getattr(self, field.name)[chosen] for field in fields(self)))

    def __setitem__(self, chosen: Ints, other: "Iterates") -> None:
        for field in fields(self):
            getattr(self, field.name)[chosen] = getattr(other, field.name)


class Minima(NamedTuple):
    roots: Floats  # with a column of zeros for each dimension lost
    free: Floats
    converged: Bools


class Correction(NamedTuple):
    """What the curvature lacks of the Hessian, in one frame."""

    inverse: Floats
    matrix: Floats


def evaluated(
    criterion: Criterion, problems: Ints, covs: Floats, free: Floats, floors: Floats | float
) -> Iterates:
    blocks, m = criterion.blocks, len(criterion.blocks)
    variances, axes = blocks.eigh(covs)
    variances = np.maximum(variances, 0)
    lifted = np.maximum(variances, floors)
    slopes = criterion.derivatives(problems, axes * np.sqrt(lifted)[:, None], free)
    # A level's whole variance is that of its effect over this share.
    largest = 1e3 * (1 + variances.max(axis=1, keepdims=True))
    shares = np.fmin(np.fmax(slopes.traces / blocks.levels, lifted / largest), 1.0)
    stretch = 1 / np.sqrt(shares * np.sqrt(blocks.levels))
    by_entry, to_expected = np.ones((2, *slopes.gradients.shape))
    by_entry[:, :m] = stretch[:, blocks.i] * stretch[:, blocks.j]
    # The average information is the expected, times the modes' squares over their expectation.
    excess = slopes.squares / (shares * blocks.levels) + LEAST_CURVATURE
    to_expected[:, :m] = np.sqrt(2 / (excess[:, blocks.i] + excess[:, blocks.j]))
    both, lengths = by_entry * to_expected, np.sqrt(lifted) * stretch
    points = np.where(blocks.i == blocks.j, (variances / lengths**2)[:, blocks.i], 0.0)
    return Iterates(
        np.hstack([points, free]),
        axes * lengths[:, None],
        axes.mT / lengths[:, :, None],
        FLOOR * np.maximum(lifted * (1 / shares - 1), 1e-6)[:, blocks.first],
        slopes.values,
        slopes.noise,
        slopes.gradients * by_entry,
        slopes.curvatures * both[:, :, None] * both[:, None],
    )


def covariances(blocks: Blocks, frames: Floats, points: Floats) -> Floats:
    return np.asarray(frames @ blocks.matrix(points) @ frames.mT)


def minimise(
    criterion: Criterion,
    covs: Floats,
    free: Floats,
    job: Job,
    known: Correction | None = None,
    runs: int = 1,
) -> Minima:
    """Search from each covs[u] and free[u], and return the best of each of so many equal runs."""
    blocks, m, count = criterion.blocks, len(criterion.blocks), len(covs)
    now = evaluated(criterion, np.arange(count), covs, free, FLOOR)
    corrections = np.zeros_like(now.curvatures)
    active = np.flatnonzero(_is_finite(now))
    if known is not None:
        turn = blocks.congruence(known.inverse @ now.frames, free.shape[1])
        corrections = turn.mT @ known.matrix @ turn
    damping, converged = np.zeros(count), np.zeros(count, bool)
    reach = np.append(np.sqrt(blocks.levels[blocks.i]), np.full(free.shape[1], np.inf))
    for step in range(MOST_STEPS):
        if not len(active):
            break
        job.report("estimating the variances", step / (step + 5))
        old = now[active]
        gradients, hessians = _convex_model(blocks, old, corrections[active], damping[active])
        steps = constrained_minimum(blocks, old.points, gradients, hessians) - old.points
        lengths = (np.abs(steps) / reach).max(axis=1)
        steps, near = steps / np.maximum(lengths / LONGEST_STEP, 1)[:, None], lengths < SECANT_STEP
        gains = gains_of(steps, gradients, hessians)
        done = gains * (1 + damping[active]) < SETTLED + old.noise**2
        now.points[active[done]] += steps[done]
        converged[active[done]] = True
        if done.all():
            break
        active, old, gains, near = active[~done], old[~done], gains[~done], near[~done]
        moved = old.points + steps[~done]
        covs = covariances(blocks, old.frames, moved)
        new = evaluated(criterion, active, covs, moved[:, m:], old.floors)
        slack = old.noise + 100 * FLOOR
        share = np.where(_is_finite(new), (old.values - new.values + slack) / (gains + slack), -1)
        damping[active] = np.where(
            share > 0.25, damping[active] / 5, np.maximum(4 * damping[active], 0.2)
        )
        good = share > 0
        if good.any():
            chosen = active[good]
            now[chosen] = new = new[good]
            updated = _secant(blocks, old[good], new, corrections[chosen])
            corrections[chosen] = updated * near[good, None, None]
        active = active[(damping[active] < 1e8) & (covs.max(axis=(1, 2)) < RUNAWAY)]
    variances, axes = blocks.eigh(covariances(blocks, now.frames, now.points))
    lost = variances <= np.maximum(now.floors / 100, 1e-13 * variances[:, blocks.last])
    roots = axes * np.sqrt(np.where(lost, 0, variances))[:, None]
    # A later start must be better by more than rounding.
    values = np.nan_to_num(now.values, nan=np.inf) + 1e-3 * ~converged
    starts = count // runs
    best = (values.reshape(runs, starts) + 1e-6 * np.arange(starts)).argmin(axis=1)
    best += starts * np.arange(runs)
    return Minima(roots[best], now.points[best, m:], converged[best])


def _convex_model(
    blocks: Blocks, now: Iterates, corrections: Floats, damping: Floats
) -> tuple[Floats, Floats]:
    """Return gradients and positive definite Hessians, which near an optimum give Newton's step.

    On the boundary the true Hessian may be indefinite. So a variance that rests on zero is held
    there, and the price of turning the others' axes towards it moves into the curvature.
    """
    i, j, m, entries = blocks.i, blocks.j, len(blocks), np.arange(len(blocks))
    variances, gradients = now.points[:, :m][:, i == j], now.gradients.copy()
    resting = (variances < 1e-9) & (gradients[:, :m][:, i == j] > 0)
    # Rounding alone would drive a variance that the data do not identify, so it stays where it is.
    flat = (np.abs(np.einsum("uii->ui", now.curvatures)) < FLAT**2) & (np.abs(gradients) < FLAT)
    gradients[flat] = 0.0
    hessians = (now.curvatures + corrections) * ~(flat[:, :, None] | flat[:, None])
    np.einsum("uii->ui", hessians)[flat] = STIFF
    if resting.any():
        hessians[:, entries, entries] += STIFF * (resting[:, i] & resting[:, j])
        # A small variance turns so fast that no quadratic describes it.
        small = ~resting & (variances < 0.05)
        resting &= ~(small @ (blocks.first[:, None] == blocks.first))
        prices = 0.9 * blocks.matrix(gradients) * (resting[:, :, None] & resting[:, None])
        gradients[:, :m] -= blocks.vector(prices)
        turning = (i[:, None] == i) / np.where(variances < 1e-9, np.inf, variances)[:, i, None]
        hessians[:, :m, :m] += turning * prices[:, j][:, :, j]
    values, axes = np.linalg.eigh(hessians)
    values = np.maximum(np.abs(values), LEAST_CURVATURE) + damping[:, None]
    return gradients, axes * values[:, None] @ axes.mT


def _is_finite(iterates: Iterates) -> Bools:
    total = iterates.values + iterates.gradients.sum(axis=1) + iterates.curvatures.sum(axis=(1, 2))
    return np.asarray(np.isfinite(total))


def _between(blocks: Blocks, old: Iterates, new: Iterates) -> tuple[Floats, Floats, Floats]:
    """Return the map between two frames, and in the new one the step and the gradient's change."""
    m = len(blocks)
    turn = blocks.congruence(old.inverses @ new.frames, old.points.shape[1] - m)
    steps = new.points - old.points
    before = blocks.vector(covariances(blocks, new.inverses @ old.frames, old.points))
    steps[:, :m] = new.points[:, :m] - before
    return turn, steps, new.gradients - times(turn.mT, old.gradients)


def _secant(blocks: Blocks, old: Iterates, new: Iterates, corrections: Floats) -> Floats:
    """Apply the symmetric update of rank one, except where it would be unstable."""
    turn, steps, changes = _between(blocks, old, new)
    corrections = turn.mT @ corrections @ turn
    between = (new.curvatures + turn.mT @ old.curvatures @ turn) / 2
    misses = changes - times(between + corrections, steps)
    along = (misses * steps).sum(axis=1)
    stable = along**2 > 1e-3 * (misses**2).sum(axis=1) * (steps**2).sum(axis=1)
    scaled = misses / np.where(stable, along, np.inf)[:, None]
    return np.asarray(corrections + scaled[:, :, None] * misses[:, None])


def differences(criterion: Criterion, cov: Floats, free: Floats) -> tuple[Iterates, Floats]:
    """Evaluate problem 0 at one point, with its Hessian by differences of the gradient."""
    blocks, m, first = criterion.blocks, len(criterion.blocks), np.zeros(1, np.intp)
    here = evaluated(criterion, first, cov[None], free[None], FLOOR)
    count = here.points.shape[1]
    # Matrices of rank one, so that no nudge leaves the positive semi-definite.
    lines = np.eye(blocks.size)[blocks.i] + np.eye(blocks.size)[blocks.j]
    nudges = np.eye(count)
    nudges[:m, :m] = blocks.vector(lines[:, :, None] * lines[:, None]) / 2
    here.points[0, :m] = np.where(
        blocks.i == blocks.j,
        np.maximum(here.points[0, :m], FLOOR * (here.inverses[0] ** 2).sum(axis=1)[blocks.i]),
        0.0,
    )
    moved, same = here.points + NUDGE * nudges, here[np.zeros(count, np.intp)]
    covs = covariances(blocks, same.frames, moved)
    there = evaluated(criterion, first.repeat(count), covs, moved[:, m:], FLOOR)
    _, steps, changes = _between(blocks, there, same)
    hessian = np.linalg.solve(steps, changes)
    return here, (hessian + hessian.T) / 2


def correction_at(criterion: Criterion, cov: Floats, free: Floats) -> Correction:
    """Measure the correction at a full fit's optimum, so that refits start with its curvature."""
    here, hessian = differences(criterion, cov, free)
    return Correction(here.inverses[0], np.nan_to_num(hessian - here.curvatures[0]))
