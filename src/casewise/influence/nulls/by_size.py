"""The unconditional null law, which redraws a unit's covariates too, and so knows only its size."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol, cast, runtime_checkable

import numpy as np

from casewise._errors import InputError
from casewise._grouping import Members
from casewise._kernels.nulls import null_draws
from casewise._runtime import Job
from casewise._types import Floats, Ints
from casewise.core.operators import inverse_rest
from casewise.influence.nulls import sequential
from casewise.influence.nulls.bootstrap import bootstrap
from casewise.influence.nulls.law import NullLaw, NullSummary, ScreeningTask
from casewise.influence.nulls.recentred import Axes, ScoreDraws, SimulatedModel, most_axes

MOST_DRAWS = 1_000_000  # for a p-value; each needs its own eigenvalues
KEPT_BLOCKS = 4000
LEAST_SOURCES = 5  # clusters, so that the largest are not compared with themselves alone


@runtime_checkable
class HasRandomEffects(Protocol):
    def new_cluster_information(self, sets: Members, job: Job) -> Floats:
        """Return the information of each set of rows, with repeats, taken as a new cluster."""


@dataclass(frozen=True, eq=False)
class SizeSampler:
    """Draws the unconditional null law. Units of one size share their draws."""

    task: ScreeningTask
    kept: dict[tuple[int, int], Floats] = field(default_factory=dict)

    @cached_property
    def clusters(self) -> Members | None:
        """The model's clusters if they are the units being screened, and otherwise None."""
        model, members = self.task.model, self.task.units.members
        if model.clusters is None or members is None:
            return None
        clusters = model.cluster_members
        ours, given = (np.sort(sets.rows[sets.offsets[:-1]]) for sets in (clusters, members))
        same = np.array_equal(ours, given) and len(members.rows) == len(clusters.rows)
        return clusters if same else None

    @cached_property
    def cluster_information(self) -> Floats:
        assert self.clusters is not None
        return self.task.model.unit_scores(self.clusters, self.task.job)[1]

    def cost(self, units: Ints) -> Floats:
        return np.full(len(units), 200.0)

    def draw(self, units: Ints, blocks: Ints, out: Floats) -> None:
        if len(self.kept) > KEPT_BLOCKS:
            self.kept.clear()
        for row, key in enumerate(
            zip(self.task.units.sizes[units].tolist(), blocks.tolist(), strict=True)
        ):
            if key not in self.kept:
                self.kept[key] = self._block(*key, out.shape[1])
            out[row] = self.kept[key]

    def _block(self, size: int, number: int, count: int) -> Floats:
        rng, p = np.random.default_rng([self.task.seed, size, number]), self.task.model.scale.rank
        step = max(2_000_000 // (p * (size + p)), 1)
        parts = [self._draws(size, min(step, count - done), rng) for done in range(0, count, step)]
        draws = np.concatenate(parts)
        lost = np.isnan(draws)  # without these rows the model is not estimable
        if lost.all():
            raise InputError(
                f"The model needs nearly every set of {size} rows. Use conditional=True."
            )
        draws[lost] = rng.choice(draws[~lost], lost.sum())
        return draws

    def _draws(self, size: int, count: int, rng: np.random.Generator) -> Floats:
        task, model = self.task, self.task.model
        mixed = model if self.clusters and isinstance(model, HasRandomEffects) else None
        rows, sources = self._rows(size, count, mixed is not None, rng)
        members = Members(np.sort(rows).ravel(), size * np.arange(count + 1))
        root = np.eye(model.scale.rank)
        if mixed is not None:  # each takes the place of the cluster that it came from
            information = mixed.new_cluster_information(members, task.job)
            values, vectors = np.linalg.eigh(root - self.cluster_information[sources] + information)
            root = vectors / np.sqrt(np.maximum(values, 1e-12))[:, None, :] @ vectors.mT
            information = root @ information @ root
        else:
            information = model.unit_scores(members, task.job)[1]
        axes = Axes.of(information, most_axes(task.model, members))
        metric = axes.metric(task.contrasts)
        if model.null_law.is_normal:
            draws = self._gaussian(axes, metric, rng)
        else:
            streams, scores = rng.integers(2**62, size=count), np.empty((*axes.shares.shape, 1))
            wanted = ScoreDraws(
                np.ones(count),
                axes.vectors @ root,
                streams,
                task.seed,
                scores,
                mixed is not None,
            )
            cast(SimulatedModel, model).draw_scores(members, wanted, task.job)
            out = np.empty((count, 1))
            null_draws.recentre(
                scores, axes.spreads(), metric, None, None, streams, task.seed, out, 1
            )
            draws = out[:, 0]
        seen = 1.0 if metric is None else np.abs(metric).max(axis=1)
        return np.where(
            ((inverse_rest(axes.shares) == 0) & (seen > 1e-6)).any(axis=1), np.nan, draws
        )

    def _rows(
        self, size: int, count: int, new: bool, rng: np.random.Generator
    ) -> tuple[Ints, Ints]:
        """Draw `count` sets of rows, and return them with any clusters that they came from.

        A set's rows are distinct where possible, as repeats would shrink a small cluster's spread.
        """
        clusters, n = self.clusters, len(self.task.model.sample.positions)
        if clusters is None:
            if size == 1:
                return rng.integers(n, size=(count, 1)), np.zeros(0, np.intp)
            rows = [rng.choice(n, size, replace=False) for _ in range(count)]
            return np.array(rows), np.zeros(0, np.intp)
        sizes = clusters.sizes
        least = min(size, np.sort(sizes)[-LEAST_SOURCES:][0]) if new else size
        sources = rng.choice(np.flatnonzero(sizes >= least), count)
        places = [np.resize(rng.permutation(available), size) for available in sizes[sources]]
        return clusters.rows[clusters.offsets[sources, None] + places], sources

    def _gaussian(self, axes: Axes, metric: Floats | None, rng: np.random.Generator) -> Floats:
        (df, divisor), normals = self.task.gaussian_scale(), rng.standard_normal(axes.shares.shape)
        steps = normals * np.sqrt(np.abs(axes.shares) * inverse_rest(axes.shares))
        if metric is not None:
            steps = (metric @ steps[:, :, None])[:, :, 0]
        rest = rng.gamma(max(df - normals.shape[1], 0) / 2, 2, len(steps))
        return np.asarray(divisor * (steps**2).sum(axis=1) / ((normals**2).sum(axis=1) + rest))


class UnconditionalLaw(NullLaw):
    def evaluate(self, task: ScreeningTask) -> NullSummary:
        sampler = SizeSampler(task)
        summary = bootstrap(task, sampler, None)
        p_value = sequential.p_values(task, sampler, summary, most=MOST_DRAWS)
        return NullSummary(summary.mean, summary.sd, p_value, summary.drawn)
