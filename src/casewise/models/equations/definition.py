"""What the author of a model writes: its estimating equations, one row at a time."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from casewise._stored import Stored
from casewise._types import Floats, Ints
from casewise.core.aliases import Aliases
from casewise.core.design import Design
from casewise.core.predictors import Predictor


@dataclass(frozen=True, eq=False)
class EquationRows(Stored, tag="equation rows"):
    """The n rows that a model uses, for k linear predictors."""

    X: Floats  # n x m: the predictors' design matrices side by side, with a shared one given once
    y: Floats  # NaN in a batch's row whose response the fit does not know
    weights: Floats  # each multiplies its row's equations
    offsets: Floats  # n x k
    _shapes: ClassVar = {"X": "n m", "y": "n", "weights": "n", "offsets": "n k"}

    def __len__(self) -> int:
        return len(self.y)

    def take(self, rows: Ints | slice) -> "EquationRows":
        return EquationRows(self.X[rows], self.y[rows], self.weights[rows], self.offsets[rows])


class RowTerms(NamedTuple):
    """Each row's part in the equations, in terms of its own k linear predictors."""

    scores: Floats  # n x k
    jacobians: Floats  # n x k x k: minus the derivative of score a by predictor b
    logliks: Floats | None = None  # if the scores are their derivatives; -inf where impossible


@dataclass(frozen=True, eq=False)
class Equations(Stored):
    """A model's estimating equations. Only `terms` has no default.

    Predictor j is offsets[:, j] + X @ loadings[j] @ coef. The fit solves sum(D'u) = penalty @ coef,
    where D is a row's k x p derivative of its predictors, and u is its scores.
    """

    discrete: ClassVar[bool] = False  # whether responses are whole numbers from 0, and can separate

    @abstractmethod
    def terms(self, eta: Floats, y: Floats) -> RowTerms:
        """Return the terms of rows with these n x k linear predictors."""

    def rows(self, design: Design) -> EquationRows:
        """Copy the rows of a fit or a batch. The default has one predictor, with X for design."""
        ones = np.ones(design.rows)
        weights = ones if design.weights is None else np.array(design.used(design.weights))
        offset = 0 * ones if design.offset is None else np.array(design.used(design.offset))
        X, y = np.array(design.used(design.X), order="C"), np.array(design.used(design.y))
        return EquationRows(X, y, weights, offset[:, None])

    def names(self, design: Design) -> tuple[str, ...]:
        return design.names

    def loadings(self, columns: int) -> Floats:
        """Return the k x m x p map from the coefficients to each predictor's weights on X."""
        return np.eye(columns)[None]

    def matrices(self, columns: int) -> list[slice]:
        """Split X into its design matrices. A column is aliased only by others of its own."""
        return [slice(0, columns)]

    def start(self, rows: EquationRows) -> Floats:
        return np.zeros(self.loadings(rows.X.shape[1]).shape[2])

    def predictor(self, aliases: tuple[Aliases | None, ...]) -> Predictor | None:
        """Say how a row of the design gives a prediction. `aliases` are those of `matrices`."""
        return None

    def penalty(self, coefficients: int) -> Floats | None:
        """Return the symmetric matrix of a quadratic penalty, which belongs to no row."""
        return None


class SimulatedEquations(Equations):
    """The equations of a model that can draw its responses, and so has p-values of its own."""

    @abstractmethod
    def quantiles(self, coef: Floats, rows: EquationRows, chances: Floats) -> Floats:
        """Return each row's responses at these n x draws values of its distribution function."""

    def with_responses(self, rows: EquationRows, y: Floats) -> EquationRows:
        """Return the same rows with other responses, on which a design may depend."""
        return EquationRows(rows.X, y, rows.weights, rows.offsets)
