"""Deletion with every parameter estimated again."""

import numpy as np
from scipy import linalg

from casewise import _status
from casewise._kernels.deletion.small_systems import solve_each
from casewise._memory import check_fits
from casewise._options import check_choice
from casewise._runtime import Job, chunks
from casewise._types import Bytes, Floats, Ints
from casewise.core import capabilities
from casewise.core.capabilities import Capability
from casewise.core.estimates import Refits
from casewise.core.fit import standard_errors
from casewise.core.interface import BaseModel, Model, Refitter
from casewise.core.triangles import EPS, invert_lower
from casewise.influence.contrasts import span_of
from casewise.influence.one_step import OneStep, changes_in_coef
from casewise.influence.units import Units

MOST_IN_LANES = 48  # LAPACK is faster on larger matrices
RUN_OFF = 100.0  # a standard error that grows by this factor is that of an infinite coefficient
WIDEST = 1e4  # times the fit's errors. A wider one would leave no digits in the finite ones


class SeparatedRefits(Refits):
    """Refits in which some coefficient is infinite, though none that is being measured."""


def needs_refits(model: BaseModel, method: object) -> bool:
    if check_choice(method, "method", ("one-step", "refit")) == "one-step":
        return False
    model.require(capabilities.REFITS)
    return not (model.can(Capability.EXACT_STEP) or model.can(Capability.RERUNS))


def refit_all(
    model: Model,
    units: Units,
    contrasts: Floats | None,
    held: OneStep,
    job: Job,
    steps: bool = False,
    refitter: Refitter | None = None,
) -> tuple[Bytes, dict[str, Floats]]:
    """Refit the model without each unit, and return the statuses and the measures.

    The one-step result `held` tells which units are estimable, and which are too dominant for a
    warm start. With `steps`, the measures include each refit's step. A `refitter` takes the
    place of the model's own.
    """
    count = len(units.live)
    widths = {
        "steps": (model.scale.rank,),
        "se": (len(model.coordinates.uncentre),),
        "variance_ratios": (len(model.variance_names),),
    }
    names = ("cd", "mdffits", "covratio", "likelihood_displacement", "cd_variance", *widths)
    each = 5 + 2 * sum(width for (width,) in widths.values())
    check_fits(8 * count * each, f"Keeping {count:,} refits", "Use method='one-step'.")
    values = {name: np.full((count, *widths.get(name, ())), np.nan) for name in names}
    status, span = held.status.copy(), span_of(model, contrasts)
    to_coef = model.coordinates.to_coef() * model.coordinates.resid_norm
    if contrasts is not None and model.has_infinite(contrasts):
        status[status == _status.OK] = _status.NOT_ESTIMABLE

    def record(chosen: Ints, refits: Refits) -> None:
        status[chosen] = refits.status
        good = refits.status == _status.OK
        measures = _measures(refits, contrasts, span, to_coef, model.scale.divisor)
        for name, measure in measures.items():
            values[name][chosen[good]] = measure[good]

    waiting = np.flatnonzero(status == _status.OK)
    dominant = np.isin(waiting, list(held.remainders))
    refitter = refitter or model.refitter(int(np.count_nonzero(~dominant)), job)
    if refitter is not None:
        plain, waiting = waiting[~dominant], waiting[dominant]
        for batch in job.batches("refitting", len(plain), refitter.refit_cost(units.sizes[plain])):
            try:
                record(plain[batch], refitter.refit(units.take(plain[batch]), job.again()))
            except np.linalg.LinAlgError:  # one unit's failure must not lose the others
                waiting = np.append(waiting, plain[batch])
        waiting = np.append(waiting, np.flatnonzero(status == _status.UNSETTLED))
        if contrasts is not None:  # which may stay finite where another coefficient runs off
            waiting = np.append(waiting, plain[status[plain] == _status.NOT_CONVERGED])
    ran_off: list[int] = []
    for done, unit in enumerate(map(int, waiting)):
        job.report("refitting", done / len(waiting))
        chosen, remainder = np.array([unit]), held.remainders.get(unit)
        directions = np.eye(model.scale.rank) if remainder is None else remainder.kept_directions()
        refits = refit_afresh(model, units.take(chosen).rows, directions, job.again(), contrasts)
        if isinstance(refits, Refits):
            record(chosen, refits)
            ran_off += [unit] * isinstance(refits, SeparatedRefits)
        else:
            status[unit] = refits

    values["dfbeta"] = changes_in_coef(
        model, values["steps"] if steps else values.pop("steps"), held
    )
    for unit in ran_off:
        infinite = values["se"][unit] > RUN_OFF * standard_errors(model)
        if contrasts is None:
            values["covratio"][unit] = np.nan
        values["dfbeta"][unit, infinite] = values["se"][unit, infinite] = np.nan
    infinite = np.array([model.has_infinite(axis[:, None]) for axis in to_coef])
    values["dfbeta"][:, infinite] = values["se"][:, infinite] = np.nan
    values["dfbetas"] = values["dfbeta"] / values["se"]
    return status, values


def _spread(refit: Model, directions: Floats) -> Floats:
    """Return a root of a refit's covariance, in the full model's coordinates."""
    return np.asarray(invert_lower(refit.coordinates.lower[:-1, :-1]) @ directions.T)


