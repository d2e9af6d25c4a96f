"""The null law from simulated scores, one unit at a time.

The fit absorbs part of each simulated score f, so the step is f - inv(I - s) s g, where g is the
other units' sum. With many units g is N(0, I - s), so no other unit has to be simulated. A unit
that is added to the fit has the step inv(I + s) (f - s g), with g N(0, I).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from casewise._grouping import Members
from casewise._kernels.nulls import null_draws
from casewise._types import Floats, Ints
from casewise.core.capabilities import Capability
from casewise.core.interface import BaseModel, Model
from casewise.influence.information import inflations, inverse_rest
from casewise.influence.nulls import sequential
from casewise.influence.nulls.bootstrap import bootstrap
from casewise.influence.nulls.law import NullLaw, NullSummary, ScreeningTask
from casewise.influence.nulls.student import two_sided_tail
from casewise.influence.one_step import one_step

# The other rows' kurtosis matters only in small samples, and costs units x rows.
OTHERS_BUDGET = 3e8


@dataclass(frozen=True, eq=False)
class Axes:
    """For each unit, the eigenvectors of its information, as rows, and their eigenvalues."""

    vectors: Floats
    shares: Floats

    @classmethod
    def of(cls, information: Floats, most: int) -> "Axes":
        shares, vectors = np.linalg.eigh(information)
        return cls(np.ascontiguousarray(vectors.mT[:, -most:]), shares[:, -most:])

    def metric(self, contrasts: Floats | None) -> Floats | None:
        return None if contrasts is None else np.ascontiguousarray((self.vectors @ contrasts).mT)

    def spreads(self) -> Floats:
        return np.asarray(np.abs(self.shares) * np.sqrt(inverse_rest(self.shares)))


def most_axes(task: ScreeningTask, members: Members) -> int:
    p = task.model.scale.rank
    return min(int(members.sizes.max()), p) if task.model.can(Capability.WHITENED_ROWS) else p


@dataclass(frozen=True, eq=False)
class RecentredSampler:
    task: ScreeningTask
    ratios: Floats  # of the dispersion to simulate with, to the fit's
    ranked: Floats  # the distances whose ranks number the streams

    @cached_property
    def ranks(self) -> Ints:
        return self.task.peers.ranks(self.ranked)

    def cost(self, units: Ints) -> Floats:
        """Of one draw. A piece of a cluster needs the whole cluster simulated, and integrated."""
        rows = self.task.model.can(Capability.WHITENED_ROWS)
        return (30.0 if rows else 300.0) * self.task.units.sizes[units] + (0 if rows else 3000)

    def draw(self, units: Ints, blocks: Ints, out: Floats) -> None:
        task, job = self.task, self.task.job
        distinct, places = np.unique(units, return_inverse=True)
        axes, observed = self._axes(task.units.take(distinct))
        axes = Axes(axes.vectors[places], axes.shares[places])
        streams = self.ranks[units] + task.peers.count * blocks
        scores = np.empty((*axes.shares.shape, out.shape[1]))
        model, members = task.model, task.units.take(units)
        if task.settings.order_free:
            model, members = model.in_draw_order(members, job)
        model.draw_scores(
            members,
            False,
            self.ratios[units],
            axes.vectors,
            streams,
            task.seed,
            scores,
            job,
        )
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
        """With each unit's observed score along them."""
        model, job = self.task.model, self.task.job
        if model.can(Capability.WHITENED_ROWS) and len(members.rows) == len(members):
            rows, index = model.unit_rows(members, job)
            design, resid = rows[index, :-1], rows[index, -1:]
            lengths = np.linalg.norm(design, axis=1, keepdims=True)
            axes = Axes((design / np.maximum(lengths, 1e-300))[:, None], lengths**2)
            return axes, lengths * resid * np.sqrt(model.scale.divisor)
        scores, information = model.unit_scores(members, job)
        axes = Axes.of(information, most_axes(self.task, members))
        # An eigenvector's sign is arbitrary, and would tie the draws to the rounding.
        along = (axes.vectors @ scores[:, :, None])[:, :, 0] * np.sqrt(model.scale.divisor)
        signs = np.where(along < 0, -1.0, 1.0)
        return Axes(axes.vectors * signs[:, :, None], axes.shares), along * signs


class SimulatedLaw(NullLaw):
    def evaluate(self, task: ScreeningTask) -> NullSummary:
        sampler = RecentredSampler(task, np.ones(len(task.cd)), task.cd)
        summary = first = bootstrap(task, sampler, None)
        if (others := _with_others_dispersion(task)) is not None:
            # Only the units with another dispersion draw again, and as often as the rest.
            own, moved = replace(others.task, settings=task.settings), others.ratios != 1
            sampler, some = replace(others, task=own), np.where(moved, own.cd, np.nan)
            again = bootstrap(
                replace(own, cd=some), sampler, (summary.mean, summary.sd)
            ).exceedances
            first = replace(summary, exceedances=np.where(moved, again, summary.exceedances))
        p_value = sequential.p_values(sampler.task, sampler, first, np.ones(len(task.cd), bool))
        if task.model.scale.known is None:
            p_value = _as_student(p_value, _dispersion_df(task, sampler.ratios))
        if task.added is not None and task.added.clusters and task.units.noun != "row":
            p_value = _as_student(p_value, task.added.df_between)
        return NullSummary(summary.mean, summary.sd, p_value, summary.columns)


