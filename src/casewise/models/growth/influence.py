"""The public calls for growth curves."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from casewise import _status
from casewise._arrays import as_floats, as_matrix, check_order, checked_covariance
from casewise._errors import InputError
from casewise._options import check_choice, check_flag, check_integer
from casewise._runtime import Job
from casewise._stored import Stored
from casewise._types import Array, Bools, Floats, Ints
from casewise.core.arguments import Columns
from casewise.core.fit import Fit
from casewise.influence.report import estimates, plain
from casewise.influence.units import rows_of
from casewise.models.common import fit_fields
from casewise.models.growth import hypotheses
from casewise.models.growth.measures import CD, LOSS, Deleter, Downdate, checked_contrasts
from casewise.models.growth.model import (
    GrowthArrays,
    GrowthModel,
    Layout,
    prepare_layout,
    solve_growth,
)
from casewise.models.growth.time_search import best_time_sets
from casewise.results.analyses import GrowthResult
from casewise.results.table import About


@dataclass(frozen=True, eq=False)
class GrowthDeletion(Stored, tag="growth deletion"):
    """One deletion from a growth curve model, and its effect on the g x v matrix C B D.

    Attributes
    ----------
    status : {"ok", "not estimable"}
        With the latter, every measure of the deletion is NaN.
    coef_change : ndarray of shape (m, p) or None
        B less B without the cells. Like the three below, it is None for a design.
    distance, cd : float or None
        Liski's tr(S_H inv(S_E)), and that times n - m. With a known covariance they are equal.
    element_distance : ndarray of shape (g, v) or None
        The distance for each element of C B D.
    information_matrix : ndarray of shape (g, v)
        Each element's relative gain in variance.
    information_loss : float
        The mean of those.
    trace_loss : float
        The relative gain in the sum of the elements' variances.
    yardstick : float
        The 95% point of the Lawley-Hotelling trace, to hold `distance` against. NaN for a design.
    """

    status: str
    coef_change: Floats | None
    distance: float | None
    cd: float | None
    element_distance: Floats | None
    information_loss: float
    information_matrix: Floats
    trace_loss: float
    yardstick: float


class _Deletions:
    """The deletions that a fit and a design share."""

    def _parts(self) -> tuple[Layout, GrowthModel | None, tuple[str, ...], tuple[str, ...]]:
        """Return the layout, any fitted model, and the heading and notes for a result."""
        raise NotImplementedError

    def _deleter(self, C: Any, D: Any) -> Deleter:
        layout, model, *_ = self._parts()
        return Deleter(layout, model, *checked_contrasts(layout, C, D))

    def delete(
        self,
        subjects: ArrayLike | None = None,
        times: ArrayLike | None = None,
        *,
        cells: ArrayLike | None = None,
        C: ArrayLike | None = None,
        D: ArrayLike | None = None,
    ) -> GrowthDeletion:
        """Delete some times of some subjects, with the covariance held.

        Parameters
        ----------
        subjects, times : int or array_like of int, optional
            Their 0-based positions. One that is left out means all.
        cells : array_like of bool of shape (n, q), optional
            In place of those, a mask that is true where a measurement is deleted.
        C : array_like of shape (g, m) or (m,), optional
            Contrasts between subjects, to the left of B in C B D. The default is the identity.
        D : array_like of shape (p, v) or (p,), optional
            Contrasts over time, to the right of B. The default is the identity.

        Returns
        -------
        GrowthDeletion
            The effect on C B D. A design has only the losses of information.

        Examples
        --------
        >>> import casewise as cw
        >>> tables = cw.growth_matrices(
        ...     cw.datasets.dental(), "distance", subject="Subject", time="age", between="0 + Sex"
        ... )
        >>> fit = cw.fit_growth(*tables)
        >>> round(fit.delete(times=[3]).distance, 3), fit.delete(times=[0, 1, 2]).status
        (0.099, 'not estimable')
        """
        deleter = self._deleter(C, D)
        layout, sample = deleter.layout, deleter.layout.sample
        if (cells is None) == (subjects is None and times is None):
            raise InputError("Give subjects, times or both; or else cells.")
        with Job(1):
            if cells is not None:
                check_order(cells, "cells", sample.index, layout.times)
                downdate = deleter.pattern(
                    _mask(cells, len(sample.status), len(layout.cov))[sample.positions]
                )
            else:
                used = None
                if subjects is not None:
                    chosen = _positions(subjects, "subjects", len(sample.status))
                    used = np.flatnonzero(np.isin(sample.positions, chosen))
                    if len(chosen) and not len(used):
                        raise InputError("Those subjects are incomplete, and so not in the fit.")
                downdate = deleter.rectangle(used, _time_mask(times, len(layout.cov)))
        return _deletion(deleter, downdate)

    def scan(
        self, what: str = "times", *, C: ArrayLike | None = None, D: ArrayLike | None = None
    ) -> GrowthResult:
        """Delete each time, subject or single measurement in turn, with the covariance held.

        Parameters
        ----------
        what : {"times", "subjects", "cells"}, default "times"
            What to delete. Cells come subject after subject, with their labels in the columns
            `subject` and `time`.
        C : array_like of shape (g, m) or (m,), optional
            Contrasts between subjects, to the left of B in C B D. The default is the identity.
        D : array_like of shape (p, v) or (p,), optional
            Contrasts over time, to the right of B. The default is the identity.

        Returns
        -------
        GrowthResult
            With q, n or n * q lines. Its columns are `information_loss`, `trace_loss` and
            `status`, and for a fit `distance` and `cd`, as in `GrowthDeletion`.

        Examples
        --------
        >>> import casewise as cw
        >>> tables = cw.growth_matrices(
        ...     cw.datasets.dental(), "distance", subject="Subject", time="age", between="0 + Sex"
        ... )
        >>> cw.fit_growth(*tables).scan("times")["distance"].round(3)
        array([0.052, 0.042, 0.   , 0.099])
        """
        check_choice(what, "what", ("times", "subjects", "cells"))
        deleter, options = self._deleter(C, D), {"what": what, "C": C, "D": D}
        layout, units = deleter.layout, rows_of(deleter.layout.sample, "subject")
        q, n = len(layout.cov), len(units.status)
        with Job():
            if what == "times":
                each = deleter.times(np.eye(q, dtype=bool))
                return self._table(deleter, each, "time", layout.times, options)
            measures = deleter.subjects() if what == "subjects" else deleter.cells()
        spread = [units.spread(measure).ravel() for measure in measures]
        if what == "subjects":
            return self._table(deleter, spread, "subject", units.labels, options, units.status)
        subjects = np.arange(n) if units.labels is None else units.labels
        places = {
            "subject": lambda: np.repeat(np.asarray(subjects), q),
            "time": lambda: np.tile(layout.times, n),
        }
        return self._table(
            deleter, spread, "cell", None, options, np.repeat(units.status, q), places
        )

    def search_times(
        self,
        size: int | Iterable[int],
        *,
        least: bool = True,
        keep: ArrayLike = (),
        criterion: str | None = None,
        top: int = 10,
        C: ArrayLike | None = None,
        D: ArrayLike | None = None,
        threads: int | None = None,
        progress: bool | None = None,
    ) -> GrowthResult:
        """Find exactly the sets of times whose deletion from every subject matters least, or most.

        Parameters
        ----------
        size : int or iterable of int
            The times in a set. With several sizes, the best `top` of each are returned.
        least : bool, default True
            False finds the most influential.
        keep : array_like of int, optional
            The 0-based positions of times that must not be deleted.
        criterion : {"distance", "information_loss"}, optional
            What to rank by. The default is "distance" for a fit. A design has only the other.
        top : int, default 10
            How many sets of each size to return.
        C : array_like of shape (g, m) or (m,), optional
            Contrasts between subjects, to the left of B in C B D. The default is the identity.
        D : array_like of shape (p, v) or (p,), optional
            Contrasts over time, to the right of B. The default is the identity.
        threads : int, optional
            The most threads to use. The default is all that OpenMP offers. No result depends on it.
        progress : bool, optional
            Whether to show progress on standard error. The default does on a terminal, after 1 s.

        Returns
        -------
        GrowthResult
            A line for each set, the best first, with `size` and the columns of `scan`. Its
            `labels` are the times, and its `subsets` their positions.

        Examples
        --------
        >>> import casewise as cw
        >>> tables = cw.growth_matrices(
        ...     cw.datasets.dental(), "distance", subject="Subject", time="age", between="0 + Sex"
        ... )
        >>> cw.fit_growth(*tables).search_times(1, top=2).labels.tolist()
        [(12,), (10,)]
        """
        deleter = self._deleter(C, D)
        q, p = deleter.layout.within.shape
        criteria = ("distance", "information_loss")[deleter.model is None :]
        criterion = (
            criteria[0] if criterion is None else check_choice(criterion, "criterion", criteria)
        )
        free = np.setdiff1d(np.arange(q), _positions(keep, "keep", q))
        sizes = sorted(
            {check_integer(k, "size", 1) for k in (size if isinstance(size, Iterable) else [size])}
        )
        if not sizes or sizes[0] > min(len(free), q - p):
            raise InputError(
                f"size is {size!r}, but at most {min(len(free), q - p)} of the {q} times can go:"
                f" the curve needs {p}, and {q - len(free)} are kept."
            )
        sizes = [k for k in sizes if k <= min(len(free), q - p)]
        least, top = check_flag(least, "least"), check_integer(top, "top", 1)
        measure, sign = CD if criterion == "distance" else LOSS, 1.0 if least else -1.0
        with Job(threads, progress) as job:
            masks, measures = best_time_sets(deleter, free, sizes, measure, sign, top, job)
        order = np.argsort(sign * measures[measure], kind="stable")
        sets = list(map(np.flatnonzero, masks[order]))
        labels = np.fromiter(
            (tuple(deleter.layout.times[s].tolist()) for s in sets), object, len(sets)
        )
        subsets = (
            np.array(sets, np.intp).reshape(-1, sizes[0])
            if len(sizes) == 1
            else np.fromiter(sets, object, len(sets))
        )
        extra = {"size": lambda: np.array(list(map(len, sets)), np.intp), "subsets": subsets.view}
        options = {
            "size": sizes,
            "least": least,
            "keep": keep,
            "criterion": criterion,
            "C": C,
            "D": D,
        }
        return self._table(deleter, measures[:, order], "times", labels, options, None, extra)

    def _table(
        self,
        deleter: Deleter,
        measures: Sequence[Floats] | Floats,
        noun: str,
        labels: Any,
        options: dict[str, Any],
        given: Array | None = None,
        extra: dict[str, Any] | None = None,
    ) -> GrowthResult:
        cd, loss, trace_loss = measures
        values = dict(extra or {})
        if deleter.model is not None:
            values |= {"distance": lambda: cd * deleter.per_distance, "cd": cd.view}
        known = np.zeros(len(loss), np.uint8) if given is None else given
        values |= {
            "information_loss": loss.view,
            "trace_loss": trace_loss.view,
            "status": lambda: _status.NAMES.take(
                np.where(np.isnan(loss) & (known == 0), _status.NOT_ESTIMABLE, known)
            ),
        }
        *_, heading, notes = self._parts()
        facts = {"yardstick": hypotheses.yardstick(deleter)}
        facts |= estimates(self) if isinstance(self, Fit) else {}
        options = {name: plain(value) for name, value in options.items()}
        about = About(heading, notes, noun, noun, labels, len(loss), options, facts)
        return GrowthResult._of(values, about, hidden=["subsets"])


def _deletion(deleter: Deleter, downdate: Downdate) -> GrowthDeletion:
    layout, rows, columns = deleter.layout, deleter.rows, deleter.columns
    cd, loss, trace_loss = deleter.measures(downdate).tolist()
    fitted = deleter.model is not None
    return GrowthDeletion(
        status="not estimable" if np.isnan(loss) else "ok",
        coef_change=layout.to_rows @ downdate.change @ layout.to_columns.T if fitted else None,
        distance=cd * deleter.per_distance if fitted else None,
        cd=cd if fitted else None,
        element_distance=(rows.unit.T @ downdate.change @ columns.unit) ** 2 * deleter.per_distance
        if fitted
        else None,
        information_loss=loss,
        information_matrix=downdate.losses,
        trace_loss=trace_loss,
        yardstick=hypotheses.yardstick(deleter),
    )


def _positions(given: Any, name: str, count: int) -> Ints:
    chosen = np.atleast_1d(list(given) if isinstance(given, set | frozenset) else given)
    if chosen.ndim != 1 or (chosen.size and chosen.dtype.kind not in "iu"):
        raise InputError(f"{name} must be a list of 0-based positions.")
    if chosen.size and not 0 <= chosen.min() <= chosen.max() < count:
        raise InputError(f"{name} must be 0-based positions from 0 to {count - 1}, not labels.")
    return chosen.astype(np.intp)


def _time_mask(times: Any, q: int) -> Bools:
    mask = np.zeros(q, bool)
    mask[slice(None) if times is None else _positions(times, "times", q)] = True
    return mask


def _mask(cells: Any, n: int, q: int) -> Bools:
    mask = np.asarray(cells)
    if mask.shape != (n, q) or mask.dtype != bool:
        raise InputError(f"cells must be a mask of true and false, of shape {(n, q)}.")
    return mask


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GrowthFit(_Deletions, Fit, tag="growth fit"):
    """A growth curve model of n subjects at q times, with the attributes of every `Fit` and these.

    Attributes
    ----------
    coef_matrix : ndarray of shape (m, p)
        B: a row for each column of X, and a column for each column of T. `coef` is B, row after
        row.
    row_cov : ndarray of shape (q, q)
        The covariance of a row of Y: S / (n - m), or the one given.
    row_cov_ml : ndarray of shape (q, q)
        The cross-products of Y - X B T' over n, which is the ML estimate.
    """

    coef_matrix: Floats
    row_cov: Floats
    row_cov_ml: Floats
    _model: GrowthModel

    def _parts(self) -> tuple[Layout, GrowthModel | None, tuple[str, ...], tuple[str, ...]]:
        return self._model.layout, self._model, tuple(self._heading()), self._remarks

    def _data_line(self) -> str:
        return f"{self.n_obs:,} subjects at {len(self.row_cov)} times"

    def test(
        self, C: ArrayLike | None = None, D: ArrayLike | None = None, M: ArrayLike | None = None
    ) -> hypotheses.GrowthTest:
        """Test the hypothesis C B D = M.

        Parameters
        ----------
        C : array_like of shape (g, m) or (m,), optional
            Contrasts between subjects, to the left of B in C B D. The default is the identity.
        D : array_like of shape (p, v) or (p,), optional
            Contrasts over time, to the right of B. The default is the identity.
        M : float or array_like of shape (g, v), optional
            The value under the hypothesis. The default is 0.

        Returns
        -------
        GrowthTest
            Wald's test, and that of the Lawley-Hotelling trace.

        Examples
        --------
        Do the sexes grow at one rate?

        >>> import casewise as cw
        >>> tables = cw.growth_matrices(
        ...     cw.datasets.dental(), "distance", subject="Subject", time="age", between="0 + Sex"
        ... )
        >>> round(cw.fit_growth(*tables).test(C=[1, -1], D=[0, 1]).p_value, 3)
        0.018
        """
        return hypotheses.test(self._deleter(C, D), self._model, M)


@dataclass(frozen=True, eq=False, repr=False)
class GrowthDesign(_Deletions, Stored, tag="growth design"):
    """A planned study. Its deletions give the loss of information, which needs no data."""

    _layout: Layout

    def _parts(self) -> tuple[Layout, GrowthModel | None, tuple[str, ...], tuple[str, ...]]:
        return self._layout, None, (repr(self),), ()

    def __repr__(self) -> str:
        layout = self._layout
        return f"Growth curve design: {len(layout.between):,} subjects at {len(layout.cov)} times"


def fit_growth(
    Y: ArrayLike, X: ArrayLike, T: ArrayLike, *, cov: ArrayLike | None = None
) -> GrowthFit:
    """Fit the growth curve model E[Y] = X B T'.

    Parameters
    ----------
    Y : array_like of shape (n, q)
        The measurements of n subjects at the same q times. A subject with a NaN here or in X is
        left out.
    X : array_like of shape (n, m) or (n,)
        The design between subjects, of full column rank.
    T : array_like of shape (q, p) or (q,)
        The design over time, of full column rank. `growth_matrices` builds all three from a table.
    cov : array_like of shape (q, q), optional
        A known covariance of a row of Y, to use in place of the estimate.

    Returns
    -------
    GrowthFit
        Its methods delete subjects, times and single measurements, and test hypotheses.

    Notes
    -----
    The rows of Y are independent and normal, with one free covariance [1]_. With S the residual
    cross-products of Y on X, the ML estimate is
    ``B = inv(X'X) X'Y inv(S) T inv(T' inv(S) T)``. That needs at least m + q complete subjects,
    unless `cov` takes the place of S. The fit's own deletions [2]_ hold the covariance.

    References
    ----------
    .. [1] Potthoff, R. F. and Roy, S. N. (1964). A generalized multivariate analysis of variance
       model useful especially for growth curve problems. Biometrika 51, 313-326.
    .. [2] Liski, E. P. Influential observations in the generalized analysis of variance model.

    Examples
    --------
    >>> import casewise as cw
    >>> tables = cw.growth_matrices(
    ...     cw.datasets.dental(), "distance", subject="Subject", time="age", between="0 + Sex"
    ... )
    >>> cw.fit_growth(*tables).coef_matrix.round(3)
    array([[17.425,  0.476],
           [15.842,  0.827]])
    """
    with Job() as job:
        layout, responses = prepare_layout(as_floats(Y, "Y") if Y is None else Y, X, T, job)
        assert responses is not None
        model, _ = solve_growth(layout, responses, None if cov is None else _known(cov, layout))
    coef, left_out = model.coordinates.coef(), len(layout.sample.status) - len(responses)
    remark = f"{left_out:,} incomplete subject(s) are left out. fit_gls can use their other times."
    names = tuple(f"{row}:{column}" for row in layout.names[0] for column in layout.names[1])
    return GrowthFit(
        **fit_fields(model, names, None, ()),
        loglik=model.loglik(),
        coef_matrix=coef.reshape(len(layout.to_rows), -1),
        row_cov=model.layout.cov,
        row_cov_ml=model.ml_cov(),
        _title="Growth curve model",
        _remarks=(remark,) * bool(left_out),
        _reader=GrowthArrays(
            Columns.of(Y, len(layout.times)),
            Columns.of(X, len(layout.to_rows)),
            np.array(as_matrix(T, "T")),
        ),
    )


def growth_design(X: ArrayLike, T: ArrayLike, cov: ArrayLike) -> GrowthDesign:
    """Describe a growth curve study before it has data, to see what each measurement is worth.

    Parameters
    ----------
    X : array_like of shape (n, m) or (n,)
        The design between subjects, of full column rank.
    T : array_like of shape (q, p) or (q,)
        The design over time, of full column rank.
    cov : array_like of shape (q, q)
        The covariance expected of a subject's measurements.

    Returns
    -------
    GrowthDesign
        It has a `GrowthFit`'s `delete`, `scan` and `search_times`, with no distances.

    Notes
    -----
    The variances of the estimates of B in E[Y] = X B T' do not depend on Y. Their relative rise
    without some measurements is the loss of information [1]_. It is for B's elements as they are
    coded, so it changes with the origin of time.

    References
    ----------
    .. [1] Liski, E. P. Influential observations in the generalized analysis of variance model.

    Examples
    --------
    For a straight line through five visits, the two that can best be spared:

    >>> import numpy as np, casewise as cw
    >>> design = cw.growth_design(np.ones(20), np.vander(np.arange(5), 2), np.eye(5))
    >>> design.search_times(2, top=1).subsets
    array([[2, 3]])
    """
    with Job() as job:
        layout, _ = prepare_layout(None, X, T, job)
    return GrowthDesign(layout.with_cov(_known(cov, layout)))


def _known(cov: Any, layout: Layout) -> Floats:
    check_order(cov, "cov", layout.times, layout.times)
    return checked_covariance(as_floats(cov, "cov"), "cov", len(layout.cov))
