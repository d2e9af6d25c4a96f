"""Survey and multi-way covariances, from each row's influence on the coefficients."""

import numpy as np

from casewise._types import Array, Floats


def stratified(
    influence: Floats, psus: Array, strata: Array, population: Floats | None = None
) -> Floats:
    """Sum the strata's variances between PSUs. A row outside the fit has no influence."""
    total = np.zeros((influence.shape[1],) * 2)
    for stratum in np.unique(strata):
        inside = strata == stratum
        labels = np.unique(psus[inside])
        sums = np.array([influence[inside & (psus == psu)].sum(axis=0) for psu in labels])
        unsampled = 1.0 if population is None else 1 - len(sums) / population[inside][0]
        lone = len(sums) == 1
        total += unsampled * (sums.T @ sums if lone else len(sums) * np.cov(sums.T))
    return total


def multiway(influence: Floats, ways: list[Array]) -> Floats:
    """Sum over the pairs of rows that share any cluster, and repair the result as fixest does."""
    rows, columns = influence.shape
    related = np.any([way[:, None] == way for way in ways], axis=0)
    fewest = min(len(np.unique(way)) for way in ways)
    factor = fewest / (fewest - 1) * (rows - 1) / (rows - columns)
    values, axes = np.linalg.eigh(factor * influence.T @ related @ influence)
    return np.asarray(axes * np.maximum(values, 0) @ axes.T)
