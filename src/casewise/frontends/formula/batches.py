"""Build a design from a batch's table, with the levels, means and knots of the fit."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

from casewise._errors import InputError, suggestion
from casewise._grouping import joined_columns
from casewise._options import option_column
from casewise._runtime import Job
from casewise._types import Bools, Floats
from casewise.core.arguments import BatchReader
from casewise.core.batches import with_new_levels
from casewise.core.design import Design, Sample
from casewise.frontends import tables
from casewise.frontends.formula import DesignSchema
from casewise.frontends.formula.learning import among
from casewise.frontends.formula.options import option_columns
from casewise.frontends.formula.reading import Reading, assemble, model_terms, read_in
from casewise.frontends.formula.scopes import BatchScope, FitScope, Learnt
from casewise.frontends.formula.terms import NO_EXTRAS, Extras

LABELLINGS = ("groups", "times")


@dataclass(frozen=True, eq=False)
class FormulaReader(BatchReader, tag="formula reader"):
    formula: str
    columns: tuple[Any, ...]  # of the fit's table, which decide what "." and each name mean
    options: dict[str, str | None]  # those that were given: a column's name, or None for an array
    binomial: bool
    safe: bool
    schema: DesignSchema
    learnt: Learnt
    has_levels: bool = False  # whether the response is numbered by its levels
    offset: Floats | None = None  # if the fit was given one as an array
    extras: Extras = NO_EXTRAS

    @classmethod
    def of(
        cls,
        formula: str,
        reading: Reading,
        design: Design,
        given: dict[str, Any],
        binomial: bool,
        has_levels: bool = False,
    ) -> "FormulaReader":
        frame, scope = reading.frame, reading.frame.scope
        assert isinstance(scope, FitScope)
        options = {
            name: value if isinstance(value, str) else None
            for name, value in given.items()
            if value is not None
        }
        schema = DesignSchema(frame.levels, design.names, design.z_names, frame.all_levels)
        offset = reading.vectors["offset"].copy() if options.get("offset", "") is None else None
        learnt = scope.learnt()
        return cls(
            formula, scope.titles, options, binomial, scope.safe, schema, learnt, has_levels,
            offset, reading.terms.extras,
        )  # fmt: skip

    def to_predict(
        self, table: Any, sample: Sample | None, has_offset: bool
    ) -> tuple[Floats, Bools]:
        from casewise.frontends.formula.predictions import RightSide

        return RightSide(self).to_predict(table, sample, has_offset)

    def read(self, new: Any, job: Job) -> Design:
        data, options = self._parts(new)
        correlation = options.pop("correlation", None)
        terms = model_terms(self.formula, self.columns, self.extras)
        table, index = tables.snapshot(data, "new")
        named = [
            column
            for option, text in options.items()
            if isinstance(text, str)
            for column in self._option_columns(text, option, table.columns)
        ]
        for name in (*terms.columns, *named):
            if name not in table.columns:
                raise InputError(
                    f"The batch has no column {name!r}, which the fit needs."
                    f" {suggestion(name, table.columns)}"
                )
        labellings = {name: options.pop(name, None) for name in LABELLINGS}
        scope = BatchScope(table, index, self.safe, self.columns, self.learnt)
        reading = read_in(scope, terms, options, labellings)
        frame = reading.frame
        for key, levels in self.schema.levels.items():
            if key in frame.values and (vector := frame.values[key]).labelled:
                frame.values[key] = among(vector, levels, scope.unseen, frame.variables[key].label)
        frame.complete &= ~scope.unseen
        design = assemble(reading, self.binomial, job.threads, self.schema, self.has_levels)
        return with_new_levels(replace(design, correlation=correlation), scope.unseen | scope.lost)

    def _option_columns(self, text: str, option: str, in_batch: Collection[Any]) -> list[str]:
        """Return the columns that an option reads. A column's name is never an expression."""
        if (column := option_column(text, option, in_batch)) in in_batch:
            return [column]
        known = dict.fromkeys([*self.columns, *in_batch])
        if option in LABELLINGS:
            return joined_columns(text, known) or [text]
        return option_columns(text, option, known)

    def _parts(self, new: Any) -> tuple[Any, dict[str, Any]]:
        data, given = new if isinstance(new, tuple) and len(new) == 2 else (new, {})
        if isinstance(data, tuple) or not isinstance(given, Mapping):
            raise InputError(
                "This fit was made from a formula, so new is a table with the same columns."
            )
        for name in given.keys() - self.options.keys():
            raise InputError(f"new has {name!r}, which the fit was not given. Leave it out.")
        options = self.options | dict(given)
        for name in (name for name, value in options.items() if value is None):
            raise InputError(
                f"The fit was given {name} as an array, so the batch needs its own. Pass"
                f" new=(table, {{{name!r}: ...}})."
            )
        return data, options
