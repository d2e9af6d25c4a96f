"""Read the data in a statsmodels result, without importing statsmodels."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from casewise._errors import OTHER_MODELS, InputError
from casewise._grouping import Grouping
from casewise._types import Floats, Ints
from casewise.core.design import Design, Source, Term, prepare
from casewise.core.family import FAMILIES, Family, choose_family
from casewise.frontends.statsmodels_terms import random_terms

FAMILY_OF = {
    "Gaussian": "gaussian",
    "Binomial": "binomial",
    "Poisson": "poisson",
    "Gamma": "gamma",
    "InverseGaussian": "inverse_gaussian",
    "NegativeBinomial": "negative_binomial",
}
DISCRETE = {
    "Logit": Family("binomial", "logit"),
    "Probit": Family("binomial", "probit"),
    "Poisson": Family("poisson", "log"),
}
POWER_LINKS = {1: "identity", 0.5: "sqrt", -1: "inverse", -2: "inverse_squared"}


def _class_name(value: object) -> str:
    """Return the name of the exact class, with its module unless it is from statsmodels.

    isinstance would mislead, as GEE, GLSAR and the probit link are subclasses of other things.
    """
    kind = type(value)
    is_statsmodels = kind.__module__.startswith("statsmodels.")
    return kind.__name__ if is_statsmodels else f"{kind.__module__}.{kind.__name__}"


def checked_results(
    results: Any, kinds: tuple[str, ...], subclasses: bool = False
) -> tuple[Any, str]:
    """Return the results without their pandas wrapper, and which of the `kinds` their model is.

    With `subclasses`, a user's own class counts as the statsmodels one that it extends.
    """
    if not hasattr(results, "model") or not hasattr(results, "params"):
        raise InputError(
            f"results is a {type(results).__name__}. Pass what statsmodels' fit() returned."
        )
    results = getattr(results, "_results", results)
    model, kind = results.model, _class_name(results.model)
    if subclasses:
        bases = (base for base in type(model).__mro__ if base.__module__.startswith("statsmodels."))
        kind = next((base.__name__ for base in bases), kind)
    if kind not in kinds:
        raise InputError(
            f"A {kind} model is not supported. These are: {', '.join(kinds)}. {OTHER_MODELS}"
        )
    unlike = {
        "regularised": type(results).__name__.startswith(("Regularized", "L1"))
        or getattr(results, "regularized", False)
        or (kind == "MixedLM" and not hasattr(results, "reml")),
        "penalised": any(getattr(owner, name, None) is not None for owner, name in (
            (results, "cov_pen"), (model, "fe_pen"),
        )),
        "constrained": getattr(results, "k_constr", 0)
        or getattr(results, "freepat", None) is not None,
    }  # fmt: skip
    for adjective in filter(unlike.get, unlike):
        raise InputError(
            f"A {adjective} fit is not supported. Pass the result of a plain fit(). {OTHER_MODELS}"
        )
    if model.endog is None or model.exog is None:
        raise InputError(
            "results has no data. Build and fit the model again, and do not call remove_data()."
        )
    if (counts := getattr(model, "freq_weights", None)) is not None and np.any(counts != 1):
        raise InputError(
            "Frequency weights (freq_weights) are not supported, as such a row is several cases."
            " Repeat the rows, or use var_weights if a row is a mean."
        )
    if np.ndim(model.endog) != 1 and kind != "MultivariateLS":
        raise InputError(f"The response has shape {model.endog.shape}. Fit one column at a time.")
    return results, kind


def family_of(results: Any, kind: str) -> Family:
    model = results.model
    if kind == "NegativeBinomial":
        if model.loglike_method != "nb2":
            raise InputError(
                f"NegativeBinomial with loglike_method={model.loglike_method!r} is not supported."
                " Use 'nb2', or a GLM: Poisson with scale='X2' has the variance of 'nb1', and"
                " NegativeBinomial(alpha=1) is 'geometric'."
            )
        return choose_family("negative_binomial", None, None)
    if kind != "GLM":
        return DISCRETE.get(kind, Family("gaussian", "identity"))
    family_name, their_link = _class_name(model.family), model.family.link
    if family_name not in FAMILY_OF:
        raise InputError(
            f"The {family_name} family is not supported. These are: {', '.join(FAMILY_OF)}."
            f" {OTHER_MODELS}"
        )
    name, link = FAMILY_OF[family_name], _class_name(their_link).lower()
    if hasattr(their_link, "power") and "." not in link:
        link = POWER_LINKS.get(their_link.power, f"power {their_link.power:g}")
    if link not in FAMILIES[name]:
        raise InputError(
            f"The {link} link is not supported for the {family_name} family. These are:"
            f" {', '.join(FAMILIES[name])}. {OTHER_MODELS}"
        )
    if name == "negative_binomial":
        return Family(name, link, 1 / model.family.alpha)
    return Family(name, link, quasi=name in ("binomial", "poisson") and bool(results.scale != 1))


def _weights(model: Any, kind: str) -> Floats | None:
    weights = None
    if kind == "WLS":
        weights = model.weights
    elif kind == "GLM":
        weights = model.var_weights * model.n_trials
    elif kind == "GLS" and np.ndim(model.sigma) == 1:
        weights = 1 / model.sigma
    return None if weights is None or np.all(weights == 1) else np.asarray(weights, float)


def offset_of(model: Any, kind: str) -> Floats | None:
    if kind not in ("GLM", "NegativeBinomial", *DISCRETE):  # the others accept one, and ignore it
        return None
    # statsmodels keeps the exposure as its logarithm.
    parts = [getattr(model, name, None) for name in ("offset", "exposure")]
    given = [np.asarray(part, float).ravel() for part in parts if part is not None]
    return np.sum(given, axis=0) if given else None


def used_positions(model: Any) -> tuple[Ints, int]:
    """Return the positions of the model's rows in its input, and the length of that input."""
    dropped = np.asarray(getattr(model.data, "missing_row_idx", []), np.intp)
    count = len(model.endog) + len(dropped)
    return np.delete(np.arange(count), dropped), count


