"""Added rows that lie so far from a fit that one step of Newton's method falls short.

Where a row's Jacobian grows as fast as its score, one step moves its predictor by about 1, however
absurd the predictor is. So a worse miscoding would get a smaller distance.
"""

import numpy as np

from casewise._runtime import chunks
from casewise._types import Floats
from casewise.models.equations.definition import EquationRows, Equations, RowTerms
from casewise.models.equations.solver import CHUNK, weighted_terms

DOMINANT = 4.0  # a row with less leverage than this keeps its one step
BISECTIONS = 40


def lengthened(
    equations: Equations, rows: EquationRows, coef: Floats, to_design: Floats, terms: RowTerms
) -> RowTerms:
    """Scale each far row's scores, so that its one step is as long as the fit would really move.

    That move is found along the row's score, with the fit's own error taken as normal.
    """
    scores = terms.scores.copy()
    for part in chunks(len(rows), CHUNK):
        designs = (rows.X[part] @ to_design).reshape(*scores[part].shape, -1)
        pulls = np.einsum("ia,iap->ip", scores[part], designs)
        sizes = np.hypot.reduce(pulls, axis=1)
        shifts = np.einsum("iap,ip->ia", designs, pulls / np.maximum(sizes, 1e-300)[:, None])
        leverages = np.einsum("ia,iab,ib->i", shifts, terms.jacobians[part], shifts)
        if not len(far := np.flatnonzero(leverages > DOMINANT)):
            continue
        some, shifts = rows.take(part.start + far), shifts[far]
        one_step = sizes[far] / (1 + leverages[far])
        short, long = one_step, sizes[far]
        for _ in range(BISECTIONS):
            middle = np.sqrt(short * long)
            moved = EquationRows(
                some.X, some.y, some.weights, some.offsets + middle[:, None] * shifts
            )
            onwards = (weighted_terms(equations, moved, coef).scores * shifts).sum(axis=1) > middle
            short, long = np.where(onwards, middle, short), np.where(onwards, long, middle)
        scores[part.start + far] *= (short / one_step)[:, None]
    return terms._replace(scores=scores)
