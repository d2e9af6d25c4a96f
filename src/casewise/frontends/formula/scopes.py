"""A fit's scope records what it takes from whole columns, and a batch's scope reuses that."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from casewise._stored import Stored
from casewise.frontends.formula import names
from casewise.frontends.formula.column_matching import ColumnType
from casewise.frontends.formula.evaluation import Scope
from casewise.frontends.formula.labels import label
from casewise.frontends.formula.learning import Learner, Recorder, Replayer
from casewise.frontends.formula.python import Bridge, PythonValue
from casewise.frontends.formula.syntax import Attribute, Call, Name, Node, PythonCode, Subscript
from casewise.frontends.formula.vectors import MAX_LEVELS, Vector

# An expression's text, and whether Python takes its value, and so sees the rows used alone.
Key = tuple[str, bool]
SUMMARY_FIELDS = ("kind", "values", "levels", "ordered", "columns", "undefined", "of_dates")
ROW_WISE_METHODS = (
    "abs", "add", "astype", "between", "clip", "div", "eq", "fillna", "ge", "gt", "isin", "isna",
    "le", "lt", "mul", "ne", "notna", "pow", "round", "sub", "str.contains", "str.endswith",
    "str.len", "str.lower", "str.startswith", "str.strip", "str.upper",
)  # fmt: skip
METHOD_OPTIONS = (None, "decimals", "dtype", "inclusive", "lower", "other", "upper", "value")
LOOKUPS = (np.digitize, np.interp, np.isin, np.nan_to_num)  # row-wise in the first argument


@dataclass(frozen=True, eq=False)
class Learnt(Stored, tag="formula facts"):
    """Everything that a formula's terms took from the fit's table, except its factors' levels."""

    types: dict[str, ColumnType]
    # Expressions such as mean(x): Python's own value, or a dict of a `Vector`'s fields.
    summaries: dict[Key, Any] = field(default_factory=dict)
    facts: dict[Key, list[Any]] = field(default_factory=dict)  # of each call's `Learner`


def _may_summarise(node: Node) -> bool:
    return isinstance(node, Call | Subscript | Attribute | PythonCode) or (
        isinstance(node, Name) and "." in node.text and not node.quoting  # as x.size
    )


class FitScope(Scope):
    def __init__(self, frame: pd.DataFrame, index: Any, safe: bool, partial: bool) -> None:
        super().__init__(frame, index, safe, partial)
        self.summaries: dict[Key, Any] = {}
        self.facts: dict[Key, list[Any]] = {}

    def learnt(self) -> Learnt:
        types = {name: ColumnType.of(column) for name, column in self.columns.items()}
        return Learnt(types, self.summaries, self.facts)

    def learner(self, call: Call) -> Learner:
        recorder = Recorder()
        self.facts[label(call), self.for_python] = recorder.facts
        return recorder

    def evaluate(self, node: Node) -> Any:
        before = len(self.summaries)
        value = super().evaluate(node)
        summary = self._summary(value) if _may_summarise(node) else None
        if summary is not None and names.columns_in(node, self.names):
            while len(self.summaries) > before:  # its parts, such as x[b] in mean(x[b])
                self.summaries.popitem()
            self.summaries[label(node), self.for_python] = summary
        return value

    def _summary(self, value: Any) -> Any:
        """Return a value to keep for batches, or None if it may have an entry for each row."""
        if isinstance(value, Vector):
            few = value.values.size <= MAX_LEVELS + 1 and len(value.values) != len(self.frame)
            return {name: getattr(value, name) for name in SUMMARY_FIELDS} if few else None
        result = value.value if isinstance(value, PythonValue) else None
        if type(result) is np.ndarray and result.size <= MAX_LEVELS + 1:
            rows = (len(self.frame), np.count_nonzero(self.bridge.used))
            return result if result.ndim == 0 or len(result) not in rows else None
        return result if np.isscalar(result) else None


@dataclass(frozen=True)
class _Method(PythonValue):
    """A column's method that is known to work on each row alone."""

    path: str = ""


class BatchBridge(Bridge):
    def attribute(self, target: Any, path: str) -> PythonValue:
        if path not in ROW_WISE_METHODS or not self.is_on_rows(target):
            return super().attribute(target, path)
        method = super().attribute(PythonValue(self.to_python(target)), path)
        return _Method(method.value, on_rows=True, path=path)

    def is_row_wise(self, function: PythonValue, arguments: list[tuple[str | None, Any]]) -> bool:
        values = [value for _, value in arguments]
        if isinstance(function, _Method):
            if function.path == "isin":
                return not self.is_on_rows(values)
            return all(name in METHOD_OPTIONS for name, _ in arguments) and self.are_plain(
                arguments
            )
        if any(function.value is known for known in LOOKUPS) and arguments:
            return arguments[0][0] is None and not self.is_on_rows(values[1:])
        return super().is_row_wise(function, arguments)


class BatchScope(Scope):
    """The scope of a batch.

    It refuses whatever needs all the rows and was not learnt in the fit.
    """

    in_batch = True

    def __init__(
        self, frame: pd.DataFrame, index: Any, safe: bool, columns: tuple[Any, ...], learnt: Learnt
    ) -> None:
        super().__init__(frame, index, safe, partial=True)
        self.names, self.learnt = frozenset(columns), learnt  # a further column hides no constant
        self.bridge = BatchBridge(self.bridge.used, partial=True)
        self.unseen, self.lost = np.zeros((2, len(frame)), bool)

    def column(self, name: str) -> Vector:
        if name not in self.columns:
            column, fitted = super().column(name), self.learnt.types.get(name)
            self.columns[name] = (
                fitted.matched(column, name, self.index, self.unseen) if fitted else column
            )
        return self.columns[name]

    def learner(self, call: Call) -> Learner:
        facts = self.learnt.facts.get((label(call), self.for_python), ())
        return Replayer(facts, self.unseen, self.lost)

    def _summary(self, node: Node, for_python: bool) -> Any:
        return (
            self.learnt.summaries.get((label(node), for_python)) if _may_summarise(node) else None
        )

    def evaluate(self, node: Node) -> Any:
        if (summary := self._summary(node, self.for_python)) is None:
            return super().evaluate(node)
        return Vector(**summary) if isinstance(summary, dict) else PythonValue(summary)

    def inputs(self, node: Node) -> Iterator[Vector]:
        if self._summary(node, False) is None and self._summary(node, True) is None:
            yield from super().inputs(node)
