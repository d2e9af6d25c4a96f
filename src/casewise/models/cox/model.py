"""What the diagnostics ask of a Cox model."""

from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy import linalg

from casewise._grouping import Grouping, Members, renumbered
from casewise._kernels.survival.cox import MOST_ETA
from casewise._runtime import Job, chunks
from casewise._text import counted
from casewise._types import Bools, Floats, Ints
from casewise.core.basis import Coordinates, divide
from casewise.core.capabilities import Capability
from casewise.core.design import Sample
from casewise.core.estimates import Estimates, Refits, Scale
from casewise.core.interface import DeletedUnits, Lazy, Refitter
from casewise.core.intersections import intersect
from casewise.core.linked import LinkedRows
from casewise.core.newton import score
from casewise.core.operators import DeletionOperator
from casewise.core.predictors import Predictor
from casewise.core.risk_rows import RiskRows
from casewise.influence.nulls.recentred import ScoreDraws
from casewise.models.common import (
    REFITTABLE,
    SIZES,
    Comparisons,
    at_estimates,
    only_comparison,
    refit_status,
    unit_sums,
)
from casewise.models.cox.cohort import Cohort, RiskSets
from casewise.models.cox.histories import Histories
from casewise.models.cox.null_law import SurvivalModel
from casewise.models.cox.operator import RiskSetOperator
from casewise.models.cox.periods import without_time_trend
from casewise.models.cox.sums import CoxSums
from casewise.models.expansion import expanding

LEAST_INFORMATION = 1e-12  # as a share of the fit's. Less than that is rounding
LEAST_EXPANDED = 500  # refits. Fewer are quicker without the series over the risk sets


