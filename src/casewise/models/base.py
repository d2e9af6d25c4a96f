"""What every fit shows its user, and the seam between the models and the diagnostics."""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from casewise._errors import InputError
from casewise._grouping import Grouping, Members
from casewise._runtime import Job
from casewise._stored import Stored
from casewise._text import number, table
from casewise._types import Bytes, Floats, Ints
from casewise.models.basis import Coordinates
from casewise.models.design import Design, Sample


@dataclass(frozen=True, eq=False)
class Scale(Stored):
    """The residual variance is the residual sum of squares over `divisor`."""

    rows: int
    rank: int
    unbiased: bool

    @property
    def df(self) -> int:
        return self.rows - self.rank

    def without(self, rows: int, rank: int) -> "Scale":
        return Scale(self.rows - rows, rank, self.unbiased)

    @property
    def divisor(self) -> int:
        return self.df if self.unbiased else self.rows


@dataclass(frozen=True, eq=False)
class Refits:
    """For each unit, the model fitted without it, in the full model's coordinates."""

    status: Bytes
    steps: Floats  # units x rank: the full fit less this one
    cov: Floats  # units x rank x rank, where the full fit has the identity
    likelihood_displacement: Floats
    cd_variance: Floats
    variance_ratios: Floats


class Refitter(Protocol):
    def cost(self, sizes: Ints) -> Floats:
        """Rough nanoseconds for each unit."""

    def warm(self, units: Members, job: Job) -> Refits:
        """Refit without each unit, starting from the full fit."""

    def cold(self, members: Ints, directions: Floats, job: Job) -> Refits:
        """Refit without one dominant unit from the other rows alone, in the given directions."""


class Model(Protocol):
    """All that the diagnostics know of a model.

    They work in coordinates where the whitened design Q and residual e are orthonormal columns.
    Deleting a unit moves the fit by a `step`: cd is divisor * |step|^2, and dfbeta is
    resid_norm * to_coef @ step. Row numbers count the model's rows, not the input's.
    """

    @property
    def sample(self) -> Sample: ...

    @property
    def clusters(self) -> Grouping | None:
        """The model's own units, if they are not its rows."""

    @property
    def coordinates(self) -> Coordinates: ...

    @property
    def scale(self) -> Scale: ...

    @property
    def converged(self) -> bool: ...

    @property
    def variance_names(self) -> tuple[str, ...]: ...

    def unit_rows(self, units: Members, job: Job) -> tuple[Floats, Ints]:
        """A matrix and, for each of `units.rows`, its row in it.

        A unit's rows [Q e] there give its score Q'e and information Q'Q, given all other rows.
        """

    def other_rows(self, members: Ints, directions: Floats, job: Job) -> Floats:
        """The whitened [Q e] @ directions of the data without one unit."""

    def separates(self, units: Members) -> bool:
        """Whether these disjoint units are independent of each other and of the other rows."""

    def without(self, members: Ints, directions: Floats, job: Job) -> "Model | None":
        """The model fitted afresh to the other rows, with Q @ directions as its design.

        None if they are too few. Its coefficients keep their meaning.
        """

    def variance_scores(self, units: Members, job: Job) -> tuple[Floats, Floats]:
        """Each unit's score and expected information for the variances, whose total is I."""

    def refitter(self) -> Refitter | None:
        """None if only the scale has to be estimated again, so that one step is exact."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Stored):
    """A fitted model. It is immutable and picklable, and holds its own copy of the data.

    Attributes
    ----------
    coef, cov, se
        The coefficients, their covariance and their standard errors; NaN for an aliased column.
    names
        The coefficients' names.
    loglik
        The maximised log-likelihood, restricted in a REML fit.
    converged
        Whether the optimiser reached a maximum.
    n_obs, rank
        The rows used, and the columns that are not aliased.
    formula
        The formula, or None for a fit from arrays.
    notes
        What the fit's `FitWarning` said, if it gave one.
    """

    coef: Floats
    cov: Floats
    names: tuple[str, ...]
    loglik: float
    converged: bool
    formula: str | None
    notes: tuple[str, ...]
    _title: str
    _model: Model = field(repr=False)

    @property
    def se(self) -> Floats:
        # Not from `cov`, whose entries overflow or vanish at half the range.
        coordinates = self._model.coordinates
        lengths = np.hypot.reduce(coordinates.to_coef(), axis=1, initial=0)
        return np.asarray(lengths * (coordinates.resid_norm / np.sqrt(self._model.scale.divisor)))

    @property
    def n_obs(self) -> int:
        return self._model.scale.rows

    @property
    def rank(self) -> int:
        return self._model.scale.rank

    def _heading(self) -> list[str]:
        return [self._title + (f": {self.formula}" if self.formula else ""), self._data_line()]

    def _data_line(self) -> str:
        return self._model.sample.describe()

    def _variance_lines(self) -> list[str]:
        return []

    def __repr__(self) -> str:
        estimates = {
            "": list(self.names),
            "estimate": [number(value, 6) for value in self.coef],
            "se": [number(value) for value in self.se],
        }
        return "\n".join(
            [
                *self._heading(),
                "",
                table(estimates),
                "",
                *self._variance_lines(),
                f"Log-likelihood {self.loglik:.3f}",
                *self.notes,
            ]
        )


def model_of(fit: object) -> Model:
    if not isinstance(fit, Fit):
        raise InputError(
            f"fit is a {type(fit).__name__}. Pass what casewise.fit or another casewise"
            " fitting function returned."
        )
    return fit._model


def checked_scale(design: Design, coordinates: Coordinates, *, unbiased: bool) -> Scale:
    scale = Scale(len(design.sample.positions), coordinates.rank, unbiased)
    if scale.df < 1:
        raise InputError(
            f"Too few rows: {design.sample.describe()} for {len(design.names)} coefficients."
            " Supply more rows than coefficients."
        )
    return scale


def covariance(model: Model) -> Floats:
    root = model.coordinates.to_coef() * model.coordinates.resid_norm
    with np.errstate(over="ignore"):
        return np.asarray(root @ root.T / model.scale.divisor)


def gaussian_loglik(resid_norm: float, divisor: int, log_det: float) -> float:
    """With the residual variance profiled out. Infinite for a perfect fit."""
    if resid_norm == 0:
        return np.inf
    log_variance = 2 * np.log(resid_norm) - np.log(divisor)
    return float(-(log_det + divisor * (1 + np.log(2 * np.pi) + log_variance)) / 2)
