"""Settling on a root, in axes along which its sandwich covariance is the identity."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from casewise._runtime import Job
from casewise._stored import Stored
from casewise._types import Bools, Floats
from casewise.core.triangles import triangle
from casewise.models.own_equations.function import RowFunction, Stencil
from casewise.models.own_equations.search import Found, best_multiple, difference_error

SPACING = 1e-3  # of the differences, in standard errors
CHECKED = 2000  # rows, on which differences are compared
MOST_ROUNDS, MOST_CHORDS = 25, 12
SETTLED, ROUNDING = 1e-8, 1e-4  # moves in standard errors: the second is for one that cannot shrink
NO_SPREAD = 1e-9  # of a combination of the parameters, relative to their own errors
STAND_IN = 1e-5  # stands for that spread in the model's coordinates, which need full rank


@dataclass(frozen=True, eq=False)
class Solution(Stored, tag="equations solution"):
    """A root, at which the equations times `left` have the identity for Jacobian along `axes`.

    That is their meat too, except on the `flat` axes, where it is 0. An equation that defines one
    parameter by others, such as mu1 - mu0 - effect, makes such an axis.
    """

    theta: Floats
    axes: Floats
    left: Floats
    flat: Bools
    spacing: float
    rotation: Floats  # from the axes to the model's coordinates
    _shapes: ClassVar = {"theta": "p", "axes": "p q", "left": "p q", "flat": "q", "rotation": "q q"}

    @property
    def spreads(self) -> Floats:
        return np.where(self.flat, STAND_IN, 1.0)

    @cached_property
    def to_model(self) -> Floats:
        return self.rotation / self.spreads

    @cached_property
    def from_model(self) -> Floats:
        return np.asarray((self.rotation * self.spreads).T)

    @cached_property
    def stencil(self) -> Stencil:
        return Stencil.of(self.theta, self.axes, self.spacing)

    def at(self, point: Floats) -> Stencil:
        return Stencil.of(self.theta + self.axes @ point, self.axes, self.spacing)

    @property
    def errors(self) -> Floats:
        return np.asarray(np.hypot.reduce(self.axes[:, ~self.flat], axis=1, initial=0))

    @classmethod
    def near(cls, found: Found) -> "Solution":
        """Return a first guess, whose axes are the parameters themselves."""
        p = len(found.theta)
        axes = np.diag(found.steps / SPACING)
        return cls(found.theta, axes, np.eye(p), np.zeros(p, bool), SPACING, np.eye(p))


def settle(rows: RowFunction, guess: Solution, job: Job) -> Solution | None:
    """Take Newton's steps, and new axes after each Jacobian, until neither changes.

    Differences along such axes keep their precision however correlated the parameters are.
    """
    for done in range(MOST_ROUNDS):
        job.report("fitting", 1 - 0.5**done)
        jacobian = guess.left.T @ rows.total_jacobian(guess.stencil)
        try:
            left: Floats = np.asarray(np.linalg.solve(jacobian, guess.left.T).T)
            theta, moved, remaining = _chord_steps(rows, guess.theta, guess.axes, left)
            if not np.isfinite(remaining):
                return None
            turn, flat = _whitening(rows.meat_root(theta) @ left, guess.axes, theta)
            left = np.asarray(np.linalg.solve(turn, left.T).T)
            lengths = np.linalg.svd(turn, compute_uv=False)
        except np.linalg.LinAlgError:
            return None
        guess = replace(guess, theta=theta, axes=guess.axes @ turn, left=left, flat=flat)
        is_still = max(moved, remaining) < SETTLED or moved / 10 < remaining < ROUNDING
        is_scaled = lengths[0] < 2 and lengths[-1] > 0.5
        if is_still and is_scaled:
            return guess
        if done and not is_scaled:
            guess = with_spacing(rows, guess)[0]
    return None


def with_spacing(rows: RowFunction, solution: Solution) -> tuple[Solution, float]:
    """Choose the spacing that suits the worst axis, and give the differences' relative error."""
    rows, theta = rows.thinned(CHECKED), solution.theta
    if not len(steps := solution.spacing * solution.axes.T[~solution.flat]):
        return solution, np.nan
    errors = [difference_error(rows, theta, step, solution.left) for step in steps]
    worst = steps[np.argmax(np.nan_to_num(errors))]
    multiple, error = best_multiple(rows, theta, worst, solution.left, 2)
    spacing = float(np.clip(multiple * solution.spacing, 1e-8, 0.1))
    return replace(solution, spacing=spacing), error


def _chord_steps(
    rows: RowFunction, theta: Floats, axes: Floats, left: Floats
) -> tuple[Floats, float, float]:
    """Step with one Jacobian while that converges. Returns the way gone, and the way still left."""
    step, moved, share = rows.total(theta) @ left, 0.0, 1.0
    for _ in range(MOST_CHORDS):
        length, trial = float(np.linalg.norm(step)), theta + share * axes @ step
        if length < 1e-12:
            break
        after = rows.total(trial) @ left
        if not np.linalg.norm(after) < (1 - share / 4) * length:
            if moved or length < ROUNDING:
                break
            share /= 3
            continue
        theta, step, moved = trial, after, moved + share * length
        if np.linalg.norm(after) > 0.3 * length or length < SETTLED:
            break
    remaining = float(np.linalg.norm(step))
    return theta, moved, remaining if moved or remaining < ROUNDING else np.inf


def _whitening(root: Floats, axes: Floats, theta: Floats) -> tuple[Floats, Bools]:
    """Return the change of axes after which root' root is the identity, but for flat axes."""
    errors = np.hypot.reduce(root @ axes.T, axis=0)
    fixed = errors <= 1e-14 * np.abs(theta)
    errors[fixed] = np.hypot.reduce(axes[fixed], axis=1).clip(1e-300)
    upper = triangle(axes / errors[:, None])
    _, spreads, directions = np.linalg.svd(root @ upper.T)
    flat = spreads < NO_SPREAD
    return np.linalg.solve(upper, directions.T * np.where(flat, 1.0, spreads)), flat
