"""Take over a statsmodels GEE, whose correlation casewise estimates in another way."""

from dataclasses import replace
from typing import Any, cast

import numpy as np

from casewise._errors import InputError
from casewise._grouping import group
from casewise._runtime import Job
from casewise._text import number
from casewise._types import Floats, Ints
from casewise.core.design import Design, prepare
from casewise.frontends.statsmodels_input import (
    _class_name,
    family_of,
    in_place,
    offset_of,
    source_of,
    used_positions,
)
from casewise.models.gee.fit import GEEFit, estimate_gee
from casewise.models.gee.model import GeeModel

STRUCTURE_OF = {
    "Independence": "independent",
    "Exchangeable": "exchangeable",
    "Autoregressive": "ar1",
    "Unstructured": "unstructured",
}
UNSOLVED = 0.1  # standard errors


def fitted_gee(results: Any, job: Job) -> tuple[Design, GEEFit]:
    """Fit the same model again. Its estimates are casewise's, and a note says how they differ."""
    structure = _structure(results.model)
    design = _design(results.model, structure, job)
    # The nearest to Mancl and DeRouen's correction is the jackknife.
    vcov = {"naive": "iid", "bias_reduced": {"CRV3": design.groups}}.get(results.cov_type)
    family = replace(family_of(results, "GLM"), quasi=False)
    fit = estimate_gee(design, family, structure, vcov, job)
    if not fit.converged:
        return design, fit
    theirs = _correlations(results, fit)
    if not _distance_from_root(results, design, cast(GeeModel, fit._model), theirs, job) < UNSOLVED:
        raise InputError(
            "statsmodels' coefficients do not solve this GEE's equations: the fit did not converge,"
            " or its data have changed since. Fit it again, or use casewise.fit."
        )
    if structure == "independent":
        return design, fit
    ours = cast(GeeModel, fit._model).moments[1:]
    worst, gaps = np.argmax(np.abs(ours - theirs)), np.abs(fit.coef - results.params) / fit.se
    note = (
        "casewise estimates the working correlation as geepack does, and not as statsmodels does:"
        f" {'it' if len(ours) == 1 else 'the entry that differs most'} is {number(ours[worst])}"
        f" here and {number(theirs[worst])} there. Every result is of casewise's fit, whose"
        f" coefficients differ by up to {number(np.nanmax(gaps), 2)} standard errors."
    )
    return design, replace(fit, notes=(*fit.notes, note))


def _structure(model: Any) -> str:
    if (name := _class_name(model.cov_struct)) not in STRUCTURE_OF:
        raise InputError(
            f"A GEE with the {name} cov_struct is not supported. These are:"
            f" {', '.join(STRUCTURE_OF)}."
        )
    if model.constraint is not None:
        raise InputError("A constrained GEE is not supported. Fit it without constraint.")
    if name == "Independence" or all(len(y) == 1 for y in model.endog_li):
        return "independent"
    if not model.update_dep:
        raise InputError(
            "A GEE whose correlation is held is not supported. Leave out update_dep=False."
        )
    if model.weights is not None and any(np.ptp(weights) for weights in model.weights_li):
        raise InputError(
            "The GEE's weights vary within a group, where statsmodels and casewise apply them"
            " differently. Use the Independence cov_struct, or casewise.fit."
        )
    return STRUCTURE_OF[name]


def _used_positions(model: Any) -> tuple[Ints, int]:
    """A GEE from a formula forgets which rows it dropped, so find its rows in its frame."""
    index = getattr(getattr(model.data, "frame", None), "index", None)
    if getattr(index, "is_unique", False) and index is not None:
        places = index.get_indexer(model.data.row_labels)
        if (np.diff(places, prepend=-1) > 0).all():
            return places, len(index)
    return used_positions(model)


def _design(model: Any, structure: str, job: Job) -> Design:
    used, count = _used_positions(model)

    def numbers(values: Any) -> Any:
        return None if values is None else in_place(used, count, np.asarray(values, float))

    # statsmodels' AR(1) matrix follows the order of a group's rows, whatever their times are.
    times = group(model.time[:, 0], "times") if structure == "unstructured" else None
    return prepare(
        numbers(model.endog), numbers(model.exog), names=model.exog_names,
        groups=in_place(used, count, group(model.groups, "groups")),
        times=in_place(used, count, times), weights=numbers(model.weights),
        offset=numbers(offset_of(model, "GLM")), source=source_of(model, used, count),
        threads=job.threads,
    )  # fmt: skip


def _correlations(results: Any, fit: GEEFit) -> Floats:
    """Return statsmodels' estimates, in the order of casewise's."""
    if fit.structure == "independent":
        return np.zeros(0)
    values = np.asarray(results.cov_struct.dep_params, float)
    if fit.times is None:
        return values.reshape(1)
    later, earlier = np.tril_indices(len(fit.times), -1)
    return np.asarray(values[fit.times[later], fit.times[earlier]])


def _distance_from_root(
    results: Any, design: Design, model: GeeModel, correlations: Floats, job: Job
) -> float:
    """Return how far statsmodels' coefficients are from the root at its own correlations."""
    eta = design.used(design.X) @ np.asarray(results.params, float)
    eta += 0 if design.offset is None else design.used(design.offset)
    point = np.append(model.point[: model.scale.rank + 1], correlations)
    (line,) = replace(model.rows, eta=eta).totals(point[None], job)
    return float(np.linalg.norm(line[: model.scale.rank]) / model.variance)
