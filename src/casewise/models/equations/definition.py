"""What the author of a model writes: its estimating equations, one row at a time."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from casewise._errors import listing
from casewise._stored import Stored
from casewise._stored.checks import damaged
from casewise._types import Floats, Ints
from casewise.core.aliases import Aliases
from casewise.core.design import Design
from casewise.core.predictors import Predictor


@dataclass(frozen=True, eq=False)
class EquationRows(Stored, tag="equation rows"):
    """The n rows that a model uses, for k linear predictors."""

    X: Floats  # n x m: the predictors' design matrices side by side, with a shared one given once
    y: Floats  # n, or n x c. It is NaN in a batch's row whose response the fit does not know
    weights: Floats  # each multiplies its row's equations
    offsets: Floats  # n x k
    _shapes: ClassVar = {"X": "n m", "weights": "n", "offsets": "n k"}

    def _restored(self) -> None:
        if len(self.y) != len(self.X):
            raise damaged(EquationRows, "y does not fit the rest")

    def __len__(self) -> int:
        return len(self.y)

    def take(self, rows: Ints | slice) -> "EquationRows":
        return EquationRows(self.X[rows], self.y[rows], self.weights[rows], self.offsets[rows])


def row_weights(design: Design) -> Floats:
    return np.ones(design.rows) if design.weights is None else np.array(design.used(design.weights))


def row_offsets(design: Design, predictors: int) -> Floats:
    """Return the offsets of so many predictors, of which the first has the design's offset."""
    offsets = np.zeros((predictors, design.rows))
    if design.offset is not None:
        offsets[0] = design.used(design.offset)
    return offsets.T


def separate_loadings(matrices: list[slice]) -> Floats:
    """Return the loadings by which each predictor has one of these runs of columns to itself."""
    columns = np.arange(matrices[-1].stop)
    return np.array(
        [np.diag(1.0 * (run.start <= columns) * (columns < run.stop)) for run in matrices]
    )


class RowTerms(NamedTuple):
    """Each row's part in the equations, in terms of its own k linear predictors.

    The arrays may be transposed views. NumPy is much faster along the rows than along k.
    """

    scores: Floats  # n x k
    jacobians: Floats  # n x k x k: minus the derivative of score a by predictor b
    logliks: Floats | None = None  # if the scores are their derivatives; -inf where impossible


@dataclass(frozen=True, eq=False)
class Equations(Stored):
    """A model's estimating equations. Only `terms` has no default.

    Predictor j is offsets[:, j] + X @ loadings[j] @ coef. The fit solves sum(D'u) = penalty @ coef,
    where D is a row's k x p derivative of its predictors, and u is its scores.
    """

    discrete: ClassVar[bool] = False  # whether responses are whole numbers from 0
    logarithmic: ClassVar[bool] = False  # whether predictor 0 is the logarithm of a mean or a time
    multimodal: ClassVar[bool] = False  # whether its likelihood can have several maxima

    @abstractmethod
    def terms(self, eta: Floats, y: Floats) -> RowTerms:
        """Return the terms of rows with these n x k linear predictors."""

    def information(self, rows: EquationRows, coef: Floats, terms: RowTerms) -> Floats | None:
        """Return a positive semi-definite stand-in for each weighted Jacobian, if that is not one.

        It gives the leverage and the null law, and never a deletion's step.
        """
        return None

    def rows(self, design: Design) -> EquationRows:
        """Copy the rows of a fit or a batch. The default has one predictor, with X for design."""
        X, y = np.array(design.used(design.X), order="C"), np.array(design.used(design.y))
        return EquationRows(X, y, row_weights(design), row_offsets(design, 1))

    def names(self, design: Design) -> tuple[str, ...]:
        return design.names

    def loadings(self, columns: int) -> Floats:
        """Return the k x m x p map from the coefficients to each predictor's weights on X."""
        return np.eye(columns)[None]

    def matrices(self, columns: int) -> list[slice]:
        """Split X into its design matrices. A column is aliased only by others of its own."""
        return [slice(0, columns)]

    def score_directions(self, X: Floats, to_design: Floats, k: int) -> Floats:
        """Return vectors that span each row's scores at any response: by default, its k designs."""
        return np.asarray(X @ to_design).reshape(len(X), k, -1)

    def start(self, rows: EquationRows) -> Floats:
        return np.zeros(self.loadings(rows.X.shape[1]).shape[2])

    def describe(self, rows: EquationRows) -> str:
        """Say what a summary adds to the count of these rows, such as "165 events"."""
        return ""

    def separation(self, names: list[str]) -> str:
        """Word the warning that the coefficients with these names are infinite."""
        return (
            f"The responses are separated, so the estimate of {listing(names)} is infinite, and"
            " its standard error means nothing. Merge the rare levels, or leave out that term."
        )

    def predictor(self, aliases: tuple[Aliases | None, ...]) -> Predictor | None:
        """Say how a row of the design gives a prediction. `aliases` are those of `matrices`."""
        return None

    def penalty(self, coefficients: int) -> Floats | None:
        """Return the symmetric matrix of a quadratic penalty, which belongs to no row."""
        return None


class HasNormalResiduals(Equations):
    """Equations whose scores are so skewed that the robust screen goes by residuals instead."""

    @property
    def spread_df(self) -> float:
        """The degrees of freedom of any estimated scale, whose error widens a simulated law."""
        return np.inf

    @abstractmethod
    def squared_residuals(self, rows: EquationRows, coef: Floats) -> tuple[Floats, Floats]:
        """Return the rows' squared normal residuals, and usual information on predictor 0."""


class SimulatedEquations(Equations):
    """The equations of a model that can draw its responses, and so has p-values of its own."""

    response_in_design: ClassVar[bool] = False  # if so, it has its own `with_responses`

    @abstractmethod
    def quantiles(self, coef: Floats, rows: EquationRows, chances: Floats) -> Floats:
        """Return each row's responses at these n x draws values of its distribution function."""

    def with_responses(self, rows: EquationRows, y: Floats) -> EquationRows:
        """Return the same rows with other responses, on which a design may depend."""
        return EquationRows(rows.X, y, rows.weights, rows.offsets)
