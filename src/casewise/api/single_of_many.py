"""The design of `fit_many` as it was given, and the ordinary fit of any one response to it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from casewise._arrays import as_matrix, check_length, column_names, is_pandas, shared_index
from casewise._errors import InputError, require, suggestion
from casewise._grouping import Grouping, group
from casewise._stored import Stored
from casewise._types import Floats
from casewise.api.fit import fit
from casewise.api.from_matrices import from_matrices
from casewise.core.fit import Fit


@dataclass(frozen=True, eq=False)
class SingleFit(Stored, tag="one of many responses"):
    """Call it with a response's name, its values, weights and offset, and any 1 / shape."""

    X: Floats | None
    names: tuple[str, ...]
    terms: str | None
    data: Any
    index: Any
    family: str
    safe: bool
    groups: Grouping | None = None

    @classmethod
    def of(cls, Y: Any, X: Any, names: Any, data: Any, family: str, safe: bool) -> "SingleFit":
        frame, index, matrix, terms = None, None, None, None
        if data is not None:
            require("pandas", "tables")
            from casewise.frontends.tables import snapshot

            frame, index = snapshot(data)
        if isinstance(X, str):
            terms = _checked_terms(X, frame, names)
        else:
            matrix = as_matrix(X, "X").copy()
            columns = np.shape(Y)[1:] if hasattr(Y, "shape") else ()
            if np.ndim(names) == 1 and len(names) != matrix.shape[1] and (len(names),) == columns:
                raise InputError("names are for the columns of X. Give these as responses instead.")
            names = column_names(X, matrix.shape[1], names, "x")
        index = shared_index(index, X=X)
        rows = len(frame if matrix is None else matrix)  # type: ignore[arg-type]
        if is_pandas(Y) and len(Y) == rows:
            if (
                index is not None
                and Y.ndim == 2
                and Y.columns.equals(index)
                and not Y.index.equals(index)
            ):
                raise InputError(
                    "Y seems to be transposed. Pass Y.T, which has a column for each response."
                )
            index = shared_index(index, Y=Y)
        return cls(matrix, names or (), terms, frame, index, family, safe)

    @property
    def rows(self) -> int:
        return len(self.data if self.X is None else self.X)

    def grouping(self, groups: Any) -> Grouping:
        if isinstance(groups, str):
            if self.data is None or groups not in self.data:
                hint = (
                    "Give data, or labels." if self.data is None else suggestion(groups, self.data)
                )
                raise InputError(f"groups names {groups!r}, which is not a column of data. {hint}")
            return group(self.data[groups], groups)
        shared_index(self.index, groups=groups)
        check_length(len((grouping := group(groups, "groups")).codes), "groups", self.rows, "Y")
        return grouping

    def linear(self, y: Floats) -> Fit:
        return replace(self, family="gaussian", groups=None)("y", y, np.ones(1), np.zeros(1), None)

    def __call__(self, name: Any, y: Floats, weights: Floats, offset: Floats, alpha: Any) -> Fit:
        options: dict[str, Any] = {"family": "poisson" if alpha == 0 else self.family}
        options["shape"] = 1 / alpha if alpha else None
        options["weights"] = None if (weights[~np.isnan(weights)] == 1).all() else weights
        options["offset"] = offset if np.nan_to_num(offset).any() else None
        y = np.where(np.isnan(weights + offset), np.nan, y)
        data, groups = self.data, self.groups
        if data is not None and self.index is not None:
            data = data.set_axis(self.index)
        if self.X is not None:
            random = None if groups is None else [{"groups": groups}]
            return from_matrices(
                y, self.X, names=self.names, response=str(name), index=self.index, data=data,
                random=random, **options,
            )  # fmt: skip
        title = str(name).replace("`", "'").replace("\\", "/")
        while title in data or title == getattr(groups, "name", None):
            title += "_"
        data, intercept = data.assign(**{title: y}), ""
        if groups is not None:
            if groups.name not in data:
                data[groups.name] = np.append(groups.labels.astype(object), np.nan)[groups.codes]
            intercept = f" + (1 | `{groups.name}`)"
        return fit(f"`{title}` ~ {self.terms}{intercept}", data, safe=self.safe, **options)


def _checked_terms(text: str, frame: Any, names: Any) -> str:
    if frame is None or names is not None:
        raise InputError("X is a formula, so give its columns as data, and leave out names.")
    from casewise.frontends.formula.terms import supported_formula

    terms = text.strip().removeprefix("~").strip()
    if "~" in terms:
        raise InputError(f"The responses come from Y. Write X as '~{terms.split('~', 1)[1]}'.")
    parsed = supported_formula(f"y ~ {terms}")
    if parsed.random or parsed.absorbed or "offset(" in terms.replace(" ", ""):
        raise InputError(
            "fit_many takes only fixed terms in X. Give a random intercept as groups, an offset as"
            " offset, and any other factor as factor(g)."
        )
    return terms
