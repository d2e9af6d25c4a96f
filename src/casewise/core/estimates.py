"""A model hands these records to the diagnostics: a fit's scale, its estimates, and its refits."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from casewise._runtime import Job
from casewise._stored import Stored
from casewise._types import Bytes, Floats
from casewise.core.basis import Coordinates, in_coordinates

KNOWN_SCALE_DF = 10**12  # a known scale is the limit of one estimated ever better
METRIC_SLACK = 0.01  # an angle, wide enough for a parameter that is a curved function of others


@dataclass(frozen=True, eq=False)
class Scale(Stored, tag="scale"):
    """The dispersion is the residual sum of squares over `divisor`."""

    rows: int
    rank: int
    unbiased: bool  # whether an estimated dispersion divides by `df`, and not by `rows`
    known: float | None = None  # the divisor, where the dispersion is not estimated
    absorbed: int = 0  # parameters that cost degrees of freedom, but are no coefficients
    responses: int = 1  # how many share the design, and so have an equal part of the rank

    @property
    def df(self) -> int:
        return self.rows - self.rank // self.responses - self.absorbed

    @property
    def count(self) -> int:
        """The divisor that estimates the dispersion."""
        return self.df if self.unbiased else self.rows

    @property
    def divisor(self) -> float:
        return self.count if self.known is None else self.known

    def without(self, rows: int, rank: int) -> "Scale":
        return replace(self, rows=self.rows - rows, rank=rank)


@dataclass(frozen=True, eq=False)
class Estimates(Stored, tag="estimates"):
    """The estimates are a fit without its rows, and suffice to test units that are added to it."""

    coordinates: Coordinates
    scale: Scale
    converged: bool
    metric_root: Floats | None
    # An added unit's cd is divisor * sum(w * z**2) / chi2(df), if the model is Gaussian. The z are
    # independent standard normals, and the weights w come from the unit's information.
    df: int
    divisor: float
    clusters: int = 0  # how many there were, if a variance between them was estimated
    variances: object = None  # only the model that made them reads them, and it states their type
    metric_slack = METRIC_SLACK

    @property
    def df_between(self) -> float:
        """The degrees of freedom of a variance between clusters, or infinity if there is none."""
        return self.clusters - min(self.scale.rank, self.clusters // 2) or np.inf

    def null_scale(self, of_rows: bool) -> tuple[int, float]:
        """Return the degrees of freedom and the divisor of an added row's or cluster's law."""
        df = self.df if of_rows else int(min(self.df, self.df_between))
        return df, self.divisor * df / self.df

    # The methods below are for a fit to some of a model's rows. Its coordinates map to that model's
    # orthonormal design Q and scaled residual e, and not to the original X and y.

    @property
    def change(self) -> Floats:
        """The fitted values differ from those of the whole model by Q @ change."""
        lower = self.coordinates.lower
        return np.asarray(linalg.solve_triangular(lower[:-1, :-1].T, lower[-1, :-1]))

    def rotate_rows(self, rows: Floats, resid_norm: float, job: Job) -> Floats:
        """Put a linear model's rows [Q e] into these coordinates, in place.

        `resid_norm` is the norm of that model's residuals, by which e was scaled.
        """
        lower = self.coordinates.lower.copy()
        lower[-1] /= resid_norm
        return in_coordinates(rows, lower, job)


class Retests(NamedTuple):
    """One axis without each of some units, in lengths of a step. NaN leaves a unit to a refit."""

    changes: Floats  # the full fit less this one
    errors: Floats
    dfs: Floats  # those of the robust errors, or else Satterthwaite's


@dataclass(frozen=True, eq=False)
class Refits:
    """The model fitted without each of some units, in the full model's coordinates."""

    status: Bytes
    steps: Floats  # units x rank: the full fit less this one
    cov: Floats  # units x rank x rank, where the full fit has the identity
    likelihood_displacement: Floats
    cd_variance: Floats
    variance_ratios: Floats
