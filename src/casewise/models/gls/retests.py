"""Refits of an unstructured covariance without each cluster, all side by side.

The clusters that are seen at the same times share a covariance, so the likelihood needs only their
summed cross-products. A refit subtracts its own cluster's, and costs nothing that grows with the
rows. It steps with the full fit's Hessian, and then takes its own for Satterthwaite's formula.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from casewise._runtime import Job, chunks
from casewise._types import Floats, Ints
from casewise.core.estimates import Retests, Scale
from casewise.models.gls.structures import Unstructured

MOST_STEPS = 40
SETTLED = 1e-14  # Newton's decrement, at which the table is within 1e-7 standard errors
LEAST_LEFT = 1e-2  # of the full fit's covariance, information or curvature, in any direction
MOST_FLOPS = 1e8  # of one refit's Hessian, beyond which fitting afresh is faster
ENTRIES = 1 << 21  # of the largest array of one batch


class Evaluation(NamedTuple):
    """The fits at a table for each unit. A pattern's matrices have zeros at the times it lacks."""

    precisions: Floats  # units x patterns x times x times
    squares: Floats  # the same shape: P Z B Z' P, summed over the pattern's clusters
    counts: Floats  # units x patterns x 1 x 1
    covariances: Floats  # of the coefficients
    residuals: Floats  # the weights of the columns that give the residual


@dataclass(frozen=True, eq=False)
class PatternSums:
    """The rows [Q y] by cluster and time, with y in units that make the table the covariance."""

    padded: Floats  # clusters x times x columns
    pattern_of: Ints
    masks: Floats  # patterns x times x times
    products: Floats  # (patterns x times x times) x (columns x columns)
    duplication: Floats  # from the table's distinct entries to all of them
    reml: bool

    def at(self, tables: Floats, gone: Ints | None) -> Evaluation:
        """Fit the coefficients at each table, without its cluster in `gone`."""
        count, (times, width) = len(tables), self.padded.shape[1:]
        apart = np.eye(times) * (1 - self.masks)
        precisions = np.linalg.inv(tables[:, None] * self.masks + apart) * self.masks
        grams = (precisions.reshape(count, -1) @ self.products).reshape(count, width, width)
        counts = np.tile(np.bincount(self.pattern_of).astype(float), (count, 1))
        if gone is not None:
            own, place = self.padded[gone], (np.arange(count), self.pattern_of[gone])
            grams -= own.mT @ precisions[place] @ own
            counts[place] -= 1
        covariances = np.asarray(np.linalg.inv(grams[:, :-1, :-1]), float)
        residuals = np.append(-covariances @ grams[:, :-1, -1:], np.ones((count, 1, 1)), axis=1)
        middle = residuals @ residuals.mT
        middle[:, :-1, :-1] += self.reml * covariances
        squares = (middle.reshape(count, -1) @ self.products.T).reshape(precisions.shape)
        if gone is not None:
            squares[place] -= own @ middle @ own.mT
        squares = precisions @ squares @ precisions
        return Evaluation(precisions, squares, counts[:, :, None, None], covariances, residuals)

    def gradients(self, fits: Evaluation) -> Floats:
        totals = (fits.counts * fits.precisions - fits.squares).sum(axis=1)
        return np.asarray(totals.reshape(len(totals), -1) @ self.duplication)

    def hessians(self, fits: Evaluation, gone: Ints | None) -> tuple[Floats, Floats]:
        """Return the deviance's Hessians, and the slopes of the coefficients' covariances."""
        (count, patterns, times, _), width = fits.precisions.shape, self.padded.shape[2]
        precisions, changes = fits.precisions, self.duplication.T.reshape(-1, times, times)
        first = (2 * fits.squares - fits.counts * precisions).reshape(count, patterns, -1)
        paired = (first.mT @ precisions.reshape(count, patterns, -1)).reshape(count, *[times] * 4)
        paired = paired.transpose(0, 1, 3, 2, 4).reshape(count, times**2, -1)
        hessians = self.duplication.T @ paired @ self.duplication
        later, earlier = np.tril_indices(times)
        lines = precisions.transpose(0, 2, 1, 3)
        halves = lines[:, later, :, :, None] * lines[:, earlier, :, None, :]
        slopes = (halves.reshape(count * len(later), -1) @ self.products).reshape(
            count, -1, width, width
        )
        slopes = (slopes + slopes.mT) * np.where(later == earlier, 0.5, 1.0)[:, None, None]
        if gone is not None:
            pulled = precisions[np.arange(count), self.pattern_of[gone]] @ self.padded[gone]
            slopes -= pulled.mT[:, None] @ changes @ pulled[:, None]
        moves = (slopes[:, :, :-1] @ fits.residuals[:, None])[..., 0]
        hessians -= 2 * moves @ fits.covariances @ moves.mT
        relative = fits.covariances[:, None] @ slopes[:, :, :-1, :-1]
        flat, turned = (each.reshape(count, len(later), -1) for each in (relative, relative.mT))
        hessians -= self.reml * flat @ turned.mT
        return hessians, relative @ fits.covariances[:, None]


