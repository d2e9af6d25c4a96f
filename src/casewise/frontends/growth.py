"""Build a growth curve model's matrices from a long or a wide table."""

import datetime
from collections.abc import Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from casewise._arrays import as_vector, is_missing
from casewise._dates import as_times, in_days
from casewise._errors import InputError, require
from casewise._grouping import Grouping, group
from casewise._options import check_flag, check_integer
from casewise._types import Array, Floats
from casewise.core.design import row_name

if TYPE_CHECKING:
    import pandas as pd


class GrowthMatrices(NamedTuple):
    """A growth curve model's three labelled frames, in the order that `fit_growth` takes them.

    Attributes
    ----------
    Y : pandas.DataFrame of shape (n, q)
        The measurements, subjects by times.
    X : pandas.DataFrame of shape (n, m)
        The design between subjects.
    T : pandas.DataFrame of shape (q, p)
        The design over time.
    """

    Y: "pd.DataFrame"
    X: "pd.DataFrame"
    T: "pd.DataFrame"


def growth_matrices(
    data: Any,
    response: str | Sequence[str],
    *,
    time: str | ArrayLike,
    subject: str | None = None,
    between: str = "1",
    degree: int = 1,
    origin: float | datetime.date = 0.0,
    safe: bool = False,
) -> GrowthMatrices:
    """Build Y, X and T for `fit_growth` from a table, with a polynomial in time.

    Parameters
    ----------
    data : table or dict of array_like
        A pandas, polars or Arrow table, or its columns. A long one has a row for each measurement,
        and a wide one a row for each subject.
    response : str or sequence of q str
        A long table's column of measurements, or a wide table's columns.
    time : str or array_like of shape (q,)
        A long table's column of times, or the times of a wide table's columns. Dates count in days
        from the first, and durations in days.
    subject : str, optional
        The column of subjects' labels. A long table needs it.
    between : str, default "1"
        The right side of a formula for X, such as ``"0 + treatment"``. Its terms must not change
        within a subject.
    degree : int, default 1
        The degree of the polynomial. It must be below the number of times.
    origin : float or datetime.date, default 0.0
        T holds the powers of ``time - origin``. For times far from 0, such as years, choose an
        origin among them. With dates, it may be a date.
    safe : bool, default False
        True refuses Python in `between`, as in `fit`.

    Returns
    -------
    GrowthMatrices
        The named tuple of pandas frames Y, X and T, of the shapes (n, q), (n, m) and
        (q, degree + 1), for n subjects.

    Notes
    -----
    These are the matrices of E[Y] = X B T' [1]_. From a long table, the subjects come in order of
    first appearance and the times ascending. A measurement that is absent is NaN, and one that is
    there twice is refused.

    This needs the ``tables`` extra.

    References
    ----------
    .. [1] Potthoff, R. F. and Roy, S. N. (1964). A generalized multivariate analysis of variance
       model useful especially for growth curve problems. Biometrika 51, 313-326.

    Examples
    --------
    >>> import casewise as cw
    >>> tables = cw.growth_matrices(
    ...     cw.datasets.dental(), "distance", subject="Subject", time="age", between="0 + Sex"
    ... )
    >>> tables.Y.shape, tables.X.shape
    ((27, 4), (27, 2))
    >>> tables.T
        Intercept   age
    8         1.0   8.0
    10        1.0  10.0
    12        1.0  12.0
    14        1.0  14.0
    """
    pandas = require("pandas", "tables")
    require("formulaic", "tables")
    from casewise.frontends import tables
    from casewise.frontends.formula.reading import right_side_matrix

    frame, index = tables.snapshot(data)
    degree = check_integer(degree, "degree", 0)
    X, names = right_side_matrix(between, "between", frame, index, check_flag(safe, "safe"))
    if isinstance(response, str):
        if subject is None or not isinstance(time, str):
            raise InputError("A long table needs subject= and time=, each a column's name.")
        Y, X, times, labels = _from_long(frame, index, response, subject, time, X)
    else:
        Y = np.column_stack(
            [as_vector(tables.column(frame, c, "response"), repr(c)) for c in response]
        )
        times = np.asarray(time)
        if times.shape != Y.shape[1:]:
            raise InputError(f"time must list the {Y.shape[1]} times of the response's columns.")
        times = _dated(times, "time")
        if len(set(times.tolist())) < len(times):
            raise InputError("time lists the same time twice. Give each column its own.")
        labels = (
            index if subject is None else pandas.Index(tables.column(frame, subject, "subject"))
        )
    if degree >= len(times):
        raise InputError(f"degree is {degree}, but {len(times)} times allow {len(times) - 1}.")
    clock = _since(times, origin)
    name = time if isinstance(time, str) else "time"
    powers = ["Intercept", name, *(f"{name}^{k}" for k in range(2, degree + 1))][: degree + 1]
    return GrowthMatrices(
        pandas.DataFrame(Y, labels, times),
        pandas.DataFrame(X, labels, names),
        pandas.DataFrame(np.vander(clock, degree + 1, increasing=True), times, powers),
    )


