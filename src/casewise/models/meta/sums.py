"""A meta-analysis's weighted sums at any variance between studies, less any of the studies.

Near the fit's own variance, the sums over all studies are a power series in the change, so leaving
out each in turn takes linear time. Farther away they are taken afresh. Where such sums cancel, as
they do beside a tiny variance or a gross effect, `elimination` solves the problem without them.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from casewise._grouping import Members
from casewise._runtime import chunks
from casewise._types import Bools, Floats, Ints
from casewise.models.meta.elimination import Solved, solve_by_elimination

REACH, TERMS = 0.25, 32  # of a series, in the least total variance; its error is below rounding
LEAST_SHARE = 1e-4  # of a sum that must be left after a subtraction, for its digits to be trusted
ENTRIES = 500_000  # in a temporary array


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
        """The series' moments about the centre, and about zero, where many estimates end."""
        return {point: self._moments(point) for point in {self.centre, 0.0}}

    def _moments(self, centre: float) -> tuple[Floats, float]:
        """Return the sums of z z' (least / variance)^m from m = 1, and of the log variances."""
        totals, z = self.variances + centre, self.columns
        ratios, moments = totals.min() / totals, np.zeros((TERMS + 3, z.shape[1] ** 2))
        for some in chunks(len(z), 1 + ENTRIES // (z.shape[1] ** 2 + TERMS)):
            powers = np.cumprod(np.broadcast_to(ratios[some], (TERMS + 3, len(z[some]))), axis=0)
            moments += powers @ (z[some, :, None] * z[some, None]).reshape(len(z[some]), -1)
        return moments, float(np.log(totals).sum())

    def solve(self, between: Floats, gone: Members | None) -> Solved:
        """Solve each problem k, with the variance between[k] and without unit k's studies."""
        count, width = len(between), self.columns.shape[1]
        grams, logs = np.empty((count, 3, width, width)), np.empty(count)
        sizes, far = np.empty((count, 3, width)), np.ones(count, bool)
        for centre in sorted(self.series) if count > 1 else ():
            least = self.variances.min() + centre
            near = np.flatnonzero(far & (np.abs(between - centre) < REACH * least))
            if not len(near):
                continue
            grams[near], logs[near] = self._by_series(centre, between[near])
            sizes[near], far[near] = grams[near].diagonal(0, 2, 3), False
            if gone is not None:
                unit_grams, unit_logs = self._of_units(between[near], gone.take(near))
                grams[near] -= unit_grams
                logs[near] -= unit_logs
        for some in self._in_chunks(far):
            grams[some], logs[some] = self._afresh(self._totals(between, gone, some))
            sizes[some] = grams[some].diagonal(0, 2, 3)
        solved, precise = _from_sums(grams, logs, sizes)
        solved.df[:] += len(self.x) - (0 if gone is None else gone.sizes)
        for some in self._in_chunks(~precise):
            again = solve_by_elimination(self.x, self.resid, self._totals(between, gone, some))
            for values, replacements in zip(solved, again, strict=True):
                values[some] = replacements
        return solved

    def _in_chunks(self, chosen: Bools) -> Iterator[Ints]:
        problems = np.flatnonzero(chosen)
        return (problems[part] for part in chunks(len(problems), 1 + ENTRIES // self.columns.size))

    def _totals(self, between: Floats, gone: Members | None, problems: Ints) -> Floats:
        """Return each study's total variance in these problems.

        It is infinite where one is left out.
        """
        totals = self.variances + between[problems, None]
        if gone is not None:
            units = gone.take(problems)
            totals[units.owners, units.rows] = np.inf
        return totals

    def _by_series(self, centre: float, between: Floats) -> tuple[Floats, Floats]:
        (moments, log_total), least = self.series[centre], self.variances.min() + centre
        orders, width = np.arange(TERMS), self.columns.shape[1]
        powers = np.vander((centre - between) / least, TERMS, increasing=True)
        counts = (np.ones(TERMS), orders + 1.0, (orders + 1.0) * (orders + 2) / 2)
        grams = [
            powers * count @ moments[m : m + TERMS] / least ** (m + 1)
            for m, count in enumerate(counts)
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

    def _afresh(self, totals: Floats) -> tuple[Floats, Floats]:
        scaled, grams = self.columns.T[None], []
        for _ in range(3):
            scaled = scaled / totals[:, None]
            grams.append(scaled @ self.columns)
        return np.stack(grams, axis=1), np.log(totals).sum(axis=1, where=totals < np.inf)


def _from_sums(grams: Floats, logs: Floats, sizes: Floats) -> tuple[Solved, Bools]:
    """Return the solutions, whose `df` lacks the count of studies, and which kept their digits.

    `sizes` are the diagonals of `grams` before any studies were subtracted from those.
    """
    p = grams.shape[2] - 2
    values, axes = np.linalg.eigh(grams[:, 0, :p, :p])
    precise = values[:, 0] > LEAST_SHARE * sizes[:, 0, :p].max(axis=1)
    values[~precise] = np.inf
    cov = axes / values[:, None] @ axes.mT
    changes = (cov @ grams[:, 0, :p, p, None])[:, :, 0]
    ends = np.column_stack([-changes, np.ones(len(grams))])
    products = (grams[:, :, :-1, :-1] @ ends[:, None, :, None])[..., 0]  # of [x r] with W^m r
    squares = (products * ends[:, None]).sum(axis=2)
    pulls, (second, third) = products[:, 1, :p], (cov @ grams[:, m, :p, :p] for m in (1, 2))
    totals = grams[:, :, -1, -1]
    solved = Solved(
        changes=changes,
        cov=cov,
        information=grams[:, 0, :p, :p],
        df=np.full(len(grams), -p),
        squares=squares[:, 0],
        squares_2=squares[:, 1],
        squares_3=squares[:, 2] - np.einsum("ui,uij,uj->u", pulls, cov, pulls),
        trace=totals[:, 0] - second.trace(axis1=1, axis2=2),
        trace_2=totals[:, 1] + ((second * second.mT).sum(axis=(1, 2)) - 2 * third.trace(0, 1, 2)),
        total=totals[:, 0],
        total_2=totals[:, 1],
        log_variances=logs,
        log_information=np.log(values).sum(axis=1),
    )
    terms = (sizes[:, :2, :-1] * ends[:, None] ** 2).sum(axis=2)
    precise &= (squares[:, :2] > LEAST_SHARE * terms).all(axis=1)
    precise &= solved.trace_2 > LEAST_SHARE * sizes[:, 1, -1]
    return solved, precise
