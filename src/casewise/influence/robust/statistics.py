"""Put units' distances on one scale, which is chi-square with 1 df if the model is true."""

from dataclasses import replace
from functools import partial

import numpy as np

from casewise._grouping import Members
from casewise._runtime import Job, chunks
from casewise._types import Floats, Ints
from casewise.core.interface import Model
from casewise.influence.nulls.law import ScreeningTask, ScreenOptions
from casewise.influence.nulls.recentred import WIDE, Axes
from casewise.influence.units import Units

SEED = 20_060_112  # of the samples and starts, so that a verdict needs no seed of the user's
MOST_SORTED = 100_000  # with more units, a sample is drawn by position, and so follows their order
LARGEST = 1e100  # for a unit that leaves the others a perfect fit


def overall(settings: ScreenOptions) -> ScreenOptions:
    """Return the settings of a clean fit: all the coefficients, with no regard to seed or order."""
    return replace(settings, contrasts=None, replicates=0, key=SEED, order_free=True)


def statistics(task: ScreeningTask) -> Floats:
    """Return each unit's statistic, or NaN if it has no distance that could vary.

    The scale is estimated from the other units, so a unit has the same statistic in a fit as
    outside.
    """
    weights, offsets = task.solved.weights, task.solved.weight_offsets
    assert weights is not None
    assert offsets is not None
    result, scale, law = np.empty(len(task.cd)), task.model.scale, task.model.null_law
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        for part in chunks(len(result)):
            cd, of_part = task.cd[part], np.abs(weights[offsets[part.start] : offsets[part.stop]])
            if task.added is None and scale.known is None:
                lost = 0 if task.solved.lost_effects is None else task.solved.lost_effects[part]
                left = (scale.df - task.units.sizes[part] + lost) / scale.divisor
                cd = cd * np.where(left > 0, left, np.nan) / task.solved.rest_share[part]
            ratios = law.normalising_ratios(task.model, partial(task.units.part, part))
            cd = cd if ratios is None else cd * ratios
            if len(of_part) == len(cd):
                result[part] = cd / of_part
            else:
                result[part] = _of_several(cd, of_part, offsets[part] - offsets[part.start])
    result = law.studentised(task, result)
    if (far := task.far) is not None:
        in_one_step = np.where(far.overflowing, 0.0, result[far.places])
        result[far.places] = np.fmax(in_one_step, far.statistics)
    return np.minimum(result, LARGEST, out=result)


def near_normal_scores(model: Model, units: Members, job: Job) -> tuple[Floats, Floats]:
    """Return the `unit_scores`, rescaled so that the normal law can judge them."""
    scores, information = model.unit_scores(units, job)
    if (ratios := model.null_law.normalising_ratios(model, lambda: units)) is not None:
        scores *= np.sqrt(ratios)[:, None]
    return scores, information


def _of_several(cd: Floats, weights: Floats, starts: Ints) -> Floats:
    """Convert distances whose null law has several weights to the scale of one df.

    The law is matched by a scaled chi-square on two cumulants, or in the upper tail on three.
    """
    from scipy import special

    # Rows far from the fit can have so little information that its cube would underflow.
    totals = np.add.reduceat(weights, starts)
    if (tiny := (totals > 0) & (totals < 1e-50)).any():
        scales = np.where(tiny, totals, 1.0)
        cd = np.minimum(cd / scales, 1e300)
        weights = weights / np.repeat(scales, np.diff(starts, append=len(weights)))
    powers = (weights, weights * weights, weights * weights * weights)
    first, second, third = (np.add.reduceat(power, starts) for power in powers)
    unit = np.where(cd > first + np.sqrt(2 * second), third / second, second / first)
    df = second / unit**2
    squares = np.maximum((cd - first) / unit + df, 0)  # a distance of 0 can round below it
    # Near the middle of the law, SciPy finds the lower tail many times faster than the upper.
    tails, far = 1 - special.chdtr(df, squares), squares > df + 2
    tails[far] = special.chdtrc(df[far], squares[far])
    beyond = squares - df * (1 + np.log(squares / df))  # the deviance, where the tail underflows
    normal = special.ndtri(tails / 2) ** 2
    return np.asarray(np.where(tails > 1e-300, normal, np.fmin(beyond, squares)))


