"""Fitting a marginal model by generalised estimating equations."""

from dataclasses import dataclass, replace

import numpy as np

from casewise._arrays import as_matrix, checked_covariance
from casewise._errors import InputError, warn_of
from casewise._options import check_choice
from casewise._runtime import Job
from casewise._text import counted, number, printable
from casewise._types import Array, Bools, Floats
from casewise.core.design import Design
from casewise.core.family import FAMILIES, Family, choose_family, plain_name
from casewise.core.fit import Fit, with_vcov
from casewise.core.kinds import REGRESSION, FitRequest, ModelKind
from casewise.core.sampled import UNEQUAL_IN_GROUPS, refuse_unequal_sampling
from casewise.core.sandwich import Vcov, checked_vcov
from casewise.models.common import fit_fields
from casewise.models.gee.equations import STRUCTURES, GeeRows, is_definite
from casewise.models.gee.model import (
    GeeModel,
    clusters_of,
    fitted_fields,
    waves_of,
)
from casewise.models.glm.fit import glm_model
from casewise.models.ratios import ratios_of

INDEPENDENT = ("independent", "independence")
MOST_TIMES = 25
FEW_CLUSTERS = 40
SIMPLER = "correlation='independent' has valid robust errors, and cannot fail in this way"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GEEFit(Fit, tag="gee fit"):
    """A fit by generalised estimating equations, with the attributes of every `Fit` and these.

    It has no likelihood, so `loglik` is NaN. Its default `vcov` is the sandwich of its groups.

    Attributes
    ----------
    family, link : str
        Their names.
    structure : {"independent", "exchangeable", "ar1", "unstructured", "known"}
        The form of the working correlation.
    correlation : float, ndarray of shape (q, q) or None
        The estimate. For "ar1" it is that of two consecutive times, and for "independent" it is
        None. Otherwise it is a matrix, with NaN for two times that no group has together.
    times : ndarray of shape (q,) or None
        For a matrix, the times that its rows and columns stand for.
    dispersion : float
        The weighted mean of the squared Pearson residuals.
    """

    family: str
    link: str
    structure: str
    correlation: float | Floats | None
    times: Array | None
    dispersion: float

    def _ratios(self) -> tuple[str, Bools] | None:
        return ratios_of(self, self.family, self.link)

    def _variance_lines(self) -> list[str]:
        line = f"Dispersion {number(self.dispersion)}"
        if self.correlation is None or not self.converged:
            return [line]
        if isinstance(self.correlation, float):
            apart = " between consecutive times" * (self.structure == "ar1")
            return [f"{line}, working correlation {number(self.correlation)}{apart}"]
        values = self.correlation[np.tril_indices(len(self.correlation), -1)]
        ends = number(np.nanmin(values)), number(np.nanmax(values))
        return [f"{line}, working correlations from {ends[0]} to {ends[1]}"]

    def _likelihood_lines(self) -> list[str]:
        return []


