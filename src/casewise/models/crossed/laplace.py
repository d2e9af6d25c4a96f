"""Laplace's approximation to a generalised linear mixed model with several terms.

As in lme4, the deviance is D + u'u + log det M at the modes u, where M = Z'WZ + I has the rows'
expected information W. A family with a shape has the observed, as in glmmTMB, wherever this says
expected.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import linalg

from casewise._kernels.families import glm
from casewise._types import Floats, Ints
from casewise.core.family import Family
from casewise.core.newton import halve_step
from casewise.core.triangles import EPS
from casewise.models.crossed.conditional import Conditional
from casewise.models.crossed.covariance import Blocks
from casewise.models.crossed.optimiser import Derivatives
from casewise.models.crossed.pattern import CrossedRows
from casewise.models.shape import LONGEST_STEP, ShapeLikelihood

X, ETA, Y, PRIOR = slice(-3), -3, -2, -1  # the columns; eta is without the random effects
MOST_STEPS = 100
ABSURD_DEVIANCE = 1e6  # for each row
# Newton's decrement must fall below these during the search, and for the fit that it ends at.
NEAR, SETTLED = 1e-13, 1e-20


class Laplace:
    """The approximation at the modes of `loaded` data. `start` guesses each row's random part."""

    def __init__(
        self,
        family: Family,
        data: CrossedRows,
        eta: Floats,
        start: Floats | None = None,
        tolerance: float = SETTLED,
    ) -> None:
        self.family, self.data, self.eta = family, data, eta
        self._move_to(np.zeros((data.pattern.firsts[-1], 1)))
        if start is None and not self.penalised < ABSURD_DEVIANCE * len(eta):
            # The means are impossible, or so high that Newton's method would only creep down.
            start = family.start(data.columns[:, Y], data.columns[:, PRIOR]) - eta
        if start is not None:
            at_zero = self.modes, self.penalised
            score, observed, *_ = self._terms(start)[1]
            pull = data.pattern.project(data.z, (score + observed * start)[:, None])
            if not self._move_to(self._weighted(observed).solve(pull)) < at_zero[1]:
                self._move_to(at_zero[0])
        self.converged = self._search(tolerance)

    def _terms(self, random: Floats) -> tuple[float, Floats]:
        columns = self.data.columns
        terms = glm.shaped_terms if self.family.shape else glm.working_terms
        return terms(self.family.codes, columns[:, Y], columns[:, PRIOR], self.eta + random)

    def _move_to(self, modes: Floats) -> float:
        """Take these modes, and return the penalised deviance there."""
        self.modes, self.random = modes, self.data.pattern.predict(self.data.z, modes)[:, 0]
        deviance, terms = self._terms(self.random)
        (self.score, self.observed, self.expected, self.slope), self.in_alpha = terms[:4], terms[4:]
        self.penalised = deviance + float(np.vdot(modes, modes))
        return self.penalised

    def _weighted(self, weights: Floats) -> Conditional:
        return Conditional(replace(self.data, z=self.data.z * np.sqrt(weights)[:, None]))

    def _search(self, tolerance: float) -> bool:
        last = np.inf
        for _ in range(MOST_STEPS):
            self.newton = self._weighted(self.observed)
            pull = self.data.pattern.project(self.data.z, self.score[:, None]) - self.modes
            step = self.newton.solve(pull.copy())
            decrement = float(np.vdot(step, pull))
            if not np.isfinite(decrement + self.newton.log_det + self.penalised):
                return False
            limit = self.penalised + 1e-9 * (1 + abs(self.penalised))
            halve_step(self._move_to, self.modes, step, limit, 40)
            if decrement < tolerance or last / 4 < decrement < 1e-9:  # or rounding has stalled it
                return True
            last = decrement
        return False

    @cached_property
    def effects(self) -> Conditional:
        same = self.family.canonical or self.family.shape
        return self.newton if same else self._weighted(self.expected)

    @property
    def value(self) -> float:
        return self.penalised + self.effects.log_det if self.converged else np.nan

    @cached_property
    def _drift(self) -> tuple[Floats, Floats]:
        """How log det M changes with each row's eta, and with the modes' own score."""
        direct = self.effects.leverages * self.slope / self.expected
        return direct, self.newton.solve(self.data.pattern.project(self.data.z, direct[:, None]))

    @cached_property
    def by_eta(self) -> Floats:
        """The gradient of the log-likelihood, with the modes' own movement."""
        direct, drift = self._drift
        moved = self.data.pattern.predict(self.data.z, drift)[:, 0]
        return np.asarray(self.score + (self.observed * moved - direct) / 2)

    def by_loadings(self) -> Floats:
        """Return the gradient of the log-likelihood in each entry of the loaded z."""
        z, places, form = self.data.z, self.data.pattern.effects, self.effects.leverages_at
        slopes = self.by_eta[:, None] * self.modes[places, 0]
        slopes -= self.score[:, None] / 2 * self._drift[1][places, 0]
        for column, axis in zip(slopes.T, np.eye(z.shape[1]), strict=True):
            # This difference of quadratic forms is four times an entry of inv(M) z.
            column -= (
                self.expected / 4 * (form(slice(None), z + axis) - form(slice(None), z - axis))
            )
        return np.asarray(slopes)

    def by_alpha(self) -> tuple[float, float]:
        """Return the gradient in 1 / shape, less the saturated model's, and a rough information."""
        direct, score, observed = self.in_alpha
        moved = self.data.pattern.predict(self.data.z, self._drift[1])[:, 0]
        leverages, shape = self.effects.leverages, self.family.shape
        slope = direct.sum() - (leverages @ (observed / self.expected) + moved @ score) / 2
        # That of a normal variance, from how alpha moves its logarithm.
        gamma = self.family.name == "gamma"
        effects = shape if gamma else 1 / (np.exp(-self.eta - self.random) + 1 / shape)
        information = self.data.columns[:, PRIOR] @ ((1 - leverages) * effects) ** 2 / 2
        return float(slope), float(information)

    def working_rows(self) -> CrossedRows:
        """Return the weighted [x, residual] of a linear mixed model that has this gradient."""
        data, roots = self.data, np.sqrt(self.expected)
        modes = self.modes - self._drift[1] / 2
        resid = data.pattern.predict(data.z, modes)[:, 0] + self.by_eta / self.expected
        columns = np.column_stack([data.columns[:, X], resid]) * roots[:, None]
        return CrossedRows(data.pattern, data.z * roots[:, None], columns)

    def stacked_design(self) -> Floats:
        """Return a line for each row and each effect, whose Gram matrix is the `information`."""
        return self.effects.stacked(self.data.columns[:, X] * np.sqrt(self.expected)[:, None])

    def information(self) -> Floats:
        """Return the coefficients' information in the working linear mixed model."""
        rows = self.stacked_design()
        return rows.T @ rows

    def by_covariance(self, blocks: Blocks) -> tuple[Floats, Floats, Floats, Floats]:
        """Return the gradient, curvature, traces and squares of `Derivatives`."""
        pattern, effects = self.data.pattern, self.effects
        modes, drift = (pattern.by_level(part[:, 0]) for part in (self.modes, self._drift[1]))
        squares, across = np.zeros((2, blocks.size, blocks.size))
        moved, first = np.zeros((pattern.firsts[-1], len(blocks))), 0
        for level_modes, level_drift, out in zip(
            modes, drift, np.split(moved, pattern.firsts[1:-1]), strict=True
        ):
            block = slice(first, first + level_modes.shape[1])
            squares[block, block], across[block, block] = (
                level_modes.T @ level_modes,
                level_modes.T @ level_drift,
            )
            entries = np.flatnonzero((blocks.i >= first) & (blocks.i < block.stop))
            i, j = blocks.i[entries] - first, blocks.j[entries] - first
            by_level = out.reshape(*level_modes.shape, len(blocks))
            by_level[:, i, entries], by_level[:, j, entries] = level_modes[:, j], level_modes[:, i]
            first = block.stop
        moved /= blocks.weights
        traces = pattern.layout.sum_blocks(effects.inverse)
        return (
            blocks.vector(traces - squares + (across + across.T) / 2),
            moved.T @ (moved - effects.solve(moved.copy())),
            traces.diagonal(),
            squares.diagonal(),
        )


