"""Check that a fit reproduces what another program reported for the same model."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from casewise._arrays import as_vector, check_length
from casewise._errors import InputError, listing
from casewise._options import check_positive
from casewise._runtime import Job
from casewise._text import number
from casewise._types import Floats
from casewise.core.fit import Fit, model_of, standard_errors
from casewise.core.sandwich import unit_axes
from casewise.core.targets import coefficient_position
from casewise.core.wald import WaldTest

KEYS = ("names", "coef", "se", "df", "loglik", "tolerance")
TOLERANCE = 0.01  # which is more than the usual optimisers leave
ROUNDING = 1e-9  # of an estimate, which can be many standard errors if the fit is nearly perfect
LOGLIK_SLACK = 0.01


def check_reproduced(fit: Fit, reported: Mapping[str, Any], job: Job) -> None:
    """Raise an InputError that names the largest difference, if there is one."""
    from scipy import special

    if not set(KEYS[:2]) <= set(reported) <= set(KEYS):
        raise InputError(
            f"reported has the keys {listing(reported)}. It needs {listing(KEYS[:2])}, and may"
            f" have {listing(KEYS[2:])}."
        )
    model, names = model_of(fit), list(reported["names"])
    if not model.converged:
        if model.separated:  # no estimate is finite, as the fit's notes say
            return
        raise InputError(f"casewise's fit of this model did not converge. {' '.join(fit.notes)}")
    tolerance = check_positive(reported.get("tolerance", TOLERANCE), "The tolerance")
    places = np.array([coefficient_position(fit, name, "reported") for name in names], np.intp)
    # Where a coefficient is infinite, each program shows only where it stopped.
    axes = unit_axes(model)[places] if model.separated else ()
    is_finite = [not model.has_infinite(axis[:, None]) for axis in axes] or True

    def theirs(key: str) -> Floats:
        values = as_vector(np.ravel(reported[key]), f"The reported {key}")
        if key != "df" or len(values) > 1:
            check_length(len(values), f"The reported {key}", len(names), "its names")
        return np.broadcast_to(values, len(names))

    def compare(what: str, own: Floats, other: Floats, gaps: Floats, slack: Floats | float) -> None:
        agrees = (gaps <= slack) | (np.isnan(own) & np.isnan(other)) | ~np.array(is_finite)
        if not agrees.all():
            worst = int(np.argmax(np.where(agrees, 0, np.nan_to_num(gaps / slack, nan=np.inf))))
            raise InputError(
                f"casewise does not reproduce the {what} of {names[worst]}: it has"
                f" {number(own[worst], 6)}, and {number(other[worst], 6)} was reported."
            )

    coef, se, model_se = fit.coef[places], fit.se[places], standard_errors(model)[places]
    rounding = ROUNDING * np.nanmax(np.abs(fit.coef))
    # A robust error can be 0 but for rounding, so the model's own sets the scale.
    slack = tolerance * np.fmax(model_se, se) + rounding
    with np.errstate(divide="ignore", invalid="ignore"):
        compare("estimate", coef, theirs("coef"), np.abs(coef - theirs("coef")), slack)
        if reported.get("se") is not None:
            slack = tolerance * np.fmax(se, 1e-4 * model_se) + rounding
            compare("standard error", se, theirs("se"), np.abs(se - theirs("se")), slack)
        if reported.get("df") is not None:
            dfs = WaldTest.of(fit, None, 0, 0.05).coefficient_dfs(fit, job)[places]
            own, other = special.stdtrit([dfs, theirs("df")], 0.025)
            compare("degrees of freedom", dfs, theirs("df"), np.abs(own / other - 1), tolerance)
    loglik = reported.get("loglik")
    if loglik is not None and not abs(fit.loglik - loglik) <= LOGLIK_SLACK + ROUNDING * abs(loglik):
        raise InputError(
            f"casewise does not reproduce the log-likelihood: it has {fit.loglik:.3f}, and"
            f" {loglik:.3f} was reported."
        )
