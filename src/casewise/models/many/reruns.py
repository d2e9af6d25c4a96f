"""The whole analysis of many responses, run again without each unit.

Each rerun has its own prior and its own adjustment, which need all the responses at once. So the
work goes a group of units at a time, and its memory follows the responses.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from casewise import _status
from casewise._grouping import Members
from casewise._kernels.many import many_tests
from casewise._memory import available_bytes
from casewise._runtime import Job, chunks
from casewise._types import Array, Bools, Floats, Ints
from casewise.models.many.cells import Block, Cells, gathered, in_threads
from casewise.models.many.moderation import Prior, estimate_prior
from casewise.models.many.target_test import TargetTest, Tests, adjusted, p_values

LEAST_ROOM = 1 << 27  # bytes for a group's tests, which otherwise get a quarter of the input's
BYTES_A_TEST = 21
LINE_CELLS = 1 << 16  # of the units that one thread takes at a time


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
                prior = estimate_prior(full["rss"][None], full["df"][None])
                prior = Prior(*(part[0] for part in prior))
                factors, full["df"] = prior.moderate(np.ones(1), full.pop("rss"), full["df"])
                full["t"], full["se"] = full["t"] * factors, full["se"] / factors
            full["status"][(full["status"] == _status.OK) & np.isnan(full["t"])] = (
                _status.NOT_ESTIMABLE
            )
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
        self.values, self.units = np.full(count, -1.0), np.full(count, -1, np.intp)

    def meet(self, values: Floats, units: slice) -> None:
        many_tests.raise_worst(values, np.arange(units.start, units.stop), self.values, self.units)

    def known(self) -> Floats:
        return np.where(self.units < 0, np.nan, self.values)


class Reruns:
    """What the reruns show. Unless they are `adjusting`, that is only the worst p-values."""

    def __init__(self, analysis: Analysis, adjusting: bool, job: Job) -> None:
        self.analysis, self.job = analysis, job
        count, units = analysis.cells.count, len(analysis.units)
        self.raw, self.adjusted = Worst(count), Worst(count if adjusting else 0)
        self.untested = np.zeros(count, np.int32)  # the units without which a response has no test
        self.is_fragile = np.zeros(count, bool)
        self.hits, self.lost, self.gained = np.zeros((3, units))
        room = max(min(analysis.cells.input_bytes, available_bytes()) // 4, LEAST_ROOM)
        groups = -(-units * count * BYTES_A_TEST // room)
        for group in chunks(units, -(-units // groups)):
            self._rerun(group, adjusting)
        self._confirm_worst()

    def _rerun(self, group: slice, adjusting: bool) -> None:
        analysis = self.analysis
        delete = partial(analysis.test.without_each, units=analysis.units.part(group))
        tests = gathered(analysis.cells.map(delete, self.job, "deleting"), analysis.cells.count)
        if adjusting and "margin" in tests:
            self._confirm_verdicts(tests, group.start)
        p, status = tests["t"], tests["status"]
        for _ in self._by_lines(partial(_to_p_values, tests), p):
            pass
        self.raw.meet(p, group)
        if status.any():
            self.untested += np.isnan(p).sum(axis=0, dtype=np.int32)
        if adjusting:
            counts = self._by_lines(partial(_adjust, p, status, analysis.is_hit, analysis.alpha), p)
            for lines, (hits, lost, gained, is_lost) in counts:
                own = slice(group.start + lines.start, group.start + lines.stop)
                self.hits[own], self.lost[own], self.gained[own] = hits, lost, gained
                self.is_fragile[analysis.is_hit] |= is_lost
            self.adjusted.meet(p, group)

    def _by_lines(
        self, work: Callable[[slice], tuple[Array, ...]], lines: Array
    ) -> Iterator[tuple[slice, tuple[Array, ...]]]:
        spans = list(chunks(len(lines), max(LINE_CELLS // lines.shape[1], 1)))
        values = in_threads(
            (partial(work, span) for span in spans), min(self.job.cores, len(spans))
        )
        for span in spans:
            self.job.report("testing", span.start / len(lines))
            yield span, next(values)

    def _confirm_verdicts(self, tests: Tests, first: int) -> None:
        """Refit every deletion that its margin of error leaves on either side of a threshold."""
        doubts = self._by_lines(partial(_in_doubt, tests, self.analysis.alpha), tests["t"])
        lines, columns = np.hstack([(own + span.start, other) for span, (own, other) in doubts])
        order = np.argsort(columns, kind="stable")
        lines, columns = lines[order], columns[order]
        for name, values in self.analysis.refits(columns, lines + first, self.job).items():
            if name in tests:
                tests[name][lines, columns] = values

    def _confirm_worst(self) -> None:
        """Replace each worst p-value that came from one step by that of a refit."""
        analysis, raw = self.analysis, self.raw
        raw.units[analysis.full["status"] != _status.OK] = -1
        if self.adjusted.units.size:
            self.adjusted.units[raw.units < 0] = -1
        if analysis.test.is_approximate and len(columns := np.flatnonzero(raw.units >= 0)):
            refits = analysis.refits(columns, raw.units[columns], self.job)
            raw.values[columns] = p_values(refits["t"], refits["df"])


def _to_p_values(tests: Tests, lines: slice) -> tuple[()]:
    """Overwrite the statistics of these lines."""
    t, df = tests["t"][lines], tests["df"][lines]
    if "rss" in tests:
        with np.errstate(all="ignore"):
            rss = tests["rss"][lines]
            t, df = estimate_prior(rss, df).moderate(t, rss, df)
    many_tests.student_tails(
        t.ravel(), np.ravel(df).astype(float, copy=False), tests["t"][lines].ravel()
    )
    return ()


def _adjust(
    p: Floats, status: Array, is_hit: Bools, alpha: float, lines: slice
) -> tuple[Array, ...]:
    """Adjust these lines in place. Count each one's hits, and those that it loses and gains."""
    own = p[lines]
    many_tests.adjust_rows(own, own)
    # An estimate that becomes infinite has no Wald test, but it is no weaker for that.
    is_lost = ~(own[:, is_hit] <= alpha) & (status[lines][:, is_hit] != _status.SEPARATED)
    hits, kept = np.count_nonzero(own <= alpha, axis=1), (own[:, is_hit] <= alpha).sum(axis=1)
    return hits, is_lost.sum(axis=1), hits - kept, is_lost.any(axis=0)


def _in_doubt(tests: Tests, alpha: float, lines: slice) -> tuple[Array, ...]:
    """List the cells that are hits if every margin helps, and are not if every margin harms."""
    from scipy import special

    sizes, margins = np.abs(tests["t"][lines]), tests["margin"][lines]
    found: list[list[Ints]] = [[], []]
    for line, (size, margin, df) in enumerate(zip(sizes, margins, tests["df"][lines], strict=True)):
        places = np.flatnonzero(size + margin >= -special.ndtri(alpha / 2))
        size, margin, step = size[places], margin[places], alpha / max(np.sum(size >= 0), 1)
        low, high = (p_values(t, df[places]) for t in (size + margin, np.maximum(size - margin, 0)))
        most, least = (_threshold(p, step) for p in (low, high))
        found[1].append(places[(low <= most) & (high > least) & (margin > 0)])
        found[0].append(np.full(len(found[1][-1]), line))
    return np.concatenate(found[0]), np.concatenate(found[1])


def _threshold(p: Floats, step: float) -> float:
    """Return the largest p-value that Benjamini and Hochberg's rule would accept among these."""
    limits = step * np.arange(1, len(p) + 1)
    return float(limits[np.sort(p) <= limits].max(initial=0))
