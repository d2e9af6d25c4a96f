"""Scores and expected information for a linear mixed model's variance parameters.

The parameters are the lower triangle of D, the random effects' covariance relative to the
residual variance, and the logarithm of the residual variance. Distances do not depend on that
choice. Every term comes from a set of rows' cross-products Z'Z and Z'e.
"""

from dataclasses import dataclass

import numpy as np

from casewise._runtime import Job
from casewise._types import Floats, Ints
from casewise.core.intersections import Intersections
from casewise.models.mixed.factors import ClusterFactors


@dataclass(frozen=True, eq=False)
class VarianceTotals:
    score: Floats
    information: Floats

    def whitener(self) -> Floats:
        """Return W with W' information W = I, in the directions that the data identify."""
        scales = np.sqrt(np.diag(self.information))
        scales[scales == 0] = 1.0
        values, vectors = np.linalg.eigh(self.information / np.outer(scales, scales))
        seen = values > 1e-10
        return np.asarray(vectors[:, seen] / np.sqrt(values[seen]) / scales[:, None])


def _cluster_products(data: ClusterFactors, clusters: Ints | slice) -> tuple[Floats, Floats]:
    factors = data.factors[clusters]
    triangles = factors[:, :, : len(data.root)]
    return triangles.mT @ triangles, np.einsum("gki,gk->gi", triangles, factors[:, :, -1])


def _terms(data: ClusterFactors, zz: Floats, ze: Floats, divisor: int) -> tuple[Floats, Floats]:
    """Return sets of rows' scores and information, less the residual variance's own terms."""
    q = len(data.root)
    i, j = np.tril_indices(q)
    count = np.where(i == j, 0.5, 1.0)  # an entry off the diagonal stands in D twice
    shrink = np.eye(q) + zz @ (data.root @ data.root.T)
    solved = np.linalg.solve(shrink, np.concatenate([zz, ze[:, :, None]], axis=2))
    s, u = solved[:, :, :q], solved[:, :, q]
    m = len(i)
    scores, information = np.zeros((len(zz), m + 1)), np.zeros((len(zz), m + 1, m + 1))
    scores[:, :m] = count * (divisor * u[:, i] * u[:, j] - s[:, i, j])
    by_i, by_j = s[:, i], s[:, j]
    pairs = by_i[:, :, i] * by_j[:, :, j] + by_i[:, :, j] * by_j[:, :, i]
    information[:, :m, :m] = np.outer(count, count) * pairs
    information[:, :m, m] = information[:, m, :m] = count * s[:, i, j]
    return scores, information


def totals(data: ClusterFactors, divisor: int, job: Job) -> VarianceTotals:
    q, n = len(data.root), len(data.rows)
    m = q * (q + 1) // 2 + 1
    score, information = np.zeros(m), np.zeros((m, m))
    for batch in job.batches("variances", len(data.factors), 300.0 * m):
        scores, informations = _terms(data, *_cluster_products(data, batch), divisor)
        score += scores.sum(axis=0)
        information += informations.sum(axis=0)
    score[-1], information[-1, -1] = (divisor - n) / 2, n / 2
    return VarianceTotals(score, information)


def unit_scores(
    data: ClusterFactors, pieces: Intersections, total: VarianceTotals, divisor: int, job: Job
) -> tuple[Floats, Floats]:
    """Return each unit's score and information, given the other rows.

    They are those of the clusters that it touches, less those of the rows that it leaves in them.
    """
    zz, ze = _cluster_products(data, pieces.cluster)
    scores, information = _terms(data, zz, ze, divisor)
    if not pieces.whole.all():
        z, e = data.z[pieces.members.rows], data.rows[pieces.members.rows, -1]
        zz -= pieces.sum_rows(z[:, :, None] * z[:, None, :])
        ze -= pieces.sum_rows(z * e[:, None])
        part = ~pieces.whole
        left_scores, left_information = _terms(data, zz[part], ze[part], divisor)
        scores[part] -= left_scores
        information[part] -= left_information
    squares = pieces.sum_rows(data.whiten(pieces.members, pieces.part_of, job)[:, -1] ** 2)
    scores[:, -1] = (divisor * squares - pieces.members.sizes) / 2
    information[:, -1, -1] = pieces.members.sizes / 2

    whitener = total.whitener()
    information = whitener.T @ pieces.sum_by_unit(information) @ whitener
    # At a REML estimate, or on the boundary, these scores do not sum to zero. Centring them
    # makes a step the difference between the fits with and without the unit.
    centred = pieces.sum_by_unit(scores) @ whitener - information @ (total.score @ whitener)
    return centred, information
