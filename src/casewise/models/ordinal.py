"""Ordinal regression, as a cumulative link model: P(y <= level j) = F(threshold j - x'b).

A row has two linear predictors, whatever the number of levels: the thresholds below and above its
own level, each less x'b.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from casewise._kernels.equations.intervals import log_chances
from casewise._options import check_choice
from casewise._runtime import Job
from casewise._text import printable
from casewise._types import Bools, Floats, Ints
from casewise.core.aliases import Aliases
from casewise.core.basis import Coordinates
from casewise.core.design import INTERCEPTS, Design
from casewise.core.family import plain_name
from casewise.core.fit import Fit
from casewise.core.kinds import REGRESSION, FitRequest, ModelKind, then_robust_errors
from casewise.core.predictors import Outcome, Predictor
from casewise.models.equations.definition import (
    EquationRows,
    RowTerms,
    SimulatedEquations,
    row_offsets,
    row_weights,
)
from casewise.models.equations.fit import fit_equations
from casewise.models.equations.responses import level_numbers, response_levels, standard_quantiles

LAWS = {"logit": "logistic", "probit": "normal", "cloglog": "extreme"}  # of each link
LINKS = tuple(LAWS)
MOST_LEVELS = 200


@dataclass(frozen=True, eq=False, kw_only=True)
class LevelChances(Predictor, tag="level chances"):
    """Its link gives the chance of being above a threshold, from x'b less that threshold."""

    labels: tuple[str, ...]
    covariates: Ints
    aliases: Aliases | None  # of the levels' dummies and the covariates

    @property
    def outcomes(self) -> list[Outcome]:
        cuts = len(self.labels) - 1
        return [
            Outcome(label, float(k == 0), ((1, k - 1),) * (k > 0) + ((-1, k),) * (k < cuts))
            for k, label in enumerate(self.labels)
        ]

    def by_coefficient(self, design: Floats) -> Floats:
        thresholds = np.zeros((len(design), len(self.labels) - 1))
        return np.hstack([thresholds, design[:, [*self.covariates, -1]]])

    def unestimable(self, rows: Floats, coordinates: Coordinates, are_changes: bool) -> Bools:
        if self.aliases is None:
            return np.zeros(len(rows), bool)
        first_level = np.full(len(rows), float(not are_changes))
        return self.aliases.broken_by(np.column_stack([first_level, rows[:, :-1]]))


@dataclass(frozen=True, eq=False)
class CumulativeLink(SimulatedEquations, tag="cumulative link"):
    """X has a dummy for each level, and then the covariates. The thresholds come first."""

    link: str
    values: Floats  # that stand for the levels in a design's response, in ascending order
    labels: tuple[str, ...]
    covariates: Ints  # the design's columns, less any intercept
    discrete = response_in_design = True

    def names(self, design: Design) -> tuple[str, ...]:
        thresholds = (f"{below}|{above}" for below, above in pairwise(self.labels))
        return (*thresholds, *(design.names[column] for column in self.covariates))

    def rows(self, design: Design) -> EquationRows:
        y, levels = level_numbers(design, self.values), len(self.values)
        X = np.zeros((len(y), levels + len(self.covariates)))
        X[np.arange(len(y)), np.nan_to_num(y).astype(np.intp)] = 1.0
        X[:, levels:] = design.used(design.X)[:, self.covariates]
        return EquationRows(X, y, row_weights(design), -row_offsets(design, 1).repeat(2, axis=1))

    def with_responses(self, rows: EquationRows, y: Floats) -> EquationRows:
        levels = len(self.values)
        X = np.hstack([np.eye(levels)[y.astype(np.intp)], rows.X[:, levels:]])
        return EquationRows(X, y, rows.weights, rows.offsets)

    def score_directions(self, X: Floats, to_design: Floats, k: int) -> Floats:
        levels, upper = len(self.values), np.hsplit(to_design, k)[1]
        return np.asarray(upper[: levels - 1] + (X[:, levels:] @ upper[levels:])[:, None])

    def loadings(self, columns: int) -> Floats:
        cuts = len(self.values) - 1
        loadings = np.zeros((2, columns, columns - 1))
        loadings[0, 1 : cuts + 1, :cuts] = loadings[1, :cuts, :cuts] = np.eye(cuts)
        loadings[:, cuts + 1 :, cuts:] = -np.eye(len(self.covariates))
        return loadings

    def predictor(self, aliases: tuple[Aliases | None, ...]) -> Predictor:
        link = "loglog" if self.link == "cloglog" else self.link  # the others are symmetric
        return LevelChances(
            link, labels=self.labels, covariates=self.covariates, aliases=aliases[0]
        )

    def start(self, rows: EquationRows) -> Floats:
        totals = np.bincount(rows.y.astype(np.intp), rows.weights, len(self.values))
        shares = np.cumsum(totals + 0.01 * rows.weights.mean())  # a refit may lack a level
        thresholds = standard_quantiles(LAWS[self.link], shares[:-1] / shares[-1])
        return np.append(thresholds - np.median(rows.offsets), np.zeros(len(self.covariates)))

    def terms(self, eta: Floats, y: Floats) -> RowTerms:
        lower = np.where(y == 0, -np.inf, eta[:, 0])
        upper = np.where(y == len(self.values) - 1, np.inf, eta[:, 1])
        logliks, scores, jacobians = log_chances(LAWS[self.link], lower, upper)
        return RowTerms(scores.T, jacobians.T, np.where(lower < upper, logliks, -np.inf))

    def quantiles(self, coef: Floats, rows: EquationRows, chances: Floats) -> Floats:
        levels = len(self.values)
        shifts = rows.X[:, levels:] @ coef[levels - 1 :] - rows.offsets[:, 0]
        latent = shifts[:, None] + standard_quantiles(LAWS[self.link], chances)
        return coef[: levels - 1].searchsorted(latent).astype(float)


def _doubts(design: Design, labels: tuple[str, ...]) -> tuple[str, ...]:
    """Doubt the order of plain text."""
    table, name = design.sample.table, printable(design.response)
    column = None if table is None else table.get(design.response)
    if column is None or column.dtype.kind in "biuf" or column.dtype.name == "category":
        return ()
    return (
        f"{name} is text, so its levels are in the order {' < '.join(map(printable, labels))}."
        f" To state the order, write factor({name}, levels = c(...)).",
    )


@then_robust_errors
def _estimate(design: Design, request: FitRequest, job: Job) -> Fit:
    asked = LINKS[0] if request.link is None else plain_name(request.link)
    link = check_choice(asked, "The ordinal link", LINKS)
    values, labels, doubts = response_levels(design, "an ordinal", MOST_LEVELS)
    covariates = np.flatnonzero(~np.isin(design.names, INTERCEPTS[:2]))
    equations = CumulativeLink(link, values, labels, covariates)
    title = f"Ordinal regression ({link} link)"
    fit = fit_equations(equations, design, title, job, _doubts(design, labels) + doubts)
    ratio = "odds ratio" if link == "logit" and len(covariates) else ""
    return replace(fit, _ratio_name=ratio, _intercepts=tuple(range(len(values) - 1)))


ORDINAL = ModelKind(
    title="an ordinal regression",
    how="giving family='ordinal'",
    needs=frozenset(),
    takes=REGRESSION,
    estimate=_estimate,
    links={"ordinal": LINKS},
    has_levels=True,
)
