"""Local influence from its definition: perturb the likelihood, and maximise it again.

`loglik(theta, w)` is the perturbed log-likelihood, with w = 0 for no perturbation.
"""

from collections.abc import Callable, Sequence

import numpy as np

from casewise._types import Floats
from casewise.reference.generalised import derivatives, gradient

Loglik = Callable[[Floats, Floats], float]


def _newton(value: Callable[[Floats], float], point: Floats) -> Floats:
    """Maximise by Newton's method, from so near the maximum that one Hessian serves every step."""
    information = derivatives(value, point)[1]
    for _ in range(4 if len(point) else 0):
        point = point + np.linalg.solve(information, gradient(value, point))
    return point


def displacement(loglik: Loglik, theta: Floats, w: Floats, interest: Sequence[int]) -> float:
    """Return the likelihood displacement at w, with the other parameters profiled out."""
    moved = _newton(lambda point: loglik(point, w), theta)
    others = np.delete(np.arange(len(theta)), interest)

    def profile(values: Floats) -> float:
        point = moved.copy()
        point[others] = values
        return loglik(point, 0 * w)

    return 2 * (loglik(theta, 0 * w) - profile(_newton(profile, moved[others])))


def curvature(loglik: Loglik, theta: Floats, step: Floats, interest: Sequence[int]) -> float:
    """Return the displacement's second derivative along a short step, by differences."""
    theta = _newton(lambda point: loglik(point, 0 * step), theta)
    both = sum(displacement(loglik, theta, side * step, interest) for side in (-1, 1))
    return both / float((step**2).sum())


def slope(loglik: Loglik, theta: Floats, step: Floats) -> float:
    """Return twice the maximised log-likelihood's slope along a short step, by differences."""

    def best(w: Floats) -> float:
        return loglik(_newton(lambda point: loglik(point, w), theta), w)

    return (best(step) - best(-step)) / float(np.linalg.norm(step))
