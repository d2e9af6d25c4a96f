"""Laplace's approximation to a generalised linear mixed model with several terms.

As in lme4, the deviance is D + u'u + log det M at the modes u, where M = Z'WZ + I has the rows'
expected information W.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import linalg

from casewise._kernels import glm
from casewise._types import Floats, Ints
from casewise.models.crossed.conditional import Conditional
from casewise.models.crossed.covariance import Blocks
from casewise.models.crossed.optimiser import Derivatives
from casewise.models.crossed.pattern import CrossedRows
from casewise.models.family import Family
from casewise.models.triangles import EPS

X, ETA, Y, PRIOR = slice(-3), -3, -2, -1  # the columns; eta is without the random effects
MOST_STEPS = 100
# Of Newton's decrement: enough for a step of the search, and for the fit that it ends at.
NEAR, SETTLED = 1e-13, 1e-20


class Laplace:
    """`data` is `loaded`. `start` is a guess at each row's random part."""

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
        if start is not None:
            at_zero = self.modes, self.penalised
            score, observed, *_ = self._terms(start)[1]
            pull = data.pattern.project(data.z, (score + observed * start)[:, None])
            self._move_to(self._weighted(observed).solve(pull))
            if not self.penalised < at_zero[1]:
                self._move_to(at_zero[0])
        self.found = self._search(tolerance)

    def _terms(self, random: Floats) -> tuple[float, Floats]:
        columns = self.data.columns
        return glm.working_terms(
            self.family.codes, columns[:, Y], columns[:, PRIOR], self.eta + random
        )

    def _move_to(self, modes: Floats) -> None:
        self.modes, self.random = modes, self.data.pattern.predict(self.data.z, modes)[:, 0]
        deviance, (self.score, self.observed, self.expected, self.slope) = self._terms(self.random)
        self.penalised = deviance + float(np.vdot(modes, modes))

    def _weighted(self, weights: Floats) -> Conditional:
        return Conditional(replace(self.data, z=self.data.z * np.sqrt(weights)[:, None]))

    def _search(self, tolerance: float) -> bool:
        last = np.inf
        for _ in range(MOST_STEPS):
            self.newton = self._weighted(self.observed)
            pull = self.data.pattern.project(self.data.z, self.score[:, None]) - self.modes
            step = self.newton.solve(pull.copy())
            decrement = float(np.vdot(step, pull))
            if not np.isfinite(decrement + self.newton.log_det):
                return False
            modes, before = self.modes, self.penalised
            for share in 0.5 ** np.arange(40):
                self._move_to(modes + share * step)
                if self.penalised <= before + 1e-9 * (1 + abs(before)):
                    break
            if decrement < tolerance or last / 4 < decrement < 1e-9:  # or rounding has stalled it
                return True
            last = decrement
        return False

    @cached_property
    def effects(self) -> Conditional:
        return self.newton if self.family.canonical else self._weighted(self.expected)

    @property
    def value(self) -> float:
        return self.penalised + self.effects.log_det if self.found else np.nan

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

    def working_rows(self) -> CrossedRows:
        """The weighted [x, residual] of a linear mixed model that has this gradient."""
        data, roots = self.data, np.sqrt(self.expected)
        modes = self.modes - self._drift[1] / 2
        resid = data.pattern.predict(data.z, modes)[:, 0] + self.by_eta / self.expected
        columns = np.column_stack([data.columns[:, X], resid]) * roots[:, None]
        return CrossedRows(data.pattern, data.z * roots[:, None], columns)

    def information(self) -> Floats:
        """The coefficients', in that model."""
        rows = self.effects.stacked(self.data.columns[:, X] * np.sqrt(self.expected)[:, None])
        return rows.T @ rows

    def by_covariance(self, blocks: Blocks) -> tuple[Floats, Floats, Floats, Floats]:
        """The gradient, curvature, traces and squares of `Derivatives`."""
        pattern, effects = self.data.pattern, self.effects
        modes, drift = (pattern.by_level(own[:, 0]) for own in (self.modes, self._drift[1]))
        squares, across = np.zeros((2, blocks.size, blocks.size))
        moved, first = np.zeros((pattern.firsts[-1], len(blocks))), 0
        for own, other, out in zip(
            modes, drift, np.split(moved, pattern.firsts[1:-1]), strict=True
        ):
            block = slice(first, first + own.shape[1])
            squares[block, block], across[block, block] = own.T @ own, own.T @ other
            entries = np.flatnonzero((blocks.i >= first) & (blocks.i < block.stop))
            i, j = blocks.i[entries] - first, blocks.j[entries] - first
            by_level = out.reshape(*own.shape, len(blocks))
            by_level[:, i, entries], by_level[:, j, entries] = own[:, j], own[:, i]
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
    """The free parameters are a change in the coefficients. Every problem is of all the rows."""

    def __init__(
        self, blocks: Blocks, family: Family, data: CrossedRows, start: Floats | None
    ) -> None:
        self.blocks, self.family, self.data, self.start = blocks, family, data, start
        self.latest: dict[int, Floats] = {}  # of each problem, to find its next modes from

    def at(self, problem: int, root: Floats, change: Floats, tolerance: float) -> Laplace:
        columns = self.data.columns
        eta = columns[:, ETA] + columns[:, X] @ change
        # The modes take up most of a change in the coefficients, so it is their sum that is kept.
        start = self.latest.get(problem, self.start)
        start = None if start is None else start - eta
        found = Laplace(self.family, self.data.loaded(root), eta, start, tolerance)
        if found.found:
            self.latest[problem] = eta + found.random
        return found

    def derivatives(self, problems: Ints, roots: Floats, free: Floats) -> Derivatives:
        count, size, k = len(roots), len(self.blocks) + free.shape[1], self.blocks.size
        shapes = ((), (), (size,), (size, size), (k,), (k,))
        out = Derivatives(*(np.full((count, *shape), np.nan) for shape in shapes))
        for u, problem in enumerate(problems.tolist()):
            found = self.at(problem, roots[u], free[u], NEAR)
            if np.isnan(found.value):
                continue
            gradient, curvature, out.traces[u], out.squares[u] = found.by_covariance(self.blocks)
            out.values[u] = found.value
            counts = float(self.data.columns[:, Y] @ self.data.columns[:, PRIOR])
            out.noise[u] = 30 * EPS * (found.value + counts) + 1e-6
            out.gradients[u] = np.append(gradient, -2 * found.by_eta @ self.data.columns[:, X])
            out.curvatures[u] = linalg.block_diag(curvature, 2 * found.information())
        return out
