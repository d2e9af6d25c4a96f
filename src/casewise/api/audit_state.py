"""What the steps of an audit share: its inputs, its clock, and what it has found so far."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from casewise._runtime import Job, OutOfTimeError, stopping_at
from casewise._types import Floats
from casewise.api.audit_lines import Lines
from casewise.core import capabilities
from casewise.core.capabilities import Capability
from casewise.core.fit import Fit, model_of
from casewise.core.interface import Model
from casewise.core.reruns import TooManyRefitsError
from casewise.core.targets import LinearTarget, as_coefficient, coefficients_of
from casewise.core.wald import WaldTest
from casewise.influence.contrasts import contrast_span
from casewise.influence.units import Units, choose_units
from casewise.results.audit import COLUMNS
from casewise.results.subsets import OverturnResult

OUT_OF_TIME, IN_MEMORY_ONLY = "time ran out", "the fit's rows are not in memory"
TOO_MANY_REFITS = "the refits need more time (give by= for fewer units, or a longer time_limit)"


class Skipped(Exception):
    pass


class Audit:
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

    def next_deadline(self) -> float:
        return (time.monotonic() + self.deadline) / 2

    @contextmanager
    def step(self, title: str, name: str | None = None) -> Iterator[float]:
        """Yield a deadline for one step, and record the reason if the step is skipped."""
        try:
            with stopping_at(deadline := self.next_deadline()):
                yield deadline
        except TooManyRefitsError:
            self.skipped.append((title, name, TOO_MANY_REFITS))
        except OutOfTimeError:
            self.skipped.append((title, name, OUT_OF_TIME))
        except Skipped as reason:
            self.skipped.append((title, name, str(reason)))

    def check(self, feature: capabilities.Feature | None = None) -> None:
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

    @cached_property
    def in_no_unit(self) -> int:
        return self.fit.n_obs - int(self.units.sizes.sum()) if self.in_memory else 0

    @property
    def row_noun(self) -> str:
        return self.fit._model.row_noun

    @cached_property
    def clusters(self) -> Units | None:
        """The clusters of the fit's errors, unless those are the audit's own units."""
        clusters = self.wald.vcov and self.wald.vcov.clusters
        if not clusters:
            return None
        units = choose_units(model_of(self.fit), clusters)
        same = self.units.members is not None and np.array_equal(
            units.whole().rows, self.units.whole().rows
        )
        return None if same and np.array_equal(units.sizes, self.units.sizes) else units

    @cached_property
    def independent(self) -> bool:
        return model_of(self.fit).independent(self.units.whole())

    def widened(self, line: int) -> tuple[Model, int]:
        """Return the model with this line's tangent as a coefficient, and that one's place."""
        target, gradient = self.targets[line], self.gradients[line]
        tangent = (
            target if isinstance(target, LinearTarget) else LinearTarget(target.name, gradient)
        )
        return as_coefficient(model_of(self.fit), tangent, len(gradient), self.wald.null_value)

    def span(self, line: int) -> Floats | None:
        """Return the direction of one line's target in the model's coordinates."""
        model = self.fit._model
        return contrast_span(model, self.gradients[line, model.coordinates.kept, None])
