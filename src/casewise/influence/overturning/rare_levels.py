"""Dummies that so few rows have that a set could take them all, as levels for the bound."""

import numpy as np

from casewise._types import Bools
from casewise.core.perturbations import root_weights
from casewise.influence.overturning.coefficient_test import CoefficientTest
from casewise.influence.overturning.regression import Levels

MOST_SPLITS = 3  # a dummy may cut so many of the levels so far, each at the price of an effect


def _supports(test: CoefficientTest) -> list[Bools]:
    """Of each other column; and where a run of them are a factor's dummies, of its first level."""
    model, kept = test.model, test.model.coordinates.kept
    rows, index = model.operator.score_rows(test.members, test.job)
    to_design = np.linalg.pinv(model.coordinates.to_coef()[kept], rtol=0)
    found: list[Bools] = []
    run = np.zeros(len(index), bool)
    for column in to_design.T[kept != test.position]:
        sizes = np.abs(rows[:, :-1] @ column)[index]
        found.append(own := sizes > 1e-9 * sizes.max())
        if (run & own).any():
            found.append(~run)
            run = own
        else:
            run = run | own
    return [*found, ~run]


def rare_levels(test: CoefficientTest, most_rows: int) -> Levels | None:
    """Whatever they are, the bound stays a bound: they only have to be good guesses."""
    rows = test.members.rows
    if len(rows) < test.model.scale.rows:
        return None
    codes, count = np.full(len(rows), -1, np.intp), 0
    supports = [(size, own) for own in _supports(test) if 0 < (size := own.sum()) <= most_rows]
    for size, own in sorted(supports, key=lambda pair: pair[0]):
        met, places = np.unique(codes[own], return_inverse=True)
        if len(met) <= MOST_SPLITS + 1 and (size < len(rows) / 3 or (len(met) == 1 and count)):
            codes[own], count = count + places, count + len(met)
    return Levels.of(codes, root_weights(test.model.sample)[rows]) if count else None