def in_place(used: Ints, count: int, values: Any, fill: float = np.nan) -> Any:
    """Spread values over all `count` input rows, with `fill` on the rows that were not used."""
    if values is None or count == len(used):
        return values
    if isinstance(values, Grouping):
        return replace(values, codes=in_place(used, count, values.codes, -1))
    whole = np.full((count, *values.shape[1:]), fill)
    whole[used] = values
    return whole


def source_of(model: Any, used: Ints, count: int) -> Source:
    formula, labels = getattr(model, "formula", None), model.data.row_labels
    source = Source(formula if isinstance(formula, str) else None, str(model.endog_names))
    if (frame := getattr(model.data, "frame", None)) is not None:
        from casewise.frontends.statsmodels_frame import unchanged_table

        if snapshot := unchanged_table(frame, model, used, count):
            return replace(source, table=snapshot[0], index=snapshot[1])
    if labels is None or len(used) == count:
        return replace(source, index=labels)
    if np.array_equal(labels, used):
        return source
    # From arrays, statsmodels keeps the places of the rows that it drops, but not their labels.
    import pandas as pd

    index = np.full(count, None, object)
    index[used] = np.fromiter(labels, object, len(labels))
    return replace(source, index=pd.Index(index, dtype=object, name=labels.name))


def design_of(model: Any, kind: str, threads: int, *, with_dropped: bool) -> Design:
    used, count = used_positions(model)
    if not with_dropped:
        count = len(used)

    placed = partial(in_place, used, count)
    mixed: dict[str, Any] = {}
    if kind == "MixedLM":
        terms = [Term(placed(t.groups), placed(t.Z), t.names) for t in random_terms(model)]
        first = {"groups": terms[0].groups, "Z": terms[0].Z, "z_names": terms[0].names}
        mixed = {"terms": terms} if len(terms) > 1 else first
    return prepare(
        placed(model.endog), placed(model.exog), names=model.exog_names[: model.exog.shape[1]],
        weights=placed(_weights(model, kind)), offset=placed(offset_of(model, kind)),
        source=source_of(model, used, count) if with_dropped else None, threads=threads, **mixed,
    )  # fmt: skip
