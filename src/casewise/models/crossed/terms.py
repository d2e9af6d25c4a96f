"""The random terms of a model, and how they stand to its grouping factors."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy import linalg

from casewise._errors import InputError, listing
from casewise._grouping import Grouping, renumbered
from casewise._labels import places_among
from casewise._runtime import Job
from casewise._stored import Stored
from casewise._stored.checks import damaged
from casewise._types import Array, Bools, Floats, Ints
from casewise.core.design import Design, Term
from casewise.models.crossed.covariance import Blocks
from casewise.models.crossed.pattern import Pattern, elimination_order, parents_of
from casewise.models.mixed.terms import ABSORBED, check_several, random_design


@dataclass(frozen=True, eq=False)
class Terms(Stored, tag="random terms"):
    """The random terms, in the user's order.

    Terms that split the rows alike share a factor of the `Pattern`.
    """

    groupings: tuple[Grouping, ...]
    names: tuple[tuple[str, ...], ...]
    labels: tuple[Array, ...]  # of the factor's levels
    factor_of: Ints
    to_random: Floats  # all the terms' Z side by side @ to_random = z
    unit: int  # the term whose levels are the default units
    crossed: Bools  # for each factor, whether a level can have rows in two of those units
    _shapes: ClassVar = {"crossed": "f", "factor_of": "t <f", "to_random": "k k"}

    def check(self, pattern: Pattern) -> None:
        widths = np.bincount(self.factor_of, list(map(len, self.names)))
        if widths.tolist() != list(pattern.widths):
            raise damaged(Terms, "the terms do not fit the factors")

    @cached_property
    def blocks(self) -> Blocks:
        order = np.argsort(self.factor_of, kind="stable")
        return Blocks([len(self.names[t]) for t in order], [len(self.labels[t]) for t in order])

    @property
    def titles(self) -> tuple[str, ...]:
        pairs = zip(self.groupings, self.names, strict=True)
        return tuple(f"{name} | {grouping.name}" for grouping, names in pairs for name in names)

    def first_of(self, factor: int) -> int:
        return int(np.argmax(self.factor_of == factor))

    def leave_a_residual(self, sizes: list[Ints]) -> bool:
        """Tell whether each term has a level with more rows than effects. `sizes` are by factor."""
        pairs = zip(self.factor_of, self.names, strict=True)
        return all(sizes[factor].max() > len(names) for factor, names in pairs)

    def in_own_units(self, by_factor: list[Floats]) -> list[Floats]:
        """Convert each factor's effects for z into each term's effects for its Z."""
        factors = np.repeat(np.arange(len(by_factor)), [effects.shape[1] for effects in by_factor])
        turns = np.split(self.to_random, np.cumsum(list(map(len, self.names)))[:-1])
        pairs = zip(self.factor_of, turns, strict=True)
        return [by_factor[f] @ turn[:, factors == f].T for f, turn in pairs]

    def of_batch(self, design: Design, fitted: Pattern) -> tuple[Pattern, Floats]:
        """Return a batch's pattern, and its z without weights.

        Where factors are crossed, the fit's levels come first. The default units are always new,
        and so is all that is nested in them.
        """
        codes, levels = [], []
        for factor, crossed in enumerate(self.crossed):
            first, *others = np.flatnonzero(self.factor_of == factor)
            level_of, labels = _levels_used(design.terms[first], design)
            for other in others:
                if not _split_alike(level_of, _levels_used(design.terms[other], design)[0]):
                    names = [self.groupings[t].name for t in (first, other)]
                    raise InputError(
                        f"{listing(names)} are one factor in the fit, but two in the batch. Fit"
                        " the model to rows that tell them apart."
                    )
            places = np.full(len(labels), -1, np.intp)
            if crossed:
                places = places_among(labels, self.labels[first], self.groupings[first].name)
            before, new = fitted.levels[factor] * self.crossed.any(), places < 0
            places[new] = before + np.arange(new.sum())
            codes.append(places[level_of])
            levels.append(max(int(before + new.sum()), 1))
        z = np.zeros((0, len(self.to_random)))
        if design.rows:
            ones = np.ones((design.rows, 1))
            parts = [ones if term.Z is None else design.used(term.Z) for term in design.terms]
            z = np.hstack(parts) @ self.to_random
        return Pattern(np.array(codes), tuple(levels), fitted.widths), np.ascontiguousarray(z)


def _levels_used(term: Term, design: Design) -> tuple[Ints, Array]:
    codes = design.sample.used(term.groups.codes)
    _, present, codes = renumbered(codes, len(term.groups.labels))
    return codes, term.groups.labels[present]


def _is_nested(inner: Ints, outer: Ints) -> bool:
    return parents_of(inner, outer, int(inner.max(initial=0)) + 1) is not None


def _split_alike(first: Ints, second: Ints) -> bool:
    return _is_nested(first, second) and _is_nested(second, first)


def terms_of(
    design: Design, root_weights: Floats | None, job: Job
) -> tuple[Terms, Pattern, Floats]:
    """Return a design's terms, the pattern of its rows, and their z."""
    codes: list[Ints] = []
    factor_of, labels = [], []
    for term in design.terms:
        level_of, present = _levels_used(term, design)
        check_several(len(present), term.groups.name)
        factor = next(
            (f for f, known in enumerate(codes) if _split_alike(level_of, known)), len(codes)
        )
        if factor == len(codes):
            codes.append(level_of)
        else:
            present = present[parents_of(codes[factor], level_of, len(present))]
        factor_of.append(factor)
        labels.append(present)
    zs, turns, names = zip(
        *(
            random_design(design, term.Z, term.names, root_weights, len(used), job)
            for term, used in zip(design.terms, labels, strict=True)
        ),
        strict=True,
    )
    levels = [len(labels[factor_of.index(f)]) for f in range(len(codes))]
    widths = np.bincount(factor_of, list(map(len, names))).astype(int).tolist()
    nested = np.array(
        [[inner is outer or _is_nested(inner, outer) for outer in codes] for inner in codes]
    )
    unit = max(np.flatnonzero(nested.sum(axis=1) == 1).tolist(), key=levels.__getitem__)
    order = elimination_order(codes, levels, widths)
    counts, effects = (tuple(sizes[f] for f in order) for sizes in (levels, widths))
    pattern = Pattern(np.array([codes[f] for f in order]), counts, effects)
    pattern.check_room()
    places = np.argsort(order)[factor_of]
    moved = np.argsort(np.repeat(places, list(map(len, names))), kind="stable")
    terms = Terms(
        tuple(term.groups for term in design.terms), names, tuple(labels), places,
        linalg.block_diag(*turns)[:, moved], factor_of.index(unit), ~nested[order, unit],
    )  # fmt: skip
    return terms, pattern, np.hstack([zs[t] for t in np.argsort(places, kind="stable")])


