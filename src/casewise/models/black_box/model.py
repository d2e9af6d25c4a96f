"""The model of an estimator that can only be run again."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from casewise import _status
from casewise._grouping import Grouping, Members, offsets_of
from casewise._runtime import Job
from casewise._text import counted
from casewise._types import Bytes, Floats, Ints
from casewise.core import capabilities
from casewise.core.basis import Coordinates
from casewise.core.capabilities import Capability, Feature
from casewise.core.conventions import least_df
from casewise.core.design import Sample
from casewise.core.estimates import Scale
from casewise.core.fit import Fit
from casewise.core.interface import DeletedUnits, Lazy, Model
from casewise.core.operators import single_rows
from casewise.core.reruns import NO_ROWS, jackknife_root
from casewise.core.triangles import triangle
from casewise.core.wald import along
from casewise.influence.nulls.law import MeanOnly, NullLaw
from casewise.models.black_box import roughness
from casewise.models.black_box.runner import Runner

MOST_PAIRS, PAIRS_SECONDS = 60 * 60 / 2, 15.0  # for a jackknife without each unit
ONLY_REFITS = "An estimator from from_refit is known only by its refits"
REFUSALS = {
    capabilities.ALL_PARAMETERS: "so it has no other parameters. Return them as estimates too.",
    capabilities.UNCONDITIONAL: "so its rows cannot be simulated. Leave out conditional.",
    capabilities.LOCAL_INFLUENCE: "so it has no derivatives in its rows. Use casewise.deletion.",
    capabilities.NEW_BATCHES: "so it cannot test a batch. Add its rows to the data.",
}


@dataclass(frozen=True, eq=False)
class BlackBox(Model, tag="black box"):
    """This model knows an estimator only by running the user's function again.

    Its coordinates count each estimate in standard errors, and it is its own `Rerunner`.
    """

    runner: Runner
    sample: Sample
    clusters: Grouping | None
    coordinates: Coordinates
    scale: Scale
    root: Floats  # of the estimates' correlations, with independent columns
    df: float | Floats  # of all the estimates, or of each
    converged = True
    metric_slack = 1e-7  # as only exact linear relations make the covariance singular
    capabilities = Capability.IN_MEMORY | Capability.RERUNS
    null_law: ClassVar[NullLaw] = MeanOnly()
    variance_names = ()

    @property
    def covariance_root(self) -> Floats:
        return self.root

    @property
    def metric_root(self) -> Floats:
        return np.asarray(np.linalg.pinv(self.root, rtol=0).T)

    @property
    def test_df(self) -> float:
        return float(np.min(self.df))

    @property
    def coefficient_dfs(self) -> Floats:
        return np.broadcast_to(self.df, self.scale.rank)

    @property
    def error_name(self) -> str:
        return "jackknife errors" if self.jackknifes else "the function's own errors"

    @property
    def rerunner(self) -> "BlackBox":
        return self

    def refusal(self, feature: Feature) -> str:
        return f"{ONLY_REFITS}, {REFUSALS[feature]}" if feature in REFUSALS else feature.refusal

    def unit_scores(self, units: Members, job: Job) -> tuple[Floats, Floats]:
        raise NotImplementedError("A diagnostic must use this model's rerunner.")

    def separates(self, units: Members) -> bool:
        return False

    def independent(self, units: Members) -> bool:
        """Rows are taken to be independent, except within any clusters that the user named."""
        if self.clusters is None:
            return True
        owners = np.full(self.n_obs, -1)
        owners[units.rows] = units.owners
        clusters = self.jackknife_units
        owners = owners[clusters.rows]
        return bool((owners == np.repeat(owners[clusters.offsets[:-1]], clusters.sizes)).all())

    def inseparable(self, noun: str) -> str:
        return (
            f"{ONLY_REFITS}, so the joint influence of its {noun}s is not a sum of parts, which"
            " this needs. Use overturn, or give the sets to deletion(fit, subsets=...)."
        )

    def extra_columns(self, deleted: DeletedUnits, job: Job) -> dict[str, Lazy]:
        """Scale `dfbetas` by each refit's own errors, if the function gives them."""

        def dfbetas() -> Floats:
            scaled = np.full((len(units := deleted.members()), self.scale.rank), np.nan)
            for line, (_, estimates, cov, *_) in enumerate(self.runner.run(units, job.again())):
                if estimates is not None and cov is not None:
                    scaled[line] = (self.runner.coef - estimates) / np.sqrt(cov.diagonal())
            return scaled

        return {} if self.jackknifes else {"dfbetas": dfbetas}

    # The rest is the `Rerunner`.

    @property
    def jackknifes(self) -> int:
        if self.runner.has_cov:
            return 0
        return self.n_obs if self.clusters is None else len(self.clusters.labels)

    def can_jackknife_each(self, units: int) -> bool:
        pairs = units * self.jackknifes / 2  # each refit serves both of its units
        return 0 < pairs <= MOST_PAIRS and self.runner.seconds_for(pairs) <= PAIRS_SECONDS

    @cached_property
    def jackknife_units(self) -> Members:
        return single_rows(self.n_obs) if self.clusters is None else self.cluster_members

    def estimates(self, sets: Members, job: Job, base: Ints = NO_ROWS) -> tuple[Bytes, Floats]:
        outcomes, absent = self.runner.run(sets, job, base), np.full(self.scale.rank, np.nan)
        estimates = np.array([absent if each[1] is None else each[1] for each in outcomes])
        status = np.array([each[0] for each in outcomes], np.uint8)
        return status, estimates.reshape(len(sets), len(absent))

    def errors(
        self, sets: Members, gradients: Floats, job: Job, base: Ints = NO_ROWS
    ) -> tuple[Floats, Floats]:
        # A constant, such as the sum of some shares, must not be tested on its rounding errors.
        axes = gradients @ self.coordinates.to_coef()[: self.scale.rank]
        gradients = gradients * along(axes, self.root).any(axis=1, keepdims=True)
        if self.jackknifes:
            return self._jackknife_errors(sets, gradients, job, base)
        errors, dfs = np.full((2, len(sets)), np.nan)
        for line, (_, _, cov, df, _) in enumerate(self.runner.run(sets, job, base)):
            if cov is not None:
                errors[line] = np.sqrt(np.maximum(gradients[line] @ cov @ gradients[line], 0))
                weights = gradients[line] * np.sqrt(cov.diagonal())
                dfs[line] = least_df(np.broadcast_to(df, len(cov)), weights)
        return errors, dfs

    def _jackknife_errors(
        self, sets: Members, gradients: Floats, job: Job, base: Ints
    ) -> tuple[Floats, Floats]:
        """Rescale the jackknife without `base` to the rows that each set leaves, as for a mean."""
        units, unit_of = self.jackknife_units, np.empty(self.n_obs, np.intp)
        unit_of[units.rows] = units.owners
        sizes = units.sizes - np.bincount(unit_of[base], minlength=len(units))
        left = np.flatnonzero(sizes)
        estimates = self.estimates(units.take(left), job, base)[1]
        root, known = jackknife_root(estimates), left[~np.isnan(estimates[:, 0])]
        if np.isnan(root).any():
            return np.full(len(sets), np.nan), np.full(len(sets), np.nan)
        parts, counts = np.zeros((len(units), root.shape[1])), np.zeros(len(units))
        parts[known], counts[known] = root, 1

        def taken(of_rows: Floats) -> Floats:
            """Sum a value over the units, each by the share of its rows that a set takes."""
            return np.asarray(np.bincount(owners, of_rows / sizes[met], len(sets)), float)

        owners, met = sets.owners, unit_of[sets.rows]
        own = np.vecdot(parts[met], gradients[owners])
        squares = ((gradients @ triangle(root).T) ** 2).sum(axis=1) - taken(own**2)
        rest, of_known = len(left) - taken(np.ones(len(met))), len(known) - taken(counts[met])
        pairs, rows = np.unique(owners * len(units) + met, return_counts=True)
        whole = pairs[rows == sizes[pairs % len(units)]] // len(units)
        dfs = len(left) - 1.0 - np.bincount(whole, minlength=len(sets))
        with np.errstate(divide="ignore", invalid="ignore"):
            squares = np.maximum(squares - taken(own) ** 2 / of_known, 0)
            variances = squares * len(known) / of_known * (len(left) - 1) / (rest - 1)
            enough = (dfs > 0) & (np.minimum(rest, of_known) > 1 + 1e-9)
            return np.where(enough, np.sqrt(variances), np.nan), np.where(enough, dfs, np.nan)

    def remarks(self, sets: Members) -> tuple[str, ...]:
        told = [(status, text) for status, *_, text in self.runner.known(sets) if text]
        verbs = {_status.FAILED: "raised an error", _status.NOT_ESTIMABLE: "gave no usable answer"}
        return tuple(
            f"The function {verbs.get(status, 'warned')} in {counted(count, 'refit')}"
            f" ({'first, ' * (count > 1)}{next(text for own, text in told if own == status)})."
            for status, count in sorted(Counter(own for own, _ in told).items(), reverse=True)
        )

    def too_rough(self, units: Members, job: Job) -> list[int]:
        status, singly = self.estimates(units, job)
        if len(usable := np.flatnonzero(status == _status.OK)) < roughness.LEAST_UNITS:
            return []
        sets = roughness.trial_sets(usable)
        rows = [np.sort(units.take(chosen).rows) for chosen in sets]
        joint = Members(np.concatenate(rows), offsets_of(np.array([len(own) for own in rows])))
        jointly = self.estimates(joint, job)[1]
        return roughness.rough_estimates(self.runner.coef, singly, jointly, sets, units, self.n_obs)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BlackBoxFit(Fit, tag="black box fit"):
    """A `Fit` that has no likelihood to print."""

    def _likelihood_lines(self) -> list[str]:
        return []
