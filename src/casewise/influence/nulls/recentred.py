"""The null law from simulated scores, one unit at a time.

The fit absorbs part of each simulated score f, so the step is f - inv(I - s) s g, where g is the
other units' sum. With many units g is N(0, I - s), so no other unit has to be simulated. A unit
that is added to the fit has the step inv(I + s) (f - s g), with g N(0, I).
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from casewise._grouping import Members
from casewise._kernels.nulls import null_draws
from casewise._runtime import Job
from casewise._types import Floats, Ints
from casewise.core.interface import Model
from casewise.core.operators import inverse_rest
from casewise.influence.nulls import sequential
from casewise.influence.nulls.bootstrap import bootstrap
from casewise.influence.nulls.law import NullLaw, NullSummary, ScreeningTask
from casewise.influence.nulls.student import two_sided_tail

WIDE = 20  # coefficients, beyond which a matrix for each unit is avoided where rows can serve


class ScoreDraws(NamedTuple):
    """A request for out[u, j] = axes[u, j] @ score, where a unit's scores have the variance s."""

    ratios: Floats  # each multiplies an estimated dispersion, and so changes only the law's shape
    axes: Floats
    streams: Ints
    seed: int
    out: Floats  # units x axes x draws
    as_new_clusters: bool = False

    def part(self, units: slice) -> "ScoreDraws":
        ratios, axes, streams, seed, out, new = self
        return ScoreDraws(ratios[units], axes[units], streams[units], seed, out[units], new)


@dataclass(frozen=True, eq=False)
class Axes:
    """The eigenvectors of each unit's information, as rows, and their eigenvalues."""

    vectors: Floats
    shares: Floats

    @classmethod
    def of(cls, information: Floats, most: int) -> "Axes":
        shares, vectors = np.linalg.eigh(information)
        return cls(np.ascontiguousarray(vectors.mT[:, -most:]), shares[:, -most:])

    @classmethod
    def with_scores(cls, model: Model, units: Members, job: Job) -> "tuple[Axes, Floats]":
        """Return the axes in ascending order, and each unit's score along them."""
        p, most = model.scale.rank, int(units.sizes.max())
        if model.whitened and p > WIDE and 2 * most < p:  # its rows are smaller than its matrix
            rows, index = model.whitened.unit_rows(units, job)
            padded = np.zeros((len(units), most, p + 1))
            padded[units.owners, np.arange(len(index)) - units.offsets[units.owners]] = rows[index]
            left, lengths, vectors = np.linalg.svd(padded[:, :, :-1], full_matrices=False)
            along = lengths * np.einsum("ui,uij->uj", padded[:, :, -1], left)
            return cls(vectors[:, ::-1], lengths[:, ::-1] ** 2), along[:, ::-1]
        scores, information = model.unit_scores(units, job)
        axes = cls.of(information, most_axes(model, units))
        return axes, (axes.vectors @ scores[:, :, None])[:, :, 0]

    @classmethod
    def of_rows(cls, model: Model, rows: Members, job: Job) -> "tuple[Axes, Floats]":
        """Do as `with_scores` for units of one row each, without a p x p matrix if possible."""
        if (spanned := model.spanned_rows(rows.rows, job)) is None:
            return cls.with_scores(model, rows, job)
        span, factored = spanned
        grams = factored.mT @ factored
        shares, turns = np.linalg.eigh(grams[:, :-1, :-1])
        return cls(turns.mT @ span, shares), (grams[:, -1:, :-1] @ turns)[:, 0]

    def metric(self, contrasts: Floats | None) -> Floats | None:
        return None if contrasts is None else np.ascontiguousarray((self.vectors @ contrasts).mT)

    def spreads(self) -> Floats:
        return np.asarray(np.abs(self.shares) * np.sqrt(inverse_rest(self.shares)))


def most_axes(model: Model, members: Members) -> int:
    p = model.scale.rank
    return min(int(members.sizes.max()), p) if model.whitened else p


@dataclass(frozen=True, eq=False)
class RecentredSampler:
    task: ScreeningTask
    ratios: Floats  # of the dispersion to simulate with, to the fit's
    ranked: Floats  # the distances whose ranks number the streams

    @cached_property
    def ranks(self) -> Ints:
        return self.task.peers.ranks(self.ranked)

    @cached_property
    def are_rows(self) -> bool:
        """Whether every unit is one row. A unit's axes must not depend on the others in a batch."""
        return bool(self.task.units.sizes.max(initial=1) == 1)

    def cost(self, units: Ints) -> Floats:
        """Return the cost of one draw. Part of a cluster needs the whole cluster simulated."""
        rows = self.task.model.whitened
        return (30.0 if rows else 300.0) * self.task.units.sizes[units] + (0 if rows else 3000)

    def draw(self, units: Ints, blocks: Ints, out: Floats) -> None:
        task, job = self.task, self.task.job
        distinct, places = np.unique(units, return_inverse=True)
        axes, observed = self._axes(task.units.take(distinct))
        axes = Axes(axes.vectors[places], axes.shares[places])
        streams = self.ranks[units] + task.peers.count * blocks
        scores = np.empty((*axes.shares.shape, out.shape[1]))
        model, members = cast(SimulatedModel, task.model), task.units.take(units)
        if task.settings.order_free:
            model, members = model.in_draw_order(members, job)
        draws = ScoreDraws(self.ratios[units], axes.vectors, streams, task.seed, scores)
        model.draw_scores(members, draws, job)
        spreads, observed = axes.spreads(), observed[places]
        if task.added is not None:
            shrinks = 1 / (1 + axes.shares)
            scores *= shrinks[:, :, None]
            spreads, observed = np.abs(axes.shares * shrinks), observed * shrinks
        null_draws.recentre(
            scores, spreads, axes.metric(task.contrasts), observed, task.cd[units],
            streams, task.seed, out, job.threads,
        )  # fmt: skip

    def _axes(self, members: Members) -> tuple[Axes, Floats]:
        """Return each unit's axes, and its observed score along them."""
        model, job = self.task.model, self.task.job
        if model.whitened and len(members.rows) == len(members):
            rows, index = model.whitened.unit_rows(members, job)
            design, resid = rows[index, :-1], rows[index, -1:]
            lengths = np.linalg.norm(design, axis=1, keepdims=True)
            axes = Axes((design / np.maximum(lengths, 1e-300))[:, None], lengths**2)
            return axes, lengths * resid * np.sqrt(model.scale.divisor)
        axes, along = (Axes.of_rows if self.are_rows else Axes.with_scores)(model, members, job)
        # An eigenvector's sign is arbitrary, and would tie the draws to the rounding.
        along = along * np.sqrt(model.scale.divisor)
        signs = np.where(along < 0, -1.0, 1.0)
        return Axes(axes.vectors * signs[:, :, None], axes.shares), along * signs