def estimate_gee(
    design: Design, family: Family, correlation: object, vcov: object, job: Job
) -> GEEFit:
    structure = _structure(correlation)
    rows, levels = _layout(design, family, structure, correlation)
    assert design.groups is not None
    if structure != "independent":
        refuse_unequal_sampling(design, design.groups, UNEQUAL_IN_GROUPS)
    errors = Vcov("CRV0", design.groups) if vcov is None else checked_vcov(vcov, design.sample)
    # The dispersion is estimated, so a count need not be whole.
    quasi = replace(family, quasi=family.name in ("binomial", "poisson"))
    start, notes = glm_model(design, quasi, job)
    if start.coordinates.resid_norm == 0:
        raise InputError(
            "The fit is perfect, so its residuals have no correlation. Check that no covariate"
            " holds the response."
        )
    rows = replace(rows, y=np.array(start.data.y), prior=np.array(start.data.prior))
    fields, solution = fitted_fields(start, rows, rows.correlations * (rows.fixed is None), job)
    model = GeeModel(**fields, clusters=design.groups, levels=levels)
    shown = model
    if not model.converged:  # it holds its start, whose errors are those of independent rows
        apart = replace(model.rows, structure="independent")
        shown = replace(model, rows=apart, moments=model.moments[:1], converged=True)
        notes += (
            f"{_why_unsolved(model, start.converged, solution.wanted)} The estimates shown take the"
            " rows as independent, and no influence can be measured.",
        )
    if (count := len(rows.clusters)) <= model.scale.rank:
        notes += (
            f"There are only {count} groups for {counted(model.scale.rank, 'coefficient')}, so the"
            " robust covariance is singular, and its errors are far too small. Use fewer"
            " coefficients, or a mixed model.",
        )
    warn_of(notes)
    fit = GEEFit(
        **fit_fields(shown, design.names, design.formula, notes),
        loglik=np.nan,
        family=family.title,
        link=family.link,
        structure=structure,
        correlation=_correlation(model),
        times=_times(model) if rows.structure == "unstructured" else None,
        dispersion=float(model.moments[0]),
        _title=f"GEE ({family}, {structure} working correlation)",
        _remarks=_remarks(model, design, errors),
    )
    return replace(with_vcov(fit, errors, job), converged=model.converged, _model=model)


def _structure(correlation: object) -> str:
    if np.iterable(correlation) and not isinstance(correlation, str):
        return "known"
    spelled = "independent" if correlation in INDEPENDENT else correlation
    return check_choice(spelled, "correlation", STRUCTURES)


def _layout(
    design: Design, family: Family, structure: str, correlation: object
) -> tuple[GeeRows, Array | None]:
    """Check the groups and times, and return the rows without a fit, and any distinct times."""
    if design.groups is None:
        raise InputError("A GEE needs groups: a cluster label for each row.")
    if family.free_shape:
        raise InputError(
            "A GEE does not estimate the negative binomial's shape. Give shape, or use"
            " family='poisson', whose dispersion is estimated."
        )
    # A known matrix is in order of time, so its times must be numbers or dates, as for "ar1".
    waves, levels = waves_of(design, "ar1" if structure == "known" else structure)
    cluster_of, fixed = clusters_of(design), None
    if not cluster_of.any():
        raise InputError("There is only one group, and a GEE's errors need many. Supply more.")
    if structure != "independent" and cluster_of.max() + 1 == design.rows:
        raise InputError("No group has two rows, so use correlation='independent'.")
    if structure == "unstructured" and waves.max() >= MOST_TIMES:
        raise InputError(
            f"There are {waves.max() + 1:,} distinct times, and an unstructured GEE takes"
            f" {MOST_TIMES}. Use 'ar1', or coarser times."
        )
    if structure == "known":
        structure, fixed = "unstructured", _fixed(correlation, waves.max() + 1)
    y = np.zeros(design.rows)
    rows = GeeRows(family, structure, y[:, None], y, y, y, waves, cluster_of, fixed)
    gaps = np.diff(waves[rows.clusters.rows])[np.diff(rows.clusters.owners) == 0]
    if structure == "ar1" and 1 not in gaps:
        raise InputError(
            "No group has rows at two consecutive times, which an 'ar1' GEE needs. Leave out times,"
            " to take each group's rows in their order, or use 'exchangeable'."
        )
    return rows, levels


def _fixed(correlation: object, times: int) -> Floats:
    matrix = as_matrix(correlation, "correlation")
    if matrix.shape != (times, times) or not np.allclose(matrix.diagonal(), 1):
        raise InputError(
            f"A GEE's fixed correlation needs a row and a column for each of its {times} times, and"
            f" ones on the diagonal. This one has shape {matrix.shape}. Correct it, or name a"
            " structure such as 'exchangeable'."
        )
    return np.asarray(checked_covariance(matrix, "correlation", times)[np.tril_indices(times, -1)])


def _times(model: GeeModel) -> Array:
    return np.arange(model.rows.waves.max() + 1) if model.levels is None else model.levels


