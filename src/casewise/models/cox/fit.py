"""Fitting Cox's proportional hazards model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from casewise import _status
from casewise._arrays import as_vector
from casewise._errors import InputError, listing, warn_of
from casewise._grouping import members_of, renumbered
from casewise._options import check_choice
from casewise._runtime import Job, chunks
from casewise._similar_labels import grouping_doubts
from casewise._stored import freeze
from casewise._text import counted
from casewise._types import Bools, Floats, Ints
from casewise.core.basis import Coordinates, orthonormalise
from casewise.core.design import Design, Source, prepare, row_name
from casewise.core.fit import Fit, checked_scale, with_vcov
from casewise.core.kinds import REGRESSION, FitRequest, ModelKind
from casewise.core.sampled import as_sampled
from casewise.core.sandwich import Vcov, checked_vcov
from casewise.models.common import fit_fields
from casewise.models.cox.cohort import Cohort, risk_sets, time_ranks
from casewise.models.cox.model import CoxModel, fit_cohort

TIES = ("efron", "breslow")
# A column with a smaller share of its variation within the risk sets is constant in each.
UNINFORMED = 1e-10
SMALL_STRATUM = 50  # rows. Such strata can be many, so they are centred all at once


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CoxFit(Fit, tag="cox fit"):
    """A Cox model, with the attributes of every `Fit` and these. Its `loglik` is the partial one.

    Attributes
    ----------
    ties : str
        "efron" or "breslow".
    n_events : int
        The events among the rows used.
    dfbeta_residuals : ndarray of shape (n, p)
        Each input row's weighted score residual, times the inverse information: R's
        ``residuals(type = "dfbeta")``. NaN for a row that is left out. `deletion` comes nearer to
        a refit.
    """

    ties: str
    n_events: int

    @cached_property
    def dfbeta_residuals(self) -> Floats:
        model = cast(CoxModel, self._model)
        dfbeta = np.full((len(model.sample.status), len(self.coef)), np.nan)
        with Job():
            rows, to_coef = model.sets.residuals[0], model.coordinates.to_coef()
            dfbeta[model.sample.positions] = rows[:, :-1] * rows[:, -1:] @ to_coef.T
        return cast(Floats, freeze(dfbeta))

    def _ratios(self) -> tuple[str, Bools]:
        return "hazard ratio", np.ones(len(self.coef), bool)

    def _likelihood_lines(self) -> list[str]:
        return [f"Log partial likelihood {self.loglik:.3f}"]


def fit_cox(
    time: ArrayLike,
    status: ArrayLike | None,
    X: ArrayLike,
    *,
    start: ArrayLike | None = None,
    strata: ArrayLike | None = None,
    groups: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    ties: str = "efron",
    vcov: str | Mapping[str, Any] | None = None,
    names: Sequence[str] | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> CoxFit:
    """Fit Cox's proportional hazards model.

    Parameters
    ----------
    time : array_like of shape (n,)
        When each row has its event, or is censored. A row with a missing value in any argument is
        left out.
    status : array_like of shape (n,), or None
        Whether that was an event: 1 or True, where 0 or False is censoring; or 2, where 1 is.
        None if every row ends in one.
    X : array_like of shape (n, p) or (n,)
        The covariates. The baseline hazard takes the place of an intercept.
    start : array_like of shape (n,), optional
        A row is at risk only after this time. That allows late entry, and several rows for a
        subject whose covariates change or whose events recur.
    strata : array_like of shape (n,), optional
        Labels. Each has its own baseline hazard.
    groups : array_like of shape (n,), optional
        Each row's subject or cluster, as R's ``cluster()``. They are then the default units of the
        diagnostics, and the errors are clustered by them.
    weights : array_like of shape (n,), optional
        Case weights. 0 leaves a row out. Unless all are whole numbers, the errors are robust.
    offset : array_like of shape (n,), optional
        A known part of the log hazard.
    ties : {"efron", "breslow"}, default "efron"
        How to take events at the same time.
    vcov : {"iid", "HC1", "HC2", "HC3"} or dict, optional
        Other standard errors than those above: the model's own, robust ones, or clustered ones as
        ``{"CRV1": labels}`` or ``{"CRV3": labels}``.
    names : sequence of p str, optional
        The coefficients' names. The default is X's column names, or x0, x1 and so on.
    threads : int, optional
        The most threads to use. The default is all that OpenMP offers. No result depends on it.
    progress : bool, optional
        Whether to show progress on standard error. The default does on a terminal, after 1 s.

    Returns
    -------
    CoxFit
        Its coefficients are logarithms of hazard ratios.

    Notes
    -----
    The hazard is the stratum's baseline times ``exp(offset + X @ coef)`` [1]_. Deleting a unit
    takes it out of every risk set too. To first order that gives the score residuals [2]_, which
    make the robust errors; `deletion` goes beyond them.

    An infinite coefficient gives a `FitWarning`, and `converged` is false.

    References
    ----------
    .. [1] Cox, D. R. (1972). Regression models and life-tables. Journal of the Royal Statistical
       Society B 34, 187-220.
    .. [2] Cain, K. C. and Lange, N. T. (1984). Approximate case influence for the proportional
       hazards regression model with censored data. Biometrics 40, 493-499.

    Examples
    --------
    >>> import casewise as cw
    >>> fit = cw.fit_cox([1, 2, 3, 4, 5, 6], [1, 1, 0, 1, 1, 1], [1, 0, 1, 1, 0, 0])
    >>> fit.coef.round(3), fit.n_events
    (array([1.073]), 5)
    """
    with Job(threads, progress) as job:
        design = prepare(
            time, X, status=None if status is None else _status_numbers(status), start=start,
            strata=strata, groups=groups, weights=weights, offset=offset, names=names,
            source=Source(response="time"), threads=job.threads,
        )  # fmt: skip
        return as_sampled(lambda own, errors: estimate_cox(own, ties, errors, job), design, vcov)


def _status_numbers(status: Any) -> Any:
    try:
        as_vector(status, "status")
    except InputError as error:
        raise InputError(f"{error} For labels, say which is the event: status == 'dead'.") from None
    return status


def events_of(status: Floats, name: str, index: Any) -> Floats:
    """Convert a status in any of R's codings to 0 for censoring and 1 for an event."""
    events = status - (np.fmax.reduce(status, initial=0) == 2 and not (status == 0).any())
    if (bad := (events != 0) & (events != 1) & ~np.isnan(events)).any():
        values = np.unique(status[~np.isnan(status)])
        raise InputError(
            f"{name} is {status[np.argmax(bad)]:g} at {row_name(int(np.argmax(bad)), index)}, and"
            f" has the values {listing(f'{value:g}' for value in values)}. It must be 0 and 1, or 1"
            " and 2, with the event last. Multi-state outcomes are not supported: for one kind of"
            " event, use a comparison such as status == 2."
        )
    return np.asarray(events)


