"""What the models with absorbed effects share. One with instruments may have no such effects."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from casewise._errors import InputError
from casewise._grouping import Grouping, Members
from casewise._runtime import Job
from casewise._stored.checks import damaged
from casewise._text import counted, printable
from casewise._types import Bools, Floats, Ints
from casewise.core.basis import Coordinates
from casewise.core.design import Sample
from casewise.core.estimates import Estimates, Scale
from casewise.core.interface import DeletedUnits, Lazy, WhitenedModel
from casewise.core.meat import owner_of_each
from casewise.core.operators import RowOperator, StepOutput
from casewise.core.predictors import Predictor
from casewise.models.absorbed.factors import TOO_UNEVEN, pieces_of
from casewise.models.absorbed.projection import Projection, not_singletons
from casewise.models.common import at_estimates, unit_sums
from casewise.models.crossed.pattern import Pattern, parents_of

MOST_AS_COEFFICIENTS, MOST_ENTRIES = 1000, 50_000_000
LEAST_SHARE = 1e-6  # of a level's weight, that a unit must leave for it to be subtracted

NO_BASELINE = (
    "Absorbed effects are not estimated, so this fit has no predictions, and has effects only on"
    " the link scale. Use casewise.effect(..., scale='link'), or write each absorbed column as a"
    " term, such as factor(firm)."
)


@dataclass(frozen=True, eq=False, kw_only=True)
class AbsorbedModel(WhitenedModel):
    """A model whose weighted `columns` have the effects taken off. The last ones are [Q e]."""

    pattern: Pattern | None
    factors: tuple[Grouping, ...]  # as they were given
    columns: Floats
    sample: Sample
    coordinates: Coordinates
    scale: Scale
    # A model that is evaluated at another fit has yet to take off the effects of these rows.
    held: bool = False
    known: Bools | None = None
    clusters = None
    _shapes: ClassVar = {"sample.positions": "n", "columns": "n w", "known": "n"}

    def _restored(self) -> None:
        fits = self.columns.shape[1] > self.scale.rank == self.coordinates.rank
        if self.pattern is not None:
            fits &= self.pattern.codes.shape[1] == self.n_obs and self.pattern.most_nested == 1
            fits &= set(self.pattern.widths) == {1}
        if not fits:
            raise damaged(type(self), "the columns do not fit the rest")

    @property
    def predictor(self) -> Predictor:
        return Predictor(no_baseline=NO_BASELINE if self.factors else None)

    @property
    def roots(self) -> Floats:
        """The square roots of the rows' weights."""
        roots = self.sample.root_weights
        return np.ones(self.n_obs) if roots is None else roots

    @cached_property
    def projection(self) -> Projection:
        assert self.pattern is not None
        return Projection(self.pattern, self.roots * (1 if self.known is None else self.known))

    def keeping(self, projection: Projection | None) -> Self:
        """Cache a projection that is already factored, and return this model."""
        if projection is not None:
            vars(self)["projection"] = projection
        return self

    @cached_property
    def _z(self) -> Floats:
        return self.projection.z if self.known is None else self.projection.loadings(self.roots)

    @cached_property
    def resid(self) -> Floats:
        if self.pattern is None or not self.held:
            return self.columns
        return self.projection.take_off(self.columns.copy(), self._z)

    def whitened_rows(
        self, units: Members, columns: Floats, job: Job
    ) -> tuple[Floats, Ints | None]:
        """Return the units' whitened rows of `columns`, and the effects' rank lost with each."""
        rows = columns[units.rows]
        if self.pattern is None:
            return rows, None
        if self.known is not None:
            return self.projection.added(self._z, units, rows, job), None
        rows, lost = self.projection.deleted(units, rows, job)
        # Subtracting such a unit leaves no digits, so it is predicted from the other rows instead.
        for heavy in self._outweighing(units):
            unit, roots = units.take(np.array([heavy])), self.roots.copy()
            roots[unit.rows] = 0.0
            rest = Projection(self.pattern, roots)
            z = rest.loadings(self.roots)
            errors = rest.take_off(columns.copy(), z)[unit.rows]
            rows[units.offsets[heavy] : units.offsets[heavy + 1]] = rest.added(z, unit, errors, job)
            lost[heavy] = self.projection.rank - rest.rank
        return rows, lost

    @cached_property
    def _level_weights(self) -> list[tuple[Ints, Floats, Ints]]:
        """Each factor's codes, with its levels' weights and counts of rows that have a weight.

        A factor is left out if every such row has a fair share of its level's weight.
        """
        assert self.pattern is not None
        weights, factors = self.roots**2, []
        for codes in self.pattern.codes if np.ptp(weights) else ():
            totals = np.asarray(np.bincount(codes, weights), float)
            if ((weights > 0) & (weights < LEAST_SHARE * totals[codes])).any():
                factors.append(
                    (codes, totals, np.bincount(codes[weights > 0], minlength=len(totals)))
                )
        return factors

    def _outweighing(self, units: Members) -> list[int]:
        """Return the units that hold nearly all of some level's weight, but not all of its rows."""
        heavy: set[int] = set()
        for codes, totals, counts in self._level_weights:
            weights = self.roots[units.rows] ** 2
            keys, places = np.unique(
                units.owners * len(totals) + codes[units.rows], return_inverse=True
            )
            owners, levels = np.divmod(keys, len(totals))
            most = np.bincount(places, weights) > (1 - LEAST_SHARE) * totals[levels]
            heavy.update(
                owners[most & (np.bincount(places, weights > 0) < counts[levels])].tolist()
            )
        return sorted(heavy)

    @cached_property
    def rows(self) -> Floats:
        """The columns [Q e], before any unit is whitened."""
        return np.ascontiguousarray(self.resid[:, -self.scale.rank - 1 :])

    def unit_rows(self, units: Members, job: Job) -> tuple[Floats, Ints]:
        return self.whitened_rows(units, self.rows, job)[0], np.arange(len(units.rows))

    @property
    def operator(self) -> "AbsorbedOperator":
        return AbsorbedOperator(self)

    @property
    def absorbed_effects(self) -> "SharedEffects | None":
        return None if self.pattern is None else SharedEffects(self, self.pattern)

    def rest(self, members: Ints, columns: Floats) -> tuple[Floats, Projection | None]:
        """Return the other rows of weighted `columns`, with the effects taken off again."""
        kept = np.delete(np.arange(self.n_obs), members)
        if self.pattern is None or not len(kept):
            return columns[kept], None
        projection = Projection(self.pattern.take(kept), self.roots[kept])
        return projection.take_off(columns[kept]), projection

    def effects_cost(self) -> float:
        if self.pattern is None:
            return 0.0
        return sum(1e6 + 4 * piece.cost(0) for piece in pieces_of(self.pattern)) + 300 * self.n_obs

    def other_rows(self, members: Ints, directions: Floats, job: Job) -> Floats:
        return self.rest(members, self.rows @ directions)[0]

    def separates(self, units: Members) -> bool:
        return self.pattern is None or self.pattern.separates(units)

    def independent(self, units: Members) -> bool:
        return True

    def inseparable(self, noun: str) -> str:
        return (
            f"These {noun}s share absorbed effects, which this must then hold as coefficients. It"
            f" can hold {MOST_AS_COEFFICIENTS:,}, and {MOST_ENTRIES:,} entries of their dummies."
            " Use whole levels of the largest factor, or deletion(fit, subsets=...)."
        )

    def given(self, known: Bools, job: Job) -> Self:
        return replace(self, known=known.copy(), held=True)

    def refitted(self, members: Ints, projection: Projection | None, **changes: object) -> Self:
        """Return the model without these rows, given the other rows' projection and fields."""
        pattern, sample = projection.pattern if projection else None, self.sample.without(members)
        refit = replace(self, pattern=pattern, sample=sample, **changes)  # type: ignore[arg-type]
        return refit.keeping(projection)

    def only(self, estimates: Estimates, rows: Ints, **changes: object) -> Self:
        """Finish `evaluate_at`. The effects are taken off these rows when they are first read."""
        pattern = self.pattern.take(rows) if self.pattern else None
        return at_estimates(self, estimates, rows, pattern=pattern, held=True, **changes)

    def linear_predictor(self) -> Floats:
        return self.coordinates.fitted(self.rows, self.sample.root_weights)

    @cached_property
    def not_singletons(self) -> Bools | None:
        return None if self.pattern is None else not_singletons(self.pattern)

    def extra_columns(self, deleted: DeletedUnits, job: Job) -> dict[str, Lazy]:
        def hat_values() -> Floats:
            with job.again() as quiet:
                return unit_sums(self.operator.hat_values(quiet), deleted.members())

        return {} if self.pattern is None else {"total_leverage": hat_values}

    @property
    def groupings(self) -> tuple[Grouping, ...]:
        return self.factors

    def describe(self) -> str:
        text, kept = super().describe(), self.not_singletons
        if kept is None:
            return text
        used = (np.bincount(self.sample.used(factor.codes)) for factor in self.factors)
        listed = " and ".join(
            f"{printable(factor.name)} ({np.count_nonzero(sizes):,})"
            for factor, sizes in zip(self.factors, used, strict=True)
        )
        alone = f", with {counted(int((~kept).sum()), 'singleton')}" * (not kept.all())
        return f"{text}, absorbing {listed}{alone}"


