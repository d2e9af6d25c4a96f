"""Logistic, multinomial and Poisson regression with scikit-learn's penalties and class weights.

There a Poisson penalty grows with the total weight, and balanced class weights depend on the
classes' sizes. A deletion changes both, which `ReweightedModel` allows for.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Self, cast

import numpy as np

from casewise._grouping import Members
from casewise._runtime import Job
from casewise._types import Bools, Floats, Ints
from casewise.core.aliases import Aliases
from casewise.core.basis import Coordinates
from casewise.core.capabilities import Capability
from casewise.core.estimates import Estimates, Refits
from casewise.core.interface import Model, Refitter
from casewise.core.meat import Meat
from casewise.core.operators import DeletionOperator
from casewise.core.predictors import Predictor
from casewise.influence.nulls.law import MeanOnly, NullLaw
from casewise.models.common import unit_sums
from casewise.models.equations.definition import (
    EquationRows,
    Equations,
    RowTerms,
    SimulatedEquations,
)
from casewise.models.equations.model import EquationsModel
from casewise.models.equations.sums import EquationSums
from casewise.models.expansion import Sums, expanding
from casewise.models.multinomial import Multinomial
from casewise.models.sandwiched import Sandwiched

LARGEST_PREDICTOR = 100.0  # beyond which a mean goes on as a straight line, and cannot overflow
LARGE_MEAN = 100.0  # from which a Poisson quantile is by the Cornish-Fisher expansion


@dataclass(frozen=True, eq=False)
class Penalised(Equations):
    ridge: Floats  # the penalty's diagonal

    def penalty(self, coefficients: int) -> Floats | None:
        return np.diag(self.ridge) if self.ridge.any() else None

    def for_rows(self, rows: EquationRows) -> Self:
        """Return the equations that scikit-learn would solve on these rows."""
        return self

    def at_root(self, rows: EquationRows, coef: Floats) -> Self:
        return self

    def shares(
        self, rows: EquationRows, units: Members, coef: Floats, basis: Floats
    ) -> tuple[Floats, Floats]:
        """Return what each unit's score and information gain through `for_rows`, in this basis."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Logistic(Penalised, tag="penalised logistic"):
    class_weights: Floats
    # If the classes are balanced: the pull through their weights of a row of weight 1 in each.
    pulls: Floats | None = None
    discrete = True

    def terms(self, eta: Floats, y: Floats) -> RowTerms:
        from scipy import special

        signs, weights = 2 * y - 1, self.class_weights[y.astype(np.intp)]
        margins = signs * eta[:, 0]
        misses = special.expit(-margins)
        curvatures = weights * misses * special.expit(margins)
        logliks = weights * special.log_expit(margins)
        return RowTerms((weights * signs * misses)[:, None], curvatures[:, None, None], logliks)

    def predictor(self, aliases: tuple[Aliases | None, ...]) -> Predictor:
        return Predictor("logit")

    def for_rows(self, rows: EquationRows) -> Self:
        totals = np.bincount(rows.y.astype(np.intp), rows.weights, 2)
        if not totals.all():
            raise np.linalg.LinAlgError("one class is empty")
        # Balanced weights have reciprocals that sum to 2, so this keeps any common factor.
        size = 1 / (1 / self.class_weights).sum()
        return replace(self, class_weights=size * totals.sum() / totals)

    def at_root(self, rows: EquationRows, coef: Floats) -> Self:
        scores = self.terms(rows.X @ coef[:, None], rows.y).scores[:, 0] * rows.weights
        classes = np.array([1 - rows.y, rows.y])
        sums, totals = (classes * scores) @ rows.X, classes @ rows.weights
        return replace(self, pulls=sums.sum(axis=0) / totals.sum() - sums / totals[:, None])

    def shares(
        self, rows: EquationRows, units: Members, coef: Floats, basis: Floats
    ) -> tuple[Floats, Floats]:
        """The pulls' squares count as information, or every well fitted row would be flagged."""
        y, pulls = rows.y[units.rows], cast(Floats, self.pulls) @ basis
        weights = np.column_stack([1 - y, y]) * rows.weights[units.rows, None]
        totals, squares = (np.add.reduceat(weights**k, units.offsets[:-1]) for k in (1, 2))
        return totals @ pulls, np.tensordot(squares, pulls[:, :, None] * pulls[:, None], 1)


class SimulatedLogistic(Logistic, SimulatedEquations, tag="simulated penalised logistic"):
    """Class weights multiply the odds that it fits, so the responses are drawn without them."""

    def quantiles(self, coef: Floats, rows: EquationRows, chances: Floats) -> Floats:
        from scipy import special

        odds_of_first = np.log(self.class_weights[1] / self.class_weights[0]) - rows.X @ coef
        return np.asarray(chances > special.expit(odds_of_first)[:, None], float)


