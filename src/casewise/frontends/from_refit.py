"""The `from_refit` call, which takes any estimator as a function of the data."""

import importlib.util
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from casewise._arrays import column_names, is_pandas, shared_index
from casewise._errors import InputError, listing, require, warn_of
from casewise._grouping import Grouping
from casewise._options import check_integer, check_positive
from casewise._runtime import Job
from casewise._similar_labels import grouping_doubts
from casewise._text import counted, number
from casewise._types import Floats
from casewise.core.basis import Coordinates
from casewise.core.conventions import Convention
from casewise.core.design import Sample
from casewise.core.estimates import Scale
from casewise.core.fit import Fit, covariance
from casewise.core.reruns import NO_ROWS, TooManyRefitsError, jackknife_root
from casewise.influence.units import ROWS, grouping_of
from casewise.models.black_box.answers import Answer, Outcome, Task, error_text, read_answer
from casewise.models.black_box.model import BlackBox, BlackBoxFit
from casewise.models.black_box.rows import count_rows, take_rows
from casewise.models.black_box.runner import Runner

LEAST_EIGENVALUE = 1e-13  # of the estimates' correlations, below which a direction is rounding
SAME = 1e-6  # standard errors, within which two answers are one
# Nothing else tells a variance from a standard error, or from a second estimate.
ONE_VARIANCE = "The function's second number is taken as the variance of its first."


def from_refit(
    function: Callable[[Any], Any],
    data: Any,
    *,
    by: Any = None,
    title: str = "A custom estimator",
    time_limit: float | None = 300,
    processes: int = 1,
    client: Any = None,
    progress: bool | None = None,
) -> Fit:
    """Diagnose any estimator, by running it again without each unit.

    Parameters
    ----------
    function : callable
        ``function(data)`` returns the estimates: a number, an array, or a dict or Series that names
        them. Or it returns the tuple ``(estimates, covariance)``, which has z tests, or
        ``(estimates, covariance, df)``, which has t tests, with one df or one for each estimate.
        Each call gets its own copy of the rows.
    data : table, dict or ndarray
        A pandas, polars or Arrow table, a dict of columns, or an array, of n rows. The function
        gets the same type, with some rows left out. Any missing values are for it to handle.
    by : str or array_like of shape (n,), optional
        Independent clusters or buckets: the rows that share a value of this column, or of these
        labels. They are the units of the jackknife, and the default of each diagnostic.
    title : str, default "A custom estimator"
        What summaries and reports call the model.
    time_limit : float or None, default 300
        Seconds for this call, and for each later call on the fit. Refits that would take longer
        are refused beforehand, or else stopped, with an `InputError`.
    processes : int, default 1
        How many processes run the refits. More than 1 needs the ``parallel`` extra. By default the
        function is called on the calling thread alone.
    client : distributed.Client, optional
        In place of `processes`, a Dask client whose workers run the refits while it is open.
    progress : bool, optional
        Whether to show progress on standard error. The default does on a terminal, after 1 s.

    Returns
    -------
    Fit
        For `deletion`, `leave_one_out`, `estimate`, `screen`, `overturn` and `audit`, which share
        its refits. Its `cov` is the function's, or else the jackknife's, with t tests on one degree
        of freedom less than there are units.

    Notes
    -----
    A refit that raises has the status "failed". One that gives NaN, other names or another number
    of estimates is "not estimable".

    There is a `FitWarning` if the function gives two answers on the same data, or if an estimate is
    too rough for a jackknife error, as a median is [1]_.

    References
    ----------
    .. [1] Shao, J. and Wu, C. F. J. (1989). A general theory for jackknife variance estimation.
       Annals of Statistics 17, 1176-1197.

    Examples
    --------
    >>> import casewise as cw
    >>> data = {"clicks": [3, 0, 2, 5, 1, 30], "views": [20, 9, 14, 31, 12, 40]}
    >>> fit = cw.from_refit(lambda d: {"rate": sum(d["clicks"]) / sum(d["views"])}, data)
    >>> cw.leave_one_out(fit, "rate")["estimate"].round(2)
    array([0.36, 0.35, 0.35, 0.38, 0.35, 0.13])
    """
    if not callable(function):
        raise InputError(
            f"function is a {type(function).__name__}. Pass a function of the data, and then the"
            " data."
        )
    limit = np.inf if time_limit is None else check_positive(time_limit, "time_limit")
    _check_workers(check_integer(processes, "processes", 1), client)
    if (rows := count_rows(data)) < 2:
        raise InputError(f"data has {counted(rows, 'row')}. Supply at least two.")
    data = take_rows(data, np.arange(rows))
    sample = _sample(data, rows)
    clusters = None if by is None or by is ROWS else _clusters(sample, by)
    with Job(progress=progress) as job:
        start = time.perf_counter()  # monotonic() ticks every 16 ms on Windows
        answer, middle = _whole_answer(Task(function, data, rows)), time.perf_counter()
        names, coef = _names(function, answer), answer.estimates
        _check_finite(answer, names)
        known = answer.names, len(coef), answer.cov is not None
        again = Task(function, data, rows, *known).refit(NO_ROWS)
        seconds = max(min(middle - start, time.perf_counter() - middle), 1e-6)
        runner = Runner(
            function, data, rows, answer.names, coef, known[2], seconds, limit, processes, client
        )
        unscaled = _coordinates(coef, np.ones(len(coef)))
        scale, root = Scale(rows, len(coef), True, 1.0), np.eye(len(coef))
        model = BlackBox(runner, sample, clusters, unscaled, scale, root, answer.df)
        if answer.cov is None:
            model, notes = _with_jackknife(model, job)
        else:
            model, notes = _with_root(model, _root_of(answer.cov)), ()
        errors = np.hypot.reduce(model.coordinates.to_coef() @ model.root, axis=1, initial=0)
        runner.tolerances = SAME * errors + 1e-12 * np.abs(coef)
        if doubt := _two_answers(answer, again, names, runner.tolerances):
            notes, runner.tolerances = (doubt, *notes), np.full(len(coef), np.inf)
        else:
            notes += _unsound_errors(model, names, errors, job)
    notes += () if clusters is None else grouping_doubts(clusters, sample.positions)
    warn_of(notes)
    return BlackBoxFit(
        coef=coef,
        cov=covariance(model) if answer.cov is None else (answer.cov + answer.cov.T) / 2,
        names=names,
        loglik=np.nan,
        converged=True,
        formula=None,
        notes=notes,
        _remarks=(ONE_VARIANCE,) * (answer.cov is not None and len(coef) == 1),
        _title=str(title),
        _convention=Convention(None if isinstance(answer.df, float) else "given"),
        _model=model,
    )