@dataclass(frozen=True, eq=False)
class AbsorbedOperator(RowOperator):
    """A row operator that also counts the effects lost with a unit, and their leverage."""

    model: AbsorbedModel

    def delete(self, units: Members, out: StepOutput, job: Job) -> Ints | None:
        rows, lost = self.model.whitened_rows(units, self.model.rows, job)
        out.delete_by_rows(rows, np.arange(len(rows)), units, job)
        return lost

    def score_rows(self, units: Members, job: Job) -> tuple[Floats, Ints]:
        return self.model.rows, units.rows

    def hat_values(self, job: Job) -> Floats:
        of_effects = 0 if self.model.pattern is None else self.model.projection.leverages
        return super().hat_values(job) + of_effects


@dataclass(frozen=True, eq=False)
class SharedEffects:
    """The implementation of `AbsorbedEffects`, which documents each method."""

    model: AbsorbedModel
    pattern: Pattern

    @property
    def finest_levels(self) -> Ints:
        return np.asarray(self.pattern.codes[0])

    def count_shared(self, units: Members) -> int:
        return int(~np.fromiter(self.pattern.nested_in(units), bool) @ self.pattern.levels)

    def as_coefficients(self, units: Members, job: Job) -> AbsorbedModel | None:
        """Make the effects that units share further columns of Q, if least squares fits them."""
        model, pattern, roots = self.model, self.pattern, self.model.roots
        if not model.operator.in_rows:
            return None
        is_nested, levels = np.fromiter(pattern.nested_in(units), bool), np.array(pattern.levels)
        count = int(levels[~is_nested].sum())
        if count > MOST_AS_COEFFICIENTS or count * model.n_obs > MOST_ENTRIES:
            return None
        shared = [
            pattern.codes[f][:, None] == np.arange(levels[f]) for f in np.flatnonzero(~is_nested)
        ]
        dummies = np.hstack(shared) * roots[:, None]
        dummies /= np.maximum(np.linalg.norm(dummies, axis=0), 1e-300)
        inner, k = None, model.projection.rank
        if is_nested.any():
            nested = Pattern(
                pattern.codes[is_nested],
                tuple(levels[is_nested].tolist()),
                (1,) * is_nested.sum(),
                1,
            )
            inner = Projection(nested, roots)
            k -= inner.rank
        basis = dummies
        for _ in range(2):  # the second pass removes what rounding left of the first
            job.report("spanning the shared effects", 0)
            basis = _leading(basis if inner is None else inner.take_off(basis), k, job)
        p, lower = model.scale.rank, model.coordinates.lower
        places = [*range(p), -1]
        wider, uncentre = np.eye(p + k + 1), np.zeros((len(model.coordinates.uncentre), p + k + 1))
        wider[np.ix_(places, places)], uncentre[:, places] = lower, model.coordinates.uncentre
        return replace(
            model,
            pattern=None,
            columns=np.column_stack([model.rows[:, :-1], basis, model.rows[:, -1]]),
            coordinates=replace(model.coordinates, lower=wider, uncentre=uncentre),
            scale=replace(model.scale, rank=p + k, absorbed=model.scale.absorbed - k),
        )

    def anchors_among(self, units: Members) -> Ints:
        """Find one unit to keep in each level that would be emptied.

        With no row of a level left, none of its units could be seen to disagree with the rest.
        """
        is_anchor, owners = np.zeros(len(units), bool), units.owners
        for codes in self.pattern.codes:
            sizes, levels = np.bincount(codes), codes[units.rows]
            first, last = np.zeros((2, len(sizes)), np.intp)
            first[levels[::-1]], last[levels] = owners[::-1], owners
            emptied = np.bincount(levels[~is_anchor[owners]], minlength=len(sizes)) == sizes
            is_anchor[first[emptied & (first != last)]] = True
        return np.flatnonzero(is_anchor)

    def small_sample_counts(self, *ways: Members) -> tuple[int, int, int]:
        """Count as fixest does, without singletons or effects nested in the clusters."""
        kept, scale = self.model.not_singletons, self.model.scale
        assert kept is not None
        rows, absorbed = int(kept.sum()), scale.absorbed - int((~kept).sum())
        if not ways:
            return rows, rows, scale.rank + absorbed
        owners = [owner_of_each(clusters)[kept] for clusters in ways]
        others = [
            np.count_nonzero(np.bincount(codes[kept])) - 1
            for codes, levels in zip(self.pattern.codes, self.pattern.levels, strict=True)
            if all(parents_of(codes[kept], way, levels) is None for way in owners)
        ]
        count = min(int(np.count_nonzero(np.bincount(way))) for way in owners)
        return rows, count, scale.rank + min(absorbed, 1 + int(sum(others)))


def _leading(columns: Floats, rank: int, job: Job) -> Floats:
    """Return a nearly orthonormal basis of columns that have this rank."""
    n, width = columns.shape
    gram, basis = np.zeros((width, width)), np.empty((n, rank))
    for rows in job.batches("spanning the shared effects", n, 1 + width**2 / 20):
        gram += columns[rows].T @ columns[rows]
    values, axes = (part[..., width - rank :] for part in np.linalg.eigh(gram))
    if (values < 1e-14).any():
        raise InputError(TOO_UNEVEN)
    for rows in job.batches("spanning the shared effects", n, 1 + width**2 / 20):
        basis[rows] = columns[rows] @ (axes / np.sqrt(values))
    return basis
