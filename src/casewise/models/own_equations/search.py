"""The search for a root from a poor start, for parameters on any scales."""

from typing import NamedTuple

import numpy as np

from casewise._runtime import Job
from casewise._types import Floats
from casewise.models.own_equations.function import RowFunction, Stencil

SAMPLE = 10_000  # rows, on which a search of more is tried first
FIRST_STEP = 1e-6  # of a difference, relative to the parameter
BENT = 1e-4  # a second difference above this share of the first calls for another step
PRECISE, ROUGH = 1e-7, 0.05  # relative errors of a difference
NEAR = 1e-4  # standard errors from the root, where `solution` takes over
VANISHED, EXPLODED = 1e-30, 1e12  # changes in the size of the equations, as a parameter runs off
MOST_FLAT = 30  # steps at which some parameter changes nothing
STUCK = 1e-3  # of a difference's step: so short a move is blocked by a jump or a pole
CONTRACTION = 0.5  # a move is accepted if its own correction is at most this share of it


class Found(NamedTuple):
    theta: Floats
    steps: Floats  # that suit a difference in each parameter there
    reached: bool
    is_saddle: bool = False  # whether the equations are a gradient, and this is no optimum


def difference_error(rows: RowFunction, theta: Floats, step: Floats, weights: Floats) -> float:
    """Compare the rows' differences over this step and a quarter of it. NaN if both are 0."""
    long, short = (
        (rows.values(theta + step / k) - rows.values(theta - step / k)) @ weights * k
        for k in (1, 4)
    )
    if not (long.any() or short.any()):
        return np.nan
    return float(np.nan_to_num(np.linalg.norm(long - short) / np.linalg.norm(long), nan=np.inf))


def best_multiple(
    rows: RowFunction, theta: Floats, step: Floats, weights: Floats, reach: int
) -> tuple[float, float]:
    """Return the power of 10 by which a step gives the most precise differences, and that error.

    The error is NaN if no step changes the equations.
    """
    best = 1.0, np.nan
    for power in sorted(range(-reach, reach + 1), key=abs):
        error = difference_error(rows, theta, 10.0**power * step, weights)
        if error < best[1] or (np.isnan(best[1]) and np.isfinite(error)):
            best = 10.0**power, error
        if error < PRECISE:
            break
    return best


def equation_weights(values: Floats) -> Floats:
    """Return the matrix that gives every equation the same size, but drops any that is constant."""
    sizes = np.abs(values - values[0]).max(axis=0)
    return np.diag(1 / np.where(sizes > 0, sizes, np.inf if sizes.any() else 1.0))


def tune_steps(rows: RowFunction, theta: Floats, steps: Floats) -> None:
    """Replace each step that is too long or too short for a difference."""
    values = rows.values(theta)
    weights = equation_weights(values)
    np.maximum(steps, 1e-12 * np.abs(theta), out=steps)
    for place, step in enumerate(np.diag(steps)):
        above, below = rows.values(theta + step), rows.values(theta - step)
        change = np.linalg.norm((above - below) @ weights)
        if not np.linalg.norm((above + below - 2 * values) @ weights) < BENT * change:
            multiple, error = best_multiple(rows, theta, step, weights, 10)
            steps[place] *= multiple if error < ROUGH else 1.0


def first_steps(theta: Floats) -> Floats:
    return FIRST_STEP * np.where(theta == 0, 1.0, np.abs(theta))


def equilibrated(jacobian: Floats) -> tuple[Floats, Floats]:
    """Return factors for the rows and the columns, after which the largest entry of each is 1."""
    sizes, factors = np.abs(jacobian), np.ones((2, len(jacobian)))
    for _ in range(10):
        scaled = sizes * np.outer(*factors)
        largest = np.array([scaled.max(axis=1), scaled.max(axis=0)])
        factors /= np.sqrt(np.where(largest > 0, largest, 1))
    return factors[0], factors[1]


