"""The steps of an audit that find how few units overturn each target, and if that is chance."""

import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial

import numpy as np

from casewise._errors import InputError
from casewise._runtime import OutOfTimeError, stopping_at
from casewise._text import counted
from casewise.api.audit_deletions import INFINITE
from casewise.api.audit_state import OUT_OF_TIME, Audit, Skipped
from casewise.core import capabilities
from casewise.core.fit import model_of
from casewise.core.targets import LinearTarget, in_narrowest_model
from casewise.influence.leave_one_out import without_each
from casewise.influence.overturning import smallest
from casewise.influence.overturning.api import result_of
from casewise.influence.overturning.chance import chance_p_value
from casewise.influence.overturning.coefficient_test import CoefficientTest
from casewise.influence.overturning.effort import Effort
from casewise.influence.overturning.quick_refits import QuickRefits
from casewise.influence.overturning.regression import Regression, regression_of, why_no_regression
from casewise.influence.overturning.simulated_chance import simulated_p_values, why_no_simulation
from casewise.influence.units import Units
from casewise.results.audit import GOALS
from casewise.results.subsets import OverturnResult

EXHAUSTIVE_SHARE = 0.1  # of the work that `overturn` spends on trying every set
# The refits without each unit are for so many lines or rough nanoseconds at the most.
MOST_LINES, REFITS_COST = 100_000, 3e9
FRAGILITY = "the test of fragility"


class SetSteps:
    def __init__(self, audit: Audit) -> None:
        self.audit = audit
        self._to_simulate: list[int] = []
        self._latest: tuple[int, CoefficientTest] | None = None
        self._quick_refits: dict[tuple[Units, int], QuickRefits] = {}

    def overturn(self, line: int) -> None:
        audit = self.audit
        name, target = audit.names[line], audit.targets[line]

        @cache
        def regression() -> Regression | None:
            model, place = in_narrowest_model(model_of(audit.fit), target, audit.wald.null_value)
            return regression_of(model, audit.units.whole(), place, audit.job)

        def record(goal: str, result: OverturnResult) -> None:
            audit.overturns[name, goal] = result
            audit.columns[f"{goal}_size"][line] = result.size if result.found else np.nan
            audit.columns[f"{goal}_bound"][line] = result.lower_bound

        for goal in GOALS:
            with audit.step(f"the set that changes its {goal}", name):
                audit.check(capabilities.OVERTURN)
                self._smallest(line, goal, audit.units, partial(record, goal), regression)
        with audit.step(FRAGILITY, name):
            audit.check(capabilities.SETS)
            if audit.wald.vcov and audit.wald.vcov.why_no_simulation:
                raise Skipped(audit.wald.vcov.why_no_simulation)
            model, members = model_of(audit.fit), audit.units.whole()
            if not model.null_law.is_normal and (why := why_no_simulation(model, members)):
                raise Skipped(why)
            if not isinstance(target, LinearTarget):
                raise Skipped("it needs a fixed combination of the coefficients")
            if len(members) < 4:
                raise Skipped(f"there are only {counted(len(members), audit.units.noun)}")
            if not model.null_law.is_normal:
                self._to_simulate.append(line)
                return
            if (partialled := regression()) is None:
                raise Skipped(why_no_regression(model, members))
            rng = np.random.default_rng([audit.options["rng"], audit.widened(line)[1]])
            p_value = chance_p_value(partialled, model.scale.df, rng, audit.job)
            audit.columns["p_fragility"][line] = p_value

    def simulate(self) -> None:
        """Test the lines of a model without normal errors together, as they share replicates."""
        if not (lines := self._to_simulate):
            return
        audit = self.audit
        model, p_values = model_of(audit.fit), audit.columns["p_fragility"]
        shifts = audit.columns["estimate"][lines] - audit.wald.null_value
        seed = int(np.random.default_rng(audit.options["rng"]).integers(2**63))
        with suppress(OutOfTimeError), stopping_at(audit.next_deadline()):
            for place, p_value in simulated_p_values(
                model, audit.units.whole(), audit.gradients[lines], shifts, seed, audit.job
            ):
                p_values[lines[place]] = p_value
        late = [line for line in lines if np.isnan(p_values[line])]
        audit.skipped += [(FRAGILITY, audit.names[line], OUT_OF_TIME) for line in late]

    def by_broad_units(self, line: int) -> None:
        """Refit without each cluster of the errors, or else each unit, if that is quick."""
        audit = self.audit
        name, model = audit.names[line], audit.fit._model
        if (
            not capabilities.OVERTURN.is_open(model.capabilities)
            or (name, "sign") not in audit.overturns
        ):
            return
        units = audit.clusters or audit.units
        for goal in GOALS if audit.clusters else ():
            with audit.step(f"the set of clusters that changes its {goal}", name):
                sets = audit.facts.setdefault("cluster_overturns", {})
                self._smallest(line, goal, units, partial(sets.__setitem__, (name, goal)))
        with audit.step("the refits without each unit", name):
            test = self._test(line, "sign", units)
            exact = test.is_exact and test.has_own_error and test.df is None
            count = len(units.live)
            is_known = model.rerunner is not None or (exact and count <= MOST_LINES)
            if is_known or count * test.refit_cost <= REFITS_COST:
                refits = without_each(audit.fit, test)
                audit.facts.setdefault("refits", {})[name] = refits

    def _test(self, line: int, goal: str, units: Units) -> CoefficientTest:
        """Return a line's test. Its goals share their first steps, and all lines their refits."""
        audit = self.audit
        if self._latest is None or (self._latest[0], self._latest[1].units) != (line, units):
            try:
                test = CoefficientTest(
                    model_of(audit.fit), units, audit.targets[line], "sign", audit.wald, audit.job
                )
            except InputError:
                raise Skipped("it has no robust error") from None
            key = units, test.model.scale.rank  # a line may have a narrower model than the fit's
            test.quick_refits = self._quick_refits.setdefault(key, test.quick_refits)
            self._latest = line, test
        if goal != "sign" and self._latest[1].start.df < 1:
            raise Skipped("the test has no degrees of freedom")
        return self._latest[1].with_goal(goal)

    def _smallest(
        self,
        line: int,
        goal: str,
        units: Units,
        record: Callable[[OverturnResult], None],
        shared: Callable[[], Regression | None] | None = None,
    ) -> None:
        """Record a set as soon as it is found, and again with its bound."""
        audit, test = self.audit, self._test(line, goal, units)
        if test.is_infinite:
            raise Skipped(INFINITE)
        regression = shared() if shared and test.is_exact else smallest.exact_regression(test)
        record(result_of(audit.fit, test, best := smallest.search(test, regression, False)))
        if not best.finished:
            audit.skipped.append(
                (f"part of the search for its {goal}", audit.names[line], OUT_OF_TIME)
            )
        with audit.step(f"part of the bound for its {goal}", audit.names[line]) as deadline:
            # The proof stops before the step's deadline, so that what it has proved is kept.
            effort = Effort(audit.job, 0.8 * deadline + 0.2 * time.monotonic())
            best = smallest.proved(test, regression, best, effort, EXHAUSTIVE_SHARE)
            record(result_of(audit.fit, test, best))
            if not effort.in_time:
                raise OutOfTimeError
