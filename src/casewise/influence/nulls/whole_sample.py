"""Null laws whose every replicate is a whole sample: a refit, or a user's own simulation."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, cast

import numpy as np

from casewise._errors import InputError
from casewise._grouping import members_of
from casewise._memory import check_fits
from casewise._types import Floats, Ints
from casewise.core.operators import inflations
from casewise.influence.contrasts import basis_for
from casewise.influence.nulls.bootstrap import bootstrap
from casewise.influence.nulls.law import NullLaw, NullSummary, ScreeningTask
from casewise.influence.one_step import one_step
from casewise.influence.refit import refit_all

Replicate = Callable[[np.random.Generator], Floats | None]


def by_refitting(task: ScreeningTask) -> Replicate:
    def replicate(rng: np.random.Generator) -> Floats | None:
        job = task.job.again()
        model = task.model.fit_simulated(rng, job)
        if model is None or not model.converged:
            return None
        contrasts = basis_for(model, task.settings.contrasts)
        held = one_step(model, task.units, contrasts, job)
        return refit_all(model, task.units, contrasts, held, job)[1]["cd"]

    return replicate


class SimulatesSamples(Protocol):
    def simulate_scores(self, rng: np.random.Generator) -> Floats:
        """Return every row's score on one simulated sample."""


def by_simulated_scores(task: ScreeningTask) -> Replicate:
    members, simulator = task.units.whole(), cast(SimulatesSamples, task.model)
    information = task.model.unit_scores(members, task.job)[1]
    to_step = inflations(information, task.added is not None)
    to_step = to_step if task.contrasts is None else task.contrasts.T @ to_step

    def replicate(rng: np.random.Generator) -> Floats:
        scores = simulator.simulate_scores(rng)
        unit_scores = np.add.reduceat(scores[members.rows], members.offsets[:-1])
        # The fit's own units are not at hand for added ones, but their sum is about normal.
        total = scores.sum(axis=0) if task.added is None else rng.standard_normal(scores.shape[1])
        steps = np.einsum("ucp,up->uc", to_step, unit_scores - information @ total)
        return np.asarray((steps**2).sum(axis=1))

    return replicate


@dataclass(frozen=True, eq=False)
class StoredReplicates:
    draws: Floats

    def cost(self, units: Ints) -> Floats:
        return np.full(len(units), 10.0)

    def draw(self, units: Ints, blocks: Ints, out: Floats) -> None:
        out[:] = self.draws[units]


@dataclass(frozen=True)
class WholeSampleLaw(NullLaw):
    way: Callable[[ScreeningTask], Replicate]
    conditional: bool

    def least_p_value(self, task: ScreeningTask, most_draws: int) -> float:
        return 1.5 / task.first_draws

    def unconditional(self) -> "WholeSampleLaw":
        return WholeSampleLaw(self.way, False)

    def evaluate(self, task: ScreeningTask) -> NullSummary:
        replicate, conditional = self.way(task), self.conditional
        count, rng = task.first_draws, np.random.default_rng(task.seed)
        check_fits(24 * len(task.cd) * count, "Keeping these replicates", "Use fewer replicates.")
        draws, done, failures = np.empty((len(task.cd), count)), 0, 0
        while done < count and not np.isnan(task.cd).all():
            task.job.report("replicates", done / count)
            if (drawn := replicate(rng)) is not None:
                draws[:, done], done = drawn, done + 1
            elif (failures := failures + 1) > 20 + done:
                raise InputError(
                    "Most simulated responses cannot be fitted. Use method='one-step'."
                )
        # A deletion that fails on a simulated response counts as the most extreme seen.
        extreme = np.fmax(np.fmax.reduce(draws, axis=1), task.cd)
        draws = np.where(np.isnan(draws), extreme[:, None], draws)
        seen = np.flatnonzero(~np.isnan(task.cd))
        pooled = _pooled_tails(task, draws) if conditional else np.ones(len(draws))
        if not conditional and len(seen):
            sizes = task.units.sizes[seen]
            alike, _ = members_of(sizes, int(sizes.max()) + 1)
            for peers in np.split(seen[alike.rows], alike.offsets[1:-1]):
                pooled[peers] = _tails_among(draws[peers], task.cd[peers])
                draws[peers] = draws[rng.choice(peers, count), np.arange(count)]
        summary = bootstrap(task, StoredReplicates(draws), None)
        p_value = np.where(np.isnan(task.cd), np.nan, (summary.exceedances + 1) / (count + 1))
        # A unit beyond all its own replicates is ranked among other units' too.
        p_value = np.where(summary.exceedances == 0, np.minimum(p_value, pooled), p_value)
        return NullSummary(summary.mean, summary.sd, p_value, summary.drawn)


def _pooled_tails(task: ScreeningTask, draws: Floats) -> Floats:
    """Rank each unit's standardised cd among all units' standardised draws.

    These p-values are valid on average over the units, which is what the adjustments need. The
    scale is the theoretical one, as a sample's would hide how far a rare event can reach.
    """
    mean, spread, tails = task.weight_sums(1), np.sqrt(task.weight_sums(2)), np.ones(len(draws))
    varying = spread > 0
    scaled = (draws[varying] - mean[varying, None]) / spread[varying, None]
    tails[varying] = _tails_among(scaled, (task.cd[varying] - mean[varying]) / spread[varying])
    return tails


def _tails_among(draws: Floats, values: Floats) -> Floats:
    below = np.sort(draws, axis=None).searchsorted(values - 1e-9 * np.abs(values))
    return np.asarray((draws.size - below + 1) / (draws.size + 1))
