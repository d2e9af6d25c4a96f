"""Agree on the columns' types and the factors' levels, so that all partitions build one design."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from casewise._errors import InputError
from casewise.frontends.formula import DesignSchema, vectors
from casewise.frontends.formula.algebra import Variable
from casewise.frontends.formula.column_matching import ColumnType
from casewise.frontends.formula.evaluation import computing
from casewise.frontends.formula.frame import check_levels
from casewise.frontends.formula.functions.factors import reference_first
from casewise.frontends.formula.reading import Reading

HOLDS = {"text": "labels", "factor": "labels", "logical": "logicals"}


@dataclass(frozen=True)
class Levels:
    """The levels of one factor in one partition."""

    variable: Variable
    declared: list[Any]  # in their order
    occurring: list[Any]
    used: list[Any]  # on the complete rows
    pending: tuple[str | int | None, ...]


@dataclass(frozen=True)
class PartitionSchema:
    """One partition's count of complete rows, its columns' types, and its factors' levels."""

    complete: int
    kinds: dict[str, str]
    levels: dict[str, Levels]
    types: dict[str, ColumnType]


def survey(reading: Reading) -> PartitionSchema:
    frame = reading.frame
    kinds = {
        name: HOLDS.get(column.kind, "numbers")
        for name, column in frame.scope.columns.items()
        if not column.gaps.all()
    }
    levels = {
        key: Levels(
            frame.variables[key],
            list(vector.levels),
            [vector.levels[code] for code in np.flatnonzero(vectors.occurring(vector))],
            frame.used_levels(key),
            vector.pending,
        )
        for key, vector in frame.values.items()
        if vector.labelled
    }
    types = {name: ColumnType.of(frame.scope.columns[name]) for name in kinds}
    return PartitionSchema(int(frame.complete.sum()), kinds, levels, types)


def column_types(parts: Sequence[PartitionSchema]) -> dict[str, ColumnType]:
    """Return each column's type in the whole table."""
    types = {}
    for name in {name: None for part in parts for name in part.types}:
        by_partition = [part.types[name] for part in parts if name in part.types]
        levels = _in_order(list({column_type.levels: None for column_type in by_partition}))
        types[name] = ColumnType.of(replace(by_partition[0], levels=tuple(levels)))
    return types


def agree(parts: Sequence[PartitionSchema]) -> DesignSchema:
    if not any(part.complete for part in parts):
        raise InputError("Too few rows: no row is complete. Supply rows with every value.")
    first: dict[str, tuple[int, str]] = {}
    for k, part in enumerate(parts):
        for name, kind in part.kinds.items():
            if first.setdefault(name, (k, kind))[1] != kind:
                raise InputError(
                    f"Column {name!r} holds {first[name][1]} in partition {first[name][0]}, and"
                    f" {kind} in partition {k}. Give it one type."
                )
    levels, all_levels = {}, {}
    for key in {key: None for part in parts for key in part.levels}:
        by_partition = [part.levels[key] for part in parts if key in part.levels]
        used = {level for factor in by_partition for level in factor.used}
        check_levels(by_partition[0].variable, len(used))
        with computing(by_partition[0].variable):
            all_levels[key] = _all_levels(by_partition)
        levels[key] = [level for level in all_levels[key] if level in used]
    return DesignSchema(levels, all_levels=all_levels)


def _all_levels(by_partition: list[Levels]) -> list[Any]:
    levels = _in_order(list({tuple(factor.declared): None for factor in by_partition}))
    occurring = {level for factor in by_partition for level in factor.occurring}
    if len(set(map(vectors.level_text, occurring))) < len(occurring):
        raise vectors.TermError("two levels differ by rounding alone. Round them first")
    for step in max((factor.pending for factor in by_partition), key=len):
        if step is None:
            levels = [level for level in levels if level in occurring]
        else:
            levels = reference_first(levels, step)
    return levels


def _in_order(orders: list[tuple[Any, ...]]) -> list[Any]:
    """Merge the partitions' levels. They are sorted, unless the categories give another order."""
    listed = list({level: None for order in orders for level in order})
    for key in (None, float):
        try:
            if all(list(order) == sorted(order, key=key) for order in orders):
                return sorted(listed, key=key)
        except (TypeError, ValueError):
            continue
    return listed
