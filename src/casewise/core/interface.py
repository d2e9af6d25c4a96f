"""The seam between the models and the diagnostics.

A diagnostic never asks what a model is. The model hands it objects: a deletion operator, a null law
and perhaps a refitter. Its `capabilities` say only which features its user may ask for.

The seam keeps four things apart, which in least squares are one:

- The matrix that a deletion solves with. `coordinates` are those in which it is the identity. A
  unit moves the fit by a `step` there, and dfbeta is resid_norm * to_coef @ step.
- The metric of cd, which is scale.divisor * |metric_root' step|^2.
- The reported covariance of a step, which is covariance_root covariance_root' / scale.divisor.
- The residual degrees of freedom, `scale.df`, and those of a coefficient's test, `test_df`.

Both roots are None for the identity, which is the fast path. Row numbers count the model's rows,
not the input's.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, Self

import numpy as np

from casewise._errors import InputError
from casewise._grouping import Grouping, Members, members_of
from casewise._runtime import Job
from casewise._stored import Stored
from casewise._text import counted
from casewise._types import Array, Bools, Bytes, Floats, Ints
from casewise.core.basis import Coordinates
from casewise.core.batches import estimable, held_rows
from casewise.core.canonical import CanonicalRows
from casewise.core.capabilities import Capability, Feature
from casewise.core.design import Sample
from casewise.core.estimates import METRIC_SLACK, Estimates, Refits, Retests, Scale
from casewise.core.extremes import Extent
from casewise.core.linked import LinkedRows
from casewise.core.meat import Meat
from casewise.core.operators import DeletionOperator, RowOperator, terms_of_rows
from casewise.core.perturbations import Perturbation
from casewise.core.predictors import Predictor
from casewise.core.reruns import Rerunner
from casewise.core.risk_rows import RiskRows
from casewise.core.triangles import invert_lower, triangle

if TYPE_CHECKING:
    from casewise.core.vcov import Vcov
    from casewise.influence.nulls.law import NullLaw

Lazy = Callable[[], Array]
RUNNING_OFF = 1e3  # so many times its usual error marks a coefficient as infinite


class Refitter(Protocol):
    """Refits a model without each of many units, starting from the full fit."""

    def refit_cost(self, sizes: Ints) -> Floats:
        """Return the rough nanoseconds that each unit of these sizes will take."""

    def refit(self, units: Members, job: Job) -> Refits:
        """Refit without each unit. One with the status UNSETTLED is left to `fit_without`."""


class AbsorbedEffects(Protocol):
    """The effects that a model fits but does not report, and that its units may share."""

    @property
    def finest_levels(self) -> Ints:
        """Each row's level of the factor that has most, counting from 0."""

    def count_shared(self, units: Members) -> int:
        """Count the effects of the factors that are not nested in these units."""

    def as_coefficients(self, units: Members, job: Job) -> "Model | None":
        """Return a model with those effects as further coefficients, or None if it cannot."""

    def anchors_among(self, units: Members) -> Ints:
        """Find the first of these units that has each effect which they alone share."""

    def small_sample_counts(self, *ways: Members) -> tuple[int, int, int]:
        """Count the rows, the fewest clusters of any way, and the parameters, for a correction."""


class RowResiduals(NamedTuple):
    standardised: Lazy  # each row's Pearson residual over its standard deviation
    odds: Lazy  # h / (1 - h), for the row's leverage h


class FarRows(NamedTuple):
    """Added rows that lie so far from a fit that its null law cannot judge them."""

    rows: Ints
    statistics: Floats  # chi-square with one degree of freedom, if the model is true
    tested: Floats  # the same, but for an absurd row it makes no allowance for the fit's error
    steps: Floats  # how far the row moves the fit, in standard errors
    leverages: Floats
    overflowing: Bools  # whether the model cannot measure or simulate the row by itself

    def take(self, chosen: Ints | Bools) -> "FarRows":
        return FarRows._make(values[chosen] for values in self)


class RefittedUnits(NamedTuple):
    status: Bytes
    estimates: Floats  # units x coefficients
    errors: Floats  # the model's own, whatever the fit's `vcov`
    vcov: str | None


class DeletedUnits(NamedTuple):
    """What `deletion` has found, from which a model may make further columns."""

    members: Callable[[], Members]
    residuals: RowResiduals | None  # if each unit is one independent, whitened row
    refits: Callable[[], RefittedUnits] | None  # if the model was estimated again