@dataclass(frozen=True, eq=False)
class PenalisedMultinomial(Multinomial, tag="penalised multinomial"):
    ridge: Floats  # on every level's own coefficients, of which these are differences

    def penalty(self, coefficients: int) -> Floats | None:
        centring = np.eye(len(self.labels) - 1) - 1 / len(self.labels)
        return np.asarray(np.kron(centring, np.diag(self.ridge))) if self.ridge.any() else None


@dataclass(frozen=True, eq=False)
class Poisson(Penalised, tag="penalised Poisson"):
    per_weight: Floats  # the ridge, over the total weight

    def terms(self, eta: Floats, y: Floats) -> RowTerms:
        beyond = np.maximum(eta[:, 0] - LARGEST_PREDICTOR, 0)
        slopes = np.exp(eta[:, 0] - beyond)
        means = slopes * (1 + beyond)
        logliks = y * eta[:, 0] - means - slopes * beyond**2 / 2  # up to a constant
        return RowTerms((y - means)[:, None], slopes[:, None, None], logliks)

    def start(self, rows: EquationRows) -> Floats:
        mean = np.average(rows.y, weights=rows.weights)
        return np.where(self.ridge == 0, np.log(mean or 1.0), 0.0)  # only an intercept has none

    def predictor(self, aliases: tuple[Aliases | None, ...]) -> Predictor:
        return Predictor("log")

    def for_rows(self, rows: EquationRows) -> Self:
        return replace(self, ridge=self.per_weight * rows.weights.sum())

    def shares(
        self, rows: EquationRows, units: Members, coef: Floats, basis: Floats
    ) -> tuple[Floats, Floats]:
        totals, pulls = unit_sums(rows.weights, units), self.per_weight[:, None] * basis
        return -np.outer(totals, coef @ pulls), np.multiply.outer(totals, basis.T @ pulls)


class SimulatedPoisson(Poisson, SimulatedEquations, tag="simulated penalised Poisson"):
    """A row's weight is its exposure, and its response is its count over that."""

    def quantiles(self, coef: Floats, rows: EquationRows, chances: Floats) -> Floats:
        from scipy import special

        means = -rows.weights * self.terms(rows.X @ coef[:, None], 0 * rows.y).scores[:, 0]
        counts, large = np.zeros(chances.shape), means > LARGE_MEAN
        z, root = special.ndtri(chances[large]), np.sqrt(means[large, None])
        counts[large] = np.round(root**2 + root * z + (z * z - 1) / 6 - (z**3 + 2 * z) / 72 / root)
        active, highest, count = np.flatnonzero(~large), chances.max(axis=1), 0
        while len(active):
            below = special.pdtr(count, means[active])
            counts[active] += chances[active] > below[:, None]
            active, count = active[highest[active] > below], count + 1
        return np.asarray(counts / rows.weights[:, None])


@dataclass(frozen=True, eq=False)
class Balancing(Equations):
    """Balanced logistic regression, with the second class's share as one more coefficient.

    The last column of X is 1. No row's equations then depend on the other rows.
    """

    logistic: Logistic

    def loadings(self, columns: int) -> Floats:
        is_share = np.arange(columns) == columns - 1
        return np.array([np.diag(1.0 * ~is_share), np.diag(1.0 * is_share)])

    def penalty(self, coefficients: int) -> Floats:
        return np.diag(np.append(self.logistic.ridge, 0))

    def terms(self, eta: Floats, y: Floats) -> RowTerms:
        size = 1 / (1 / self.logistic.class_weights).sum()
        plain = replace(self.logistic, class_weights=np.full(2, size)).terms(eta[:, :1], y)
        shares, jacobians = np.where(y == 1, eta[:, 1], 1 - eta[:, 1]), np.zeros((len(y), 2, 2))
        scores = plain.scores[:, 0] / shares
        jacobians[:, 0, 0], jacobians[:, 1, 1] = plain.jacobians[:, 0, 0] / shares, 1.0
        jacobians[:, 0, 1] = (2 * y - 1) * scores / shares
        return RowTerms(np.column_stack([scores, y - eta[:, 1]]), jacobians)


