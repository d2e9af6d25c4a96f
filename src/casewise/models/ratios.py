"""Which coefficients of a model with a link are the logarithms of ratios, and of what."""

import numpy as np

from casewise._types import Bools
from casewise.core.fit import Fit
from casewise.core.interface import Model

OF_LOG_LINK = {"binomial": "risk", "poisson": "rate", "negative_binomial": "rate"}


def ratios_of(fit: Fit, family: str, link: str) -> tuple[str, Bools] | None:
    """Name the ratios, and mark every coefficient but the intercept.

    With no intercept, a factor's coefficients are its levels' own odds or rates, so none is marked.
    """
    if link not in ("logit", "log"):
        return None
    model, is_intercept = fit._model, np.array(fit.names) == "Intercept"
    if not is_intercept.any() and isinstance(model, Model) and model.sample.arguments:
        is_intercept[list(model.sample.arguments.constant)] = True
    if is_intercept.all() or not (is_intercept.any() or model.scale.absorbed):
        return None
    kind = "odds" if link == "logit" else OF_LOG_LINK.get(family.removeprefix("quasi"), "mean")
    return f"{kind} ratio", ~is_intercept
