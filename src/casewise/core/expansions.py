"""Evaluate a smooth function at many points near one, without paying its full cost at each."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from casewise._runtime import Job
from casewise._types import Floats

AFFORDABLE = 2e8  # rough nanoseconds for which every point is evaluated exactly
TOLERANCE = 1e-5  # of the expansion, as a share of the changes that it stands for
CHECKED = 16  # points in the first batch that is evaluated exactly
STEP = 3.0  # of a numerical derivative, in typical moves


@dataclass(frozen=True)
class Smooth:
    """A function of a vector. `values` takes a point in each row, and each costs `cost` ns."""

    values: Callable[[Floats], Floats]
    cost: float
    derivatives: Callable[[Floats], tuple[Floats, Floats]] | None = None  # gradient and Hessian

    def exactly(self, points: Floats, job: Job) -> Floats:
        values = np.empty(len(points))
        for batch in job.batches("evaluating the target", len(points), self.cost):
            values[batch] = self.values(points[batch])
        return values

    def near(self, point: Floats, moves: Floats, job: Job) -> Floats:
        """Return the value at `point` less each move.

        The function is expanded to second order once. It is then evaluated exactly, from the
        longest move down, until the expansion is right for a whole batch.
        """
        count, width = moves.shape
        to_expand = CHECKED + (width if self.derivatives else width * width)
        if count * self.cost <= AFFORDABLE or count <= 2 * to_expand or not moves.any():
            return self.exactly(point - moves, job)
        axes, along = _principal_axes(moves)
        value = float(self.values(point[None])[0])
        if self.derivatives is None:
            gradient, hessian = self._differenced(point, value, axes, job)
        else:
            gradient, hessian = self.derivatives(point)
            gradient, hessian = axes @ gradient, axes @ hessian @ axes.T
        values = value - along @ gradient + np.einsum("ij,ij->i", along @ hessian, along) / 2
        order, size = np.argsort(-np.einsum("ij,ij->i", along, along)), CHECKED
        while len(chosen := order[:size]):
            exact = self.exactly(point - moves[chosen], job)
            allowed = TOLERANCE * np.abs(exact - value).mean() + 1e-10 * abs(value)
            is_right = (np.abs(values[chosen] - exact) <= allowed).all()
            values[chosen], order, size = exact, order[size:], 2 * size
            if is_right:
                break
        return np.asarray(values)

    def _differenced(
        self, point: Floats, value: float, axes: Floats, job: Job
    ) -> tuple[Floats, Floats]:
        """Return the gradient and the Hessian along these axes, by central differences."""
        steps, (first, second) = STEP * axes, np.triu_indices(len(axes), 1)
        both = np.vstack([steps, steps[first] + steps[second]])
        above, below = self.exactly(point + both, job), self.exactly(point - both, job)
        alone, paired = np.split((above + below - 2 * value) / STEP**2, [len(axes)])
        hessian = np.diag(alone)
        hessian[first, second] = (paired - alone[first] - alone[second]) / 2
        hessian[second, first] = hessian[first, second]
        return (above - below)[: len(axes)] / (2 * STEP), hessian


def _principal_axes(moves: Floats) -> tuple[Floats, Floats]:
    """Return axes as long as a typical move along each, and the moves in terms of them."""
    sizes = np.abs(moves).max(axis=0)
    scaled = moves / np.where(sizes > 0, sizes, 1)
    squares, directions = np.linalg.eigh(scaled.T @ scaled / len(moves))
    lengths = np.sqrt(np.maximum(squares, 1e-14 * squares[-1]))
    return (directions * lengths).T * sizes, scaled @ (directions / lengths)
