"""The clean fit: from a start, take back every unit that agrees, and fit again until none moves."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from casewise._runtime import Job
from casewise._types import Bools, Floats, Ints
from casewise.core.interface import Model
from casewise.influence.mass import hiding_mass
from casewise.influence.nulls.law import ScreenOptions
from casewise.influence.nulls.peers import Peers
from casewise.influence.nulls.student import two_sided_tail
from casewise.influence.robust.refit import refit_inside
from casewise.influence.robust.remote import Harm, harm_to_fit, holding, holding_harm
from casewise.influence.robust.split import Split, or_in_one_direction
from casewise.influence.robust.start import TAKE_BACK, Start, consistency, have_far_residuals
from casewise.influence.robust.statistics import overall, statistics, thinned
from casewise.influence.screening import null_summary
from casewise.influence.units import Units

# Units are left out only if they are also too many for chance, at this false discovery rate. A
# true model then mostly keeps all its units, and a rare outcome is not trimmed away.
DISCOVERY_RATE = 0.2
MOST_ROUNDS = 30  # after half of them no more units leave, which ends any cycle
CONFIRMING_DRAWS = 1000


@dataclass(frozen=True, eq=False)
class CleanFit:
    split: Split
    statistics: Floats  # about all the coefficients
    anchors: Bools  # the units that it keeps only for its rank
    failure: str  # empty if there is none
    harm: Harm | None = None  # the remote values that are kept out of it, if any was tested
    coded: int = 0  # the units with a harmful value that it could not do without


class FewDraws(Peers):
    first_limit = CONFIRMING_DRAWS

    def next_limit(self, active: Ints, unbeaten: int, alpha: float, adjust: str) -> float:
        return self.first_limit


def own_p_values(split: Split, chosen: Bools, settings: ScreenOptions, job: Job) -> Floats:
    """By the model's own law, where that is not normal and can tell; elsewhere 0."""
    found = np.zeros(len(chosen))
    for side in split.sides:
        if side.model.null_law.is_normal or not (side.chosen & chosen).any():
            continue
        some = side.among(chosen)
        task = some.task(settings, job, FewDraws(some.model, len(chosen)))
        p_values = np.nan_to_num(null_summary(task).p_value)
        floor = settings.law.least_p_value(task, CONFIRMING_DRAWS)
        found[some.chosen] = np.where(p_values > floor, p_values, 0)
    return found


def inflation(statistics: Floats) -> float:
    """Of the units inside, beyond the model's variance, as with overdispersed counts."""
    known = thinned(statistics, 50_000)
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
    high = side.model.null_law.high_leverage
    extreme = agree & known & (each > high * np.median(thinned(each, 10_000)))
    if 2 * np.count_nonzero(agree & ~extreme) <= len(agree):
        extreme[:] = False
    return found, (agree if 2 * agree.sum() > len(agree) else whole.inside) & ~extreme, extreme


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


class _Beginning(NamedTuple):
    base: Split  # the fit from which the start was searched
    statistics: Floats  # against it, and infinite for the units outside it
    inside: Bools
    high_leverage: Bools  # the units that start outside only for that


def _beginning(
    whole: Split, apart: Bools, trims: bool, settings: ScreenOptions, job: Job
) -> _Beginning:
    """Search for a start at a fit that the units `apart` have not bent, if there is such a fit."""
    base, count = whole, len(apart)
    if apart.any():
        refit, _ = refit_inside(whole, ~apart, np.zeros(count), job.again())
        base = whole if isinstance(refit, str) or not refit.inside.any() else refit
    rest = base.sides[0]
    if trims:
        alone = whole if base is whole else Split.whole(rest.model, rest.units)
        start = _first_inside(alone, settings, job)
    else:
        start = (
            statistics(rest.task(settings, job)),
            rest.chosen[rest.chosen],
            np.zeros(rest.count, bool),
        )
    if base is whole:
        return _Beginning(base, *start)
    spread = _Beginning(base, np.full(count, np.inf), *np.zeros((2, count), bool))
    for values, known in zip(spread[1:], start, strict=True):
        values[rest.chosen] = known
    return spread


def _settled_fit(
    whole: Split, barred: Bools, wild: Bools, trims: bool, settings: ScreenOptions, job: Job
) -> CleanFit:
    """The `barred` units never join. The `wild` start outside, and unless `trims`, no others do."""
    base, at_first, inside, high = _beginning(whole, barred | wild, trims, settings, job)
    barred, none = barred & ~base.inside, np.zeros(len(barred), bool)
    split, found, outliers, failure = base, at_first, none, "does not settle"
    for done in range(MOST_ROUNDS):
        job.report("clean fit", done / MOST_ROUNDS)
        refit, needed = refit_inside(whole, inside, found, job.again())
        if isinstance(refit, str) and done:
            failure = refit
            break
        # A start that cannot be fitted is no verdict on the units.
        split, high = (base, none) if isinstance(refit, str) else (refit, high)
        found = at_first if split is whole is base else split.statistics(settings, job.again())
        free = np.where(barred, np.nan, found) if barred.any() else found
        raised = or_in_one_direction(split, free, ~split.inside & ~barred, None, job.again())
        outliers, border = _outliers(split, free, raised, settings, job.again())
        outliers = (outliers if trims else outliers & wild) | barred
        inside = ~outliers | needed | (split.inside if done >= MOST_ROUNDS // 2 else none)
        if done == 0 and (inside & high & ~split.inside).any():
            # Those of high leverage that agree come back first, and then test the others.
            inside &= split.inside | high
        elif _has_settled(raised[inside != split.inside], border, split.inside):
            failure = ""
            break
    if (untested := split.inside & np.isnan(found)).any():
        untested &= ~np.isnan(
            at_first if base is whole else whole.statistics(settings, job.again())
        )
    if (anchors := untested | split.inside & needed & outliers).any():
        split = _with_anchors_tested(whole, split, anchors, found, job.again())
        found = split.statistics(settings, job.again())
    return CleanFit(split, found, anchors, failure)


def clean_fit(model: Model, units: Units, settings: ScreenOptions, job: Job) -> CleanFit:
    """Harmful remote values are kept out of it, and it never selects on a mass in the response."""
    settings, whole = overall(settings), Split.whole(model, units)
    trims, remote = hiding_mass(model, units) is None, model.sample.remote
    wild = holding(units, remote and remote.in_responses())
    suspects = remote and remote.suspects()
    harm = harm_to_fit(model, units, suspects, None, settings, job.again())
    barred = holding_harm(units, harm)
    clean = _settled_fit(whole, barred, wild, trims, settings, job)
    if harm is not None and (outliers := ~(clean.split.inside | barred | wild)).any():
        # Other outliers may have hidden a remote value's harm, or made a sound one look harmful.
        # A striking value that moves the user's own fit stays harmful all the same.
        again, before = harm_to_fit(model, units, suspects, outliers, settings, job.again()), barred
        assert again is not None
        harm = again.with_striking_of(harm)
        if ((barred := holding_harm(units, harm)) != before).any():
            clean = _settled_fit(whole, barred, wild, trims, settings, job)
    return replace(clean, harm=harm, coded=int((barred & clean.split.inside).sum()))
