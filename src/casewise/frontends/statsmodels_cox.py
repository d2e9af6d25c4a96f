"""Build the design of a Cox model from a statsmodels PHReg."""

from typing import Any

import numpy as np

from casewise._grouping import group
from casewise._types import Floats
from casewise.core.design import Design, prepare
from casewise.frontends.statsmodels_input import in_place, source_of, used_positions


def cox_design(results: Any, threads: int) -> Design:
    model = results.model
    # Each fit() overwrites the model's groups, so only the result's are sure to be its own.
    clusters = getattr(results, "groups", model.groups)
    used, count = used_positions(model)

    def numbers(values: Any) -> Any:
        return None if values is None else in_place(used, count, np.asarray(values, float))

    def labels(values: Any, name: str) -> Any:
        return None if values is None else in_place(used, count, group(values, name))

    return prepare(
        numbers(model.endog), numbers(model.exog), names=model.exog_names,
        status=numbers(np.asarray(model.status) == 1), start=numbers(_starts(model)),
        strata=labels(model.strata, "strata"), groups=labels(clusters, "groups"),
        offset=numbers(model.offset), source=source_of(model, used, count), threads=threads,
    )  # fmt: skip


def _starts(model: Any) -> Floats | None:
    """Return each row's start time.

    statsmodels counts a row as at risk at its entry time too, so the start is the last observed
    time before the entry.
    """
    if model.entry is None:
        return None
    times = np.unique(np.asarray(model.endog, float))
    earlier = np.append(times[0] - abs(times[0]) - 1, times)
    return np.asarray(earlier[times.searchsorted(np.asarray(model.entry, float))])
