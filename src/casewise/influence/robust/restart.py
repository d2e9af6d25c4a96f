"""Fitting a model to some of its rows when the full fit is no guide to the answer.

A remote value bends the full fit, and takes nearly all the length of one of its coordinates. So
the rank of the other rows is judged more finely here, and a model with a link starts afresh.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg

from casewise._runtime import Job
from casewise._types import Floats, Ints
from casewise.core.basis import Coordinates
from casewise.core.capabilities import Capability
from casewise.core.estimates import Estimates
from casewise.core.interface import Model
from casewise.core.linked import LinkedRows
from casewise.core.operators import ReducedFit
from casewise.core.triangles import invert_lower, triangle

# A direction is lost if the other rows keep less of it than this, over the furthest value's ratio.
LEAST_KEPT, ROUNDING = 1e-5, 1e-14


def is_bent(model: Model) -> bool:
    remote = model.sample.remote
    return (remote is not None and len(remote.rows) > 0) or not model.converged


def least_kept(model: Model) -> float:
    """Return the least share of a direction's length that counts as more than rounding."""
    remote = model.sample.remote
    return max(LEAST_KEPT / (1.0 if remote is None else remote.ratios.max(initial=1)), ROUNDING)


def _other_rows(model: Model, members: Ints, job: Job) -> LinkedRows | None:
    if model.scale.absorbed:  # its design holds effects that the leaving rows have set
        return None
    return model.linked_rows(np.delete(np.arange(model.n_obs), members), job)


def lost_beside_remote_values(model: Model, members: Ints, job: Job) -> Floats | None:
    """Return the directions that the other rows leave open, or None if it cannot tell."""
    rank, remote = model.scale.rank, model.sample.remote
    if (linked := _other_rows(model, members, job)) is not None:
        design = linked.design
    elif model.whitened is not None:
        design = model.whitened.other_rows(members, np.eye(rank + 1, rank), job)
    else:
        # Beside a gross value, a subtraction of information would find every direction lost.
        return np.zeros((rank, 0)) if remote and remote.is_gross.any() else None
    _, values, axes = np.linalg.svd(triangle(np.vstack([design, np.zeros((rank, rank))])))
    return np.asarray(axes[values <= values[0] * least_kept(model)].T)


def trimmed_afresh(model: Model, members: Ints, job: Job) -> tuple[Model, Estimates] | None:
    """Fit the other rows from least squares on their linked responses, as a first fit starts.

    The estimates are in coordinates that start from the model's, as `evaluate_at` needs them. A
    model without a link needs no start, and gives None.
    """
    rows = _other_rows(model, members, job)
    if rows is None or len(rows.y) <= model.scale.rank:
        return None
    start = _least_squares_start(model, rows)
    moved = model.evaluate_at(start, np.arange(model.n_obs), job)
    clean = replace(moved, sample=model.sample).trimmed(members, job)  # type: ignore[type-var]
    if clean is None:
        return None
    estimates = clean.as_estimates()
    further = estimates.coordinates.lower, estimates.change
    return clean, replace(estimates, coordinates=moved_twice(model.coordinates, start, *further))


def moved_twice(full: Coordinates, start: Estimates, lower: Floats, change: Floats) -> Coordinates:
    """Follow the move from the full fit to a start by one that is counted from that start."""
    first = start.coordinates.lower[:-1, :-1]
    change = start.change + linalg.solve_triangular(first.T, change)
    return full.moved(np.eye(len(first)), linalg.block_diag(first, np.ones((1, 1))) @ lower, change)


def _least_squares_start(model: Model, rows: LinkedRows) -> Estimates:
    rank, targets = model.scale.rank, rows.at_responses()
    for target in (targets, np.median(targets)):  # the first can give a mean that is impossible
        gaps = np.where(np.isfinite(rows.eta), target - rows.eta, 0.0)
        upper = triangle(np.column_stack([rows.design, gaps]))
        change = invert_lower(upper[:rank, :rank].T).T @ upper[:rank, rank]
        eta = rows.eta + rows.design @ change
        if np.isfinite(rows.deviances(eta)[np.isfinite(eta)]).all():
            break
    # The optimisers expect coordinates in which the information is near the identity.
    roots = np.sqrt(rows.information(np.nan_to_num(eta))) * rows.error
    lower = np.eye(rank + 1)
    lower[:rank, :rank] = triangle(rows.design * roots[:, None]).T
    return replace(
        model.as_estimates(), coordinates=model.coordinates.moved(np.eye(rank), lower, change)
    )


def without_gross_value(model: Model, members: Ints, job: Job) -> ReducedFit | None:
    """Refit without a unit whose gross value makes the other rows' information look lost.

    Returns None if the unit holds no such value, or if the other rows really lack a direction.
    """
    remote = model.sample.remote
    if remote is None or not remote.is_gross[np.isin(remote.rows, members)].any():
        return None
    lost = (
        lost_beside_remote_values(model, members, job) if model.can(Capability.TRIMMING) else None
    )
    if lost is None or lost.size:
        return None
    try:
        refit = trimmed_afresh(model, members, job)
        if refit is None and (trimmed := model.trimmed(members, job)) is not None:
            refit = trimmed, trimmed.as_estimates()
    except np.linalg.LinAlgError:
        return None
    if refit is None or not refit[0].converged:
        return None
    coordinates, unit = refit[1].coordinates, model.coordinates.resid_norm
    axes, lengths, _ = np.linalg.svd(invert_lower(coordinates.lower[:-1, :-1]).T)
    excess_root = axes * np.sqrt(np.maximum(lengths**2 - 1, 0))
    rest_share = (coordinates.resid_norm / unit) ** 2
    return ReducedFit(-refit[1].change / unit, excess_root, axes[:, :0], rest_share)
