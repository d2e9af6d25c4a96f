"""Check that the frame of a statsmodels formula still holds the model's rows, in their order.

statsmodels keeps the user's own frame, which may since have been sorted and renumbered. So each
term is evaluated again, by the library that first did so, and compared with the model's columns.
"""

import re
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from casewise._errors import InputError
from casewise._types import Floats, Ints
from casewise.frontends.caller import callers_variables
from casewise.frontends.tables import snapshot

# A term's text, and its columns on the rows used as a function of the frame.
Term = tuple[str, Callable[[pd.DataFrame], pd.DataFrame]]


def unchanged_table(
    given: Any, model: Any, used: Ints, count: int
) -> tuple[pd.DataFrame, Any] | None:
    """Return a `snapshot` of the data, or None unless its `count` rows still give the model."""
    try:
        table, index = snapshot(given)
    except InputError:  # a formula can read from any mapping
        return None
    frame = given
    if not isinstance(given, pd.DataFrame):  # as statsmodels converts it
        frame = given.to_pandas() if hasattr(given, "to_pandas") else pd.DataFrame(given)
    return (table, index) if len(frame) == count and _is_unchanged(frame, model, used) else None


def _is_unchanged(frame: pd.DataFrame, model: Any, used: Ints) -> bool:
    data = model.data
    spec = getattr(data, "model_spec", getattr(data, "design_info", None))
    if spec is None or not frame.index[used].equals(data.row_labels):
        return False
    names = pd.Index([*data.orig_endog.columns, *data.orig_exog.columns])
    stored = np.column_stack([data.endog, data.exog]).astype(float, copy=False)
    scope = _callers_names(frame)
    terms = _patsy_terms if hasattr(spec, "factor_infos") else _formulaic_terms
    confirmed = np.ptp(stored, axis=0) == 0
    for text, evaluate in terms(model, spec, scope, used):
        try:
            columns = _quietly(evaluate, frame)
        except Exception as error:  # a term is any Python code
            if _lacks_a_name(error):
                continue
            return False
        places = np.flatnonzero(names.isin(columns.columns))
        actual, expected = columns[names[places]].to_numpy(float), stored[:, places]
        if (
            actual.shape != expected.shape
            or not (abs(actual - expected) <= 1e-13 * abs(expected).max(0)).all()
        ):
            return False
        by_name = any(scope.get(word) is frame for word in re.findall(r"\w+", text))
        confirmed[places] |= by_name or _needs_columns(evaluate, frame)
    # Rows that only the other terms tell apart could have changed places unseen.
    return bool(confirmed.all()) or _distinct(stored[:, confirmed]) == _distinct(stored)


def _callers_names(frame: pd.DataFrame) -> dict[str, Any]:
    """Return the caller's functions and modules, for terms that did not keep their namespace.

    Other variables are left out, because they may have changed since the fit.
    """
    return {"np": np, "pd": pd} | {
        name: value
        for name, value in next(callers_variables(), {}).items()
        if callable(value) or isinstance(value, ModuleType) or value is frame
    }


def _patsy_terms(model: Any, spec: Any, scope: dict[str, Any], used: Ints) -> Iterator[Term]:
    import patsy

    class OnRowsUsed(patsy.NAAction):  # type: ignore[misc]
        def handle_NA(self, values: list[Any], *_: Any) -> list[Any]:
            return [column[used] for column in values]

    def built(info: Any, frame: pd.DataFrame) -> pd.DataFrame:
        frame = _with_codes(info, frame)
        (matrix,) = patsy.build_design_matrices([info], frame, NA_action=OnRowsUsed())
        return pd.DataFrame(np.asarray(matrix), columns=info.column_names)

    def afresh(term: Any, frame: pd.DataFrame) -> pd.DataFrame:
        names = patsy.EvalEnvironment([scope])
        return built(patsy.design_matrix_builders([[term]], lambda: [frame], names)[0], frame)

    # The response's design is lost if rows were dropped, or the fit was pickled.
    response, formula = getattr(model.data.orig_endog, "design_info", None), model.data.formula
    if response is None:
        parsed = patsy.ModelDesc.from_formula(formula) if isinstance(formula, str) else formula
        for term in getattr(parsed, "lhs_termlist", ()):
            yield term.name(), partial(afresh, term)
    for info in filter(None, (response, spec)):
        for term in info.terms:
            if term.factors:
                yield term.name(), partial(built, info.subset([term]))


def _with_codes(info: Any, frame: pd.DataFrame) -> pd.DataFrame:
    """Make factors categorical, as patsy would otherwise look up their levels row by row."""
    words = re.findall(r"\w+", " ".join(factor.name() for factor in info.factor_infos))
    for factor, coding in info.factor_infos.items():
        plain = re.fullmatch(r"(\w+)|C\((\w+)(?:,.*)?\)", factor.name())
        name = plain and (plain[1] or plain[2])
        if coding.type == "categorical" and words.count(name) == 1 and name in frame:
            levels, frame = pd.Index(coding.categories), frame.copy(deep=False)
            frame[name] = pd.Categorical.from_codes(levels.get_indexer(frame[name]), levels)
    return frame


def _formulaic_terms(model: Any, spec: Any, scope: dict[str, Any], used: Ints) -> Iterator[Term]:
    import formulaic

    def built(term_spec: Any, frame: pd.DataFrame) -> pd.DataFrame:
        dropped = set(np.delete(np.arange(len(frame)), used).tolist())
        with warnings.catch_warnings():
            warnings.simplefilter("error", formulaic.errors.DataMismatchWarning)  # a new level
            return pd.DataFrame(
                term_spec.get_model_matrix(frame.reset_index(drop=True), scope, dropped)
            )

    response = getattr(model.data.orig_endog, "model_spec", None)
    if response is None:
        for term in formulaic.Formula(model.data.formula).lhs:
            yield str(term), partial(built, formulaic.ModelSpec(formula=[term]))
    for side in filter(None, (response, spec)):
        for term in side.terms:
            if term.degree:
                yield str(term), partial(built, side.subset([term]))


def _quietly(evaluate: Callable[[pd.DataFrame], pd.DataFrame], frame: pd.DataFrame) -> pd.DataFrame:
    """Evaluate a term without warnings, since it gave them when the model was made."""
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        return evaluate(frame)


def _needs_columns(evaluate: Callable[[pd.DataFrame], pd.DataFrame], frame: pd.DataFrame) -> bool:
    """Tell whether a term reads the frame.

    A term made of the caller's own arrays agrees with the model however the frame is sorted, so it
    confirms nothing.
    """
    try:
        _quietly(evaluate, frame[[]])
    except Exception:
        return True
    return False


def _lacks_a_name(error: BaseException | None) -> bool:
    return error is not None and (isinstance(error, NameError) or _lacks_a_name(error.__cause__))


def _distinct(rows: Floats) -> int:
    return len(pd.DataFrame(rows).drop_duplicates()) if rows.shape[1] else 1
