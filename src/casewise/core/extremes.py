"""Values that lie far beyond the rest of their column, as a code for a missing value does.

They are found in the raw columns before the model is fitted, because a fit bends towards such a
value and then no longer shows it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from casewise._kernels.least_squares import basis
from casewise._stored import Stored
from casewise._text import counted, printable
from casewise._types import Bools, Floats, Ints
from casewise.core.masses import FEW_VALUES

# A value is remote if it is so many times as far from its column's median as the furthest ordinary
# value on that side. A response needs a wider gap, as heavy-tailed errors leave gaps of their own,
# unless it has few values, or its least or greatest value recurs in a few rows.
COVARIATE_GAP, RESPONSE_GAP, CODE_GAP = 2.0, 10.0, 1.1
MOST_REMOTE, MOST_CODED = 0.1, 0.45  # shares of the rows, on one side of one column
LEAST_ROWS, LEAST_RECURRING = 8, 3
SAMPLED_NUMBERS, LEAST_SAMPLED, MOST_SAMPLED = 20_000, 256, 2048
STRIKING_CODE, STRIKING_RATIO, GROSS_RATIO = 1.5, 30.0, 1000.0
MOST_MENTIONED = 3


class Column(NamedTuple):
    """One numeric input of a model, on all the input rows."""

    name: str
    values: Floats
    is_response: bool  # an offset counts as one, since it shifts the response
    # A formula's raw variable may be as skewed as it likes, as the model sees only its transform.
    is_transformed: bool = False
    may_have_mass: bool = False  # true of a response itself, and not of its offset or its parts


def looks_like_a_code(values: Floats) -> Bools:
    """Mark the values that are all nines, such as 99, -999 or 999.9, or the logarithm of one."""
    with np.errstate(all="ignore"):
        sizes = np.abs([values, np.exp(values)])
        short = 10 ** np.ceil(np.log10(sizes)) - sizes
        nines = np.abs(short[..., None] - [1, 0.1, 0.01]).min(axis=-1) < 1e-5
    return np.asarray((nines & (sizes > 98) & (sizes < 1e10)).any(axis=0))


@dataclass(frozen=True, eq=False)
class Extent(Stored, tag="extent"):
    """The distances that each column's ordinary values reach on either side of its median."""

    names: tuple[str, ...]
    is_response: Bools
    gaps: Floats  # the ratio beyond which a value is remote
    medians: Floats
    reaches: Floats  # below the median, and above it. Infinite for a constant column
    _shapes: ClassVar = {"is_response": "k", "gaps": "k", "medians": "k", "reaches": "sides k"}

    @classmethod
    def of_values(cls, columns: Sequence[Column]) -> "Extent":
        """Measure whole columns that have one length and no missing value."""
        is_response = np.array([column.is_response for column in columns])
        ordered = np.sort([column.values for column in columns])
        gaps, names = np.full(len(columns), COVARIATE_GAP), tuple(c.name for c in columns)
        gaps[is_response] = [_response_gap(values) for values in ordered[is_response]]
        gaps[[column.is_transformed for column in columns]] = GROSS_RATIO
        return cls(names, is_response, gaps, *_medians_and_reaches(ordered, gaps))

    def ratios(self, column: int | Ints, values: Floats) -> Floats:
        """Divide each value's distance from the median by the reach on its side."""
        distances = values - self.medians[column]
        return np.asarray(np.abs(distances) / self.reaches[(distances > 0) * 1, column])

    def remote_values(
        self, columns: Sequence[Column], positions: Ints, among: Sequence[int] | None = None
    ) -> "RemoteValues":
        """Find the remote values on these input rows, in all the columns or those `among` them."""
        rows, places, values = [np.zeros(0, np.intp)], [np.zeros(0, np.intp)], [np.zeros(0)]
        for place in range(len(columns)) if among is None else among:
            column = _used(columns[place].values, positions)
            low, high = self.medians[place] + CODE_GAP * self.reaches[:, place] * [-1, 1]
            far = np.flatnonzero((column < low) | (column > high))
            beyond = self.ratios(place, column[far]) > self.gaps[place]
            rows.append(far[beyond | looks_like_a_code(column[far])])
            places.append(np.full(len(rows[-1]), place))
            values.append(column[rows[-1]])
        every = RemoteValues(self, np.hstack(rows), np.hstack(places), np.hstack(values))
        return every.one_for_each_row()