class LaplaceDeviance:
    """The approximate deviance of all the rows, as a `Criterion` for the optimiser.

    The free parameters are a change in the coefficients, and then any free shape's coordinate.
    """

    def __init__(
        self, blocks: Blocks, family: Family, data: CrossedRows, start: Floats | None
    ) -> None:
        self.blocks, self.family, self.data, self.start = blocks, family, data, start
        self.latest: dict[int, Floats] = {}  # of each problem, to find its next modes from
        y, prior = data.columns[:, Y].copy(), data.columns[:, PRIOR].copy()
        self.shape = ShapeLikelihood.of(family, y, prior) if family.free_shape else None
        self.stretch = float(np.sqrt(prior.sum()))  # so that the shape's information is near 1

    def free(self, change: Floats, shape: float | None = None) -> Floats:
        """Return the free parameters. With no shape given, start a search from the family's."""
        if self.shape is None:
            return change
        t = self.shape.start() if shape is None else self.shape.coordinate(shape)
        return np.append(change, t * self.stretch)

    def settled(self, free: Floats) -> tuple[Floats, Family]:
        """Return the change and the family at the end of a search."""
        if self.shape is None:
            return free, self.family
        return free[:-1], self.shape.family_at(self.shape.settled(free[-1:] / self.stretch)[0])

    def value(self, laplace: Laplace) -> float:
        if self.shape is None:
            return laplace.value
        saturated = self.shape.saturated(np.array([1 / laplace.family.shape]))[0, 0]
        return laplace.value - 2 * float(saturated)

    def at(self, problem: int, root: Floats, free: Floats, tolerance: float) -> Laplace:
        columns, family = self.data.columns, self.family
        if self.shape is not None:
            free, family = free[:-1], self.shape.family_at(free[-1] / self.stretch)
        eta = columns[:, ETA] + columns[:, X] @ free
        # The modes take up most of a change in the coefficients, so it is their sum that is kept.
        start = self.latest.get(problem, self.start)
        start = None if start is None else start - eta
        laplace = Laplace(family, self.data.loaded(root), eta, start, tolerance)
        if laplace.converged:
            self.latest[problem] = eta + laplace.random
        return laplace

    def derivatives(self, problems: Ints, roots: Floats, free: Floats) -> Derivatives:
        count, size, k = len(roots), len(self.blocks) + free.shape[1], self.blocks.size
        shapes = ((), (), (size,), (size, size), (k,), (k,))
        out = Derivatives(*(np.full((count, *shape), np.nan) for shape in shapes))
        for u, problem in enumerate(problems.tolist()):
            laplace = self.at(problem, roots[u], free[u], NEAR)
            if np.isnan(laplace.value):
                continue
            gradient, curvature, out.traces[u], out.squares[u] = laplace.by_covariance(self.blocks)
            out.values[u], columns = self.value(laplace), self.data.columns
            # These are the sizes of the terms that cancel in a row's deviance.
            sizes = {"gamma": laplace.family.shape, "negative_binomial": np.abs(laplace.score)}.get(
                self.family.name, columns[:, Y]
            )
            out.noise[u] = 30 * EPS * (laplace.value + np.sum(sizes * columns[:, PRIOR])) + 1e-6
            gradients = [gradient, -2 * laplace.by_eta @ columns[:, X]]
            curvatures = [curvature, 2 * laplace.information()]
            if self.shape is not None:
                rise, information = self._by_shape(self.shape, laplace, free[u, -1] / self.stretch)
                gradients.append(np.array([-2 * rise / self.stretch]))
                curvatures.append(np.array([[2 * information / self.stretch**2]]))
            out.gradients[u] = np.concatenate(gradients)
            out.curvatures[u] = linalg.block_diag(*curvatures)
        return out

    @staticmethod
    def _by_shape(shape: ShapeLikelihood, laplace: Laplace, t: float) -> tuple[float, float]:
        """Return the log-likelihood's slope in t, and a curvature that bounds the step."""
        alphas, slopes, bends = shape.alphas(np.array([t]))
        first, information = laplace.by_alpha()
        first += shape.saturated(alphas)[1, 0]
        rise = first * slopes[0]
        curvature = information * slopes[0] ** 2 + max(-first, 0) * bends[0]
        return rise, max(curvature, abs(rise) / LONGEST_STEP)
