"""The seam between the models and the diagnostics.

A diagnostic asks a model what it can do, and never what it is. The seam keeps four things apart,
which in least squares are one:

- The matrix that a deletion solves with. `coordinates` are those in which it is the identity. A
  unit with score f and information s there moves the fit by the `step` inv(I - s) f, and dfbeta
  is resid_norm * to_coef @ step.
- The metric of cd, which is scale.divisor * |metric_root' step|^2.
- The reported covariance of a step, which is covariance_root covariance_root' / scale.divisor.
- The residual degrees of freedom, `scale.df`, and those of a coefficient's test, `test_df`.

Both roots are None for the identity, which is the fast path. Row numbers count the model's rows,
not the input's.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, Self

import numpy as np
from scipy import linalg

from casewise._errors import InputError
from casewise._grouping import Grouping, Members, members_of
from casewise._runtime import Job
from casewise._stored import Stored
from casewise._text import counted
from casewise._types import Array, Bools, Bytes, Floats, Ints
from casewise.core.basis import Coordinates, in_coordinates, unit_grams
from casewise.core.batches import estimable, held_rows
from casewise.core.capabilities import Capability, Feature
from casewise.core.design import Sample
from casewise.core.extremes import Extent
from casewise.core.linked import LinkedRows
from casewise.core.perturbations import Perturbation

KNOWN_SCALE_DF = 10**12  # a known scale is the limit of one estimated ever better
Lazy = Callable[[], Array]


@dataclass(frozen=True, eq=False)
class Scale(Stored, tag="scale"):
    """The dispersion is the residual sum of squares over `divisor`."""

    rows: int
    rank: int
    unbiased: bool
    known: float | None = None  # the divisor, where the dispersion is not estimated
    absorbed: int = 0  # parameters that cost degrees of freedom, but are no coefficients

    @property
    def df(self) -> int:
        return self.rows - self.rank - self.absorbed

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
class Refits:
    """For each unit, the model fitted without it, in the full model's coordinates."""

    status: Bytes
    steps: Floats  # units x rank: the full fit less this one
    cov: Floats  # units x rank x rank, where the full fit has the identity
    likelihood_displacement: Floats
    cd_variance: Floats
    variance_ratios: Floats


class Refitter(Protocol):
    def refit_cost(self, sizes: Ints) -> Floats: ...

    def refit(self, units: Members, job: Job) -> Refits: ...


class ExactSteps(NamedTuple):
    """For each unit. Its information may be indefinite, and is then not its score's covariance."""

    scores: Floats
    information: Floats
    score_cov: Floats
    rest: Floats  # the other rows' residual sum of squares is [step, 1]' rest [step, 1]
    lost: Ints | None  # as in `rows_and_losses`


