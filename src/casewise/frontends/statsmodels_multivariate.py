"""Convert statsmodels' multivariate least squares."""

from dataclasses import replace
from typing import Any

import numpy as np

from casewise._errors import postponing_doubts
from casewise._runtime import Job
from casewise.core.arguments import Columns
from casewise.core.batches import DesignArrays
from casewise.core.design import prepare
from casewise.core.fit import Fit
from casewise.frontends.statsmodels_formula import StatsmodelsFormula
from casewise.frontends.statsmodels_input import in_place, source_of, used_positions
from casewise.frontends.takeover import SourceReport, compared_with_source
from casewise.models.growth.multivariate_fit import estimate_multivariate


def from_multivariate(results: Any, job: Job) -> Fit:
    model = results.model
    used, count = used_positions(model)
    Y, X = (in_place(used, count, np.asarray(part, float)) for part in (model.endog, model.exog))
    responses = dict(zip(map(str, model.endog_names), Y.T, strict=True))
    design = prepare(
        Y[:, 0], X, responses=responses, names=model.exog_names,
        source=source_of(model, used, count), threads=job.threads,
    )  # fmt: skip
    with postponing_doubts():  # the comparison ends with one warning of all the doubts
        fit = estimate_multivariate(design, job)
    coef, se, p_values = (
        np.asarray(values, float).T.ravel()
        for values in (results.params, results.bse, results.pvalues)
    )
    arguments, df = design.sample.arguments, results.df_resid if results.use_t else np.inf
    assert arguments is not None
    arrays = DesignArrays(replace(arguments, X=Columns.of(model.data.orig_exog, X.shape[1])))
    fit = replace(fit, _reader=StatsmodelsFormula.of(arrays, design))
    return compared_with_source(fit, SourceReport("statsmodels", coef, se, p_values, df))