class BaseModel(Stored):
    """What a `Fit` holds: the small parts of a fitted model, wherever its rows are."""

    row_noun = "row"  # what a summary calls one of its rows

    if TYPE_CHECKING:  # each may be a field, a class attribute or a property

        @property
        def capabilities(self) -> Capability: ...

        @property
        def coordinates(self) -> Coordinates: ...

        @property
        def scale(self) -> Scale: ...

        @property
        def converged(self) -> bool: ...

        @property
        def null_law(self) -> NullLaw:
            """The law of a unit's one-step distance when nothing is wrong."""

    default_null = "model"  # of `screen`. A model with no law of its own may ask for "robust"

    def can(self, capability: Capability) -> bool:
        return capability in self.capabilities

    def require(self, feature: Feature) -> None:
        if not feature.is_open(self.capabilities):
            raise InputError(self.refusal(feature))

    def refusal(self, feature: Feature) -> str:
        return feature.refusal

    @property
    def metric_root(self) -> Floats | None:
        """A rank x k root of the metric of cd, with independent columns."""
        return None

    @property
    def metric_slack(self) -> float:
        """The angle to which the directions that a singular metric leaves out are known."""
        return METRIC_SLACK

    @property
    def covariance_root(self) -> Floats | None:
        """A rank x k root of the reported covariance, for any k."""
        return None

    @property
    def predictor(self) -> Predictor | None:
        """How a row of the design gives a prediction, or None if the model has no design."""
        return None

    @property
    def rerunner(self) -> Rerunner | None:
        """Return what reruns the estimator, if the model has Capability.RERUNS.

        Such a model has no scores, deletion operator or null law, so diagnostics use reruns.
        """
        return None

    @property
    def error_name(self) -> str:
        """What a summary calls the errors of `covariance_root`."""
        return "the model's own errors"

    @property
    def n_obs(self) -> int:
        return self.scale.rows

    @property
    def step_length(self) -> float:
        """What a step of 1 stands for in the model's own errors.

        A known dispersion still gives errors in a perfect fit, whose divisor is then 1.
        """
        return self.coordinates.resid_norm or float(self.scale.known is not None)

    @property
    def test_df(self) -> float:
        return np.inf if self.has_clusters or self.scale.known else self.scale.df

    @property
    @abstractmethod
    def has_clusters(self) -> bool: ...

    @property
    @abstractmethod
    def cluster_name(self) -> str: ...

    @property
    @abstractmethod
    def extent(self) -> Extent | None:
        """How far the ordinary values of each input reach, if the fit measured that."""

    @abstractmethod
    def describe(self) -> str:
        """Describe the model's rows, in one line of a summary."""

    @abstractmethod
    def as_estimates(self) -> Estimates:
        """Return the fit without its rows."""

    def observed_root(self, job: Job) -> Floats:
        """Return a `covariance_root` from the observed information of all the parameters."""
        raise InputError("errors='observed' is for mixed models. Leave it out.")

    def conditional_root(self, job: Job) -> Floats | None:
        """Return the `covariance_root` of the linear model at a mixed model's predicted effects."""
        return self.covariance_root

    @property
    def coefficient_dfs(self) -> Floats:
        """The degrees of freedom of each coefficient's test, if the model was given those."""
        raise NotImplementedError

    # Capability.SATTERTHWAITE

    def satterthwaite_df(self, job: Job) -> Floats:
        """Return the degrees of freedom of each coefficient's t test."""
        raise NotImplementedError

    # Capability.BATCHES

    def evaluate_batch(self, batch: Any, job: Job) -> "Model":
        """Return a model of further rows alone, at these estimates and in these coordinates.

        The `batch` is what the fit's `BatchReader` gives: for most models, a `Design`. Its clusters
        are new ones. A row that has no fitted value is left out, with a status.
        """
        raise NotImplementedError


