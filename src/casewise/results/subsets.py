"""The results of `search` and `overturn`."""

from typing import Any

import numpy as np

from casewise._text import counted, number, p_value_clause, printable, some_of
from casewise._types import Array, Floats, Ints
from casewise.results.in_common import DESCRIPTION, Described
from casewise.results.plots import distances
from casewise.results.plots.canvas import Plot
from casewise.results.table import NAMED, Result, fact, per_line


def unlabelled(rows: int) -> list[str]:
    text = f"No label is given for {counted(rows, 'row')}, which no set or bound takes in."
    return [text] * bool(rows)


class SearchResult(Result, tag="search result"):
    """A line for each subset, the most influential first. See `Result` for the table itself.

    Each label is a tuple of the members' labels.

    Attributes
    ----------
    subsets : ndarray of int of shape (lines, size)
        The members' 0-based places in the table that `deletion` would give. For rows, those are
        their positions in the input.
    certified : bool
        Whether it is proved that no other subset has a larger `cd` than the last line.
    upper_bound : float
        No estimable subset has a larger `cd`. It is infinite if the search stopped with no bound.
    visited : int
        The subsets, partial or whole, that the search looked at.
    not_estimable : int
        The subsets without which the model cannot be estimated. A lower bound unless certified.
    one_step : bool
        Whether `cd` holds some estimates fixed, so that a refit would give another value.
    """

    _kind = "search"
    _shown = ("cd", "cooks_d", "synergy")
    _exported = ("certified", "upper_bound", "visited", "not_estimable", "one_step")

    certified = fact(bool)
    upper_bound = fact(float)
    visited = fact(int)
    not_estimable = fact(int)
    one_step = fact(bool)
    subsets = per_line[Ints](np.asarray)

    def _label_text(self, label: Any) -> str:
        return ", ".join(map(printable, label))

    def _lost_names(self, most: int) -> dict[str, str]:
        """Name the units that the fit cannot do without. No set that holds one has a line."""
        names, count = self._about.facts.get("indispensable", ((), 0))
        text = some_of([printable(name) for name in names[:most]], count)
        return {"not estimable": f"{self._about.label_name} {text}"} if count else {}

    def _plots(self) -> list[Plot]:
        return distances.SEARCH

    def _finding(self) -> list[str]:
        sets = counted(self._about.options["size"], self._about.shown_noun)
        leading = f"These sets of {sets} move {self._subject()} most"
        if not len(self):
            lines = [f"No set of {sets} was found that leaves the model estimable."]
        elif self.certified:
            lines = [f"{leading}. That is proved."]
        elif why := self._about.facts.get("why_unproved"):
            lines = [
                f"{leading} of those that could be measured. That is not proved of all sets, as"
                f" {why}. Check the most extreme values."
            ]
        elif self._about.facts.get("shortlisted"):
            lines = [
                f"{leading} of those that lead to first order. That is not proved of all sets:"
                " they are too many to measure."
            ]
        else:
            cd, cooks_d = self["cd"][0], self["cooks_d"][0]
            lines = [f"Time ran out. {leading} of those seen, but that is not proved."]
            if cd and np.isfinite(bound := self.upper_bound * cooks_d / cd):
                lines[0] += f" No set has a Cook's distance above {number(bound, 3)}."
        if self.one_step:
            lines.append("The distance searched is the one-step value; a refit may rank otherwise.")
        if self.not_estimable:
            count = counted(self.not_estimable, "set")
            lines.append(
                f"Not ranked: {count if self.certified else 'at least ' + count} without which"
                " the model is not estimable."
            )
        return [*lines, "Sets chosen for their influence have no ordinary p-value."]


class of_refit(fact[float]):
    """A read-only attribute that comes from the refit without the whole set."""

    def _read(self, result: Result) -> Any:
        return result._about.facts["end"][self.name]


