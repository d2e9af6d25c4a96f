"""The results of an audit of many responses: a table of the responses, and one of the units."""

import os
from typing import Any

import numpy as np

from casewise import _status
from casewise._options import check_integer
from casewise._text import counted, listed, number, p_value_text, plural, printable, some_of
from casewise._types import Array
from casewise.results import export, glossary, page
from casewise.results.plots import many as plots
from casewise.results.plots.canvas import Plot
from casewise.results.table import NAMED, SHOWN, Result, fact

MOST_BLAMED = 3
CAUSES = {
    "pull": "pulls against the effects that the others show, as a swapped label would",
    "spread": "is further from the fit across the responses than the others are",
    "shift": "has means that differ from the others' on many responses",
}
UNTESTED = {
    "constant": "being constant",
    "missing": "having no value",
    "not estimable": "leaving the target or its error not estimable",
    "not converged": "not converging",
    "separated": "having an infinite estimate, which test='likelihood_ratio' could test",
}


class _ByTarget(Result):
    """A table in which each target's lines follow those of the one before."""

    _shown = ()  # each words its own cells
    _exported = ("targets", "tests", "thresholds")

    @property
    def _noun(self) -> str:
        return str(self._about.facts["unit_noun"])

    def _spans(self) -> list[slice]:
        count = len(self) // len(self._about.facts["targets"])
        return [slice(start, start + count) for start in range(0, len(self), count)]

    def _label_cells(self) -> dict[str, list[str]]:
        cells = {self._about.label_name: list(map(printable, self.labels))}
        return cells | (
            {"target": list(map(printable, self["target"]))} if "target" in self else {}
        )

    def _lost(self) -> dict[str, Array]:
        return {}


def _whole(value: float) -> str:
    return "-" if np.isnan(value) else f"{value:,.0f}"


class ManyUnitsResult(_ByTarget, tag="units of many responses"):
    """A line for each unit of an audit of many responses. See `Result` for the table itself.

    The columns are `size`; the `hits` without the unit, with `hits_lost` and `hits_gained`; the
    measures `spread`, `shift` and `pull`; a `p_value` and `p_adjusted` for standing apart, which
    need five units or more; `flagged`, with the measure that is its `cause`; and `status`. With
    several targets there is also a `target`.
    """

    _kind = "units_of_many"

    def _ranking(self) -> tuple[Array, ...]:
        lost = self["hits_lost"]
        return np.where(self["flagged"], self["p_value"] - 2, 1 / (1 + lost)), -self["hits_gained"]

    def _plots(self) -> list[Plot]:
        return [plots.of_units(self._spans()[0], self._about.facts["targets"][0])]

    def _cells(self) -> dict[str, list[str]]:
        alpha = self._about.options["alpha"]
        return self._label_cells() | {
            **{
                name: list(map(_whole, self[name])) for name in ("hits", "hits_lost", "hits_gained")
            },
            "p_adjusted": [p_value_text(p, alpha) for p in self["p_adjusted"]],
            "cause": [cause if isinstance(cause, str) else "" for cause in self["cause"]],
        }

    def _named(self, lines: Array) -> str:
        names = [printable(label) for label in self.labels[lines[:NAMED]]]
        return listed(names) if len(lines) <= NAMED else some_of(names, len(lines))

    def _finding(self) -> list[str]:
        targets = self._about.facts["targets"]
        return [
            f"For {printable(target)}: " * (len(targets) > 1) + self._apart(span)
            for target, span in zip(targets, self._spans(), strict=True)
        ]

    def _left_out(self) -> list[str]:
        lost = np.flatnonzero(self._has_status(_status.NOT_ESTIMABLE))
        lost = lost[np.unique(lost % self._spans()[0].stop, return_index=True)[1]]
        text = (
            f"Without {self._noun} {self._named(lost)}, the design cannot test the target, so that"
            " deletion is not counted."
        )
        return [text] * bool(len(lost))

    def _apart(self, span: slice) -> str:
        noun, lines = self._noun, np.arange(len(self))[span]
        if np.isnan(self["p_value"][span]).all():
            if np.count_nonzero(self["hits"][span] >= 0) >= self._about.facts["least_units"]:
                return f"The responses have too few residuals to tell if any {noun} stands apart."
            return f"There are too few {plural(noun)} to tell whether one stands apart."
        flagged = lines[self["flagged"][span]]
        if not len(flagged):
            return f"No {noun} stands apart from the others across the responses."
        flagged = flagged[np.argsort(self["p_value"][flagged], kind="stable")]
        verb = "stands" if len(flagged) == 1 else "stand"
        sentences = [f"{len(flagged):,} of {counted(len(lines), noun)} {verb} apart."]
        for cause, text in CAUSES.items():
            if len(own := flagged[self["cause"][flagged] == cause]):
                subject = f"Each of {plural(noun)}" if len(own) > 1 else noun.capitalize()
                sentences.append(f"{subject} {self._named(own)} {text}.")
        return " ".join(sentences)