def _check_workers(processes: int, client: Any) -> None:
    if processes > 1 and client is not None:
        raise InputError("processes and client were both given. Use one of them.")
    if processes > 1:
        require("joblib", "parallel")
    if client is not None and not (hasattr(client, "scatter") and client.status == "running"):
        raise InputError(f"client is {client!r:.60}. Pass a distributed.Client that is running.")


def _sample(data: Any, rows: int) -> Sample:
    """Label the rows, and keep any named columns for `by` and for `in_common`."""
    table: Any = None
    index = data.index if is_pandas(data) else None
    if isinstance(data, Mapping):
        index = shared_index(None, **{f"data[{name!r}]": part for name, part in data.items()})
        data = {name: part for name, part in data.items() if _is_one_column(part)}
    elif isinstance(data, np.ndarray) and data.dtype.names:
        data = {name: data[name] for name in data.dtype.names if data[name].ndim == 1}
    if isinstance(data, Mapping) and not importlib.util.find_spec("pandas"):
        table = {name: np.asarray(part) for name, part in data.items()}
    elif hasattr(data, "columns") or (isinstance(data, Mapping) and len(data)):
        require("pandas", "tables")
        from casewise.frontends.tables import snapshot

        table = snapshot(data)[0]
    return Sample(np.zeros(rows, np.uint8), np.arange(rows), index, table)


def _is_one_column(values: Any) -> bool:
    if isinstance(values, list | tuple):
        return np.ndim(values[0]) == 0
    return len(getattr(values, "shape", (0,))) == 1


def _clusters(sample: Sample, by: Any) -> Grouping:
    clusters = grouping_of(sample, by, "data")
    if (unlabelled := clusters.codes < 0).any():
        raise InputError(
            f"{clusters.name} is missing at row {np.argmax(unlabelled)}. Give every row a label, or"
            " leave those rows out of the data."
        )
    if len(clusters.labels) < 2:
        raise InputError(f"{clusters.name} has one value on every row. Give at least two clusters.")
    return replace(clusters, name="groups") if clusters.name == "by" else clusters


def _whole_answer(task: Task) -> Answer:
    try:
        value = task.call(NO_ROWS)
    except MemoryError:
        raise
    except Exception as error:  # the function is any code
        raise InputError(
            f"The function failed on the whole data ({error_text(error)}). Correct it, so that"
            " function(data) gives the estimates."
        ) from error
    return read_answer(value)


def _names(function: Callable[[Any], Any], answer: Answer) -> tuple[str, ...]:
    title, count = str(getattr(function, "__name__", "")), len(answer.estimates)
    own = (title,) if count == 1 and title.isidentifier() else None
    return column_names(None, count, answer.names or own, "x")


