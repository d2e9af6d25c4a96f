"""Solve least squares on a Dask table, from one triangular factor for each partition."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from casewise import _status
from casewise._errors import InputError
from casewise._runtime import Job, chunks
from casewise._types import Floats
from casewise.core.basis import ONE_PASS_CONDITION, Centring, Coordinates, weighted_gram
from casewise.core.design import Design, describe_rows
from casewise.core.triangles import condition_of, triangle
from casewise.dask_backend.graph import Parts
from casewise.dask_backend.source import PartitionedDesign

CACHED_NUMBERS = 40_000  # in a block of rows that is worked on at once
# A least-squares problem of one partition: its design, response and roots of weights.
Problem = Callable[[Design], tuple[Floats, Floats, Floats | None]]


@dataclass(frozen=True)
class Totals:
    """The `DesignSummary` of the whole table's design."""

    names: tuple[str, ...]
    formula: str | None
    rows: int
    missing: int
    weightless: int
    weight: float
    log_weight: float

    def describe(self) -> str:
        return describe_rows(self.rows, self.missing, self.weightless)

    def log_weights(self) -> float:
        return self.log_weight


def fixed_part(design: Design) -> tuple[Floats, Floats, Floats | None]:
    return design.X, design.response_less_offset(), design.root_weights()


class Centred(NamedTuple):
    """Some rows of the centred, weighted [X y], or others that have the same cross-products."""

    centring: Centring
    rows: Floats

    def about(self, other: Centring) -> Floats:
        """Return the rows under another centring."""
        if other.intercept is None:
            return self.rows
        with np.errstate(over="ignore", invalid="ignore"):  # `Centring.coordinates` notices
            change = self.centring.shift - other.shift
            return self.rows + np.outer(self.rows[:, other.intercept], change)


class Triangles(NamedTuple):
    """The triangle of each problem in some partitions, if they have rows, and sums for `Totals`."""

    uppers: list[Centred]
    sums: Floats

    def joined(self, other: "Triangles") -> "Triangles":
        if not self.uppers or not other.uppers:
            return Triangles(self.uppers or other.uppers, self.sums + other.sums)
        uppers = [
            ours._replace(rows=triangle(np.concatenate([ours.rows, theirs.about(ours.centring)])))
            for ours, theirs in zip(self.uppers, other.uppers, strict=True)
        ]
        return Triangles(uppers, self.sums + other.sums)


def centred_rows(problems: list[Problem], design: Design) -> list[Centred]:
    """Centre a partition's rows of each problem about their own centre.

    That needs the formula's intercept, the only column that is surely constant in all partitions.
    """
    centred, at = [], design.sample.positions
    for problem, names in zip(
        problems if design.rows else (), (design.names, design.z_names), strict=False
    ):
        has_intercept = names[0] == "Intercept" and "Intercept" not in design.sample.table
        X, y, roots = problem(design)
        centring = Centring.of(X, y, at, 0 if has_intercept else None)
        rows = np.empty((len(at), X.shape[1] + 1))
        with np.errstate(over="ignore", invalid="ignore"):
            for some in chunks(len(at), CACHED_NUMBERS // rows.shape[1] + 1):
                used = some if len(at) == len(y) else at[some]
                rows[some, :-1] = X[used] - centring.shift[:-1]
                rows[some, -1] = y[used] - centring.shift[-1]
                if roots is not None:
                    rows[some] *= roots[some, None]
        centred.append(Centred(centring, rows))
    return centred


def _upper(rows: Floats, job: Job) -> Floats:
    """Return the rows' triangle, by Cholesky's faster method wherever that is accurate."""
    gram = weighted_gram(rows, None, job)
    if np.isfinite(gram).all() and gram.diagonal().min() > 1e-280:
        lower, failed = linalg.lapack.dpotrf(gram, lower=True)
        if not failed and condition_of(lower) <= ONE_PASS_CONDITION:
            return np.asarray(lower.T)
    upper = rows[:0]
    for some in chunks(len(rows), max(CACHED_NUMBERS // len(gram), 4 * len(gram))):
        upper = triangle(np.concatenate([upper, rows[some]]))
    return upper


def triangles_of(centred: list[Centred], design: Design, job: Job) -> Triangles:
    codes = (_status.MISSING, _status.ZERO_WEIGHT)
    left_out = [np.count_nonzero(design.sample.status == code) for code in codes]
    weight = design.rows if design.weights is None else design.used(design.weights).sum()
    return Triangles(
        [problem._replace(rows=_upper(problem.rows, job)) for problem in centred],
        np.array([design.rows, *left_out, weight, design.log_weights()]),
    )


def triangles(problems: list[Problem], design: Design, job: Job) -> Triangles:
    return triangles_of(centred_rows(problems, design), design, job)


def least_squares(
    source: PartitionedDesign, parts: Parts, job: Job, weighted: bool = True
) -> tuple[Totals, list[tuple[Centring, Coordinates]]]:
    """Join the partitions' `Triangles`, and return the totals and each problem's coordinates."""
    job.report("least squares", 0)
    ((uppers, sums),) = parts.reduced(Triangles.joined).compute()
    if not uppers:
        raise InputError("Too few rows: every complete row has zero weight. Supply some.")
    *counts, weight, log_weight = sums.tolist()
    assert source.recipe.schema is not None
    names, formula = source.recipe.schema.names or (), " ".join(source.recipe.formula.split())
    rows, missing, weightless = map(int, counts)
    totals = Totals(names, formula, rows, missing, weightless, weight, log_weight)
    return totals, [
        (centring, centring.coordinates(upper, weight if weighted else rows))
        for centring, upper in uppers
    ]
