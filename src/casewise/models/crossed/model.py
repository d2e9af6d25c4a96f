"""What the linear and the generalised model with several terms share."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self, cast

import numpy as np

from casewise._grouping import Grouping, Members, members_of
from casewise._runtime import Job
from casewise._text import printable
from casewise._types import Bools, Floats, Ints
from casewise.core.basis import Coordinates
from casewise.core.batches import estimable
from casewise.core.capabilities import Capability
from casewise.core.design import Design, Sample
from casewise.core.estimates import Estimates
from casewise.core.interface import Model
from casewise.models.balance import balancing_turn, root_before
from casewise.models.common import REFITTABLE
from casewise.models.crossed.pattern import CrossedRows, Pattern
from casewise.models.crossed.terms import Terms

# With few levels the likelihood can have several maxima. Further starts are tried while one
# factorisation takes less than this many nanoseconds.
FEW_LEVELS, VERY_FEW_LEVELS, CHEAP = 300, 25, 1e6
OTHER_STARTS = (0.01, 300.0)


def further_starts(terms: Terms, cost: float, most_levels: int) -> list[Floats]:
    """Return more covariances of z's effects to search from, if they are needed and cheap."""
    blocks = terms.blocks
    if blocks.levels.min() > most_levels or cost > CHEAP:
        return []
    starts = [size * np.eye(blocks.size) for size in OTHER_STARTS]
    widest = int((blocks.last - blocks.first)[blocks.levels <= VERY_FEW_LEVELS].max(initial=-1)) + 1
    # The rival maxima are mostly singular, so these start near the boundary, in many directions.
    shapes = np.random.default_rng(0).standard_normal((min(4 * widest, 12), *starts[0].shape))
    shapes *= (blocks.first[:, None] == blocks.first) * 0.1 ** (
        np.arange(blocks.size) - blocks.first
    )
    return starts + list(shapes @ shapes.mT * np.resize([10.0, 1e3], len(shapes))[:, None, None])


CROSSED = REFITTABLE | Capability.BATCHES
# The root, the input rows of the fit, and then any estimated shape.
Variances = tuple[Floats, Ints, *tuple[float, ...]]


