"""The checks of a multilevel meta-analysis's random terms and sampling covariances."""

from dataclasses import replace

import numpy as np

from casewise._errors import InputError
from casewise.core.design import Design, Term, row_name
from casewise.influence.units import stacks_by_size
from casewise.models.meta.model import checked_variances
from casewise.models.meta.multilevel.linked import Sampling, linked_sets

MOST_ASYMMETRY = 1e-8  # of a correlation
LEAST_EIGENVALUE = 1e-10  # of the correlations


def with_terms(design: Design) -> Design:
    """List a lone random term as several would be listed."""
    if design.groups is None:
        return design
    return replace(design, terms=(Term(design.groups, design.Z, design.z_names),))


def sampling_of(design: Design) -> Sampling:
    """Check the sampling variances, and any matrix of them, on the rows that are used."""
    variances, positions = checked_variances(design), design.sample.positions
    if (given := design.inputs.get("covariances")) is None or not len(positions):
        return Sampling(variances, np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0))

    def named(*rows: int) -> str:
        return " and ".join(row_name(int(positions[row]), design.sample.index) for row in rows)

    matrix, sds = given[positions][:, positions].tocsr(), np.sqrt(variances)
    entries = matrix.tocoo()
    first, second, values = entries.row.astype(np.intp), entries.col.astype(np.intp), entries.data
    if (bad := np.isinf(values)).any():
        raise InputError(
            f"variances is infinite between {named(first[bad][0], second[bad][0])}. Correct their"
            " covariance, or set it to NaN to leave both effects out."
        )
    gaps = np.abs(values - matrix[second, first]) / sds[first] / sds[second]
    if (bad := gaps > MOST_ASYMMETRY).any():
        raise InputError(
            f"variances is not symmetric between {named(first[bad][0], second[bad][0])}. Give the"
            " same covariance on both sides of the diagonal."
        )
    below = (first > second) & (values != 0)
    sampling = Sampling(variances, first[below], second[below], values[below])
    sets = linked_sets(len(variances), sampling.first, sampling.second)
    for _, at in stacks_by_size(sets.offsets):
        rows, size = sets.rows[at], at.shape[1]
        covs = matrix[rows.repeat(size, axis=1).ravel(), np.tile(rows, size).ravel()]
        correlations = covs.reshape(-1, size, size) / sds[rows][:, :, None] / sds[rows][:, None]
        if (bad := np.linalg.eigvalsh(correlations)[:, 0] < LEAST_EIGENVALUE).any():
            raise InputError(
                f"variances is not positive definite among the {size} effects that are correlated"
                f" with {named(rows[bad][0, 0])}. Correct their covariances, or leave out any"
                " effect that the others determine."
            )
    return sampling