def estimate_cox(design: Design, ties: object, vcov: object, job: Job) -> CoxFit:
    chosen = check_choice(ties.lower() if isinstance(ties, str) else ties, "ties", TIES)
    event = np.ones(len(design.y), bool)
    if "status" in design.inputs:
        event = events_of(design.inputs["status"], "status", design.sample.index) == 1
    design, times, notes = _with_time_at_risk(design)
    if not design.used(event).any():
        raise InputError(
            f"There are no events in the {design.describe()}. Check the coding of the status."
        )
    errors = _errors(design, vcov)
    cohort, coordinates = _cohort(design, design.used(event), times, chosen == "efron", job)
    checked_scale(design, coordinates, unbiased=True)
    every = np.eye(coordinates.rank)
    model = fit_cohort(cohort, coordinates, every, design.sample, design.groups, job)
    notes += _doubts(model, design.names, coordinates)
    if "strata" in design.inputs:
        notes += grouping_doubts(design.inputs["strata"], design.sample.positions)
    warn_of(notes)
    fields = fit_fields(model, design.names, design.formula, notes)
    fields["converged"] = model.converged and not model.separated
    title = f"Cox model ({chosen.title()}'s ties)"
    fit = CoxFit(**fields, loglik=model.loglik, ties=chosen, n_events=model.events, _title=title)
    return with_vcov(fit, errors if model.converged or vcov is not None else None, job)