@dataclass(frozen=True, eq=False)
class CoxModel(SurvivalModel, tag="cox model"):
    cohort: Cohort  # settled: eta is the fit's, and x has the identity for its information
    sample: Sample
    clusters: Grouping | None
    coordinates: Coordinates
    scale: Scale
    loglik: float
    converged: bool
    separated: bool
    known: Bools | None = None  # after `given`
    capabilities = REFITTABLE | Capability.VARIANCE_SCORES
    variance_names = ()
    _shapes: ClassVar = SIZES | {"cohort.rows": "n p+1"}

    @property
    def predictor(self) -> Predictor:
        return Predictor(
            "log",
            "A Cox model leaves the baseline hazard free, so it has no predictions, and has effects"
            " only on the link scale. Use casewise.effect(..., scale='link'), which is a log"
            " hazard ratio.",
        )

    @cached_property
    def sets(self) -> RiskSets:
        return RiskSets(self.cohort, self.known)

    @cached_property
    def histories(self) -> Histories:
        return Histories.of(self.sets, None, Job(1))

    @property
    def events(self) -> int:
        return int(np.count_nonzero(self.cohort.event))

    def describe(self) -> str:
        strata = int(np.count_nonzero(self.cohort.opening))
        within = f" in {strata:,} strata" * (strata > 1)
        return f"{super().describe()}, with {counted(self.events, 'event')}{within}"

    def separates(self, units: Members) -> bool:
        return False

    def independent(self, units: Members) -> bool:
        if self.clusters is None:
            return True
        codes = self.sample.used(self.clusters.codes)
        members, _, cluster_of = renumbered(codes, len(self.clusters.labels))
        return bool(intersect(units, cluster_of, members).whole.all())

    def unit_scores(self, units: Members, job: Job) -> tuple[Floats, Floats]:
        return self.sets.unit_terms(units, job)

    @property
    def operator(self) -> DeletionOperator:
        return RiskSetOperator(self, self.sets)

    def refitter(self, count: int, job: Job) -> Refitter | None:
        if self.separated:  # a batch cannot tell an infinite coefficient from a lost one
            return None
        pays = count >= LEAST_EXPANDED and self.converged
        return expanding(CoxSums(self.cohort), count, self) if pays else self

    def event_counts(self, units: Members) -> tuple[Floats, Floats]:
        observed, expected = self._counts
        return unit_sums(observed, units), unit_sums(expected, units)

    @cached_property
    def _counts(self) -> tuple[Floats, Floats]:
        cohort, places = self.cohort, self.cohort.places
        return cohort.event[places].astype(float), self.sets.residuals[1] / cohort.weights[places]

    def extra_columns(self, deleted: DeletedUnits, job: Job) -> dict[str, Lazy]:
        return {"martingale_resid": lambda: np.subtract(*self.event_counts(deleted.members()))}

    def to_first_order(self, units: Members, job: Job) -> "FirstOrder":
        values = {entry.name: getattr(self, entry.name) for entry in fields(CoxModel)}
        each_row = self.cohort.times is None or len(units.rows) == len(units)
        histories = self.histories if each_row else Histories.of(self.sets, units, job)
        return FirstOrder(**values, whole=self, of_units=histories)

    def draw_scores(self, units: Members, draws: ScoreDraws, job: Job) -> None:
        histories = self.histories
        histories.compiled.draw_scores(
            histories.places(units),
            units.offsets,
            draws.axes,
            draws.streams,
            draws.seed,
            draws.out,
            job.threads,
        )

    def linear_predictor(self) -> Floats:
        return np.asarray(without_time_trend(self.cohort, None)[0].rows[self.cohort.places, -1])

    def linked_rows(self, rows: Ints, job: Job) -> LinkedRows:
        """Take each row's event as a Poisson count, with the baseline hazard held."""
        cohort, places = self.cohort, self.cohort.places[rows]
        (events, expected), eta = self._counts, cohort.rows[places, -1]
        with np.errstate(divide="ignore"):  # a row may never be at risk
            logs = np.log(expected[rows]) + eta - np.clip(eta, -MOST_ETA, MOST_ETA)
        logs = np.where(expected[rows] > 0, logs, np.where(events[rows], 0.0, -np.inf))
        design, weights = cohort.rows[places, :-1], cohort.weights[places]
        return LinkedRows.independent(cohort.family, events[rows], weights, logs, design, 1.0)

    def risk_rows(self) -> RiskRows:
        cohort = self.cohort
        events, columns = np.flatnonzero(cohort.event), cohort.rows.T
        passed = np.cumsum(np.bincount(cohort.exit[events], minlength=len(cohort.opening)))
        return RiskRows(
            columns[:-1], columns[-1], cohort.weights, passed[cohort.entry], passed[cohort.exit],
            events, cohort.efron, cohort.places,
        )  # fmt: skip

    def fit_without(self, members: Ints, directions: Floats, job: Job) -> "CoxModel | None":
        kept = np.ones(self.n_obs, bool)
        kept[members] = False
        rest = self.cohort.only(kept)
        if rest.count <= directions.shape[1] or not rest.event.any():
            return None
        if directions.shape[1] < len(directions):
            rest = replace(rest, rows=rest.rows @ linalg.block_diag(directions, np.ones((1, 1))))
        sample = self.sample.without(members)
        return fit_cohort(
            rest, self.coordinates, directions, sample, self.clusters, job, self.separated
        )

    def fit_simulated(self, rng: np.random.Generator, job: Job) -> "CoxModel | None":
        cohort, every = self.cohort, np.eye(self.scale.rank)
        outcomes = self.histories.compiled.draw_sample(cohort.order, int(rng.integers(2**63)))
        drawn = cohort.with_outcomes(*outcomes)
        if not drawn.event.any():
            return None
        refit = fit_cohort(drawn, self.coordinates, every, self.sample, self.clusters, job)
        return None if refit.separated else refit

    def evaluate_at(self, estimates: Estimates, rows: Ints, job: Job) -> "CoxModel":
        kept = np.zeros(self.n_obs, bool)
        kept[rows] = True
        held = self.cohort.only(kept)
        _settle(held, estimates.change, estimates.coordinates.lower, job)
        clusters = self.clusters
        clusters = clusters and replace(clusters, codes=self.sample.used(clusters.codes)[rows])
        return at_estimates(self, estimates, rows, cohort=held, clusters=clusters)

    def given(self, known: Bools, job: Job) -> "CoxModel":
        return replace(self, known=known)

    def refit_cost(self, sizes: Ints) -> Floats:
        return np.full(len(sizes), 5.0 * self.n_obs * self.cohort.row_cost() + 1e4)

    def refit(self, units: Members, job: Job) -> Refits:
        cohort, p = self.cohort, self.scale.rank
        solution = score(cohort, np.zeros((len(units), p)), units, job)
        changes = solution.changes * solution.converged[:, None]
        information = cohort.evaluate(changes, units, job)[1][:, :p, :p]
        information[~solution.converged] = np.eye(p)
        uninformed = np.linalg.eigvalsh(information)[:, 0] < LEAST_INFORMATION
        information[uninformed] = np.eye(p)
        cov = np.asarray(np.linalg.pinv(information, hermitian=True), float)
        status = refit_status(solution.converged, ~uninformed)
        return Refits(status, -changes, cov, *self._compared(-changes, job))

    def compare(self, refit: "CoxModel", step: Floats, job: Job) -> tuple[float, float, Floats]:
        return only_comparison(self._compared(step[None], job))

    def _compared(self, steps: Floats, job: Job) -> Comparisons:
        deviances, _ = self.cohort.evaluate(-steps, None, job, measure=False)
        displacements = np.maximum(deviances + 2 * self.loglik, 0)
        return displacements, np.zeros(len(steps)), np.zeros((len(steps), 0))