@dataclass(frozen=True, eq=False, kw_only=True)
class CrossedModel(Model):
    """A level's effects, for the columns of z, have the covariance root @ root.T."""

    terms: Terms
    data: CrossedRows
    root: Floats
    sample: Sample
    clusters: Grouping
    coordinates: Coordinates
    converged: bool
    known: Bools | None = None  # after `given`
    fitted: "CrossedModel | None" = None  # of a batch that shares effects with the fit's rows
    turn: Floats | None = None  # of a `trimmed` fit: its z is its parent's z times this
    _shapes: ClassVar = {
        "sample.positions": "n",
        "data.z": "n k",
        "root": "k k",
        "terms.to_random": "k k",
        "known": "n",
    }

    def _restored(self) -> None:
        self.terms.check(self.data.pattern)

    @property
    def to_random(self) -> Floats:
        return self.terms.to_random

    @property
    def unit_factor(self) -> int:
        return int(self.terms.factor_of[self.terms.unit])

    @cached_property
    def cluster_members(self) -> Members:
        pattern, factor = self.data.pattern, self.unit_factor
        return members_of(pattern.codes[factor], pattern.levels[factor])[0]

    @property
    def groupings(self) -> tuple[Grouping, ...]:
        return self.terms.groupings

    @cached_property
    def sizes(self) -> list[Ints]:
        """The number of rows in each level of each factor."""
        return list(map(self.data.pattern.sizes, range(len(self.terms.crossed))))

    def describe(self) -> str:
        terms, factors = self.terms, dict.fromkeys(self.terms.factor_of.tolist())
        others = [
            f"{'crossed with' if terms.crossed[f] else 'holding'}"
            f" {np.count_nonzero(self.sizes[f]):,} of"
            f" {printable(terms.groupings[terms.first_of(f)].name)}"
            for f in factors
            if f != self.unit_factor
        ]
        return ", ".join([super().describe(), *others])

    def separates(self, units: Members) -> bool:
        return self.fitted is None and self.data.pattern.separates(units)

    def inseparable(self, noun: str) -> str:
        if not self.terms.crossed.any():
            return super().inseparable(noun)
        return (
            f"Crossed random effects link these {noun}s, so their joint influence is not a sum of"
            " parts, which this needs. Use overturn, or give the sets to deletion(fit,"
            " subsets=...)."
        )

    def loaded_with_fit(self, rows: CrossedRows) -> CrossedRows:
        """Return these rows `loaded` by the root, followed by any rows of the fit."""
        rows = rows.loaded(self.root)
        return rows if self.fitted is None else rows.joined(self.fitted.data.loaded(self.root))

    def are_few(self, members: Ints) -> bool:
        """Tell whether a fit without these rows is likely to be near this one."""
        return 10 * len(members) < self.n_obs

    def rest(self, members: Ints) -> tuple[Ints, Pattern, list[Ints]] | None:
        """Return the other rows, their pattern and level sizes, or None if one level is left."""
        kept = np.delete(np.arange(self.n_obs), members)
        pattern = self.data.pattern.take(kept) if len(members) else self.data.pattern
        sizes = list(map(pattern.sizes, range(len(pattern.levels))))
        return (kept, pattern, sizes) if min(map(np.count_nonzero, sizes)) > 1 else None

    def effects_cost(self) -> float:
        return 2e7 + 25 * self.data.pattern.cost(self.coordinates.rank + 1)

    def random_part(self, rng: np.random.Generator) -> Floats:
        """Draw fresh effects, and return their part in each row's linear predictor."""
        effects = rng.standard_normal((self.data.pattern.firsts[-1], 1))
        return self.data.pattern.predict(self.data.z @ self.root, effects)[:, 0]

    def effects_from(self, modes: Floats) -> list[Floats]:
        pattern = self.data.pattern
        ends = np.cumsum(pattern.widths)
        return self.terms.in_own_units(
            [
                values @ self.root[end - values.shape[1] : end, end - values.shape[1] : end].T
                for values, end in zip(pattern.by_level(modes), ends, strict=True)
            ]
        )

    def trimmed(self, members: Ints, job: Job) -> Model | None:
        data = self.data
        if (turn := balancing_turn(data.z, members, self.terms.blocks.slices)) is None:
            return super().trimmed(members, job)
        z = data.z @ turn
        z[members] = 0.0  # they are about to leave, and must not spoil the start
        balanced = replace(
            self, data=replace(data, z=z), root=np.eye(len(turn)), turn=turn,
            terms=replace(self.terms, to_random=self.to_random @ turn),
        )  # fmt: skip
        return balanced.fit_without(members, np.eye(self.scale.rank), job)

    def as_estimates(self) -> Estimates:
        """Count as clusters the levels of the smallest factor that lost a whole level."""
        counts = [np.count_nonzero(sizes) for sizes in self.sizes if not sizes.all()]
        count = int(min(counts, default=len(self.sizes[self.unit_factor])))
        variances = (root_before(self.turn, self.root), self.sample.positions)
        return replace(super().as_estimates(), clusters=count, variances=variances)

    @abstractmethod
    def rotate_columns(self, columns: Floats, estimates: Estimates, job: Job) -> Floats:
        """Move some rows' columns to the estimates of a `trimmed` fit, in place."""

    def evaluate_at(self, estimates: Estimates, rows: Ints, job: Job) -> Self:
        (root, positions, *_), fitted = cast(Variances, estimates.variances), self.fitted
        if fitted is not None:
            fitted = fitted.evaluate_at(
                estimates, fitted.sample.positions.searchsorted(positions), job
            )
        data, columns = self.data, self.rotate_columns(self.data.columns[rows], estimates, job)
        return replace(
            self,
            data=CrossedRows(data.pattern.take(rows), data.z[rows], columns),
            root=root,
            sample=self.sample.only(rows),
            coordinates=estimates.coordinates,
            fitted=fitted,
        )

    def given(self, known: Bools, job: Job) -> Self:
        return replace(self, known=known.copy())

    @abstractmethod
    def batch_rows(self, design: Design, pattern: Pattern, z: Floats, job: Job) -> CrossedRows: ...

    def evaluate_batch(self, batch: Design, job: Job) -> Self:
        design = estimable(batch, self.coordinates)
        groupings = tuple(term.groups for term in design.terms)
        return replace(
            self,
            terms=replace(self.terms, groupings=groupings),
            data=self.batch_rows(design, *self.terms.of_batch(design, self.data.pattern), job),
            sample=design.sample,
            clusters=groupings[self.terms.unit],
            fitted=self if self.terms.crossed.any() else None,
        )

    def as_new_clusters(self, sets: Members) -> tuple[Self, Members]:
        """Copy these rows into a batch with a cluster for each set. Return both."""
        rows, shared = self.data.take(sets.rows), bool(self.terms.crossed.any())
        codes, levels = rows.pattern.codes.copy(), list(rows.pattern.levels)
        for f in np.flatnonzero(~self.terms.crossed):
            keys, new_codes = np.unique(sets.owners * levels[f] + codes[f], return_inverse=True)
            codes[f], levels[f] = new_codes + shared * levels[f], len(keys) + shared * levels[f]
        batch = replace(
            self,
            data=replace(rows, pattern=Pattern(codes, tuple(levels), rows.pattern.widths)),
            sample=self.sample.only(sets.rows),
            known=np.zeros(len(sets.rows), bool) if shared else None,
            fitted=self if shared else None,
        )
        return batch, Members(np.arange(len(sets.rows)), sets.offsets)

    def new_cluster_information(self, sets: Members, job: Job) -> Floats:
        batch, clusters = self.as_new_clusters(sets)
        return batch.unit_scores(clusters, job)[1]
