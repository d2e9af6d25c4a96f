"""The scale on which the robust screen compares units whose variances can only be guessed."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from casewise._grouping import Members
from casewise._runtime import Job
from casewise._stored import Stored
from casewise._types import Array, Bools, Floats
from casewise.core.interface import Model
from casewise.influence.nulls.law import MeanOnly
from casewise.models.own_equations import data as tables
from casewise.models.own_equations.function import run_sums

if TYPE_CHECKING:
    from casewise.models.own_equations.model import FunctionModel

FILLING = 0.85  # the share of the sandwich, along its own pull, beyond which a unit hides itself
LEAST_RARE, MOST_COMPARED = 3, 400  # rows
LEAST_FACTOR = 3.0


@dataclass(frozen=True, eq=False)
class RareValues(Stored, tag="rare values"):
    """A column that mostly has one value, where any other makes a row's equations far larger.

    The events of a logistic regression are such rows, and would otherwise pass for outliers.
    """

    column: str
    usual: float | str
    variances: Floats  # of a row with the usual value and of any other, relative to the average


def _comparable(column: Any) -> Array:
    values = np.asarray(column)
    return values.astype(float if values.dtype.kind in "biuf" else str, copy=False)


def _variances(found: tuple[RareValues, ...], data: Any, count: int) -> Floats:
    columns, variances = dict(tables.vectors(data)) if found else {}, np.ones(count)
    for rare in found:
        variances *= rare.variances[1 * (_comparable(columns[rare.column])[:count] != rare.usual)]
    return variances


def find_rare_values(model: "FunctionModel", keys: list[Any], job: Job) -> tuple[RareValues, ...]:
    """Compare the upper quartiles of the rows' statistics, with and without each usual value."""
    found: tuple[RareValues, ...] = ()
    for name, column in tables.vectors(model.rows.data, keys):
        values = _comparable(column)
        distinct, counts = np.unique(values[:: len(values) // 5000 + 1], return_counts=True)
        is_rare = values != (usual := distinct[counts.argmax()].item())
        if not LEAST_RARE <= is_rare.sum() < len(values) / 2:
            continue
        quartiles = []
        for rows in map(np.flatnonzero, (~is_rare, is_rare)):
            rows = rows[:: len(rows) // MOST_COMPARED + 1]
            scores, information = model.unit_scores(Members(rows, np.arange(len(rows) + 1)), job)
            guesses = np.einsum("uii->u", information).clip(1e-300)
            guesses *= _variances(found, model.rows.take(rows).data, len(rows))
            quartiles.append(np.quantile(np.vecdot(scores, scores) / guesses, 0.75))
        if quartiles[1] > LEAST_FACTOR * quartiles[0] > 0:
            average = np.interp(is_rare.mean(), [0, 1], quartiles)
            found += (RareValues(name, usual, np.array(quartiles) / average),)
    return found


class GuessedVariances(MeanOnly):
    is_guessed = True
    assumes_variances = False

    def rare_units(self, model: Model, units: Callable[[], Members]) -> Bools | None:
        if not (own := cast("FunctionModel", model)).rare:
            return None
        members, variances = units(), _variances(own.rare, own.rows.data, len(own.rows))
        is_rare = variances[members.rows] > 2 * np.prod([rare.variances[0] for rare in own.rare])
        return np.asarray(np.logical_or.reduceat(is_rare, members.offsets[:-1]))

    def normalising_ratios(self, model: Model, units: Callable[[], Members]) -> Floats:
        """Allow for rare values, and for a unit that hides by making up most of the sandwich.

        Allowing for smaller shares too would flag the rows that inverse weights make heavy.
        """
        own, members = cast("FunctionModel", model), units()
        rows, starts = own.rows.take(members.rows), members.offsets[:-1]
        ratios = members.sizes / run_sums(_variances(own.rare, rows.data, len(rows)), starts)
        if own.added:
            return ratios
        theta, left = own.solution.theta, own.solution.left
        scores = np.vstack([part.values(theta) @ left for part in rows.parts()])
        pulls = run_sums(scores, starts)
        along = np.vecdot(scores, pulls[members.owners]) ** 2
        shares = run_sums(along, starts) / np.vecdot(pulls, pulls).clip(1e-300)
        return np.asarray(ratios / np.clip((1 - shares) / (1 - FILLING), 1e-12, 1))
