"""Estimating the shape of a negative binomial or gamma response.

The work is in alpha, which is 1 / shape, so that no overdispersion is the ordinary point 0. As in
R, a weight multiplies its row's log-likelihood.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from casewise._grouping import Members
from casewise._kernels.families import glm
from casewise._kernels.families.dispersion import saturated_sums, shape_scores
from casewise._text import number
from casewise._types import Bools, Floats, Ints
from casewise.core.family import Family, tally
from casewise.models.common import unit_sums

POISSON_LIMIT = (
    "The counts show no overdispersion, so the shape is infinite and this is the Poisson fit."
)
# These are values of the shape's coordinate. Its gradient vanishes at 0, so no search starts there.
AT_LIMIT, LEAST_START, LONGEST_STEP = 1e-4, 0.3, 1.0
# One step is poor for a unit that takes this share of a typical row's variance with it.
LARGE_CHANGE = 0.05
# Beyond so many times most responses, one can lower the shape through the other rows' means. That
# takes a small sample.
WILD, SMALL_SAMPLE = 20, 2000
MOST_REFITS, MOST_MIXED_REFITS = 200, 10  # for such units, in one screen
Refit = Callable[[Ints], Floats]  # gives the estimated shape without each of the units chosen


@dataclass(frozen=True, eq=False)
class ShapeLikelihood:
    """What the log-likelihood has besides -deviance / 2, and a coordinate t for the shape.

    t has no bounds, and is about log(alpha) / 2. The negative binomial's alpha is
    sinh(t)^2 / `unit`, whose Poisson limit is a smooth maximum at 0.
    """

    family: Family
    y: Floats
    prior: Floats
    values: Floats  # the distinct responses, as far as they matter
    weights: Floats
    unit: float

    @classmethod
    def of(cls, family: Family, y: Floats, prior: Floats) -> "ShapeLikelihood":
        if family.name == "gamma":
            return cls(family, y, prior, np.ones(1), np.array([prior.sum()]), 1.0)
        values, weights = tally(y, prior)
        return cls(family, y, prior, values, weights, float(values @ weights / weights.sum()) or 1)

    def alphas(self, t: Floats) -> tuple[Floats, Floats, Floats]:
        """Return alpha at each t, and its first two derivatives."""
        t = np.clip(t, -100, 100)
        if self.family.name == "gamma":
            return np.exp(2 * t), 2 * np.exp(2 * t), 4 * np.exp(2 * t)
        unit = self.unit
        return np.sinh(t) ** 2 / unit, np.sinh(2 * t) / unit, 2 * np.cosh(2 * t) / unit

    def shapes(self, t: Floats) -> Floats:
        with np.errstate(divide="ignore", over="ignore"):
            return 1 / self.alphas(t)[0]

    def coordinate(self, shape: float) -> float:
        if self.family.name == "gamma":
            return float(-np.log(shape) / 2)
        return float(np.arcsinh(np.sqrt(self.unit / shape)))

    def start(self) -> float:
        t = self.coordinate(self.family.shape)
        return t if self.family.name == "gamma" or t > LEAST_START / 10 else LEAST_START

    def settled(self, t: Floats) -> Floats:
        """Put the end of a search on the Poisson limit, if it is next to that."""
        return t if self.family.name == "gamma" else np.where(np.abs(t) < AT_LIMIT, 0, np.abs(t))

    def family_at(self, t: float) -> Family:
        return replace(self.family, shape=float(self.shapes(np.array([t]))[0]))

    def log_likelihood(self, value: float) -> float:
        """Return the log-likelihood at the family's shape, given -deviance / 2 plus `saturated`."""
        saturated = self.saturated(np.array([1 / self.family.shape]))[0, 0]
        return self.family.loglik(self.y, self.prior, -2 * (value - saturated))

    def standard_error(self, information: float) -> float:
        """Return the shape's standard error, given the information for its coordinate."""
        shape = self.family.shape
        slope = self.alphas(np.array([self.coordinate(shape)]))[1][0]
        return standard_error(shape, information / slope**2 if slope else np.nan)

    def only_zeros(self, skipped: Members | None) -> Bools:
        """Tell whether every response is zero, without each of any `skipped` units."""
        count = np.count_nonzero(self.y)
        if skipped is None:
            return np.array([not count])
        skipped_count = np.add.reduceat(
            self.y[skipped.rows] > 0, skipped.offsets[:-1], dtype=np.intp
        )
        return np.asarray(skipped_count == count)

    def saturated(self, alphas: Floats, skipped: Members | None = None) -> Floats:
        """Return the shape's own term and its two derivatives in alpha, as 3 x points.

        Point k lacks the rows of unit k.
        """
        kind, first = self.family.kind, np.zeros(len(alphas), np.intp)
        totals = saturated_sums(
            kind, self.values, self.weights, first, first + len(self.values), alphas
        )
        return totals if skipped is None else totals - self.saturated_of_units(alphas, skipped)

    def saturated_of_units(self, alphas: Floats, units: Members) -> Floats:
        """Return what `saturated` does, for the rows of unit k alone at point k."""
        y, prior, offsets = self.y[units.rows], self.prior[units.rows], units.offsets
        return saturated_sums(self.family.kind, y, prior, offsets[:-1], offsets[1:], alphas)


