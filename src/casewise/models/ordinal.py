"""Ordinal regression, as a cumulative link model: P(y <= level j) = F(threshold j - x'b).

A row has two linear predictors, whatever the number of levels: the thresholds above and below its
own level, each less x'b.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from casewise._errors import InputError
from casewise._options import check_choice
from casewise._runtime import Job
from casewise._text import printable
from casewise._types import Bools, Floats, Ints
from casewise.core.aliases import Aliases
from casewise.core.basis import Coordinates
from casewise.core.design import Design
from casewise.core.family import plain_name
from casewise.core.fit import Fit
from casewise.core.kinds import REGRESSION, FitRequest, ModelKind, then_robust_errors
from casewise.core.predictors import Outcome, Predictor
from casewise.models.equations.definition import EquationRows, RowTerms, SimulatedEquations
from casewise.models.equations.fit import fit_equations

LINKS = ("logit", "probit", "cloglog")
MOST_LEVELS = 200
ENDLESS = 500.0  # stands for an infinite threshold, as every link has no density left there


class Link(NamedTuple):
    log_below: Callable[[Floats], Floats]
    log_above: Callable[[Floats], Floats]
    log_density: Callable[[Floats], Floats]
    density_slope: Callable[[Floats], Floats]  # the derivative of the log density
    quantile: Callable[[Floats], Floats]
    reach: tuple[float, float]  # beyond this, a log probability is continued as a straight line


def link_named(name: str) -> Link:
    from scipy import special

    if name == "logit":
        return Link(
            special.log_expit,
            lambda t: special.log_expit(-t),
            lambda t: 2 * special.log_expit(t) - t,
            lambda t: -np.tanh(t / 2),
            special.logit,
            (-200.0, 200.0),
        )
    if name == "probit":
        return Link(
            special.log_ndtr,
            lambda t: special.log_ndtr(-t),
            lambda t: -(t * t + np.log(2 * np.pi)) / 2,
            np.negative,
            special.ndtri,
            (-100.0, 100.0),
        )
    return Link(
        lambda t: np.log(-np.expm1(-np.exp(t))),
        lambda t: -np.exp(t),
        lambda t: t - np.exp(t),
        lambda t: -np.expm1(t),
        lambda chance: np.log(-np.log1p(-chance)),
        (-200.0, 10.0),
    )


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
    discrete = True

    def names(self, design: Design) -> tuple[str, ...]:
        thresholds = (f"{below}|{above}" for below, above in pairwise(self.labels))
        return (*thresholds, *(design.names[column] for column in self.covariates))

    def rows(self, design: Design) -> EquationRows:
        plain, levels = super().rows(design), len(self.values)
        places = self.values.searchsorted(plain.y).clip(max=levels - 1)
        y = np.where(self.values[places] == plain.y, places, np.nan)
        X = np.hstack([np.eye(levels)[places], plain.X[:, self.covariates]])
        return EquationRows(X, y, plain.weights, -plain.offsets.repeat(2, axis=1))

    def with_responses(self, rows: EquationRows, y: Floats) -> EquationRows:
        levels = len(self.values)
        X = np.hstack([np.eye(levels)[y.astype(np.intp)], rows.X[:, levels:]])
        return EquationRows(X, y, rows.weights, rows.offsets)

    def loadings(self, columns: int) -> Floats:
        cuts = len(self.values) - 1
        loadings = np.zeros((2, columns, columns - 1))
        loadings[0, :cuts, :cuts] = loadings[1, 1 : cuts + 1, :cuts] = np.eye(cuts)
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
        thresholds = link_named(self.link).quantile(shares[:-1] / shares[-1])
        return np.append(thresholds - np.median(rows.offsets), np.zeros(len(self.covariates)))

    def terms(self, eta: Floats, y: Floats) -> RowTerms:
        """Work in logarithms, so that a miscoded covariate leaves a finite, huge score."""
        link, (upper, lower) = link_named(self.link), eta.T
        upper = np.where(y == len(self.values) - 1, np.inf, upper)
        lower = np.where(y == 0, -np.inf, lower)
        beyond = np.minimum(upper - link.reach[0], 0) + np.maximum(lower - link.reach[1], 0)
        upper, lower = (np.clip(end - beyond, -ENDLESS, ENDLESS) for end in (upper, lower))
        # The level's chance is a difference of two tails, and the smaller pair keeps its digits.
        larger = np.where(lower > 0, link.log_above(lower), link.log_below(upper))
        smaller = np.where(lower > 0, link.log_above(upper), link.log_below(lower))
        log_chance = larger + np.log(-np.expm1(smaller - larger))
        ends = np.column_stack([upper, lower])
        scores = np.exp(link.log_density(ends) - log_chance[:, None]) * [1, -1]
        scores[np.abs(ends) == ENDLESS] = 0.0
        jacobians = scores[:, :, None] * scores[:, None, :]
        jacobians[:, [0, 1], [0, 1]] -= scores * link.density_slope(ends)
        logliks = log_chance + beyond * scores.sum(axis=1)
        return RowTerms(scores, jacobians, np.where(upper > lower, logliks, -np.inf))

    def quantiles(self, coef: Floats, rows: EquationRows, chances: Floats) -> Floats:
        levels = len(self.values)
        shifts = rows.X[:, levels:] @ coef[levels - 1 :] - rows.offsets[:, 0]
        latent = shifts[:, None] + link_named(self.link).quantile(chances)
        return coef[: levels - 1].searchsorted(latent).astype(float)


def _doubts(design: Design, labels: tuple[str, ...]) -> tuple[str, ...]:
    """Doubt the order of plain text, and any level that looks like a code for a missing value."""
    table, remote, name = design.sample.table, design.sample.remote, printable(design.response)
    doubts = []
    column = table.get(design.response)
    if column is not None and column.dtype.kind not in "biuf" and column.dtype.name != "category":
        doubts.append(
            f"{name} is text, so its levels are in the order {' < '.join(map(printable, labels))}."
            f" To state the order, write factor({name}, levels = c(...))."
        )
    if remote is not None and (codes := remote.is_striking & (remote.columns == 0)).any():
        doubts.append(
            f"{remote.describe(codes)} The fit takes that for a level. If it is a code for a"
            " missing value, set it to NaN and fit again."
        )
    return tuple(doubts)


@then_robust_errors
def _estimate(design: Design, request: FitRequest, job: Job) -> Fit:
    asked = LINKS[0] if request.link is None else plain_name(request.link)
    link, values = check_choice(asked, "The ordinal link", LINKS), np.unique(design.used(design.y))
    if not 2 <= len(values) <= MOST_LEVELS:
        raise InputError(
            f"{design.response} has {len(values):,} distinct value(s), and an ordinal response"
            f" needs from 2 to {MOST_LEVELS}. For a continuous response, leave out the family."
        )
    outcomes = design.sample.arguments and design.sample.arguments.outcomes
    labels = tuple(str(outcomes[int(value)]) if outcomes else f"{value:.15g}" for value in values)
    covariates = np.flatnonzero(np.array(design.names) != "Intercept")
    equations = CumulativeLink(link, values, labels, covariates)
    title = f"Ordinal regression ({link} link)"
    fit = fit_equations(equations, design, title, job, _doubts(design, labels))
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
