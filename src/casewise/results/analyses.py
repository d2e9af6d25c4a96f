"""The results of `local_influence` and of the growth curve deletions."""

from typing import Any

import numpy as np

from casewise._text import counted, number, printable
from casewise._types import Array
from casewise.results.plots import analyses
from casewise.results.plots.canvas import Plot
from casewise.results.table import Result, fact, per_line

PERTURBED = {
    "weights": "weights",
    "response": "responses",
    "covariates": "covariates",
    "restrictions": "prior means",
}


class LocalResult(Result, tag="local result"):
    """A line for each unit that is perturbed. See `Result` for the table itself.

    For covariates each column but `status` is an n x p array, and is exported as p columns.

    Attributes
    ----------
    c_max : float
        The largest curvature of the likelihood displacement, which is along `direction`.
    curvatures : ndarray of shape (k,)
        The principal curvatures, descending: one for each parameter of interest.
    unique : bool
        False if the second is within 5% of the first, so that `direction` means little.
    slope_max : float
        The largest slope of Billor and Loynes' displacement, which is along `slope_direction`.
    names : tuple of p str
        The coefficients' names, which for covariates label the p columns.
    """

    _kind = "local_influence"
    _shown = ("direction", "curvature", "conformal", "slope")
    _exported = ("c_max", "slope_max", "unique")

    c_max = fact(float)
    slope_max = fact(float)
    unique = fact(bool)
    curvatures = fact(np.array)
    names = fact(tuple[str, ...])

    def _ranking(self) -> tuple[Array, ...]:
        return (-np.abs(self["direction"]).reshape(len(self), -1 if len(self) else 1).max(axis=1),)

    def _cells(self) -> dict[str, list[str]]:
        if self["direction"].ndim == 1:
            return super()._cells()
        lines, strongest = np.arange(len(self)), np.abs(self["direction"]).argmax(axis=1)
        return {
            self._about.label_name: list(map(self._label_text, self.labels)),
            "covariate": [printable(self.names[j]) for j in strongest],
            **{name: [number(v, 3) for v in self[name][lines, strongest]] for name in self._shown},
        }

    def _plots(self) -> list[Plot]:
        return analyses.local(self.names)

    def _finding(self) -> list[str]:
        about, first = self._about, self.top(1)
        share = float((first["direction"] ** 2).sum())
        lines = [
            f"Under small changes to the {PERTURBED[about.options['scheme']]}, the largest"
            f" curvature is {number(self.c_max, 3)}. Its direction loads most on {about.label_name}"
            f" {self._label_text(first.labels[0])}, which has {share:.0%} of it."
        ]
        if not self.unique:
            lines.append("The two largest curvatures nearly tie, so the direction is not unique.")
        return lines


class GrowthResult(Result, tag="growth result"):
    """A line for each deletion from a growth curve model. See `Result` for the table itself.

    Attributes
    ----------
    yardstick : float
        The 95% point of the Lawley-Hotelling trace, to hold `distance` against. NaN for a design.
    subsets : ndarray of int of shape (lines, size)
        Only from `search_times`: each set's 0-based times. For several sizes, an array of arrays,
        of shape (lines,).
    """

    _kind = "growth"
    _shown = ("size", "distance", "information_loss", "trace_loss")
    _exported = ("yardstick",)

    yardstick = fact(float)
    subsets = per_line[Array](np.asarray, "Only search_times gives subsets.")

    def _measure(self) -> str:
        default = "distance" if "distance" in self else "information_loss"
        return str(self._about.options.get("criterion", default))

    def _ranking(self) -> tuple[Array, ...]:
        return (self[self._measure()] * (1 if self._about.options.get("least") else -1),)

    def _label_text(self, label: Any) -> str:
        return ", ".join(map(printable, label)) if isinstance(label, tuple) else printable(label)

    def _line_name(self, line: int) -> str:
        if "subject" not in self:
            return super()._line_name(line)
        return f"{printable(self['subject'][line])} at {printable(self['time'][line])}"

    def _cells(self) -> dict[str, list[str]]:
        places = [name for name in ("subject", "time") if name in self]
        return {name: list(map(printable, self[name])) for name in places} | super()._cells()

    def _plots(self) -> list[Plot]:
        return analyses.growth(self._measure(), self._about.options.get("what"))

    def _finding(self) -> list[str]:
        about, first, measure = self._about, self.top(1), self._measure()
        if not len(first):
            return ["No such deletion leaves the curves estimable."]
        extreme = "least" if about.options.get("least") else "greatest"
        among = (
            "all such sets"
            if "criterion" in about.options
            else counted(len(self), about.shown_noun)
        )
        which = f"{about.shown_noun} {self._label_text(first.labels[0])}"
        if "subject" in self:
            which = f"subject {printable(first['subject'][0])} at {printable(first['time'][0])}"
        lines = [
            f"Of {among}, deleting {which} gives the"
            f" {extreme} {measure.replace('_', ' ')}: {number(first[measure][0], 3)}."
        ]
        if not np.isnan(self.yardstick):
            lines.append(
                f"A distance of {number(self.yardstick, 3)} moves the curves to the edge"
                " of their 95% confidence region."
            )
        return lines
