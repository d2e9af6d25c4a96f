"""Convert statsmodels' multinomial, ordered and zero-inflated models."""

from functools import partial
from typing import Any

import numpy as np
from scipy import linalg

from casewise._errors import OTHER_MODELS, InputError
from casewise._runtime import Job
from casewise._types import Floats
from casewise.core.design import Design, prepare
from casewise.core.fit import Fit
from casewise.core.kinds import ZERO_PREFIX, FitRequest
from casewise.frontends.statsmodels_input import in_place, offset_of, source_of, used_positions
from casewise.models.registry import choose_kind

FAMILY_OF_KIND = {
    "MNLogit": "multinomial",
    "OrderedModel": "ordinal",
    "ZeroInflatedPoisson": "poisson",
    "ZeroInflatedNegativeBinomialP": "negative_binomial",
}
LINK_OF_LAW = {"logistic": "logit", "norm": "probit", "gumbel_l": "cloglog"}


def _link(model: Any, kind: str) -> str | None:
    """Return an ordered model's link, and refuse any option that casewise's model lacks."""
    if kind == "OrderedModel":
        law = getattr(model.distr, "name", None)
        if law not in LINK_OF_LAW or model.k_constant:
            raise InputError(
                "An OrderedModel needs no constant, and distr='logit', 'probit' or"
                f" scipy.stats.gumbel_l. {OTHER_MODELS}"
            )
        return LINK_OF_LAW[law]
    if kind != "MNLogit" and (
        model.inflation != "logit" or getattr(model.model_main, "parameterization", 2) != 2
    ):
        raise InputError(f"A zero-inflated model needs inflation='logit' and p=2. {OTHER_MODELS}")
    return None


def fitted_likelihood(results: Any, kind: str, job: Job) -> tuple[Design, Fit]:
    model, link = results.model, _link(results.model, kind)
    used, count = used_positions(model)
    placed, X = partial(in_place, used, count), np.asarray(model.exog, float)
    names, more = list(model.exog_names[: X.shape[1]]), dict[str, Any]()
    if kind == "MNLogit":
        more["outcomes"] = tuple(label for _, label in sorted(model._ynames_map.items()))
    elif kind == "OrderedModel":
        more["outcomes"] = tuple(model.labels)
    else:
        zeros = more["zero_columns"] = model.k_inflate
        if len(model.exog_infl) != len(X):
            raise InputError("exog_infl has rows that the fit left out. Drop them, and fit again.")
        X, titles = np.hstack([X, model.exog_infl]), model.exog_names
        names = titles[zeros : X.shape[1]]
        names += [ZERO_PREFIX + title.removeprefix("inflate_") for title in titles[:zeros]]
    design = prepare(
        placed(np.asarray(model.endog, float)), placed(X), names=names, threads=job.threads,
        offset=None if kind == "MNLogit" else placed(offset_of(model, "GLM")),
        source=source_of(model, used, count), **more,
    )  # fmt: skip
    request = FitRequest(
        FAMILY_OF_KIND[kind], link, None, True, {"vcov": None, "correlation": None}
    )
    chosen = choose_kind(request, ["zero"] * ("zero_columns" in more))
    return design, chosen.estimate(design, request, job)


def converted_estimates(results: Any, kind: str) -> tuple[Floats, Floats]:
    """Return statsmodels' estimates and their errors, as casewise orders and defines them."""
    model, coef = results.model, np.asarray(results.params, float).T.ravel()
    slopes = np.eye(len(coef))
    if kind == "OrderedModel":  # whose last parameters are a threshold, and the logs of the gaps
        first = model.exog.shape[1]
        gaps = np.append(1.0, np.exp(coef[first + 1 :]))
        slopes = linalg.block_diag(np.eye(first), np.tril(np.tile(gaps, (len(gaps), 1))))
        coef = np.append(coef[:first], model.transform_threshold_params(coef)[1:-1])
        order = np.roll(np.arange(len(coef)), -first)
    elif kind == "MNLogit":
        order = np.arange(len(coef))
    else:
        last = model.k_inflate + model.exog.shape[1]
        order = np.append(np.roll(np.arange(last), -model.k_inflate), np.arange(last, len(coef)))
        if last < len(coef):  # alpha is 1 over the shape
            slopes[-1, -1], coef = 1 / coef[-1], np.append(coef[:-1], -np.log(np.abs(coef[-1])))
    try:
        cov = slopes @ np.asarray(results.cov_params()) @ slopes.T
    except ValueError:  # statsmodels could not invert its Hessian
        cov = np.nan * slopes
    with np.errstate(invalid="ignore"):
        return coef[order], np.sqrt(np.diag(cov))[order]
