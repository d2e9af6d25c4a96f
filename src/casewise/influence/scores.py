"""Units' scores and information, whichever form the model gives them in."""

from typing import cast

import numpy as np

from casewise._grouping import Members
from casewise._runtime import Job
from casewise._types import Floats
from casewise.models.basis import unit_grams
from casewise.models.protocol import Model, RowModel, ScoreModel


def unit_scores(model: Model, units: Members, job: Job) -> tuple[Floats, Floats]:
    if not isinstance(model, RowModel):
        return cast(ScoreModel, model).unit_scores(units, job)
    grams = unit_grams(*model.unit_rows(units, job), units.offsets, job)
    return grams[:, -1, :-1], grams[:, :-1, :-1]


def inflations(information: Floats) -> Floats:
    """inv(I - s) for each unit, with nothing in the directions that it leaves unestimated."""
    shares, axes = np.linalg.eigh(information)
    return np.asarray(axes * inverse_rest(shares)[:, None, :] @ axes.mT)


def inverse_rest(shares: Floats) -> Floats:
    return 1 / np.where(shares < 1 - 1e-9, 1 - shares, np.inf)
