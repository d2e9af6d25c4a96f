"""The result of `screen` with the robust null."""

from typing import Any

import numpy as np

from casewise._text import counted, number, plural, printable
from casewise._types import Floats
from casewise.results.plots import distances
from casewise.results.plots.canvas import Plot
from casewise.results.screen import IF_A_CODE, MANY, ScreenResult
from casewise.results.table import fact

STATISTIC = "_statistic"  # a hidden value: what the tail was learnt from
NOTHING, APART, WRONG = "nothing unusual", "units stand apart", "wrong model"
MOVED_NAMED = 6  # of the coefficients


class RobustScreenResult(ScreenResult, tag="robust screen result"):
    """A `ScreenResult` against a clean fit and a learnt tail.

    It has two more columns: `p_value_model`, as ``null="model"`` gives it, and `in_clean_fit`.

    Attributes
    ----------
    verdict : {"nothing unusual", "units stand apart", "wrong model"} or None
        What the summary sees; None if no unit has a p-value. Units can stand apart under a wrong
        model too, and are then flagged.
    causes : tuple of str
        Of a wrong model, the likely ones among "skew", "heavy tails", "unequal variance",
        "a missing slope", "a missing random effect", "overdispersion", "correlation within units",
        "too many unlikely outcomes", "too many early events or long survivors", "a response with
        few values" and "a mass at one value". A batch can also show "a change since the fit".
    coef, clean_coef : ndarray of shape (p,)
        The coefficients of the full fit, and of the clean fit.
    tail : str or None
        The learnt tail in words, or None if there were too few units to learn one.
    tail_df : float
        The degrees of freedom of a t with such a tail: infinite for a normal one, NaN for none.
    """

    _kind = "robust screen"
    _shown = ("size", "cooks_d", "scaled", "p_value_model", "p_value", "p_adjusted", "flagged")

    coef: fact[Floats] = fact(np.asarray)
    clean_coef: fact[Floats] = fact(np.asarray)
    tail_df = fact(float)
    causes: fact[tuple[str, ...]] = fact(tuple)

    @property
    def verdict(self) -> str | None:
        totals = self._table._totals()
        if not totals["screened"]:
            return None
        return WRONG if self.causes else APART if totals["flagged"] else NOTHING

    @property
    def tail(self) -> str | None:
        if np.isnan(self.tail_df):
            return None
        if np.isinf(self.tail_df):
            return "about as light as a normal's"
        df = counted(max(round(self.tail_df), 1), "degree")
        return f"about as heavy as a t with {df} of freedom"

    def _cells(self) -> dict[str, list[str]]:
        return {title: cells for title, cells in super()._cells().items() if "rank" not in title}

    def _heading(self) -> dict[str, Any]:
        names = ("verdict", "causes", "coef", "clean_coef", "tail", "tail_df")
        heading = super()._heading() | {"kind": "screen", "names": self._about.facts["names"]}
        return heading | {name: getattr(self, name) for name in names}

    def _plots(self) -> list[Plot]:
        curve = self._about.facts["tail_curve"]
        return distances.robust_screen(self._value(STATISTIC), curve)

    def _advice(self, totals: dict[str, int]) -> list[str]:
        noun, facts = self._about.shown_noun, self._about.facts
        if advice := facts.get("mass_advice"):
            evidence = facts["causes"][self.causes[-1]]
            return [
                f"The model looks wrong: {evidence}. {advice} No {noun} is taken for an outlier"
                " merely for having one of the response's usual values.",
                self._of_clean_fit(),
            ]
        if self.causes:
            likely = "; ".join(f"{cause} ({why})" for cause, why in facts["causes"].items())
            rest = " The flags allow for it as far as the learnt tail does." * bool(
                totals["flagged"]
            )
            seen = f"The model looks wrong. Likely cause: {likely}.{rest * bool(self.tail)}"
        elif totals["flagged"] > max(MANY * totals["screened"], 20) and not self._is_large_group():
            # A result that was stored before there was `in_common` prints as it did.
            seen = f"They stand apart. So many may be a kind of {noun} that the model overlooks."
        elif totals["flagged"]:
            several = totals["flagged"] > 1
            seen = (
                f"{'They stand' if several else 'It stands'} apart from the other {plural(noun)}."
            )
        else:
            seen = "Nothing is unusual."
        return [seen, self._of_clean_fit(), self._of_tail()]

    def _of_remote_values(self) -> list[str]:
        harmful = self._about.facts.get("harmful_values")
        harm = f"{harmful} That moves the estimates by several standard errors. {IF_A_CODE}"
        return [harm] * bool(harmful) + super()._of_remote_values()

    def _of_clean_fit(self) -> str:
        facts, noun = self._about.facts, self._about.shown_noun
        total = counted(facts["fit_units"], noun)
        if facts["clean_units"] == facts["fit_units"]:
            return f"The clean fit is the full fit, of all {total}."
        text = f"The clean fit keeps {facts['clean_units']:,} of {total}."
        with np.errstate(divide="ignore", invalid="ignore"):
            moves = np.abs(self.clean_coef - self.coef) / facts["se"]
        order = np.argsort(-moves, kind="stable")[: np.count_nonzero(~np.isnan(moves))]
        pairs = [
            f"{printable(facts['names'][k])} {number(self.clean_coef[k])} ({number(self.coef[k])})"
            for k in np.sort(order[:MOVED_NAMED])
        ]
        which = (
            "The coefficients that move most" if len(order) > MOVED_NAMED else "Its coefficients"
        )
        return text + f" {which}, with the full fit's in brackets: {', '.join(pairs)}." * bool(
            pairs
        )

    def _of_tail(self) -> str:
        if self.tail is None and self._about.facts.get("among_peers"):
            return f"A {self._about.noun} is flagged only if it is far beyond the others' spread."
        if self.tail is None:
            return (
                f"There are too few {plural(self._about.shown_noun)} to learn a tail from, so the"
                " p-values are the clean fit's alone. Heavy tails or skew would flag some."
            )
        return (
            f"The learnt tail is {self.tail}. No test can tell heavy tails from outliers that"
            " continue them."
        )
