"""A Dask table and a formula, as one design that is built a partition at a time."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from operator import attrgetter
from typing import Any, ClassVar, NamedTuple

from casewise._errors import InputError
from casewise._grouping import Grouping
from casewise._runtime import Job
from casewise._stored import Stored
from casewise.core.design import Design
from casewise.dask_backend.graph import Parts
from casewise.dask_backend.places import Fingerprint, Place, fingerprint, in_partition, places_of
from casewise.dask_backend.schema import PartitionSchema, agree, column_types, survey
from casewise.frontends import tables
from casewise.frontends.formula import DesignSchema
from casewise.frontends.formula.batches import FormulaReader
from casewise.frontends.formula.options import option_columns
from casewise.frontends.formula.reading import Reading, assemble, model_terms, read
from casewise.frontends.formula.scopes import Learnt
from casewise.frontends.formula.terms import supported_formula

Work = Callable[[Design, Job], Any]


class _Survey(NamedTuple):
    """What the first pass learns of a partition."""

    schema: PartitionSchema
    fingerprint: Fingerprint
    assumed: DesignSchema | None  # the schema that the work assumed, or None if the work failed
    answer: Any


@dataclass(frozen=True, eq=False)
class DesignSpec(Stored, tag="dask recipe"):
    """The recipe for a partition's design. It goes to every task, so it holds no data."""

    formula: str
    options: dict[str, str | None]
    binomial: bool
    threads: int
    schema: DesignSchema | None = None
    safe: bool = False
    _renamed: ClassVar = {"agreed": "schema"}

    def read(self, frame: Any, labels: Grouping | None = None) -> Reading:
        """Read the formula on a frame. `labels` are a mixed model's clusters, if coded already."""
        coded = {"groups": labels} if labels and supported_formula(self.formula).clusters else {}
        return read(self.formula, frame, self.options, coded, safe=self.safe, partial=True)

    def survey(self, work: Work, frame: Any, number: int) -> _Survey:
        """Survey a partition, and do the work as if its levels were those of the whole table."""
        with in_partition(number), Job(self.threads) as job:
            reading = self.read(frame)
            surveyed = _Survey(survey(reading), fingerprint(frame), None, None)
            with suppress(InputError):  # a real fault shows when the work is done again
                assumed = agree([surveyed.schema])
                design = assemble(reading, self.binomial, job.threads, assumed)
                assumed = replace(assumed, names=design.names, z_names=design.z_names)
                return surveyed._replace(assumed=assumed, answer=work(design, job))
            return surveyed

    def run(self, work: Work, frame: Any, place: Place) -> Any:
        with place.reading(frame):
            return self.on_rows(work, frame)

    def on_rows(self, work: Work, frame: Any, labels: Grouping | None = None) -> Any:
        with Job(self.threads) as job:
            reading = self.read(frame, labels)
            return work(assemble(reading, self.binomial, job.threads, self.schema), job)


@dataclass(frozen=True, eq=False)
class PartitionedDesign(Stored, tag="dask design"):
    table: Any
    columns: tuple[str, ...]  # those that the model reads
    recipe: DesignSpec
    places: tuple[Place, ...]
    plans: dict[str, Any] = field(default_factory=dict, init=False)  # shuffles, by column

    def frames(self, also: Sequence[str] = ()) -> Parts:
        return Parts.of_table(self.table[list(dict.fromkeys([*self.columns, *also]))])

    def map(self, work: Callable[..., Any]) -> Parts:
        return self.frames().map(partial(self.recipe.run, work), Parts.of_values(self.places))


def check_column(table: Any, name: object, argument: str) -> str:
    if not isinstance(name, str):
        raise InputError(f"On a Dask table, {argument} must be the name of a column.")
    tables.column(table._meta, name, argument)
    return name


def columns_of_options(table: Any, options: dict[str, Any]) -> list[str]:
    columns = []
    for option, text in options.items():
        if text is not None:
            read = option_columns(text, option, table.columns) if isinstance(text, str) else [text]
            columns += [check_column(table, name, option) for name in read]
    return columns


def open_source(
    formula: str,
    table: Any,
    options: dict[str, Any],
    binomial: bool,
    threads: int,
    safe: bool,
    work: Work,
) -> tuple[PartitionedDesign, FormulaReader, Parts]:
    """Return the table's design, a reader for batches, and each partition's answer to `work`.

    That takes one pass, and a second over only the partitions that lack a level.
    """
    named = columns_of_options(table, options)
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
    numbers = Parts.of_values(range(len(frames)))
    surveys = frames.map(partial(recipe.survey, work), numbers).persist()
    light = surveys.map(attrgetter("schema", "fingerprint", "assumed"))
    seen, fingerprints, assumed = zip(*light.compute(), strict=True)
    schema = agree(seen)
    source = replace(source, recipe=replace(recipe, schema=schema), places=places_of(fingerprints))
    # The columns' names come from the first partition that has a complete row.
    complete = next(k for k, part in enumerate(seen) if part.complete)
    if _same_levels(assumed[complete], schema):
        names, z_names = assumed[complete].names, assumed[complete].z_names
    else:
        names, z_names = source.map(_names).only([complete]).compute()[0]
    schema = replace(schema, names=names, z_names=z_names)
    source = replace(source, recipe=replace(recipe, schema=schema))
    answers = surveys.map(_answer, Parts.of_values(source.places))
    if again := [
        k
        for k, local in enumerate(assumed)
        if not _same_levels(local, schema) or (local.names, local.z_names) != (names, z_names)
    ]:
        answers = answers.replacing(again, source.map(work).only(again)).persist()
    given = {name: value for name, value in options.items() if value is not None}
    learnt = Learnt(column_types(seen))
    reader = FormulaReader(formula, tuple(table.columns), given, binomial, safe, schema, learnt)
    return source, reader, answers


def _answer(surveyed: _Survey, place: Place) -> Any:
    """Return the work's answer after a check, as a lost survey may be redone on other rows."""
    place.check(surveyed.fingerprint)
    return surveyed.answer


def _same_levels(assumed: DesignSchema | None, agreed: DesignSchema) -> bool:
    """Compare levels by their text, as 1, 1.0 and True are equal but name different columns."""
    return assumed is not None and repr((assumed.levels, assumed.all_levels)) == repr(
        (agreed.levels, agreed.all_levels)
    )


def _names(design: Design, job: Job) -> tuple[tuple[str, ...], tuple[str, ...]]:
    return design.names, design.z_names
