"""The clean fit: from a start, take back every unit that agrees, and fit again until none moves."""

from dataclasses import dataclass, replace

import numpy as np

from casewise._runtime import Job
from casewise._types import Bools, Floats, Ints
from casewise.influence.nulls.law import ScreenOptions
from casewise.influence.nulls.peers import Peers
from casewise.influence.nulls.student import two_sided_tail
from casewise.influence.robust.refit import refit_inside
from casewise.influence.robust.split import Split, or_in_one_direction
from casewise.influence.robust.start import TAKE_BACK, Start, consistency, have_far_residuals
from casewise.influence.robust.statistics import SEED, statistics
from casewise.influence.units import Units
from casewise.models.capabilities import Capability
from casewise.models.interface import Model

# Units are left out only if they are also too many for chance, at this false discovery rate. A
# true model then mostly keeps all its units, and a rare outcome is not trimmed away.
DISCOVERY_RATE = 0.2
MOST_ROUNDS = 30  # after half of them no more units leave, which ends any cycle
HIGH_LEVERAGE = 10  # times the median, for each row
# A group of survivors at high risk flattens a survival fit, and then shows only in its leverage.
HIGH_AT_RISK = 3
CONFIRMING_DRAWS = 1000


@dataclass(frozen=True, eq=False)
class CleanFit:
    split: Split
    statistics: Floats  # about all the coefficients
    anchors: Bools  # the units that it keeps only for its rank
    failure: str  # empty if there is none


class FewDraws(Peers):
    first_limit = CONFIRMING_DRAWS

    def next_limit(self, active: Ints, unbeaten: int, alpha: float, adjust: str) -> float:
        return self.first_limit


def own_p_values(split: Split, chosen: Bools, settings: ScreenOptions, job: Job) -> Floats:
    """By the model's own law, where that is not normal and can tell; elsewhere 0."""
    found = np.zeros(len(chosen))
    for side in split.sides:
        if side.model.can(Capability.GAUSSIAN) or not (side.chosen & chosen).any():
            continue
        some = side.among(chosen)
        task = some.task(settings, job, FewDraws(some.model, len(chosen)))
        p_values = np.nan_to_num(settings.law.evaluate(task).p_value)
        floor = 1.5 / CONFIRMING_DRAWS  # below which no draw was as large
        if settings.law.is_closed_form(0, some.units.sizes.max() == 1):
            floor = 0.0
        elif some.model.can(Capability.SIMULATE_SAMPLES):
            floor = 1.5 / task.first_draws
        found[some.chosen] = np.where(p_values > floor, p_values, 0)
    return found