class ExponentialFamilyLaw(NullLaw):
    """Independent rows give the moments, and a single row's tail, in closed form."""

    needs_kurtosis = True

    def is_closed_form(self, replicates: int, single_rows: bool) -> bool:
        return single_rows and not replicates

    def evaluate(self, task: ScreeningTask) -> NullSummary:
        model, count = task.model, len(task.cd)
        sampler = RecentredSampler(task, np.ones(count), task.cd)
        moments, several = _moments(task), task.units.sizes > 1
        first = bootstrap(task, sampler, moments) if task.replicates else None
        columns = first.columns if first else {}
        if task.known_p_value is not None:
            return NullSummary(*moments, task.known_p_value, columns)
        if (others := _with_others_dispersion(task)) is not None:
            task, sampler, first = others.task, others, None
        p_value = _row_tails(
            task, model, sampler.ratios, np.flatnonzero(~several & ~np.isnan(task.cd))
        )
        if several.any():
            first = first or bootstrap(task, sampler, moments)
            p_value[several] = sequential.p_values(task, sampler, first, several)[several]
        if model.scale.known is None or model.estimates_shape:
            p_value = _as_student(p_value, _dispersion_df(task, sampler.ratios))
        return NullSummary(*moments, p_value, columns)


def _others_df(task: ScreeningTask) -> Ints:
    deleted = (task.added is None) * task.units.sizes
    return np.asarray(task.model.scale.df - deleted + task.solved.lost_rank())


def _with_others_dispersion(task: ScreeningTask) -> RecentredSampler | None:
    """An outlier inflates a dispersion or lowers a shape, and would hide. Use the other rows'."""
    model, settings = task.model, replace(task.settings, replicates=0)
    if model.scale.known is None:
        ratios = task.solved.rest_share * model.scale.df / np.maximum(_others_df(task), 1)
        ratios = np.clip(ratios, 1e-12, None)
        own = replace(task, cd=task.cd / ratios, settings=settings)
        return RecentredSampler(own, np.nan_to_num(ratios, nan=1.0), task.cd)
    if not model.estimates_shape or task.added is not None:
        return None
    live, ratios = np.flatnonzero(~np.isnan(task.cd)), np.ones(len(task.cd))
    ratios[live] = model.shapes_without(task.units.take(live), task.job)
    return RecentredSampler(replace(task, settings=settings), ratios, task.cd)


def _dispersion_df(task: ScreeningTask, ratios: Floats) -> Floats:
    """Those of a chi-square that is as variable as Pearson's statistic."""
    kurtosis = task.peers.mean_kurtosis
    # A light tail does not grow lighter with the dispersion.
    kurtoses = kurtosis * ratios if kurtosis > 0 else kurtosis
    return np.asarray(np.maximum(_others_df(task), 1e-3) * 2 / (2 + kurtoses))


def _row_tails(task: ScreeningTask, model: Model, ratios: Floats, single: Ints) -> Floats:
    p_value = np.full(len(task.cd), np.nan)
    plain = task.solved
    if task.contrasts is not None and task.added is None:
        plain = one_step(task.model, task.units, None, task.job)
    odds = np.expm1(np.nan_to_num(plain.log_det))
    for batch in task.job.batches("p-values", len(single), 1000.0):
        chosen = single[batch]
        p_value[chosen] = model.row_tails(
            task.units.take(chosen).rows, odds[chosen], ratios[chosen]
        )
    p_value[task.cd == 0] = 1.0
    return p_value


def _as_student(p_value: Floats, df: float | Floats) -> Floats:
    """Allow for an estimated variance, as t does beside the normal."""
    from scipy import special

    normal = special.ndtri(np.maximum(p_value, 1e-300) / 2)
    return two_sided_tail(normal**2, df)


def counts_others(model: BaseModel, units: int, contrasts: int) -> bool:
    return units * model.scale.rows * model.scale.rank * contrasts <= OTHERS_BUDGET


def _shrunk(design: Floats, members: Members, task: ScreeningTask) -> Floats:
    """Each row q of an added unit as inv(I + s) q."""
    if len(members) == len(design):
        return np.asarray(design / (1 + np.einsum("ij,ij->i", design, design))[:, None])
    shrinks = inflations(task.model.unit_scores(members, task.job)[1], added=True)
    parts = np.split(design, members.offsets[1:-1])
    return np.concatenate([part @ shrink for part, shrink in zip(parts, shrinks, strict=True)])


def _moments(task: ScreeningTask) -> tuple[Floats, Floats]:
    """cd is a form e'We in independent residuals, so kurtosis adds sum(W[i, i]^2 k[i])."""
    model, units, job = task.model, task.units, task.job
    kurtosis, p = model.excess_kurtosis, model.scale.rank
    seen = np.eye(p) if task.contrasts is None else task.contrasts
    variance, spreads = 2 * task.weight_sums(2), model.residual_variances()
    factors = np.ones(len(variance))
    for batch in job.batches("moments", len(variance), units.sizes * 20.0 * p):
        members = units.part(batch)
        rows, index = model.unit_rows(members, job)
        own = rows[index, :-1] if task.contrasts is None else rows[index, :-1] @ seen
        if task.added is not None:
            own = _shrunk(rows[index, :-1], members, task) @ seen
        shares, starts = np.einsum("ij,ij->i", own, own), members.offsets[:-1]
        variance[batch] += np.add.reduceat(kurtosis(members.rows) * shares**2, starts)
        if spreads is not None:  # the unit's rows then count by their mean variance
            total = np.maximum(np.add.reduceat(shares, starts), 1e-300)
            factors[batch] = np.add.reduceat(shares * spreads[members.rows], starts) / total
    if task.added is None and counts_others(model, task.peers.count, seen.shape[1]):
        for batch in job.batches("moments", len(variance), 20.0 * model.scale.rows * seen.shape[1]):
            members = units.part(batch)
            information = model.unit_scores(members, job)[1]
            spans = information @ inflations(information) @ seen
            variance[batch] += task.peers.others_kurtosis(members, spans, job)
    return factors * task.weight_sums(1), factors * np.sqrt(np.maximum(variance, 0))
