"""A linear mixed model's sums over its clusters, as a power series in the effects' covariance.

For a change C to D, with a cluster's S = Z' inv(V) Z and U = Z' inv(V) [X y], and with
F = C inv(I + S C) = C - C S F, the cluster's part of [X y]' inv(V) [X y] loses U' F U, and its
log det V gains log det(I + S C). The effects are scaled so that no S exceeds I. The terms of
degree k are then at most |C|^k of their sums, whatever the data.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from casewise._runtime import Job, chunks
from casewise._types import Floats, Ints
from casewise.models.monomials import monomials

TOLERANCE = 1e-11  # of the derivatives, and so of a refit's D, relative to their size
USUAL_CHANGE = 20.0  # over the clusters, for each effect: few deletions move D further
LEAST_CLUSTERS = 200
MOST_ORDER = 20
MOST_COEFFICIENTS = 20_000_000
CHUNK_DOUBLES = 200_000


@dataclass(frozen=True, eq=False)
class Series:
    """The series' coefficients and reach, as `_kernels/mixed/mixed_series.pxd` describes them."""

    coefficients: Floats
    exponents: Ints
    parents: Ints
    ends: Ints
    radii: Floats
    scaling: Floats
    centre: Floats
    sj: Floats

    @property
    def order(self) -> int:
        return len(self.ends) - 1


def radius(degree: int) -> float:
    """Return the radius within which higher degrees add at most the tolerance to a derivative."""
    return float((TOLERANCE / (degree + 1)) ** (1 / degree))


def passes_for(order: int, clusters: int, q: int, width: int) -> float:
    """Return such a series' cost in passes over the clusters, or infinity if it is too long."""
    m = q * (q + 1) // 2
    terms = math.comb(m + order, m)
    fits = order <= MOST_ORDER and terms <= min(clusters // 2, MOST_COEFFICIENTS // width**2)
    return m * terms / 8 if fits else math.inf


def usual_order(clusters: int, q: int, width: int) -> int:
    """Return the highest degree that most deletions need, or 0 if no series would serve them."""
    order = 1
    while (
        radius(order) < USUAL_CHANGE * q / clusters
        and passes_for(order + 1, clusters, q, width) < math.inf
    ):
        order += 1
    return order if clusters >= LEAST_CLUSTERS and radius(order) > q / clusters else 0


def _whitened(factors: Floats, root: Floats) -> tuple[Floats, float]:
    """Return each cluster's whitened [R T], as q x length x clusters, and log det V."""
    q = len(root)
    rows = np.ascontiguousarray(factors.transpose(1, 2, 0))
    loaded = np.einsum("ikg,kj->ijg", rows[:, :q], root)
    left, log_det = np.einsum("ikg,jkg->ijg", loaded, loaded) + np.eye(q)[:, :, None], 0.0
    for i in range(q):
        ratios = left[i + 1 :, i] / left[i, i]
        left[i + 1 :] -= ratios[:, None] * left[i]
        rows[i + 1 :] -= ratios[:, None] * rows[i]
        rows[i] /= np.sqrt(left[i, i])
        log_det += float(np.log(left[i, i]).sum())
    return rows, log_det


def _scaling(triangles: Floats) -> Floats:
    """Return an L such that L'L is at least each cluster's S."""
    mean = np.einsum("kig,kjg->ij", triangles, triangles) / triangles.shape[2]
    sizes = np.sqrt(mean.diagonal())
    values, axes = np.linalg.eigh(mean / np.outer(sizes, sizes))
    scaling = (axes * np.sqrt(np.maximum(values, 1e-30))).T * sizes
    scaled = np.einsum("kig,ij->kjg", triangles, np.linalg.inv(scaling))
    s = np.einsum("kig,kjg->ijg", scaled, scaled)
    return np.asarray(scaling * np.abs(s).sum(axis=1).max() ** 0.5)  # Gershgorin's bound


def _coefficients(s: Floats, u: Floats, order: int) -> Floats:
    """Return some clusters' coefficients of the terms from degree 1 on."""
    q, width, clusters = u.shape
    i, j = np.tril_indices(q)
    exponents, parents, ends = monomials(len(i), order)
    f = np.zeros((ends[-1], q, q, clusters))
    pulled = np.zeros_like(f)  # S F, but -I for the constant term, which starts the recursion
    pulled[0] = -np.eye(q)[:, :, None]
    for first, stop in itertools.pairwise(ends):
        for variable, (a, b) in enumerate(zip(i, j, strict=True)):
            terms = first + np.flatnonzero(exponents[first:stop, variable])
            for row, other in {(a, b), (b, a)}:
                f[terms, row] -= pulled[parents[terms, variable], other]
        np.einsum("ikg,tkjg->tijg", s, f[first:stop], out=pulled[first:stop])
    log_dets = np.einsum("tiig->t", pulled[1:]) / exponents[1:].sum(axis=1)
    halved = u[i] * np.where(i == j, 0.5, 1.0)[:, None, None]
    products = np.einsum("erg,ecg->rceg", halved, u[j]).reshape(width**2, -1)
    losses = (f[1:, i, j].reshape(len(log_dets), -1) @ products.T).reshape(-1, width, width)
    return np.column_stack([-(losses + losses.mT).reshape(len(losses), -1), log_dets])


def expand(factors: Floats, root: Floats, weights: Floats, order: int, job: Job) -> Series:
    """Expand about `root`, where [X y]' inv(V) [X y] is the identity.

    Its diagonal has these `weights` in the deviance.
    """
    clusters, q, length = factors.shape
    width, m = length - q, q * (q + 1) // 2
    rows, log_det = _whitened(factors, root)
    scaling = _scaling(rows[:, :q])
    triangles, tops = np.einsum("kig,ij->kjg", rows[:, :q], np.linalg.inv(scaling)), rows[:, q:]
    exponents, parents, ends = monomials(m, order)
    coefficients, sj = np.zeros((ends[-1], width**2 + 1)), np.zeros((q * q, q * q))
    coefficients[0] = np.append((tops @ tops.mT).sum(axis=0), log_det)
    for part in chunks(clusters, max(CHUNK_DOUBLES // (ends[-1] * q * q + m * width**2), 16)):
        job.report("refitting", 0.0)
        s = np.einsum("kig,kjg->ijg", triangles[..., part], triangles[..., part])
        u = np.einsum("kig,kcg->icg", triangles[..., part], tops[..., part])
        coefficients[1:] += _coefficients(s, u, order)
        partner = 2 * np.einsum("icg,jcg->ijg", u * weights[:, None], u) - s
        sj += s.reshape(q * q, -1) @ partner.reshape(q * q, -1).T
    radii, scaled = np.array([0.0, *map(radius, range(1, order + 1))]), scaling @ root
    return Series(
        coefficients, exponents, parents, ends, radii, np.ascontiguousarray(scaling),
        scaled @ scaled.T, sj,
    )  # fmt: skip
