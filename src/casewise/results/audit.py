"""The result of `audit`."""

import os
from collections.abc import Collection, Iterable
from typing import Any, Self

import numpy as np

from casewise._options import check_integer
from casewise._text import counted, number, p_value_text, printable, some_of
from casewise._types import Array
from casewise.results import audit_report, export
from casewise.results.plots import audit as plots
from casewise.results.plots.canvas import Plot
from casewise.results.robust import RobustScreenResult
from casewise.results.subsets import OverturnResult
from casewise.results.table import NAMED, SHOWN, Result
from casewise.results.verdict import SMALL_SET, Verdict

GOALS = ("sign", "significance")
COLUMNS = (
    "estimate", "se", "p_value", "se_jackknife", "estimate_without_flagged", "top_unit",
    "estimate_without_top_unit", "sign_size", "sign_bound", "significance_size",
    "significance_bound", "p_fragility", "df", "lower", "upper", "effective_units",
)  # fmt: skip
# The summary leaves out a step that only fills a column which it does not print.
UNPRINTED = ("the jackknife error", "the test of fragility", "the estimate without that unit")


class AuditResult(Result, tag="audit result"):
    """A line for each target, in the order asked for. See `Result` for the table itself.

    The columns are `estimate`, `se` and `p_value`, by the fit's `vcov`; `se_jackknife`;
    `estimate_without_flagged`; `top_unit` and `estimate_without_top_unit`; `sign_size` and
    `significance_size`, of the smallest sets found, with the proved `sign_bound` and
    `significance_bound`; `p_fragility`; the test's `df`, and the interval's `lower` and `upper`;
    and `effective_units`, which is NaN unless the units are independent and in memory. A size is
    NaN if no set was found. Any other NaN has its reason in `skipped`.

    Attributes
    ----------
    screen : RobustScreenResult or None
        The robust screen, or None if it was skipped. On Dask it has only the flagged lines.
    flagged_labels : ndarray
        The units that stand apart, the most notable first.
    overturns : dict
        The `OverturnResult` of each ``(coefficient, goal)`` that was not skipped.
    skipped : tuple of str
        What was not done, and why.
    """

    _kind = "audit"
    _shown = ()  # it words its own cells

    @property
    def screen(self) -> RobustScreenResult | None:
        return self._about.facts["screen"]  # type: ignore[no-any-return]

    @property
    def flagged_labels(self) -> Array:
        return np.zeros(0, object) if self.screen is None else self._about.facts["flagged"].labels

    @property
    def overturns(self) -> dict[tuple[str, str], OverturnResult]:
        return dict(self._about.facts["overturns"])

    @property
    def skipped(self) -> tuple[str, ...]:
        """A sentence for each group of steps skipped for one reason and the same coefficients."""
        return self._skipped(())

    def _skipped(self, unmentioned: Collection[str]) -> tuple[str, ...]:
        names_of: dict[tuple[str, str], list[str]] = {}
        for step, name, why in self._about.facts["skipped"]:
            if step in unmentioned and why != "time ran out":
                continue
            names_of.setdefault((step, why), []).extend([printable(name)] * (name is not None))
        steps_of: dict[tuple[str, str], list[str]] = {}
        for (step, why), names in names_of.items():
            every = len(names) == len(self._table) > 1
            whose = "each coefficient" if every else some_of(names[:NAMED], len(names))
            steps_of.setdefault((whose, why), []).append(step)
        return tuple(
            f"Skipped{f' for {whose}' * bool(whose)}, as {why}: {'; '.join(steps)}."
            for (whose, why), steps in steps_of.items()
        )

    def top(self, n: int = SHOWN) -> Self:
        """Take the first lines.

        Parameters
        ----------
        n : int, default 10
            How many.

        Returns
        -------
        AuditResult
            With the same summary.
        """
        return super().top(n)

    def _ranking(self) -> tuple[Array, ...]:
        return (self.positions.astype(float),)

    def _plots(self) -> list[Plot]:
        about = self._about
        return plots.audit(about.facts["critical"], about.options.get("null_value", 0), about.noun)

    def _heading(self) -> dict[str, Any]:
        facts, whole = self._about.facts, self._table
        flagged = None if self.screen is None else self._about.facts["flagged"]
        sets = {
            name: {
                goal: list(map(export.plain_label, result.labels)) if result.found else None
                for goal in GOALS
                if (result := facts["overturns"].get((name, goal))) is not None
            }
            for name in self.labels.tolist()
        }
        return super()._heading() | {
            "unit_name": facts["unit_name"],
            "vcov": facts["vcov"],
            "summary": whole._finding(),
            "verdict": flagged if flagged is None else flagged.verdict,
            "causes": flagged if flagged is None else flagged.causes,
            "flagged_labels": flagged
            if flagged is None
            else list(map(export.plain_label, flagged.labels)),
            "sets": sets,
            "skipped": self.skipped,
        }

    def _range(self, goal: str, line: int, noun: str) -> str:
        size, bound = self[f"{goal}_size"][line], self[f"{goal}_bound"][line]
        if np.isnan(bound):
            return "-"
        # A weak bound would read as if so few units might do it.
        if np.isnan(size):
            return f"over {counted(int(bound) - 1, noun)}" if bound > SMALL_SET else "none found"
        least = "" if size == bound else f"{bound:,.0f} to " if 2 * bound > size else "at most "
        return least + counted(int(size), noun)

    def _cells(self) -> dict[str, list[str]]:
        verdict, lines = Verdict(self._table), self.positions.tolist()

        def numbers(values: Iterable[float], digits: int = 4) -> list[str]:
            return ["-" if np.isnan(value) else number(value, digits) for value in values]

        tied = self._about.facts.get("tied", ())  # no one of many equal units is worth naming
        titles = {goal: f"to change {goal}" for goal in GOALS}
        titles |= {"sign": f"to cross {number(verdict.null_value)}"} if verdict.null_value else {}
        ends = [numbers(verdict.interval(line), 3) for line in lines]
        cells = {
            "estimate": numbers(self["estimate"]),
            f"{100 * (1 - verdict.alpha):g}% interval": [
                "-" if "-" in pair else " to ".join(pair) for pair in ends
            ],
            "p": [p_value_text(p_value, verdict.alpha) for p_value in self["p_value"]],
            "without flagged": numbers(self["estimate_without_flagged"])
            if len(verdict.flagged)
            else [],
            "most influential": [
                "-" if unit is None or name in tied else verdict.units([unit])
                for name, unit in zip(self.labels, self["top_unit"], strict=True)
            ],
            **{
                titles[goal]: [self._range(goal, line, verdict.noun) for line in range(len(self))]
                for goal in reversed(GOALS)
            },
        }
        # A count of units says nothing of a test that is not valid.
        for line in (line for line, place in enumerate(lines) if verdict.is_void(place)):
            for place, column in enumerate(list(cells.values())[1:]):
                column[line : line + 1] = ["not valid" if place < 2 else "-"] * bool(column)
        shown = {title: column for title, column in cells.items() if set(column) - {"-"}}
        return {"": [printable(name) for name in self.labels], **shown}

    def _finding(self) -> list[str]:
        return Verdict(self).sentences()

    def _trivial_bounds(self) -> list[str]:
        unproved = [result for result in self.overturns.values() if not result.minimal]
        reasons = dict.fromkeys(result._about.facts["why_trivial"] for result in unproved)
        return [
            f"Bounds are trivial, or come from trying each set, as {why}." for why in reasons if why
        ]

    def _left_out(self) -> list[str]:
        notes = " ".join(Verdict(self).notes())
        return [*[notes] * bool(notes), *self._skipped(UNPRINTED)]

    def _display(self) -> tuple[list[str], dict[str, list[str]] | None]:
        paragraphs, _ = super()._display()
        return paragraphs, self._cells() if len(self) else None

    def to_html(
        self, path: str | os.PathLike[str] | None = None, *, top: int = SHOWN
    ) -> str | None:
        """Write a self-contained report: the verdict, the pictures and the methods.

        Parameters
        ----------
        path : str or path-like, optional
            The file to write. It appears whole or not at all. This needs the ``plot`` extra.
        top : int, default 10
            How many units the report lists, of those flagged and of each set.

        Returns
        -------
        str or None
            The page, if there is no `path`.
        """
        return export.deliver(audit_report.report(self._table, check_integer(top, "top", 0)), path)
