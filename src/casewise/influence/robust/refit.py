"""The fit to the units inside, with any others that it needs for its rank."""

import numpy as np
from scipy import linalg

from casewise._runtime import Job
from casewise._types import Bools, Floats, Ints
from casewise.core.estimates import Estimates
from casewise.core.interface import Model
from casewise.core.operators import one_unit
from casewise.influence.robust.restart import is_bent, lost_beside_remote_values, trimmed_afresh
from casewise.influence.robust.split import Split, rows_of
from casewise.influence.robust.statistics import as_rows
from casewise.influence.units import Units

DIVERGED = 1e-3  # a coefficient that runs off to infinity takes its information with it
RUN_OFF = 8.0  # in the typical linear predictor
NO_VARIANCE = "is perfect, or a huge value has taken all the others' digits"


def weak_axes(lower: Floats, least: float) -> Floats:
    axes, values, _ = np.linalg.svd(np.nan_to_num(lower[:-1, :-1]))
    return np.asarray(axes[:, values < least])


def _lost_directions(model: Model, rows: Ints, job: Job) -> Floats:
    if is_bent(model) and (lost := lost_beside_remote_values(model, rows, job)) is not None:
        return lost
    information = model.unit_scores(one_unit(rows), job)[1][0]
    if np.linalg.eigvalsh(information)[-1] < 1 - 1e-6:
        return np.zeros((len(information), 0))
    return model.operator.reduced_fit(rows, job).lost


def needed_for(model: Model, units: Units, out: Ints, lost: Floats, job: Job) -> Ints:
    """The first of the units `out` that between them inform the lost directions."""
    rows, offsets = as_rows(model, units.among(out), job)
    seen, needed = rows[:, :-1] @ lost, []
    while seen.shape[1]:
        informs = np.add.reduceat(np.einsum("ij,ij->i", seen, seen), offsets[:-1]) > 1e-7
        if not informs.any():
            break
        needed.append(first := int(np.argmax(informs)))
        seen = seen @ linalg.null_space(seen[offsets[first] : offsets[first + 1]], 1e-4)
    return out[needed]


def _nearest_first(inside: Bools, found: Floats) -> Ints:
    out = np.flatnonzero(~inside)
    return out[np.argsort(found[out], kind="stable")]


def _has_run_off(model: Model, clean: Model) -> bool:
    """As a mixed model of a rare outcome does, when the clusters with an event are left out."""
    if model.scale.known is None or not model.has_clusters or is_bent(model):
        return False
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


def refit_inside(whole: Split, inside: Bools, found: Floats, job: Job) -> tuple[Split | str, Bools]:
    """The fit to the units inside, or why there is none; and the units that it needed besides."""
    model, units = whole.sides[0].model, whole.sides[0].units
    inside, needed = inside.copy(), np.zeros(len(inside), bool)
    if inside.all():
        return whole, needed
    if model.absorbed_effects is not None:
        out = _nearest_first(inside, found)
        needed[out[model.absorbed_effects.anchors_among(units.take(out))]] = True
        if (inside := inside | needed).all():
            return whole, needed
    lost = _lost_directions(model, rows_of(units, ~inside), job)
    for _ in range(3):
        if lost.size:
            needed[needed_for(model, units, _nearest_first(inside, found), lost, job)] = True
            inside |= needed
        if inside.all():
            return whole, needed
        if (trimmed := fit_without(model, rows_of(units, ~inside), job)) is None:
            return "has too few units", needed
        clean, estimates = trimmed
        if clean.coordinates.resid_norm == 0:
            return NO_VARIANCE, needed
        if clean.converged and not _has_run_off(model, clean):
            return Split.of(model, units, inside, clean, estimates, job), needed
        if not (lost := weak_axes(estimates.coordinates.lower, DIVERGED)).size:
            break
    return "does not converge", needed
