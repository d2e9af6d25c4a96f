"""The linear model with independent errors."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from casewise._errors import warn_of
from casewise._grouping import Members
from casewise._runtime import Job
from casewise._stored import Stored
from casewise._text import number
from casewise._types import Floats, Ints
from casewise.models.base import Fit, checked_scale, covariance, gaussian_loglik
from casewise.models.basis import Coordinates, orthonormal_rest, orthonormalise
from casewise.models.design import Design, Sample, prepare
from casewise.models.protocol import Scale


class SeparateRows(Stored):
    """What is common to the models whose rows are independent."""

    clusters = None

    if TYPE_CHECKING:

        @property
        def rows(self) -> Floats: ...

    def unit_rows(self, units: Members, job: Job) -> tuple[Floats, Ints]:
        return self.rows, units.rows

    def other_rows(self, members: Ints, directions: Floats, job: Job) -> Floats:
        return np.delete(self.rows @ directions, members, axis=0)

    def separates(self, units: Members) -> bool:
        return True


@dataclass(frozen=True, eq=False)
class LinearModel(SeparateRows):
    rows: Floats
    sample: Sample
    coordinates: Coordinates
    scale: Scale
    converged = gaussian = exact = True
    variance_names = ("residual",)

    def without(self, members: Ints, directions: Floats, job: Job) -> "LinearModel | None":
        scale = self.scale.without(len(members), directions.shape[1])
        if scale.df < 1:
            return None
        rows, lower = orthonormal_rest(self.rows, members, directions, job)
        coordinates = self.coordinates.refitted(directions, lower)
        return LinearModel(rows, self.sample.without(members), coordinates, scale)

    def variance_scores(self, units: Members, job: Job) -> tuple[Floats, Floats]:
        shares = units.sizes / self.scale.rows
        squares = np.add.reduceat(self.rows[units.rows, -1] ** 2, units.offsets[:-1])
        scores = self.scale.divisor * (squares - shares) / np.sqrt(2 * self.scale.rows)
        return scores[:, None], shares[:, None, None]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LinearFit(Fit):
    """A linear model. Besides the attributes of every `Fit` it has:

    Attributes
    ----------
    residual_variance
        The weighted residual sum of squares over ``n_obs - rank``.
    """

    residual_variance: float

    def _variance_lines(self) -> list[str]:
        return [f"Residual standard deviation {number(self.residual_variance**0.5)}"]


def fit_linear(
    y: ArrayLike,
    X: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    names: Sequence[str] | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> LinearFit:
    """Fit a linear model by least squares.

    Parameters
    ----------
    y, X
        The response, and the n x p design. No intercept is added. A row with a NaN is left out.
    weights
        Row i has variance ``residual_variance / weights[i]``. A weight of 0 leaves it out.
    offset
        A known part of the mean.
    names
        The coefficients' names. The default is X's column names, or x0, x1 and so on.
    threads
        The default is all that OpenMP offers. No result depends on it.
    progress
        Whether to show progress on standard error. The default does on a terminal, after 1 s.

    Examples
    --------
    >>> import casewise as cw
    >>> cw.fit_linear([1, 3, 2, 5], [[1, 0], [1, 1], [1, 2], [1, 3]]).coef.round(2)
    array([1.1, 1.1])
    """
    with Job(threads, progress) as job:
        design = prepare(y, X, weights=weights, offset=offset, names=names, threads=job.threads)
        return estimate_linear(design, job)


def estimate_linear(design: Design, job: Job) -> LinearFit:
    rows, coordinates = orthonormalise(
        design.X, design.response_less_offset(), design.sample.positions, design.root_weights(), job
    )
    scale = checked_scale(design, coordinates, unbiased=True)
    model = LinearModel(rows, design.sample, coordinates, scale)
    notes = coordinates.doubts(design.names)
    warn_of(notes)
    return LinearFit(
        coef=coordinates.coef(),
        cov=covariance(model),
        names=design.names,
        loglik=gaussian_loglik(coordinates.resid_norm, scale.rows, -design.log_weights()),
        converged=True,
        formula=design.formula,
        notes=notes,
        residual_variance=coordinates.resid_norm * coordinates.resid_norm / scale.df,
        _title="Linear model",
        _model=model,
    )
