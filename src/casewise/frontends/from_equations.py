"""`from_equations` takes any estimator that solves a sum of smooth estimating functions."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from importlib.util import find_spec
from typing import Any

import numpy as np

from casewise._arrays import as_vector, column_names, is_pandas
from casewise._errors import InputError, listing, warn_of
from casewise._runtime import Job
from casewise._types import Floats
from casewise.core.arguments import BatchReader
from casewise.core.extremes import Column
from casewise.core.fit import Fit, with_vcov
from casewise.core.sandwich import checked_vcov
from casewise.core.survey import SurveyDesign
from casewise.models.own_equations import data as tables
from casewise.models.own_equations.fit import (
    columns_of,
    fit_function,
    sample_without,
    undefined_rows,
)
from casewise.models.own_equations.function import RowFunction
from casewise.models.own_equations.model import Batch, FunctionModel


def from_equations(
    function: Callable[[Floats, Any], Any],
    start: Any,
    data: Any,
    *,
    jacobian: Callable[[Floats, Any], Any] | None = None,
    vcov: Any = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fit your own estimator, given as estimating functions that sum to zero over the rows.

    Parameters
    ----------
    function : callable
        ``function(theta, data)`` returns an array of shape (m, p), with the p estimating functions
        of each of the m rows that it is given. Those may be any of the rows, so a row's values
        must depend on no other row. They must be continuous in `theta`, which is an array.
    start : array_like of shape (p,), dict or Series
        Where the search for the root starts. A dict or a Series names the coefficients, and
        `theta` then takes those names too, as in ``theta["slope"]``.
    data : table, dict of array_like, or array_like
        A pandas, polars or Arrow table, a dict of columns or matrices, or an array, of n rows.
        `function` gets the same type. A row is left out if it lacks a value and `function` is NaN
        there.
    jacobian : callable, optional
        ``jacobian(theta, data)`` returns the (p, p) derivative of the column sums of `function`,
        with an equation in each row and a parameter in each column. It may instead return each
        row's, of shape (m, p, p), and is then given a few thousand rows at a time. It is checked
        against central differences, which are the default, and it only saves time.
    vcov : {"HC1", "HC2", "HC3"} or dict, optional
        As in `fit`, such as ``{"CRV1": "column"}`` for clustered errors. The default is the
        sandwich of the rows, with no small-sample factor.
    threads : int, optional
        The most threads to use. The default is all that OpenMP offers. No result depends on it.
    progress : bool, optional
        Whether to show progress on standard error. The default does on a terminal, after 1 s.

    Returns
    -------
    Fit
        Its `loglik` is NaN. It holds `function`, and so can be pickled only if that can.

    Notes
    -----
    The Jacobian need not be symmetric, so the equations of several steps can be stacked, and the
    errors then allow for every step [1]_. Time and memory are linear in the rows.

    Estimating functions give no law to simulate from, so `screen` takes its p-values from a tail
    that it learns. For a function with jumps, or one whose rows interact, use `from_refit`.

    References
    ----------
    .. [1] Stefanski, L. A. and Boos, D. D. (2002). The calculus of M-estimation. The American
       Statistician 56, 29-38.

    Examples
    --------
    The ratio of two means:

    >>> import casewise as cw
    >>> def ratio(theta, data):
    ...     return data["sales"] - theta["per_visit"] * data["visits"]
    >>> shops = {"sales": [12.0, 30, 8, 95, 21], "visits": [4, 11, 3, 14, 8]}
    >>> fit = cw.from_equations(ratio, {"per_visit": 0}, shops)
    >>> cw.leave_one_out(fit, "per_visit")["estimate"].round(2)
    array([4.28, 4.69, 4.27, 2.73, 4.53])
    """
    for name, given in (("function", function), ("jacobian", jacobian or function)):
        if not callable(given):
            raise InputError(
                f"{name} is a {type(given).__name__}. Pass {name}(theta, data) itself."
            )
        try:
            inspect.signature(given).bind(start, data)
        except TypeError:
            raise InputError(f"{name} must take (theta, data). {tables.AS_DICT}") from None
        except ValueError:  # a compiled function may have no signature
            pass
    values, names = _read_start(start)
    data, count, index = tables.private_copy(data, "data")
    titles = column_names(None, len(values), names, "theta")
    rows = RowFunction(function, None, titles, data, count, by_name=names is not None)
    with Job(threads, progress) as job:
        fit, keys = fit_function(rows, values, jacobian, index, _table_of(data), job)
        model = fit._model
        assert isinstance(model, FunctionModel)
        warn_of(fit.notes)
        empty = model.rows.take(np.zeros(0, np.intp))
        searched = () if model.extent is None else model.extent.names
        reader = FunctionReader(empty, model.solution.theta, tuple(keys), searched)
        errors = checked_vcov(vcov, model.sample)
        if isinstance(errors, SurveyDesign):  # any sampling weights are the function's to apply
            model = replace(model, sample=replace(model.sample, psus=errors.clusters))
        return with_vcov(replace(fit, _model=model, _reader=reader), errors, job)


