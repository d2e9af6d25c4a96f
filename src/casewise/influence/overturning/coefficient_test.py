"""A coefficient and its test, as units are removed."""

import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from casewise import _status
from casewise._errors import InputError
from casewise._grouping import Grouping, Members
from casewise._runtime import Job
from casewise._text import printable
from casewise._types import Bools, Floats, Ints
from casewise.core import capabilities
from casewise.core.capabilities import Capability
from casewise.core.interface import Model
from casewise.core.operators import one_unit, single_rows
from casewise.core.sandwich import Vcov
from casewise.core.targets import BoundTarget, LinearTarget, as_coefficient, in_narrowest_model
from casewise.core.wald import WaldTest
from casewise.influence import rounding
from casewise.influence.one_step import LEAST_REST, OneStep, one_step
from casewise.influence.overturning.quick_refits import QuickRefits
from casewise.influence.refit import refit_or_status
from casewise.influence.units import Units

TINY = 1e-200
BOUNDED_ENTRIES = 2_000_000  # of the absorbed effects' dummies


@dataclass(frozen=True, eq=False)
class Retest:
    """A refit. `model` is None if there is none, or it does not estimate the coefficient."""

    model: Model | None = None
    units: Units | None = None  # whose `live` count the live units of the full fit
    estimate: float = np.nan
    se: float = np.nan
    critical: float = np.nan
    p_value: float = np.nan
    margin: float = np.inf  # how far the goal still is, in the coefficient's units
    conclusive: bool = True  # false if the refit failed, or rounding could change its verdict
    df: float = np.nan
    status: int = _status.NOT_ESTIMABLE
    vcov: Vcov | None = None  # as the refit has it

    def summary(self, null_value: float) -> dict[str, float]:
        return {"estimate": self.estimate + null_value, "se": self.se, "p_value": self.p_value}

    @property
    def fitted(self) -> tuple[Model, Units]:
        """The model and the units of a refit that succeeded."""
        assert self.model is not None
        assert self.units is not None
        return self.model, self.units

    @property
    def reached(self) -> bool:
        return self.margin < 0

    @property
    def is_perfect(self) -> bool:
        """Whether the refit is perfect, so that no further deletion changes it."""
        return self.model is not None and self.model.coordinates.resid_norm == 0


class Gains(NamedTuple):
    """What one step says of each unit of the full fit, at some refit."""

    values: Floats  # how much its deletion nears the goal, or -inf if it cannot be deleted
    shares: Floats  # roughly, of the information on the target


def by_units(model: Model, units: Units) -> Vcov:
    """Return the covariance that se="robust" stands for: HC1 for rows, and otherwise CRV1."""
    members = units.whole()
    if model.rerunner is not None:
        raise InputError(
            "se='robust' needs scores, which an estimator from from_refit lacks. Use se='model',"
            " which is the function's own error or else the jackknife's."
        )
    if not model.independent(members):
        raise InputError(
            f"These {units.noun}s are correlated with each other, or with other rows, and robust"
            " errors need independent ones. Use se='model', or whole clusters if the random"
            " effects are not crossed."
        )
    if len(members.rows) < model.scale.rows:
        raise InputError("Robust errors need every row in a unit: no missing by, and no prior.")
    if units.members is None:
        return Vcov("HC1")
    codes = np.full(len(model.sample.status), -1, np.intp)
    codes[model.sample.positions[members.rows]] = members.owners
    return Vcov("CRV1", Grouping(units.name, codes, np.arange(len(members))))


