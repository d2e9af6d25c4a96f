"""What a partial likelihood loses with a unit, at any change, without a pass over the risk sets.

A unit with the risk R takes sum(m log(1 - R / S)) from a run of sets, of masses m and risks S. That
is a power series in R, whose coefficients sum(m / S^k) are differences of running sums. A single
set, such as one with an event of the unit, needs no series. R is exact at the change, and the sets'
sums are expanded to second order in it.

A function of the change is held as a jet, which is the matrix [[Hessian, gradient], [gradient',
value]]. The jet of a row's risk is that risk times [x 1]'[x 1].
"""

from typing import Any

import numpy as np

from casewise._grouping import Members, members_of, offsets_of
from casewise._kernels.survival.cox import MOST_ETA
from casewise._runtime import Job, chunks
from casewise._types import Floats, Ints
from casewise.core.basis import unit_grams
from casewise.models.cox.cohort import Cohort
from casewise.models.expansion import CHUNK_DOUBLES, LEAST_MULTIPLE

POWERS = 3
ROUNDING = 1e-14  # of a difference, as a share of its terms
Slopes = tuple[Floats, ...]  # of f(S, E): by S, by E, by S twice, by both, and by E twice


class SetSeries:
    """The running sums of these strata, each of which is a span of sets."""

    def __init__(self, cohort: Cohort, spans: list[slice], job: Job) -> None:
        self.cohort, self.spans, self.sets = cohort, spans, len(cohort.opening)
        self.upper = np.triu_indices(width := cohort.rows.shape[1])
        self.unpacked = np.empty((width, width), np.intp)
        self.unpacked[self.upper] = self.unpacked.T[self.upper] = np.arange(len(self.upper[0]))
        self.rows, self.covered = cohort.rows.copy(), np.zeros(self.sets, bool)
        for span in spans:  # a shift changes no likelihood, and this one keeps the jets small
            rows = self.rows[slice(*cohort.exit.searchsorted([span.start, span.stop]))]
            rows -= np.median(rows[:: len(rows) // 500 + 1], axis=0)
            self.covered[span] = True
        self.rows[np.abs(cohort.rows[:, -1]) > MOST_ETA, :-1] = 0.0  # whose risks do not move
        self.rows[:, -1] -= cohort.rows[:, -1] - cohort.rows[:, -1].clip(-MOST_ETA, MOST_ETA)
        roots = np.sqrt(cohort.weights * np.exp(self.rows[:, -1]))[:, None]
        weighted, events = np.hstack([self.rows[:, :-1] * roots, roots]), cohort.event == 1
        self.ties = np.bincount(cohort.exit[events], minlength=self.sets)
        self.masses = np.bincount(cohort.exit, cohort.weights * events, self.sets).astype(float)
        self.at_risk = self._by_set(weighted, cohort.exit, job)
        self._accumulate(self.at_risk, backwards=True)
        unsure = ROUNDING * self.at_risk[:, -1]
        if not cohort.opening[cohort.entry].all():
            waiting = self._by_set(weighted, cohort.entry, job)
            self.at_risk -= self._accumulate(waiting, backwards=True)
        self.failing = None
        if cohort.efron and self.ties.max() > 1:
            self.failing = self._by_set(weighted[events], cohort.exit[events], job)
        self._tabulate(unsure, job)

    def _by_set(self, weighted: Floats, sets: Ints, job: Job) -> Floats:
        members, present = members_of(sets, self.sets)
        jets = np.zeros((self.sets, len(self.upper[0])))
        for part in chunks(len(present), CHUNK_DOUBLES // self.unpacked.size + 1):
            job.report("refitting", 0.0)
            some = members.part(part)
            jets[present[part]] = unit_grams(weighted, some.rows, some.offsets, job)[:, *self.upper]
        return jets

    def _accumulate(self, values: Floats, backwards: bool = False) -> Floats:
        for span in self.spans:
            run = values[span][:: -1 if backwards else 1]
            np.cumsum(run, axis=0, out=run)
        return values

    def _jets(self, sets: Ints | slice) -> tuple[Floats, Floats | None]:
        """Return the jets of these sets' risk S, and of their events' risk E if ties need it."""
        failing = None if self.failing is None else self.failing[sets].take(self.unpacked, axis=1)
        return self.at_risk[sets].take(self.unpacked, axis=1), failing

    def _tabulate(self, unsure: Floats, job: Job) -> None:
        """Sum each power of 1 / S over the sets, where Efron's rule has one for each tied event."""
        counts = np.minimum(self.ties, 1) if self.failing is None else self.ties
        copies = Members(np.arange(counts.sum()), offsets_of(counts))
        sets = copies.owners
        gone = (copies.rows - copies.offsets[sets]) / counts[sets]
        risks = self.at_risk[sets, -1]
        risks = risks if self.failing is None else risks - gone * self.failing[sets, -1]

        def sums(power: int, of_gone: int = 0) -> Floats:
            terms = self.masses[sets] / counts[sets] * gone**of_gone / risks**power
            return np.bincount(sets, terms, self.sets).astype(float)

        self.table, used = np.empty((self.sets, POWERS, len(self.upper[0]))), self.ties > 0
        for k in range(1, POWERS + 1):
            slopes = [-k * sums(k + 1), k * sums(k + 1, 1)]
            slopes += [(-1) ** j * k * (k + 1) * sums(k + 2, j) for j in range(3)]
            for part in chunks(self.sets, CHUNK_DOUBLES // self.unpacked.size + 1):
                job.report("refitting", 0.0)
                jets = _composed(*self._jets(part), tuple(slope[part] for slope in slopes))
                self.table[part, k - 1] = jets[:, *self.upper]
            self.table[:, k - 1, -1] = sums(k)
        self._accumulate(self.table)
        totals, diagonal = np.where(used, self.at_risk[:, -1], np.inf), self.unpacked.diagonal()
        squares = np.abs(self.at_risk[:, diagonal[:-1]]) / totals[:, None]
        # These are for a unit of mass: the third derivatives, and the digits lost by late entries.
        self.cubes, self.unsure = 4 * squares.max(axis=1) ** 1.5, unsure / np.abs(totals)
        rates, beyond = sums(1), sums(POWERS + 1)
        lengths = np.sqrt(squares.sum(axis=1))
        doubts = [rates, rates * self.cubes, rates * self.unsure, beyond, beyond * lengths]
        self.doubts = self._accumulate(np.column_stack(doubts))

    def of_units(self, units: Members, changes: Floats, moves: Floats) -> tuple[Floats, Floats]:
        """Return each unit's [information, score] at its change, and the size of their error.

        `moves` are the changes' sizes, as the expansion of all the rows measures them.
        """
        from scipy import sparse

        cohort, count, width = self.cohort, len(units), self.rows.shape[1]
        places, owners = cohort.places[units.rows], units.owners
        event, bases = cohort.event[places], owners * self.sets
        entries, exits = bases + cohort.entry[places], bases + cohort.exit[places]
        # A unit's risk is the same in all the sets of a run, which are cuts[j] < k <= cuts[j + 1].
        cuts = np.unique(np.concatenate([entries, exits, exits - event]))
        firsts, stops = cuts.searchsorted(entries), cuts.searchsorted(exits)
        pairs = np.where(self.covered[cohort.exit[places]], stops - firsts, np.inf)
        # Such a unit's runs would cost more than a pass, or its stratum has no series.
        declined = np.bincount(owners, pairs, count) > cohort.count / 4
        offsets = offsets_of(lengths := (stops - firsts) * ~declined[owners])
        runs = np.arange(offsets[-1]) + np.repeat(firsts - offsets[:-1], lengths)
        covering = sparse.csc_array((np.ones(len(runs)), runs, offsets), (len(cuts), len(places)))
        rows, weights = self.rows[places], cohort.weights[places]
        risks = weights * np.exp(rows[:, -1] + np.vecdot(rows[:, :-1], changes[owners]))
        rows[:, -1] = 1.0
        flat = ((risks[:, None] * rows)[:, :, None] * rows[:, None]).reshape(len(rows), -1)
        of_runs = (covering @ flat).reshape(-1, width, width)
        fails = np.flatnonzero(event * lengths)
        ending = _summing(stops[fails] - 1, fails, (len(cuts), len(places)))
        live = np.flatnonzero(np.bincount(runs, minlength=len(cuts)))
        is_single = cuts[live + 1] - cuts[live] == 1
        single, long = live[is_single], live[~is_single]
        unit_of, sets = np.divmod(cuts, self.sets)
        parts = (
            self._over_runs(of_runs[long], sets[long], sets[long + 1], changes[unit_of[long]]),
            self._in_sets(
                of_runs[single], (ending[single] @ flat).reshape(-1, width, width),
                ending[single] @ np.column_stack([weights, np.ones(len(rows))]), sets[single + 1],
                changes[unit_of[single]],
            ),
        )  # fmt: skip
        jets, doubts = np.zeros((count, width * width)), np.zeros((count, 3))
        for chosen, (terms, sizes) in zip((long, single), parts, strict=True):
            by_unit = _summing(unit_of[chosen], np.arange(len(chosen)), (count, len(chosen)))
            jets += by_unit @ terms.reshape(len(chosen), width * width)
            doubts += by_unit @ sizes
        grams = jets.reshape(count, width, width)
        observed = np.add.reduceat(rows * (weights * event)[:, None], units.offsets[:-1])
        grams[:, :, -1] = observed - grams[:, :, -1]
        masses, cubes, bounds = doubts.T
        errors = masses / self.masses.sum() * moves + cubes * np.linalg.norm(changes, axis=1)
        return grams, np.where(declined, np.inf, errors + bounds / LEAST_MULTIPLE)

    def _over_runs(
        self, jets: Floats, before: Ints, last: Ints, changes: Floats
    ) -> tuple[Floats, Floats]:
        """Return the jets of sum(R^k m / S^k) / k, and the three parts of their errors."""
        risks, slopes = jets[:, -1, -1], jets[:, -1].copy()
        slopes[:, -1] = 0.0
        means = np.linalg.norm(slopes, axis=1) / np.where(risks > 0, risks, 1.0)
        sums = (self.table[last] - self.table[before]).take(self.unpacked, axis=2)
        _shift(sums, changes[:, None])
        k = np.arange(1, POWERS + 1)
        powers, values = risks[:, None] ** (k - 1), sums[:, :, -1, -1]
        bends = np.vecdot(powers[:, :-1] * k[:-1], values[:, 1:])
        partners = np.einsum("uk,uki->ui", powers, sums[:, :, -1]) + bends[:, None] / 2 * slopes
        partners[:, -1] = 0.0
        terms = np.einsum("uk,ukij->uij", powers * risks[:, None] / k, sums)
        terms += np.vecdot(powers, values)[:, None, None] * jets
        terms += np.stack([slopes, partners], axis=2) @ np.stack([partners, slopes], axis=1)
        doubts = self.doubts[last] * (1 + ROUNDING) - self.doubts[before]
        left_out = 2 * risks ** (POWERS + 1) * (means * doubts[:, 3] + doubts[:, 4])
        doubts = risks[:, None] * doubts[:, :3]
        doubts[:, 2] += left_out * (1 + POWERS * means)
        return terms, doubts

    def _in_sets(
        self, jets: Floats, of_events: Floats, tallies: Floats, sets: Ints, changes: Floats
    ) -> tuple[Floats, Floats]:
        """Return the jets of m log S with the unit less without it, and their errors' parts.

        `tallies` has the mass and the number of the unit's events in the set.
        """
        (at_risk, failing), masses, ties = self._jets(sets), self.masses[sets], self.ties[sets]
        _shift(at_risk, changes)
        if failing is not None:
            _shift(failing, changes)
        terms, rounding = _log_risks(at_risk, failing, masses, ties)
        odds = jets[:, -1, -1] / np.abs(at_risk[:, -1, -1] - jets[:, -1, -1])
        ties = ties - tallies[:, 1].astype(np.intp)
        left = np.where(ties > 0, masses - tallies[:, 0], 0.0)
        rest = _log_risks(
            at_risk - jets, None if failing is None else failing - of_events, left, ties
        )
        lost = tallies[:, 0] + np.where(ties > 0, left * odds * (1 + odds) ** 2, 0.0)
        rounding += rest[1] + lost * self.unsure[sets]
        return terms - rest[0], np.column_stack([lost, lost * self.cubes[sets], rounding])


def _summing(targets: Ints, sources: Ints, shape: tuple[int, int]) -> Any:
    """Return the sparse matrix that adds each source's line to its target's."""
    from scipy import sparse

    return sparse.csr_array((np.ones(len(targets)), (targets, sources)), shape)


def _shift(jets: Floats, changes: Floats) -> None:
    """Move jets from no change to these changes, in place, with their Hessians held."""
    turns = np.einsum("...ij,...j->...i", jets[..., :-1, :-1], changes)
    jets[..., -1, -1] += np.vecdot(jets[..., -1, :-1] + turns / 2, changes)
    jets[..., -1, :-1] += turns
    jets[..., :-1, -1] += turns


def _composed(at_risk: Floats, failing: Floats | None, slopes: Slopes) -> Floats:
    """Return the jets of f(S, E) by the chain rule, but for their values."""
    by_s, by_e, by_ss, by_se, by_ee = (slope[:, None] for slope in slopes)
    jets, s = by_s[:, None] * at_risk, at_risk[:, -1].copy()
    s[:, -1] = 0.0
    if failing is None:
        jets += (by_ss * s)[:, :, None] * s[:, None]
        return jets
    e = failing[:, -1].copy()
    e[:, -1] = 0.0
    jets += by_e[:, None] * failing
    jets += np.stack([s, e], axis=2) @ np.stack([by_ss * s + by_se * e, by_se * s + by_ee * e], 1)
    return jets


def _log_risks(
    at_risk: Floats, failing: Floats | None, masses: Floats, ties: Ints
) -> tuple[Floats, Floats]:
    """Return the jets of m log S, or of Efron's mean of log(S - E j / t), and their rounding."""
    from scipy import special

    risks = np.where(ties > 0, at_risk[:, -1, -1], np.inf)
    slopes, rounding = np.zeros((5, len(risks))), np.zeros(len(risks))
    slopes[0], slopes[2] = masses / risks, -masses / risks / risks
    if failing is not None:
        tied = np.flatnonzero(ties > 1)
        m, t, e = masses[tied], ties[tied], failing[tied, -1, -1]
        top = t * risks[tied] / e  # the t risks are E / t times top, top - 1, and so on
        first = special.digamma(top + 1) - special.digamma(top - t + 1)
        second = special.zeta(2, top - t + 1) - special.zeta(2, top + 1)
        slopes[:, tied] = (m / e) * np.array([
            first, 1 - top * first / t, -t * second / e, (top * second - first) / e,
            (2 * top * first - top * top * second - t) / (t * e),
        ])  # fmt: skip
        rounding[tied] = ROUNDING * m / t * np.abs(top)
    return _composed(at_risk, failing, tuple(slopes)), rounding