class SimulatedLaw(NullLaw):
    draws_units = True

    def evaluate(self, task: ScreeningTask) -> NullSummary:
        sampler = RecentredSampler(task, np.ones(len(task.cd)), task.cd)
        summary = first = bootstrap(task, sampler, None)
        if (others := with_others_dispersion(task)) is not None:
            # Only the units with another dispersion draw again, and as often as the rest.
            rescaled, moved = replace(others.task, settings=task.settings), others.ratios != 1
            sampler = replace(others, task=rescaled)
            redrawn = replace(rescaled, cd=np.where(moved, rescaled.cd, np.nan))
            again = bootstrap(redrawn, sampler, (summary.mean, summary.sd)).exceedances
            first = replace(summary, exceedances=np.where(moved, again, summary.exceedances))
        p_value = sequential.p_values(sampler.task, sampler, first)
        if task.model.scale.known is None:
            p_value = as_student(p_value, dispersion_df(task, sampler.ratios))
        if task.added is not None and task.added.clusters and task.units.noun != "row":
            p_value = as_student(p_value, task.added.df_between)
        return NullSummary(summary.mean, summary.sd, p_value, summary.drawn)


class SimulatedModel(Model):
    """A model that can draw each unit's scores, and so has the simulated null law."""

    @property
    def null_law(self) -> NullLaw:
        return SimulatedLaw()

    @abstractmethod
    def draw_scores(self, units: Members, draws: ScoreDraws, job: Job) -> None:
        """Fill `draws.out` with the units' scores on simulated responses."""

    def to_first_order(self, units: Members, job: Job) -> "SimulatedModel":
        """Return a model whose scores for these units are on the footing of its simulated ones."""
        return self

    def in_draw_order(self, units: Members, job: Job) -> "tuple[SimulatedModel, Members]":
        """Return arguments with which `draw_scores` draws alike, however the rows were sorted."""
        if len(units.rows) == len(units) or (rows := self.linked_rows(units.rows, job)) is None:
            return self, units
        return self, Members(units.rows[rows.order_within(units.owners)], units.offsets)

    @property
    def estimates_shape(self) -> bool:
        """Whether the response's law has an estimated shape, which a draw's ratio then divides."""
        return False

    def shapes_without(self, units: Members, job: Job) -> Floats:
        """Return the fit's shape divided by that of the other rows, for each unit."""
        return np.ones(len(units))


def _others_df(task: ScreeningTask) -> Ints:
    deleted = (task.added is None) * task.units.sizes
    return np.asarray(task.model.scale.df - deleted + task.solved.lost_rank())


def with_others_dispersion(task: ScreeningTask) -> RecentredSampler | None:
    """Return a sampler that uses the dispersion or shape of each unit's other rows, if needed.

    An outlier inflates a dispersion or lowers a shape, and would otherwise hide itself.
    """
    model, settings = cast(SimulatedModel, task.model), replace(task.settings, replicates=0)
    if model.scale.known is None:
        ratios = task.solved.rest_share * model.scale.df / np.maximum(_others_df(task), 1)
        ratios = np.clip(ratios, 1e-12, None)
        rescaled = replace(task, cd=task.cd / ratios, settings=settings)
        return RecentredSampler(rescaled, np.nan_to_num(ratios, nan=1.0), task.cd)
    if not model.estimates_shape or task.added is not None:
        return None
    live, ratios = np.flatnonzero(~np.isnan(task.cd)), np.ones(len(task.cd))
    ratios[live] = model.shapes_without(task.units.take(live), task.job)
    return RecentredSampler(replace(task, settings=settings), ratios, task.cd)


def dispersion_df(task: ScreeningTask, ratios: Floats) -> Floats:
    """Return the degrees of freedom of a chi-square as variable as Pearson's statistic."""
    kurtosis = task.peers.mean_kurtosis
    # A light tail does not grow lighter with the dispersion.
    kurtoses = kurtosis * ratios if kurtosis > 0 else kurtosis
    return np.asarray(np.maximum(_others_df(task), 1e-3) * 2 / (2 + kurtoses))


def as_student(p_value: Floats, df: float | Floats) -> Floats:
    """Allow for an estimated variance, by turning a normal p-value into that of a t test."""
    from scipy import special

    normal = special.ndtri(np.maximum(p_value, 1e-300) / 2)
    return two_sided_tail(normal**2, df)