@dataclass(frozen=True, eq=False)
class FirstOrder(CoxModel):
    """A Cox model whose units' scores hold the risk sets fixed, as a simulation does."""

    whole: CoxModel = field(kw_only=True)
    of_units: Histories = field(kw_only=True)

    @property
    def operator(self) -> DeletionOperator:
        return DeletionOperator(self)

    @property
    def histories(self) -> Histories:
        return self.of_units

    def unit_scores(self, units: Members, job: Job) -> tuple[Floats, Floats]:
        scores = self.histories.compiled.observed_scores(
            self.histories.places(units), units.offsets
        )
        return scores, self.whole.unit_scores(units, job)[1]


def _settle(cohort: Cohort, change: Floats, lower: Floats, job: Job) -> None:
    """Move eta by `change`, and divide x by the factor of its information, in place."""
    for some in chunks(cohort.count, 4096):
        cohort.rows[some, -1] = cohort.rows[some] @ np.append(change, 1)
    divide(cohort.rows, linalg.block_diag(lower[:-1, :-1], np.ones((1, 1))), job)


def fit_cohort(
    cohort: Cohort,
    parent: Coordinates,
    directions: Floats,
    sample: Sample,
    clusters: Grouping | None,
    job: Job,
    from_infinite: bool = False,
) -> CoxModel:
    """Fit from the cohort's eta, where the coefficients are the parent's. Overwrites its rows."""
    p = directions.shape[1]
    solution = score(cohort, np.zeros((1, p)), None, job, from_infinite=from_infinite)
    change, separated = solution.changes[0], bool(solution.separated[0])
    (deviance,), (gram,) = cohort.evaluate(change[None], None, job)
    # On the way to an infinite coefficient, the information on it sinks into rounding.
    values, axes = np.linalg.eigh(np.nan_to_num(gram[:p, :p]))
    floor, lower = 1e-14 * max(values[-1], 1e-2), np.eye(p + 1)
    lower[:p, :p] = np.linalg.cholesky(
        gram[:p, :p] if values[0] > floor else axes * np.maximum(values, floor) @ axes.T
    )
    _settle(cohort, change, lower, job)
    converged = bool(solution.converged[0] and values[0] > floor) and not cohort.out_of_range()
    usable = converged or (separated and abs(deviance) > 1e-4)
    return CoxModel(
        cohort, sample, clusters, parent.moved(directions, lower, change),
        Scale(cohort.count, p, True, 1.0), float(-deviance / 2), usable, separated,
    )  # fmt: skip
