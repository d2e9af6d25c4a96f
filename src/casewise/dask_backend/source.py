"""A Dask table and a formula, as one design that is built a partition at a time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

from casewise._errors import InputError
from casewise._grouping import Grouping
from casewise._runtime import Job
from casewise._stored import Stored
from casewise.dask_backend.graph import Parts
from casewise.dask_backend.places import Fingerprint, Place, fingerprint, in_partition, places_of
from casewise.dask_backend.schema import PartitionSchema, agree, column_types, survey
from casewise.frontends import tables
from casewise.frontends.formula import DesignSchema
from casewise.frontends.formula.batches import FormulaReader
from casewise.frontends.formula.reading import Reading, assemble, model_terms, read
from casewise.frontends.formula.scopes import Learnt
from casewise.frontends.formula.terms import supported_formula
from casewise.models.design import Design


@dataclass(frozen=True, eq=False)
class DesignSpec(Stored, tag="dask recipe"):
    """It goes to every task, so it holds no data."""

    formula: str
    options: dict[str, str | None]
    binomial: bool
    threads: int
    schema: DesignSchema | None = None
    safe: bool = False
    _renamed: ClassVar = {"agreed": "schema"}

    def read(self, frame: Any, labels: Grouping | None = None) -> Reading:
        """A mixed model's clusters are the `labels`, if they have been coded already."""
        coded = {"groups": labels} if labels and supported_formula(self.formula).clusters else {}
        return read(self.formula, frame, self.options, coded, safe=self.safe, partial=True)

    def survey(self, frame: Any, number: int) -> tuple[PartitionSchema, Fingerprint]:
        with in_partition(number):
            return survey(self.read(frame)), fingerprint(frame)

    def run(self, work: Callable[[Design, Job], Any], frame: Any, place: Place) -> Any:
        with place.reading(frame):
            return self.on_rows(work, frame)

    def on_rows(
        self, work: Callable[[Design, Job], Any], frame: Any, labels: Grouping | None = None
    ) -> Any:
        with Job(self.threads) as job:
            reading = self.read(frame, labels)
            return work(assemble(reading, self.binomial, job.threads, self.schema), job)


@dataclass(frozen=True, eq=False)
class PartitionedDesign(Stored, tag="dask design"):
    table: Any
    columns: tuple[str, ...]  # those that the model reads
    recipe: DesignSpec
    places: tuple[Place, ...]

    def frames(self, also: Sequence[str] = ()) -> Parts:
        return Parts.of_table(self.table[list(dict.fromkeys([*self.columns, *also]))])

    def map(self, work: Callable[..., Any]) -> Parts:
        return self.frames().map(partial(self.recipe.run, work), Parts.of_values(self.places))

    def first(self, work: Callable[[Design, Job], Any]) -> Any:
        """From the first partition that has an answer."""
        answers = self.map(work)
        for number in (place.number for place in self.places if place.rows):
            if (answer := answers.only([number]).compute()[0]) is not None:
                return answer
        raise InputError("Too few rows: every complete row has zero weight. Supply some.")


def check_column(table: Any, name: object, argument: str) -> str:
    if not isinstance(name, str):
        raise InputError(f"On a Dask table, {argument} must be the name of a column.")
    tables.column(table._meta, name, argument)
    return name


def open_source(
    formula: str, table: Any, options: dict[str, Any], binomial: bool, threads: int, safe: bool
) -> tuple[PartitionedDesign, FormulaReader]:
    """With the reader of batches, which are in memory."""
    named = [
        check_column(table, value, name) for name, value in options.items() if value is not None
    ]
    recipe = DesignSpec(formula, options, binomial, threads, safe=safe)
    terms = model_terms(formula, tuple(table.columns))
    if len(terms.random) > 1:
        raise InputError(
            "On a Dask table, a mixed model has one random term. For several, pass data.compute()."
        )
    if len(terms.factor_columns) > 1:
        raise InputError(
            "On a Dask table, the clusters must be one column. Join the labels in one."
        )
    recipe.read(table._meta)  # most faults show without a row, and with every column's name
    columns = tuple(name for name in table.columns if name in {*terms.columns, *named})
    source = PartitionedDesign(table.copy(), columns, recipe, ())
    frames = source.frames()
    surveys = frames.map(recipe.survey, Parts.of_values(range(len(frames))))
    seen, fingerprints = zip(*surveys.compute(), strict=True)
    schema = agree(seen)
    # The columns' names come from the first partition that has a complete row.
    recipe = replace(recipe, schema=schema)
    complete = next(k for k, part in enumerate(seen) if part.complete)
    source = replace(source, recipe=recipe, places=places_of(fingerprints))
    names, z_names = source.map(_names).only([complete]).compute()[0]
    schema = replace(schema, names=names, z_names=z_names)
    given = {name: value for name, value in options.items() if value is not None}
    learnt = Learnt(column_types(seen))
    reader = FormulaReader(formula, tuple(table.columns), given, binomial, safe, schema, learnt)
    return replace(source, recipe=replace(recipe, schema=schema)), reader


def _names(design: Design, job: Job) -> tuple[tuple[str, ...], tuple[str, ...]]:
    return design.names, design.z_names