def _errors(design: Design, vcov: object) -> Vcov | None:
    """Choose the kind of standard errors. The default is that of R's coxph."""
    if vcov is not None:
        return checked_vcov(vcov, design.sample)
    if design.groups is not None:
        return Vcov("CRV0", design.groups)
    whole = design.weights is None or not (design.used(design.weights) % 1).any()
    return None if whole else Vcov("HC0")


def _with_time_at_risk(design: Design) -> tuple[Design, Ints, tuple[str, ...]]:
    """Leave out the rows that have no time at risk.

    Returns the design, the other rows' ranks of [start stop] or of [stop], and a note on any that
    were left out.
    """
    stops = design.used(design.y)
    if "start" not in design.inputs:
        return design, time_ranks(stops)[:, None], ()
    starts, sample = design.used(design.inputs["start"]), design.sample
    times = time_ranks(np.column_stack([starts, stops]).ravel()).reshape(-1, 2)

    def first(marks: Bools) -> str:
        at = int(np.argmax(marks))
        row = row_name(int(sample.positions[at]), sample.index)
        return f"{row}, from {starts[at]:g} to {stops[at]:g}"

    if (backwards := times[:, 1] < times[:, 0]).any():
        raise InputError(f"A stop is before its start, at {first(backwards)}. Correct the times.")
    if not (empty := times[:, 1] == times[:, 0]).any():
        return design, times, ()
    note = (
        f"Left out as missing, for having no time at risk: {counted(int(empty.sum()), 'row')}."
        f" The first is {first(empty)}."
    )
    return design.without(empty, _status.MISSING), times[~empty], (note,)


def _cohort(
    design: Design, event: Bools, times: Ints, efron: bool, job: Job
) -> tuple[Cohort, Coordinates]:
    """Build the cohort at coefficients of zero, from the columns that the risk sets inform."""
    strata = None
    if (labels := design.inputs.get("strata")) is not None:
        strata = renumbered(design.used(labels.codes), len(labels.labels))[2]
    starts = times[:, 0] if "start" in design.inputs else None
    entry, exit, opening = risk_sets(starts, times[:, -1], event, strata)
    order = members_of(exit, len(opening))[0].rows
    entry, exit, positions = entry[order], exit[order], design.sample.positions[order]
    firsts = np.unique(exit.searchsorted(np.flatnonzero(opening)))
    X, removed = _within_strata(design.X, positions, firsts, entry < exit)
    offset = np.zeros((len(order), 1))
    if design.offset is not None:
        offset = _within_strata(design.offset[:, None], positions, firsts, entry < exit)[0]
    weights = np.ones(len(order)) if design.weights is None else design.weights[positions]
    parts = (weights, entry, exit, event[order].view(np.uint8), order, opening, efron)
    every = np.arange(len(order))
    while True:
        if not X.any():
            raise InputError(
                "No covariate differs among the rows at risk at any event, so there is nothing to"
                " estimate. Add one that varies within the strata."
            )
        rows, coordinates = orthonormalise(X, None, every, None, job, np.append(removed, 0))
        rows[:, -1] = offset[:, 0]
        cohort = Cohort(rows, *parts, None if starts is None else times[order])
        # Without starts, every row of a stratum that is at risk at all is so at its first event.
        lost = _uninformed(cohort, job) if starts is not None and coordinates.rank else []
        if not (lost or not coordinates.rank):
            lower = coordinates.lower.copy()
            lower[-1] = np.eye(len(lower))[-1]
            return cohort, replace(coordinates, lower=lower)
        X[:, coordinates.kept[lost] if lost else slice(None)] = 0


