"""The whole analysis of many responses, run again without each unit.

Each rerun has its own prior and its own adjustment, which need all the responses at once. So the
work goes a group of units at a time, and its memory follows the responses.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from casewise import _status
from casewise._grouping import Members
from casewise._kernels.many import many_tests
from casewise._memory import available_bytes
from casewise._runtime import Job, chunks
from casewise._types import Array, Bools, Floats, Ints
from casewise.models.many.cells import Block, Cells, Value, gathered, in_threads
from casewise.models.many.moderation import Prior, estimate_prior
from casewise.models.many.target_test import TargetTest, Tests, adjusted, p_values

# A group's tests get most of what the input's size leaves beyond the results, or else this much.
LEAST_ROOM = 1 << 26
BYTES_A_RESPONSE = 250
BYTES_A_TEST = 21
RUN_CELLS = 1 << 17  # that one thread takes at a time


@dataclass(frozen=True, eq=False)
class Analysis:
    """The tests of one target with all the rows, and what it takes to run them again."""

    test: TargetTest
    cells: Cells
    units: Members  # those without which the design still estimates the target
    alpha: float
    full: Tests  # with "p_value" and "p_adjusted"
    prior: Prior | None  # if it is estimated

    @classmethod
    def of(
        cls, test: TargetTest, cells: Cells, units: Members, alpha: float, job: Job
    ) -> "Analysis":
        full, prior = gathered(cells.map(test.of_fit, job, "testing"), cells.count), None
        if test.variances == "estimated":
            with np.errstate(all="ignore"):
                prior = _prior(full["rss"][None], full["df"][None], cells)
                factors, full["df"] = prior.scales(full.pop("rss"), full["df"])
                full["t"], full["se"] = full["t"] * factors, full["se"] / factors
            is_untested = (full["status"] == _status.OK) & ~np.isfinite(full["t"])
            full["status"][is_untested] = _status.NOT_ESTIMABLE
            full["t"][is_untested] = full["se"][is_untested] = np.nan
        full["p_value"] = p_values(full["t"], full["df"])
        full["p_adjusted"] = adjusted(full["p_value"])
        return cls(test, cells, units, alpha, full, prior)

    @cached_property
    def is_hit(self) -> Bools:
        return np.asarray(self.full["p_adjusted"] <= self.alpha)

    @cached_property
    def threshold(self) -> float:
        """The largest p-value that would have been a hit."""
        tested = np.count_nonzero(~np.isnan(self.full["p_value"]))
        return self.alpha * max(int(self.is_hit.sum()), 1) / max(int(tested), 1)

    def with_prior_held(self) -> tuple[TargetTest, Cells]:
        """Return a test that needs no other response."""
        if self.prior is None:
            return self.test, self.cells
        parts = (np.broadcast_to(part, self.cells.count) for part in self.prior)
        known = dict(zip(("prior_df", "prior_variance", "most_df"), parts, strict=True))
        return replace(self.test, variances="prior"), self.cells.knowing(**known)

    def refits(self, columns: Ints, units: Ints, job: Job) -> Tests:
        """Test each of these responses without its own unit."""
        refit = partial(_without_unit, self.test, self.units)
        return gathered(self.cells.map(refit, job, "refitting", columns, unit=units), len(columns))


def _without_unit(test: TargetTest, units: Members, block: Block) -> Tests:
    return test.without(block, units.take(block.known["unit"]))


class Worst:
    """Each response's greatest value over the units so far, and the unit that gave it."""

    def __init__(self, count: int) -> None:
        self.values, self.units = np.full(count, -np.inf), np.full(count, -1, np.intp)

    def meet(
        self, kernel: Callable[..., None], tables: list[Array], first: int, span: slice
    ) -> None:
        kernel(*(table[:, span] for table in tables), first, self.values[span], self.units[span])

    def known(self) -> Floats:
        return np.where(self.units < 0, np.nan, np.maximum(self.values, 0))


