"""Read the formula of a statsmodels fit again, for predictions and effects.

The formula is read only when it is needed. A fingerprint of each of statsmodels' columns then shows
whether casewise makes the same ones.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from casewise._errors import InputError
from casewise._types import Bools, Floats, Ints
from casewise.core.batches import DesignArrays
from casewise.core.design import Design, Sample

if TYPE_CHECKING:
    from casewise.frontends.formula.predictions import RightSide

REMEDY = "Fit the model with casewise.fit, or use casewise.contrast."


def _fingerprints(X: Floats) -> Floats:
    """Return two sums of each column, with irregular weights."""
    weights = np.random.default_rng(0).random((2, len(X)))
    return np.asarray((weights - [[0.0], [0.5]]) @ X)


@dataclass(frozen=True, eq=False)
class StatsmodelsFormula(DesignArrays, tag="statsmodels formula"):
    formula: str
    names: tuple[str, ...]
    fingerprints: Floats
    offset: Floats | None

    @classmethod
    def of(cls, arrays: DesignArrays, design: Design) -> DesignArrays:
        if design.formula is None or design.sample.table is None:
            return arrays
        offset = None if design.offset is None else np.array(design.offset)
        marks = _fingerprints(design.used(design.X))
        return cls(arrays.arguments, design.formula, design.names, marks, offset)

    def to_predict(
        self, table: Any, sample: Sample | None, has_offset: bool
    ) -> tuple[Floats, Bools]:
        if isinstance(table, list | np.ndarray) and np.ndim(table) == 2:
            return super().to_predict(table, sample, has_offset)
        assert sample is not None
        return self.right_side(sample).to_predict(table, sample, has_offset)

    def right_side(self, sample: Sample) -> "RightSide":
        from casewise.frontends.formula import DesignSchema
        from casewise.frontends.formula.batches import FormulaReader
        from casewise.frontends.formula.frame import ModelFrame
        from casewise.frontends.formula.matrices import design_matrix
        from casewise.frontends.formula.predictions import RightSide
        from casewise.frontends.formula.reading import model_terms
        from casewise.frontends.formula.scopes import FitScope

        columns, scope = tuple(sample.table.columns), FitScope(sample.table, None, False, False)
        try:
            terms = model_terms(self.formula, columns).fixed
            frame = ModelFrame(scope, terms.computed_and_removed()[0], (), sample.status == 0)
            X, names = design_matrix(frame, terms, "fixed")
        except InputError as error:
            raise InputError(
                f"casewise cannot read statsmodels' formula. {error} {REMEDY}"
            ) from None
        schema = DesignSchema(frame.levels, tuple(names), (), frame.all_levels)
        options: dict[str, str | None] = {} if self.offset is None else {"offset": None}
        reader = FormulaReader(
            self.formula, columns, options, False, False, schema, scope.learnt(), offset=self.offset
        )
        return RightSide(reader, self._order(sample.used(X), names))

    def _order(self, X: Floats, names: list[str]) -> Ints:
        """Find each of statsmodels' columns among ours. A name settles a tie."""
        marks, slack = _fingerprints(X), 1e-11 * np.abs(X).sum(axis=0)
        order = np.full(len(self.names), -1)
        for place, (name, mark) in enumerate(zip(self.names, self.fingerprints.T, strict=True)):
            same = np.flatnonzero((np.abs(marks - mark[:, None]) <= slack).all(axis=0)).tolist()
            same = [column for column in same if names[column] == name] or same
            if len(same) == 1:
                order[place] = same[0]
            elif same or mark.any():  # statsmodels gives an unused level a column of zeros
                raise _other_columns(name)
        for column in np.setdiff1d(np.arange(len(names)), order):
            if names[column] != "Intercept":  # which a Cox model drops
                raise _other_columns(names[column])
        return order


def _other_columns(name: str) -> InputError:
    return InputError(f"casewise and statsmodels do not make the same column {name!r}. {REMEDY}")
