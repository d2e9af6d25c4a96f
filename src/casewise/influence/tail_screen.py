"""The screen of a model that has no null law: each unit's refit is judged by the others'.

The changes in the estimates are put on a scale that a few units cannot inflate, and the upper tail
of their lengths is learnt as in the robust screen.
"""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from casewise import _status
from casewise._grouping import Members
from casewise._runtime import Job
from casewise._types import Floats, Ints
from casewise.core.fit import Fit
from casewise.core.interface import Model
from casewise.core.reruns import TooManyRefitsError
from casewise.influence.contrasts import basis_for
from casewise.influence.in_common import description
from casewise.influence.nulls.law import ScreenOptions
from casewise.influence.one_step import as_steps, one_step
from casewise.influence.ranks import adjust_p_values, largest, rejected
from casewise.influence.report import Lazy, about, on_all_lines, with_remarks
from casewise.influence.reruns import EMPTY_SET
from casewise.influence.robust.tail import LEVEL, histogram, learn_tail
from casewise.influence.units import model_and_units
from casewise.results.robust import STATISTIC
from casewise.results.tail_screen import TailScreenResult

LEAST_VALUES = 10  # distinct changes, to learn a tail from
TIED = 0.1  # changes nearer than this share of the median, over the number of units, are the same
MOST_SHARE, ITERATIONS = 0.2, 40  # of the variance in its direction, that a unit gives the scale
CHI_SQUARE_MEDIAN = 0.4549
# A change is commonly a residual times a covariate, whose tail is heavier than either's. So its
# length is raised to less than the square, and the tail has a wide margin.
POWER, DIRECTED_POWER, CAUTION = 1.5, 1.15, 3.0
MOST_DIRECTED, DIRECTED_BELOW = 20, 0.01  # the units, and the p-values, that get a second test
MOST_SUSPECTS, LEAST_SUSPECT, LEAST_INFLATION = 3, 6.0, 0.25  # the last two in median distances
FEW_VALUES, ROUGH = "the refits give too few different values", "the estimator is too rough"


class Judged(NamedTuple):
    scaled: Floats  # each unit's distance over the median
    p_values: Floats
    why_no_tail: str = ""


def screen_by_tail(
    fit: Fit, by: Any, subsets: Any, settings: ScreenOptions, options: dict[str, Any], job: Job
) -> TailScreenResult:
    model, units = model_and_units(fit, by, subsets)
    basis = basis_for(model, settings.contrasts)
    solved = one_step(model, units, basis, job, steps=True)
    assert solved.steps is not None
    basis = np.eye(model.scale.rank) if basis is None else basis
    good = np.flatnonzero(solved.status == _status.OK)
    members, changes = units.take(good), solved.steps[good] @ basis
    found = judged(changes, members.sizes)
    if not found.why_no_tail and len(np.unique(members.rows)) == len(members.rows):
        suspects = _swaying(found, basis.shape[1])
        with suppress(TooManyRefitsError):  # the p-values so far are valid, if less sharp
            if (steps := _steps_at_clean_fit(model, members, suspects, job)) is not None:
                found = judged(steps @ basis, members.sizes)
        # A quantile regression jumps without some rows, and stays without most. Those jumps are
        # no tail. The check takes refits, so it is left until a flag depends on it.
        if rejected(found.p_values, "fdr", max(LEVEL, settings.alpha)).any():
            assert model.rerunner is not None
            rough = model.rerunner.too_rough(units.whole(), job)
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
    heading = about(fit, units, options | {"method": "refit"}, causes={}, **facts)
    lines = on_all_lines(units, solved.status, values)
    return TailScreenResult._of(lines, with_remarks(heading, model, units), hidden=[STATISTIC])


def _swaying(found: Judged, width: int) -> Ints:
    """Find a few unflagged units that may hide by having inflated all the other units' changes."""
    scaled, p_values, _ = found
    furthest = largest(scaled, min(MOST_SUSPECTS, len(scaled) // 10))
    suspects = furthest[scaled[furthest] > LEAST_SUSPECT]
    inflation = np.linalg.norm(scaled[suspects]) * np.sqrt(width) / len(scaled)
    is_hidden = not rejected(p_values, "fdr", LEVEL)[suspects].all()
    return suspects if is_hidden and inflation > LEAST_INFLATION else suspects[:0]


def _steps_at_clean_fit(model: Model, units: Members, suspects: Ints, job: Job) -> Floats | None:
    """Delete each other unit from a fit without the suspects, and add each of those to that fit.

    The result is None if there is no suspect, or if any of those refits fails.
    """
    rerunner, others = model.rerunner, np.delete(np.arange(len(units)), suspects)
    if rerunner is None or not len(suspects):
        return None

    def without(chosen: Ints, sets: Members = EMPTY_SET) -> Floats:
        return rerunner.estimates(sets, job, np.sort(units.take(chosen).rows))[1]

    if np.isnan(clean := without(suspects)).any():
        return None
    changes = np.empty((len(units), clean.size))
    changes[others] = clean - without(suspects, units.take(others))
    for unit in suspects:
        changes[unit] = without(suspects[suspects != unit])[0] - clean[0]
    return None if np.isnan(changes).any() else as_steps(model, changes)


def by_ranks(changes: Floats, sizes: Ints, why: str) -> Judged:
    """Give each unit the share of units that are as far.

    The furthest has less, by its ratio to the next, which is exact for a tail as heavy as Cauchy's.
    """
    if not (lengths := np.linalg.norm(changes, axis=1) / np.sqrt(sizes)).any():
        return Judged(lengths, np.ones(len(sizes)), why)
    ordered = np.sort(lengths)
    shares = 1 - ordered.searchsorted(lengths * (1 - 1e-6)) / len(lengths)
    if len(lengths) > 2 and 0 < ordered[-2] < (1 - 1e-6) * ordered[-1]:
        shares[np.argmax(lengths)] *= ordered[-2] / ordered[-1]
    return Judged(lengths / np.median(lengths[lengths > 0]), shares, why)


def judged(changes: Floats, sizes: Ints) -> Judged:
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
    lengths = np.linalg.norm(changes, axis=1)
    changes /= sizes[:, None] ** _growth(lengths[distinct], sizes[distinct])
    scaled, p_values = _by_learnt_tail(np.linalg.norm(changes, axis=1), distinct, POWER)
    # A heavy tail in one direction, as a skewed covariate gives, hides among the other directions
    # until the very top. So the furthest units must also stand apart in their own directions.
    for unit in largest(scaled, MOST_DIRECTED if changes.shape[1] > 1 else 0):
        if p_values[unit] < DIRECTED_BELOW:
            along = _by_learnt_tail(np.abs(changes @ changes[unit]), distinct, DIRECTED_POWER)[1]
            p_values[unit] = max(p_values[unit], along[unit])
    return Judged(scaled, p_values)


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