def _within_strata(
    X: Floats, positions: Ints, firsts: Ints, at_risk: Bools
) -> tuple[Floats, Floats]:
    """Centre these rows on a central row of their stratum.

    Also returns the length that each column loses. A row that is never at risk becomes zero, as it
    has no say.
    """
    centred, sizes = np.empty((len(positions), X.shape[1])), np.diff(firsts, append=len(positions))
    owners = np.repeat(np.arange(len(firsts)), sizes)
    # Taking off a real row leaves zeros of any combination of columns that is constant there.
    centres = X[positions[firsts + sizes - 1]]
    if len(small := np.flatnonzero(at_risk & (sizes < SMALL_STRATUM)[owners])):
        central = small[_nearest_their_means(X[positions[small]], owners[small])]
        centres[owners[central]] = X[positions[central]]
    for stratum in np.flatnonzero(sizes >= SMALL_STRATUM):
        members = np.arange(firsts[stratum], firsts[stratum] + sizes[stratum])
        members = members[at_risk[members]]
        if len(sample := X[positions[members[:: len(members) // 200 + 1]]]):
            gaps = np.abs(sample - np.median(sample, axis=0))
            typical = np.maximum(gaps.mean(axis=0), 1e-300)
            centres[stratum] = sample[np.argmin((gaps / typical).sum(axis=1))]
    for some in chunks(len(centred), 4096):
        row_centres = centres[0] if len(centres) == 1 else centres[owners[some]]
        np.subtract(X[positions[some]], row_centres, out=centred[some])
    centred[~at_risk] = 0
    return centred, np.hypot.reduce(centres * np.sqrt(sizes)[:, None], initial=0)


def _nearest_their_means(X: Floats, owners: Ints) -> Ints:
    """Pick the row nearest the mean in each run of owners.

    Centred on a wild row, all the other rows' risks would vanish.
    """
    firsts = np.flatnonzero(np.diff(owners, prepend=-1))
    sizes = np.diff(firsts, append=len(owners))
    gaps = np.abs(X - np.repeat(np.add.reduceat(X, firsts) / sizes[:, None], sizes, axis=0))
    distances = gaps @ (1 / np.maximum(gaps.mean(axis=0), 1e-300))
    return np.asarray(np.lexsort((distances, owners))[firsts], np.intp)


def _uninformed(cohort: Cohort, job: Job) -> list[int]:
    """List the columns that the earlier ones reproduce within every risk set."""
    p = cohort.rows.shape[1] - 1
    plain = replace(cohort, weights=np.ones(cohort.count))
    left, lost = plain.evaluate(np.zeros((1, p)), None, job)[1][0, :p, :p], []
    floor = UNINFORMED * max(left.diagonal().max(), cohort.event.mean())
    for column in range(p):
        if left[column, column] > floor:
            left = left - np.outer(left[column], left[column]) / left[column, column]
        else:
            lost.append(column)
    return lost


def _doubts(model: CoxModel, names: tuple[str, ...], start: Coordinates) -> tuple[str, ...]:
    notes = tuple(
        doubt.replace("other columns", "other columns or the baseline hazard")
        for doubt in model.coordinates.doubts(names)
    )
    if model.separated:
        growth = np.hypot.reduce(model.coordinates.to_coef(), axis=1, initial=0)
        growth /= np.hypot.reduce(start.to_coef(), axis=1, initial=0)
        infinite = np.array(names)[growth > 0.01 * np.nanmax(growth)]
        return (
            *notes,
            f"Separation: the partial likelihood keeps rising with {listing(infinite)}, so a"
            " coefficient is infinite and the one shown is only where the fit stopped.",
        )
    if not model.converged and model.cohort.out_of_range():
        return (
            *notes,
            "The fit did not converge: several rows that are at risk together have hazard ratios"
            " too extreme to compare. Look for a gross value of a covariate, such as a code for"
            " missing.",
        )
    return notes + ("The fit did not converge.",) * (not model.converged)


def _from_request(design: Design, request: FitRequest, job: Job) -> CoxFit:
    ties = request.options["ties"]
    return estimate_cox(design, "efron" if ties is None else ties, request.options["vcov"], job)


COX = ModelKind(
    title="a Cox model",
    how="making the response Surv(time, status)",
    needs=frozenset({"survival"}),
    takes=REGRESSION | {"ties"},
    estimate=_from_request,
    has_baseline=True,
    remedies=dict.fromkeys(
        ("random", "absorbed", "instruments"),
        "Use strata(g) for a baseline hazard in each group, or cluster(g) for robust errors.",
    ),
)
