"""Find what an effect or a prediction stands for in one fit."""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from casewise._errors import InputError, listing, suggestion, warn_of
from casewise._labels import places_among
from casewise._types import Floats
from casewise.core.capabilities import Capability
from casewise.core.fit import Fit, model_of
from casewise.core.predictions import predictor_of
from casewise.core.predictors import Outcome
from casewise.core.targets import BoundTarget
from casewise.frontends.column_types import settle
from casewise.frontends.formula import vectors
from casewise.frontends.formula.batches import FormulaReader
from casewise.frontends.formula.column_matching import ColumnType
from casewise.frontends.formula.predictions import RightSide, filled
from casewise.frontends.formula.scenarios import (
    TWO_VALUES,
    AtMeans,
    FittedFormula,
    Question,
    Scenarios,
)
from casewise.frontends.formula.vectors import Vector
from casewise.frontends.sklearn_effects import PipelineSide
from casewise.frontends.sklearn_input import SklearnReader
from casewise.frontends.statsmodels_formula import StatsmodelsFormula

MOST_CELLS = 200_000  # of a grid of levels
MOST_TARGETS = 10_000


def _right_side(fit: Fit) -> RightSide:
    if not fit._model.can(Capability.IN_MEMORY):
        raise InputError(
            "Effects and predictions average over a fit's rows, which a fit on Dask does not hold."
            " Use casewise.contrast or fit.predict(table), or fit the computed table."
        )
    if isinstance(fit._reader, FormulaReader):
        return RightSide(fit._reader)
    if isinstance(fit._reader, StatsmodelsFormula):
        return fit._reader.right_side(model_of(fit).sample)
    if isinstance(fit._reader, SklearnReader):
        return cast(RightSide, PipelineSide.of(fit._reader, model_of(fit).sample))
    raise InputError(
        "Effects and predictions need a formula and its table, which this fit does not hold. Fit"
        " the model with casewise.fit, or use casewise.contrast."
    )


def _check_outcome(outcome: str, labels: list[str]) -> None:
    if outcome not in labels:
        advice = suggestion(outcome, labels) if labels else "There is only one, so leave it out."
        raise InputError(f"outcome is {outcome!r}, which this fit does not predict. {advice}")


