"""The result of `screen`."""

from typing import ClassVar, Self

import numpy as np

from casewise._text import counted, number, p_value_text, plural, printable, some_of
from casewise._types import Array, Ints
from casewise.results.in_common import DESCRIPTION, Described
from casewise.results.plots import distances
from casewise.results.plots.canvas import Plot
from casewise.results.table import NAMED

MISFIT = {0.05: 0.075, 0.01: 0.018, 0.001: 0.004}  # a level, and the share below it that matters
LEAST_GROUP, MANY = 5, 0.1  # flags that are a large group: so many, and over this share of all
MASKED = "_masked"  # a hidden value: the units that a clean fit would start without
REMEDY = 'null="robust" (--null robust) allows for heavy tails and masking.'
IF_A_CODE = "If that is a code for a missing value, set it to NaN and fit again."


class ScreenResult(Described, tag="screen result"):
    """Each unit's distance beside its null law. See `Result` for the table itself.

    `top` orders by `p_value`.
    """

    _kind = "screen"
    _adjective = "flagged"
    _shown: ClassVar[tuple[str, ...]] = (
        "size",
        "cooks_d",
        "scaled",
        "p_value",
        "p_adjusted",
        "flagged",
    )

    def _ranking(self) -> tuple[Array, ...]:
        scaled = self["scaled"]  # first, as the pass that finds it finds the p-values too
        if np.isnan(self["p_value"]).all():
            return super()._ranking()
        return self["p_value"], -scaled

    def _cells(self) -> dict[str, list[str]]:
        cells = super()._cells()
        for name in {"p_value", "p_value_model", "p_adjusted"} & cells.keys():
            cells[name] = [self._p_text(value, self._digits) for value in self[name]]
        if self._is_excerpt:
            return cells
        for title, name in (("raw rank", "cd"), ("scaled rank", "scaled")):
            column = self._table[name]
            larger = column[column > np.fmin.reduce(self[name], initial=np.inf)]
            ranks = np.sort(-larger).searchsorted(-self[name]) + 1
            cells[title] = [
                "-" if np.isnan(value) else f"{rank:,}"
                for rank, value in zip(ranks, self[name], strict=True)
            ]
        cells["flagged"] = cells.pop("flagged")
        return cells

    def _p_text(self, p_value: float, digits: int) -> str:
        """Round a p-value, but not onto the level or past it. An older pickle prints as it did."""
        text, alpha = number(p_value, digits), self._about.options["alpha"]
        misleads = float(text) == alpha or (float(text) < alpha) != (p_value < alpha)
        is_new = DESCRIPTION in self._about.facts
        return p_value_text(p_value, alpha) if misleads and is_new else text

    def _counts(self) -> dict[str, int]:
        varying, p_value = self["null_sd"] > 0, self["p_value"]
        marks = {
            "measured": ~np.isnan(self["cd"]),
            "screened": ~np.isnan(p_value),
            "flagged": self["flagged"],
            "varying": varying,
            **{f"below {level}": varying & (p_value < level) for level in MISFIT},
        }
        return super()._counts() | {name: int(np.count_nonzero(on)) for name, on in marks.items()}

    def flagged(self) -> Self:
        """Take the flagged lines.

        Returns
        -------
        ScreenResult
            The most notable first. It has no lines if none is flagged.
        """
        return self.top(int(np.count_nonzero(self["flagged"])))

    def _chosen(self) -> Ints:
        return np.flatnonzero(self["flagged"])

    def _is_large_group(self) -> bool:
        """Tell whether too many units are flagged to be outliers. An old result never says so."""
        totals = self._table._totals()
        many = totals["flagged"] >= LEAST_GROUP and totals["flagged"] > MANY * totals["screened"]
        return many and DESCRIPTION in self._about.facts

    def _large_group_advice(self) -> str:
        """Say what so many flags mean and what to try, or "" if they are few."""
        if not self._is_large_group():
            return ""
        meaning = "So many point to a second population or a missing term, not to stray outliers."
        if conditions := self._conditions():
            return f"{meaning} {conditions[0].remedy}"
        return (
            f"{meaning} Add any variable that sets them apart, or else try another family or"
            " another scale for the response."
        )

    def _plots(self) -> list[Plot]:
        return distances.SCREEN

    def _finding(self) -> list[str]:
        about, options, totals = self._about, self._about.options, self._totals()
        if not totals["screened"] and totals["measured"]:
            reason = ". Compare cd with null_mean."
            if options.get("null") == "robust":
                reason = f", and the {plural(about.shown_noun)} are too few to learn a tail from."
            return [f"There are no p-values, as the model cannot be simulated{reason}"]
        if not totals["screened"]:
            return [f"No {about.shown_noun} could be screened."]
        flagged = totals["flagged"]
        control = "false discovery rate" if options["adjust"] == "fdr" else "family-wise error rate"
        like = "leverage" if about.noun == "row" else "size and covariates"
        like = like if options["conditional"] else "size"
        claim = (
            f"{self._subject()} more than chance would for {'their' if flagged > 1 else 'its'}"
            f" {like} ({control} {100 * options['alpha']:g}%)"
        )
        screened = counted(totals["screened"], about.shown_noun)
        names = [printable(label) for label in self.top(min(flagged, NAMED) or 1).labels]
        listed = f"{about.label_name} {some_of(names, flagged)}"
        counts = f"{flagged:,} of {screened} {'move' if flagged > 1 else 'moves'} {claim}"
        if advice := self._large_group_advice():
            verdict = [f"{counts}.", self._in_common_sentence(), advice]
            verdict.append(f"From the most notable, they are {listed}.")
        elif flagged:
            verdict = [f"{counts}: {listed}.", self._in_common_sentence()]
        else:
            nearest = self._p_text(np.nanmin(self["p_value"]), 2)
            verdict = [
                f"None of {screened} moves {claim}. The nearest is {about.label_name} {names[0]},"
                f" with p = {nearest} before adjustment."
            ]
        return [*filter(None, verdict), *self._advice(totals), *self._of_remote_values()]

    def _of_remote_values(self) -> list[str]:
        striking = self._about.facts.get("striking_values")
        return [f"{striking} {IF_A_CODE}"] if striking else []

    def _advice(self, totals: dict[str, int]) -> list[str]:
        """Say so if far too many p-values are small, or too few, by enough to matter."""
        noun, count = self._about.shown_noun, totals["varying"]
        if (mass := self._about.facts.get("mass")) and totals["flagged"]:
            return [f"These p-values assume normal errors, and so mislead here: {mass}"]
        # A result that was stored before there was a robust null prints as it did.
        remedy = f" {REMEDY}" * ("null" in self._about.options)
        small = {level: totals[f"below {level}"] for level in MISFIT}
        if level := crowded_level(count, small):
            by_group = self._about.noun == "group"
            within = "errors that are correlated within groups, " * bool(remedy and by_group)
            return [
                f"The p-values are far from uniform: {small[level] / count:.1%} are below"
                f" {level:g}, where {100 * level:g}% would be. That points to a wrong model"
                f" ({within}heavy tails, unequal variances, a missing term), not to many bad"
                f" {plural(noun)}.{remedy}"
            ]
        hidden = self._value(MASKED) & ~self["flagged"] if MASKED in self._values else False
        if np.count_nonzero(hidden) > 1:
            return [
                f"There are signs of masking: several {plural(noun)} may hide each other.{remedy}"
            ]
        if self._about.facts.get("among_peers"):
            return [f"A {self._about.noun} is flagged only if it is far beyond the others' spread."]
        if small[0.05] < 0.01 * count and count >= 200:
            return [
                "The p-values are very cautious, as those of yes/no outcomes must be: such a unit"
                " can hardly be flagged. Compare their scaled distances, or screen larger groups."
            ]
        caveat = f"That assumes the model. Heavy tails alone would flag a few.{remedy}"
        return [caveat] * bool(totals["flagged"])


def crowded_level(count: int, small: dict[float, int]) -> float | None:
    """Return the first level with far too many of `count` p-values below it, if there is one."""
    from scipy import special

    for level, least_share in MISFIT.items():
        many = small[level] >= max(5, least_share * count)
        if many and special.bdtrc(small[level] - 1, count, level) < 1e-3:
            return level
    return None