class ManyAuditResult(_ByTarget, tag="audit of many responses"):
    """A line for each response of `fit_many`. See `Result` for the table itself.

    The columns are `estimate`, `se`, `df`, `p_value` and `p_adjusted`; `hit` and `fragile`;
    `p_adjusted_worst` and its `worst_unit`; `top_unit`, with `p_value_worst` and
    `estimate_without_top_unit`; `untested`; a hit's `significance_size`, `significance_bound` and
    `significance_set`; `cooks_d`, `cooks_unit` and `cooks_p_value`; and `status`. With several
    targets there is also a `target`, and each is adjusted apart. The manual explains them all.

    Attributes
    ----------
    units : ManyUnitsResult
        A line for each unit, with the hits that are lost and gained without it.
    """

    _kind = "audit_of_many"

    units = fact[ManyUnitsResult](lambda table: table)

    def _with_facts(self, **facts: Any) -> Any:
        return super()._with_facts(**facts, units=self.units._with_facts(**facts))

    def _ranking(self) -> tuple[Array, ...]:
        """The strongest of the fragile hits come first, as those would surprise a reader."""
        return np.where(np.isnan(self["p_value"]), np.nan, ~self["fragile"]), self["p_value"]

    def _plots(self) -> list[Plot]:
        span, target = self._spans()[0], self._about.facts["targets"][0]
        threshold = self._about.facts["thresholds"][0]
        return [
            plots.volcano(span, target, threshold),
            plots.worst(span, self._about.options["alpha"]),
        ]

    def _cells(self) -> dict[str, list[str]]:
        alpha = self._about.options["alpha"]
        sizes = zip(self["significance_size"], self["significance_bound"], strict=True)
        return self._label_cells() | {
            "estimate": [number(value, 3) for value in self["estimate"]],
            **{
                name: [p_value_text(p, alpha) for p in self[name]]
                for name in ("p_adjusted", "p_adjusted_worst")
            },
            "worst_unit": ["-" if unit is None else printable(unit) for unit in self["worst_unit"]],
            "significance_size": [_whole(size) for size, _ in sizes],
        }

    def _left_out(self) -> list[str]:
        totals, targets = self._totals(), len(self._about.facts["targets"])
        noun = "response" if targets == 1 else "line"
        reasons = [
            f"{counted(totals[k], noun)} for {text}" for k, text in UNTESTED.items() if totals[k]
        ]
        lines = [f"There is no estimate or test of {listed(reasons)}."] if reasons else []
        if (self._has_status(_status.CONSTANT) & (self["p_value"] == 1)).any():
            lines.append("The adjustment counts each constant response with a p-value of 1.")
        return [*lines, *self.units._left_out(), self._method()]

    def _method(self) -> str:
        facts, noun = self._about.facts, self._noun
        alpha, held = self._about.options["alpha"], facts["held"]
        sentences = [
            f"The hits are at a false discovery rate of {100 * alpha:g}%, by {facts['tests'][0]}.",
            f"The whole analysis was run again without each {noun}"
            + f", with the {listed(held)} held fixed" * bool(held)
            + ".",
            *["Deletions are one step, and refits confirm those that decide a hit."]
            * facts["is_one_step"],
            f"Any hit near the threshold rests on one {noun}, so a fragile hit need not be false.",
        ]
        return " ".join(sentences)

    def _finding(self) -> list[str]:
        units, paragraphs = self.units, []
        facts = self._about.facts
        parts = facts["targets"], facts["thresholds"], self._spans(), units._spans()
        for target, threshold, span, of_units in zip(*parts, strict=True):
            paragraphs.append(self._hits(printable(target), span, of_units))
            paragraphs += [*self._sets(span, threshold), units._apart(of_units)]
        return paragraphs

    def _hits(self, target: str, span: slice, of_units: slice) -> str:
        units, noun = self.units, self._noun
        fragile, hits = self["fragile"][span], int(self["hit"][span].sum())
        tested = counted(int(np.count_nonzero(~np.isnan(self["p_value"][span]))), "response")
        counts, lost = units["hits"][of_units], np.nan_to_num(units["hits_lost"][of_units])
        low, high = np.nanargmin(counts), np.nanargmax(counts)
        names = list(map(printable, units.labels[of_units]))
        needed = of_units.start + np.flatnonzero(units._has_status(_status.NOT_ESTIMABLE)[of_units])
        sentences = [f"{target} has {counted(hits, 'hit') if hits else 'no hit'} among {tested}."]
        other = "other " * (hits > 0 and len(needed) > 0)
        if other:
            sentences.append(
                f"Every hit needs {noun} {units._named(needed)}, without which there is no test."
            )
        if count := int(fragile.sum()):
            order = [k for k in np.argsort(-lost, kind="stable")[:MOST_BLAMED] if lost[k]]
            blamed = [f"{names[k]} ({lost[k]:,.0f}{' lost' * bool(k == order[0])})" for k in order]
            lead = "most often" if count > 1 else "such as" if len(order) > 1 else "which is"
            sentences.append(
                f"{count:,} of {counted(hits, 'hit')} rest{'s' * (count == 1)} on one"
                f" {other}{noun}, {lead} {noun} {listed(blamed)}."
            )
            is_outlier = self["cooks_p_value"][span] <= self._about.options["alpha"]
            is_own = self["cooks_unit"][span] == self["top_unit"][span]
            outliers = int((fragile & is_outlier & is_own).sum())
            if not np.isnan(self["cooks_p_value"][span][fragile]).all():
                sentences.append(
                    f"{counted(outliers, 'fragile hit') if outliers else 'No fragile hit'}"
                    f" {'are' if outliers > 1 else 'is'} weakened most by an outlier."
                )
        elif hits:
            sentences.append(f"No hit rests on one {other}{noun}.")
        if counts[low] < counts[high]:
            sentences.append(
                f"Without one {noun}, there are from {counts[low]:,.0f} hits (without {names[low]})"
                f" to {counts[high]:,.0f} (without {names[high]})."
            )
        return " ".join(sentences)

    def _sets(self, span: slice, threshold: float) -> list[str]:
        is_hit = self["hit"][span]
        if not is_hit.any():
            return []
        sizes = np.sort(self["significance_size"][span][is_hit])
        middle, noun = sizes[(len(sizes) - 1) // 2], self._noun
        text = f"With the threshold held at p = {number(threshold, 2)}, "
        if np.isnan(middle):
            most = "any hit" if np.isnan(sizes[0]) else "most of the hits"
            text += f"the search found no set of {plural(noun)} whose removal loses {most}."
        else:
            subject = "at least half of the hits can each be" if len(sizes) > 1 else "the hit is"
            fewer = " or fewer" * bool(middle > 1)
            text += f"{subject} lost by removing {counted(int(middle), noun)}{fewer}."
        if unfinished := int(self._value("unfinished")[span].sum()):
            text += (
                f" Time ran out in the search for {counted(unfinished, 'hit')}: raise time_limit."
            )
        return [text]

    def to_html(
        self, path: str | os.PathLike[str] | None = None, *, top: int = SHOWN
    ) -> str | None:
        """Write a self-contained report. This needs the ``plot`` extra.

        Parameters
        ----------
        path : str or path-like, optional
            The file to write. It appears whole or not at all.
        top : int, default 10
            How many responses, and how many units, the report's tables show.

        Returns
        -------
        str or None
            The page, if there is no `path`.
        """
        about, whole, units = self._about, self._table, self.units
        title, call, caveats = glossary.KINDS[self._kind]
        figures = [
            page.figure(plot, table.plot)
            for table in (self, units)
            for plot in table._table._plots()
        ]
        tables = [table.top(check_integer(top, "top", 0)) for table in (self, units)]
        responses, of_units = (page.units(t._cells(), glossary.OF_MANY) for t in tables)
        notes = [*about.notes, *whole._left_out(), *caveats, glossary.NO_REASON_TO_DELETE]
        options = {k: repr(v) for k, v in about.options.items() if v and k != "targets"}
        sections = {
            "Finding": page.finding(whole._finding()),
            "Model": page.tagged("p", about.model),
            "Plots": "\n".join(figures),
            "Fragile hits, strongest first": responses,
            plural(self._noun).capitalize(): of_units,
            "Caveats": page.listed(notes),
            "How to repeat this": page.repeat(
                about.facts, call, {}, about.facts["given"] | options
            ),
        }
        return export.deliver(page.document(title, sections, about.facts), path)