def shape_ratios(shapes: Floats, full: float) -> Floats:
    """Divide each shape by the full fit's. Two Poisson limits have the ratio 1."""
    with np.errstate(invalid="ignore"):
        return np.where(shapes == full, 1.0, shapes / full)


def standard_error(shape: float, information: float) -> float:
    """Return a shape's standard error from the information for alpha, or NaN at no maximum."""
    return shape * shape / information**0.5 if information > 0 and shape < np.inf else np.nan


def describe_shape(shape: float | None, error: float) -> str:
    assert shape is not None
    if np.isnan(error):
        return "shape infinite" if shape == np.inf else f"shape {number(shape)}"
    return f"shape {number(shape)} (standard error {number(error)})"


@dataclass(frozen=True, eq=False)
class ShapeScores:
    """Each row's score and information for alpha, with its mean held."""

    shape: float
    scores: Floats
    information: Floats
    total: float  # of the information
    effect: float  # of alpha on the logarithm of a typical row's variance
    wild: Bools

    @classmethod
    def of(cls, family: Family, y: Floats, prior: Floats, mean: Floats) -> "ShapeScores":
        y, shape = np.ascontiguousarray(y), family.shape
        scores, information = shape_scores(family.kind, y, mean, 1 / shape) * prior
        effects = np.full(1, shape) if family.name == "gamma" else mean / (1 + mean / shape)
        total = float(information.sum())
        if np.isinf(shape):  # no maximum in alpha, so the expected information serves
            total = float(prior @ effects**2) / 2
        # Given a mixed model's effects, the scores do not sum to 0.
        scores -= prior * (scores.sum() / prior.sum())
        wild = np.zeros(len(y), bool)
        if len(y) <= SMALL_SAMPLE:
            wild = y > WILD * max(np.quantile(y, 0.9, method="lower"), family.counts)
        return cls(shape, scores, information, total, float(np.sqrt(np.mean(effects**2))), wild)

    def without(self, units: Members, refit: Refit, most: int, rough: bool = False) -> Floats:
        """Return the other rows' alpha over that of all the rows, for each unit.

        `refit` gives the shapes without the units that lower it much, of which it takes `most`.
        The scores may be so `rough` that they serve only to pick those.
        """
        if np.isinf(self.shape) or not len(units):
            return np.ones(len(units))
        rest = self.total - unit_sums(self.information, units)
        changes = -unit_sums(self.scores, units)
        changes /= np.maximum(rest, abs(self.total) / 4)
        ratios = np.ones(len(units)) if rough else np.clip(1 + changes * self.shape, 0.5, 2)
        wild = np.logical_or.reduceat(self.wild[units.rows], units.offsets[:-1])
        changes -= wild * 1e3 / self.effect
        large = np.flatnonzero(changes * self.effect < -LARGE_CHANGE)
        if len(large):
            large = np.sort(large[np.argsort(changes[large], kind="stable")[:most]])
            refitted = self.shape / refit(large)
            ratios[large] = np.where(np.isnan(refitted), ratios[large], refitted)
        return ratios


def mixed_shapes_without(
    family: Family, y: Floats, prior: Floats, eta: Floats, units: Members, refit: Refit
) -> Floats:
    """Apply `ShapeScores.without` to a mixed model. `eta` includes the predicted effects."""
    scores = ShapeScores.of(family, y, prior, glm.moments(family.codes, y, eta)[0])
    return scores.without(units, refit, MOST_MIXED_REFITS, rough=True)