class Binding:
    """The columns of one fit's formula on its rows, from which targets are made."""

    def __init__(self, fit: Fit, variable: str | None, scale: str, over: str) -> None:
        predictor, self.side = predictor_of(fit._model), _right_side(fit)
        link = predictor.link if scale == "response" else "identity"
        if variable is None or link != "identity":
            predictor.require_baseline()
        self.variable, self.over, sample = variable, over, model_of(fit).sample
        self.fitted = FittedFormula(self.side, predictor, fit._model.coordinates, link)
        self.positions, columns = sample.positions, self.side.of_fit(sample)[0]
        self.columns = {name: column.take(self.positions) for name, column in columns.items()}
        weights = sample.sampling_weights
        self.weights = None if weights is None else sample.used(weights)

    def _check_name(self, name: str, argument: str) -> None:
        is_effect = name == self.variable
        if name not in self.side.columns or (is_effect and name in self.side.with_baselines):
            advice = "It has no such column."
            if others := [other for other in self.side.columns if other != name]:
                advice = suggestion(name, others)
            raise InputError(
                f"{argument} names {name!r}, which is not a column whose effect the formula's fixed"
                f" terms give. {advice}"
            )

    def _is_factor(self, name: str) -> bool:
        column = self.columns[name]
        return column.labelled or column.kind == "logical" or name in self.side.made_factors

    def _levels(self, name: str) -> Floats:
        levels = np.unique(pd.unique(self.columns[name].values))
        levels = levels[~np.isnan(levels)]
        return levels[self.side.level_order(name, filled(self.columns[name], levels, len(levels)))]

    def _ends(self, name: str) -> tuple[float, float, bool]:
        """Return a column's least and greatest values, and whether it has no other."""
        values = self.columns[name].values
        low, high = np.nanmin(values), np.nanmax(values)
        return low, high, not ((values > low) & (values < high)).any()

    def _text(self, name: str, value: float) -> str:
        column = filled(self.columns[name], value, 1)
        if column.kind == "number" and not self._is_factor(name):
            return f"{value:.12g}"
        text = vectors.as_text(column)
        return str(text.levels[text.codes[0]])

    def _coded(self, name: str, given: tuple[Any, ...]) -> list[float]:
        """Convert the values of `at` to the numbers or codes that the column holds."""
        column = self.columns[name]
        if column.labelled:
            values = places_among(given, column.levels, f"at[{name!r}]").astype(float)
        else:
            try:
                asked = Vector(**vars(settle(pd.Series(list(given), name=name), None)))
                values = ColumnType.of(column).matched(asked, name, None, np.zeros(0, bool)).values
            except InputError:
                values = np.array([np.nan])
            if not np.isfinite(values).all():
                raise InputError(
                    f"at gives {name!r} {listing(given)}, but that column holds {column.kind}s."
                    " Give finite values of that kind."
                )
        if self._is_factor(name):
            levels = self._levels(name)
            for place in np.flatnonzero(~np.isin(values, levels)):
                raise InputError(
                    f"at gives {name!r} the level {given[place]!r}, which none of the fit's rows"
                    f" has. Its levels are {listing(self._text(name, v) for v in levels)}."
                )
        low, high, _ = self._ends(name)
        if len(outside := values[(values < low) | (values > high)]):
            doubt = (
                f"at sets {name} to {self._text(name, outside[0])}, outside the fit's rows, which"
                f" run from {self._text(name, low)} to {self._text(name, high)}. The result is an"
                " extrapolation."
            )
            warn_of((doubt,))
        if len(set(values.tolist())) < len(values):
            raise InputError(f"at gives {name!r} the same value twice. Give each value once.")
        return list(values.tolist())

    def _changes(self, values: list[float] | None) -> list[Question]:
        """List what is asked about the variable itself, given any values that `at` has for it."""
        if (name := self.variable) is None:
            return [Question("prediction", {})]
        is_discrete = self._is_factor(name) or self._ends(name) == (0, 1, True)
        if values is None and is_discrete:
            values = self._levels(name).tolist()
        if values is not None and len(values) > 1:
            first = self._text(name, values[0])
            return [
                Question(f"{name}: {self._text(name, v)} - {first}", {name: v}, {name: values[0]})
                for v in values[1:]
            ]
        if self._is_factor(name):
            raise InputError(f"One level of {name!r} has no effect. {TWO_VALUES.format(name)}")
        spread = float(np.nanstd(self.columns[name].values)) or 1.0
        return [
            Question(f"slope of {name}", {name: values[0]} if values else {}, None, (name, spread))
        ]

    def _questions(self, at: dict[str, list[float]], note: str) -> Iterator[Question]:
        changes = self._changes(at.get(self.variable or ""))
        others = {name: values for name, values in at.items() if name != self.variable}
        outcomes = [Outcome()] if self.fitted.link == "identity" else self.fitted.predictor.outcomes
        count = len(changes) * len(outcomes) * math.prod(map(len, others.values()))
        if count > MOST_TARGETS:
            raise InputError(f"That makes {count:,} targets. Choose fewer values with at=.")
        settings = itertools.product(*others.values())
        for values, change, outcome in itertools.product(settings, changes, outcomes):
            held = dict(zip(others, values, strict=True))
            shown = held | change.settings if change.slope else held
            where = ", ".join(f"{name} = {self._text(name, v)}" for name, v in shown.items())
            title = change.name
            if outcome.label is not None:
                chance = f"P({outcome.label})"
                title = chance if self.variable is None else f"{title} on {chance}"
            yield Question(
                title + f" at {where}" * bool(where) + f" ({note})" * bool(note),
                held | change.settings,
                change.baseline and held | change.baseline,
                change.slope,
                outcome,
            )

    def targets(
        self, given: Mapping[str, tuple[Any, ...]], outcome: str | None
    ) -> list[BoundTarget]:
        if self.variable is not None:
            self._check_name(self.variable, "effect")
        for name in given:
            self._check_name(name, "at")
        at = {name: self._coded(name, values) for name, values in given.items()}
        free = [name for name in self.columns if name not in at]
        if self.variable is not None and self.fitted.link == "identity":
            partners = self.side.partners(self.variable)  # the other columns cancel
            free = [name for name in free if name in partners]
        if self.variable in free and self._changes(None)[0].slope is None:
            free.remove(self.variable)
        on_link = self.fitted.link != self.fitted.predictor.link
        over_levels = self.over == "levels" and bool(free)
        note = ", ".join(["link scale"] * on_link + ["over levels"] * over_levels)
        questions, targets = list(self._questions(at, note)), []
        predictors = self.fitted.predictor.by_response("link" if on_link else "response")
        if outcome is not None:
            labels = dict.fromkeys([*predictors, *(each.outcome.label for each in questions)])
            _check_outcome(outcome, [label for label in labels if label is not None])
        for response, predictor in predictors.items():
            asked = [
                each if response is None else each._replace(name=f"{each.name} for {response}")
                for each in questions
                if outcome in (None, response, each.outcome.label)
            ]
            targets += self._answers(replace(self.fitted, predictor=predictor), asked, free)
        return targets

    def _answers(
        self, fitted: FittedFormula, questions: list[Question], free: list[str]
    ) -> list[BoundTarget]:
        if self.over == "rows" and free:
            scenarios = Scenarios(fitted, self.columns, self.positions)
            averages = (replace(scenarios.average(q), weights=self.weights) for q in questions)
            return [each.as_linear() if each.is_fixed else each for each in averages]
        return list(self._on_grid(fitted, questions, free))

    def _on_grid(
        self, fitted: FittedFormula, questions: list[Question], free: list[str]
    ) -> Iterator[BoundTarget]:
        """Average over the levels of the `free` factors. As in emmeans, two values make one."""
        levels = {
            name: self._levels(name)
            for name in free
            if name in self.side.columns and (self._is_factor(name) or self._ends(name)[2])
        }
        if (cells := math.prod(map(len, levels.values()))) > MOST_CELLS:
            raise InputError(
                f"The levels of {listing(levels)} have {cells:,} combinations, which is too many."
                " Set some of them with at=, or use over='rows'."
            )
        grid = {name: filled(c, c.values[0], cells) for name, c in self.columns.items()}
        for name, values in zip(levels, np.meshgrid(*levels.values()), strict=True):
            grid[name] = filled(grid[name], values.ravel(), cells)
        numbers = {name: self.columns[name].values for name in free if name not in levels}
        scenarios = Scenarios(fitted, grid, np.arange(cells))
        for question in questions:
            target = AtMeans(question.name, fitted, question, grid, cells, numbers, self.positions)
            yield target.simplified() if numbers else scenarios.average(question).held()
