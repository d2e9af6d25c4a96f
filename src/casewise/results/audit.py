"""The result of `audit`."""

import os
from typing import Any, Self

import numpy as np

from casewise._options import check_integer
from casewise._text import counted, number, printable, some_of
from casewise._types import Array
from casewise.results import audit_report, export
from casewise.results.plots import audit as plots
from casewise.results.plots.canvas import Plot
from casewise.results.robust import RobustScreenResult
from casewise.results.subsets import OverturnResult, unlabelled
from casewise.results.table import NAMED, SHOWN, Result

GOALS = ("sign", "significance")
COLUMNS = (
    "estimate", "se", "p_value", "se_jackknife", "estimate_without_flagged", "top_unit",
    "estimate_without_top_unit", "sign_size", "sign_bound", "significance_size",
    "significance_bound", "p_fragility",
)  # fmt: skip
FEW = 20
LARGE_MOVE = 2  # standard errors
FAIR = "A fragile finding is not a false one, and a flagged {} is not an error."


class AuditResult(Result, tag="audit result"):
    """A line for each coefficient, in the order asked for. See `Result` for the table itself.

    The columns are `estimate`, `se` and `p_value`, by the fit's `vcov`; `se_jackknife`;
    `estimate_without_flagged`; `top_unit` and `estimate_without_top_unit`; `sign_size` and
    `significance_size`, of the smallest sets found, with the proved `sign_bound` and
    `significance_bound`; and `p_fragility`. A size is NaN if no set was found. Any other NaN has
    its reason in `skipped`.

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
        names_of: dict[tuple[str, str], list[str]] = {}
        for step, name, why in self._about.facts["skipped"]:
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
        return plots.audit(self._about.facts["critical"], self._about.noun)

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

    def _range(self, goal: str, line: int) -> str:
        size, bound = self[f"{goal}_size"][line], self[f"{goal}_bound"][line]
        if np.isnan(size):
            return (
                "-" if np.isnan(bound) else "none found" if bound == 1 else f"over {bound - 1:,.0f}"
            )
        return f"{size:,.0f}" if size == bound else f"{bound:,.0f} to {size:,.0f}"

    def _cells(self) -> dict[str, list[str]]:
        def numbers(name: str, digits: int = 3) -> list[str]:
            return ["-" if np.isnan(value) else number(value, digits) for value in self[name]]

        without = {"unflagged": numbers("estimate_without_flagged", 4)}
        return {
            "": [printable(name) for name in self.labels],
            "estimate": numbers("estimate", 4),
            "se": numbers("se"),
            "jackknife": numbers("se_jackknife"),
            **(without if len(self.flagged_labels) else {}),
            "moved most by": [
                "-" if unit is None else printable(unit, 24) for unit in self["top_unit"]
            ],
            **{goal: [self._range(goal, line) for line in range(len(self))] for goal in GOALS},
            "chance": numbers("p_fragility", 2),
        }

    def _finding(self) -> list[str]:
        noun = self._about.noun
        lacking = unlabelled(self._about.facts["in_no_unit"])
        return [*lacking, *self._of_units(), *self._of_fragility(), FAIR.format(noun)]

    def _of_units(self) -> list[str]:
        facts, noun, flagged = self._about.facts, self._about.noun, self.flagged_labels
        if self.screen is None:
            return []
        total = counted(facts["screened"], noun)
        total += " that can be screened" * (facts["screened"] < facts["of"])
        text = f"None of {total} stands apart from the others."
        text += " So few can show little." * (facts["screened"] < FEW)
        if len(flagged):
            names = some_of([printable(label) for label in flagged[:NAMED]], len(flagged))
            verb, them = ("stand", "them") if len(flagged) > 1 else ("stands", "it")
            text = f"{len(flagged):,} of {total} {verb} apart: {facts['unit_name']} {names}."
            without = self["estimate_without_flagged"]
            moves = np.abs(without - self["estimate"]) / self["se"]
            if not np.isnan(moves).all():
                line = int(np.nanargmax(moves))
                name, before = printable(self.labels[line]), number(self["estimate"][line])
                text += (
                    f" Without {them}, {name} goes from {before} to {number(without[line])}"
                    f"{'' if facts['refitted'] else ', in one step'}, a move of"
                    f" {moves[line]:.1f} standard errors."
                )
        if measured := facts.get("screened_for"):
            listed = some_of([printable(name) for name in measured[:NAMED]], len(measured))
            text += f" The screen measures only {listed}, because some {noun} alone informs"
            text += " another coefficient."
        if facts["causes"]:
            text += f" The model looks wrong, likely by {' and '.join(facts['causes'])}."
        return [text, *self._of_unflagged_moves()]

    def _of_unflagged_moves(self) -> list[str]:
        """Name a unit that moves an estimate far, but which its covariates keep unflagged."""
        flagged, units = set(self.flagged_labels.tolist()), self["top_unit"]
        moves = np.abs(self["estimate_without_top_unit"] - self["estimate"]) / self["se"]
        moves = np.where([unit in flagged for unit in units], 0, np.nan_to_num(moves))
        if not (moves > LARGE_MOVE).any():
            return []
        line = int(np.argmax(moves))
        return [
            f"Though it is not flagged, {self._about.facts['unit_name']} {printable(units[line])}"
            f" alone moves {printable(self.labels[line])} by {moves[line]:.1f} standard errors, in"
            " one step. Check its covariates."
        ]

    def _of_fragility(self) -> list[str]:
        alpha, noun = self._about.options["alpha"], self._about.noun
        if not self._about.facts["overturns"]:
            return self._of_chance()
        significant, sizes = self["p_value"] < alpha, self["significance_size"]
        counts = np.where(significant, sizes, np.nan) if significant.any() else sizes
        counts = self["sign_size"] if np.isnan(counts).all() and not significant.any() else counts
        if np.isnan(counts).all():
            what = (
                "ends a significance" if significant.any() else "changes a sign or a significance"
            )
            complete = not np.isnan(self["significance_bound"]).any()
            text = f"No set of {noun}s was found that {what}."
            return [" ".join([*[text] * complete, *self._of_chance()])]
        line = int(np.nanargmin(counts))
        name, sign = self.labels[line], self["sign_size"][line]
        of = next(iter(self.overturns.values()))._about.facts["of"]
        change = "ends its significance" if significant[line] else "makes it significant"
        changes = [(sizes[line], change), (sign, "changes its sign")]
        (first, does), *others = [pair for pair in changes if not np.isnan(pair[0])]
        also = "".join(f", and removing {size:,.0f} {what}" for size, what in others)
        if not significant.any():
            opening = (
                f"No coefficient here is significant at {100 * alpha:g}%. For {printable(name)},"
            )
        elif significant.sum() > 1:
            opening = f"The most fragile significant coefficient is {printable(name)}:"
        else:
            opening = f"{printable(name)} is significant at {100 * alpha:g}%:"
        text = f"{opening} removing {first:,.0f} of {counted(of, noun)} {does}{also}."
        return [" ".join([text, *self._of_chance()])]

    def _of_chance(self) -> list[str]:
        """Report the tests of fragility, with Holm's allowance for the number of coefficients."""
        p_values, noun = self["p_fragility"], self._about.noun
        order = np.argsort(p_values)[: np.count_nonzero(~np.isnan(p_values))]
        if not len(order):
            return []
        passed = p_values[order] * np.arange(len(order), 0, -1) <= self._about.options["alpha"]
        beyond = order[np.logical_and.accumulate(passed)]
        if not len(beyond):
            near = p_values[order[0]] <= self._about.options["alpha"]
            allowing = f", allowing for {len(order)} tests" * bool(near)
            return [
                f"No estimate is shown to rest on fewer {noun}s than chance would give{allowing}."
            ]
        names = some_of([printable(name) for name in self.labels[beyond[:NAMED]]], len(beyond))
        return [
            f"{names} {'rest' if len(beyond) > 1 else 'rests'} on fewer {noun}s than normal errors"
            " would explain. Outliers do that, and so do heavy tails and unequal variances."
        ]

    def _trivial_bounds(self) -> list[str]:
        unproved = [result for result in self.overturns.values() if not result.minimal]
        reasons = dict.fromkeys(result._about.facts["why_trivial"] for result in unproved)
        return [
            f"Bounds are trivial, or come from trying each set, as {why}." for why in reasons if why
        ]

    def _left_out(self) -> list[str]:
        facts, noun = self._about.facts, self._about.noun
        cells = self._cells()
        ranges = " ".join([*cells["sign"], *cells["significance"]])
        key = [
            f"Unflagged is the estimate without the {noun}s that stand apart."
            * ("unflagged" in cells),
            f"Sign and significance count the fewest {noun}s whose removal changes each, either"
            " way: from the proved bound to the smallest set found." * bool(facts["overturns"]),
            '"Over" gives the bound where no set was found.' * ("over" in ranges),
            "Chance is how often normal errors would leave the estimate as fragile."
            * (not np.isnan(self["p_fragility"]).all()),
            *self._trivial_bounds(),
        ]
        others = [printable(name) for name in facts["passed_over"][:3]]
        unasked = f"Not audited by default: {some_of(others, len(facts['passed_over']))}."
        by = f"The jackknife is by {printable(facts.get('jackknife_by'))}."
        notes = [f"The errors are {facts['vcov']}."] * bool(facts["vcov"])
        notes += [text for text in key if text] + [by] * ("jackknife_by" in facts)
        notes += [unasked] * bool(others)
        return [*[" ".join(notes)] * bool(notes), *self.skipped]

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
