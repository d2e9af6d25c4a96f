"""Fit several normal responses to one design, as the formula cbind(a, b) ~ x asks."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from casewise._errors import InputError, listing, warn_of
from casewise._runtime import Job
from casewise._text import number, printable, table
from casewise._types import Floats
from casewise.core.aliases import Aliases
from casewise.core.basis import Coordinates, orthonormalise
from casewise.core.design import Design
from casewise.core.fit import Fit, with_doubts
from casewise.core.kinds import REGRESSION, FitRequest, ModelKind, then_robust_errors
from casewise.core.triangles import triangle
from casewise.models.common import fit_fields
from casewise.models.growth.model import Layout, solve_growth
from casewise.models.growth.multivariate import MultivariateModel, responses_less_offset

COLLINEAR = 1e-6  # of a response's residuals. The covariance squares it, and loses 12 digits
MOST_CORRELATED = 10  # responses whose correlations are printed


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MultivariateFit(Fit, tag="multivariate fit"):
    """A linear model of q responses, with the attributes of every `Fit` and these.

    `coef` holds the first response's coefficients, then the second's, and so on.

    Attributes
    ----------
    responses : tuple of q str
        The responses' names.
    residual_cov : ndarray of shape (q, q)
        The weighted cross-products of the residuals, over their degrees of freedom.
    """

    responses: tuple[str, ...]
    residual_cov: Floats

    def _variance_lines(self) -> list[str]:
        sds, names = np.sqrt(self.residual_cov.diagonal()), list(map(printable, self.responses))
        cells = {"Response": names, "residual sd": list(map(number, sds))}
        if len(names) > MOST_CORRELATED:
            return ["", table(cells), ""]
        for column, values in enumerate((self.residual_cov / sds / sds[:, None])[:-1]):
            title = f"{'correlation with' * (not column)} {names[column]}"
            cells[title] = [f"{value:.2f}" * (row > column) for row, value in enumerate(values)]
        return ["", table(cells), ""]


def estimate_multivariate(design: Design, job: Job) -> MultivariateFit:
    names, roots = tuple(design.inputs["responses"]), design.root_weights()
    rows, basis = orthonormalise(design.X, None, design.sample.positions, roots, job)
    between = np.ascontiguousarray(rows[:, :-1])
    responses = responses_less_offset(design) * (1.0 if roots is None else roots[:, None])
    means = between.T @ responses
    resid, each = responses - between @ means, np.eye(len(names))
    _check_covariance(design, resid, responses, basis.rank)
    layout = Layout(
        between, each, each, basis.to_coef(), each, design.sample, np.array(names),
        (design.names, names),
    )  # fmt: skip
    # Fitting the residuals again removes the rounding that a large mean has left in them.
    growth, _ = solve_growth(layout, resid, None)
    coordinates = _by_response(growth.coordinates, basis, layout.to_rows @ means)
    model = MultivariateModel(growth.layout, growth.resid, False, coordinates, basis)
    notes = replace(basis, lower=np.ones((1, 1))).doubts(design.names)  # it has no residual
    warn_of(notes)
    titles = tuple(f"{response}:{term}" for response in names for term in design.names)
    assert design.sample.arguments is not None
    is_intercept = np.isin(np.arange(len(design.names)), design.sample.arguments.constant)
    return MultivariateFit(
        **fit_fields(model, titles, design.formula, notes),
        loglik=model.loglik() + len(names) * design.log_weights() / 2,
        responses=names,
        residual_cov=model.layout.cov,
        _title="Multivariate linear model",
        _intercepts=tuple(np.flatnonzero(np.tile(is_intercept, len(names))).tolist()),
    )


def _by_response(growth: Coordinates, basis: Coordinates, coef: Floats) -> Coordinates:
    """Add these coefficients to the growth model's, and list them response after response."""
    width, count = coef.shape
    uncentre = growth.uncentre[np.arange(coef.size).reshape(coef.shape).T.ravel()]
    uncentre[:, -1] += coef.T.ravel()
    kept, aliases = (width * np.arange(count)[:, None] + basis.kept).ravel(), basis.aliases
    if aliases is not None:
        relations = linalg.block_diag(*[aliases.relations] * count)
        aliases = Aliases(relations, np.tile(aliases.spreads, count), np.tile(aliases.sizes, count))
    return Coordinates(growth.lower, kept, uncentre, basis.condition, aliases)


def _check_covariance(design: Design, resid: Floats, responses: Floats, rank: int) -> None:
    """Refuse residuals whose covariance is singular, and name the response that makes it so."""
    names = np.array(list(design.inputs["responses"]))
    if design.rows < rank + len(names):
        raise InputError(
            f"Too few rows: there are {design.describe()}, and {len(names)} responses with {rank}"
            f" coefficient(s) each need {rank + len(names)}. Use fewer responses, or fewer terms."
        )
    upper = triangle(resid)
    lengths, rounding = np.hypot.reduce(upper), 1e-13 * np.hypot.reduce(responses)
    for place in np.flatnonzero(upper.diagonal() <= COLLINEAR * lengths + rounding):
        cause = "is constant, or the terms fit it perfectly"
        if lengths[place] > rounding[place]:
            parts = linalg.solve_triangular(upper[:place, :place], upper[:place, place])
            others = names[:place][np.abs(parts) * lengths[:place] > 1e-6 * lengths[place]]
            cause = f"is a linear combination of {listing(others)} and the terms"
        remote, remedy = design.sample.remote, "Leave that response out."
        if remote is not None and remote.is_gross.any():
            remedy = f"{remote.describe(remote.is_gross)} If that is a code, set it to NaN."
        raise InputError(
            f"The response {listing([names[place]])} {cause}, so the residuals' covariance is"
            f" singular. {remedy}"
        )


@then_robust_errors
def _estimate(design: Design, request: FitRequest, job: Job) -> Fit:
    columns = [design.used(values) for values in design.inputs["responses"].values()]
    are_counts = all(((values >= 0) & (values == np.rint(values))).all() for values in columns)
    doubt = (
        f"{printable(design.response)} is taken as two normal responses, but both could be counts."
        " If they are successes and failures, give family='binomial'. If not, link='identity'"
        " stops this warning."
    )
    is_doubtful = len(columns) == 2 and are_counts and request.link is None
    return with_doubts(lambda: estimate_multivariate(design, job), (doubt,) * is_doubtful)


MULTIVARIATE = ModelKind(
    title="a multivariate linear model",
    how="writing the response as cbind(a, b)",
    needs=frozenset({"responses"}),
    takes=REGRESSION,
    estimate=_estimate,
    remedies=dict.fromkeys(
        ("family", "random", "absorbed", "instruments", "correlation", "groups", "times",
         "restrictions", "variances"),
        "Fit each response by itself, or if the columns are successes and failures, give"
        " family='binomial'.",
    ),
)  # fmt: skip
