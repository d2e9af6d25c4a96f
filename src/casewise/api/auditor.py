"""The steps of an audit. Each fills in its columns, or says why it did not."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from casewise import _status
from casewise._errors import InputError
from casewise._runtime import Job, OutOfTimeError, stopping_at
from casewise._text import counted, printable
from casewise._types import Bools, Floats, Ints
from casewise.api.audit_lines import Lines
from casewise.api.deletion import deletion
from casewise.api.estimate import estimate_columns
from casewise.api.screen import screen
from casewise.core import capabilities
from casewise.core.capabilities import Capability
from casewise.core.fit import Fit, model_of, standard_errors
from casewise.core.interface import Model
from casewise.core.operators import single_rows
from casewise.core.sandwich import is_infinite
from casewise.core.targets import LinearTarget, as_coefficient, coefficients_of
from casewise.core.wald import WaldTest
from casewise.influence.contrasts import basis_for, contrast_span
from casewise.influence.leave_one_out import partial_leverages, without_each
from casewise.influence.one_step import one_step
from casewise.influence.overturning import smallest
from casewise.influence.overturning.api import result_of
from casewise.influence.overturning.chance import chance_p_value
from casewise.influence.overturning.coefficient_test import CoefficientTest
from casewise.influence.overturning.effort import Effort
from casewise.influence.overturning.quick_refits import QuickRefits
from casewise.influence.overturning.regression import Regression, regression_of, why_no_regression
from casewise.influence.overturning.simulated_chance import simulated_p_values, why_no_simulation
from casewise.influence.ranks import largest
from casewise.influence.refit import refit_or_status
from casewise.influence.report import about
from casewise.influence.units import By, Units, choose_units
from casewise.results.audit import COLUMNS, GOALS, AuditResult
from casewise.results.robust import STATISTIC
from casewise.results.subsets import OverturnResult
from casewise.results.table import NAMED, SHOWN
from casewise.results.verdict import FEW_EFFECTIVE, beyond_a_gap, most_fragile

EXHAUSTIVE_SHARE = 0.1  # of the work that `overturn` spends on trying every set
# A unit whose removal makes a coefficient infinite moves it by about a standard error in one step.
MOST_REFITS, LEAST_MOVE = 3, 0.25
RUN_OFF = 100.0  # a standard error that grows by this factor is that of an infinite coefficient
MANY_UNITS = 200  # from which the robust screen learns a heavy tail well enough to be believed
MOST_INFORMATION = 0.75  # the share of a target's that its named units hold
SURE_IN_ANY_SAMPLE = 1e-9  # a z test's p-value that two degrees of freedom would leave below 5%
# The refits without each unit are for so many targets, lines or rough nanoseconds at the most.
MOST_REFITTED, MOST_LINES, REFITS_COST = 4, 100_000, 3e9
TIE = 1e-9
CODE_ADVICE = "Check that it is not a code for a missing value."
FRAGILITY, OUT_OF_TIME = "the test of fragility", "time ran out"
IN_MEMORY_ONLY = "the fit's rows are not in memory"


class Skipped(Exception):
    pass


class Auditor:
    def __init__(
        self,
        fit: Fit,
        lines: Lines,
        by: Any,
        wald: WaldTest,
        options: dict[str, Any],
        deadline: float,
        running: dict[str, Any],
        job: Job,
    ) -> None:
        self.fit, self.lines, self.by, self.wald, self.options = fit, lines, by, wald, options
        self.targets, self.names = lines.targets, [target.name for target in lines.targets]
        names = self.names
        self.deadline, self.running, self.job = deadline, running, job
        self.gradients = np.array([t.at(coefficients_of(fit), None)[1] for t in self.targets])
        self.in_memory = fit._model.can(Capability.IN_MEMORY)
        self.columns = {name: np.full(len(names), np.nan) for name in COLUMNS}
        self.columns["top_unit"] = np.full(len(names), None, object)
        self.skipped: list[tuple[str, str | None, str]] = []
        self.overturns: dict[tuple[str, str], OverturnResult] = {}
        self.screen: Any = None
        self.facts: dict[str, Any] = {}
        self.to_simulate: list[int] = []
        self._last_test: tuple[Any, ...] = ()
        self._quick_refits: dict[Units, QuickRefits] = {}

    @cached_property
    def units(self) -> Units:
        if self.in_memory:
            units = choose_units(model_of(self.fit), self.by)
            only_names = units.noun == "group" and (units.sizes == 1).all()
            return replace(units, noun="row") if only_names else units
        model, none = self.fit._model, np.zeros(0, np.intp)
        if isinstance(self.by, str):
            noun, name = "group", self.by
        elif self.by is None and model.has_clusters:
            noun, name = "cluster", model.cluster_name
        else:
            noun = name = "row"
        return Units(noun, name, None, np.zeros(0, np.uint8), none, None)

    def _next_deadline(self) -> float:
        return (time.monotonic() + self.deadline) / 2

    @contextmanager
    def step(self, title: str, name: str | None = None) -> Iterator[float]:
        """Yield a deadline for one step, and record the reason if the step is skipped."""
        try:
            with stopping_at(deadline := self._next_deadline()):
                yield deadline
        except OutOfTimeError:
            self.skipped.append((title, name, OUT_OF_TIME))
        except Skipped as reason:
            self.skipped.append((title, name, str(reason)))

    def run(self) -> AuditResult:
        from scipy import special

        fit, units, every = self.fit, self.units, range(len(self.names))
        self.columns |= estimate_columns(fit, self.targets, self.wald, self.job)
        if np.isnan(self.columns["estimate"]).any():
            self.skipped.append(("the estimates", None, "the fit was given none"))
        with self.step("the units that stand apart"):
            self._screen()
        if self.screen is not None:
            with self.step("the estimates without the flagged units"):
                self._without_flagged()
        with self.step("the count of the units behind each estimate"):
            self._units_behind()
        with self.step("the small-sample test"):
            self._small_sample()
        for line in every:
            with self.step("the unit that moves it most", self.names[line]):
                self._delete(line)
        for line in every:
            self._overturn(line)
        self._simulated_fragility()
        for line in self._told_lines():
            self._by_broad_units(line)
        df, passed_over = self.columns["df"][0], self.lines.passed_over
        facts = self.facts | {
            "screen": self.screen,
            "overturns": self.overturns,
            "skipped": tuple(self.skipped),
            "passed_over": tuple(passed_over),
            "unit_name": units.name,
            "vcov": fit.vcov,
            "in_no_unit": self._in_no_unit,
            "of": len(units.live),
            "without_effects": self._without_effects(),
            "critical": float(-special.stdtrit(df, self.wald.alpha / 2)),
            "test": self.wald.describe(df),
            "noun": self._row_noun if units.noun == "row" else units.noun,
            "by": repr(self.by) if self.by is None or isinstance(self.by, str | By) else "labels",
        }
        heading = about(fit, units, self.options, **facts).of_lines(np.array(self.names))
        notes = tuple(dict.fromkeys(heading.notes + self.facts.get("doubts", ())))
        values = {name: self.columns[name].view for name in COLUMNS}
        return AuditResult._of(values, replace(heading, label_name="coefficient", notes=notes))

    def _without_effects(self) -> dict[str, float]:
        """Evaluate at zero coefficients, which shows a target, such as a ratio, that is not 0."""
        zeros = np.zeros(len(self.fit.names))
        curved = [target for target in self.targets if not isinstance(target, LinearTarget)]
        values = {}
        for target in curved:
            # A user's function, or a ratio of coefficients, may have no value there.
            with suppress(InputError, ArithmeticError, ValueError), np.errstate(all="ignore"):
                values[target.name] = target.at(zeros, None)[0]
        return {name: value for name, value in values.items() if 1e-9 < abs(value) < np.inf}

    @cached_property
    def _in_no_unit(self) -> int:
        return self.fit.n_obs - int(self.units.sizes.sum()) if self.in_memory else 0

    @property
    def _row_noun(self) -> str:
        return "study" if hasattr(self.fit, "tau2") else "row"

    @cached_property
    def _clusters(self) -> Units | None:
        """The clusters of the fit's errors, unless those are the audit's own units."""
        clusters = self.wald.vcov and self.wald.vcov.clusters
        if not clusters:
            return None
        units = choose_units(model_of(self.fit), clusters)
        same = self.units.members is not None and np.array_equal(
            units.whole().rows, self.units.whole().rows
        )
        return None if same and np.array_equal(units.sizes, self.units.sizes) else units

    def _widened(self, line: int) -> tuple[Model, int]:
        """Return the model with this line's tangent as a coefficient, and that one's place."""
        target, gradient = self.targets[line], self.gradients[line]
        tangent = (
            target if isinstance(target, LinearTarget) else LinearTarget(target.name, gradient)
        )
        return as_coefficient(model_of(self.fit), tangent, len(gradient), self.wald.null_value)

    def _units_behind(self) -> None:
        """Count the units that in effect inform each target, by their partial leverages."""
        if not self.in_memory:
            return
        self._check()
        model, units = model_of(self.fit), self._clusters or self.units
        if not len(units.live) or not (self.wald.vcov or model.independent(units.whole())):
            return
        behind = self.facts["behind"] = {}
        for line, name in enumerate(self.names):
            axis = self._span(line)
            assert axis is not None
            shares = partial_leverages(model, units, axis[:, 0], self.job)
            self.columns["effective_units"][line] = effective = 1 / (shares @ shares)
            if effective < FEW_EFFECTIVE:
                order = largest(shares, NAMED)
                order = order[: np.cumsum(shares[order]).searchsorted(MOST_INFORMATION) + 1]
                rest = model.operator.reduced_fit(units.take(order[:1]).rows, self.job)
                order = order[:1] if (alone := not rest.keeps(axis)) else order
                behind[name] = {
                    "labels": units.labels_of(order),
                    "share": float(shares[order].sum()),
                    "alone": alone,
                    "of": len(units.live),
                    "unit_name": units.name,
                    "noun": self._row_noun if units.noun == "row" else "cluster",
                    "clustered": bool(self.wald.vcov and self.wald.vcov.clusters),
                }

    def _small_sample(self) -> None:
        """Note the findings that Satterthwaite's degrees of freedom would not call significant."""
        p_values, wald = self.columns["p_value"], self.wald
        near = np.flatnonzero((p_values < wald.alpha) & (p_values > SURE_IN_ANY_SAMPLE))
        if (
            wald.vcov
            or wald.df
            or not len(near)
            or not self.fit._model.can(Capability.SATTERTHWAITE)
        ):
            return
        self._check()
        targets, small = [self.targets[line] for line in near], replace(wald, df="satterthwaite")
        again = estimate_columns(self.fit, targets, small, self.job)["p_value"]
        self.facts["small_sample"] = {
            target.name: float(p_value)
            for target, p_value in zip(targets, again, strict=True)
            if p_value >= wald.alpha
        }

    def _told_lines(self) -> list[int]:
        """Choose the lines that the verdict or the report will say most about."""
        columns, count = self.columns, len(self.names)
        first = most_fragile(columns["p_value"], columns["significance_size"], self.wald.alpha)
        return list(range(count)) if count <= MOST_REFITTED else [first]

    def _by_broad_units(self, line: int) -> None:
        """Refit without each cluster of the errors, or else each unit, if that is quick."""
        name, model = self.names[line], self.fit._model
        if (
            not capabilities.OVERTURN.is_open(model.capabilities)
            or (name, "sign") not in self.overturns
        ):
            return
        units = self._clusters or self.units
        for goal in GOALS if self._clusters else ():
            with self.step(f"the set of clusters that changes its {goal}", name):
                sets = self.facts.setdefault("cluster_overturns", {})
                self._smallest(line, goal, units, partial(sets.__setitem__, (name, goal)))
        with self.step("the refits without each unit", name):
            test = self._test(line, "sign", units)
            exact = test.is_exact and test.has_own_error and test.df is None
            if (exact and len(units.live) <= MOST_LINES) or len(
                units.live
            ) * test.refit_cost <= REFITS_COST:
                refits = without_each(self.fit, test)
                self.facts.setdefault("refits", {})[name] = refits

    def _check(self, feature: capabilities.Feature | None = None) -> None:
        """Raise `Skipped`, with the reason, if a step cannot start."""
        model = self.fit._model
        if not model.converged:
            raise Skipped("the fit did not converge")
        if model.coordinates.resid_norm == 0:
            raise Skipped("the fit is perfect")
        if feature and not feature.is_open(model.capabilities):
            raise Skipped(
                "casewise cannot fit this model again" if self.in_memory else IN_MEMORY_ONLY
            )
        self.job.report("auditing", 0)

    def _screen(self) -> None:
        self._check(capabilities.ROBUST_NULL)
        options = {name: self.options[name] for name in ("alpha", "rng")}
        # On Dask it is not known beforehand which coefficients a deletion loses, so try twice.
        for lines in (
            [self._estimable_lines()] if self.in_memory else [None, range(len(self.names))]
        ):
            names = None if lines is None else [self.names[line] for line in lines]
            plain = names is None or set(names) <= set(self.fit.names)
            contrasts = names if plain else self.gradients[list(lines or ())].T
            result = screen(
                self.fit, by=self.by, contrasts=contrasts, null="robust", **options, **self.running
            )
            flagged = result.flagged()
            whole = result if self.in_memory else flagged
            if screened := whole._totals()["screened"]:
                break
        self.facts |= {"flagged": flagged, "doubts": whole._about.notes, "screened_for": names}
        self.facts |= {"screened": screened, "causes": whole._about.facts["causes"]}
        if not screened:
            raise Skipped(f"no {self.units.noun} has a p-value")
        self.screen, told = whole, whole._about.facts
        if told.get("cut_short"):
            self.skipped.append(("part of the search for masked units", None, "time ran out"))
        if self.in_memory and self.facts["causes"]:
            self.facts["remedies"] = self._robust_errors()
        self.facts["mass_advice"] = told.get("mass_advice", "")
        if told.get("harmful_values"):
            self.facts["harmful_values"] = f"{told['harmful_values']} {CODE_ADVICE}"
        elif self.in_memory and screened < MANY_UNITS:
            statistics, alpha = whole._value(STATISTIC), self.wald.alpha
            self.facts["beyond_heavy_tails"] = beyond_a_gap(statistics, flagged.positions, alpha)

    def _robust_errors(self) -> dict[str, str]:
        """Return a `vcov` that this fit would accept, and one that is clustered by its units."""
        model, units, remedies = model_of(self.fit), self.units, {}
        if units.noun != "row" and not self._in_no_unit and self._independent:
            column = repr(units.name) if units.name != units.noun else "labels"
            remedies = dict.fromkeys(("any", "units"), f"{{'CRV1': {column}}}")
        if model.independent(single_rows(model.n_obs)):
            remedies["any"] = "'HC3'"
        return remedies

    def _estimable_lines(self) -> list[int] | None:
        """Return the lines whose targets to screen, or None to screen all the coefficients.

        A unit with its own dummy or trend has no distance on all the coefficients together. It is
        still worth screening if it has more rows than the coefficients that it alone informs.
        """
        model, units = model_of(self.fit), self.units
        if (units.sizes == 1).all():
            return None
        solved = one_step(model, units, None, self.job)
        spare_rows = units.sizes - solved.lost_rank()
        remainders = [
            rest
            for unit, rest in solved.remainders.items()
            if rest.lost.size and spare_rows[unit] > 0
        ]
        lines = [
            line
            for line in range(self.lines.leading)
            if all(rest.keeps(self._span(line)) for rest in remainders)
        ]
        return lines if remainders and lines else None

    def _span(self, line: int) -> Floats | None:
        """Return the direction of one line's target in the model's coordinates."""
        model = self.fit._model
        return contrast_span(model, self.gradients[line, model.coordinates.kept, None])

    def _without_flagged(self) -> None:
        flagged, fit = self.facts["flagged"], self.fit
        if not len(flagged):
            self.columns["estimate_without_flagged"] = self.columns["estimate"].copy()
            return
        self._check(capabilities.SETS)
        model = model_of(fit)
        gone = np.sort(self.units.take(self.units.live.searchsorted(flagged.positions)).rows)
        rest, before = model.operator.reduced_fit(gone, self.job), model.coordinates
        changes = -before.resid_norm * before.to_coef() @ rest.step
        self.facts["refitted"] = model.can(Capability.REFIT)
        if self.facts["refitted"]:
            refit = refit_or_status(model, gone, rest.kept_directions(), self.job)
            if isinstance(refit, int):
                raise Skipped("the model cannot be fitted without them")
            changes = refit.coordinates.coef() - before.coef()
        coef, positions = (
            coefficients_of(fit) + np.nan_to_num(changes),
            np.delete(model.sample.positions, gone),
        )
        for line, target in enumerate(self.targets):
            value, gradient = target.at(coef, positions)
            if rest.keeps(contrast_span(model, gradient[before.kept, None])):
                self.columns["estimate_without_flagged"][line] = value
            else:
                why = "they alone inform it"
                self.skipped.append(
                    ("the estimate without the flagged units", self.names[line], why)
                )

    def _changes(self, line: int, units: Units) -> tuple[Floats, Bools]:
        """Return each live unit's one-step change in a target, and whether it alone informs it."""
        model, place = self._widened(line)
        basis = basis_for(model, self.gradients[line, model.coordinates.kept, None])
        solved = one_step(model, units, basis, self.job, steps=True)
        assert solved.steps is not None
        direction = model.coordinates.to_coef()[place] * model.coordinates.resid_norm
        falls = self.targets[line].changes_by_leaving(
            coefficients_of(self.fit), model.sample.positions, units.whole()
        )
        changes = solved.steps @ direction + (0 if falls is None else falls)
        return changes, solved.status == _status.NOT_ESTIMABLE

    def _delete(self, line: int) -> None:
        self._check()
        name, gradient = self.names[line], self.gradients[line]
        if self.in_memory:
            units = self.units
            changes, needed = self._changes(line, units)
            moves = np.where(needed, np.inf, np.nan_to_num(np.abs(changes), nan=-1))
            most = largest(moves, SHOWN)
            labels, without = units.labels_of(most), self.columns["estimate"][line] - changes[most]
            label, change = labels.tolist()[0], changes[most[0]]
            self.facts.setdefault("most_moving", {})[name] = (labels, without)
            if np.count_nonzero(moves > (1 - TIE) * moves[most[0]]) > NAMED:
                self.facts.setdefault("tied", []).append(name)
            if needed.any():
                why = f"{units.name} {printable(label)} alone informs it"
                self.skipped.append(("the estimate without that unit", name, why))
            jackknife = partial(self._jackknife, line, changes, needed)
        else:
            deleted = deletion(self.fit, by=self.by, contrasts=gradient, **self.running)
            if not len(best := deleted.top(1)):
                raise Skipped(f"no {self.units.noun} can be spared")
            label, change = (
                best.labels.tolist()[0],
                best.dfbeta[0, gradient != 0] @ gradient[gradient != 0],
            )
            jackknife = partial(self._jackknife_on_dask, line, deleted)
        self.columns["top_unit"][line] = label
        self.columns["estimate_without_top_unit"][line] = self.columns["estimate"][line] - change
        with self.step("the jackknife error", name):
            self.columns["se_jackknife"][line] = jackknife()

    def _jackknife_on_dask(self, line: int, deleted: Any) -> float:
        model = self.fit._model
        if model.has_clusters and self.units.name != model.cluster_name:
            raise Skipped("the units may be correlated")
        if deleted._totals.get("not estimable"):
            raise Skipped("one unit alone informs it")
        squares = deleted["cd"].sum().compute() * (1 - 1 / deleted._totals["ok"])
        return float(self.columns["se"][line] * np.sqrt(squares))

    def _jackknife(self, line: int, changes: Floats, needed: Bools) -> float:
        """Return the jackknife error. If the units are rows, it uses any clusters of the `vcov`."""
        units = self.units
        if self._clusters and units.noun == "row":
            changes, needed = self._changes(line, units := self._clusters)
        elif self._in_no_unit:
            raise Skipped("some rows have no label")
        elif not self._independent:
            raise Skipped(f"the {units.noun}s are correlated")
        if needed.any():
            raise Skipped("one unit alone informs it")
        model, place = self._widened(line)
        self._check_refits(model, units, changes, place)
        error = float(np.hypot.reduce(changes) * np.sqrt(1 - 1 / len(changes)))
        if is_infinite(model, error / standard_errors(model)[place]):
            raise Skipped("the coefficient is infinite")
        return error

    def _check_refits(self, model: Model, units: Units, changes: Floats, place: int) -> None:
        """Refit the largest steps, as one step is finite even where the estimate is infinite."""
        if model.null_law.is_normal or not model.can(Capability.REFIT):
            return
        moves = np.abs(changes) / standard_errors(model)[place]
        for unit in largest(moves, MOST_REFITS):
            if moves[unit] < LEAST_MOVE:
                continue
            rows = units.take(np.array([unit])).rows
            rest = model.operator.reduced_fit(rows, self.job)
            refit = refit_or_status(model, rows, rest.kept_directions(), self.job)
            if isinstance(refit, int) and not self._stays_finite(model, rows, place):
                raise Skipped(f"a refit finds no finite estimate without one of the {units.noun}s")

    def _stays_finite(self, model: Model, rows: Ints, place: int) -> bool:
        """Tell whether this coefficient stays finite when removing the rows causes separation."""
        refit = model.fit_without(rows, np.eye(model.scale.rank), self.job)
        if refit is None or not refit.separated:
            return False
        lengths = [np.linalg.norm(fit.coordinates.to_coef()[place]) for fit in (model, refit)]
        return bool(lengths[1] < RUN_OFF * lengths[0])

    @cached_property
    def _independent(self) -> bool:
        return model_of(self.fit).independent(self.units.whole())

    def _overturn(self, line: int) -> None:
        name, target = self.names[line], self.targets[line]

        @cache
        def regression() -> Regression | None:
            model, place = self._widened(line)
            return regression_of(model, self.units.whole(), place, self.job)

        def record(goal: str, result: OverturnResult) -> None:
            self.overturns[name, goal] = result
            self.columns[f"{goal}_size"][line] = result.size if result.found else np.nan
            self.columns[f"{goal}_bound"][line] = result.lower_bound

        for goal in GOALS:
            with self.step(f"the set that changes its {goal}", name):
                self._check(capabilities.OVERTURN)
                self._smallest(line, goal, self.units, partial(record, goal), regression)
        with self.step(FRAGILITY, name):
            self._check(capabilities.SETS)
            model, members = model_of(self.fit), self.units.whole()
            if not model.null_law.is_normal and (why := why_no_simulation(model, members)):
                raise Skipped(why)
            if not isinstance(target, LinearTarget):
                raise Skipped("it needs a fixed combination of the coefficients")
            if len(members) < 4:
                raise Skipped(f"there are only {counted(len(members), self.units.noun)}")
            if not model.null_law.is_normal:
                self.to_simulate.append(line)
                return
            if (partialled := regression()) is None:
                raise Skipped(why_no_regression(model, members))
            rng = np.random.default_rng([self.options["rng"], self._widened(line)[1]])
            p_value = chance_p_value(partialled, model.scale.df, rng, self.job)
            self.columns["p_fragility"][line] = p_value

    def _simulated_fragility(self) -> None:
        """Test the lines of a model without normal errors together, as they share replicates."""
        if not (lines := self.to_simulate):
            return
        model, p_values = model_of(self.fit), self.columns["p_fragility"]
        shifts = self.columns["estimate"][lines] - self.wald.null_value
        seed = int(np.random.default_rng(self.options["rng"]).integers(2**63))
        with suppress(OutOfTimeError), stopping_at(self._next_deadline()):
            for place, p_value in simulated_p_values(
                model, self.units.whole(), self.gradients[lines], shifts, seed, self.job
            ):
                p_values[lines[place]] = p_value
        late = [line for line in lines if np.isnan(p_values[line])]
        self.skipped += [(FRAGILITY, self.names[line], OUT_OF_TIME) for line in late]

    def _test(self, line: int, goal: str, units: Units) -> CoefficientTest:
        """Return a line's test. Its goals share their first steps, and all lines their refits."""
        if self._last_test[:2] != (line, units):
            try:
                test = CoefficientTest(
                    model_of(self.fit), units, self.targets[line], goal, self.wald, self.job
                )
            except InputError:
                raise Skipped("it has no robust error") from None
            test.quick_refits = self._quick_refits.setdefault(units, test.quick_refits)
            self._last_test = (line, units, test)
        return self._last_test[2].with_goal(goal)

    def _smallest(
        self,
        line: int,
        goal: str,
        units: Units,
        record: Callable[[OverturnResult], None],
        shared: Callable[[], Regression | None] | None = None,
    ) -> None:
        """Record a set as soon as it is found, and again with its bound."""
        test = self._test(line, goal, units)
        regression = shared() if shared and test.is_exact else smallest.exact_regression(test)
        record(result_of(self.fit, test, best := smallest.search(test, regression, False)))
        if not best.finished:
            self.skipped.append(
                (f"part of the search for its {goal}", self.names[line], OUT_OF_TIME)
            )
        with self.step(f"part of the bound for its {goal}", self.names[line]) as deadline:
            # The proof stops before the step's deadline, so that what it has proved is kept.
            effort = Effort(self.job, 0.8 * deadline + 0.2 * time.monotonic())
            best = smallest.proved(test, regression, best, effort, EXHAUSTIVE_SHARE)
            record(result_of(self.fit, test, best))
            if not effort.in_time:
                raise OutOfTimeError
