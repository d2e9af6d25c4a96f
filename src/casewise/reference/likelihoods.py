"""Each row's log-likelihood in the multinomial, zero-inflated and failure time models."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special, stats

from casewise._types import Floats, Ints

TIMES: dict[str, Callable[[Floats, Floats], Any]] = {
    "weibull": lambda centre, scale: stats.weibull_min(1 / scale, scale=centre),
    "lognormal": lambda centre, scale: stats.lognorm(scale, scale=centre),
    "loglogistic": lambda centre, scale: stats.fisk(1 / scale, scale=centre),
}


def level_chances(coef: Floats, X: Floats) -> Floats:
    """Return each row's chance of each level. The first level has no coefficients."""
    log_odds = X @ coef.reshape(-1, X.shape[1]).T
    return np.asarray(special.softmax(np.column_stack([np.zeros(len(X)), log_odds]), axis=1))


def multinomial(coef: Floats, levels: Ints, X: Floats) -> Floats:
    return np.asarray(np.log(level_chances(coef, X)[np.arange(len(X)), levels]))


def zero_inflated(
    coef: Floats, y: Floats, X: Floats, Z: Floats, offset: Floats, shape: float = np.inf
) -> Floats:
    """The coefficients are X's, then Z's, and last the logarithm of any estimated shape."""
    of_counts, of_zeros, last = np.split(coef, np.cumsum([X.shape[1], Z.shape[1]]))
    means, sure = np.exp(X @ of_counts + offset), special.expit(Z @ of_zeros)
    shape = np.exp(last[0]) if len(last) else shape
    if np.isinf(shape):
        counted = stats.poisson.pmf(y, means)
    else:
        counted = stats.nbinom.pmf(y, shape, shape / (shape + means))
    return np.asarray(np.log(sure * (y == 0) + (1 - sure) * counted))


def failure_times(
    family: str, log_centres: Floats, scales: Floats, earliest: Floats, latest: Floats
) -> Floats:
    """Each time lies from `earliest`, which may be 0, to `latest`, which may be infinite."""
    law = TIMES[family](np.exp(log_centres), scales)
    with np.errstate(all="ignore"):
        between = np.log(law.sf(earliest) - law.sf(latest))
        return np.asarray(np.where(earliest == latest, law.logpdf(earliest), between))
