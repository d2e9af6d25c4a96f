"""A smallest set whose removal overturns a finding."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from casewise._errors import InputError
from casewise._options import check_choice, check_probability
from casewise._runtime import Job
from casewise._types import Floats, Ints
from casewise.influence.contrasts import coefficient_position, contrast_basis
from casewise.influence.report import about
from casewise.influence.subsets.blocks import build_blocks, check_measurable
from casewise.influence.subsets.branch_and_bound import BranchAndBound
from casewise.influence.subsets.coefficient_test import CoefficientTest, Retest, by_units
from casewise.influence.units import choose_units
from casewise.models import capabilities
from casewise.models.base import Fit, base_model_of, model_of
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
    df: str | None = None,
    by: Any = None,
    alpha: float = 0.05,
    threads: int | None = None,
    progress: bool | None = None,
) -> OverturnResult:
    """Find a small set of units whose removal overturns a coefficient, and confirm it by a refit.

    Parameters
    ----------
    fit : Fit
        A fitted model, of n input rows. It cannot be on a Dask table, or from `from_scores`.
    coefficient : str
        One of ``fit.names``.
    goal : {"sign", "significance", "reverse"}, default "sign"
        "sign" changes its sign. "significance" makes it lose significance, or gain it if it has
        none. "reverse" makes it significant with the other sign.
    se : {"model", "robust"}, default "model"
        The standard error of the test. "robust" is HC1 for rows, and cluster-robust for any other
        units, which must be independent. A fit with a `vcov` is tested by that, whichever is given.
    df : {"satterthwaite"}, optional
        For a linear mixed model, a t test with Satterthwaite's degrees of freedom, found again in
        each refit. By default a model with clusters has a z test.
    by : str, array_like of shape (n,) or ROWS, optional
        The units, as in `deletion`.
    alpha : float, default 0.05
        The level of the two-sided test.
    threads : int, optional
        The most threads to use. The default is all that OpenMP offers. No result depends on it.
    progress : bool, optional
        Whether to show progress on standard error. The default does on a terminal, after 1 s.

    Returns
    -------
    OverturnResult
        A line for each unit removed, in order, with the `estimate` and `se` once it has gone. If
        `found` is false it has no lines.

    Notes
    -----
    The question is that of [1]_, which ranks the units once, by a linear approximation. Here the
    unit that helps most is removed, the model is fitted again, and the rest are ranked afresh.
    While more than 40 removals seem needed, a quarter of them go at once, and `se` is NaN between
    the refits. So is `estimate`, if the units share effects or a first stage.

    The set is the smallest only if `minimal` is true. The search gives up at half of the units,
    which does not prove that there is no such set.

    References
    ----------
    .. [1] Broderick, T., Giordano, R. and Meager, R. (2020). An automatic finite-sample robustness
       metric: when can dropping a little data make a big difference? arXiv:2011.14999.

    Examples
    --------
    >>> import casewise as cw
    >>> found = cw.overturn(cw.fit_linear([-1, -2, 1, -1, 5, 6], [1] * 6, names=["mean"]), "mean")
    >>> found.removed, round(found.estimate, 2), found.minimal
    (array([5, 4]), -0.75, True)
    """
    if df is not None:
        check_choice(df, "df", ("satterthwaite",))
        base_model_of(fit).require(capabilities.SATTERTHWAITE_TESTS)
        if se == "robust" or fit.vcov:
            raise InputError(
                "df='satterthwaite' is for the model's own errors, and not robust ones."
            )
    model = model_of(fit)
    position = coefficient_position(fit, coefficient, "coefficient")
    check_choice(goal, "goal", ("sign", "significance", "reverse"))
    check_choice(se, "se", ("model", "robust"))
    alpha = check_probability(alpha, "alpha")
    units = choose_units(model, by)
    contrast_basis(fit, [coefficient])  # refuses an aliased one
    check_measurable(model)
    with Job(threads, progress) as job:
        vcov = (
            fit._sandwich.vcov
            if fit._sandwich
            else by_units(model, units)
            if se == "robust"
            else None
        )
        test = CoefficientTest(model, units, position, goal, vcov, df, alpha, job)
        removal = _greedy(test)
        minimal = False
        if removal.last.reached:
            removal, minimal = _smallest(test, removal)

    found = removal.last.reached
    removed = units.live[np.array(removal.removed if found else [], np.intp)]
    path = np.array(removal.path if found else removal.path[:1])
    end = removal.last if found else test.start
    options = {"coefficient": coefficient, "goal": goal, "se": fit.vcov or se, "alpha": alpha}
    options |= {"df": df} if df else {}
    facts = {
        "found": found,
        "minimal": minimal,
        "tried": len(removal.removed),
        "start": test.start.summary(),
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
class RemovalPath:
    removed: list[int]  # live units, in order
    path: list[tuple[float, float]]  # the estimate and its standard error, from the full fit on
    last: Retest

    @classmethod
    def along(cls, test: CoefficientTest, removed: list[int]) -> "RemovalPath":
        outcomes = [test.without(removed[:count]) for count in range(1, len(removed) + 1)]
        path = [(o.estimate, o.se) for o in (test.start, *outcomes)]
        return cls(removed, path, outcomes[-1])


def _greedy(test: CoefficientTest) -> RemovalPath:
    """Remove whichever unit helps most, judged afresh on each refit, up to half of them."""
    removal = RemovalPath([], [(test.start.estimate, test.start.se)], test.start)
    most = len(test.units.live) // 2
    barred: list[int] = []
    while not removal.last.reached and len(removal.removed) < most:
        test.job.report("removing, share of the limit", len(removal.removed) / most)
        gains = test.gains(removal.last)
        gains[barred] = np.nan
        order = np.argsort(-gains, kind="stable")[: np.count_nonzero(~np.isnan(gains))]
        if not len(order):
            break
        enough = np.cumsum(gains[order]) > removal.last.margin
        needed = int(np.argmax(enough)) + 1 if enough.any() else len(order) // 4
        if needed > ONE_AT_A_TIME:
            room = most - len(removal.removed)
            if _remove_together(test, removal, order[: min(needed // 4, room)]):
                continue
        # A gain is exact only with the model's own standard error and nothing else to estimate.
        shortlist = order[: 1 if test.exact_gains else SHORTLIST].tolist()
        outcomes = {unit: test.without([*removal.removed, unit]) for unit in shortlist}
        barred += [unit for unit, outcome in outcomes.items() if outcome.model is None]
        unit = min(outcomes, key=lambda unit: outcomes[unit].margin)
        if outcomes[unit].model is not None:
            removal.last = outcomes[unit]
            removal.removed.append(unit)
            removal.path.append((removal.last.estimate, removal.last.se))
    return removal


def _remove_together(test: CoefficientTest, removal: RemovalPath, chosen: Ints) -> bool:
    """False, with nothing done, if together they overshoot or cannot be spared."""
    outcome = test.without([*removal.removed, *chosen.tolist()])
    if outcome.model is None or outcome.reached:
        return False
    between: Floats = test.estimates_along(removal.last, chosen[:-1])
    removal.path += [*((estimate, np.nan) for estimate in between), (outcome.estimate, outcome.se)]
    removal.removed += chosen.tolist()
    removal.last = outcome
    return True


def _smallest(test: CoefficientTest, removal: RemovalPath) -> tuple[RemovalPath, bool]:
    """Try to do with fewer, and say whether every smaller set is ruled out."""
    refits = int(REFIT_BUDGET / test.refit_cost)
    if 2 < len(removal.removed) <= min(refits // 2, ONE_AT_A_TIME):
        kept = removal.removed
        for unit in removal.removed[:-1]:
            fewer = [other for other in kept if other != unit]
            kept = fewer if test.without(fewer).reached else kept
        removal = removal if kept is removal.removed else RemovalPath.along(test, kept)
    count = len(test.units.live)
    # With exact gains, the first removal was the best single one.
    for size in range(1 + test.exact_gains, len(removal.removed)):
        if test.goal == "sign" and test.exact_gains and test.has_bounds:
            return _smallest_for_sign(test, removal)
        refits -= math.comb(count, size)
        if refits < 0:
            return removal, False
        for subset in itertools.combinations(range(count), size):
            if test.without(list(subset)).reached:
                return RemovalPath.along(test, list(subset)), True
    return removal, True


def _smallest_for_sign(test: CoefficientTest, removal: RemovalPath) -> tuple[RemovalPath, bool]:
    """Branch and bound on the change in the coefficient, for each smaller size."""
    if len(removal.removed) > ONE_AT_A_TIME:
        return removal, False
    axis, length = test.axis(test.model)
    blocks = build_blocks(test.model, test.units, test.sign * axis, test.job)
    needed, polls = abs(test.start.estimate) / length, itertools.count()
    # From a distant origin, a longer change is a change in the direction wanted.
    origin = 10 * needed + 1e-3
    for size in range(2, len(removal.removed)):
        proof = BranchAndBound(
            blocks, size, 1, lambda: next(polls) < PROOF_POLLS, origin=origin, floor=origin + needed
        )
        proof.run()
        for _, subset in proof.ranking():
            smaller = RemovalPath.along(test, test.units.live.searchsorted(subset).tolist())
            return (smaller, True) if smaller.last.reached else (removal, False)
        if proof.brancher.open_bound > 0:
            return removal, False
    return removal, True
