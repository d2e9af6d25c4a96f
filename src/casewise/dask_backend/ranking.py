"""Rank values and adjust p-values over all the partitions, by a sample sort."""

from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from casewise._types import Array, Floats, Ints
from casewise.dask_backend.graph import Parts
from casewise.influence.ranks import adjust_ascending

# The values that one task sorts. That takes about 80 bytes for each, which Dask can neither
# see coming nor spill, so it must be no more than the work on a partition takes.
BUCKET = 500_000
SAMPLE = 400  # for each bucket, to find the borders
GOLDEN = (5**0.5 - 1) / 2


class Distinct(NamedTuple):
    """A partition's distinct values. Ties are counted, so that no bucket fills with one value."""

    values: Array
    counts: Ints
    place_of: Ints  # of each value given; len(values) for NaN


class Piece(NamedTuple):
    """The values of one partition that fall in one bucket."""

    values: Array
    counts: Ints
    below: int  # how many of its values are in earlier buckets


def bucket_count(total: int, partitions: int) -> int:
    """Choose the number of buckets, of which there are never more than partitions."""
    return min(max(-(-total // BUCKET), 1), partitions)


def ranked(values: Parts, total: int, adjust: str | None = None) -> Parts:
    """Count the values up to each value, or with `adjust`, return each adjusted p-value.

    `total` counts the values that are not NaN. Complex values sort by real, then imaginary part.
    """
    buckets, distinct = bucket_count(total, len(values)), values.map(_distinct).persist()
    sample = partial(_sample, SAMPLE * buckets // len(values) + 1)
    samples = distinct.map(sample, Parts.of_values(range(len(values))))
    borders = samples.together().map(partial(_borders, buckets=buckets))
    pieces = distinct.map(_cut, borders).to_all(buckets)
    answers = pieces.map(partial(_answer, total=total, adjust=adjust)).persist()
    ends = answers.map(_end).together()
    return answers.to_all(len(values)).map(partial(_restore, adjust=adjust), distinct, ends)


def _distinct(values: Array) -> Distinct:
    known = ~np.isnan(values)
    distinct, inverse, counts = np.unique(values[known], return_inverse=True, return_counts=True)
    place_of = np.full(len(values), len(distinct))
    place_of[known] = inverse
    return Distinct(distinct, counts, place_of)


def _sample(count: int, part: Distinct, number: int) -> tuple[Array, Floats]:
    """Take values at even steps, with their weights.

    Each partition starts elsewhere, as similar ones would otherwise all give the same quantiles.
    """
    step = len(part.values) // count + 1
    some = part.values[int(number * GOLDEN % 1 * step) :: step]
    return some, np.full(len(some), float(step))


def _borders(samples: list[tuple[Array, Floats]], buckets: int) -> Array:
    values, weights = map(np.concatenate, zip(*samples, strict=True))
    if not len(values):
        return np.zeros(buckets - 1)
    order = np.argsort(values)
    reached = weights[order].cumsum()
    return np.asarray(
        values[order][reached.searchsorted(np.arange(1, buckets) / buckets * reached[-1])]
    )


def _cut(part: Distinct, borders: Array) -> list[Piece]:
    cuts = [0, *part.values.searchsorted(borders).tolist(), len(part.values)]
    below = np.append(0, part.counts.cumsum())
    return [
        Piece(part.values[start:stop], part.counts[start:stop], int(below[start]))
        for start, stop in pairwise(cuts)
    ]


def _answer(pieces: list[Piece], total: int, adjust: str | None) -> list[Floats]:
    """Return the ranks or adjusted p-values of each partition's piece of a bucket.

    The last item is the bucket's extreme adjusted p-value, which carries over to the other buckets.
    """
    given, repeats, below = zip(*pieces, strict=True)
    values, inverse = np.unique(np.concatenate(given), return_inverse=True)
    counts = np.bincount(inverse, np.concatenate(repeats), len(values))
    results = sum(below) + counts.cumsum().astype(float)
    end = float(adjust != "holm")
    if adjust is not None and len(values):
        results = adjust_ascending(values, results - counts, results, total, adjust, end)
        end = results[-1 if adjust == "holm" else 0]
    cuts = np.cumsum([len(piece) for piece in given])[:-1]
    return [*(results[places] for places in np.split(inverse, cuts)), np.array(end)]


def _end(answers: list[Floats]) -> float:
    return float(answers[-1])


def _restore(
    answers: list[Floats], part: Distinct, ends: list[float], adjust: str | None
) -> Floats:
    if adjust == "holm":
        answers = list(map(np.maximum, answers, np.maximum.accumulate([0.0, *ends[:-1]])))
    elif adjust is not None:
        answers = list(
            map(np.minimum, answers, np.minimum.accumulate([*ends[1:], 1.0][::-1])[::-1])
        )
    return np.concatenate([*answers, [np.nan]])[part.place_of]
