"""The fewest units that lose each hit: a greedy search, side by side, and a proved bound."""

import time
from dataclasses import dataclass
from functools import partial

import numpy as np

from casewise._grouping import Members, offsets_of
from casewise._runtime import Job
from casewise._types import Array, Bools, Floats, Ints
from casewise.models.many.cells import Block, gathered
from casewise.models.many.reruns import Analysis
from casewise.models.many.target_test import TargetTest, p_values

CAUTION = 4  # a step takes at most this fraction of the units that its best one's pace would need


def fewest_units(analysis: Analysis, seconds: float, job: Job) -> dict[str, Array]:
    """Give each hit the "size" of a set that loses it, the "set", and a lower "bound".

    The size is NaN if no set was found. "unfinished" marks the searches that ran out of time.
    """
    test, cells = analysis.with_prior_held()
    hits = np.flatnonzero(analysis.is_hit)
    search = _Search(test, analysis.units, analysis.threshold, time.time() + seconds)
    sides = np.sign(analysis.full["t"][hits])
    return gathered(cells.map(search.run, job, "searching", hits, side=sides), len(hits))


@dataclass(frozen=True, eq=False)
class _Search:
    test: TargetTest
    units: Members
    threshold: float
    deadline: float  # by the calendar, which another machine can read

    def run(self, block: Block) -> dict[str, Array]:
        count = block.y.shape[1]
        steps = np.zeros((len(self.units), count), np.int32)  # at which each unit went, or 0
        sizes, going, step = np.full(count, np.nan), np.arange(count), 0
        while len(going) and (step < 2 or time.time() < self.deadline):
            is_lost, choices = self._step(block.take(going), steps[:, going] > 0)
            step += 1
            sizes[going[is_lost]] = np.count_nonzero(steps[:, going[is_lost]], axis=0)
            steps[:, going] += step * (choices & ~is_lost)
            is_short = np.count_nonzero(steps[:, going], axis=0) <= max(len(self.units) // 2, 1)
            going = going[~is_lost & choices.any(axis=0) & is_short]
        sets = np.full(count, None, object)
        for column in np.flatnonzero(sizes > 0):
            units = np.flatnonzero(steps[:, column])
            sets[column] = units[np.argsort(steps[units, column], kind="stable")]
        bounds = np.where(sizes == 1, 1.0, 2.0)  # the first step tried every unit
        if self.test.solver.is_least_squares:
            most = np.where(np.isnan(sizes), len(self.units) // 2, sizes - 1).astype(np.intp)
            bounds = np.maximum(bounds, _Proof(self, block).safe(most) + 1)
        unfinished = np.isin(np.arange(count), going)
        return {"size": sizes, "set": sets, "bound": bounds, "unfinished": unfinished}

    def _step(self, block: Block, is_gone: Bools) -> tuple[Bools, Bools]:
        """Tell which hits are lost without these units, and choose the next units for each."""
        from scipy import special

        owners, gone = np.nonzero(is_gone.T)
        taken = self.units.take(gone)
        sizes = np.bincount(owners, taken.sizes, is_gone.shape[1]).astype(np.intp)
        if len(gone):
            block = self.test.solver.afresh(block.without(Members(taken.rows, offsets_of(sizes))))
        tests, sides = self.test.without_each(block, self.units, len(gone) > 0), block.known["side"]
        if not len(gone):
            tests |= {f"full_{name}": values for name, values in self.test.of_fit(block).items()}
        critical = -special.stdtrit(tests["full_df"], self.threshold / 2)
        if "margin" in tests and not len(gone):  # later, the next step's fit is the check
            is_near = np.abs(np.abs(tests["t"]) - critical) < tests["margin"]
            self.test.settle(tests, block, self.units, *np.nonzero(is_near))
        t = np.where(is_gone | np.isnan(tests["t"]), np.inf, sides * tests["t"])
        t[np.isfinite(t) & (p_values(t, tests["df"]) > self.threshold)] -= 1e3  # these finish it
        now, best = sides * tests["full_t"], t.min(axis=0)
        paces = np.nan_to_num((now - critical) / (CAUTION * (now - best)), posinf=1)
        counts = np.clip(paces, 1, max(len(t) // 20, 1)).astype(np.intp)
        choices = np.arange(len(t))[:, None] == t.argmin(axis=0)
        if len(many := np.flatnonzero(counts > 1)):
            choices[:, many] = t[:, many].argsort(axis=0).argsort(axis=0) < counts[many]
        is_lost = p_values(tests["full_t"], tests["full_df"]) > self.threshold
        return is_lost & is_gone.any(axis=0), choices & np.isfinite(t) & ~np.isnan(now)


class _Proof:
    """A proof, for least squares, that no set of so many units loses a hit. See docs/methods.md."""

    def __init__(self, search: _Search, block: Block) -> None:
        test, units, known = search.test, search.units, block.known
        y = (block.y - block.offset).T
        is_used = np.isfinite(y) & (block.weights.T > 0)
        roots = np.sqrt(np.where(is_used, block.weights.T, 0))
        is_shared = bool((roots == roots[0]).all())
        q, r = np.linalg.qr(roots[: 1 if is_shared else None, :, None] * test.solver.q)
        pivots = np.diagonal(r, axis1=1, axis2=2)
        y = np.where(is_used, y, 0) * roots - test.null * pivots[:, -1:] * q[:, :, -1]
        coef = (y[:, None] @ q)[:, 0]
        e, z = y - (q @ coef[:, :, None])[:, :, 0], q[:, :, -1] * np.sign(coef[:, -1:])

        def by_unit(values: Floats) -> Floats:
            sums = np.add.reduceat(values[:, units.rows], units.offsets[:-1], axis=1)
            return np.broadcast_to(sums, (len(y), len(units)))

        self.search, self.estimates = search, np.abs(coef[:, -1])
        self.ze, self.zz, self.ee = by_unit(z * e), by_unit(z * z), by_unit(e * e)
        leverages, rows = by_unit((q * q).sum(axis=2)), by_unit(is_used.astype(float))
        self.most = [_largest_sums(values) for values in (leverages, self.zz, self.ee, rows)]
        prior_df = known["prior_df"] if test.variances == "prior" else 0
        self.total = (e * e).sum(axis=1) + prior_df * known.get("prior_variance", 0)
        self.df = is_used.sum(axis=1) - q.shape[2] + prior_df
        self.most_df = known.get("most_df", np.inf)
        # If missing cells alias a column, the factor above spans more than the design does.
        self.is_sound = np.abs(pivots).min(axis=1) > 1e-6 * np.abs(pivots).max(axis=1)

    def safe(self, most: Ints) -> Ints:
        """Return the largest size, up to `most`, that is proved to keep each hit."""
        low, high = np.zeros_like(most), most + 1
        while (high - low > 1).any():
            middle = (low + high) // 2
            holds = self._holds(middle)
            low, high = (
                np.where(holds, middle, low),
                np.where(holds, high, np.maximum(middle, low + 1)),
            )
        return low

    def _holds(self, sizes: Ints) -> Bools:
        from scipy import special

        at_size = partial(np.take_along_axis, indices=sizes[:, None], axis=1)
        leverage, zz, ee, rows = map(at_size, self.most)
        gain, df, total = leverage / (1 - leverage), self.df[:, None] - rows, self.total[:, None]
        test_df = np.inf if self.search.test.df else np.minimum(df, np.c_[self.most_df])
        critical = -special.stdtrit(test_df, self.search.threshold / 2)
        reach = critical * np.sqrt((1 + (1 + gain) * zz) * total / df)
        balance = np.sqrt(ee / zz)
        falls = (1 + gain / 2) * self.ze + gain / 4 * (balance * self.zz + self.ee / balance)
        falls = at_size(_largest_sums(np.maximum(falls - reach * self.ee / (2 * total), 0)))
        holds = (leverage < 1) & (df > 0) & (self.estimates[:, None] * (1 - 1e-9) > reach + falls)
        return np.asarray(holds[:, 0] & self.is_sound)


def _largest_sums(values: Floats) -> Floats:
    """Return the sum of each line's k largest values, for k from 0."""
    return np.pad(np.sort(values, axis=1)[:, ::-1].cumsum(axis=1), ((0, 0), (1, 0)))