def _table(values: Floats, size: int) -> Floats:
    lower = np.zeros((size, size))
    lower[np.tril_indices(size, -1)] = values
    return lower + lower.T + np.eye(size)


def _correlation(model: GeeModel) -> float | Floats | None:
    if model.rows.structure == "independent":
        return None
    if model.rows.fixed is not None:
        return _table(model.rows.fixed, len(_times(model)))
    values = np.where((model.total.pairs > 0) & model.converged, model.moments[1:], np.nan)
    if model.rows.structure == "unstructured":
        return _table(values, len(_times(model)))
    return float(values[0])


def _why_unsolved(model: GeeModel, started: bool, wanted: Floats) -> str:
    """Name the cause of a failure, given the correlations that the search last asked for."""
    rows, invalid = model.rows, "The working correlation is not positive definite:"
    if model.separated:
        return "A GEE has no solution then. Merge the rare levels, or leave out that term."
    if not started:
        return "The fit did not converge. If the link can give impossible means, try another."
    point = np.append(model.point[: model.scale.rank + 1], wanted)
    if len(wanted) and np.isfinite(wanted).all() and not is_definite(rows, point, Job(1)):
        if rows.structure == "unstructured":
            times, worst = _times(model), int(np.argmax(np.abs(wanted)))
            later, earlier = (printable(times[at[worst]]) for at in np.tril_indices(len(times), -1))
            return (
                f"{invalid} its estimates contradict each other, and that of the times {earlier}"
                f" and {later} is {number(wanted[worst])}. Few groups can cause that, as can a"
                f" variance that changes with time. Try 'exchangeable'. {SIMPLER}."
            )
        most = rows.clusters.sizes.max()
        size = f", too low for a group of {most:,} rows" if -1 < wanted[0] < 0 else ""
        return f"{invalid} its estimate is {number(wanted[0])}{size}. {SIMPLER}."
    return f"The coefficients and the working correlation did not converge together. {SIMPLER}."


def _remarks(model: GeeModel, design: Design, errors: Vcov | None) -> tuple[str, ...]:
    remarks, structure, count = [], model.rows.structure, len(model.rows.clusters)
    if count < FEW_CLUSTERS and errors is not None and errors.kind == "CRV0":
        name = repr(model.clusters.name) if model.clusters.name != "groups" else "labels"
        remarks.append(
            f"With only {count} groups, these errors tend to be too small."
            f" vcov={{'CRV3': {name}}} allows for that."
        )
    if structure == "ar1" and model.levels is not None:
        if (gaps := np.diff(model.levels)).max() > 1.2 * gaps.min():
            remarks.append(
                f"The {len(model.levels):,} distinct times are unevenly spaced, but the working"
                " correlation counts each as one step after the last."
            )
    elif (
        structure in ("ar1", "unstructured")
        and model.levels is None
        and model.n_obs < len(design.y)
    ):
        remarks.append(
            "A row that is left out leaves no gap in its group, as no times were given. Give times"
            " to keep each row at its own visit."
        )
    return tuple(remarks)


def _of_request(design: Design, request: FitRequest, job: Job) -> GEEFit:
    if (correlation := request.options["correlation"]) is None:
        raise InputError(
            "family='quasigaussian' asks for a GEE, which needs correlation and groups. Give those,"
            " or leave out family."
        )
    name = "gaussian" if plain_name(request.family) == "quasigaussian" else request.family
    family = choose_family(name, request.link, request.shape)
    return estimate_gee(design, family, correlation, request.options["vcov"], job)


GEE = ModelKind(
    title="a GEE",
    how="giving a family and a correlation",
    needs=frozenset({"family", "correlation"}),
    takes=REGRESSION | {"groups", "times"},
    estimate=_of_request,
)
# With family="gaussian", a correlation calls for generalised least squares.
GAUSSIAN_GEE = replace(GEE, links={"quasigaussian": FAMILIES["gaussian"]})