def some_of(chosen: Ints, most: int, key: Floats) -> Ints:
    """Draw a sample, or all of them in a random order, by the ranks of their keys."""
    rng = np.random.default_rng(SEED)
    if len(chosen) <= MOST_SORTED:
        # A float that is not negative sorts as its bits do. Its place, packed below, breaks ties.
        bits = np.abs(np.log1p(key[chosen]).astype(np.float32)).view(np.int32).astype(np.int64)
        chosen = chosen[np.sort(bits << 32 | np.arange(len(chosen))) & 0xFFFFFFFF]
    return (
        rng.choice(chosen, most, replace=False) if len(chosen) > most else rng.permutation(chosen)
    )


def thinned(values: Floats, most: int) -> Floats:
    """Take about so many at even steps, unless they are few enough to be read whole."""
    return values if len(values) <= MOST_SORTED else values[:: len(values) // most + 1]


def _is_a_row_each(units: Units) -> bool:
    return units.members is None or len(units.members.rows) == len(units.members)


def has_single_rows(model: Model, units: Units) -> bool:
    return _is_a_row_each(units) and model.whitened is not None


def has_one_direction(model: Model, units: Units) -> bool:
    """Tell whether each unit is a single response, and not a cluster, a curve or a vector."""
    if model.null_law.has_one_direction:
        return True
    return has_single_rows(model, units) or (_is_a_row_each(units) and model.has_clusters)


def may_hide_a_direction(model: Model, units: Units) -> bool:
    """Tell whether a unit's distance may give one of its directions too little weight."""
    is_even = model.null_law.has_equal_weights and _is_a_row_each(units)
    return not (is_even or has_one_direction(model, units))


def is_wide_with_one_direction(model: Model, units: Units) -> bool:
    """Tell whether one row [q e] may stand for each unit, though the model has no whitened rows.

    With many covariates, nearly all of such a unit's information lies along its score.
    """
    return model.null_law.has_one_direction and _is_a_row_each(units) and model.scale.rank > WIDE


def single_rows_of(model: Model, units: Members, job: Job) -> Floats:
    """Return a row [q e] for each of these single rows, rescaled as `near_normal_scores` are."""
    whitened = model.whitened
    rows, index = (whitened.unit_rows if whitened else model.operator.score_rows)(units, job)
    rows = rows[index]
    if (ratios := model.null_law.normalising_ratios(model, lambda: units)) is not None:
        rows[:, -1] *= np.sqrt(ratios)
    return rows


def whitened_rows(model: Model, units: Members, job: Job) -> tuple[Floats, Ints]:
    """Return the `unit_rows` of a model that is known to have them."""
    assert model.whitened is not None
    return model.whitened.unit_rows(units, job)


def as_rows(model: Model, units: Units, job: Job) -> tuple[Floats, Ints]:
    """Return the fewest rows [Q e] with each unit's score and information, and their offsets."""
    if has_single_rows(model, units) or is_wide_with_one_direction(model, units):
        return single_rows_of(model, units.whole(), job), np.arange(len(units.live) + 1)
    blocks, counts, p = [], [], model.scale.rank
    find = Axes.of_rows if _is_a_row_each(units) else Axes.with_scores
    for batch in job.batches("starting", len(units.live), 2e3 + 100.0 * p * p + p**3):
        axes, along = find(model, units.part(batch), job)
        ratios = model.null_law.normalising_ratios(model, partial(units.part, batch))
        if ratios is not None:
            along *= np.sqrt(ratios)[:, None]
        kept = axes.shares > 1e-9 * axes.shares[:, -1:]
        kept[:, -1] = True
        roots = np.sqrt(np.maximum(axes.shares[kept], 1e-300))[:, None]
        residuals = np.where(roots > 1e-100, along[kept][:, None] / roots, 0)
        blocks.append(np.hstack([axes.vectors[kept] * roots, residuals]))
        counts.append(kept.sum(axis=1))
    return np.concatenate(blocks), np.append(0, np.concatenate(counts).cumsum())
