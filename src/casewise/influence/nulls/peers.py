"""The quantities that one unit's p-value takes from the other units and rows."""

from collections.abc import Callable
from functools import cached_property
from typing import Protocol, cast

import numpy as np

from casewise._grouping import Members
from casewise._runtime import Job, chunks
from casewise._types import Array, Bools, Floats, Ints
from casewise.core.interface import Model, WhitenedModel
from casewise.influence.ranks import rounded

LEAST_LIMIT = 20_000  # draws for a p-value
# A gross value bends a fit until every unit is beyond its draws, which in a mixed model are slow.
LIMIT_IF_BENT = 1000
LEAST_LEFT = 1e-7  # of a sum, after which a subtraction has lost too many digits
AT_ONCE = 1 << 17  # numbers


def draw_limit(
    count: int, unbeaten: int, alpha: float, adjust: str, least: float = LEAST_LIMIT
) -> float:
    """Return enough draws for the units with no exceedance to pass the adjustment, with room."""
    sharing = 1 if adjust == "holm" else max(unbeaten, 1)
    return max(3 * count / (alpha * sharing), least)


class HasKurtosis(Protocol):
    @property
    def mean_kurtosis(self) -> float:
        """The rows' mean excess kurtosis, in a simulated model that estimates a dispersion."""


RowKurtosis = Callable[[Ints | slice], Floats]  # gives some rows' excess kurtosis


class Peers:
    """The other units, all in memory. A Dask partition has a subclass that is given the totals."""

    def __init__(self, model: Model, count: int) -> None:
        self.model, self.count = model, count

    @cached_property
    def first_limit(self) -> float:
        """The draws that a unit may have for its p-value, before the adjustment asks for more."""
        is_slow = self.model.has_clusters and self.model.whitened is None
        remote = self.model.sample.remote if is_slow else None
        return LIMIT_IF_BENT if remote and remote.is_gross.any() else LEAST_LIMIT

    def ranks(self, cd: Floats) -> Ints:
        """Rank the units by cd, so that their random streams ignore row order and labels."""
        ranks = np.empty(len(cd), np.intp)
        ranks[np.argsort(rounded(cd), kind="stable")] = np.arange(len(cd))
        return ranks

    def any_has(self, several_weights: Bools) -> bool:
        return bool(several_weights.any())

    def pooled_shares(self, tally: Array, buckets: Array) -> Floats:
        return shares_of(tally, buckets)

    def next_limit(self, active: Ints, unbeaten: int, alpha: float, adjust: str) -> float:
        return draw_limit(self.count, unbeaten, alpha, adjust, self.first_limit)

    @cached_property
    def mean_kurtosis(self) -> float:
        return cast(HasKurtosis, self.model).mean_kurtosis

    def others_kurtosis(
        self, model: WhitenedModel, kurtosis: RowKurtosis, units: Members, spans: Floats, job: Job
    ) -> Floats:
        """Sum kurtosis * |q @ span|^4, for each unit, over the rows q that are not in it."""
        p = model.scale.rank
        design = model.other_rows(np.zeros(0, np.intp), np.eye(p + 1, p), job)
        sums, kurtoses = np.zeros(len(units)), kurtosis(slice(None))
        direct = np.arange(len(units))
        if p**3 < 4 * min(len(units), len(design)) * spans.shape[2]:
            # The sum over all the rows is a quadratic form, from which a unit's own are taken off.
            first, second = np.triu_indices(p)
            products = design[:, first] * design[:, second] * (1 + (first < second))
            forms = np.einsum("uic,uic->ui", spans[:, first], spans[:, second])
            whole = np.einsum("ui,ui->u", forms @ (products.T * kurtoses @ products), forms)
            terms = np.einsum("ri,ri->r", products[units.rows], forms[units.owners]) ** 2
            sums = whole - np.add.reduceat(terms * kurtoses[units.rows], units.offsets[:-1])
            bounds = (forms**2).sum(axis=1) * (np.abs(kurtoses) @ (products**2).sum(axis=1))
            direct = np.flatnonzero(~(np.abs(sums) > LEAST_LEFT * bounds))
        for part in chunks(len(direct), 1 + AT_ONCE // (len(design) * spans.shape[2])):
            job.report("moments", part.start / len(direct))
            some, seen = units.take(direct[part]), spans[direct[part]].mT
            projected = (seen.reshape(-1, p) @ design.T).reshape(len(some), -1, len(design))
            diagonals = np.einsum("ucr,ucr->ur", projected, projected)
            diagonals[some.owners, some.rows] = 0
            sums[direct[part]] = diagonals**2 @ kurtoses
        return sums


def shares_of(tally: Array, buckets: Array) -> Floats:
    counts = tally.cumsum()
    return np.where(buckets < 0, np.nan, counts[buckets] / max(counts[-1], 1))
