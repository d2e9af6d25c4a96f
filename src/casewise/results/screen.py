"""The result of `screen`."""

import numpy as np

from casewise._text import counted, number, printable
from casewise._types import Array, Floats
from casewise.results.table import Result

NAMED = 8


class ScreenResult(Result):
    """Each unit's distance beside its null law. See `Result` for the table itself.

    `top` orders by `p_value`.
    """

    _kind = "screen"
    _shown = ("size", "cooks_d", "scaled", "p_value", "p_adjusted", "flagged")

    def _ranking(self) -> tuple[Array, ...]:
        if np.isnan(self["p_value"]).all():
            return super()._ranking()
        return self["p_value"], -self["scaled"]

    def _cells(self) -> dict[str, list[str]]:
        assert self._whole is not None
        cells = super()._cells()
        for title, name in (("raw rank", "cd"), ("scaled rank", "scaled")):
            descending = np.sort(-self._whole[name])
            ranks = descending.searchsorted(-self[name]) + 1
            cells[title] = [
                "-" if np.isnan(value) else f"{rank:,}"
                for rank, value in zip(ranks, self[name], strict=True)
            ]
        cells["flagged"] = cells.pop("flagged")
        return cells

    def _finding(self) -> list[str]:
        about, options = self._about, self._about.options
        p_values = self["p_value"][~np.isnan(self["p_value"])]
        if not len(p_values) and not np.isnan(self["cd"]).all():
            return [
                "There are no p-values, as the model cannot be simulated."
                " Compare cd with null_mean."
            ]
        if not len(p_values):
            return [f"No {about.noun} could be screened."]
        flagged = int(self["flagged"].sum())
        control = "false discovery rate" if options["adjust"] == "fdr" else "family-wise error rate"
        like = "leverage" if about.noun == "row" else "size and covariates"
        like = like if options["conditional"] else "size"
        claim = (
            f"{self._subject()} more than chance would for {'their' if flagged > 1 else 'its'}"
            f" {like} ({control} {100 * options['alpha']:g}%)"
        )
        screened = counted(len(p_values), about.noun)
        names = [printable(label) for label in self.top(min(flagged, NAMED) or 1).labels]
        if flagged:
            more = f" and {flagged - NAMED:,} more" if flagged > NAMED else ""
            verdict = (
                f"{flagged:,} of {screened} {'move' if flagged > 1 else 'moves'} {claim}:"
                f" {about.label_name} {', '.join(names)}{more}."
            )
        else:
            verdict = (
                f"None of {screened} moves {claim}. The nearest is {about.label_name} {names[0]},"
                f" with p = {number(p_values.min(), 2)} before adjustment."
            )
        spread = self["p_value"][self["null_sd"] > 0]
        return [verdict, *_misfit(spread, about.noun)]


def _misfit(p_values: Floats, noun: str) -> list[str]:
    """Say so if far too many p-values are small, by more than chance and enough to matter."""
    from scipy import special

    count = len(p_values)
    for level, least_share in ((0.05, 0.075), (0.01, 0.018), (0.001, 0.004)):
        small = int(np.count_nonzero(p_values < level))
        if (
            small >= 5
            and small >= least_share * count
            and special.bdtrc(small - 1, count, level) < 1e-3
        ):
            return [
                f"The p-values are far from uniform: {small / count:.1%} are below {level:g},"
                f" where {100 * level:g}% would be. That points to a wrong model (heavy tails,"
                f" unequal variances, a missing term), not to many bad {noun}s."
            ]
    return []
