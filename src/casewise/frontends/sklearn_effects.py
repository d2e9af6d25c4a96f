"""The columns of a scikit-learn fit's table, in the form that effects and predictions vary them."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from casewise._errors import InputError
from casewise._stored import Stored
from casewise._types import Bools, Floats, Ints
from casewise.core.design import Sample
from casewise.frontends.column_types import settle
from casewise.frontends.formula.predictions import Columns
from casewise.frontends.formula.vectors import Vector
from casewise.frontends.sklearn_input import SklearnReader


def _parts(step: Any) -> Iterator[Any]:
    yield step
    for attribute in ("steps", "transformers_", "transformer_list"):
        for _, inner, *_ in getattr(step, attribute, ()):
            yield from _parts(inner)


@dataclass(frozen=True, eq=False)
class PipelineSide(Stored, tag="pipeline side"):
    """It stands for a formula's `RightSide`. Any column may interact with any other."""

    reader: SklearnReader
    # For each column that is no plain number: its own values, in the order of their codes.
    originals: dict[str, Any]
    with_baselines = ()
    has_array_offset = False

    @classmethod
    def of(cls, reader: SklearnReader, sample: Sample) -> "PipelineSide":
        if reader.inputs is None or sample.table is None:
            raise InputError(
                "Effects and predictions need named columns. Fit the estimator to a table and pass"
                " that as X, or use casewise.contrast."
            )
        originals = {}
        for name in reader.inputs:
            if (column := settle(sample.table[name], None)).kind == "date":
                raise InputError(f"Effects cannot vary {name!r}, a date. Use casewise.contrast.")
            if column.kind != "number":
                codes, firsts = np.unique(column.values, return_index=True)
                originals[name] = codes, sample.table[name].iloc[firsts].array
        return cls(reader, originals)

    @property
    def columns(self) -> list[str]:
        return list(self.reader.inputs or ())

    @property
    def made_factors(self) -> set[str]:
        """The columns that an encoder takes as labels, though they may be numbers."""
        parts = [part for step in self.reader.steps for part in _parts(step)]
        return {
            name
            for part in parts
            if any(hasattr(inner, "categories_") for inner in _parts(part))
            and not any(hasattr(inner, "transformers_") for inner in _parts(part))
            for name in getattr(part, "feature_names_in_", ())
        }

    def partners(self, column: str) -> set[str]:
        return set(self.columns) if self.reader.steps else {column}

    def level_order(self, name: str, levels: Vector) -> Ints:
        return np.argsort(levels.values, kind="stable")

    def of_fit(self, sample: Sample) -> tuple[Columns, Bools]:
        columns = {name: Vector(**vars(settle(sample.table[name], None))) for name in self.columns}
        return columns, np.zeros(len(sample.table), bool)

    def design(self, columns: Columns, count: int) -> Floats:
        table = {name: column.values for name, column in columns.items()}
        for name, (codes, values) in self.originals.items():
            table[name] = values.take(codes.searchsorted(table[name]))
        return self.reader.to_predict(pd.DataFrame(table), None, False)[0]
