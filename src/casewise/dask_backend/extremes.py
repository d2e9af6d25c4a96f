"""Find the extent of a table's columns and any mass in its response, from partitions' summaries."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from casewise._types import Floats
from casewise.core.design import Design
from casewise.core.extremes import Column, Extent, find_remote_values
from casewise.core.masses import ResponseMass, find_mass

SAMPLED_NUMBERS, LEAST_SAMPLED = 50_000, 500
LEAST_TRUSTED = 500  # rows, for a partition to tell which of its own values are ordinary
SHARES = 8
OUTWARDS = np.array([[-1.0], [1.0]])  # the signs of the two sides


class ColumnSummary(NamedTuple):
    """A sample of some partitions' rows, and how far their values go on either side."""

    headings: tuple[Column, ...]  # the columns without their values
    sample: Floats  # columns x rows
    turns: Floats  # the share of its partition that is drawn before each of those rows
    rows: int
    ordinary: Floats  # the negative of the least ordinary value, and the greatest
    narrowest: Floats  # the same of the partition whose ordinary values reach least far
    furthest: Floats  # the same of all the values

    @classmethod
    def of(cls, design: Design, partitions: int) -> "ColumnSummary | None":
        if not design.rows:
            return None
        columns, positions = design.columns(), design.sample.positions
        # All the summaries are kept at once, so each of many gets only a few times its share.
        capacity = _capacity(len(columns))
        count = min(design.rows, capacity, max(SHARES * capacity // partitions, LEAST_TRUSTED))
        drawn = positions[np.random.default_rng(0).choice(design.rows, count, replace=False)]
        sample = np.array([column.values[drawn] for column in columns])
        furthest = np.array([-sample.min(axis=1), sample.max(axis=1)])
        ordinary = np.full(furthest.shape, -np.inf)
        if design.rows >= LEAST_TRUSTED:
            remote = find_remote_values(columns, positions)
            reaches = np.nan_to_num(remote.extent.reaches, posinf=0)
            ordinary = OUTWARDS * remote.extent.medians + reaches
            for side, sign in enumerate(OUTWARDS):
                np.maximum.at(furthest[side], remote.columns, sign * remote.values)
        headings = tuple(column._replace(values=np.zeros(0)) for column in columns)
        narrowest = np.where(np.isinf(ordinary), np.inf, ordinary)
        turns = (np.arange(count) + 0.5) / design.rows
        return cls(headings, sample, turns, design.rows, ordinary, narrowest, furthest)

    def columns(self, values: Floats) -> list[Column]:
        return [c._replace(values=v) for c, v in zip(self.headings, values, strict=True)]


def _capacity(columns: int) -> int:
    return max(SAMPLED_NUMBERS // columns, LEAST_SAMPLED)


def joined(first: ColumnSummary | None, second: ColumnSummary | None) -> ColumnSummary | None:
    if first is None or second is None:
        return first or second
    turns = np.append(first.turns, second.turns)
    kept = np.argsort(turns, kind="stable")[: _capacity(len(first.headings))]
    return first._replace(
        sample=np.hstack([first.sample, second.sample])[:, kept],
        turns=turns[kept],
        rows=first.rows + second.rows,
        ordinary=np.maximum(first.ordinary, second.ordinary),
        narrowest=np.minimum(first.narrowest, second.narrowest),
        furthest=np.maximum(first.furthest, second.furthest),
    )


class TableExtremes(NamedTuple):
    extent: Extent
    has_remote_values: bool
    mass: ResponseMass | None


def extremes_of(summary: ColumnSummary) -> TableExtremes:
    """Return the table's extremes. If the sample holds it whole, they are those found in memory."""
    columns, every = summary.columns(summary.sample), np.arange(len(summary.turns))
    extent = Extent.of_values(columns)
    remote = extent.remote_values(columns, every)
    responses = np.delete(summary.sample[0], remote.rows)
    if len(every) < summary.rows:
        # The partitions have seen more of a long tail. But where the sample has a gap, one of them
        # may be full of a code, and so only the narrowest is believed.
        centres = OUTWARDS * extent.medians
        has_gap = (OUTWARDS[..., None] * summary.sample).max(axis=2) - centres > extent.reaches
        seen = np.where(has_gap, summary.narrowest, summary.ordinary) - centres
        widens = (seen > np.nan_to_num(extent.reaches, posinf=0)) & np.isfinite(seen)
        extent = replace(extent, reaches=np.where(widens, seen, extent.reaches))
        ends = OUTWARDS[:, 0] * summary.ordinary[:, 0]  # a rare outcome may be missing from it
        responses = np.append(responses, ends[widens[:, 0]].round(9))
    furthest = summary.columns((OUTWARDS * summary.furthest).T)
    beyond = extent.remote_values(furthest, np.arange(2))
    return TableExtremes(extent, len(beyond.rows) > 0, find_mass(extent.names[0], responses))
