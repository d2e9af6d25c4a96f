"""The likelihood of ordinal regression, straight from its definition."""

import numpy as np
from scipy import stats

from casewise._types import Floats, Ints

LAWS = {"logit": stats.logistic, "probit": stats.norm, "cloglog": stats.gumbel_l}


def chances(coef: Floats, X: Floats, offset: Floats, link: str) -> Floats:
    """Return each row's chance of each level. The thresholds come before X's coefficients."""
    thresholds, slopes = np.split(coef, [len(coef) - X.shape[1]])
    ends = np.concatenate([[-np.inf], thresholds, [np.inf]])
    return np.asarray(np.diff(LAWS[link].cdf(ends - (X @ slopes + offset)[:, None])))


def logliks(coef: Floats, levels: Ints, X: Floats, offset: Floats, link: str) -> Floats:
    return np.asarray(np.log(chances(coef, X, offset, link)[np.arange(len(X)), levels]))