def unidentified_doubts(terms: Terms, pattern: Pattern, z: Floats) -> tuple[str, ...]:
    """Warn of terms that overlap, as (1 | g) + (x | g) give the intercept two variances."""
    blocks, factors = terms.blocks, np.repeat(np.arange(len(pattern.widths)), pattern.widths)
    for factor in np.flatnonzero(np.bincount(terms.factor_of) > 1).tolist():
        columns, gram = np.flatnonzero(factors == factor), np.eye(blocks.size)
        gram[np.ix_(columns, columns)] = z[:, columns].T @ z[:, columns] / pattern.levels[factor]
        if np.linalg.eigvalsh(blocks.congruence(gram[None])[0])[0] < 1e-10:
            name = terms.groupings[terms.first_of(factor)].name
            return (
                f"The terms of {name} repeat each other, so the data identify their variances only"
                " in sum.",
            )
    return ()


def absorbed_doubts(terms: Terms, pattern: Pattern, z: Floats, design: Floats) -> tuple[str, ...]:
    """Warn if the orthonormal `design` has a fixed effect for each level of a factor."""
    p = design.shape[1]
    if min(pattern.levels) > p:
        return ()
    overlaps = np.split(pattern.project(z, design), pattern.firsts[1:-1])
    grams = linalg.block_diag(
        *(
            np.einsum("lap,lbp->ab", *[overlap.reshape(levels, -1, p)] * 2) / levels
            for overlap, levels in zip(overlaps, pattern.levels, strict=True)
        )
    )
    return (ABSORBED,) * bool(terms.blocks.eigh(grams[None])[0].max() > 1 - 1e-9)
