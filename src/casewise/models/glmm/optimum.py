"""The maximum of a generalised linear mixed model's likelihood."""

from dataclasses import dataclass, replace

import numpy as np

from casewise._runtime import Job
from casewise._stored import Stored
from casewise._types import Floats
from casewise.core.triangles import invert_lower
from casewise.models.glmm.likelihood import RUNAWAY, GlmmData, Likelihood

ZERO_SD = 1e-5  # on the scale of the linear predictor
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

    @property
    def root(self) -> Floats:
        return np.asarray(self.data.roots(self.point[None])[0])


def maximise(data: GlmmData, root: Floats, job: Job) -> tuple[GlmmSolution, Floats, Floats]:
    """Return the optimum, the coefficients' change, and their information's bordered factor."""
    p, q = data.x.shape[1], len(root)
    likelihood = Likelihood(data, np.zeros((len(data.members), q)), None, job)
    points, only = starting_points(data, root, 1), np.zeros(1, np.intp)
    for _ in range(2):  # again with the true information, as BFGS can stop on a poor guess
        likelihood.at(points, only, keep_modes=True)
        guess = likelihood.information(points, only, points.shape[1], central=False)[0]
        points, values, converged = likelihood.maximise(points, guess)
    entries = points[0, p : p + q * (q + 1) // 2]
    entries[np.abs(entries) < ZERO_SD] = 0.0
    if data.shape is not None:
        points[:, -1] = data.shape.settled(points[:, -1])
        data = replace(data, family=data.shape.family_at(points[0, -1]))
    information = likelihood.information(points, only, points.shape[1], central=True)[0]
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
    start = np.concatenate([np.zeros(data.x.shape[1]), lifted[np.tril_indices(len(root))], shape])
    return np.tile(start, (count, 1))
