"""A meta-analysis's weighted sums at any variance between studies, less any of the studies.

Near the fit's own variance, the sums over all studies are a power series in the change, so leaving
out each in turn takes linear time. Farther away they are taken afresh.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from casewise._grouping import Members
from casewise._runtime import chunks
from casewise._types import Floats, Ints

REACH, TERMS = 0.25, 32  # of a series, in the least total variance; its error is below rounding
MOST_SHARE = 0.99  # of the residuals' squares, that may be taken off by subtraction
LOST = 1e-10  # with less of a direction's information left, the other studies have none
ENTRIES = 500_000  # in a temporary array


class Solved(NamedTuple):
    """For each problem. With weights W, P = W - W X inv(X'W X) X'W and the residuals r."""

    changes: Floats  # in the coefficients
    cov: Floats
    df: Ints
    squares: Floats  # r'P r
    squares_2: Floats  # r'P P r
    squares_3: Floats
    trace: Floats  # of P
    trace_2: Floats
    total: Floats  # the trace of W
    total_2: Floats
    log_variances: Floats
    log_information: Floats

    def loglik(self, reml: bool) -> Floats:
        """Without its constant."""
        return -(self.log_variances + reml * self.log_information + self.squares) / 2


@dataclass(frozen=True, eq=False)
class Sums:
    x: Floats
    resid: Floats
    variances: Floats
    centre: float  # the variance between studies about which the series runs
    effects: Floats

    @cached_property
    def columns(self) -> Floats:
        return np.column_stack([self.x, self.resid, np.ones(len(self.x))])

    @cached_property
    def series(self) -> dict[float, tuple[Floats, float]]:
        """About the centre, and about zero, where many estimates end."""
        return {own: self._moments(own) for own in {self.centre, 0.0}}

    def _moments(self, centre: float) -> tuple[Floats, float]:
        """Sums of z z' (least / variance)^m, from m = 1; and of the log variances."""
        totals, z = self.variances + centre, self.columns
        ratios, found = totals.min() / totals, np.zeros((TERMS + 3, z.shape[1] ** 2))
        for some in chunks(len(z), 1 + ENTRIES // (z.shape[1] ** 2 + TERMS)):
            powers = np.cumprod(np.broadcast_to(ratios[some], (TERMS + 3, len(z[some]))), axis=0)
            found += powers @ (z[some, :, None] * z[some, None]).reshape(len(z[some]), -1)
        return found, float(np.log(totals).sum())

    def solve(self, between: Floats, gone: Members | None) -> Solved:
        """Problem k has the variance between[k], and lacks the studies of unit k."""
        count, width = len(between), self.columns.shape[1]
        grams, logs = np.empty((count, 3, width, width)), np.empty(count)
        shifts, far = np.zeros((count, width - 2)), np.ones(count, bool)
        for centre in sorted(self.series) if count > 1 else ():
            least = self.variances.min() + centre
            near = np.flatnonzero(far & (np.abs(between - centre) < REACH * least))
            if not len(near):
                continue
            grams[near], logs[near] = self._by_series(centre, between[near])
            if gone is None:
                far[near] = False
                continue
            own, own_logs = self._of_units(between[near], gone.take(near))
            shares = own.diagonal(axis1=2, axis2=3) > MOST_SHARE * grams[near].diagonal(0, 2, 3)
            grams[near] -= own
            logs[near] -= own_logs
            far[near] = shares[:, :, -2:].any(axis=(1, 2))
        others = np.flatnonzero(far)
        for some in (
            others[part] for part in chunks(len(others), 1 + ENTRIES // self.columns.size)
        ):
            grams[some], logs[some], shifts[some] = self._afresh(
                between[some], None if gone is None else gone.take(some)
            )
        rows = np.full(count, len(self.x)) - (0 if gone is None else gone.sizes)
        return self._solved(grams, logs, shifts, rows, between)

    def _by_series(self, centre: float, between: Floats) -> tuple[Floats, Floats]:
        (moments, log_total), least = self.series[centre], self.variances.min() + centre
        orders, width = np.arange(TERMS), self.columns.shape[1]
        powers = np.vander((centre - between) / least, TERMS, increasing=True)
        counts = (np.ones(TERMS), orders + 1.0, (orders + 1.0) * (orders + 2) / 2)
        grams = [
            powers * own @ moments[m : m + TERMS] / least ** (m + 1) for m, own in enumerate(counts)
        ]
        logs = log_total - powers[:, 1:] @ (moments[: TERMS - 1, -1] / orders[1:])
        return np.stack(grams, axis=1).reshape(-1, 3, width, width), logs

    def _of_units(self, between: Floats, units: Members) -> tuple[Floats, Floats]:
        z, totals = self.columns[units.rows], self.variances[units.rows] + between[units.owners]
        weights = np.cumprod(np.repeat(1 / totals[:, None], 3, axis=1), axis=1)
        grams = weights[:, :, None, None] * (z[:, :, None] * z[:, None])[:, None]
        if len(units) == len(z):
            return grams, np.log(totals)
        starts = units.offsets[:-1]
        return np.add.reduceat(grams, starts), np.add.reduceat(np.log(totals), starts)

    def _afresh(self, between: Floats, gone: Members | None) -> tuple[Floats, Floats, Floats]:
        """On each problem's own residuals, as a gross outlier leaves the fit's far from zero."""
        totals = self.variances + between[:, None]
        weights, logs = 1 / totals, np.log(totals)
        if gone is not None:
            weights[gone.owners, gone.rows] = logs[gone.owners, gone.rows] = 0
        weighted = self.x.T * weights[:, None]
        inverse = self._inverse(weighted @ self.x, between)[0]
        shifts = (inverse @ (weighted @ self.resid)[:, :, None])[:, :, 0]
        z = np.repeat(self.columns.T[None], len(between), axis=0)
        z[:, -2] -= shifts @ self.x.T
        scaled, grams = z.copy(), []
        for _ in range(3):
            scaled *= weights[:, None]
            grams.append(scaled @ z.mT)
        return np.stack(grams, axis=1), logs.sum(axis=1), shifts

    def _inverse(self, information: Floats, between: Floats) -> tuple[Floats, Ints, Floats]:
        """On the directions that are informed; with their number, and the log determinant."""
        values, axes = np.linalg.eigh(information)
        # All the studies together have at least this much on any direction.
        least = self.variances.min()
        floor = np.minimum((least + self.centre) / (least + between), 1)
        kept = values > np.maximum(LOST * floor, 1e-13 * values[:, -1])[:, None]
        inverse = axes / np.where(kept, values, np.inf)[:, None] @ axes.mT
        return inverse, kept.sum(axis=1), np.log(np.where(kept, values, 1)).sum(axis=1)

    def _solved(
        self, grams: Floats, logs: Floats, shifts: Floats, rows: Ints, between: Floats
    ) -> Solved:
        p = self.x.shape[1]
        cov, rank, log_information = self._inverse(grams[:, 0, :p, :p], between)
        changes = (cov @ grams[:, 0, :p, p, None])[:, :, 0]
        ends = np.column_stack([-changes, np.ones(len(grams))])
        products = (grams[:, :, :-1, :-1] @ ends[:, None, :, None])[..., 0]  # of [x r] with W^m r
        squares = np.maximum((products * ends[:, None]).sum(axis=2), 0)
        pulls, (second, third) = products[:, 1, :p], (cov @ grams[:, m, :p, :p] for m in (1, 2))
        totals = grams[:, :, -1, -1]
        return Solved(
            changes=shifts + changes,
            cov=cov,
            df=rows - rank,
            squares=squares[:, 0],
            squares_2=squares[:, 1],
            squares_3=squares[:, 2] - np.einsum("ui,uij,uj->u", pulls, cov, pulls),
            trace=totals[:, 0] - second.trace(axis1=1, axis2=2),
            trace_2=totals[:, 1]
            + ((second * second.mT).sum(axis=(1, 2)) - 2 * third.trace(0, 1, 2)),
            total=totals[:, 0],
            total_2=totals[:, 1],
            log_variances=logs,
            log_information=log_information,
        )