class Reruns:
    """What the reruns show. Unless they are `adjusting`, that is only the worst p-values."""

    def __init__(self, analysis: Analysis, adjusting: bool, job: Job) -> None:
        self.analysis, self.job = analysis, job
        count, units = analysis.cells.count, len(analysis.units)
        self.raw, self.adjusted = Worst(count), Worst(count if adjusting else 0)
        self.untested = np.zeros(count, np.int32)  # the units without which a response has no test
        self.is_fragile = np.zeros(count, bool)
        self.hits, self.lost, self.gained = np.zeros((3, units))
        spare = analysis.cells.input_bytes - count * BYTES_A_RESPONSE
        room = max(min(spare * 2 // 3, available_bytes() // 2), LEAST_ROOM)
        groups = -(-units * count * BYTES_A_TEST // room)
        for group in chunks(units, -(-units // groups)):
            self._rerun(group, adjusting)
        self.raw.units[analysis.full["status"] != _status.OK] = -1
        if adjusting:
            is_tied = (self.raw.units < 0) | (self.adjusted.values == 0)
            self.adjusted.units[is_tied] = self.raw.units[is_tied]

    def _rerun(self, group: slice, adjusting: bool) -> None:
        analysis = self.analysis
        delete = partial(analysis.test.without_each, units=analysis.units.part(group))
        tests = gathered(analysis.cells.map(delete, self.job, "deleting"), analysis.cells.count)
        t, status = tests["t"], tests["status"]
        if "rss" in tests:
            self._in_parts(partial(_moderate, tests, analysis.cells), len(t), None)
            tests["df"] = tests.pop("rss")
        meet = partial(self.raw.meet, many_tests.raise_worst_tail, [t, tests["df"]], group.start)
        self._in_parts(meet, *t.shape[::-1])
        if status.any():
            self.untested += np.isnan(t).sum(axis=0, dtype=np.int32)
        if adjusting and "margin" in tests:
            self._confirm_verdicts(tests, group.start)
        if adjusting:
            parts = self._in_parts(
                partial(_adjust, tests, analysis.is_hit, analysis.alpha), *t.shape
            )
            hits, lost, gained, is_lost = map(np.concatenate, zip(*parts, strict=True))
            self.hits[group], self.lost[group], self.gained[group] = hits, lost, gained
            self.is_fragile[analysis.is_hit] |= is_lost.any(axis=0)
            meet = partial(self.adjusted.meet, many_tests.raise_worst, [t], group.start)
            self._in_parts(meet, *t.shape[::-1])

    def _in_parts(
        self, work: Callable[[slice], Value], count: int, cells_each: int | None
    ) -> list[Value]:
        """Share some lines or columns among the threads, in short runs or else in equal shares."""
        size = max(RUN_CELLS // cells_each, 1) if cells_each else -(-count // self.job.cores)
        spans, values = list(chunks(count, size)), list[Value]()
        tasks = (partial(work, span) for span in spans)
        for value in in_threads(tasks, min(self.job.cores, len(spans))):
            self.job.report("testing", len(values) / len(spans))
            values.append(value)
        return values

    def _confirm_verdicts(self, tests: Tests, first: int) -> None:
        """Refit every deletion that its margin of error leaves on either side of a threshold."""
        doubts = partial(_in_doubt, tests, self.analysis.alpha)
        lines, columns = np.hstack(self._in_parts(doubts, *tests["t"].shape))
        order = np.argsort(columns, kind="stable")
        lines, columns = lines[order], columns[order]
        for name, values in self.analysis.refits(columns, lines + first, self.job).items():
            if name in tests:
                tests[name][lines, columns] = values


def _prior(rss: Floats, df: Array, cells: Cells) -> Prior:
    with np.errstate(all="ignore"):
        typical = np.median(np.nan_to_num(cells.known["rss"][:99])) / len(cells.rows)
        return estimate_prior(rss, df, len(cells.rows), typical)


def _moderate(tests: Tests, cells: Cells, lines: slice) -> None:
    """Scale these lines' t in place, and put their degrees of freedom in place of their rss."""
    t, rss, df = (tests[name][lines] for name in ("t", "rss", "df"))
    prior = _prior(rss, df, cells)
    for line in np.flatnonzero(prior.df == 0):  # with no prior, a test needs residuals of its own
        status = tests["status"][lines][line]
        is_untested = (status == _status.OK) & ((df[line] == 0) | (rss[line] <= 0))
        t[line, is_untested], status[is_untested] = np.nan, _status.NOT_ESTIMABLE
    many_tests.moderate_rows(t, rss, df, *prior)


def _adjust(tests: Tests, is_hit: Bools, alpha: float, lines: slice) -> tuple[Array, ...]:
    """Replace these lines' t by adjusted p-values. Count their hits, and those lost and gained."""
    own = tests["t"][lines]
    many_tests.student_tails(own.ravel(), tests["df"][lines].ravel(), own.ravel())
    many_tests.adjust_rows(own, own)
    hits, is_kept = np.count_nonzero(own <= alpha, axis=1), own[:, is_hit] <= alpha
    # An estimate that becomes infinite has no Wald test, but it is no weaker for that.
    is_lost = ~is_kept & (tests["status"][lines][:, is_hit] != _status.SEPARATED)
    return hits, is_lost.sum(axis=1), hits - is_kept.sum(axis=1), is_lost


def _in_doubt(tests: Tests, alpha: float, lines: slice) -> tuple[Array, ...]:
    """List the cells that are hits if every margin helps, and are not if every margin harms."""
    from scipy import special

    sizes, margins = np.abs(tests["t"][lines]), tests["margin"][lines]
    found: list[list[Ints]] = [[], []]
    for line, (size, margin, df) in enumerate(zip(sizes, margins, tests["df"][lines], strict=True)):
        highest, step = size + margin, alpha / max(int(np.count_nonzero(size >= 0)), 1)
        places = np.flatnonzero(highest >= -special.ndtri(alpha / 2))
        for _ in range(3):  # there can be no more hits than candidates, which lowers the threshold
            places = places[highest[places] >= -special.ndtri(step * len(places) / 2)]
        size, margin = size[places], margin[places]
        low, high = (p_values(t, df[places]) for t in (size + margin, np.maximum(size - margin, 0)))
        most, least = (_threshold(p, step) for p in (low, high))
        found[1].append(places[(low <= most) & (high > least) & (margin > 0)])
        found[0].append(np.full(len(found[1][-1]), lines.start + line))
    return np.concatenate(found[0]), np.concatenate(found[1])


def _threshold(p: Floats, step: float) -> float:
    """Return the largest p-value that Benjamini and Hochberg's rule would accept among these."""
    limits = step * np.arange(1, len(p) + 1)
    return float(limits[np.sort(p) <= limits].max(initial=0))
