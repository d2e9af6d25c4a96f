"""Accelerated failure times: log(time) = x'b + scale * error, where the error has a standard law.

A row's linear predictors are x'b and the logarithm of its scale. Its response is the two ends of
the interval in which its log time lies. They are equal for an event, and one may be infinite.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from casewise._errors import InputError, listing
from casewise._kernels.equations.intervals import log_chances
from casewise._options import check_choice, check_positive
from casewise._runtime import Job
from casewise._text import counted, number, printable
from casewise._types import Bools, Floats
from casewise.core.aliases import Aliases
from casewise.core.design import Design, row_name
from casewise.core.family import plain_name
from casewise.core.fit import Fit, with_vcov
from casewise.core.kinds import REGRESSION, FitRequest, ModelKind
from casewise.core.predictors import Predictor
from casewise.core.sandwich import Vcov, checked_vcov
from casewise.core.shares import Part, PartsPredictor
from casewise.models.cox.fit import events_of
from casewise.models.equations.definition import (
    EquationRows,
    HasNormalResiduals,
    RowTerms,
    SimulatedEquations,
    row_offsets,
    row_weights,
    separate_loadings,
)
from casewise.models.equations.fit import fit_equations
from casewise.models.equations.responses import constant_columns, least_squares, standard_quantiles
from casewise.models.equations.solver import predictors_at

# Each family's title, and the law of its errors.
FAMILIES = {
    "weibull": ("Weibull", "extreme"),
    "exponential": ("Exponential", "extreme"),
    "lognormal": ("Log-normal", "normal"),
    "loglogistic": ("Log-logistic", "logistic"),
}
SPREADS = {"extreme": 1.28, "normal": 1.0, "logistic": 1.81}  # the laws' standard deviations
SCALE = "log(scale)"
RIGHT, EVENT, LEFT, INTERVAL = range(4)  # the kinds of row, numbered as R does


def _log_ends(design: Design, censored: float) -> Floats:
    """Return the ends of each row's interval of log times. `censored` is the status for that."""
    inputs, sample = design.inputs, design.sample
    times = ends = design.used(design.y)

    def refuse(marks: Bools, values: Floats, what: str, remedy: str) -> None:
        if marks.any():
            row = row_name(int(sample.positions[np.argmax(marks)]), sample.index)
            value = values[np.argmax(marks)]
            raise InputError(f"The {what} in {design.response} is {value:g} at {row}. {remedy}")

    if "end" in inputs:
        ends, kinds = design.used(inputs["end"]), design.used(inputs["status"])
        codes = "Use 0 for right censoring, 1 for an event, 2 for left censoring or 3 for between."
        refuse(~np.isin(kinds, range(4)), kinds, "status", codes)
        refuse(ends < times, ends, "end", "That is before its start, so correct the times.")
    else:
        events = (status := design.used(inputs["status"])) - censored
        codes = f"The fit has {censored:g} for censoring, and {censored + 1:g} for an event."
        refuse((events != 0) & (events != 1), status, "status", codes)
        kinds = LEFT - events if "left" in inputs else events
    remedy = "This model needs times above 0. Correct that row or leave it out, or use a Cox model."
    refuse((times < 0) | (ends <= 0), times, "time", remedy)
    with np.errstate(divide="ignore"):  # an interval from 0 is left censoring
        lower = np.log(times)
    upper = lower if ends is times else np.log(ends)
    return np.array(
        [np.where(kinds == LEFT, -np.inf, lower), np.where(kinds == RIGHT, np.inf, upper)]
    ).T