def _dated(times: Array, name: str) -> Array:
    if any(map(is_missing, times)):
        raise InputError(f"{name} has a missing value. Give each column its time.")
    dates = as_times(times, name)
    return times if dates is None else dates


def _since(times: Array, origin: Any) -> Floats:
    if times.dtype.kind == "M":
        start = as_times(np.array([origin], object), "origin")
        if start is not None and start.dtype.kind == "M" and not np.isnat(start[0]):
            return np.asarray((times - start) / np.timedelta64(1, "D"))
    if not isinstance(origin, Real) or not np.isfinite(float(origin)):
        raise InputError(
            f"origin is {origin!r}. It must be a finite number, or a date if the times are."
        )
    clock = in_days(times) if times.dtype.kind in "mM" else as_vector(times, "time")
    return clock - float(origin)


def _from_long(
    frame: "pd.DataFrame", index: Any, response: str, subject: str, time: str, X: Any
) -> tuple[Any, Any, Any, Any]:
    import pandas as pd

    from casewise.frontends.tables import column

    values = as_vector(column(frame, response, "response"), repr(response))
    subjects = group(column(frame, subject, "subject"), subject)
    occasions = group(column(frame, time, "time"), time)
    times = _dated(occasions.labels, f"time column {time!r}")
    if times.dtype.kind not in "iufmM":
        times = as_vector(times, f"time column {time!r}")
    elif times is not occasions.labels:  # two spellings or zones may name one time
        times, places = np.unique(times, return_inverse=True)
        occasions = Grouping(time, np.append(places, -1)[occasions.codes], times)
    order, rows = np.argsort(times), np.flatnonzero((subjects.codes >= 0) & (occasions.codes >= 0))
    cells = subjects.codes[rows] * len(times) + occasions.codes[rows]
    if (repeated := pd.Index(cells).duplicated()).any():
        row = int(rows[np.argmax(repeated)])
        raise InputError(
            f"{subject} {subjects.labels[subjects.codes[row]]} has {time}"
            f" {times[occasions.codes[row]]} twice, the second time at {row_name(row, index)}."
            " Keep one."
        )
    Y = np.full((len(subjects.labels), len(times)), np.nan)
    between = np.full((len(subjects.labels), X.shape[1]), np.nan)
    Y.flat[cells] = values[rows]
    rows = rows[~np.isnan(X[rows, 0])]
    between[subjects.codes[rows]] = X[rows]
    if (varies := (between[subjects.codes[rows]] != X[rows]).any(axis=1)).any():
        label = subjects.labels[subjects.codes[rows[np.argmax(varies)]]]
        raise InputError(
            f"between changes within {subject} {label}. fit_gls takes such covariates."
        )
    return Y[:, order], between, times[order], pd.Index(subjects.labels, name=subject)
