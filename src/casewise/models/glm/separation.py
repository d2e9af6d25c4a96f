"""Say which coefficients and rows a separation concerns.

Where a separated fit stops, one more step of scoring still moves the separated rows' linear
predictors by an amount of order 1, and moves the other rows' by next to nothing.
"""

import numpy as np

from casewise._errors import listing
from casewise._runtime import Job
from casewise._types import Floats
from casewise.core.basis import Coordinates
from casewise.core.design import row_name
from casewise.models.glm.model import GlmModel

STILL_MOVING = 1e-3
MOST_ROWS_SHOWN = 5


def separation_note(
    names: tuple[str, ...], start: Coordinates, step: Floats, rows: str = "some rows are"
) -> str:
    """Word the warning, given the coefficients' next `step` and the unweighted design's `start`."""
    moves = np.abs(step) / np.hypot.reduce(start.to_coef(), axis=1, initial=0)
    infinite = np.array(names, object)[moves > STILL_MOVING]
    subject = "a coefficient is"
    if len(infinite):
        several = len(infinite) > 1
        subject = (
            f"the coefficient{'s' * several} of {listing(infinite)} {'are' if several else 'is'}"
        )
    return (
        f"Separation: {rows} fitted perfectly in the limit, so {subject} infinite, and the fit"
        " stops at an arbitrary value."
    )


def describe_separation(
    model: GlmModel, names: tuple[str, ...], start: Coordinates, job: Job
) -> str:
    data, sample = model.data, model.sample
    # The information is the identity in the model's coordinates, so the score is the step.
    step = data.evaluate(np.zeros((1, model.coordinates.rank)), None, job)[1][0, :-1, -1]
    moves = data.scales * (data.rows[:, :-1] @ step)
    positions = sample.positions[np.abs(moves) > STILL_MOVING]
    shown = ", ".join(row_name(int(row), sample.index) for row in positions[:MOST_ROWS_SHOWN])
    if len(positions) == data.count:
        rows = "every row is"
    elif len(positions) > MOST_ROWS_SHOWN:
        rows = f"{shown} and {len(positions) - MOST_ROWS_SHOWN:,} more are"
    else:
        rows = f"{shown} is" if len(positions) == 1 else f"{shown or 'some rows'} are"
    return separation_note(names, start, model.coordinates.to_coef() @ step, rows)
