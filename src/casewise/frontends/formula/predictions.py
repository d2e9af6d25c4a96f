"""Build a fit's design for rows that have no response, with the fit's levels, centres and knots."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from casewise._errors import InputError, suggestion
from casewise._stored import Stored
from casewise._types import Bools, Floats, Ints
from casewise.core.design import Sample
from casewise.frontends import tables
from casewise.frontends.formula import names, syntax
from casewise.frontends.formula.algebra import TermList, Variable
from casewise.frontends.formula.batches import FormulaReader
from casewise.frontends.formula.frame import ModelFrame, on_row
from casewise.frontends.formula.learning import among
from casewise.frontends.formula.matrices import design_matrix
from casewise.frontends.formula.options import option_variable
from casewise.frontends.formula.reading import ModelTerms, model_terms
from casewise.frontends.formula.scopes import BatchScope
from casewise.frontends.formula.syntax import Name
from casewise.frontends.formula.vectors import Vector

Columns = dict[str, Vector]
OFFSET = "(offset)"  # stands for an offset that the fit was given as an array
MAKE_FACTORS = (*syntax.AS_LABELS, "i", "interaction", "strata")


@dataclass(frozen=True, eq=False)
class RightSide(Stored, tag="right side"):
    """The fixed terms and offsets of a fitted formula."""

    reader: FormulaReader
    # The formula's column for each of the fit's, if they differ. -1 is a column of zeros.
    order: Ints | None = None

    @cached_property
    def terms(self) -> ModelTerms:
        return model_terms(self.reader.formula, self.reader.columns, self.reader.extras)

    @property
    def parts(self) -> list[TermList]:
        """The terms that have coefficients. Instruments have none."""
        return [self.terms.fixed, *self.terms.instrumented[:1], *filter(None, [self.terms.zero])]

    @cached_property
    def offsets(self) -> list[Variable]:
        offsets, known = list(self.terms.fixed.offsets), self.reader.columns
        if (text := self.reader.options.get("offset")) is not None:
            named = Variable.of(Name(text, "`"), known)
            offsets.append(option_variable(text, "offset", known) or named)
        return offsets

    @cached_property
    def variables(self) -> list[Variable]:
        used = (part.variables[k] for part in self.parts for k in part.used_places)
        return [*used, *self.offsets]

    def _read_by(self, variables: list[Variable]) -> list[str]:
        known = frozenset(self.reader.columns)
        return list(dict.fromkeys(n for v in variables for n in names.columns_in(v.node, known)))

    @cached_property
    def columns(self) -> list[str]:
        return self._read_by(self.variables)

    def partners(self, column: str) -> set[str]:
        """Return the columns that share a term with this one, and so can change its effect."""
        terms = [[part.variables[k] for k in term] for part in self.parts for term in part.terms]
        read = map(self._read_by, [*terms, *([offset] for offset in self.offsets)])
        return {name for columns in read if column in columns for name in columns}

    @property
    def with_baselines(self) -> list[str]:
        """The columns whose levels each have a baseline that the model does not estimate."""
        specials = self.terms.specials if self.terms.extras.has_baseline else None
        strata = self._read_by(list(specials.strata)) if specials else []
        return [*strata, *(name for factor in self.terms.absorbed for name in factor)]

    @cached_property
    def made_factors(self) -> set[str]:
        """The columns that the formula takes as labels, as in factor(visit)."""
        calls = (node for variable in self.variables for node in syntax.walk(variable.node))
        return {
            part.text
            for call in calls
            if (function := syntax.function_name(call)) in MAKE_FACTORS
            for part in syntax.children(call)[: None if function in MAKE_FACTORS[-2:] else 1]
            if isinstance(part, Name)
        }

    def _scope(self, frame: pd.DataFrame, index: Any = None) -> BatchScope:
        reader = self.reader
        return BatchScope(frame, index, reader.safe, reader.columns, reader.learnt)

    def read(self, table: Any) -> tuple[Columns, Bools]:
        """Return the columns as the fit typed them, and mark the rows that lack a value."""
        frame, index = tables.snapshot(table, "table")
        for name in self.columns:
            if name not in frame.columns:
                raise InputError(
                    f"table has no column {name!r}, which the fit needs."
                    f" {suggestion(name, frame.columns)}"
                )
        scope, absent = self._scope(frame, index), np.zeros(len(frame), bool)
        columns = {name: scope.column(name) for name in self.columns}
        for column in columns.values():
            absent |= column.gaps
        return columns, absent & ~scope.unseen

    def of_fit(self, sample: Sample) -> tuple[Columns, Bools]:
        """Read the fit's own table, with any offset that came as an array."""
        columns, absent = self.read(sample.table)
        if self.has_array_offset:
            if self.reader.offset is None:
                raise InputError(
                    "This fit was stored by an earlier casewise, which did not keep its offset."
                    " Fit the model again."
                )
            columns[OFFSET] = Vector("number", self.reader.offset, partial=True)
            absent |= columns[OFFSET].gaps
        return columns, absent

    @property
    def has_array_offset(self) -> bool:
        return self.reader.options.get("offset", "") is None

    def _frame(self, columns: Columns, count: int, variables: list[Variable]) -> ModelFrame:
        scope = self._scope(pd.DataFrame(index=pd.RangeIndex(count)))
        scope.columns.update(columns)
        frame = ModelFrame(scope, variables, (), np.ones(count, bool))
        for key, vector in frame.values.items():
            if vector.labelled and (levels := self.reader.schema.levels.get(key)):
                frame.values[key] = among(vector, levels, scope.unseen, frame.variables[key].label)
            frame.complete &= ~on_row(~np.isfinite(frame.values[key].values))
        frame.complete &= ~scope.unseen
        return frame

    def level_order(self, name: str, levels: Vector) -> Ints:
        """Sort a column's levels as the formula does, which may have chosen another first one."""
        alone = [variable for variable in self.variables if self._read_by([variable]) == [name]]
        coded = self._frame({name: levels}, len(levels.values), alone).values.values()
        codes = next((vector.values for vector in coded if vector.labelled), levels.values)
        return np.argsort(codes, kind="stable")

    def design(self, columns: Columns, count: int) -> Floats:
        """Return the design, with the offset for a last column. A row that has none is NaN."""
        frame, schema = self._frame(columns, count, self.variables), self.reader.schema
        width = len(schema.names or ()) if self.order is None else len(self.order)
        if not frame.complete.any():
            return np.full((count, width + 1), np.nan)
        blocks = []
        for place, part in enumerate(self.parts):
            skipped = int(
                part.intercept and bool(place or self.terms.absorbed) and not self.terms.zero
            )
            if part.terms or part.intercept > skipped:
                blocks.append(design_matrix(frame, part, "fixed", schema)[0].T[skipped:])
        offset = np.where(
            frame.complete, columns[OFFSET].values if OFFSET in columns else 0, np.nan
        )
        design = np.vstack([*blocks, offset + sum(map(frame.numbers, self.offsets))])
        if self.order is not None:
            design = np.vstack([design[self.order] * (self.order >= 0)[:, None], design[-1]])
        if len(design) != width + 1:
            raise InputError("The formula gives other columns for these rows. Simplify it.")
        return design.T

    def to_predict(
        self, table: Any, sample: Sample | None, has_offset: bool
    ) -> tuple[Floats, Bools]:
        if has_offset != (self.has_array_offset and table is not None):
            raise InputError(
                "The fit was not given an offset as an array. Pass the table alone."
                if has_offset
                else "The fit was given its offset as an array, so these rows need their own. Pass"
                " (table, {'offset': ...})."
            )
        if table is not None:
            columns, absent = self.read(table)
        elif sample is not None:
            columns, absent = self.of_fit(sample)
        else:
            raise InputError("A fit on Dask holds no rows. Pass a table that is in memory.")
        return self.design(columns, len(absent)), absent


def filled(column: Vector, values: Floats | float, count: int) -> Vector:
    """Return a column of the same type, with other values."""
    return replace(column, values=np.array(np.broadcast_to(values, count), float))
