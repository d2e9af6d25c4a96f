"""Added rows that lie so far from a fit that one step of Newton's method falls short.

Where a row's Jacobian grows as fast as its score, one step moves its predictor by about 1, however
absurd the predictor is. So a worse miscoding would get a smaller distance.
"""

from typing import NamedTuple

import numpy as np

from casewise._kernels.equations import equation_rows as kernel
from casewise._runtime import chunks
from casewise._types import Floats, Ints
from casewise.core.interface import FarRows
from casewise.core.operators import added_steps
from casewise.influence.far_rows import ABSURD, HARMFUL_MOVE, IMPLAUSIBLE_DEVIANCE
from casewise.models.equations.definition import EquationRows, Equations, RowTerms
from casewise.models.equations.solver import CHUNK, weighted_terms

DOMINANT = 4.0  # a row with less leverage than this keeps its one step
BISECTIONS = 40


class Moves(NamedTuple):
    """How far each dominant row would really move the fit, along its own score."""

    rows: Ints
    steps: Floats
    shifts: Floats  # of the row's predictors, by that step
    leverages: Floats
    factors: Floats  # by which one step of Newton's method falls short of that length


def _shifted(rows: EquationRows, shifts: Floats) -> EquationRows:
    return EquationRows(rows.X, rows.y, rows.weights, rows.offsets + shifts)


def _step_lengths(X: Floats, terms: RowTerms, to_design: Floats, chosen: Ints) -> Floats:
    """Return the length of each chosen row's one step, which need not be along its score."""
    k = terms.scores.shape[1]
    factored = np.empty((len(chosen), k, to_design.shape[1] // k + 1))
    kernel.whiten(X, *terms[:2], to_design, chosen, factored.reshape(len(chosen) * k, -1), 1)
    return np.asarray(np.hypot.reduce(added_steps(np.nan_to_num(factored))[2], axis=1, initial=0))


def dominant_moves(
    equations: Equations, rows: EquationRows, coef: Floats, to_design: Floats, terms: RowTerms
) -> Moves:
    """Find each move by bisection, with the fit's own error taken as normal."""
    k = terms.scores.shape[1]
    none = np.zeros((0, to_design.shape[1] // k)), np.zeros((0, k)), np.zeros(0), np.zeros(0)
    parts = [Moves(np.zeros(0, np.intp), *none)]
    for part in chunks(len(rows), CHUNK):
        designs = (rows.X[part] @ to_design).reshape(*terms.scores[part].shape, -1)
        pulls = np.einsum("ia,iap->ip", terms.scores[part], designs)
        sizes = np.hypot.reduce(pulls, axis=1)
        axes = pulls / np.maximum(sizes, 1e-300)[:, None]
        shifts = np.einsum("iap,ip->ia", designs, axes)
        leverages = np.einsum("ia,iab,ib->i", shifts, terms.jacobians[part], shifts)
        if not len(far := np.flatnonzero(leverages > DOMINANT)):
            continue
        some, shifts = rows.take(part.start + far), shifts[far]
        short, long = sizes[far] / (1 + leverages[far]), sizes[far]
        for _ in range(BISECTIONS):
            middle = np.sqrt(short * long)
            moved = _shifted(some, middle[:, None] * shifts)
            onwards = (weighted_terms(equations, moved, coef).scores * shifts).sum(axis=1) > middle
            short, long = np.where(onwards, middle, short), np.where(onwards, long, middle)
        moves = short[:, None] * axes[far], short[:, None] * shifts
        one_step = _step_lengths(rows.X, terms, to_design, part.start + far)
        parts.append(Moves(part.start + far, *moves, leverages[far], np.fmax(short / one_step, 1)))
    return Moves(*map(np.concatenate, zip(*parts, strict=True)))


def harmful_rows(equations: Equations, rows: EquationRows, coef: Floats, moves: Moves) -> FarRows:
    """Test the dominant rows that move the fit far, as their drawn scores would excuse them.

    No sound row moves a fit further than the fit's own error in the row's k directions. An absurd
    row is held to the fit as it stands, so that a worse one never looks better.
    """
    from scipy import special

    some, distances = rows.take(moves.rows), np.vecdot(moves.steps, moves.steps)
    before, after = (
        np.asarray(weighted_terms(equations, each, coef).logliks, float)
        for each in (some, _shifted(some, moves.shifts))
    )
    with np.errstate(invalid="ignore"):
        gains = np.nan_to_num(2 * (after - before) / some.weights)
    tails = special.chdtrc(moves.shifts.shape[1], distances)
    statistics = np.minimum(special.ndtri(tails / 2) ** 2, distances)
    absurd = (np.abs(moves.shifts[:, 0]) > ABSURD) & (gains > IMPLAUSIBLE_DEVIANCE)
    absurd &= equations.logarithmic  # a chance, unlike a mean, may be near 0 in a sound row
    far = absurd | (distances > HARMFUL_MOVE**2)
    tested = np.where(absurd, np.maximum(gains, statistics), statistics)
    never = np.zeros(len(far), bool)  # the model can measure any row by itself
    return FarRows(moves.rows, statistics, tested, moves.steps, moves.leverages, never).take(far)
