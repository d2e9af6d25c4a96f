"""The multivariate linear model, which is the growth curve model with an identity for T.

Its coordinates are the growth model's, so they run through the responses within each column of the
design. Only `uncentre` puts the coefficients in R's order, which is response after response.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from casewise import _status
from casewise._grouping import Members
from casewise._runtime import Job
from casewise._types import Floats, Ints
from casewise.core.basis import Coordinates, unit_grams
from casewise.core.batches import estimable, held_predictors
from casewise.core.design import Design
from casewise.core.estimates import Refits, Scale
from casewise.core.interface import Model
from casewise.core.operators import ReducedFit
from casewise.core.predictors import Predictor
from casewise.core.sandwich import LOST
from casewise.core.triangles import EPS, triangle
from casewise.influence.nulls.exact import ExactLaw, ExactSampler
from casewise.influence.nulls.law import ScreeningTask
from casewise.influence.one_step import LEAST_REST
from casewise.models.growth.model import GrowthModel, GrowthOperator
from casewise.models.linear import LinearModel

LEAST_TAIL = 1e-50  # further out, the t law is hard to invert


@dataclass(frozen=True, eq=False)
class ResponsesPredictor(Predictor, tag="responses predictor"):
    """The predictor of the response at `place`, among several that share one design."""

    names: tuple[str, ...] = ()
    place: int = 0

    def by_response(self, scale: str) -> dict[str | None, Predictor]:
        return {name: replace(self, place=place) for place, name in enumerate(self.names)}

    def by_coefficient(self, design: Floats) -> Floats:
        width = design.shape[1] - 1
        rows = np.zeros((len(design), len(self.names) * width + 1))
        rows[:, self.place * width : (self.place + 1) * width] = design[:, :-1]
        rows[:, -1] = design[:, -1]
        return rows


class HotellingLaw(ExactLaw):
    has_equal_weights = True

    def studentised(self, task: ScreeningTask, statistics: Floats) -> Floats:
        """Give the squared t statistic that has each unit's p-value.

        With few rows for each response, a unit outside a fit is far from it by chance alone.
        """
        from scipy import special

        scale, tails = task.model.scale, ExactSampler(task).upper_tail()
        df = scale.df - scale.responses if task.added is None else task.added.df
        squares = special.stdtrit(max(df, 1), np.maximum(tails, LEAST_TAIL) / 2) ** 2
        return np.where(tails > LEAST_TAIL, squares, np.maximum(squares, statistics))


@dataclass(frozen=True, eq=False)
class MultivariateModel(GrowthModel, tag="multivariate model"):
    """A model whose rows are weighted, so that all of them share one covariance."""

    basis: Coordinates  # of the full fit's design alone
    null_law = HotellingLaw()

    @property
    def scale(self) -> Scale:
        return replace(super().scale, responses=self.resid.shape[1])

    @property
    def test_df(self) -> float:
        return self.df

    @property
    def predictor(self) -> Predictor:
        return ResponsesPredictor(names=self.variance_names)

    @property
    def operator(self) -> "MultivariateOperator":
        return MultivariateOperator(self)

    def axis_names(self, names: Sequence[str]) -> list[str]:
        kept = self.coordinates.kept.reshape(self.resid.shape[1], -1)
        return [names[place] for place in kept.T.ravel().tolist()]

    def narrowed_to(self, weights: Floats) -> tuple[Model, Floats]:
        """Give the regression of one combination of the responses, if the weights need no other."""
        table = weights.reshape(self.resid.shape[1], -1)
        row, column = np.unravel_index(np.argmax(np.abs(table)), table.shape)
        shares = table[:, column] / table[row, column]
        if not np.allclose(np.outer(shares, table[row]), table, 16 * EPS, 0):
            return self, weights
        between, resid = self.layout.between, self.resid @ shares
        norm, coef = np.linalg.norm(resid), shares @ self.coordinates.coef().reshape(table.shape)
        coordinates = replace(
            self.basis,
            lower=np.diag([*np.ones(between.shape[1]), norm]),
            uncentre=np.column_stack([self.layout.to_rows, coef]),
        )
        rows, scale = (
            np.column_stack([between, resid / norm]),
            Scale(len(resid), len(between.T), True),
        )
        return LinearModel(rows, self.sample, coordinates, scale), table[row]

    def fit_without(self, members: Ints, directions: Floats, job: Job) -> GrowthModel | None:
        count = self.resid.shape[1]
        kept = directions[::count, ::count]  # as `ReducedDesign` lays them out
        between = np.delete(self.layout.between, members, axis=0) @ kept
        if not 0 < between.shape[1] < len(between):
            return None
        sample, to_rows = self.sample.without(members), self.layout.to_rows @ kept
        layout = replace(self.layout, between=between, to_rows=to_rows, sample=sample)
        return self._refitted(layout, np.delete(self.resid, members, axis=0), directions)

    def refitter(self, count: int, job: Job) -> "Downdates":
        return Downdates(self, np.column_stack([self.layout.between, self.whitened_resid]))

    @property
    def whitened_resid(self) -> Floats:
        return self.resid @ self.layout.pull

    def evaluate_batch(self, batch: Design, job: Job) -> GrowthModel:  # type: ignore[override]
        design = estimable(batch, self.basis)
        between, resid = held_predictors(design, self.basis)[0], np.zeros((0, self.resid.shape[1]))
        if design.rows:
            kept, coef = self.basis.kept, self.coordinates.coef().reshape(resid.shape[1], -1)
            resid = responses_less_offset(design) - design.used(design.X)[:, kept] @ coef.T[kept]
        if (roots := design.root_weights()) is not None:
            between, resid = between * roots[:, None], resid * roots[:, None]
        layout = replace(self.layout, between=between, sample=design.sample)
        return replace(self, layout=layout, resid=resid)


def responses_less_offset(design: Design) -> Floats:
    responses = design.used(np.column_stack([*design.inputs["responses"].values()]))
    return responses if design.offset is None else responses - design.used(design.offset)[:, None]


@dataclass(frozen=True, eq=False)
class ReducedDesign(ReducedFit):
    """Every response loses the same directions of the design, and keeps the same ones."""

    responses: int = 1

    def kept_directions(self) -> Floats:
        lost = self.lost[:: self.responses, :: self.responses]
        kept = linalg.null_space(lost.T) if lost.size else np.eye(len(lost))
        return np.asarray(np.kron(kept, np.eye(self.responses)), np.float64)


@dataclass(frozen=True, eq=False)
class MultivariateOperator(GrowthOperator):
    model: MultivariateModel

    def reduced_fit(self, rows: Ints, job: Job) -> ReducedFit:
        """Read the other rows again, which tells a gross value from a lost coefficient."""
        model, between = self.model, self.model.layout.between
        width, each = between.shape[1], np.eye(model.resid.shape[1])
        upper = triangle(np.delete(np.column_stack([between, model.whitened_resid]), rows, axis=0))
        left, values, right = np.linalg.svd(upper[:width, :width])
        kept = values > 100 * max(1e-13, 16 * EPS * model.basis.condition)
        spread = right[kept].T / values[kept]
        step = -spread @ left[:, kept].T @ upper[:width, width:]
        root = spread * np.linalg.norm(between[rows] @ right[kept].T, axis=0)
        root, lost = (np.asarray(np.kron(part, each), float) for part in (root, right[~kept].T))
        return ReducedDesign(step.ravel(), root, lost, 1.0, responses=len(each))

    def score_rows(self, units: Members, job: Job) -> tuple[Floats, Ints]:
        """Give each row the leverage that it has in one response, as HC2 and HC3 need."""
        layout = self.model.layout
        design, white = layout.between[units.rows], self.model.whitened_resid[units.rows]
        lengths = np.linalg.norm(white, axis=1)
        # A row of leverage 1 has no residual, but its direction must touch every response.
        is_blank = (np.vecdot(design, design) > 1 - LOST) | (lengths == 0)
        white[is_blank], lengths[is_blank] = np.sqrt(layout.cov.diagonal()) @ layout.pull, 0.0
        white /= np.linalg.norm(white, axis=1, keepdims=True)
        directions = (design[:, :, None] * white[:, None, :]).reshape(len(design), -1)
        return np.column_stack([directions, lengths]), np.arange(len(design))


@dataclass(frozen=True, eq=False)
class Downdates:
    """Refits exactly, by taking each unit's cross-products from those of the fit."""

    model: MultivariateModel
    rows: Floats  # the orthonormal design, and residuals whose covariance is the identity

    def refit_cost(self, sizes: Ints) -> Floats:
        return sizes * float(self.rows.shape[1] ** 2) + (5000.0 + 10 * self.model.scale.rank**2)

    def refit(self, units: Members, job: Job) -> Refits:
        layout, df, (n, q) = self.model.layout, self.model.df, self.model.resid.shape
        grams, width, each = (
            unit_grams(self.rows, units.rows, units.offsets, job),
            n - df,
            np.eye(q),
        )
        inverses = np.linalg.inv(np.eye(width) - grams[:, :width, :width])
        steps = inverses @ grams[:, :width, width:]
        products = df * each - grams[:, width:, width:] - grams[:, width:, :width] @ steps
        # Where subtraction leaves too few digits, or no covariance, the unit is fitted afresh.
        settled = np.linalg.eigvalsh(products)[:, 0] > LEAST_REST * df
        products[~settled] = each
        sizes = np.where(settled, units.sizes, 0)[:, None, None]
        covs, ml = products / (df - sizes), products / (n - sizes)
        misfit = np.einsum("uii->u", np.linalg.solve(ml, df * each + steps.mT @ steps))
        return Refits(
            np.where(settled, _status.OK, _status.UNSETTLED).astype(np.uint8),
            steps.reshape(len(units), -1),
            np.einsum("uij,uab->uiajb", inverses, covs).reshape(len(units), width * q, -1),
            np.maximum(n * np.linalg.slogdet(ml * n / df)[1] + misfit - n * q, 0),
            n / 2 * ((covs - each) ** 2).sum(axis=(1, 2)),
            np.vecdot(layout.within @ covs, layout.within) / layout.cov.diagonal(),
        )
