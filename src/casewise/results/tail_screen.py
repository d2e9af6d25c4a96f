"""The result of `screen` for an estimator that has no null law."""

import numpy as np

from casewise._text import counted, plural, printable, some_of
from casewise._types import Array
from casewise.results.plots import distances
from casewise.results.plots.canvas import Plot
from casewise.results.robust import APART, NOTHING
from casewise.results.screen import ScreenResult
from casewise.results.table import NAMED, Result

SMALL_LEVEL = 10  # units, among which a gross value may be missed


class TailScreenResult(ScreenResult, tag="tail screen result"):
    """A `ScreenResult` in which each unit's refit is judged by the other units' refits."""

    _kind = "tail screen"
    _shown = ("size", "cooks_d", "scaled", "p_value", "p_adjusted", "flagged")
    causes = ()  # with no model, none can be found wrong

    @property
    def verdict(self) -> str | None:
        totals = self._table._totals()
        return None if not totals["screened"] else APART if totals["flagged"] else NOTHING

    def _ranking(self) -> tuple[Array, ...]:
        return self["p_value"], -self["scaled"]

    def _cells(self) -> dict[str, list[str]]:
        cells = {title: cells for title, cells in super()._cells().items() if "rank" not in title}
        return {"times the median" if k == "scaled" else k: column for k, column in cells.items()}

    def _heading(self) -> dict[str, object]:
        return super()._heading() | {"kind": "screen"}

    def _counts(self) -> dict[str, int]:
        marks = {"screened": ~np.isnan(self["p_value"]), "flagged": self["flagged"]}
        return Result._counts(self) | {name: int(on.sum()) for name, on in marks.items()}

    def _plots(self) -> list[Plot]:
        return distances.TAIL_SCREEN

    def _large_group_advice(self) -> str:
        advice = "So many point to a second population or a rare outcome, not to stray outliers."
        return advice * self._is_large_group()

    def _finding(self) -> list[str]:
        about, options, totals = self._about, self._about.options, self._totals()
        if not totals["screened"]:
            return [f"No {about.shown_noun} could be screened."]
        flagged, screened = totals["flagged"], counted(totals["screened"], about.shown_noun)
        names = [printable(label) for label in self.top(min(flagged, NAMED) or 1).labels]
        control = "false discovery rate" if options["adjust"] == "fdr" else "family-wise error rate"
        claim = (
            f"{self._subject()} further than the other {plural(about.shown_noun)} would suggest"
            f" ({control} {100 * options['alpha']:g}%)"
        )
        verdict = (
            f"{flagged:,} of {screened} {'move' if flagged > 1 else 'moves'} {claim}:"
            f" {about.label_name} {some_of(names, flagged)}."
            if flagged
            else f"None of {screened} moves {claim}. The nearest is {about.label_name} {names[0]},"
            f" with p = {self._p_text(np.nanmin(self['p_value']), 2)} before adjustment."
        )
        told = [verdict, self._in_common_sentence(), self._large_group_advice()]
        return list(filter(None, [*told, self._rare_levels(), self._meaning()]))

    def _rare_levels(self) -> str:
        """Name the units that were compared only with each other, where they are very few."""
        about = self._about
        levels = [
            level for level in about.facts.get("rare_levels", ()) if len(level) <= SMALL_LEVEL
        ]
        if not (names := [printable(label) for level in levels for label in level]):
            return ""
        return (
            f"Only a few {plural(about.noun)} inform some of the estimates, as in a rare level:"
            f" {about.label_name} {some_of(names[:NAMED], len(names))}. Those are judged against"
            " each other, so even a gross value among them may be missed."
        )

    def _meaning(self) -> str:
        noun, subject = self._about.shown_noun, self._subject()
        if why := self._about.facts["why_no_tail"]:
            return (
                f"No tail was learnt, as {why}. A p-value is only the share of {plural(noun)} that"
                f" move {subject} as far, so none is flagged unless it dwarfs every other."
            )
        return (
            f"A p-value is the chance that a {noun} moves {subject} so far, by a tail learnt from"
            " the refits. No model stands behind it, so only gross values are found, and a flag"
            " may be for an unusual covariate, level or outcome, with nothing wrong."
        )
