"""One random term: its clusters, its design, and what can be wrong with them."""

from collections.abc import Sequence

import numpy as np

from casewise._errors import InputError, listing
from casewise._grouping import Grouping, Members, renumbered
from casewise._runtime import Job
from casewise._types import Array, Floats, Ints
from casewise.core.basis import Coordinates, orthonormalise
from casewise.core.design import Design

ABSORBED = "The fixed effects absorb a random effect, so the data do not identify its variance."


def check_sizes(largest: int, effects: int, name: str) -> None:
    if largest <= effects:
        raise InputError(
            f"No cluster of {name} has more rows than its {effects} random effect(s), so their"
            " variance cannot be told from the residual variance. Use fewer random effects, or a"
            " linear model."
        )


def root_of(cov: Floats, to_random: Floats, terms: Sequence[slice] = (slice(None),)) -> Floats:
    """Turn a covariance of Z's effects into a root for z's, with a block for each term."""
    from_random, root = np.linalg.inv(to_random), np.zeros(cov.shape)
    turned = from_random @ cov @ from_random.T
    for term in terms:
        values, axes = np.linalg.eigh(turned[term, term])
        root[term, term] = axes * np.sqrt(np.where(values > 1e-12, values, 0.0))
    return root


def check_several(clusters: int, name: str) -> None:
    if clusters < 2:
        raise InputError(
            f"{name} has only one cluster among the rows used. A mixed model needs at least two;"
            " use a linear model."
        )


def clusters_used(groups: Grouping, positions: Ints) -> tuple[Members, Ints, Array]:
    """Return the members of the clusters that keep a row, each row's cluster, and their labels."""
    codes = groups.codes if len(positions) == len(groups.codes) else groups.codes[positions]
    members, present, codes = renumbered(codes, len(groups.labels), positions)
    check_several(len(present), groups.name)
    labels = groups.labels if len(present) == len(groups.labels) else groups.labels[present]
    return members, codes, labels


def random_design(
    design: Design,
    Z: Floats | None,
    names: tuple[str, ...],
    root_weights: Floats | None,
    clusters: int,
    job: Job,
) -> tuple[Floats, Floats, tuple[str, ...]]:
    """Return z = Z @ to_random, that matrix, and the effects' names.

    It makes z'z = clusters * I, so that units and origins do not matter.
    """
    names = names or ("Intercept",)
    if root_weights is None and (Z is None or (Z.shape[1] == 1 and (Z == 1).all())):
        to_random = np.sqrt([[clusters / design.rows]])
        return np.full((design.rows, 1), to_random[0, 0]), to_random, names
    Z = np.ones((len(design.y), 1)) if Z is None else Z
    if not design.used(Z).any():
        raise InputError("Every column of Z is zero. Supply at least one that is not.")
    # Any response will do, as only the design's columns are kept.
    rows, coordinates = orthonormalise(Z, design.y, design.sample.positions, root_weights, job)
    return rows[:, :-1] * np.sqrt(clusters), checked_to_random(coordinates, names, clusters), names


def checked_to_random(coordinates: Coordinates, names: tuple[str, ...], clusters: int) -> Floats:
    if coordinates.rank < len(names):
        aliased = np.delete(np.array(names, object), coordinates.kept)
        raise InputError(
            f"The random effects {listing(aliased)} are combinations of the others in Z."
            " Leave them out."
        )
    return np.asarray(coordinates.to_coef() * np.sqrt(clusters))


def absorbed_doubts(factors: Floats) -> tuple[str, ...]:
    """Warn if there is a fixed effect for each cluster, given the factors of orthonormal rows."""
    clusters, q, _ = factors.shape
    overlaps = factors[:, :, :q].mT @ factors[:, :, q:-1]
    if np.linalg.eigvalsh((overlaps @ overlaps.mT).sum(axis=0))[-1] < clusters * (1 - 1e-9):
        return ()
    return (ABSORBED,)
