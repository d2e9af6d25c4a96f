"""A unit's simulated scores, given the other rows of a generalised model with several terms.

Given those, the unit's linear predictor is about normal. Its few main directions then serve as the
random effects of one cluster, which the model with one term can simulate. What the other
directions take from the information is taken from the design instead.
"""

import numpy as np

from casewise._grouping import Members
from casewise._runtime import Job
from casewise._types import Floats, Ints
from casewise.core.family import Family
from casewise.influence.nulls.recentred import ScoreDraws
from casewise.models.crossed.conditional import Conditional
from casewise.models.crossed.laplace import ETA, PRIOR, Y
from casewise.models.glmm.likelihood import GlmmData

MOST_DIRECTIONS, LEAST_SHARE = 6, 0.1  # of the largest variance
NORMAL_BEYOND = 500  # rows. The eigenvectors of more would cost more than the draws
MOST_ENTRIES = 2_000_000


def draw_scores(
    family: Family,
    columns: Floats,
    roots: Floats,
    working: Conditional,
    units: Members,
    draws: ScoreDraws,
    job: Job,
) -> None:
    """Draw the units' scores, given the `roots` of the `working` model's weights."""
    ratios, axes, streams, seed, out, _ = draws
    normal = (units.sizes > NORMAL_BEYOND) | working.is_stiff(units)  # which takes large counts
    if normal.any():
        chosen = units.take(np.flatnonzero(normal))
        designs = np.split(working.whiten(chosen, job)[:, :-1], chosen.offsets[1:-1])
        for u, design in zip(np.flatnonzero(normal), designs, strict=True):
            root = np.asarray(np.linalg.qr(design @ axes[u].T, mode="r")).T
            rng = np.random.default_rng([seed, streams[u]])
            out[u] = root @ rng.standard_normal((root.shape[1], out.shape[2]))
    for size in np.unique(units.sizes[~normal]).tolist():
        alike = np.flatnonzero((units.sizes == size) & ~normal)
        for some in np.array_split(alike, len(alike) * size * size // MOST_ENTRIES + 1):
            out[some] = _of_one_size(
                family, columns, roots, working, units.take(some), ratios[some], axes[some],
                streams[some], seed, out.shape[2], job,
            )  # fmt: skip


def _of_one_size(
    family: Family,
    columns: Floats,
    roots: Floats,
    working: Conditional,
    units: Members,
    ratios: Floats,
    axes: Floats,
    streams: Ints,
    seed: int,
    draws: int,
    job: Job,
) -> Floats:
    rows = units.rows.reshape(len(units), -1)
    size, resid = rows.shape[1], working.resid[rows]
    inverse = working.divided(units, np.tile(np.eye(size), (len(units), 1)), job)
    inverse = inverse.reshape(-1, size, size)
    cov = inverse.mT @ inverse  # of the weighted working responses, given the other rows
    given = cov @ resid
    observed = np.einsum("urp,ur->up", given[:, :, :-1], resid[:, :, -1])
    eta = columns[rows, ETA] + (working.data.columns[rows, -1] - given[:, :, -1]) / roots[rows]
    variances, directions = np.linalg.eigh(cov)
    variances, directions = np.maximum(variances[:, ::-1] - 1, 0), directions[:, :, ::-1]
    # An eigenvector's sign hangs on rounding, and one seed must draw alike on every processor.
    directions *= np.where(np.sqrt(np.arange(size) + 2) @ directions < 0, -1, 1)[:, None]
    counts = (variances > LEAST_SHARE * variances[:, :1]).sum(axis=1).clip(1, MOST_DIRECTIONS)
    shrinks = np.where(np.arange(size) < counts[:, None], 1.0, (1 + variances) ** -0.5)
    x = directions * shrinks[:, None] @ directions.mT @ given[:, :, :-1] / roots[rows, None]
    loadings = directions * np.sqrt(variances)[:, None] / roots[rows, None]
    out = np.empty((*axes.shape[:2], draws))
    for q in np.unique(counts).tolist():
        some = np.flatnonzero(counts == q)
        chosen, count, p = rows[some].ravel(), len(some), x.shape[2]
        members = Members(np.arange(len(chosen)), size * np.arange(count + 1))
        local = GlmmData(
            family, x[some].reshape(-1, p), loadings[some, :, :q].reshape(-1, q).copy(),
            columns[chosen, Y], columns[chosen, PRIOR], eta[some].ravel(), members, 1,
        ).compiled()  # fmt: skip
        each = (np.eye(q), members.rows, members.offsets, np.zeros(count, np.intp))
        scores, drawn = np.zeros((count, p)), np.empty((count, *out.shape[1:]))
        local.scores(*each, np.arange(count + 1), scores, np.zeros((count, p, p)), job.threads)
        local.draw_scores(
            *each, np.arange(count + 1), axes[some], streams[some], seed, drawn, job.threads,
            ratios[some],
        )  # fmt: skip
        # A draw of the observed responses must tie with them, though the scores differ a little.
        local_score, score = (axes[some] @ part[:, :, None] for part in (scores, observed[some]))
        ties = ((drawn - local_score) ** 2).sum(axis=1) <= 1e-12 * (local_score**2).sum(axis=1)
        out[some] = np.where(ties[:, None], score, drawn)
    return out