@dataclass(frozen=True, eq=False)
class BalancingRefitter:
    """It refits with `Balancing`, and takes the share out of the answers."""

    inner: Refitter
    to_model: Floats

    @classmethod
    def of(cls, model: EquationsModel, meat: Meat | None, count: int) -> Self | None:
        rows, (p, rank), old = model.rows, model.basis.shape, model.coordinates
        uncentre = np.zeros((p + 1, rank + 2))
        uncentre[:p, :rank], uncentre[p, rank] = model.basis, len(rows) ** -0.5
        uncentre[:, -1] = np.append(model.coef, np.average(rows.y, weights=rows.weights))
        X = np.column_stack([rows.X, np.ones(len(rows))])
        wider = EquationsModel(
            Balancing(cast(Logistic, model.equations)),
            replace(rows, X=X, offsets=np.zeros((len(rows), 2))), model.sample,
            Coordinates(np.eye(rank + 2), np.append(old.kept, p), uncentre, 1.0), model.scale, (),
        )  # fmt: skip
        try:
            wider = wider.refitted(wider.rows, np.eye(rank + 1), False, Job(1))
        except np.linalg.LinAlgError:
            return None
        if (inner := wider.robust_refitter(meat, count)) is None:
            return None
        return cls(inner, np.asarray(np.linalg.solve(model.basis[old.kept], wider.basis[old.kept])))

    def refit_cost(self, sizes: Ints) -> Floats:
        return self.inner.refit_cost(sizes)

    def refit(self, units: Members, job: Job) -> Refits:
        refits, turn = self.inner.refit(units, job), self.to_model
        return replace(refits, steps=refits.steps @ turn.T, cov=turn @ refits.cov @ turn.T)


class SharedPenaltySums(EquationSums):
    """Each unit takes its share of the penalty with it."""

    def of_units(self, units: Members, points: Floats, job: Job) -> Sums:
        model, sums = self.model, super().of_units(units, points, job)
        equations = cast(Poisson, model.equations)
        pulls, shares = equations.shares(model.rows, units, model.coef, model.basis)
        scores = sums.scores + pulls - (shares @ points[:, :, None])[:, :, 0]
        return Sums(sums.logliks, scores, sums.matrices + shares.reshape(len(units), -1))


class UnknownSpread(MeanOnly):
    """The law of responses that cannot be drawn. Where most are 0, the others are no outliers."""

    is_guessed = True
    assumes_variances = False

    def rare_units(self, model: Model, units: Callable[[], Members]) -> Bools | None:
        y = cast(EquationsModel, model).rows.y
        if 2 * np.count_nonzero(is_rare := y != np.median(y)) > len(y):
            return None
        members = units()
        return np.asarray(np.logical_or.reduceat(is_rare[members.rows], members.offsets[:-1]))


@dataclass(frozen=True, eq=False)
class ReweightedModel(EquationsModel, tag="reweighted model"):
    """A model whose penalty or class weights are found again for the rows that are left."""

    equations: Penalised

    @classmethod
    def of(cls, model: EquationsModel) -> Self:
        parts = {field.name: getattr(model, field.name) for field in fields(model)}
        return cls(**parts | {"equations": parts["equations"].at_root(model.rows, model.coef)})

    @property
    def null_law(self) -> NullLaw:
        return super().null_law if self.can(Capability.NULL_LAW) else UnknownSpread()

    @property
    def operator(self) -> DeletionOperator:
        return DeletionOperator(self)

    def unit_equations(self, units: Members, job: Job) -> tuple[Floats, Floats]:
        scores, jacobians = super().unit_equations(units, job)
        pulls, information = self.equations.shares(self.rows, units, self.coef, self.basis)
        return scores + pulls, jacobians + information

    def unit_scores(self, units: Members, job: Job) -> tuple[Floats, Floats]:
        scores, jacobians = self.unit_equations(units, job)
        return scores, (jacobians + jacobians.mT) / 2

    def refitted(self, rows: EquationRows, directions: Floats, afresh: bool, job: Job) -> Self:
        reweighted = replace(self, equations=self.equations.for_rows(rows))
        refit = EquationsModel.refitted(reweighted, rows, directions, afresh, job)
        return replace(refit, equations=refit.equations.at_root(rows, refit.coef))

    def refitter(self, count: int, job: Job) -> Refitter | None:
        usable = isinstance(self.equations, Poisson) and self._is_regular
        return expanding(SharedPenaltySums(self), count, None) if usable else None

    def robust_refitter(self, meat: Meat | None, count: int) -> Refitter | None:
        if not self._is_regular:
            return None
        if isinstance(self.equations, Logistic):
            return BalancingRefitter.of(self, meat, count)
        return expanding(Sandwiched(SharedPenaltySums(self), meat), count, None)

    def as_estimates(self) -> Estimates:
        return replace(super().as_estimates(), variances=self.equations)

    def evaluate_at(self, estimates: Estimates, rows: Ints, job: Job) -> Self:
        held = super().evaluate_at(replace(estimates, variances=None), rows, job)
        return replace(held, equations=cast(Penalised, estimates.variances))