def unstructured_retests(
    structure: Unstructured, rows: Floats, scale: Scale, gone: Ints, axis: Floats, job: Job
) -> Retests | None:
    """Refit without each of these clusters, or return None if fitting afresh is better."""
    table, width = structure.parameters, rows.shape[1]
    times, patterns = len(table), len(structure.patterns.layout)
    entries = times * (times + 1) // 2
    if 2 * entries * patterns * (times * width) ** 2 > MOST_FLOPS:
        return None
    sums = _pattern_sums(structure, rows, scale)
    hessian = sums.hessians(sums.at(table[None], None), None)[0][0]
    values, axes = np.linalg.eigh(
        hessian / np.sqrt(np.abs(np.outer(*[hessian.diagonal()] * 2)) + 1e-300)
    )
    if not values[0] > 1e-8:  # as when no cluster is seen at both of two times
        return None
    root = axes / np.sqrt(values * hessian.diagonal()[:, None])  # of the Hessian's inverse
    results = np.full((3, len(gone)), np.nan)
    size = ENTRIES // (entries * max(patterns * times**2, width**2)) + 1
    for batch in chunks(len(gone), size):
        job.report("refitting", batch.start / len(gone))
        try:
            tables, settled = _optima(sums, table, root, gone[batch])
            own = gone[batch][settled]
            if len(own):
                results[:, batch.start + settled] = _tests(sums, tables, own, root, axis[:, 0])
        except np.linalg.LinAlgError:  # some cluster alone informs a coefficient
            continue
    changes, errors, dfs = results
    return Retests(changes / np.sqrt(scale.count), errors / np.sqrt(scale.count), dfs)


def _pattern_sums(structure: Unstructured, rows: Floats, scale: Scale) -> PatternSums:
    times, cells = (
        len(structure.parameters),
        (structure.cluster_of, structure.times.astype(np.intp)),
    )
    padded = np.zeros((len(structure.members), times, rows.shape[1]))
    padded[cells] = rows
    padded[:, :, -1] *= np.sqrt(scale.count)
    seen = np.zeros(padded.shape[:2], bool)
    seen[cells] = True
    kinds, pattern_of = np.unique(seen, axis=0, return_inverse=True)
    pattern_of = pattern_of.ravel()  # NumPy 2.0.0 gives a column
    products = np.empty((len(kinds), times, times, rows.shape[1], rows.shape[1]))
    for pattern, out in enumerate(products):
        flat = padded[pattern_of == pattern].reshape(-1, padded[0].size)
        out[:] = (flat.T @ flat).reshape(*padded.shape[1:] * 2).transpose(0, 2, 1, 3)
    later, earlier = np.tril_indices(times)
    duplication = np.zeros((times, times, len(later)))
    duplication[later, earlier] = duplication[earlier, later] = np.eye(len(later))
    return PatternSums(
        padded, pattern_of, 1.0 * kinds[:, :, None] * kinds[:, None],
        products.reshape(-1, rows.shape[1] ** 2), duplication.reshape(times**2, -1), scale.unbiased,
    )  # fmt: skip


def _optima(sums: PatternSums, table: Floats, root: Floats, gone: Ints) -> tuple[Floats, Ints]:
    """Return the tables of the refits that settle near the full fit, and their places."""
    tables, moving = np.tile(table, (len(gone), 1, 1)), np.arange(len(gone))
    is_settled, whitener = np.zeros(len(gone), bool), np.linalg.inv(np.linalg.cholesky(table))
    for _ in range(MOST_STEPS):
        slopes = sums.gradients(sums.at(tables[moving], gone[moving])) @ root
        tables[moving] -= (slopes @ root.T @ sums.duplication.T).reshape(-1, *table.shape)
        decrements = np.nan_to_num((slopes**2).sum(axis=1), nan=np.inf)
        is_settled[moving] = decrements < SETTLED
        moving = moving[(decrements >= SETTLED) & (decrements < 1e6)]
        moving = moving[
            np.linalg.eigvalsh(whitener @ tables[moving] @ whitener.T)[:, 0] > LEAST_LEFT
        ]
        if not len(moving):
            break
    return tables[is_settled], np.flatnonzero(is_settled)


def _tests(sums: PatternSums, tables: Floats, gone: Ints, root: Floats, axis: Floats) -> Floats:
    """Return the changes, errors and degrees of freedom, with NaN for a refit that is not sure."""
    fits = sums.at(tables, gone)
    hessians, slopes = sums.hessians(fits, gone)
    values, axes = np.linalg.eigh(root.T @ hessians @ root)
    spreads = np.linalg.eigvalsh(fits.covariances)
    is_sure = (values[:, 0] > LEAST_LEFT) & (spreads[:, 0] > 0) & (spreads[:, -1] < 1 / LEAST_LEFT)
    variances = np.where(is_sure, fits.covariances @ axis @ axis, np.nan)
    along = np.einsum("uj,ujk->uk", slopes @ axis @ axis @ root, axes)
    with np.errstate(divide="ignore", invalid="ignore"):
        dfs = variances**2 / (along**2 / values).sum(axis=1)
    return np.where(is_sure, [fits.residuals[:, :-1, 0] @ axis, np.sqrt(variances), dfs], np.nan)
