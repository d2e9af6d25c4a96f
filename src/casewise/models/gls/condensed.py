"""A few rows with the cross-products of all the whitened ones, for trying many correlations."""

from collections.abc import Callable

import numpy as np

from casewise._grouping import members_of
from casewise._types import Array, Floats
from casewise.core.triangles import triangle
from casewise.models.gls.structures import Autoregressive, Exchangeable

Whitened = tuple[Floats, float]  # the rows, and log det V


def by_size(structure: Exchangeable, rows: Floats) -> Callable[[Exchangeable], Whitened]:
    members = structure.members
    means = np.add.reduceat(rows, members.offsets[:-1]) / members.sizes[:, None]
    inside = triangle(rows - means[structure.cluster_of])
    means, sizes, counts = _pooled(means * np.sqrt(members.sizes)[:, None], members.sizes)

    def whiten(tried: Exchangeable) -> Whitened:
        within, between = tried.spreads(sizes)
        log_det = (len(rows) - len(members)) * np.log(within) + counts @ np.log(between)
        return np.vstack([inside / np.sqrt(within), means / np.sqrt(between)[:, None]]), log_det

    return whiten


def by_gap(structure: Autoregressive, rows: Floats) -> Callable[[Autoregressive], Whitened]:
    pairs, gaps, counts = _pooled(np.hstack([rows, np.roll(rows, 1, axis=0)]), structure.gaps)
    current, before = (np.ascontiguousarray(half.T) for half in np.hsplit(pairs, 2))

    def whiten(tried: Autoregressive) -> Whitened:
        links, left = tried.across(gaps)
        return ((current - links * before) / np.sqrt(left)).T, float(counts @ np.log(left))

    return whiten


def _pooled(rows: Floats, keys: Array) -> tuple[Floats, Array, Floats]:
    """Replace many rows that share a key by their triangle.

    Also returns each new row's key, and the number of rows that it counts for.
    """
    kinds, kind_of, counts = np.unique(keys, return_inverse=True, return_counts=True)
    width, alike = rows.shape[1], members_of(kind_of, len(kinds))[0]
    many = counts > 8 * width
    alone = ~many[kind_of]
    pooled = (rows[alike.rows[alike.offsets[k] : alike.offsets[k + 1]]] for k in many.nonzero()[0])
    return (
        np.vstack([rows[alone], *map(triangle, pooled)]),
        np.append(keys[alone], np.repeat(kinds[many], width)),
        np.append(np.ones(alone.sum()), np.repeat(counts[many] / width, width)),
    )