class Model(BaseModel):
    """A fitted model with its rows. It gives the methods under each capability that it declares."""

    separated = False  # whether a coefficient is on its way to infinity

    if TYPE_CHECKING:

        @property
        def sample(self) -> Sample: ...

        @property
        def clusters(self) -> Grouping | None:
            """The model's own units, if they are not its rows."""

        @property
        def variance_names(self) -> tuple[str, ...]: ...

    @property
    def operator(self) -> DeletionOperator:
        return DeletionOperator(self)

    @property
    def whitened(self) -> "WhitenedModel | None":
        """This model, if its units are rows of an orthonormal [Q e]."""
        return None

    @property
    def absorbed_effects(self) -> AbsorbedEffects | None:
        return None

    def separating(self, units: Members, job: Job) -> "Model | None":
        """Return a model that separates these units: this one, or one with more coefficients."""
        if self.separates(units):
            return self
        effects = self.absorbed_effects
        return None if effects is None else effects.as_coefficients(units, job)

    def narrowed_to(self, weights: Floats) -> tuple["Model", Floats]:
        """Return the simplest model that estimates and tests this sum of the coefficients alike.

        The sum's weights in that model come with it.
        """
        return self, weights

    def axis_names(self, names: Sequence[str]) -> list[str]:
        """Name each of the model's coordinates by the coefficient that it brings in."""
        return [names[column] for column in self.coordinates.kept]

    def refitter(self, count: int, job: Job) -> Refitter | None:
        """Prepare for about so many refits, or return None if `fit_without` is the only way."""
        return None

    def robust_refitter(self, meat: Meat | None, count: int) -> Refitter | None:
        """Return a refitter whose `cov` is the sandwich with this meat, or else that of the rows.

        It has no small-sample factor. The result is None if `fit_without` is the only way.
        """
        return None

    def retests(
        self, units: Members, axis: Floats, vcov: "Vcov | None", job: Job
    ) -> Retests | None:
        """Test one axis without each unit, or return None if that is no faster than refits."""
        return None

    @abstractmethod
    def unit_scores(self, units: Members, job: Job) -> tuple[Floats, Floats]:
        """Return each unit's score and information, given all the other rows."""

    def spanned_rows(self, rows: Ints, job: Job) -> tuple[Floats, Floats] | None:
        """Return each row's few orthonormal axes, and its k rows [Q e] along them.

        The axes span every score that the row could have. None means that they would not be few.
        """
        return None

    @abstractmethod
    def separates(self, units: Members) -> bool:
        """Tell whether these disjoint units' scores and information add, as they share nothing."""

    def independent(self, units: Members) -> bool:
        """Tell whether these units' responses are independent of each other and of other rows'."""
        return self.separates(units)

    def inseparable(self, noun: str) -> str:
        """Word the refusal of a search among units that the model does not separate."""
        return (
            f"These {noun}s are correlated with each other, or with other rows,"
            " so their joint influence is not a sum of parts, which this needs. Use whole"
            " clusters, or give the sets to deletion(fit, subsets=...)."
        )

    @property
    def n_obs(self) -> int:
        return len(self.sample.positions)

    @property
    def has_clusters(self) -> bool:
        return self.clusters is not None

    @property
    def extent(self) -> Extent | None:
        return None if self.sample.remote is None else self.sample.remote.extent

    @property
    def cluster_name(self) -> str:
        assert self.clusters is not None
        return self.clusters.name

    @property
    def groupings(self) -> tuple[Grouping, ...]:
        """The factors that `by` can name, whether or not they are columns of the data."""
        return () if self.clusters is None else (self.clusters,)

    @property
    def cluster_members(self) -> Members:
        """The rows of each cluster that keeps any, in order."""
        assert self.clusters is not None
        codes = self.sample.used(self.clusters.codes)
        return members_of(codes, len(self.clusters.labels), self.sample.positions)[0]

    def describe(self) -> str:
        if self.clusters is None:
            return self.sample.describe()
        return in_clusters(self.sample.describe(), len(self.cluster_members), self.clusters.name)

    def as_estimates(self) -> Estimates:
        law = self.null_scale(1)
        return Estimates(self.coordinates, self.scale, self.converged, self.metric_root, *law)

    def null_scale(self, largest: int) -> tuple[int, float]:
        """Return the df and the divisor of the normal law for units of up to so many rows."""
        return self.scale.df, self.scale.divisor

    def extra_columns(self, deleted: DeletedUnits, job: Job) -> dict[str, Lazy]:
        """Return the columns of `deletion` that only this model has, or defines in its own way."""
        return {}

    def linear_predictor(self) -> Floats | None:
        """Return each row's fitted value up to a constant, with which its spread might change."""
        return None

    def design_rows(self) -> tuple[Floats, Floats | None] | None:
        """Return the design in these coordinates, and any factors that undo its rows' weights.

        The result is None if the model's rows no longer give the design.
        """
        return None

    def linked_rows(self, rows: Ints, job: Job) -> LinkedRows | None:
        """Return these rows without the fit's weights, or None if the model has no link."""
        return None

    @cached_property
    def usual_root(self) -> Floats | None:
        """This matrix maps a contrast to a vector as long as its error in least squares."""
        if (rows := self.linked_rows(np.arange(self.n_obs), Job(1))) is None:
            return None
        return np.asarray(invert_lower(triangle(rows.design).T) / np.sqrt(np.mean(rows.prior)))

    def runaways(self, contrasts: Floats) -> Floats:
        """Divide each contrast's error by the one that least squares would have on this design."""
        if (root := self.usual_root) is None:
            return np.zeros(contrasts.shape[1])
        own, usual = (np.linalg.norm(each, axis=0) for each in (contrasts, root @ contrasts))
        return np.asarray(own / np.maximum(usual, 1e-300))

    def has_infinite(self, contrasts: Floats) -> bool:
        """Tell whether any contrast, in the model's coordinates, is known to be infinite."""
        return self.separated and bool((self.runaways(contrasts) >= RUNNING_OFF).any())

    def far_rows(self) -> FarRows | None:
        """Return any added rows that are far from the fit, if the model has no `linked_rows`."""
        return None

    def canonical_rows(self) -> CanonicalRows | None:
        """Return the rows, if the model is a logistic or Poisson regression and no more."""
        return None

    def risk_rows(self) -> RiskRows | None:
        """Return the rows, if the model's likelihood is Cox's partial one and no more."""
        return None

    def marginal_residuals(self) -> Floats | None:
        """Return residuals that are not whitened, if an estimated covariance could hide one."""
        return None

    def residual_steps(self) -> Floats:
        """Return the gaps between each row's possible Pearson residuals: 0 if it is continuous."""
        return np.zeros(1)

    # Capability.REFIT. A model with EXACT_STEP needs only the first method.

    def fit_without(self, members: Ints, directions: Floats, job: Job) -> "Model | None":
        """Fit the other rows afresh, with Q @ directions as the design.

        Returns None if they are too few. The coefficients keep their meaning.
        """
        raise NotImplementedError

    def fit_simulated(self, rng: np.random.Generator, job: Job) -> "Model | None":
        """Draw a response from the model, and fit that afresh."""
        raise NotImplementedError

    def compare(self, refit: Self, step: Floats, job: Job) -> tuple[float, float, Floats]:
        """Return a refit's likelihood displacement, its cd_variance and its variance ratios."""
        raise NotImplementedError

    def effects_cost(self) -> float:
        """Return the rough nanoseconds that `fit_without` spends on effects, beyond the rows."""
        return 0.0

    # Capability.TRIMMING

    def trimmed(self, members: Ints, job: Job) -> "Model | None":
        """Fit the other rows for a robust screen. They must determine every coefficient.

        An infinite coefficient counts as a failure, unless the whole sample has one too.
        """
        refit = self.fit_without(members, np.eye(self.scale.rank), job)
        if refit is not None and refit.separated and not self.separated:
            return replace(refit, converged=False)  # type: ignore[type-var]
        return refit

    def evaluate_at(self, estimates: Estimates, rows: Ints, job: Job) -> "Model":
        """Return a model of these ascending rows alone, at the estimates of a `trimmed` fit."""
        raise NotImplementedError

    def given(self, known: Bools, job: Job) -> "Model":
        """Return a model that takes each unit of the other rows given the `known` rows alone.

        Only a model that does not always separate its units has anything to do.
        """
        return self

    # Capability.VARIANCE_SCORES

    def variance_scores(self, units: Members, job: Job) -> tuple[Floats, Floats] | None:
        """Return each unit's score and expected information for the variances, whose total is I.

        Returns None if the model estimates no variance.
        """
        return None

    # Capability.PERTURBATIONS

    @property
    def schemes(self) -> tuple[str, ...]:
        return ("weights",)

    def perturbation(self, scheme: str, by_sd: bool, job: Job) -> "tuple[Model, Perturbation]":
        """Return a perturbation and the model that it is of: a REML fit gives way to the ML one."""
        raise NotImplementedError

    # Capability.RESTRICTIONS

    def of_restrictions(self) -> "Model":
        """Return the same fit, with its restrictions for rows."""
        raise NotImplementedError