def inflation(statistics: Floats) -> float:
    """Of the units inside, beyond the model's variance, as with overdispersed counts."""
    known = statistics[:: len(statistics) // 50_000 + 1]
    known = known[~np.isnan(known)]
    return max(1.0, min(known.mean(), float(np.median(known)) / 0.455)) if len(known) else 1.0


def _outliers(
    split: Split, found: Floats, raised: Floats, settings: ScreenOptions, job: Job
) -> tuple[Bools, float]:
    """The units that do not agree with this fit, and the statistic at the border.

    The model's own law can excuse a large distance, but not a statistic that was only `raised`.
    """
    from scipy import special

    count = int(np.count_nonzero(~np.isnan(found)))
    df = split.estimates.null_scale(split.sides[0].units.noun == "row")[0]
    level = min(TAKE_BACK, DISCOVERY_RATE * float(np.mean(~split.inside)))
    variance = inflation(found[split.inside]) / (consistency(level) if level else 1.0)
    border = variance * float(special.chdtri(1, TAKE_BACK))
    suspects = np.flatnonzero(raised > border)
    p_values = np.maximum(
        two_sided_tail(raised[suspects] / variance, df),
        own_p_values(split, found > border, settings, job)[suspects],
    )
    order = np.lexsort([-raised[suspects], p_values])[: max(count - 1, 0) // 2]
    limits = np.minimum(DISCOVERY_RATE * np.arange(1, len(order) + 1) / max(count, 1), TAKE_BACK)
    out = suspects[order[: np.flatnonzero(p_values[order] <= limits).max(initial=-1) + 1]]
    outliers = np.zeros(len(found), bool)
    outliers[out] = True
    if len(out):
        border = variance * float(special.chdtri(1, limits[len(out) - 1]))
    return outliers, border


def _first_inside(whole: Split, settings: ScreenOptions, job: Job) -> tuple[Floats, Bools, Bools]:
    """The full fit's statistics, the units to start with, and those left out only for leverage."""
    from scipy import special

    (side,) = whole.sides
    task = side.task(settings, job)
    known = ~np.isnan(found := statistics(task))
    if not known.any():
        return found, whole.inside, known
    start = Start.of(side.model, side.units, found, job)
    agree = whole.inside if start is None else start.agrees(side.model, side.units, job) | ~known
    near = agree & ~(have_far_residuals(side.model, side.units) & known)
    agree = near if 2 * near.sum() > len(near) else agree
    if side.model.scale.known is not None:
        # A rare outcome is far out by the normal law, which the start assumes, but not by its own.
        own = own_p_values(whole, ~agree, settings, job)
        rare = np.flatnonzero(own > 0.01 / len(found))
        agree[rare] |= own[rare] > 5 * special.chdtrc(1, found[rare])
    # A sample can miss a group that is small but far away.
    each = task.solved.leverage / side.units.sizes
    high = HIGH_AT_RISK if side.model.can(Capability.RISK_SETS) else HIGH_LEVERAGE
    remote = agree & known & (each > high * np.median(each[:: len(each) // 10_000 + 1]))
    if 2 * np.count_nonzero(agree & ~remote) <= len(agree):
        remote[:] = False
    return found, (agree if 2 * agree.sum() > len(agree) else whole.inside) & ~remote, remote


def _with_anchors_tested(
    whole: Split, split: Split, anchors: Bools, found: Floats, job: Job
) -> Split:
    """Against a fit with their next best rivals in their place, as either side may be sound."""
    anchors_last = np.where(anchors, np.inf, found)
    swapped, _ = refit_inside(whole, split.inside & ~anchors, anchors_last, job)
    if isinstance(swapped, str) or not (tested := anchors & ~swapped.inside).any():
        return split
    sides = [side.among(~tested) for side in split.sides if (side.chosen & ~tested).any()]
    return replace(split, sides=(*sides, swapped.sides[-1].among(tested)))


def _has_settled(moved: Floats, border: float, inside: Bools) -> bool:
    """A refit for a few more units at the border would change nothing that matters."""
    few = len(moved) <= min(len(inside) / 100, np.count_nonzero(~inside) / 4)
    return bool(few and ((border / 2 < moved) & (moved < 2 * border)).all())


def clean_fit(model: Model, units: Units, settings: ScreenOptions, job: Job) -> CleanFit:
    """It is about all the coefficients, whatever the contrasts."""
    settings = replace(settings, contrasts=None, replicates=0, key=SEED)
    whole, none = Split.whole(model, units), np.zeros(len(units.live), bool)
    split, (at_first, inside, remote) = whole, _first_inside(whole, settings, job)
    found, outliers, failure = at_first, none, "does not settle"
    for done in range(MOST_ROUNDS):
        job.report("clean fit", done / MOST_ROUNDS)
        refit, needed = refit_inside(whole, inside, found, job.again())
        if isinstance(refit, str) and done:
            failure = refit
            break
        # A start that cannot be fitted is no verdict on the units.
        split, remote = (whole, none) if isinstance(refit, str) else (refit, remote)
        found = at_first if split is whole else split.statistics(settings, job.again())
        raised = or_in_one_direction(split, found, ~split.inside, None, job.again())
        outliers, border = _outliers(split, found, raised, settings, job.again())
        inside = ~outliers | needed | (split.inside if done >= MOST_ROUNDS // 2 else none)
        if done == 0 and (inside & remote & ~split.inside).any():
            # Those of high leverage that agree come back first, and then test the others.
            inside &= split.inside | remote
        elif _has_settled(raised[inside != split.inside], border, split.inside):
            failure = ""
            break
    anchors = split.inside & (np.isnan(found) & ~np.isnan(at_first) | needed & outliers)
    if anchors.any():
        split = _with_anchors_tested(whole, split, anchors, found, job.again())
        found = split.statistics(settings, job.again())
    return CleanFit(split, found, anchors, failure)
