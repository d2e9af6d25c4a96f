"""Robust errors without each unit, in least squares with absorbed effects, and with no refit.

Deleting the rows I is the same as giving each of them a dummy. With M for the projection off the
effects, a residual column c then becomes M (c - s), where s is zero but for M_II s_I = c_I. Two
such columns give the sandwich along one axis: the new residual, and each row's weight in the
estimate. So the full fit's factor serves every unit, and a unit costs a few passes over the rows.
"""

from typing import TYPE_CHECKING

import numpy as np

from casewise._grouping import Members, members_of
from casewise._runtime import Job
from casewise._types import Bools, Floats, Ints
from casewise.core.basis import unit_grams
from casewise.core.estimates import Retests
from casewise.core.intersections import intersect
from casewise.core.meat import Meat, groups_left
from casewise.core.vcov import Vcov
from casewise.models.crossed.pattern import Pattern, parents_of

if TYPE_CHECKING:
    from casewise.models.absorbed.linear import AbsorbedLinearModel

ENTRIES = 1 << 18  # of the columns of one batch, which then stay in the processor's cache
LEAST_LEFT = 1e-3  # of the information in any direction, and of the residual sum of squares
ROUNDING = 1e-9  # of a column, on the rows where it must vanish
MOST_SQUARES = 16  # times the rows. A larger unit costs more than a refit


def robust_retests(
    model: "AbsorbedLinearModel", units: Members, axis: Floats, vcov: Vcov, job: Job
) -> Retests | None:
    """Return the units' tests, or None if this fit or these errors need real refits."""
    from scipy import sparse

    pattern, meat, n = model.pattern, vcov.meat(model.sample), model.n_obs
    if pattern is None or not (vcov.needs_only_scores and meat.has_fixed_weights):
        return None
    is_plain = model.projection.has_even_weights and np.all(model.not_singletons)
    if not is_plain or units.sizes.max() ** 2 > MOST_SQUARES * n:
        return None
    axes = np.eye(len(axis)) if vcov.is_joint else axis
    sums = [
        sparse.csr_array(
            (np.ones(n), layer.groups.rows, layer.groups.offsets), (len(layer.groups), n)
        )
        for layer in meat.layers
    ]
    changes, variances = np.full((2, len(units)), np.nan)
    lost, count = np.zeros(len(units), np.intp), axes.shape[1]
    size = max(ENTRIES // (n * (count + 1)), 8)
    for start in range(0, len(units), size):
        job.report("refitting", start / len(units))
        batch = slice(start, min(start + size, len(units)))
        steps, columns, lost[batch] = _columns_without(model, units.part(batch), axes, job)
        scores = (columns[:, :-1] * columns[:, -1:]).reshape(n, -1)
        covariances = np.zeros((len(steps), count, count))
        for layer, matrix in zip(meat.layers, sums, strict=True):
            totals = np.asarray(matrix @ scores).reshape(len(layer.groups), count, -1)
            covariances += layer.weights[0] * np.einsum("giu,gju->uij", totals, totals)
        if vcov.is_joint:
            covariances = axis.T @ vcov.repaired(covariances, model.coordinates) @ axis
        changes[batch], variances[batch] = steps @ axis[:, 0], covariances[:, 0, 0]
    is_counted, rows, clusters, parameters = _counts_without(model, pattern, units, lost, meat)
    factors, dfs = vcov.from_counts(rows, clusters, parameters, model.test_df - units.sizes + lost)
    errors = np.sqrt(np.maximum(variances, 0) * np.where(is_counted, factors, np.nan))
    return Retests(changes, np.where(np.isnan(changes), np.nan, errors), dfs)


def _columns_without(
    model: "AbsorbedLinearModel", units: Members, axes: Floats, job: Job
) -> tuple[Floats, Floats, Ints]:
    """Return the steps, the columns as rows x (axes and residual) x units, and the lost ranks.

    The step is NaN for a unit that leaves too little for the subtractions to keep their digits.
    """
    rows, owners, p = model.rows, units.owners, model.scale.rank
    places = np.arange(len(owners)) - units.offsets[owners]
    own = np.hstack([rows[units.rows], np.eye(units.sizes.max())[places]])
    whitened, lost = model.projection.deleted(units, own, job)
    grams = unit_grams(whitened, np.arange(len(whitened)), units.offsets, job)
    left = np.eye(p + 1) - grams[:, : p + 1, : p + 1]
    is_sound = np.linalg.eigvalsh(left)[:, 0] > LEAST_LEFT
    inverses = np.linalg.inv(np.where(is_sound[:, None, None], left[:, :p, :p], np.eye(p)))
    steps = (inverses @ grams[:, :p, p, None])[:, :, 0]
    weights = np.zeros((len(units), p + 1, axes.shape[1] + 1))
    weights[:, :p, :-1], weights[:, :p, -1], weights[:, p, -1] = inverses @ axes, steps, 1.0
    dummies = np.zeros((len(rows), weights.shape[2], len(units)))
    dummies[units.rows, :, owners] = (grams[:, p + 1 :, : p + 1] @ weights)[owners, places]
    flat = dummies.reshape(len(rows), -1)
    columns = rows @ weights.transpose(1, 2, 0).reshape(p + 1, -1)
    model.projection.add_fitted(flat, columns)
    columns = columns.reshape(dummies.shape)
    misses = np.abs(columns[units.rows, :, owners] - dummies[units.rows, :, owners]).max(axis=1)
    columns[units.rows, :, owners] = 0.0
    is_sound &= np.maximum.reduceat(misses, units.offsets[:-1]) < ROUNDING
    return np.where(is_sound[:, None], steps, np.nan), columns, lost


def _counts_without(
    model: "AbsorbedLinearModel", pattern: Pattern, units: Members, lost: Ints, meat: Meat
) -> tuple[Bools, Floats, Floats | None, Floats]:
    """Count the rows, any clusters and the parameters without each unit, as a refit would.

    The first array marks the units for which that is sure: they leave no level with one row, and
    cannot make a factor nested in the clusters.
    """
    is_sure, others = np.ones(len(units), bool), np.ones(len(units))
    for codes, count in zip(pattern.codes, pattern.levels, strict=True):
        levels = members_of(codes, count)[0]
        pieces = intersect(units, codes, levels)
        leaves_one = levels.sizes[pieces.cluster] - pieces.members.sizes == 1
        is_sure &= np.bincount(pieces.owners, leaves_one, len(units)) == 0
        if all(parents_of(codes, way.group_of, count) is None for way in meat.ways):
            others += count - 1 - np.bincount(pieces.owners, pieces.whole, len(units))
            for way in meat.ways:
                # A factor is nested when it has no more cells with the clusters than levels.
                cells, cell_of = np.unique(way.group_of * count + codes, return_inverse=True)
                touched = intersect(units, cell_of, members_of(cell_of, len(cells))[0])
                is_sure &= len(cells) - count > np.diff(touched.unit_offsets)
    absorbed = (model.scale.absorbed - lost).astype(float)
    rows = (model.n_obs - units.sizes).astype(float)
    if not meat.ways:
        return is_sure, rows, None, model.scale.rank + absorbed
    clusters = np.min([groups_left(way, units) for way in meat.ways], axis=0).astype(float)
    return is_sure, rows, clusters, model.scale.rank + np.minimum(absorbed, others)