def refit_or_status(
    model: Model, members: Ints, directions: Floats, job: Job, contrasts: Floats | None = None
) -> Model | int:
    """Fit the model without these rows, or return the status that says why that fails.

    The refit may have an infinite coefficient if the `contrasts` stay finite. With no contrasts,
    it may have only those that the full fit has too.
    """
    if contrasts is not None and model.has_infinite(contrasts):
        return _status.NOT_ESTIMABLE
    try:
        refit = model.fit_without(members, directions, job)
    except np.linalg.LinAlgError:
        return _status.NOT_CONVERGED
    if refit is None or (refit.separated and not _stay_finite(contrasts, model, refit, directions)):
        return _status.NOT_ESTIMABLE
    return refit if refit.converged else _status.NOT_CONVERGED


def _stay_finite(contrasts: Floats | None, model: Model, refit: Model, directions: Floats) -> bool:
    if not refit.converged or not (model.separated or contrasts is not None):
        return False
    spread = _spread(refit, directions)
    spread = spread if contrasts is None else spread @ linalg.orth(contrasts)
    return bool(np.linalg.norm(spread, 2) < RUN_OFF)


def refit_afresh(
    model: Model, members: Ints, directions: Floats, job: Job, contrasts: Floats | None = None
) -> Refits | int:
    """Return one refit in the full model's coordinates, or the status that says why it fails."""
    refit = refit_or_status(model, members, directions, job, contrasts)
    if isinstance(refit, int):
        return refit
    if refit.coordinates.resid_norm == 0:
        return _status.NOT_ESTIMABLE
    lower, unit = refit.coordinates.lower, model.coordinates.resid_norm
    spread = _spread(refit, directions)
    step = -lower[-1, :-1] @ spread / unit
    ratio = (lower[-1, -1] / unit) ** 2 * model.scale.divisor / refit.scale.divisor
    displacement, cd_variance, ratios = model.compare(refit, step, job)
    # The full data need the coefficients that were lost, or that became infinite.
    if directions.shape[1] < len(directions) or refit.separated > model.separated:
        displacement = np.nan
    if refit.separated:
        _, widths, axes = np.linalg.svd(spread, full_matrices=False)
        spread = np.minimum(widths, WIDEST)[:, None] * axes
    cov, status = ratio * spread.T @ spread, np.zeros(1, np.uint8)
    rest = map(np.array, ([displacement], [cd_variance], [ratios]))
    return (SeparatedRefits if refit.separated else Refits)(status, step[None], cov[None], *rest)


def _in_metric(steps: Floats, cov: Floats) -> tuple[Floats, Floats]:
    """Return step' inv(cov) step and det(cov), for each refit."""
    count, order = steps.shape
    flat = np.ascontiguousarray(cov).reshape(count, -1)
    near = np.vecdot(flat, flat) - 2 * flat[:, :: order + 1].sum(axis=1) + order < 0.25
    if order <= MOST_IN_LANES:
        solved, pivots = solve_each(flat, steps)
    else:
        solved, pivots = np.ones((2, count, order))
        lower = np.linalg.cholesky(cov[near])
        pivots[near] = np.diagonal(lower, axis1=1, axis2=2) ** 2
        for unit, factor in zip(np.flatnonzero(near), lower, strict=True):
            solved[unit] = linalg.cho_solve((factor.T, False), steps[unit], check_finite=False)
    # Without a dominant unit one variance dwarfs the others, so the correlations are decomposed.
    sds = np.sqrt(np.abs(np.diagonal(cov[~near], axis1=1, axis2=2)).clip(1e-300))
    values, axes = np.linalg.eigh(cov[~near] / sds[:, :, None] / sds[:, None])
    # A refit with almost no residual variance can make them singular to rounding.
    pivots[~near], solved[~near] = np.maximum(values, EPS) * sds**2, 0.0
    along = ((steps[~near] / sds)[:, None, :] @ axes)[:, 0] * sds
    lengths = np.vecdot(steps, solved)
    lengths[~near] = (along**2 / pivots[~near]).sum(axis=1)
    return lengths, pivots.prod(axis=1)


def _measures(
    refits: Refits, contrasts: Floats | None, span: Floats | None, to_coef: Floats, divisor: float
) -> dict[str, Floats]:
    steps, cov = refits.steps, refits.cov
    if span is not None:
        steps, cov = steps @ span, span.T @ cov @ span
    measured = steps if contrasts is None or contrasts is span else refits.steps @ contrasts
    deleted, determinants = _in_metric(steps, cov)
    return {
        "cd": divisor * (measured**2).sum(axis=1),
        "mdffits": divisor * deleted / steps.shape[1],
        "covratio": determinants,
        "likelihood_displacement": refits.likelihood_displacement,
        "cd_variance": refits.cd_variance,
        "variance_ratios": refits.variance_ratios,
        "steps": refits.steps,
        "se": np.sqrt(np.abs(_variances(refits.cov, to_coef)) / divisor),
    }


def _variances(cov: Floats, to_coef: Floats) -> Floats:
    """Return the diagonal of to_coef @ cov @ to_coef', for each refit."""
    (count, order, _), columns = cov.shape, np.ascontiguousarray(to_coef.T)
    variances = np.empty((count, len(to_coef)))
    for part in chunks(count, max(30_000 // to_coef.size, 1)):
        halves = (cov[part].reshape(-1, order) @ columns).reshape(-1, *columns.shape)
        variances[part] = np.einsum("uij,ij->uj", halves, columns)
    return variances
