"""Multinomial logistic regression: log(P(level j) / P(first level)) = x'b_j.

A row has one linear predictor for each level but the first, and they share its design.
"""

from dataclasses import dataclass, replace

import numpy as np

from casewise._errors import InputError, listing
from casewise._options import check_choice
from casewise._runtime import Job
from casewise._text import printable
from casewise._types import Floats
from casewise.core.aliases import Aliases
from casewise.core.design import Design
from casewise.core.family import plain_name
from casewise.core.fit import Fit
from casewise.core.kinds import REGRESSION, FitRequest, ModelKind, then_robust_errors
from casewise.core.predictors import Predictor
from casewise.core.shares import Part, SharePredictor
from casewise.models.equations.definition import (
    EquationRows,
    RowTerms,
    SimulatedEquations,
    row_offsets,
    row_weights,
)
from casewise.models.equations.fit import fit_equations
from casewise.models.equations.responses import constant_columns, level_numbers, response_levels
from casewise.models.equations.solver import predictors_at

MOST_LEVELS = 50  # a row's Jacobian grows with their square


def _chances(eta: Floats) -> tuple[Floats, Floats]:
    """Return the levels x rows chances, and their logarithms."""
    logs = np.vstack([np.zeros(len(eta)), eta.T])
    logs -= logs.max(axis=0)
    odds = np.exp(np.maximum(logs, -230))  # products of smaller numbers are slow
    totals = odds.sum(axis=0)
    return odds / totals, logs - np.log(totals)


@dataclass(frozen=True, eq=False)
class Multinomial(SimulatedEquations, tag="multinomial"):
    """The coefficients of the second level come first, then those of the third, and so on."""

    values: Floats  # that stand for the levels in a design's response, in ascending order
    labels: tuple[str, ...]
    columns: int
    discrete = True

    def names(self, design: Design) -> tuple[str, ...]:
        return tuple(f"{label}:{name}" for label in self.labels[1:] for name in design.names)

    def rows(self, design: Design) -> EquationRows:
        X, y = np.array(design.used(design.X), order="C"), level_numbers(design, self.values)
        return EquationRows(X, y, row_weights(design), row_offsets(design, len(self.values) - 1))

    def loadings(self, columns: int) -> Floats:
        count = len(self.values) - 1
        return np.eye(count * columns).reshape(count, columns, -1)

    def terms(self, eta: Floats, y: Floats) -> RowTerms:
        (chances, logs), count = _chances(eta), eta.shape[1]
        is_level = y == np.arange(count + 1)[:, None]
        # 1 less a chance has no digits left where that chance is nearly 1, but this sum has.
        others = (1 - np.eye(count + 1))[1:] @ chances
        scores = np.where(is_level[1:], others, -chances[1:])
        jacobians = chances[1:, None] * -chances[1:]
        jacobians[range(count), range(count)] = chances[1:] * others
        return RowTerms(scores.T, jacobians.T, (logs * is_level).sum(axis=0))

    def quantiles(self, coef: Floats, rows: EquationRows, chances: Floats) -> Floats:
        ends = _chances(predictors_at(self, rows, coef))[0].cumsum(axis=0)[:-1]
        return sum((chances > end[:, None] for end in ends), np.zeros(chances.shape))

    def predictor(self, aliases: tuple[Aliases | None, ...]) -> Predictor:
        count = len(self.values) - 1
        parts = tuple(Part(0, k * self.columns, self.columns, aliases[0]) for k in range(count))
        return SharePredictor(
            "log", parts=parts, coefficients=count * self.columns, labels=self.labels
        )

    def describe(self, rows: EquationRows) -> str:
        return f"{len(self.labels)} levels, each against {printable(self.labels[0])}"

    def separation(self, names: list[str]) -> str:
        return (
            f"The responses are separated, so the estimate of {listing(names)} is infinite, and"
            " its standard error means nothing. That happens when a level never occurs in some"
            " group, or when the covariates tell it from the others perfectly. Merge the rare"
            " levels or groups, or leave out that term."
        )


@then_robust_errors
def _estimate(design: Design, request: FitRequest, job: Job) -> Fit:
    if request.link is not None:
        check_choice(plain_name(request.link), "The multinomial link", ("logit",))
    if design.offset is not None:
        raise InputError(
            "An offset cannot be used in a multinomial regression, as each level would need its"
            " own. Make it a covariate."
        )
    values, labels, doubts = response_levels(design, "a multinomial", MOST_LEVELS)
    equations = Multinomial(values, labels, len(design.names))
    fit = fit_equations(equations, design, "Multinomial logistic regression", job, doubts)
    firsts = range(0, len(fit.names), len(design.names))
    intercepts = tuple(first + column for first in firsts for column in constant_columns(design))
    ratio = "odds ratio" if len(intercepts) < len(fit.names) else ""
    return replace(fit, _ratio_name=ratio, _intercepts=intercepts)


MULTINOMIAL = ModelKind(
    title="a multinomial regression",
    how="giving family='multinomial'",
    needs=frozenset(),
    takes=REGRESSION,
    estimate=_estimate,
    links={"multinomial": ("logit",)},
    has_levels=True,
)
