"""Maximising the likelihood of a multilevel meta-analysis, for a fit or a refit from scratch."""

from dataclasses import replace
from typing import Any

import numpy as np

from casewise._runtime import Job
from casewise._types import Floats
from casewise.core.basis import Coordinates, divide
from casewise.core.estimates import Scale
from casewise.core.triangles import triangle
from casewise.models.crossed.model import FEW_LEVELS, further_starts
from casewise.models.crossed.pattern import CrossedRows
from casewise.models.crossed.terms import Terms
from casewise.models.meta.multilevel.deviance import Deviance, quickest
from casewise.models.meta.multilevel.linked import Linked, Sampling

# The deviance's rounding error: what needs no second search, and what a search can bear.
LITTLE_NOISE, MOST_NOISE = 1e-6, 1e-3


def fitted_fields(
    terms: Terms, data: CrossedRows, sampling: Sampling, plain: Coordinates, reml: bool, job: Job
) -> dict[str, Any]:
    """Maximise the likelihood of columns that are orthonormal in the `plain` coordinates."""
    blocks, (n, width), columns = terms.blocks, data.columns.shape, data.columns.copy()
    linked, coordinates = Linked(blocks, data.pattern, data.z, sampling), plain

    def orthonormalise_at(cov: Floats) -> tuple[Coordinates, float]:
        white, log_det = linked.whitened(blocks.vector(cov), columns)
        lower = triangle(white).T.copy()
        lower[-1, -1] = lower[-1, -1] or 1.0
        divide(columns, lower, job, stable=True)
        return coordinates.divided_by(lower), log_det

    # The terms start with equal shares of the variance that sampling does not explain.
    excess = max(plain.resid_norm**2 / n / float(np.median(sampling.variances)) - 1, 0.2)
    start = np.diag(excess * n / blocks.levels / blocks.size)
    for attempt in range(2):  # a search that ends far from its start may have lost digits
        coordinates, _ = orthonormalise_at(start)
        deviance = Deviance(blocks, linked, columns, coordinates.resid_norm**2, reml, job)
        deviance = quickest(deviance, data, sampling)
        others = [] if attempt else further_starts(terms, deviance.cost, FEW_LEVELS)
        (root,), _, (converged,), (noise,) = deviance.optima(np.array([start, *others]))
        start = root @ root.T
        if noise < LITTLE_NOISE:
            break
    coordinates, log_det = orthonormalise_at(start)
    return {
        "data": replace(data, columns=columns), "sampling": sampling, "root": root, "reml": reml,
        "coordinates": coordinates, "converged": bool(converged and noise < MOST_NOISE),
        "scale": Scale(n, width - 1, True, coordinates.resid_norm**2 or 1.0),
        "log_det": log_det, "held_cov": None,
    }  # fmt: skip