@dataclass(frozen=True, eq=False)
class RemoteValues(Stored, tag="remote values"):
    """The rows of a model that hold a remote value, in ascending order, with that value."""

    extent: Extent
    rows: Ints
    columns: Ints
    values: Floats
    _shapes: ClassVar = {"extent.medians": "k", "rows": "m", "columns": "m <k", "values": "m"}

    @property
    def ratios(self) -> Floats:
        return self.extent.ratios(self.columns, self.values)

    def take(self, chosen: Ints | Bools) -> "RemoteValues":
        return RemoteValues(
            self.extent, self.rows[chosen], self.columns[chosen], self.values[chosen]
        )

    def one_for_each_row(self) -> "RemoteValues":
        """Keep a row's plain code rather than its square or product, or else its furthest value."""
        # A raw variable is named in place of a basis column that is about as far out.
        ratios = self.ratios * np.where(self.extent.gaps[self.columns] == GROSS_RATIO, 1000, 1)
        order = np.lexsort([-ratios, ~looks_like_a_code(self.values), self.rows])
        return self.take(order[np.unique(self.rows[order], return_index=True)[1]])

    def without(self, members: Ints) -> "RemoteValues":
        """Renumber the rows for a model that lacks these."""
        if not len(self.rows):
            return self
        rest = self.take(~np.isin(self.rows, members))
        return replace(rest, rows=rest.rows - np.sort(members).searchsorted(rest.rows))

    def ties(self) -> tuple[Ints, Ints]:
        """Number the distinct values of each column, and count the rows that hold each."""
        pairs = np.column_stack([self.columns, self.values])
        _, numbers, counts = np.unique(pairs, axis=0, return_inverse=True, return_counts=True)
        return numbers.ravel(), counts

    def furthest_among(self, rows: Ints) -> float:
        """Return the greatest ratio on these rows, or 1 if none of them holds a remote value."""
        return float(self.ratios[np.isin(self.rows, rows)].max(initial=1))

    def places_among(self, others: "RemoteValues") -> Ints:
        """Find a row of the others that has the same value in the same column, or give -1."""
        keys, wanted = (v.columns + 1j * v.values for v in (others, self))
        if not len(keys):
            return np.full(len(wanted), -1)
        order = np.argsort(keys)
        places = order[np.minimum(keys[order].searchsorted(wanted), len(keys) - 1)]
        return np.where(keys[places] == wanted, places, -1)

    @property
    def is_striking(self) -> Bools:
        """Mark the values that deserve a word whether or not they do any harm."""
        return self.ratios > np.where(looks_like_a_code(self.values), STRIKING_CODE, STRIKING_RATIO)

    @property
    def is_gross(self) -> Bools:
        """Mark the values that no heavy tail is likely to give."""
        return self.ratios > np.where(looks_like_a_code(self.values), STRIKING_RATIO, GROSS_RATIO)

    def in_responses(self) -> "RemoteValues":
        return self.take(self.extent.is_response[self.columns])

    def suspects(self) -> "RemoteValues":
        """Drop the remote responses that may come from a heavy tail, as they are not like codes."""
        numbers, counts = self.ties()
        like_codes = (counts[numbers] > 1) | looks_like_a_code(self.values) | self.is_gross
        return self.take(like_codes | ~self.extent.is_response[self.columns])

    def describe(self, chosen: Bools, totals: Ints | None = None) -> str:
        """Name the furthest of the chosen values in a sentence, which is empty if there are none.

        If these values are a sample, `totals` counts all the rows that hold each.
        """
        if not chosen.any():
            return ""
        numbers, counts = self.ties()
        if totals is not None:
            counts[numbers] = totals
        firsts = np.flatnonzero(chosen)[np.unique(numbers[chosen], return_index=True)[1]]
        firsts = firsts[np.argsort(-self.ratios[firsts], kind="stable")]
        named = [
            f"{printable(self.extent.names[self.columns[first]])} is {self.values[first]:.10g} in"
            f" {counted(int(counts[numbers[first]]), 'row')}"
            for first in firsts[:MOST_MENTIONED]
        ]
        if others := int(counts[numbers[firsts[MOST_MENTIONED:]]].sum()):
            named.append(f"and {counted(others, 'more row')}")
        beyond = "far beyond" if self.ratios[firsts].min() > COVARIATE_GAP else "beyond"
        if len(named) == 1:
            return f"{named[0]}, {beyond} its other values."
        return f"Some values lie {beyond} the rest of their column: {', '.join(named)}."


