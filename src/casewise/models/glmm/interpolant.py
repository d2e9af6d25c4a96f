"""A log-likelihood near its maximum, as a polynomial fitted to its exact gradient.

The points lie where the deletions move the fit, and at random around it. The fit's error is
measured at each point with that point left out. The degree rises until the largest error is within
the tolerance; failing that, the radius shrinks. Distances are in standard errors.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from casewise._types import Bools, Floats
from casewise.models.monomials import Monomials, monomials

TOLERANCE = 1e-7  # below the distance at which a search stops
MOST_TERMS = 1500
POINTS_PER_TERM = 2
LEFT_OUTSIDE = 3  # of the moves, so that a few wild ones do not set the radius
MARGIN = 1.2  # beyond a move's first step, which is all that is known of it
SHRINKINGS = 2


@dataclass(frozen=True, eq=False)
class Interpolant:
    centre: Floats
    scaling: Floats  # (point - centre) @ scaling is in the unit ball, where it serves
    terms: Monomials
    coefficients: Floats  # terms x parameters, of the gradient

    def covers(self, points: Floats) -> Bools:
        return np.asarray((((points - self.centre) @ self.scaling) ** 2).sum(axis=1) <= 1)

    def at(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the rise from the centre, which is the gradient's integral, and the gradient."""
        moves = points - self.centre
        powers = self.terms.at(moves @ self.scaling)
        means = (powers / (self.terms.degrees + 1)) @ self.coefficients
        return (means[:, : moves.shape[1]] * moves).sum(axis=1), powers @ self.coefficients


def interpolate(
    gradients_at: Callable[[Floats], Floats],
    centre: Floats,
    covariance: Floats,
    scores: Floats,
    most_points: int,
) -> Interpolant | None:
    """Fit the gradient where deletions with these `scores` would move the estimates.

    Any further columns of the gradients are fitted to the same tolerance, in their own units.
    Returns None if no polynomial would serve most of the deletions.
    """
    spread = np.linalg.cholesky(covariance)
    moves = -MARGIN * scores @ spread
    moves = moves[np.argsort(-np.linalg.norm(moves, axis=1), kind="stable")]
    lengths, slope = np.linalg.norm(moves, axis=1), gradients_at(centre[None])
    most = min(most_points // POINTS_PER_TERM, MOST_TERMS)
    radius, degree = float(lengths[LEFT_OUTSIDE]), 2
    for _ in range(SHRINKINGS + 1):
        if not radius > lengths[len(lengths) // 2] or math.comb(len(centre) + 2, 2) > most:
            break
        inside, changes = moves[lengths <= radius] / radius, slope[:0]
        while True:
            terms = monomials(len(centre), degree)
            points = ball_points(inside, POINTS_PER_TERM * len(terms.exponents))
            more = gradients_at(centre + radius * points[len(changes) :] @ spread.T) - slope
            changes = np.vstack([changes, more])
            coefficients, errors = _least_squares(terms.at(points)[:, 1:], changes)
            errors[:, : len(centre)] = errors[:, : len(centre)] @ spread
            error = float(np.linalg.norm(errors, axis=1).max())
            if error <= TOLERANCE:
                scaling = np.linalg.inv(spread).T / radius
                return Interpolant(centre, scaling, terms, np.vstack([slope, coefficients]))
            if not np.isfinite(error) or math.comb(len(centre) + degree + 1, degree + 1) > most:
                break
            degree += 1
        radius *= 0.8 * (TOLERANCE / error) ** (1 / (degree + 1))
    return None


def ball_points(moves: Floats, count: int) -> Floats:
    """Return points in the unit ball, of which every third is the next of the `moves`.

    A smaller count gives the first points of a larger one.
    """
    draws = np.random.default_rng(0).standard_normal((count, moves.shape[1]))
    lengths = np.sqrt((np.arange(1, count + 1) * (5**0.5 - 1) / 2) % 1)  # evenly spread
    points = draws * (lengths / np.linalg.norm(draws, axis=1))[:, None]
    points[::3][: len(moves)] = moves[: len(points[::3])]
    return np.asarray(points)


def _least_squares(design: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Return the coefficients, and each row's error in the fit to the others."""
    q, r = linalg.qr(design, mode="economic")
    along = q.T @ values
    errors = (values - q @ along) / np.maximum(1 - (q**2).sum(axis=1), 1e-12)[:, None]
    return linalg.solve_triangular(r, along, check_finite=False), errors
