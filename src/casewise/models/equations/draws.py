"""Units' scores on responses that are drawn from a model's own estimating equations."""

import numpy as np

from casewise._grouping import Members
from casewise._runtime import chunks
from casewise._types import Floats, Ints
from casewise.influence.nulls.recentred import ScoreDraws
from casewise.models.equations.definition import EquationRows, SimulatedEquations
from casewise.models.equations.solver import CHUNK, predictors_at, weighted_terms

AT_ONCE = 2_000_000  # numbers in the scores of one chunk of rows


def _mixed(words: np.ndarray) -> np.ndarray:
    """Apply the finaliser of SplitMix64, which turns a counter into random bits."""
    words = (words ^ (words >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ (words >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.asarray(words ^ (words >> np.uint64(31)))


def _chances(seed: int, streams: Ints, places: Ints, count: int) -> Floats:
    """Draw uniform numbers that depend only on the seed, a unit's stream and a row's place."""
    keys = _mixed(_mixed(streams.astype(np.uint64) ^ np.uint64(seed)) + places.astype(np.uint64))
    steps = np.arange(1, count + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    return np.asarray(((_mixed(keys[:, None] + steps) >> np.uint64(12)) + 0.5) / 2.0**52)


def _scores_along(
    equations: SimulatedEquations,
    rows: EquationRows,
    coef: Floats,
    to_design: Floats,
    axes: Floats,
    y: Floats,
) -> Floats:
    """Return each row's scores at each of its responses, as rows x axes x responses."""
    (n, count), k, responses = y.shape[:2], rows.offsets.shape[1], y.reshape(-1, *y.shape[2:])
    if equations.response_in_design:
        copies = equations.with_responses(rows.take(np.repeat(np.arange(n), count)), responses)
        scores = weighted_terms(equations, copies, coef).scores
        designs = (copies.X @ to_design).reshape(n * count, k, -1)
        return np.asarray(axes @ np.einsum("ia,iap->ip", scores, designs).reshape(n, count, -1).mT)
    eta = predictors_at(equations, rows, coef).T.repeat(count, axis=1).T
    with np.errstate(all="ignore"):
        parts = [equations.terms(eta[some], responses[some]) for some in chunks(len(eta), CHUNK)]
    scores = np.hstack([terms.scores.T for terms in parts])
    designs = (rows.X * rows.weights[:, None] @ to_design).reshape(n, k, -1)
    return np.asarray(axes @ designs.mT @ scores.reshape(k, n, count).swapaxes(0, 1))


def draw_scores(
    equations: SimulatedEquations,
    all_rows: EquationRows,
    coef: Floats,
    to_design: Floats,
    units: Members,
    draws: ScoreDraws,
) -> None:
    """Fill `draws.out`. A row of X times `to_design` is its k design rows in the coordinates."""
    owners, (_, width, count) = units.owners, draws.out.shape
    places = np.arange(len(owners)) - units.offsets[owners]
    draws.out[:] = 0.0
    for part in chunks(len(owners), AT_ONCE // (count * to_design.shape[1]) + 1):
        rows, of_unit = all_rows.take(units.rows[part]), owners[part]
        y = equations.quantiles(
            coef, rows, _chances(draws.seed, draws.streams[of_unit], places[part], count)
        )
        # Where there are fewer possible responses than draws, each one's score is computed once.
        tabulated = equations.discrete and y.max() < count
        responses = np.tile(np.arange(y.max() + 1), (len(y), 1)) if tabulated else y
        along = _scores_along(equations, rows, coef, to_design, draws.axes[of_unit], responses)
        if tabulated:
            along = np.take_along_axis(along, y.astype(np.intp)[:, None].repeat(width, 1), 2)
        present, firsts = np.unique(of_unit, return_index=True)
        draws.out[present] += (
            along if len(present) == len(along) else np.add.reduceat(along, firsts)
        )
