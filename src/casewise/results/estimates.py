"""The results of `estimate` and `leave_one_out`, whose lines are estimates with their tests."""

import numpy as np

from casewise._text import (
    counted,
    noun_for,
    number,
    p_value_clause,
    p_value_text,
    printable,
    some_of,
)
from casewise._types import Array, Bools
from casewise.results.plots.canvas import Plot
from casewise.results.plots.forest import of_refits, of_targets
from casewise.results.table import NAMED, Result, fact

APPROXIMATE_ERRORS = (
    "Each estimate is a real refit, but most errors are approximate: they are rescaled from the"
    " jackknife of all the data. casewise.overturn runs the jackknife again without its set."
)


def _interval_cells(result: Result) -> dict[str, list[str]]:
    alpha = result._about.options["alpha"]

    def cells(name: str, digits: int) -> list[str]:
        return ["-" if np.isnan(value) else number(value, digits) for value in result[name]]

    ends = zip(cells("lower", 3), cells("upper", 3), strict=True)
    return {
        "estimate": cells("estimate", 4),
        "se": cells("se", 3),
        **({} if result._about.options["df"] in (None, "normal") else {"df": cells("df", 3)}),
        f"{100 * (1 - alpha):g}% interval": [f"{low} to {high}" for low, high in ends],
        "p_value": [p_value_text(p_value, alpha) for p_value in result["p_value"]],
    }


class EstimateResult(Result, tag="estimate result"):
    """A line for each target, in the order asked for. See `Result` for the table itself.

    The columns are `estimate`, `se`, `df`, `lower`, `upper` and `p_value`. `df` is infinite for a
    z test. An error is NaN if one unit alone informs the target, so that it has no robust error.
    """

    _kind = "estimate"
    _shown = ()  # it words its own cells
    _exported = ("test",)

    def _ranking(self) -> tuple[Array, ...]:
        return (self.positions.astype(float),)

    def _plots(self) -> list[Plot]:
        return [of_targets(self._about.options["null_value"])]

    def _cells(self) -> dict[str, list[str]]:
        return {"": [printable(name) for name in self.labels], **_interval_cells(self)}

    def _finding(self) -> list[str]:
        return [f"Each interval and p-value is by {self._about.facts['test']}."]

    def _display(self) -> tuple[list[str], dict[str, list[str]] | None]:
        return super()._display()[0], self._cells()


class LeaveOneOutResult(Result, tag="leave-one-out result"):
    """A line for each unit, with the analysis without it. See `Result` for the table itself.

    The columns are `size`, `estimate`, `se`, `df`, `lower`, `upper`, `p_value` and `status`. A line
    is `not estimable` if the other units give the target no estimate, or no standard error.

    Attributes
    ----------
    full : dict
        The same numbers with all the units.
    """

    _kind = "leave_one_out"
    _shown = ()  # it words its own cells
    _exported = ("full", "test")

    full = fact(dict[str, float])

    def _ranking(self) -> tuple[Array, ...]:
        return (-np.abs(self["estimate"] - self.full["estimate"]),)

    def _plots(self) -> list[Plot]:
        return [of_refits(self._about.options, self.full)]

    def _cells(self) -> dict[str, list[str]]:
        labels = [printable(label) for label in self.labels]
        return {f"without {self._about.label_name}": labels, **_interval_cells(self)}

    def _named(self, chosen: Bools) -> str:
        lines = np.flatnonzero(chosen)
        return some_of([printable(label) for label in self.labels[lines[:NAMED]]], len(lines))

    def _finding(self) -> list[str]:
        about, full, estimates = self._about, self.full, self["estimate"]
        alpha, null_value, unit = (
            about.options["alpha"],
            about.options["null_value"],
            about.label_name,
        )
        opening = (
            f"With all the data, {printable(about.options['target'])} is {number(full['estimate'])}"
            f" ({100 * (1 - alpha):g}% interval {number(full['lower'], 3)} to"
            f" {number(full['upper'], 3)}, {p_value_clause(full['p_value'], alpha)}), by"
            f" {about.facts['test']}."
        )
        if not (known := ~np.isnan(estimates)).any():
            return [opening]
        low, high = np.nanargmin(estimates), np.nanargmax(estimates)
        units = counted(int(known.sum()), noun_for(unit, about.shown_noun))
        spread = (
            f"Without each of {units} in turn, it runs from"
            f" {number(estimates[low])} (without {unit} {printable(self.labels[low])}) to"
            f" {number(estimates[high])} (without {unit} {printable(self.labels[high])})."
        )
        significant = full["p_value"] < alpha
        tested = ~np.isnan(self["p_value"] + full["p_value"])
        changes = {
            "It is no longer significant" if significant else "It becomes significant": tested
            & ((self["p_value"] < alpha) != significant),
            f"It crosses {number(null_value)}" if null_value else "Its sign changes": (
                (estimates - null_value) * (full["estimate"] - null_value) < 0
            ),
        }
        told = [
            f"{change} without {'any one of ' * bool(lines.sum() > 1)}{unit} {self._named(lines)}."
            for change, lines in changes.items()
            if lines.any()
        ]
        stays = (
            f"It stays {'significant' if significant else 'short of significance'} at"
            f" {100 * alpha:g}% in all of those{' with a test' * bool((known != tested).any())}."
        )
        told = told or [stays] * bool(tested.any())
        if untested := int(np.count_nonzero(known & np.isnan(self["p_value"]))):
            told += [f"In {untested:,} of those it has no test."]
        return [
            opening,
            " ".join([spread, *told]),
            *[APPROXIMATE_ERRORS] * ("approximate_errors" in about.facts),
        ]
