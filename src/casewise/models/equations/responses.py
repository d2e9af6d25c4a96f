"""Helpers that several models on estimating equations share."""

import numpy as np

from casewise._errors import InputError, listing
from casewise._runtime import Job
from casewise._types import Floats
from casewise.core.basis import orthonormalise
from casewise.core.design import Design


def standard_quantiles(law: str, chances: Floats) -> Floats:
    """Return the quantiles of one of the laws of `log_chances`."""
    from scipy import special

    if law == "extreme":
        return np.log(-np.log1p(-chances))
    return np.asarray(special.logit(chances) if law == "logistic" else special.ndtri(chances))


def response_levels(
    design: Design, kind: str, most: int
) -> tuple[Floats, tuple[str, ...], tuple[str, ...]]:
    """Return the values that stand for a response's levels, their labels, and any warning.

    `kind` names the response in a message, as "an ordinal" does.
    """
    values, remote = np.unique(design.used(design.y)), design.sample.remote
    if not 2 <= len(values) <= most:
        raise InputError(
            f"{design.response} has {len(values):,} distinct value(s), and {kind} response"
            f" needs from 2 to {most}. For a continuous response, leave out the family."
        )
    outcomes = design.sample.arguments and design.sample.arguments.outcomes
    given = np.arange(len(outcomes)) if outcomes else np.unique(design.y[~np.isnan(design.y)])
    names = {value: str(outcomes[int(value)]) if outcomes else f"{value:.15g}" for value in given}
    labels, doubts = tuple(names[value] for value in values), []
    if empty := [name for value, name in names.items() if value not in values]:
        doubts.append(
            f"No row of the fit has {design.response} at {listing(empty)}, so the model leaves"
            f" {'that level' if len(empty) == 1 else 'those levels'} out."
        )
    if remote is not None and (codes := remote.is_striking & (remote.columns == 0)).any():
        doubts.append(
            f"{remote.describe(codes)} The fit takes that for a level. If it is a code for a"
            " missing value, set it to NaN and fit again."
        )
    return values, labels, tuple(doubts)


def constant_columns(design: Design) -> tuple[int, ...]:
    return design.sample.arguments.constant if design.sample.arguments else ()


def level_numbers(design: Design, values: Floats) -> Floats:
    """Return the place of each row's response among these values, or NaN if it has none."""
    y = design.used(design.y)
    places = values.searchsorted(y).clip(max=len(values) - 1)
    return np.where(values[places] == y, places, np.nan)


def least_squares(X: Floats, y: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Return the coefficients, with 0 for any that is aliased, and the residuals."""
    roots = None if np.ptp(weights) == 0 else np.sqrt(weights)
    coordinates = orthonormalise(X, y, np.arange(len(y)), roots, Job(1, False))[1]
    coef = np.nan_to_num(coordinates.coef())
    return coef, y - X @ coef
