"""Screen a batch against the clean fit and the tail that were learnt from a fit's own units."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from casewise._errors import InputError
from casewise._runtime import Job
from casewise._types import Floats
from casewise.core.fit import Fit
from casewise.influence.batches import BatchPeers, batch_of, describe_batch, each_alone
from casewise.influence.in_common import description
from casewise.influence.nulls.law import ScreenOptions
from casewise.influence.ranks import rejected
from casewise.influence.robust.causes import too_many_small
from casewise.influence.robust.law import RobustLaw, detrended, law_key
from casewise.influence.robust.remote import harm_of_adding, remote_facts, robust_bounds
from casewise.influence.robust.screening import (
    APART_RATE,
    robust_columns,
    robust_result,
    with_hidden_shifts,
)
from casewise.influence.robust.split import Side, Split
from casewise.influence.screening import screened_lazily
from casewise.influence.units import ROWS
from casewise.results.robust import RobustScreenResult


def screen_batch_robustly(
    fit: Fit,
    new: Any,
    by: Any,
    subsets: Any,
    settings: ScreenOptions,
    options: dict[str, Any],
    job: Job,
    learn: Callable[[], object],
) -> RobustScreenResult:
    """Screen new rows with the robust null.

    If the fit has no law yet, `learn` screens the fit's own units, which stores one.
    """
    held, units, given = batch_of(fit, new, by, subsets, job)
    law = _law(fit, by, subsets, settings, learn)
    at_clean_fit, outside = held, np.ones(len(units.live), bool)
    if law.inside < law.count and held.n_obs:
        at_clean_fit = held.evaluate_at(law.estimates, np.arange(held.n_obs), job)
    model = each_alone(at_clean_fit, units, job)
    split = Split(~outside, law.estimates, (Side(outside, model, units, law.estimates),))
    peers = BatchPeers(fit, model, len(outside))
    status, values = screened_lazily(model, units, settings, job, law.estimates, peers)
    statistics = np.zeros(0)
    if held.n_obs:
        statistics = split.statistics(settings, job)
        statistics, values = with_hidden_shifts(split, statistics, values, settings, job)
        statistics = detrended(law.trend, statistics, held, units)

    def by_the_model() -> Floats:
        with job.again() as quiet:
            alone, full = each_alone(held, units, quiet), fit._model.as_estimates()
            return screened_lazily(alone, units, settings, quiet, full, peers)[1]["p_value"]()

    remote = harm = None
    if (extent := fit._model.extent) is not None and held.n_obs:
        remote = extent.remote_values(given.columns(), held.sample.positions)
        harm = harm_of_adding(at_clean_fit, remote.suspects(), law.estimates, settings, job)
    columns = robust_columns(values, law, statistics, ~outside, robust_bounds(harm, units, law))
    columns["p_value_model"] = by_the_model
    p_values, batch = columns["p_value"](), describe_batch(held)
    rest = p_values[~rejected(p_values, "fdr", APART_RATE) & ~np.isnan(p_values)]
    if drift := too_many_small(rest, "batch's unflagged"):
        law = replace(law, causes={"a change since the fit": drift} | law.causes)
    facts = remote_facts(remote, harm) | {
        "batch": batch,
        "description": description(fit, held, units),
    }
    return robust_result(fit, units, status, columns, law, settings, options, **facts)


def _law(
    fit: Fit, by: Any, subsets: Any, settings: ScreenOptions, learn: Callable[[], object]
) -> RobustLaw:
    key = law_key(fit._model, by, subsets, settings.contrasts)
    if key not in fit._robust_laws:
        if subsets is not None or not (by is None or by is ROWS or isinstance(by, str)):
            given = "by" if subsets is None else "subsets"
            raise InputError(
                f"{given} gives the batch's units, but the robust null is learnt from the fit's."
                f" Name a column in by, or first screen the fit with its own {given} and"
                " null='robust'."
            )
        try:
            learn()
        except InputError as error:
            raise InputError(
                f"The robust null is learnt from the fit's own data, and there: {error}"
            ) from None
    law: RobustLaw = fit._robust_laws[key]
    return law