class BaseModel(Stored):
    """What a `Fit` holds: the small parts of a fitted model, wherever its rows are."""

    if TYPE_CHECKING:  # each may be a field, a class attribute or a property

        @property
        def capabilities(self) -> Capability: ...

        @property
        def coordinates(self) -> Coordinates: ...

        @property
        def scale(self) -> Scale: ...

        @property
        def converged(self) -> bool: ...

    def can(self, capability: Capability) -> bool:
        return capability in self.capabilities

    def require(self, feature: Feature) -> None:
        if not feature.is_open(self.capabilities):
            raise InputError(self.refusal(feature))

    def refusal(self, feature: Feature) -> str:
        return feature.refusal

    @property
    def metric_root(self) -> Floats | None:
        """rank x k, with independent columns."""
        return None

    @property
    def covariance_root(self) -> Floats | None:
        """rank x k, for any k."""
        return None

    @property
    def n_obs(self) -> int:
        return self.scale.rows

    @property
    def has_clusters(self) -> bool:
        raise NotImplementedError

    @property
    def extent(self) -> Extent | None:
        """How far the ordinary values of each input reach, if the fit measured that."""
        return None

    @property
    def test_df(self) -> float:
        return np.inf if self.has_clusters or self.scale.known else self.scale.df

    @property
    def cluster_name(self) -> str:
        """If it has clusters."""
        raise NotImplementedError

    def describe(self) -> str:
        """Its rows, in a line of a summary."""
        raise NotImplementedError

    # SATTERTHWAITE

    def satterthwaite_df(self, job: Job) -> Floats:
        """Of each coefficient's t test."""
        raise NotImplementedError

    # BATCHES

    def without_rows(self) -> "Estimates":
        """What a batch is added to."""
        raise NotImplementedError

    def holding(self, batch: Any, job: Job) -> "Model":
        """Further rows alone, at these estimates and in these coordinates.

        The `batch` is what the fit's `BatchReader` gives: for most models, a `Design`. Its clusters
        are new ones. A row that has no fitted value is left out, with a status.
        """
        raise NotImplementedError

    @property
    def mean_kurtosis(self) -> float:
        """The rows' mean excess, if an `EXPONENTIAL_FAMILY` model estimates its dispersion."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Estimates(Stored, tag="estimates"):
    """A fit without its rows: all that other units need to be tested against it, as additions."""

    coordinates: Coordinates
    scale: Scale
    converged: bool
    metric_root: Floats | None
    # An added unit's cd is divisor * sum(w * z**2) / chi2(df), if the model is Gaussian.
    df: int
    divisor: float
    clusters: int = 0  # how many there were, if a variance between them was estimated
    variances: Any = None  # in the model's own form

    @property
    def df_between(self) -> float:
        """A variance between clusters has only the degrees of freedom that they give it."""
        return self.clusters - min(self.scale.rank, self.clusters // 2) or np.inf

    def null_scale(self, of_rows: bool) -> tuple[int, float]:
        df = self.df if of_rows else int(min(self.df, self.df_between))
        return df, self.divisor * df / self.df

    # The rest is for a fit to some of a model's rows, whose coordinates start from that model's.

    @property
    def change(self) -> Floats:
        """The fit has moved by Q @ change."""
        lower = self.coordinates.lower
        return np.asarray(linalg.solve_triangular(lower[:-1, :-1].T, lower[-1, :-1]))

    def turned(self, rows: Floats, resid_norm: float, job: Job) -> Floats:
        """In place: rows [Q e] of a linear model with that norm, in these coordinates."""
        lower = self.coordinates.lower.copy()
        lower[-1] /= resid_norm
        return in_coordinates(rows, lower, job)


class Model(BaseModel):
    """A fitted model with its rows. It gives the methods under each capability that it declares."""

    if TYPE_CHECKING:

        @property
        def sample(self) -> Sample: ...

        @property
        def clusters(self) -> Grouping | None:
            """The model's own units, if they are not its rows."""

        @property
        def variance_names(self) -> tuple[str, ...]: ...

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
        """Of the clusters that keep a row, in order. A model that has them spares the sorting."""
        assert self.clusters is not None
        codes = self.sample.used(self.clusters.codes)
        return members_of(codes, len(self.clusters.labels), self.sample.positions)[0]

    def describe(self) -> str:
        if self.clusters is None:
            return self.sample.describe()
        return in_clusters(self.sample.describe(), len(self.cluster_members), self.clusters.name)

    def separates(self, units: Members) -> bool:
        """Whether these disjoint units' scores and information add, as they share nothing."""
        raise NotImplementedError

    def independent(self, units: Members) -> bool:
        """Whether their responses are independent of each other and of the other rows'."""
        return self.separates(units)

    def as_coefficients(self, units: Members, job: Job) -> "Model | None":
        """A model that separates these units, as what they share follows its coefficients."""
        return None

    def shared_effects(self, units: Members) -> int:
        """How many coefficients that would add."""
        return 0

    def finest_levels(self) -> Ints | None:
        """Each row's level of the absorbed factor that has most, counting from 0."""
        return None

    def inseparable(self, noun: str) -> str:
        """The refusal where there is none."""
        return (
            f"These {noun}s are correlated with each other, or with other rows,"
            " so their joint influence is not a sum of parts, which this needs. Use whole"
            " clusters, or give the sets to deletion(fit, subsets=...)."
        )

    def own_columns(self, units: Callable[[], Members], job: Job) -> dict[str, Lazy]:
        """Further columns of `deletion`."""
        return {}

    def small_sample_counts(self, clusters: Members | None) -> tuple[int, int, int]:
        """The rows, clusters and parameters in a robust covariance's correction."""
        scale = self.scale
        return scale.rows, len(clusters) if clusters else scale.rows, scale.rows - scale.df

    def unit_scores(self, units: Members, job: Job) -> tuple[Floats, Floats]:
        """Each unit's score and information, given all other rows. Whitened rows give them."""
        grams = unit_grams(*self.unit_rows(units, job), units.offsets, job)
        return grams[:, -1, :-1], grams[:, :-1, :-1]

    def linked_rows(self, rows: Ints, job: Job) -> LinkedRows | None:
        """Return these rows without the fit's weights, or None if the model has no link."""
        return None

    def step_terms(self, units: Members, job: Job) -> tuple[Floats, Floats]:
        """The score and information that give each unit's step."""
        if self.can(Capability.OWN_STEPS):
            return self.exact_steps(units, job)[:2]
        return self.unit_scores(units, job)

    # OWN_STEPS

    def exact_steps(self, units: Members, job: Job) -> ExactSteps:
        raise NotImplementedError

    # WHITENED_ROWS

    def unit_rows(self, units: Members, job: Job) -> tuple[Floats, Ints]:
        """A matrix and, for each of `units.rows`, its row in it.

        A unit's rows [Q e] there give its score Q'e and information Q'Q, given all other rows.
        """
        raise NotImplementedError

    def rows_and_losses(self, units: Members, job: Job) -> tuple[Floats, Ints, Ints | None]:
        """With the rank that each unit takes from `scale.absorbed`, if any can."""
        return *self.unit_rows(units, job), None

    def score_rows(self, units: Members, job: Job) -> tuple[Floats, Ints]:
        """As `unit_rows`, for independent units, with nothing estimated again without them."""
        return self.unit_rows(units, job)

    def hat_values(self, job: Job) -> Floats:
        """Of independent rows, in the whole model."""
        every = np.arange(self.n_obs + 1)
        rows, index = self.score_rows(Members(every[:-1], every), job)
        return np.asarray(np.einsum("ij,ij->i", rows[:, :-1], rows[:, :-1])[index])

    def other_rows(self, members: Ints, directions: Floats, job: Job) -> Floats:
        """The whitened [Q e] @ directions of the data without one unit."""
        raise NotImplementedError

    # GAUSSIAN

    def null_scale(self, largest: int) -> tuple[int, float]:
        """The df and the divisor of the exact law that fits units of up to so many rows."""
        return self.scale.df, self.scale.divisor

    # REFIT. With EXACT_STEP, the first alone.

    def without(self, members: Ints, directions: Floats, job: Job) -> "Model | None":
        """The model fitted afresh to the other rows, with Q @ directions as its design.

        None if they are too few. Its coefficients keep their meaning.
        """
        raise NotImplementedError

    def effects_cost(self) -> float:
        """Rough nanoseconds that `without` spends on effects, beyond its passes over the rows."""
        return 0.0

    def simulated(self, rng: np.random.Generator, job: Job) -> "Model | None":
        """The model fitted afresh to a response drawn from it."""
        raise NotImplementedError

    def compare(self, refit: Self, step: Floats, job: Job) -> tuple[float, float, Floats]:
        """A refit's likelihood displacement, cd_variance and variance ratios."""
        raise NotImplementedError

    # WARM_REFITS: a faster way than `without` for many units.

    def refit_cost(self, sizes: Ints) -> Floats:
        """Rough nanoseconds for each unit."""
        raise NotImplementedError

    def refit(self, units: Members, job: Job) -> Refits:
        """Refit without each unit, starting from the full fit."""
        raise NotImplementedError

    def refitter(self, count: int, job: Job) -> Refitter:
        """Those two methods, after any preparation that so many refits would repay."""
        return self

    # TRIMMING

    def trimmed(self, members: Ints, job: Job) -> "Model | None":
        """The model fitted afresh to the other rows, which must determine every coefficient."""
        return self.without(members, np.eye(self.scale.rank), job)

    def estimates(self) -> Estimates:
        law = self.null_scale(1)
        return Estimates(self.coordinates, self.scale, self.converged, self.metric_root, *law)

    def without_rows(self) -> Estimates:
        return self.estimates()

    def held_at(self, estimates: Estimates, rows: Ints, job: Job) -> "Model":
        """These ascending rows alone, at the estimates of a `trimmed` fit, in its coordinates."""
        raise NotImplementedError

    def given(self, known: Bools, job: Job) -> "Model":
        """Units of the other rows are then taken given the `known` rows alone.

        Only a model that does not always separate its units has anything to do.
        """
        return self

    def anchors_among(self, units: Members) -> Ints:
        """Of units to leave out, the first that has each effect which they alone share."""
        return np.zeros(0, np.intp)

    def marginal_residuals(self) -> Floats | None:
        """Rows x any columns, not whitened, where an estimated covariance could hide an outlier."""
        return None

    def linear_predictor(self) -> Floats | None:
        """Of each row, up to a constant. A screen looks for a spread that changes with it."""
        return None

    def residual_steps(self) -> Floats:
        """Between the rows' possible Pearson residuals. Zero where the response is continuous."""
        return np.zeros(1)

    # VARIANCE_SCORES

    def variance_scores(self, units: Members, job: Job) -> tuple[Floats, Floats] | None:
        """Each unit's score and expected information for the variances, whose total is I.

        None if the model estimates no variance.
        """
        return None

    # SIMULATE_UNITS

    def draw_scores(
        self,
        units: Members,
        new: bool,
        ratios: Floats,
        axes: Floats,
        streams: Ints,
        seed: int,
        out: Floats,
        job: Job,
    ) -> None:
        """out[u, j] = axes[u, j] @ score, for scores on simulated responses, with variance s.

        `new` units are taken as new clusters. An estimated dispersion is multiplied by their
        `ratios`, which changes the shape of the law but not that variance.
        """
        raise NotImplementedError

    def in_draw_order(self, units: Members, job: Job) -> "tuple[Model, Members]":
        """Return arguments with which `draw_scores` draws alike, however the rows were sorted."""
        if len(units.rows) == len(units) or (rows := self.linked_rows(units.rows, job)) is None:
            return self, units
        return self, Members(units.rows[rows.order_within(units.owners)], units.offsets)

    @property
    def estimates_shape(self) -> bool:
        """Whether the response's law has an estimated shape, which the `ratios` then divide."""
        return False

    def shapes_without(self, units: Members, job: Job) -> Floats:
        """If so, for each unit, the shape over that of the other rows."""
        raise NotImplementedError

    # SIMULATE_SAMPLES

    def simulate_scores(self, rng: np.random.Generator) -> Floats:
        """Every row's score on one simulated sample."""
        raise NotImplementedError

    # NEW_CLUSTERS

    def new_cluster_information(self, sets: Members, job: Job) -> Floats:
        """Of sets of rows, with repeats, each taken as a new cluster."""
        raise NotImplementedError

    # EXPONENTIAL_FAMILY: independent rows, for which much has a closed form.

    def deviance_residuals(self) -> Floats:
        raise NotImplementedError

    def total_deviance(self) -> float:
        raise NotImplementedError

    def excess_kurtosis(self, rows: Ints | slice) -> Floats:
        raise NotImplementedError

    def residual_variances(self) -> Floats | None:
        """Of the rows' Pearson residuals, where a weight does not divide a variance. None for 1."""
        return None

    def row_tails(self, rows: Ints, odds: Floats, ratios: Floats) -> Floats:
        """The chance of a residual as large as each row's, whose leverage has these odds."""
        raise NotImplementedError

    # RISK_SETS, with `score_rows`: each row's score residual, along which lies all its leverage.

    def risk_shares(self) -> Floats:
        """Each row's share of the risk sets that it is in."""
        raise NotImplementedError

    def event_counts(self, units: Members) -> tuple[Floats, Floats]:
        """Each unit's events, and those expected of it in its time at risk."""
        raise NotImplementedError

    def to_first_order(self, units: Members, job: Job) -> "Model":
        """A model whose scores for these units are on the footing of its `draw_scores`."""
        raise NotImplementedError

    # HETEROGENEITY

    def variance_changes(self, units: Members, added: bool, job: Job) -> tuple[Floats, Floats]:
        """Each unit's variance by the other rows, over that by the fit; and that one's df."""
        raise NotImplementedError

    def refit_columns(self, units: Members, job: Job) -> tuple[dict[str, Lazy], Lazy]:
        """Further columns of a `deletion` by refits, and each refit's residual mean square."""
        raise NotImplementedError

    # PERTURBATIONS

    @property
    def schemes(self) -> tuple[str, ...]:
        raise NotImplementedError

    def perturbation(self, scheme: str, by_sd: bool, job: Job) -> "tuple[Model, Perturbation]":
        """With the model that it is of: a REML fit gives way to the ML one."""
        raise NotImplementedError

    # RESTRICTIONS

    def of_restrictions(self) -> "Model":
        """The same fit, with its restrictions for rows."""
        raise NotImplementedError


class IndependentRows(Model):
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

    def held_at(self, estimates: Estimates, rows: Ints, job: Job) -> Model:
        return replace(  # type: ignore[type-var]
            self,
            rows=estimates.turned(self.rows[rows], self.coordinates.resid_norm, job),
            sample=self.sample.only(rows),
            coordinates=estimates.coordinates,
            scale=estimates.scale,
        )

    def holding(self, batch: Any, job: Job) -> Model:
        design = estimable(batch, self.coordinates)
        rows = held_rows(design, self.coordinates, job)
        return replace(self, rows=rows, sample=design.sample)  # type: ignore[type-var]


def in_clusters(rows: str, count: int, name: str) -> str:
    return f"{rows} in {counted(count, 'cluster')}" + f" ({name})" * (name != "groups")
