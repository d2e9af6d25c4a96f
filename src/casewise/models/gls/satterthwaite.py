"""Satterthwaite's degrees of freedom for the coefficients of a model with correlated errors.

The formula is that of a linear mixed model. One correlation is differenced, as a mixed model's
variances are. An unstructured table has too many entries for that, so its derivatives are exact.
"""

import numpy as np
from scipy.linalg import lapack, solve_triangular

from casewise._runtime import Job
from casewise._types import Floats
from casewise.core.basis import Coordinates
from casewise.core.estimates import Scale
from casewise.models.gls.curvature import derivatives
from casewise.models.gls.estimation import profile_at
from casewise.models.gls.structures import Autoregressive, Structure, Unstructured
from casewise.models.mixed.satterthwaite import by_differences, coefficient_axes

NUDGE = 0.005  # of the correlation's standard error
FLAT = 1e-6  # a direction with less of its expected information is not identified


def of_one_correlation(
    structure: Structure, rows: Floats, coordinates: Coordinates, scale: Scale
) -> Floats:
    """Return each coefficient's degrees of freedom. A correlation on its bound counts as known."""

    def profile(correlations: Floats) -> tuple[Floats, Floats]:
        fits = [profile_at(structure.at(value), rows, scale) for value in correlations]
        return np.array([fit.log_det for fit in fits]), np.array([fit.lower for fit in fits])

    room = np.inf
    if isinstance(structure, Autoregressive) and not structure.may_alternate():
        room = structure.parameters[0]
    if not room:
        return np.where(coefficient_axes(coordinates)[1], scale.count, np.nan)
    error = np.sqrt(np.linalg.inv(structure.information())[0, 0])
    sizes = np.array([min(NUDGE, room / error / 50)])
    nudges = error * sizes[:, None]
    return by_differences(profile, structure.parameters, nudges, sizes, coordinates, scale)


def of_unstructured(
    structure: Unstructured, rows: Floats, coordinates: Coordinates, scale: Scale, job: Job
) -> Floats:
    """Return each coefficient's degrees of freedom.

    The table takes in the scale, so nothing is profiled out, and they are 1 / (g' inv(H) g).
    """
    axes, estimated = coefficient_axes(coordinates)
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    hessian, slopes = derivatives(structure, rows, scale, job)
    gradients = np.array([((axes @ slope) * axes).sum(axis=1) for slope in slopes])
    df = np.full(len(estimated), np.nan)
    df[estimated] = 1 / _inverse_forms(hessian, structure.information(), gradients)
    return df


def _inverse_forms(hessian: Floats, information: Floats, gradients: Floats) -> Floats:
    """Return g' inv(H) g for each column g, or NaN if g has a part along which H is flat.

    Strong correlations make H nearly singular, so it is judged beside the expected information.
    """
    shared = np.flatnonzero(information.diagonal())  # some cluster has both times of these entries
    root, failed = lapack.dpotrf(information[np.ix_(shared, shared)], lower=True)
    if failed:
        return np.full(gradients.shape[1], np.nan)
    relative = lapack.dsygst(hessian[np.ix_(shared, shared)], root, lower=True)[0]
    factor, order, rank, _ = lapack.dpstrf(relative, tol=FLAT, lower=True)
    along = solve_triangular(root, gradients[shared], lower=True)[order - 1]
    solved = solve_triangular(factor[:rank, :rank], along[:rank], lower=True)
    forms, rest = (solved**2).sum(axis=0), along[rank:] - factor[rank:, :rank] @ solved
    return np.where((rest**2).sum(axis=0) > FLAT * forms, np.nan, forms)
