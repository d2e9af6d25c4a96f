"""The steps of an audit. Each fills in its columns, or says why it did not."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from casewise._errors import InputError
from casewise._runtime import Job, OutOfTimeError, stopping_at
from casewise._text import counted, printable
from casewise._types import Floats, Ints
from casewise.api.deletion import deletion
from casewise.api.screen import screen
from casewise.core import capabilities
from casewise.core.capabilities import Capability
from casewise.core.fit import Fit, model_of, standard_errors
from casewise.core.sandwich import is_infinite
from casewise.core.targets import bind_one
from casewise.core.wald import WaldTest
from casewise.influence.contrasts import contrast_span
from casewise.influence.one_step import one_step
from casewise.influence.overturning import smallest
from casewise.influence.overturning.api import result_of
from casewise.influence.overturning.chance import chance_p_value
from casewise.influence.overturning.coefficient_test import CoefficientTest
from casewise.influence.overturning.effort import Effort
from casewise.influence.overturning.regression import Regression, regression_of, why_no_regression
from casewise.influence.ranks import largest
from casewise.influence.refit import refit_or_status
from casewise.influence.report import about
from casewise.influence.units import By, Units, choose_units
from casewise.results.audit import COLUMNS, GOALS, AuditResult
from casewise.results.subsets import OverturnResult

EXHAUSTIVE_SHARE = 0.1  # of the work that `overturn` spends on trying every set
# A unit whose removal makes a coefficient infinite moves it by about a standard error in one step.
MOST_REFITS, LEAST_MOVE = 3, 0.25
RUN_OFF = 100.0  # a standard error that grows by this factor is that of an infinite coefficient
IN_MEMORY_ONLY = "the fit's rows are not in memory"


class Skipped(Exception):
    pass


class Auditor:
    def __init__(
        self,
        fit: Fit,
        names: list[str],
        by: Any,
        options: dict[str, Any],
        deadline: float,
        running: dict[str, Any],
        job: Job,
    ) -> None:
        self.fit, self.names, self.by, self.options = fit, names, by, options
        self.deadline, self.running, self.job = deadline, running, job
        self.places = np.array([fit.names.index(name) for name in names])
        self.in_memory = fit._model.can(Capability.IN_MEMORY)
        self.columns = {name: np.full(len(names), np.nan) for name in COLUMNS}
        self.columns["top_unit"] = np.full(len(names), None, object)
        self.skipped: list[tuple[str, str | None, str]] = []
        self.overturns: dict[tuple[str, str], OverturnResult] = {}
        self.screen: Any = None
        self.facts: dict[str, Any] = {}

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

    @contextmanager
    def step(self, title: str, name: str | None = None) -> Iterator[float]:
        """Yield a deadline for one step, and record the reason if the step is skipped."""
        now = time.monotonic()
        try:
            with stopping_at(deadline := now + (self.deadline - now) / 2):
                yield deadline
        except OutOfTimeError:
            self.skipped.append((title, name, "time ran out"))
        except Skipped as reason:
            self.skipped.append((title, name, str(reason)))

    def run(self, passed_over: list[str]) -> AuditResult:
        from scipy import special

        fit, units = self.fit, self.units
        estimates, errors = fit.coef[self.places], fit.se[self.places]
        with np.errstate(divide="ignore", invalid="ignore"):
            p_values = 2 * special.stdtr(self._df, -np.abs(estimates / errors))
        self.columns |= {"estimate": estimates, "se": errors, "p_value": p_values}
        if np.isnan(estimates).any():
            self.skipped.append(("the estimates", None, "the fit was given none"))
        with self.step("the units that stand apart"):
            self._screen()
        if self.screen is not None:
            with self.step("the estimates without the flagged units"):
                self._without_flagged()
        for line, name in enumerate(self.names):
            with self.step("the unit that moves it most", name):
                self._delete(line)
        for line in range(len(self.names)):
            self._overturn(line)
        facts = self.facts | {
            "screen": self.screen,
            "overturns": self.overturns,
            "skipped": tuple(self.skipped),
            "passed_over": tuple(passed_over),
            "unit_name": units.name,
            "vcov": fit.vcov,
            "in_no_unit": self._in_no_unit,
            "of": len(units.live),
            "critical": float(-special.stdtrit(self._df, self.options["alpha"] / 2)),
            "by": repr(self.by) if self.by is None or isinstance(self.by, str | By) else "labels",
        }
        heading = about(fit, units, self.options, **facts).of_lines(np.array(self.names))
        notes = tuple(dict.fromkeys(heading.notes + self.facts.get("doubts", ())))
        values = {name: self.columns[name].view for name in COLUMNS}
        return AuditResult._of(values, replace(heading, label_name="coefficient", notes=notes))

    @cached_property
    def _in_no_unit(self) -> int:
        return self.fit.n_obs - int(self.units.sizes.sum()) if self.in_memory else 0

    @property
    def _df(self) -> float:
        return self.fit._sandwich.df if self.fit._sandwich else self.fit._model.test_df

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
        for contrasts in [self._estimable_names()] if self.in_memory else [None, self.names]:
            result = screen(
                self.fit, by=self.by, contrasts=contrasts, null="robust", **options, **self.running
            )
            flagged = result.flagged()
            whole = result if self.in_memory else flagged
            if screened := whole._totals()["screened"]:
                break
        self.facts |= {"flagged": flagged, "doubts": whole._about.notes, "screened_for": contrasts}
        self.facts |= {"screened": screened, "causes": whole._about.facts["causes"]}
        if not screened:
            raise Skipped(f"no {self.units.noun} has a p-value")
        self.screen = whole

    def _estimable_names(self) -> list[str] | None:
        """Return the audited coefficients to screen, or None to screen all the fit's.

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
        names = [
            name
            for name, place in zip(self.names, self.places, strict=True)
            if all(rest.keeps(self._span(place)) for rest in remainders)
        ]
        return names if remainders and names else None

    def _span(self, place: int) -> Floats | None:
        """Return one coefficient's direction in the model's coordinates."""
        model = self.fit._model
        return contrast_span(
            model, np.eye(len(self.fit.names))[model.coordinates.kept, place, None]
        )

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
        for line, place in enumerate(self.places):
            if rest.keeps(self._span(place)):
                self.columns["estimate_without_flagged"][line] = fit.coef[place] + changes[place]
            else:
                why = "they alone inform it"
                self.skipped.append(
                    ("the estimate without the flagged units", self.names[line], why)
                )

    def _delete(self, line: int) -> None:
        self._check()
        name, place = self.names[line], self.places[line]
        deleted = deletion(self.fit, by=self.by, contrasts=name, **self.running)
        if self.in_memory:
            changes = deleted.dfbeta[:, place]
            needed = deleted._lost().get("not estimable", np.zeros(0, np.intp))
            top = needed[0] if len(needed) else int(np.nanargmax(np.abs(changes)))
            label, change = np.asarray(deleted.labels[top : top + 1]).tolist()[0], changes[top]
            if len(needed):
                why = f"{self.units.name} {printable(label)} alone informs it"
                self.skipped.append(("the estimate without that unit", name, why))
        else:
            best = deleted.top(1)
            if not len(best):
                raise Skipped(f"no {self.units.noun} can be spared")
            label, change = best.labels.tolist()[0], best.dfbeta[0, place]
        self.columns["top_unit"][line] = label
        self.columns["estimate_without_top_unit"][line] = self.fit.coef[place] - change
        with self.step("the jackknife error", name):
            error = self._jackknife(deleted, name, place)
            if is_infinite(self.fit._model, error / standard_errors(self.fit._model)[place]):
                raise Skipped("the coefficient is infinite")
            self.columns["se_jackknife"][line] = error

    def _jackknife(self, deleted: Any, name: str, place: int) -> float:
        """Return the jackknife error. If the units are rows, it uses any clusters of the `vcov`."""
        fit, count, by = self.fit, None, self.by
        if not self.in_memory:
            if fit._model.has_clusters and self.units.name != fit._model.cluster_name:
                raise Skipped("the units may be correlated")
            if deleted._totals.get("not estimable"):
                raise Skipped("one unit alone informs it")
            count = deleted._totals["ok"]
            return float(fit.se[place] * np.sqrt(deleted["cd"].sum().compute() * (1 - 1 / count)))
        if fit._sandwich and fit._sandwich.vcov.clusters and self.units.noun == "row":
            by = clusters = fit._sandwich.vcov.clusters
            count = len(fit._sandwich.vcov.members(model_of(fit).sample)[0])
            deleted = deletion(fit, by=clusters, contrasts=name, **self.running)
            self.facts["jackknife_by"] = clusters.name
        elif self._in_no_unit:
            raise Skipped("some rows have no label")
        elif not self._independent:
            raise Skipped(f"the {self.units.noun}s are correlated")
        if deleted._lost():
            raise Skipped("one unit alone informs it")
        changes = deleted.dfbeta[:, place]
        self._check_refits(by, changes, place)
        count = count or np.count_nonzero(~np.isnan(changes))
        return float(np.hypot.reduce(np.nan_to_num(changes)) * np.sqrt(1 - 1 / count))

    def _check_refits(self, by: Any, changes: Floats, place: int) -> None:
        """Refit the largest steps, as one step is finite even where the estimate is infinite."""
        model = model_of(self.fit)
        if model.null_law.is_normal or not model.can(Capability.REFIT):
            return
        units, errors = choose_units(model, by), standard_errors(model)
        moves = np.abs(changes[units.live]) / errors[place]
        for unit in largest(moves, MOST_REFITS):
            if moves[unit] < LEAST_MOVE:
                continue
            rows = units.take(np.array([unit])).rows
            rest = model.operator.reduced_fit(rows, self.job)
            refit = refit_or_status(model, rows, rest.kept_directions(), self.job)
            if isinstance(refit, int) and not self._stays_finite(rows, place):
                raise Skipped(f"a refit finds no finite estimate without one of the {units.noun}s")

    def _stays_finite(self, rows: Ints, place: int) -> bool:
        """Tell whether this coefficient stays finite when removing the rows causes separation."""
        model = model_of(self.fit)
        refit = model.fit_without(rows, np.eye(model.scale.rank), self.job)
        if refit is None or not refit.separated:
            return False
        lengths = [np.linalg.norm(fit.coordinates.to_coef()[place]) for fit in (model, refit)]
        return bool(lengths[1] < RUN_OFF * lengths[0])

    @cached_property
    def _independent(self) -> bool:
        return model_of(self.fit).independent(self.units.whole())

    def _overturn(self, line: int) -> None:
        name, place = self.names[line], int(self.places[line])

        @cache
        def regression() -> Regression | None:
            return regression_of(model_of(self.fit), self.units.whole(), place, self.job)

        for goal in GOALS:
            with self.step(f"the set that changes its {goal}", name):
                self._check(capabilities.OVERTURN)
                exact = self.fit._model.can(Capability.EXACT_STEP)
                self._smallest(line, goal, regression() if exact else None)
        with self.step("the test of fragility", name):
            self._check(capabilities.SETS)
            model = model_of(self.fit)
            if not model.null_law.is_normal:
                raise Skipped("it needs a model with normal errors")
            if (partialled := regression()) is None:
                raise Skipped(why_no_regression(model, self.units.whole()))
            if partialled.units < 4:
                raise Skipped(f"there are only {counted(partialled.units, self.units.noun)}")
            rng = np.random.default_rng([self.options["rng"], self.places[line]])
            p_value = chance_p_value(partialled, model.scale.df, rng, self.job)
            self.columns["p_fragility"][line] = p_value

    def _smallest(self, line: int, goal: str, regression: Regression | None) -> None:
        fit, name = self.fit, self.names[line]
        wald, target = WaldTest.of(fit, None, 0, self.options["alpha"]), bind_one(fit, name, "name")
        try:
            test = CoefficientTest(model_of(fit), self.units, target, goal, wald, self.job)
        except InputError:
            raise Skipped("it has no robust error") from None

        def record(best: smallest.Smallest) -> None:
            self.overturns[name, goal] = result = result_of(fit, test, best)
            self.columns[f"{goal}_size"][line] = result.size if result.found else np.nan
            self.columns[f"{goal}_bound"][line] = result.lower_bound

        record(best := smallest.search(test, regression))
        with self.step(f"part of the bound for its {goal}", name) as deadline:
            # The proof stops before the step's deadline, so that what it has proved is kept.
            effort = Effort(self.job, 0.8 * deadline + 0.2 * time.monotonic())
            record(smallest.proved(test, regression, best, effort, EXHAUSTIVE_SHARE))
            if not effort.in_time:
                raise OutOfTimeError