class OverturnResult(Described, tag="overturn result"):
    """A line for each unit removed, in order, with the `estimate` and `se` once it has gone.

    Attributes
    ----------
    found : bool
        Whether a refit without the set reaches the goal. If not, the set is empty.
    size : int
        How many units the set has.
    removed : ndarray of int of shape (lines,)
        Their 0-based places in the table that `deletion` would give. `labels` names them.
    estimate, se, p_value : float
        Of the refit without the set.
    minimal : bool
        Whether every smaller set was ruled out.
    lower_bound : int
        It is proved that no set of fewer units reaches the goal, whether or not one was found. It
        equals `size` if `minimal`, and 1 says nothing.
    path : ndarray of shape (size + 1,)
        The full fit's estimate, and then the estimate after each removal.
    """

    _kind = "overturn"
    _adjective = "removed"
    _shown = ("estimate", "se")
    _exported = ("found", "minimal", "start", "end")

    found = fact(bool)
    minimal = fact(bool)
    removed = per_line[Ints](np.asarray)
    estimate = of_refit(float)
    se = of_refit(float)
    p_value = of_refit(float)

    @property
    def lower_bound(self) -> int:
        # A result that was stored before there was a bound has what it proved then.
        return int(self._about.facts.get("lower_bound", self.size if self.minimal else 1))

    def _heading(self) -> dict[str, Any]:
        return super()._heading() | {"lower_bound": self.lower_bound}

    @property
    def size(self) -> int:
        return len(self._table)

    @property
    def path(self) -> Floats:
        return np.append(self._about.facts["start"]["estimate"], self._table["estimate"])

    def _ranking(self) -> tuple[Array, ...]:
        return (self.positions.astype(float),)

    def _plots(self) -> list[Plot]:
        errors = np.append(self._about.facts["start"]["se"], self["se"])
        return distances.overturn(
            self.path, errors, self.lower_bound, self._about.shown_noun, self.options
        )

    def _finding(self) -> list[str]:
        options, facts, noun = self._about.options, self._about.facts, self._about.shown_noun

        kind = facts.get("se_name", options["se"])

        def state(values: dict[str, float]) -> str:
            return (
                f"{number(values['estimate'])} ({kind} SE {number(values['se'])},"
                f" {p_value_clause(values['p_value'], options['alpha'])})"
            )

        significant = facts["start"]["p_value"] < options["alpha"]
        change = {
            "sign": "changes its sign",
            "significance": "ends its significance" if significant else "makes it significant",
            "reverse": "makes it significant with the other sign",
        }[options["goal"]]
        opening = f"{options['coefficient']} is {state(facts['start'])}."
        bounded = "lower_bound" in facts  # an older pickle has no bound, and prints as it did
        if bounded and options["goal"] == "sign":
            change = "changes the sign"
        if null_value := options.get("null_value"):
            change = change.replace("changes the sign", f"takes it across {number(null_value)}")
            change = change.replace(
                "with the other sign", f"on the other side of {number(null_value)}"
            )
        if not self.found:
            tried = f", in removing up to {counted(facts['tried'], noun)}" if facts["tried"] else ""
            none = f"{opening} No set was found whose removal {change}{tried}."
            if bounded:
                return [none, self._bound()]
            return [f"{none} That does not prove that there is none."]
        if bounded:
            removing = f"Removing {self.size:,} of {counted(facts['of'], noun)}"
            refit = f"{opening} Without the set, a refit gives {state(facts['end'])}."
            tests = [f"The full fit has {facts['test']}."] if "test" in facts else []
            verdict = f"{removing} {change}. {self._bound()}{self._members()}"
            return [*filter(None, [verdict, self._in_common_sentence()]), " ".join([refit, *tests])]
        return [
            f"{opening} Removing {counted(self.size, noun)} of {facts['of']:,} {change}: a refit"
            f" gives {state(facts['end'])}.",
            "No smaller set does." if self.minimal else "A smaller set may exist.",
        ]

    def _chosen(self) -> Ints:
        return self.removed

    def _members(self) -> str:
        """Name the units of a small set. An older pickle prints as it did."""
        if not 0 < self.size <= NAMED or DESCRIPTION not in self._about.facts:
            return ""
        *first, last = (self._line_name(line) for line in range(self.size))
        title = self._about.label_name + "s" * (self._about.label_name == "row" and bool(first))
        return f" The set is {title} {', '.join(first)}{' and ' * bool(first)}{last}."

    def _left_out(self) -> list[str]:
        return unlabelled(self._about.facts.get("in_no_unit", 0))

    def _bound(self) -> str:
        why, bound = self._about.facts["why_trivial"], self.lower_bound
        proved = f"No set of fewer than {bound:,} can."
        if self.minimal:
            return proved if bound > 1 else "That is the fewest."
        if not why:
            return proved if bound > 1 else "Nothing smaller could be ruled out."
        if bound > 1:
            return f"{proved} Each was tried, and no more is proved, as {why}."
        other = "a smaller set" if self.found else "such a set"
        return f"Only the trivial bound of 1 is proved, as {why}: {other} may exist."
