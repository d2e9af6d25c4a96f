"""The rows of a Cox model in the order of their risk sets, and the sums over those sets."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from casewise._grouping import Members, members_of
from casewise._kernels.survival import cox as kernel
from casewise._kernels.survival import cox_units
from casewise._runtime import Job
from casewise._stored import Stored
from casewise._stored.checks import damaged
from casewise._types import Bools, Bytes, Floats, Ints
from casewise.core.family import Family

# Times this near, relative to their size, differ by rounding alone, and are tied.
TIED = 1e-10
# How much a unit's share of the risk may vary among sets that its deletion takes together.
TOLERANCE = 1e-3
DOMINANT = 0.9  # of the information in some direction


def time_ranks(times: Floats) -> Ints:
    """Rank the distinct times from 0. Times that differ only by rounding share a rank."""
    order = np.argsort(times)
    ordered, ranks = times[order], np.empty(len(times), np.intp)
    sizes = np.maximum(np.abs(ordered[1:]), np.median(np.abs(ordered[:: len(times) // 999 + 1])))
    ranks[order] = np.append(0, np.cumsum(np.diff(ordered) > TIED * sizes))
    return ranks


def risk_sets(
    starts: Ints | None, stops: Ints, event: Bools, strata: Ints | None
) -> tuple[Ints, Ints, Bytes]:
    """Return the risk sets at which each row enters and exits, and which sets open a stratum.

    `starts` and `stops` are ranks of times.
    """
    if strata is None:
        is_event = np.zeros(int(stops.max()) + 1, bool)
        is_event[stops[event]] = True
        passed = np.cumsum(is_event, dtype=np.intp)
        opening = np.append(True, np.zeros(passed[-1], bool))
        entry = np.zeros(len(stops), np.intp) if starts is None else passed[starts]
        return entry, passed[stops], opening.view(np.uint8)
    span, count = int(stops.max()) + 2, int(strata.max()) + 1
    first, openings = strata * span + 1, np.arange(count) * span
    keys = np.sort(np.append((first + stops)[event], openings))
    keys = keys[np.append(True, keys[1:] > keys[:-1])]

    def latest(ranks: Ints) -> Ints:
        order, sets = np.argsort(wanted := first + ranks), np.empty(len(ranks), np.intp)
        sets[order] = keys.searchsorted(wanted[order], "right") - 1  # in order, it stays in cache
        return sets

    entry = keys.searchsorted(openings)[strata] if starts is None else latest(starts)
    return entry, latest(stops), (keys % span == 0).view(np.uint8)


@dataclass(frozen=True, eq=False)
class Cohort(Stored, tag="cohort"):
    """The rows of a Cox model, sorted by exit for `_kernels/survival/cox.pyx`, in this `order`."""

    rows: Floats  # [x eta]
    weights: Floats
    entry: Ints
    exit: Ints
    event: Bytes
    order: Ints
    opening: Bytes
    efron: bool
    times: Ints | None  # the ranks of each row's start and stop, if the rows have starts
    # The partial likelihood is a Poisson model's, with a rate for each set, so Newton's method is
    # that of a GLM.
    family: ClassVar = Family("poisson", "log")
    _shapes: ClassVar = {
        "rows": "n p+1",
        "opening": "k",
        "weights": "n",
        "entry": "n <k",
        "exit": "n <k",
        "event": "n",
        "order": "n <n",
        "times": "n t",
    }

    def __post_init__(self) -> None:
        """Leave the arrays writable, as the fit updates the rows in place."""

    def _restored(self) -> None:
        spans = self.exit - self.entry
        in_order = (np.diff(self.exit) >= 0).all() and (spans >= self.event).all()
        if not (in_order and self.opening[0] and np.bincount(self.order).all()):
            raise damaged(Cohort, "the rows are not in the order of their risk sets")

    @property
    def count(self) -> int:
        return len(self.rows)

    @cached_property
    def places(self) -> Ints:
        """The place in the cohort of each of the model's rows."""
        places = np.empty(self.count, np.intp)
        places[self.order] = np.arange(self.count)
        return places

    def compiled(self, weights: Floats) -> kernel.Cohort:
        return kernel.Cohort(
            self.rows, weights, self.entry, self.exit, self.event, self.opening, self.efron
        )

    def row_cost(self) -> float:
        width = float(self.rows.shape[1])
        return 40 + width * (2 + width / 5)

    def evaluate(
        self,
        changes: Floats,
        skipped: Members | None,
        job: Job,
        measure: bool = True,
        newton: bool = False,
    ) -> tuple[Floats, Floats]:
        """Return -2 log partial likelihood and [information, gradient] at each change."""
        (n, width), count = self.rows.shape, len(changes)
        skipped = skipped or Members(np.zeros(0, np.intp), np.zeros(count + 1, np.intp))
        rows = (
            np.sort(skipped.owners * n + self.places[skipped.rows]) % n
            if len(skipped.rows)
            else skipped.rows
        )
        values, grams = np.empty(count), np.zeros((count * measure, width, width))
        compiled = self.compiled(self.weights)
        for batch in job.batches("fitting", count, n * self.row_cost() / job.threads):
            compiled.evaluate(
                np.ascontiguousarray(changes[batch]), rows, skipped.offsets[batch.start :],
                values[batch], grams[batch] if measure else None, job.threads,
            )  # fmt: skip
        return -2 * values, grams

    def out_of_range(self) -> bool:
        """Tell whether an event shares its risk set with another row whose eta is cut off alike."""
        for side in (self.rows[:, -1] >= kernel.MOST_ETA, self.rows[:, -1] <= -kernel.MOST_ETA):
            entry, exit = np.sort(self.entry[side]), self.exit[side]
            sets = exit[self.event[side] == 1]
            if (entry.searchsorted(sets) - exit.searchsorted(sets) > 1).any():
                return True
        return False

    def only(self, kept: Bools) -> "Cohort":
        """Keep these of the model's rows. The risk sets stay, even if they have no event left."""
        taken = self.take(np.flatnonzero(kept[self.order]))
        return replace(taken, order=(np.cumsum(kept, dtype=np.intp) - 1)[taken.order])

    def with_outcomes(self, exits: Ints, events: Bytes) -> "Cohort":
        order = members_of(exits, len(self.opening))[0].rows
        return replace(self, exit=exits, event=events).take(order)

    def take(self, places: Ints) -> "Cohort":
        return Cohort(
            self.rows.take(places, axis=0), self.weights[places], self.entry[places],
            self.exit[places], self.event[places], self.order[places], self.opening, self.efron,
            None if self.times is None else self.times[places],
        )  # fmt: skip


