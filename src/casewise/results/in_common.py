"""What a screen's flags, or the units of an overturning set, have in common."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from casewise._errors import InputError
from casewise._stored import Stored
from casewise._text import counted, plural
from casewise._types import Array, Ints
from casewise.results.plots.canvas import Plot
from casewise.results.table import About, Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

DESCRIPTION = "description"  # the fact that holds a result's `Description`


class Condition(NamedTuple):
    text: str
    column: str
    in_set: int
    in_others: int
    remedy: str  # what to try, if the set is too large to be outliers


@dataclass(eq=False)
class Description(Stored, tag="description"):
    """The conditions that describe a set, or a function that finds them from the set's lines.

    With neither, the rows are not in memory. `count` is how many units the set was taken from.
    """

    find: Callable[[Ints], list[Condition]] | None = None
    count: int = 0
    lines: list[tuple[Any, ...]] | None = None  # plain tuples, so that a pickle names no class

    def conditions(self, chosen: Callable[[], Ints]) -> list[Condition] | None:
        if (find := self.find) is not None:
            self.lines = [tuple(condition) for condition in find(chosen())]
            self.find = None  # which frees the fit's rows
        return None if self.lines is None else [Condition(*line) for line in self.lines]

    def _stored_fields(self) -> dict[str, Any]:
        return super()._stored_fields() | {"find": None}


class InCommonResult(Result, tag="in-common result"):
    """A line for each condition that describes a set of units, the best first."""

    _kind = "in_common"
    _shown = ()  # it words its own cells
    _exported = ("set_size", "others")

    def _ranking(self) -> tuple[Array, ...]:
        return (self.positions.astype(float),)

    def _plots(self) -> list[Plot]:
        return []

    def plot(self, kind: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
        raise InputError("Conditions have no plot. Plot the result that they describe.")

    def _cells(self) -> dict[str, list[str]]:
        def cells(name: str, total: str) -> list[str]:
            return [f"{count:,} of {self._about.facts[total]:,}" for count in self[name]]

        return {
            "condition": self.labels.tolist(),
            "in the set": cells("in_set", "set_size"),
            "in the others": cells("in_others", "others"),
        }

    def _finding(self) -> list[str]:
        facts = self._about.facts
        units = counted(facts["set_size"], f"{facts['adjective']} {self._about.shown_noun}")
        if not facts["set_size"]:
            return [f"There is no {facts['adjective']} {self._about.shown_noun} to describe."]
        if not len(self):
            return [f"No column of the data tells the {units} from the others."]
        return [f"Each condition holds for most of the {units}, and for few others."]


class Described(Result):
    """A result that picks out a set of units, which `in_common` describes."""

    _adjective: ClassVar[str]  # of the set's units

    def _chosen(self) -> Ints:
        """Return the set's places in the table that `deletion` would give."""
        raise NotImplementedError

    def _conditions(self) -> list[Condition] | None:
        whole: Any = self._table
        description: Description | None = self._about.facts.get(DESCRIPTION)
        return None if description is None else description.conditions(whole._chosen)

    def _set_and_others(self) -> tuple[int, int]:
        whole: Any = self._table
        size = len(whole._chosen())
        return size, self._about.facts[DESCRIPTION].count - size

    def _stored_fields(self) -> dict[str, Any]:
        self._conditions()  # a pickle holds them, and not the data
        return super()._stored_fields()

    def in_common(self) -> Result:
        """Say what the flagged units, or those of an overturning set, have in common.

        Each column of the data but the response is tried, whether or not it is in the model. The
        lines that `top` takes give the answer for the whole set.

        Returns
        -------
        Result
            A line for each column that describes the set, the best first, labelled by a condition
            in words. It has no lines if nothing does. `in_set` and `in_others` count the units
            that meet the condition, `share_of_set` and `share_of_others` are those as shares, and
            `column` names the column.

        Examples
        --------
        >>> import casewise as cw
        >>> exam = cw.datasets.exam()
        >>> exam["normexam"][exam["school"] == 7] += 6
        >>> shared = cw.screen(cw.fit("normexam ~ standLRT", exam)).in_common()
        >>> shared.labels[0]
        'school is 7'
        """
        if DESCRIPTION not in self._about.facts:
            raise InputError(
                "This result was stored by an earlier casewise, which did not keep what its units"
                " have in common. Run the call again."
            )
        if (conditions := self._conditions()) is None:
            raise InputError(
                "in_common reads every column of the data, so it needs them in memory. Fit"
                " data.compute(), or a sample of it, and screen that."
            )
        about, (size, others) = self._about, self._set_and_others()
        in_set = np.array([condition.in_set for condition in conditions], np.intp)
        in_others = np.array([condition.in_others for condition in conditions], np.intp)
        columns = {
            "column": np.array([condition.column for condition in conditions], str),
            "in_set": in_set,
            "share_of_set": in_set / size,
            "in_others": in_others,
            "share_of_others": in_others / others,
        }
        labels = np.array([condition.text for condition in conditions], object)
        facts = {"set_size": size, "others": others, "adjective": self._adjective}
        heading = About(
            about.model, about.notes, about.noun, "condition", labels, len(labels), {}, facts,
            about.field_noun,
        )  # fmt: skip
        return InCommonResult._of({name: values.view for name, values in columns.items()}, heading)

    def _in_common_sentence(self) -> str:
        """Give the best condition in a sentence, or "" if none is known."""
        if not (conditions := self._conditions()):
            return ""
        best, (size, others) = conditions[0], self._set_and_others()
        most = f"{best.in_set:,} of the {size:,}" if best.in_set < size else f"all {size:,}"
        few = f"{best.in_others:,}" if best.in_others else "none"
        return (
            f"The {self._adjective} {plural(self._about.shown_noun)} have this in common:"
            f" {best.text}. That holds for {'both' if size == 2 else most}, and for {few} of the"
            f" other {others:,}."
        )
