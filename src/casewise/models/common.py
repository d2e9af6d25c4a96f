"""The parts of the `Model` interface that most models implement in the same way."""

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from casewise import _status
from casewise._errors import warn_of
from casewise._grouping import Members
from casewise._types import Bools, Bytes, Floats, Ints
from casewise.core.basis import Coordinates
from casewise.core.batches import held_predictors
from casewise.core.capabilities import Capability
from casewise.core.design import Design
from casewise.core.estimates import Estimates
from casewise.core.family import Family, checked_response
from casewise.core.fit import covariance
from casewise.core.interface import BaseModel, Model

AnyModel = TypeVar("AnyModel", bound=Model)
# Each refit's likelihood displacement, cd_variance and variance ratios.
Comparisons = tuple[Floats, Floats, Floats]

REFITTABLE = Capability.IN_MEMORY | Capability.NULL_LAW | Capability.REFIT | Capability.TRIMMING
# A model's `_shapes` start with these, which define its p coefficients and n rows.
SIZES = {"scale.rank": "=p", "coordinates.rank": "=p", "sample.positions": "n"}


def fit_fields(
    model: BaseModel, names: tuple[str, ...], formula: str | None, notes: tuple[str, ...]
) -> dict[str, Any]:
    """Return the fields that every `Fit` has, except for its log-likelihood and title."""
    return {
        "coef": model.coordinates.coef(),
        "cov": covariance(model),
        "names": names,
        "converged": model.converged,
        "formula": formula,
        "notes": notes,
        "_model": model,
    }


def at_estimates(model: AnyModel, estimates: Estimates, rows: Ints, /, **changes: Any) -> AnyModel:
    """Finish `evaluate_at`. The `changes` are the model's other fields, on those rows."""
    changes |= {"coordinates": estimates.coordinates, "scale": estimates.scale}
    return replace(model, sample=model.sample.only(rows), **changes)  # type: ignore[type-var]


def batch_columns(
    family: Family, design: Design, coordinates: Coordinates
) -> tuple[Floats, Floats, Floats, Floats]:
    """Return a batch's design in these coordinates, linear predictor, response and weights."""
    y, prior, doubts = checked_response(family, design)
    warn_of(doubts)
    return *held_predictors(design, coordinates), y, prior


def refit_status(converged: Bools, estimable: Bools | bool = True) -> Bytes:
    status = np.where(converged, _status.OK, _status.NOT_CONVERGED)
    return np.where(estimable, status, _status.NOT_ESTIMABLE).astype(np.uint8)


def only_comparison(comparisons: Comparisons) -> tuple[float, float, Floats]:
    """Turn the comparisons of a single refit into what `compare` returns."""
    displacements, distances, ratios = comparisons
    return displacements[0], distances[0], ratios[0]


def unit_sums(values: Floats, units: Members) -> Floats:
    """Sum the rows' values within each unit."""
    return np.add.reduceat(values[units.rows], units.offsets[:-1])