class RiskSets:
    """The sums over the risk sets at the cohort's eta, of the `known` rows or else of all."""

    def __init__(self, cohort: Cohort, known: Bools | None) -> None:
        self.cohort, self.known, self.added = cohort, known, known is not None
        weights = cohort.weights if known is None else cohort.weights * known[cohort.order]
        self.compiled = cohort.compiled(weights)
        self.table, self.means, self.shifts = self.compiled.risk_sets()
        self.risks = kernel.risks_of(cohort.rows, cohort.weights)

    @cached_property
    def residuals(self) -> tuple[Floats, Floats, Floats]:
        """The model's rows' score residuals as [q e], expected events, and shares of risk."""
        cohort = self.cohort
        rows, sums = np.empty(cohort.rows.shape), np.empty((cohort.count, 2))
        self.compiled.residuals(
            self.table, self.means, self.shifts, self.risks, cohort.order, rows, sums
        )
        return rows, sums[:, 0], sums[:, 1]

    @cached_property
    def tree(self) -> cox_units.RiskTree:
        cohort = self.cohort
        return cox_units.RiskTree(
            cohort.rows, cohort.weights, self.risks, cohort.entry, cohort.exit, cohort.event,
            self.table, self.means, self.added,
        )  # fmt: skip

    def score_residuals(self, units: Members) -> Floats:
        rows = self.residuals[0].take(units.rows, axis=0)
        scores = rows[:, :-1] * rows[:, -1:]
        return scores if len(scores) == len(units) else np.add.reduceat(scores, units.offsets[:-1])

    def unit_terms(self, units: Members, job: Job) -> tuple[Floats, Floats]:
        """Return each unit's score and information.

        Those of a dominant unit are exact, to tell which coefficients are lost with it.
        """
        scores, information = self._terms(units, TOLERANCE, job)
        heavy = np.flatnonzero(np.einsum("uii->u", information) > DOMINANT)
        if not self.added and len(heavy):
            heavy = heavy[np.linalg.eigvalsh(information[heavy])[:, -1] > DOMINANT]
            scores[heavy], exact = self._terms(units.take(heavy), 0.0, job)
            information[heavy] = exact - self._excess if len(heavy) else exact
        return scores, information

    @cached_property
    def _excess(self) -> Floats:
        """How far the information with tied events taken as one set exceeds Efron's."""
        count = self.cohort.count
        total = self._terms(Members(np.arange(count), np.array([0, count])), 0.0, Job(1))[1][0]
        return np.asarray(total - np.eye(len(total)))

    def _terms(self, units: Members, tolerance: float, job: Job) -> tuple[Floats, Floats]:
        cohort, p = self.cohort, self.means.shape[1]
        scores = np.zeros((len(units), p)) if self.added else self.score_residuals(units)
        information, swamps = np.zeros((len(units), p, p)), np.zeros(len(units), np.uint8)
        visits = 30 * units.sizes + (0 if tolerance else len(self.table))
        for batch in job.batches("deleting", len(units), visits * (50 + p * p / 3)):
            some = units.part(batch)
            self.tree.add_terms(
                cohort.places[some.rows], some.offsets, scores[batch], information[batch],
                swamps[batch], tolerance, job.threads,
            )  # fmt: skip
        for unit in np.flatnonzero(swamps):
            job.report("deleting", unit / len(units))
            alone, others = units.take(np.array([unit])), np.ones(cohort.count, bool)
            others[alone.rows] = False
            added = RiskSets(cohort, others)._terms(alone, tolerance, job.again())
            scores[unit], information[unit] = added
        return scores, information
