"""The exact second derivatives of the deviance in the entries of an unstructured table."""

import numpy as np

from casewise._runtime import Job, chunks
from casewise._types import Floats
from casewise.core.estimates import Scale
from casewise.models.gls.structures import Unstructured


def derivatives(
    structure: Unstructured, rows: Floats, scale: Scale, job: Job
) -> tuple[Floats, Floats]:
    """Return the deviance's Hessian, and each entry's derivative of the coefficients' covariance.

    The rows [Q e] are orthonormal once whitened. The scale is held, as the table takes it in.
    """
    slopes, squares = _sums_over_clusters(structure, structure.times_precision(rows), scale, job)
    # With M for the squares, this is 2 tr(dV P dV M) - tr(dV P dV P).
    hessian = 2 * (structure.paired(squares) - structure.paired(squares - structure.precisions))
    # The coefficients move with the table, and REML counts their information too.
    hessian -= 2 * slopes[:, -1, :-1] @ slopes[:, -1, :-1].T
    slopes = np.ascontiguousarray(slopes[:, :-1, :-1])
    if scale.unbiased:
        flat = slopes.reshape(len(slopes), -1)
        hessian -= flat @ flat.T
    return hessian, slopes


def _sums_over_clusters(
    structure: Unstructured, rows: Floats, scale: Scale, job: Job
) -> tuple[Floats, Floats]:
    """Return Z' dV Z for each entry of the table, and each pattern's mean of Z Z'.

    Z is a cluster's P [Q e], with e at the fitted scale. By ML, Z Z' has that column alone.
    """
    count, width, members = len(structure.parameters), rows.shape[1], structure.members
    patterns, times = structure.patterns, structure.times.astype(np.intp)
    slopes = np.zeros((count * (count + 1) // 2, width, width))
    squares = np.zeros(patterns.entries)
    for some in chunks(len(members), max(2**20 // (count * (count + width)), 64)):
        job.report("degrees of freedom", some.start / len(members))
        span = slice(members.offsets[some.start], members.offsets[some.stop])
        cells, size = (structure.cluster_of[span] - some.start, times[span]), some.stop - some.start
        # A time that a cluster lacks has a row of zeros, which adds nothing wherever it is put.
        padded = np.zeros((size, count, width))
        starts, places = np.zeros((2, size, count), np.intp)
        padded[cells] = rows[span]
        starts[cells], places[cells] = patterns.starts[span], patterns.places[span]
        padded[:, :, -1] *= np.sqrt(scale.count)
        counted = padded if scale.unbiased else padded[:, :, -1:]
        entries = starts[:, :, None] + places[:, None, :]
        np.add.at(squares, entries.ravel(), (counted @ counted.mT).ravel())
        for time in range(count):
            first = time * (time + 1) // 2
            products = padded[:, : time + 1].reshape(size, -1).T @ padded[:, time]
            products = products.reshape(-1, width, width)
            products[-1] /= 2  # a variance is in the table once, and a covariance twice
            slopes[first : first + time + 1] += products + products.mT
    sizes, clusters = patterns.layout.T[:2]
    return slopes, squares / np.repeat(clusters, sizes * sizes)