class CoefficientTest:
    """A target and its test, as units are removed.

    The target, less its null value, is the coefficient at `position` of `model`. So every estimate
    here is counted from the null value.
    """

    def __init__(
        self, model: Model, units: Units, target: BoundTarget, goal: str, wald: WaldTest, job: Job
    ) -> None:
        model.require(capabilities.OVERTURN)
        self.target, self.count = target, len(model.coordinates.uncentre)
        if wald.vcov and wald.vcov.is_joint:
            model, position = as_coefficient(model, target, self.count, wald.null_value)
        else:
            model, position = in_narrowest_model(model, target, wald.null_value)
        self.model, self.units, self.position, self.job = model, units, position, job
        self.goal, self.wald, self.vcov, self.robust = (
            "sign",
            wald,
            wald.vcov,
            wald.vcov is not None,
        )
        self.members, self.df, self.alpha = units.whole(), wald.df, wald.alpha
        self.is_linear = isinstance(target, LinearTarget)
        self.of_rows = len(self.members.rows) == len(self.members)
        self.separate = model.separates(self.members)
        plain = model.can(Capability.EXACT_STEP)
        is_usual = wald.convention.keeps_bounds
        self.has_own_error = is_usual and not self.robust and model.covariance_root is None
        self.is_exact = is_usual and plain and self.is_linear
        self.refit_cost = (1e6 + model.scale.rows * model.scale.rank * 50) * (1 if plain else 5)
        # The cost of a rerun is not known, so none is run merely because it seems cheap.
        self.refit_cost += model.effects_cost() if model.rerunner is None else np.inf
        self.sign = 1.0 if model.coordinates.coef()[position] >= 0 else -1.0
        self.gaining, self.most = False, len(units.live) // 2  # a search gives up there
        self.start = self._outcome(model, np.arange(len(units.live)), units.members, wald)
        if self.start.model is None:
            raise InputError(
                f"{printable(target.name)} has no robust standard error: there are too few"
                f" {units.noun}s, or one alone informs it."
            )
        self.quick_refits = QuickRefits(model, units, job)
        self._first_steps: list[OneStep] = []  # a list, so that copies with other goals share it
        self._aim(goal)

    def _aim(self, goal: str) -> None:
        start, self.goal = self.start, goal
        if goal != "sign" and start.df < 1:
            raise InputError("The test has no degrees of freedom. Use goal='sign', or fewer terms.")
        self.gaining = goal == "significance" and start.p_value >= self.alpha
        self.exact_gains = self.is_exact and (goal == "sign" or self.has_own_error)
        margin = self.margin(np.asarray(start.estimate), np.asarray(start.se), start.critical)
        self.start = replace(start, margin=float(margin))

    def with_goal(self, goal: str) -> "CoefficientTest":
        other = copy.copy(self)
        other._aim(goal)
        return other

    def reversing(self, most: int) -> "CoefficientTest":
        """Return a test that seeks significance with the other sign, in at most `most` units."""
        other = self.with_goal("reverse")
        other.most = min(most, self.most)
        return other

    def detached(self) -> "CoefficientTest":
        """Return a copy for later work, with a job of its own, which holds only the fit."""
        other = copy.copy(self)
        other.job, other._first_steps = self.job.again(), []
        other.quick_refits = QuickRefits(self.model, self.units, other.job)
        return other

    @cached_property
    def has_bounds(self) -> bool:
        """Whether branch and bound is possible, and cheap to prepare."""
        if self.separate or self.model.scale.absorbed * self.model.n_obs > BOUNDED_ENTRIES:
            return self.separate
        return self.model.separating(self.members, self.job) is not None

    @property
    def independent_rows(self) -> bool:
        return self.model.independent(single_rows(self.model.n_obs))

    def critical(self, dfs: Floats) -> Floats:
        from scipy import special

        return np.asarray(-special.stdtrit(dfs, self.alpha / 2), np.float64)

    def thresholds(self, most: int, model: Model | None = None) -> Floats:
        """Return critical value / sqrt(divisor), after losing 0, 1, ... degrees of freedom.

        The list ends at `most`, or when one is left. Beyond a few hundred, most are interpolated.
        """
        model = model or self.model
        lost = np.arange(min(most, model.scale.df - 1) + 1)
        dfs = float(model.test_df) - lost.astype(np.float64)
        nodes = dfs[::-1] if dfs[0] < np.inf else dfs[:1]
        if len(nodes) > 300:
            nodes = np.unique(np.geomspace(dfs[-1], dfs[0], 300).round())
        critical = np.interp(-1 / dfs, -1 / nodes, self.critical(nodes))
        return np.asarray(critical / np.sqrt(model.scale.divisor - lost))

    def axis(self, model: Model) -> tuple[Floats, float]:
        """Return the coefficient as a unit contrast, and its change for a unit step along that."""
        direction = model.coordinates.to_coef()[self.position]
        length = float(np.hypot.reduce(direction, initial=0))
        return (direction / length)[:, None], length * model.coordinates.resid_norm

    @property
    def is_infinite(self) -> bool:
        return self.model.separated and self.model.has_infinite(self.axis(self.model)[0])

    def margin(self, estimate: Floats, se: Floats, critical: Floats | float) -> Floats:
        if self.gaining:
            return critical * se - np.abs(estimate)
        signed = self.sign * estimate
        if self.goal == "sign":
            return signed
        if self.goal == "reverse":
            return signed + critical * se
        return np.abs(estimate) - critical * se

    def without(self, removed: list[int]) -> Retest:
        full, gone = self.model, np.sort(self.members.take(np.array(removed, np.intp)).rows)
        # Where plainly nothing is lost, the other rows need not be read.
        if full.operator.in_rows:
            information = full.unit_scores(one_unit(gone), self.job)[1]
            if np.linalg.eigvalsh(information[0])[-1] < 0.99:
                return self._refitted(removed, gone, np.eye(full.scale.rank))
        remainder, outcome = full.operator.reduced_fit(gone, self.job), Retest()
        hidden = rounding.hidden_length(full, remainder.lost)
        if (
            remainder.keeps(self.axis(self._tangent(full, gone))[0])
            and hidden < rounding.HIDDEN_FROM_REFIT
        ):
            outcome = self._refitted(removed, gone, remainder.kept_directions())
        return (
            replace(outcome, conclusive=False) if hidden > rounding.HIDDEN_FROM_PROOF else outcome
        )

    def _tangent(self, model: Model, leaving: Ints | None = None) -> Model:
        """Take the target's tangent again at a model's estimates, unless it is linear."""
        if self.is_linear:
            return model
        positions = None if leaving is None else np.delete(model.sample.positions, leaving)
        return as_coefficient(model, self.target, self.count, self.wald.null_value, positions)[0]

    def _refitted(self, removed: list[int], gone: Ints, directions: Floats) -> Retest:
        full = self.model
        model = refit_or_status(full, gone, directions, self.job, self.axis(full)[0])
        if isinstance(model, int):
            # Least squares has no refit only for want of rows. Another model may have run off.
            too_few = full.can(Capability.EXACT_STEP) or full.n_obs - len(gone) <= len(directions.T)
            return Retest(conclusive=model == _status.NOT_ESTIMABLE and too_few, status=model)
        left, members = np.delete(np.arange(len(self.members)), removed), None
        if self.units.members is not None:
            kept = self.members.take(left)
            members = Members(kept.rows - gone.searchsorted(kept.rows), kept.offsets)
        model = self._tangent(model)
        outcome = self._outcome(model, left, members, self._rerun(removed, directions))
        if outcome.model is None:
            return outcome
        error = rounding.error_of_refit(full, model, self.position)
        intact = error < rounding.NEGLIGIBLE * (abs(outcome.estimate) + outcome.se)
        if np.isnan(outcome.margin) or not (intact or abs(outcome.margin) > error):
            return Retest(conclusive=False)
        return outcome

    def _rerun(self, removed: list[int], directions: Floats) -> WaldTest:
        """Return the test as a rerun without these units would set it up."""
        if self.vcov is None:
            return self.wald
        coordinates, lines = self.model.coordinates, self.units.live[removed]
        aliases = np.zeros((coordinates.rank, 0))
        if directions.shape[1] < coordinates.rank:
            aliases = coordinates.to_coef()[coordinates.kept] @ linalg.null_space(directions.T)
        vcov = self.vcov.without(
            lambda: np.flatnonzero(np.isin(self.units.input_codes(), lines)), aliases
        )
        return replace(self.wald, vcov=vcov)

    def screening_cost(self, size: int) -> float:
        """Return the cost of `may_reach` for a set of this size, or 0 if it is of no use."""
        by_z = self.has_own_error and self.df is None and np.isinf(self.model.test_df)
        if not self.is_linear or not (by_z or self.goal == "sign"):
            return 0.0
        cost = self.quick_refits.cost(size)
        # The refits without single units are worth more, as an audit reports them too.
        return cost if (20 if size > 1 else 1) * cost < self.refit_cost else 0.0

    def may_reach_alone(self) -> Ints:
        """Return the single units that exact gains do not rule out, allowing for rounding."""
        solved = self.deletions(self.start)
        doubtful = self.gains(self.start).values > self.start.margin * (1 - 1e-6)
        for unit, remainder in solved.remainders.items():
            doubtful[unit] |= not remainder.lost.size or remainder.rest_share < LEAST_REST
            hidden = rounding.hidden_length(self.model, remainder.lost)
            doubtful[unit] |= hidden > rounding.HIDDEN_FROM_PROOF
        return np.flatnonzero(doubtful)

    def is_swamped(self, size: int) -> bool:
        return rounding.is_swamped(self.model, self.units, size, self.job)

    def may_reach(self, subsets: Ints) -> Bools:
        """Mark the sets that the model's quick refits do not rule out, for `without` to judge."""
        job, possible = self.job.again(), np.ones(len(subsets), bool)
        plain, sets = self.quick_refits.plain_sets(subsets, job)
        if not len(plain):
            return possible
        try:
            refits = self.quick_refits.refit(sets, job)
        except np.linalg.LinAlgError:
            return possible
        axis, length = self.axis(self.model)
        estimates = self.start.estimate - length * (refits.steps @ axis[:, 0])
        variances = np.abs(refits.cov @ axis[:, 0] @ axis[:, 0]) / self.model.scale.divisor
        errors = length * np.sqrt(variances)
        margins = self.margin(estimates, errors, self.start.critical)
        clear = margins > 1e-3 * np.maximum(errors, self.start.se)
        possible[plain] = ~clear | (refits.status != _status.OK)
        return possible

    def _outcome(self, model: Model, left: Ints, members: Members | None, wald: WaldTest) -> Retest:
        from scipy import special

        estimate = model.coordinates.coef()[self.position]
        if (tested := wald.error_and_df(model, self.position, self.job)) is None:
            return Retest(conclusive=self.goal != "sign" or self.sign * estimate >= 0)
        se, df = tested
        critical = -special.stdtrit(df, self.alpha / 2)
        return Retest(
            model,
            replace(self.units, live=left, members=members),
            float(estimate),
            float(se),
            float(critical),
            float(2 * special.stdtr(df, -abs(estimate) / se)) if se > 0 else np.nan,
            float(self.margin(estimate, np.asarray(se), float(critical))),
            df=df,
            status=_status.OK,
            vcov=wald.vcov,
        )

    def deletions(self, now: Retest) -> OneStep:
        model, units = now.fitted
        if model is self.model and self._first_steps:
            return self._first_steps[0]
        solved = one_step(model, units, self.axis(model)[0], self.job, steps=True)
        self._first_steps += [solved] * (model is self.model)
        return solved

    def variance_ratios(self, now: Retest, solved: OneStep) -> Floats:
        """Return the estimate's variance without each unit, divided by its present variance."""
        model, units = now.fitted
        assert solved.steps is not None
        if self.robust:
            return self._robust_ratio(now, self.axis(model)[0], solved.steps)
        if model.scale.known is not None:
            return np.exp(solved.log_det)
        divisor = model.scale.divisor
        left = np.maximum(divisor - units.sizes + model.scale.unbiased * solved.lost_rank(), 1)
        return np.asarray(np.exp(solved.log_det) * solved.rest_share * divisor / left)

    def gains(self, now: Retest) -> Gains:
        (model, units), solved = now.fitted, self.deletions(now)
        assert solved.steps is not None
        ratios = np.ones(1) if self.goal == "sign" else self.variance_ratios(now, solved)
        critical = None
        if model.can(Capability.EXACT_STEP) and not self.robust and model.clusters is None:
            dfs, places = np.unique(
                model.scale.df - units.sizes + solved.lost_rank(), return_inverse=True
            )
            critical = self.critical(dfs.astype(float))[places]
        falls = None
        if not self.is_linear:
            coef = np.nan_to_num(model.coordinates.coef()[: self.count])
            falls = self.target.changes_by_leaving(coef, model.sample.positions, units.whole())
        margins = self.margins(now, solved.steps, ratios, critical, falls)
        gains = Gains(np.full(len(self.members), -np.inf), np.zeros(len(self.members)))
        gains.values[units.live] = np.fmax(now.margin - margins, -np.inf)
        gains.shares[units.live] = solved.log_det
        return gains

    def margins(
        self,
        now: Retest,
        steps: Floats,
        ratios: Floats,
        critical: Floats | None = None,
        falls: Floats | None = None,
    ) -> Floats:
        """Predict the margin after each step from a refit, given the ratios of the variances."""
        model = now.fitted[0]
        axis, length = self.axis(model)
        estimates = now.estimate - length * (steps @ axis[:, 0]) - (0 if falls is None else falls)
        if self.goal != "sign" and not self.robust and (rows := model.canonical_rows()):
            # The step also changes the other rows' weights, and so the error.
            slope = model.coordinates.resid_norm * rows.information_slope(axis[:, 0])
            ratios = ratios * np.exp((steps @ slope).clip(-2, 2))
        errors = now.se * np.sqrt(np.maximum(ratios, 0))
        return self.margin(estimates, errors, now.critical if critical is None else critical)

    def _robust_ratio(self, now: Retest, axis: Floats, steps: Floats) -> Floats:
        """Return the ratios of `variance_ratios` for a sandwich variance, to first order."""
        assert now.vcov is not None
        model, members = now.fitted[0], now.fitted[1].whole()
        meat = now.vcov.meat(model.sample, self.units.input_codes())
        cells, cell_of = meat.cells, meat.layers[0].group_of
        if model.whitened is None:  # then a cell's score is known, and goes with all of its rows
            scores, change = model.unit_scores(cells, self.job)[0] @ axis[:, 0], np.zeros(1)
            pieces, row_scores = meat.layers[0].pieces(members), np.zeros(model.n_obs)
            firsts = pieces.members.rows[pieces.members.offsets[:-1]]
            row_scores[firsts] = pieces.whole * scores[pieces.cluster]
        else:
            rows, index = model.operator.score_rows(cells, self.job)
            place = np.empty(model.n_obs, np.intp)
            place[cells.rows] = index
            design, resid = np.hsplit(rows[place], [-1])
            pulls, resid = design @ axis[:, 0], resid[:, 0]
            row_scores = pulls * resid
            spread = meat.slopes(scores := np.asarray(np.bincount(cell_of, row_scores), float))
            by_residuals = steps @ (design.T @ (spread * pulls))
            by_design = pulls * (design @ (design.T @ (spread * resid)))
            by_design = np.add.reduceat(by_design[members.rows], members.offsets[:-1])
            change = 2 * (by_residuals + by_design)
        change = change - meat.falls(members, scores, row_scores)
        return np.asarray(1 + change / max(abs(meat.matrix(scores[:, None]).item()), TINY))

    def estimates_along(self, now: Retest, chosen: Ints) -> Floats:
        """Return the least-squares estimate after each of these separate units goes in turn."""
        model, units = now.fitted
        axis, length = self.axis(model)
        p, estimates = len(axis), np.empty(len(chosen))
        members = units.take(units.live.searchsorted(chosen))
        score, information = np.zeros(p), np.zeros((p, p))
        for batch in self.job.batches("path", len(chosen), members.sizes * 100.0 * p * p):
            scores, informations = model.unit_scores(members.part(batch), self.job)
            scores = score + scores.cumsum(axis=0)
            informations = information + informations.cumsum(axis=0)
            # The ridge is below rounding, but lets a direction that the axis ignores be lost.
            steps = np.linalg.solve((1 + 1e-14) * np.eye(p) - informations, scores[:, :, None])
            estimates[batch] = now.estimate - length * (axis.T @ steps)[:, 0, 0]
            score, information = scores[-1], informations[-1]
        return estimates
