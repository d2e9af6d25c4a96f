"""The screen of a model that has no null law: each unit's refit is judged by the others'.

The changes in the estimates are put on a scale that a few units cannot inflate, and the upper tail
of their lengths is learnt as in the robust screen.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from casewise import _status
from casewise._runtime import Job
from casewise._types import Floats, Ints
from casewise.core.fit import Fit
from casewise.core.reruns import TooManyRefitsError
from casewise.influence.contrasts import basis_for
from casewise.influence.in_common import description
from casewise.influence.nulls.law import ScreenOptions
from casewise.influence.one_step import as_steps, one_step
from casewise.influence.ranks import adjust_p_values, largest, rejected
from casewise.influence.rare_levels import rare_levels
from casewise.influence.report import Lazy, about, on_all_lines, with_remarks
from casewise.influence.reruns import EMPTY_SET
from casewise.influence.robust.tail import LEVEL, TINY, histogram, learn_tail
from casewise.influence.units import model_and_units
from casewise.results.robust import STATISTIC
from casewise.results.tail_screen import TailScreenResult

LEAST_VALUES = 10  # distinct changes, to learn a tail from
TIED = 0.1  # changes nearer than this share of the median, over the number of units, are the same
UNMOVED = 1e-9  # of the median change
MOST_SHARE, ITERATIONS = 0.2, 40  # of the variance in its direction, that a unit gives the scale
CHI_SQUARE_MEDIAN = 0.4549
# A change is commonly a residual times a covariate, whose tail is heavier than either's. So its
# length is raised to less than the square, and the tail has a wide margin.
POWER, DIRECTED_POWER, CAUTION = 1.5, 1.15, 3.0
MOST_DIRECTED, DIRECTED_BELOW = 20, 0.01  # the units, and the p-values, that get a second test
MOST_SUSPECTS, LEAST_SUSPECT, LEAST_INFLATION = 3, 6.0, 0.25  # the last two in median distances
GAP, MOST_BEYOND_GAP = 2.5, 0.2  # a ratio of distances, and a share of the units
FEW_VALUES, ROUGH = "the refits give too few different values", "the estimator is too rough"


class Judged(NamedTuple):
    scaled: Floats  # each unit's distance over the median
    p_values: Floats
    why_no_tail: str = ""
    levels: Sequence[Ints] = ()  # the units of each rare level


def screen_by_tail(
    fit: Fit, by: Any, subsets: Any, settings: ScreenOptions, options: dict[str, Any], job: Job
) -> TailScreenResult:
    model, units = model_and_units(fit, by, subsets)
    basis = basis_for(model, settings.contrasts)
    solved = one_step(model, units, basis, job, steps=True)
    steps, rerunner = solved.steps, model.rerunner
    assert steps is not None
    assert rerunner is not None
    basis = np.eye(model.scale.rank) if basis is None else basis
    good = np.flatnonzero(solved.status == _status.OK)
    members, changes = units.take(good), steps[good] @ basis

    def change_without(chosen: Ints, singly: Ints | None = None) -> Floats:
        sets = EMPTY_SET if singly is None else members.take(singly)
        estimates = rerunner.estimates(sets, job, np.sort(members.take(chosen).rows))[1]
        lines = as_steps(model, model.coordinates.coef() - estimates) @ basis
        return np.asarray(lines[0] if singly is None else lines)

    found = judged(changes, members.sizes)
    if len(good) >= LEAST_VALUES and len(np.unique(members.rows)) == len(members.rows):
        found = _sharpened(found, changes, members.sizes, change_without)
        # A quantile regression jumps without some rows, and stays without most. Those jumps are
        # no tail. The check takes refits, so it is left until a flag depends on it.
        if rejected(found.p_values, "fdr", max(LEVEL, settings.alpha)).any():
            rough = rerunner.too_rough(units.whole(), job)
            if rough and (settings.contrasts is None or settings.contrasts[rough].any()):
                found = by_ranks(changes, members.sizes, ROUGH)
    scaled, p_values = np.full((2, len(units.live)), np.nan)
    scaled[good], p_values[good] = found.scaled, found.p_values
    cd = model.scale.divisor * solved.distance
    values: dict[str, Lazy] = {
        "cd": cd.view,
        "cooks_d": lambda: cd / basis.shape[1],
        "scaled": scaled.view,
        "p_value": p_values.view,
        "p_adjusted": lambda: adjust_p_values(p_values, settings.adjust),
        "flagged": lambda: rejected(p_values, settings.adjust, settings.alpha),
        STATISTIC: lambda: scaled**2,
    }
    facts = {"description": description(fit, model, units), "why_no_tail": found.why_no_tail}
    facts["rare_levels"] = [units.labels_of(good[level]) for level in found.levels]
    heading = about(fit, units, options | {"method": "refit"}, causes={}, **facts)
    lines = on_all_lines(units, solved.status, values)
    return TailScreenResult._of(lines, with_remarks(heading, model, units), hidden=[STATISTIC])


def _sharpened(
    found: Judged, changes: Floats, sizes: Ints, change_without: Callable[..., Floats]
) -> Judged:
    """Judge again with more refits: for any rare levels, and then for any units that hide.

    `change_without(chosen)` is the change without those units together. With a second array of
    units, it has a line for the change without the chosen ones and each of those.
    """
    with suppress(TooManyRefitsError):  # the p-values so far are valid, if less sharp
        order = largest(found.scaled, int(np.count_nonzero(found.p_values < LEVEL)))
        if not found.why_no_tail and (levels := rare_levels(changes, order, change_without)):
            found = judged(changes, sizes, levels)
        suspects = _swaying(found, changes.shape[1])
        if not len(suspects) or np.isnan(clean := change_without(suspects)).any():
            return found
        # Delete each other unit from the fit without the suspects, and add each suspect to it.
        others, changes = np.delete(np.arange(len(sizes)), suspects), np.empty_like(changes)
        changes[others] = change_without(suspects, others) - clean
        changes[suspects] = [clean - change_without(suspects[suspects != one]) for one in suspects]
        if np.isnan(changes).any():
            return found
        found = judged(changes, sizes, found.levels)
        # The others may take few values, as on a rating scale. If they vary at all, each suspect
        # is judged by its ratio to the furthest of them, as `by_ranks` judges a single one.
        ratios = found.scaled[others].max() / np.maximum(found.scaled[suspects], TINY)
        if found.why_no_tail and ratios.min() > 1e-12:
            by_gap = ratios * len(suspects) / len(sizes)
            found.p_values[suspects] = np.minimum(found.p_values[suspects], by_gap)
    return found


def _swaying(found: Judged, width: int) -> Ints:
    """Find the furthest units, if any may hide by having inflated all the other units' changes."""
    scaled, count = found.scaled, len(found.scaled)
    order = largest(scaled, int(MOST_BEYOND_GAP * count) + 1)
    far = np.count_nonzero(scaled[order[: min(MOST_SUSPECTS, count // 10)]] > LEAST_SUSPECT)
    gaps = np.flatnonzero(scaled[order[:-1]] > GAP * np.maximum(scaled[order[1:]], 1))
    suspects = order[: max(far, gaps.max(initial=-1) + 1)]
    inflation = np.linalg.norm(scaled[suspects]) * np.sqrt(width) / count
    in_level = False
    for level in found.levels:  # where a gross value inflates the level's own scale
        first, second = level[largest(scaled[level], 2)]
        if scaled[first] > GAP * scaled[second]:
            suspects, in_level = np.union1d(suspects, [first]), True
    is_hidden = not rejected(found.p_values, "fdr", LEVEL)[suspects].all()
    return suspects if is_hidden and (inflation > LEAST_INFLATION or in_level) else suspects[:0]


def by_ranks(changes: Floats, sizes: Ints, why: str) -> Judged:
    """Give each unit the share of units that are as far.

    The furthest has less, by its ratio to the next, which is exact for a tail as heavy as Cauchy's.
    """
    if not (lengths := np.linalg.norm(changes, axis=1) / np.sqrt(sizes)).any():
        return Judged(lengths, np.ones(len(sizes)), why)
    ordered = np.sort(lengths)
    shares = (len(lengths) - ordered.searchsorted(lengths * (1 - 1e-6))) / len(lengths)
    if len(lengths) > 2 and 0 < ordered[-2] < (1 - 1e-6) * ordered[-1]:
        shares[np.argmax(lengths)] *= ordered[-2] / ordered[-1]
    return Judged(lengths / np.median(lengths[lengths > 0]), shares, why)


def judged(changes: Floats, sizes: Ints, levels: Sequence[Ints] = ()) -> Judged:
    """Learn a tail from the units' changes, if enough of them differ, and judge each by it."""
    if not changes.any():
        return by_ranks(changes, sizes, FEW_VALUES)
    lengths = np.linalg.norm(per_row := changes / np.sqrt(sizes)[:, None], axis=1)
    # Units that are alike, as all those who bought nothing are, say no more of a tail than one.
    coarse = np.round(per_row * (len(sizes) / TIED / np.median(lengths[lengths > 0])))
    distinct = np.unique(coarse + 0.0, axis=0, return_index=True)[1]
    if len(distinct) < LEAST_VALUES:
        return by_ranks(changes, sizes, FEW_VALUES)
    changes = _whitened(per_row, per_row[distinct])
    # A row that the function ignores is not far, even if all the others move the same way.
    changes[lengths <= UNMOVED * np.median(lengths[distinct])] = 0
    lengths = np.linalg.norm(changes, axis=1)
    changes /= sizes[:, None] ** _growth(lengths[distinct], sizes[distinct])
    lengths = np.linalg.norm(changes, axis=1)
    for level in levels:  # whose typical unit is then as far as the typical unit of all
        changes[level] /= max(np.median(lengths[level]) / np.median(lengths[distinct]), 1)
    scaled, p_values = _by_learnt_tail(np.linalg.norm(changes, axis=1), distinct, POWER)
    # A heavy tail in one direction, as a skewed covariate gives, hides among the other directions
    # until the very top. So the furthest units must also stand apart in their own directions.
    for unit in largest(scaled, MOST_DIRECTED if changes.shape[1] > 1 else 0):
        if p_values[unit] < DIRECTED_BELOW:
            along = _by_learnt_tail(np.abs(changes @ changes[unit]), distinct, DIRECTED_POWER)[1]
            p_values[unit] = max(p_values[unit], along[unit])
    return Judged(scaled, p_values, levels=levels)


def _by_learnt_tail(lengths: Floats, distinct: Ints, power: float) -> tuple[Floats, Floats]:
    scaled = lengths / np.median(lengths[distinct][lengths[distinct] > 0])
    statistics = CHI_SQUARE_MEDIAN * scaled**power
    return scaled, learn_tail(histogram(statistics[distinct]), CAUTION, has_model=False)(statistics)


def _whitened(changes: Floats, sample: Floats) -> Floats:
    """Standardise the changes by a centre and a scatter in which each unit's share is capped."""
    count, width = sample.shape
    cap, weights = np.clip(4 * width / count, MOST_SHARE, 0.9), np.ones(count)
    for _ in range(ITERATIONS):
        centre = weights @ sample / weights.sum()
        weighted = (sample - centre) * np.sqrt(weights)[:, None]
        _, spreads, axes = np.linalg.svd(weighted, full_matrices=False)
        kept = spreads > 1e-12 * spreads[0]
        whitening = axes[kept].T / spreads[kept]
        shares = (((sample - centre) @ whitening) ** 2).sum(axis=1)
        weights, before = cap / np.maximum(shares, cap), weights
        if np.allclose(weights, before, 1e-3, 0):
            break
    return np.asarray((changes - centre) @ whitening)


def _growth(lengths: Floats, sizes: Ints) -> float:
    """Estimate the power of the size by which lengths still grow, as if rows are correlated."""
    logs = np.log(sizes)
    large = logs > logs.mean()
    if np.ptp(logs) < np.log(2):
        return 0.0
    floored = np.log(np.maximum(lengths, 1e-12 * lengths.max()))
    rise, run = (np.median(each[large]) - np.median(each[~large]) for each in (floored, logs))
    return float(np.clip(rise / run, 0, 0.5))
