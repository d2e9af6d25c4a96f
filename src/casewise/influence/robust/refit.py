"""Fit the units inside the clean fit, together with any others that its rank needs."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from scipy import linalg

from casewise._runtime import Job
from casewise._types import Bools, Floats, Ints
from casewise.core.estimates import Estimates
from casewise.core.interface import Model
from casewise.core.operators import one_unit
from casewise.influence.far_rows import LOGARITHMIC
from casewise.influence.robust.restart import is_bent, lost_beside_remote_values, trimmed_afresh
from casewise.influence.robust.split import Split, rows_of
from casewise.influence.robust.statistics import as_rows
from casewise.influence.robust.unit_values import InMemory, UnitValues, only_part

DIVERGED = 1e-3  # a coefficient that runs off to infinity takes its information with it
RUN_OFF = 8.0  # in the typical linear predictor
NO_VARIANCE = "is perfect, or a huge value has taken all the others' digits"
TOO_FEW = "has too few units"
MOST_FITS = 3
Fitted = TypeVar("Fitted")  # a fit to some of the units


class Refit(NamedTuple, Generic[Fitted]):
    fit: Fitted | str  # or the reason that there is none
    inside: UnitValues  # the units asked for, and those needed
    needed: UnitValues  # the units that were added for the fit's rank


class Refitter(ABC, Generic[Fitted]):
    """Fits some of the units. A subclass reads them from memory, or from a table's partitions."""

    full: Fitted  # the fit of all the units

    @abstractmethod
    def lost_directions(self, inside: UnitValues) -> Floats:
        """Return, as columns, the directions on which the units inside have no information."""

    @abstractmethod
    def informing(self, lost: Floats, inside: UnitValues, ranking: UnitValues) -> UnitValues:
        """Mark the first units outside that between them inform the lost directions."""

    @abstractmethod
    def attempt(self, inside: UnitValues) -> Fitted | str | Floats:
        """Return the fit, or the reason that there is none, or the directions that it lost."""

    def refit(self, inside: UnitValues, ranking: UnitValues) -> Refit[Fitted]:
        """Fit the units inside. Where the rank needs others, take those with the least ranking."""
        inside, needed = inside.persist(), inside.map(np.zeros_like)
        if not (~inside).count():
            return Refit(self.full, inside, needed)
        lost = self.lost_directions(inside)
        for _ in range(MOST_FITS):
            if lost.size:
                needed = (needed | self.informing(lost, inside, ranking)).persist()
                if not (~(inside := (inside | needed).persist())).count():
                    return Refit(self.full, inside, needed)
            if not isinstance(outcome := self.attempt(inside), np.ndarray):
                return Refit(outcome, inside, needed)
            if not (lost := outcome).size:
                break
        return Refit("does not converge", inside, needed)


def weak_axes(lower: Floats, least: float) -> Floats:
    axes, values, _ = np.linalg.svd(np.nan_to_num(lower[:-1, :-1]))
    return np.asarray(axes[:, values < least])


def first_informing(rows: Floats, offsets: Ints, lost: Floats) -> list[int]:
    """Return the first units that between them inform the lost directions, from their [Q e]."""
    seen, needed = rows[:, :-1] @ lost, []
    while seen.shape[1]:
        informs = np.add.reduceat(np.einsum("ij,ij->i", seen, seen), offsets[:-1]) > 1e-7
        if not informs.any():
            break
        needed.append(first := int(np.argmax(informs)))
        seen = seen @ linalg.null_space(seen[offsets[first] : offsets[first + 1]], 1e-4)
    return needed


def outside_in_order(inside: Bools, ranking: Floats) -> Ints:
    out = np.flatnonzero(~inside)
    return out[np.argsort(ranking[out], kind="stable")]


def marked(like: Bools, places: Ints) -> Bools:
    """Return marks of the same length as `like`, which are true at these places alone."""
    marks = np.zeros(len(like), bool)
    marks[places] = True
    return marks


def _has_run_off(model: Model, clean: Model) -> bool:
    """Tell whether the clean fit's linear predictor has run off towards infinity.

    A mixed model of a rare outcome does that when the clusters with an event are left out.
    """
    if model.scale.known is None or not model.has_clusters or is_bent(model):
        return False
    if model.predictor is not None and model.predictor.link not in LOGARITHMIC:
        return False  # its linear predictor has the response's units, and so any size
    before, after = model.linear_predictor(), clean.linear_predictor()
    if before is None or after is None:
        return False
    return bool(abs(np.median(after) - np.median(before)) > RUN_OFF)


def fit_without(model: Model, rows: Ints, job: Job) -> tuple[Model, Estimates] | None:
    """Fit the other rows. The estimates are in coordinates that start from the model's."""
    if is_bent(model) and (fresh := trimmed_afresh(model, rows, job)):
        return fresh
    clean = model.trimmed(rows, job)
    return None if clean is None else (clean, clean.as_estimates())


@dataclass(eq=False)
class MemoryRefitter(Refitter[Split]):
    full: Split
    job: Job

    def __post_init__(self) -> None:
        self.model, self.units = self.full.sides[0].model, self.full.sides[0].units

    def lost_directions(self, inside: UnitValues) -> Floats:
        model, rows, job = self.model, rows_of(self.units, ~only_part(inside)), self.job
        if is_bent(model) and (lost := lost_beside_remote_values(model, rows, job)) is not None:
            return lost
        information = model.unit_scores(one_unit(rows), job)[1][0]
        if np.linalg.eigvalsh(information)[-1] < 1 - 1e-6:
            return np.zeros((len(information), 0))
        return model.operator.reduced_fit(rows, job).lost

    def informing(self, lost: Floats, inside: UnitValues, ranking: UnitValues) -> UnitValues:
        out = only_part(inside.map(outside_in_order, ranking))
        first = first_informing(*as_rows(self.model, self.units.among(out), self.job), lost)
        return inside.map(marked, InMemory(out[first]))

    def attempt(self, inside: UnitValues) -> Split | str | Floats:
        model, units, marks = self.model, self.units, only_part(inside)
        if (trimmed := fit_without(model, rows_of(units, ~marks), self.job)) is None:
            return TOO_FEW
        clean, estimates = trimmed
        if clean.coordinates.resid_norm == 0:
            return NO_VARIANCE
        if clean.converged and not _has_run_off(model, clean):
            return Split.of(model, units, marks, clean, estimates, self.job)
        return weak_axes(estimates.coordinates.lower, DIVERGED)

    def refit(self, inside: UnitValues, ranking: UnitValues) -> Refit[Split]:
        """Keep the units that any absorbed effects need, and then refit as for any model."""
        if (effects := self.model.absorbed_effects) is None or only_part(inside).all():
            return super().refit(inside, ranking)
        out = only_part(inside.map(outside_in_order, ranking))
        kept = inside.map(marked, InMemory(out[effects.anchors_among(self.units.take(out))]))
        refit = super().refit(inside | kept, ranking)
        return refit._replace(needed=refit.needed | kept)
