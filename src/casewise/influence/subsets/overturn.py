"""A smallest set whose removal overturns a finding."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from casewise._options import check_choice, check_probability
from casewise._runtime import Job
from casewise._types import Floats, Ints
from casewise.influence.contrasts import coefficient_position, contrast_basis
from casewise.influence.report import about
from casewise.influence.subsets.blocks import build_blocks, check_separable
from casewise.influence.subsets.finding import Finding, Outcome
from casewise.influence.subsets.hunt import Hunt
from casewise.influence.units import choose_units
from casewise.models.base import Fit, model_of
from casewise.results.subsets import OverturnResult

ONE_AT_A_TIME = 40  # with more than this still to remove, a quarter go between refits
SHORTLIST = 5
# The work allowed for finding a smaller set or ruling it out: about a second for each way.
REFIT_BUDGET = 2e9
PROOF_POLLS = 300


def overturn(
    fit: Fit,
    coefficient: str,
    *,
    goal: str = "sign",
    se: str = "model",
    by: Any = None,
    alpha: float = 0.05,
    threads: int | None = None,
    progress: bool | None = None,
) -> OverturnResult:
    """Find a small set of units whose removal overturns a coefficient, and confirm it by a refit.

    Parameters
    ----------
    fit, by, threads, progress
        As in `deletion`. In a model with correlated errors the units must be whole clusters.
    coefficient
        Its name.
    goal
        "sign" changes its sign. "significance" makes it lose significance, or gain it if it has
        none. "reverse" makes it significant with the other sign.
    se
        "model", or "robust": HC1 for rows, and cluster-robust for any other units.
    alpha
        The level of the two-sided test.

    Examples
    --------
    >>> import casewise as cw
    >>> found = cw.overturn(cw.fit_linear([-1, -2, 1, -1, 5, 6], [1] * 6, names=["mean"]), "mean")
    >>> found.removed, round(found.estimate, 2), found.minimal
    (array([5, 4]), -0.75, True)
    """
    model = model_of(fit)
    position = coefficient_position(fit, coefficient, "coefficient")
    check_choice(goal, "goal", ("sign", "significance", "reverse"))
    check_choice(se, "se", ("model", "robust"))
    alpha = check_probability(alpha, "alpha")
    units = choose_units(model, by)
    contrast_basis(fit, [coefficient])  # refuses an aliased one
    check_separable(model, units)
    with Job(threads, progress) as job:
        finding = Finding(model, units, position, goal, se == "robust", alpha, job)
        trail = _greedy(finding)
        minimal = False
        if trail.last.reached:
            trail, minimal = _smallest(finding, trail)

    found = trail.last.reached
    removed = units.live[np.array(trail.removed if found else [], np.intp)]
    path = np.array(trail.path if found else trail.path[:1])
    end = trail.last if found else finding.start
    options = {"coefficient": coefficient, "goal": goal, "se": se, "alpha": alpha}
    facts = {
        "found": found,
        "minimal": minimal,
        "tried": len(trail.removed),
        "start": finding.start.summary(),
        "end": end.summary(),
        "of": len(units.live),
    }
    values = {"estimate": path[1:, 0], "se": path[1:, 1], "removed": removed}
    return OverturnResult._of(
        {name: column.view for name, column in values.items()},
        about(fit, units, options, **facts).of_lines(
            removed if units.labels is None else units.labels[removed]
        ),
        hidden=["removed"],
    )


@dataclass
class Trail:
    removed: list[int]  # live units, in order
    path: list[tuple[float, float]]  # the estimate and its standard error, from the full fit on
    last: Outcome

    @classmethod
    def along(cls, finding: Finding, removed: list[int]) -> "Trail":
        outcomes = [finding.without(removed[:count]) for count in range(1, len(removed) + 1)]
        path = [(o.estimate, o.se) for o in (finding.start, *outcomes)]
        return cls(removed, path, outcomes[-1])


def _greedy(finding: Finding) -> Trail:
    """Remove whichever unit helps most, judged afresh on each refit, up to half of them."""
    trail = Trail([], [(finding.start.estimate, finding.start.se)], finding.start)
    most = len(finding.units.live) // 2
    barred: list[int] = []
    while not trail.last.reached and len(trail.removed) < most:
        finding.job.report("removing, share of the limit", len(trail.removed) / most)
        gains = finding.gains(trail.last)
        gains[barred] = np.nan
        order = np.argsort(-gains, kind="stable")[: np.count_nonzero(~np.isnan(gains))]
        if not len(order):
            break
        enough = np.cumsum(gains[order]) > trail.last.margin
        needed = int(np.argmax(enough)) + 1 if enough.any() else len(order) // 4
        if needed > ONE_AT_A_TIME:
            room = most - len(trail.removed)
            if _remove_together(finding, trail, order[: min(needed // 4, room)]):
                continue
        # A gain is exact only with the model's own standard error and nothing else to estimate.
        shortlist = order[: 1 if finding.exact_gains else SHORTLIST].tolist()
        outcomes = {unit: finding.without([*trail.removed, unit]) for unit in shortlist}
        barred += [unit for unit, outcome in outcomes.items() if outcome.model is None]
        unit = min(outcomes, key=lambda unit: outcomes[unit].margin)
        if outcomes[unit].model is not None:
            trail.last = outcomes[unit]
            trail.removed.append(unit)
            trail.path.append((trail.last.estimate, trail.last.se))
    return trail


def _remove_together(finding: Finding, trail: Trail, chosen: Ints) -> bool:
    """False, with nothing done, if together they overshoot or cannot be spared."""
    outcome = finding.without([*trail.removed, *chosen.tolist()])
    if outcome.model is None or outcome.reached:
        return False
    between: Floats = finding.estimates_along(trail.last, chosen[:-1])
    trail.path += [*((estimate, np.nan) for estimate in between), (outcome.estimate, outcome.se)]
    trail.removed += chosen.tolist()
    trail.last = outcome
    return True


def _smallest(finding: Finding, trail: Trail) -> tuple[Trail, bool]:
    """Try to do with fewer, and say whether every smaller set is ruled out."""
    refits = int(REFIT_BUDGET / finding.refit_cost)
    if 2 < len(trail.removed) <= min(refits // 2, ONE_AT_A_TIME):
        kept = trail.removed
        for unit in trail.removed[:-1]:
            fewer = [other for other in kept if other != unit]
            kept = fewer if finding.without(fewer).reached else kept
        trail = trail if kept is trail.removed else Trail.along(finding, kept)
    count = len(finding.units.live)
    # With exact gains, the first removal was the best single one.
    for size in range(1 + finding.exact_gains, len(trail.removed)):
        if finding.goal == "sign" and finding.exact_gains:
            return _smallest_for_sign(finding, trail)
        refits -= math.comb(count, size)
        if refits < 0:
            return trail, False
        for subset in itertools.combinations(range(count), size):
            if finding.without(list(subset)).reached:
                return Trail.along(finding, list(subset)), True
    return trail, True


def _smallest_for_sign(finding: Finding, trail: Trail) -> tuple[Trail, bool]:
    """Branch and bound on the change in the coefficient, for each smaller size."""
    if len(trail.removed) > ONE_AT_A_TIME:
        return trail, False
    axis, length = finding.axis(finding.model)
    blocks = build_blocks(finding.model, finding.units, finding.sign * axis, finding.job)
    needed, polls = abs(finding.start.estimate) / length, itertools.count()
    # From a distant origin, a longer change is a change in the direction wanted.
    origin = 10 * needed + 1e-3
    for size in range(2, len(trail.removed)):
        hunt = Hunt(
            blocks, size, 1, lambda: next(polls) < PROOF_POLLS, origin=origin, floor=origin + needed
        )
        hunt.run()
        for _, subset in hunt.ranking():
            smaller = Trail.along(finding, finding.units.live.searchsorted(subset).tolist())
            return (smaller, True) if smaller.last.reached else (trail, False)
        if hunt.brancher.open_bound > 0:
            return trail, False
    return trail, True