def find_remote_values(
    columns: Sequence[Column], positions: Ints, ranges: Floats | None = None
) -> RemoteValues:
    """Search the rows used, given the least and greatest values of any of the first columns.

    A sample settles most columns, so that a large fit rarely reads one again.
    """
    known = np.zeros((2, 0)) if ranges is None else ranges
    unused = np.zeros(len(columns[0].values), np.uint8)
    others = (basis.scan(c.values[:, None], unused, 1) for c in columns[known.shape[1] :])
    ranges = np.hstack([known, *others])
    count = int(np.clip(SAMPLED_NUMBERS // len(columns), LEAST_SAMPLED, MOST_SAMPLED))
    sampled = positions[:: (len(positions) - 1) // count + 1]
    extent = Extent.of_values([c._replace(values=c.values[sampled]) for c in columns])
    medians, reaches, gaps = extent.medians.copy(), extent.reaches.copy(), extent.gaps.copy()
    furthest = np.abs(ranges - medians)
    # A column that is constant in the sample may vary elsewhere.
    with np.errstate(over="ignore"):
        ratios = furthest / np.where(np.isinf(reaches), 1e-300, reaches)
    # A response's gap depends on values that the sample may lack, so its least is taken here.
    least_gaps = np.where(gaps == RESPONSE_GAP, COVARIATE_GAP, gaps)
    doubtful = (ratios > least_gaps) | (ratios > CODE_GAP) & looks_like_a_code(ranges)
    searched = np.flatnonzero(doubtful.any(axis=0)).tolist()
    if len(sampled) < len(positions):
        reaches = np.where(ratios > 1, furthest, reaches)
        for place in searched:
            values = _used(columns[place].values, positions)
            if _may_have_a_gap(values, medians[place], extent.reaches[:, place], least_gaps[place]):
                whole = Extent.of_values([columns[place]._replace(values=values)])
                medians[place], reaches[:, place] = whole.medians[0], whole.reaches[:, 0]
                gaps[place] = whole.gaps[0]
        searched = np.flatnonzero((np.abs(ranges - medians) > reaches).any(axis=0)).tolist()
    extent = replace(extent, gaps=gaps, medians=medians, reaches=reaches)
    return extent.remote_values(columns, positions, searched)


def _used(values: Floats, positions: Ints) -> Floats:
    return values if len(values) == len(positions) else values[positions]


def _response_gap(ordered: Floats) -> float:
    if np.count_nonzero(np.diff(ordered)) < FEW_VALUES:
        return COVARIATE_GAP
    ends = np.array([np.count_nonzero(ordered == ordered[end]) for end in (0, -1)])
    recurs = (ends >= LEAST_RECURRING) & (ends <= MOST_REMOTE * len(ordered))
    return COVARIATE_GAP if recurs.any() else RESPONSE_GAP


def _may_have_a_gap(values: Floats, median: float, reaches: Floats, gap: float) -> bool:
    """Look for a gap among the values beyond a sample's reaches, which are few to sort."""
    if np.isinf(reaches).any():
        return True
    beyond = values[(values < median - reaches[0]) | (values > median + reaches[1])]
    for sign, reach in zip((-1, 1), reaches, strict=True):
        distances = np.sort(sign * (beyond - median))
        distances = np.append(reach, distances[distances > reach])
        ratios = distances[1:] / distances[:-1]
        wide = median + sign * distances[1:][ratios > CODE_GAP]
        if (ratios > gap).any() or looks_like_a_code(wide).any():
            return True
    return False


def _medians_and_reaches(ordered: Floats, gaps: Floats) -> tuple[Floats, Floats]:
    """Return each sorted row's median, and its reach on each side up to the first wide gap."""
    (width, count), lines = ordered.shape, np.arange(len(ordered))
    medians, half = ordered[:, (count - 1) // 2], count // 2 + 1
    with np.errstate(over="ignore"):
        distances = np.abs(ordered - medians[:, None])
    # No reach is less than the middle one of the distinct distances. So a rare level of a dummy
    # is not remote, nor is the short side of a skewed column.
    ascending = np.sort(distances)
    distinct = np.cumsum(np.diff(ascending, prepend=0) > 0, axis=1)
    least = ascending[lines, np.argmax(2 * distinct >= distinct[:, -1:], axis=1)]
    least = np.where((least > 0) & (count >= LEAST_ROWS), least, np.inf)
    reaches = np.empty((2, width))
    for side, outwards in enumerate((slice(half - 1, None, -1), slice(count - half, None))):
        steps = np.maximum(distances[:, outwards], least[:, None])
        lines_of, places = np.nonzero(steps[:, 1:] > CODE_GAP * steps[:, :-1])
        inner, beyond = steps[lines_of, places], half - 1 - places
        wide = steps[lines_of, places + 1] > gaps[lines_of] * inner
        wide &= beyond <= max(MOST_REMOTE * count, 1)
        if len(places):
            coded = looks_like_a_code(ordered[:, outwards][lines_of, places + 1])
            wide |= coded & (beyond <= MOST_CODED * count)
        reaches[side] = steps[:, -1]
        np.minimum.at(reaches[side], lines_of[wide], inner[wide])
    return medians.copy(), reaches