@dataclass(frozen=True, eq=False)
class FailureTimes(HasNormalResiduals, tag="failure times"):
    """X has the covariates, and then a dummy for each stratum whose scale is estimated."""

    law: str
    covariates: int
    strata: tuple[str, ...]  # one empty label if there are none, and no label if `scale` is given
    scale: float | None
    censored: float  # the status that stands for censoring, which a batch must use too
    logarithmic = True

    def names(self, design: Design) -> tuple[str, ...]:
        return (*design.names, *(SCALE + f"[{label}]" * bool(label) for label in self.strata))

    def rows(self, design: Design) -> EquationRows:
        y, X = _log_ends(design, self.censored), np.ones((design.rows, self.matrices(0)[-1].stop))
        X[:, : self.covariates] = design.used(design.X)
        if (strata := design.inputs.get("strata")) is not None:
            dummies = (strata.labels[:, None] == np.array(self.strata))[design.used(strata.codes)]
            X[:, self.covariates :], y[~dummies.any(axis=1)] = dummies, np.nan
        offsets = row_offsets(design, 1 + bool(self.strata))
        return EquationRows(X, y, row_weights(design), offsets)

    def matrices(self, columns: int) -> list[slice]:
        scales = slice(self.covariates, self.covariates + len(self.strata))
        return [slice(0, self.covariates), *[scales] * bool(self.strata)]

    def loadings(self, columns: int) -> Floats:
        return separate_loadings(self.matrices(columns))

    def start(self, rows: EquationRows) -> Floats:
        lower, upper = rows.y.T
        logs = np.where(np.isinf(lower), upper, lower) - rows.offsets[:, 0]
        coef, resid = least_squares(rows.X[:, : self.covariates], logs, rows.weights)
        # Too small a scale would put the longest times where the likelihood is very steep.
        scale = max(1.3 * resid.std() / SPREADS[self.law], np.abs(resid).max() / 10, 1e-3)
        return np.append(coef, np.full(len(self.strata), np.log(scale)))

    def terms(self, eta: Floats, y: Floats) -> RowTerms:
        log_scales = self._log_scales(eta)
        rates, is_event = np.exp(-log_scales), y[:, 0] == y[:, 1]
        ends = np.ascontiguousarray((y.T - eta[:, 0]) * rates)
        logliks, slopes, bends = log_chances(self.law, *ends)
        logliks -= np.where(is_event, log_scales + y[:, 0], 0)
        ends.clip(-1e7, 1e7, out=ends)  # an infinite end has no slope
        by_end, k = bends[0] + bends[1], eta.shape[1]
        scores, jacobians = np.empty((k, len(y))), np.empty((k, k, len(y)))
        scores[0] = (slopes[0] + slopes[1]) * -rates
        jacobians[0, 0] = (by_end[0] + by_end[1]) * rates**2
        if self.scale is None:
            scores[1] = -np.einsum("ai,ai->i", slopes, ends) - is_event
            jacobians[0, 1] = jacobians[1, 0] = (
                np.einsum("ai,ai->i", by_end, ends) * rates + scores[0]
            )
            jacobians[1, 1] = np.einsum("abi,ai,bi->i", bends, ends, ends) + is_event + scores[1]
        return RowTerms(scores.T, jacobians.T, logliks)

    def information(self, rows: EquationRows, coef: Floats, terms: RowTerms) -> Floats | None:
        """Return the Jacobians as in b / scale and 1 / scale, where every row's is positive.

        They differ from the true ones by the scores, and so have the same sum at the fit.
        """
        if self.scale is not None:
            return None
        information = terms.jacobians.copy()
        information[:, 1, 1] -= terms.scores[:, 1]
        information[:, 0, 1] = information[:, 1, 0] = information[:, 1, 0] - terms.scores[:, 0]
        return information

    def squared_residuals(self, rows: EquationRows, coef: Floats) -> tuple[Floats, Floats]:
        """Put both ends on the normal scale. A censored row gets the mean square between them."""
        from scipy import special

        eta, endless = predictors_at(self, rows, coef), np.full(len(rows), np.inf)
        rates = np.exp(-self._log_scales(eta))
        ends = np.ascontiguousarray(((rows.y.T - eta[:, 0]) * rates).clip(-1e6, 1e6))
        for end in ends:
            below, above = (
                log_chances(self.law, *two)[0] for two in ((-endless, end), (end, endless))
            )
            end[:] = np.copysign(special.ndtri_exp(np.minimum(below, above)), below - above)
        between = 1 - (log_chances("normal", *ends)[1] * ends).sum(axis=0)
        return np.where(ends[1] - ends[0] > 1e-6, between, ends[0] ** 2), rates**2

    def _log_scales(self, eta: Floats) -> Floats:
        return eta[:, 1] if self.scale is None else np.full(len(eta), np.log(self.scale))

    def predictor(self, aliases: tuple[Aliases | None, ...]) -> Predictor:
        parts = (Part(0, 0, self.covariates, aliases[0]),)
        return PartsPredictor("log", parts=parts, coefficients=self.covariates + len(self.strata))

    def describe(self, rows: EquationRows) -> str:
        events = int((rows.y[:, 0] == rows.y[:, 1]).sum())
        bounded = int(np.isfinite(rows.y[:, 1]).sum()) - events
        inexact = f"{counted(bounded, 'event')} known only to an interval"
        parts = [counted(events, "event")] * bool(events or not bounded) + [inexact] * bool(bounded)
        return " and ".join(parts)

    def separation(self, names: list[str]) -> str:
        return (
            f"The estimate of {listing(names)} is infinite, and its standard error means nothing."
            " That happens when a group has no events. Merge it with another, or leave it out."
        )


