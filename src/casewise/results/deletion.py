"""The result of `deletion`."""

import numpy as np

from casewise._text import counted, number, printable
from casewise._types import Floats
from casewise.results.plots import distances
from casewise.results.plots.canvas import Plot
from casewise.results.plots.forest import forest
from casewise.results.table import Result, fact, per_line


class DeletionResult(Result, tag="deletion result"):
    """How far the fit moves without each unit. See `Result` for the table itself.

    Attributes
    ----------
    dfbeta : ndarray of shape (lines, p)
        The estimates less those without the unit.
    dfbetas : ndarray of shape (lines, p)
        The same in standard errors.
    names : tuple of p str
        The coefficients, which are the columns of those two.
    variance_ratios : ndarray of shape (lines, k)
        Only after a refit: each variance without the unit over that with it.
    variance_names : tuple of k str
        The names of those variances.
    """

    _kind = "deletion"
    _shown = (
        "size",
        "cd",
        "cooks_d",
        "leverage",
        "mdffits",
        "covratio",
        "tau2_without",
        "target_change",
        "target_without",
    )

    names = fact(tuple[str, ...])
    variance_names = fact(tuple[str, ...])
    dfbeta = per_line[Floats](np.asarray)
    dfbetas = per_line[Floats](np.asarray)
    variance_ratios = per_line[Floats](
        np.asarray, "variance_ratios needs deletion(fit, method='refit')."
    )

    def _plots(self) -> list[Plot]:
        if "estimate_without" not in self:
            return distances.DELETION
        facts, named = self._about.facts, self._about.options["contrasts"]
        first = next(iter(named)) if isinstance(named, list | dict) else named
        estimated = np.flatnonzero(~np.isnan(facts["coef"]))
        place = self.names.index(first) if first in self.names else int(estimated[-1])
        coefficient = (self.names[place], place, facts["coef"][place], facts["model_se"][place])
        return [forest(*coefficient, facts["test_df"]), *distances.DELETION]

    def _finding(self) -> list[str]:
        about, first, count = self._about, self.top(1), self._totals()["lines"]
        lines = [f"Deleted each of {counted(count, about.shown_noun)} ({about.options['method']})."]
        standard = "unusual" if "by_reruns" in about.facts else "more than chance"
        if len(first):
            lines[0] += (
                f" Deleting {about.label_name} {printable(first.labels[0])} moves"
                f" {self._subject()} most: Cook's distance {number(first['cooks_d'][0], 3)}."
                f" casewise.screen tells whether that is {standard}."
            )
        if about.facts.get("jackknifed"):
            lines.append(
                "The distances are in jackknife errors, which a gross value inflates, so cd is"
                " seldom much above 1."
            )
        return lines
