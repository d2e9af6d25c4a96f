"""How a model turns a row of its design into a prediction."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from casewise._errors import InputError
from casewise._stored import Stored
from casewise._types import Bools, Floats
from casewise.core.basis import Coordinates

SCALES = ("response", "link")
POWERS = {"identity": 1, "sqrt": 2, "inverse": -1, "inverse_squared": -0.5}


def inverse_link(link: str, eta: Floats, order: int = 0) -> Floats:
    """Return the mean at these linear predictors, or its first, second or third derivative."""
    from scipy import special

    if link in POWERS:
        factor = math.prod(POWERS[link] - k for k in range(order))
        return np.asarray(factor * eta ** (POWERS[link] - order) if factor else 0 * eta)
    if link == "log":
        return np.exp(eta)
    if link == "loglog":  # the mirror image of cloglog
        mirrored = inverse_link("cloglog", -eta, order)
        return np.asarray((-1) ** (order + 1) * mirrored + (order == 0))
    if link == "cloglog":
        eta = np.minimum(eta, 50)
    if order == 0:
        means = {"logit": special.expit, "probit": special.ndtr}
        return np.asarray(means[link](eta) if link in means else -np.expm1(-np.exp(eta)))
    # The rest are a density, and the first two derivatives of its logarithm.
    if link == "logit":
        density = special.expit(eta) * special.expit(-eta)
        slope, bend = -np.tanh(eta / 2), -2 * density
    elif link == "probit":
        density, slope, bend = np.exp(-eta * eta / 2) / np.sqrt(2 * np.pi), -eta, -np.ones(1)
    else:
        density, slope, bend = np.exp(eta - np.exp(eta)), -np.expm1(eta), -np.exp(eta)
    return np.asarray(density * (1 if order == 1 else slope if order == 2 else slope**2 + bend))


class Outcome(NamedTuple):
    """One thing that a model predicts for a row: a constant, plus or minus some inverse links."""

    label: str | None = None  # of the response's level, if the outcome is that level's chance
    constant: float = 0.0
    # Each part has a sign, and the place of any threshold that comes off the linear predictor.
    parts: tuple[tuple[int, int | None], ...] = ((1, None),)
    masks: Floats | None = None  # of several linear predictors, if it is a share as in `shares`


@dataclass(frozen=True, eq=False)
class Predictor(Stored, tag="predictor"):
    """A model's link, with any random effects at 0.

    Its methods take matrices whose last column is the offset.
    """

    link: str = "identity"
    # If the linear predictor is known only up to a constant: why, and what to do for a prediction.
    no_baseline: str | None = None

    @property
    def outcomes(self) -> list[Outcome]:
        return [Outcome()]

    def by_response(self, scale: str) -> dict[str | None, "Predictor"]:
        """Each response's predictor on this scale, under its name if the model has several."""
        return {None: self}

    def by_coefficient(self, design: Floats) -> Floats:
        """Rearrange a design so that it has a column for each coefficient."""
        return design

    def unestimable(self, rows: Floats, coordinates: Coordinates, are_changes: bool) -> Bools:
        """Mark the rows, or the differences of rows, that depend on an aliased coefficient."""
        if coordinates.aliases is not None:
            return coordinates.aliases.broken_by(rows[:, :-1])
        return np.asarray(np.delete(rows[:, :-1], coordinates.kept, axis=1).any(axis=1))

    def require_baseline(self) -> None:
        if self.no_baseline is not None:
            raise InputError(self.no_baseline)

    def responses(self, rows: Floats, coef: Floats) -> Floats:
        """Return each row's mean, or a column for the chance of each level. `coef` ends with 1."""
        eta = rows @ coef
        columns = [
            outcome.constant
            + sum(
                sign * inverse_link(self.link, eta if place is None else eta - coef[place])
                for sign, place in outcome.parts
            )
            for outcome in self.outcomes
        ]
        return np.asarray(columns[0]) if len(columns) == 1 else np.column_stack(columns)


IDENTITY = Predictor()
