"""Independent rows whose variables share one variance and one correlation."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from casewise._arrays import as_matrix, shared_index
from casewise._errors import InputError
from casewise._runtime import Job
from casewise._types import Floats
from casewise.core.arguments import BatchReader, Columns, by_name
from casewise.models.growth.model import (
    GrowthModel,
    Subjects,
    complete_subjects,
    prepare_layout,
    solve_growth,
)


def spreads(centred: Floats) -> tuple[Floats, Floats]:
    """Return each row's squared length along the vector of ones, and across it."""
    means = np.einsum("ij->i", centred) / centred.shape[1]
    across = centred - means[:, None]
    return centred.shape[1] * means**2, np.einsum("ij,ij->i", across, across)


def equal_cov(responses: Floats) -> Floats:
    p = responses.shape[1]
    along, across = (float(part.mean()) for part in spreads(responses - responses.mean(axis=0)))
    if min(along, across) <= 1e-14 * max(along, across) + (1e-15 * np.abs(responses).max()) ** 2:
        raise InputError("The correlation is 1, or as low as it can be, or Y does not vary.")
    return np.asarray(across / (p - 1) * (np.eye(p) - 1 / p) + along / p)


@dataclass(frozen=True, eq=False)
class EquicorrelationModel(GrowthModel, tag="equicorrelation model"):
    """A growth curve model with one group, a free mean at each time, and this covariance."""

    def null_scale(self, largest: int) -> tuple[int, float]:
        """Count the two estimated variances as one scale."""
        return self.resid.size - self.resid.shape[1], self.resid.size

    def added_scale(self) -> tuple[int, float]:
        return self.null_scale(1)

    def cov_for(self, responses: Floats) -> Floats:
        return equal_cov(responses)

    def ml_cov(self) -> Floats:
        return self.layout.cov


@dataclass(frozen=True, eq=False)
class EquicorrelationArrays(BatchReader, tag="equicorrelation arrays"):
    Y: Columns

    def read(self, new: Any, job: Job) -> Subjects:
        given = by_name(new, ["Y"], ())
        Y = self.Y.matched(given["Y"], "Y")
        sample = complete_subjects(Y, shared_index(None, **given), "row")
        return Subjects(sample.used(Y), np.ones((len(sample.positions), 1)), sample)


def equicorrelation_model(Y: Any, job: Job) -> EquicorrelationModel:
    n, p = as_matrix(Y, "Y").shape
    if p < 2:
        raise InputError("Y has one column. A correlation needs at least two.")
    layout, responses = prepare_layout(Y, np.ones(n), np.eye(p), job, noun="row")
    assert responses is not None
    if len(responses) < 3:
        raise InputError(f"Too few rows: there are {layout.sample.describe()}. Supply at least 3.")
    model, _ = solve_growth(layout, responses, equal_cov(responses))
    resid = responses - responses.mean(axis=0)  # exact where the general route rounds
    return EquicorrelationModel(model.layout, resid - resid.mean(axis=0), False, model.coordinates)