def _follow(rows: RowFunction, start: Floats, signs: Floats | None, job: Job) -> Found:
    """Take damped Newton steps, or with `signs`, implicit steps of the flow d theta = signs * sums.

    For least squares or a likelihood, that flow is Levenberg and Marquardt's method, which cannot
    be drawn to a saddle. The length of the equations would be no guide: it falls as well where the
    model goes flat. So a move is judged by how nearly linear the equations were along it.
    """
    theta, steps, p = start, first_steps(start), len(start)
    total, damping, memory, flat_rounds = rows.total(theta), 0.0, np.zeros(p), 0
    first_sizes: Floats | None = None
    few = rows.thinned(SAMPLE)
    for _ in range(min(max(1_000_000 // len(rows), 100), 1000)):
        job.report("fitting", 0.0)
        tune_steps(few, theta, steps)
        # The Jacobian and the moves are per step of the differences.
        jacobian = rows.total_jacobian(Stencil.of(theta, np.diag(steps), 1.0))
        flat_rounds += not jacobian.any(axis=0).all()
        if not np.isfinite(jacobian).all() or flat_rounds > MOST_FLAT:
            break
        down, across = equilibrated(jacobian)
        inverse = across[:, None] * np.linalg.pinv(jacobian * np.outer(down, across), 1e-13) * down
        root = rows.meat_root(theta)
        sizes = np.hypot.reduce(root, axis=0)
        first_sizes = sizes if first_sizes is None else first_sizes
        vanishing = (sizes > 0) & (sizes < VANISHED * np.minimum(first_sizes, 1))
        if vanishing.any() or sizes.max() > EXPLODED * first_sizes.max():
            break
        near = NEAR * np.hypot.reduce(root @ inverse.T, axis=0) + 1e-12 * np.abs(theta) / steps
        # Where the equations are flat, no move is called for, though they are far from 0.
        small = np.abs(total) <= 0.01 * sizes + np.abs(jacobian) @ near
        if small.all() and (np.abs(inverse @ total) <= near).all():
            return Found(theta, steps, True, _is_saddle(jacobian / steps))
        least = 0.0
        if signs is not None:
            memory = np.maximum(np.abs(jacobian.diagonal() / steps), memory / 2)
            roots = np.sqrt(np.where(memory > 0, memory, memory.max() or 1.0))
            down, across = signs / roots, 1 / (roots * steps)
            if not np.isfinite(scaled := jacobian * np.outer(down, across)).all():
                break
            least = np.linalg.eigvals(scaled).real.min()
            damping = max(damping, -2 * least, 1e-13)
        for tries in range(60):  # noqa: B007
            share = 1.0 if signs is not None else 1 / (1 + damping)
            if signs is not None:
                inverse = across[:, None] * np.linalg.inv(scaled + damping * np.eye(p)) * down
            move = share * inverse @ total
            there = rows.total(theta + steps * move)
            missed = inverse @ (there - total + jacobian @ move)
            ratio = np.linalg.norm(missed / across) / np.linalg.norm(move / across)
            if ratio <= CONTRACTION:
                break
            damping = max(3 * damping, 1.0 if signs is None else abs(least) / 2)
        else:
            break
        if tries and np.abs(move).max() < STUCK:
            break
        theta, total = theta + steps * move, there
        damping /= 10 if ratio < CONTRACTION / 4 else 2
    return Found(theta, steps, False)


def _as_gradient(jacobian: Floats) -> Floats | None:
    """Return the Jacobian with a unit diagonal, or None if it is not symmetric."""
    roots = np.sqrt(np.abs(jacobian.diagonal()))
    if not (
        np.abs(jacobian - jacobian.T) <= 1e-3 * (np.outer(roots, roots) + np.abs(jacobian))
    ).all():
        return None
    return np.asarray(jacobian / np.outer(*[np.where(roots > 0, roots, 1)] * 2))


def _is_saddle(jacobian: Floats) -> bool:
    if (scaled := _as_gradient(jacobian)) is None:
        return False
    # Equations that share no parameter may have opposite signs, and be at no saddle.
    signs, values = np.sign(scaled.diagonal()), np.linalg.eigvalsh(scaled)
    if (np.abs(scaled)[signs[:, None] != signs] < 1e-6).all():
        return bool(np.linalg.eigvalsh(signs[:, None] * scaled)[0] < -1e-6)
    return bool(values[0] < -1e-6 and values[-1] > 1e-6)


def find_root(rows: RowFunction, start: Floats, job: Job) -> Found:
    """Try each way in turn. If none reaches a root, return where the first one stopped."""
    if len(rows) > 3 * SAMPLE:
        on_sample = find_root(rows.thinned(SAMPLE), start, job)
        if on_sample.reached and (found := _follow(rows, on_sample.theta, None, job)).reached:
            return found
    tune_steps(rows.take(slice(SAMPLE)), start, steps := first_steps(start))
    jacobian = rows.total_jacobian(Stencil.of(start, np.diag(steps), 1.0)) / steps
    own_signs = np.where(jacobian.diagonal() < 0, -1.0, 1.0)
    ways = [None, own_signs]
    if _as_gradient(jacobian) is not None:
        usual = np.full(len(start), 1.0 if own_signs.sum() >= 0 else -1.0)
        ways = [usual, -usual, None]
    ends = []
    for signs in ways:
        ends.append(_follow(rows, start, signs, job))
        if ends[-1].reached and not ends[-1].is_saddle:
            return ends[-1]
    return max(ends, key=lambda end: end.reached)
