"""Dummies with so few rows that a set could remove them all, which the bound treats as levels."""

import numpy as np

from casewise._types import Bools
from casewise.core.perturbations import root_weights
from casewise.influence.overturning.coefficient_test import CoefficientTest
from casewise.influence.overturning.regression import Levels

MOST_SPLITS = 3  # a dummy may cut so many of the levels so far, each at the price of an effect


def _supports(test: CoefficientTest) -> list[Bools]:
    """Mark the nonzero rows of each other column, and the rows of each factor's base level."""
    model, kept = test.model, test.model.coordinates.kept
    rows, index = model.operator.score_rows(test.members, test.job)
    to_design = np.linalg.pinv(model.coordinates.to_coef()[kept], rtol=0)
    supports: list[Bools] = []
    run = np.zeros(len(index), bool)
    weights = test.target.at(np.zeros(test.count), None)[1]
    for column in to_design.T[weights[kept] == 0]:
        sizes = np.abs(rows[:, :-1] @ column)[index]
        supports.append(support := sizes > 1e-9 * sizes.max())
        if (run & support).any():
            supports.append(~run)
            run = support
        else:
            run = run | support
    return [*supports, ~run]


def rare_levels(test: CoefficientTest, most_rows: int) -> Levels | None:
    """Guess the rare levels. A poor guess weakens the bound, but never makes it wrong."""
    rows = test.members.rows
    if len(rows) < test.model.scale.rows:
        return None
    codes, count = np.full(len(rows), -1, np.intp), 0
    supports = [(size, mask) for mask in _supports(test) if 0 < (size := mask.sum()) <= most_rows]
    for size, mask in sorted(supports, key=lambda pair: pair[0]):
        met, places = np.unique(codes[mask], return_inverse=True)
        if len(met) <= MOST_SPLITS + 1 and (size < len(rows) / 3 or (len(met) == 1 and count)):
            codes[mask], count = count + places, count + len(met)
    return Levels.of(codes, root_weights(test.model.sample)[rows]) if count else None