class WhitenedModel(Model):
    """A model whose units are rows of an orthonormal [Q e], which the fast kernels take."""

    @property
    def operator(self) -> RowOperator:
        return RowOperator(self)

    @property
    def whitened(self) -> Self:
        return self

    @abstractmethod
    def unit_rows(self, units: Members, job: Job) -> tuple[Floats, Ints]:
        """Return a matrix, and the place in it of each of `units.rows`.

        A unit's rows [Q e] there give its score Q'e and information Q'Q, given all other rows.
        """

    @abstractmethod
    def other_rows(self, members: Ints, directions: Floats, job: Job) -> Floats:
        """Return the whitened [Q e] @ directions of the data without one unit."""

    def unit_scores(self, units: Members, job: Job) -> tuple[Floats, Floats]:
        return terms_of_rows(*self.unit_rows(units, job), units, job)


class IndependentRows(WhitenedModel):
    """A model that is the orthonormal `rows` [Q e], each independent of the others."""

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

    def evaluate_at(self, estimates: Estimates, rows: Ints, job: Job) -> Model:
        return replace(  # type: ignore[type-var]
            self,
            rows=estimates.rotate_rows(self.rows[rows], self.coordinates.resid_norm, job),
            sample=self.sample.only(rows),
            coordinates=estimates.coordinates,
            scale=estimates.scale,
        )

    def evaluate_batch(self, batch: Any, job: Job) -> Model:
        design = estimable(batch, self.coordinates)
        rows = held_rows(design, self.coordinates, job)
        return replace(self, rows=rows, sample=design.sample)  # type: ignore[type-var]


def in_clusters(rows: str, count: int, name: str) -> str:
    return f"{rows} in {counted(count, 'cluster')}" + f" ({name})" * (name != "groups")
