"""Orthonormal rows that are computed from the caller's arrays whenever they are needed.

The caller may have changed those arrays since the fit. So each read checks the very numbers that
it uses against checksums from the fit, and refuses to go on if they differ.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from casewise._errors import InputError
from casewise._grouping import Members
from casewise._kernels.least_squares.basis import BLOCK
from casewise._runtime import Job
from casewise._stored import freeze
from casewise._types import Array, Floats, Ints
from casewise.core.basis import ONE_PASS_CONDITION, CentredColumns, Coordinates, first_factor
from casewise.core.design import Design, Survey, survey_of
from casewise.core.operators import RowOperator, StepOutput
from casewise.core.triangles import invert_lower


@dataclass(frozen=True, eq=False)
class BorrowedRows:
    columns: CentredColumns
    coordinates: Coordinates
    inverse: Floats  # [Q e] = columns @ inverse
    checksums: Array  # one for each block of rows
    job: Job

    @classmethod
    def of(cls, design: Design, job: Job) -> "BorrowedRows | None":
        """Fit by one pass, or return None if X is not finite, or needs a more careful method."""
        sample, checksums = design.sample, _checksums(design.rows)
        columns, lower, condition = first_factor(
            design.X.view(), design.response_less_offset().view(), sample.positions,
            sample.root_weights, job, checksums=checksums,
        )  # fmt: skip
        if lower is None or condition > ONE_PASS_CONDITION:
            return None
        coordinates = Coordinates(lower, columns.kept, columns.uncentre(), condition)
        inverse = np.ascontiguousarray(invert_lower(lower).T)
        return cls(columns, coordinates, inverse, checksums, job)

    def read(self, first: int, stop: int, out: Floats | None, job: Job) -> None:
        """Check these blocks of rows. Any `out` gets [Q e], or [|q| e] if it has two columns."""
        columns = self.columns.part(slice(BLOCK * first, BLOCK * stop))
        checksums = _checksums(len(columns.positions))
        columns.read(job, out, None if out is None else self.inverse, False, checksums)
        if len(changed := np.flatnonzero(checksums != self.checksums[first:stop])):
            rows = columns.positions[BLOCK * changed[0] :][:BLOCK]
            raise InputError(
                f"y or X has changed since the fit, first somewhere in rows {rows[0]:,} to"
                f" {rows[-1]:,}, and with copy=False the fit has no copy of them. Fit again, or"
                " leave out copy=False."
            )

    @cached_property
    def whole(self) -> Floats:
        rows = np.empty((len(self.columns.positions), len(self.inverse)))
        with self.job.again() as job:
            self.read(0, len(self.checksums), rows, job)
        return freeze(rows)  # type: ignore[no-any-return]

    @property
    def is_copied(self) -> bool:
        return "whole" in vars(self)

    def survey(self, design: Design) -> Survey:
        """Search the design's columns for remote values, as a fit that copies them does at once."""
        with self.job.again() as job:
            self.read(0, len(self.checksums), None, job)
            return survey_of(replace(design, X=self.columns.X, y=self.columns.y), job.threads)


def _checksums(rows: int) -> Array:
    return np.empty(-(-rows // BLOCK), np.uint64)


@dataclass(frozen=True, eq=False)
class BorrowingOperator(RowOperator):
    """Deletes a run of single rows without making a copy of all the rows."""

    borrowed: BorrowedRows

    def delete(self, units: Members, out: StepOutput, job: Job) -> Ints | None:
        count = len(units.rows)
        first, stop = int(units.rows.min()) // BLOCK, int(units.rows.max()) // BLOCK + 1
        is_run = count == len(units) and BLOCK * (stop - first - 2) <= count
        if not is_run or out.contrasts is not None or out.steps is not None:
            return super().delete(units, out, job)
        # A row [q e] has the same measures as [|q| e] would have, in a model of one coefficient.
        short = np.empty((BLOCK * (stop - first), 2))
        self.borrowed.read(first, stop, short, job.again())
        out.delete_by_rows(short, units.rows - BLOCK * first, units, job)
        return None
