"""A test of whether a few units move an estimate further than in data simulated from the fit.

Each replicate draws every unit's score, and takes off what a refit would absorb. So it has the same
estimate and standard error as the data, to first order. The statistic is the number of units whose
one-step deletions add up to a given shift.
"""

from collections.abc import Iterator
from typing import cast

import numpy as np

from casewise._grouping import Members
from casewise._runtime import Job
from casewise._types import Floats
from casewise.core.interface import Model
from casewise.core.operators import inflations, inverse_rest
from casewise.influence.nulls.recentred import ScoreDraws, SimulatedModel
from casewise.influence.overturning.chance import MOST_ERRORS, SequentialTest, most_replicates
from casewise.influence.overturning.exchange import count_to_reach
from casewise.influence.overturning.residual_bound import largest_sums

AT_ONCE, MOST_ENTRIES = 20, 4_000_000  # of the replicates in one block


def why_no_simulation(model: Model, members: Members) -> str | None:
    if not model.null_law.draws_units:
        return "it needs a model that can be simulated"
    if not model.independent(members):
        return "the units are correlated"
    if not (model.separates(members) or model.operator.approximately_additive):
        return "the units share absorbed effects"
    return "a coefficient is infinite" if model.separated else None


class _RowScores:
    """Single rows, each of whose scores lies along its own direction."""

    def __init__(self, rows: Floats, axes: Floats) -> None:
        lengths = np.sqrt(np.einsum("ij,ij->i", rows[:, :-1], rows[:, :-1]))
        self.directions = rows[:, :-1] / np.maximum(lengths, 1e-300)[:, None]
        self.observed, self.shares = (lengths * rows[:, -1])[:, None, None], lengths**2
        self.inflations, self.axes = inverse_rest(self.shares), axes

    def drawn_along(self, batch: slice) -> Floats:
        return np.asarray(self.directions[batch, None])

    def steps(self, scores: Floats, lines: list[int]) -> Iterator[Floats]:
        """Yield each line's steps as replicates x units, from scores as units x 1 x replicates."""
        along = np.ascontiguousarray(scores[:, 0].T)
        along -= (along @ self.directions) @ self.directions.T * self.shares
        for line in lines:
            yield along * (self.directions @ self.axes[:, line] * self.inflations)


class _UnitScores:
    """Units whose scores may have any direction."""

    def __init__(self, model: Model, members: Members, axes: Floats, job: Job) -> None:
        count, p = len(members), len(axes)
        self.observed, self.axes = np.empty((count, p, 1)), axes
        self.inflated = np.empty((axes.shape[1], count, p))  # each axis times inv(I - s)
        for batch in job.batches("simulating", count, 2e3 + members.sizes * 30.0 * p * p):
            self.observed[batch, :, 0], information = model.unit_scores(members.part(batch), job)
            heavy = np.einsum("uij,uij->u", information, information) > 0.5
            solved = np.linalg.solve(np.eye(p) - information * ~heavy[:, None, None], axes)
            solved[heavy] = inflations(information[heavy]) @ axes
            self.inflated[:, batch] = solved.transpose(2, 0, 1)

    def drawn_along(self, batch: slice) -> Floats:
        return np.tile(np.eye(len(self.axes)), (batch.stop - batch.start, 1, 1))

    def steps(self, scores: Floats, lines: list[int]) -> Iterator[Floats]:
        """Yield each line's steps as replicates x units, from scores as units x p x replicates."""
        totals = scores.sum(axis=0)
        for line in lines:
            inflated = self.inflated[line]
            absorbed = totals.T @ (inflated - self.axes[:, line]).T
            yield np.einsum("ujr,uj->ru", scores, inflated) - absorbed


def _leading(steps: Floats, shift: float) -> tuple[float, float]:
    """Count the units that give the shift, with the last in part, and return what they give.

    If half of the units fall short of it, the count is that half.
    """
    half = max(len(steps) // 2, 1)
    sums = largest_sums(steps, count := min(count_to_reach(steps, shift) or half, half))
    if sums[-1] <= shift:
        return float(count), float(sums[-1])
    return count - (sums[-1] - shift) / (sums[-1] - sums[-2]), shift


def _sums(steps: Floats, count: float) -> Floats:
    """Sum so many of the largest positive steps of each replicate. Overwrites `steps`."""
    whole = max(int(np.ceil(count)), 1)
    steps.partition(-whole, axis=1)
    top = np.maximum(steps[:, -whole:], 0)
    return np.asarray(top.sum(axis=1) - (whole - count) * top[:, 0])


def _replicates(
    model: SimulatedModel, members: Members, scores: _RowScores | _UnitScores, seed: int, job: Job
) -> Iterator[Floats]:
    count, width, _ = scores.observed.shape
    at_once = int(np.clip(MOST_ENTRIES // (count * width), 4, AT_ONCE))
    costs, streams = members.sizes * (300 + 30.0 * at_once * width), np.arange(count)
    while True:
        out = np.empty((count, width, at_once))
        for batch in job.batches("simulating", count, costs):
            ratios, axes = np.ones(batch.stop - batch.start), scores.drawn_along(batch)
            draws = ScoreDraws(ratios, axes, streams[batch], seed, out[batch])
            model.draw_scores(members.part(batch), draws, job)
        yield out
        streams += count


def simulated_p_values(
    model: Model, members: Members, weights: Floats, shifts: Floats, seed: int, job: Job
) -> Iterator[tuple[int, float]]:
    """Yield each target's place with its p-value, once that is known. They share the replicates.

    A row of `weights` is a target's combination of the coefficients, and its shift is its estimate
    less the null value.
    """
    directions = weights @ np.nan_to_num(model.coordinates.to_coef())
    lengths = np.hypot.reduce(directions, axis=1)
    axes = directions.T * (np.where(shifts < 0, -1, 1) / lengths)
    errors = lengths * model.coordinates.resid_norm / np.sqrt(model.scale.divisor)
    estimates = np.abs(shifts) / errors
    drawing = cast(SimulatedModel, model).to_first_order(members, job)
    scores: _RowScores | _UnitScores
    if drawing.whitened is not None and len(members.rows) == len(members):
        rows, index = drawing.whitened.unit_rows(members, job)
        scores = _RowScores(rows[index], axes)
    else:
        scores = _UnitScores(drawing, members, axes, job)
    lines = list(range(len(estimates)))
    observed = scores.steps(scores.observed * np.sqrt(model.scale.divisor), lines)
    leading = [
        _leading(steps[0], min(estimate, MOST_ERRORS))
        for steps, estimate in zip(observed, estimates.tolist(), strict=True)
    ]
    most = most_replicates(len(members.rows) * (len(axes) + 1))
    tests = [SequentialTest(most) for _ in lines]
    blocks = _replicates(drawing, members, scores, seed, job)
    while lines:
        for line, steps in zip(lines, scores.steps(next(blocks), lines), strict=True):
            count, shift = leading[line]
            tests[line].add(~(_sums(steps, count) < shift * (1 - 1e-9)))
            if tests[line].is_over:
                yield line, tests[line].p_value
        lines = [line for line in lines if not tests[line].is_over]
