"""The maximum of a generalised linear mixed model's likelihood."""

from dataclasses import dataclass, replace

import numpy as np

from casewise._runtime import Job
from casewise._stored import Stored
from casewise._types import Floats
from casewise.core.triangles import invert_lower
from casewise.models.glmm.likelihood import RUNAWAY, GlmmData, Likelihood, lower_places

ZERO_SD = 1e-5  # on the scale of the linear predictor
UNMOVED = 1e-12  # a smaller move of the point leaves the information as it is
# The gradient in a root vanishes at zero, so no search starts there.
LEAST_START = 0.2


@dataclass(frozen=True, eq=False)
class GlmmSolution(Stored, tag="glmm optimum"):
    data: GlmmData  # settled: the change is zero, and x has the identity for its information
    point: Floats
    modes: Floats
    information: Floats  # of all parameters
    value: float  # the log-likelihood less the saturated model's, but for a free shape's part
    converged: bool

    def information_along(self, directions: Floats) -> Floats | None:
        """Return the information with these directions as the coefficients, to start a refit.

        The result is None if a refit would not start at this point.
        """
        if not self.converged or np.abs(self.root.diagonal()).min() < LEAST_START / 10:
            return None
        (p, rank), count = directions.shape, len(self.point)
        turn = np.eye(count, count - p + rank, rank - p)
        turn[:p], turn[:p, :rank] = 0.0, directions
        return np.asarray(turn.T @ self.information @ turn)

    @property
    def root(self) -> Floats:
        return np.asarray(self.data.roots(self.point[None])[0])


def maximise(
    data: GlmmData,
    root: Floats,
    job: Job,
    modes: Floats | None = None,
    information: Floats | None = None,
) -> tuple[GlmmSolution, Floats, Floats]:
    """Return the optimum, the coefficients' change, and their information's bordered factor.

    The search starts from any `modes` and `information` of a fit to nearly the same rows.
    """
    p, q = data.x.shape[1], len(root)
    modes = np.zeros((len(data.members), q)) if modes is None else modes
    likelihood = Likelihood(data, modes, None, job)
    points, only = starting_points(data, root, 1), np.zeros(1, np.intp)
    count, cold = points.shape[1], information is None
    if information is None:
        information = likelihood.information(points, only, count, central=False)[0]
    points, values, converged = likelihood.maximise(points, information)
    # BFGS can stop on a poor guess at the information, so the true one has the last word.
    for _ in range(1 if cold else 2):
        information = likelihood.information(points, only, count, central=True)[0]
        reached = points
        points, values, converged = likelihood.maximise(points, information)
        if np.array_equal(points, reached):
            break
    entries = points[0, p : p + q * (q + 1) // 2]
    entries[np.abs(entries) < ZERO_SD] = 0.0
    if data.shape is not None:
        points[:, -1] = data.shape.settled(points[:, -1])
        data = replace(data, family=data.shape.family_at(points[0, -1]))
    if np.abs(points - reached).max() > UNMOVED:
        information = likelihood.information(points, only, count, central=True)[0]
    bounded = np.isfinite(information).all() and (
        np.linalg.eigvalsh(information[:p, :p])[0] > RUNAWAY**-2
    )
    lower, turn = np.eye(p + 1), np.eye(points.shape[1])
    if bounded:
        lower[:p, :p] = np.linalg.cholesky(information[:p, :p])
    turn[:p, :p] = invert_lower(lower[:p, :p])
    change = points[0, :p].copy()
    points[0, :p] = 0.0
    settled = replace(data, x=data.x @ turn[:p, :p].T, eta=data.eta + data.x @ change)
    optimum = GlmmSolution(
        settled, points[0], likelihood.modes, turn @ information @ turn.T, float(values[0]),
        bool(converged[0] and bounded),
    )  # fmt: skip
    return optimum, change, lower


def starting_points(data: GlmmData, root: Floats, count: int) -> Floats:
    lifted = root.copy()
    small = np.flatnonzero(np.abs(np.diag(root)) < LEAST_START / 10)
    lifted[small, small] = LEAST_START
    shape = [] if data.shape is None else [data.shape.start()]
    start = np.concatenate([np.zeros(data.x.shape[1]), lifted.take(lower_places(len(root))), shape])
    return start[None].repeat(count, axis=0)