def _read_start(start: Any) -> tuple[Floats, list[Any] | None]:
    names = list(start.keys()) if isinstance(start, Mapping) or is_pandas(start) else None
    given = list(start.values()) if isinstance(start, Mapping) else start
    if isinstance(start, Mapping) and any(map(np.ndim, given)):
        raise InputError("start has several values under one name. Give each a name of its own.")
    if not isinstance(start, Mapping) and np.shape(given)[1:] > (1,):
        raise InputError("start is a table. The order of the arguments is function, start, data.")
    values = np.array(as_vector([given] if np.isscalar(given) else given, "start"))
    if not len(values) or not np.isfinite(values).all():
        raise InputError(
            "start is empty, or has a missing value. Give a number for each parameter."
        )
    return values, None if names == list(range(len(values))) else names


def _table_of(data: Any) -> Any:
    """Return the columns that `by` and `vcov` can name, if there are any and pandas is there."""
    if not (tables.keys_of(data) or getattr(getattr(data, "dtype", None), "names", None)):
        return None
    if find_spec("pandas") is None:
        return None
    from casewise.frontends.tables import snapshot

    if isinstance(data, Mapping):
        data = {key: value for key, value in data.items() if len(np.shape(value)) == 1}
    return snapshot(data)[0] if len(data) else None


@dataclass(frozen=True, eq=False)
class FunctionReader(BatchReader, tag="function reader"):
    rows: RowFunction  # with none of the fit's rows
    theta: Floats
    keys: tuple[Any, ...]  # the columns that the function uses
    searched: tuple[str, ...]  # the numeric ones among them, in which a code would be seen

    def read(self, new: Any, job: Job) -> Batch:
        (data, count, index), own = tables.private_copy(new, "new"), self.rows.data
        if type(data) is not type(own) or (
            isinstance(own, np.ndarray) and data.shape[1:] != own.shape[1:]
        ):
            shape = f" with rows of shape {own.shape[1:]}" if isinstance(own, np.ndarray) else ""
            raise InputError(f"The fit's data was a {type(own).__name__}{shape}, so new must be.")
        if absent := [key for key in self.keys if key not in tables.keys_of(data)]:
            raise InputError(f"The batch lacks {listing(absent)}, which the function uses.")
        rows = replace(self.rows, data=data, count=count)
        if count == 1:
            rows = rows.take(slice(1))
        for part in rows.parts():  # the user's own exception is raised as it is
            part.shaped(part.call(rows.function, self.theta))
        undefined, lacking = undefined_rows(rows, self.theta, list(self.keys))
        sample = sample_without(count, undefined[lacking], index, _table_of(data))
        found = {column.name: column for column in columns_of(data, list(self.keys))}
        numbers = [found.get(n, Column(n, np.full(count, np.nan), False)) for n in self.searched]
        return Batch(rows.take(sample.positions), sample, numbers)
