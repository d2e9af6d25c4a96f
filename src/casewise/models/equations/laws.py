"""The null laws of equations whose scores are skewed, and which have normal residuals."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, cast

import numpy as np

from casewise._grouping import Members
from casewise._runtime import Job
from casewise._types import Floats
from casewise.core.interface import Model
from casewise.influence.nulls.law import MeanOnly, NullLaw, NullSummary, ScreeningTask
from casewise.influence.nulls.recentred import SimulatedLaw, as_student
from casewise.models.equations.definition import HasNormalResiduals

if TYPE_CHECKING:
    from casewise.models.equations.model import EquationsModel


class _ByResiduals(NullLaw):
    has_one_direction = True

    def normalising_ratios(self, model: Model, units: Callable[[], Members]) -> Floats:
        """Return the factors that make each unit's scores as large as its normal residuals."""
        own = cast("EquationsModel", model)
        members, (k, p) = units(), (own.predictors, own.scale.rank)
        rows = own.rows.take(members.rows)
        squares, typical = cast(HasNormalResiduals, own.equations).squared_residuals(rows, own.coef)
        factored = own.factored_rows(members.rows, Job(1)).reshape(len(rows), k, p + 1)
        designs, first = factored[:, :, :-1], rows.X @ own.maps[0][:, :p]
        pulls = np.einsum("iap,ia->ip", designs, factored[:, :, -1])
        leverages = np.einsum("iap,iap->i", designs, designs)
        each = [
            leverages * rows.weights * squares,
            np.vecdot(pulls, pulls),
            leverages,
            typical * rows.weights * np.vecdot(first, first),
        ]
        wanted, found, actual, usual = np.add.reduceat(each, members.offsets[:-1], axis=1)
        ratios = np.where(found > 0, wanted / np.maximum(found, 1e-300), 1.0)
        # An outlier's own information shortens its step when it is added, which would excuse it.
        return np.asarray(ratios * np.maximum((1 + actual) / (1 + usual), 1) ** own.added)


class DrawnByResiduals(_ByResiduals, SimulatedLaw):
    def evaluate(self, task: ScreeningTask) -> NullSummary:
        summary = super().evaluate(task)
        df = cast(HasNormalResiduals, cast("EquationsModel", task.model).equations).spread_df
        return (
            summary if np.isinf(df) else replace(summary, p_value=as_student(summary.p_value, df))
        )


class UndrawnByResiduals(_ByResiduals, MeanOnly):
    pass