def _check_finite(answer: Answer, names: tuple[str, ...]) -> None:
    for what, values in (("estimate", answer.estimates[:, None]), ("covariance", answer.cov)):
        if values is not None and not (finite := np.isfinite(values).all(axis=1)).all():
            raise InputError(
                f"On the whole data, the function's {what} is NaN or infinite for"
                f" {listing(np.array(names)[~finite])}. Leave that estimate out, or drop any rows"
                " with missing values."
            )


def _coordinates(coef: Floats, units: Floats) -> Coordinates:
    uncentre = np.column_stack([np.diag(units), coef])
    return Coordinates(np.eye(len(coef) + 1), np.arange(len(coef)), uncentre, 1.0)


def _root_of(cov: Floats) -> Floats:
    """Return R, with R'R the function's covariance, which may be singular."""
    errors = np.sqrt(np.abs(cov.diagonal()))
    units = np.where(errors > 0, errors, 1.0)
    correlations = cov / units / units[:, None]
    values, axes = np.linalg.eigh((correlations + correlations.T) / 2)
    if values[0] < -1e-6 or np.abs(correlations - correlations.T).max() > 1e-6:
        raise InputError(
            "The function's covariance is not symmetric, or gives some combination a negative"
            " variance. Correct it. Several estimates go in one array or dict, not in a tuple."
        )
    return np.asarray((axes * np.sqrt(np.maximum(values, 0))).T * errors)


def _with_root(model: BlackBox, root: Floats) -> BlackBox:
    """Give the model the covariance root'root."""
    errors = np.hypot.reduce(root, axis=0, initial=0)
    units = np.where(errors > 0, errors, 1.0)
    _, lengths, axes = np.linalg.svd(root / units, full_matrices=False)
    kept = lengths**2 > LEAST_EIGENVALUE
    scaled = axes[kept].T * lengths[kept] * (errors > 0)[:, None]
    return replace(model, coordinates=_coordinates(model.runner.coef, units), root=scaled)


def _with_jackknife(model: BlackBox, job: Job) -> tuple[BlackBox, tuple[str, ...]]:
    units, noun = model.jackknife_units, "cluster" if model.clusters else "row"
    estimates = model.estimates(units, job)[1]
    root, notes = jackknife_root(estimates), model.remarks(units)
    if np.isnan(root).any():
        raise InputError(
            f"Too few of the refits without each {noun} succeed for a jackknife error."
            f" {' '.join(notes)} The function must work when rows are left out: check that it"
            " takes every column from its argument."
        )
    if lost := int(np.isnan(estimates[:, 0]).sum()):
        notes += (
            f"The jackknife error leaves out {counted(lost, noun)} with no refit, so it may be far"
            " too small.",
        )
    return replace(_with_root(model, root), df=len(units) - 1.0), notes


def _two_answers(first: Answer, second: Outcome, names: tuple[str, ...], slack: Floats) -> str:
    """Word a warning if a second call on the whole data disagrees with the first."""
    _, estimates, cov, _, why = second
    if estimates is None:
        how = f"the second time, {why}"
    elif (apart := np.abs(estimates - first.estimates) > slack).any():
        at = int(np.argmax(apart))
        how = f"{names[at]!r} differs by {number(abs(estimates[at] - first.estimates[at]), 2)}"
    elif (
        cov is None
        or first.cov is None
        or np.allclose(cov.diagonal(), first.cov.diagonal(), SAME, 0)
    ):
        return ""
    else:
        how = "its covariance differs"
    return (
        f"The function gives two answers on the same data ({how}), so that noise will pass for"
        " influence. Make any random draws once, and keep them as columns of the data."
    )


def _unsound_errors(
    model: BlackBox, names: tuple[str, ...], errors: Floats, job: Job
) -> tuple[str, ...]:
    if not model.jackknifes:
        return ()
    remedy = "Have the function return a covariance too."
    if model.clusters is None:
        remedy += " Or give by= for about 20 random buckets, whose jackknife is less erratic."
    fixed = [names[at] for at in np.flatnonzero(errors == 0)]
    try:
        rough = [names[at] for at in model.too_rough(model.jackknife_units, job) if errors[at]]
    except TooManyRefitsError:
        return ("Time ran out before the check that the estimator suits a jackknife error.",)
    return (
        f"The jackknife error is 0 for {listing(fixed)}, as every refit gives the same value."
        " Check that the function takes its data from its argument. If it does, the estimator is a"
        " constant, or too rough for a jackknife error, as a median of tied values is. Have the"
        " function return a covariance too.",
    ) * bool(fixed) + (
        f"The estimator is too rough for a jackknife error, as a median is: the changes in"
        f" {listing(rough)} without single units do not add up to those without several. The"
        f" estimates hold, but their errors and p-values are unreliable. {remedy}",
    ) * bool(rough)
