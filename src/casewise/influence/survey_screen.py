"""The screen of a survey's fit, whose weights and sampling units no model's null law describes.

A sampling weight says nothing of a response's variance, so the fit without the weights is screened.
The rows of a sampling unit are alike, so a unit of several rows must also stand out from its peers.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from casewise._runtime import Job
from casewise._types import Floats
from casewise.core.fit import Fit
from casewise.core.interface import Model
from casewise.influence.nulls.law import ScreenOptions
from casewise.influence.ranks import adjust_p_values, rejected
from casewise.influence.robust.remote import holding
from casewise.influence.robust.split import Split, standard_scores
from casewise.influence.units import Units
from casewise.results.screen import MASKED, ScreenResult
from casewise.results.verdict import BETWEEN_UNITS

# The units' scores are seldom normal, and those of counts are skewed. So their t law has this many
# degrees of freedom, and one more for every ten units.
FEW_DF = 4
UNWEIGHTED = "The screen leaves out the sampling weights, so its distances are unweighted too."


def without_weights(fit: Fit) -> Fit:
    """Return the fit to screen, with the notes and the call of the user's own."""
    assert fit._unweighted is not None
    remarks = fit._remarks + (UNWEIGHTED,) * (fit._unweighted._model is not fit._model)
    return replace(fit._unweighted, notes=fit.notes, _remarks=remarks, _call=fit._call)


def allowing_for_design(
    result: ScreenResult, model: Model, units: Units, settings: ScreenOptions, job: Job
) -> ScreenResult:
    """Raise each unit's p-value to that of its comparison with the other units."""
    if units.sizes.max(initial=1) == 1:
        return result
    least, remote = _among_peers(model, units, settings, job), model.sample.remote
    # A value such as a code of 9999 bends the fit, which hides its unit's score.
    least[holding(units, remote and remote.take(remote.is_striking))] = 0
    least, values = units.spread(least), dict(result._values)
    for name in {"p_value", "p_value_model"} & values.keys():
        values[name] = lambda name=name: np.maximum(result[name], least)  # type: ignore[misc]
    p_values = np.maximum(result["p_value"], least)
    values["p_adjusted"] = adjust_p_values(p_values, settings.adjust)
    values["flagged"] = rejected(p_values, settings.adjust, settings.alpha)
    values.pop(MASKED, None)  # that search takes the rows of a unit to be independent
    facts: dict[str, Any] = result._about.facts | {"among_peers": True}
    if "causes" in facts:  # a design expects its units to differ
        facts["causes"] = {k: why for k, why in facts["causes"].items() if k not in BETWEEN_UNITS}
    return replace(result, _values=values, _about=replace(result._about, facts=facts))


def _among_peers(model: Model, units: Units, settings: ScreenOptions, job: Job) -> Floats:
    """Test each unit's score on each axis against the others' mean square, and take the least.

    A standardised score's variance is 1 if the rows are independent. Any excess is put down to the
    likeness of a unit's rows, and so grows with its size.
    """
    from scipy import special

    every = np.ones(len(units.live), bool)
    squares = standard_scores(Split.whole(model, units), every, settings.contrasts, job) ** 2
    others = np.count_nonzero(~np.isnan(squares), axis=0) - 1
    usual = np.maximum(np.nansum(squares, axis=0) - squares, 0) / np.maximum(others, 1)
    sizes = (units.sizes[:, None] - 1) / (units.sizes.mean() - 1)
    variances = np.clip(usual, 1e-12, 1) + np.maximum(usual - 1, 0) * sizes
    dfs = np.minimum(others, FEW_DF + others / 10)
    tails = 2 * special.stdtr(dfs, -np.sqrt(squares / variances))
    tests = np.count_nonzero(~np.isnan(tails), axis=1)
    return np.asarray(np.fmin(tests * np.fmin.reduce(tails, axis=1), 1.0))
