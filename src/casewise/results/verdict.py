"""The sentences of an audit's verdict, and the notes that go with them.

A verdict leads with whatever makes the usual test invalid. It then says how few units overturn the
finding, and last whether any unit stands apart. It blames the data only where the evidence would
hold under heavy tails too.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from casewise._text import (
    counted,
    listed,
    noun_for,
    number,
    p_value_clause,
    plural,
    printable,
    some_of,
)
from casewise._types import Array, Bools, Floats, Ints
from casewise.results.subsets import OverturnResult, unlabelled
from casewise.results.table import NAMED, Result

FEW_UNITS = 20  # for a screen to show much
FEW_EFFECTIVE = 5  # units behind a target, for its error to be trusted
SMALL_SET = 5  # units, which a sentence then names
MOST_TOLD = 2  # targets that get sentences of their own
LEAST_COVERED = 0.8  # of an overturning set, by a description that the verdict gives
LARGE_SHARE = 0.15  # of the units
LARGE_MOVE = 2  # standard errors
BETWEEN_UNITS = ("a missing random effect", "a missing slope", "correlation within units")
OF_VARIANCE = ("unequal variance", "overdispersion", *BETWEEN_UNITS)  # a `vcov` can allow for them
MISSING_TERM = "The model may lack a term."
SHAPES = ("heavy tails", "skew")  # which no test of a large sample minds


class Verdict:
    """Reads a whole `AuditResult`. One that an earlier casewise stored lacks some of the facts."""

    def __init__(self, audit: Result) -> None:
        self.audit, self.facts = audit, audit._about.facts
        self.alpha: float = audit._about.options["alpha"]
        self.null_value: float = audit._about.options.get("null_value", 0.0)
        self.unit_name: str = printable(self.facts["unit_name"])
        self.noun = noun_for(self.facts["unit_name"], self.facts.get("noun", audit._about.noun))
        self.significant = audit["p_value"] < self.alpha
        self.flagged: Array = np.zeros(0, object)
        if self.facts["screen"] is not None:
            self.flagged = self.facts["flagged"].labels

    def name(self, line: int) -> str:
        return printable(self.audit.labels[line], 80)

    def units(self, labels: Sequence[Any] | Array, unit_name: str | None = None) -> str:
        """Name some units, as in "states 5 and 9", so that no label can pass for a count."""
        names = [printable(label) for label in labels[:NAMED]]
        joined = listed(names) if len(names) == len(labels) else some_of(names, len(labels))
        is_number = all(
            name.lstrip("-").replace(".", "", 1).isdigit() or len(name) < 4 for name in names
        )
        unit_name = unit_name or self.unit_name
        if len(labels) > 1 and noun_for(unit_name, "row") == unit_name:
            unit_name = plural(unit_name)
        return f"{unit_name} {joined}" if is_number else joined

    def test(self, line: int) -> str:
        """Word a p-value, with the value that it is against if a reader could mistake that."""
        text = p_value_clause(self.audit["p_value"][line], self.alpha)
        may_mislead = self.audit.labels[line] in self.facts.get("without_effects", {})
        return text + f" against {number(self.null_value)}" * bool(self.null_value or may_mislead)

    def crossing(self, changes: str, takes: str) -> str:
        """Word the goal "sign", given these two verbs in the tense of the sentence."""
        across = f"{takes} it across {number(self.null_value)}"
        return across if self.null_value else f"{changes} its sign"

    def noun_of(self, part: Result) -> str:
        """Name the units of a part of the audit: its own, or the clusters of its errors."""
        name = part._about.label_name
        return self.noun if name == self.facts["unit_name"] else noun_for(name, "cluster")

    def sets_of(self, line: int) -> list[tuple[str, OverturnResult]]:
        """List a target's searches with their goals, the clusters' first."""
        name = self.audit.labels[line]
        return [
            (goal, sets[name, goal])
            for sets in (self.facts.get("cluster_overturns", {}), self.facts["overturns"])
            for goal in ("significance", "sign")
            if (name, goal) in sets
        ]

    def interval(self, line: int) -> tuple[float, float]:
        if "lower" in self.audit:
            return self.audit["lower"][line], self.audit["upper"][line]
        estimate, reach = (
            self.audit["estimate"][line],
            self.facts["critical"] * self.audit["se"][line],
        )
        return estimate - reach, estimate + reach

    @property
    def told(self) -> list[int]:
        """The lines that get sentences: all if they are few, and otherwise the most fragile."""
        audit = self.audit
        if len(audit) <= MOST_TOLD:
            return list(range(len(audit)))
        lines = self.tested or list(range(len(audit)))
        p_values, sizes = audit["p_value"][lines], audit["significance_size"][lines]
        return [lines[most_fragile(p_values, sizes, self.alpha)]]

    @property
    def tested(self) -> list[int]:
        """The lines whose test is not void."""
        return [line for line in range(len(self.audit)) if not self.is_void(line)]

    def sentences(self) -> list[str]:
        """Return the verdict, in paragraphs."""
        thin = self._thin_lines()
        paragraphs = [*unlabelled(self.facts["in_no_unit"]), self._few_behind(thin)]
        if len(self.audit) > MOST_TOLD and self.tested:
            paragraphs.append(self._overview())
        paragraphs += [self._of_target(line) for line in self.told if not self.is_void(line)]
        paragraphs += [self._small_sample(), self._standing_apart(), self._causes()]
        return [text for text in paragraphs if text]

    # What makes the test invalid.

    def _behind(self, line: int) -> dict[str, Any]:
        return dict(self.facts.get("behind", {}).get(self.audit.labels[line], {}))

    def is_void(self, line: int) -> bool:
        """Tell whether a robust error rests on one unit, so that no count of units means much."""
        return bool(self._behind(line).get("alone") and self.facts["vcov"])

    def _thin_lines(self) -> list[int]:
        if "behind" not in self.facts:
            return []
        effective = self.audit["effective_units"]
        thin = [line for line, count in enumerate(effective) if count < FEW_EFFECTIVE]
        # Among many lines, a rare level that shows nothing is no finding to warn of.
        if len(self.audit) > MOST_TOLD:
            thin = [line for line in thin if self.significant[line] or self.is_void(line)]
        return sorted(thin, key=lambda line: effective[line])

    def _few_behind(self, thin: list[int]) -> str:
        if not thin:
            return ""
        line, behind, vcov = thin[0], self._behind(thin[0]), self.facts["vcov"]
        unit_name = printable(behind["unit_name"])
        noun, units = noun_for(unit_name, behind["noun"]), self.units(behind["labels"], unit_name)
        estimate = f"The estimate of {self.name(line)}, {number(self.audit['estimate'][line])},"
        error = "clustered error" if behind["clustered"] else "robust error"
        if behind["alone"]:
            text = f"{estimate} rests on {units} alone: without that {noun} there is none."
            invalid = f" So its {error} is not valid, and neither are its interval and p-value."
        else:
            effective, of = self.audit["effective_units"][line], counted(behind["of"], noun)
            text = (
                f"{estimate} rests in effect on {effective:.1f} of its {of}, with"
                f" {behind['share']:.0%} of the information in {units}."
            )
            invalid = (
                f" That is too few for its {error}, so its interval and p-value are unreliable."
            )
        others = [self.name(other) for other in thin[1:]]
        verb = "rests" if len(others) == 1 else "rest"
        also = f" {some_of(others[:3], len(others))} also {verb} on few {plural(noun)}."
        return text + invalid * bool(vcov and vcov != "knha") + also * bool(others)

    def _small_sample(self) -> str:
        differing = self.facts.get("small_sample", {})
        if not differing:
            return ""
        told = [
            f"{printable(name, 80)} ({p_value_clause(p_value, self.alpha)})"
            for name, p_value in differing.items()
        ]
        return (
            f"With Satterthwaite's degrees of freedom, which suit a small sample better,"
            f" {some_of(told[:3], len(told))} {'is' if len(told) == 1 else 'are'} not significant."
            " Give df='satterthwaite' to audit that test."
        )

    # How few units overturn a finding.

    def _overview(self) -> str:
        count, level = int(self.significant[self.tested].sum()), f"{100 * self.alpha:g}%"
        what = "target" if self.audit._about.options.get("targets") else "coefficient"
        what = counted(len(self.tested), what)
        what += " with a valid test" * (len(self.tested) < len(self.audit))
        if not count:
            return f"None of the {what} is significant at {level}. This comes nearest:"
        verb, which = ("is", "") if count == 1 else ("are", " This is the most fragile:")
        share = "All" if count == len(self.tested) > 1 else f"{count} of the"
        return f"{share} {what} {verb} significant at {level}.{which}"

    def removal(self, result: OverturnResult) -> str:
        """Word a set as "2 of 105 countries (Libya and Saudi.Arabia)"."""
        about, noun = result._about, self.noun_of(result)
        size = f"{result.size:,} of {counted(about.facts['of'], noun)}"
        if result.size > SMALL_SET:
            return size
        return f"{size} ({self.units(result.labels, printable(about.label_name))})"

    def _removals(self, sets: dict[tuple[str, str], OverturnResult], line: int) -> str:
        name = self.audit.labels[line]
        change = "ends its significance" if self.significant[line] else "makes it significant"
        effects = {"significance": change, "sign": self.crossing("changes", "takes")}
        results = {effects[goal]: sets[name, goal] for goal in effects if (name, goal) in sets}
        effects_of: dict[str, list[str]] = {}
        for effect, result in results.items():
            if result.found:
                same = [other for other in results.values() if _same_set(result, other)]
                effects_of.setdefault(self.removal(same[0]), []).append(effect)
        told = [f"removing {units} {' and '.join(does)}" for units, does in effects_of.items()]
        if not told and results:
            noun = self.noun_of(next(iter(results.values())))
            what = " or ".join(results)
            # Failed refits can end a search by reruns before it has gone half way.
            among = "" if "by_reruns" in self.facts else "up to half of the "
            return f"No set of {among}{plural(noun)} was found whose removal {what}."
        text = ", and ".join(told)
        if not text:
            return ""
        first = next(result for result in results.values() if result.found)
        # A large set is bound to hold the extremes of some covariate, and that tells nothing.
        is_news = first.size <= max(SMALL_SET, LARGE_SHARE * first._about.facts["of"])
        is_news &= set(first.labels.tolist()) != set(self.flagged.tolist())
        conditions = first._conditions() if is_news else None
        is_news = bool(conditions and conditions[0].in_set >= LEAST_COVERED * first.size)
        shared = self._in_common(first, f"Those {first.size:,}") if is_news else ""
        return f"{text[:1].upper()}{text[1:]}. {shared}".rstrip()

    def _in_common(self, units: Any, subject: str) -> str:
        _, verb, rest = units._in_common_sentence().partition(" have this in common")
        return f"{subject} {plural(self.noun_of(units))}{verb}{rest}" * bool(verb)

    def _of_target(self, line: int) -> str:
        audit, (low, high) = self.audit, self.interval(line)
        opening = (
            f"{self.name(line)} is {number(audit['estimate'][line])} ({100 * (1 - self.alpha):g}%"
            f" interval {number(low, 3)} to {number(high, 3)},"
            f" {self.test(line)})."
        )
        sentences = [
            opening * (not np.isnan(audit["estimate"][line])),
            self._without_each(line),
            self._removals(self.facts.get("cluster_overturns", {}), line),
            self._removals(self.facts["overturns"], line),
            self._chance(line),
        ]
        return " ".join(filter(None, sentences))

    def _without_each(self, line: int) -> str:
        refits = self.facts.get("refits", {}).get(self.audit.labels[line])
        if refits is None or np.isnan(refits["estimate"]).all():
            return ""
        noun, estimates = self.noun_of(refits), refits["estimate"]
        low, high = np.nanmin(estimates), np.nanmax(estimates)
        digits = next(
            (count for count in (3, 4, 5) if number(low, count) != number(high, count)), 6
        )
        ends = number(low, digits), number(high, digits)
        lost = sum(map(len, refits._lost().values()))
        unknown = f", but for {counted(lost, noun)} without which there is no estimate" * bool(lost)
        return f"Without any one {noun}, it is from {' to '.join(ends)}{unknown}."

    @property
    def chance_is_credible(self) -> bool:
        """Whether the model's own errors are a fair standard for these data."""
        screen = self.facts["screen"]
        if screen is None or len(self.flagged):
            return False
        return not (self.facts["vcov"] or self.facts["causes"])

    def _chance(self, line: int) -> str:
        p_values, sets = self.audit["p_fragility"], self.facts["overturns"]
        results = [
            result
            for (name, _), result in sets.items()
            if name == self.audit.labels[line] and result.found
        ]
        if np.isnan(p_values[line]) or not results:
            return ""
        if p_values[line] * np.count_nonzero(~np.isnan(p_values)) > self.alpha:
            usual = "Sets of that size are usual for an estimate of this precision."
            return usual * bool(self.chance_is_credible and p_values[line] > self.alpha)
        # Heavy tails also make the test small, so it needs units that stand apart to blame.
        apart = set(self.confirmed.tolist())
        if any(apart.intersection(result.labels[:SMALL_SET].tolist()) for result in results):
            units = plural(self.noun)
            return f"That is fewer {units} than chance would need, because some stand apart."
        return ""

    # Which units stand apart.

    @property
    def confirmed(self) -> Array:
        """The flagged units that a heavy tail would not explain."""
        return (
            self.flagged[self.facts.get("beyond_heavy_tails", slice(None))]
            if len(self.flagged)
            else self.flagged
        )

    def _standing_apart(self) -> str:
        facts = self.facts
        if facts["screen"] is None:
            return self._unflagged_move()
        total = counted(facts["screened"], self.noun)
        total += " that can be screened" * (facts["screened"] < facts["of"])
        if not len(self.flagged):
            told = [f"None of {total} stands apart from the others{self._heavy_tail()}."]
            told.append("So few can show little." * (facts["screened"] < FEW_UNITS))
            if why := facts["screen"]._about.facts.get("why_no_tail"):
                told[-1] = f"That shows little, as {why} to learn a tail from."
            elif "by_reruns" in facts:
                told[-1] = told[-1] or "With no model, the screen finds only gross values."
        else:
            told = [*self._of_flagged(total), self._without_flagged()]
        if "by_reruns" in facts:
            told.append(facts["screen"]._rare_levels())
        return " ".join(filter(None, [*told, facts.get("harmful_values"), self._unflagged_move()]))

    def _heavy_tail(self) -> str:
        """Qualify a screen that flags nothing only because it allows for a heavy tail."""
        screen = self.facts["screen"]
        if "heavy tails" not in self.facts.get("causes", ()) or screen._is_excerpt:
            return ""
        furthest = self.units(screen.top(1).labels)
        return f", but the errors have heavy tails, and {furthest} is the most extreme"

    def _of_flagged(self, total: str) -> list[str]:
        flagged, count = self.facts["flagged"], len(self.flagged)
        shared, units = self._in_common(flagged, "Those"), self.units(self.flagged)
        if shared or len(self.confirmed):
            # A description says more than a long list of labels.
            named = "" if shared and count > NAMED else f": {units}"
            opening = f"{count:,} of {total} {'stand' if count > 1 else 'stands'} apart{named}."
            return [opening, shared, flagged._large_group_advice()]
        excuse = "Among so few, heavy tails or unequal variances could explain that."
        is_harmless = not (self._moves_without_flagged > self._large_move).any()
        return [
            f"The most unusual of {total} {'are' if count > 1 else 'is'} {units}.",
            flagged._large_group_advice() or excuse * is_harmless,
        ]

    @property
    def _large_move(self) -> float:
        """A jackknife error includes the move itself, so no single move is much above one error."""
        is_capped = self.facts.get("jackknifed") and self.facts["of"] >= FEW_UNITS
        return float(LARGE_MOVE / np.hypot(1, LARGE_MOVE) if is_capped else LARGE_MOVE)

    @property
    def _moves_without_flagged(self) -> Floats:
        return self._moves("estimate_without_flagged")

    def _moves(self, column: str) -> Floats:
        """Return how far a column is from the estimates, in any standard errors that are not 0."""
        audit, errors = self.audit, self.audit["se"]
        return np.asarray(abs(audit[column] - audit["estimate"]) / np.where(errors, errors, np.nan))

    def _without_flagged(self) -> str:
        audit, moves = self.audit, self._moves_without_flagged
        if np.isnan(moves).all():
            return ""
        without = audit["estimate_without_flagged"]
        line, count = int(np.nanargmax(moves)), len(self.flagged)
        them = f"those {count:,}" if count > 1 else "it"
        return (
            f"Without {them}, {self.name(line)} goes from {number(audit['estimate'][line])} to"
            f" {number(without[line])}{'' if self.facts['refitted'] else ', in one step'}, a move"
            f" of {moves[line]:.1f} standard errors."
        )

    def _unflagged_move(self) -> str:
        """Name a unit that moves an estimate far, but which its covariates keep unflagged."""
        audit, flagged = self.audit, set(self.flagged.tolist())
        moves = self._moves("estimate_without_top_unit")
        spared = [
            unit in flagged or self.is_void(line) for line, unit in enumerate(audit["top_unit"])
        ]
        if not ((moves := np.where(spared, 0, np.nan_to_num(moves))) > self._large_move).any():
            return ""
        line, how = int(np.argmax(moves)), ", in one step" * ("by_reruns" not in self.facts)
        how += ", and is the main source of that error" * bool(self.facts.get("jackknifed"))
        return (
            f"Though it is not flagged, {self.unit_name} {printable(audit['top_unit'][line])} alone"
            f" moves {self.name(line)} by {moves[line]:.1f} standard errors{how}."
            f" Check its {'values' if 'by_reruns' in self.facts else 'covariates'}."
        )

    @property
    def unallowed_causes(self) -> list[str]:
        """What the screen saw to be wrong with the model, and the fit's errors do not allow for."""
        vcov = self.facts["vcov"] or ""
        return [
            cause
            for cause in self.facts.get("causes", ())
            if cause not in SHAPES
            and (not vcov or (vcov.startswith("HC") and cause in BETWEEN_UNITS))
        ]

    def _causes(self) -> str:
        told, remedies = [], self.facts.get("remedies", {})
        for cause in self.unallowed_causes:
            if any(note.lower().startswith(cause) for note in self.audit._about.notes):
                continue  # the fit has said so, with its remedy
            if cause in OF_VARIANCE:
                remedy = remedies.get("units" if cause in BETWEEN_UNITS else "any")
                # A negative binomial is overdispersed by design, so that word would mislead.
                seen = "more variation than the model expects" * (cause == "overdispersion")
                told += [
                    f"The data show {seen or cause}, which these standard errors do not allow for.",
                    f"A fit with vcov={remedy} would." * bool(remedy and not self._thin_lines()),
                ]
            else:
                told += [f"The data show {cause}.", self.facts.get("mass_advice") or MISSING_TERM]
        return " ".join(filter(None, told))

    def notes(self) -> list[str]:
        """Return what a reader needs beside the verdict: the test, and what was left out."""
        facts, notes = self.facts, []
        if "test" in facts:
            notes.append(f"Each p-value is by {facts['test']}.")
        if not self.null_value and 1 in facts.get("without_effects", {}).values():
            notes.append("To test a ratio against 1, give null_value=1.")
        if measured := facts.get("screened_for"):
            names = some_of([printable(name) for name in measured[:NAMED]], len(measured))
            notes.append(
                f"The screen measures only {names}, because some {self.noun} alone informs another"
                " coefficient."
            )
        if others := [printable(name) for name in facts["passed_over"][:3]]:
            notes.append(f"Not audited by default: {some_of(others, len(facts['passed_over']))}.")
        few = max(SMALL_SET, facts["of"] // 100)
        sets = [*facts["overturns"].items(), *facts.get("cluster_overturns", {}).items()]
        findings = [self.audit.labels[line] for line in self.tested if self.significant[line]]
        if any(name in findings and each.found and each.size <= few for (name, _), each in sets):
            notes.append("A fragile finding is not a false one.")
        if len(self.flagged):
            notes.append(f"An unusual {self.noun} is not an error, so check it before you drop it.")
        return notes


def _same_set(one: OverturnResult, other: OverturnResult) -> bool:
    return other.found and np.array_equal(np.sort(one.positions), np.sort(other.positions))


def most_fragile(p_values: Array, sizes: Array, alpha: float) -> int:
    """Find the significant line that the fewest units overturn, or else the nearest to that."""
    significant = p_values < alpha
    order: Ints = np.lexsort(
        [
            np.where(significant, -p_values, p_values),
            np.where(significant, np.nan_to_num(sizes, nan=np.inf), 0),
            ~significant,
        ]
    )
    return int(order[0])


def beyond_a_gap(statistics: Floats, flagged: Ints, alpha: float) -> Bools:
    """Mark the flagged units that lie beyond a gap too wide for a heavy tail.

    In a tail that falls as any power, k times the logarithm of the k-th largest value over the next
    has the same exponential law for every k. So each gap is compared with those below it.
    """
    ordered = -np.sort(-statistics[statistics > 0])
    with np.errstate(divide="ignore", invalid="ignore"):
        gaps = np.arange(1, len(ordered)) * np.log(ordered[:-1] / ordered[1:])
        for place in reversed(range(min(len(flagged), len(gaps) - 1))):
            below = gaps[place + 1 :][: max(3, len(ordered) // 5)]
            if (1 + gaps[place] / below.sum()) ** -len(below) < alpha / len(flagged):
                return np.asarray(statistics[flagged] >= ordered[place])
    return np.zeros(len(flagged), bool)