@dataclass(frozen=True, eq=False)
class RightCensoredTimes(FailureTimes, SimulatedEquations, tag="right-censored times"):
    """A row keeps its censoring time. If it had an event, it draws a later one from the others'."""

    observed: Floats  # the responses of the fit's rows

    @cached_property
    def spread_df(self) -> float:
        events = np.isfinite(self.observed[:, 1]).sum() / max(len(self.strata), 1)
        return max(float(events), 2.0) if self.scale is None else np.inf

    @cached_property
    def _censoring(self) -> tuple[Floats, Floats]:
        """The censoring times in order, then the end of the study; and the hazard before each."""
        lower, upper = self.observed.T
        times, events = np.sort(lower[np.isinf(upper)]), np.sort(lower[np.isfinite(upper)])
        at_risk = np.arange(len(times), 0, -1) + len(events) - events.searchsorted(times, "right")
        hazards = -np.log(np.maximum(1 - 1 / at_risk, 1e-30))
        return np.append(times, lower.max()), np.append(0.0, hazards.cumsum())

    def quantiles(self, coef: Floats, rows: EquationRows, chances: Floats) -> Floats:
        eta = predictors_at(self, rows, coef)
        errors = standard_quantiles(self.law, chances)
        times = eta[:, :1] + np.exp(self._log_scales(eta))[:, None] * errors
        (ends, hazards), (lower, upper) = self._censoring, rows.y.T
        # The last digits of a chance are a second uniform number.
        waits = hazards[ends[:-1].searchsorted(lower)][:, None] - np.log1p(-(chances * 2.0**26 % 1))
        later = ends[hazards.searchsorted(waits, "right") - 1]
        limits = np.maximum(lower[:, None], np.where(np.isinf(upper)[:, None], -np.inf, later))
        return np.stack([np.minimum(times, limits), np.where(times <= limits, times, np.inf)], 2)


def _scale(request: FitRequest, family: str, design: Design) -> float | None:
    """Return any scale that is not to be estimated."""
    if family == "exponential" and request.shape is not None:
        raise InputError("The exponential family has the shape 1. Give family='weibull'.")
    shape = 1.0 if family == "exponential" else request.shape
    if shape is not None and "strata" in design.inputs:
        raise InputError(
            "strata() gives each group its own scale, which is fixed here. Leave it out."
        )
    return None if shape is None else 1 / check_positive(shape, "shape")


def _scale_line(equations: FailureTimes, coef: Floats) -> str:
    scales = np.exp(coef[equations.covariates :]) if equations.scale is None else [equations.scale]
    if len(scales) > 1:
        pairs = zip(scales, map(printable, equations.strata), strict=True)
        return "Scale by stratum: " + ", ".join(f"{number(s)} ({label})" for s, label in pairs)
    line = f"Scale {'' if equations.scale is None else 'fixed at '}{number(scales[0])}"
    return line + f", so the shape is {number(1 / scales[0])}" * (equations.law != "normal")


def _estimate(design: Design, request: FitRequest, job: Job) -> Fit:
    family, inputs = str(plain_name(request.family)), design.inputs
    if request.link is not None:
        check_choice(plain_name(request.link), f"The {family} link", ("log",))
    if "status" not in inputs or "start" in inputs:
        raise InputError(
            f"The {family} family needs the response Surv(time, status), or Surv(time) if no row"
            " is censored. For a start and a stop, leave out the family to fit a Cox model."
        )
    (title, law), scale, censored = FAMILIES[family], _scale(request, family, design), 0.0
    if "end" not in inputs:
        status = inputs["status"]
        censored = float(np.nanmax(status - events_of(status, "status", design.sample.index)))
    labels = ("",) * (scale is None)
    if (strata := inputs.get("strata")) is not None:
        labels = tuple(strata.labels[np.unique(design.used(strata.codes))].tolist())
    given = (law, len(design.names), labels, scale, censored)
    lower, upper = (ends := _log_ends(design, censored)).T
    if np.isinf(upper).all() or np.isinf(lower).all():
        raise InputError(
            f"There are no events in the {design.describe()}. Check the coding of the status."
        )
    is_right = (np.isinf(upper) | (lower == upper)).all()
    equations = RightCensoredTimes(*given, ends) if is_right else FailureTimes(*given)
    vcov = checked_vcov(request.options["vcov"], design.sample)
    fit = fit_equations(equations, design, f"{title} survival regression", job)
    if request.options["vcov"] is None and design.groups is not None and fit.converged:
        vcov = Vcov("CRV0", design.groups)
    others = (*constant_columns(design), *range(len(design.names), len(fit.names)))
    ratio = "time ratio" if len(others) < len(fit.names) else ""
    line = _scale_line(equations, fit.coef)
    fit = replace(fit, _ratio_name=ratio, _intercepts=others, _spread_line=line)
    return with_vcov(fit, vcov, job)


PARAMETRIC_SURVIVAL = ModelKind(
    title="a parametric survival model",
    how="giving family='weibull'",
    needs=frozenset({"survival"}),
    takes=REGRESSION | {"shape"},
    estimate=_estimate,
    links=dict.fromkeys(FAMILIES, ("log",)),
    remedies=dict.fromkeys(
        ("random", "absorbed", "instruments"),
        "Use factor(g) for an effect of each group, or cluster(g) for robust errors.",
    ),
)
