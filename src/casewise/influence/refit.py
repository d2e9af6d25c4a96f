"""Deletion with every parameter estimated again."""

import numpy as np

from casewise import _status
from casewise._runtime import Job
from casewise._types import Bytes, Floats, Ints
from casewise.influence.solve import Solved, changes_in_coef
from casewise.influence.units import Units
from casewise.models.base import Fit, Refits, Refitter, model_of
from casewise.models.basis import EPS


def refit_all(
    fit: Fit, units: Units, contrasts: Floats | None, held: Solved, refitter: Refitter, job: Job
) -> tuple[Bytes, dict[str, Floats]]:
    """`held` tells which units are estimable, and which are too dominant for a warm start."""
    model = model_of(fit)
    count = len(units.live)
    widths = {
        "steps": (fit.rank,),
        "se": (len(fit.names),),
        "variance_ratios": (len(model.variance_names),),
    }
    names = ("cd", "mdffits", "covratio", "likelihood_displacement", "cd_variance", *widths)
    values = {name: np.full((count, *widths.get(name, ())), np.nan) for name in names}
    status = held.status.copy()
    to_coef = model.coordinates.to_coef() * model.coordinates.resid_norm

    def record(chosen: Ints, refits: Refits) -> None:
        status[chosen] = refits.status
        good = refits.status == _status.OK
        for name, found in _measures(refits, contrasts, to_coef, model.scale.divisor).items():
            values[name][chosen[good]] = found[good]

    plain = np.setdiff1d(np.flatnonzero(status == _status.OK), list(held.remainders))
    costs = refitter.cost(units.sizes[plain])
    for batch in job.batches("refitting", len(plain), costs):
        record(plain[batch], refitter.warm(units.take(plain[batch]), job))
    for unit, remainder in held.remainders.items():
        if status[unit] == _status.OK:
            chosen = np.array([unit])
            record(chosen, refitter.cold(units.take(chosen).rows, remainder.kept_directions(), job))
            if remainder.lost.size:  # the full data need the coefficients that were lost
                values["likelihood_displacement"][unit] = np.nan

    values["dfbeta"] = changes_in_coef(model, values.pop("steps"), held)
    values["dfbetas"] = values["dfbeta"] / values.pop("se")
    return status, values


def _measures(
    refits: Refits, contrasts: Floats | None, to_coef: Floats, divisor: float
) -> dict[str, Floats]:
    steps, cov = refits.steps, refits.cov
    if contrasts is not None:
        steps, cov = steps @ contrasts, contrasts.T @ cov @ contrasts
    variances, axes = np.linalg.eigh(cov)
    # A refit with almost no residual variance can make this singular to rounding.
    variances = np.maximum(variances, EPS * variances[:, -1:])
    deleted = ((steps[:, None, :] @ axes)[:, 0] ** 2 / variances).sum(axis=1)
    return {
        "cd": divisor * (steps**2).sum(axis=1),
        "mdffits": divisor * deleted / steps.shape[1],
        "covratio": variances.prod(axis=1),
        "likelihood_displacement": refits.likelihood_displacement,
        "cd_variance": refits.cd_variance,
        "variance_ratios": refits.variance_ratios,
        "steps": refits.steps,
        "se": np.sqrt(np.abs(((to_coef @ refits.cov) * to_coef).sum(axis=2)) / divisor),
    }
